"""The solution of x' = f(x, t, p) by Radau's collocation, on all steps of a mesh at once.

On a step of length h from x, the states Z at the collocation points satisfy Z = x + h A f(Z). That is stable on stiff
systems. Newton's method solves all steps together, so f is evaluated in a few large calls, and the same factors give
the derivatives. A step is split until the highest Legendre coefficient on it is below rtol, for the states and their
derivatives alike. The error at the mesh is then far smaller still, which leaves a fit no noise to stall on.

SciPy's LSODA supplies the first mesh and guess.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import legendre
from scipy.sparse.linalg import splu

from cvxcomp.inner.tape import Trace
from cvxcomp.linalg.arrays import BEYOND_ROUNDING, EPS, TINY, Array, all_finite, dense, largest

POINTS = 8  # in a step, for the order 15
GUESS_RTOL, GUESS_ATOL, GUESS_STEPS = 1e-4, 1e-10, 20_000  # LSODA's; the second is a share of the first state
GUESSES_IN_A_STEP = 8  # of LSODA's steps
NEWTON_ITERATIONS, CONVERGED = 10, 1e-11  # of the states' sizes
SPLITS, MOST_PIECES = 40, 8  # rounds; and into how many one round may split a step
MOST_UNKNOWNS = 1_000_000  # their factors take some hundred megabytes
MOST_GROWTH = 100  # times the steps of a guess, or of the last trajectory
LEAST_SIZE = 1e-6  # of the largest value of a state: below that, its error is no longer relative
OVERGROWN = 3.0  # times the steps of its first mesh: one that earlier trajectories have split so often is dropped

_top = legendre.Legendre.basis(POINTS) - legendre.Legendre.basis(POINTS - 1)
NODES = np.concatenate([[-1.0], np.sort(_top.roots().real)[:-1], [1.0]])  # the start, then Radau's points
TO_LEGENDRE = np.linalg.inv(legendre.legvander(NODES, POINTS))
_integrals = legendre.legint(np.linalg.inv(legendre.legvander(NODES[1:], POINTS - 1)), lbnd=-1)
WEIGHTS = legendre.legvander(NODES[1:], POINTS) @ _integrals / 2  # A
END_SLOPES = legendre.legvander(np.array([-1.0, 1.0]), POINTS - 1) @ legendre.legder(TO_LEGENDRE)
_LSODA = threading.RLock()  # it keeps its state in one place for the whole process


class BlowUp(Exception):
    """There is no solution up to the last time, or none has been found."""


class System(Protocol):
    n: int

    def at(self, states: Array, times: Array, p: Array) -> Trace:
        """f at some points. The trace's variables are states, times and p, and it may have more points."""


class Problem(NamedTuple):
    """`inputs` are the first state and then p. `times` count from `origin`, and run the way of `sense`."""

    system: System
    origin: float
    sense: float
    times: Array
    inputs: Array
    varying: Array
    rtol: float

    def rates(self, states: Array, times: Array) -> Trace:
        return self.system.at(states, self.origin + self.sense * times, self.inputs[self.system.n :])


