"""Newton's method on the optimality conditions of the barrier problem, with the slacks eliminated."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxcomp.ingredients.matrix_barrier import DRIFT
from cvxcomp.ingredients.smoothing import Direction, Interior, Smoothing
from cvxcomp.linalg.arrays import Array, Matrix, accumulate, largest, scaled, take_rows
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, system

FIRST_SHIFT, LEAST_SHIFT, LARGEST_SHIFT = 1e-4, 1e-20, 1e20  # with the factors 3 and 100, these are IPOPT's
SHIFT_GROWTH = 8.0  # and so is this
DROPPED = 1e30  # the compliance of a row where h has no curvature
LARGE_MULTIPLIER = 1e5  # a mean above this scales the errors down
ACCURATE = 0.0001  # of the right-hand side: a larger residual calls for pivoting
REFINEMENTS, REFINED = 3, 1e-10  # at most this many, to at most this residual

Solve = Callable[[Array, Array], tuple[Array, Array]]  # of the system in `linalg.kkt`


class PrimalDual:
    """The system at one point after another. It remembers the last inertia correction, and whether to pivot."""

    def __init__(self, smoothing: Smoothing, orderings: Orderings) -> None:
        self.smoothing, self.orderings = smoothing, orderings
        self.shift = self._last_shift = 0.0
        self._pivoting = False

    def linearise(self, at: Interior) -> None:
        s, self.at = self.smoothing, at
        self.dual, self.products = s.gradient(at.point, at.y), at.slacks * at.room
        self._targets = s.weights / (1 + DRIFT * at.slacks)
        self._size = max(
            1.0, float(np.abs(at.y) @ s.kinked) / max(int(np.count_nonzero(s.kinked)), 1) / LARGE_MULTIPLIER
        )
        self._error = max(largest(self.dual) / self._size, largest(at.residual))

    def error(self, mu: float) -> float:
        return max(self._error, largest(self.products - mu * self._targets) / self._size)

    def factor(self) -> bool:
        """Add the least multiple of the identity, from about the last, that gives the inertia of a minimum."""
        s, at = self.smoothing, self.at
        W = at.point.hessian(at.y * s.to_model).scaled(s.columns, 1 / s.factor)
        if not W.norm() < np.inf:
            return False
        W, R, diagonal, compliance = self._matrices(W)
        self._pivoting |= W.is_dense
        self.kkt, last, self.shift = system(W, R, self.orderings, self._pivoting), self._last_shift, 0.0
        self.kkt.sharpen()
        while not self.kkt.factor(diagonal + self.shift, compliance):
            if self.shift > LARGEST_SHIFT:
                return False
            first = max(last / 3, LEAST_SHIFT) if last else FIRST_SHIFT
            self.shift = self.shift * (SHIFT_GROWTH if last else 100) or first
        self._last_shift = self.shift or last
        return True

    def direction(self, mu: float, residual: Array) -> Direction:
        """The step that would remove `residual`, and bring each product of slack and multiplier to mu."""
        return self._direction(self._pull(mu), self.dual, residual, self._solve)

    def slope(self, direction: Direction, mu: float) -> float:
        """The derivative of the barrier problem's value along a direction."""
        s, at = self.smoothing, self.at
        smooth = s.gradient(at.point, at.point.slopes / s.to_model) @ direction.d
        return float(smooth + (s.prices - mu * self._targets / at.slacks) @ direction.slacks)

    def _pull(self, mu: float) -> Array:
        return np.asarray((mu * self._targets - self.products) / self.at.room)

    def _matrices(self, W: Hessian) -> tuple[Hessian, Matrix, Array, Array]:
        """H, R, the diagonal to add to H, and the compliance of each row."""
        R, diagonal = self._scalar_rows()
        return W, R, diagonal, self.compliance[self.smoothing.general]

    def _scalar_rows(self) -> tuple[Matrix, Array]:
        """The general rows of the Jacobian, and what the rows of one variable add to the diagonal."""
        s, at, point = self.smoothing, self.at, self.at.point
        self.ratios, curvature = at.slacks / at.room, point.stiffness * s.rows / s.to_model
        smooth = np.where(curvature > 0, 1 / curvature, DROPPED)
        self.compliance = np.where(s.kinked, accumulate(s.row, self.ratios, s.rows.size), smooth)
        R = scaled(take_rows(point.J, s.general), 1 / s.rows[s.general], s.columns)
        return R, s.fixed + self._spread(s.single_slopes**2 / self.compliance[s.single])

    def _direction(self, pull: Array, dual: Array, residual: Array, solve: Solve) -> Direction:
        """`pull` is how the slacks would change if their multipliers did not."""
        s = self.smoothing
        target = accumulate(s.row, s.sign * pull, residual.size) - residual  # J d - compliance dy
        single, y = target[s.single] / self.compliance[s.single], np.zeros(residual.size)
        d, y[s.general] = solve(self._spread(s.single_slopes * single) - dual, target[s.general])
        y[s.single] = s.single_slopes * d[s.entry[s.single]] / self.compliance[s.single] - single
        room = -s.sign * y[s.row]
        return Direction(d, pull - self.ratios * room, y, room, [], [])

    def _solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        solution = self.kkt.solve(a, b, REFINEMENTS, REFINED)
        if not (self._pivoting or self.kkt.error <= ACCURATE * max(largest(a), largest(b))):
            self._pivoting = self.orderings.unstable = True
            if self.factor():
                return self.kkt.solve(a, b, REFINEMENTS, REFINED)
        return solution

    def _spread(self, values: Array) -> Array:
        """Sums by variable, over the rows of one variable."""
        s = self.smoothing
        return accumulate(s.entry[s.single], values, s.columns.size)
