"""The walk that turns CVXPY expressions into forms, with one rule for each atom in a table."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcomp.errors import ModelError, UnsetParameterError
from cvxcomp.inner.form import Form, labels
from cvxcomp.inner.graph import Graph
from cvxcomp.linalg.arrays import Array, Shape, dense
from cvxcomp.naming import atom_name, quote

AtomRule = Callable[["Lowering", Any], Form]
PENDING = object()  # stands for an expression of Parameters alone, until a form of it is needed


class Lowering:
    """Lowers expressions into one graph. A shared subexpression is visited once.

    `table` maps an atom's class name to its rule. `variables` maps `id(variable)` to its form, and
    `overrides` maps `id(node)` to a rule that replaces the table's and lowers the arguments itself.
    """

    def __init__(
        self,
        graph: Graph,
        table: Mapping[str, AtomRule],
        variables: Mapping[int, Form],
        overrides: Mapping[int, AtomRule] | None = None,
    ) -> None:
        self.graph, self.table, self.overrides = graph, table, overrides or {}
        self.parameters: list[Any] = []
        self._lowered: dict[int, Any] = dict(variables)
        self._forms: dict[int, Form] = {}
        self._visited: list[Any] = []  # keeps the ids in use
        self._labels: dict[Shape, Array] = {}

    def form(self, node: Any) -> Form:
        """The form of any expression."""
        lowered = self._lower(node)
        if isinstance(lowered, Form):
            return lowered
        if id(node) not in self._forms:
            self._forms[id(node)] = self._parameter(node) if lowered is PENDING else Form.literal(lowered)
        return self._forms[id(node)].reshaped(node.shape)

    def arguments(self, node: Any) -> list[Form]:
        """The forms of an atom's arguments."""
        return [self.form(arg) for arg in node.args]

    def is_literal(self, node: Any) -> bool:
        """Whether an expression holds neither variables nor Parameters."""
        lowered = self._lower(node)
        return lowered is not PENDING and not isinstance(lowered, Form)

    def varies(self, node: Any) -> bool:
        """Whether an expression holds variables."""
        return isinstance(self._lower(node), Form)

    def constant(self, node: Any) -> Any:
        """The value of an expression without variables. The graph is rebuilt if a Parameter changes it."""
        if self.is_literal(node):
            return self._lower(node)
        value = node.value.copy() if sp.issparse(node.value) else np.array(node.value)
        self.graph.assumptions.append(lambda: not (node.value != value).sum())
        return value

    def labels(self, shape: Shape) -> Array:
        """`labels`, remembered: a loop over x[i] must not cost the size of x each time."""
        if shape not in self._labels:
            self._labels[shape] = labels(shape)
        return self._labels[shape]

    def _lower(self, root: Any) -> Any:
        lowered, stack = self._lowered, [root]
        while stack:
            node = stack[-1]
            if id(node) in lowered:
                stack.pop()
            elif id(node) not in self.overrides and (waiting := [a for a in _children(node) if id(a) not in lowered]):
                stack += reversed(waiting)
            else:
                lowered[id(node)] = self._visit(stack.pop())
                self._visited.append(node)
        return lowered[id(root)]

    def _visit(self, node: Any) -> Any:
        if isinstance(node, cp.Constant):
            return require_finite(node.value, node)
        if isinstance(node, cp.Parameter):
            check_parameter(node)
            self.parameters.append(node)
            return PENDING
        rule = self.overrides.get(id(node))
        if rule is None:
            values = [self._lowered[id(arg)] for arg in _children(node)]
            if values and not any(isinstance(value, Form) for value in values):
                return PENDING if any(value is PENDING for value in values) else require_finite(node.value, node)
            rule = self._rule(node)
        self.graph.node = node
        form = rule(self, node)
        return form if form.shape == node.shape else form.reshaped(node.shape)

    def _rule(self, node: Any) -> AtomRule:
        for cls in type(node).__mro__:
            if cls.__name__ in self.table:
                return self.table[cls.__name__]
        raise refusal(node, "cvxcomp has no derivative rule for it", "Write it with other atoms or cvxcomp.function.")

    def _parameter(self, node: Any) -> Form:
        require_finite(node.value, node)
        self.graph.assumptions.append(lambda: require_finite(node.value, node) is not None)
        if not node.is_complex():
            return self.graph.parameter(node, node.size)
        parts, entries = self.graph.parameter(node, 2 * node.size), np.arange(node.size)
        return parts.take(entries) + parts.take(entries + node.size) * 1j


def refusal(node: Any, cause: str, advice: str) -> ModelError:
    """The error for an atom that cannot be used."""
    return ModelError(f"The atom {atom_name(node)} in {quote(node)} cannot be used: {cause}. {advice}")


def check_parameter(parameter: Any) -> None:
    """Raise unless a Parameter has a value without NaN."""
    value = parameter.value if parameter.sparse_idx is None else parameter.value_sparse
    if value is None:
        raise UnsetParameterError(f"The Parameter {parameter.name()} has no value. Set its .value before solving.")
    if np.isnan(value.data if sp.issparse(value) else value).any():
        raise ModelError(f"The Parameter {parameter.name()} holds NaN. Give it finite values.")


def require_finite(value: Any, node: Any) -> Any:
    """The value of a constant, which must be finite."""
    entries = value.data if sp.issparse(value) else value
    large = np.ndim(entries) == 2 and entries.size > 10_000 and entries.dtype.kind == "f"
    if not (large and np.isfinite(entries @ np.ones(entries.shape[1])).all()) and not np.isfinite(entries).all():
        found = "NaN" if np.isnan(entries).any() else "an infinite value"
        raise NonFiniteData(f"The constant {quote(node)} holds {found}")
    return value if sp.issparse(value) else dense(value)


class NonFiniteData(ModelError):
    """A constant is NaN or infinite. The split adds where it stands."""


def _children(node: Any) -> list[Any]:
    """An atom's arguments, and the constants that CVXPY keeps beside them."""
    name = type(node).__name__
    if name in ("Power", "PowerApprox"):
        return [*node.args, node.p]
    if name in ("indicator", "PartialProblem"):
        return []
    return [*node.args, node.M] if name == "huber" else list(node.args)
