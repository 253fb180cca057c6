"""Newton's method on the optimality conditions of the barrier problem, with the slacks eliminated."""

from __future__ import annotations

import numpy as np

from cvxcomp.ingredients.matrix_barrier import DRIFT, Linearised
from cvxcomp.ingredients.smoothing import Direction, Interior, Smoothing
from cvxcomp.linalg.arrays import Array, accumulate, largest, scaled, take_rows
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, system

FIRST_SHIFT, LEAST_SHIFT, LARGEST_SHIFT = 1e-4, 1e-20, 1e20  # with the factors 3, 8 and 100, these are IPOPT's
DROPPED = 1e30  # the compliance of a row where h has no curvature
LARGE_MULTIPLIER = 1e5  # a mean above this scales the errors down
ACCURATE = 0.0001  # of the right-hand side: a larger residual calls for pivoting
REFINEMENTS, REFINED = 3, 1e-10  # at most this many, to at most this residual


class PrimalDual:
    """The system at one point after another. It remembers the last inertia correction, and whether to pivot."""

    def __init__(self, smoothing: Smoothing, orderings: Orderings) -> None:
        self.smoothing, self.orderings = smoothing, orderings
        self.shift = self._last_shift = 0.0
        self._pivoting = False

    def linearise(self, at: Interior) -> None:
        s, self.at = self.smoothing, at
        self.dual, self.products = s.gradient(at.point, at.y), at.slacks * at.room
        self._blocks = [Linearised(block, at.y) for block in at.blocks]
        self._targets = s.weights / (1 + DRIFT * at.slacks)
        self._size = max(
            1.0, float(np.abs(at.y) @ s.kinked) / max(int(np.count_nonzero(s.kinked)), 1) / LARGE_MULTIPLIER
        )
        self._error = max(largest(self.dual) / self._size, largest(at.residual))

    def error(self, mu: float) -> float:
        centring = [largest(self.products - mu * self._targets), *(block.error(mu) for block in self._blocks)]
        return max(self._error, max(centring) / self._size)

    def factor(self) -> bool:
        """Add the least multiple of the identity, from about the last, that gives the inertia of a minimum."""
        s, at, point = self.smoothing, self.at, self.at.point
        self.ratios, curvature = at.slacks / at.room, point.stiffness * s.rows / s.to_model
        smooth = np.where(curvature > 0, 1 / curvature, DROPPED)
        self.compliance = np.where(s.kinked, accumulate(s.row, self.ratios, s.rows.size), smooth)
        W = point.hessian(at.y * s.to_model).scaled(s.columns, 1 / s.factor)
        self._of_blocks = [scaled(point.J[rows], 1 / s.rows[rows], s.columns) for rows, _ in s.matrices]
        if self._blocks:
            W = Hessian(W.toarray() + sum(b.curvature(J) for b, J in zip(self._blocks, self._of_blocks, strict=True)))
        if not W.norm() < np.inf:
            return False
        self._pivoting |= W.is_dense
        R = scaled(take_rows(point.J, s.general), 1 / s.rows[s.general], s.columns)
        self.kkt, last, self.shift = system(W, R, self.orderings, self._pivoting), self._last_shift, 0.0
        self.kkt.sharpen()
        diagonal = s.fixed + self._spread(s.single_slopes**2 / self.compliance[s.single])
        while not self.kkt.factor(diagonal + self.shift, self.compliance[s.general]):
            if self.shift > LARGEST_SHIFT:
                return False
            first = max(last / 3, LEAST_SHIFT) if last else FIRST_SHIFT
            self.shift = self.shift * (8 if last else 100) or first
        self._last_shift = self.shift or last
        return True

    def direction(self, mu: float, residual: Array) -> Direction:
        """The step that would remove `residual`, and bring each product of slack and multiplier to mu."""
        s, at = self.smoothing, self.at
        pull = (mu * self._targets - self.products) / at.room
        target = accumulate(s.row, s.sign * pull, residual.size) - residual  # J d - compliance dy
        single, y = target[s.single] / self.compliance[s.single], np.zeros(residual.size)
        a, b = self._spread(s.single_slopes * single) - self.dual, target[s.general]
        blocks = list(zip(self._blocks, self._of_blocks, strict=True))
        a = a - sum(J.T @ linear.step(mu, residual[linear.block.rows])[1] for linear, J in blocks)
        d, y[s.general] = self.kkt.solve(a, b, REFINEMENTS, REFINED)
        if not (self._pivoting or self.kkt.error <= ACCURATE * max(largest(a), largest(b))):
            self._pivoting = self.orderings.unstable = True
            if self.factor():
                d, y[s.general] = self.kkt.solve(a, b, REFINEMENTS, REFINED)
        y[s.single] = s.single_slopes * d[s.entry[s.single]] / self.compliance[s.single] - single
        room, steps = -s.sign * y[s.row], []
        for linear, J in blocks:
            step, y[linear.block.rows] = linear.step(mu, residual[linear.block.rows] + J @ d)
            steps.append(step)
        return Direction(d, pull - self.ratios * room, y, room, steps)

    def slope(self, direction: Direction, mu: float) -> float:
        """The derivative of the barrier problem's value along a direction."""
        s, at = self.smoothing, self.at
        smooth = s.gradient(at.point, at.point.slopes / s.to_model) @ direction.d
        smooth += sum(linear.slope(step, mu) for linear, step in zip(self._blocks, direction.blocks, strict=True))
        return float(smooth + (s.prices - mu * self._targets / at.slacks) @ direction.slacks)

    def _spread(self, values: Array) -> Array:
        """Sums by variable, over the rows of one variable."""
        s = self.smoothing
        return accumulate(s.entry[s.single], values, s.columns.size)
