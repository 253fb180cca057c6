"""The one loop: test, step, and decide how the run has ended."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from cvxcomp.algorithm import feasibility, presets
from cvxcomp.algorithm.escape import escape
from cvxcomp.algorithm.finish import finish, polish, refit
from cvxcomp.algorithm.method import Method, Stalled
from cvxcomp.algorithm.penalty import linearised_violation, violation
from cvxcomp.algorithm.start import Start, projection
from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.verdicts import Verdict, infeasible, stalled, unbounded
from cvxcomp.arrays import Array, largest
from cvxcomp.model.point import Point

IDLE_STEPS = 40  # that neither halve the error nor change the merit function
QUIET = 1e3  # times the rounding error: a change this small counts as none
REFIT_FROM = 1e-5  # of stationarity: below this, a conic solver's noise in d may be all that is left
SHORT_STEP = 1e-9  # of the variables' sizes; such steps count as idle too
SUSPECT_PENALTY = 1e5  # a weight this large calls for a look at whether the constraints can be met at all
STUCK_STEPS, SLOWEST_APPROACH = 4, 1e-3  # so do this many steps that each remove less than this share
RESTORATIONS = 4
TRAP = 1e-3  # of the largest violation: a row this far off belongs to the trap


@dataclass
class Progress:
    """Counts the steps that show nothing for themselves."""

    best: float = np.inf
    idle: int = 0
    stuck: int = 0

    def blocked(self, state: State, origin: Point, suspect: float) -> bool:
        """Whether the constraints seem out of reach, so that the violation should be minimised alone."""
        before = violation(state, origin.values)
        if state.step is None or linearised_violation(state, state.step) <= before / 2:
            self.stuck = 0
            return False
        self.stuck = self.stuck + 1 if violation(state, state.point.values) > (1 - SLOWEST_APPROACH) * before else 0
        return state.nu >= suspect or self.stuck >= STUCK_STEPS

    def stagnant(self, state: State, move: Move, origin: Point) -> bool:
        error = max(state.certificate.stationarity, 0.0 if state.restoring else state.certificate.infeasibility)
        short = largest((state.point.x - origin.x) / state.scale.size(origin.x)) <= SHORT_STEP
        prices = state.prices(state.y)
        quiet = abs(state.merit(origin, prices) - state.merit(state.point, prices)) <= QUIET * state.noise(prices)
        if error < self.best / 2 or not (move.blind or short or quiet):
            self.best, self.idle = error, 0
        else:
            self.idle += IDLE_STEPS // 5 if short and move.blind else 1
        return self.idle >= IDLE_STEPS


def run(state: State, method: Method, start: Start) -> Verdict:
    """Iterate until the status is known. A limit of the user's raises `LimitReached`."""
    if not state.restoring and (verdict := _enter(state, start)):
        return verdict
    progress, suspect, restorations = Progress(), SUSPECT_PENALTY, 0
    refuge, first_objective = state.point, state.point.objective
    while True:
        refuge = state.point if state.feasible else refuge
        if state.restoring and _restored(state):
            return Verdict("optimal", "")
        if state.certificate.stationarity <= state.settings.tol and (state.feasible or not state.steered):
            if method.polishes and not state.restoring:
                polish(state, method)
            if not (state.feasible or state.restoring):
                return stalled(state, None)
            move = escape(state, saddles=method.polishes)
            if move is None:
                return Verdict(
                    "optimal",
                    "The point is feasible and stationary within tol; it may be a local solution only.",
                )
            state.journal.check_limits()
            state.advance(move)
            method.restart()
            continue
        if verdict := unbounded(state, first_objective):
            return verdict
        state.journal.check_limits()
        try:
            origin = state.point
            state.advance(move := method.step(state))
            if not state.model.h.catalogued and state.settings.tol < state.certificate.stationarity <= REFIT_FROM:
                refit(state)
            if progress.stagnant(state, move, origin):
                raise Stalled
            if state.feasible or not state.steered or not progress.blocked(state, origin, suspect):
                continue
            stall = None
        except Stalled as error:
            stall = error
            if finish(state):
                continue
            if start.warm and not state.feasible:  # the projection onto X was skipped, and may be what is missing
                start = replace(start, warm=False)
                if verdict := _enter(state, start):
                    return verdict
                method.restart()
                continue
        if state.restoring and (move := escape(state, saddles=True)):
            state.advance(move)
        elif state.feasible or state.restoring or restorations == RESTORATIONS or (stall and not state.steered):
            if stall:
                return stalled(state, stall.args[0] if stall.args else method.stall_reason)
        else:
            restorations, suspect = restorations + 1, 1e3 * max(state.nu, suspect)
            if verdict := _find_feasible_point(state, refuge.x):
                return verdict
            state.set_penalty(10 * state.nu)
        method.restart()
        progress, suspect = Progress(), max(suspect, 10 * state.nu)


