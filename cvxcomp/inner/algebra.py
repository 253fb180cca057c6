"""Array operations on forms, shared by the lowering rules."""

import math
from collections.abc import Callable
from itertools import accumulate
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcomp.inner import rules
from cvxcomp.inner.form import Degree, Form, concatenate, interleave, labels
from cvxcomp.inner.graph import Graph
from cvxcomp.inner.matrix_rules import MatrixProduct
from cvxcomp.linalg.arrays import MAX_SPARSE_ENTRIES, Array, Shape, require_memory

BLOCK_ENTRIES = 1500  # a smaller constant matrix is as cheap as triplets
WHOLE_PRODUCT_FROM = 8  # the least side; smaller products gain more from sharing one call with others
BLOCK_DENSITY = 0.25  # a NumPy array with fewer nonzeros than this counts as sparse data


def left_multiply(matrix: Any, form: Form) -> Form:
    """A constant (p, k) matrix times a form with k rows."""
    p, k = matrix.shape
    q = form.size // k
    if q == 1 and not sp.issparse(matrix) and matrix.size >= BLOCK_ENTRIES and min(p, k) > 1:
        sample = matrix[:: max(1, p // 16)]
        if np.count_nonzero(sample) >= BLOCK_DENSITY * sample.size:
            return form.times_dense(matrix, (p, 1))
    if sp.issparse(matrix):
        entries = sp.coo_array(matrix)
        i, j, weights = entries.row.astype(np.intp), entries.col.astype(np.intp), entries.data
    else:
        i, j = np.nonzero(matrix)
        weights = matrix[i, j]
    if form.blocks:
        operator = sp.kron(sp.eye_array(q), sp.csr_array((weights, (i, j)), (p, k)), format="csr")
        rest = left_multiply(matrix, Form(form.shape, form.offset, form.rows, form.cols, form.vals, form.degree))
        rest.blocks = [(operator @ block, cols) for block, cols in form.blocks]
        return rest
    if q > 1:
        require_memory(float(i.size) * q, "A matrix product", MAX_SPARSE_ENTRIES)
        columns = np.arange(q)[:, None]
        i, j, weights = (i + p * columns).ravel(), (j + k * columns).ravel(), np.tile(weights, q)
    return (form.take(j) * np.asarray(weights * 1.0)).scatter(i, (p, q))


def matmul(graph: Graph, left: Form, right: Form) -> Form:
    """left @ right, with NumPy's rules for vectors and stacks of matrices."""
    a, b = labels(left.shape), labels(right.shape)
    a, b = (a[None] if a.ndim == 1 else a), (b[:, None] if b.ndim == 1 else b)
    full = np.broadcast_shapes(a[..., None].shape, b[..., None, :, :].shape)
    require_memory(math.prod(full), "A matrix product", MAX_SPARSE_ENTRIES)
    shape = (*full[:-2], full[-1])
    if len(full) == 3 and min(full) >= WHOLE_PRODUCT_FROM and _is_full(left) and _is_full(right):
        return graph.apply(MatrixProduct(*full), [left, right], shape)
    i, j, target = (
        np.broadcast_to(index, full).ravel()
        for index in (a[..., None], b[..., None, :, :], labels(shape)[..., None, :])
    )
    if min(full) >= WHOLE_PRODUCT_FROM and (kept := _nonzero(left)[i] & _nonzero(right)[j]).any():
        i, j, target = i[kept], j[kept], target[kept]
    return graph.multiply(left.take(i), right.take(j)).scatter(target, shape)


def _nonzero(form: Form) -> Array:
    """The entries that are not zero whatever the slots."""
    return np.asarray(np.bincount(form.rows, minlength=form.size) + (form.offset != 0) + len(form.blocks) > 0)


def _is_full(form: Form) -> bool:
    """Whether a form is real and reads variables, and most of its entries are not zero."""
    return (
        form.degree >= Degree.AFFINE and not form.is_complex and 2 * int(np.count_nonzero(_nonzero(form))) > form.size
    )


def groups(shape: Shape, axis: Any) -> Array:
    """The entries that a reduction over `axis` joins: one row for each of its outputs."""
    axes = list(range(len(shape))) if axis is None else [a % len(shape) for a in np.atleast_1d(axis)]
    kept = [a for a in range(len(shape)) if a not in axes]
    return labels(shape).transpose(kept + axes).reshape(math.prod(shape[a] for a in kept), -1, order="F")


def by_group(form: Form, axis: Any) -> tuple[Form, int]:
    """A form's entries, group after group, and the size of a group."""
    if axis is None:
        return form.reshaped((form.size,)), form.size
    index = groups(form.shape, axis)
    return form.take(index.ravel()), index.shape[1]


def group_sums(form: Form, width: int) -> Form:
    """The sum of each run of `width` entries."""
    return form.scatter(np.arange(form.size) // width, (form.size // width,))


def repeat(form: Form, width: int) -> Form:
    """Each entry `width` times."""
    return form.take(np.arange(form.size).repeat(width))


def reduce_sum(form: Form, axis: Any) -> Form:
    return form.sum() if axis is None else group_sums(*by_group(form, axis))


def scan_order(shape: Shape, axis: Any) -> tuple[Array, Array]:
    """For a cumulative atom: its runs of input entries, and the outputs that they give."""
    if axis is None or not shape:
        return labels(shape).reshape(1, -1), np.arange(math.prod(shape))[None]
    return groups(shape, axis), groups(shape, axis)


def scan(form: Form, axis: Any, combine: Callable[[Form, Form], Form]) -> Form:
    """The running results of `combine` along an axis."""
    index, places = scan_order(form.shape, axis)
    running = accumulate((form.take(column) for column in index.T), combine)
    return concatenate(list(running)).take(places.T.ravel().argsort())


def square(graph: Graph, form: Form) -> Form:
    """The entrywise square. The square of a size or a norm is smooth, and is lowered as such."""
    op = form.origin
    if op is not None and op.kind == "abs":
        return square(graph, op.args[0]).reshaped(form.shape)
    if op is not None and op.kind == "norm2":
        return group_sums(square(graph, op.args[0]), op.detail).reshaped(form.shape)
    if op is not None and op.kind == "hinge":
        return graph.apply(rules.SQUARED_HINGE, op.args, form.shape, kind="squared hinge")
    return graph.apply(rules.SQUARE, [form], kind="square")


def squared_modulus(graph: Graph, form: Form) -> Form:
    return square(graph, form.real) + square(graph, form.imag) if form.is_complex else square(graph, form)


def divide(graph: Graph, numerator: Form, denominator: Form) -> Form:
    if denominator.degree == Degree.LITERAL:
        return graph.multiply(numerator, Form(denominator.shape, 1 / denominator.offset))
    if denominator.is_complex:
        numerator = graph.multiply(numerator, denominator.mapped(np.conj))
        denominator = squared_modulus(graph, denominator)
    return graph.multiply(numerator, graph.apply(rules.RECIPROCAL, [denominator]))


def real_pairs(form: Form) -> Form:
    """The real and the imaginary part of each entry, side by side."""
    return interleave([form.real, form.imag])


def block_matrix(blocks: list[list[Form]]) -> Form:
    """Matrices joined as by `np.block`."""
    forms = [form for row in blocks for form in row]
    starts = iter(np.cumsum([0] + [form.size for form in forms]))
    index = np.block([[labels(form.shape) + next(starts) for form in row] for row in blocks])
    return concatenate(forms).take(index.ravel(order="F"), index.shape)


def real_matrix(form: Form) -> Form:
    """A real matrix with the singular values of a complex one, each of them twice."""
    return block_matrix([[form.real, -form.imag], [form.imag, form.real]]) if form.is_complex else form


def symmetric_part(form: Form) -> Form:
    return ((form + form.transposed()) * 0.5).merged()


def matrices(form: Form) -> list[Form]:
    """The matrices in a stack of them."""
    if len(form.shape) == 2:
        return [form]
    return [form.take(index, form.shape[-2:]) for index in groups(form.shape, (-2, -1))]


def identity(size: int) -> Form:
    return Form.literal(np.eye(size))
