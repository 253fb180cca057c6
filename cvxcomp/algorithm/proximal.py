"""The default algorithm for a smooth function plus prox-friendly terms of the variables themselves.

Separable terms get proximal Newton steps on a working set, which touch a few columns of the data.
Others get a run of spectral prox steps. If that is slow, the general method takes over.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from cvxcomp.algorithm.method import Method, Stalled
from cvxcomp.algorithm.spectral import spectral_descent
from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.trial import BLIND, usable
from cvxcomp.inner.tape import Tape
from cvxcomp.linalg.arrays import EPS, Array, largest
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.subproblem.choice import general_choice
from cvxcomp.subproblem.prox import Regulariser, multipliers, regulariser

FIRST_WORKING_SET, LARGEST_WORKING_SET = 40, 1500
SPECTRAL_STEPS, WORKING_SETS = 40, 4  # between two tests of the whole model
INNER_ROUNDS, INNER_STEPS = 30, 8
NEWTON_ACCURACY = 1e-11  # what a Newton step on the support leaves, as it solves the normal equations
ROUGH, FINE = 3e-2, 1e-9  # while entries wait outside the working set, detail is wasted
SLOW_ITERATIONS = 12  # without a tenfold gain in stationarity


class SmoothPart:
    """The smooth terms on a tape of their own, which leaves out the rows of the regulariser."""

    def __init__(self, model: Composite) -> None:
        terms = [term for term in model.terms if model.smooth[term.rows].all()]
        self.rows = np.concatenate([np.arange(term.rows.start, term.rows.stop) for term in terms])
        self.tape, self.h = (
            Tape(model.graph, [term.form for term in terms]),
            model.h.scalar.restricted(self.rows),
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        trace = self.tape.at(x)
        if not trace.differentiable:
            return np.inf, x
        return float(self.h.values(trace.value).sum()), trace.pull(self.h.slope(trace.value))

    def hessian(self, x: Array, entries: Array) -> Array:
        """The Hessian on some entries of x."""
        trace, chain = self.tape.at(x), self.tape.restricted(entries)
        J, arguments = chain.differentiate(trace.slopes)
        root = J * np.sqrt(self.h.stiffness(trace.value))[:, None]
        H: Array = root.T @ root
        if self.tape.levels:
            H += chain.hessian(arguments, trace.curvatures(trace.adjoints(self.h.slope(trace.value)))).matrix
        return H


class Proximal(Method):
    polishes = True

    def __init__(self, model: Composite, general: Callable[[], Method]) -> None:
        self.smooth, self.general = SmoothPart(model), general
        self.successor: Method | None = None
        self.mu, self.damping = 1.0, 0.0
        self.record, self.waited = np.inf, 0

    def step(self, state: State) -> Move:
        error = state.certificate.stationarity
        self.record, self.waited = (error, 0) if error < self.record / 10 else (self.record, self.waited + 1)
        if self.waited > SLOW_ITERATIONS and state.solver.choice.automatic and not self.successor and _small(state):
            state.solver.adopt(general_choice(state.model))
            self.successor = self.general()
        if self.successor:
            return self.successor.step(state)
        model, x = state.model, state.point.x
        r = regulariser(model, state.point.c, state.scale.metric)
        state.solver.count += not (state.convex and state.journal.iterations)
        move = self._working_set_steps(state, r)
        if move is None:
            reduction = max(state.settings.tol / max(error, EPS) / 10, 1e-6)
            x, self.mu = spectral_descent(self.smooth, r, x, self.mu, SPECTRAL_STEPS, min(reduction, 0.1))
            move = self._move(state, r, state.point, x, "spectral")
        if move is None:
            raise Stalled
        return move

    def polish(self, state: State) -> Move | None:
        if self.successor:
            return self.successor.polish(state)
        if state.certificate.error <= NEWTON_ACCURACY:
            return None
        return self._working_set_steps(state, regulariser(state.model, state.point.c, state.scale.metric))

    def _working_set_steps(self, state: State, r: Regulariser) -> Move | None:
        """While entries wait outside the working set the point is no solution, so the test is spared."""
        if not all(piece.separable for piece in r.pieces):
            return None
        move = None
        for _ in range(WORKING_SETS):
            point = move.point if move else state.point
            gradient = point.pull(state.model.h.smooth_slope(point.c))
            entries, complete = _working_set(state, r, point.x, gradient)
            if move and not r.pinned(point.x)[entries].any():
                break
            further = self._newton_step(state, r, point, gradient, entries, FINE if complete else ROUGH)
            if further is None:
                break
            move = replace(further, blind=further.blind and (move is None or move.blind))
            if complete:
                break
        return move

    def _newton_step(
        self, state: State, r: Regulariser, point: Point, gradient: Array, entries: Array, accuracy: float
    ) -> Move | None:
        x = point.x
        if not 0 < entries.size <= LARGEST_WORKING_SET:
            return None
        H = self.smooth.hessian(x, entries)
        if self.smooth.tape.levels and lapack.dpotrf(H)[1] and np.isfinite(H).all():
            values, Q = np.linalg.eigh(H)
            H = (Q * np.abs(values)) @ Q.T
        metric = np.maximum(H.diagonal(), 1e-8 * state.scale.typical_mu * r.metric[entries])
        for _ in range(4):
            trial = x.copy()
            damped = H + np.diag((self.damping + 1e-15) * metric)
            trial[entries], definite = _minimise_quadratic(
                damped, gradient[entries], x[entries], r.restricted(entries, metric), accuracy
            )
            if move := self._move(state, r, point, trial, "working set"):
                self.damping /= 10
                return replace(move, curvature_seen=definite and not self.smooth.tape.levels)
            self.damping = max(10 * self.damping, 1e-2)
        return None

    def _move(self, state: State, r: Regulariser, origin: Point, x: Array, kind: str) -> Move | None:
        model, point = state.model, state.model.at(x)
        gain, noise = origin.objective - point.objective, BLIND * state.noise(state.prices(state.y))
        if not usable(point, state.y) or gain < -noise:
            state.reject(Move(point, state.y, kind))
            return None
        slopes = model.h.smooth_slope(point.c)
        y = multipliers(model, r, point.x, slopes, -point.pull(slopes))
        return Move(point, y, kind, mu=self.mu if kind == "spectral" else self.damping, blind=gain <= noise)


def _working_set(state: State, r: Regulariser, x: Array, gradient: Array) -> tuple[Array, bool]:
    """The support and the entries most eager to join it, and whether those are all that would."""
    support = ~r.pinned(x)
    short = 1e-6 / state.scale.typical_mu  # a step this short sees only the kinks at x
    urge = np.abs(r.prox(x - short * gradient / r.metric, short) - x) * np.sqrt(r.metric) * ~support
    eager = int(np.count_nonzero(urge))
    count = min(max(FIRST_WORKING_SET, int(support.sum()) // 2), eager)
    if count:
        support[np.argpartition(-urge, count - 1)[:count]] = True
    return np.flatnonzero(support), count == eager


def _small(state: State) -> bool:
    """Whether the general method's Newton systems fit in memory."""
    return state.model.n <= 5000 or not (state.model.h.curved or state.model.tape.has_dense_data)


