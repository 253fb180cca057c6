"""Lowering rules for nonsmooth atoms.

Each becomes an operation with a `kind`, which the split may move into h. Equivalent spellings give
the same operation, and a concave atom is minus a convex one. An operation that stays in c is
linearised, with a nonzero subgradient at its kinks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxcomp.inner import algebra, rules
from cvxcomp.inner.form import Degree, Form, concatenate, interleave
from cvxcomp.inner.graph import Graph
from cvxcomp.inner.lowering import AtomRule, Lowering, refusal
from cvxcomp.inner.matrix_rules import EigenvalueSum
from cvxcomp.linalg.arrays import Array, dense


@dataclass(frozen=True)
class Pieces:
    """The layout of a maximum: groups of `width` rows, and the user's index of each row."""

    width: int
    index: Array


@dataclass(frozen=True)
class Spectrum:
    """A matrix argument. A complex one is stored as a real one with two `copies` of its spectrum."""

    copies: int
    given: Form | None = None  # the user's matrix, of which the argument is the symmetric part


@dataclass(frozen=True)
class Template:
    """sign * root, a convex expression whose subexpressions `leaves` are the operation's arguments."""

    root: Any
    leaves: list[Any]
    sign: int
    homogeneous: bool
    linearisable: bool


def modulus(graph: Graph, form: Form) -> Form:
    if form.is_complex:
        return group_norms(graph, algebra.real_pairs(form), 2).reshaped(form.shape)
    return graph.apply(rules.ABS, [form], kind="abs")


def norm2(graph: Graph, form: Form, axis: Any) -> Form:
    if form.origin is not None and form.origin.kind == "abs":
        form = form.origin.args[0].reshaped(form.shape)
    x, width = algebra.by_group(form, axis)
    return group_norms(graph, algebra.real_pairs(x), 2 * width) if x.is_complex else group_norms(graph, x, width)


