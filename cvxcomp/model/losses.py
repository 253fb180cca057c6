"""Recognising a robust loss in the objective, by its name or spelled out, and the blocks of residuals under it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxcomp.inner import rules
from cvxcomp.inner.form import Degree, Form, concatenate
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.tape import constant_reader
from cvxcomp.linalg.arrays import BEYOND_ROUNDING, EPS, Array, ranges
from cvxcomp.model.terms import Reading, Term
from cvxcomp.outer import profiles
from cvxcomp.outer.profiles import Profile
from cvxcomp.outer.robust import Robust

NAMED: dict[object, Profile] = {
    rules.CAUCHY: profiles.cauchy,
    rules.SOFT_L1: profiles.soft_l1,
    rules.TUKEY: profiles.tukey,
}
PERIODIC = (rules.SIN, rules.COS, rules.TAN)  # no grid could show that they rise
LONGEST_SPELLING = 8  # operations between the square and the sum
GRID = np.append(0.0, 10.0 ** np.arange(-12, 12, 0.25))  # of s, on which a spelled-out loss must rise and be concave


class Blocks(NamedTuple):
    """Residuals, and the block of each."""

    residuals: Form
    block: Array


class NoLoss(Exception):
    """An expression is no function of one sum of squares for each entry."""


def may_be_loss(op: Op) -> bool:
    return op.rule in NAMED or (op.kind is None and _ends_in_squares(op, LONGEST_SPELLING))


def loss_term(graph: Graph, op: Op, entries: Array, sign: int) -> tuple[Term, Array] | None:
    """The term for sign times some entries of an operation, and the entry behind each row. None if they are no loss."""
    try:
        if op.rule in NAMED or op.kind == "huber":
            return _named(graph, op, entries) if sign > 0 else None
        return _spelled_out(graph, op, entries, sign)
    except NoLoss:
        return None


def _named(graph: Graph, op: Op, entries: Array) -> tuple[Term, Array] | None:
    argument = op.args[0].reshaped((op.size,)) if entries.size == op.size else op.args[0].take(entries)
    try:
        residuals, block = _under_lengths(graph, argument)
    except NoLoss:
        if op.kind == "huber":  # of single residuals, it is piecewise quadratic
            return None
        residuals, block = argument, np.arange(argument.size)
    if op.kind == "huber":
        term = Term(
            op.node, "Huber", residuals, lambda: Robust.of_blocks(profiles.Huber(float(op.detail.value)), block)
        )
        term.readings = [Reading(op.node, "quadratic", entries[block])]
    else:
        term = Term(op.node, "robust loss", residuals, partial(Robust.of_blocks, NAMED[op.rule], block))
    term.even = term.robust = True
    return term, block


def _under_lengths(graph: Graph, form: Form) -> Blocks:
    """The blocks whose Euclidean lengths are the entries of a form, up to their signs."""
    if form.blocks or form.offset.any() or not _once_each(form.rows, form.size):
        raise NoLoss
    residuals, blocks = [], []
    for op, rows, entries, factors in _by_operation(graph, form):
        if op.kind in ("norm2", "abs"):
            width = op.args[0].size // op.size
            found = Blocks(
                op.args[0].take(ranges(entries * width, np.full(rows.size, width))), np.arange(rows.size).repeat(width)
            )
        elif op.rule is rules.power(0.5) and not op.args[0].offset.any():
            found, signs = _squared(graph, op.args[0].take(entries))
            if (signs < 0).any():
                raise NoLoss
        elif op.rule is rules.PRODUCT and op.args[0].degree == Degree.PARAMETRIC:
            found = _under_lengths(graph, op.args[1].take(entries))
            found = found._replace(residuals=graph.multiply(op.args[0].take(entries[found.block]), found.residuals))
        else:
            raise NoLoss
        residuals.append(found.residuals * factors[found.block])
        blocks.append(rows[found.block])
    return Blocks(concatenate(residuals), np.concatenate(blocks))


def _squared(graph: Graph, form: Form) -> tuple[Blocks, Array]:
    """Blocks whose sums of squares are the entries of a form without its offset, and the sign of each."""
    form, residuals, blocks = form.without_blocks().merged(), [], []
    signs = np.where(np.bincount(form.rows, form.vals, form.size) < 0, -1.0, 1.0)
    for op, rows, entries, factors in _by_operation(graph, form):
        if op.kind != "square" or (factors * signs[rows] < 0).any():
            raise NoLoss
        residuals.append(op.args[0].take(entries) * np.sqrt(np.abs(factors)))
        blocks.append(rows)
    empty = np.flatnonzero(np.bincount(form.rows, minlength=form.size) == 0)
    return Blocks(
        concatenate([*residuals, Form.literal(np.zeros(empty.size))]), np.concatenate([*blocks, empty])
    ), signs


def _spelled_out(graph: Graph, op: Op, entries: Array, sign: int) -> tuple[Term, Array] | None:
    spelling = Spelling(graph)
    profile = spelling.profile(op.output.take(entries) * float(sign))
    if spelling.squares is None:
        return None
    (residuals, block), _ = _squared(graph, spelling.squares)
    if residuals.size < 2 or not _is_loss(profile, entries.size):  # one residual is a term like any other
        return None
    for form in spelling.parametric:
        graph.assumptions.append(_unchanged(constant_reader(graph, form)))
        graph.baked += [source.node for source in graph.needed([form]) if not source.args]
    return Term(
        op.node, "robust loss", residuals, partial(Robust.of_blocks, profile, block), even=True, robust=True
    ), block


def _unchanged(read: Callable[[], Array]) -> Callable[[], bool]:
    then = read()
    return lambda: np.array_equal(read(), then)


class Spelling:
    """Reads forms as profiles of one form `squares`. The values of the `parametric` forms count as constants."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.squares: Form | None = None
        self.parametric: list[Form] = []

    def profile(self, form: Form) -> Profile:
        form, graph = form.without_blocks().merged(), self.graph
        sources, owners = graph.sources([form]), graph.owners(form.cols)
        constant = np.isin(owners, [op.number for op in sources if op.degree <= Degree.PARAMETRIC])
        squares = np.isin(owners, [op.number for op in sources if op.kind == "square"]) & ~constant
        offset, terms = form.offset, []
        if constant.any():
            self.parametric.append(_part(form, constant))
            offset = offset + constant_reader(graph, self.parametric[-1])()
        if squares.any():
            terms.append((_collapsed(self._multiples(_part(form, squares))), profiles.identity))
        for op, rows, entries, factors in _by_operation(graph, _part(form, ~constant & ~squares)):
            if not _once_each(rows, form.size):
                raise NoLoss
            order = rows.argsort()
            inner = [self.profile(arg.take(entries[order])) for arg in op.args]
            outer = (
                profiles.Composition(op.rule, *inner) if isinstance(op.rule, rules.Unary) else profiles.Product(*inner)
            )
            terms.append((_collapsed(factors[order]), outer))
        return profiles.Combination(_collapsed(offset), tuple(terms))

    def _multiples(self, form: Form) -> Array:
        """By which each entry of `squares` gives that of a form."""
        sums = np.bincount(form.rows, form.vals, form.size)
        if self.squares is None:
            self.squares = form * np.where(sums < 0, -1.0, 1.0)
        own = np.bincount(self.squares.rows, self.squares.vals, form.size)
        multiples = np.where(own > 0, sums / own, np.sign(sums.sum()))
        same = np.array_equal(form.rows, self.squares.rows) and np.array_equal(form.cols, self.squares.cols)
        if not (same and np.allclose(form.vals, multiples[form.rows] * self.squares.vals, 8 * EPS, 0)):
            raise NoLoss
        return np.asarray(multiples)


