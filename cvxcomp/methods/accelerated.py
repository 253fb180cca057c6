"""Algorithm 2 of Tran Dinh and Diehl, for g + phi(F) with g at least L-strongly convex, L = L_phi L_F.

Let V be the step from y with mu = L, and s = 2 L (y - V). The strong convexity of g pays for the
linearisation of F, and gives for every z in X

    f(z) >= f(V) + s . (z - y) + |s|^2 / (4 L).

That is the inequality of a gradient step of length 1 / (2 L), so Nesterov's estimate sequence applies:
with 2 L alpha^2 = a + alpha, it gives f(x_k) - f* <= 4 L |x_0 - x*|^2 / (k + 1)^2.
"""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy

import numpy as np

from cvxcomp.errors import OptionError
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.projection import project, scaled_violation
from cvxcomp.ingredients.rules import StepRule
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import NO_VALUES, Array
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, system
from cvxcomp.methods.gauss_newton import Majorisation
from cvxcomp.optimality.degenerate import usable
from cvxcomp.outer.generic import Generic
from cvxcomp.subproblem.problem import Linearisation

LEAST_MODULUS = 1e-8  # relative: a modulus below this is no strong convexity


def accelerated(run: Run, rule: StepRule, mu: float) -> Iterator[Trial]:
    a, centre = 0.0, run.iterate.point.x  # the centre is x_0 minus the sum of alpha s
    while True:
        x, penalty = run.iterate.point.x, run.merit.penalty
        alpha = (1 + np.sqrt(1 + 8 * mu * a)) / (4 * mu)
        y = run.model.at((a * x + alpha * _projected(run, centre)) / (a + alpha)) if a else run.iterate.point
        if not usable(y, run.iterate.y) and a:
            a, centre = 0.0, x
            continue
        from_y = copy(run)
        from_y.iterate = run.iterate_at(y, run.iterate.y)
        step = from_y.solve(from_y.subproblem(mu))  # V = y + d
        trial = from_y.evaluate(step)
        accepted = rule.accepts(trial)
        if accepted and (run.merit.penalty > penalty or trial.at_rounding_level):
            a, centre = 0.0, trial.point.x  # a new function, or one whose bound rounding has met
        elif accepted:
            a, centre = a + alpha, centre + 2 * mu * alpha * step.d
        mu = rule.next_mu(trial, accepted)
        yield trial.judged(accepted)


class Lipschitz(Majorisation):
    """mu is the constant L if that is `known`, and otherwise rises until it is large enough."""

    def __init__(self, tau: float, known: bool) -> None:
        self.tau, self.known = tau, known

    def accepts(self, trial: Trial) -> bool:
        return self.known or super().accepts(trial)

    def next_mu(self, trial: Trial, accepted: bool) -> float:
        return trial.mu if accepted else self.tau * trial.mu


def require_strong_convexity(linear: Linearisation, orderings: Orderings) -> None:
    """Refuse a model whose exact part is visibly not strongly convex. A generic term is taken on trust."""
    model = linear.model
    if any(isinstance(part, Generic) and not (part.homogeneous or part.level) for part in model.h.parts):
        return
    rows = np.flatnonzero(model.h.padded(model.h.scalar.quadratic) & model.linear)
    J = linear.J[rows][:, : model.layout.size]
    H = Hessian.zero(J).plus(J, np.ones(rows.size))
    if not rows.size or not system(H.shifted(-LEAST_MODULUS), J[:0], orderings).factor(np.zeros(J.shape[1]), NO_VALUES):
        raise OptionError(
            'algorithm="accelerated" needs a strongly convex part of the objective, such as a multiple of '
            'sum_squares(x) over all variables, and this model has none. Choose algorithm="gauss-newton".'
        )


def _projected(run: Run, x: Array) -> Array:
    point, exact = run.model.at(x), run.model.exact
    if point.finite and scaled_violation(point, exact, run.scale) > 0:
        point = project(point, exact, run.scale, run.solver) or run.iterate.point
    return point.x
