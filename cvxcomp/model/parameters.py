"""Expressions of Parameters alone, and their derivatives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.inner.graph import Graph
from cvxcomp.inner.lowering import Lowering
from cvxcomp.inner.table import TABLE
from cvxcomp.inner.tape import Tape
from cvxcomp.linalg.arrays import Array, dense
from cvxcomp.model.layout import nodes

HUGE = 1e300  # stands for an infinite bound, whose slope is zero


def flat(value: Any) -> Array:
    return dense(value).ravel(order="F")


def parameters_in(*roots: Any) -> list[Any]:
    """Unlike CVXPY's `parameters`, it does not recurse."""
    found = nodes(*roots)
    beside = [
        getattr(node, name) for node in found for name in ("p", "M") if hasattr(getattr(node, name, None), "args")
    ]
    return [node for node in (nodes(*roots, *beside) if beside else found) if isinstance(node, cp.Parameter)]


def mirrored(parameter: Any, change: Array) -> Array:
    """The nearest change that keeps a Parameter diagonal or symmetric, if it is."""
    if parameter.attributes["diag"]:
        return change * flat(np.eye(parameter.shape[0]))
    if not any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD")):
        return change
    square = change.reshape(parameter.shape, order="F")
    return flat((square + square.mT) / 2)


class OfParameters:
    """An expression of Parameters alone, differentiated by them at their present values.

    `exact` is false if it holds one where the tape takes only constants, as in an exponent.
    """

    def __init__(self, expression: Any) -> None:
        self.leaves: Sequence[Any] = parameters_in(expression)
        self.trace, self.exact = None, not any(leaf.is_complex() for leaf in [expression, *self.leaves])
        if expression.args and self.leaves and self.exact:
            graph = Graph()
            known = {id(leaf): graph.variable(leaf.size, None).reshaped(leaf.shape) for leaf in self.leaves}
            try:
                tape = Tape(graph, [Lowering(graph, TABLE, known).form(expression)])
            except ValueError:  # an atom that CVXPY can evaluate and we cannot differentiate
                self.exact = False
                return
            self.exact = not graph.baked
            self.trace = tape.at(np.clip(np.concatenate([flat(leaf.value) for leaf in self.leaves]), -HUGE, HUGE))

    def push(self, changes: dict[int, Array]) -> Array:
        """The change in its entries, for changes in the Parameters by their ids."""
        joined = np.concatenate([changes.get(id(leaf), np.zeros(leaf.size)) for leaf in self.leaves])
        return joined if self.trace is None else self.trace.push(joined)

    def pull(self, weights: Array, gradients: dict[int, Array]) -> None:
        """Add the gradient of weights . (its entries) to those Parameters' that are wanted."""
        joined, used = weights if self.trace is None else self.trace.pull(weights), 0
        for leaf in self.leaves:
            if id(leaf) in gradients:
                gradients[id(leaf)] += joined[used : used + leaf.size]
            used += leaf.size
