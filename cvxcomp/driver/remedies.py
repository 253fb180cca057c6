"""What the driver tries when a method stalls, in order. The first remedy that helps lets the method go on."""

from __future__ import annotations

from functools import partial

from cvxcomp.driver import escape
from cvxcomp.driver.history import Rows
from cvxcomp.driver.loop import Driver, Remedy
from cvxcomp.driver.restoration import feasibility_restoration
from cvxcomp.driver.setup import Setup
from cvxcomp.ingredients.curvature import Curvature
from cvxcomp.ingredients.iterate import Cause, Iterate
from cvxcomp.ingredients.rules import conditioning_mu
from cvxcomp.ingredients.run import Run
from cvxcomp.inner import noise
from cvxcomp.methods.auto import newton_polish
from cvxcomp.methods.presets import MU_MIN
from cvxcomp.model.point import probe_directions
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality import degenerate
from cvxcomp.optimality.status import Verdict
from cvxcomp.subproblem.choice import PROX
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Step

MOST_HELPFUL_MU = 1e10  # times a typical one: a larger mu helps no solver
LIGHT_MUS = (1e-6, 1e-3)  # times a typical one: too little damping to bias the multipliers
NEWTONS_REACH = 1e-2  # of the residuals: from here Newton steps converge
NOISE_PROBE = 1e-3  # of the sizes of the variables: far enough to meet a change in the steps of an integrator
STALE = 1e4  # a unit this many times too large leaves its variable no digits in a subproblem


def remedies(setup: Setup) -> list[Remedy]:
    return [
        Remedy("regularisation", regularisation, uses=20),
        Remedy("longer differences", partial(longer_differences, setup), uses=2, in_restoration=False),
        Remedy("multiplier estimate", multiplier_estimate),
        Remedy("Newton steps", newton_steps),
        Remedy("extrapolation", extrapolation),
        Remedy("feasibility restoration", feasibility_restoration, uses=6, in_restoration=False),
        Remedy("rescaling", rescaling, uses=1, in_restoration=False),
        Remedy("reformulation", partial(reformulation, setup), uses=6, in_restoration=False),
    ]


def regularisation(driver: Driver, verdict: Verdict) -> Rows[Verdict | None]:
    """A subproblem that no back end could solve gets a hundred times the mu, which conditions it better."""
    typical = driver.run.scale.typical_mu
    if driver.ending.cause is not Cause.SUBPROBLEM or driver.ending.mu > MOST_HELPFUL_MU * typical:
        return verdict
    driver.mu = conditioning_mu(driver.ending.mu, typical)
    return None
    yield


def longer_differences(setup: Setup, driver: Driver, verdict: Verdict) -> Rows[Verdict | None]:
    """A Python function that shows noise gets steps to suit it. What the run has learnt from its slopes is dropped."""
    run, point = driver.run, driver.run.iterate.point
    if not run.model.tape.has_black_box or not point.differentiable:
        return verdict
    nearby = run.model.at(
        point.x + NOISE_PROBE * run.model.inward(point.x, probe_directions(run.scale.size(point.x))[1])
    )
    if not (nearby.finite and noise.measure(point.trace, nearby.trace)):
        return verdict
    setup.begin_at(driver, run.model.at(point.x))
    return None
    yield


def light_step(run: Run, mu: float = LIGHT_MUS[0]) -> Step | None:
    """The exact step from the iterate, with `mu` times a typical damping."""
    problem = run.subproblem(mu * run.scale.typical_mu)
    return run.solver.general(run.model).solve(problem, run.iterate.y, exact=True)


def multiplier_estimate(driver: Driver, verdict: Verdict) -> Rows[Verdict | None]:
    """The point may be a solution whose multipliers, from a heavily damped step, do not show it."""
    run = driver.run
    if (
        run.solver.backend == PROX
        or run.iterate.residuals.infeasibility > NEWTONS_REACH
        or _solved(run.iterate, run.tol)
    ):
        return verdict
    for mu in LIGHT_MUS:
        try:
            step = light_step(run, mu)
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
    return driver.verdict()
    yield


def newton_steps(driver: Driver, verdict: Verdict) -> Rows[Verdict | None]:
    """Near a solution, rounding hides the decrease of short steps, but not the error that Newton's method removes."""
    run = driver.run
    able = run.model.tape.exact_hessian and run.solver.backend != PROX
    if not able or run.iterate.residuals.error > NEWTONS_REACH or _solved(run.iterate, run.tol):
        return verdict
    yield from driver.polish(partial(newton_polish, run, MU_MIN * run.scale.typical_mu, Curvature(exact=True)))
    return None if _solved(run.iterate, run.tol) else driver.verdict()


def extrapolation(driver: Driver, verdict: Verdict) -> Rows[Verdict | None]:
    """On a plateau or a saddle, a long step may show the decrease that no short one does."""
    run, (point, y, residuals, *_) = driver.run, driver.run.iterate
    trial = None
    if driver.goal:  # the objective is a violation, which must not be left at a mere saddle
        trial = escape.lower_point(run, driver.trail, driver.history.settings.seed, saddles=True)
    if driver.goal or (residuals.feasible and degenerate.on_plateau(point, y, run.scale.size(point.x))):
        trial = trial or escape.extrapolation(run)
    if trial is None:
        return verdict
    driver.history.check_limits()
    yield driver.advance(trial)
    return None


def rescaling(driver: Driver, verdict: Verdict) -> Rows[Verdict | None]:
    """Fresh units, if one has stayed far above what its variable has come to."""
    run = driver.run
    fresh = Scale(run.model, run.iterate.point, run.scale.enabled)
    if verdict.status != "user_limit" or not (fresh.enabled and (STALE * fresh.unit < run.scale.unit).any()):
        return verdict
    fresh.first_unit = run.scale.first_unit
    run.merit.rescale(fresh)
    driver.move_to(run.iterate.point, run.iterate.y, run.iterate.step)
    return None
    yield


def reformulation(setup: Setup, driver: Driver, verdict: Verdict) -> Rows[Verdict | None]:
    """Another split, for a run that is stuck on a kink that it linearises, or on the edge of a domain."""
    choices = setup.refined(driver.run)
    if choices is None:
        return verdict
    setup.go_on(driver, choices, driver.run.iterate.point.x[: driver.run.model.layout.size])
    return None
    yield


def _solved(iterate: Iterate, tol: float) -> bool:
    return iterate.residuals.stationarity <= tol and iterate.residuals.feasible
