"""Array types, and the few operations that must work on dense and sparse matrices alike."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from cvxcomp.errors import ModelError

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any  # a two-dimensional Array or a SciPy CSR array
Shape: TypeAlias = tuple[int, ...]

EPS = float(np.finfo(float).eps)
ROUNDING = 16 * EPS  # what a sum of products is taken to be off by
BEYOND_ROUNDING = 1e3  # times a rounding error: a difference that is real
TINY = 1e-300  # keeps 0 / 0 at zero
UNDERFLOW = 1e-280  # below this, TINY spoils a ratio
SMALLEST_ROW = 1e-100  # below this the square of a row's size would underflow
LONG = 50_000  # entries: from here a temporary copy costs more than a second call
NO_INDEX: Array = np.zeros(0, np.intp)
NO_VALUES: Array = np.zeros(0)

# A solve holds about five copies of its largest matrix, so these limits mean roughly 8 GB.
MAX_DENSE_ENTRIES = 200_000_000
MAX_SPARSE_ENTRIES = 50_000_000


def require_memory(entries: float, what: str, limit: int = MAX_DENSE_ENTRIES) -> None:
    """Refuse a matrix that would not fit, before it is allocated."""
    if entries > limit:
        raise ModelError(
            f"{what} would need {entries:.3g} entries in memory, and the limit is {limit:.3g}. Give a "
            "subexpression that couples many variables a variable of its own, or use sparse data."
        )


def largest(values: Array) -> float:
    """The infinity norm, zero for an empty array."""
    if getattr(values, "size", 0) > LONG and values.dtype.kind == "f":
        return float(np.maximum(values.max(), -values.min()))
    sizes = np.abs(values)
    return float(sizes.flat[sizes.argmax()]) if sizes.size else 0.0  # several times faster than max


def all_finite(values: Array) -> bool:
    if values.size > LONG:
        return bool(np.isfinite(values).all())
    sizes = np.abs(values)
    return not sizes.size or bool(sizes.flat[sizes.argmax()] < np.inf)  # argmax finds a NaN first


def distinct(index: Array) -> tuple[Array, Array]:
    """The sorted distinct entries, and where each entry stands among them."""
    if (index[1:] > index[:-1]).all():
        return index, np.arange(index.size)
    if index.min() >= 0 and (size := int(index.max()) + 1) <= 8 * index.size:  # marking is quicker than sorting
        seen = np.zeros(size, bool)
        seen[index] = True
        return np.flatnonzero(seen), (seen.cumsum() - 1)[index]
    if index.size <= LONG:
        values, where = np.unique(index, return_inverse=True)
        return values, where
    order, where = index.argsort(kind="stable"), np.empty(index.size, np.intp)  # that sort is quick on sorted runs
    opens = np.append(True, np.diff(ordered := index[order]) != 0)
    where[order] = opens.cumsum() - 1
    return ordered[opens], where


def ranges(starts: Array, counts: Array) -> Array:
    """The concatenation of `arange(start, start + count)` over all pairs."""
    ends = counts.cumsum()
    total = int(ends[-1]) if ends.size else 0
    require_memory(total, "A sparse Jacobian", MAX_SPARSE_ENTRIES)
    return np.asarray(np.arange(total) + (starts - ends + counts).repeat(counts))


def repeated(values: Array, count: int) -> Array:
    """Each entry so many times. Many of a single one take no memory, and cannot be written to."""
    return np.broadcast_to(values, count) if values.size == 1 and count > LONG else values.repeat(count)


def accumulate(index: Array, values: Array, size: int) -> Array:
    """The sums of `values` by `index`."""
    if values.dtype.kind == "c":
        return accumulate(index, values.real, size) + 1j * accumulate(index, values.imag, size)
    return np.bincount(index, values, size) if index.size else np.zeros(size)


def dense(matrix: Matrix) -> Array:
    """A matrix as a NumPy array."""
    if isinstance(matrix, np.ndarray):
        return matrix
    if not sp.issparse(matrix):
        return np.asarray(matrix)
    require_memory(np.prod(matrix.shape, dtype=float), "A dense matrix")
    return np.asarray(matrix.toarray())


def row_of_entries(matrix: Matrix) -> Array:
    """The row of each stored entry of a CSR array."""
    return np.arange(matrix.shape[0]).repeat(row_counts(matrix))


def triplets(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The rows, columns and values of the entries that are stored, or of those of an array that are not zero."""
    if sp.issparse(matrix):
        return row_of_entries(matrix), matrix.indices, matrix.data
    rows, columns = np.nonzero(matrix)
    return rows, columns, matrix[rows, columns]


def row_counts(matrix: Matrix) -> Array:
    counts: Array = matrix.indptr[1:] - matrix.indptr[:-1]
    return counts


_TEMPLATES = {"csr": sp.csr_array((1, 1)), "csc": sp.csc_array((1, 1))}


