"""The result of a point that no method of ours has found."""

from __future__ import annotations

from contextlib import suppress

from cvxcomp.driver.cache import Prepared, Splits
from cvxcomp.driver.history import History, drained
from cvxcomp.driver.local import outcome_of
from cvxcomp.driver.loop import Driver
from cvxcomp.driver.remedies import light_step, multiplier_estimate
from cvxcomp.driver.review import Review
from cvxcomp.driver.setup import Setup
from cvxcomp.errors import LimitReached
from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.ingredients.run import first_multipliers
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.optimality import status
from cvxcomp.optimality.status import Verdict
from cvxcomp.options import Options
from cvxcomp.result import Outcome
from cvxcomp.subproblem.conic import EmptySubproblem


def judged(splits: Splits, prepared: Prepared, start: Array, x: Array, y: Array | None, tol: float) -> Outcome:
    """By a run from `start` that is moved to x, and may take no step. The start gives it its units."""
    options = Options(max_iter=0, tol=tol, algorithm="sqp")
    setup, history = Setup(splits, prepared, start[: prepared.model.layout.size], options), History(options)
    run, method = setup.start(setup.given)
    model, layout = run.model, run.model.layout
    model.tape.free_sides()
    point = model.at(model.padded(layout.coordinates.from_user(x[: layout.size])), clip=False)
    driver = Driver(run, method._replace(polish=lambda: None), history, [], review=Review(setup))
    history.describe(run.model)
    run.scale.follow(point)
    run.merit.rescale(run.scale)
    run.merit.cover(y := first_multipliers(point) if y is None or y.size != model.m else y)
    driver.move_to(point, y)
    drained(multiplier_estimate(driver, status.UNFINISHED))
    if driver.run.iterate.residuals.error > tol:
        _take_negligible_step(driver)
    driver.record_start()
    try:
        verdict = drained(driver.solve())
    except LimitReached:
        verdict = _no_solution(driver.run.iterate, tol)
    return outcome_of(driver, verdict, setup)


def _take_negligible_step(driver: Driver) -> None:
    """Where all residuals vanish, the test asks for the last digits, which our own methods supply by a polish."""
    run, point = driver.run, driver.run.iterate.point
    with suppress(EmptySubproblem):
        step = light_step(run)
        if step and largest(step.d / run.scale.size(point.x)) <= run.tol:
            moved = run.model.at(point.x + step.d)
            if moved.differentiable and run.iterate_at(moved, step.y, step).residuals.error <= run.tol:
                driver.move_to(moved, step.y, step)


def _no_solution(iterate: Iterate, tol: float) -> Verdict:
    residuals = iterate.residuals
    if not residuals.feasible:
        fault = f"it violates a constraint by {largest(iterate.point.violations):.1e}"
    elif residuals.stationarity > tol:
        fault = f"its stationarity is {residuals.stationarity:.1e}"
    else:
        fault = "a lower one lies nearby, although it is stationary"
    return Verdict("user_limit", f"The point is no solution, as {fault}; take more steps.")
