"""The barrier problem of a model whose h is piecewise linear-quadratic, but for its cones.

A row with a kink costs max over lo <= y <= hi of y z. Each finite end of that interval gets a slack e >= 0, with

    z = e_hi - e_lo,      e_hi (hi - y) = mu,      e_lo (y - lo) = mu.

So an inequality has one slack, |z| has two and an equality none. Everything here is in scaled units.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcomp.ingredients import lorentz
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.matrix_barrier import DRIFT, Block, Change
from cvxcomp.ingredients.matrix_cones import Keeping, cones_of
from cvxcomp.ingredients.vector_cones import State, vector_cones_of
from cvxcomp.linalg.arrays import Array, accumulate, largest, row_maxima
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import MOST_ABOVE_START, Scale
from cvxcomp.optimality.residuals import Residuals

RELAXED = 1e-9  # added to each inequality but the bounds, so that two opposite ones leave an interior
UNEVEN = 0.2  # the spread in the logarithms' weights; equal ones would keep a symmetric start on a saddle
LEAST_SHARE = 1e-4  # of the objective's first size; without it, mu would chase an objective of zero
LEAST_SLOPE = 1e-4  # of the objective's scale, which counts curvature too: its unit where the start is flat


class Interior(NamedTuple):
    """A point with its slacks, the multipliers y of all rows, and their `room` to the end that each slack guards."""

    point: Point
    slacks: Array
    y: Array
    room: Array
    residual: Array  # z - e_hi + e_lo, on the rows with a kink; then what the slacks of the vector cones miss by
    violation: float
    cost: float
    logs: float
    blocks: list[Block]
    vectors: list[State]

    def pair(self, mu: float) -> tuple[float, float]:
        """The violation and the value of the barrier problem."""
        return self.violation, self.cost - mu * self.logs


class Direction(NamedTuple):
    d: Array
    slacks: Array
    y: Array
    room: Array
    blocks: list[Change]
    vectors: list[State]


def to_boundary(values: Array, change: Array, share: float) -> float:
    """The longest step up to one that takes at most this share of each value."""
    return share / max(largest(np.minimum(change / values, 0.0)), share)


def pushed_inside(point: Point, unit: Array, push: float) -> Point:
    """The point at least `push` times a unit, or its interval, inside its bounds."""
    model = point.model
    lower, upper = model.bounds.lower, model.bounds.upper
    inside = (point.x > lower) & (point.x < upper)  # such an entry has been given its size on purpose
    unit = np.where(inside, np.minimum(unit, np.abs(point.x) + push**2 * unit), unit)
    margin = push * np.minimum(unit, upper - lower)
    x = np.minimum(np.maximum(point.x, lower + margin), upper - margin)
    return model.at(x) if largest(x - point.x) else point


class Smoothing:
    """Which rows have which slacks, and the units, which stay fixed along a path.

    With a finite `penalty` the constraints are elastic: all but the bounds may be violated at that price.
    Only phase one gives `keeping`.
    """

    def __init__(self, point: Point, scale: Scale, penalty: float, keeping: Keeping | None = None) -> None:
        self.model = model = point.model
        bounds, (plain, entries, multiples) = model.bounds, model.plain
        self.fixed = bounds.lower == bounds.upper
        self.columns = scale.unit * ~self.fixed
        slope = largest(point.pull_sizes(point.steepness) * self.columns)
        self.factor = max(slope, LEAST_SLOPE * scale.objective)
        slopes = row_maxima(point.abs_J, self.columns)
        self.rows = model.h.uniform(np.maximum(slopes, point.violations * (slopes > 0)))
        self.rows = np.where(self.rows > 0, self.rows, scale.rows)
        self.rows = self.rows * np.where(model.scalar, 1.0, keeping.room) if keeping else self.rows
        self.to_model = self.factor / self.rows
        self.entry, self.multiple = np.full(model.m, -1), np.zeros(model.m)
        self.entry[plain], self.multiple[plain] = entries, multiples

        bound = (
            (self.entry >= 0)
            & model.exact
            & model.scalar
            & np.isfinite(np.minimum(-bounds.lower, bounds.upper))[self.entry]
        )
        weights = np.where(model.objective, 1 / self.factor, np.where(bound, np.inf, penalty / self.rows))
        whole = model.h.rescaled(weights, self.rows)
        self.vector_cones = vector_cones_of(whole)
        self.cones = (
            cones_of(whole, point.c / self.rows, point.trace.magnitude / self.rows, model.linear, keeping)
            if whole.curved and not self.vector_cones
            else []
        )
        lo, hi, q = (whole.padded(values) for values in (whole.scalar.lo, whole.scalar.hi, whole.scalar.q))
        self.holding = np.flatnonzero(bound & self.fixed[self.entry])  # the rows that fix a variable
        self.kinked = ~model.smooth & (lo < hi)
        self.kinked[self.holding] = False
        self.bound, self.hard, self.lo, self.hi = bound & self.kinked, np.isinf(weights), lo, hi
        self.equality = self.kinked & np.isinf(lo) & np.isinf(hi)
        self.relaxed = RELAXED * (self.kinked & ~bound & ~model.objective & (lo == 0))

        upper, lower = (np.flatnonzero(self.kinked & np.isfinite(end)) for end in (hi, lo))
        self.row, self.sign = np.concatenate([upper, lower]), np.repeat([1.0, -1.0], [upper.size, lower.size])
        self.prices = np.concatenate([hi[upper], -lo[lower]])
        self.weights = 1 + UNEVEN * np.sin(np.arange(self.row.size) ** 2.0)

        # A row of one variable only adds to the diagonal, unless it is an equation.
        in_system = self.kinked | (q > 0)
        self.single = np.flatnonzero(in_system & (self.entry >= 0) & ~self.equality)
        self.general = np.flatnonzero(in_system & ((self.entry < 0) | self.equality))
        self.single_slopes = (self.multiple * self.columns[self.entry] / self.rows)[self.single]

    def start(self, point: Point, push: float, mu: float, known: Array | None) -> Interior:
        """Slacks of at least `push`, and multipliers near the `known` ones, or in the middle of their intervals."""
        own = self.sign * (point.c / self.rows)[self.row]
        slacks = np.where(self.hard[self.row], np.maximum(own, push), np.maximum(own, 0) + push)
        slacks = np.where(self.bound[self.row], own, slacks)
        y = np.where(self.model.objective | (self.lo < 0), (self.lo + self.hi) / 2, 1.0)
        y = np.where(self.kinked & ~self.equality, y, point.slopes / self.to_model)
        if known is not None:
            inset, rows, y = np.minimum(mu / slacks, (self.hi - self.lo)[self.row] / 2), self.row, known / self.to_model
            up = self.sign > 0
            y[rows[up]] = np.minimum(y[rows], self.hi[rows] - inset)[up]
            y[rows[~up]] = np.maximum(y[rows], self.lo[rows] + inset)[~up]
            y = np.where(self.kinked, y, point.slopes / self.to_model)
        guess = None if known is None else known / self.to_model
        blocks = [Block.start(cone, point.c / self.rows, push, mu, guess) for cone in self.cones]
        for block in blocks:
            y[block.cone.rows] = block.multipliers
        vectors = [cones.start(point.c / self.rows, push, mu, guess) for cones in self.vector_cones]
        return self._at(point, slacks, y, self.prices - self.sign * y[self.row], blocks, vectors)

    def longest(self, at: Interior, direction: Direction, share: float) -> float:
        """The longest step up to one that goes at most this share of the way to any boundary."""
        lengths = [to_boundary(at.slacks, direction.slacks, share)]
        lengths += [block.longest(change) for block, change in zip(at.blocks, direction.blocks, strict=True)]
        for state, change in zip(at.vectors, direction.vectors, strict=True):
            lengths.append(lorentz.longest(state.slacks, change.slacks, share))
        return min(lengths)

    def extent(self, point: Point) -> Array:
        """|x| in units."""
        return np.asarray(np.abs(point.x) / np.where(self.fixed, np.inf, self.columns))

    def objective_share(self, point: Point) -> float:
        """The size of the objective's terms, up to one. It is less once the path has left a start that was far out."""
        terms = largest(point.pull_sizes(point.steepness) * np.abs(point.x)) / self.factor
        return min(max(MOST_ABOVE_START * terms, LEAST_SHARE), 1.0) if terms else 1.0

    def gradient(self, point: Point, y: Array) -> Array:
        """J' y."""
        gradient: Array = point.pull(y * self.to_model) * self.columns / self.factor
        return gradient

    def moved(
        self, at: Interior, direction: Direction, t: float, share: float, mu: float | None = None
    ) -> Interior | None:
        """The point a step of length t away. The inequalities' multipliers take a length of their own."""
        bounds = self.model.bounds
        x = np.minimum(np.maximum(at.point.x + t * self.columns * direction.d, bounds.lower), bounds.upper)
        point = Point(self.model, x, self.model.tape.at(x))  # a lifted variable stays off its kink, as a slack does
        if not point.finite:
            return None
        dual = to_boundary(at.room, direction.room, share)
        for state, change in zip(at.vectors, direction.vectors, strict=True):
            dual = min(dual, lorentz.longest(state.multipliers, change.multipliers, share))
        vectors = [state.moved(change, t, dual) for state, change in zip(at.vectors, direction.vectors, strict=True)]
        if not all(state.is_inside for state in vectors):
            return None  # by rounding
        blocks = [block.moved(change, t, mu) for block, change in zip(at.blocks, direction.blocks, strict=True)]
        y = at.y + np.where(self.equality | ~self.model.scalar, t, dual) * direction.y
        y = np.where(self.model.scalar & ~self.kinked, point.slopes / self.to_model, y)
        return self._at(point, at.slacks + t * direction.slacks, y, at.room + dual * direction.room, blocks, vectors)

    def misses(self, at: Interior) -> list[Array]:
        return [block.miss(at.point.c / self.rows) for block in at.blocks]

    def exact(self, at: Interior) -> Interior:
        """The same point with the slacks that its matrices have."""
        blocks = [block.exact(at.point.c / self.rows) for block in at.blocks]
        return self._at(at.point, at.slacks, at.y, at.room, blocks, at.vectors)

    def trial(self, at: Interior, mu: float, error: float) -> Trial:
        """The trial of a point, with the path's own measures in place of the costly test of optimality."""
        model, point, y = self.model, at.point, at.y * self.to_model
        if (rows := self.holding).size:
            share = -point.pull(y)[self.entry[rows]] / self.multiple[rows]
            able = (share > 0) | ~model.h.one_sided[rows]
            first = np.unique(self.entry[rows[able]], return_index=True)[1]
            y[rows[able][first]] = share[able][first]
        pattern, loose = (model.objective & (self.lo == self.hi) | ~model.scalar).astype(np.int8), at.slacks > at.room
        pattern[self.row[loose]] = self.sign[loose]
        violations = point.violations / self.rows
        residuals = Residuals(y, max(error, mu), largest(violations), violations, pattern, 0 * y, False)
        return Trial(
            model.at(point.x) if model.n > model.unknowns else point, y, mu, kind="barrier", residuals=residuals
        )

    def _at(
        self, point: Point, slacks: Array, y: Array, room: Array, blocks: list[Block], vectors: list[State]
    ) -> Interior:
        z = point.c / self.rows - self.relaxed
        residual = (z - accumulate(self.row, self.sign * slacks, z.size)) * (self.kinked & ~self.bound)
        cost = float(point.values @ self.model.smooth) / self.factor + float(self.prices @ slacks)
        logs = float(self.weights @ (np.log(slacks / (1 + DRIFT * slacks))))
        for block in blocks:
            cost, logs = cost + (block.cone.weight or 0.0) * block.level, logs + block.logs
        for cones, state in zip(self.vector_cones, vectors, strict=True):
            cost, logs = cost + float(cones.prices @ state.levels), logs + float(lorentz.logs(state.slacks).sum())
            residual, y[cones.rows] = np.append(residual, cones.residual(z, state)), cones.row_multipliers(state)
        return Interior(point, slacks, y, room, residual, float(np.abs(residual).sum()), cost, logs, blocks, vectors)
