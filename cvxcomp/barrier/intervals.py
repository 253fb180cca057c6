"""The barrier of the piecewise linear-quadratic part of h.

A row z with a kink costs max over lo <= y <= hi of y z. Each finite end of that interval gets a slack s >= 0, with

    z = s_hi - s_lo,      s_hi (hi - y) = beta,      s_lo (y - lo) = beta.

So an inequality has one slack, |z| has two and an equality none.
"""

from __future__ import annotations

import numpy as np

from cvxcomp.barrier.cone import DRIFT, Change, RightSide, Rows
from cvxcomp.barrier.units import Units
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import NO_VALUES, Array, accumulate, largest
from cvxcomp.model.point import Point
from cvxcomp.subproblem.interior import finite_ends, to_boundary

RELAXED = 1e-11  # of its terms: lent to each inequality but the bounds, so that two opposite ones leave an interior
UNEVEN = 0.2  # the spread in the logarithms' weights; equal ones would keep a symmetric start on a saddle
DROPPED = 1e30  # the compliance of a row where h has no curvature


class Ends:
    """Which rows have which slacks. With a finite `penalty`, all constraints but the bounds are elastic."""

    def __init__(self, units: Units, penalty: float) -> None:
        self.units, model = units, units.model
        plain, entries, multiples = model.plain
        self.entry, self.multiple = np.full(model.m, -1), np.zeros(model.m)
        self.entry[plain], self.multiple[plain] = entries, multiples
        bounded = np.isfinite(np.minimum(-model.bounds.lower, model.bounds.upper))
        bound = (self.entry >= 0) & model.exact & model.scalar & bounded[self.entry]
        weights = np.where(model.objective, 1 / units.factor, np.where(bound, np.inf, penalty / units.rows))
        size = model.h.scalar.size
        h = model.h.scalar.rescaled(weights[:size], units.rows[:size])
        self.lo, self.hi, q = map(model.h.padded, (h.lo, h.hi, h.q))

        self.fixing = np.flatnonzero(bound & units.fixed[self.entry])
        self.kinked = ~model.smooth & (self.lo < self.hi)
        self.kinked[self.fixing] = False
        self.bound, self.hard = bound & self.kinked, np.isinf(weights)
        self.equality = self.kinked & np.isinf(self.lo) & np.isinf(self.hi)
        self.relaxed = RELAXED * (self.kinked & ~bound & ~model.objective & (self.lo == 0)) / units.rows
        self.row, self.sign, self.prices = finite_ends(self.lo, self.hi, self.kinked)
        self.weights = 1 + UNEVEN * np.sin(np.arange(self.row.size) ** 2.0)

        # A row of one variable only adds to the diagonal, unless it is an equation.
        in_system = self.kinked | (q > 0)
        self.single = np.flatnonzero(in_system & (self.entry >= 0) & ~self.equality)
        self.general = np.flatnonzero(in_system & ((self.entry < 0) | self.equality))
        self.single_slopes = (self.multiple * units.columns[self.entry] / units.rows)[self.single]

    def by_row(self, values: Array) -> Array:
        """Sums over the slacks of each row."""
        return accumulate(self.row, values, self.lo.size)

    def by_variable(self, values: Array) -> Array:
        """Sums over the single rows of each variable."""
        return accumulate(self.entry[self.single], values, self.units.columns.size)

    def start(self, point: Point, push: float, beta: float, known: Array | None) -> Intervals:
        """Slacks of at least `push`, and multipliers near the `known` ones, or in the middle of their intervals."""
        rows, own = self.row, self.sign * self.units.values(point)[self.row]
        slacks = np.where(self.hard[rows], np.maximum(own, push), np.maximum(own, 0) + push)
        slacks = np.where(self.bound[rows], own, slacks)
        if known is None:
            y = np.where(point.model.objective | (self.lo < 0), (self.lo + self.hi) / 2, 1.0)
            y[self.equality] = 0.0
        else:
            y, up, inset = known.copy(), self.sign > 0, np.minimum(beta / slacks, (self.hi - self.lo)[rows] / 2)
            y[rows[up]] = np.minimum(y[rows], self.hi[rows] - inset)[up]
            y[rows[~up]] = np.maximum(y[rows], self.lo[rows] + inset)[~up]
        return Intervals(self, point, slacks, y, self.prices - self.sign * y[rows])


