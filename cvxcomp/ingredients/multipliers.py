"""Least-squares multiplier estimates on a manifold."""

from __future__ import annotations

import numpy as np

from cvxcomp.linalg.arrays import Array, Matrix, largest, scaled
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, system
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.outer.base import Face
from cvxcomp.subproblem.problem import Scaled

NEAR_CONSTRAINTS = 0.05  # of a row's size: further from the constraints, a small singular value says nothing
TIKHONOV_POWER = 1.25  # of the violation: well above the square of a singular value of that size, and well below one
SMALLER, SAME_PULL = 0.5, 0.1  # the multipliers must shrink to this share, and J' y change by no more than this


def least_squares_multipliers(problem: Scaled, face: Face, y: Array, orderings: Orderings) -> Array:
    """The subgradient of the smooth extension, plus the multipliers of the equations that best cancel it."""
    y, equations = face.subgradient(problem.c, y), face.compliance == 0
    normals, w = face.basis.apply(problem.J)[equations], np.zeros(equations.size)
    w[equations] = least_change(normals, -(problem.J.T @ y), w[equations], orderings)[1]
    return y + face.basis.adjoint(w)


def least_change(R: Matrix, a: Array, b: Array, orderings: Orderings) -> tuple[Array, Array]:
    """The solution of d + R' w = a and R d = b."""
    kkt = system(Hessian.zero(R), R, orderings)
    return kkt.solve(a, b) if kkt.factor(np.ones(a.size), np.zeros(b.size), check=False) else (0 * a, 0 * b)


def stabilised(point: Point, y: Array, scale: Scale, orderings: Orderings) -> Array | None:
    """Much smaller multipliers with the same J' y, if the equalities are dependent enough to have such.

    Off the constraints, rows that depend on each other do so only to within the violation. The subproblem
    tells them apart by huge multipliers, which spoil the Hessian. Tikhonov's regularisation removes that part.
    """
    model = point.model
    rows = np.flatnonzero(model.scalar & ~model.objective & ~model.h.one_sided)
    violation, own = largest((point.violations / scale.rows)[rows]), y[rows] * scale.rows[rows]
    if not 0 < violation < NEAR_CONSTRAINTS or not own.any():
        return None
    R = scaled(point.J[rows], 1 / scale.rows[rows], scale.unit)
    kkt, pull = system(Hessian.zero(R), R, orderings), R.T @ own
    if not kkt.factor(np.ones(model.n), np.full(rows.size, violation**TIKHONOV_POWER), check=False):
        return None
    change, smaller = kkt.solve(pull, np.zeros(rows.size), 1)
    if np.linalg.norm(smaller) > SMALLER * np.linalg.norm(own) or largest(change) > SAME_PULL * largest(pull):
        return None
    y = y.copy()
    y[rows] = smaller / scale.rows[rows]
    return y
