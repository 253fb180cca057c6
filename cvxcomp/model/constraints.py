"""The terms of constraints and of variables' attributes. Their duals follow CVXPY's signs."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcomp.errors import ModelError
from cvxcomp.inner import algebra
from cvxcomp.inner.form import Degree, Form, concatenate, interleave, labels
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.lowering import Lowering
from cvxcomp.linalg.arrays import Array, Shape, accumulate, dense
from cvxcomp.model.catalogue import EPIGRAPHS, cone_term, semidefinite_term
from cvxcomp.model.layout import Placement
from cvxcomp.model.terms import Reading, Role, Term
from cvxcomp.naming import quote
from cvxcomp.outer import piecewise
from cvxcomp.outer.conic import ExponentialCone, PowerCone


def _shaped(values: Array, like: Any) -> Array:
    return values.reshape(like.shape, order="F")


def _scattered(entries: Array, values: Array, constraint: Any) -> list[Array]:
    """The dual of an inequality, from the multipliers of some of its entries."""
    shape = constraint.shape
    return [accumulate(entries, values, math.prod(shape)).reshape(shape, order="F")]


def nonpositive_term(source: Any, form: Form, index: Array | None = None) -> Term:
    """form <= 0, where row i is the user's entry index[i]."""
    reading = Reading(source, "tight", np.arange(form.size) if index is None else index)
    outer = partial(piecewise.hinge, form.size)
    return Term(source, "inequality", form, outer, Role.EXACT, trend=1, readings=[reading])


def zero_term(source: Any, form: Form) -> Term:
    """form == 0."""
    index = np.arange(form.size).repeat(2 if form.is_complex else 1)
    rows = algebra.real_pairs(form) if form.is_complex else form
    outer = partial(piecewise.absolute, rows.size)
    return Term(source, "equality", rows, outer, Role.EXACT, readings=[Reading(source, "tight", index)])


def _equality(low: Lowering, constraint: Any) -> list[Term]:
    term = zero_term(constraint, form := low.form(constraint.expr))
    term.dual = lambda y: [_shaped(y[::2] + 1j * y[1::2] if form.is_complex else y, constraint)]
    return [term]


def _inequality(low: Lowering, constraint: Any) -> list[Term]:
    form, entries = _finite_side(low, constraint)
    lone = _lone_kink(low.graph, form)
    if lone is None:
        term = nonpositive_term(constraint, form, entries)
        term.dual = lambda y: _scattered(entries, y, constraint)
        return [term] if form.size else []
    op, used, factor, rest = lone
    assert op.kind is not None
    epigraph = EPIGRAPHS[op.kind](op, used, rest * (-1 / factor))
    term, entry = epigraph.term, entries[epigraph.entry]
    term.source, slope = constraint, epigraph.slope / factor[epigraph.entry]
    term.dual = lambda y: _scattered(entry, -slope * y, constraint)
    own = term.readings[0]
    if own.index is None:
        term.readings.append(Reading(constraint, own.noun, rank=own.rank))
    else:
        term.readings.append(Reading(constraint, "tight", np.where(slope != 0, entry, -1)))
    return [term]


def _finite_side(low: Lowering, constraint: Any) -> tuple[Form, Array]:
    """An inequality as form <= 0, without the entries that an infinite bound makes void."""
    if len(constraint.args) == 1:
        form = low.form(constraint.expr) * (-1 if isinstance(constraint, cp.NonNeg) else 1)
        return form, np.arange(form.size)
    left, right = constraint.args
    for bound, other, sign in (right, left, 1), (left, right, -1):
        if _is_data(low, bound) and (finite := _finite_part(low, bound, sign, constraint.shape)):
            limit, entries = finite
            return ((low.form(other).broadcast(constraint.shape) - limit) * sign).take(entries), entries
    return (form := low.form(constraint.expr)), np.arange(form.size)


def _is_data(low: Lowering, bound: Any) -> bool:
    return (
        not sp.issparse(bound.value)
        if isinstance(bound, cp.Constant)
        else not (low.varies(bound) or low.is_literal(bound))
    )


