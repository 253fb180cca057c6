"""A stack of forms as one constant matrix that acts on a tape's vector of slots."""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.inner.form import Form
from cvxcomp.inner.runs import ROWS_IN_RUN, runs_of
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import (
    LONG,
    NO_INDEX,
    NO_VALUES,
    Array,
    Matrix,
    absolute,
    compressed,
    dense,
    distinct,
    largest,
    repeated,
    transposed,
)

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


class Compact(NamedTuple):
    """A matrix over the places that are `used`."""

    used: Array
    matrix: Matrix
    transposed: Matrix


class Operator:
    """v -> offset + A v. `position` gives each of the graph's slots its place in v.

    If it is `merged`, all coefficients on one slot are summed beforehand, those of dense blocks too.
    """

    def __init__(self, forms: Sequence[Form], position: Array, merged: bool = False) -> None:
        self._forms = forms = [form.without_blocks() for form in forms] if merged else forms
        self._starts = starts = np.cumsum([0] + [form.size for form in forms]).tolist()
        self.size, self.merged, self._position = starts[-1], merged, position
        if self.size > LONG and not any(form.offset.any() for form in forms):
            self.offset = repeated(np.zeros(1), self.size)
        else:
            self.offset = np.concatenate([NO_VALUES, *[form.offset for form in forms]])
        self.blocks: list[tuple[slice, Any, Array]] = [
            (slice(start, start + form.size), matrix, position[cols])
            for form, start in zip(forms, starts, strict=False)
            for matrix, cols in form.blocks
        ]
        self.runs = runs_of(forms, starts, position) if self.size > ROWS_IN_RUN else None
        self._last_adjoints: dict[int, tuple[Array, Array | float]] = {}
        self.entries = sum(form.vals.size for form in forms) + sum(matrix.size for _, matrix, _ in self.blocks)

    def own_triplets(self) -> tuple[Array, Array, Array]:
        """The rows, columns and values of A without its dense blocks. They are large, and so are not kept."""
        forms = self._forms
        return (
            np.concatenate([NO_INDEX, *[f.rows + start for f, start in zip(forms, self._starts, strict=False)]]),
            self._position[np.concatenate([NO_INDEX, *[form.cols for form in forms]])],
            np.concatenate([NO_VALUES, *[form.vals for form in forms]]),
        )

    @cached_property
    def compact(self) -> Compact:
        rows, cols, vals = self.own_triplets()
        used, where = distinct(cols)
        shape = self.size, used.size
        if shape[0] * shape[1] <= max(DENSE_UP_TO, 3 * vals.size):
            matrix: Matrix = np.bincount(rows * shape[1] + where, vals, shape[0] * shape[1])
            matrix = matrix.astype(float, copy=False).reshape(shape)
        else:
            matrix = sp.csr_array((vals, (rows.astype(np.int32), where.astype(np.int32))), shape)
        return Compact(used, matrix, transposed(matrix))

    def reads(self, places: Array) -> bool:
        """Whether it reads one of the places that a mask selects."""
        own = [self.compact.used] if self.runs is None else [run.places for run in self.runs]
        return any(places[cols].any() for cols in [*own, *(cols for _, _, cols in self.blocks)])

    def apply(self, v: Array) -> Array:
        """A v."""
        if self.runs is None:
            used, matrix, _ = self.compact
            result: Array = matrix @ v[used]
        else:
            result = np.zeros(self.size)
            for run in self.runs:
                run.apply(v, result)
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
        if self.runs is None:
            used, _, matrix = self.compact
            out[used] += matrix @ y
        for run in self.runs or ():
            run.add_adjoint(y, out)
        for k, (rows, matrix, cols) in enumerate(self.blocks):
            part, last = y[rows], self._last_adjoints.get(k)
            if last is None or not np.array_equal(last[0], part):  # a stopping test repeats a step's last product
                last = self._last_adjoints[k] = part.copy(), matrix.T @ part if part.any() else 0.0
            out[cols] += last[1]

    @cached_property
    def absolute(self) -> Operator:
        """The operator with every coefficient replaced by its size, for products. Its offset is as it was."""
        twin = copy(self)
        twin._last_adjoints = {}
        if self.runs is None:
            used, matrix = self.compact.used, absolute(self.compact.matrix)
            twin.compact = Compact(used, matrix, transposed(matrix))
        else:
            twin.runs = [run._replace(factors=np.abs(run.factors)) for run in self.runs]
        twin.blocks = [(rows, Sizes(matrix), cols) for rows, matrix, cols in self.blocks]
        return twin

    def triplets(self) -> tuple[Array, Array, Array]:
        """All of A as rows, columns and values."""
        if self.merged:
            entries = sp.coo_array(self.compact.matrix)
            return entries.row.astype(np.intp), self.compact.used[entries.col], entries.data
        parts = [self.own_triplets()]
        for rows, matrix, cols in self.blocks:
            i, j = np.nonzero(matrix)
            parts.append((i + rows.start, cols[j], matrix[i, j]))
        rows_, cols_, vals_ = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return rows_, cols_, vals_

    def sparse(self, width: int) -> Matrix:
        """All of A as a CSR array over so many places."""
        if self.blocks or self.runs is not None or isinstance(self.compact.matrix, np.ndarray):
            rows, cols, vals = self.triplets()
            return sp.csr_array((vals, (rows.astype(np.int32), cols.astype(np.int32))), (self.size, width))
        used, matrix, _ = self.compact
        return compressed(
            matrix.data, used.astype(matrix.indices.dtype)[matrix.indices], matrix.indptr, (self.size, width)
        )

    def columns(self, wanted: Array) -> Array:
        """The dense columns of A for the ascending places `wanted`."""
        result = np.zeros((self.size, wanted.size))
        for rows, matrix, cols in [(slice(None), self.compact.matrix, self.compact.used), *self.blocks]:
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
        for rows, matrix, cols in [(slice(None), self.compact.matrix, self.compact.used), *self.blocks]:
            late = cols >= first
            if late.any():
                parts.append((rows, matrix if late.all() else matrix[:, late], cols[late] - first))
        return parts
