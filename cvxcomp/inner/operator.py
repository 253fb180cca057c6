"""A stack of forms as one constant matrix that acts on a tape's vector of slots."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcomp.inner.form import Form
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import NO_INDEX, NO_VALUES, Array, Matrix, dense, distinct, largest

DENSE_UP_TO = 50_000  # entries; below this a dense product beats the overhead of a sparse one
FEW_NONZEROS = 8  # a vector this many times shorter than its length is worth gathering columns for


class Sizes:
    """|A| for a dense A. Sizes need few digits, so single precision halves the memory and the time."""

    def __init__(self, matrix: Array, converted: bool = False) -> None:
        self.matrix = matrix if converted else np.abs(matrix, dtype=np.float32, casting="same_kind")

    @property
    def T(self) -> Sizes:
        return Sizes(self.matrix.T, converted=True)

    def __getitem__(self, key: Any) -> Sizes:
        return Sizes(self.matrix[key], converted=True)

    def __matmul__(self, v: Array) -> Array:
        size = largest(v) or 1.0
        scaled = v / size
        scaled[np.abs(scaled) < 1e-25] = 0.0  # subnormal products are a hundred times slower
        product = (self.matrix @ scaled.astype(np.float32)).astype(float) * size
        return np.where(np.isfinite(product), product, 0.0)  # an underestimate is the safe error


class Operator:
    """v -> offset + A v. `position` gives each of the graph's slots its place in v.

    If it is `merged`, all coefficients on one slot are summed beforehand, those of dense blocks too.
    """

    def __init__(self, forms: Sequence[Form], position: Array, merged: bool = False) -> None:
        forms = [form.without_blocks() for form in forms] if merged else forms
        starts = np.cumsum([0] + [form.size for form in forms]).tolist()
        self.size, self.merged = starts[-1], merged
        self.offset = np.concatenate([NO_VALUES, *[form.offset for form in forms]])
        self.rows = np.concatenate([NO_INDEX, *[f.rows + start for f, start in zip(forms, starts, strict=False)]])
        self.cols = position[np.concatenate([NO_INDEX, *[form.cols for form in forms]])]
        self.vals = np.concatenate([NO_VALUES, *[form.vals for form in forms]])
        self.blocks: list[tuple[slice, Any, Array]] = [
            (slice(start, start + form.size), matrix, position[cols])
            for form, start in zip(forms, starts, strict=False)
            for matrix, cols in form.blocks
        ]
        self.used, where = distinct(self.cols)
        shape = self.size, self.used.size
        if shape[0] * shape[1] <= max(DENSE_UP_TO, 3 * self.vals.size):
            entries = np.bincount(self.rows * shape[1] + where, self.vals, shape[0] * shape[1])
            self.matrix: Matrix = entries.astype(float, copy=False).reshape(shape)
        else:
            self.matrix = sp.csr_array((self.vals, (self.rows, where)), shape)
        self.transposed = self.matrix.T
        self._last_adjoints: dict[int, tuple[Array, Array | float]] = {}
        self.entries = self.vals.size + sum(matrix.size for _, matrix, _ in self.blocks)

    def apply(self, v: Array) -> Array:
        """A v."""
        result: Array = self.matrix @ v[self.used]
        for rows, matrix, cols in self.blocks:
            part = v[cols]
            if FEW_NONZEROS * np.count_nonzero(part) < part.size:
                support = np.flatnonzero(part)
                result[rows] += matrix[:, support] @ part[support]
            else:
                result[rows] += matrix @ part
        return result

    def add_adjoint(self, y: Array, out: Array) -> None:
        """out += A' y."""
        out[self.used] += self.transposed @ y
        for k, (rows, matrix, cols) in enumerate(self.blocks):
            part, last = y[rows], self._last_adjoints.get(k)
            if last is None or not np.array_equal(last[0], part):  # a stopping test repeats a step's last product
                last = self._last_adjoints[k] = part.copy(), matrix.T @ part if part.any() else 0.0
            out[cols] += last[1]

    @cached_property
    def absolute(self) -> Operator:
        """The operator with every coefficient replaced by its size."""
        twin = copy(self)
        twin.offset, twin.matrix = np.abs(self.offset), abs(self.matrix)
        twin._last_adjoints = {}
        twin.transposed = twin.matrix.T
        twin.blocks = [(rows, Sizes(matrix), cols) for rows, matrix, cols in self.blocks]
        return twin

    def triplets(self) -> tuple[Array, Array, Array]:
        """All of A as rows, columns and values."""
        parts = [(self.rows, self.cols, self.vals)]
        if self.merged:
            entries = sp.coo_array(self.matrix)
            return entries.row.astype(np.intp), self.used[entries.col], entries.data
        for rows, matrix, cols in self.blocks:
            i, j = np.nonzero(matrix)
            parts.append((i + rows.start, cols[j], matrix[i, j]))
        rows_, cols_, vals_ = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return rows_, cols_, vals_

    def columns(self, wanted: Array) -> Array:
        """The dense columns of A for the ascending places `wanted`."""
        result = np.zeros((self.size, wanted.size))
        for rows, matrix, cols in [(slice(None), self.matrix, self.used), *self.blocks]:
            place = np.minimum(wanted.searchsorted(cols), wanted.size - 1)
            mine = np.flatnonzero(wanted[place] == cols)
            if mine.size == wanted.size and (np.diff(place[mine]) > 0).all():
                result[rows] += dense(matrix if mine.size == cols.size else matrix[:, mine])
            elif mine.size:
                result[rows, place[mine]] += dense(matrix[:, mine])
        return result

    def parts_from(self, first: int) -> list[tuple[slice, Matrix, Array]]:
        """The pieces of A that read places from `first` on, with those places counted from `first`."""
        parts = []
        for rows, matrix, cols in [(slice(None), self.matrix, self.used), *self.blocks]:
            late = cols >= first
            if late.any():
                parts.append((rows, matrix if late.all() else matrix[:, late], cols[late] - first))
        return parts
