"""The closed-form step, for a smooth function plus prox-friendly terms of the variables themselves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxcomp.linalg.arrays import Array
from cvxcomp.model.composite import Composite
from cvxcomp.model.terms import Term
from cvxcomp.outer.ball import Ball
from cvxcomp.outer.base import Grouped, Outer
from cvxcomp.outer.folded import Folded
from cvxcomp.outer.piecewise import Piecewise
from cvxcomp.outer.second_order_cone import SecondOrderCone
from cvxcomp.subproblem.problem import Step, Subproblem


@dataclass(frozen=True, eq=False)
class Piece:
    """outer(multiples * (x[entries] - roots)), read from `rows` of c."""

    outer: Any
    rows: Array
    entries: Array
    multiples: Array
    roots: Array
    hard: bool = False

    @property
    def separable(self) -> bool:
        return isinstance(self.outer, Piecewise | Folded)

    def argument(self, x: Array) -> Array:
        return np.asarray(self.multiples * (x[self.entries] - self.roots))

    def restricted(self, place: Array) -> Piece:
        """A separable piece on the entries with place >= 0, renumbered by it."""
        keep = np.flatnonzero(place[self.entries] >= 0)
        rows, entries = self.rows[keep], place[self.entries[keep]]
        return Piece(self.outer.restricted(keep), rows, entries, self.multiples[keep], self.roots[keep])


class Regulariser:
    """The nonsmooth part of a model as a function of x: pieces on disjoint entries, and bounds."""

    def __init__(self, pieces: list[Piece], lower: Array, upper: Array, metric: Array) -> None:
        self.pieces, self.lower, self.upper, self.metric = pieces, lower, upper, metric
        self.bounded = bool(np.isfinite(lower).any() or np.isfinite(upper).any())
        self._scaled = []
        for piece in pieces:
            copies = np.bincount(piece.entries)[piece.entries]  # 2 for a mirrored entry of a matrix
            unit = np.abs(piece.multiples) / np.sqrt(metric[piece.entries] / copies)
            weight = np.full(unit.size, np.inf if piece.hard else 1.0)
            self._scaled.append((piece.outer.rescaled(weight, unit), unit))

    def value(self, x: Array) -> float:
        return sum(float(p.outer.values(p.argument(x)).sum()) for p in self.pieces if not p.hard)

    def prox(self, v: Array, step: float) -> Array:
        """The minimiser of step * value(x) + metric . (x - v)^2 / 2."""
        x = v.copy()
        for piece, (outer, unit) in zip(self.pieces, self._scaled, strict=True):
            x[piece.entries] = piece.roots + outer.prox(piece.argument(v) / unit, step) * unit / piece.multiples
        return np.minimum(np.maximum(x, self.lower), self.upper) if self.bounded else x

    def prox_and_value(self, v: Array, step: float) -> tuple[Array, float]:
        """A norm's value at its prox is the product with its subgradient there, which spares a decomposition."""
        if self.bounded or [isinstance(p.outer, Grouped) and not p.hard for p in self.pieces] != [True]:
            return (x := self.prox(v, step)), self.value(x)
        x, piece, (outer, unit) = v.copy(), self.pieces[0], self._scaled[0]
        y = outer.dual(z := piece.argument(v) / unit, step)
        z -= step * y
        x[piece.entries] = piece.roots + z * unit / piece.multiples
        return x, float(y @ z)

    def restricted(self, entries: Array, metric: Array) -> Regulariser:
        place = np.full(self.lower.size, -1)
        place[entries] = np.arange(entries.size)
        pieces = [piece.restricted(place) for piece in self.pieces]
        return Regulariser([p for p in pieces if p.rows.size], self.lower[entries], self.upper[entries], metric)

    def pinned(self, x: Array) -> Array:
        """The entries that sit on a bound or on the kink of a separable piece."""
        pinned: Array = (x <= self.lower) | (x >= self.upper)
        for piece in self.pieces:
            pinned[piece.entries] |= x[piece.entries] == piece.roots
        return pinned


