"""Derivative rules for functions of one square matrix, given in column-major order."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from cvxcomp.inner.rules import Pattern, Rule
from cvxcomp.linalg.arrays import EPS, MAX_SPARSE_ENTRIES, NO_INDEX, NO_VALUES, Array, require_memory


def square_matrix(a: Array) -> Array:
    return a.reshape(math.isqrt(a.size), -1, order="F")


def _flat(tensor: Array) -> Array:
    """A derivative indexed (i, j, k, l) as a matrix from entry (i, j) to entry (k, l)."""
    return tensor.transpose(1, 0, 3, 2).ravel()


def _inverse(matrix: Array) -> Array:
    """NaN if there is none. A singular matrix can pass for definite by rounding."""
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.full(matrix.shape, np.nan)


def _is_definite(matrix: Array) -> bool:
    return bool(np.isfinite(matrix).all() and not lapack.dpotrf(matrix + matrix.T)[1])


class MatrixProduct(Rule):
    """L R, for the shapes (p, k) and (k, q). As p k q products of entries, it would need a Jacobian row for each."""

    singular = False

    def __init__(self, p: int, k: int, q: int) -> None:
        self.p, self.k = p, k
        i, inner, j = np.indices((p, k, q)).reshape(3, -1)
        self.output, self.left, self.right = i + p * j, i + p * inner, p * k + inner + k * j

    def jacobian_pattern(self, inputs: int, outputs: int) -> Pattern:
        return np.tile(self.output, 2), np.concatenate([self.left, self.right])

    def hessian_pattern(self, inputs: int) -> Pattern:
        return np.concatenate([self.left, self.right]), np.concatenate([self.right, self.left])

    def value(self, a: Array) -> Array:
        L, R = np.split(a, [self.p * self.k])
        return np.ravel(R.reshape(-1, self.k) @ L.reshape(self.k, -1))  # the transposes, as entries go by columns

    def slopes(self, a: Array, u: Array) -> Array:
        return np.concatenate([a[self.right], a[self.left]])

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        return np.tile(w[self.output], 2)


class MatrixRule(Rule):
    """A function of a square matrix."""

    dense = True
    definite = False  # whether the matrix must be positive definite


class Inverse(MatrixRule):
    """X^-1."""

    def value(self, a: Array) -> Array:
        X = square_matrix(a)
        if np.linalg.slogdet(X)[0] == 0:
            return np.full(a.size, np.nan)
        return _inverse(X).ravel(order="F")

    def slopes(self, a: Array, u: Array) -> Array:
        Y = square_matrix(u)
        return _flat(-np.einsum("ik,lj->ijkl", Y, Y))

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        Y = square_matrix(u)
        half = np.einsum("li,jk->ijkl", Y @ square_matrix(w).T @ Y, Y)
        return _flat(half + half.transpose(2, 3, 0, 1))


class Factored(MatrixRule):
    """A function whose Hessian is applied through one factorisation, at the cube of the side for each direction."""

    dense, implicit = False, True

    def hessian_pattern(self, inputs: int) -> Pattern:
        return NO_INDEX, NO_INDEX

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        return NO_VALUES


def _stacked(directions: Array, height: int) -> Array:
    """Each column as a matrix."""
    return np.ascontiguousarray(directions.T.reshape(directions.shape[1], -1, height).mT)


def _columns(stack: Array) -> Array:
    return np.asarray(stack.mT.reshape(len(stack), -1).T)


class LogDeterminant(Factored):
    """log det X for a symmetric positive definite X."""

    definite = True

    def value(self, a: Array) -> Array:
        X = square_matrix(a)
        return np.array([np.linalg.slogdet(X)[1] if _is_definite(X) else np.nan])

    def slopes(self, a: Array, u: Array) -> Array:
        return _inverse(square_matrix(a)).ravel()

    def bend(self, a: Array, u: Array, w: Array, directions: Array) -> Array:
        Y = _inverse(square_matrix(a))
        return _columns(-w[0] * Y @ _stacked(directions, len(Y)) @ Y)


class TraceOfInverse(Factored):
    """The trace of X^-1 for a symmetric positive definite X."""

    definite = True

    def value(self, a: Array) -> Array:
        X = square_matrix(a)
        return np.array([np.trace(_inverse(X)) if _is_definite(X) else np.nan])

    def slopes(self, a: Array, u: Array) -> Array:
        Y = _inverse(square_matrix(a))
        return np.ravel(-Y @ Y)

    def bend(self, a: Array, u: Array, w: Array, directions: Array) -> Array:
        Y = _inverse(square_matrix(a))
        half = (w[0] * Y @ Y) @ _stacked(directions, len(Y)) @ Y
        return _columns(half + half.mT)


@dataclass(frozen=True, eq=False)
class Solve(Factored):
    """U = A^-1 B, for the arguments A and B."""

    side: int

    def parts(self, a: Array) -> tuple[Array, Array]:
        """A^-1, or NaN where there is none, and B."""
        A, B = square_matrix(a[: self.side**2]), a[self.side**2 :].reshape(self.side, -1, order="F")
        defined = _is_definite(A) if self.definite else np.isfinite(A).all() and np.linalg.slogdet(A)[0] != 0
        return np.asarray(_inverse(A) if defined else np.full(A.shape, np.nan), float), B

    def jacobian_pattern(self, inputs: int, outputs: int) -> Pattern:
        require_memory(float(inputs) * outputs, "The Jacobian of inv(A) @ B", MAX_SPARSE_ENTRIES)
        return super().jacobian_pattern(inputs, outputs)

    def value(self, a: Array) -> Array:
        Y, B = self.parts(a)
        return np.ravel(Y @ B, order="F")

    def slopes(self, a: Array, u: Array) -> Array:
        (Y, B), U = self.parts(a), u.reshape(self.side, -1, order="F")
        return np.hstack([np.kron(-U.T, Y), np.kron(np.eye(B.shape[1]), Y)]).ravel()

    def bend(self, a: Array, u: Array, w: Array, directions: Array) -> Array:
        return self._bend(a, w.reshape(self.side, -1, order="F"), directions, 0.0)

    def _bend(self, a: Array, W: Array, directions: Array, tied: float) -> Array:
        """The change in the gradient (-V U', V) of <W, U>, where V = A^-T W. If `tied`, W is B and moves with it."""
        (Y, B), n = self.parts(a), self.side
        U, V, dA, dB = Y @ B, Y.T @ W, _stacked(directions[: n * n], n), _stacked(directions[n * n :], n)
        dU, dV = Y @ (dB - dA @ U), Y.T @ (tied * dB - dA.mT @ V)
        return np.vstack([_columns(-dV @ U.T - V @ dU.mT), _columns(dV + tied * dU)])


class MatrixFraction(Solve):
    """The trace of B' A^-1 B for a positive definite A."""

    definite = True

    def value(self, a: Array) -> Array:
        Y, B = self.parts(a)
        return np.array([np.sum(B * (Y @ B))])

    def slopes(self, a: Array, u: Array) -> Array:
        Y, B = self.parts(a)
        U, V = Y @ B, Y.T @ B
        return np.concatenate([np.ravel(-V @ U.T, order="F"), np.ravel(U + V, order="F")])

    def bend(self, a: Array, u: Array, w: Array, directions: Array) -> Array:
        return np.asarray(w[0] * self._bend(a, a[self.side**2 :].reshape(self.side, -1, order="F"), directions, 1.0))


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
class EigenvalueSum(Factored):
    """weights . eigenvalues of a symmetric X, in ascending order. Ties add no curvature."""

    weights: Array

    def value(self, a: Array) -> Array:
        if not np.isfinite(a).all():
            return np.array([np.nan])
        return np.array([self.weights @ np.linalg.eigvalsh(square_matrix(a))])

    def slopes(self, a: Array, u: Array) -> Array:
        _, Q = np.linalg.eigh(square_matrix(a))
        return np.ravel((Q * self.weights) @ Q.T)

    def bend(self, a: Array, u: Array, w: Array, directions: Array) -> Array:
        values, Q = np.linalg.eigh(square_matrix(a))
        gaps = values[:, None] - values
        apart = np.abs(gaps) > np.sqrt(EPS) * np.abs(values).max()
        ratios = (self.weights[:, None] - self.weights) / np.where(apart, gaps, np.inf)
        return _columns(Q @ (w[0] * ratios * (Q.T @ _stacked(directions, len(Q)) @ Q)) @ Q.T)
