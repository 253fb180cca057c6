"""No verdict stands until the coordinates suit its point. If they do not, the run goes on in better ones.

Newton's decrement is only a prediction. If it promised little, and the run then fails in the new coordinates without
finding a lower point, the earlier verdict stands. An answer must also survive being written back in the user's numbers.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxcomp.driver import recentring
from cvxcomp.driver.loop import Driver
from cvxcomp.driver.setup import Setup
from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.ingredients.run import Run
from cvxcomp.inner import noise
from cvxcomp.linalg.arrays import TINY, Array, largest
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model.centring import DECIMALS, rounding_of_data
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import FLOOR, Scale
from cvxcomp.model.split import Choices
from cvxcomp.optimality import recession, status
from cvxcomp.optimality.decrement import least_gain, objective_rounding, objective_terms
from cvxcomp.optimality.runaway import SUSPECT, runs_away
from cvxcomp.optimality.status import Verdict

MOST_MOVES = 8  # each gains three digits or more, of sixteen; a stall may use some up
NOTICEABLE = 1e-4  # of the objective's terms: a change by rounding that is worth a warning
LOST = 0.1  # and one that leaves no answer


class Unconfirmed(NamedTuple):
    """A run that has ended at a solution in poor coordinates. Only a feasible point below `level` refutes it."""

    run: Run
    verdict: Verdict
    level: float


class Review:
    def __init__(self, setup: Setup) -> None:
        self._setup, self._moves = setup, 0
        self._unconfirmed: Unconfirmed | None = None
        self._suited: Iterate | None = None  # the last that needed no move
        self._examined: tuple[Iterate | None, Verdict | None] = None, None  # the last asked if it runs off
        self._first_objective = -np.inf
        self._first_unit: Array | None = None  # of the user's numbers, unless the run began in other coordinates

    def __call__(self, driver: Driver, verdict: Verdict) -> Verdict | None:
        """The verdict that stands, or None if the run goes on."""
        self._first_objective = max(self._first_objective, driver.trail.first_objective)
        if not (self._moves or driver.run.model.layout.coordinates.moved):
            self._first_unit = driver.run.scale.first_unit
        verdict = self._unless_refuted(driver, verdict)
        hopeless = verdict.final and verdict.status in ("user_limit", "unbounded")
        # No coordinates could help against noise.
        hopeless |= verdict.status == "optimal_inaccurate" and noise.noisiest(driver.run.model.tape) is not None
        if hopeless or driver.trail.interior or not driver.run.iterate.point.differentiable:
            return verdict
        if driver.run.iterate is not self._suited and self._moves < MOST_MOVES and self._goes_on(driver, verdict):
            self._moves += 1
            return None
        self._suited = driver.run.iterate
        if verdict is status.UNFINISHED or not self._suited.residuals.feasible:
            return verdict
        if self._examined[0] is not self._suited:
            self._examined = self._suited, self._runs_off(driver.run)
        return self._examined[1] or _hidden_by_rounding(driver.run, self._setup.plain.model, verdict) or verdict

    def _unless_refuted(self, driver: Driver, verdict: Verdict) -> Verdict:
        """The verdict from before the last move, if the run has since gained nothing and failed."""
        iterate, earlier, self._unconfirmed = driver.run.iterate, self._unconfirmed, None
        if earlier is None or verdict.status == "optimal":
            return verdict
        if iterate.residuals.feasible and iterate.point.objective < earlier.level:
            return verdict
        driver.run, self._suited = earlier.run, earlier.run.iterate
        driver.history.describe(driver.run.model)
        return earlier.verdict._replace(final=True)

    def _goes_on(self, driver: Driver, verdict: Verdict) -> bool:
        run, setup, (point, y, residuals, *_) = driver.run, self._setup, driver.run.iterate
        if verdict.status == "infeasible" and (relief := _relief(run.iterate, setup.plain.model)) is not None:
            setup.go_on(driver, replace(setup.choices, relief=relief), point.x[: run.model.layout.size])
            return True
        size, fall = run.scale.size(point.x), self._first_objective - point.objective
        if verdict.status == "optimal":
            move = recentring.at_pass(run.iterate, size, run.tol, fall, run.solver.orderings)
        else:
            move = recentring.at_stall(
                run.iterate, size, run.tol, fall, run.solver.orderings, final=verdict is not status.UNFINISHED
            )
        if move is None:
            return False
        setup.go_on(driver, replace(setup.choices, coordinates=move.coordinates), move.x, y)
        if verdict.status in status.SOLVED and not move.refutes and _as_good_as_feasible(driver.run):
            self._unconfirmed = Unconfirmed(run, verdict, point.objective - least_gain(point, residuals.y, run.tol))
        return True

    def _runs_off(self, run: Run) -> Verdict | None:
        """The verdict on a best value that is not attained, where the run's own split or coordinates hide that."""
        setup, (point, _, residuals, *_) = self._setup, run.iterate
        if run.model.constant_objective:
            return None
        if setup.choices.keep_convex:  # a generic term does not show its tail
            usual = setup.splits.get(Choices(coordinates=setup.choices.coordinates)).model
            point = usual.at(usual.padded(point.x))
            limit = recession.in_tail(point, point.slopes, Scale(usual, point, True).size(point.x), run.tol)
        else:
            limit = recession.in_tail(point, residuals.y, run.scale.size(point.x), run.tol)
        if limit:
            return status.levels_off(point, limit.direction != 0, limit.value)._replace(final=run.convex)
        plain, unit = setup.plain.model, self._first_unit
        if not self._moves or unit is None or (plain.m, plain.n) != (run.model.m, unit.size):
            return None
        point = _in_users_numbers(run.iterate.point, plain)
        size = np.maximum(np.abs(point.x), FLOOR * unit)
        rounding = objective_rounding(run.iterate.point, residuals.y)
        blurred = NOTICEABLE < rounding / (objective_terms(point) + TINY) < LOST
        if blurred and largest(point.x / unit) >= SUSPECT and not run.model.layout.coordinates.moved:
            return status.hidden_by_rounding(plain.layout.names(status.grown(point, unit)), "user_limit")
        far = point.differentiable and runs_away(point, residuals.y, run.merit.weights, size, unit, Orderings())
        return status.levels_off(point, status.grown(point, unit)) if far else None


