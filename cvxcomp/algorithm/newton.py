"""The default algorithm: SQP steps to find the manifold, and Newton steps along it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxcomp.algorithm import penalty
from cvxcomp.algorithm.control import Control
from cvxcomp.algorithm.curvature import Curvature, Exact
from cvxcomp.algorithm.descent import Descent
from cvxcomp.algorithm.method import Stalled
from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.trial import Trial, attempt
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.subproblem.choice import INTERIOR
from cvxcomp.subproblem.problem import Step, Subproblem

POLISH_PATIENCE = 8  # iterations after a convex solve; beyond them the slopes are likely singular
SINGULAR_PATIENCE = 32  # the same where that solve failed on a model with poles or edges
STILL = 1e-4  # of a unit: after a step this short, the last Hessian serves for the polish
DIVERGING = 1e4  # times the first unit
NEWTON = "newton"
HALVINGS = 3  # of a rejected step, before the subproblem is solved again with a larger mu
SEARCH_FROM = 100  # variables; with fewer, another subproblem costs no more than a trial point


class Newton(Descent):
    """While the manifold stays put and its multipliers are valid, no subproblem is solved at all.

    `shortcut`, if given, replaces the first subproblem: it solves a convex model outright.
    """

    polishes = True

    def __init__(self, control: Control, curvature: Curvature) -> None:
        super().__init__("sqp", control, curvature, corrects=True)
        self.shortcut: Callable[[State], Move | None] | None = None
        self.deadline = np.inf  # after the shortcut: the iteration by which Newton steps should have finished
        self.W = None
        self.warm = False  # whether the multipliers point to a manifold

    @property
    def curved(self) -> bool:
        """Whether the Hessian at this iterate is other than zero."""
        return self.W is not None and self.W.norm() > 0

    def resume(self) -> None:
        """Start as at the end of a run: on a known manifold, with hardly any damping."""
        self.warm, self.control.mu = True, max(self.control.mu_min, 1e-6 * self.control.mu)

    def step(self, state: State) -> Move:
        if self.shortcut and not self.warm and not state.model.smooth.all():
            shortcut, self.shortcut, self.warm = self.shortcut, None, True
            if move := shortcut(state):
                self.control.mu, self.deadline = self.control.mu_min, state.journal.iterations + POLISH_PATIENCE
                return move
            if state.model.tape.has_singularity:
                self.deadline = state.journal.iterations + SINGULAR_PATIENCE
        if state.journal.iterations > self.deadline and largest(state.scale.unit / state.scale.first_unit) < DIVERGING:
            raise Stalled
        return self._marked(super().step(state))

    def propose(self, state: State, steer: bool) -> tuple[Trial, str] | None:
        guess = self.warm or state.model.n < SEARCH_FROM and state.solver.choice.automatic
        if (guess or state.model.smooth.all()) and (trial := self._newton(state, state.y, None, steer)):
            self.warm = True
            return trial, NEWTON
        if state.model.n >= SEARCH_FROM and state.solver.backend == INTERIOR and self.curved:
            self.warm = True
            if trial := self._unconvexified(state, steer):
                return trial, self.name
        step = self.convex_step(state, steer, warm=not self.warm and guess)
        self.warm = True
        if step is None:
            return None
        trial = self.tried(state, self.convex_problem(state), step)
        convex = state.model.affine and state.model.h.convex
        if (self.curved or state.model.n < SEARCH_FROM) and not convex:
            better = self._newton(state, step.y, step.z, False)
            if better and better.actual >= trial.actual and self.control.accepts(better):
                return better, NEWTON
        return trial, self.name

    def polish(self, state: State) -> Move | None:
        last = state.last
        step = last.step if last and last.curvature_seen else None
        still = step is not None and largest(step.d / state.scale.unit) <= STILL
        if not (still and self.W):
            self.prepare(state)
        problem = state.subproblem(self.control.mu_min, self.W)
        step = state.solver.newton(problem, state.y, rounds=3)
        if step is None:
            return None
        trial = attempt(state, step, self.W)
        fine = trial.blind or trial.actual >= 0
        return self._marked(replace(self.control.move(trial, NEWTON), mu=self.control.mu_min)) if fine else None

    def correction(self, state: State, problem: Subproblem, step: Step, needed: bool) -> Step | None:
        problem = replace(problem, weights=state.weights)
        found = state.solver.newton(problem, step.y, step.z)
        if found is None and needed and (problem.indefinite or problem.B is not self.W or not state.model.h.catalogued):
            return state.solver.solve(problem, step.y, warm=False)
        return found

    def shortened(self, state: State, trial: Trial, kind: str) -> Move | None:
        if state.model.n < SEARCH_FROM or state.settings.penalty == np.inf:
            return None
        step, c = trial.step, state.point.c
        for k in range(1, HALVINGS + 1):
            t = 0.5**k
            part = attempt(state, Step(t * step.d, state.y + t * (step.y - state.y), c + t * (step.z - c)))
            if part.predicted > 0 and self.acceptable(state, part):
                move = replace(self.control.move(part, kind), step=None)
                self.control.rejected(state, trial)
                return move
        return None

    def _marked(self, move: Move) -> Move:
        exact = isinstance(self.curvature, Exact) and self.curved
        return replace(move, curvature_seen=exact and move.kind == NEWTON and move.step is not None)

    def _unconvexified(self, state: State, steer: bool) -> Trial | None:
        """The SQP step with the Hessian as it is. Making a sparse one convex distorts it too much."""

        def build() -> Subproblem:
            return replace(self.control.subproblem(state, self.W), indefinite=True)

        step = state.solver.solve(build(), state.y, warm=False)
        if step and steer:
            step = self.steering.steer(state, build, step)
        trial = self.tried(state, build(), step) if step else None
        return trial if trial and (trial.predicted > 0 or trial.blind) else None

    def _newton(self, state: State, y: Array, z: Array | None, steer: bool) -> Trial | None:
        problem = self.control.subproblem(state, self.W)
        step = state.solver.newton(problem, y, z)
        if step is None:
            return None
        if state.steered and steer:
            if penalty.linearised_violation(state, step) > penalty.negligible(state):
                return None
            self.steering.cover(state, step)
        trial = self.tried(state, problem, step)
        return trial if trial.predicted > 0 or trial.blind else None
