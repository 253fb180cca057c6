"""Step control: how long a step may be, which trials are accepted, and how that length adapts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.trial import Trial
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.subproblem.problem import Subproblem

GOOD, POOR = 0.75, 0.25  # the usual thresholds on the ratio


@dataclass
class Control:
    """A proximal term with the ratio test of Lewis and Wright's ProxDescent."""

    mu: float
    mu_min: float
    sigma: float
    tau: float

    def begin(self) -> None:
        """Called at the start of each iteration."""

    def subproblem(self, state: State, B: Hessian | None) -> Subproblem:
        return state.subproblem(self.mu, B)

    def accepts(self, trial: Trial) -> bool:
        return trial.ratio >= self.sigma

    def accepted(self, state: State, trial: Trial) -> None:
        self.mu = max(self.mu_min, self.mu / self.tau)

    def rejected(self, state: State, trial: Trial | None) -> None:
        """Also called, without a trial, when the subproblem could not be solved."""
        self.mu *= self.tau if trial else 100.0

    def move(self, trial: Trial, kind: str) -> Move:
        value = trial.model_value + self.mu * trial.proximal
        step = trial.step
        return Move(trial.point, step.y, kind, step, self.mu, np.nan, trial.ratio, value, trial.blind)


@dataclass
class Majorisation(Control):
    """Backtracking until the model, proximal term included, lies above the objective at the trial."""

    restart_from: float | None = None  # Pauwels returns to this mu in each iteration

    def begin(self) -> None:
        self.mu = self.restart_from or self.mu

    def accepts(self, trial: Trial) -> bool:
        if not trial.predicted:
            return trial.ratio > 0
        return trial.actual >= max(trial.predicted - self.mu * trial.proximal, 0.0)


@dataclass
class Damping(Control):
    """Levenberg and Marquardt's rule for a model with curvature: mu vanishes as the model proves itself."""

    def accepted(self, state: State, trial: Trial) -> None:
        if trial.ratio >= GOOD:
            self.mu = max(self.mu_min, self.mu * min(max(abs(1 - trial.ratio), 1e-3), 1 / self.tau))
        elif trial.ratio < POOR:
            self.mu *= 2.0

    def rejected(self, state: State, trial: Trial | None) -> None:
        # A mu far below the model's own curvature along d would leave the step as it is.
        halving = max(trial.predicted, 0.0) / trial.proximal if trial and trial.proximal else 0.0
        self.mu = (
            max(self.mu * self.tau, min(halving, 1e6 * self.mu + 1.0) / self.tau) if trial else max(100 * self.mu, 1e-6)
        )


@dataclass
class TrustRegion(Control):
    """A box of half-width `radius` in place of the proximal term."""

    radius: float = 1.0

    def subproblem(self, state: State, B: Hessian | None) -> Subproblem:
        return state.subproblem(0.0, B, self.radius * self._unit(state))

    def accepted(self, state: State, trial: Trial) -> None:
        length = self._length(state, trial)
        if trial.ratio >= GOOD:
            self.radius = max(self.radius, self.tau * length)
        elif trial.ratio < POOR:
            self.radius = length / self.tau

    def rejected(self, state: State, trial: Trial | None) -> None:
        self.radius = (min(self._length(state, trial), self.radius) if trial else self.radius / 10) / self.tau

    def move(self, trial: Trial, kind: str) -> Move:
        step = trial.step
        return Move(trial.point, step.y, kind, step, np.nan, self.radius, trial.ratio, trial.model_value, trial.blind)

    def _unit(self, state: State) -> Array:
        scale = state.scale
        return np.asarray((scale.unit if scale.enabled else 1.0) / np.sqrt(scale.multiplicity))

    def _length(self, state: State, trial: Trial) -> float:
        return largest(trial.step.d / self._unit(state)) or self.radius
