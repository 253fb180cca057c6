"""Sums of scalar piecewise linear-quadratic functions: h(z) = max over lo <= y <= hi of y z - q y^2 / 2.

function        lo     hi     q
z               1      1      0
|z|             -1     1      0      also the violation of z = 0
max(z, 0)       0      1      0      also the violation of z <= 0
z^2             -inf   inf    1/2
max(z, 0)^2     0      inf    1/2
huber(z, M)     -2M    2M     1/2
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.outer.base import Argument, Face, Modelled, Outer, weighted_sum
from cvxcomp.outer.basis import Selection


class Piecewise(Outer):
    """weight times the function of `shape`, whose rows are lo, hi and q."""

    name = "piecewise linear-quadratic"

    def __init__(self, shape: Array, weight: Array) -> None:
        self.shape, self.weight, self.size = shape, weight, weight.size
        self.lo, self.hi = bounds = shape[:2] * weight
        bounds[np.isnan(bounds)] = 0.0  # zero times infinity
        self.q = shape[2] / np.where(weight == 0, np.inf, weight)

    @staticmethod
    def of(size: int, lo: Array | float, hi: Array | float, q: float = 0.0) -> Piecewise:
        shape = np.empty((3, size))
        shape[0], shape[1], shape[2] = lo, hi, q
        return Piecewise(shape, np.ones(size))

    @property
    def program(self) -> str:  # type: ignore[override]
        return "QP" if self.shape[2].any() else "LP"

    @cached_property
    def smooth(self) -> Array:
        """The entries where the function has no kink."""
        return np.asarray((self.shape[2] > 0) | (self.shape[0] == self.shape[1]))

    @cached_property
    def quadratic(self) -> Array:
        """The entries where the function is a plain square."""
        return np.asarray((self.lo == -np.inf) & (self.hi == np.inf) & (self.q > 0))

    def slope(self, z: Array) -> Array:
        """A subgradient: the one nearest to zero at a kink."""
        slope: Array = self.q + (z == 0)
        np.divide(z, slope, out=slope)
        return np.asarray(np.minimum(np.maximum(slope, self.lo, out=slope), self.hi, out=slope))

    def stiffness(self, z: Array) -> Array:
        """The second derivative, zero at a kink."""
        y = z / self.q
        return np.where((self.q > 0) & (y >= self.lo) & (y <= self.hi), 1 / self.q, 0.0)

    def steepness(self, z: Array) -> Array:
        return np.where(self.q > 0, np.abs(self.slope(z)), np.maximum(-self.lo, self.hi))

    def restricted(self, entries: Array) -> Piecewise:
        return Piecewise(self.shape[:, entries], self.weight[entries])

    def values(self, z: Array) -> Array:
        y = self.slope(z)
        values: Array = y * (z - self.q * y / 2)
        return values

    def rescaled(self, weight: Array, unit: Array) -> Piecewise:
        shape = self.shape * unit
        shape[2] = self.shape[2] / (unit * unit)
        return Piecewise(shape, self.weight * weight)

    def dual(self, v: Array, gamma: float) -> Array:
        return self._clip(v / (self.q + gamma))

    def prox(self, v: Array, gamma: float) -> Array:
        total = self.q + gamma
        inside = np.minimum(np.maximum(v, total * self.lo), total * self.hi)
        return np.asarray(v - inside * (gamma / total))  # exactly zero at a kink

    def admissible(self, y: Array) -> Array:
        return self._clip(y)

    def face(self, v: Array, gamma: float) -> Face:
        y = v / (self.q + gamma)
        above, below = (y >= self.hi) | (self.lo == self.hi), y <= self.lo
        return self.face_of(np.subtract(above, below & ~above, dtype=np.int8))

    def face_of(self, pattern: Array) -> Face:
        """The manifold on which each entry is below its kink (-1), on it (0) or above it (1)."""
        inside, gradient = np.flatnonzero(pattern == 0), np.asarray(np.where(pattern > 0, self.hi, self.lo))
        gradient[inside] = 0.0
        return Face(np.zeros(self.size), gradient, Selection(inside, self.size), self.q[inside], pattern)

    def nearest_subgradient(self, z: Array, y: Array) -> tuple[Array, float, Array]:
        y = self._clip(y)
        v = (z + y) / (self.q + 1.0)
        above, below = (v >= self.hi) | (self.lo == self.hi), v <= self.lo
        inside, kinked = ~(above | below), self.q == 0
        y = np.where(inside, np.where(kinked, y, z / self.q), self._clip(v))
        return y, largest(z[inside & kinked]), np.subtract(above, below & ~above, dtype=np.int8)

    def tight(self, z: Array, slack: Array) -> Array:
        return (np.abs(z) <= slack) & ~self.smooth

    @cached_property
    def _parts(self) -> Array:
        """Which entries are linear, and of the others which have a quadratic, a rising and a falling part."""
        lo, hi, q = self.shape
        linear = lo == hi
        bounded = (self.shape[:2] == 0) | (np.isfinite(self.shape[:2]) & np.isfinite(self.weight))
        return np.array([linear, q > 0, bounded[1] & ~linear, bounded[0] & ~linear])

    @property
    def signature(self) -> Hashable:
        return self._parts.tobytes()

    def coefficients(self) -> list[Array]:
        linear, quadratic, rising, falling = self._parts
        slopes = np.concatenate([self.hi[linear], self.hi[rising], -self.lo[falling]])
        curvature = self.weight[quadratic] / (2 * self.shape[2][quadratic])
        return [curvature, np.maximum(slopes, 0.0), np.maximum(-slopes, 0.0)]

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        argument, cost, constraints = self.free_expression(coefficients)
        return cost, [z == argument, *constraints]

    def free_expression(self, coefficients: Sequence[Any]) -> tuple[Any, Any, list[Any]]:
        """z is the sum of a linear, a rising, a falling and a quadratic part, at the least total cost."""
        linear, quadratic, rising, falling = map(np.flatnonzero, self._parts)
        curvature, plus, minus = coefficients
        pieces, costs, constraints = [], [], []

        def spread(entries: Array, signs: Array) -> Any:
            return sp.csc_array((signs, entries, np.arange(entries.size + 1)), (self.size, entries.size))

        if (entries := np.concatenate([linear, rising, falling])).size:
            parts = cp.Variable(entries.size, name="parts")
            pieces.append(spread(entries, np.repeat([1.0, -1.0], [entries.size - falling.size, falling.size])) @ parts)
            costs.append((plus - minus) @ parts)
            constraints = [cp.NonNeg(parts[linear.size :])] if entries.size > linear.size else []
        if quadratic.size:
            part = cp.Variable(quadratic.size, name="quadratic")
            pieces.append(spread(quadratic, np.ones(part.size)) @ part)
            costs.append(curvature @ cp.square(part))
        return sum(pieces[1:], pieces[0]) if pieces else np.zeros(self.size), sum(costs), constraints

    def written(self, argument: Argument) -> Modelled:
        """One summand or constraint for each function in the table above."""
        lo, hi, q = self.shape
        weight, costs, constraints = self.weight, [], []
        hard, soft = np.isinf(weight), np.isfinite(weight) & (weight > 0)
        kinked, curved = soft & (q == 0) & (lo < hi), soft & (q > 0)

        def groups(*masks: Array) -> Iterator[tuple[Array, Any]]:
            return ((rows, argument(rows)) for rows in map(np.flatnonzero, masks) if rows.size)

        for rows, z in groups(soft & (lo == hi)):
            costs.append(weighted_sum(self.hi[rows], z, z if z.is_scalar() else None))
        for rows, z in groups(self.quadratic):
            costs.append(weighted_sum(0.5 / self.q[rows], cp.square(z), cp.sum_squares(z)))
        for rows, z in groups(curved & (lo == 0)):
            costs.append(weighted_sum(0.5 / self.q[rows], cp.square(cp.pos(z)), cp.sum_squares(cp.pos(z))))
        thresholds = np.where(curved & np.isfinite(hi) & (lo < 0), q * hi, np.nan)
        for rows, z in groups(*(thresholds == M for M in np.unique(thresholds))):
            costs.append(weighted_sum(0.5 / self.q[rows], cp.huber(z, thresholds[rows[0]])))
        for rows, z in groups(kinked & (lo != 0)):
            costs.append(weighted_sum((self.hi - self.lo)[rows] / 2, cp.abs(z), cp.norm1(z)))
            if (tilt := (self.hi + self.lo)[rows] / 2).any():
                costs.append(cp.Constant(tilt) @ z)
        for rows, z in groups(kinked & (lo == 0)):
            costs.append(weighted_sum(self.hi[rows], cp.pos(z)))
        constraints += [z == 0 for _, z in groups(hard & (lo < 0))]
        constraints += [z <= 0 for _, z in groups(hard & (lo == 0))]
        return sum(costs[1:], costs[0]) if costs else 0.0, constraints

    @property
    def family(self) -> Hashable:
        return Piecewise

    @classmethod
    def join(cls, members: Sequence[Any]) -> Outer:
        return Piecewise(np.hstack([m.shape for m in members]), np.concatenate([m.weight for m in members]))

    def _clip(self, y: Array) -> Array:
        clipped: Array = np.minimum(np.maximum(y, self.lo), self.hi)
        return clipped


def linear(size: int) -> Piecewise:
    return Piecewise.of(size, 1.0, 1.0)


def absolute(size: int) -> Piecewise:
    return Piecewise.of(size, -1.0, 1.0)


def hinge(size: int) -> Piecewise:
    return Piecewise.of(size, 0.0, 1.0)


def squares(size: int) -> Piecewise:
    return Piecewise.of(size, -np.inf, np.inf, 0.5)


def squared_hinge(size: int) -> Piecewise:
    return Piecewise.of(size, 0.0, np.inf, 0.5)


def huber(size: int, threshold: float) -> Piecewise:
    return Piecewise.of(size, -2 * threshold, 2 * threshold, 0.5)
