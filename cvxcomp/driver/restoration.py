"""Feasibility restoration: the same driver, on the model that minimises the violation."""

from __future__ import annotations

import numpy as np

from cvxcomp.driver.history import Rows
from cvxcomp.driver.loop import Driver
from cvxcomp.ingredients.iterate import Cause
from cvxcomp.ingredients.merit import Merit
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
ALIKE = 0.01  # relative: two violations that differ less are as good
TRAP = 1e-3  # of a row's size: a lower ceiling on its violation would strangle the steps


def feasibility_restoration(driver: Driver, stalled: Verdict) -> Rows[Verdict | None]:
    """Return to the constraints, with a higher penalty and a ceiling that keeps later steps out of this trap."""
    run, model, diverged = driver.run, driver.run.model, driver.ending.cause is Cause.DIVERGENCE
    if run.iterate.residuals.feasible:
        return stalled
    stuck, violations, retreat = run.iterate.point, run.iterate.residuals.violations, driver.incumbent.least_violated
    if largest(violations[model.exact]) > NEARLY_RESTORED * run.tol and not diverged:
        return (yield from _minimise_violation(driver, model.exact))
    if not (run.merit.steered or run.merit.hard):
        return stalled
    if diverged:
        return (yield from _from_other_point(driver, retreat, None)) or stalled
    verdict = yield from _minimise_violation(driver, model.penalised)
    if verdict and retreat is not stuck:
        verdict = yield from _from_other_point(driver, retreat, verdict)
    if verdict is None:
        run.merit.avoid(np.where(model.penalised & (violations > TRAP), stuck.violations, np.inf))
    return verdict


def _from_other_point(driver: Driver, other: Point, verdict: Verdict | None) -> Rows[Verdict | None]:
    """Minimise the violation from another point, and keep the better of the two ends."""
    first = driver.run.iterate.point
    driver.restart_at(other)
    second = yield from _minimise_violation(driver, driver.run.model.penalised)
    if second is None or verdict is None:
        return second
    clearer = second.status == "infeasible" and verdict.status != "infeasible"
    if largest(driver.run.iterate.point.violations) < (1 + ALIKE if clearer else 1 - ALIKE) * largest(first.violations):
        return second
    driver.restart_at(first)
    return verdict


def _minimise_violation(driver: Driver, rows: Array) -> Rows[Verdict | None]:
    """Move to a point that meets some constraints. If there is none nearby, say so."""
    run, model, start = driver.run, driver.run.model, driver.run.iterate.point
    weights = rows * (run.scale.objective if run.scale.enabled else 1.0) / run.scale.rows
    problem = model.feasibility_problem(weights)
    scale = run.scale.of(problem)
    solver = run.solver.general(model)
    inner = Run(Point(problem, start.x, start.trace), Merit(scale, None), solver, run.tol, False, run.poles)

    def violations(point: Point) -> Array:
        point = Point(model, point.x, point.trace)
        return np.asarray(point.violations / row_sizes(point, scale.size(point.x))[2] * (rows | model.exact))

    remedies = [remedy for remedy in driver.remedies if remedy.in_restoration]
    method = presets.sqp_alone(inner, Settings(mu=None if scale.enabled else presets.DAMPED_MU * scale.typical_mu))
    restoring = Driver(
        inner, method, driver.history, remedies, lambda it: largest(violations(it.point)) <= RESTORED * run.tol
    )
    try:
        verdict = yield from restoring.solve()
    finally:
        end = restoring.run.iterate
        point = Point(model, end.point.x, end.point.trace)
        driver.move_to(point, np.where(model.objective, run.iterate.y, 0.0))
    if largest(violations(point)) <= NEARLY_RESTORED * run.tol:
        return None
    driver.move_to(point, end.y)  # these multipliers show which kinks hold the violation up
    began_flat = on_plateau(start, 1.0 * (rows & (start.violations > 0)), run.scale.size(start.x))
    levelled = not (verdict.final or began_flat) and on_plateau(end.point, end.y, scale.size(point.x))
    if levelled or verdict.status in status.SOLVED:
        return status.infeasible(point, not (violations(point) * rows)[model.penalised].any(), end.y, scale.rows)
    return status.levels_off(point, status.grown(point, scale.first_unit)) if verdict.status == "unbounded" else verdict
