"""Feasibility restoration: the same driver, on the model that minimises the violation."""

from __future__ import annotations

import numpy as np

from cvxcomp.driver.history import Rows
from cvxcomp.driver.loop import Diverged, Driver, Stall
from cvxcomp.ingredients.merit import Merit
from cvxcomp.ingredients.projection import off_flat
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.methods import presets
from cvxcomp.methods.settings import Settings
from cvxcomp.model.point import Point
from cvxcomp.optimality import status
from cvxcomp.optimality.degenerate import on_plateau
from cvxcomp.optimality.residuals import row_sizes
from cvxcomp.optimality.status import Verdict

RESTORED, NEARLY_RESTORED = 0.1, 100.0  # times tol: where restoration stops, and what the method can finish
TRAP = 1e-3  # of a row's size: a lower ceiling on its violation would strangle the steps


def feasibility_restoration(driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """Return to the constraints, with a higher penalty and a ceiling that keeps later steps out of this trap."""
    run, merit, model = driver.run, driver.run.merit, driver.run.model
    if run.iterate.residuals.feasible:
        return stall.verdict
    stuck, violations = run.iterate.point, run.iterate.residuals.violations
    if largest(violations[model.exact]) > NEARLY_RESTORED * run.tol and not isinstance(stall.cause, Diverged):
        return (yield from _minimise_violation(driver, model.exact))
    if not (merit.steered or (merit.constrained and merit.fixed == np.inf)):
        return stall.verdict
    if run.trap and largest(stuck.violations) > run.trap.level / 2:  # SQP has done no better than the barrier path
        driver.restart_at(run.trap.point)
        return status.infeasible(run.trap.point, run.iterate.residuals.violations * model.penalised)
    retreat, verdict = driver.least_violated, None
    if not isinstance(stall.cause, Diverged):
        verdict = yield from _minimise_violation(driver, model.penalised)
    if isinstance(stall.cause, Diverged) or (verdict and retreat is not stuck):
        verdict = yield from _from_other_point(driver, retreat, verdict)
    if verdict and verdict.status == "infeasible" and not run.convex:
        verdict = yield from _from_other_point(driver, off_flat(run.iterate.point, run.scale), verdict)
    if verdict is None and isinstance(stall.cause, Diverged):
        return stall.verdict
    if verdict is None:
        trapped = model.penalised & (violations > TRAP)
        merit.ceiling = np.minimum(merit.ceiling, np.where(trapped, stuck.violations / 2, np.inf))
        merit.set_penalty(10 * merit.penalty)
    return verdict


def _from_other_point(driver: Driver, other: Point, verdict: Verdict | None) -> Rows[Verdict | None]:
    """Minimise the violation from another point, and keep the better of the two ends."""
    first = driver.run.iterate.point
    driver.restart_at(other)
    second = yield from _minimise_violation(driver, driver.run.model.penalised)
    if second is None or verdict is None:
        return second
    clearer = second.status == "infeasible" and verdict.status != "infeasible"
    if largest(driver.run.iterate.point.violations) < (1.01 if clearer else 0.99) * largest(first.violations):
        return second
    driver.restart_at(first)
    return verdict


def _minimise_violation(driver: Driver, rows: Array) -> Rows[Verdict | None]:
    """Move to a point that meets some constraints. If there is none nearby, say so."""
    run, model, start = driver.run, driver.run.model, driver.run.iterate.point
    weights = rows * (run.scale.objective if run.scale.enabled else 1.0) / run.scale.rows
    problem = model.feasibility_problem(weights)
    scale = run.scale.of(problem)
    inner = Run(Point(problem, start.x, start.trace), Merit(scale, None), run.solver.general(model), run.tol, False)
    inner.merit.crosses_poles = run.merit.crosses_poles

    def violations(point: Point) -> Array:
        point = Point(model, point.x, point.trace)
        return np.asarray(point.violations / row_sizes(point, scale.size(point.x))[2] * (rows | model.exact))

    remedies = [remedy for remedy in driver.remedies if remedy.in_restoration]
    method = presets.default(inner, Settings(mu=None if scale.enabled else presets.DAMPED_MU * scale.typical_mu))
    restoring = Driver(
        inner, method, driver.history, remedies, lambda it: largest(violations(it.point)) <= RESTORED * run.tol
    )
    try:
        verdict = yield from restoring.solve()
    finally:
        end, run.merit.refused_crossing = (
            restoring.run.iterate,
            run.merit.refused_crossing | inner.merit.refused_crossing,
        )
        point = Point(model, end.point.x, end.point.trace)
        driver.move_to(point, np.where(model.objective, run.iterate.y, 0.0))
    if largest(violations(point)) <= NEARLY_RESTORED * run.tol:
        return None
    driver.move_to(point, end.y)  # these multipliers show which kinks hold the violation up
    began_flat = on_plateau(start, 1.0 * (rows & (start.violations > 0)), run.scale.size(start.x))
    levelled = not (verdict.final or began_flat) and on_plateau(end.point, end.y, scale.size(point.x))
    if levelled or verdict.status in status.SOLVED:
        return status.infeasible(point, violations(point) * rows)
    return status.levels_off(point, status.grown(point, scale.first_unit)) if verdict.status == "unbounded" else verdict
