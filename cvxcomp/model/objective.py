"""The split of the objective: convex summands and robust losses go to h, and what is left is one smooth row of c."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cvxcomp.inner import algebra, rules
from cvxcomp.inner.form import Degree, Form, total
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.tape import constant_reader
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.catalogue import SUMMANDS
from cvxcomp.model.losses import loss_term, may_be_loss
from cvxcomp.model.terms import Term
from cvxcomp.outer import piecewise

SMOOTH = "smooth"


def split_objective(graph: Graph, source: Any, objective: Form) -> list[Term]:
    """The terms of an objective that is to be minimised. The smooth one comes first."""
    terms: list[Term] = []
    smooth = []
    pending = [(objective, Form.literal(np.ones(objective.shape)))]
    while pending:
        form, weight = pending.pop()
        rest, shares = _shares(graph, form, _may_hold_summands)
        graph.node = source
        smooth.append(graph.multiply(rest, weight.reshaped(rest.shape)).sum())
        for op, (rows, entries, vals) in shares:
            share = (weight.take(rows) * vals).scatter(entries, (op.size,))
            if _is_weighted(op):  # the Parameter joins the weight
                pending.append((op.args[1], graph.multiply(share, op.args[0].reshaped(share.shape))))
                continue
            term, left = _claim(graph, op, share, np.flatnonzero(np.bincount(entries)))
            terms += [term] if term else []
            if left.size:
                smooth.append(graph.multiply(op.output.take(left), share.take(left)).sum())
    row = total(smooth)
    if not row.slots.size:
        row.degree = Degree.LITERAL
    return [Term(source, SMOOTH, row, partial(piecewise.linear, 1), trend=1), *terms]


def _may_hold_summands(op: Op) -> bool:
    return op.degree == Degree.NONLINEAR and (op.kind is not None or _is_weighted(op) or may_be_loss(op))


def _is_weighted(op: Op) -> bool:
    return op.rule is rules.PRODUCT and op.args[0].degree == Degree.PARAMETRIC


def _shares(
    graph: Graph, form: Form, wanted: Callable[[Op], bool]
) -> tuple[Form, list[tuple[Op, tuple[Array, Array, Array]]]]:
    """A form without the wanted operations, and its triplets on each of them."""
    ops = [op for op in graph.sources([form]) if wanted(op)]
    if not ops:
        return form, []
    rows, cols, vals = form.triplets()
    order = cols.argsort(kind="stable")
    rows, cols, vals = rows[order], cols[order], vals[order]
    keep, shares = np.ones(cols.size, bool), []
    for op, (first, last) in zip(ops, cols.searchsorted([(op.start, op.start + op.size) for op in ops]), strict=True):
        keep[first:last] = False
        shares.append((op, (rows[first:last], cols[first:last] - op.start, vals[first:last])))
    return Form(form.shape, form.offset, rows[keep], cols[keep], vals[keep], form.degree), shares


def _claim(graph: Graph, op: Op, weight: Form, entries: Array) -> tuple[Term | None, Array]:
    """The term for the entries of nonnegative weight, and the entries that stay in c."""
    if weight.degree == Degree.LITERAL:
        values = weight.offset[entries]
        sign = _sign(op, values)
        convex = sign * values > 0
    else:
        current = constant_reader(graph, weight.take(entries))
        sign = _sign(op, current())
        convex = sign * current() >= 0
        graph.assumptions.append(lambda: bool(np.array_equal(sign * current() >= 0, convex)))
    if not convex.any():
        return None, entries
    weight = (weight if convex.sum() == op.size else weight.take(entries[convex])) * float(sign)
    if op.kind in (None, "huber") and (loss := loss_term(graph, op, entries[convex], sign)):
        loss[0].weight = weight.take(loss[1])
        return loss[0], entries[~convex]
    if op.kind is None or (term := SUMMANDS[op.kind](op, entries[convex])) is None:
        return None, entries
    width = term.form.size // weight.size
    term.weight = weight if width == 1 else algebra.repeat(weight, width)
    return term, entries[~convex]


def _sign(op: Op, weights: Array) -> int:
    """A loss may be spelled with a negative weight, as 1 - exp(-s) is."""
    return -1 if op.kind is None and weights.min() < 0 else 1