class Trajectory:
    """The solution on one mesh, from a guess. `states` and `slopes` run over steps, their nodes, and the entries."""

    def __init__(self, problem: Problem, mesh: Array, guess: Array, first_steps: int | None = None) -> None:
        self.problem, self.mesh, self.first_steps = problem, mesh, first_steps
        n, h = problem.system.n, np.diff(mesh)
        self._points = np.ravel(mesh[:-1, None] + h[:, None] * (NODES[1:] + 1) / 2)
        blocks = (problem.sense * h[:, None, None] * WEIGHTS, np.arange(h.size), np.arange(h.size + 1))
        self._quadrature = sp.kron(sp.bsr_array(blocks).tocsr(), sp.eye_array(n), "csr")
        self.states = self._solved(guess)
        self.slopes = self._sensitivities()

    def at_times(self) -> Array:
        return self._at_times(self.states)

    def slopes_at_times(self) -> Array:
        return self._at_times(self.slopes)

    def hessian(self, w: Array) -> Array:
        """That of w . (the states at the times), by the adjoint of the collocation equations."""
        problem, trace, n = self.problem, self._trace, self.problem.system.n
        weights = np.zeros((self.mesh.size, POINTS, n))
        np.add.at(weights[:, -1], self.mesh.searchsorted(problem.times), w.reshape(-1, n))
        adjoint = self._factors.solve(weights[1:].ravel(), "T") @ self._quadrature
        W = trace.hessian(np.pad(adjoint, (0, trace.value.size - adjoint.size)))
        directions, of_p = np.zeros((trace.tape.n, problem.varying.size)), np.flatnonzero(problem.varying >= n)
        directions[: adjoint.size] = self.slopes[:, 1:].reshape(adjoint.size, -1)
        directions[self._places_of_p, of_p] = 1.0
        return np.asarray(np.array([W @ direction for direction in directions.T]) @ directions)

    def excess(self) -> Array:
        """For each step, its highest coefficient over what is allowed."""
        values = np.concatenate([self.states[..., None], self.slopes], axis=3)
        noise = np.concatenate([self._noise[..., None], self._slope_noise], axis=2)
        highest = np.abs(np.tensordot(TO_LEGENDRE[-1], values, (0, 1)))
        highest[1:] = np.maximum(highest[1:], self._unseen(values))
        return np.asarray((highest / (self.problem.rtol * _sizes(values) + noise + TINY)).max(axis=(1, 2)))

    def split(self, pieces: Array) -> Trajectory:
        """With each step in so many equal pieces."""
        step = np.arange(pieces.size).repeat(pieces)
        start = (np.arange(step.size) - (pieces.cumsum() - pieces)[step]) / pieces[step]
        mesh = np.append(self.mesh[step] + start * np.diff(self.mesh)[step], self.mesh[-1])
        if step.size * self.states[0].size > MOST_UNKNOWNS or not (np.diff(mesh) > 0).all():
            raise BlowUp
        nodes = 2 * start[:, None] + (NODES[1:] + 1) / pieces[step, None] - 1
        guess = legendre.legvander(nodes, POINTS) @ TO_LEGENDRE @ self.states[step]
        return Trajectory(self.problem, mesh, guess, self.first_steps)

    def _unseen(self, values: Array) -> Array:
        """The error from a kink before the first point of a step. Only a jump of the slope at its start shows it."""
        first, last = np.tensordot(END_SLOPES, values, (1, 1))
        stretch = (np.diff(self.mesh)[1:] / np.diff(self.mesh)[:-1])[:, None, None]
        rounding = BEYOND_ROUNDING * EPS * (1 + stretch) * np.abs(values[1:, 0])
        return np.asarray(np.abs(first[1:] - stretch * last[:-1]) * (NODES[1] + 1) - rounding)

    def _solved(self, Z: Array) -> Array:
        first, size, last = self.problem.inputs[: self.problem.system.n], Z.size, np.inf
        places = np.arange(size).reshape(Z.shape)
        earlier = places[:-1, -1:].repeat(POINTS, axis=1).ravel()
        differences = sp.eye_array(size) - sp.coo_array(
            (np.ones(earlier.size), (places[1:].ravel(), earlier)), (size, size)
        )
        for _ in range(NEWTON_ITERATIONS):
            self._trace = trace = self.problem.rates(Z, self._points)
            if not trace.differentiable:
                break
            self._J = sp.csr_array(trace.jacobian)[:size]
            try:
                self._factors = splu(sp.csc_matrix(differences - self._quadrature @ self._J[:, :size]), "NATURAL")
            except RuntimeError:
                break
            residual = np.ravel(Z - _with_starts(first, Z)[:, :1]) - self._quadrature @ trace.value[:size]
            change = self._factors.solve(residual).reshape(Z.shape)
            Z, self._noise = Z - change, self._rounding(trace.magnitude[:size, None])[..., 0]
            allowed = CONVERGED * _sizes(Z) + self._noise + TINY
            error = largest(change / allowed[:, None])
            if error <= 1 or last / 2 < error <= self.problem.rtol / CONVERGED:
                return _with_starts(first, Z)
            if not error < np.inf:
                break
            last = error
        raise BlowUp

    def _sensitivities(self) -> Array:
        n, varying, (size, _) = self.problem.system.n, self.problem.varying, self._J.shape
        first, by_p = 1.0 * (np.arange(n)[:, None] == varying), np.zeros((size, varying.size))
        by_p[:, varying >= n] = dense(self._J[:, self._places_of_p])
        right = self._quadrature @ by_p
        right[: POINTS * n] += np.tile(first, (POINTS, 1))
        S = self._factors.solve(right) if varying.size else right
        if not all_finite(S):
            raise BlowUp
        self._slope_noise = self._rounding(abs(self._J[:, :size]) @ np.abs(S) + np.abs(by_p))
        return _with_starts(first, S.reshape(self.mesh.size - 1, POINTS, n, varying.size))

    @property
    def _places_of_p(self) -> Array:
        """Those of its varying entries, among the variables of the trace."""
        problem = self.problem
        return np.asarray(
            self._trace.tape.n - problem.inputs.size + problem.varying[problem.varying >= problem.system.n]
        )

    def _rounding(self, terms: Array) -> Array:
        """What rounding in rates with these terms can do to each step. A stiff state forgets it within its own time."""
        steps, n = self.mesh.size - 1, self.problem.system.n
        decay = np.abs(self._J.diagonal()).reshape(steps, POINTS, n).max(axis=1)
        lasting = 1 / (1 / np.diff(self.mesh)[:, None] + decay)
        terms = terms.reshape(steps, POINTS, n, terms.shape[1]).max(axis=1)
        return np.asarray(BEYOND_ROUNDING * EPS * lasting[..., None] * terms)

    def _at_times(self, values: Array) -> Array:
        return np.asarray(np.concatenate([values[:, 0], values[-1:, -1]])[self.mesh.searchsorted(self.problem.times)])


