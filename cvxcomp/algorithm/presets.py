"""The named algorithms, each a choice of parts."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from cvxcomp.algorithm.accelerated import Accelerated
from cvxcomp.algorithm.control import Control, Damping, Majorisation, TrustRegion
from cvxcomp.algorithm.curvature import Bfgs, Curvature, Exact
from cvxcomp.algorithm.descent import Descent
from cvxcomp.algorithm.manifold_newton import ManifoldNewton
from cvxcomp.algorithm.method import Method
from cvxcomp.algorithm.multipliers import Multipliers
from cvxcomp.algorithm.newton import Newton
from cvxcomp.algorithm.proximal import Proximal
from cvxcomp.algorithm.settings import Settings
from cvxcomp.errors import OptionError
from cvxcomp.model.composite import Composite
from cvxcomp.naming import quote

MU = 1.0  # in scaled units, a first step of about one unit
DAMPED_MU = 0.03  # with curvature in the model, mu only guards against flat directions
EXACT_MU = 1e-12  # where c is affine, and the subproblem is the problem itself
MU_MIN = 1e-15
SIGMA = 0.25  # a smaller one accepts steps that overshoot and zigzag
CURVED_SIGMA = 1e-4
TAU, DAMPED_TAU = 2.0, 4.0
RADIUS = 1.0

AnyControl = TypeVar("AnyControl", bound=Control)


def _control(
    kind: type[AnyControl],
    s: Settings,
    typical: float,
    mu: float = MU,
    sigma: float = SIGMA,
    tau: float = TAU,
) -> AnyControl:
    """A control with the user's constants in place of ours. `typical` is the mu that counts as one."""
    mu_min = min(MU_MIN * typical, s.mu or typical) if s.mu_min is None else s.mu_min
    return kind(s.mu or max(mu * typical, mu_min), mu_min, s.sigma or sigma, s.tau or tau)


def _damping(model: Composite, s: Settings, typical: float) -> Damping:
    # A fit starts with Gauss-Newton steps, which have no curvature of c to hold them back.
    mu = EXACT_MU if model.affine and model.h.convex else MU if model.is_fit else DAMPED_MU
    return _control(Damping, s, typical, mu, CURVED_SIGMA, DAMPED_TAU)


def _curvature(model: Composite, s: Settings) -> Curvature:
    return Bfgs() if s.hessian == "bfgs" or not model.tape.exact_hessian else Exact()


def prox_linear(model: Composite, s: Settings, typical: float) -> Method:
    return Descent("prox-linear", _control(Control, s, typical))


def gauss_newton(model: Composite, s: Settings, typical: float) -> Method:
    control = _control(Majorisation, s, typical)
    control.restart_from = control.mu if s.restart_mu else None
    return Descent("gauss-newton", control)


def accelerated(model: Composite, s: Settings, typical: float) -> Method:
    # The estimate can only rise, so it starts low.
    return Accelerated(_control(Majorisation, s, typical, mu=1e-3), known=s.mu is not None)


def trust_region(model: Composite, s: Settings, typical: float) -> Method:
    control = _control(TrustRegion, s, typical)
    control.radius = s.radius or RADIUS
    return Descent("trust-region", control)


def sqp(model: Composite, s: Settings, typical: float) -> Method:
    return Descent("sqp", _damping(model, s, typical), _curvature(model, s), corrects=True)


def manifold_newton(model: Composite, s: Settings, typical: float) -> Method:
    for term in model.terms:
        if not model.part_of(term).catalogued:
            raise OptionError(
                f'algorithm="manifold-newton" needs the manifolds of h, and {quote(term.source)} has none. '
                'Choose algorithm="auto".'
            )
    return ManifoldNewton()


def pmm(model: Composite, s: Settings, typical: float) -> Method:
    return Multipliers(model)


def auto(model: Composite, s: Settings, typical: float) -> Newton:
    return Newton(_damping(model, s, typical), _curvature(model, s))


def auto_with_prox(model: Composite, s: Settings, typical: float) -> Method:
    return Proximal(model, lambda: auto(model, s, typical))


def restoration(model: Composite, typical: float) -> Newton:
    """Minimising the violation is a means, so it always takes the default algorithm's way."""
    return auto(model, Settings(), typical)


PRESETS: dict[str, Callable[[Composite, Settings, float], Method]] = {
    "auto": auto,
    "prox-linear": prox_linear,
    "gauss-newton": gauss_newton,
    "accelerated": accelerated,
    "trust-region": trust_region,
    "sqp": sqp,
    "manifold-newton": manifold_newton,
    "pmm": pmm,
}
