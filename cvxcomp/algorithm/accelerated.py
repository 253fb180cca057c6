"""Algorithm 2 of Tran Dinh and Diehl, for g + phi(F) with g at least L-strongly convex, L = L_phi L_F.

Let V be the step from y with mu = L, and s = 2 L (y - V). The strong convexity of g pays for the
linearisation of F, and gives for every z in X

    f(z) >= f(V) + s . (z - y) + |s|^2 / (4 L).

That is the inequality of a gradient step of length 1 / (2 L), so Nesterov's estimate sequence applies:
with 2 L alpha^2 = a + alpha, it gives f(x_k) - f* <= 4 L |x_0 - x*|^2 / (k + 1)^2.
"""

from __future__ import annotations

import numpy as np

from cvxcomp.algorithm import feasibility
from cvxcomp.algorithm.control import Majorisation
from cvxcomp.algorithm.descent import MAX_TRIALS, Descent
from cvxcomp.algorithm.method import Stalled
from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.trial import usable
from cvxcomp.errors import OptionError
from cvxcomp.linalg.arrays import NO_VALUES, Array
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import system
from cvxcomp.model.point import Point
from cvxcomp.outer.generic import Generic

FLAT = 1e-8  # relative: a modulus below this is no strong convexity


class Accelerated(Descent):
    """With `known`, the control's mu is L. Otherwise backtracking raises it until it is large enough."""

    def __init__(self, control: Majorisation, known: bool) -> None:
        super().__init__("accelerated", control)
        self.known, self.a = known, 0.0
        self.centre: Array | None = None  # x_0 minus the sum of alpha s

    def restart(self) -> None:
        self.a, self.centre = 0.0, None

    def step(self, state: State) -> Move:
        if not state.journal.iterations:
            require_strong_convexity(state)
        here, control, nu = (state.point, state.y, state.step, state.certificate), self.control, state.nu
        centre = state.point.x if self.centre is None else self.centre
        v = self._projected(state, centre)
        self.prepare(state)
        try:
            for _ in range(MAX_TRIALS):
                alpha = (1 + np.sqrt(1 + 8 * control.mu * self.a)) / (4 * control.mu)
                y = state.model.at((self.a * here[0].x + alpha * v.x) / (self.a + alpha))
                if not usable(y, here[1]):
                    self.restart()
                    centre, v = here[0].x, here[0]
                    continue
                state.jump(y, here[1])
                proposal = self.propose(state, state.steered)
                if proposal and (control.accepts(trial := proposal[0]) or (self.known and trial.actual > -np.inf)):
                    self.a, self.centre = self.a + alpha, centre + 2 * control.mu * alpha * trial.step.d
                    if state.nu > nu or trial.blind:  # a new function, or one whose bound rounding has met
                        self.restart()
                    return control.move(trial, self.name)
                if proposal:
                    state.reject(control.move(proposal[0], self.name))
                control.mu *= control.tau
        finally:
            state.jump(*here)
        raise Stalled

    def _projected(self, state: State, x: Array) -> Point:
        point = state.model.at(x)
        if point.finite and feasibility.breach(state, point, state.model.exact) > 0:
            return feasibility.project(state, point, state.model.exact) or state.point
        return point


def require_strong_convexity(state: State) -> None:
    """Refuse a model whose exact part is visibly not strongly convex. A generic term is taken on trust."""
    model, scalar = state.model, state.model.h.scalar
    if any(isinstance(part, Generic) and not (part.homogeneous or part.level) for part in model.h.parts):
        return
    rows = np.flatnonzero(model.h.padded(scalar.quadratic) & model.linear)
    J = state.frame.J[rows][:, : model.layout.size]
    H = Hessian.zero(J).plus(J, np.ones(rows.size))
    if not rows.size or not system(H.shifted(-FLAT), J[:0], state.solver.workspace.orderings).factor(
        np.zeros(J.shape[1]), NO_VALUES
    ):
        raise OptionError(
            'algorithm="accelerated" needs a strongly convex part of the objective, such as a multiple of '
            'sum_squares(x) over all variables, and this model has none. Choose algorithm="gauss-newton".'
        )