def problem_of(system: System, times: Array, inputs: Array, varying: Array, rtol: float) -> Problem:
    """From the first state and p in `inputs`, with derivatives by its entries `varying`."""
    sense = float(np.sign(times[-1] - times[0]))
    return Problem(system, float(times[0]), sense, sense * (times - times[0]), inputs, varying, rtol)


def integrate(problem: Problem, near: Trajectory | None = None) -> Trajectory:
    """`near` is for other inputs. A solution that needs far more steps counts as a blow-up, to save the time."""
    if near and near.mesh.size <= OVERGROWN * (near.first_steps or np.inf):
        guess = near.states + near.slopes @ (problem.inputs - near.problem.inputs)[problem.varying]
        with suppress(BlowUp):
            return _refined(Trajectory(problem, near.mesh, guess[:, 1:], near.first_steps), MOST_PIECES)
    most = min(GUESS_STEPS, MOST_GROWTH * near.mesh.size) if near else GUESS_STEPS
    steps = _lsoda(problem, GUESS_RTOL, most)
    with suppress(BlowUp):
        return _refined(_first_trajectory(problem, steps, GUESSES_IN_A_STEP), MOST_GROWTH)
    return _refined(_first_trajectory(problem, _lsoda(problem, GUESS_RTOL**2, most), 1), MOST_PIECES)


def simulate(problem: Problem) -> Array:
    """The states at the times by LSODA alone, and NaN where it has not come."""
    states = np.full((problem.times.size, problem.system.n), np.nan)
    states[problem.times == 0] = problem.inputs[: problem.system.n]
    with suppress(BlowUp):
        for solver in _steps(problem, max(problem.rtol / 100, 200 * EPS), GUESS_STEPS):
            if (passed := (solver.t_old < problem.times) & (problem.times <= solver.t)).any():
                states[passed] = solver.dense_output()(problem.times[passed]).T
    return states


def _refined(trajectory: Trajectory, growth: int) -> Trajectory:
    """With at most `growth` times the steps, apart from the few that close in on kinks."""
    most = growth * trajectory.mesh.size + SPLITS * MOST_PIECES
    for _ in range(SPLITS):
        if (excess := trajectory.excess()).max() <= 1:
            trajectory.first_steps = trajectory.first_steps or trajectory.mesh.size
            return trajectory
        pieces = np.where(excess > 1, np.minimum(np.ceil(2 * excess ** (1 / POINTS)), MOST_PIECES), 1)
        if pieces.sum() > most:
            break
        trajectory = trajectory.split(pieces.astype(np.intp))
    raise BlowUp


def _steps(problem: Problem, rtol: float, most: int) -> Iterator[Any]:
    """LSODA after each of its steps."""
    from scipy.integrate import LSODA  # slow to import

    def rates(t: float, x: Array) -> Array:
        return np.asarray(problem.sense * problem.rates(x, np.array([t])).value)

    if not all_finite(problem.inputs):
        raise BlowUp
    first = problem.inputs[: problem.system.n]
    with _LSODA:
        solver = LSODA(rates, 0.0, first, problem.times[-1], rtol=rtol, atol=GUESS_ATOL * (largest(first) or 1.0))
        for _ in range(most):
            if solver.step() or not (solver.t > solver.t_old and all_finite(solver.y)):
                break
            yield solver
            if solver.status != "running":
                return
    raise BlowUp


def _lsoda(problem: Problem, rtol: float, most: int) -> list[tuple[float, Array]]:
    first = problem.inputs[: problem.system.n]
    return [(0.0, first), *((solver.t, solver.y.copy()) for solver in _steps(problem, rtol, most))]


def _first_trajectory(problem: Problem, steps: list[tuple[float, Array]], stride: int) -> Trajectory:
    times, states = zip(*steps, strict=True)
    mesh = np.union1d(times[::stride], problem.times)
    points = mesh[:-1, None] + np.diff(mesh)[:, None] * (NODES[1:] + 1) / 2
    return Trajectory(problem, mesh, np.stack([np.interp(points, times, x) for x in np.transpose(states)], axis=2))


def _with_starts(first: Array, Z: Array) -> Array:
    """Values at the collocation points, after those at the start of each step."""
    return np.concatenate([np.concatenate([first[None], Z[:-1, -1]])[:, None], Z], axis=1)


def _sizes(values: Array) -> Array:
    """Of each entry on each step."""
    own = np.abs(values).max(axis=1)
    return np.asarray(np.maximum(own, LEAST_SIZE * own.max(axis=0)))
