"""Affine functions of the graph's slots. Every expression is lowered to one."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import (
    MAX_SPARSE_ENTRIES,
    NO_INDEX,
    NO_VALUES,
    Array,
    Shape,
    accumulate,
    dense,
    distinct,
    ranges,
    repeated,
    require_memory,
)

ZERO, ONE = np.zeros(1), np.ones(1)
SORTED_UP_TO, FEW_TAKES = 5000, 10  # triplets; sorting more pays only for a form that is cut into many parts
MERGE_ABOVE = 64  # merging repeated entries costs a sort, which tiny forms do not repay


class Degree(IntEnum):
    """How an expression depends on the variables."""

    LITERAL = 0
    PARAMETRIC = 1
    AFFINE = 2
    NONLINEAR = 3


class Form:
    """offset + A v, for the vector v of all slots, with entries in column-major order.

    A is the sum of triplets (rows, cols, vals) and of dense `blocks` (matrix, cols), which keep the
    user's dense data as they are. Slots are real; the coefficients may be complex.
    """

    origin: Any = None  # the operation whose output this is, entry for entry

    def __init__(
        self,
        shape: Shape,
        offset: Array,
        rows: Array = NO_INDEX,
        cols: Array = NO_INDEX,
        vals: Array = NO_VALUES,
        degree: Degree = Degree.LITERAL,
        blocks: Sequence[tuple[Array, Array]] = (),
    ) -> None:
        self.shape, self.size, self.offset, self.degree = shape, offset.size, offset, degree
        self.rows, self.cols, self.vals, self.blocks = rows, cols, vals, blocks

    @staticmethod
    def literal(value: Any) -> Form:
        array = value if type(value) is np.ndarray else dense(value)
        return Form(array.shape, array.ravel(order="F") * 1.0)

    @staticmethod
    def of_slots(start: int, shape: Shape, degree: Degree) -> Form:
        size = math.prod(shape)
        rows = np.arange(size)
        return Form(shape, repeated(ZERO, size), rows, rows + start, repeated(ONE, size), degree)

    @property
    def is_complex(self) -> bool:
        if self.offset.dtype.kind == "c" or self.vals.dtype.kind == "c":
            return True
        return bool(self.blocks) and any(matrix.dtype.kind == "c" for matrix, _ in self.blocks)

    @property
    def slots(self) -> Array:
        """The slots that the form reads, with repeats."""
        return np.concatenate([self.cols, *(cols for _, cols in self.blocks)]) if self.blocks else self.cols

    def triplets(self) -> tuple[Array, Array, Array]:
        """All of A as rows, columns and values."""
        parts = [(self.rows, self.cols, self.vals)]
        for matrix, cols in self.blocks:
            parts.append((np.arange(self.size).repeat(cols.size), np.tile(cols, self.size), matrix.ravel()))
        rows, cols, vals = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return rows, cols, vals

    def without_blocks(self) -> Form:
        """The same form, in triplets alone."""
        return Form(self.shape, self.offset, *self.triplets(), self.degree) if self.blocks else self

    def reshaped(self, shape: Shape) -> Form:
        form = Form(shape, self.offset, self.rows, self.cols, self.vals, self.degree, self.blocks)
        form.origin = self.origin
        return form

    def mapped(self, function: Callable[[Array], Array]) -> Form:
        """The form with an entrywise linear function applied to its coefficients."""
        blocks = [(function(matrix), cols) for matrix, cols in self.blocks] if self.blocks else []
        return Form(self.shape, function(self.offset), self.rows, self.cols, function(self.vals), self.degree, blocks)

    @property
    def real(self) -> Form:
        return self.mapped(np.real).pruned() if self.is_complex else self

    @property
    def imag(self) -> Form:
        return self.mapped(np.imag).pruned()

    def pruned(self) -> Form:
        """The same form without its zero triplets."""
        if (keep := self.vals != 0).all():
            return self
        rows, cols, vals = self.rows[keep], self.cols[keep], self.vals[keep]
        return Form(self.shape, self.offset, rows, cols, vals, self.degree, self.blocks)

    def merged(self) -> Form:
        """The same form with one triplet for each row and slot."""
        if not self.cols.size:
            return self
        width = int(self.cols.max(initial=0)) + 1
        keys = self.rows * width + self.cols
        if self.size * width <= 4 * keys.size:  # dense enough to count in place of sorting
            keys, where = np.arange(self.size * width), keys
        else:
            keys, where = distinct(keys)
        vals = accumulate(where, self.vals, keys.size)
        return Form(self.shape, self.offset, keys // width, keys % width, vals, self.degree, self.blocks).pruned()

    def __neg__(self) -> Form:
        return self.mapped(np.negative)

    def __add__(self, other: Form | float | Array) -> Form:
        if isinstance(other, Form):
            return total([self, other])
        return Form(self.shape, self.offset + other, self.rows, self.cols, self.vals, self.degree, self.blocks)

    def __sub__(self, other: Form | float | Array) -> Form:
        return self + -other

    def __mul__(self, factor: complex | Array) -> Form:
        """The product with a number, or with one number for each entry."""
        if not isinstance(factor, np.ndarray) or factor.size == 1:
            number = factor.item() if isinstance(factor, np.ndarray) else factor
            return self if number == 1 else self.mapped(partial(np.multiply, number))
        blocks = [(matrix * factor[:, None], cols) for matrix, cols in self.blocks]
        vals = self.vals * factor[self.rows]
        return Form(self.shape, self.offset * factor, self.rows, self.cols, vals, self.degree, blocks).pruned()

    @cached_property
    def _by_row(self) -> tuple[Array, Array, Array, Array, bool]:
        """The triplets in the order of their rows, and whether each row has just one."""
        in_order = self.rows.size > MERGE_ABOVE and (self.rows[1:] >= self.rows[:-1]).all()
        order = slice(None) if in_order else self.rows.argsort(kind="stable")
        counts = np.bincount(self.rows, minlength=self.size)
        return counts.cumsum() - counts, counts, self.cols[order], self.vals[order], bool((counts == 1).all())

    def take(self, source: Array, shape: Shape | None = None) -> Form:
        """The entries `source`, which may repeat."""
        shape = (source.size,) if shape is None else shape
        if self.rows.size > SORTED_UP_TO and FEW_TAKES * source.size >= self.size and not self.blocks:
            place = np.full(self.size, -1)
            place[source] = np.arange(source.size)
            if np.count_nonzero(place >= 0) == source.size:  # none repeats, so the triplets need only new rows
                rows = place[self.rows]
                kept = slice(None) if source.size == self.size else rows >= 0
                return Form(shape, self.offset[source], rows[kept], self.cols[kept], self.vals[kept], self.degree)
        starts, counts, cols, vals, single = self._by_row
        if source.size == 1:
            count, first = counts[source[0]], starts[source[0]]
            rows, entries = np.zeros(count, np.intp), np.arange(first, first + count)
        elif single:
            rows, entries = np.arange(source.size), source
        else:
            count = counts[source]
            entries = ranges(starts[source], count)
            rows = np.arange(source.size).repeat(count)
        for matrix, _ in self.blocks:
            require_memory(source.size * matrix.shape[1], "A dense Jacobian")
        blocks = [(matrix[source], slots) for matrix, slots in self.blocks]
        return Form(shape, self.offset[source], rows, cols[entries], vals[entries], self.degree, blocks)

    def scatter(self, target: Array, shape: Shape) -> Form:
        """Entry i added into entry target[i] of a new form."""
        size = math.prod(shape)
        blocks = []
        if self.blocks:
            adder = sp.csr_array((np.ones(self.size), (target, np.arange(self.size))), (size, self.size))
            blocks = [(adder @ matrix, cols) for matrix, cols in self.blocks]
        offset = accumulate(target, self.offset, size)
        form = Form(shape, offset, target[self.rows], self.cols, self.vals, self.degree, blocks)
        return form.merged() if size < self.size and form.cols.size > MERGE_ABOVE else form

    def sum(self) -> Form:
        return self.reshaped(()) if self.size == 1 else self.scatter(np.zeros(self.size, np.intp), ())

    def broadcast(self, shape: Shape) -> Form:
        if self.size == math.prod(shape):
            return self if self.shape == shape else self.reshaped(shape)
        if self.size == 1 and not self.blocks:  # term after term, which an operator can take as runs
            size, count = math.prod(shape), self.cols.size
            require_memory(float(size) * max(count, 1), "A sparse Jacobian", MAX_SPARSE_ENTRIES)
            rows, offset = np.tile(np.arange(size), count), repeated(self.offset, size)
            return Form(shape, offset, rows, repeated(self.cols, size), repeated(self.vals, size), self.degree)
        return self.take(np.broadcast_to(labels(self.shape), shape).ravel(order="F"), shape)

    def transposed(self) -> Form:
        return self.take(labels(self.shape).T.ravel(order="F"), self.shape[::-1])

    def times_dense(self, matrix: Array, shape: Shape) -> Form:
        """matrix @ self, as dense blocks. A plain variable shares the matrix without a copy."""
        for _, cols in self.blocks:
            require_memory(matrix.shape[0] * cols.size, "A dense Jacobian")
        blocks = [(matrix @ block, cols) for block, cols in self.blocks]
        cols, where = distinct(self.cols)
        plain = cols.size == self.cols.size == self.size and (where == self.rows).all()
        if plain and (self.vals == 1).all():
            blocks.append((matrix, cols))
        elif cols.size:
            require_memory(matrix.shape[0] * cols.size, "A dense Jacobian")
            blocks.append((matrix @ sp.csc_array((self.vals, (self.rows, where)), (self.size, cols.size)), cols))
        offset = matrix @ self.offset if self.offset.any() else np.zeros(matrix.shape[0])
        return Form(shape, offset, degree=self.degree, blocks=blocks)


def labels(shape: Shape) -> Array:
    """The column-major position of each entry of an array."""
    return np.arange(math.prod(shape)).reshape(shape, order="F")


def total(forms: Sequence[Form]) -> Form:
    """The sum of forms of one size."""
    offset: Any = 0.0
    degree = Degree.LITERAL
    for form in forms:
        offset, degree = offset + form.offset, max(degree, form.degree)
    filled = [form for form in forms if form.cols.size] or [forms[0]]
    rows, cols, vals = filled[0].rows, filled[0].cols, filled[0].vals
    if len(filled) > 1:
        rows = np.concatenate([form.rows for form in filled])
        cols = np.concatenate([form.cols for form in filled])
        vals = np.concatenate([form.vals for form in filled])
    blocks: dict[bytes, tuple[Array, Array]] = {}
    for form in forms:
        for matrix, slots in form.blocks:
            key = slots.tobytes()
            blocks[key] = (blocks[key][0] + matrix if key in blocks else matrix, slots)
    result = Form(forms[0].shape, offset, rows, cols, vals, degree, [*blocks.values()])
    return result.merged() if len(filled) > 1 and cols.size > MERGE_ABOVE * result.size else result


def concatenate(forms: Sequence[Form]) -> Form:
    """The entries of forms, one after another."""
    if len(forms) == 1:
        return forms[0].reshaped((forms[0].size,))
    starts = np.cumsum([0] + [form.size for form in forms])
    size = int(starts[-1])
    shared: dict[bytes, tuple[Array, Array]] = {}
    for form, start in zip(forms, starts, strict=False):
        for matrix, slots in form.blocks:
            if (key := slots.tobytes()) not in shared:
                require_memory(size * slots.size, "A dense Jacobian")
                shared[key] = (
                    np.zeros((size, slots.size), complex if any(f.is_complex for f in forms) else float),
                    slots,
                )
            shared[key][0][start : start + form.size] += matrix
    return Form(
        (size,),
        np.concatenate([form.offset for form in forms]),
        np.concatenate([form.rows + start for form, start in zip(forms, starts, strict=False)]),
        np.concatenate([form.cols for form in forms]),
        np.concatenate([form.vals for form in forms]),
        max(form.degree for form in forms),
        list(shared.values()),
    )


def interleave(forms: Sequence[Form]) -> Form:
    """The first entries of forms of one size, then their second entries, and so on."""
    order = labels((forms[0].size, len(forms))).ravel()
    return concatenate(forms).take(order)
