"""Whether a run is getting anywhere."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from cvxcomp.algorithm.penalty import linearised_violation, violation
from cvxcomp.algorithm.state import Move, State
from cvxcomp.linalg.arrays import largest
from cvxcomp.model.point import Point

IDLE_STEPS = 40  # that neither halve the error nor change the merit function
QUIET = 1e3  # times the rounding error: a change this small counts as none
SHORT_STEP = 1e-9  # of the variables' sizes; such steps count as idle too
STUCK_STEPS, SLOWEST_APPROACH = 4, 1e-3  # this many steps, each removing less than this share of the violation
CYCLE, SETBACKS = 8, 20  # iterates remembered; and how often one may be no better than those, in value and violation


@dataclass
class Progress:
    """Counts the steps that show nothing for themselves."""

    best: float = np.inf
    idle: int = 0
    stuck: int = 0
    setbacks: int = 0
    seen: deque[tuple[float, float]] = field(default_factory=lambda: deque(maxlen=CYCLE))

    def wanders(self, state: State) -> bool:
        """Whether iterates keep coming back, as they can while the prices of the constraints change."""
        if not state.steered:
            return False
        now = state.point.objective, float(state.point.violations.sum())
        earlier = list(self.seen)[:-1]
        self.setbacks += any(f <= now[0] and v <= now[1] for f, v in earlier)
        self.seen.append(now)
        return self.setbacks >= SETBACKS

    def blocked(self, state: State, origin: Point, suspect: float) -> bool:
        """Whether the constraints seem out of reach, so that the violation should be minimised alone."""
        before = violation(state, origin.values)
        if state.step is None or linearised_violation(state, state.step) <= before / 2:
            self.stuck = 0
            return False
        self.stuck = self.stuck + 1 if violation(state, state.point.values) > (1 - SLOWEST_APPROACH) * before else 0
        return state.nu >= suspect or self.stuck >= STUCK_STEPS

    def stagnant(self, state: State, move: Move, origin: Point) -> bool:
        error = max(state.certificate.stationarity, 0.0 if state.restoring else state.certificate.infeasibility)
        short = largest((state.point.x - origin.x) / state.scale.size(origin.x)) <= SHORT_STEP
        prices = state.prices(state.y)
        quiet = abs(state.merit(origin, prices) - state.merit(state.point, prices)) <= QUIET * state.noise(prices)
        if error < self.best / 2 or not (move.blind or short or quiet):
            self.best, self.idle = error, 0
        else:
            self.idle += IDLE_STEPS // 5 if short and move.blind else 1
        return self.idle >= IDLE_STEPS
