"""Powell's damped BFGS update. A large model keeps the last few pairs in place of a matrix.

Only the sum with the curvature of h's squares has to be positive definite, so it is the sum that is
updated, as in the structured method of Dennis, Martinez and Tapia.
"""

from __future__ import annotations

from collections import deque

import numpy as np
import scipy.sparse as sp

from cvxcomp.linalg.arrays import NO_VALUES, Array, Matrix, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale

POWELL_DAMPING = 0.2  # of the old curvature along a step: the least that an update keeps
FULL_UP_TO, PAIRS = 1000, 10  # variables; and the pairs that are kept beyond that


class Bfgs:
    def __init__(self) -> None:
        self._last: Point | None = None
        self._matrix: Array | None = None
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=PAIRS)

    def updated(self, point: Point, y: Array, scale: Scale) -> Hessian:
        """The estimate after the step to a new point."""
        last, self._last = self._last, point
        if last is not None and largest((point.x - last.x) / scale.unit) > 1e-12:
            self._update(point, point.x - last.x, point.pull(y) - last.pull(y), scale)
        if self._matrix is not None:
            return Hessian(self._matrix if isinstance(point.J, np.ndarray) else sp.csr_array(self._matrix))
        return self._unrolled(scale.metric) if self._pairs else Hessian.zero(point.J)

    def _update(self, point: Point, s: Array, change: Array, scale: Scale) -> None:
        if not change.any() and self._matrix is None:
            return
        if s.size > FULL_UP_TO and not isinstance(point.J, np.ndarray):
            self._pairs.append((s, change))
            return
        B = np.diag(_first_diagonal(scale.metric, s, change)) if self._matrix is None else self._matrix
        rows, stiffness = squares(point)
        known = rows.T @ (stiffness * (rows @ s))
        if stiffness.size:  # the rows have moved since the last update
            unit = scale.unit
            B = B + negative_part(Hessian(B).plus(rows, stiffness).scaled(unit)) / unit / unit[:, None]
        rows, weights = _correction(s, change + known, B @ s + known)
        self._matrix = B + rows.T @ (weights[:, None] * rows)

    def _unrolled(self, metric: Array) -> Hessian:
        diagonal = _first_diagonal(metric, *self._pairs[-1])
        rows, weights = np.zeros((0, diagonal.size)), NO_VALUES
        for s, change in self._pairs:
            more, factors = _correction(s, change, diagonal * s + rows.T @ (weights * (rows @ s)))
            rows, weights = np.vstack([rows, more]), np.append(weights, factors)
        return Hessian(sp.diags_array(diagonal, format="csr"), sp.csr_array(rows), weights)


def squares(point: Point) -> tuple[Matrix, Array]:
    """The rows of J under a plain square, and the curvature of h along each."""
    scalar = point.h.scalar
    rows = np.flatnonzero(scalar.quadratic)
    return point.J[rows], 1 / scalar.q[rows]


def negative_part(H: Hessian) -> Array:
    """The least matrix whose addition makes a dense H positive semidefinite."""
    values, Q = np.linalg.eigh(H.matrix)
    return np.asarray((Q * np.maximum(-values, 0.0)) @ Q.T)


def _first_diagonal(metric: Array, s: Array, change: Array) -> Array:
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
