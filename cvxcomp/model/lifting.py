"""Keeping a kink exact when it lies under other functions.

If a model only ever gains from a smaller u = |a|, then u can be replaced by a variable t >= |a|.
Linearising log(1 + t) then gives the reweighted l1 norm. After each step, t is set back to |a|.
"""

from __future__ import annotations

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from cvxcomp.inner import rules
from cvxcomp.inner.form import Degree, Form, concatenate
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.lowering import refusal
from cvxcomp.inner.matrix_rules import MatrixProduct
from cvxcomp.inner.rules import Trend, Unary
from cvxcomp.linalg.arrays import Array, dense
from cvxcomp.model.catalogue import EPIGRAPHS, generic_outer
from cvxcomp.model.terms import Term

RISES, FALLS = 1, 2  # flags: the model's cost can rise with an operation's outputs, or fall with them
PRODUCTS = (rules.Product, MatrixProduct)
MANY_NORMS = 30  # with fewer, a variable and a cone for each cost little
NONNEGATIVE_KINDS = ("norm2", "nuclear", "huber", "penalty")


@dataclass
class Kinks:
    """What became of the nonsmooth operations that are left in c."""

    terms: list[Term] = field(default_factory=list)  # the constraints t >= op
    values: list[Form] = field(default_factory=list)  # what each new variable stands for
    lifted: list[Op] = field(default_factory=list)
    linearised: list[Op] = field(default_factory=list)
    undecided: list[Op] = field(default_factory=list)  # whether they pull or push depends on the point


class Directions:
    """Signs, passed up the graph, and monotonicity, passed down it."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.signs: dict[int, int] = {}
        self.flags: dict[int, int] = {}

    def sign(self, form: Form) -> int:
        """1 if all entries are certainly nonnegative, -1 if nonpositive, else 0."""
        _, cols, vals = form.triplets()
        for op in self.graph.sources([form]):
            if op.number not in self.signs:
                for earlier in self.graph.needed([op.output]):
                    if earlier.number not in self.signs:
                        self.signs[earlier.number] = self._sign_of(earlier)
        numbers, where = np.unique(self.graph.owners(cols), return_inverse=True)
        signs = np.array([self.signs[number] for number in numbers])[where] * np.sign(vals)
        return next((s for s in (1, -1) if (signs[vals != 0] == s).all() and (s * form.offset >= 0).all()), 0)

    def _sign_of(self, op: Op) -> int:
        if op.is_variable:
            return 0 if op.node is None else int(op.node.is_nonneg()) - int(op.node.is_nonpos())
        if not op.args:
            return self._sign_of_parameter(op)
        if isinstance(op.rule, PRODUCTS):
            return self.sign(op.args[0]) * self.sign(op.args[1])
        if op.kind in NONNEGATIVE_KINDS or (isinstance(op.rule, Unary) and op.rule.nonneg):
            return 1
        if op.kind == "max":
            return 1 if np.unique(op.detail.index).size < op.detail.index.size else self.sign(op.args[0])
        if op.kind == "generic":
            return int(op.detail.homogeneous and type(op.node).__name__.startswith("Pnorm"))
        return self.sign(op.args[0]) if isinstance(op.rule, Unary) and op.rule.odd else 0

    def _sign_of_parameter(self, op: Op) -> int:
        def current() -> int:
            value = dense(op.node.value)
            return 0 if np.iscomplexobj(value) else 1 if value.min() >= 0 else -int(value.max() <= 0)

        sign = current()
        self.graph.assumptions.append(lambda: current() == sign)
        return sign

    def press(self, form: Form, trend: Array | int, flag: int = RISES) -> None:
        """Note that something with `flag` moves with the form's entries as `trend` says."""
        rows, cols, vals = form.triplets()
        direction = np.sign(vals) * (trend if isinstance(trend, int) else trend[rows])
        swapped = {RISES: FALLS, FALLS: RISES}.get(flag, flag)
        owners = self.graph.owners(cols)
        for where, result in (
            (direction > 0, flag),
            (direction < 0, swapped),
            (direction == 0, RISES | FALLS),
        ):
            for number in np.unique(owners[where & (vals != 0)]).tolist():
                self.flags[number] = self.flags.get(number, 0) | result

    def press_term(self, term: Term) -> None:
        trend = term.trend
        if term.even:
            rest = np.flatnonzero(np.broadcast_to(trend, term.form.size) == 0)
            trend = np.where(trend, trend, self.sign(term.form.take(rest))) * np.ones(term.form.size, int)
        self.press(term.form, trend)

    def pass_down(self, op: Op) -> None:
        for k, arg in enumerate(op.args):
            if isinstance(op.rule, PRODUCTS):
                trend = self.sign(op.args[1 - k])
            elif op.rule is rules.POWER:
                trend = 0 if k else self.sign(op.args[1])
            elif isinstance(op.rule, rules.Frozen):
                continue
            elif isinstance(op.rule, Unary) and op.rule.trend != Trend.EVEN:
                trend = op.rule.trend.value
            elif isinstance(op.rule, Unary) or op.kind in ("norm2", "huber", "penalty"):
                trend = 0 if arg.is_complex else self.sign(arg)
            elif op.kind == "generic" and type(op.node).__name__.startswith("Pnorm"):
                trend = self.sign(arg)
            else:
                trend = int(op.kind == "max" or type(op.node).__name__ == "sum_largest")
            self.press(arg.real if arg.is_complex else arg, trend, self.flags.get(op.number, 0))


