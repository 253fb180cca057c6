"""A body that is lowered once, and then copied into a model's graph for many calls at a time.

Each operation of the body becomes one operation of the model, with the entries of all calls one after another.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxcomp.atoms.body import Body, Inside, in_order
from cvxcomp.inner import nonsmooth_atoms, rules
from cvxcomp.inner.form import Degree, Form, concatenate
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.lowering import Lowering
from cvxcomp.linalg.arrays import Array, all_finite

COPIED_KINDS = ("norm2", "max", "huber")  # they have no rule of their own


class Calls(NamedTuple):
    """So many calls of a body, which reports name by one expression."""

    source: Any
    times: int


class Template:
    """A body's own graph. It is `copyable` unless an operation in it works on its arguments as a whole."""

    def __init__(self, low: Lowering, body: Body) -> None:
        self.graph = graph = Graph()
        forms = {id(leaf): graph.variable(leaf.size, None).reshaped(leaf.shape) for leaf in body.leaves}
        self.copyable = not any(leaf.is_complex() for leaf in [*body.leaves, *body.parameters])
        powers = (node.args[1] for node in body.nodes if type(node).__name__ == "VariablePower")
        read = set(map(id, in_order(*powers)))
        self.exponents = [k for k, leaf in enumerate(body.leaves) if id(leaf) in read]
        if self.copyable:
            self.output = low.nested(graph, forms).form(body.output)
            self.ops = [op for op in graph.needed([self.output]) if not op.is_variable]
            self.copyable = not (graph.slacks or graph.factors or graph.partial_problems) and all(
                not op.args or op.kind in COPIED_KINDS or (op.rule is not None and op.rule.batches) for op in self.ops
            )


def template_of(low: Lowering, body: Body) -> Template:
    if body not in low.templates:
        low.templates[body] = Template(low, body)
    template: Template = low.templates[body]
    return template


def outputs(low: Lowering, body: Body, leaves: Sequence[Form], calls: Sequence[Calls]) -> Form:
    """The results of all calls, one after another. Each of the `leaves` holds its entries in the same way."""
    template, count = template_of(low, body), sum(group.times for group in calls)
    # A constant exponent admits a negative base, which the template's exp(p log x) does not.
    if not template.copyable or any(leaves[k].degree == Degree.LITERAL for k in template.exponents):
        return concatenate([_written_out(low, body, leaves, k) for k in range(count)])
    low.graph.assumptions += template.graph.assumptions
    low.graph.baked += template.graph.baked
    copies = {op.number: form for op, form in zip(template.graph.variables, leaves, strict=True)}
    for op in template.ops:
        if op.args:
            args = [_substituted(template.graph, arg, copies, count) for arg in op.args]
            copies[op.number] = _kinks(low, op, args[0], calls) if _has_report(op) else _applied(low.graph, op, args)
        else:
            copies[op.number] = repeated(low.form(op.node), count)
    if (op := template.output.origin) is not None:  # so that the square of a norm is still seen to be smooth
        return copies[op.number]
    return _substituted(template.graph, template.output, copies, count)


def repeated(form: Form, count: int) -> Form:
    """All entries, so many times over."""
    return form.take(np.tile(np.arange(form.size), count))


def _written_out(low: Lowering, body: Body, leaves: Sequence[Form], k: int) -> Form:
    pairs = zip(body.leaves, leaves, strict=True)
    forms = {id(leaf): form.take(k * leaf.size + np.arange(leaf.size), leaf.shape) for leaf, form in pairs}
    return low.nested(low.graph, forms).form(body.output)


def _substituted(graph: Graph, form: Form, copies: dict[int, Form], count: int) -> Form:
    """A form of the template's graph for each call, with the `copies` in place of the operations that it reads."""
    rows, slots, values = form.triplets()
    offset, sources = np.tile(form.offset, count), graph.sources([form])
    if not sources:
        return Form((offset.size,), offset)
    starts, sizes = np.array([(op.start, op.size) for op in sources]).T
    source, call = starts.searchsorted(slots, "right") - 1, np.arange(count)[:, None]
    entries = count * (sizes.cumsum() - sizes)[source] + call * sizes[source] + slots - starts[source]
    terms = concatenate([copies[op.number] for op in sources]).take(entries.ravel()) * np.tile(values, count)
    result = terms.scatter(np.ravel(call * form.size + rows), (offset.size,)).merged() + offset
    return result if result.slots.size else Form(result.shape, result.offset)


def _has_report(op: Op) -> bool:
    return op.kind not in (None, "square")


def _applied(graph: Graph, op: Op, args: list[Form]) -> Form:
    """What is a constant in these calls is worked out now, and a product with one is no operation."""
    assert op.rule is not None
    graph.node = op.node
    if op.rule is rules.PRODUCT:
        return graph.multiply(*args)
    if all(arg.degree == Degree.LITERAL for arg in args):
        values: Array = op.rule.value(np.concatenate([arg.offset for arg in args]))
        if all_finite(values):
            return Form.literal(values)
    return graph.apply(op.rule, args, kind=op.kind)


def _kinks(low: Lowering, op: Op, arg: Form, calls: Sequence[Calls]) -> Form:
    """One operation for each expression of the user's, as each has its own report and may be lifted on its own."""
    parts, done, size = [], 0, op.args[0].size
    for source, count in calls:
        low.graph.node, own = Inside(source, op.node), arg.take(np.arange(done * size, (done + count) * size))
        if op.kind == "norm2":
            parts.append(nonsmooth_atoms.group_norms(low.graph, own, op.detail))
        elif op.kind == "max":
            index = op.detail.index + (op.detail.index.max() + 1) * np.arange(count)[:, None]
            pieces = nonsmooth_atoms.Pieces(op.detail.width, index.ravel())
            parts.append(nonsmooth_atoms.group_maxima(low.graph, own, pieces))
        elif op.kind == "huber":
            parts.append(nonsmooth_atoms.huber_of(low, own, op.detail))
        else:
            parts.append(low.graph.apply(op.rule, [own], kind=op.kind))
        done += count
    return concatenate(parts)
