"""Any other convex CVXPY expression. It solves through CVXPY, and has no prox and no manifolds."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import nonneg_wrap, nonpos_wrap

from cvxcomp.atoms.differences import unflatten
from cvxcomp.linalg.arrays import Array, dense
from cvxcomp.outer.base import Modelled, Outer

OF_MATRICES = ("log_det", "MatrixFrac", "tr_inv", "von_neumann_entr", "lambda_max", "sigma_max", "normNuc")
SOLVER_ZERO = 1e-9
SECANT = 1.1  # far enough for a slope that rounding does not touch


@dataclass(frozen=True, eq=False)
class Generic(Outer):
    """sign * root, with the entries of z in place of its subexpressions `leaves`.

    With `level`, it is the constraint sign * root <= t, and z ends with t.
    """

    root: Any
    leaves: list[Any]
    sign: int
    homogeneous: bool
    level: bool = False
    weight: float = 1.0
    name = "generic"
    program = "conic"
    catalogued = False

    @property
    def arguments(self) -> int:
        return sum(int(leaf.size) for leaf in self.leaves)

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.arguments + (int(self.root.size) if self.level else 0)

    @property
    def side(self) -> int:
        """That of the largest semidefinite cone behind it, roughly."""
        matrices = any(atom.__name__ in OF_MATRICES for atom in self.root.atoms())
        return 2 * max((leaf.shape[0] for leaf in self.leaves if matrices and leaf.ndim == 2), default=0)

    def evaluate(self, z: Array) -> Array:
        """The entries of sign * root."""
        values = unflatten(z[: self.arguments], [leaf.shape for leaf in self.leaves])
        result = self._substitute(values, lambda node: node.value, lambda node, args: node.numeric(args))
        return np.asarray(self.sign * dense(result).real.ravel(order="F"))

    def values(self, z: Array) -> Array:
        values, result = np.zeros(self.size), self.evaluate(z)
        if not np.isfinite(result).all():  # a solver's zero may lie just outside a domain such as z >= 0
            result = self.evaluate(np.where((z < 0) & (z > -SOLVER_ZERO * np.abs(z).max()), 0.0, z))
        values[self.size - result.size :] = np.maximum(result - z[self.arguments :], 0) if self.level else result
        return self.weight * np.where(np.isfinite(values), values, np.inf)

    def rescaled(self, weight: Array, unit: Array) -> Generic:
        return replace(self, weight=self.weight * float(weight[0] * unit[0]))

    def uniform(self, sizes: Array) -> Array:
        return np.full(self.size, sizes.max() if self.homogeneous else 1.0)

    def steepness(self, z: Array) -> Array:
        if self.homogeneous or self.level:
            return np.full(self.size, self.weight)
        # A secant along z itself, which stays inside a domain such as z > 0.
        rise = np.abs(self.values(SECANT * z).sum() - self.values(z).sum()) / ((SECANT - 1) * np.abs(z).sum())
        return np.full(self.size, rise if 0 < rise < np.inf else self.weight)

    @property
    def signature(self) -> Hashable:
        """The Parameters in the expression are compiled as constants, since they need not follow DPP."""
        return self.hard, *(dense(parameter.value).tobytes() for parameter in self.root.parameters())

    @property
    def hard(self) -> bool:
        return bool(np.isinf(self.weight))

    def coefficients(self) -> list[Array]:
        return [] if self.hard else [np.array([self.weight])]

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        parts, used = [], 0
        for leaf in self.leaves:
            part = cp.reshape(z[used : used + leaf.size], leaf.shape, order="F")
            used += leaf.size
            affine = leaf.is_affine()  # the sign that CVXPY claims for x**3 is not to be trusted
            wrap = nonneg_wrap if leaf.is_nonneg() else nonpos_wrap if leaf.is_nonpos() else None
            parts.append(wrap(part) if affine and wrap and part.shape else part)
        result = self._substitute(parts, _fixed, _rebuilt)
        result = cp.vec(self.sign * result, order="F")
        if self.hard:
            return 0.0, [result <= z[used:]]
        bound = cp.Variable(result.size, nonneg=self.level, name="bound")
        return coefficients[0][0] * cp.sum(bound), [result <= (bound + z[used:] if self.level else bound)]

    def _substitute(self, leaves: list[Any], constant: Callable[[Any], Any], apply: Callable[..., Any]) -> Any:
        done = {id(leaf): value for leaf, value in zip(self.leaves, leaves, strict=True)}

        def visit(node: Any) -> Any:
            if id(node) not in done:
                fixed = node.is_constant()
                done[id(node)] = constant(node) if fixed else apply(node, [visit(arg) for arg in node.args])
            return done[id(node)]

        return visit(self.root)


def _fixed(node: Any) -> Any:
    return cp.Constant(node.value) if isinstance(node, cp.Expression) and node.parameters() else node


def _rebuilt(node: Any, args: list[Any]) -> Any:
    """An atom over new arguments. Some atoms keep a Parameter beside those."""
    data = node.get_data()
    return (
        node.copy(args)
        if not data or not any(isinstance(item, cp.Parameter) for item in data)
        else type(node)(*args, *map(_fixed, data))
    )
