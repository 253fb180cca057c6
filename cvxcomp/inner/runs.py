"""Long forms that need no matrix, as each term is one slot, or consecutive slots, times numbers."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cvxcomp.inner.form import Form
from cvxcomp.linalg.arrays import Array

ROWS_IN_RUN = 5000  # on average; with fewer, a call for each run costs more than one sparse product


class Run(NamedTuple):
    """The `rows` gain `factors` times the `places`, which are as many, or one."""

    rows: slice
    places: slice
    factors: Array | float

    def apply(self, v: Array, out: Array) -> None:
        part = v[self.places]
        if part.size > 1 or part[0] != 0:
            out[self.rows] += part if isinstance(self.factors, float) and self.factors == 1 else self.factors * part

    def add_adjoint(self, y: Array, out: Array) -> None:
        if self.places.stop - self.places.start > 1:
            Run(self.places, self.rows, self.factors).apply(y, out)
        elif isinstance(self.factors, float):
            out[self.places] += self.factors * y[self.rows].sum()
        else:
            out[self.places] += self.factors @ y[self.rows]


def runs_of(forms: Sequence[Form], starts: Sequence[int], position: Array) -> list[Run] | None:
    """The triplets of stacked forms as runs, if they are few."""
    found: dict[tuple[int, ...], Array] = {}
    for form, start in zip(forms, starts, strict=False):
        ends = [0, *(1 + np.flatnonzero(form.rows[1:] <= form.rows[:-1])), form.rows.size] if form.rows.size else []
        if (len(found) + len(ends)) * ROWS_IN_RUN > starts[-1]:
            return None
        for first, last in pairwise(ends):
            rows, places, factors = form.rows[first:last], position[form.cols[first:last]], form.vals[first:last]
            if (places != places[0]).any() and (places - rows != places[0] - rows[0]).any():
                return None
            if rows.size < (length := int(rows[-1] - rows[0]) + 1):
                factors = np.bincount(rows - rows[0], factors, length)
            key = start + int(rows[0]), start + int(rows[-1]) + 1, int(places[0]), int(places[-1]) + 1
            found[key] = found[key] + factors if key in found else factors
    runs = [Run(slice(*key[:2]), slice(*key[2:]), float(f[0]) if (f == f[0]).all() else f) for key, f in found.items()]
    return runs if len({(run.rows.start, run.places.start) for run in runs}) == len(runs) else None
