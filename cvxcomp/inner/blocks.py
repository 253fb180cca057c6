"""Which places of a tape belong to one small block of its outputs, and which are shared among blocks.

In a bundle adjustment a block is the two residuals of one observation. Its projection belongs to it, while the
rotation of its camera is shared. Variables always count as shared.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxcomp.inner.level import Level
from cvxcomp.inner.operator import Operator
from cvxcomp.linalg.arrays import Array, Matrix, distinct, row_counts, row_of_entries, row_slice

SHARED, UNUSED = -1, -2
TALLEST = 16  # rows in a block: each costs a sweep
WIDEST = 64  # shared places that a block reads: each costs two sweeps of the Hessian


class Blocks:
    """The arguments of all levels are numbered in a row, and the outputs follow them.

    `reads` has a row for each place, with its coefficient in each argument. An argument `feeds` one place, or one of
    the outputs, which are numbered after the places. `block` has the block of each of those, or a negative label.
    """

    def __init__(self, levels: Sequence[Level], output: Operator, n: int, varies: Array) -> None:
        size, operators = varies.size, [*(level.operator for level in levels), output]
        self.starts = np.cumsum([0, *(operator.size for operator in operators)])
        self.feeds = np.full(self.starts[-1], size + output.size, np.int32)  # one further number stands for nothing
        self.feeds[self.starts[-2] :] = size + np.arange(output.size)
        for level, start in zip(levels, self.starts, strict=False):
            for batch in level.batches:
                outputs, inputs = batch.rule.jacobian_pattern(batch.width, batch.size)
                self.feeds[start + batch.inputs.start + inputs] = level.place.start + batch.outputs.start + outputs
        by_argument = [operator.sparse(size) for operator in operators]
        self.reads = sp.csr_array(sp.vstack(by_argument, format="csr").T)

        owner, label = np.full(size + output.size + 1, UNUSED, np.int32), np.arange(output.size, dtype=np.int32)
        owner[size:-1], owner[:n] = np.where(row_counts(by_argument[-1]) > WIDEST, SHARED, label), SHARED
        for level in reversed(levels):
            readers = row_slice(self.reads, level.place)
            own, label = _owners(readers, owner[self.feeds[readers.indices]], label)
            owner[level.place] = np.where(varies[level.place], own, UNUSED)
        owner[size:-1] = np.arange(output.size)
        self.block = np.where(owner < 0, owner, distinct(label)[1][owner]).astype(np.int32)


def is_entrywise(level: Level) -> bool:
    """Whether each of its arguments feeds at most one place."""
    return not level.implicit and all(
        batch.rule.batches or np.bincount(batch.jacobian_pattern[1]).max(initial=0) <= 1 for batch in level.batches
    )


def _owners(readers: Matrix, rows: Array, label: Array) -> tuple[Array, Array]:
    """A row for each place of a level, from the `rows` that own its readers, and the labels of the blocks after that.

    A place that several blocks read joins those, unless that makes a block too tall.
    """
    place, used, size = row_of_entries(readers), rows != UNUSED, readers.shape[0]
    place, rows = (place, rows) if used.all() else (place[used], rows[used])
    labels, own = np.append(label, np.int32(SHARED))[rows], np.full(size, UNUSED, np.int32)
    own[place] = rows
    own[place[rows == SHARED]] = SHARED
    differs = np.flatnonzero((place[1:] == place[:-1]) & (labels[1:] != labels[:-1]))
    differs = differs[own[place[differs]] != SHARED]
    if not differs.size:
        return own, label
    links = sp.coo_array((np.ones(differs.size, bool), (labels[differs], labels[differs + 1])), (label.size,) * 2)
    joined = connected_components(links, directed=False)[1][label]
    if np.bincount(joined).max() <= TALLEST:
        return own, joined
    own[place[differs]] = SHARED
    return own, label
