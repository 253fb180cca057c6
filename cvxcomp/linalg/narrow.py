"""The directions in which a symmetric matrix M is nearly singular, to the accuracy of its products.

Forming M = A' A squares the condition number and loses those directions, but its small pivots still show where they
lie. Refinement with the products A' (A v) then recovers them, as in the corrected seminormal equations.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from cvxcomp.linalg.arrays import EPS, NO_VALUES, Array, accumulate, row_of_entries, with_entries
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, Sparse, system

NARROW = 1e-7  # of its diagonal entry: across a larger pivot, a slope of 1e-8 gains less than 1e-8
SHIFT = 100 * EPS  # of the diagonal: keeps the factorisation of a singular matrix going
SWEEPS = 3  # of refinement; each gains at least the nine digits that a pivot above NARROW leaves
MOST_IN_BLOCK = 60  # directions among coupled variables: each costs a few products, and fills a column


class Directions(NamedTuple):
    """At most one direction in each block of coupled variables, added up in `v`. The rest is by block."""

    v: Array
    entries: Array  # where each is one; -1 for a block that has none
    curvature: Array  # v' M v
    resolved: Array  # whether that is above its rounding error
    nested: Array  # whether it is narrow only together with earlier directions


class Narrow:
    """M must have ones, or minus ones, on its diagonal. It may be indefinite."""

    def __init__(self, M: Hessian, orderings: Orderings) -> None:
        kkt = None if M.is_dense or M.weights.size else system(M, M.matrix[:0], orderings)
        own = _own_pivots(kkt) if isinstance(kkt, Sparse) else None
        pivots = np.abs(_pivots(M) if own is None else own)
        self.entries = np.flatnonzero(pivots < NARROW)
        self.wide = pivots >= NARROW
        if kkt and own is not None and self.wide.all():
            self._kkt, self.factored = kkt, True
        else:
            self._kkt = system(_restricted(M, self.wide), M.matrix[:0], orderings, pivoting=M.is_dense)
            self.factored = self._kkt.factor(1.0 * ~self.wide, NO_VALUES, check=False)
        self.block = _blocks(M) if self.entries.size else np.zeros(pivots.size, np.intp)

    def solve(self, b: Array, refinements: int = 2) -> Array:
        """The solution of M d = b over the wide entries, with the others at zero."""
        return self._kkt.solve(b * self.wide, NO_VALUES, refinements)[0]

    def sums(self, values: Array) -> Array:
        """By block."""
        return accumulate(self.block, values, int(self.block.max()) + 1)

    def directions(self, times: Callable[[Array], Array], rounding: Callable[[Array], Array]) -> Iterator[Directions]:
        """For each narrow entry, a direction that is conjugate to the wide entries and to the earlier directions.

        `times` is the product with M, and `rounding` gives the error of v' M v by block.
        """
        earlier: list[Directions] = []
        waiting = self.entries
        while waiting.size and len(earlier) < MOST_IN_BLOCK:
            blocks, first = np.unique(self.block[waiting], return_index=True)
            v, entries = np.zeros(self.wide.size), np.full(int(self.block.max()) + 1, -1)
            v[waiting[first]], entries[blocks], waiting = 1.0, waiting[first], np.delete(waiting, first)
            for _ in range(SWEEPS):
                v -= self.solve(times(v))
            alone = np.abs(self.sums(v * times(v))) > rounding(v)
            for _ in range(SWEEPS if any(u.resolved.any() for u in earlier) else 0):
                image = times(v)
                for u in earlier:
                    v -= u.v * np.where(u.resolved, self.sums(u.v * image) / u.curvature, 0.0)[self.block]
                v -= self.solve(times(v))
            curvature = self.sums(v * times(v))
            resolved = np.abs(curvature) > rounding(v)
            earlier.append(Directions(v, entries, curvature, resolved, alone & ~resolved))
            yield earlier[-1]


def _own_pivots(kkt: Sparse) -> Array | None:
    """Those of a system, if its factorisation shows them."""
    kkt.primal_floor = SHIFT
    return kkt.ldl.pivots() if kkt.factor(np.zeros(kkt.n), NO_VALUES, check=False) else None


def _pivots(M: Hessian) -> Array:
    """Those of a factorisation without exchanges, each at its own entry. The low-rank part counts by its diagonal."""
    n = M.matrix.shape[0]
    if M.is_dense:
        factor, failed = lapack.dpotrf(M.matrix + SHIFT * np.eye(n))
        if not failed:
            return np.asarray(factor.diagonal() ** 2)
    apart = M.diagonal() - M.matrix.diagonal()
    try:
        _, D, order = qdldl.Solver(sp.csc_matrix(sp.csr_array(M.matrix) + sp.diags_array(apart + SHIFT))).factors()
    except (RuntimeError, ValueError):  # a pivot of an indefinite matrix is exactly zero
        return np.ones(n)
    return np.asarray(D[np.argsort(order)])


def _restricted(M: Hessian, kept: Array) -> Hessian:
    return M if kept.all() else M.scaled(1.0 * kept)


def _blocks(M: Hessian) -> Array:
    """A label for each entry, shared by those that M couples."""
    if M.is_dense:
        return np.asarray(connected_components(sp.csr_array(M.matrix), directed=False)[1])
    graph = with_entries(M.matrix, np.ones(M.matrix.nnz))
    if M.weights.size:  # each long row joins its entries to its first
        first = M.rows.indices[M.rows.indptr[row_of_entries(M.rows)]]
        graph = graph + sp.csr_array((np.ones(first.size), (first, M.rows.indices)), graph.shape)
    return np.asarray(connected_components(graph, directed=False)[1])