def _in_users_numbers(point: Point, plain: Composite) -> Point:
    return plain.at(plain.padded(point.model.layout.to_user(point.x)))


def _as_good_as_feasible(run: Run) -> bool:
    """Whether a point that was feasible before a move has no violation after it that could refute that."""
    point, _, residuals, *_ = run.iterate
    return bool(((residuals.violations <= status.CLOSE * run.tol) | (point.violations <= DECIMALS)).all())


def _relief(iterate: Iterate, plain: Composite) -> Array | None:
    """The violations, if each is no more than the rounding of the data that centring has taken out."""
    point, model = iterate.point, iterate.point.model
    if not model.layout.coordinates.moved or plain.m != model.m:
        return None
    rounding = rounding_of_data(_in_users_numbers(point, plain))
    violated = point.violations > iterate.residuals.rounding
    earlier = 0.0 if model.choices.relief is None else model.choices.relief
    relief = earlier + point.c * (point.violations > 0) * model.scalar
    return relief if (model.scalar & (np.abs(relief) <= rounding))[violated].all() else None


def _hidden_by_rounding(run: Run, plain: Composite, verdict: Verdict) -> Verdict | None:
    """The verdict if the user's numbers cannot hold the answer, because their terms cancel in nearly all digits."""
    point, layout = run.iterate.point, run.model.layout
    if np.any(layout.coordinates.hidden):
        return status.hidden_by_rounding(layout.names(np.asarray(layout.coordinates.hidden)), "user_limit")
    if not (noisy := np.asarray(layout.coordinates.noise) > NOTICEABLE).any():
        return None
    change, terms = abs(_in_users_numbers(point, plain).objective - point.objective), objective_terms(point)
    if change <= NOTICEABLE * terms:
        return None
    usable = verdict.status in status.SOLVED and change <= LOST * terms
    names = layout.names(layout.coordinates.changed_by(noisy))
    return status.hidden_by_rounding(names, "optimal_inaccurate" if usable else "user_limit")
