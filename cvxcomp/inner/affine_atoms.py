"""Lowering rules for the atoms that CVXPY calls affine, products of variables among them."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcomp.errors import ModelError
from cvxcomp.inner import algebra, rules
from cvxcomp.inner.form import Degree, Form, concatenate, labels, total
from cvxcomp.inner.graph import Factor
from cvxcomp.inner.lowering import AtomRule, Lowering
from cvxcomp.linalg.arrays import MAX_SPARSE_ENTRIES, ranges, require_memory
from cvxcomp.naming import quote

# A Parameter matrix above this size is copied in as a constant. Rebuilding when it changes costs
# less than treating each of its entries as a factor of a product.
PARAMETER_MATRIX_ENTRIES = 2500


def rearrange(low: Lowering, node: Any) -> Form:
    """Any atom that only moves entries: it is asked where it puts numbered ones."""
    forms = low.arguments(node)
    if len(forms) == 1:
        numbered = [low.labels(forms[0].shape)]
    else:
        starts = np.cumsum([0] + [form.size for form in forms])
        numbered = [low.labels(form.shape) + start for form, start in zip(forms, starts, strict=False)]
    source = np.ravel(node.numeric(numbered), order="F").astype(np.intp, copy=False)
    return (forms[0] if len(forms) == 1 else concatenate(forms)).take(source, node.shape)


def index(low: Lowering, node: Any) -> Form:
    key = id(node.args[0]), *[(part.start, part.stop, part.step) for part in node.key]
    if key not in low.entries:
        low.entries[key] = rearrange(low, node)
    return low.entries[key]


def add(low: Lowering, node: Any) -> Form:
    forms, shape = low.arguments(node), node.shape
    return total([form if form.shape == shape else form.broadcast(shape) for form in forms])


def reshape(low: Lowering, node: Any) -> Form:
    return low.form(node.args[0]) if node.order == "F" else rearrange(low, node)


def diagonal_matrix(low: Lowering, node: Any) -> Form:
    form, size = low.form(node.args[0]), node.shape[0]
    entries = np.arange(form.size)
    return form.scatter(entries + max(-node.k, 0) + size * (entries + max(node.k, 0)), node.shape)


def trace(low: Lowering, node: Any) -> Form:
    form = low.form(node.args[0])
    diagonals = np.diagonal(labels(form.shape), axis1=-2, axis2=-1)
    return algebra.reduce_sum(form.take(diagonals.ravel(order="F"), diagonals.shape), -1)


def cumsum(low: Lowering, node: Any) -> Form:
    form = low.form(node.args[0])
    index, places = algebra.scan_order(form.shape, node.axis)
    width = index.shape[1]
    counts = np.tile(np.arange(1, width + 1), len(index))
    source = index.ravel()[ranges(np.arange(form.size) // width * width, counts)]
    return form.take(source).scatter(places.ravel().repeat(counts), node.shape)


def multiply(low: Lowering, node: Any) -> Form:
    return low.graph.multiply(*low.arguments(node))


def divide(low: Lowering, node: Any) -> Form:
    numerator, denominator = low.arguments(node)
    if denominator.degree == Degree.LITERAL and not denominator.offset.all():
        raise ModelError(f"{quote(node)} divides by a constant zero. Correct the data.")
    return algebra.divide(low.graph, numerator, denominator)


def matrix_operand(low: Lowering, node: Any, marked: bool = False) -> Any:
    """A factor as a constant matrix, or None if it has to be a form."""
    large = not low.varies(node) and node.size > PARAMETER_MATRIX_ENTRIES and max(node.shape) < node.size
    return low.constant(node, marked) if (large or low.is_literal(node)) and node.ndim <= 2 else None


def matmul(low: Lowering, node: Any) -> Form:
    left, right = node.args
    if left.shape == () or right.shape == ():
        return multiply(low, node)
    if right.ndim <= 2 and (matrix := matrix_operand(low, left, True)) is not None:
        product = algebra.left_multiply(matrix.reshape(1, -1) if left.ndim == 1 else matrix, low.form(right))
        return _marked(low, product, left, right, True)
    if left.ndim <= 2 and (matrix := matrix_operand(low, right, True)) is not None:
        matrix = matrix.reshape(1, -1) if right.ndim == 1 else matrix.T
        if left.ndim == 1 or left.shape[0] == 1:
            product = algebra.left_multiply(matrix, low.form(left))
        else:
            product = algebra.left_multiply(matrix, low.form(left).transposed()).transposed()
        return _marked(low, product, right, left, False)
    return algebra.matmul(low.graph, *low.arguments(node))


def _marked(low: Lowering, product: Form, matrix: Any, other: Any, on_left: bool) -> Form:
    """The product, plus zeros through which the solution can be differentiated by a matrix of Parameters."""
    if low.is_literal(matrix) or product.is_complex:
        low.graph.baked += [] if low.is_literal(matrix) else [matrix]
        return product
    zeros = low.graph.parameter(cp.Constant(np.zeros(product.size)), product.size)
    low.graph.factors.append(Factor(matrix, low.form(other), low.graph.ops[-1], on_left))
    return product + zeros.reshaped(product.shape)


def kron(low: Lowering, node: Any) -> Form:
    entries = []
    for arg in node.args:
        shape = (1,) * (2 - arg.ndim) + arg.shape
        matrix = low.constant(arg).reshape(shape) if low.is_literal(arg) else np.ones(shape)
        i, j = sp.coo_array(matrix).coords
        entries.append((i.astype(np.intp), j.astype(np.intp), shape))
    (i, j, (p, _)), (k, m, (q, r)) = entries
    require_memory(float(i.size) * k.size, "A Kronecker product", MAX_SPARSE_ENTRIES)
    first, second = np.indices((i.size, k.size)).reshape(2, -1)
    left, right = low.arguments(node)
    products = low.graph.multiply(left.take((i + p * j)[first]), right.take((k + q * m)[second]))
    return products.scatter(i[first] * q + k[second] + p * q * (j[first] * r + m[second]), node.shape)


def convolve(low: Lowering, node: Any) -> Form:
    left, right = low.arguments(node)
    require_memory(float(left.size) * right.size, "A convolution", MAX_SPARSE_ENTRIES)
    i, j = np.indices((left.size, right.size)).reshape(2, -1)
    return low.graph.multiply(left.take(i), right.take(j)).scatter(i + j, node.shape)


def linearized(low: Lowering, node: Any) -> Form:
    """A copy that hides what lies beneath from the split."""
    form = low.form(node.args[0])
    parts = [low.graph.apply(rules.OPAQUE, [part]) for part in ([form.real, form.imag] if form.is_complex else [form])]
    return parts[0] + parts[1] * 1j if form.is_complex else parts[0]


REARRANGING = ["special_index", "transpose", "Hstack", "Vstack", "Concatenate", "diag_mat", "upper_tri"]

RULES: dict[str, AtomRule] = dict.fromkeys(REARRANGING, rearrange) | {
    "AddExpression": add,
    "index": index,
    "NegExpression": lambda low, node: -low.form(node.args[0]),
    "Promote": lambda low, node: low.form(node.args[0]).broadcast(node.shape),
    "broadcast_to": lambda low, node: low.form(node.args[0]).broadcast(node.shape),
    "Sum": lambda low, node: algebra.reduce_sum(low.form(node.args[0]), node.axis),
    "Wrap": lambda low, node: low.form(node.args[0]),
    "real": lambda low, node: low.form(node.args[0]).real,
    "imag": lambda low, node: low.form(node.args[0]).imag,
    "conj": lambda low, node: low.form(node.args[0]).mapped(np.conj),
    "one_minus_pos": lambda low, node: -low.form(node.args[0]) + 1.0,
    "reshape": reshape,
    "diag_vec": diagonal_matrix,
    "Trace": trace,
    "cumsum": cumsum,
    "multiply": multiply,
    "DivExpression": divide,
    "kron": kron,
    "Kronecker": kron,
    "conv": convolve,
    "convolve": convolve,
    "linearize": linearized,
}
