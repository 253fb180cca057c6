"""Least-squares multiplier estimates on a manifold."""

from __future__ import annotations

import numpy as np

from cvxcomp.linalg.arrays import Array, Matrix
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, system
from cvxcomp.outer.base import Face
from cvxcomp.subproblem.problem import Scaled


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
