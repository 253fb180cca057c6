"""The barrier as a stage of a run: the paths that it follows in turn, and what it hands over at their end."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from itertools import islice

from cvxcomp.barrier.interior import Opening, first_interior, has_barrier, has_nonlinear_inequality, pushed_inside
from cvxcomp.barrier.path import BARRIER, TESTED_AT, path
from cvxcomp.barrier.phase_one import phase_one
from cvxcomp.barrier.units import Units
from cvxcomp.ingredients.iterate import Cause, Ending, Iterate, Trial, Trials
from cvxcomp.ingredients.projection import project, scaled_violation
from cvxcomp.ingredients.run import Run
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality import status
from cvxcomp.optimality.degenerate import usable
from cvxcomp.optimality.runaway import path_runs_away
from cvxcomp.subproblem.problem import ELASTIC

# A path that jams goes on with elastic constraints, and then with hard ones.
OPENINGS = Opening(0.1, 1e-2), Opening(0.1, 1e-2, penalty=ELASTIC), Opening(0.1, 1e-2)
RESUMED = Opening(1e-6, 1e-4)  # near the end of an earlier path, as the whole would lead to the same point
CURVED_STEPS = 5  # at one of those, on a curved manifold
PATH_STEPS = 1000  # on all paths together
ARRIVED = 1e-6  # of the error on a path that breaks off: from here SQP can finish
RUNNING_FROM = 1e-8  # beta; at a larger one, variables that grow may yet settle
GIVEN_WAY = 10.0  # times the path's error: a larger violation shows that elastic constraints have
DEGENERATE = (
    "The barrier path has ended at a feasible point whose error, {:.1e}, rounding keeps from falling, as where the "
    "solution is degenerate or a matrix grows singular; bound the variables, or give the matrix inequalities a margin."
)

Polish = Callable[[], Trial | None]


def barrier(run: Run, polish: Polish, resumed: bool, attempt: int, seed: int) -> Trials:
    """Paths from the iterate, until one ends near a solution. If none does, the run returns to that iterate."""
    origin, scale, left = run.iterate, copy(run.scale), iter(range(PATH_STEPS))
    point, y = origin.point, origin.y if resumed else None
    if not resumed and has_nonlinear_inequality(run.model):
        point, trapped = yield from phase_one(run, attempt, seed)
        if trapped:
            yield Trial(point, origin.y, kind=BARRIER, solver=BARRIER)
            return Ending(Cause.TRAP, status.infeasible(point, run.iterate.residuals.violations * run.model.penalised))
    openings = (RESUMED,) if resumed else OPENINGS
    for opening in openings if all(map(has_barrier, run.model.h.parts[1:])) else ():
        if not (point := pushed_inside(point, run.scale.unit, opening.push)).differentiable:
            break
        start = first_interior(Units(point, Scale(run.model, point, True)), point, opening, y)
        steps = zip(left, path(start, opening.beta, run.solver.orderings, run.admits), strict=False)
        follow = _to_its_end if run.model.h.curved else _until_the_manifold_shows
        ending = yield from follow(run, (trial for _, trial in steps), polish)
        if ending.cause is not Cause.STALL:
            return ending
        point = run.iterate.point
    if run.iterate is not origin:
        yield _return(run, origin, scale)
    return Ending()


def _until_the_manifold_shows(run: Run, steps: Iterator[Trial], polish: Polish) -> Trials:
    """The path's trials, until a Newton step on the manifold succeeds, or the path ends."""
    tested_at, last = list(TESTED_AT), None
    for last in steps:
        error, violation = _errors(last)
        if error > tested_at[0]:
            yield last
            continue
        if violation > max(GIVEN_WAY * tested_at[0], ARRIVED):
            yield last
            return Ending()
        tested_at = _after(tested_at, error)
        yield last._replace(residuals=None)
        if step := polish():
            yield step
        if step or not tested_at:
            return Ending(Cause.IDENTIFIED)
    if last is None or max(_errors(last)) > ARRIVED:
        return Ending()
    yield last._replace(residuals=None)
    return Ending(Cause.IDENTIFIED)


def _to_its_end(run: Run, steps: Iterator[Trial], polish: Polish) -> Trials:
    """The same on a curved manifold, where SQP steps cost far more than the path's. It stops only for a solution."""
    tested_at, best, centres = list(TESTED_AT), None, dict[float, Point]()  # the last point inside, for each beta
    for trial in steps:
        error, violation = _errors(trial)
        if violation <= run.tol and _is_inside(trial.point):
            if trial.mu not in centres and trial.mu < RUNNING_FROM and (ending := _recession(run, centres)):
                return ending
            centres[trial.mu] = trial.point.bare()
        if violation <= run.tol and (best is None or error <= _errors(best)[0] or _errors(best)[0] > TESTED_AT[0]):
            best = trial
        if not tested_at or error > tested_at[0]:
            yield trial
        elif violation > max(GIVEN_WAY * tested_at[0], ARRIVED):
            yield trial
            return Ending()
        else:
            tested_at = _after(tested_at, error)
            yield trial._replace(residuals=None)
            yield from islice(iter(polish, None), CURVED_STEPS)
    if ending := _recession(run, centres):
        return ending
    if best is None or best.mu > TESTED_AT[0]:
        return Ending()
    yield best._replace(residuals=None)
    yield from islice(iter(polish, None), CURVED_STEPS)
    if has_nonlinear_inequality(run.model) and _is_inside(best.point) and run.iterate.residuals.feasible:
        return Ending(Cause.PATH_END, reason=DEGENERATE.format(run.iterate.residuals.error))
    return Ending(Cause.IDENTIFIED)


def _is_inside(point: Point) -> bool:
    """Whether no cone is violated. Where one has no interior, SQP must finish."""
    return not point.violations[~point.model.scalar].any()


def _after(levels: list[float], error: float) -> list[float]:
    """The tests that remain after one at this error."""
    return [level for level in levels[1:] if level < error or level == levels[-1]]


def _errors(trial: Trial) -> tuple[float, float]:
    """The path's error and the violation. Without an objective, any feasible point is a solution."""
    assert trial.residuals
    violation = trial.residuals.infeasibility
    solved = trial.point.model.constant_objective and violation <= TESTED_AT[-1]
    return violation if solved else trial.residuals.stationarity, violation


def _recession(run: Run, centres: dict[float, Point]) -> Ending | None:
    if not (centres and (running := path_runs_away(list(centres.values()))).any()):
        return None
    return Ending(Cause.RECESSION, status.levels_off(run.iterate.point, running)._replace(final=True))


def _return(run: Run, origin: Iterate, scale: Scale) -> Trial:
    """The start for SQP once the paths have failed, in X if it can be."""
    model, point = run.model, origin.point
    if model.h.curved and run.iterate.residuals.infeasibility <= run.tol:  # each step was a sure descent
        point = run.iterate.point
        scale = Scale(model, point, True)
    if scaled_violation(point, model.exact, scale) > run.tol:
        moved = project(point, model.exact, scale, run.solver)
        point = moved if moved and usable(moved, origin.y) else point
        scale = Scale(model, point, True)
    return Trial(point, origin.y, kind="return", scale=scale)
