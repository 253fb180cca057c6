"""Derivative rules for functions of one square matrix, given in column-major order."""

import math
from dataclasses import dataclass

import numpy as np

from cvxcomp.inner.rules import Rule
from cvxcomp.linalg.arrays import EPS, Array


def square_matrix(a: Array) -> Array:
    return a.reshape(math.isqrt(a.size), -1, order="F")


def _flat(tensor: Array) -> Array:
    """A derivative indexed (i, j, k, l) as a matrix from entry (i, j) to entry (k, l)."""
    return tensor.transpose(1, 0, 3, 2).ravel()


def _is_definite(matrix: Array) -> bool:
    return bool(np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix + matrix.T)[0] > 0)


class MatrixRule(Rule):
    """A function of a square matrix."""

    dense = True
    definite = False  # whether the matrix must be positive definite


@dataclass(frozen=True, eq=False)
class Inverse(MatrixRule):
    """X^-1. With `definite`, it is undefined unless X is positive definite."""

    definite: bool = False

    def value(self, a: Array) -> Array:
        X = square_matrix(a)
        if np.linalg.slogdet(X)[0] == 0 or (self.definite and not _is_definite(X)):
            return np.full(a.size, np.nan)
        return np.linalg.inv(X).ravel(order="F")

    def slopes(self, a: Array, u: Array) -> Array:
        Y = square_matrix(u)
        return _flat(-np.einsum("ik,lj->ijkl", Y, Y))

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        Y = square_matrix(u)
        half = np.einsum("li,jk->ijkl", Y @ square_matrix(w).T @ Y, Y)
        return _flat(half + half.transpose(2, 3, 0, 1))


class LogDeterminant(MatrixRule):
    """log det X for a positive definite X."""

    definite = True

    def value(self, a: Array) -> Array:
        X = square_matrix(a)
        return np.array([np.linalg.slogdet(X)[1] if _is_definite(X) else np.nan])

    def slopes(self, a: Array, u: Array) -> Array:
        return np.linalg.inv(square_matrix(a)).ravel()

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        Y = np.linalg.inv(square_matrix(a))
        return _flat(-w[0] * np.einsum("li,jk->ijkl", Y, Y))


class Determinant(MatrixRule):
    """det X. Its derivatives come from the singular values, so they hold at a singular X too."""

    def value(self, a: Array) -> Array:
        return np.array([np.linalg.det(square_matrix(a))])

    def slopes(self, a: Array, u: Array) -> Array:
        U, s, Vt = np.linalg.svd(square_matrix(a))
        others = np.where(np.eye(s.size, dtype=bool), 1.0, s).prod(axis=1)
        return np.ravel(np.linalg.det(U @ Vt) * (U * others) @ Vt, order="F")

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        U, s, Vt = np.linalg.svd(square_matrix(a))
        same = np.eye(s.size, dtype=bool)
        others = np.where(same[:, None] | same[None], 1.0, s).prod(axis=2) * ~same
        both = np.einsum("pq,ip,pj,kq,ql->ijkl", others, U, Vt, U, Vt, optimize=True)
        return _flat(w[0] * np.linalg.det(U @ Vt) * (both - both.transpose(0, 3, 2, 1)))


@dataclass(frozen=True, eq=False)
class EigenvalueSum(MatrixRule):
    """weights . eigenvalues of a symmetric X, in ascending order. Ties add no curvature."""

    weights: Array

    def value(self, a: Array) -> Array:
        if not np.isfinite(a).all():
            return np.array([np.nan])
        return np.array([self.weights @ np.linalg.eigvalsh(square_matrix(a))])

    def slopes(self, a: Array, u: Array) -> Array:
        _, Q = np.linalg.eigh(square_matrix(a))
        return np.ravel((Q * self.weights) @ Q.T)

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        values, Q = np.linalg.eigh(square_matrix(a))
        gaps = values[:, None] - values
        apart = np.abs(gaps) > np.sqrt(EPS) * np.abs(values).max()
        ratios = (self.weights[:, None] - self.weights) / np.where(apart, gaps, np.inf)
        return _flat(w[0] * np.einsum("pq,ip,jq,kp,lq->ijkl", ratios, Q, Q, Q, Q, optimize=True))
