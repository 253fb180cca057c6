"""Where each variable's free real numbers stand in x."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcomp.errors import ModelError
from cvxcomp.inner.form import Degree, Form, labels
from cvxcomp.inner.graph import Graph
from cvxcomp.linalg.arrays import MAX_SPARSE_ENTRIES, Array, accumulate, dense, require_memory
from cvxcomp.model.coordinates import USERS, Coordinates


@dataclass(frozen=True, eq=False)
class Placement:
    """A variable's entry rows[k] gains vals[k] * x[cols[k]]. Its numbers in x are `span`."""

    variable: Any
    span: slice
    rows: Array
    cols: Array
    vals: Array

    @property
    def form(self) -> Form:
        return Form(self.variable.shape, np.zeros(self.variable.size), self.rows, self.cols, self.vals, Degree.AFFINE)

    def read(self, x: Array) -> Array:
        entries = accumulate(self.rows, self.vals * x[self.cols], self.variable.size)
        return entries.reshape(self.variable.shape, order="F")

    def read_each(self, points: Array) -> Array:
        """The same for one x in each row."""
        reader = sp.csr_array((self.vals, (self.rows, self.cols)), (self.variable.size, points.shape[1]))
        return np.asarray((reader @ points.T).T.reshape(len(points), *self.variable.shape, order="F"))

    def coordinates(self, value: Any) -> Array:
        """The numbers in x that come nearest to a value."""
        entries = np.broadcast_to(dense(value), self.variable.shape).ravel(order="F")[self.rows]
        cols, size = self.cols - self.span.start, self.span.stop - self.span.start
        return accumulate(cols, (self.vals.conj() * entries).real, size) / np.bincount(cols, minlength=size)


class Layout:
    """The user's variables, one after another. Structural zeros and mirrored entries take no room.

    A placement reads the user's numbers. The solver's differ from those by the `coordinates`.
    """

    coordinates = USERS  # also for a layout that was stored without any

    def __init__(self, variables: Sequence[Any], coordinates: Coordinates = USERS) -> None:
        self.coordinates = coordinates
        self.placements: list[Placement] = []
        self.size = 0
        _require_distinct(variables)
        for variable in variables:
            require_memory(math.prod(variable.shape), f"The variable {variable.name()}", MAX_SPARSE_ENTRIES)
            rows, cols, vals = _structure(variable)
            span = slice(self.size, self.size + int(cols.max(initial=-1)) + 1)
            self.placements.append(Placement(variable, span, rows, cols + self.size, vals))
            self.size = span.stop

    def __iter__(self) -> Iterator[Placement]:
        return iter(self.placements)

    def to_user(self, x: Array) -> Array:
        """The user's numbers at a point of the solver's, without its slacks."""
        return self.coordinates.to_user(x[: self.size])

    def length(self, d: Array) -> float:
        """The Euclidean length of a step of the solver's, in the user's numbers."""
        return float(np.linalg.norm(self.coordinates.push(d[: self.size])))

    def names(self, entries: Array) -> list[str]:
        """The names of the user's numbers that a mask selects. A variable that it covers is named as a whole."""
        names = []
        for placement in self:
            variable, chosen = placement.variable, np.unique(placement.rows[entries[placement.cols]])
            if chosen.size == variable.size:
                names.append(variable.name())
            else:
                places = np.transpose(np.unravel_index(chosen, variable.shape, order="F")) if chosen.size else ()
                names += [f"{variable.name()}[{', '.join(map(str, place))}]" for place in places]
        return names

    def new_graph(self) -> tuple[Graph, dict[int, Form]]:
        """A graph that holds the variables, and the form of each by its id."""
        graph, changed = Graph(centred=self.coordinates.moved), self.coordinates.changed(self.size)
        for placement in self:
            span = placement.span
            # The graph reads signs from the node, and a displacement does not have its variable's.
            graph.variable(span.stop - span.start, None if changed[span].any() else placement.variable)
        return graph, {id(p.variable): self.coordinates.substituted(p.form) for p in self}


class Values(Mapping[Any, Array]):
    """A point as a mapping from each variable to its value."""

    def __init__(self, layout: Layout, x: Array) -> None:
        self._layout, self._x = layout, x

    def __getitem__(self, variable: Any) -> Array:
        for placement in self._layout:
            if placement.variable is variable:
                return placement.read(self._x)
        raise KeyError(variable)

    def __iter__(self) -> Iterator[Any]:
        return (placement.variable for placement in self._layout)

    def __len__(self) -> int:
        return len(self._layout.placements)

    def __repr__(self) -> str:
        return "{" + ", ".join(f"{p.variable.name()}: {p.read(self._x)}" for p in self._layout) + "}"

    def __deepcopy__(self, memo: Any) -> Values:
        return self


def current_value(leaf: Any) -> Any:
    """A variable's value or None, without the warning that CVXPY gives for sparse ones."""
    return leaf.value if leaf.sparse_idx is None else leaf.value_sparse


def nodes(*roots: Any) -> list[Any]:
    """Each distinct node under some roots, in order of appearance."""
    seen: dict[int, Any] = {}
    stack = [*roots[::-1]]
    while stack:
        node = stack.pop()
        if (key := id(node)) not in seen:
            seen[key] = node
            # A partial minimisation holds a problem, which holds a list of constraints.
            stack += [*node.constraints[::-1], node.objective] if isinstance(node, cp.Problem) else node.args[::-1]
    return [*seen.values()]


def _require_distinct(variables: Sequence[Any]) -> None:
    """CVXPY takes two objects with one id for one variable. They may be, or else come from different processes."""
    if len({variable.id for variable in variables}) < len(variables):
        for (_, name, _), count in Counter((v.id, v.name(), v.shape) for v in variables).items():
            if count > 1:
                raise ModelError(
                    f"Two objects both stand for the variable {name}, as after pickling or copying a part of a model. "
                    "Pickle the whole problem at once, or give the new variable a name of its own."
                )


def _structure(variable: Any) -> tuple[Array, Array, Array]:
    has, index = variable.attributes, labels(variable.shape)
    if has["boolean"] or has["integer"]:
        raise ModelError(
            f"The variable {variable.name()} is {'boolean' if has['boolean'] else 'integer'}, and cvxcomp "
            "solves continuous problems only. Relax it to an interval, or use a mixed-integer solver."
        )
    mirror = None
    if variable.sparse_idx is not None:
        free = index[tuple(variable.sparse_idx)]
    elif has["diag"]:
        free = index.diagonal()
    elif has["symmetric"] or has["PSD"] or has["NSD"] or has["hermitian"]:
        i, j = np.triu_indices(variable.shape[-1])
        free, mirror = index[..., i, j].ravel(), index[..., j, i].ravel()
    else:
        free = np.arange(variable.size)
    rows, cols, vals, count = [], [], [], 0
    for unit in [1j] if has["imag"] else [1.0, 1j] if variable.is_complex() else [1.0]:
        apart = np.zeros(free.size, bool) if mirror is None else free != mirror
        keep = apart if mirror is not None and unit == 1j else np.ones(free.size, bool)
        number = count + keep.cumsum() - 1
        rows += [free[keep], (free if mirror is None else mirror)[apart]]
        cols += [number[keep], number[apart]]
        vals += [np.full(keep.sum(), unit), np.full(apart.sum(), np.conj(unit))]
        count += int(keep.sum())
    return np.concatenate(rows), np.concatenate(cols), np.concatenate(vals)


def stored_value(variable: Any, value: Array) -> Any:
    """A value in the form in which CVXPY keeps it."""
    return sp.diags_array(value.diagonal()) if variable.attributes["diag"] else value
