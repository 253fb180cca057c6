"""Lowering rules for smooth nonlinear atoms."""

from functools import reduce
from typing import Any

import numpy as np

from cvxcomp.inner import algebra, rules
from cvxcomp.inner.affine_atoms import matmul, matrix_operand
from cvxcomp.inner.blackbox import BlackBox, Entrywise
from cvxcomp.inner.form import Degree, Form, concatenate
from cvxcomp.inner.graph import Graph
from cvxcomp.inner.lowering import AtomRule, Lowering, refusal
from cvxcomp.inner.matrix_rules import Determinant, Inverse, LogDeterminant, MatrixFraction, Solve, TraceOfInverse
from cvxcomp.inner.nonsmooth_atoms import generic, norm2
from cvxcomp.linalg.arrays import dense

LONGEST_ROOT_PRODUCT = 12  # roots reach the edge of the domain; logarithms keep a long Hessian sparse
DENSE_LOG_DET = 2500  # unknowns in an affine matrix: beyond, a conic solver beats a dense Hessian on them

KINKS_AT_ZERO = ("abs", "norm2", "hinge", "max", "squared hinge")
UNARY = {
    "exp": rules.EXP,
    "log": rules.LOG,
    "log1p": rules.LOG1P,
    "entr": rules.ENTR,
    "logistic": rules.LOGISTIC,
    "xexp": rules.XEXP,
    "sin": rules.SIN,
    "cos": rules.COS,
    "tan": rules.TAN,
    "asin": rules.ASIN,
    "acos": rules.ACOS,
    "atan": rules.ATAN,
    "sinh": rules.SINH,
    "cosh": rules.COSH,
    "tanh": rules.TANH,
    "asinh": rules.ASINH,
    "atanh": rules.ATANH,
    "sigmoid": rules.SIGMOID,
    "erf": rules.ERF,
    "normcdf": rules.NORMCDF,
    "gammaln": rules.GAMMALN,
}


def real_arguments(low: Lowering, node: Any) -> list[Form]:
    forms = low.arguments(node)
    if any(form.is_complex for form in forms):
        raise refusal(node, "its argument is complex", "Apply cp.real, cp.imag or cp.abs first, or use cvxcomp.exp.")
    return forms


def elementwise_arguments(low: Lowering, node: Any) -> list[Form]:
    return [form.broadcast(node.shape) for form in real_arguments(low, node)]


def elementwise(rule: rules.Rule) -> AtomRule:
    return lambda low, node: low.graph.apply(rule, elementwise_arguments(low, node))


def raised(graph: Graph, form: Form, p: float) -> Form:
    """form ** p."""
    if p == 0:
        return Form.literal(np.ones(form.shape))
    if p == 1:
        return form
    if p == 2:
        return algebra.square(graph, form)
    if p % 2 == 0 and p > 0 and form.origin is not None and form.origin.kind in ("abs", "norm2"):
        return raised(graph, algebra.square(graph, form), p / 2)
    return graph.apply(rules.power(p), [form])


def power(low: Lowering, node: Any) -> Form:
    (base,), p = node.args, float(low.constant(node.p))
    plain_sum = type(base).__name__ == "quad_over_lin" and base.axis is None and low.is_literal(base.args[1])
    if p == 0.5 and plain_sum and (divisor := low.constant(base.args[1]).item()) > 0:
        return norm2(low.graph, low.form(base.args[0]), None) * float(divisor**-0.5)
    return raised(low.graph, real_arguments(low, node)[0], p)


def variable_power(low: Lowering, node: Any) -> Form:
    graph, (base, exponent) = low.graph, elementwise_arguments(low, node)
    if exponent.degree > Degree.LITERAL and low.varies(node.args[1]):
        if _may_be_zero(graph, base):
            return graph.apply(rules.POWER, [base, exponent])
        return graph.apply(rules.EXP, [graph.multiply(exponent, graph.apply(rules.LOG, [base]))])
    exponents = exponent.offset
    if exponent.degree > Degree.LITERAL:
        exponents = np.broadcast_to(dense(low.constant(node.args[1])), node.shape).ravel(order="F")
    members = [np.flatnonzero(exponents == p) for p in np.unique(exponents)]
    parts = [raised(graph, base.take(index), float(exponents[index[0]])) for index in members]
    return concatenate(parts).take(np.concatenate(members).argsort())


def _may_be_zero(graph: Graph, base: Form) -> bool:
    """Whether a base has a kink, or data that are zero or not yet known. Its logarithm then cannot serve."""
    ops = list(graph.needed([base]))
    if any(op.kind in KINKS_AT_ZERO or (not op.args and (op.node is None or not op.is_variable)) for op in ops):
        return True
    forms = [base, *(arg for op in ops for arg in op.args)]
    return any(((np.bincount(f.rows, minlength=f.size) == 0) & (f.offset == 0)).any() and not f.blocks for f in forms)


def spline(low: Lowering, node: Any) -> Form:
    curve = node.curve
    rule = rules.Unary(curve, lambda a, u: curve(a, 1), lambda a, u: curve(a, 2))
    return low.graph.apply(rule, real_arguments(low, node))


