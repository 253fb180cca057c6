"""The chain rule on dense matrices."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.sparse as sp

from cvxcomp.inner.level import Level, congruence
from cvxcomp.inner.operator import Operator
from cvxcomp.linalg.arrays import Array, require_memory
from cvxcomp.linalg.hessian import Hessian


class DenseChain:
    """Derivatives with respect to the entries `columns` of x. Operations' outputs start at place `first`."""

    def __init__(self, levels: Sequence[Level], output: Operator, first: int, columns: Array) -> None:
        operators = [*(level.operator for level in levels), output]
        self.levels, self.first, self.n = levels, first, columns.size
        self.computed = sum(level.size for level in levels)
        rows = self.computed + sum(operator.size for operator in operators)
        require_memory(float(rows) * self.n, "The dense Jacobian")
        self.direct = [operator.columns(columns) for operator in operators]
        self.indirect = [
            [(rows, matrix, _run_of(cols)) for rows, matrix, cols in operator.parts_from(first)]
            for operator in operators
        ]

    def differentiate(self, slopes: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The Jacobian of the outputs, and that of each level's arguments."""
        computed = np.zeros((self.computed, self.n))
        arguments = []
        for k, level in enumerate(self.levels):
            arguments.append(G := self._apply(k, computed))
            out = computed[level.place.start - self.first : level.place.stop - self.first]
            used = 0
            for batch in level.batches:
                rows, cols = batch.jacobian_pattern
                d, target = slopes[k][used : used + rows.size], out[batch.outputs]
                used += rows.size
                if not batch.rule.batches:
                    target[:] = sp.csr_array((d, (rows, cols)), (len(target), batch.width)) @ G[batch.inputs]
                elif batch.width == target.shape[0]:
                    np.multiply(d[:, None], G[batch.inputs], out=target)
                else:
                    terms = d[:, None] * G[batch.inputs]
                    np.add(terms[: target.shape[0]], terms[target.shape[0] :], out=target)
        return self._apply(-1, computed), arguments

    def hessian(self, arguments: Sequence[Array], curvatures: Sequence[Array]) -> Hessian:
        """The sum over levels of G' H G, as one product: in a deep recurrence each level has only a few rows."""
        require_memory(float(self.n) ** 2, "The dense Hessian")
        left: list[Array] = []
        right: list[Array] = []
        for level, G, h in zip(self.levels, arguments, curvatures, strict=True):
            rows, cols = level.hessian_pattern
            if level.has_diagonal_hessian:
                pair = G, h[:, None] * G
            elif rows.size <= 2 * G.shape[0]:
                pair = G[rows], h[:, None] * G[cols]
            else:
                pair = G, sp.csr_array((h, (rows, cols)), (len(G), len(G))) @ G
            left += pair[:1]
            right += pair[1:]
        if not left:
            return Hessian(np.zeros((self.n, self.n)))
        total = np.concatenate(left).T @ np.concatenate(right) if left[1:] else left[0].T @ right[0]
        return Hessian((total + total.T) / 2)

    def bent(self, k: int, G: Array, inputs: slice, bend: Callable[[Array], Array]) -> Array:
        """The share of the Hessian of an implicit rule on level k, whose arguments have the Jacobian G."""
        return congruence(G[inputs], bend)

    def _apply(self, k: int, computed: Array) -> Array:
        G: Array = self.direct[k].copy() if self.indirect[k] else self.direct[k]
        for rows, matrix, cols in self.indirect[k]:
            G[rows] += matrix @ computed[cols]
        return G


def _run_of(index: Array) -> slice | Array:
    """A slice in place of consecutive numbers, which spares a copy."""
    return slice(index[0], index[-1] + 1) if (np.diff(index) == 1).all() else index
