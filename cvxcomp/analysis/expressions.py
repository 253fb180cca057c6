"""Derivatives of the user's expressions, outside any split."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.errors import DerivativeError
from cvxcomp.inner.form import concatenate
from cvxcomp.inner.lowering import Lowering
from cvxcomp.inner.table import TABLE
from cvxcomp.inner.tape import Tape, Trace
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.layout import Layout, nodes
from cvxcomp.naming import quote

ON_KINK = 1e-9  # of the terms of an argument


def of_variables(expressions: Sequence[Any], layout: Layout, x: Array, kinks: bool = False) -> Trace:
    """Expressions at x, for the Parameters' present values. A complex one has its imaginary parts after its real ones.

    With `kinks`, one that stands at a kink gets the slopes of one side.
    """
    graph, known = layout.new_graph()
    graph.unrolls = True
    for node in nodes(*expressions):
        if isinstance(node, cp.Variable) and id(node) not in known:
            raise DerivativeError(f"{node.name()} is not a variable of the problem that was solved.")
    low = Lowering(graph, TABLE, known)
    forms = [low.form(expression) for expression in expressions]
    tape = Tape(
        graph, [concatenate([f.real, f.imag]) if e.is_complex() else f for e, f in zip(expressions, forms, strict=True)]
    )
    trace = tape.at(np.append(x[: layout.size], np.zeros(tape.n - layout.size)))
    if not trace.differentiable or tape.n > layout.size or (not kinks and any(on_kink(trace, op) for op in tape.ops)):
        raise DerivativeError(f"{quote(expressions[0])} is not differentiable at the solution.")
    return trace


def on_kink(trace: Trace, op: Any) -> bool:
    """Whether a nonsmooth operation that is on a tape as a smooth one stands at a kink."""
    if op.kind not in ("abs", "hinge", "norm2", "max", "lambda_max", "nuclear"):
        return False
    if (trace.tape.position[(form := op.original or op.args[0]).slots] < 0).any():
        return False
    a = trace.read(form)
    if op.kind in ("abs", "hinge"):
        gaps = np.abs(a)
    elif op.kind in ("lambda_max", "nuclear"):
        values = (np.linalg.eigvalsh if op.kind == "lambda_max" else np.linalg.svdvals)(
            a.reshape(form.shape, order="F")
        )
        gaps = values[-1:] - values[-1 - op.detail.copies : -op.detail.copies] if op.kind == "lambda_max" else values
    elif op.kind == "max":
        gaps = np.diff(np.sort(a.reshape(op.size, -1), axis=1)[:, -2:], axis=1)
    else:
        gaps = np.linalg.norm(a.reshape(op.size, -1), axis=1)
    return bool((gaps <= ON_KINK * np.abs(trace.v[: trace.tape.n]).max(initial=0.0)).any())
