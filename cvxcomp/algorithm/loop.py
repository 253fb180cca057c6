"""The one loop: test, step, and decide how the run has ended."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from cvxcomp.algorithm import feasibility, presets
from cvxcomp.algorithm.escape import escape, leap
from cvxcomp.algorithm.finish import finish, polish, refit
from cvxcomp.algorithm.method import Method, Stalled
from cvxcomp.algorithm.progress import Progress
from cvxcomp.algorithm.start import Start, projection
from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.verdicts import Verdict, infeasible, stalled, stationary, unbounded
from cvxcomp.linalg.arrays import Array, largest

REFIT_FROM = 1e-5  # of stationarity: below this, a conic solver's noise in d may be all that is left
SUSPECT_PENALTY = 1e5  # a weight this large calls for a look at whether the constraints can be met at all
RESTORATIONS = 4
SETTLED = 1e-9  # of the objective: the last change in a run that has converged
TRAP = 1e-3  # of a row's size: a lower ceiling on its violation would strangle the steps


def run(state: State, method: Method, start: Start) -> Verdict:
    """Iterate until the status is known. A limit of the user's raises `LimitReached`."""
    if not state.restoring and (verdict := _enter(state, start)):
        return verdict
    verdict = _iterate(state, method, start)
    if verdict.status != "user_limit" or not verdict.stalled or state.restoring or not state.rescale():
        return verdict
    method.restart()
    second = _iterate(state, method, Start())
    # In units that small, rounding can pass a dive into a pole for a solution. The objective shows which it is.
    values = [row.objective for row in state.journal.rows if row.accepted][-2:]
    settled = len(values) == 2 and abs(values[1] - values[0]) <= SETTLED * abs(values[1])
    return second if second.status == "user_limit" or (settled and second.status != "infeasible") else verdict


def _iterate(state: State, method: Method, start: Start) -> Verdict:
    progress, suspect, restorations = Progress(), SUSPECT_PENALTY, 0
    refuge, first_objective = state.point, state.point.objective
    while True:
        refuge = state.point if state.feasible else refuge
        if state.restoring and _restored(state):
            return Verdict("optimal", "")
        if state.certificate.stationarity <= state.settings.tol and (state.feasible or not state.steered):
            if verdict := _conclude(state, method):
                return verdict
            continue
        if verdict := unbounded(state, first_objective):
            if verdict.status == "user_limit" and state.steered and not state.feasible:
                state.start_at(refuge)
                return _minimise_violation(state, state.model.penalised) or verdict
            return verdict
        state.journal.check_limits()
        try:
            origin = state.point
            state.advance(move := method.step(state))
            if not state.model.h.catalogued and state.settings.tol < state.certificate.stationarity <= REFIT_FROM:
                refit(state)
            state.strict |= progress.wanders(state)
            if progress.stagnant(state, move, origin):
                raise Stalled
            restorable = state.steered and restorations < RESTORATIONS and not state.feasible
            if not (restorable and progress.blocked(state, origin, suspect)):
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
        if way_out := _way_out(state):
            state.advance(way_out)
        elif state.feasible or restorations == RESTORATIONS or not state.steered:
            return stalled(state, stall.args[0] if stall and stall.args else method.stall_reason)
        else:
            restorations, suspect = restorations + 1, 1e3 * max(state.nu, suspect)
            if verdict := _recover(state, refuge.x):
                return verdict
        method.restart()
        progress, suspect = Progress(), max(suspect, 10 * state.nu)


def _conclude(state: State, method: Method) -> Verdict | None:
    """The verdict on a stationary point, or None after a move to a lower one."""
    if method.polishes and not state.restoring:
        polish(state, method)
    if not (state.feasible or state.restoring):
        return stalled(state, None)
    move = escape(state, saddles=method.polishes)
    if move is None:
        return stationary(state)
    state.journal.check_limits()
    state.advance(move)
    method.restart()
    return None


def _way_out(state: State) -> Move | None:
    """A move for a run that has stalled on a saddle of the violation, or on a plateau."""
    if state.restoring:
        return escape(state, saddles=True) or leap(state)
    return leap(state) if state.feasible and state.on_plateau(state.y) else None


def _recover(state: State, refuge: Array) -> Verdict | None:
    """Return to the constraints, with a higher weight and a ceiling that keeps later steps out of this trap."""
    trapped = state.model.penalised & (state.certificate.violations > TRAP)
    ceiling = np.where(trapped, state.point.violations / 2, np.inf)
    if verdict := _find_feasible_point(state, refuge):
        return verdict
    state.ceiling = np.minimum(state.ceiling, ceiling)
    state.set_penalty(10 * state.nu)
    return None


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
    if second is None:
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