def compressed(data: Array, indices: Array, indptr: Array, shape: Shape, kind: str = "csr") -> Matrix:
    """A sparse array from valid parts with one type of index. SciPy's checks cost more than most of our products."""
    template = _TEMPLATES[kind]
    matrix = object.__new__(template.__class__)
    matrix.__dict__.update(maxprint=template.maxprint, _shape=shape, data=data, indices=indices, indptr=indptr)
    return matrix


def with_entries(matrix: Matrix, data: Array) -> Matrix:
    """A CSR array of the same pattern."""
    return compressed(data, matrix.indices, matrix.indptr, matrix.shape)


def from_counts(data: Array, columns: Array, counts: Array, width: int) -> Matrix:
    """A CSR array from its entries, row after row, and the number in each row."""
    indptr = np.zeros(counts.size + 1, columns.dtype)
    counts.cumsum(out=indptr[1:])
    return compressed(data, columns, indptr, (counts.size, width))


def transposed(matrix: Matrix) -> Matrix:
    if not isinstance(matrix, sp.csr_array):
        return matrix.T
    return compressed(matrix.data, matrix.indices, matrix.indptr, matrix.shape[::-1], "csc")


def absolute(matrix: Matrix) -> Matrix:
    return with_entries(matrix, np.abs(matrix.data)) if isinstance(matrix, sp.csr_array) else abs(matrix)


def take_rows(matrix: Matrix, rows: Array) -> Matrix:
    """matrix[rows] for an array of indices."""
    if not isinstance(matrix, sp.csr_array):
        return matrix[rows]
    counts = row_counts(matrix)[rows]
    entries = ranges(matrix.indptr[rows], counts)
    return from_counts(matrix.data[entries], matrix.indices[entries], counts, matrix.shape[1])


def added(first: Matrix, second: Matrix) -> Matrix:
    """The sum of two CSR arrays, with sorted rows and every entry that either stores."""
    marked = []
    for matrix in (first, second):
        matrix = matrix if matrix.has_sorted_indices else sp.csr_array(sp.csc_array(matrix))
        marked.append(with_entries(matrix, matrix.data + 1j))  # SciPy drops a sum that is zero
    total = marked[0] + marked[1]
    return with_entries(total, total.data.real.copy())


def row_slice(matrix: Matrix, rows: slice) -> Matrix:
    """matrix[rows] of a CSR array, without a copy of its entries."""
    indptr = matrix.indptr[rows.start : rows.stop + 1]
    entries = slice(indptr[0], indptr[-1])
    return compressed(
        matrix.data[entries], matrix.indices[entries], indptr - indptr[0], (indptr.size - 1, matrix.shape[1])
    )


def scaled(matrix: Matrix, rows: Array, columns: Array) -> Matrix:
    """diag(rows) @ matrix @ diag(columns)."""
    if isinstance(matrix, np.ndarray):
        product = matrix * columns
        product *= rows[:, None]
        return product
    return with_entries(matrix, matrix.data * rows.repeat(row_counts(matrix)) * columns[matrix.indices])


def row_maxima(matrix: Matrix, columns: Array) -> Array:
    """The largest entry in each row of a nonnegative matrix, once its columns are scaled."""
    if isinstance(matrix, np.ndarray):
        return np.asarray((matrix * columns).max(axis=1, initial=0.0))
    maxima = np.zeros(matrix.shape[0])
    np.maximum.at(maxima, row_of_entries(matrix), matrix.data * columns[matrix.indices])
    return maxima


def column_maxima(matrix: Matrix, rows: Array) -> Array:
    """The largest entry in each column of a nonnegative matrix, once its rows are scaled."""
    if isinstance(matrix, np.ndarray):
        return row_maxima(matrix.T, rows)
    maxima = np.zeros(matrix.shape[1])
    np.maximum.at(maxima, matrix.indices, matrix.data * rows.repeat(row_counts(matrix)))
    return maxima


def stack(blocks: Sequence[Matrix]) -> Matrix:
    """Blocks on top of each other: dense if the first one is."""
    filled = [block for block in blocks if block.shape[0]]
    if isinstance(blocks[0], np.ndarray):
        return np.concatenate([dense(block) for block in filled]) if len(filled) > 1 else _only(blocks, dense)
    if len(filled) > 1:
        return sp.vstack([sp.csr_array(block) for block in filled], format="csr")
    return _only(blocks, sp.csr_array)


def _only(blocks: Sequence[Matrix], convert: Any) -> Matrix:
    return convert(max(blocks, key=lambda block: block.shape[0]))


def identity_like(matrix: Matrix) -> Matrix:
    """The identity on a matrix's columns, stored as the matrix is."""
    size = matrix.shape[1]
    return np.eye(size) if isinstance(matrix, np.ndarray) else sp.eye_array(size, format="csr")
