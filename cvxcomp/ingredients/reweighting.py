"""The curvature that a Gauss-Newton matrix with reweighted residuals leaves out, and how much of it to put back.

C is that of the losses, and W is that of c. Far from a solution both mislead, so none is used until the objective
falls slowly. Then the share theta of C + W rises towards one while the steps succeed. Each block of residuals also has
a share of its own, which falls when the block's loss has differed from its model, as on crossing Huber's threshold.
W is costly, and is formed only if the steps stay slow or heavily damped without it.
"""

from __future__ import annotations

import numpy as np

from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.rules import GOOD
from cvxcomp.linalg.arrays import BEYOND_ROUNDING, EPS, Array, with_entries
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.outer.sum import Bends
from cvxcomp.subproblem.normal import NormalEquations

NEAR_FALL, STILL_FALL = 1e-3, 1e-6  # of the objective: from here a fit is near its solution, and its matrix stays
SLOW_RATE, SLOW_STEPS = 0.05, 2  # of the last gain: at this rate, eight digits would take a dozen steps
HEAVY_MU, DAMPED_STEPS = 0.1, 4  # so many failures with such a mu show that it stands in for curvature
DISTRUST, TRUSTED = 4.0, 4  # each success divides 1 - theta by the first; after so many, C is not what is missing


class LeftOut:
    """`serves` says that the last step was short, and that its matrix has kept the rate up."""

    def __init__(self, robust: bool, exact: bool) -> None:
        self._robust, self._exact, self.serves = robust, exact, False
        self._successes, self._slow, self._damped, self._gain = 0, 0, 0, np.inf
        self._doubts: Array | float = 0.0  # one less the share of each block
        self._W: Hessian | None = None
        self._still = STILL_FALL

    @property
    def wanting(self) -> bool:
        """Whether W is needed, and cannot be had."""
        return not self._exact and (self._slow > 2 * SLOW_STEPS or self._damped >= DAMPED_STEPS)

    def matrix(self, normal: NormalEquations, y: Array) -> Hessian | None:
        """What to add to the normal matrix."""
        if self._exact and (self._slow >= SLOW_STEPS or self._damped >= DAMPED_STEPS):
            self._W = normal.point.hessian_of_c(y)
            self._successes, self._slow = max(self._successes, TRUSTED * (self._gain < np.inf)), 0
        if not self._successes or not (self._robust or self._W):
            return None
        whole, theta = self._W or Hessian.zero(normal.point.J), 1 - DISTRUST**-self._successes
        if self._robust:
            whole = Bends(normal.bends.Z, normal.bends.weights * (1 - self._doubts)).added_to(whole, normal.point.J)
        return whole.scaled(np.ones(normal.unit.size), theta)

    def succeeded(self, normal: NormalEquations, trial: Trial) -> None:
        near, slow = trial.predicted <= NEAR_FALL * abs(trial.before), trial.predicted > SLOW_RATE * self._gain
        if self._robust and near and not self.serves:
            self._doubts = np.maximum(self._doubts / DISTRUST, _disagreement(normal, trial))
        settled = self._successes >= TRUSTED and np.max(self._doubts) <= SLOW_RATE
        self._slow = self._slow + 1 if near and slow and (settled or not self._robust) else 0
        self._successes += near and trial.ratio >= GOOD and (self._robust or self._W is not None)
        self._gain, self.serves = trial.predicted, not slow and trial.predicted <= self._still * abs(trial.before)

    def failed(self, normal: NormalEquations, trial: Trial | None) -> None:
        """Without a trial, the matrix was not positive."""
        if self.serves:  # it was only too old, as it soon is with a free gauge
            self.serves, self._still = False, STILL_FALL * self._still
            return
        self._damped += trial is not None and trial.point.finite and trial.mu >= HEAVY_MU
        before, self._slow, self._gain = self._doubts, 0, np.inf
        if self._robust and self._successes and trial and trial.point.finite:
            self._doubts = np.maximum(before, _disagreement(normal, trial))
        if np.max(self._doubts - before) < 1 / DISTRUST:  # no block is to blame
            self._successes //= 2


def _disagreement(normal: NormalEquations, trial: Trial) -> Array:
    """For each block, the share of its C without which its model would have been right at the trial point."""
    origin, (Z, weights) = normal.point, normal.bends
    change, blocks = trial.point.c - origin.c, with_entries(Z, np.ones(Z.nnz))
    found = blocks @ (trial.point.values - origin.values - change * (origin.slopes + normal.weights * change / 2))
    expected = weights * (Z @ change) ** 2 / 2
    clear = np.abs(found - expected) > BEYOND_ROUNDING * EPS * (blocks @ np.abs(origin.values))
    return np.where(clear, np.where(expected < 0, np.clip(1 - found / expected, 0.0, 1.0), 1.0), 0.0)
