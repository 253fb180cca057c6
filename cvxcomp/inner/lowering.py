"""The walk that turns CVXPY expressions into forms, with one rule for each atom in a table."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from itertools import repeat
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.unary_operators import NegExpression

from cvxcomp.atoms.body import BESIDE, Body
from cvxcomp.errors import ModelError, UnsetParameterError
from cvxcomp.inner.form import Form, labels
from cvxcomp.inner.graph import Graph
from cvxcomp.linalg.arrays import Array, Shape, dense, largest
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
        self._rules: dict[type, AtomRule] = {}
        self.entries: dict[Hashable, Form] = {}  # by expression and index, as a model may name x[i] many times
        self._labels: dict[Shape, Array] = {}
        self.templates: dict[Body, Any] = {}

    def nested(self, graph: Graph, variables: Mapping[int, Form]) -> Lowering:
        """One for a body, which shares the templates of the bodies inside it."""
        low = Lowering(graph, self.table, variables)
        low.templates = self.templates
        return low

    def form(self, node: Any) -> Form:
        """The form of any expression."""
        key = id(node)
        lowered = self._lowered[key] if key in self._lowered else self._lower(node)
        if isinstance(lowered, Form):
            return lowered
        if key not in self._forms:
            form = self.parameter(node) if lowered is PENDING else Form.literal(lowered)
            self._forms[key] = form if form.shape == (shape := node.shape) else form.reshaped(shape)
        return self._forms[key]

    def arguments(self, node: Any) -> list[Form]:
        """The forms of an atom's arguments."""
        return [*map(self.form, node.args)]

    def is_literal(self, node: Any) -> bool:
        """Whether an expression holds neither variables nor Parameters."""
        lowered = self._lower(node)
        return lowered is not PENDING and not isinstance(lowered, Form)

    def varies(self, node: Any) -> bool:
        """Whether an expression holds variables."""
        return isinstance(self._lower(node), Form)

    def define(self, leaf: Any, form: Form) -> None:
        self._lowered[id(leaf)] = form
        self._visited.append(leaf)

    def constant(self, node: Any, marked: bool = False) -> Any:
        """The value of an expression without variables. The graph is rebuilt if a Parameter changes it.

        `marked` says that the caller keeps a way to differentiate by it.
        """
        if self.is_literal(node):
            return self._lower(node)
        self.graph.baked += [] if marked else [node]
        value = node.value.copy() if sp.issparse(node.value) else np.array(node.value)
        self.graph.assumptions.append(lambda: not (node.value != value).sum())
        return value

    def labels(self, shape: Shape) -> Array:
        """`labels`, remembered: a loop over x[i] must not cost the size of x each time."""
        if shape not in self._labels:
            self._labels[shape] = labels(shape)
        return self._labels[shape]

    def _lower(self, root: Any) -> Any:
        """Arguments before their atoms, and without recursion, as a model may be thousands of levels deep."""
        lowered = self._lowered
        stack: list[tuple[Any, int, Any]] = [(root, first := id(root), None)]
        while stack:
            node, key, children = stack.pop()
            if key in lowered:
                continue
            if children is None:
                kind = _KINDS[node.__class__] if node.__class__ in _KINDS else _learn_kind(node.__class__)
                if kind is cp.Constant or kind is cp.Parameter:
                    lowered[key] = require_finite(node.value, node) if kind is cp.Constant else self._pending(node)
                    self._visited.append(node)
                    continue
                args = () if key in self.overrides else node.args if kind is None else kind(node)
                children = [*map(id, args)]
                stack += ((node, key, children), *zip(args[::-1], children[::-1], repeat(None)))
            else:
                lowered[key] = self._atom(node, key, children)
                self._visited.append(node)
        return lowered[first]

    def _pending(self, parameter: Any) -> Any:
        check_parameter(parameter)
        self.parameters.append(parameter)
        return PENDING

    def _atom(self, node: Any, key: int, children: list[int]) -> Any:
        varies, pending, empty = not children, False, False
        for child in children:
            if isinstance(lowered := self._lowered[child], Form):
                varies, empty = True, empty or not lowered.size
            pending |= self._lowered[child] is PENDING
        if not varies and pending:
            return PENDING
        if not varies:  # each difference holds a negated constant, and CVXPY's evaluation is slow
            value = -1.0 * self._lowered[children[0]] if isinstance(node, NegExpression) else node.value
            return require_finite(value, node)
        if empty and not (node.size and any(arg.size for arg in node.args if not arg.is_constant())):
            return _of_nothing(node)
        if node.__class__ not in self._rules and key not in self.overrides:
            self._rules[node.__class__] = self._rule(node)
        self.graph.node = node
        form = (self.overrides[key] if key in self.overrides else self._rules[node.__class__])(self, node)
        return form if form.shape == (shape := node.shape) else form.reshaped(shape)

    def _rule(self, node: Any) -> AtomRule:
        for cls in type(node).__mro__:
            if cls.__name__ in self.table:
                return self.table[cls.__name__]
        raise refusal(node, "cvxcomp has no derivative rule for it", "Write it with other atoms or cvxcomp.function.")

    def parameter(self, node: Any) -> Form:
        """Slots for an expression of Parameters, which are read anew in each solve."""
        require_finite(node.value, node)
        self.graph.assumptions.append(lambda: require_finite(node.value, node) is not None)
        if not node.is_complex():
            return self.graph.parameter(node, node.size)
        parts, entries = self.graph.parameter(node, 2 * node.size), np.arange(node.size)
        return parts.take(entries) + parts.take(entries + node.size) * 1j


