"""Algorithm 4.1 of Bareilles, Iutzeler and Malick: the prox of h names a manifold, and SQP steps along it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxcomp.algorithm.method import Method, Stalled
from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.trial import BLIND, usable
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import system
from cvxcomp.outer.base import Face
from cvxcomp.subproblem.active_set import newton_step
from cvxcomp.subproblem.problem import Frame, Standard

OCTAVES = np.arange(12, -40, -1)  # the prox parameters searched for the first, as powers of two
WRONG_SIGN = 1e-9
SMALLEST_GAMMA = 2.0**-60
LOCAL = 'manifold-newton is a local method, and it stalled from this start; use algorithm="auto", or start nearer.'


class ManifoldNewton(Method):
    """The history's mu is 1 / gamma, for the prox of h in the model's own units."""

    stall_reason = LOCAL

    def __init__(self) -> None:
        self.gamma: float | None = None

    def step(self, state: State) -> Move:
        if self.gamma is None:
            standard = state.subproblem(0.0).standard
            # One scale for the whole run, so that gamma keeps its meaning.
            self.rows, self.factor = standard.frame.rows, standard.factor
            self.pressure = np.where(state.model.objective, 0.0, self.factor / self.rows)
            self.gamma = self._first_gamma(state, self._problem(state, None))
        problem = self._problem(state, None)
        while self.gamma > SMALLEST_GAMMA:
            self.gamma /= 2
            move = self._sqp(state, problem, self._face(problem, self.gamma), self.gamma)
            if move is None:
                continue
            prices = state.prices(move.y)
            prices = np.where(
                state.model.objective, prices, np.maximum(prices, 2 * state.model.h.uniform(np.abs(move.y)))
            )
            gain, noise = (
                state.merit(state.point, prices) - state.merit(move.point, prices),
                BLIND * state.noise(prices),
            )
            if gain >= -noise and usable(move.point, move.y):
                self.pressure = np.where(state.model.objective, 0.0, move.y)
                return replace(move, blind=gain <= noise)
            state.reject(move)
        raise Stalled

    def _problem(self, state: State, W: Hessian | None) -> Standard:
        weights = np.where(state.model.objective, 1.0, np.inf)
        frame = Frame(state.model, state.point, state.scale.unit, self.rows)
        return replace(state.subproblem(0.0, W), weights=weights).in_frame(frame, self.factor, fixed=True)

    def _face(self, problem: Standard, gamma: float) -> Face:
        """The prox at c(x). It is blind to a constraint approached from inside, so those add their multipliers."""
        return problem.h.identify(
            problem.c, problem.h.admissible(problem.multipliers(self.pressure)) * (self.pressure != 0), gamma
        )

    def _first_gamma(self, state: State, problem: Standard) -> float:
        """The smallest gamma with the most structure, among manifolds with no more equations than unknowns."""
        best, most = 1.0, -1
        for gamma in 2.0**OCTAVES:
            count = int(np.count_nonzero(self._face(problem, gamma).compliance == 0))
            if most <= count <= state.model.n:
                best, most = gamma, count
            elif count < most:
                return 2 * float(best)  # the first step halves it
        return 1.0

    def _sqp(self, state: State, problem: Standard, face: Face, gamma: float) -> Move | None:
        y = least_squares_multipliers(state, problem, face, face.gradient)
        if problem.h.curved:  # the manifold's curvature must be that of these multipliers
            refined = problem.h.identify(problem.c, problem.h.admissible(y), gamma)
            face = refined if np.array_equal(refined.pattern, face.pattern) else face
            y = least_squares_multipliers(state, problem, face, y)
        W = state.point.hessian(problem.step(np.zeros(state.model.n), y).y)
        solution = newton_step(self._problem(state, W), face, y, state.solver.workspace.orderings)
        if solution is None:
            return None
        d, y = solution
        # The prox cannot let go of a piece once it is tied, so a multiplier of the wrong sign has to.
        freed = problem.h.identify(problem.c + problem.J @ d, y)
        wrong = largest(y - problem.h.admissible(y)) > WRONG_SIGN * largest(y)
        if wrong and np.count_nonzero(freed.compliance == 0) < np.count_nonzero(face.compliance == 0):
            return self._sqp(state, problem, freed, gamma)
        trial = state.model.tape.at(state.point.x + d * problem.frame.unit)
        if not trial.finite:
            return None
        z = problem.frame.scaled(trial.value)
        there = problem.h.identify(z, problem.h.admissible(y), gamma) if problem.h.curved else face
        if np.array_equal(there.pattern, face.pattern):
            equations = there.compliance == 0
            d = (
                d
                + _least_change(state, there.basis.apply(problem.J)[equations], 0 * d, -there.residual(z)[equations])[0]
            )
        step = problem.step(d, y)
        mu = float(self.factor / largest(self.rows[1:]) ** 2 / gamma) if self.rows.size > 1 else np.nan
        return Move(state.model.at(state.point.x + step.d), step.y, "newton", mu=mu)


def least_squares_multipliers(state: State, problem: Standard, face: Face, y: Array) -> Array:
    """The subgradient of the smooth extension, plus the multipliers of the equations that best cancel it."""
    y, equations = face.subgradient(problem.c, y), face.compliance == 0
    w = np.zeros(equations.size)
    w[equations] = _least_change(state, face.basis.apply(problem.J)[equations], -(problem.J.T @ y), w[equations])[1]
    return y + face.basis.adjoint(w)


def _least_change(state: State, R: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """d + R' w = a and R d = b."""
    kkt = system(Hessian.zero(R), R, state.solver.workspace.orderings)
    return kkt.solve(a, b) if kkt.factor(np.ones(a.size), np.zeros(b.size), check=False) else (0 * a, 0 * b)
