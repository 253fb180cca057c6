"""The last digits: Newton steps and fresh multipliers at a point that is all but stationary."""

from __future__ import annotations

from cvxcomp.algorithm import presets
from cvxcomp.algorithm.method import Method
from cvxcomp.algorithm.state import State
from cvxcomp.subproblem.choice import PROX
from cvxcomp.subproblem.conic import EmptySubproblem

MACHINE_PRECISION = 1e-14  # of stationarity: polishing beyond it only stirs rounding errors
POLISH_STEPS = 4
FINISH_FROM = 1e-2  # of stationarity: from here Newton steps converge


def polish(state: State, method: Method) -> None:
    """Take Newton steps while they leave a better certificate."""
    for _ in range(POLISH_STEPS):
        before, kept = state.certificate, (state.point, state.y, state.step)
        if before.error <= MACHINE_PRECISION or not state.journal.may_continue or not (move := method.polish(state)):
            return
        state.jump(move.point, move.y, move.step)
        after = state.certificate
        state.jump(*kept, before)
        if not after.error < before.error / 2:
            return
        state.advance(move, after)
        if after.error > before.error / 30:
            return


def finish(state: State) -> bool:
    """Whether a run that rounding has stopped can still be certified: by better multipliers, or Newton steps."""

    def done() -> bool:
        return state.certificate.stationarity <= state.settings.tol and state.feasible

    if state.certificate.infeasibility > FINISH_FROM and not state.restoring:
        return False
    refit(state)
    near = state.certificate.flat_stationarity <= FINISH_FROM
    if near and not done() and state.model.tape.exact_hessian and state.solver.backend != PROX:
        newton = presets.restoration(state.model, state.scale.typical_mu)
        polish(state, newton)
        if not done():  # solutions that are not isolated make the Newton system singular
            newton.control.mu_min = state.certificate.stationarity * state.scale.typical_mu / 100
            polish(state, newton)
    return done()


def refit(state: State) -> None:
    """Multipliers of the point itself, from a subproblem too lightly damped to bias them."""
    for mu in (1e-6, 1e-3) if state.solver.backend != PROX else ():
        if state.certificate.stationarity <= state.settings.tol:
            return
        state.journal.check_time()
        before, kept = state.certificate, (state.point, state.y, state.step)
        try:
            step = state.solver.solve(state.subproblem(mu * state.scale.typical_mu), state.y, exact=True)
        except EmptySubproblem:
            return
        if step:
            state.jump(state.point, step.y, step)
            if not state.certificate.stationarity < before.stationarity:
                state.jump(*kept, before)
