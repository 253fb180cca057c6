"""Noticing that a method has stalled."""

from __future__ import annotations

from collections import deque

import numpy as np

from cvxcomp.ingredients.iterate import Ending, Iterate, Refusal, Trial
from cvxcomp.ingredients.merit import Merit
from cvxcomp.ingredients.steering import linearised_violation
from cvxcomp.inner import limits
from cvxcomp.linalg.arrays import BEYOND_ROUNDING, EPS, largest
from cvxcomp.model.domains import with_closed_domain

MAX_TRIALS = 400  # in one iteration: enough for tau = 1.1 to cross the range of a float's digits
LARGEST_MU = 1e30  # times a typical one
SHORTEST_UNRESTORED = 1e-6  # of the variables' sizes; a shorter step would pass as feasible by rounding alone
IDLE_STEPS = 40  # that neither halve the error nor change the merit function
SHORT_STEP = 1e-9  # of the variables' sizes; such steps count as idle too
CRAWLING_MU = 1e8  # times a typical one; so do steps that need this much, as in a zigzag across a kink
STUCK_STEPS, SLOWEST_APPROACH = 4, 1e-3  # this many steps, each removing less than this share of the violation
SUSPECT_PENALTY = 1e5  # a penalty this large calls for a look at whether the constraints can be met at all
CYCLE, SETBACKS = 8, 20  # iterates remembered; and how often one may be no better than those, in value and violation

BLOCKED_STEPS, EDGE = 2, 1e-3  # this many steps cut short by a domain, this near its edge in the variables' sizes
UNRESTORED = (
    "Restoration keeps failing to return to the constraints within half a step, so transversality "
    "may fail near this point; use a finite penalty, or leave penalty out."
)


class Progress:
    """Watches the trials of one method, until they show nothing for themselves."""

    def __init__(self, merit: Merit) -> None:
        self.merit, self.suspect = merit, max(SUSPECT_PENALTY, 100 * merit.penalty)
        self.least_error = np.inf
        self.rejections = self.idle = self.stuck = self.setbacks = self.blocked = 0
        self._left_domain = False
        self.recent: deque[tuple[float, float]] = deque(maxlen=CYCLE)

    def rejected(self, trial: Trial, iterate: Iterate) -> Ending | None:
        scale, unrestored = self.merit.scale, trial.refusal is Refusal.UNRESTORED
        self.rejections += 1
        self._left_domain |= trial.refusal is Refusal.UNDEFINED
        length = largest(trial.step.d / scale.size(iterate.point.x)) if trial.step else np.inf
        too_short = length <= (SHORTEST_UNRESTORED if unrestored else EPS)
        if too_short or self.rejections >= MAX_TRIALS or (trial.step and trial.mu > LARGEST_MU * scale.typical_mu):
            return Ending(reason=UNRESTORED if unrestored else None)
        return None

    def has_stalled(self, trial: Trial, origin: Iterate, iterate: Iterate) -> bool:
        """After a trial that has been accepted."""
        self.blocked = self.blocked + 1 if self._left_domain and self._on_edge(iterate) else 0
        self.rejections, self._left_domain = 0, False
        if self.merit.steered and self._cycles(iterate):
            self.merit.stop_falling()
        if self.blocked >= BLOCKED_STEPS or self._stagnates(trial, origin, iterate):
            return True
        return self.merit.steered and self._stays_infeasible(origin, iterate)

    def _on_edge(self, iterate: Iterate) -> bool:
        """Whether the iterate is at the edge of a domain that is no constraint yet, and could become one."""
        point = iterate.point
        op = None if point.model.holds_domains else limits.near_edge(point.trace, EDGE * self.merit.scale.size(point.x))
        return op is not None and bool(with_closed_domain([op]))

    def _stagnates(self, trial: Trial, origin: Iterate, iterate: Iterate) -> bool:
        merit, error, y = self.merit, iterate.residuals.error, iterate.y
        if error >= self.least_error / 2:
            short = largest((iterate.point.x - origin.point.x) / merit.scale.size(origin.point.x)) <= SHORT_STEP
            short |= trial.step is not None and trial.mu > CRAWLING_MU * merit.scale.typical_mu
            change = abs(merit.value(origin.point, y) - merit.value(iterate.point, y))
            if trial.at_rounding_level or short or change <= BEYOND_ROUNDING * merit.rounding(iterate, y):
                self.idle += IDLE_STEPS // 5 if short and trial.at_rounding_level else 1
                return self.idle >= IDLE_STEPS
        self.least_error, self.idle = error, 0
        return False

    def _stays_infeasible(self, origin: Iterate, iterate: Iterate) -> bool:
        """Whether the linearised constraints stay out of reach, so that the violation should be minimised alone."""
        merit, before = self.merit, self.merit.violation(origin.point.values)
        if iterate.residuals.feasible or not iterate.step or linearised_violation(merit, iterate.step) <= before / 2:
            self.stuck = 0
            return False
        self.stuck = self.stuck + 1 if merit.violation(iterate.point.values) > (1 - SLOWEST_APPROACH) * before else 0
        return merit.penalty >= self.suspect or self.stuck >= STUCK_STEPS

    def _cycles(self, iterate: Iterate) -> bool:
        """Whether iterates keep coming back, as they can while the weights of the merit function change."""
        objective, violation = iterate.point.objective, float(iterate.point.violations.sum())
        self.setbacks += any([f <= objective and v <= violation for f, v in self.recent][:-1])
        self.recent.append((objective, violation))
        return self.setbacks >= SETBACKS
