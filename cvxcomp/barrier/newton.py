"""Newton's method on the optimality conditions of the barrier problem. Its unknowns are x, and then the levels."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag

from cvxcomp.barrier.cone import Rows
from cvxcomp.barrier.interior import Direction, Interior
from cvxcomp.barrier.semidefinite import Semidefinite
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import Array, Matrix, all_finite, dense, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import SHIFT_GROWTH, Orderings, System, growing, system

FIRST_SHIFT, LEAST_SHIFT, LARGEST_SHIFT = 1e-4, 1e-20, 1e20  # these and the factors are IPOPT's
SHIFT_FALL, FIRST_GROWTH = 3.0, 100.0
LARGE_MULTIPLIER = 1e5  # a mean above this scales the errors down
ACCURATE = 1e-4  # of the right-hand side: a larger residual calls for pivoting
FEW_REFINEMENTS, REFINED = 3, 1e-10  # at most this many, to at most this residual
LEAST_SQUARES_DAMPING = 1e-6  # times beta, as the rows need not determine every variable
SPARSE = 0.15  # of its entries: with fewer, as where each cone lifts a variable, a dense Jacobian is factored as sparse


class Shifts(NamedTuple):
    """The multiples of the identity to add to the Hessian, in turn, until its inertia is that of a minimum."""

    damping: float = 0.0
    first: float = FIRST_SHIFT
    growth: float = FIRST_GROWTH

    def after(self, shift: float) -> Shifts:
        """Those for the next point, if this one has needed `shift`."""
        return Shifts(self.damping, max(shift / SHIFT_FALL, LEAST_SHIFT), SHIFT_GROWTH) if shift else self


class Newton:
    """The system at one point. It is factored when a direction is first asked for."""

    def __init__(
        self, at: Interior, shifts: Shifts, orderings: Orderings, pivoting: bool = False, gauss_newton: bool = False
    ) -> None:
        self.at, self.shifts, self.orderings, self._gauss_newton = at, shifts, orderings, gauss_newton
        self.pivoting, self.shift = pivoting or bool(at.matrices), 0.0
        self.y = at.by_row([part.y for part in at.cones])
        self._towards: dict[float, Direction | None] = {}

    def towards(self, beta: float) -> Direction | None:
        """The step to the point of the path that belongs to beta."""
        if beta not in self._towards:
            self._towards[beta] = self.direction(beta, self.at.residuals)
        return self._towards[beta]

    def direction(self, beta: float, residuals: Sequence[Array]) -> Direction | None:
        """The same for other residuals. With a beta of zero, the least step that would remove them."""
        cones, n = self.at.cones, self.at.point.x.size
        sides = [part.right_side(beta, residual) for part, residual in zip(cones, residuals, strict=True)]
        of_x = sum((side.of_x for side in sides), -self._dual if beta else np.zeros(n))
        a, b = np.concatenate([of_x, *(side.of_levels for side in sides)]), np.concatenate([s.of_rows for s in sides])
        if (solution := self._solve(a, b)) is None:
            return None
        (d, levels), w, changes = (solution[0][:n], solution[0][n:]), solution[1], []
        for part, residual, side in zip(cones, residuals, sides, strict=True):
            changes.append(part.change(beta, residual, d, levels[: side.of_levels.size], w[: side.of_rows.size]))
            levels, w = levels[side.of_levels.size :], w[side.of_rows.size :]
        return Direction(d, changes, beta)

    def multipliers(self, beta: float) -> Array:
        """The best estimate at this point. Those of matrices follow from their slacks, and need Newton's step."""
        direction = self.towards(beta) if self.at.matrices else None
        return self.y + self.at.by_row([change.y for change in direction.changes]) if direction else self.y

    def least_squares(self, beta: float) -> Newton:
        """The same system without curvature. Its steps are the shortest, and its multipliers cancel the gradient."""
        shifts = Shifts(LEAST_SQUARES_DAMPING * beta, beta, SHIFT_GROWTH)
        cones = [part.certifying() if isinstance(part, Semidefinite) else part for part in self.at.cones]
        return Newton(Interior(self.at.units, self.at.point, cones), shifts, self.orderings, gauss_newton=True)

    def error(self, beta: float, target: float) -> float:
        """That of the conditions for `target`, at the multipliers for beta."""
        at, y = self.at, self.multipliers(beta)
        dual = largest(self._dual if y is self.y else at.units.gradient(at.point, y))
        products = max(part.error(target) for part in at.cones)
        return max(max(dual, products) / self._multiplier_size, *map(largest, at.residuals))

    @cached_property
    def _dual(self) -> Array:
        return self.at.units.gradient(self.at.point, self.y)

    @cached_property
    def _multiplier_size(self) -> float:
        kinked = self.at.intervals.ends.kinked
        return max(1.0, float(np.abs(self.y) @ kinked) / max(int(np.count_nonzero(kinked)), 1) / LARGE_MULTIPLIER)

    @cached_property
    def _kkt(self) -> System | None:
        at, rows = self.at, [part.rows for part in self.at.cones]
        W = Hessian.zero(at.point.J) if self._gauss_newton else at.units.hessian(at.point, self.y)
        W, R = _assembled(W, rows)
        if not W.norm() < np.inf:
            return None
        self.pivoting |= W.is_dense
        diagonal = np.concatenate([sum(own.x_diagonal for own in rows), *(own.level_diagonal for own in rows)])
        metric = np.zeros(diagonal.size)
        metric[: at.point.x.size] = at.units.sizes(at.point) ** -2 if at.matrices else 1.0
        damping, first, growth = self.shifts
        shifts = growing(damping, max(first, SHIFT_GROWTH * damping), growth, LARGEST_SHIFT)
        kkt = system(W, R, self.orderings, self.pivoting)
        kkt.sharpen()
        self.shift = kkt.factor_shifted(diagonal, np.concatenate([own.compliance for own in rows]), shifts, metric)
        return kkt if self.shift < np.inf else None

    def _solve(self, a: Array, b: Array) -> tuple[Array, Array] | None:
        if self._kkt is None:
            return None
        d, w = self._kkt.solve(a, b, FEW_REFINEMENTS, REFINED)
        if self.pivoting or self._kkt.error <= ACCURATE * max(largest(a), largest(b)):
            return (d, w) if all_finite(d) and all_finite(w) else None
        self.pivoting = self.orderings.unstable = True
        del self._kkt
        return self._solve(a, b)


def _assembled(W: Hessian, rows: Sequence[Rows]) -> tuple[Hessian, Matrix]:
    """H and R, with room for the levels."""
    if len(rows) == 1:
        return W, rows[0].of_x
    of_x, of_levels = [own.of_x for own in rows], [own.of_levels for own in rows]
    count, height = sum(block.shape[1] for block in of_levels), sum(block.shape[0] for block in of_x)
    entries = sum(block.nnz if sp.issparse(block) else np.count_nonzero(block) for block in of_x)
    if W.is_dense and entries >= SPARSE * height * W.matrix.shape[0]:
        R = np.vstack([*map(dense, of_x)])
        return (W.padded(count), np.hstack([R, block_diag(*map(dense, of_levels))])) if count else (W, R)
    W = Hessian(sp.csr_array(W.matrix)) if W.is_dense else W
    R = sp.hstack([sp.vstack([*map(sp.coo_array, of_x)]), sp.block_diag([*map(sp.coo_array, of_levels)])])
    return W.padded(count), sp.csr_array(R)
