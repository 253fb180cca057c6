"""No verdict stands until the coordinates suit its point. If they do not, the run goes on in better ones."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxcomp.driver import recentring
from cvxcomp.driver.loop import Driver
from cvxcomp.driver.setup import Setup
from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import FLOOR
from cvxcomp.optimality import status
from cvxcomp.optimality.decrement import least_gain, objective_terms
from cvxcomp.optimality.residuals import ROUNDING
from cvxcomp.optimality.runaway import runs_away
from cvxcomp.optimality.status import Verdict

MOST_MOVES = 8  # each gains three digits or more, of sixteen; a stall may use some up
BLURRED, LOST = (
    1e-4,
    0.1,
)  # of the objective's terms: a change by rounding that is worth a warning, and one that is worse


class Unconfirmed(NamedTuple):
    """A run that has passed the test in poor coordinates. Only a feasible point below `level` refutes it."""

    run: Run
    level: float


class Review:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._moves = setup, 0
        self._unconfirmed: Unconfirmed | None = None
        self._first_objective = -np.inf
        self._first_unit: Array | None = None  # of the user's numbers, unless the run began in other coordinates
        self._suited: Point | None = None  # the last point that needed no move

    def __call__(self, driver: Driver, verdict: Verdict) -> Verdict | None:
        """The verdict that stands, or None if the run goes on."""
        self._first_objective = max(self._first_objective, driver.trail.first_objective)
        if not driver.run.model.layout.coordinates.moved:
            self._first_unit = driver.run.scale.first_unit
        iterate, unconfirmed, self._unconfirmed = driver.run.iterate, self._unconfirmed, None
        refuted = unconfirmed and iterate.residuals.feasible and iterate.point.objective < unconfirmed.level
        if unconfirmed and not refuted and verdict.status != "optimal":
            driver.run, verdict, self._suited = unconfirmed.run, status.OPTIMAL, unconfirmed.run.iterate.point
            driver.history.describe(driver.run.model)
        if self._goes_on(driver, verdict):
            return None
        self._suited, run = driver.run.iterate.point, driver.run
        if verdict is status.UNFINISHED or verdict.status in ("infeasible", "unbounded"):
            return verdict
        if run.model.layout.coordinates.moved and (verdict_far := self._ran_away(run)):
            return verdict_far
        hidden = _hidden_by_rounding(run.iterate.point, self._setup.plain.model)
        return (
            verdict
            if hidden is None
            else hidden._replace(status="user_limit")
            if verdict.status == "user_limit"
            else hidden
        )

    def _ran_away(self, run: Run) -> Verdict | None:
        """Each move hides how far the variables have grown, so that is judged in the user's numbers."""
        plain, unit, y = self._setup.plain.model, self._first_unit, run.iterate.residuals.y
        if unit is None or (plain.m, plain.n) != (run.model.m, unit.size) or not run.iterate.residuals.feasible:
            return None
        point = _in_users_numbers(run.iterate.point, plain)
        size = np.maximum(np.abs(point.x), FLOOR * unit)
        if point.differentiable and runs_away(point, y, run.merit.weights, size, unit, Orderings()):
            return status.levels_off(point, status.grown(point, unit))
        return None

    def _goes_on(self, driver: Driver, verdict: Verdict) -> bool:
        run, setup, iterate = driver.run, self._setup, driver.run.iterate
        size, passed = run.scale.size(iterate.point.x), verdict.status == "optimal"
        hopeless = verdict.final and not passed and verdict.status != "infeasible"
        if hopeless or driver.trail.interior or iterate.point is self._suited or self._moves >= MOST_MOVES:
            return False
        if verdict.status == "infeasible" and (relief := _relief(iterate, setup.plain.model)) is not None:
            setup.go_on(driver, replace(setup.choices, relief=relief), iterate.point.x[: run.model.layout.size])
        elif move := recentring.at_end(iterate, size, run.tol, passed, self._first_objective - iterate.point.objective):
            setup.go_on(driver, replace(setup.choices, coordinates=move.coordinates), move.x, iterate.y)
            import os

            if os.environ.get("DBG"):
                print(
                    "MOVE",
                    driver.history.iterations,
                    verdict.status,
                    verdict.reason[:30],
                    move.coordinates.basis is not None,
                    iterate.point.objective,
                    flush=True,
                )
        else:
            return False
        self._moves += 1
        if verdict.status == "optimal" and driver.run.iterate.residuals.infeasibility <= status.CLOSE * run.tol:
            gain = least_gain(iterate.point, iterate.residuals.y, run.tol)
            self._unconfirmed = Unconfirmed(run, iterate.point.objective - gain)
        return True


def _in_users_numbers(point: Point, plain: Composite) -> Point:
    return plain.at(plain.padded(point.model.layout.to_user(point.x)))


def _relief(iterate: Iterate, plain: Composite) -> Array | None:
    """The violations, if each is no more than the rounding of the large numbers that centring has taken out."""
    point, model = iterate.point, iterate.point.model
    if not model.layout.coordinates.moved or model.choices.relief is not None or plain.m != model.m:
        return None
    users = _in_users_numbers(point, plain)
    rounding = ROUNDING * (users.push_sizes(np.abs(users.x)) + users.trace.magnitude)
    violated = point.violations > iterate.residuals.rounding
    within = (point.violations <= rounding) & model.scalar
    return point.c * (point.violations > 0) * model.scalar if within[violated].all() else None


def _hidden_by_rounding(point: Point, plain: Composite) -> Verdict | None:
    """The verdict if the user's numbers cannot hold the answer, because their terms cancel in nearly all digits."""
    layout, coordinates = point.model.layout, point.model.layout.coordinates
    if np.any(coordinates.hidden):
        return status.hidden_by_rounding(layout.names(np.asarray(coordinates.hidden)), "user_limit")
    if not largest(noisy := np.asarray(coordinates.noise) > BLURRED):
        return None
    change, terms = abs(_in_users_numbers(point, plain).objective - point.objective), objective_terms(point)
    if change <= BLURRED * terms:
        return None
    names = layout.names(coordinates.changed_by(noisy))
    return status.hidden_by_rounding(names, "optimal_inaccurate" if change <= LOST * terms else "user_limit")
