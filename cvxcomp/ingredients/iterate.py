"""The values that a run is made of: the iterate, a trial of the next one, and the ending of a method."""

from __future__ import annotations

from collections.abc import Generator
from enum import Enum
from typing import NamedTuple, TypeAlias

import numpy as np

from cvxcomp.linalg.arrays import Array
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality.residuals import Residuals
from cvxcomp.optimality.status import Verdict
from cvxcomp.subproblem.problem import Linearisation, Step


class Iterate(NamedTuple):
    """A point with its multiplier estimate y. Its residuals name its manifold."""

    point: Point
    y: Array
    residuals: Residuals
    linearisation: Linearisation
    step: Step | None = None  # the one that gave y


class Refusal(Enum):
    """Why a trial point cannot be taken, whatever the step rule says."""

    UNDEFINED = "the model is undefined there"
    OVERSHOOT = "it lies on a plateau or at a pole"
    POLE = "it lies beyond a pole"
    VIOLATION = "it buys its decrease with violation"
    UNRESTORED = "it cannot be brought back to the hard constraints"


class Trial(NamedTuple):
    """A point that a method proposes. A step rule reads the first seven fields and `ratio`."""

    point: Point
    y: Array
    mu: float = np.nan
    before: float = np.nan  # the merit function at the iterate
    after: float = np.nan  # and at this point: infinite if it is refused
    predicted: float = np.nan  # the model's decrease, without the proximal term
    step_size: float = np.nan
    actual: float = np.nan  # before - after, measured by slopes once rounding hides that difference
    proximal: float = np.nan  # |d|^2 / 2 in the norm of the proximal term
    value_function: float = np.nan  # the optimal value of the convex subproblem, if there was one
    radius: float = np.nan
    step: Step | None = None
    solved: Step | None = None  # the subproblem behind `value_function`, if it belongs to another split
    residuals: Residuals | None = None  # from a method that knows the point to be no solution yet
    kind: str | None = None  # for the history, if the step is not the algorithm's usual one
    solver: str | None = None  # for the result, if it is not the run's back end, and knows nothing of the penalty
    scale: Scale | None = None  # new units to go with the point
    refusal: Refusal | None = None
    at_rounding_level: bool = False  # whether the change in the merit function is lost in rounding
    inertia_checked: bool = False  # whether the step's system held the exact Hessian, and showed a minimum
    centred: bool = False  # whether the point is on the barrier path of some matrices
    accepted: bool = True

    @property
    def ratio(self) -> float:
        """The actual decrease over the predicted one."""
        if self.predicted > 0:
            return self.actual / self.predicted
        if self.predicted <= 0:  # the quotient would mislead: only a change that is mere rounding passes
            return 1.0 if self.at_rounding_level and self.actual >= self.predicted else -np.inf
        return np.nan

    def judged(self, accepted: bool) -> Trial:
        return self if accepted else self._replace(accepted=False)

    def refused(self, refusal: Refusal) -> Trial:
        return self._replace(after=np.inf, actual=-np.inf, refusal=refusal, at_rounding_level=False)


class Cause(Enum):
    """Why a method has stopped."""

    VERDICT = "the status is known"
    STALL = "no step makes progress"
    SUBPROBLEM = "no back end could solve the subproblem"
    DIVERGENCE = "the iterates diverge outside the constraints"
    RECESSION = "they follow a ray on which the objective levels off"
    TRAP = "phase one has met a local minimum of the violation"
    PATH_END = "a barrier path has come as near to a solution as rounding allows"
    SLOW = "another stage would be faster"
    IDENTIFIED = "a barrier path has shown the manifold"


class Ending(NamedTuple):
    """Without a `verdict`, the driver judges the iterate, and gives the `reason` if that is no solution."""

    cause: Cause = Cause.STALL
    verdict: Verdict | None = None
    reason: str | None = None
    mu: float = np.nan  # of a subproblem that has failed


Trials: TypeAlias = Generator[Trial, None, Ending]  # a method
