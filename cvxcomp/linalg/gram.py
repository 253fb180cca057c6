"""The matrix J' diag(w) J of the normal equations, for one pattern of J and many values."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcomp.linalg.arrays import Array, Matrix, accumulate, row_counts, take_rows, with_entries
from cvxcomp.linalg.hessian import Hessian, long_row_length

MOST_SHAPES = 40  # of blocks; with more, a general sparse product costs less than a call for each
CHUNK = 100_000  # entries of a dense J that are weighted at once, which keeps them in the cache


class Gram:
    """Rows with the same columns form a dense block, and all blocks of one shape are multiplied in one call."""

    def __init__(self) -> None:
        self._shapes: list[tuple[Array, Array]] | None = None  # the rows of each block, and their entries

    def _plan(self, J: Matrix) -> list[tuple[Array, Array]]:
        counts, found = row_counts(J), []
        self._long = np.flatnonzero(counts > long_row_length(J.shape[1]))
        if not (rows := np.flatnonzero((counts > 0) & (counts <= long_row_length(J.shape[1])))).size:
            return []
        # Sums of random whole numbers name the sets of columns.
        n, ones = J.shape[1], with_entries(J, np.ones(J.nnz, np.int64))
        names = (ones @ np.random.default_rng(0).integers(2**56, size=n))[rows]
        order = names.argsort()
        starts = np.flatnonzero(np.append(True, np.diff(names[order]) != 0))
        rows, heights = rows[order], np.diff(starts, append=rows.size)
        widths = row_counts(J)[rows[starts]]
        shapes = np.unique(heights * (n + 1) + widths)
        if shapes.size > MOST_SHAPES:
            return []
        leaders = sp.csr_array(with_entries(J, np.ones(J.nnz, bool))[rows[starts]])
        self._pattern = pattern = sp.csr_array(sp.csc_array(sp.csr_array(leaders.T) @ leaders))  # that sorts its rows
        pattern.data, places = np.arange(pattern.nnz, dtype=np.intp), []
        for height, width in zip(*np.divmod(shapes, n + 1), strict=True):
            blocks = rows[starts[(heights == height) & (widths == width), None] + np.arange(height)]
            blocks = blocks[blocks[:, 0].argsort()]
            entries = J.indptr[blocks][..., None] + np.arange(width)
            columns = J.indices[entries[:, 0]]
            places.append(pattern[columns.repeat(width, axis=1).ravel(), np.tile(columns, width).ravel()])
            found.append((blocks, entries))
        self._places = np.concatenate(places)
        return found

    def __call__(self, J: Matrix, weights: Array) -> Hessian:
        if isinstance(J, np.ndarray):
            step = max(CHUNK // J.shape[1], J.shape[1])
            chunks = (slice(k, k + step) for k in range(0, len(J), step))
            return Hessian(sum(J[rows].T @ (weights[rows, None] * J[rows]) for rows in chunks))
        self._shapes = self._plan(J) if self._shapes is None else self._shapes
        if not self._shapes:
            rows = np.flatnonzero(weights)
            return Hessian.zero(J).plus(J[rows], weights[rows])
        products, used = np.empty(self._places.size), 0
        for rows, entries in self._shapes:
            blocks, (count, _, width) = J.data[entries], entries.shape
            out = products[used : (used := used + count * width**2)].reshape(count, width, width)
            np.matmul(blocks.transpose(0, 2, 1), blocks * weights[rows][..., None], out=out)
        short = Hessian(with_entries(self._pattern, accumulate(self._places, products, self._pattern.nnz)))
        return short.plus(take_rows(J, self._long), weights[self._long])
