"""Why a run ended, in the user's terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxcomp.algorithm import feasibility
from cvxcomp.algorithm.state import State
from cvxcomp.linalg.arrays import largest
from cvxcomp.naming import quote

CLOSE = 1e3  # times tol
DIVERGED = 1e15  # times the first unit, where the start has vanished in the rounding of x
FAR = 1e-2 * DIVERGED  # from here, rounding may cancel a fading slope
STEADY = 1e-3  # of the mean rate of descent: a slope that fades faster may level off
NAMED = 3  # constraints in one message


@dataclass(frozen=True)
class Verdict:
    status: str
    reason: str
    stalled: bool = False  # whether another split of the model might get further


LEVELS_OFF = Verdict(
    "user_limit",
    "The iterates diverge while the objective levels off, so its best value is not attained; bound the variables.",
)


def stationary(state: State) -> Verdict:
    """The verdict on a point that passes the test, unless it does so because its slopes cancelled far away."""
    far = np.abs(state.point.x) > FAR * state.scale.first_unit
    if far.any() and not state.restoring and not state.point.pull_sizes(state.certificate.y)[far].all():
        return LEVELS_OFF
    return Verdict("optimal", "The point is feasible and stationary within tol; it may be a local solution only.")


def stalled(state: State, reason: str | None) -> Verdict:
    """The verdict on a run that cannot go on."""
    certificate, tol, weight = state.certificate, state.settings.tol, state.settings.penalty
    near = certificate.infeasibility <= CLOSE * tol / 10 or state.restoring
    if near and certificate.flat_stationarity <= CLOSE * tol:
        flat = certificate.stationarity > CLOSE * tol
        cause = "the objective is flat in some variables" if flat else f"the error is {certificate.error:.1e}"
        advice = "bound them or start elsewhere" if flat else "loosen tol, or reformulate the model"
        return Verdict("optimal_inaccurate", f"Progress stopped at rounding level where {cause}; {advice}.", True)
    if reason is None and not state.feasible and weight is not None and weight < np.inf:
        reason = (
            f"The fixed penalty {weight:g} is too small to be exact, or the constraints cannot be met: the "
            f"penalty function's minimum violates {_worst(state)}; raise penalty, or leave it out."
        )
    elif reason is None and (op := state.edge):
        reason = (
            f"The iterates are stuck where {quote(op.node, 70)} has a pole or its domain ends, and there may be no "
            "minimum; bound its argument away from there."
        )
    elif state.on_plateau(state.y):
        reason = (
            "The point is on a plateau, where the slope of a function such as exp or tanh is lost in rounding; "
            "bound the variables or start elsewhere."
        )
    return Verdict(
        "user_limit",
        reason
        or f"No step makes progress, yet stationarity is {certificate.stationarity:.1e}; the model may be "
        "singular, noisy or degenerate here, so check its derivatives or try another start.",
        True,
    )


def infeasible(state: State) -> Verdict:
    if not state.model.penalised[state.soft].any():
        return Verdict("infeasible", f"The convex constraints have no point in common; relax {_worst(state)}.")
    return Verdict(
        "infeasible",
        f"The violation has a local minimum above zero, at {_worst(state)}; relax that, or try other starts.",
        True,
    )


def unbounded(state: State, first_objective: float) -> Verdict | None:
    """The verdict on iterates that diverge, if they do."""
    point, scale = state.point, state.scale
    growth = largest(point.x / scale.first_unit)
    if growth < DIVERGED or state.restoring:
        return None
    fall = first_objective - point.objective
    rate = -float(point.pull(state.y * state.model.objective) @ point.x)  # the fall for each e-fold of x
    if not state.feasible and feasibility.restore(state, point, state.scale.length(point.x) / 2) is None:
        if state.steered and growth < DIVERGED**2:
            return None
        advice = "the fixed penalty is too small, so raise it" if state.settings.penalty else "bound the variables"
        return Verdict("user_limit", f"The iterates diverge outside the constraints; {advice}.")
    slack = state.model.h.one_sided & ~state.model.objective & (point.c < 0)
    if growth < DIVERGED**2 and (state.model.tape.at(DIVERGED * point.x).value[slack] > 0).any():
        return None  # a constraint may yet stop them
    if fall > 0 and rate >= STEADY * fall / np.log(growth):
        return Verdict(
            "unbounded", "Feasible iterates diverge while the objective keeps improving; bound the variables."
        )
    if growth < DIVERGED**2:
        return None
    return LEVELS_OFF


def _worst(state: State) -> str:
    """The constraints that are violated most."""
    violations = np.where(state.soft, state.certificate.violations, 0.0)
    terms = sorted(state.model.terms, key=lambda term: -largest(violations[term.rows]))[:NAMED]
    names = []
    for term in terms:
        if largest(violations[term.rows]) >= 1e-3 * largest(violations):
            what = quote(term.source, 70) if term.source.args else f"the attributes of {term.source.name()}"
            names.append(f"{what} (off by {largest(state.point.violations[term.rows]):.3g})")
    return " and ".join(names)
