"""The barrier as a stage of a run: the paths that it follows in turn, and what it hands over at their end.

A path that jams goes on with elastic constraints, which may be violated at a price, and then with hard ones again. If
all fail, the run returns to its start for SQP steps. Those cost far more than the path's on a nonlinear matrix
inequality, so there a run ends where its path does, unless the inequality has no interior.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from copy import copy
from functools import partial
from itertools import islice, takewhile

import numpy as np

from cvxcomp.barrier.filter import LARGE_VIOLATION
from cvxcomp.barrier.interior import Opening, first_interior, has_barrier, has_nonlinear_inequality, pushed_inside
from cvxcomp.barrier.path import BARRIER, TESTED_AT, path
from cvxcomp.barrier.phase_one import phase_one
from cvxcomp.barrier.units import Units
from cvxcomp.ingredients.iterate import Cause, Ending, Iterate, Trial, Trials
from cvxcomp.ingredients.projection import project, scaled_violation, violation_multipliers
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import largest
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality import status
from cvxcomp.optimality.degenerate import usable
from cvxcomp.optimality.runaway import path_runs_away
from cvxcomp.subproblem.problem import ELASTIC

# A path that jams goes on with elastic constraints, and then with hard ones.
OPENINGS = Opening(0.1, 1e-2), Opening(0.1, 1e-2, penalty=ELASTIC), Opening(0.1, 1e-2)
RESUMED = Opening(1e-6, 1e-4)  # near the end of an earlier path, as the whole would lead to the same point
FINISHING = 5  # Newton's, after one test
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
            y = violation_multipliers(point, run.scale, run.solver)
            return Ending(Cause.TRAP, status.infeasible(point, False, y, run.scale.rows))
    openings = (RESUMED,) if resumed else OPENINGS
    for opening in openings if all(map(has_barrier, run.model.h.parts[1:])) else ():
        if not (point := pushed_inside(point, run.scale.unit, opening.push)).differentiable:
            break
        units = Units(point, Scale(run.model, point, True))
        trials = path(first_interior(units, point, opening, y), opening.beta, run.solver.orderings, run.admits)
        within = takewhile(partial(_within, units), (trial for _, trial in zip(left, trials, strict=False)))
        ending = yield from _tested(run, within, polish)
        if ending.cause is not Cause.STALL:
            return ending
        point = run.iterate.point
    if run.iterate is not origin:
        yield _return(run, origin, scale)
    return Ending()


def _tested(run: Run, steps: Iterator[Trial], polish: Polish) -> Trials:
    """The path's trials. A few near its end get the full test and Newton steps, and there the driver may stop."""
    tested_at, best, centres = list(TESTED_AT), None, dict[float, Point]()  # the last point inside, for each beta
    bilinear = has_nonlinear_inequality(run.model)
    for trial in steps:
        error, violation = _errors(trial)
        if run.model.h.curved and violation <= run.tol and _is_inside(trial.point):
            if trial.mu not in centres and trial.mu < RUNNING_FROM and (ending := _recession(run, centres)):
                return ending
            centres[trial.mu] = trial.point.bare()
        if best is None or _errors(best)[0] > ARRIVED or max(error, violation) <= max(_errors(best)):
            best = trial
        if not tested_at or error > tested_at[0]:
            yield trial
        elif violation > max(GIVEN_WAY * tested_at[0], ARRIVED):
            yield trial
            return Ending()
        else:
            tested_at = _after(tested_at, error)
            yield from _finish(run, trial, polish)
            if not (tested_at or bilinear):
                return Ending(Cause.IDENTIFIED)
    if ending := _recession(run, centres):
        return ending
    # In ill-conditioned matrices, rounding keeps the path's own error up.
    if best is None or not (min(centres, default=np.inf) <= TESTED_AT[0] or max(_errors(best)) <= ARRIVED):
        return Ending()
    yield from _finish(run, best, polish)
    if bilinear and _is_inside(best.point) and run.iterate.residuals.feasible:
        return Ending(Cause.PATH_END, reason=DEGENERATE.format(run.iterate.residuals.error))
    return Ending(Cause.IDENTIFIED)


def _finish(run: Run, trial: Trial, polish: Polish) -> Iterator[Trial]:
    """The trial for the full test, and Newton steps from it while they converge."""
    yield trial._replace(residuals=None)
    errors = [np.inf]
    for step in islice(iter(polish, None), FINISHING):
        yield step
        errors.append(run.iterate.residuals.error)
        if errors[-1] > errors[-2] / 2:
            return


def _within(units: Units, trial: Trial) -> bool:
    """False once the objective has outgrown the price of elastic constraints, which the filter does not see."""
    return largest(trial.point.violations / units.rows) <= LARGE_VIOLATION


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