def relative_entropy(low: Lowering, node: Any) -> Form:
    graph, (x, y) = low.graph, elementwise_arguments(low, node)
    if x.degree == Degree.LITERAL:  # a zero count leaves y free to vanish
        seen = np.flatnonzero(x.offset)
        logs = (graph.apply(rules.LOG, [y.take(seen)]) * -x.offset[seen]).scatter(seen, x.shape)
        result = logs - rules.ENTR.value(x.offset)
    else:
        result = -graph.apply(rules.ENTR, [x]) - graph.multiply(x, graph.apply(rules.LOG, [y]))
    return result - x + y if type(node).__name__ == "kl_div" else result


def quad_over_lin(low: Lowering, node: Any) -> Form:
    graph, (x, y) = low.graph, low.arguments(node)
    squares = algebra.reduce_sum(algebra.squared_modulus(graph, x), node.axis)
    y = y.reshaped(())
    return (
        graph.multiply(squares, raised(graph, y, -1.0))
        if low.varies(node.args[1])
        else algebra.divide(graph, squares, y)
    )


def quad_form(low: Lowering, node: Any) -> Form:
    return _quadratic(low, *node.args)


def _quadratic(low: Lowering, vector: Any, matrix: Any) -> Form:
    graph, x = low.graph, low.form(vector)
    x, P = x.reshaped((x.size,)), matrix_operand(low, matrix)

    def expansion() -> Form:
        Px = algebra.matmul(graph, low.form(matrix), x) if P is None else algebra.left_multiply(P, x)
        Px = Px.reshaped(x.shape)
        value = graph.multiply(x.real, Px.real)
        return (value + graph.multiply(x.imag, Px.imag) if x.is_complex else value).sum()

    if P is None or x.is_complex or np.iscomplexobj(P) or x.size == 0:
        return expansion()
    return graph.apply(None, [x], (), kind="quadratic", detail=P, expansion=expansion)


