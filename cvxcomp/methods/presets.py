"""The named algorithms: each is a method with its step rule and its constants."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

from cvxcomp.ingredients.curvature import Curvature
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.rules import Checked, LevenbergMarquardt, StepRule
from cvxcomp.ingredients.run import Run
from cvxcomp.methods.accelerated import Lipschitz, accelerated, require_strong_convexity
from cvxcomp.methods.auto import auto, newton_polish
from cvxcomp.methods.gauss_newton import Majorisation, gauss_newton
from cvxcomp.methods.manifold_newton import manifold_newton, require_manifolds
from cvxcomp.methods.pmm import pmm, require_convex_terms
from cvxcomp.methods.prox_linear import SufficientDecrease, prox_descent
from cvxcomp.methods.settings import Settings
from cvxcomp.methods.sqp import convex_subproblem, sqp
from cvxcomp.methods.trust_region import trust_region
from cvxcomp.subproblem.problem import Subproblem

MU = 1.0  # in scaled units, a first step of about one unit
DAMPED_MU = 0.03  # with curvature in the model, mu only guards against flat directions
EXACT_MU = 1e-12  # where c is affine, and the subproblem is the problem itself
LOW_SHARE = 1e-3  # of a typical mu, for an estimate of a Lipschitz constant that can only rise
MU_MIN = 1e-15
SIGMA, DAMPED_SIGMA = 0.25, 1e-4  # without curvature, a smaller one accepts steps that overshoot and zigzag
TAU, DAMPED_TAU = 2.0, 4.0
RADIUS = 1.0


class Method(NamedTuple):
    """What the driver asks of an algorithm."""

    trials: Callable[[float], Iterator[Trial]]  # from the iterate, with a first mu or 1 / radius; may return an Ending
    mu: float
    subproblem: Callable[[], Subproblem]  # the first one, for `explain`
    first_order: bool = False  # whether it converges only as fast as the scaling allows
    polish: Callable[[], Trial | None] | None = None  # if given, the method also looks for saddles


Preset = Callable[[Run, Settings], Method]


def mu_min(s: Settings) -> float:
    return s.mu_min or min(MU_MIN, s.mu or MU)


def _mu(s: Settings, default: float) -> float:
    return s.mu or max(default, mu_min(s))


def _rule(s: Settings, default: StepRule) -> StepRule:
    return Checked(default if s.rule is None else s.rule, mu_min(s))


def with_curvature(run: Run, s: Settings) -> tuple[StepRule, float, Curvature]:
    model = run.model
    # A fit starts with Gauss-Newton steps, which have no curvature of c to hold them back.
    mu = EXACT_MU if model.affine and model.h.convex else MU if model.is_fit else DAMPED_MU
    rule = _rule(s, LevenbergMarquardt(s.sigma or DAMPED_SIGMA, s.tau or DAMPED_TAU))
    return rule, _mu(s, mu), Curvature(exact=s.hessian != "bfgs" and model.tape.exact_hessian)


def _prox_linear(run: Run, s: Settings) -> Method:
    rule, mu = _rule(s, SufficientDecrease(s.sigma or SIGMA, s.tau or TAU, mu_min(s))), _mu(s, MU)
    return Method(partial(prox_descent, run, rule), mu, partial(run.subproblem, mu), first_order=True)


def _gauss_newton(run: Run, s: Settings) -> Method:
    mu = _mu(s, MU)
    rule = _rule(s, Majorisation(s.tau or TAU, mu if s.restart_mu else None))
    return Method(partial(gauss_newton, run, rule), mu, partial(run.subproblem, mu), first_order=True)


def _accelerated(run: Run, s: Settings) -> Method:
    require_strong_convexity(run.iterate.linearisation, run.solver.orderings)
    rule, mu = _rule(s, Lipschitz(s.tau or TAU, known=s.mu is not None)), _mu(s, LOW_SHARE * run.scale.typical_mu)
    return Method(partial(accelerated, run, rule), mu, partial(run.subproblem, mu))


def _trust_region(run: Run, s: Settings) -> Method:
    radius = s.radius or RADIUS
    return Method(
        lambda mu: trust_region(run, radius if mu == 1 / radius else 1 / mu, s.sigma or SIGMA, s.tau or TAU),
        1 / radius,
        partial(run.subproblem, 0.0, box=radius * run.scale.box),
        first_order=True,
    )


def _sqp(run: Run, s: Settings) -> Method:
    rule, mu, curvature = with_curvature(run, s)
    return Method(partial(sqp, run, rule, curvature=curvature), mu, partial(convex_subproblem, run, mu, curvature))


def _manifold_newton(run: Run, s: Settings) -> Method:
    require_manifolds(run.model)
    return Method(lambda _: manifold_newton(run), MU, partial(run.subproblem, MU))


def _pmm(run: Run, s: Settings) -> Method:
    require_convex_terms(run.model)
    return Method(lambda _: pmm(run), MU, partial(run.subproblem, MU))


def sqp_alone(run: Run, s: Settings) -> Method:
    """The SQP stage of `auto`, for the problems that a solve poses itself."""
    rule, mu, curvature = with_curvature(run, s)
    trials = partial(auto, run, rule, curvature=curvature, identified=False)
    polish = partial(newton_polish, run, mu_min(s), curvature)
    return Method(trials, mu, partial(convex_subproblem, run, mu, curvature), polish=polish)


PRESETS: dict[str, Preset] = {
    "prox-linear": _prox_linear,
    "gauss-newton": _gauss_newton,
    "accelerated": _accelerated,
    "trust-region": _trust_region,
    "sqp": _sqp,
    "manifold-newton": _manifold_newton,
    "pmm": _pmm,
}
