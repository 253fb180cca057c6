"""The curvature B of the subproblem: the Hessian of the Lagrangian made convex, or damped BFGS."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxcomp.algorithm.state import State
from cvxcomp.linalg.arrays import NO_VALUES, Array, Matrix, largest, scaled
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import system
from cvxcomp.model.point import Point
from cvxcomp.subproblem.active_set import affordable

STIFFENING = (1.0, 10.0, 100.0, 1e3)  # times the Hessian's size, across a manifold that has settled
SHIFTS = (1e-4, 1e-3, 1e-2, 0.1, 0.3)  # shares of the diagonal that makes a sparse Hessian dominant
DEFINITE = 1e-12  # relative: a matrix that this shift makes positive definite counts as convex
COSTLY_FROM = 100  # variables
FAST_FALL = 0.8
POWELL_DAMPING = 0.2
FULL_BFGS_UP_TO, BFGS_PAIRS = 1000, 10


class Curvature:
    """A source of the Hessian of the Lagrangian."""

    def __init__(self) -> None:
        self._pattern, self._misfit = NO_VALUES, np.inf

    def estimate(self, state: State) -> Hessian:
        raise NotImplementedError

    def hessian(self, state: State) -> Hessian:
        """The estimate, unless a fit is falling fast.

        Its residuals are then heading for zero, and so is their share of the Hessian. Leaving that
        out, as Fletcher and Xu do, gives Gauss-Newton steps, which go astray less often.
        """
        model, point = state.model, state.point
        if model.is_fit and not state.restoring:
            last, self._misfit = self._misfit, float(point.values[~model.linear].sum())
            if self._misfit <= FAST_FALL * last:
                return Hessian.zero(point.J)
        return self.estimate(state)

    def convexified(self, state: State, W: Hessian) -> tuple[Hessian, bool]:
        """A matrix near W that makes the subproblem convex, and whether it relies on h's squares for that.

        Once the manifold has settled, curvature across it is added first. That leaves the step along
        the manifold as it is, and so keeps Newton's rate.
        """
        unit, pattern = state.scale.unit, state.certificate.pattern
        settled, self._pattern = np.array_equal(pattern, self._pattern), pattern
        H = W.scaled(unit)
        size = H.norm()
        if size == 0 or _is_convex(state, H, DEFINITE * size):
            return W, False
        if H.weights.size:
            H = Hessian(H.matrix, H.rows[H.weights > 0], H.weights[H.weights > 0])
        rows, stiffness = squares(state)
        rows = scaled(rows, np.ones(stiffness.size), unit)
        total = H.plus(rows, stiffness)
        for normals, weights in _stiffenings(state, size * settled):
            if _is_convex(state, total.plus(normals, weights), DEFINITE * max(size, largest(weights))):
                return H.plus(normals, weights).scaled(1 / unit), bool(stiffness.size)
        lack = _negative_part(total) if H.is_dense else _lacking_diagonal(state, total)
        return Hessian(H.matrix + lack, H.rows, H.weights).scaled(1 / unit), bool(stiffness.size)


class Exact(Curvature):
    """The Hessian of the Lagrangian itself."""

    def estimate(self, state: State) -> Hessian:
        W = None if _at_vertex(state) else state.point.hessian(state.y, state.weights[0])
        return W if W is not None and np.isfinite(W.norm()) else Hessian.zero(state.point.J)


def _at_vertex(state: State) -> bool:
    """Whether the kinks of a large robust fit pin all variables, which leaves a costly Hessian nothing to do."""
    model = state.model
    kinks = model.objective & model.scalar & ~model.smooth & ~model.linear
    if model.n < COSTLY_FROM or model.penalised.any() or np.count_nonzero(kinks) < 2 * model.n:
        return False
    return not state.journal.iterations or int(np.count_nonzero(state.certificate.pattern[kinks] == 0)) >= model.n


def squares(state: State) -> tuple[Matrix, Array]:
    """The rows of J under a plain square, and the curvature of h along each."""
    scalar = state.model.h.scalar
    rows = np.flatnonzero(scalar.quadratic & (not state.restoring))
    return state.point.J[rows], 1 / scalar.q[rows]


def _stiffenings(state: State, size: float) -> Iterator[tuple[Matrix, Array]]:
    """Ever more curvature across the manifold, beginning with none."""
    yield state.point.J[:0], NO_VALUES
    if size and affordable(standard := state.subproblem(0.0).standard):
        face = standard.h.identify(standard.c, standard.multipliers(state.y))
        normals = face.basis.apply(standard.J)[face.compliance == 0]
        for factor in STIFFENING if normals.shape[0] else ():
            yield normals, np.full(normals.shape[0], factor * size)


def _is_convex(state: State, H: Hessian, shift: Array | float) -> bool:
    shift = shift + np.zeros(H.matrix.shape[0])
    if H.is_dense:
        return not lapack.dpotrf(H.matrix + np.diag(shift), lower=1)[1]
    shifted = Hessian(H.matrix + sp.diags_array(shift, format="csr"), H.rows, H.weights)
    return system(shifted, H.matrix[:0], state.solver.workspace.orderings).factor(0 * shift, NO_VALUES)


def _negative_part(H: Hessian) -> Array:
    values, Q = np.linalg.eigh(H.matrix)
    return np.asarray((Q * np.maximum(-values, 0.0)) @ Q.T)


def _lacking_diagonal(state: State, H: Hessian) -> Matrix:
    """Enough of the least diagonal that would make a sparse H diagonally dominant."""
    diagonal = H.matrix.diagonal()
    lack = np.maximum(abs(H.matrix).sum(axis=1) - np.abs(diagonal) - diagonal, 0.0) + DEFINITE * H.norm()
    floor = np.maximum(-diagonal, 0.0)
    share = next((share for share in SHIFTS if _is_convex(state, H, floor + share * lack)), 1.0)
    return sp.diags_array(floor + share * lack, format="csr")


class Bfgs(Curvature):
    """Powell's damped BFGS update. A large model keeps the last few pairs in place of a matrix.

    Only the sum with the curvature of h's squares has to be positive definite, so it is the sum that
    is updated, as in the structured method of Dennis, Martinez and Tapia.
    """

    def __init__(self) -> None:
        super().__init__()
        self._last: Point | None = None
        self._matrix: Array | None = None
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=BFGS_PAIRS)

    def estimate(self, state: State) -> Hessian:
        point, last, self._last = state.point, self._last, state.point
        if last is not None and largest((point.x - last.x) / state.scale.unit) > 1e-12:
            self._update(state, point.x - last.x, point.pull(state.y) - last.pull(state.y))
        if self._matrix is not None:
            return Hessian(self._matrix if isinstance(point.J, np.ndarray) else sp.csr_array(self._matrix))
        return self._unrolled(state) if self._pairs else Hessian.zero(point.J)

    def _update(self, state: State, s: Array, change: Array) -> None:
        if not change.any() and self._matrix is None:
            return
        if s.size > FULL_BFGS_UP_TO and not isinstance(state.point.J, np.ndarray):
            self._pairs.append((s, change))
            return
        B = np.diag(_first_diagonal(state, s, change)) if self._matrix is None else self._matrix
        rows, stiffness = squares(state)
        known = rows.T @ (stiffness * (rows @ s))
        if stiffness.size:  # the rows have moved since the last update
            unit = state.scale.unit
            B = B + _negative_part(Hessian(B).plus(rows, stiffness).scaled(unit)) / unit / unit[:, None]
        rows, weights = _correction(s, change + known, B @ s + known)
        self._matrix = B + rows.T @ (weights[:, None] * rows)

    def _unrolled(self, state: State) -> Hessian:
        diagonal = _first_diagonal(state, *self._pairs[-1])
        rows, weights = np.zeros((0, diagonal.size)), NO_VALUES
        for s, change in self._pairs:
            more, factors = _correction(s, change, diagonal * s + rows.T @ (weights * (rows @ s)))
            rows, weights = np.vstack([rows, more]), np.append(weights, factors)
        return Hessian(sp.diags_array(diagonal, format="csr"), sp.csr_array(rows), weights)


def _first_diagonal(state: State, s: Array, change: Array) -> Array:
    metric = state.scale.metric
    return np.asarray(metric * np.sqrt((change**2 / metric).sum() / (s**2 * metric).sum()))


def _correction(s: Array, change: Array, Bs: Array) -> tuple[Array, Array]:
    """The two rank-one terms of an update."""
    old, new = float(s @ Bs), float(s @ change)
    if not old > 0:
        return np.zeros((0, s.size)), NO_VALUES
    if new < POWELL_DAMPING * old:
        share = (1 - POWELL_DAMPING) * old / (old - new)
        change = share * change + (1 - share) * Bs
    return np.array([change, Bs]), np.array([1 / float(s @ change), -1 / old])
