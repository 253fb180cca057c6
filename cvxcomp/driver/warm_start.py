"""What a solve remembers for the next one, and whether that fits a start."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxcomp.linalg.arrays import Array
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale

NEAR = 0.05  # of each entry's size
SHIFTED_SHARE = 0.5  # of the entries; the rest may be new, as are a measured state and the end of a horizon


@dataclass(frozen=True, eq=False)
class Memory:
    """How the last solve of a split ended. x and `size` hold the user's numbers; the scale knows its coordinates."""

    x: Array
    size: Array
    y: Array
    pattern: Array
    penalty: float
    scale: Scale

    def sources(self, given: Array) -> Array | None:
        """For each entry of a start, the entry of x that it continues. None if the start has nothing to do with x."""
        own = np.arange(given.size)
        if np.isnan(given).any():
            return None
        if np.array_equal(given, self.x):
            return own
        moved = self._shifted(given)
        if np.count_nonzero(moved != own) >= SHIFTED_SHARE * given.size:
            return moved
        return own if (np.abs(given - self.x) <= NEAR * self.size).all() else None

    def rows(self, point: Point, sources: Array) -> Array:
        """Each row of c continues the row of its kind that read the sources of its variables."""
        model = point.model
        if np.array_equal(sources, np.arange(sources.size)) or point.matrix_free or len(model.h.parts) > 1:
            return np.arange(model.m)
        reads = sp.csr_array(point.J, copy=True)
        reads.data[:] = 1.0
        # Sums of random whole numbers name the sets of variables exactly, in whatever order they are added.
        tags = np.random.default_rng(0).integers(2**36, size=model.n).astype(float)
        kinds = np.column_stack([*model.h.scalar.shape, model.objective])
        own = _numbered(np.column_stack([reads @ tags, kinds]))
        wanted = _numbered(np.column_stack([reads @ np.append(tags[sources], tags[sources.size :]), kinds]))
        rows = dict(zip(own, range(model.m), strict=True))
        return np.array([rows.get(key, row) for row, key in enumerate(wanted)])

    def _shifted(self, given: Array) -> Array:
        """The sources if each variable has moved by one offset. Its values that occur once in x give that away."""
        values, first, counts = np.unique(self.x, return_index=True, return_counts=True)
        at, sources = np.minimum(np.searchsorted(values, given), values.size - 1), np.arange(given.size)
        offsets = np.where((values[at] == given) & (counts[at] == 1), first[at] - sources, 0)
        for placement in self.scale.model.layout:
            entries = sources[placement.span]
            found, times = np.unique(offsets[entries][offsets[entries] != 0], return_counts=True)
            if found.size:
                moved = np.clip(entries + found[times.argmax()], 0, given.size - 1)
                sources[placement.span] = np.where(self.x[moved] == given[entries], moved, entries)
        return sources


def _numbered(keys: Array) -> list[bytes]:
    """Each row as bytes, together with the count of equal rows before it."""
    order, places = np.lexsort(keys.T), np.arange(len(keys))
    opens = np.append(True, (keys[order][1:] != keys[order][:-1]).any(axis=1))
    counts = np.empty(len(keys))
    counts[order] = places - np.maximum.accumulate(places * opens)
    numbered = np.ascontiguousarray(np.column_stack([keys, counts]))
    return list(numbered.view(f"V{numbered[0].nbytes}").ravel().tolist())