def _of_nothing(node: Any) -> Form:
    """An atom whose arguments have no entries that vary, such as an empty sum."""
    if not node.size:
        return Form.literal(np.zeros(node.shape))
    try:
        value = node.numeric([arg.value if arg.is_constant() else np.zeros(arg.shape) for arg in node.args])
    except ValueError:
        raise refusal(node, "its argument is empty", "Leave the term out.") from None
    return Form.literal(np.reshape(dense(value), node.shape))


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
    if value.__class__ in (np.float64, np.ndarray) and not value.ndim and -np.inf < value.real + value.imag < np.inf:
        return np.asarray(value)
    if type(value) is np.ndarray and value.ndim < 2 and largest(value) < np.inf:
        return value
    entries = value.data if sp.issparse(value) else value
    large = np.ndim(entries) == 2 and entries.size > 10_000 and entries.dtype.kind == "f"
    if not (large and np.isfinite(entries @ np.ones(entries.shape[1])).all()) and not np.isfinite(entries).all():
        found = "NaN" if np.isnan(entries).any() else "an infinite value"
        raise NonFiniteData(f"The constant {quote(node)} holds {found}")
    return value if sp.issparse(value) else dense(value)


class NonFiniteData(ModelError):
    """A constant is NaN or infinite. The split adds where it stands."""


# An atom's arguments, where CVXPY keeps constants beside them or they are no expressions.
CHILDREN: dict[str, Callable[[Any], list[Any]]] = {
    **dict.fromkeys(BESIDE, lambda node: [*node.args, getattr(node, BESIDE[type(node).__name__])]),
    "indicator": lambda node: [],
    "PartialProblem": lambda node: [],
}
_KINDS: dict[type, Any] = {}  # by class, as isinstance is slow on CVXPY's abstract classes


def _learn_kind(cls: type) -> Any:
    """The class of leaf, or the function for an atom's children, or None if those are its arguments."""
    leaf = next((leaf for leaf in (cp.Constant, cp.Parameter) if issubclass(cls, leaf)), None)
    _KINDS[cls] = leaf or CHILDREN.get(cls.__name__)
    return _KINDS[cls]
