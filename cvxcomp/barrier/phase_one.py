"""Phase one: a barrier path without the objective, into the nonlinear matrix inequalities that the start violates.

It minimises their levels, while a heavier barrier keeps the other inequalities away from their boundaries.

That keeps a Lyapunov matrix away from zero, where the violation would no longer depend on the gain.
"""

from __future__ import annotations

from collections.abc import Generator

import numpy as np

from cvxcomp.barrier.interior import Opening, first_interior, pushed_inside
from cvxcomp.barrier.path import path
from cvxcomp.barrier.semidefinite import Keeping
from cvxcomp.barrier.units import Units
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import largest
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale

# One for each attempt. Margins can shut out a solution, so the first has none.
KEEPINGS = Keeping(1e3), Keeping(100.0, margin=0.3), Keeping(300.0, margin=0.3, room=100.0)
NOISE = 0.2  # by which the later ones move the start, as a symmetric one can lead to a saddle
PUSH = 1e-2  # the least slack at the start
LIGHT = 1e-2  # of the level: once the heavier barrier is this light, it no longer holds the level up
STILL_FALLING = 0.95  # a level that one value of beta has cut below this share is still falling
TOUCHING = 1e-6  # a level this small belongs to inequalities that can be met, but have no interior


def phase_one(run: Run, attempt: int, seed: int) -> Generator[Trial, None, tuple[Point, bool]]:
    """Returns a point to go on from, and whether that is a trap: a local minimum of the violation."""
    model, start, y, keeping = run.model, run.iterate.point, run.iterate.y, KEEPINGS[attempt]
    scale = Scale(model, start, True)  # in units of its own, a moved start would be symmetric again
    noise = NOISE * np.random.default_rng([seed, attempt]).uniform(-1, 1, model.n) if attempt else 0.0
    point = model.at(start.x + noise * np.minimum(scale.unit, max(largest(start.x), 1.0)))
    if not (point := pushed_inside(point, scale.unit, PUSH)).differentiable:
        return start, False
    free = Point(model.without_objective(), point.x, point.trace)
    units = Units(free, scale, keeping.room)
    inside = first_interior(units, free, Opening(1.0, PUSH), keeping=keeping)
    violated = [part.blocks for part in inside.matrices if part.blocks.entering.any()]
    if not violated:
        return point, False

    def level(point: Point) -> float:
        return max(float(blocks.tops(point)[blocks.entering].max()) for blocks in violated)

    beta, touching = (2 * keeping.room * level(point) + PUSH) / keeping.emphasis, TOUCHING / keeping.room
    inside = first_interior(units, free, Opening(beta, PUSH), keeping=keeping)
    levels: dict[float, float] = {}  # the last for each beta
    for trial in path(inside, beta, run.solver.orderings, run.admits, careful=True):
        point, beta = Point(model, trial.point.x, trial.point.trace), trial.mu
        yield trial._replace(point=point, y=y)
        if (reached := level(point)) < -beta / 2:  # on the path, every slack is above beta
            return point, False
        levels[beta] = reached
        before, last, _ = [np.inf, np.inf, *levels.values()][-3:]
        falling = reached > touching and last < STILL_FALLING * before
        if keeping.emphasis * beta <= LIGHT * max(reached, touching) and not falling:
            return (point, True) if reached > touching else (start, False)
    return start, False
