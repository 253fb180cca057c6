"""The chain rule on sparse matrices whose patterns are worked out once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcomp.inner.level import congruence
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import (
    MAX_SPARSE_ENTRIES,
    NO_INDEX,
    NO_VALUES,
    Array,
    Matrix,
    accumulate,
    distinct,
    from_counts,
    ranges,
    require_memory,
    scaled,
)
from cvxcomp.linalg.hessian import Hessian, long_row_length

PLANNED = 2e6  # multiplications; the plan of a larger Hessian would take more memory than its speed is worth
RANK_TOLERANCE = 1e-26  # on a squared norm: what is left where two parallel rows cancel


class TooDense(Exception):
    """The sparse products would take more work than the budget."""


class Product:
    """The plan of L @ R. L has entries at (rows, inner); R's row i is columns[starts[i]:][:counts[i]]."""

    def __init__(self, size: int, rows: Array, inner: Array, right: tuple[Array, Array, Array], n: int, budget: float):
        starts, counts, columns = right
        count = counts[inner]
        self.work = int(count.sum())
        if self.work > budget:
            raise TooDense
        self.left, self.right = np.arange(rows.size).repeat(count), ranges(starts[inner], count)
        keys, self.target = distinct(rows[self.left] * n + columns[self.right])
        self.columns, self.counts = keys % n, np.bincount(keys // n, minlength=size)
        self.starts = self.counts.cumsum() - self.counts

    def __call__(self, left: Array, right: Array) -> Array:
        return accumulate(self.target, left[self.left] * right[self.right], self.columns.size)


class SparseChain:
    """Derivatives with respect to the first n of a tape's `size` places."""

    def __init__(self, levels: Sequence[Any], output: Any, n: int, size: int, budget: float) -> None:
        self.levels, self.n = levels, n
        starts, counts, columns = np.arange(size), (np.arange(size) < n).astype(np.intp), np.arange(n)
        self.stored = n
        self.steps: list[tuple[Array, Product, Product]] = []

        def plan(operator: Any) -> tuple[Array, Product]:
            rows, cols, vals = operator.triplets()
            return vals, Product(operator.size, rows, cols, (starts, counts, columns), n, budget)

        for level in levels:
            vals, inner = plan(level.operator)
            rows, cols = level.jacobian_pattern
            outer = Product(level.size, rows, cols, (inner.starts, inner.counts, inner.columns), n, budget)
            budget -= inner.work + outer.work
            end = self.stored + outer.columns.size
            require_memory(end, "The sparse Jacobian", MAX_SPARSE_ENTRIES)
            if end > columns.size:
                columns = np.resize(columns, 2 * end)
            columns[self.stored : end] = outer.columns
            starts[level.place], counts[level.place] = outer.starts + self.stored, outer.counts
            self.stored = end
            self.steps.append((vals, inner, outer))
        self.vals, self.last = plan(output)

    def differentiate(self, slopes: Sequence[Array]) -> tuple[Matrix, list[Array]]:
        """The Jacobian of the outputs, and the entries of that of each level's arguments."""
        entries = np.ones(self.stored)
        arguments, end = [], self.n
        for (vals, inner, outer), d in zip(self.steps, slopes, strict=True):
            arguments.append(inner(vals, entries))
            entries[end : end + outer.columns.size] = outer(d, arguments[-1])
            end += outer.columns.size
        return self._matrix(self.last(self.vals, entries), self.last.columns, self.last.counts), arguments

    def hessian(self, arguments: Sequence[Array], curvatures: Sequence[Array]) -> Hessian:
        """G' H G over all levels at once, with G's long rows in the low-rank part."""
        columns, counts, rows, cols, long = self._second_order
        g, h = np.concatenate([NO_VALUES, *arguments]), np.concatenate([NO_VALUES, *curvatures])
        G = self._matrix(g, columns, counts)

        def local(keep: Array, factor: Array | float = 1.0) -> Matrix:
            return sp.csr_array(((h * factor)[keep], (rows[keep], cols[keep])), (counts.size, counts.size))

        if self._plan:
            inner, outer, order, mirror = self._plan
            entries = outer(g[order], inner(h, g))
            result = Hessian(self._matrix((entries + entries[mirror]) / 2, outer.columns, outer.counts))
        else:
            total = G.T @ (local(~long[rows] & ~long[cols]) @ G)
            result = Hessian(sp.csr_array((total + total.T) / 2))
        if not long.any():
            return result
        # A long row p adds p q' + q p', which is ((p + q)(p + q)' - (p - q)(p - q)') / 2.
        P, Q = G[long], local(long[rows], np.where(long[cols], 0.5, 1.0))[long] @ G
        p, q = (np.sqrt(M.multiply(M).sum(axis=1)) for M in (P, Q))
        P, Q = (scaled(M, 1 / np.where(s > 0, s, 1.0), np.ones(self.n)) for M, s in ((P, p), (Q, q)))
        for sign in (1, -1):
            both = sp.csr_array(P + sign * Q)
            keep = (both.multiply(both).sum(axis=1) > RANK_TOLERANCE) & (p * q > 0)
            result = result.plus(both[keep], sign * (p * q)[keep] / 2)
        return result

    def bent(self, k: int, entries: Array, inputs: slice, bend: Callable[[Array], Array]) -> Matrix:
        """The share of the Hessian of an implicit rule on level k: a full block, on the variables that it reads."""
        inner = self.steps[k][1]
        G = self._matrix(entries, inner.columns, inner.counts)[inputs]
        used, counts = np.unique(G.indices), np.zeros(self.n, np.intp)
        if not used.size:
            return self._matrix(NO_VALUES, NO_INDEX, counts)
        require_memory(float(used.size) ** 2, "The Hessian of a matrix function", MAX_SPARSE_ENTRIES)
        counts[used] = used.size
        return self._matrix(congruence(sp.csc_array(G[:, used]), bend).ravel(), np.tile(used, used.size), counts)

    @cached_property
    def _plan(self) -> tuple[Product, Product, Array, Array] | None:
        """The products H G and G' (H G) over the short rows, and where each entry's mirror image stands."""
        columns, counts, rows, cols, long = self._second_order
        short, n = ~long[rows] & ~long[cols], self.n
        try:
            inner = Product(
                counts.size, rows[short], cols[short], (counts.cumsum() - counts, counts, columns), n, PLANNED
            )
            inner.left = np.flatnonzero(short)[inner.left]
            owners = np.arange(counts.size).repeat(counts)
            order = np.flatnonzero(inner.counts[owners])
            outer = Product(n, columns[order], owners[order], (inner.starts, inner.counts, inner.columns), n, PLANNED)
        except TooDense:
            return None
        of = np.arange(n).repeat(outer.counts)
        return inner, outer, order, (of * n + outer.columns).searchsorted(outer.columns * n + of)

    @cached_property
    def _second_order(self) -> tuple[Array, Array, Array, Array, Array]:
        inners = [inner for _, inner, _ in self.steps]
        columns = np.concatenate([NO_INDEX, *(inner.columns for inner in inners)])
        counts = np.concatenate([NO_INDEX, *(inner.counts for inner in inners)])
        offsets = np.cumsum([0] + [inner.counts.size for inner in inners])
        rows, cols = (
            np.concatenate([NO_INDEX, *(v.hessian_pattern[k] + o for v, o in zip(self.levels, offsets, strict=False))])
            for k in (0, 1)
        )
        long = np.zeros(counts.size, bool)
        long[rows] = counts[rows] > long_row_length(self.n)
        if long.sum() > self.n / 4:  # the rank is not low
            long[:] = False
        short = ~long[rows] & ~long[cols]
        work = float(counts[rows[short]].astype(float) @ counts[cols[short]])
        if min(work, float(self.n) ** 2) > MAX_SPARSE_ENTRIES:
            G = self._matrix(np.ones(columns.size, bool), columns, counts)
            pairs = sp.csr_array((np.ones(short.sum(), bool), (rows[short], cols[short])), (counts.size,) * 2)
            _require_room(sp.csr_array(G.T), pairs, G)
        return columns, counts, rows, cols, long

    def _matrix(self, entries: Array, columns: Array, counts: Array) -> Matrix:
        return from_counts(entries, columns, counts, self.n)


def _require_room(*factors: Matrix) -> None:
    """Count the entries of a product of three patterns, a few rows at a time, and stop once they are too many."""
    first, second, third = factors
    step, entries = max(MAX_SPARSE_ENTRIES // first.shape[0], 1), 0
    for start in range(0, first.shape[0], step):
        entries += (first[start : start + step] @ second @ third).nnz
        require_memory(entries, "The sparse Hessian", MAX_SPARSE_ENTRIES)