def _finite_part(low: Lowering, bound: Any, sign: int, shape: Shape) -> tuple[Form, Array] | None:
    """If some entries of an upper (sign 1) or lower bound are infinite: a finite form of it, and the other entries."""
    void = dense(bound.value) == sign * np.inf
    if not isinstance(bound, cp.Constant):
        low.graph.assumptions.append(lambda: np.array_equal(dense(bound.value) == sign * np.inf, void))
    if not void.any():
        return None
    clipped = (cp.minimum if sign > 0 else cp.maximum)(bound, sign * np.finfo(float).max)
    form = low.parameter(clipped) if bound.parameters() else Form.literal(np.where(void, 0.0, bound.value))
    return form.reshaped(bound.shape).broadcast(shape), np.flatnonzero(~np.broadcast_to(void, shape).ravel(order="F"))


def _lone_kink(graph: Graph, form: Form) -> tuple[Op, Array, Array, Form] | None:
    """If each row is factor * (one entry of one nonsmooth operation) + rest: those four."""
    kinks = [op for op in graph.sources([form]) if op.kind in EPIGRAPHS] if form.degree == Degree.NONLINEAR else []
    if len(kinks) != 1 or form.blocks:
        return None
    op = kinks[0]
    mine = (form.cols >= op.start) & (form.cols < op.start + op.size)
    order = form.rows[mine].argsort()
    entries, factor = form.cols[mine][order] - op.start, form.vals[mine][order]
    if not np.array_equal(form.rows[mine][order], np.arange(form.size)) or (factor <= 0).any():
        return None
    whole = np.array_equal(entries, np.arange(op.size))
    if not whole and (entries.size >= op.size or op.kind in ("generic", "nuclear", "lambda_max")):
        return None
    rest = Form((form.size,), form.offset, form.rows[~mine], form.cols[~mine], form.vals[~mine], form.degree)
    return op, entries, factor, rest


def semidefinite_terms(source: Any, form: Form) -> list[Term]:
    """form >= 0 for each matrix of a stack."""
    terms = []
    for Z in algebra.matrices(form):
        terms.append(term := semidefinite_term(source, -algebra.symmetric_part(algebra.real_matrix(Z))))
        term.readings = [Reading(source, "rank", rank=(Z.shape[0], -0.5 if Z.is_complex else -1))]
    return terms


def _semidefinite(low: Lowering, constraint: Any) -> list[Term]:
    form = low.form(constraint.expr)
    terms, size = semidefinite_terms(constraint, form), form.shape[-1]

    def dual(y: Array, entries: Array) -> list[Array]:
        if form.is_complex:
            Y = y.reshape(2 * size, 2 * size, order="F")
            y = np.ravel(Y[:size, :size] + Y[size:, size:] + 1j * (Y[size:, :size] - Y[:size, size:]), order="F")
        return [_shaped(accumulate(entries, y, form.size), constraint)]

    for term, entries in zip(terms, algebra.groups(form.shape, (-2, -1)), strict=True):
        term.dual = partial(dual, entries=entries)
    return terms


def _second_order(low: Lowering, constraint: Any) -> list[Term]:
    t, X = low.arguments(constraint)
    index = algebra.groups(X.shape, constraint.axis if X.shape else None).ravel()
    x = X.take(index)
    term = cone_term(constraint, t, algebra.real_pairs(x) if x.is_complex else x)
    width = term.form.size // t.size
    term.readings = [Reading(constraint, "tight", np.where(term.trend, np.arange(t.size).repeat(width), -1))]

    def dual(y: Array) -> list[Array]:
        groups = -y.reshape(-1, width)
        rest = groups[:, 1::2] + 1j * groups[:, 2::2] if x.is_complex else groups[:, 1:]
        return [groups[:, 0], _shaped(accumulate(index, rest.ravel(), X.size), X)]

    term.dual = dual
    return [term]


