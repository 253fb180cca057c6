"""When `auto` follows the barrier path, and how the run takes over at its end."""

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
from cvxcomp.methods.settings import Settings
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality.degenerate import usable
from cvxcomp.optimality.runaway import path_runs_away
from cvxcomp.optimality.status import LEVELS_OFF
from cvxcomp.subproblem.active_set import DENSE_WORK, spectral_work
from cvxcomp.subproblem.choice import PROX

FIRST_FROM = 30  # variables; a smaller subproblem costs little more than a factorisation, and SQP needs few
SQP_TRIALS, CONVEX_TRIALS = 30, 4  # few runs that go well need more
FAR, MORE_PATIENT = 1e-5, 4  # the KKT residual above which SQP then gives way; and how much longer its next turn is
AFTER_A_PATH = 8  # times fewer trials, on a model where the path has proved itself
# The first mu, the least slack and the penalty. A path that jams goes on with elastic constraints, then hard ones.
PATHS = (0.1, 1e-2, np.inf), (0.1, 1e-2, 1e3), (0.1, 1e-2, np.inf)
RESUMED = ((1e-6, 1e-4, np.inf),)
STAGES = (2e-5, 3e-8, 2e-11)  # of the path's error: just above its last three values of mu
NEWTON_STEPS = 5  # at one stage, on a curved manifold
PATIENCE = 1000  # iterations on all paths together
NEAR = 1e-6  # of the error on a path that breaks off: from here SQP can finish


def can_follow(run: Run, s: Settings) -> bool:
    """Whether the model has a barrier problem, and the user has asked for nothing that only SQP has."""
    model = run.model
    cones = len(model.h.parts) == 1 or (
        (all_are_cones(model) or has_nonlinear_inequality(model)) and spectral_work(model.h, model.n) <= DENSE_WORK
    )
    smoothed = cones and not model.kinks.linearised
    unasked = all(option is None for option in (s.rule, s.penalty, s.mu)) and s.hessian != "bfgs" and s.scale
    square = (
        int(np.count_nonzero(~model.objective & model.scalar & ~model.h.one_sided)) <= model.n
    )  # or the equalities are dependent
    derivatives = model.tape.exact_hessian and not model.tape.has_black_box
    ours = run.solver.choice.automatic and run.solver.backend != PROX
    return smoothed and unasked and derivatives and square and ours


def goes_first(run: Run, s: Settings) -> bool:
    """A convex model takes one subproblem, and a fit under any loss is safer and faster with Gauss-Newton steps."""
    model = run.model
    fit = model.losses or (model.linear[0] and not model.penalised.any() and model.scalar.all())
    suits = model.n >= FIRST_FROM or has_nonlinear_inequality(model)
    return suits and can_follow(run, s) and not (model.affine or model.is_fit or fit)


def patience(run: Run, s: Settings) -> float:
    """The SQP trials after which the path takes over."""
    model = run.model
    if not (can_follow(run, s) and all_are_cones(model)) or (model.n < FIRST_FROM and (model.is_fit or model.losses)):
        return np.inf
    return CONVEX_TRIALS if model.affine and model.h.convex else SQP_TRIALS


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
    """The path's trials, until a Newton step on the manifold succeeds, or the path ends near a solution."""
    stages, error, violation = list(STAGES), np.inf, np.inf
    centres: dict[float, Point] = {}
    for trial in path:
        assert trial.residuals
        centres[trial.mu] = trial.point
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
        if run.model.h.curved:
            yield from _newton_steps(
                newton
            )  # the driver stops at a solution; short of one, the path is cheaper than SQP
        elif step := newton():
            yield step
            return True
        if not stages:
            _unless_running_away(run, centres)
            return True
    if (
        run.model.h.curved and centres and violation <= run.tol
    ):  # rounding, in ill-conditioned matrices, has ended the path
        _unless_running_away(run, centres)
        error = min(centres)
    if max(error, violation) > NEAR:
        return False
    yield _to_be_tested(run, Trial(run.iterate.point, run.iterate.y, kind="barrier"))
    if run.model.h.curved:
        yield from _newton_steps(newton)
    return True


def _unless_running_away(run: Run, centres: dict[float, Point]) -> None:
    if run.model.h.curved and path_runs_away(list(centres.values())[:-1]):
        raise Stalled(LEVELS_OFF.reason, final=True)


def _newton_steps(newton: Callable[[], Trial | None]) -> Iterator[Trial]:
    return islice(iter(newton, None), NEWTON_STEPS)


def _to_be_tested(run: Run, trial: Trial) -> Trial:
    """The trial without the path's own residuals, and a merit function that suits its multipliers."""
    merit = run.merit
    run.scale.follow(trial.point)
    merit.rescale(run.scale)
    if merit.steered:
        merit.set_penalty(max(merit.penalty, 2 * merit.least_penalty(trial.y)))
    return trial._replace(residuals=None)