def log_sum_exp(low: Lowering, node: Any) -> Form:
    graph = low.graph
    x, width = algebra.by_group(real_arguments(low, node)[0], node.axis)
    top = graph.frozen(lambda a: a.reshape(-1, width).max(axis=1), x, (x.size // width,))  # against overflow
    sums = algebra.group_sums(graph.apply(rules.EXP, [x - algebra.repeat(top, width)]), width)
    return top + graph.apply(rules.LOG, [sums])


def prod(low: Lowering, node: Any) -> Form:
    x, width = algebra.by_group(low.form(node.args[0]), node.axis)
    while width > 1:
        index, half = np.arange(x.size).reshape(-1, width), width // 2
        pairs = low.graph.multiply(x.take(index[:, :half].ravel()), x.take(index[:, half : 2 * half].ravel()))
        order = np.hstack([np.arange(pairs.size).reshape(-1, half), pairs.size + index[:, 2 * half :]])
        x, width = concatenate([pairs, x]).take(order.ravel()), width - half
    return x


def geo_mean(low: Lowering, node: Any) -> Form:
    graph = low.graph
    x, width = algebra.by_group(real_arguments(low, node)[0], node.axis)
    weights, count = np.array([float(w) for w in node.w]), x.size // width
    x = x.take(np.flatnonzero(np.tile(node._keep, count)))
    if weights.size <= LONGEST_ROOT_PRODUCT:
        roots = (raised(graph, x.take(np.arange(k, x.size, weights.size)), w) for k, w in enumerate(weights))
        return reduce(graph.multiply, roots)
    logs = graph.apply(rules.LOG, [x])
    return graph.apply(rules.EXP, [algebra.group_sums(logs * np.tile(weights, count), weights.size)])


def log_det(low: Lowering, node: Any) -> Form:
    X = low.form(node.args[0])
    matrix = algebra.symmetric_part(algebra.real_matrix(X))

    def value() -> Form:
        return low.graph.apply(LogDeterminant(), [matrix], ()) * (0.5 if X.is_complex else 1.0)

    if X.degree != Degree.AFFINE or X.is_complex or np.unique(matrix.slots).size <= DENSE_LOG_DET:
        return value()
    return -generic(low, node, [matrix], lambda: -value(), sign=-1)


def trace_of_inverse(low: Lowering, node: Any) -> Form:
    return low.graph.apply(TraceOfInverse(), [algebra.symmetric_part(real_arguments(low, node)[0])], ())


def matrix_frac(low: Lowering, node: Any) -> Form:
    X, P = real_arguments(low, node)
    return low.graph.apply(MatrixFraction(P.shape[0]), [P, X], ())


def product(low: Lowering, node: Any) -> Form:
    """inv(A) @ B and B @ inv(A) solve a system, and never differentiate the whole inverse."""
    for k in (0, 1):
        inverse, other = node.args[k], node.args[1 - k]
        if type(inverse).__name__ == "inv" and low.varies(inverse) and other.ndim in (1, 2) and not other.is_complex():
            (A,), B = real_arguments(low, inverse), low.form(other)
            A, B = (A.transposed(), B.transposed() if other.ndim == 2 else B) if k else (A, B)
            U = low.graph.apply(Solve(A.shape[0]), [A, B], B.shape)
            return U.transposed() if k and other.ndim == 2 else U
    return _chi_square(low, node) or matmul(low, node)


def _chi_square(low: Lowering, node: Any) -> Form | None:
    """r @ r and r @ W @ r for residuals r, with any numbers between, as the squares that they are."""
    if node.size > 1:
        return None
    (r, *between, last), numbers = _factors(node)
    if r is not last or len(between) > 1 or r.size not in r.shape or not low.varies(r) or r.is_complex():
        return None
    x, scale = low.form(r), reduce(low.graph.multiply, map(low.form, numbers), Form.literal(1.0))
    if not between:
        return low.graph.multiply(scale, algebra.square(low.graph, x).sum())
    residuals = x.degree == Degree.NONLINEAR or x.offset.any()  # the root of any other matrix may not repay its cost
    if not residuals or not low.is_literal(W := between[0]) or W.shape != (r.size, r.size) or W.is_complex():
        return None
    return low.graph.multiply(scale, _quadratic(low, r, W))


def _factors(node: Any, depth: int = 4) -> tuple[list[Any], list[Any]]:
    """Those of a chain of matrix products, without the transposes of vectors, and the scalar constants among them."""
    name = type(node).__name__ if depth else None
    if name == "transpose" and node.size in node.shape and type(node.args[0]).__name__ != "MulExpression":
        return _factors(node.args[0], depth - 1)
    if name == "multiply" and node.size in node.shape:
        for number, other in (node.args, node.args[::-1]):
            number = number.args[0] if type(number).__name__ == "Promote" else number
            if number.shape == () and not number.args and number.is_constant():
                return (inner := _factors(other, depth - 1))[0], [number, *inner[1]]
    if name != "MulExpression" or 0 in (node.args[0].ndim, node.args[1].ndim):
        return [node], []
    (left, first), (right, second) = (_factors(arg, depth - 1) for arg in node.args)
    return left + right, first + second


def eye_minus_inv(low: Lowering, node: Any) -> Form:
    return low.graph.apply(Inverse(), [algebra.identity(node.shape[0]) - real_arguments(low, node)[0]])


def gmatmul(low: Lowering, node: Any) -> Form:
    logs = low.graph.apply(rules.LOG, real_arguments(low, node))
    return low.graph.apply(rules.EXP, [algebra.matmul(low.graph, low.form(node.A), logs)])


def perspective(low: Lowering, node: Any) -> Form:
    graph, (s, *xs) = low.graph, real_arguments(low, node)
    s = s.reshaped(())
    shrink = raised(graph, s, -1.0)
    variables = {id(v): graph.multiply(x, shrink) for v, x in zip(node.args[1:], xs, strict=True)}
    return graph.multiply(s, Lowering(graph, low.table, variables).form(node.f).reshaped(()))


def loss(rule: rules.Unary) -> AtomRule:
    def lower(low: Lowering, node: Any) -> Form:
        graph, (r, scale) = low.graph, real_arguments(low, node)
        graph.assumptions.append(node.check_scale)
        node.check_scale()
        return graph.multiply(graph.multiply(scale, scale), graph.apply(rule, [algebra.divide(graph, r, scale)])).sum()

    return lower


def call(low: Lowering, node: Any) -> Form:
    forms = (elementwise_arguments if node.function.elementwise else real_arguments)(low, node)
    varying = np.concatenate([np.full(form.size, form.degree >= Degree.AFFINE) for form in forms])
    low.graph.baked += [arg for arg, form in zip(node.args, forms, strict=True) if form.degree < Degree.AFFINE]
    near = np.random.default_rng(0).uniform(0.5, 1.0, varying.size)
    rule = (Entrywise if node.function.elementwise else BlackBox)(
        node.function, [form.shape for form in forms], node.shape, varying, near
    )
    return low.graph.apply(rule, forms, node.shape)


RULES: dict[str, AtomRule] = {name: elementwise(rule) for name, rule in UNARY.items()} | {
    "atan2": elementwise(rules.ANGLE),
    "Power": power,
    "VariablePower": variable_power,
    "rel_entr": relative_entropy,
    "kl_div": relative_entropy,
    "quad_over_lin": quad_over_lin,
    "QuadForm": quad_form,
    "log_sum_exp": log_sum_exp,
    "Prod": prod,
    "cumprod": lambda low, node: algebra.scan(low.form(node.args[0]), node.axis, low.graph.multiply),
    "GeoMean": geo_mean,
    "log_det": log_det,
    "inv": lambda low, node: low.graph.apply(Inverse(), real_arguments(low, node)),
    "MulExpression": product,
    "det": lambda low, node: low.graph.apply(Determinant(), real_arguments(low, node), ()),
    "tr_inv": trace_of_inverse,
    "MatrixFrac": matrix_frac,
    "eye_minus_inv": eye_minus_inv,
    "gmatmul": gmatmul,
    "perspective": perspective,
    "Call": call,
    "Spline": spline,
    "soft_l1": loss(rules.SOFT_L1),
    "cauchy": loss(rules.CAUCHY),
    "tukey": loss(rules.TUKEY),
}
