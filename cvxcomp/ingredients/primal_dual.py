"""Newton's method on the optimality conditions of the barrier problem, with the slacks eliminated."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxcomp.ingredients.matrix_barrier import DRIFT, Linearised
from cvxcomp.ingredients.matrix_cones import as_matrix
from cvxcomp.ingredients.smoothing import Direction, Interior, Smoothing
from cvxcomp.linalg.arrays import EPS, Array, accumulate, largest, scaled, take_rows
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
        self._blocks = [Linearised(block) for block in at.blocks]
        self._targets = s.weights / (1 + DRIFT * at.slacks)
        self._size = max(
            1.0, float(np.abs(at.y) @ s.kinked) / max(int(np.count_nonzero(s.kinked)), 1) / LARGE_MULTIPLIER
        )
        self._error = max(largest(self.dual) / self._size, largest(at.residual))

    def error(self, mu: float) -> float:
        centring = [largest(self.products - mu * self._targets), *(block.centred - mu for block in self.at.blocks)]
        return max(self._error, max(centring) / self._size)

    def factor(self) -> bool:
        """Add the least multiple of the identity, from about the last, that gives the inertia of a minimum."""
        s, last, self.shift = self.smoothing, self._last_shift, 0.0
        if (diagonal := self._assemble(self._hessian())) is None:
            return False
        while not self.kkt.factor(diagonal + self.shift, self.compliance[s.general]):
            if self.shift > LARGEST_SHIFT:
                return False
            first = max(last / 3, LEAST_SHIFT) if last else FIRST_SHIFT
            self.shift = self.shift * (8 if last else 100) or first
        self._last_shift = self.shift or last
        return True

    def factor_damped(self, damping: float, least: float, gauss_newton: bool = False) -> bool:
        """The same from a given shift, and on relative changes. One that has to rise becomes at least `least`."""
        s, n, self.shift = self.smoothing, self.smoothing.columns.size, damping
        if (diagonal := self._assemble(Hessian(np.zeros((n, n))) if gauss_newton else self._hessian())) is None:
            return False
        metric = 1 / np.maximum(s.extent(self.at.point), 1.0) ** 2
        while not self.kkt.factor(diagonal + self.shift * metric, self.compliance[s.general]):
            self.shift = max(8 * self.shift, least)
            if self.shift > LARGEST_SHIFT:
                return False
        return True

    def direction(self, mu: float | None, residual: Array, misses: Sequence[Array] = ()) -> Direction:
        """The step that would remove `residual`, and bring each product of slack and multiplier to mu.

        Without a mu, the least step that would remove it, and the `misses` of the blocks.
        """
        s, at = self.smoothing, self.at
        pull, dual = (0 * at.room, 0.0) if mu is None else ((mu * self._targets - self.products) / at.room, self.dual)
        target = accumulate(s.row, s.sign * pull, residual.size) - residual  # J d - compliance dy
        single, y = target[s.single] / self.compliance[s.single], np.zeros(residual.size)
        a, b = self._spread(s.single_slopes * single) - dual, target[s.general]
        blocks = list(zip(self._blocks, self._of_blocks, misses or [0 * block.S for block in at.blocks], strict=True))
        for linear, J, miss in blocks:
            a -= (linear.step(mu, miss)[1] - (0.0 if mu is None else at.y[linear.cone.rows])) @ J
        d, y[s.general] = self.kkt.solve(a, b, REFINEMENTS, REFINED)
        if not (self._pivoting or self.kkt.error <= ACCURATE * max(largest(a), largest(b))):
            self._pivoting = self.orderings.unstable = True
            if self.factor():
                d, y[s.general] = self.kkt.solve(a, b, REFINEMENTS, REFINED)
        y[s.single] = s.single_slopes * d[s.entry[s.single]] / self.compliance[s.single] - single
        room, changes = -s.sign * y[s.row], []
        for linear, J, miss in blocks:
            change, reached = linear.step(mu, miss + as_matrix(linear.cone.entries(J @ d)))
            y[linear.cone.rows] = reached - at.y[linear.cone.rows]
            changes.append(change)
        return Direction(d, pull - self.ratios * room, y, room, changes)

    def slope(self, direction: Direction, mu: float) -> float:
        """The derivative of the barrier problem's value along a direction."""
        s, at = self.smoothing, self.at
        smooth = s.gradient(at.point, at.point.slopes / s.to_model) @ direction.d
        smooth += sum(linear.slope(step, mu) for linear, step in zip(self._blocks, direction.blocks, strict=True))
        return float(smooth + (s.prices - mu * self._targets / at.slacks) @ direction.slacks)

    def _hessian(self) -> Hessian:
        """That of the Lagrangian. A block's part all but cancels its barrier's, so both take the same multiplier."""
        s, y = self.smoothing, self.at.y * self.smoothing.to_model
        for block in self.at.blocks:
            y[block.cone.rows] = block.multipliers * s.to_model[block.cone.rows]
        return self.at.point.hessian(y).scaled(s.columns, 1 / s.factor)

    def _assemble(self, W: Hessian) -> Array | None:
        """Set up the system, and return what the bounds add to its diagonal. None if it is not finite."""
        s, at, point = self.smoothing, self.at, self.at.point
        self.ratios, curvature = at.slacks / at.room, point.stiffness * s.rows / s.to_model
        smooth = np.where(curvature > 0, 1 / curvature, DROPPED)
        self.compliance = np.where(s.kinked, accumulate(s.row, self.ratios, s.rows.size), smooth)
        self._of_blocks = [scaled(point.J[cone.rows], 1 / s.rows[cone.rows], s.columns) for cone in s.cones]
        if self._blocks:
            total = W.toarray() + sum(b.curvature(J) for b, J in zip(self._blocks, self._of_blocks, strict=True))
            W = Hessian(total + np.diag(4 * EPS * np.abs(total.diagonal())))  # what rounding may have taken
        if not W.norm() < np.inf:
            return None
        self._pivoting |= W.is_dense
        R = scaled(take_rows(point.J, s.general), 1 / s.rows[s.general], s.columns)
        self.kkt = system(W, R, self.orderings, self._pivoting)
        self.kkt.sharpen()
        diagonal: Array = s.fixed + self._spread(s.single_slopes**2 / self.compliance[s.single])
        return diagonal

    def _spread(self, values: Array) -> Array:
        """Sums by variable, over the rows of one variable."""
        s = self.smoothing
        return accumulate(s.entry[s.single], values, s.columns.size)
