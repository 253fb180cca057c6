"""The barrier paths that `auto` follows in turn, and how the run takes over at their end."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator
from copy import copy
from itertools import islice

import numpy as np

from cvxcomp.errors import Stalled
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.matrix_cones import all_are_cones, has_nonlinear_inequality
from cvxcomp.ingredients.projection import project, scaled_violation
from cvxcomp.ingredients.run import Run
from cvxcomp.ingredients.smoothing import Smoothing, pushed_inside
from cvxcomp.methods.barrier import barrier
from cvxcomp.methods.phase_one import phase_one
from cvxcomp.methods.semidefinite import semidefinite
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality.degenerate import usable
from cvxcomp.optimality.runaway import path_runs_away
from cvxcomp.optimality.status import levels_off

# The first mu, the least slack and the penalty. A path that jams goes on with elastic constraints, then hard ones.
PATHS = (0.1, 1e-2, np.inf), (0.1, 1e-2, 1e3), (0.1, 1e-2, np.inf)
RESUMED = ((1e-6, 1e-4, np.inf),)
STAGES = (2e-5, 3e-8, 2e-11)  # of the path's error: just above its last three values of mu
NEWTON_STEPS = 5  # at one stage, on a curved manifold
PATIENCE = 1000  # iterations on all paths together
NEAR = 1e-6  # of the error on a path that breaks off: from here SQP can finish


def follow(run: Run, newton: Callable[[], Trial | None], resumed: bool) -> Generator[Trial, None, bool]:
    """Follow paths from the iterate. Returns whether one has ended near a solution; if not, SQP gets that iterate.

    If one has been followed before, a `resumed` path begins near its end, or it would lead to the same point.
    """
    if run.trap and not run.iterate.residuals.feasible:
        raise Stalled  # the path would lead there again
    run.trap = None
    origin, scale, penalty, left = run.iterate, copy(run.scale), run.merit.penalty, iter(range(PATIENCE))
    inside = (yield from phase_one(run, left)) if not resumed and has_nonlinear_inequality(run.model) else None
    point, paths = inside or origin.point, RESUMED if resumed else PATHS
    for mu, push, elastic in paths if all_are_cones(run.model) and not run.trap else ():
        point = pushed_inside(point, run.scale.unit, push)
        if not point.differentiable:
            break
        smoothing = Smoothing(point, Scale(run.model, point, True), elastic)
        method = semidefinite if smoothing.cones else barrier
        path = method(run, smoothing, smoothing.start(point, push, mu, origin.y if resumed else None), mu)
        if (yield from _until_the_manifold_shows(run, (trial for _, trial in zip(left, path, strict=False)), newton)):
            return True
        point = run.iterate.point
    if run.iterate is not origin:
        point, y = origin.point, origin.y
        if run.model.h.curved and run.iterate.residuals.infeasibility <= run.tol:  # each step was a sure descent
            point = run.iterate.point
            scale = Scale(run.model, point, True)
        run.merit.rescale(scale)
        if scaled_violation(point, run.model.exact, scale) > run.tol:  # SQP does better from within X
            moved = project(point, run.model.exact, scale, run.solver)
            point = moved if moved and usable(moved, y) else point
            run.merit.rescale(Scale(run.model, point, True))
        run.merit.set_penalty(penalty)
        yield Trial(point, y, kind="return")
    return False


def _until_the_manifold_shows(
    run: Run, path: Iterator[Trial], newton: Callable[[], Trial | None]
) -> Generator[Trial, None, bool]:
    """The path's trials, until a Newton step on the manifold succeeds, or the path ends near a solution.

    With matrices, SQP steps cost far more than the path's. There it goes on, unless the driver stops at a solution.
    """
    stages, error, violation, matrices = list(STAGES), np.inf, np.inf, run.model.h.curved
    centres: dict[float, Point] = {}  # the last point for each mu
    for trial in path:
        assert trial.residuals
        if matrices:
            centres[trial.mu] = trial.point.bare()
        violation = trial.residuals.infeasibility
        error = violation if run.model.constant_objective else trial.residuals.stationarity
        if not stages or error > stages[0]:
            yield trial
            continue
        if violation > max(10 * stages[0], NEAR):  # the constraints are elastic, and have given way
            yield trial
            return False
        stages = [stage for stage in stages if stage < error]
        yield _to_be_tested(run, trial)
        if matrices:
            yield from islice(iter(newton, None), NEWTON_STEPS)
            continue
        if step := newton():
            yield step
        if step or not stages:
            return True
    if centres and violation <= run.tol:
        if (running := path_runs_away(list(centres.values()))).any():
            raise Stalled(levels_off(run.iterate.point, running).reason, final=True)
        error = min(centres)  # in ill-conditioned matrices, rounding keeps the path's own error up
    if max(error, violation) > NEAR:
        return False
    yield _to_be_tested(run, Trial(run.iterate.point, run.iterate.y, kind="barrier"))
    yield from islice(iter(newton, None), NEWTON_STEPS * matrices)
    return True


def _to_be_tested(run: Run, trial: Trial) -> Trial:
    """The trial without the path's own residuals, and a merit function that suits its multipliers."""
    merit = run.merit
    run.scale.follow(trial.point)
    merit.rescale(run.scale)
    merit.raise_penalty_for(trial.y)
    return trial._replace(residuals=None)
