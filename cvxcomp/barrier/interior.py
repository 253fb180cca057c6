"""A point with the slacks of all its cones, and the first such point of a path."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvxcomp.barrier.cone import Change, Cones
from cvxcomp.barrier.intervals import Ends, Intervals
from cvxcomp.barrier.second_order import Groups
from cvxcomp.barrier.semidefinite import Blocks, Keeping, Semidefinite
from cvxcomp.barrier.units import Units
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.outer.base import Grouped, Outer
from cvxcomp.outer.norm2 import Norm2
from cvxcomp.outer.second_order_cone import SecondOrderCone
from cvxcomp.outer.spectral import LambdaMax, NegativeSemidefinite

WIDEST = 100  # entries of a second-order cone: its axes mix all of its rows, which fills a sparse Jacobian


class Opening(NamedTuple):
    """How a path begins."""

    beta: float
    push: float  # the least slack
    penalty: float = np.inf  # of the elastic constraints


class Direction(NamedTuple):
    d: Array
    changes: list[Change]
    beta: float  # that it aims at; zero for a correction


class Interior:
    """The intervals are the first of the `cones`."""

    def __init__(self, units: Units, point: Point, cones: Sequence[Cones]) -> None:
        self.units, self.point, self.cones = units, point, cones
        self.matrices = [part for part in cones if isinstance(part, Semidefinite)]
        self.residuals = [part.residual for part in cones]
        self.violation = sum(float(np.abs(part.residual).sum()) for part in cones if part not in self.matrices)

    @property
    def intervals(self) -> Intervals:
        assert isinstance(self.cones[0], Intervals)
        return self.cones[0]

    def by_row(self, values: Sequence[Array]) -> Array:
        """One vector over the rows of c, from one for each kind of cone."""
        whole = values[0].copy()
        for part, own in zip(self.cones[1:], values[1:], strict=True):
            whole[part.index] = own
        return whole

    def pair(self, beta: float) -> tuple[float, float]:
        """The violation and the value of the barrier problem."""
        return self.violation, sum(part.cost - beta * part.logs for part in self.cones)

    def slope(self, direction: Direction) -> float:
        """The derivative of that value."""
        smooth = self.units.gradient(self.point, self.point.slopes / self.units.to_model) @ direction.d
        changes = zip(self.cones, direction.changes, strict=True)
        return float(smooth) + sum(part.slope(change, direction.beta) for part, change in changes)

    def longest(self, direction: Direction, share: float) -> tuple[float, float]:
        """For the slacks, and for the multipliers."""
        changes = zip(self.cones, direction.changes, strict=True)
        primal, dual = zip(*(part.longest(change, share) for part, change in changes), strict=True)
        return min(primal), min(dual)

    def moved(self, direction: Direction, primal: float, dual: float) -> Interior | None:
        model = self.point.model
        x = np.clip(self.point.x + primal * self.units.columns * direction.d, model.bounds.lower, model.bounds.upper)
        point = Point(model, x, model.tape.at(x))  # a lifted variable stays off its kink, as a slack does
        if not point.finite:
            return None
        changes = zip(self.cones, direction.changes, strict=True)
        return self._with(point, [part.moved(point, change, primal, dual, direction.beta) for part, change in changes])

    def settled(self) -> Interior | None:
        return self._with(self.point, [part.settled() for part in self.cones])

    def _with(self, point: Point, cones: list[Cones | None]) -> Interior | None:
        return Interior(self.units, point, list(filter(None, cones))) if all(cones) else None


def has_barrier(part: Outer) -> bool:
    """For a part of h beyond the piecewise linear-quadratic one."""
    if isinstance(part, Norm2 | SecondOrderCone):
        return 1 < part.width <= WIDEST
    return isinstance(part, LambdaMax | NegativeSemidefinite)


def has_nonlinear_inequality(model: Composite) -> bool:
    return any(isinstance(part, NegativeSemidefinite) and not model.linear[rows].all() for rows, part in model.h)


def pushed_inside(point: Point, unit: Array, push: float) -> Point:
    """The point at least `push` times a unit, or its interval, inside its bounds."""
    model = point.model
    lower, upper = model.bounds.lower, model.bounds.upper
    inside = (point.x > lower) & (point.x < upper)  # such an entry has been given its size on purpose
    unit = np.where(inside, np.minimum(unit, np.abs(point.x) + push**2 * unit), unit)
    margin = push * np.minimum(unit, upper - lower)
    x = np.clip(point.x, lower + margin, upper - margin)
    return point if np.array_equal(x, point.x) else model.at(x)


def first_interior(
    units: Units, point: Point, opening: Opening, y: Array | None = None, keeping: Keeping | None = None
) -> Interior:
    """With multipliers near y, if those are known. Terms of h without a barrier are left out."""
    known = None if y is None else y / units.to_model
    layouts = Ends(units, opening.penalty), *_cones_of(units, point, keeping)
    return Interior(units, point, [layout.start(point, opening.push, opening.beta, known) for layout in layouts])


def _cones_of(units: Units, point: Point, keeping: Keeping | None) -> Iterator[Groups | Blocks]:
    by_size: dict[int, list[tuple[int, float]]] = defaultdict(list)
    for rows, part in point.model.h:
        if isinstance(part, Grouped) and has_barrier(part) and part.weight.any():
            if part.program == "SDP":
                by_size[part.size].append((rows.start, float(part.weight[0])))
            else:
                yield Groups(units, rows, part)
    for size, members in by_size.items():
        starts, weights = map(np.array, zip(*members, strict=True))
        yield Blocks(units, point, starts[:, None] + np.arange(size), weights, keeping)