def _is_loss(profile: Profile, blocks: int) -> bool:
    """Whether it is smooth at zero and rises from there, ever more slowly."""
    _, slope, bend = profile(np.zeros(blocks))
    slope = slope[:1] if profiles.is_shared(profile) else slope
    if not (np.isfinite(bend).all() and (slope > 0).all()):
        return False
    # With numbers of their own for each block, the blocks take the place of the grid in one call.
    grids = [GRID] if slope.size == 1 else [np.full(slope.size, s) for s in GRID]
    rounding, last = BEYOND_ROUNDING * EPS * slope, slope
    for s in grids:
        value, slopes, _ = profile(s)
        steps = np.diff(slopes) if slope.size == 1 else slopes - last
        if not (np.isfinite(value).all() and (steps <= rounding).all() and (slopes >= -rounding).all()):
            return False
        last = slopes
    return bool((last < slope).any())


def _ends_in_squares(op: Op, depth: int) -> bool:
    """Whether all that lies between an operation and some squares works entry by entry."""
    if (
        not depth
        or op.kind
        or op.rule in PERIODIC
        or not (isinstance(op.rule, rules.Unary) or op.rule is rules.PRODUCT)
    ):
        return False
    parents = (parent for parent in op.parents if parent.degree > Degree.PARAMETRIC)
    return all(parent.kind == "square" or _ends_in_squares(parent, depth - 1) for parent in parents)


def _by_operation(graph: Graph, form: Form) -> Iterator[tuple[Op, Array, Array, Array]]:
    """Each operation that a form reads, with the rows, the entries of it and the factors of those triplets."""
    owners = graph.owners(form.cols)
    order = owners.argsort(kind="stable")
    for mine in np.split(order, np.flatnonzero(np.diff(owners[order])) + 1) if order.size else ():
        op = graph.ops[owners[mine[0]]]
        yield op, form.rows[mine], form.cols[mine] - op.start, form.vals[mine]


def _part(form: Form, kept: Array) -> Form:
    """Some triplets, without the offset."""
    return Form((form.size,), np.zeros(form.size), form.rows[kept], form.cols[kept], form.vals[kept], form.degree)


def _once_each(rows: Array, size: int) -> bool:
    return rows.size == size and bool(np.bincount(rows, minlength=size).all())


def _collapsed(values: Array) -> Array | float:
    return float(values[0]) if (values == values[0]).all() else values
