"""Phase one: a barrier path without the objective, into the nonlinear matrix inequalities that the start violates.

It minimises their levels, while a heavier barrier keeps the other inequalities away from their boundaries.
"""

from __future__ import annotations

from collections.abc import Generator, Iterator

import numpy as np

from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.matrix_cones import Keeping
from cvxcomp.ingredients.run import Run, Trap
from cvxcomp.ingredients.smoothing import Smoothing, pushed_inside
from cvxcomp.linalg.arrays import largest
from cvxcomp.methods.semidefinite import semidefinite
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale

# In turn, while each ends in a trap. Margins can shut out a solution, so the first has none.
ATTEMPTS = Keeping(1e3), Keeping(100.0, margin=0.3), Keeping(300.0, margin=0.3, room=100.0)
NOISE = 0.2  # by which the later ones move the start, as a symmetric one can lead to a saddle
# All in scaled units.
PUSH = 1e-2  # the least slack at the start
SETTLED = 1e-2  # of the level: once the heavier barrier's mu is this small, it no longer holds the level up
STEADY = 0.95  # a level that one value of mu has cut below this share is still falling
TOUCHING = 1e-6  # a level this small belongs to inequalities that can be met, but have no interior


def phase_one(run: Run, left: Iterator[int]) -> Generator[Trial, None, Point | None]:
    """Returns a point inside, if it finds one. The least violation that stops it becomes the run's `trap`."""
    start, rng = run.iterate.point, np.random.default_rng(0)
    scale = Scale(run.model, start, True)  # for all attempts: in units of its own, a moved start is symmetric again
    sizes = np.minimum(scale.unit, max(largest(start.x), 1.0))
    for keeping in ATTEMPTS:
        point = run.model.at(start.x + NOISE * sizes * rng.uniform(-1, 1, sizes.size)) if run.trap else start
        end = yield from _path(run, pushed_inside(point, scale.unit, PUSH), scale, keeping, left)
        if isinstance(end, Point):
            run.trap = None
            return end
        if end and not (run.trap and run.trap.level <= end.level):
            run.trap = end
        if not run.trap:
            break
    return None


def _path(
    run: Run, point: Point, scale: Scale, keeping: Keeping, left: Iterator[int]
) -> Generator[Trial, None, Point | Trap | None]:
    """A point inside, or one where the violation has stopped falling. None if the path breaks off, or only touches."""
    model, y, touching = run.model, run.iterate.y, TOUCHING / keeping.room
    if not point.differentiable:
        return None
    free = Point(model.without_objective(), point.x, point.trace)
    smoothing = Smoothing(free, scale, np.inf, keeping)
    violated = [cone for cone in smoothing.cones if cone.elastic and not model.linear[cone.rows].all()]
    if not violated:
        return point

    def level(point: Point) -> float:
        return max(cone.top(point.c / smoothing.rows) for cone in violated)

    mu = (2 * keeping.room * level(point) + PUSH) / keeping.emphasis
    levels: dict[float, float] = {}  # the last for each mu
    for _, trial in zip(left, semidefinite(run, smoothing, smoothing.start(free, PUSH, mu, None), mu), strict=False):
        point = Point(model, trial.point.x, trial.point.trace)
        yield trial._replace(point=point, y=y)
        if (reached := level(point)) < -trial.mu / 2:  # on the path, every slack is above mu
            return point
        levels[trial.mu] = reached
        before, last, _ = [np.inf, np.inf, *levels.values()][-3:]
        falling = reached > touching and last < STEADY * before
        if keeping.emphasis * trial.mu <= SETTLED * max(reached, touching) and not falling:
            return Trap(point, max(cone.top(point.c) for cone in violated)) if reached > touching else None
    return None