def _on_boundary(constraint: Any, count: int, width: int) -> Reading:
    rows = np.arange(count * width)
    return Reading(constraint, "tight", np.where(rows % width, -1, rows // width))


def _three_part_cone(low: Lowering, constraint: Any) -> list[Term]:
    forms = low.arguments(constraint)
    ones = np.ones(forms[0].size)
    outer: Callable[[], Any] = partial(ExponentialCone, ones, 3)
    if isinstance(constraint, cp.PowCone3D):
        alpha = np.ravel(low.constant(constraint.alpha), order="F")
        outer = partial(PowerCone, ones, 3, np.column_stack([alpha, 1 - alpha]))
    term = Term(
        constraint,
        outer().name,
        interleave(forms),
        outer,
        Role.EXACT,
        readings=[_on_boundary(constraint, ones.size, 3)],
    )
    term.dual = lambda y: [_shaped(-y[k::3], form) for k, form in enumerate(forms)]
    return [term]


def _power_cone(low: Lowering, constraint: Any) -> list[Term]:
    W, z = low.arguments(constraint)
    index = algebra.groups(W.shape, constraint.axis)
    alpha = np.ravel(low.constant(constraint.alpha), order="F")[index]
    order = np.column_stack([index, W.size + np.arange(z.size)])
    outer = partial(PowerCone, np.ones(z.size), order.shape[1], alpha)
    term = Term(constraint, "power cone", concatenate([W, z]).take(order.ravel()), outer, Role.EXACT)
    term.readings = [_on_boundary(constraint, *order.shape)]

    def dual(y: Array) -> list[Array]:
        both = accumulate(order.ravel(), -y, y.size)
        return [_shaped(both[: W.size], W), both[W.size :]]

    term.dual = dual
    return [term]


CONSTRAINTS: dict[str, Callable[[Lowering, Any], list[Term]]] = {
    "Equality": _equality,
    "Zero": _equality,
    "Inequality": _inequality,
    "NonPos": _inequality,
    "NonNeg": _inequality,
    "PSD": _semidefinite,
    "SOC": _second_order,
    "ExpCone": _three_part_cone,
    "PowCone3D": _three_part_cone,
    "PowCone3DApprox": _three_part_cone,
    "PowConeND": _power_cone,
}


def constraint_terms(low: Lowering, constraint: Any) -> list[Term]:
    kind = type(constraint).__name__
    if kind not in CONSTRAINTS:
        raise ModelError(
            f"A {kind} constraint cannot be used: {quote(constraint)}. Write it with equalities, inequalities, "
            "or second-order, semidefinite, exponential or power cones."
        )
    return CONSTRAINTS[kind](low, constraint) if constraint.size else []


def attribute_terms(low: Lowering, placement: Placement) -> list[Term]:
    """The constraints that a variable's attributes stand for."""
    variable, form, has = placement.variable, low.form(placement.variable), placement.variable.attributes
    _, first = np.unique(placement.cols, return_index=True)
    free = placement.rows[first]  # one entry of each mirrored pair
    limits: list[tuple[int, Any]] = []
    if has["nonneg"] or has["pos"]:
        limits.append((-1, 0.0))
    if has["nonpos"] or has["neg"]:
        limits.append((1, 0.0))
    if variable.bounds is not None:
        limits += [(-1, variable.bounds[0]), (1, variable.bounds[1])]
    terms = []
    for sign, limit in limits:
        entries = np.unique(placement.rows) if getattr(limit, "shape", ()) else free
        if isinstance(limit, cp.Expression):
            finite = _finite_part(low, limit, sign, form.shape) if _is_data(low, limit) else None
            bound, entries = finite or (low.form(limit).broadcast(form.shape), np.arange(form.size))
            terms += [nonpositive_term(variable, ((form - bound) * sign).take(entries), entries)] * bool(entries.size)
            continue
        values = dense(limit).ravel(order="F")[np.broadcast_to(labels(np.shape(limit)), form.shape).ravel(order="F")]
        entries = entries[np.isfinite(values[entries])]
        if entries.size:
            terms.append(nonpositive_term(variable, (form.take(entries) - values[entries]) * sign, entries))
    if has["PSD"] or has["NSD"]:
        terms += semidefinite_terms(variable, form if has["PSD"] else -form)
    return terms
