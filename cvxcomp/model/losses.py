"""Recognising a smooth robust loss, by name or spelled out: a sum of functions of single squared residuals."""

from __future__ import annotations

import numpy as np

from cvxcomp.inner import rules
from cvxcomp.inner.form import Degree, Form
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.tape import Trace
from cvxcomp.linalg.arrays import Array
from cvxcomp.linalg.hessian import Hessian

EVEN = (rules.SQUARE, rules.SOFT_L1, rules.CAUCHY, rules.TUKEY)
LONGEST_SPELLING = 8  # operations between the square and the sum


def loss_operations(graph: Graph, summand: Form) -> list[Op]:
    """The operations whose arguments are the residuals, or none unless the whole smooth summand is such a loss."""
    found = {_beneath(op, LONGEST_SPELLING) for op in graph.sources([summand]) if op.degree > Degree.PARAMETRIC}
    return [] if None in found else sorted((op for op in found if op), key=lambda op: op.number)


def reweighted_hessian(trace: Trace, ops: list[Op], y: Array) -> Hessian:
    """The Gauss-Newton matrix of iteratively reweighted least squares: each residual r has the weight rho'(r) / r."""
    tape, adjoints = trace.tape, trace.adjoints(y)
    curvatures = []
    for level, a in zip(tape.levels, trace.arguments, strict=True):
        weights, (rows, _) = np.zeros(a.size), level.hessian_pattern
        for batch in level.batches:
            mine = np.repeat([op in ops for op in batch.ops], [op.size for op in batch.ops])
            if mine.any():
                r = np.where(a[batch.inputs] == 0, 1e-100, a[batch.inputs])
                weights[batch.inputs] = mine * adjoints[level.place][batch.outputs] * batch.rule.slopes(r, r) / r
        curvatures.append(np.maximum(weights[rows], 0.0))
    return trace.hessian_from(curvatures)


def _beneath(op: Op, depth: int) -> Op | None:
    """The square or loss of which an operation is a function, entry by entry."""
    if op.rule in EVEN:
        return op if op.size > 1 else None
    if not depth or not (isinstance(op.rule, rules.Unary) or op.rule is rules.PRODUCT):
        return None
    parents = [parent for parent in op.parents if parent.degree > Degree.PARAMETRIC]
    for parent, arg in ((parent, arg) for parent in parents for arg in op.args):
        mine = (arg.cols >= parent.start) & (arg.cols < parent.start + parent.size)
        if arg.blocks or parent.size != op.size or (arg.cols[mine] - parent.start != arg.rows[mine]).any():
            return None
    found = {_beneath(parent, depth - 1) for parent in parents}
    return found.pop() if len(found) == 1 else None
