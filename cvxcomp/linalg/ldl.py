"""The sparse factorisation L D L' of [H, R'; R, diagonal], for one pattern and many values."""

from __future__ import annotations

from typing import Any

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from cvxcomp.linalg import multifrontal
from cvxcomp.linalg.arrays import Array, Matrix, distinct, row_of_entries
from cvxcomp.linalg.multifrontal import Multifrontal

PIVOT_THRESHOLD = 1e-3  # of the largest entry in its column: a smaller diagonal pivot is passed over
STATIC_FLOOR = 1e-10  # the regularisation with which fixed pivots count the inertia, for data of size one
HEAVY_FILL = 8  # entries of L for each of the matrix: on grids, dense fronts win from about here
WIDE_BAND, SOLID = 200, 6  # the band's square over the size stays near 1 on a flat grid, and grows on a solid one
HUB = 10  # times the root of the size: a row with more entries is ordered last anyway
LONG_COLUMNS, MUCH_WORK = 150, 1e8  # of L, weighted by their length; and multiplications: from here dense fronts win
NEARLY_FULL = 0.12  # of the size: from this band it pays to count the fill before factoring


class Static:
    """qdldl, whose pivots are fixed by the pattern. It is the fastest while the factors stay sparse."""

    def __init__(self, upper: Matrix) -> None:
        self._upper = upper
        self._solver: Any = None

    def factor(self, entries: Array) -> bool:
        self._upper.data = entries
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._upper, upper=True)
            else:
                self._solver.update(self._upper, upper=True)
        except (RuntimeError, ValueError):
            self._solver = None
        return self._solver is not None

    def pivots(self) -> Array:
        """Each at its own entry."""
        _, D, order = self._solver.factors()
        pivots = np.empty(D.size)
        pivots[order] = D
        return pivots

    def negative_pivots(self) -> int:
        pivots = self._solver.factors()[1]
        return int(np.count_nonzero(pivots < 0)) if pivots.all() else -1

    def solve(self, rhs: Array) -> Array:
        solution: Array = self._solver.solve(rhs)
        return solution


class Lu:
    """SciPy's SuperLU, which pivots for stability where FERAL is missing. It gives no inertia, so qdldl adds that."""

    def __init__(self, upper: Matrix, unknowns: int) -> None:
        self._upper, self._inertia = upper.copy(), Static(upper)
        self._diagonal, self._unknowns = upper.indptr[1:] - 1, unknowns

    def factor(self, entries: Array) -> bool:
        self._upper.data = entries
        try:
            full = sp.csc_matrix(self._upper + sp.triu(self._upper, 1).T)
            self._lu = splu(full, "MMD_AT_PLUS_A", PIVOT_THRESHOLD, options={"SymmetricMode": True})
        except RuntimeError:
            return False
        return bool(np.isfinite(entries).all())

    def negative_pivots(self) -> int:
        entries, (own, rows) = self._upper.data.copy(), np.split(self._diagonal, [self._unknowns])
        entries[own] += STATIC_FLOOR
        entries[rows] = np.copysign(np.maximum(np.abs(entries[rows]), STATIC_FLOOR), entries[rows])
        return self._inertia.negative_pivots() if self._inertia.factor(entries) else -1

    def solve(self, rhs: Array) -> Array:
        return np.asarray(self._lu.solve(rhs))


class SparseLdl:
    """`diagonal` says where the diagonal stands among the entries of the upper triangle."""

    def __init__(self, H: Matrix, R: Matrix, pivoting: bool, may_fill: bool) -> None:
        (k, n), of = R.shape, row_of_entries(H)
        self._lower = np.flatnonzero(H.indices <= of)
        size = n + k
        columns = np.concatenate([of[self._lower], n + row_of_entries(R), np.arange(size)])
        rows = np.concatenate([H.indices[self._lower], R.indices, np.arange(size)])
        keys, places = distinct(columns * size + rows)
        self._places, self.diagonal, self._count = places[:-size], places[-size:], keys.size
        starts = keys.searchsorted(size * np.arange(size + 1))
        upper = sp.csc_matrix((np.ones(keys.size), keys % size, starts), (size, size))
        self.factors: Static | Multifrontal | Lu = Static(upper)
        self.fills_lightly = False  # whether it has shown itself to, for all its band
        self.work = 0.0  # multiplications in a factorisation, if that may be nearly full
        self._suspect: Matrix | None = None  # the pattern, until a first factorisation has shown its fill
        if pivoting:
            self.factors = Multifrontal(upper) if multifrontal.installed() else Lu(upper, n)
        elif may_fill and multifrontal.installed() and (band := _band(upper)) > WIDE_BAND:
            fronts, solid = Multifrontal(upper, pivoting=False), band**2 > SOLID * size
            if band > NEARLY_FULL * size or not solid:
                counts = fronts.column_counts()
                self.work = float(counts @ counts)
            if solid:
                self.factors, self._suspect = fronts, upper
            elif self.work > max(LONG_COLUMNS * counts.sum(), MUCH_WORK):
                self.factors = fronts
        self.factored: Array | None = None  # the entries that the factors belong to

    def entries(self, H: Matrix, R: Matrix) -> Array:
        return np.bincount(self._places, np.concatenate([H.data[self._lower], R.data]), self._count).astype(float)

    def pivots(self) -> Array | None:
        return None if isinstance(self.factors, Lu) else self.factors.pivots()

    def factor(self, entries: Array) -> bool:
        self.factored = entries if self.factors.factor(entries) else None
        if self._suspect is not None and isinstance(self.factors, Multifrontal) and self.factored is not None:
            upper, self._suspect = self._suspect, None
            if self.factors.entries() < HEAVY_FILL * upper.nnz:
                self.factors, self.fills_lightly = Static(upper), True
                return self.factor(entries)
        return self.factored is not None


def _band(upper: Matrix) -> float:
    """A cheap sign of heavy fill: the mean reach of a row in band form."""
    size = upper.shape[0]
    if size < 4 * WIDE_BAND:
        return 0.0
    light = np.diff(upper.indptr) + np.bincount(upper.indices, minlength=size) <= HUB * np.sqrt(size)
    upper = upper if light.all() else upper[:, light][light]  # a few hubs widen any band, but fill little
    if (size := upper.shape[0]) < np.count_nonzero(~light):
        return float(light.size)
    full, place = sp.csr_matrix(upper + upper.T), np.empty(size, np.intp)
    place[reverse_cuthill_mckee(full, True)] = np.arange(size)
    return float(np.mean(place - np.minimum.reduceat(place[full.indices], full.indptr[:-1])))
