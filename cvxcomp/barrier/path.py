"""The one loop of a barrier path: the filter line-search method of Waechter and Biegler, over any cones.

    repeat:
        while the point is near the path:  beta <- min(beta / 5, beta^1.2)
        linearise c, and find Newton's step on the barrier problem, with the inertia corrected
        halve the step, after corrections, until the filter accepts it

Each iteration costs about one factorisation, where one of SQP holds a whole interior-point solve. Matrices have no
multipliers of their own, so with them beta falls only fivefold, and a step that proves too long damps the next.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxcomp.barrier.filter import Filter
from cvxcomp.barrier.interior import Interior
from cvxcomp.barrier.line_search import Admits, Found, line_search
from cvxcomp.barrier.newton import Newton, Shifts
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.linalg.arrays import ROUNDING, largest
from cvxcomp.linalg.kkt import SHIFT_GROWTH, Orderings
from cvxcomp.optimality.residuals import Residuals
from cvxcomp.optimality.second_order import CLEARLY_NEGATIVE

BARRIER = "barrier"  # the name of its steps, and of their solver
LAST_BETA = 1e-12
TESTED_AT = (2e-5, 3e-8, 2e-11, 2e-11, 2e-11)  # errors that call for the full test: just above the last three betas
FALL, POWER, ROUGHLY = 0.2, 1.5, 10.0  # the paper's kappa_mu, theta_mu and kappa_epsilon
EARLY_POWER, EARLY = 1.2, 1e-4  # above this beta, the paper's power jams nonconvex programs
CENTRED = 3.0  # times beta: the decrease that a step promises near the path
BARELY, DAMPED = 1e-2, 100.0  # the same where a verdict rests on it, and the shift from which a promise says little
LEAST_DAMPING, DAMPING_FACTOR = 1e-4, 4.0  # times beta; and by what it changes
JAMMED, JAMMED_STEPS = 1e-2, 10  # this many steps in a row, each this short
HEAVY_SHIFT = 1e5  # an inertia correction from which a full step counts as that short
NOISY, HELD_UP = 1e-9, 30  # below this beta, so many steps without a fall show that rounding holds them up
OUTSIDE_STEPS = 150  # for one beta. Where nothing is violated each step is a sure descent
OUTGROWN, MATRIX_OUTGROWN = 1e10, 1e6  # units; further out, a slack would be lost in the rounding of its row


def path(start: Interior, beta: float, orderings: Orderings, admits: Admits, careful: bool = False) -> Iterator[Trial]:
    """Ends where the path does, or where no step along it is found. The history's mu is beta.

    A `careful` path does not take a short step for a sign of the centre, if damping has made it short.
    """
    units, matrices = start.units, bool(start.matrices)
    shifts = Shifts(0.0, LEAST_DAMPING * beta, SHIFT_GROWTH) if matrices else Shifts()
    newton, accepts = Newton(start, shifts, orderings), Filter(start.violation)
    unit = 1.0  # the objective's present size, by which beta is judged and reported
    jammed = steps = 0
    while jammed < JAMMED_STEPS and largest(units.sizes(newton.at.point)) < (MATRIX_OUTGROWN if matrices else OUTGROWN):
        while beta > LAST_BETA * unit and _is_near_path(newton, beta, careful):
            unit = units.objective_share(newton.at.point) if matrices else 1.0
            power = EARLY_POWER if beta > EARLY else POWER
            beta, steps = max(FALL * beta if matrices else min(FALL * beta, beta**power), LAST_BETA * unit), 0
            accepts.clear()
        if steps >= _most_steps(beta / unit, newton.at.violation, start.violation):
            return
        if not (found := line_search(newton, beta, accepts, admits)):
            return
        short = found.length * found.reach < JAMMED or newton.shift > HEAVY_SHIFT
        jammed, steps = jammed + 1 if short else 0, steps + 1
        shifts = _damped(newton, found, beta) if matrices else newton.shifts.after(newton.shift)
        newton = Newton(found.interior, shifts, orderings, newton.pivoting)
        yield _trial(newton, beta, unit)


def _is_near_path(newton: Newton, beta: float, careful: bool = False) -> bool:
    """By the error, or by a step that is mere rounding. With matrices it is by Newton's decrement."""
    at = newton.at
    if not at.matrices and newton.error(beta, beta) <= ROUGHLY * beta:
        return True
    if (direction := newton.towards(beta)) is None or max(map(largest, at.residuals)) > ROUGHLY * beta:
        return False
    if at.matrices:
        return abs(at.slope(direction)) <= beta * (BARELY if careful and newton.shift >= DAMPED * beta else CENTRED)
    return largest(direction.d / at.units.sizes(at.point)) <= ROUNDING


def _most_steps(beta: float, violation: float, first: float) -> float:
    """For one beta. Steps that have not even halved a large first violation are as good as held up."""
    if beta < NOISY or violation > first / 2 > 1 / 2:
        return HELD_UP
    return OUTSIDE_STEPS if violation > 0 else np.inf


def _damped(newton: Newton, found: Found, beta: float) -> Shifts:
    """More damping after a direction that has proved far too long, and otherwise less."""
    least, damping = LEAST_DAMPING * beta, newton.shifts.damping
    if found.length < found.first or found.first < min(found.longest, 0.5):
        damping = DAMPING_FACTOR * max(newton.shift, least)
    else:
        damping = damping / DAMPING_FACTOR if damping > LEAST_DAMPING * least else 0.0
    return Shifts(damping, least, SHIFT_GROWTH)


def _trial(newton: Newton, beta: float, unit: float) -> Trial:
    """With the path's own measures in place of the costly test of optimality."""
    at, model = newton.at, newton.at.point.model
    convex = (
        beta <= TESTED_AT[0] * unit and newton.towards(beta) is not None and newton.shift <= CLEARLY_NEGATIVE * unit
    )
    centred = beta <= TESTED_AT[0 if at.matrices else -1] * unit and (not at.matrices or _is_near_path(newton, beta))
    centred = centred and not any(at.point.violations[part.index].any() for part in at.matrices)
    if centred and at.matrices:
        newton = newton.least_squares(beta)
    y, violations = at.intervals.in_models_units(newton.multipliers(beta)), at.point.violations / at.units.rows
    error = max(newton.error(beta, 0.0), beta) / unit
    residuals = Residuals(y, error, largest(violations), violations, at.intervals.pattern(), np.zeros(y.size), False)
    point = model.at(at.point.x) if model.n > model.unknowns else at.point
    return Trial(
        point,
        y,
        beta / unit,
        kind=BARRIER,
        solver=BARRIER,
        residuals=residuals,
        inertia_checked=convex,
        centred=centred,
    )