def directions_in(graph: Graph, terms: Sequence[Term]) -> Directions:
    directions = Directions(graph)
    for term in terms:
        directions.press_term(term)
    for op in reversed(list(graph.needed(term.form for term in terms))):
        directions.pass_down(op)
    return directions


def require_liftable(graph: Graph, terms: Sequence[Term]) -> None:
    """An inner minimisation can join the outer one only where the model gains from a smaller value."""
    flags = directions_in(graph, terms).flags if graph.partial_problems else {}
    for node, marker in graph.partial_problems:
        minimises = isinstance(node.args[0].objective, cp.Minimize)
        if flags.get(marker.number, 0) & (FALLS if minimises else RISES):
            cause = f"the model can gain from a {'larger' if minimises else 'smaller'} value, against the inner problem"
            raise refusal(node, cause, "Write the inner problem's optimality conditions as constraints.")


def lift_kinks(graph: Graph, terms: Sequence[Term], chosen: Mapping[int, Array], spared: Container[Op]) -> Kinks:
    """Lift the kinks in c that the model only ever pulls down, and the `chosen` entries of undecided ones."""
    kinks, forms = Kinks(), [term.form for term in terms]
    kinked = {op for op in graph.ops if op.kind in EPIGRAPHS or op.kind == "penalty"}
    if not kinked or kinked.isdisjoint(graph.needed(forms)):
        return kinks
    for op in list(graph.needed(forms)):
        if op.kind == "penalty":
            graph.replace(op, graph.expand(op))
    directions = directions_in(graph, terms)
    for op in list(graph.needed(forms)):
        if op.kind not in EPIGRAPHS:
            continue
        flag = directions.flags.get(op.number, FALLS)
        exact = np.full(op.size, flag == RISES)
        if flag == RISES | FALLS:
            kinks.undecided.append(op)
            exact = chosen.get(op.number, exact)
        elif flag == RISES and _is_far_from_its_kinks(graph, op, terms):
            kinks.undecided.append(op)
            exact = np.full(op.size, op.number in chosen)
        if op.kind == "generic" or op in spared:
            exact = np.full(op.size, exact.all() and op not in spared)
        if not exact.all():
            kinks.linearised.append(op)
            if op.kind == "generic" and not op.detail.linearisable:
                raise refusal(op.node, "it stands where DCP does not allow it", "Move it to a convex position.")
        if exact.any():
            _lift(graph, op, exact, kinks)
    return kinks


def _is_far_from_its_kinks(graph: Graph, op: Op, terms: Sequence[Term]) -> bool:
    """Whether many nonlinear norms are pieces of a maximum. Only the largest count, so a kink matters only at zero."""
    if op.kind != "norm2" or op.size < MANY_NORMS or op.args[0].degree != Degree.NONLINEAR:
        return False
    readers = [term for term in terms if op in graph.needed([term.form])]
    return all(term.name == "max" and op in graph.sources([term.form]) for term in readers)


def _lift(graph: Graph, op: Op, exact: Array, kinks: Kinks) -> None:
    assert op.kind is not None
    entries, others = np.flatnonzero(exact), np.flatnonzero(~exact)
    t = graph.variable(entries.size, None)
    kinks.terms.append(EPIGRAPHS[op.kind](op, entries, t).term)
    kinks.lifted.append(op)
    if op.kind == "generic" and kinks.terms[-1].name == "generic":
        value = graph.frozen(generic_outer(op).evaluate, concatenate(op.args), (op.size,))
    else:
        value = graph.expand(op)
    kinks.values.append(value.take(entries))
    if others.size:
        t = t.scatter(entries, (op.size,)) + graph.expand(op).take(others).scatter(others, (op.size,))
    graph.replace(op, t)


def exactly_affine(graph: Graph, forms: Sequence[Form], kinks: Kinks, through_kinks: bool) -> list[bool]:
    """Whether each form is affine, with lifted kinks as variables.

    With `through_kinks` the kinks' own arguments must be affine too, so that setting t back to |a|
    cannot move the form against the subproblem's prediction.
    """
    inner = {op.number: term.form for op, term in zip(kinks.lifted, kinks.terms, strict=True)}
    mixed = {op.number for op in kinks.linearised}
    known: dict[int, bool] = {}

    def affine(op: Op) -> bool:
        if op.number not in known:
            if op.number in inner and op.number not in mixed:
                known[op.number] = not through_kinks or all(map(affine, graph.sources([inner[op.number]])))
            elif op.rule is rules.PRODUCT and op.args[0].degree == Degree.PARAMETRIC:
                known[op.number] = all(map(affine, op.parents))
            else:
                known[op.number] = op.degree <= Degree.AFFINE
        return known[op.number]

    for op in kinks.lifted:  # in order, which keeps the recursion shallow
        affine(op)
    return [form.degree <= Degree.AFFINE or all(map(affine, graph.sources([form]))) for form in forms]
