"""Lowering rules for the calls of traced functions: side by side, in a recurrence, and as a differential equation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from cvxcomp.atoms.body import Body, in_order
from cvxcomp.inner.flow import Flow, Rates
from cvxcomp.inner.form import Degree, Form, concatenate, labels
from cvxcomp.inner.lowering import AtomRule, Lowering
from cvxcomp.inner.template import Calls, outputs
from cvxcomp.linalg.arrays import Array, Shape


def by_call(shape: Shape, axis: int | None, count: int) -> Array:
    """The entries of an argument that each call gets, one call in each row. Without an axis, all get all."""
    index = labels(shape)
    if axis is None:
        return np.tile(index.ravel(order="F"), (count, 1))
    return np.moveaxis(index, axis, 0).reshape(count, -1, order="F")


def lower_together(low: Lowering, found: Sequence[Any], roots: Sequence[Any]) -> None:
    """Lower at once all calls of one body that do not depend on each other. `found` has the nodes under the roots."""
    if sum(type(node).__name__ == "Mapped" for node in found) < 2:
        return
    depths: dict[int, int] = {}
    groups: dict[tuple[int, Body], list[Any]] = defaultdict(list)
    inner_problems = any(type(node).__name__ == "PartialProblem" for node in found)
    for node in () if inner_problems else in_order(*roots[::-1]):
        depths[id(node)] = max((depths[id(arg)] for arg in node.args), default=0)
        if type(node).__name__ == "Mapped":
            depths[id(node)] += 1
            groups[depths[id(node)], node.body].append(node)
    for _, nodes in sorted(groups.items(), key=lambda item: item[0][0]):
        if nodes := [node for node in nodes if any([*map(low.varies, node.args)])]:
            for node, form in zip(nodes, _mapped(low, nodes), strict=True):
                low.define(node, form)


def _mapped(low: Lowering, nodes: Sequence[Any]) -> list[Form]:
    body = nodes[0].body
    leaves = [concatenate([_spread(low, node, k) for node in nodes]) for k in range(len(body.leaves))]
    whole = outputs(low, body, leaves, [Calls(node, node.count) for node in nodes])
    ends = np.cumsum([0, *(node.size for node in nodes)])
    parts = [whole.take(np.arange(*span)) for span in pairwise(ends)] if len(nodes) > 1 else [whole]
    return [_stacked(part, node.count, node.shape) for part, node in zip(parts, nodes, strict=True)]


def _spread(low: Lowering, node: Any, k: int) -> Form:
    """The k-th argument, call after call."""
    form = low.form(node.args[k])
    return form if node.count == 1 else form.take(by_call(form.shape, node.axes[k], node.count).ravel())


def _stacked(form: Form, count: int, shape: Shape) -> Form:
    """Results that come one after another, along the first axis."""
    if count in (1, form.size):
        return form.reshaped(shape)
    return form.take(labels((form.size // count, count)).ravel(), shape)


def _scan(low: Lowering, node: Any) -> Form:
    """Each state is a further unknown, which starts from a simulation. That keeps the Jacobian sparse."""
    graph, count, first = low.graph, node.count, low.form(node.args[0])
    given = [low.form(arg) for arg in node.args[: len(node.body.leaves)]]
    if graph.unrolls:
        return _unrolled(low, node, first)
    ends = np.cumsum([form.size for form in given])[:-1]

    def simulated(entries: Array) -> Array:
        values = [
            part.reshape(form.shape, order="F") for part, form in zip(np.split(entries, ends), given, strict=True)
        ]
        states = node.states(values)[1:]
        return np.asarray(states if np.isfinite(states).all() else np.tile(entries[: first.size], count))

    graph.node = node
    later = graph.slack(graph.frozen(simulated, concatenate(given), (count * first.size,)), tied=False)
    states = concatenate([first, later])
    leaves = [states.take(np.arange(later.size)), *(_spread(low, node, k) for k in range(1, len(given)))]
    graph.equations.append((node, outputs(low, node.body, leaves, [Calls(node, count)]) - later))
    return _stacked(states, count + 1, node.shape)


def _unrolled(low: Lowering, node: Any, first: Form) -> Form:
    """A recurrence as a function of its arguments alone, step after step."""
    others, states = [_spread(low, node, k) for k in range(1, len(node.body.leaves))], [first]
    for k in range(node.count):
        now = [form.take(np.arange(size := form.size // node.count) + k * size) for form in others]
        states.append(outputs(low, node.body, [states[-1], *now], [Calls(node, 1)]))
    return _stacked(concatenate(states), node.count + 1, node.shape)


def _integral(low: Lowering, node: Any) -> Form:
    given = low.arguments(node)
    varying = np.concatenate([np.full(form.size, form.degree > Degree.LITERAL) for form in given])
    rule = Flow(Rates(low.table, node.body), node.times, node.rtol, varying)
    low.graph.baked += rule.rates.baked
    low.graph.assumptions.append(rule.rates.holds)
    low.graph.node = node
    return _stacked(low.graph.apply(rule, given, (node.size,)), node.times.size, node.shape)


RULES: dict[str, AtomRule] = {
    "Mapped": lambda low, node: _mapped(low, [node])[0],
    "Scan": _scan,
    "Integral": _integral,
}
