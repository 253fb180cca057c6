"""The objective of a fit as a sum over readings, however it is spelled."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcomp.errors import DerivativeError
from cvxcomp.inner import rules
from cvxcomp.inner.form import Degree, Form
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.tape import Tape
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import NO_VALUES, Matrix, absolute, stack, take_rows, with_entries
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.outer.norm2 import Norm2
from cvxcomp.outer.robust import Robust
from cvxcomp.outer.sum import Bends


class Readings:
    """The residuals r at a point. If they are `plain`, the objective is the sum of `weights` r^2, or rises with that.

    Otherwise it is a sum of losses, and the weights are those of reweighted least squares.
    """

    def __init__(self, point: Point) -> None:
        self.point, model = point, point.model
        self._rows = rows = np.flatnonzero(model.objective)[1:]
        h, self.r = model.h.scalar, point.c[rows]
        self.whole = _is_one_block(model)  # whether the objective is a function of the sum
        if self.whole:
            self.weights = self.stiffness = np.ones(rows.size)
        else:
            self.stiffness = point.stiffness[rows]
            self.weights = np.where(self.r != 0, point.slopes[rows] / self.r, self.stiffness) / 2
        self.plain = self.whole or bool(h.quadratic[rows][h.weight[rows] > 0].all())
        self._inner, (ops, total) = None, _squares_in(model) or ([], None)
        if ops and total is not None:
            self._inner = Tape(model.graph, [op.args[0] for op in ops]).at(point.x)
            trace, self.whole = Tape(model.graph, [total]).at(point.x), total is not model.terms[0].form
            adjoints = trace.adjoints(np.ones(1))
            own = np.concatenate([adjoints[trace.tape.place(op)] for op in ops])
            if (point.trace.adjoints(1.0 * (np.arange(model.m) == 0))[point.trace.tape.place(ops[0])] < 0).any() or (
                own.min() < 0 < own.max()
            ):
                raise DerivativeError("There is no formula for the error bars, as a square has a negative weight.")
            self.r, self.weights = np.append(self.r, self._inner.value), np.append(self.weights, np.abs(own))
            self.stiffness = np.append(self.stiffness, 2 * np.abs(own))

    @property
    def total(self) -> float:
        return float(self.weights @ self.r**2)

    @cached_property
    def G(self) -> Matrix:
        """The Jacobian of r."""
        own = take_rows(self.point.J, self._rows)
        return stack([own, self._inner.jacobian]) if self._inner else own

    @cached_property
    def count(self) -> int:
        """A reading that has no weight, or that a mask has made zero, is none."""
        own = self.weights[: self._rows.size] if self.whole else self.point.model.h.scalar.weight[self._rows]
        weighted = np.append(own, self.weights[self._rows.size :]) > 0
        moving = absolute(self.G) @ np.ones(self.G.shape[1]) > 0
        return int(np.count_nonzero(weighted & (moving | (self.r != 0))))

    @cached_property
    def bends(self) -> Bends:
        """With `stiffness`, the second derivative of a sum of losses by r."""
        if self.plain:
            return Bends(sp.csr_array((0, self.r.size)), NO_VALUES)
        Z, weights = self.point.concavity
        Z = sp.csr_array(Z[:, self._rows])
        Z.resize((weights.size, self.r.size))
        return Bends(Z, weights)

    def scores(self) -> Matrix:
        """The gradient of each reading's share of the objective, or of each block's."""
        slopes, Z = 2 * self.weights * self.r, self.bends.Z
        single = sp.eye_array(slopes.size, format="csr")[np.bincount(Z.indices, minlength=slopes.size) == 0]
        adder = stack([with_entries(Z, np.ones(Z.nnz)), single])
        return with_entries(adder, slopes[adder.indices]) @ self.G


def obstacle(model: Composite) -> Any:
    """The part of the objective that makes it no fit, or None if it is one."""
    kinked = [t for t in model.terms[1:] if model.objective[t.rows].all() and not model.smooth[t.rows].all()]
    if (found := _squares_in(model)) is None:
        return next(op.node for op in _varying(model.graph, model.terms[0].form) if not _is_square(op))
    if kinked:
        return None if _is_one_block(model) else kinked[0].source
    return None if found[0] or model.smooth[1:].any() else model.terms[0].source


def count_of(model: Composite) -> int:
    """How many residuals the objective has, if it is a fit."""
    return int(model.objective.sum()) - 1 + sum(op.size for op in (_squares_in(model) or ([], None))[0])


def _is_one_block(model: Composite) -> bool:
    """Whether the objective is one norm, or one loss of a sum of squares. It then has the errors of that sum."""
    terms, h = [term for term in model.terms[1:] if model.objective[term.rows].all()], model.h.scalar
    if len(terms) != 1 or (found := _squares_in(model)) is None or found[0]:
        return False
    part = model.part_of(terms[0])
    return part.single if isinstance(part, Norm2) else isinstance(h, Robust) and h.losses[0].first.size == 1


def _varying(graph: Graph, form: Form) -> list[Op]:
    return [op for op in graph.sources([form]) if op.degree > Degree.PARAMETRIC]


def _is_square(op: Op) -> bool:
    if op.rule is not rules.PRODUCT:
        return op.rule is rules.SQUARE
    difference = (op.args[0].reshaped((op.size,)) - op.args[1].reshaped((op.size,))).merged()
    return not (difference.offset.any() or difference.triplets()[2].any())


def _squares_in(model: Composite) -> tuple[list[Op], Form] | None:
    """The squares that the smooth summand adds up, and their sum. If that is all, it may lie under a function."""
    form, graph = model.terms[0].form, model.graph
    while not model.objective[1:].any() and len(ops := _varying(graph, form)) == 1 and ops[0].size == 1:
        if not isinstance(ops[0].rule, rules.Unary) or _is_square(ops[0]):
            break
        form = ops[0].args[0]
    found = _squares_under(graph, form)
    return None if found is None else (found, form)


def _squares_under(graph: Graph, form: Form) -> list[Op] | None:
    found = []
    for op in _varying(graph, form):
        weighted = op.rule is rules.PRODUCT and op.args[0].degree <= Degree.PARAMETRIC
        if _is_square(op):
            found.append(op)
        elif (weighted or op.rule is rules.IDENTITY) and (beneath := _squares_under(graph, op.args[-1])) is not None:
            found += beneath
        else:
            return None
    return list(dict.fromkeys(found))
