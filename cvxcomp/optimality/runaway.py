"""A point far out in a valley that falls for ever. Its terms grow faster than its slope, so it passes the formula."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxcomp.linalg.arrays import ROUNDING, Array, largest
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model.point import Point
from cvxcomp.subproblem.active_set import affordable, newton_step
from cvxcomp.subproblem.normal import NormalEquations
from cvxcomp.subproblem.problem import Linearisation, Step, Subproblem

SUSPECT = 1e3  # growth beyond the first units, or of the terms beyond the data, from which a point is examined
OUTWARD_STEP = 0.05  # of a variable's size; on a slope that fades as 1 / x^p, Newton's step is x / (p + 1)
ROUNDING_DAMPINGS = (1e2, 1e4, 1e6)  # times the rounding error: a slope that is mere rounding then gives a short step
LEVEL, HIGHER = 1e2, 1e4  # times the rounding error: a change in the objective that is none, and a clear one
STRIDE, OUTWARD, SLOWLY = 3, 1.5, 0.025  # towards a solution, x settles, and three values of mu shrink a fall 125-fold
NO_DIGITS = 1e9  # terms this far beyond the data leave no digits in which a slope could show


def runs_away(point: Point, y: Array, weights: Array, size: Array, first_unit: Array, orderings: Orderings) -> bool:
    """Whether a point has grown large, or its terms cancel, and Newton's method would carry it much further."""
    model = point.model
    if model.affine or not model.tape.exact_hessian or point.matrix_free:
        return False
    growth, excess = largest(point.x / first_unit), cancellation(point)
    if max(growth, excess) < SUSPECT:
        return False
    if growth >= SUSPECT and excess >= NO_DIGITS:
        return True
    rounding = ROUNDING * float(point.trace.pull(np.abs(y), True) @ size + np.abs(y) @ point.trace.magnitude)
    if model.tape.has_singularity and _on_asymptote(point, first_unit, rounding):
        return True
    problem = Subproblem(Linearisation(point, size), point.c, weights, weights, 0.0, size**-2.0)
    if model.is_costly_fit:
        normal, problem = NormalEquations(point, size, orderings), problem.but(mu=ROUNDING_DAMPINGS[0] * rounding)
        answer = normal.step(problem, y, point.pull(point.slopes))
        return answer is not None and _leads_outward(Step(problem, answer.d, answer.y, point.c), size)
    problem = problem.but(B=point.hessian(y))
    if not affordable(problem.but(mu=ROUNDING_DAMPINGS[0] * rounding).scaled):
        return False
    step = _damped_newton(problem, y, rounding, orderings)
    if step is None:
        return min(growth, excess) >= SUSPECT  # it is no minimum
    if _leads_outward(step, size):
        return True
    # A hair off the floor of a bent valley, the force towards the floor swells the Hessian along it. The step's own
    # multipliers are those of the floor.
    step = _damped_newton(problem.but(B=point.hessian(step.y)), step.y, rounding, orderings)
    return step is not None and _leads_outward(step, size)


def path_runs_away(centres: Sequence[Point]) -> Array:
    """The entries that grow over the last points of a barrier path, if the objective falls slower than their mu."""
    if len(centres) <= 2 * STRIDE:
        return np.zeros(centres[-1].x.size, bool)
    first, middle, last = centres[-1 - 2 * STRIDE :: STRIDE]
    bounds = last.model.bounds
    free = np.isinf(np.where(last.x > 0, bounds.upper, bounds.lower))
    grows = largest(last.x * free) > OUTWARD * largest(middle.x * free) > OUTWARD**2 * largest(first.x * free)
    slowly = middle.objective - last.objective > SLOWLY * (first.objective - middle.objective) > 0
    falls = -np.diff([point.objective for point in centres[-3:]])
    slowly = slowly and falls[1] > SLOWLY ** (1 / STRIDE) * falls[0]  # to the last, as a bound may just have been met
    return np.asarray(free & (np.abs(last.x) > OUTWARD * np.abs(middle.x)) & (grows and slowly))


def _on_asymptote(point: Point, first_unit: Array, rounding: float) -> bool:
    """Whether the objective has fallen along the ray of the grown variables until rounding hides its slope.

    That is how a / (b + t) ends once b dwarfs t. Along a true ray of solutions it is level all the way back.
    """
    growth = np.abs(point.x / first_unit)
    if not (grown := growth >= SUSPECT).any():
        return False
    points = [point.model.at(np.where(grown, t * point.x, point.x)) for t in (2.0, 0.5, 1 / growth[grown].min())]
    out, back, first = (other.objective - point.objective for other in points)
    level = max(abs(out), abs(back)) <= LEVEL * rounding
    return level and first > HIGHER * rounding and largest(points[0].violations) <= 2 * largest(point.violations)


def _damped_newton(problem: Subproblem, y: Array, rounding: float, orderings: Orderings) -> Step | None:
    for damping in ROUNDING_DAMPINGS:
        scaled = problem.but(mu=damping * rounding).scaled
        multipliers = scaled.multipliers(y)
        if solution := newton_step(scaled, scaled.h.identify(scaled.c, multipliers), multipliers, orderings):
            return scaled.step(*solution)
    return None


def _leads_outward(step: Step, size: Array) -> bool:
    outward = step.d * step.problem.linearisation.point.x / size**2
    return bool(outward.max() >= OUTWARD_STEP and outward.max() > -outward.min())


def cancellation(point: Point) -> float:
    """How many times larger the nonlinear terms of the objective's residuals are than the residuals and the data.

    Affine terms that cancel, as in a line against Unix time, make a straight valley, which has its lowest point.
    """
    tape, rows = point.trace.tape, point.model.objective & ~point.model.linear
    offsets, sizes = np.abs(tape.output.offset), np.abs(point.trace.v) * tape.nonlinear
    if rows[0] and tape.levels:  # the residuals may lie under a smooth loss
        adjoints = point.trace.adjoints(1.0 * (np.arange(rows.size) == 0), True)
        pairs = zip(tape.levels, point.trace.slopes, point.trace.arguments, strict=True)
        terms = data = 0.0
        for level, slopes, a in pairs:
            operator, w = level.operator.absolute, level.backward(np.abs(slopes), adjoints[level.place])
            terms += float(w @ operator.apply(sizes))
            data += float(w @ (np.abs(a) + np.abs(operator.offset)))
        return terms / data if data else 0.0
    data = float((np.abs(point.c) + offsets)[rows].sum())
    return float(tape.output.absolute.apply(sizes)[rows].sum()) / data if offsets[rows].any() else 0.0
