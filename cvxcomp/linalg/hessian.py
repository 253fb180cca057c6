"""A symmetric matrix with a low-rank part kept apart, so that one dense row does not fill it."""

from __future__ import annotations

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxcomp.linalg.arrays import (
    BEYOND_ROUNDING,
    EPS,
    NO_INDEX,
    NO_VALUES,
    Array,
    Matrix,
    added,
    dense,
    from_counts,
    largest,
    scaled,
    stack,
)


def long_row_length(n: int) -> float:
    """Above this many nonzeros, a row's outer product has more entries than 25 diagonals."""
    return float(5 * np.sqrt(n))


class Hessian:
    """matrix + rows' diag(weights) rows. A dense matrix comes without rows."""

    def __init__(self, matrix: Matrix, rows: Matrix = None, weights: Array = NO_VALUES) -> None:
        self.matrix, self.rows, self.weights = matrix, rows, weights
        self.is_dense = isinstance(matrix, np.ndarray)

    @staticmethod
    def zero(jacobian: Matrix) -> Hessian:
        """The zero matrix on a Jacobian's columns, stored as the Jacobian is."""
        n = jacobian.shape[1]
        return Hessian(
            np.zeros((n, n))
            if isinstance(jacobian, np.ndarray)
            else from_counts(NO_VALUES, NO_INDEX, np.zeros(n, int), n)
        )

    def __matmul__(self, d: Array) -> Array:
        product: Array = self.matrix @ d
        return product + self.rows.T @ (self.weights * (self.rows @ d)) if self.weights.size else product

    def __add__(self, other: Hessian) -> Hessian:
        """A sparse sum keeps the entries that are zero, so that its pattern, and with it an ordering, stays valid."""
        if self.is_dense or other.is_dense:
            return Hessian(self.toarray() + other.toarray())
        rows = [H.rows for H in (self, other) if H.weights.size]
        return Hessian(
            added(self.matrix, other.matrix), stack(rows) if rows else None, np.append(self.weights, other.weights)
        )

    def norm(self) -> float:
        """The size of the largest entry, to within the rank."""
        entries = self.matrix if self.is_dense else self.matrix.data
        size = largest(entries)
        if self.weights.size:
            size += float((abs(self.rows).max(axis=1).toarray().ravel() ** 2 * np.abs(self.weights)).max())
        return size

    def scaled(self, unit: Array, factor: float = 1.0) -> Hessian:
        """factor * diag(unit) H diag(unit)."""
        rows = scaled(self.rows, np.ones(self.weights.size), unit) if self.weights.size else None
        return Hessian(scaled(self.matrix, factor * unit, unit), rows, factor * self.weights)

    def diagonal(self) -> Array:
        diagonal: Array = self.matrix.diagonal()
        return diagonal + self.weights @ self.rows.multiply(self.rows) if self.weights.size else diagonal

    def shifted(self, shift: Array | float) -> Hessian:
        """H + diag(shift)."""
        shift = shift + np.zeros(self.matrix.shape[0])
        return self + Hessian(
            np.diag(shift)
            if self.is_dense
            else from_counts(shift, np.arange(shift.size), np.ones(shift.size, int), shift.size)
        )

    def padded(self, count: int) -> Hessian:
        """H with so many more variables, which have no curvature."""
        if self.is_dense:
            return Hessian(np.pad(self.matrix, (0, count)))
        rows = sp.hstack([self.rows, sp.csr_array((self.weights.size, count))], "csr") if self.weights.size else None
        return Hessian(sp.block_diag([self.matrix, sp.csr_array((count, count))], "csr"), rows, self.weights)

    def plus(self, rows: Matrix, weights: Array) -> Hessian:
        """H + rows' diag(weights) rows."""
        if not weights.size:
            return self
        if self.is_dense:
            rows = dense(rows)
            return Hessian(self.matrix + rows.T @ (weights[:, None] * rows))
        rows = sp.csr_array(rows)
        long = np.diff(rows.indptr) > long_row_length(rows.shape[1])
        short = rows[~long] if long.any() else rows
        matrix = self.matrix + short.T @ scaled(short, weights[~long], np.ones(rows.shape[1]))
        long &= weights != 0
        if not long.any():
            return Hessian(sp.csr_array(matrix), self.rows, self.weights)
        apart = stack([self.rows, rows[long]]) if self.weights.size else rows[long]
        return Hessian(sp.csr_array(matrix), apart, np.concatenate([self.weights, weights[long]]))

    def toarray(self) -> Array:
        return np.asarray(Hessian(dense(self.matrix)).plus(self.rows, self.weights).matrix)

    def square_root(self) -> Matrix:
        """F with F' F = H, for a positive semidefinite H. Its shape does not depend on H's rank."""
        if not self.is_dense and (self.weights > 0).all():
            n = self.matrix.shape[0]
            shifted = sp.csc_matrix(self.matrix + (BEYOND_ROUNDING * EPS * max(self.norm(), EPS)) * sp.eye_array(n))
            L, D, order = qdldl.Solver(shifted).factors()
            rows, cols = np.append(L.tocoo().col, np.arange(n)), np.append(L.tocoo().row, np.arange(n))
            entries = np.append(L.tocoo().data, np.ones(n)) * np.sqrt(np.maximum(D, 0.0))[rows]
            F = sp.csr_array((entries, (rows, order[cols])), (n, n))
            if not self.weights.size:
                return F
            if (D > 0).all():
                return stack([F, scaled(self.rows, np.sqrt(self.weights), np.ones(n))])
        matrix = self.toarray()
        unit = np.sqrt(np.maximum(matrix.diagonal(), EPS * self.norm()))  # so that units do not cost digits
        unit[unit == 0] = 1.0
        values, Q = np.linalg.eigh(matrix / unit / unit[:, None])
        return (Q * np.sqrt(np.maximum(values, 0.0))).T * unit
