"""What the driver tries when a method stalls, in order. The first remedy that helps lets the method go on."""

from __future__ import annotations

from functools import partial

import numpy as np

from cvxcomp.driver import escape
from cvxcomp.driver.history import Rows
from cvxcomp.driver.loop import Driver, Remedy, Stall
from cvxcomp.driver.restoration import feasibility_restoration
from cvxcomp.driver.setup import Setup
from cvxcomp.errors import SubproblemFailure
from cvxcomp.ingredients.curvature import Curvature
from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.inner import limits
from cvxcomp.methods.auto import newton_polish
from cvxcomp.methods.plan import obstacle_to_path
from cvxcomp.methods.presets import MU_MIN
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality import degenerate
from cvxcomp.optimality.status import Verdict
from cvxcomp.subproblem.choice import PROX
from cvxcomp.subproblem.conic import EmptySubproblem

LEAST_MU, LARGEST_MU = 1e-6, 1e10  # times a typical one: the range in which a larger mu may help a solver
LIGHT_MUS = (1e-6, 1e-3)  # times a typical one: too little damping to bias the multipliers
NEAR = 1e-2  # of the residuals: from here Newton steps converge
DECADES, MOST_RATES = 10.0 ** np.arange(-8, 9), 12  # the factors tried on a variable in a tail, and on how many
STALE = 1e4  # a unit this many times too large leaves its variable no digits in a subproblem


def remedies(setup: Setup) -> list[Remedy]:
    return [
        Remedy("regularisation", regularisation, uses=20),
        Remedy("multiplier estimate", multiplier_estimate),
        Remedy("Newton steps", newton_steps),
        Remedy("extrapolation", extrapolation),
        Remedy("feasibility restoration", feasibility_restoration, uses=6, in_restoration=False),
        Remedy("rescaling", rescaling, uses=1, in_restoration=False),
        Remedy("reformulation", partial(reformulation, setup), uses=6, in_restoration=False),
        Remedy("leaving the tail", partial(leaving_the_tail, setup), uses=2, in_restoration=False, restarts=True),
        Remedy("pole crossing", partial(pole_crossing, setup), uses=1, in_restoration=False, restarts=True),
        Remedy("other method", partial(other_method, setup), uses=1, in_restoration=False, restarts=True),
        Remedy("new start", partial(new_start, setup), uses=2, in_restoration=False, restarts=True),
    ]


