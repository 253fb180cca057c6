"""A point far out in a valley that falls for ever. Its terms grow faster than its slope, so it passes the formula."""

from __future__ import annotations

import numpy as np

from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model.point import Point
from cvxcomp.optimality.residuals import ROUNDING
from cvxcomp.subproblem.active_set import affordable, newton_step
from cvxcomp.subproblem.problem import Linearisation, Subproblem

SUSPECT = 1e3  # growth beyond the first units, or of the terms beyond the data, from which a point is examined
LONG_STEP = 0.05  # of a variable's size; on a slope that fades as 1 / x^p, Newton's step is x / (p + 1)
DAMPINGS = (1e2, 1e4, 1e6)  # times the rounding error: a slope that is mere rounding then gives a short step
HOPELESS = 1e6  # terms this far beyond the data leave no digits in which a slope could show


def runs_away(point: Point, y: Array, weights: Array, size: Array, first_unit: Array, orderings: Orderings) -> bool:
    """Whether a point has grown large, or its terms cancel, and Newton's method would carry it much further."""
    model = point.model
    if model.affine or not model.tape.exact_hessian or point.matrix_free:
        return False
    growth, excess = largest(point.x / first_unit), cancellation(point)
    if max(growth, excess) < SUSPECT:
        return False
    if growth >= SUSPECT and excess >= HOPELESS:
        return True
    rounding = ROUNDING * float(point.trace.pull(np.abs(y), True) @ size + np.abs(y) @ point.trace.magnitude)
    problem = Subproblem(Linearisation(point, size), point.c, weights, weights, 0.0, size**-2.0, point.hessian(y))
    for damping in DAMPINGS:
        scaled = problem.but(mu=damping * rounding).scaled
        if not affordable(scaled):
            return False
        multipliers = scaled.multipliers(y)
        if solution := newton_step(scaled, scaled.h.identify(scaled.c, multipliers), multipliers, orderings):
            outward = scaled.step(*solution).d * point.x / size**2
            return bool(outward.max() >= LONG_STEP and outward.max() > -outward.min())
    return min(growth, excess) >= SUSPECT  # it is no minimum


def cancellation(point: Point) -> float:
    """How many times larger the terms of the objective's residuals are than the residuals and the data."""
    tape, rows = point.trace.tape, point.model.objective & ~point.model.linear
    offsets = tape.output.absolute.offset
    if rows[0] and tape.levels:  # the residuals may lie under a smooth loss
        adjoints = point.trace.adjoints(1.0 * (np.arange(rows.size) == 0), True)
        pairs = zip(tape.levels, point.trace.slopes, point.trace.arguments, strict=True)
        terms = data = 0.0
        for level, slopes, a in pairs:
            operator, w = level.operator.absolute, level.backward(np.abs(slopes), adjoints[level.place])
            terms += float(w @ operator.apply(np.abs(point.trace.v)))
            data += float(w @ (np.abs(a) + operator.offset))
        return terms / data if data else 0.0
    data = float((np.abs(point.c) + offsets)[rows].sum())
    return float(point.trace.magnitude[rows].sum()) / data if offsets[rows].any() else 0.0
