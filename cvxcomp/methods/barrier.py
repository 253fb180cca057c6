"""One barrier path through a whole run: the filter line-search method of Waechter and Biegler, for a piecewise h.

    repeat:
        if the barrier problem is solved to within a multiple of mu:  mu <- min(mu / 5, mu^1.5)
        linearise c, and take one Newton step on the barrier problem, with the inertia corrected
        halve the step, after second-order corrections, until the filter accepts it

Each iteration costs about one factorisation, where one of SQP holds a whole interior-point solve.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxcomp.ingredients.evaluation import refusal_of
from cvxcomp.ingredients.filter import Filter
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.primal_dual import PrimalDual
from cvxcomp.ingredients.run import Run
from cvxcomp.ingredients.smoothing import Direction, Interior, Smoothing
from cvxcomp.ingredients.vector_system import VectorSystem
from cvxcomp.linalg.arrays import all_finite, largest

LAST_MU = 1e-12  # in scaled units
SOLVED, FALL, POWER = 100.0, 0.2, 1.5  # the paper's kappa_epsilon (10 there), kappa_mu and theta_mu
ROUGHLY = 0.03  # the error up to which SOLVED applies; an early fall of mu jams the steps
TO_BOUNDARY, CORRECTIONS = 0.99, 4  # its tau_min and p_max
SHORTEST, LONGEST = 1e-6, 100.0  # of the longest step; and that, in sizes of a variable
WATCHDOG = 4  # steps cut short in a row, after which a long one is taken whatever the filter says
JAMMED, JAMMED_STEPS = 1e-2, 10  # this many steps in a row, each this short
HOPELESS = 1e5  # an inertia correction from which a full step counts as that short
LAST_STEPS = 7  # once mu is at its last value; Newton's method needs fewer, unless rounding holds it up
OUTSIDE_STEPS = 150  # for one mu. Where nothing is violated each step is a sure descent, and none is counted
DIVERGED = 1e10  # units


def barrier(run: Run, smoothing: Smoothing, now: Interior, mu: float) -> Iterator[Trial]:
    """Ends where the path does, or where no step along it is found."""
    system = (VectorSystem if smoothing.vector_cones else PrimalDual)(smoothing, run.solver.orderings)
    accepts = Filter(now.violation)
    jammed = cut = same_mu = 0
    system.linearise(now)
    while jammed < JAMMED_STEPS and largest(smoothing.extent(now.point)) < DIVERGED:
        while mu > LAST_MU and (lower := _next_mu(mu, system.error(mu))) < mu:
            mu, same_mu = lower, 0
            accepts.clear()
        if same_mu >= (LAST_STEPS if mu == LAST_MU else OUTSIDE_STEPS):
            return
        if watchdog := cut >= WATCHDOG:
            accepts.clear()
        if not system.factor() or not (found := _line_search(run, system, accepts, mu, watchdog)):
            return
        now, length, longest = found
        system.linearise(now)
        yield smoothing.trial(now, mu, system.error(0.0))
        jammed, cut = (jammed + 1) * (length < JAMMED or system.shift > HOPELESS), (cut + 1) * (length < longest / 3)
        same_mu += mu == LAST_MU or now.violation > 0


def _next_mu(mu: float, error: float) -> float:
    solved = error <= min(SOLVED * mu, max(10 * mu, ROUGHLY))
    return max(min(FALL * mu, mu**POWER), LAST_MU) if solved else mu


def _line_search(
    run: Run, system: PrimalDual, accepts: Filter, mu: float, watchdog: bool
) -> tuple[Interior, float, float] | None:
    """The next point, the length of its step, and the longest that the boundary allowed."""
    now, share = system.at, max(TO_BOUNDARY, 1 - mu)
    direction = system.direction(mu, now.residual)
    if not all_finite(direction.y):
        return None
    reach = largest(direction.d / np.maximum(system.smoothing.extent(now.point), 1.0))
    longest = length = min(system.smoothing.longest(now, direction, share), LONGEST / max(reach, 1.0))
    before, slope = now.pair(mu), system.slope(direction, mu)

    def tried(direction: Direction, t: float) -> Interior | None:
        new = system.smoothing.moved(now, direction, t, share)
        return None if new is None or refusal_of(now.point, new.point, run.iterate.y, run.merit) else new

    while length > SHORTEST * longest:
        new = tried(direction, length)
        if new and (
            accepts(before, new.pair(mu), length, slope) or (watchdog and 0 < new.violation < max(2 * before[0], 1.0))
        ):
            return new, length, longest
        if new and length == longest and new.violation >= now.violation > 0:
            residual, t, last = now.residual, length, np.inf
            for _ in range(CORRECTIONS):
                if new is None or new.violation > TO_BOUNDARY * last:
                    break
                residual, last = t * residual + new.residual, new.violation
                corrected = system.direction(mu, residual)
                new = tried(corrected, t := system.smoothing.longest(now, corrected, share))
                if new and accepts(before, new.pair(mu), length, slope):
                    return new, t, t
        length /= 2
    return None
