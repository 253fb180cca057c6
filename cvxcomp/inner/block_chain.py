"""The chain rule for many small blocks of outputs, in a few sweeps of the tape.

Each block gets a copy of every shared place that it reads. No two blocks then have anything in common, so one reverse
sweep gives the k-th row of all of them, and two sweeps give the j-th column of all their Hessians. The shared places
are few, and an ordinary sparse chain leads from x to them.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.inner.blocks import SHARED, WIDEST, Blocks
from cvxcomp.inner.level import Level
from cvxcomp.inner.operator import Operator
from cvxcomp.inner.rules import Pattern
from cvxcomp.inner.sparse_chain import Product, SparseChain, TooDense
from cvxcomp.linalg.arrays import (
    Array,
    Matrix,
    compressed,
    from_counts,
    ranges,
    row_counts,
    row_of_entries,
    row_slice,
    take_rows,
)
from cvxcomp.linalg.hessian import Hessian

DENSE_FROM = 0.25  # of the Jacobian's entries


class Triplets(NamedTuple):
    """An operator, as far as a sparse chain reads one."""

    size: int
    entries: tuple[Array, Array, Array]

    def triplets(self) -> tuple[Array, Array, Array]:
        return self.entries


class SharedLevel(NamedTuple):
    """The shared places of a level, renumbered. `slopes` and `curvatures` pick theirs among the whole level's."""

    operator: Triplets
    size: int
    place: slice
    jacobian_pattern: Pattern
    hessian_pattern: Pattern
    number: int
    slopes: Array
    curvatures: Array


class BlockChain:
    """Derivatives with respect to the first n places of a tape. `varies` marks the places that depend on those."""

    def __init__(self, levels: Sequence[Level], output: Operator, n: int, varies: Array, budget: float) -> None:
        self.levels, self.n, self.size, self.m = levels, n, varies.size, output.size
        self.blocks = blocks = Blocks(levels, output, n, varies)
        shared = np.flatnonzero(blocks.block == SHARED)
        if 2 * (shared.size - n) > np.count_nonzero(varies) - n:
            raise TooDense

        # The copies, block after block.
        of_rows, reads = blocks.block[self.size : -1], take_rows(blocks.reads, shared)
        source, reader = row_of_entries(reads), blocks.block[blocks.feeds[reads.indices]]
        cut, shape = reader >= 0, (of_rows.max() + 1, shared.size)
        self.copies = copies = sp.csr_array(
            (np.ones(np.count_nonzero(cut), np.int32), (reader[cut], source[cut])), shape
        )
        copies.data = np.arange(copies.nnz, dtype=np.int32)
        copy = copies[reader[cut], source[cut]]
        self.cut = sp.csr_array((reads.data[cut], (copy, reads.indices[cut])), (copies.nnz, reads.shape[1]))
        self.bent = np.zeros(copies.nnz, bool)  # those that some function reads
        self.bent[copy[reads.indices[cut] < blocks.starts[-2]]] = True
        if np.bincount(row_of_entries(copies)[self.bent]).max(initial=0) > WIDEST:
            raise TooDense

        inner = reader == SHARED
        self.shared_levels = _shared_levels(
            levels, blocks, shared, (reads.indices[inner], source[inner], reads.data[inner])
        )
        every = np.arange(shared.size)
        identity = Triplets(shared.size, (every, every, np.ones(shared.size)))
        self.shared = SparseChain(self.shared_levels, identity, n, shared.size, budget)
        columns, counts = copies.indices, row_counts(copies)
        if self.shared_levels:
            last = self.shared.last
            plan = Product(
                shape[0], row_of_entries(copies), columns, (last.starts, last.counts, last.columns), n, np.inf
            )
            self.through = sp.csr_array((plan.right + 1, (plan.target, plan.left)), (plan.columns.size, copies.nnz))
            columns, counts = plan.columns, plan.counts

        # Row k of each block is found by sweep k.
        order, heights = of_rows.argsort(kind="stable"), np.bincount(of_rows)
        self.sweep, self.sweeps = np.empty(self.m, np.intp), int(heights.max())
        self.sweep[order] = np.arange(self.m) - (heights.cumsum() - heights).repeat(heights)
        self.counts = counts[of_rows]
        entries = ranges((counts.cumsum() - counts)[of_rows], self.counts)
        self.columns, self.gather = columns[entries], entries * self.sweeps + self.sweep.repeat(self.counts)
        self.dense = self.columns.size >= DENSE_FROM * self.m * n
        steps = [level.place for level in levels if (blocks.block[level.place] >= 0).any()]
        self.steps = [(place, self._step(row_slice(blocks.reads, place))) for place in reversed(steps)]
        self.last_step = self._step(self.cut)

    def differentiate(self, slopes: Sequence[Array]) -> tuple[Matrix, Any]:
        """The Jacobian of the outputs, and what `hessian` needs."""
        by_argument, adjoints = self._by_argument(slopes), np.zeros((self.blocks.block.size, self.sweeps))
        adjoints[self.size + np.arange(self.m), self.sweep] = 1.0
        for place, step in self.steps:
            adjoints[place] = _folded(step, by_argument) @ adjoints
        entries = _folded(self.last_step, by_argument) @ adjoints
        S, arguments = self.shared.differentiate([slopes[level.number][level.slopes] for level in self.shared_levels])
        if self.shared_levels:
            T = self.through
            entries = compressed(S.data[T.data - 1], T.indices, T.indptr, T.shape) @ entries
        J = from_counts(entries.ravel()[self.gather], self.columns, self.counts, self.n)
        return J.toarray() if self.dense else J, (slopes, S, arguments)

    def hessian(self, found: Any, curvatures: Sequence[Array]) -> Hessian:
        """S' (the blocks' Hessians by their copies) S, plus that of the shared places."""
        (slopes, S, arguments), (rank, counts, partners, gather) = found, self._directions()
        by_argument, starts = self._by_argument(slopes), self.blocks.starts
        steps = [(place, step[0], _folded(step, by_argument)) for place, step in self.steps]
        last, reads = _folded(self.last_step, by_argument), self._arguments()
        columns, bends = np.zeros((rank.size, rank.max(initial=-1) + 1)), np.zeros(starts[-1])
        tangent, adjoints = np.zeros(self.size + rank.size), np.zeros(self.blocks.block.size)
        for j in range(columns.shape[1]):
            tangent[self.size :] = rank == j
            for k, level in enumerate(self.levels):
                moves = row_slice(reads, span := slice(*starts[k : k + 2])) @ tangent
                tangent[level.place], bends[span] = level.forward(slopes[k], moves), level.bend(curvatures[k], moves)
            for place, own, folded in steps:
                adjoints[place] = folded @ adjoints + own @ bends
            columns[:, j] = last @ adjoints + self.cut @ bends
        by_copy = from_counts(columns.ravel()[gather], partners, counts, S.shape[0])
        adder = from_counts(np.ones(rank.size), self.copies.indices, np.ones(rank.size, int), S.shape[0])
        total = sp.csr_array(adder.T) @ by_copy
        total = sp.csr_array(S.T) @ (total @ S) if self.shared_levels else total
        own = self.shared.hessian(
            arguments, [curvatures[level.number][level.curvatures] for level in self.shared_levels]
        )
        H = Hessian(sp.csr_array((total + total.T) / 2 + own.matrix), own.rows, own.weights)
        return Hessian(H.toarray()) if self.dense else H

    def _step(self, reads: Matrix) -> tuple[Matrix, Array]:
        """Some rows of coefficients, with the place that each entry's argument feeds."""
        return reads, self.blocks.feeds[reads.indices].astype(reads.indices.dtype, copy=False)

    def _by_argument(self, slopes: Sequence[Array]) -> tuple[Array, int]:
        """The slope of what each argument feeds, and the number of things that can be fed."""
        found = np.zeros(self.blocks.starts[-1])
        found[self.blocks.starts[-2] :] = 1.0
        for level, start, own in zip(self.levels, self.blocks.starts, slopes, strict=False):
            in_order = all(batch.rule.batches for batch in level.batches)
            found[slice(start, start + own.size) if in_order else start + level.jacobian_pattern[1]] = own
        return found, self.blocks.block.size

    def _arguments(self) -> Matrix:
        """Each argument in terms of the places of its own block, and then of the copies."""
        reads = self.blocks.reads
        private = (self.blocks.block[: self.size] >= 0).repeat(row_counts(reads))
        own = from_counts(
            reads.data[private],
            reads.indices[private],
            row_counts(reads) * (self.blocks.block[: self.size] >= 0),
            reads.shape[1],
        )
        return sp.csr_array(sp.vstack([own, self.cut], format="csr").T)

    def _directions(self) -> tuple[Array, Array, Array, Array]:
        """The direction in which each copy moves, or -1. Then the rows of the Hessians: lengths, places and sources."""
        block, bent = row_of_entries(self.copies), np.flatnonzero(self.bent)
        widths = np.bincount(block[bent], minlength=self.copies.shape[0])
        starts, rank = widths.cumsum() - widths, np.full(block.size, -1)
        rank[bent], counts = np.arange(bent.size) - starts[block[bent]], widths[block] * self.bent
        partners = self.copies.indices[bent][ranges(starts[block], counts)]
        return rank, counts, partners, ranges(np.arange(block.size) * widths.max(initial=0), counts)