def _minimise_quadratic(
    H: Array, gradient: Array, centre: Array, r: Regulariser, accuracy: float
) -> tuple[Array, bool]:
    """A quadratic plus the regulariser: spectral steps find the support, and Newton's method finishes.

    Also returns whether the curvature on the final support was seen to be positive.
    """

    def quadratic(x: Array) -> tuple[float, Array]:
        change = H @ (x - centre)
        return float((x - centre) @ (gradient + change / 2)), gradient + change

    x, mu = centre, 1.0
    for k in range(INNER_ROUNDS):
        x, mu = spectral_descent(quadratic, r, x, mu, min(2 + k * k, INNER_STEPS), 1e-6)
        value, slope = quadratic(x)
        free, (own, concavity) = np.flatnonzero(~r.pinned(x)), _derivatives(r, x)
        factor, failed = lapack.dpotrf(H[np.ix_(free, free)] + np.diag(concavity[free])) if free.size else (H, 1)
        if not failed:
            trial = x.copy()
            trial[free] -= lapack.dpotrs(factor, (slope + own)[free])[0]
            for piece in r.pieces:  # stop at a kink rather than cross it
                crossed = piece.argument(trial) * piece.argument(x) < 0
                trial[piece.entries[crossed]] = piece.roots[crossed]
            trial = np.clip(trial, r.lower, r.upper)
            (there, new_slope), level = quadratic(trial), value + r.value(x)
            if there + r.value(trial) <= level + 10 * EPS * abs(level):
                x, slope = trial, new_slope
        mapping = r.prox(x - slope / r.metric, 1.0) - x
        if largest(mapping) <= accuracy * largest(x - centre) + 4 * EPS * largest(x):
            break
    return x, not failed and np.array_equal(free, np.flatnonzero(~r.pinned(x)))


def _derivatives(r: Regulariser, x: Array) -> tuple[Array, Array]:
    """The first and second derivatives of a separable regulariser, off its kinks."""
    first, second = np.zeros(x.size), np.zeros(x.size)
    for piece in r.pieces:
        z = piece.argument(x)
        first[piece.entries] = piece.outer.convexified(z).slope(z) * piece.multiples
        second[piece.entries] = piece.outer.concavity(z) * piece.multiples**2
    return first, second


def support_hessian(state: State) -> tuple[Array, Array] | None:
    """The entries that no kink or bound holds, and the objective's Hessian on them, unless they are too many."""
    r, x = regulariser(state.model, state.point.c, state.scale.metric), state.point.x
    entries = np.flatnonzero(~r.pinned(x))
    if entries.size > LARGEST_WORKING_SET or not all(piece.separable for piece in r.pieces):
        return None
    return entries, SmoothPart(state.model).hessian(x, entries) + np.diag(_derivatives(r, x)[1][entries])
