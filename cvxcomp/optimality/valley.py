"""A lower point along a curved valley of a fit.

Just off the floor of such a valley, the Hessian shows a curvature along it that the floor does not have. Newton's
decrement is then small, although the floor falls. So a long step is taken along it, and is brought back to the floor.
"""

from __future__ import annotations

import numpy as np

from cvxcomp.linalg.arrays import EPS, TINY, Array, dense
from cvxcomp.model.point import Point

MOST_WORK = 1e8  # multiplications in one dense least-squares solve
LENGTHS = 4.0 ** -np.arange(10)  # of the Gauss-Newton step
ONTO_FLOOR = 6  # Gauss-Newton steps in the other variables
ALONG_FLOOR = 30  # along the floor
CLEARLY = 3.0  # times the least gain that counts


def lower_point(start: Point, least_gain: float) -> Point | None:
    """A point further down the floor, if one is clearly lower. Only an unconstrained fit is searched."""
    model, point = start.model, start
    if not (model.is_fit and model.smooth.all() and model.m * model.n**2 <= MOST_WORK):
        return None
    for _ in range(ALONG_FLOOR):
        if (lower := _step_along(point, CLEARLY * least_gain)) is None:
            break
        point = lower
    return None if point is start else point


def _step_along(point: Point, least_gain: float) -> Point | None:
    """The variable that does most for the Gauss-Newton step keeps its part of that, and the others follow."""
    model = point.model
    along = _gauss_newton_step(point, np.ones(model.n, bool))
    promised = -point.pull(point.slopes) @ along
    others = np.arange(model.n) != np.argmax(np.abs(along) * point.pull_sizes(np.sqrt(point.stiffness)))
    for t in LENGTHS[LENGTHS * promised > least_gain]:
        found = _on_the_floor(model.at(point.x + t * along), others)
        if found and found.objective < point.objective - least_gain:
            return found
    return None


def _on_the_floor(point: Point, free: Array) -> Point | None:
    lowest = None
    for _ in range(ONTO_FLOOR):
        if not point.differentiable:
            break
        lowest = point if lowest is None or point.objective < lowest.objective else lowest
        point = point.model.at(point.x + _gauss_newton_step(point, free))
    return lowest


def _gauss_newton_step(point: Point, free: Array) -> Array:
    """By a singular value decomposition, which does not square the condition number."""
    rows, step = point.stiffness > 0, np.zeros(free.size)
    roots = np.sqrt(point.stiffness[rows])
    A = roots[:, None] * dense(point.J)[rows][:, free]
    lengths = np.linalg.norm(A, axis=0) + TINY
    if np.isfinite(lengths).all():
        step[free] = np.linalg.lstsq(A / lengths, -point.slopes[rows] / roots, rcond=100 * EPS)[0] / lengths
    return step
