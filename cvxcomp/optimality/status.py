"""The status of a point at which a run has ended, with its reason in the user's terms."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from cvxcomp.inner import noise
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.naming import quote
from cvxcomp.optimality import degenerate
from cvxcomp.optimality.conflict import conflict, first_few, name_of
from cvxcomp.optimality.residuals import Residuals

CLOSE = 1e3  # times tol: the errors of a point that is `optimal_inaccurate`
LARGEST_CLOSE = 1e-3  # and their most, or under a large tol every point would be close
NOISE_MARGIN = 3.0  # standard deviations
DIVERGED = 1e15  # times the first unit, where the start has vanished in the rounding of x
FAR = 1e-2 * DIVERGED  # from here, rounding may cancel a fading slope
STEADY_RATE = 1e-3  # of the mean rate of descent: a slope that fades faster may level off
NAMED, NAMED_VARIABLES = 3, 6  # constraints in one message, and variables


class Verdict(NamedTuple):
    status: str
    reason: str
    final: bool = True  # whether no remedy could change it
    conflict: dict[Any, Any] | None = None


SOLVED = ("optimal", "optimal_inaccurate")
OPTIMAL = Verdict("optimal", "The point is feasible and stationary within tol; it may be a local solution only.")
UNFINISHED = Verdict("user_limit", "The run has not ended.", final=False)
UNBOUNDED = Verdict("unbounded", "Feasible iterates diverge while the objective keeps improving; bound the variables.")


def levels_off(point: Point, running: Array, value: float | None = None) -> Verdict:
    """The verdict on a run in which the entries `running` diverge. Without a limit, the present value stands for it."""
    layout, sign = point.model.layout, point.model.sign
    names = _listed(layout.names(layout.coordinates.changed_by(running[: layout.size]))) or "the iterates"
    limit = f"about {sign * point.objective + 0.0:.6g}" if value is None else f"{sign * value + 0.0:.8g}"
    reason = (
        f"The objective levels off towards a plateau at {limit} while there is no end to the growth of {names}, "
        "so its best value is not attained; bound the variables, or add a penalty on their size."
    )
    return Verdict("user_limit", reason, final=False)


def grown(point: Point, first_unit: Array) -> Array:
    """The entries that have grown most since the start."""
    growth = np.abs(point.x) / first_unit
    return np.asarray(growth >= min(np.sqrt(largest(growth)), largest(growth)))


def hidden_by_rounding(names: list[str], status: str) -> Verdict:
    reason = (
        f"Rounding hides the answer, as the terms of {_listed(names)} cancel in nearly all their digits; centre these "
        "variables or their data, as by counting time from the middle of the readings."
    )
    return Verdict(status, reason)


def cancelled_far_away(point: Point, y: Array, first_unit: Array) -> bool:
    """Whether a point passes the test only because rounding has cancelled the slopes of its huge variables."""
    far = np.abs(point.x) > FAR * first_unit
    return bool(far.any()) and not point.pull_sizes(y)[far].all()


def stalled(
    point: Point, residuals: Residuals, scale: Scale, tol: float, penalty: float | None, reason: str | None
) -> Verdict:
    """The verdict on a run that cannot go on. `penalty` is the user's, and `reason` the method's own."""
    loose = min(CLOSE * tol, max(tol, LARGEST_CLOSE))
    close = residuals.infeasibility <= loose / 10 and residuals.stationarity <= loose
    plateau = degenerate.on_plateau(point, residuals.y, scale.size(point.x))
    if not plateau and (noisy := within_noise(point, residuals)):
        return noisy
    if close and not (plateau or degenerate.at_pole(point, scale.first_unit)):
        reason = f"Progress stopped at rounding level where the error is {residuals.error:.1e}"
        return Verdict("optimal_inaccurate", f"{reason}; loosen tol, or reformulate the model.", False)
    if reason is None and not residuals.feasible and penalty is not None and penalty < np.inf:
        worst = _most_violated(point, residuals.violations * point.model.penalised)
        reason = (
            f"The fixed penalty {penalty:g} is too small to be exact, or the constraints cannot be met: the "
            f"penalty function's minimum violates {worst}; raise penalty, or leave it out."
        )
    elif reason is None and (op := degenerate.edge(point, scale.first_unit)):
        reason = (
            f"The iterates are stuck where {quote(op.node, 70)} has a pole or its domain ends, and there may be no "
            "minimum; bound its argument away from there."
        )
    elif plateau:
        reason = (
            "The point is on a plateau, where the slope of a function such as exp or tanh is lost in rounding; "
            "bound the variables or start elsewhere."
        )
    if point.model.tape.has_black_box:
        advice = "a Python function may be noisy here, so give it its rtol, and check its derivatives"
    else:
        advice = "the model is singular or degenerate here, so loosen tol, reformulate it or try another start"
    reason = reason or f"No step makes progress, yet stationarity is {residuals.stationarity:.1e}; {advice}."
    return Verdict("user_limit", reason, False)


def within_noise(point: Point, residuals: Residuals) -> Verdict | None:
    """The verdict if the noise of a Python function accounts for the errors that are left."""
    if not (box := noise.noisiest(point.trace.tape)) or not point.differentiable:
        return None
    errors, y, share = NOISE_MARGIN * noise.in_outputs(point.trace), residuals.y, NOISE_MARGIN * np.sqrt(box.noise)
    allowed = point.pull_sizes(
        share * np.abs(y) + point.stiffness * errors
    )  # values to a share give slopes to its root
    stationary = residuals.stationarity <= share or (point.model.is_fit and (np.abs(point.pull(y)) <= allowed).all())
    if not (stationary and (residuals.feasible or (point.violations <= errors + residuals.rounding).all())):
        return None
    return Verdict(
        "optimal_inaccurate",
        f"The point is a solution as far as the noise of {box.function.name} shows, which is {box.noise:.0e} of its "
        "values; tighten its tolerance for more digits.",
    )


def infeasible(point: Point, convex: bool, y: Array, sizes: Array) -> Verdict:
    """The verdict on a local minimum of the violation, with its multipliers y, and the sizes of the rows."""
    found = conflict(point, y, sizes)
    names = [name_of(source) for source in first_few(list(found))]
    names += [f"{len(found) - len(names)} more in result.conflict"] * (len(found) > len(names))
    who = f"{_listed(names) or 'the constraints'} cannot hold{' together' * (len(found) != 1)}"
    which, off = "that" if len(found) == 1 else "one of them", f"off by {largest(point.violations[y != 0]):.3g}"
    if convex:
        reason = f"The convex constraints have no point in common: {who} ({off}); relax {which}."
    else:
        reason = (
            f"The violation has a local minimum above zero, where {who} ({off}); relax {which}, or try other starts."
        )
    return Verdict("infeasible", reason, convex, found)


def diverged_outside(penalty: float | None) -> Verdict:
    advice = "the fixed penalty is too small, so raise it" if penalty else "bound the variables"
    return Verdict("user_limit", f"The iterates diverge outside the constraints; {advice}.", penalty is not None)


def diverged(point: Point, y: Array, first_unit: Array, fall: float) -> Verdict | None:
    """The verdict on feasible iterates that have grown beyond `DIVERGED`, while the objective fell by `fall`."""
    model, growth = point.model, largest(point.x / first_unit)
    slack = model.h.one_sided & ~model.objective & (point.c < 0)
    if growth < DIVERGED**2 and (model.tape.at(DIVERGED * point.x).value[slack] > 0).any():
        return None  # a constraint may yet stop them
    rate = -float(point.pull(y * model.objective) @ point.x)  # the fall for each e-fold of x
    if fall > 0 and rate >= STEADY_RATE * fall / np.log(growth):
        return UNBOUNDED
    return None if growth < DIVERGED**2 else levels_off(point, grown(point, first_unit))


def _listed(names: list[str]) -> str:
    if len(names) > NAMED_VARIABLES:
        names = [*names[: NAMED_VARIABLES - 1], f"{len(names) - NAMED_VARIABLES + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def _most_violated(point: Point, violations: Array) -> str:
    terms = sorted(point.model.terms, key=lambda term: -largest(violations[term.rows]))[:NAMED]
    names = []
    for term in terms:
        if largest(violations[term.rows]) >= 1e-3 * largest(violations):
            what = quote(term.source, 70) if term.source.args else f"the attributes of {term.source.name()}"
            names.append(f"{what} (off by {largest(point.violations[term.rows]):.3g})")
    return " and ".join(names)