def _folded(step: tuple[Matrix, Array], by_argument: tuple[Array, int]) -> Matrix:
    """The derivatives of places by some earlier ones, which are its rows."""
    (reads, feeds), (slopes, width) = step, by_argument
    return compressed(reads.data * slopes[reads.indices], feeds, reads.indptr, (reads.shape[0], width))


def _shared_levels(
    levels: Sequence[Level], blocks: Blocks, shared: Array, triplets: tuple[Array, Array, Array]
) -> list[SharedLevel]:
    """`triplets` are the coefficients of the shared places in the arguments that feed such."""
    found, (arguments, sources, values) = [], triplets
    for k, level in enumerate(levels):
        first, last = shared.searchsorted([level.place.start, level.place.stop])
        if first == last:
            continue
        start, stop = blocks.starts[k : k + 2]
        wanted = blocks.block[blocks.feeds[start:stop]] == SHARED
        number, mine = wanted.cumsum() - 1, (arguments >= start) & (arguments < stop)
        operator = Triplets(int(wanted.sum()), (number[arguments[mine] - start], sources[mine], values[mine]))
        (outputs, inputs), (rows, columns) = level.slope_pairs(), level.curvature_pairs()
        slopes, curvatures = np.flatnonzero(wanted[inputs]), np.flatnonzero(wanted[rows])
        jacobian = shared.searchsorted(level.place.start + outputs[slopes]) - first, number[inputs[slopes]]
        hessian = number[rows[curvatures]], number[columns[curvatures]]
        found.append(SharedLevel(operator, last - first, slice(first, last), jacobian, hessian, k, slopes, curvatures))
    return found
