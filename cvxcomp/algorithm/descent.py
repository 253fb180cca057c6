"""The step of every globally convergent algorithm: solve, steer, try, correct, and accept or shorten."""

from __future__ import annotations

from copy import copy
from dataclasses import replace

import numpy as np

from cvxcomp.algorithm import feasibility
from cvxcomp.algorithm.control import GOOD, POOR, Control
from cvxcomp.algorithm.curvature import Curvature
from cvxcomp.algorithm.method import Method, Stalled
from cvxcomp.algorithm.penalty import Steering
from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.trial import Trial, attempt, stepped
from cvxcomp.errors import SolverError
from cvxcomp.linalg.arrays import EPS, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Step, Subproblem

MAX_TRIALS = 400  # in one iteration: enough for tau = 1.1 to cross the range of a float's digits
CORRECTIONS = 4  # repeated while each halves the shortfall: along a sharp bend one is too few
SHORTEST_UNRESTORED = 1e-6  # of the variables' sizes; a shorter step would pass as feasible by rounding alone
EQUALISE_AT = (50, 100, 200, 400, 800)  # iterations: a first-order run this long is badly conditioned
TIMID, TRUST = 1.8, 4.0  # a ratio near 2 shows that only made-up curvature held a step back; it then shrinks
LARGEST_MU = 1e30
SOLVER_FAILURES = 6  # each raises mu a hundredfold

EMPTY = (
    "The linearised constraints have no point in common, so transversality fails near this point; "
    "use a finite penalty, or leave penalty out."
)
UNRESTORED = (
    "Restoration keeps failing to return to the constraints within half a step, so transversality "
    "may fail near this point; use a finite penalty, or leave penalty out."
)


class Descent(Method):
    """`curvature` supplies B, and `corrects` adds the second-order correction."""

    def __init__(self, name: str, control: Control, curvature: Curvature | None = None, corrects: bool = False):
        self.name, self.control, self.curvature, self.corrects = name, control, curvature, corrects
        self.steering = Steering()
        self._first_control = copy(control)
        self._unrestored = False
        self._share = 1.0  # of a convexified Hessian

    def restart(self) -> None:
        self.control = copy(self._first_control)

    def step(self, state: State) -> Move:
        control, failures = self.control, 0
        control.begin()
        if not self.curvature and state.journal.iterations in EQUALISE_AT:
            state.equalise()
        if state.recent is None:
            state.recent = np.abs(state.y)
        self.prepare(state)
        for count in range(MAX_TRIALS):
            try:
                proposal = self.propose(state, steer=count == failures and state.steered)
            except EmptySubproblem:
                if state.settings.penalty == np.inf and state.model.penalised.any():
                    raise Stalled(EMPTY) from None
                if not state.feasible and not state.restoring:
                    raise Stalled from None
                proposal = None
            if proposal is None:
                failures += 1
                if failures == SOLVER_FAILURES:
                    if state.edge or state.on_plateau(state.y * state.model.objective) or state.on_plateau(state.y):
                        raise Stalled
                    raise SolverError(
                        f"{' and '.join(state.solver.choice.backends)} could not solve the subproblem, even with a "
                        "larger mu and more careful settings. Try another solver, or leave solver out."
                    )
                state.journal.check_time()
                control.rejected(state, None)
                continue
            trial, kind = proposal
            move = control.move(trial, kind)
            if self.acceptable(state, trial):
                control.accepted(state, trial)
                timid = kind == self.name and self._convexified and trial.ratio > TIMID and not trial.blind
                self._share = max(self._share / TRUST, EPS) if timid else min(self._share * TRUST, 1.0)
                return move
            state.reject(move)
            self._share = 1.0
            if shorter := self.shortened(state, trial, kind):
                return shorter
            shortest = SHORTEST_UNRESTORED if self._unrestored else EPS
            too_short = largest(trial.step.d / state.scale.size(state.point.x)) <= shortest
            if too_short or control.mu > LARGEST_MU * state.scale.typical_mu:
                break
            control.rejected(state, trial if trial.predicted > 0 or trial.blind else None)
        raise Stalled(UNRESTORED) if self._unrestored else Stalled()

    def prepare(self, state: State) -> None:
        self.W = self.curvature.hessian(state) if self.curvature else None
        self._B: tuple[Hessian, bool] | None = None

    def propose(self, state: State, steer: bool) -> tuple[Trial, str] | None:
        step = self.convex_step(state, steer)
        return (self.tried(state, self.convex_problem(state), step), self.name) if step else None

    def convex_problem(self, state: State) -> Subproblem:
        if self.curvature and self.W and self._B is None:
            self._B = self.curvature.convexified(state, self.W)
        B, leans = self._B or (None, False)
        if B and self._convexified and self._share < 1:
            B = B.scaled(np.ones(state.model.n), self._share)
        return replace(self.control.subproblem(state, B), leans=leans)

    @property
    def _convexified(self) -> bool:
        return self._B is not None and self._B[0] is not self.W

    def convex_step(self, state: State, steer: bool, warm: bool = True) -> Step | None:
        step = state.solver.solve(self.convex_problem(state), state.y, warm, exact=state.model.affine)
        return self.steering.steer(state, lambda: self.convex_problem(state), step) if step and steer else step

    def tried(self, state: State, problem: Subproblem, step: Step) -> Trial:
        """The trial of a step, corrected if that is needed and helps."""
        trial = attempt(state, step, problem.B)
        if state.settings.penalty == np.inf and state.model.penalised.any() and not state.restoring:
            reach = max(state.scale.length(step.d) / 2, EPS * state.scale.length(state.point.x))
            restored = feasibility.restore(state, trial.point, reach)
            self._unrestored = restored is None
            return attempt(state, step, problem.B, restored) if restored else replace(trial, actual=-np.inf)
        latest = step
        for _ in range(CORRECTIONS if self.corrects and not state.model.linear[1:].all() else 0):
            if trial.ratio >= GOOD or not trial.point.finite:
                break
            correction = self.correction(state, problem.corrected(latest.d, trial.point), latest, trial.ratio < POOR)
            if correction is None or state.scale.length(correction.d - step.d) > state.scale.length(step.d):
                break
            corrected = attempt(state, step, problem.B, stepped(state, correction.d))
            before, trial, latest = trial, max(trial, corrected, key=lambda t: t.actual), correction
            if not trial.predicted - trial.actual < (before.predicted - before.actual) / 2:
                break
        return trial

    def correction(self, state: State, problem: Subproblem, step: Step, needed: bool) -> Step | None:
        """The second-order correction. `needed` says that the step is poor without it."""
        return state.solver.solve(replace(problem, weights=state.weights), step.y)

    def acceptable(self, state: State, trial: Trial) -> bool:
        if not self.control.accepts(trial):
            return False
        if state.steered and self.steering.escapes(state, trial.point):
            state.set_penalty(2 * state.nu)
            return False
        return True

    def shortened(self, state: State, trial: Trial, kind: str) -> Move | None:
        """A fraction of a rejected step, for a method that would rather not solve again."""
        return None