class Intervals:
    """The slacks at a point, with the multipliers y of the rows and their `room` to the end that each slack guards."""

    def __init__(self, ends: Ends, point: Point, slacks: Array, y: Array, room: Array) -> None:
        self.ends, self.point, self.slacks, self.room = ends, point, slacks, room
        self.index, self.y = np.arange(y.size), np.where(ends.kinked, y, point.slopes / ends.units.to_model)
        z = ends.units.values(point) - ends.relaxed * point.trace.magnitude
        self.residual = (z - ends.by_row(ends.sign * slacks)) * (ends.kinked & ~ends.bound)
        self.cost = float(point.values @ point.model.smooth) / ends.units.factor + float(ends.prices @ slacks)
        self.logs = float(ends.weights @ np.log(slacks / (1 + DRIFT * slacks)))
        self._targets = ends.weights / (1 + DRIFT * slacks)  # of the products, over beta

    @cached_property
    def rows(self) -> Rows:
        ends = self.ends
        R = ends.units.jacobian(self.point, ends.general)
        diagonal = ends.units.fixed + ends.by_variable(ends.single_slopes**2 / self._compliance[ends.single])
        return Rows(R, np.zeros((ends.general.size, 0)), self._compliance[ends.general], diagonal)

    def error(self, beta: float) -> float:
        return largest(self.slacks * self.room - beta * self._targets)

    def right_side(self, beta: float, residual: Array) -> RightSide:
        ends, target = self.ends, self._target(beta, residual)
        single = ends.single_slopes * target[ends.single] / self._compliance[ends.single]
        return RightSide(ends.by_variable(single), NO_VALUES, target[ends.general])

    def change(self, beta: float, residual: Array, d: Array, levels: Array, w: Array) -> Change:
        ends, y, single = self.ends, np.zeros(residual.size), self.ends.single
        y[ends.general] = w
        y[single] = ends.single_slopes * d[ends.entry[single]] - self._target(beta, residual)[single]
        y[single] /= self._compliance[single]
        room = -ends.sign * y[ends.row]
        return Change(self._pull(beta) - self.slacks / self.room * room, levels, room, y)

    def slope(self, change: Change, beta: float) -> float:
        """Without that of the smooth rows."""
        return float((self.ends.prices - beta * self._targets / self.slacks) @ change.slacks)

    def longest(self, change: Change, share: float) -> tuple[float, float]:
        return to_boundary(self.slacks, change.slacks, share), to_boundary(self.room, change.multipliers, share)

    def moved(self, point: Point, change: Change, primal: float, dual: float, beta: float) -> Intervals:
        y = self.y + np.where(self.ends.equality, primal, dual) * change.y if beta else self.y
        return Intervals(
            self.ends, point, self.slacks + primal * change.slacks, y, self.room + dual * change.multipliers
        )

    def distance(self, residual: Array, beta: float) -> float:
        return largest(residual) / beta

    def settled(self) -> Intervals:
        return self

    def pattern(self) -> Array:
        """The manifold that the slacks point to."""
        ends, model, loose = self.ends, self.point.model, self.slacks > self.room
        pattern = (model.objective & (ends.lo == ends.hi) | ~model.scalar).astype(np.int8)
        pattern[ends.row[loose]] = ends.sign[loose]
        return np.asarray(pattern)

    def in_models_units(self, y: Array) -> Array:
        """Multipliers, with those of the rows that fix a variable, which the path leaves out."""
        ends, rows, y = self.ends, self.ends.fixing, y * self.ends.units.to_model
        if rows.size:
            share = -self.point.pull(y)[ends.entry[rows]] / ends.multiple[rows]
            able = (share > 0) | ~self.point.model.h.one_sided[rows]
            first = np.unique(ends.entry[rows[able]], return_index=True)[1]
            y[rows[able][first]] = share[able][first]
        return np.asarray(y)

    @cached_property
    def _compliance(self) -> Array:
        units = self.ends.units
        curvature = self.point.stiffness * units.rows / units.to_model
        smooth = np.where(curvature > 0, 1 / curvature, DROPPED)
        return np.where(self.ends.kinked, self.ends.by_row(self.slacks / self.room), smooth)

    def _pull(self, beta: float) -> Array:
        """How the slacks would change if their multipliers did not."""
        return beta * self._targets / self.room - self.slacks if beta else np.zeros(self.slacks.size)

    def _target(self, beta: float, residual: Array) -> Array:
        """J d - compliance dy."""
        return np.asarray(self.ends.by_row(self.ends.sign * self._pull(beta)) - residual)
