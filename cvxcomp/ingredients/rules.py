"""Step rules: which trials are accepted, and the next mu."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np

from cvxcomp.errors import OptionError
from cvxcomp.ingredients.iterate import Trial

GOOD, POOR = 0.75, 0.25  # the usual thresholds on the ratio
FASTEST_RELIEF = 1e3  # by which one step may divide mu; a rejection may multiply it by the square
EFFECTIVE, IDLE = 0.1, 1e-3  # shares of the curvature along a step: a mu that shortens it, and one that does not
NIELSENS_RELIEF = 3.0  # the most by which mu falls after a rejection; each good step then allows as much more
STEADYING = 1e-12  # an idle mu falls no further, as it keeps rounding errors from moving what the data leave free
CONDITIONING, LEAST_CONDITIONING = 100.0, 1e-6  # times mu, and times a typical one


class StepRule:
    """Decides whether a trial step is accepted, and which mu the next subproblem gets.

    Subclass it to try an acceptance test or an update of your own, and pass an instance as `rule=`.
    Both methods are called once for each trial, except for the Newton steps that polish a solution and
    the steps of a remedy for a stall. As they stand they are Lewis and Wright's: accept if the ratio is
    at least 0.25, then halve mu, and otherwise double it. A trial has:

    - `mu`: the weight of the proximal term in the subproblem that gave the step;
    - `before` and `after`: the merit function at x and at the trial point. A point that cannot be
      taken, such as one outside the domain, has an infinite `after`, and is never accepted;
    - `predicted`: the decrease that the subproblem's model promises, without the proximal term;
    - `ratio`: (before - after) / predicted, measured by slopes once rounding hides that difference;
    - `step_size`: the Euclidean length of the step.

    >>> import cvxpy as cp, cvxcomp as cc
    >>> class AnyDecrease(cc.StepRule):
    ...     def accepts(self, trial):
    ...         return trial.after < trial.before
    >>> x = cp.Variable(value=3.0)
    >>> problem = cp.Problem(cp.Minimize(cp.abs(x**2 - 4)))
    >>> cc.solve(problem, algorithm="prox-linear", rule=AnyDecrease()).status
    'optimal'
    """

    def accepts(self, trial: Trial) -> bool:
        """Whether the trial point becomes the next iterate."""
        return trial.ratio >= POOR

    def next_mu(self, trial: Trial, accepted: bool) -> float:
        """The mu of the next subproblem: a positive number. It is raised to `mu_min` if it is below that."""
        return trial.mu / 2 if accepted else trial.mu * 2


def conditioning_mu(mu: float, typical: float) -> float:
    """The mu to try after a subproblem that a solver could not manage."""
    return max(CONDITIONING * mu, LEAST_CONDITIONING * typical)


class LevenbergMarquardt(StepRule):
    """The rule for a model with curvature: mu vanishes as the model proves itself."""

    def __init__(self, sigma: float, tau: float) -> None:
        self.sigma, self.tau = sigma, tau

    def accepts(self, trial: Trial) -> bool:
        return trial.ratio >= self.sigma

    def next_mu(self, trial: Trial, accepted: bool) -> float:
        mu, ratio = trial.mu, trial.ratio
        if accepted:
            if ratio >= GOOD:
                return mu * min(max(abs(1 - ratio), 1 / FASTEST_RELIEF), 1 / self.tau)
            return 2 * mu if ratio < POOR else mu
        if not (trial.predicted > 0 or trial.at_rounding_level):  # the subproblem was solved badly
            return conditioning_mu(mu, 1.0)
        # A mu far below the model's own curvature along d would leave the step as it is.
        curvature = max(trial.predicted, 0.0) / trial.proximal if trial.proximal else 0.0
        return max(mu * self.tau, min(curvature, FASTEST_RELIEF**2 * mu + 1.0) / self.tau)


class Nielsen(StepRule):
    """Nielsen's rule for a fit: mu changes smoothly with the ratio, and ever faster after rejections in a row."""

    def __init__(self) -> None:
        self._growth, self._relief = 2.0, FASTEST_RELIEF

    def accepts(self, trial: Trial) -> bool:
        return trial.ratio > 0

    def next_mu(self, trial: Trial, accepted: bool) -> float:
        mu, ratio = trial.mu, trial.ratio
        if not accepted:  # a mu far below the model's own curvature along d would leave the step as it is
            return self.raised(max(mu, EFFECTIVE * trial.predicted / (trial.proximal or np.inf)))
        idle = trial.at_rounding_level or mu * trial.proximal <= IDLE * trial.predicted
        factor = max(1 - (2 * min(ratio, 1.0) - 1) ** 3, 1 / self._relief)
        self._growth, self._relief = 2.0, min(self._relief * (NIELSENS_RELIEF if ratio >= GOOD else 1), FASTEST_RELIEF)
        return max(mu * factor, min(mu, STEADYING) * idle)

    def raised(self, mu: float) -> float:
        self._growth, self._relief = 2 * self._growth, NIELSENS_RELIEF
        return mu * self._growth / 2


class Checked(StepRule):
    """Any rule, ours or a user's, held to its contract."""

    def __init__(self, rule: StepRule, mu_min: float) -> None:
        self.rule, self.mu_min = rule, mu_min

    def accepts(self, trial: Trial) -> bool:
        answer = self._ask("accepts", self.rule.accepts, trial)
        if np.ndim(answer) or not (isinstance(answer, bool | np.bool_) or answer in (0, 1)):
            raise OptionError(f"{self._name}.accepts must return True or False, and returned {answer!r}.")
        return bool(answer) and trial.refusal is None and (trial.actual >= 0 or trial.point.differentiable)

    def next_mu(self, trial: Trial, accepted: bool) -> float:
        answer = self._ask("next_mu", self.rule.next_mu, trial, accepted)
        mu: Any = answer[()] if isinstance(answer, np.ndarray) else answer
        if isinstance(mu, bool) or not isinstance(mu, Real) or not 0 < float(mu) < np.inf:
            raise OptionError(f"{self._name}.next_mu must return a positive finite number, and returned {answer!r}.")
        return max(float(mu), self.mu_min)

    @property
    def _name(self) -> str:
        return type(self.rule).__name__

    def _ask(self, name: str, method: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return method(*arguments)
        except Exception as error:
            raise OptionError(f"The step rule {self._name}.{name} raised {type(error).__name__}: {error}") from error