def group_norms(graph: Graph, x: Form, width: int) -> Form:
    def directions(a: Array) -> Array:
        a = a.reshape(-1, width)
        # Unequal entries, so that the subgradient at zero favours no symmetry of the model.
        a = np.where(a.any(axis=1, keepdims=True), a, np.sqrt(np.arange(2.0, width + 2)))
        return np.asarray(a / np.linalg.norm(a, axis=1, keepdims=True))

    def half_inverse(a: Array) -> Array:
        norms = np.linalg.norm(a.reshape(-1, width), axis=1)
        return np.asarray(0.5 / np.where(norms > 0, norms, np.inf))

    def expansion() -> Form:
        # With u = x / |x| held fixed, u.x + (x.x - (u.x)^2) / (2 |x|) matches |x| to second order.
        along = algebra.group_sums(graph.multiply(graph.frozen(directions, x, x.shape), x), width)
        across = algebra.group_sums(algebra.square(graph, x), width) - algebra.square(graph, along)
        return along + graph.multiply(graph.frozen(half_inverse, x, along.shape), across)

    return graph.apply(None, [x], (x.size // width,), kind="norm2", detail=width, expansion=expansion)


def sorted_sums(graph: Graph, x: Form, weights: Array) -> Form:
    """weights . (each group in ascending order)."""

    def spread(a: Array) -> Array:
        return np.asarray(weights[a.reshape(-1, weights.size).argsort(axis=1).argsort(axis=1)])

    return algebra.group_sums(graph.multiply(graph.frozen(spread, x, x.shape), x), weights.size)


def top_weights(size: int, k: float) -> Array:
    """Ascending weights that add up the k largest of `size` numbers."""
    return np.asarray(np.clip(k - np.arange(size)[::-1], 0.0, 1.0))


def group_maxima(graph: Graph, x: Form, pieces: Pieces) -> Form:
    def expansion() -> Form:
        return sorted_sums(graph, x, top_weights(pieces.width, 1))

    return graph.apply(None, [x], (x.size // pieces.width,), kind="max", detail=pieces, expansion=expansion)


def maximum_along(graph: Graph, form: Form, axis: Any) -> Form:
    index = algebra.groups(form.shape, axis)
    op = form.origin
    if op is not None and op.kind == "abs":
        both = concatenate([op.args[0], -op.args[0]]).take(np.hstack([index, index + form.size]).ravel())
        return group_maxima(graph, both, Pieces(2 * index.shape[1], np.hstack([index, index]).ravel()))
    return group_maxima(graph, form.take(index.ravel()), Pieces(index.shape[1], index.ravel()))


def maximum_of(graph: Graph, forms: list[Form]) -> Form:
    low, high = sorted(forms, key=lambda form: form.degree)[:2]
    if len(forms) == 2 and low.degree <= Degree.PARAMETRIC:
        hinge = graph.apply(rules.HINGE, [high - low], kind="hinge")
        return hinge if low.degree == Degree.LITERAL and not low.offset.any() else hinge + low
    x = interleave(forms)
    return group_maxima(graph, x, Pieces(len(forms), np.arange(x.size)))


def elementwise_extreme(sign: int) -> AtomRule:
    def rule(low: Lowering, node: Any) -> Form:
        return maximum_of(low.graph, [form.broadcast(node.shape) * sign for form in low.arguments(node)]) * sign

    return rule


def huber(low: Lowering, node: Any) -> Form:
    x = low.form(node.args[0])
    return huber_of(low, modulus(low.graph, x) if x.is_complex else x, node.M)


def huber_of(low: Lowering, x: Form, M: Any) -> Form:
    graph = low.graph
    graph.baked.append(M)

    def expansion() -> Form:
        return graph.apply(rules.huber(float(low.constant(M))), [x])

    return graph.apply(None, [x], kind="huber", detail=M, expansion=expansion)


def penalty(low: Lowering, node: Any) -> Form:
    graph, x = low.graph, low.form(node.args[0])
    graph.baked += node.args[1:]

    def expansion() -> Form:
        for weight in node.args[1:]:
            low.constant(weight)
        weights = node.weights()
        value, first, second = (lambda t, _=None, k=k: node.profile(t, *weights)[k] for k in range(3))
        return graph.apply(rules.Unary(value, first, second, rules.RISING, nonneg=True), [modulus(graph, x)])

    return graph.apply(None, [x], kind="penalty", detail=node, expansion=expansion).sum()


def generic(low: Lowering, node: Any, args: list[Form], expansion: Callable[[], Form] | None, sign: int = 1) -> Form:
    """sign * node as an uncatalogued convex function of its first arguments."""
    if any(arg.is_complex for arg in args):
        raise refusal(node, "its argument is complex", "Write it with cp.real and cp.imag.")
    homogeneous = type(node).__name__ not in ("log_det", "von_neumann_entr", "quantum_rel_entr")
    template = Template(node, node.args[: len(args)], sign, homogeneous, expansion is not None)
    return low.graph.apply(None, args, node.shape, kind="generic", detail=template, expansion=expansion)


def pnorm(low: Lowering, node: Any) -> Form:
    graph, form, p = low.graph, low.form(node.args[0]), float(node.p)
    if p == 2:
        return norm2(graph, form, node.axis)
    form = modulus(graph, form) if form.is_complex else form

    def expansion() -> Form:
        terms = graph.apply(rules.power(p), [modulus(graph, form) if p > 1 else form])
        return graph.apply(rules.power(1 / p), [algebra.reduce_sum(terms, node.axis)])

    return generic(low, node, [form], expansion) if p > 1 else expansion()


def sum_largest(low: Lowering, node: Any) -> Form:
    form = low.form(node.args[0])
    x, width = algebra.by_group(form, node.axis)
    return generic(low, node, [form], lambda: sorted_sums(low.graph, x, top_weights(width, node.k)))


def dotsort(low: Lowering, node: Any) -> Form:
    form, weights = low.form(node.args[0]), dense(low.constant(node.args[1])).ravel()
    weights = np.sort(np.append(weights, np.zeros(form.size - weights.size)))
    return generic(low, node, [form], lambda: sorted_sums(low.graph, form.reshaped((form.size,)), weights))


def eigenvalue_sum(graph: Graph, X: Form, k: float) -> Form:
    """The sum of the k largest eigenvalues."""
    return graph.apply(EigenvalueSum(top_weights(X.shape[0], k)), [algebra.symmetric_part(X)], ())


def top_eigenvalue(graph: Graph, X: Form, copies: int = 1) -> Form:
    spectrum = Spectrum(2 if X.is_complex else copies, real := algebra.real_matrix(X))
    X = algebra.symmetric_part(real)
    return graph.apply(None, [X], (), kind="lambda_max", detail=spectrum, expansion=lambda: eigenvalue_sum(graph, X, 1))


def dilation(X: Form) -> Form:
    """A symmetric matrix whose eigenvalues are plus and minus the singular values of X, and zeros."""
    top, bottom = (Form.literal(np.zeros((size, size))) for size in X.shape)
    return algebra.block_matrix([[top, X], [X.transposed(), bottom]])


def as_matrix(form: Form) -> Form:
    return form if len(form.shape) == 2 else form.reshaped((form.size, 1))


def nuclear_norm(low: Lowering, node: Any) -> Form:
    graph, form = low.graph, as_matrix(low.form(node.args[0]))
    X, spectrum = algebra.real_matrix(form), Spectrum(2 if form.is_complex else 1)

    def expansion() -> Form:
        return eigenvalue_sum(graph, dilation(X), min(X.shape))

    return graph.apply(None, [X], (), kind="nuclear", detail=spectrum, expansion=expansion) * (1 / spectrum.copies)


def lambda_sum_largest(low: Lowering, node: Any) -> Form:
    X = low.form(node.args[0])
    copies, matrices = 1 + X.is_complex, [algebra.real_matrix(M) for M in algebra.matrices(X)]

    def expansion() -> Form:
        return concatenate([eigenvalue_sum(low.graph, M, copies * node.k) for M in matrices]) * (1 / copies)

    return generic(low, node, [algebra.symmetric_part(matrices[0]) if node.size == 1 else X], expansion)


def condition_number(low: Lowering, node: Any) -> Form:
    X = low.form(node.args[0])
    smallest = low.graph.apply(rules.power(-1.0), [-top_eigenvalue(low.graph, -X)])
    return low.graph.multiply(top_eigenvalue(low.graph, X), smallest)


def dist_ratio(low: Lowering, node: Any) -> Form:
    x, a, b = low.arguments(node)
    return algebra.divide(low.graph, norm2(low.graph, x - a, None), norm2(low.graph, x - b, None))


def proximable(low: Lowering, node: Any) -> Form:
    graph, function, (given,) = low.graph, node.function, node.args
    x = low.form(given)
    if x.is_complex:
        raise refusal(node, "its argument is complex", "Write it with cp.real and cp.imag.")
    variables = are_variables(graph, x)
    if not function.convex and not variables:
        raise refusal(node, "a nonconvex proximable function takes variables alone", "Give its argument a variable.")
    confined = function.has_domain(x.shape)
    graph.node = node
    x = graph.slack(x) if confined and not variables else x

    def expansion() -> Form:
        raise refusal(node, "it is not a summand of the objective", "Minimise it, with a nonnegative weight.")

    return graph.apply(None, [x], (), kind="proximable", detail=confined, expansion=expansion)


def are_variables(graph: Graph, form: Form) -> bool:
    """Whether each entry of a form is an entry of x, as it stands."""
    entries = not form.blocks and np.array_equal(np.sort(form.rows), np.arange(form.size))
    plain = entries and (form.vals == 1).all() and not form.offset.any()
    return bool(plain and all(op.is_variable for op in graph.sources([form])))


def first(low: Lowering, node: Any) -> Form:
    return low.form(node.args[0])


RULES: dict[str, AtomRule] = {
    "abs": lambda low, node: modulus(low.graph, first(low, node)),
    "norm1": lambda low, node: algebra.reduce_sum(modulus(low.graph, first(low, node)), node.axis),
    "norm_inf": lambda low, node: maximum_along(low.graph, modulus(low.graph, first(low, node)), node.axis),
    "max": lambda low, node: maximum_along(low.graph, first(low, node), node.axis),
    "min": lambda low, node: -maximum_along(low.graph, -first(low, node), node.axis),
    "maximum": elementwise_extreme(1),
    "minimum": elementwise_extreme(-1),
    "cummax": lambda low, node: algebra.scan(first(low, node), node.axis, lambda a, b: maximum_of(low.graph, [a, b])),
    "huber": huber,
    "HuberAtom": huber,  # its name after CVXPY 1.9
    "Penalty": penalty,
    "ProximableCall": proximable,
    "Pnorm": pnorm,
    "sum_largest": sum_largest,
    "dotsort": dotsort,
    "lambda_max": lambda low, node: concatenate(
        [top_eigenvalue(low.graph, X) for X in algebra.matrices(first(low, node))]
    ),
    "lambda_sum_largest": lambda_sum_largest,
    "sigma_max": lambda low, node: top_eigenvalue(
        low.graph,
        dilation(algebra.real_matrix(as_matrix(first(low, node)))),
        2 if node.args[0].is_complex() else 1,
    ),
    "normNuc": nuclear_norm,
    "condition_number": condition_number,
    "dist_ratio": dist_ratio,
    "von_neumann_entr": lambda low, node: -generic(low, node, low.arguments(node), None, sign=-1),
    "quantum_rel_entr": lambda low, node: generic(low, node, low.arguments(node), None),
}