def _enter(state: State, start: Start) -> Verdict | None:
    """Bring the start into X, and onto the nonlinear constraints too if they are to be hard."""
    model, verdict = state.model, None
    if not start.warm and feasibility.breach(state, state.point, model.exact) > 1e-3 * state.settings.tol:
        point = projection(state, start)
        if point is None:
            state.record(Move(state.point, state.y, "start"), state.point)
            verdict = _minimise_violation(state, model.exact)
        elif point.finite and point.trace.differentiable:
            state.start_at(point)
    if not state.journal.rows:
        state.record(Move(state.point, state.y, "start"), state.point)
    if verdict is None and state.settings.penalty == np.inf and not state.feasible:
        return _minimise_violation(state, model.penalised)
    return verdict


def _find_feasible_point(state: State, refuge: Array) -> Verdict | None:
    """Minimise the violation from here. Failing that, go back to the last feasible point or the start."""
    verdict = _minimise_violation(state, state.model.penalised)
    if verdict is None:
        return None
    least = state.point
    state.start_at(state.model.at(refuge))
    second = _minimise_violation(state, state.model.penalised)
    if second is None:  # the objective led into a trap, which later steps must stay out of
        trapped = state.model.penalised & (least.violations > TRAP * largest(least.violations))
        state.ceiling = np.where(trapped, np.minimum(state.ceiling, least.violations / 2), state.ceiling)
        return None
    clearer = second.status == "infeasible" and verdict.status != "infeasible"
    if largest(state.point.violations) < (1.01 if clearer else 0.99) * largest(least.violations):
        return second
    state.start_at(least)
    return verdict


def _minimise_violation(state: State, rows: Array) -> Verdict | None:
    """Move to a point that meets some constraints. If there is none nearby, say so."""
    inner = copy(state)
    inner.restoring, inner.soft = True, rows
    inner.ignored = state.model.objective | (state.model.penalised & ~rows)
    inner.forget("weights")
    inner.jump(state.point, np.zeros(state.model.m))
    inner.best = state.point
    began_flat = inner.on_plateau(1.0 * (rows & (state.point.violations > 0)))
    try:
        with state.solver.general(state.model):
            verdict = run(inner, presets.restoration(state.model, state.scale.typical_mu), Start())
    finally:
        state.jump(inner.point, np.where(state.model.objective, state.y, 0.0))
        state.best = inner.point
    if _restored(inner, margin=1e3):
        return None
    state.jump(inner.point, inner.y)  # these multipliers show which kinks hold the violation up
    levelled = verdict.stalled and not began_flat and inner.on_plateau(inner.y)
    return infeasible(inner) if levelled or verdict.status in ("optimal", "optimal_inaccurate") else verdict


def _restored(state: State, margin: float = 1.0) -> bool:
    return largest(state.certificate.violations[~state.ignored]) <= 0.1 * margin * state.settings.tol