def obstacle(model: Composite) -> Term | None:
    """The first term that a prox of the variables cannot handle, if there is one."""
    rows, entries, multiples = model.plain
    entry, multiple = np.full(model.m, -1), np.zeros(model.m)
    entry[rows], multiple[rows] = entries, np.abs(multiples)
    taken, coupled, bounded = (np.zeros(model.n, bool) for _ in range(3))
    for term in model.terms:
        if model.smooth[term.rows].all():
            continue
        part, mine, sizes = model.part_of(term), entry[term.rows], multiple[term.rows]
        if isinstance(part, SecondOrderCone):  # a ball, if its radii are constant
            radii = np.arange(mine.size) % part.width == 0
            if not term.affine or model.at(np.ones(model.n)).push_sizes(np.ones(model.n))[term.rows][radii].any():
                return term
            mine, sizes = mine[~radii], sizes[~radii]
        if not part.catalogued or (mine < 0).any() or (mine >= model.layout.size).any():
            return term
        separable, copies = isinstance(part, Piecewise | Folded), np.bincount(mine)[mine]
        if separable and model.exact[term.rows].all():
            if coupled[mine].any():
                return term
            bounded[mine] = True
            continue
        even = separable or np.ptp(sizes**2 * copies / model.multiplicity[mine]) == 0
        if taken[mine].any() or not even or (copies.max() > 1 if separable else bounded[mine].any()):
            return term
        taken[mine], coupled[mine] = True, not separable
    return None


def regulariser(model: Composite, c: Array, metric: Array) -> Regulariser:
    """The regulariser of a model without an obstacle. Beside bounds, a concave part is linearised at c."""
    rows, entries, multiples = model.plain
    where = np.full(model.m, -1)
    where[rows] = np.arange(rows.size)
    bounded = np.isfinite(model.bounds.lower) | np.isfinite(model.bounds.upper)
    pieces = []
    for block, part in model.h:
        mine, outer = np.arange(block.start, block.stop), part
        if isinstance(part, Piecewise):
            mine = mine[model.objective[block] & ~part.smooth]
            outer = part.restricted(mine)
        elif isinstance(part, SecondOrderCone):
            outer = Ball(np.ones(part.weight.size), part.width - 1, c[block][:: part.width])
            mine = mine[np.arange(part.size) % part.width > 0]
        elif not part.convex and bounded[entries[where[mine]]].any():
            outer = part.convexified(c[block])
        if mine.size:
            k = where[mine]
            pieces.append(Piece(outer, mine, entries[k], multiples[k], model.roots[k], bool(model.exact[mine[0]])))
    return Regulariser(pieces, model.bounds.lower, model.bounds.upper, metric)


def multipliers(model: Composite, r: Regulariser, x: Array, slopes: Array, target: Array) -> Array:
    """y at x: `slopes` on the smooth rows, and on the others as much of J' y = target as their subgradients allow."""
    y, target = slopes.copy(), target.copy()
    for piece in r.pieces:
        z, copies = piece.argument(x), np.bincount(piece.entries)[piece.entries]
        share = target[piece.entries] / piece.multiples / copies
        if piece.separable:
            outer: Outer = piece.outer.convexified(z)
            assert isinstance(outer, Piecewise)
            share = np.where(z == 0, outer.admissible(share), outer.slope(z))
            target[piece.entries] -= share * piece.multiples
        y[piece.rows] = share
        if isinstance(piece.outer, Ball):
            y[piece.rows[:: piece.outer.width] - 1] = -np.linalg.norm(share.reshape(-1, piece.outer.width), axis=1)
    if r.bounded:
        rows, entries, multiples = model.plain
        share, scalar = target[entries] / multiples, model.h.scalar
        able = (rows < scalar.size) & model.exact[rows] & (model.roots == x[entries])
        able[able] &= (share[able] > 0) | (scalar.shape[0][rows[able]] < 0)
        _, first = np.unique(entries[able], return_index=True)
        y[rows[able][first]] = share[able][first]
    return y


def prox_step(problem: Subproblem) -> Step:
    """One prox-gradient step. Every smooth term is linearised, least squares too."""
    model, point = problem.linearisation.model, problem.linearisation.point
    slopes = point.slopes
    gradient, r = point.pull(slopes), regulariser(model, point.c, problem.damping)
    x = r.prox(point.x - gradient / problem.damping, 1.0)
    d = x - point.x
    y = multipliers(model, r, x, slopes, -gradient - problem.damping * d)
    return Step(problem, d, y, point.c + point.push(d), predicted=r.value(point.x) - r.value(x) - float(gradient @ d))
