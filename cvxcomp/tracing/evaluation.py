"""The value of a body for many calls, outside a solve."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence

import numpy as np

from cvxcomp.atoms.body import Body
from cvxcomp.inner.graph import Graph
from cvxcomp.inner.lowering import Lowering
from cvxcomp.inner.table import TABLE
from cvxcomp.inner.tape import Tape
from cvxcomp.inner.template import Calls, outputs, template_of
from cvxcomp.linalg.arrays import Array, dense

Evaluate = Callable[[Sequence[Array]], Array]  # from the leaves' entries, one call in each row, to the results'

_TAPES: weakref.WeakKeyDictionary[Body, dict[int, tuple[Graph, Tape] | None]] = weakref.WeakKeyDictionary()


def evaluator(body: Body, count: int) -> Evaluate:
    """For so many calls at a time, under the present Parameters."""
    kept = _TAPES.setdefault(body, {})
    if count not in kept or ((built := kept[count]) and not all(holds() for holds in built[0].assumptions)):
        kept[count] = _lowered(body, count)
    if (built := kept[count]) is None:
        return lambda leaves: np.array([_one_call(body, call) for call in zip(*leaves, strict=True)])
    (tape := built[1]).refresh()
    return lambda leaves: tape.at(np.concatenate(leaves, axis=None)).value.reshape(count, -1)


def _lowered(body: Body, count: int) -> tuple[Graph, Tape] | None:
    """None where a tape would not be faster than the atoms' own arithmetic, or would not agree with it."""
    graph = Graph()
    low = Lowering(graph, TABLE, {})
    template = template_of(low, body)
    if not template.copyable or template.exponents or body.is_complex:
        return None
    leaves = [graph.variable(count * leaf.size, None) for leaf in body.leaves]
    return graph, Tape(graph, [outputs(low, body, leaves, [Calls(body.output, count)])])


def _one_call(body: Body, entries: Sequence[Array]) -> Array:
    values = [part.reshape(leaf.shape, order="F") for part, leaf in zip(entries, body.leaves, strict=True)]
    return dense(body.evaluate(values)).ravel(order="F")
