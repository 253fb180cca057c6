"""Phase one: a barrier path without the objective, into the nonlinear matrix inequalities that the start violates.

It minimises their levels, while a heavier barrier keeps the other inequalities away from their boundaries.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.matrix_cones import KEPT
from cvxcomp.ingredients.run import Run, Trap
from cvxcomp.ingredients.smoothing import Smoothing, pushed_inside
from cvxcomp.methods.semidefinite import semidefinite
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale

# All in scaled units.
PUSH = 1e-2  # the least slack at the start
SETTLED = 1e-2  # of the level: once the heavier barrier's mu is this small, it no longer holds the level up
TOUCHING = 1e-6  # a level this small belongs to inequalities that can be met, but have no interior


def phase_one(run: Run, left: Iterator[int]) -> Generator[Trial, None, Point | None]:
    """Returns a point inside, if it needs and finds one. A local minimum of the violation becomes the run's `trap`."""
    model, (start, y, *_) = run.model, run.iterate
    point = pushed_inside(start, run.scale.unit, PUSH)
    if not point.differentiable:
        return None
    free = Point(model.without_objective(), point.x, point.trace)
    smoothing = Smoothing(free, Scale(model, point, True), np.inf, entering=True)
    violated = [cone for cone in smoothing.cones if cone.elastic and not model.linear[cone.rows].all()]
    if not violated:
        return None
    mu = (2 * max(cone.top(point.c / smoothing.rows) for cone in violated) + PUSH) / KEPT
    for _, trial in zip(left, semidefinite(run, smoothing, smoothing.start(free, PUSH, mu, None), mu), strict=False):
        point = Point(model, trial.point.x, trial.point.trace)
        yield trial._replace(point=point, y=y)
        level = max(cone.top(point.c / smoothing.rows) for cone in violated)
        if level < -trial.mu / 2:  # on the path, every slack is above mu
            return point
        if KEPT * trial.mu <= SETTLED * max(level, TOUCHING):
            if level > TOUCHING:
                run.trap = Trap(point, max(cone.top(point.c) for cone in violated))
            break
    return None
