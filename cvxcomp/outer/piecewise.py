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

from collections.abc import Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import Array
from cvxcomp.outer.base import Face, Modelled, Outer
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
        return self._clip(np.where(z == 0, 0.0, z / self.q))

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
        return np.asarray(y * (z - self.q * y / 2))

    def rescaled(self, weight: Array, unit: Array) -> Piecewise:
        return Piecewise(self.shape * np.array([unit, unit, 1 / (unit * unit)]), self.weight * weight)

    def dual(self, v: Array, gamma: float) -> Array:
        return self._clip(v / (self.q + gamma))

    def prox(self, v: Array, gamma: float) -> Array:
        reach = self.q + gamma
        inside = np.minimum(np.maximum(v, reach * self.lo), reach * self.hi)
        return np.asarray(v - inside * (gamma / reach))  # exactly zero at a kink

    def admissible(self, y: Array) -> Array:
        return self._clip(y)

    def face(self, v: Array, gamma: float) -> Face:
        y = v / (self.q + gamma)
        above, below = (y >= self.hi) | (self.lo == self.hi), y <= self.lo
        pattern = np.where(above, 1, np.where(below, -1, 0)).astype(np.int8)
        inside = np.flatnonzero(pattern == 0)
        gradient = np.where(above, self.hi, np.where(below, self.lo, 0.0))
        return Face(np.zeros(self.size), gradient, Selection(inside, self.size), self.q[inside], pattern)

    def tight(self, z: Array, slack: Array) -> Array:
        return (np.abs(z) <= slack) & ~self.smooth

    @cached_property
    def _parts(self) -> Array:
        """Which entries are linear, and of the others which have a quadratic, a rising and a falling part."""
        lo, hi, q = self.shape
        linear = lo == hi
        bounded = np.where(self.shape[:2] == 0, True, np.isfinite(self.shape[:2]) & np.isfinite(self.weight))
        return np.array([linear, q > 0, bounded[1] & ~linear, bounded[0] & ~linear])

    @property
    def signature(self) -> Hashable:
        return self._parts.tobytes()

    def coefficients(self) -> list[Array]:
        linear, quadratic, rising, falling = self._parts
        slopes = [self.hi[linear], self.hi[rising], -self.lo[falling]]
        signed = [np.maximum(sign * slope, 0.0) for slope in slopes for sign in (1, -1)]
        return [self.weight[quadratic] / (2 * self.shape[2][quadratic]), *signed]

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        """z splits into a quadratic, a rising and a falling part, at the least total cost."""
        linear, quadratic, rising, falling = self._parts
        curvature, *signed = coefficients
        slope, up, down = (plus - minus for plus, minus in zip(signed[::2], signed[1::2], strict=True))
        spread = sp.eye_array(self.size, format="csr")[~linear].tocsc()
        cost = slope @ z[np.flatnonzero(linear)] if linear.any() else 0.0
        rest = z[np.flatnonzero(~linear)] if not linear.all() else None
        if quadratic.any():
            part = cp.Variable(int(quadratic.sum()), name="quadratic")
            cost, rest = cost + curvature @ cp.square(part), rest - spread[:, quadratic] @ part
        for where, price, sign, name in ((rising, up, 1, "above"), (falling, down, -1, "below")):
            if where.any():
                part = cp.Variable(int(where.sum()), nonneg=True, name=name)
                cost, rest = cost + price @ part, rest - sign * spread[:, where] @ part
        return cost, [] if rest is None else [rest == 0]

    @property
    def family(self) -> Hashable:
        return Piecewise

    @classmethod
    def join(cls, members: Sequence[Any]) -> Outer:
        return Piecewise(np.hstack([m.shape for m in members]), np.concatenate([m.weight for m in members]))

    def _clip(self, y: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(y, self.lo), self.hi))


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
