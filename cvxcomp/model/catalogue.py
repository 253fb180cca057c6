"""The table from each kind of convex operation to its term, in the objective and under a bound."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cvxcomp.inner import algebra
from cvxcomp.inner.form import Form, concatenate, interleave
from cvxcomp.inner.graph import Op
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.quadratic import square_root
from cvxcomp.model.terms import Reading, Role, Term
from cvxcomp.outer import epigraph, piecewise
from cvxcomp.outer.base import Grouped
from cvxcomp.outer.folded import Folded
from cvxcomp.outer.generic import Generic
from cvxcomp.outer.maximum import Maximum, SumLargest
from cvxcomp.outer.norm2 import Norm2
from cvxcomp.outer.nuclear import Nuclear
from cvxcomp.outer.proximable import Proximable
from cvxcomp.outer.second_order_cone import SecondOrderCone
from cvxcomp.outer.spectral import LambdaMax, LambdaSumLargest, NegativeSemidefinite

Summand = Callable[[Op, Array], Term | None]


@dataclass(frozen=True)
class Epigraph:
    """The constraint op[entries] <= t as a term. Its rows hold `slope` times entry `entry` of t."""

    term: Term
    entry: Array
    slope: Array


def _rows(entries: Array, width: int) -> Array:
    return np.asarray((entries[:, None] * width + np.arange(width)).ravel())


def _argument(op: Op, entries: Array, width: int = 1) -> Form:
    arg = op.args[0]
    return arg.reshaped((arg.size,)) if entries.size == op.size else arg.take(_rows(entries, width))


def _entrywise(name: str, make: Callable[[Op, int], Any], noun: str | None, rising: bool = False) -> Summand:
    def summand(op: Op, entries: Array) -> Term:
        readings = [Reading(op.node, noun, entries)] if noun else []
        outer = partial(make, op, entries.size)
        return Term(
            op.node,
            name,
            _argument(op, entries),
            outer,
            trend=int(rising),
            even=not rising,
            readings=readings,
        )

    return summand


def _quadratic(op: Op, entries: Array) -> Term | None:
    root = square_root(op.detail)
    if root is None:
        return None
    form = algebra.left_multiply(root, op.args[0])
    return Term(op.node, "least squares", form, partial(piecewise.squares, form.size))


def _penalty(op: Op, entries: Array) -> Term | None:
    if op.args[0].is_complex:
        return None

    def outer() -> Folded:
        ones = np.ones(entries.size)
        return Folded(type(op.detail), [weight[entries] for weight in op.detail.weights()], ones, ones)

    reading = Reading(op.node, "zero", entries)
    return Term(op.node, type(op.detail).__name__, _argument(op, entries), outer, even=True, readings=[reading])


def _max(op: Op, entries: Array) -> Term:
    width = op.detail.width
    reading = Reading(op.node, "tied", op.detail.index[_rows(entries, width)])
    outer = partial(Maximum, np.ones(entries.size), width)
    name = "max" if np.unique(op.detail.index[:width]).size == width else "l-infinity norm"
    return Term(op.node, name, _argument(op, entries, width), outer, trend=1, readings=[reading])


def _norm2(op: Op, entries: Array) -> Term:
    reading = Reading(op.node, "zero", entries.repeat(op.detail))
    outer = partial(Norm2, np.ones(entries.size), op.detail)
    name = "l2 norm" if entries.size == 1 else "sum of norms"
    return Term(op.node, name, _argument(op, entries, op.detail), outer, even=True, readings=[reading])


def _multiplicity(op: Op) -> Reading:
    return Reading(op.node, "multiplicity", rank=(0, 1 / op.detail.copies))


def _lambda_max(op: Op, entries: Array) -> Term:
    outer = partial(LambdaMax, np.ones(1), op.args[0].size)
    return Term(op.node, "lambda_max", op.args[0], outer, readings=[_multiplicity(op)])


def _nuclear(op: Op, entries: Array) -> Term:
    X, copies = op.args[0], op.detail.copies
    reading = Reading(op.node, "rank", rank=(min(X.shape) / copies, -1 / copies))
    return Term(op.node, "nuclear norm", X, partial(Nuclear, np.ones(1), X.size, X.shape[0]), readings=[reading])


def _listed(op: Op) -> tuple[Form, Grouped, Reading] | None:
    """The argument, function and report of a scalar operation that has a prox, but no kind of its own."""
    X, name, one = op.args[0], type(op.node).__name__, np.ones(1)
    if op.kind == "nuclear":
        return X, Nuclear(one, X.size, X.shape[0]), _nuclear(op, one).readings[0]
    if op.size > 1 or len(op.args) > 1 or op.detail.leaves[0] is not op.node.args[0] or op.detail.sign < 0:
        return None
    if name == "sum_largest":
        return X, SumLargest(one, X.size, min(float(op.node.k), X.size)), Reading(op.node, "tied", np.arange(X.size))
    if name == "lambda_sum_largest":
        copies = X.shape[-1] // op.node.args[0].shape[-1]
        outer = LambdaSumLargest(one / copies, X.size, copies * min(float(op.node.k), op.node.args[0].shape[-1]))
        return X, outer, Reading(op.node, "multiplicity", rank=(0, 1 / copies))
    return None


def generic_outer(op: Op) -> Generic:
    """An operation that has no term of its own, from its CVXPY expression."""
    return Generic(op.detail.root, op.detail.leaves, op.detail.sign, op.detail.homogeneous)


def _generic(op: Op, entries: Array) -> Term | None:
    if op.size > 1:
        return None
    if listed := _listed(op):
        X, outer, reading = listed
        return Term(op.node, outer.name, X, partial(replace, outer), trend=int(not outer.curved), readings=[reading])
    readings = [Reading(op.node, "generic")]
    return Term(op.node, "generic", concatenate(op.args), partial(replace, generic_outer(op)), readings=readings)


def _proximable(op: Op, entries: Array) -> Term:
    x, outer = op.args[0], partial(Proximable, op.node.function, op.args[0].shape)
    readings = [Reading(op.node, "generic")]
    return Term(op.node, "proximable", x.reshaped((x.size,)), outer, readings=readings, confined=op.detail)


# None leaves the operation in c. The caller gives the term its weights.
SUMMANDS: dict[str, Summand] = {
    "square": _entrywise("least squares", lambda op, size: piecewise.squares(size), None),
    "abs": _entrywise("l1 norm", lambda op, size: piecewise.absolute(size), "zero"),
    "hinge": _entrywise("hinge", lambda op, size: piecewise.hinge(size), "at the kink", rising=True),
    "squared hinge": _entrywise("squared hinge", lambda op, size: piecewise.squared_hinge(size), "positive", True),
    "huber": _entrywise("Huber", lambda op, size: piecewise.huber(size, float(op.detail.value)), "quadratic"),
    "quadratic": _quadratic,
    "penalty": _penalty,
    "max": _max,
    "norm2": _norm2,
    "lambda_max": _lambda_max,
    "nuclear": _nuclear,
    "generic": _generic,
    "proximable": _proximable,
}


def _below_pieces(op: Op, pieces: Form, t: Form, reading: Reading) -> Epigraph:
    width = pieces.size // t.size
    form = pieces - algebra.repeat(t, width)
    term = Term(op.node, "inequality", form, partial(piecewise.hinge, form.size), Role.EXACT, readings=[reading])
    term.trend = 1
    return Epigraph(term, np.arange(t.size).repeat(width), np.full(form.size, -1.0))


def _below_abs(op: Op, entries: Array, t: Form) -> Epigraph:
    a = _argument(op, entries)
    return _below_pieces(op, interleave([a, -a]), t, Reading(op.node, "zero", entries.repeat(2), 2))


def _below_hinge(op: Op, entries: Array, t: Form) -> Epigraph:
    pieces = interleave([_argument(op, entries), Form.literal(np.zeros(entries.size))])
    return _below_pieces(op, pieces, t, Reading(op.node, "at the kink", entries.repeat(2), 2))


def _below_max(op: Op, entries: Array, t: Form) -> Epigraph:
    term = _max(op, entries)
    return _below_pieces(op, term.form, t, term.readings[0])


def cone_term(source: Any, t: Form, x: Form) -> Term:
    """|x| <= t for each entry of t and each run of x."""
    width = x.size // t.size
    order = np.hstack([np.arange(t.size)[:, None], t.size + np.arange(x.size).reshape(-1, width)])
    outer = partial(SecondOrderCone, np.ones(t.size), width + 1)
    term = Term(source, "second-order cone", concatenate([t, x]).take(order.ravel()), outer, Role.EXACT, even=True)
    term.trend = -1 * (order.ravel() < t.size)
    return term


def _below_norm2(op: Op, entries: Array, t: Form) -> Epigraph:
    term, width = cone_term(op.node, t, _argument(op, entries, op.detail)), op.detail + 1
    first = np.arange(term.form.size) % width == 0
    term.readings = [Reading(op.node, "zero", np.where(first, -1, entries.repeat(width)))]
    return Epigraph(term, np.arange(t.size).repeat(width), first * 1.0)


def semidefinite_term(source: Any, Z: Form) -> Term:
    """Z <= 0 for a real symmetric Z."""
    return Term(source, "semidefinite cone", Z, partial(NegativeSemidefinite, np.ones(1), Z.size), Role.EXACT)


def _below_lambda_max(op: Op, entries: Array, t: Form) -> Epigraph:
    X = op.args[0]
    identity = np.eye(X.shape[0]).ravel()
    term = semidefinite_term(op.node, X - t.reshaped(()).broadcast(X.shape) * identity)
    term.readings = [_multiplicity(op)]
    return Epigraph(term, np.zeros(X.size, np.intp), -identity)


def _below_generic(op: Op, entries: Array, t: Form) -> Epigraph:
    form = concatenate([*op.args, t])
    entry = np.arange(form.size) - (form.size - t.size)
    if listed := _listed(op):
        _, f, own = listed
        index = None if own.index is None else np.append(own.index, -1)
        outer = partial(epigraph.Epigraph, np.ones(1), form.size, f)
        term = Term(op.node, f"bound on the {f.name}", form, outer, Role.EXACT, readings=[replace(own, index=index)])
    else:
        term = Term(op.node, "generic", form, partial(replace, generic_outer(op), level=True), Role.EXACT)
        term.readings = [Reading(op.node, "generic")]
    term.trend = -1 * (entry >= 0)
    return Epigraph(term, np.maximum(entry, 0), (entry >= 0) * 1.0)


# The kinds that are nonsmooth. A generic one must be bounded in all of its entries at once.
EPIGRAPHS: dict[str, Callable[[Op, Array, Form], Epigraph]] = {
    "abs": _below_abs,
    "hinge": _below_hinge,
    "max": _below_max,
    "norm2": _below_norm2,
    "lambda_max": _below_lambda_max,
    "nuclear": _below_generic,
    "generic": _below_generic,
}
