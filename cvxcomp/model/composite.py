"""A model as the algorithms see it: minimise h(c(x)) over a vector x."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Hashable, Sequence
from copy import copy
from typing import Any

import numpy as np

from cvxcomp.inner.form import Degree
from cvxcomp.inner.graph import Graph
from cvxcomp.inner.lowering import check_parameter
from cvxcomp.inner.tape import Tape
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import Array
from cvxcomp.linalg.gram import Gram
from cvxcomp.model.layout import Layout
from cvxcomp.model.lifting import Kinks
from cvxcomp.model.point import Point
from cvxcomp.model.terms import Role, Term
from cvxcomp.outer.base import Outer
from cvxcomp.outer.robust import joined
from cvxcomp.outer.sum import Sum

SHALLOW = 3  # levels; sizes passed through the tape overstate |J| by a factor that grows with each
MATRIX_FREE_ENTRIES = 200_000  # of J; forming a smaller one costs less than a few sweeps of the tape

LARGE_FIT = 1000  # rows of c; with fewer, a system that holds each of them costs little and keeps more digits
FEW_CONSTRAINTS = 5  # residuals for each nonlinear constraint; with fewer, Gauss-Newton steps miss too much curvature


class Composite:
    """The terms of a split, with those of one family joined so that each costs one NumPy call.

    In `h` a constraint has the weight one, so its values are violations. The masks `objective`,
    `penalised` and `exact` say what each row of c belongs to.
    """

    holds_domains = False  # whether the closed domains of its functions are part of X
    choices: Any = None  # those that the split was made with

    def __init__(
        self,
        graph: Graph,
        layout: Layout,
        terms: list[Term],
        sign: int,
        kinks: Kinks,
        parameters: Sequence[Any],
    ) -> None:
        self.graph, self.layout, self.terms, self.kinks = graph, layout, terms, kinks
        self.sign, self.parameters = sign, parameters
        families: dict[Hashable, list[Term]] = {}
        outers = {term: term.outer() for term in terms}
        for term, outer in outers.items():
            families.setdefault(term if outer.family is None else outer.family, []).append(term)
        self._families = list(families.values())
        ordered = [term for family in self._families for term in family]
        sizes = [term.form.size for term in ordered]
        self.m = 0
        for term in ordered:
            term.rows = slice(self.m, self.m + term.form.size)
            self.m = term.rows.stop
        self.objective, self.penalised, self.exact = (np.repeat([t.role is r for t in ordered], sizes) for r in Role)
        self.unconstrained = bool(self.objective.all())
        self.linear = np.repeat([term.affine for term in ordered], sizes)
        self.tape = Tape(graph, [term.form for term in ordered])
        self.n, self.tape.counted = self.tape.n, True
        self.affine = bool(self.linear.all())
        self._weighted = [term for term in ordered if term.weight is not None]
        weights = [term.weight for term in self._weighted if term.weight is not None]
        self._weights = Tape(graph, weights) if any(w.degree > Degree.LITERAL for w in weights) else None
        self._lifted = Tape(graph, kinks.values) if kinks.values else None
        self._slacks = Tape(graph, [slack.value for slack in graph.slacks]) if graph.slacks else None
        self.unknowns = layout.size + sum(slack.value.size for slack in graph.slacks)  # the lifted kinks follow
        self._confined: list[tuple[slice, Any]] = [(term.rows, outers[term]) for term in terms if term.confined]
        self.h = self._assemble(outers)
        self.tape.in_blocks, self.gram = self.is_fit, Gram()

    @cached_property
    def matrix_free(self) -> bool:
        """Whether products with J go through the tape, which spares forming a large J."""
        large = self.n * self.m > MATRIX_FREE_ENTRIES and len(self.tape.levels) <= SHALLOW
        return large and not self.tape.swept_chain

    def refresh(self) -> bool:
        """Read the Parameters again. False means that they have outgrown this split."""
        for parameter in self.parameters:
            check_parameter(parameter)
        if not all(holds() for holds in self.graph.assumptions):
            return False
        for tape in (self.tape, self._weights, self._lifted, self._slacks):
            if tape is not None:
                tape.refresh()
        if self.parameters:
            self.h = self._assemble({term: term.outer() for term in self.terms})
            for name in ("roots", "bounds"):
                self.__dict__.pop(name, None)
        return True

    def relieve(self, amounts: Array) -> None:
        """Take constants off the rows of c."""
        self.tape.output.offset = self.tape.output.offset - amounts
        self.tape.refresh()

    def feasibility_problem(self, weights: Array) -> Composite:
        """The model that minimises weights . (the violations) over the rest of X. It shares the tape."""
        twin = copy(self)
        twin.objective = self.objective | self.penalised | (weights > 0)
        twin.sign, twin.penalised, twin.exact = 1, np.zeros(self.m, bool), ~twin.objective
        twin.h = self.h.rescaled(np.where(twin.objective, weights, 1.0), np.ones(self.m))
        twin.__dict__.update(bounds=self.bounds, smooth=self.smooth, is_fit=False, constant_objective=False)
        return twin

    def without_objective(self) -> Composite:
        """The model that only asks for the constraints to hold. It shares the tape."""
        twin = copy(self)
        twin.h = self.h.rescaled(1.0 * ~self.objective, np.ones(self.m))
        return twin

    def at(self, x: Array, clip: bool = True) -> Point:
        """The point x, or the nearest one within the bounds, with each lifted variable at its kink's value."""
        x = np.minimum(np.maximum(x, self.bounds.lower), self.bounds.upper) if clip else x
        for rows, outer in self._confined if clip else ():
            plain, entries, _ = self.plain
            mine = np.flatnonzero((plain >= rows.start) & (plain < rows.stop))
            mine = entries[mine[plain[mine].argsort()]]
            x[mine] = outer.into_domain(x[mine])
        return Point(self, x := self.with_kinks(x), self.tape.at(x))

    def with_kinks(self, x: Array) -> Array:
        for _ in self.kinks.values:  # a kink can read another's variable
            assert self._lifted is not None
            settled = self._lifted.at(x).value
            if np.array_equal(settled, x[self.unknowns :], equal_nan=True):
                break
            x = np.concatenate([x[: self.unknowns], settled])
        return x

    def inward(self, x: Array, d: Array) -> Array:
        """d, reflected at the bounds that x is on."""
        return np.where(x <= self.bounds.lower, np.abs(d), np.where(x >= self.bounds.upper, -np.abs(d), d))

    def lifted_sizes(self, x: Array, sizes: Array) -> Array:
        """How much each lifted variable changes when the variables change by `sizes`."""
        if self._lifted is None:
            return np.zeros(self.n - self.unknowns)
        return np.asarray(np.nan_to_num(self._lifted.at(x).push(sizes, True), posinf=0.0))

    def undefined(self, x: Array) -> Point:
        """A point that is rejected without evaluating any function of the user's."""
        return Point(self, x, self.tape.at(np.full(self.n, np.nan)))

    def part_of(self, term: Term) -> Outer:
        """The part of h into which a term was joined."""
        return self.h.parts[bisect_right(self.h.slices, term.rows.start, key=lambda rows: rows.start) - 1]

    @cached_property
    def multiplicity(self) -> Array:
        """How many entries of a variable each entry of x stands for: the weights of the Frobenius norm."""
        counts = 1.0 * (np.arange(self.n) < self.unknowns)
        for placement in self.layout:
            counts[placement.span] = np.bincount(placement.cols - placement.span.start)
        return counts

    def padded(self, x: Array) -> Array:
        """The user's part of an x from any split of the problem, with its slacks, and room for the lifted kinks."""
        x = np.concatenate([x[: self.layout.size], np.zeros(self.n - self.layout.size)])
        for _ in self.graph.slacks:  # a slack can read another
            assert self._slacks is not None
            x[self.layout.size : self.unknowns] = np.nan_to_num(self._slacks.at(self.with_kinks(x)).value)
        return x

    @cached_property
    def smooth(self) -> Array:
        """The rows on which h has no kink."""
        return np.asarray(self.h.padded(self.h.scalar.smooth) & self.objective)

    @cached_property
    def is_fit(self) -> bool:
        """Whether all that is nonlinear are residuals under smooth losses, and perhaps a few constraints."""
        residuals, nonlinear = np.count_nonzero(self.objective & ~self.linear), ~self.linear
        few = FEW_CONSTRAINTS * np.count_nonzero(nonlinear & ~self.objective) < residuals
        smooth = self.linear[0] and self.smooth[nonlinear & self.objective].all() and self.scalar[nonlinear].all()
        return bool(few and smooth and all(part.convex for part in self.h.parts[1:]))

    @property
    def is_costly_fit(self) -> bool:
        """Whether it is a fit with many residuals, or with slopes by differences, so that each step counts."""
        costly = self.m >= LARGE_FIT or (self.tape.has_black_box and not self.tape.exact_hessian)
        return self.is_fit and costly and len(self.h.parts) == 1

    @cached_property
    def constant_objective(self) -> bool:
        """Whether the objective reads no variable, so that every feasible point is a solution."""
        output, rows = self.tape.output, np.flatnonzero(self.objective)
        if rows.size > 1 or not all(block[0].start for block in output.blocks):
            return False
        rows, cols, vals = output.own_triplets()
        return not ((rows == 0) & (vals != 0) & ((cols < self.n) | (cols >= self.tape.first))).any()

    @cached_property
    def weighted_rows(self) -> Array:
        """The rows whose weights `weights_trace` gives."""
        return np.concatenate([np.arange(term.rows.start, term.rows.stop) for term in self._weighted])

    @cached_property
    def scalar(self) -> Array:
        """The rows of the piecewise linear-quadratic part of h."""
        return np.arange(self.m) < self.h.scalar.size

    @cached_property
    def plain(self) -> tuple[Array, Array, Array]:
        """The rows that are a multiple of one entry of x plus a constant: rows, entries and multiples."""
        rows, cols, vals = self.tape.output.own_triplets()
        varying = cols < self.n
        counts = np.bincount(rows, np.where(varying, 1, 2 * (cols >= self.tape.first)), self.m)
        for block, _, _ in self.tape.output.blocks:
            counts[block] = 2
        keep = varying & (counts[rows] == 1) & (vals != 0)
        return rows[keep], cols[keep], vals[keep]

    @cached_property
    def widths(self) -> Array:
        """The typical size of each entry of x, where the coordinates have one. Otherwise zero."""
        widths = np.zeros(self.n)
        widths[: self.layout.size] = self.layout.coordinates.width
        return widths

    @cached_property
    def movable(self) -> Array:
        """The entries of x that other coordinates may change. A user's prox may need its argument as it stands."""
        movable, (rows, entries, _) = np.ones(self.n, bool), self.plain
        for block, part in self.h if self.h.prox_only else ():
            if part.prox_only:
                movable[entries[(rows >= block.start) & (rows < block.stop) & (self.roots == 0)]] = False
        return movable

    @cached_property
    def read_alone(self) -> Array:
        """By place of the tape: the entries of x that a function or a term of the objective takes as they are."""
        alone, variables = np.zeros(self.tape.size, bool), np.arange(self.tape.size) < self.n
        for operator in (operator for operator in self.tape.operators if operator.reads(variables)):
            owners, cols, vals = operator.own_triplets()
            single = (np.bincount(owners, minlength=operator.size) == 1) & (operator.offset == 0)
            for rows, _, _ in operator.blocks:
                single[rows] = False
            if operator is self.tape.output:
                single &= self.objective & (np.arange(self.m) > 0)
                for rows, part in self.h:  # a maximum moves with its pieces
                    single[rows] &= part.shift(np.zeros(part.size)) is None
            alone[cols[single[owners] & (vals != 0)]] = True
        return alone

    @cached_property
    def read_nonlinearly(self) -> Array:
        """The entries of the variables that some function in c reads."""
        read = np.zeros(self.tape.size)
        for level in self.tape.levels:
            level.operator.absolute.add_adjoint(np.ones(level.operator.size), read)
        return read[: self.layout.size] > 0

    @cached_property
    def roots(self) -> Array:
        """For each plain row, the value of its entry of x at which it is zero."""
        rows, _, multiples = self.plain
        constants = self.tape.output.apply(self.tape.inputs) + self.tape.offsets[-1]
        return np.asarray(0.0 - constants[rows] / multiples)

    @cached_property
    def bounds(self) -> Bounds:
        rows, entries, multiples = self.plain
        roots, bounds = self.roots, Bounds(self.n)
        first = self.h.scalar
        scalar = (rows < first.size) & self.exact[rows] & (entries < self.unknowns)
        rows, entries, multiples, roots = rows[scalar], entries[scalar], multiples[scalar], roots[scalar]
        equality = first.shape[0][rows] < 0
        below, above = equality | (multiples < 0), equality | (multiples > 0)
        np.maximum.at(bounds.lower, entries[below], roots[below])
        np.minimum.at(bounds.upper, entries[above], roots[above])
        if (bounds.lower > bounds.upper).any():
            return Bounds(self.n)  # X is empty, and finding the least violation needs room to move
        return bounds

    def _assemble(self, outers: dict[Term, Any]) -> Sum:
        parts = []
        for family in self._families:
            members = [outers[term] for term in family]
            parts.append(members[0] if len(members) == 1 else joined(members))
        weights, used = np.ones(self.m), 0
        self.weights_trace = self._weights.at(np.zeros(self.n)) if self._weights else None
        values = self.weights_trace.value if self.weights_trace else None
        for term in self._weighted:
            assert term.weight is not None
            weights[term.rows] = term.weight.offset if values is None else values[used : used + term.form.size]
            used += term.form.size
        return Sum(parts) if (weights == 1).all() else Sum(parts).rescaled(weights, np.ones(self.m))


class Bounds:
    """The part of X that is a box."""

    def __init__(self, n: int) -> None:
        self.lower, self.upper = np.full(n, -np.inf), np.full(n, np.inf)
