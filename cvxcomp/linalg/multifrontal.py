"""FERAL, which works on dense fronts and pivots for stability. It is optional, as some platforms have no wheel."""

from __future__ import annotations

import threading
import weakref
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.linalg.arrays import Array, Matrix

try:
    import feral
except ImportError:
    feral = None


def installed() -> bool:
    return feral is not None


class Factors(NamedTuple):
    matrix: Any
    solver: Any


class PerThread(threading.local):
    """FERAL's objects may be neither used nor dropped in another thread, so each thread holds its own."""

    def __init__(self) -> None:
        self.factors: dict[weakref.ref[Multifrontal], Factors] = {}

    def forget_unused(self, *_: object) -> None:
        for owner in [owner for owner in list(self.factors) if owner() is None]:
            self.factors.pop(owner, None)


_THREAD = PerThread()


class Multifrontal:
    """A pivot that is small only for want of scaling would be delayed, and many such swell the factors a hundredfold.

    So with `pivoting` the matrix is equilibrated first, and without it no pivot is delayed.
    """

    def __init__(self, upper: Matrix, pivoting: bool = True) -> None:
        self._settings = {"scaling": "infnorm" if pivoting else "none", "static_pivoting": not pivoting}
        places = np.arange(1.0, upper.nnz + 1)
        self._lower = sp.csr_matrix(sp.csc_matrix((places, upper.indices, upper.indptr), upper.shape))
        self._order = self._lower.data.astype(np.intp) - 1
        self._key = weakref.ref(self, _THREAD.forget_unused)
        self._last: tuple[int, Array] | None = None  # the thread that factored last, and the values

    def factor(self, entries: Array) -> bool:
        return bool(np.isfinite(entries).all()) and self._factor(entries[self._order])

    def column_counts(self) -> Array:
        """The entries in each column of L, from the pattern alone."""
        return np.asarray(feral.analyze(self._matrix()).col_counts, float)

    def entries(self) -> int:
        return int(self._solver.factor_nnz)

    def pivots(self) -> Array | None:
        """Each at its own entry, unless some were taken in pairs."""
        factors, pivots = self._solver.factors(), np.empty(self._lower.shape[0])
        diagonal, pairs = map(np.asarray, factors.d_blocks())
        pivots[np.asarray(factors.perm)] = diagonal
        return None if pairs.any() or self._settings["scaling"] != "none" else pivots

    def negative_pivots(self) -> int:
        return int(self._solver.num_negative_eigenvalues)

    def solve(self, rhs: Array) -> Array:
        return np.asarray(self._solver.solve(rhs))

    def _matrix(self) -> Any:
        lower = self._lower
        return feral.CscMatrix(lower.shape[0], np.int64(lower.indptr), np.int64(lower.indices), lower.data)

    def _factor(self, values: Array) -> bool:
        if self._key not in _THREAD.factors:
            _THREAD.forget_unused()
            _THREAD.factors[self._key] = Factors(self._matrix(), feral.Solver(parallel=False, **self._settings))
        (matrix, solver), self._last = _THREAD.factors[self._key], (threading.get_ident(), values)
        matrix.set_values(values)
        try:
            return bool(solver.factor(matrix)[0] == feral.FactorStatus.SUCCESS)
        except feral.FeralError:
            return False

    @property
    def _solver(self) -> Any:
        """This thread's, with the factors of the last values."""
        assert self._last
        thread, values = self._last
        if thread != threading.get_ident() or self._key not in _THREAD.factors:
            self._factor(values)
        return _THREAD.factors[self._key].solver