def regularisation(driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """A subproblem that no back end could solve gets a hundred times the mu, which conditions it better."""
    typical = driver.run.scale.typical_mu
    if not isinstance(stall.cause, SubproblemFailure) or stall.cause.mu > LARGEST_MU * typical:
        return stall.verdict
    driver.mu = max(100 * stall.cause.mu, LEAST_MU * typical)
    return None
    yield


def multiplier_estimate(driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """The point may be a solution whose multipliers, from a heavily damped step, do not show it."""
    run = driver.run
    if run.solver.backend == PROX or run.iterate.residuals.infeasibility > NEAR or _solved(run.iterate, run.tol):
        return stall.verdict
    for mu in LIGHT_MUS:
        try:
            problem = run.subproblem(mu * run.scale.typical_mu)
            step = run.solver.general(run.model).solve(problem, run.iterate.y, exact=True)
        except EmptySubproblem:
            break
        if (
            step
            and (estimate := run.iterate_at(run.iterate.point, step.y, step)).residuals.error
            < run.iterate.residuals.error
        ):
            driver.move_to(estimate.point, step.y, step)
        if _solved(run.iterate, run.tol):
            return None
    return driver.verdict_on(stall.cause)
    yield


def newton_steps(driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """Near a solution, rounding hides the decrease of short steps, but not the error that Newton's method removes."""
    run = driver.run
    able = run.model.tape.exact_hessian and run.solver.backend != PROX
    if not able or run.iterate.residuals.error > NEAR or _solved(run.iterate, run.tol):
        return stall.verdict
    yield from driver.polish(partial(newton_polish, run, MU_MIN * run.scale.typical_mu, Curvature(exact=True)))
    return None if _solved(run.iterate, run.tol) else driver.verdict_on(stall.cause)


def extrapolation(driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """On a plateau or a saddle, a long step may show the decrease that no short one does."""
    run, (point, y, residuals, *_) = driver.run, driver.run.iterate
    trial = None
    if driver.goal:  # the objective is a violation, which must not be left at a mere saddle
        trial = escape.lower_point(run, driver.trail, driver.history.settings.seed, saddles=True)
    if driver.goal or (residuals.feasible and degenerate.on_plateau(point, y, run.scale.size(point.x))):
        trial = trial or escape.extrapolation(run)
    if trial is None:
        return stall.verdict
    driver.history.check_limits()
    yield driver.advance(trial)
    return None


def rescaling(driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """Fresh units, if one has stayed far above what its variable has come to."""
    run = driver.run
    fresh = Scale(run.model, run.iterate.point, run.scale.enabled)
    if stall.verdict.status != "user_limit" or not (fresh.enabled and (STALE * fresh.unit < run.scale.unit).any()):
        return stall.verdict
    fresh.first_unit = run.scale.first_unit
    driver.rescale(fresh)
    return None
    yield


def reformulation(setup: Setup, driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """Another split, for a run that is stuck on a kink that it linearises, or on the edge of a domain."""
    choices = setup.refined(driver.run)
    if choices is None:
        return stall.verdict
    setup.go_on(driver, choices, driver.run.iterate.point.x[: driver.run.model.layout.size])
    return None
    yield


def leaving_the_tail(setup: Setup, driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """A rate or a width that is wrong by powers of ten puts the arguments of exp and its kin where they are flat."""
    run, point = driver.run, driver.run.iterate.point
    if stall.verdict.status != "user_limit" or not point.trace.in_tail or run.model.tape.has_black_box:
        return stall.verdict
    layout, size = run.model.layout, run.model.layout.size
    start = run.model.padded(layout.coordinates.from_user(setup.first_start))
    faded = np.flatnonzero(limits.saturated(point.trace, run.iterate.y != 0)[:size])[:MOST_RATES]
    candidates = (np.where(np.arange(x.size) == j, x * t, x) for x in (start, point.x) for j in faded for t in DECADES)
    points = (candidate for candidate in map(run.model.at, candidates) if candidate.differentiable)
    best = max(points, key=lambda candidate: limits.responsiveness(candidate.trace), default=point)
    if limits.responsiveness(best.trace) <= 2 * limits.responsiveness(point.trace):
        return stall.verdict
    driver.set_aside(stall.verdict)
    setup.restart(driver, layout.to_user(best.x))
    return None
    yield


def pole_crossing(setup: Setup, driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """This side of the poles has shown no solution, so steps may cross them: from a pole, or else from the start."""
    run, point = driver.run, driver.run.iterate.point
    if stall.verdict.status == "optimal_inaccurate" or not run.merit.refused_crossing:
        return stall.verdict
    driver.set_aside(stall.verdict)
    at_pole = degenerate.at_pole(point, run.scale.first_unit)
    setup.restart(driver, run.model.layout.to_user(point.x) if at_pole else setup.first_start)
    driver.run.merit.crosses_poles = True
    return None
    yield


def other_method(setup: Setup, driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """SQP and the barrier path fail on different models, so the one that did not go first gets the start."""
    run, options = driver.run, setup.options
    if setup.plan is None or run.model.affine or obstacle_to_path(setup.traits(run), options):
        return stall.verdict
    tried = run.trap is not None  # both have had the start then
    if (
        tried
        or stall.verdict.status == "optimal_inaccurate"
        or (run.model.unconstrained and not setup.plan.begins_on_path)
    ):
        return stall.verdict
    driver.set_aside(stall.verdict)
    setup.swapped = True
    setup.restart(driver, setup.first_start)
    return None
    yield


def new_start(setup: Setup, driver: Driver, stall: Stall) -> Rows[Verdict | None]:
    """Where the start was ours, or was zero, a local minimum of the violation may be no fault of the model."""
    tried = driver.run.trap and not np.isnan(setup.given).any()  # phase one has moved the zeros
    if stall.verdict.status != "infeasible" or tried or (start := next(setup.other_starts, None)) is None:
        return stall.verdict
    driver.set_aside(stall.verdict)
    setup.restart(driver, start)
    return None
    yield


def _solved(iterate: Iterate, tol: float) -> bool:
    return iterate.residuals.stationarity <= tol and iterate.residuals.feasible
