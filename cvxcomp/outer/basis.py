"""The rows R of a face, as operators: R M for a vector or matrix M, and R' w."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from cvxcomp.linalg.arrays import Array, Matrix, dense, stack, take_rows


class Basis(Protocol):
    def apply(self, M: Matrix) -> Matrix: ...

    def adjoint(self, w: Array) -> Array: ...


@dataclass(frozen=True)
class Selection:
    """Some rows of the identity."""

    index: Array
    size: int

    def apply(self, M: Matrix) -> Matrix:
        return take_rows(M, self.index)

    def adjoint(self, w: Array) -> Array:
        result = np.zeros(self.size)
        result[self.index] = w
        return result


class Dense:
    """A matrix as it is."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix

    def apply(self, M: Matrix) -> Matrix:
        return (self.matrix if isinstance(M, np.ndarray) else sp.csr_array(self.matrix)) @ M

    def adjoint(self, w: Array) -> Array:
        return np.asarray(self.matrix.T @ w)


class Triplets(Dense):
    """A sparse matrix given by its entries."""

    DENSE_UP_TO = 4000  # entries; below this NumPy beats SciPy's overhead

    def __init__(self, rows: Array, cols: Array, vals: Array, shape: tuple[int, int]) -> None:
        if shape[0] * shape[1] <= self.DENSE_UP_TO:
            self.matrix = np.zeros(shape)
            self.matrix[rows, cols] = vals
        else:
            self.matrix = sp.csr_array((vals, (rows, cols)), shape)


@dataclass(frozen=True)
class Rotated:
    """`inner` applied to left' Z right, where the entries of Z stand in column-major order."""

    left: Array
    right: Array
    inner: Basis
    symmetric: bool

    def apply(self, M: Matrix) -> Matrix:
        rows, cols = len(self.left), len(self.right)
        count = M.size // (rows * cols) if M.ndim == 1 else M.shape[1]
        half = self.left.T @ dense(M).reshape(cols, rows, count)
        both = (self.right.T @ half.reshape(cols, -1)).reshape(-1, count)
        result = self.inner.apply(both[:, 0] if M.ndim == 1 else both)
        return result if isinstance(M, np.ndarray) else sp.csr_array(result)

    def adjoint(self, w: Array) -> Array:
        core = self.inner.adjoint(w).reshape(self.left.shape[1], self.right.shape[1], order="F")
        Z = self.left @ core @ self.right.T
        return np.ravel((Z + Z.T) / 2 if self.symmetric else Z, order="F")


@dataclass(frozen=True)
class Blocks:
    """Bases side by side on the diagonal: each with the entries that it reads and its number of rows."""

    parts: Sequence[tuple[slice, Basis, int]]

    def apply(self, M: Matrix) -> Matrix:
        results = [basis.apply(M[entries]) for entries, basis, _ in self.parts]
        return np.concatenate(results) if M.ndim == 1 else stack(results)

    def adjoint(self, w: Array) -> Array:
        results, used = [], 0
        for _, basis, count in self.parts:
            results.append(basis.adjoint(w[used : used + count]))
            used += count
        return np.concatenate(results)


@dataclass(frozen=True)
class Stacked:
    """The `count` rows of one basis, and below them those of another."""

    top: Basis
    count: int
    bottom: Basis

    def apply(self, M: Matrix) -> Matrix:
        results = [self.top.apply(M), self.bottom.apply(M)]
        return np.concatenate(results) if M.ndim == 1 else stack(results)

    def adjoint(self, w: Array) -> Array:
        return np.asarray(self.top.adjoint(w[: self.count]) + self.bottom.adjoint(w[self.count :]))
