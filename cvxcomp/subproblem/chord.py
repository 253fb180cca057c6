"""The chord method: Newton's step on one manifold, with the matrix of an earlier step and that step's units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcomp.linalg.arrays import Array
from cvxcomp.linalg.kkt import System
from cvxcomp.model.point import Point


class Chord(NamedTuple):
    """A factored system. Each row of a piecewise h is below its kink (`side` -1), on it (0) or above it (1)."""

    kkt: System
    side: Array
    unit: Array
    rows: Array
    factor: float

    def step(self, point: Point, y: Array) -> tuple[Array, Array]:
        """d and the next y, for the price of one gradient and one solve."""
        h, on = point.h.scalar, self.side == 0
        y = np.where(on, y, np.where(self.side > 0, h.hi, h.lo))
        gradient, distance = point.trace.pull(y), (point.c - h.q * y) / self.rows
        d, w = self.kkt.solve(-gradient * self.unit / self.factor, -distance[on], 0)
        y[on] += w * self.factor / self.rows[on]
        return d * self.unit, y

    def holds(self, point: Point, y: Array) -> bool:
        """Whether the manifold is still that of a point and its multipliers."""
        h, objective = point.h.scalar, point.model.objective
        lo, hi = np.where(objective | (h.lo == 0), h.lo, -np.inf), np.where(objective, h.hi, np.inf)
        kept = np.where(self.side == 0, (lo <= y) & (y <= hi), (self.side * (point.c - h.q * y) >= 0) | (lo == hi))
        return bool(kept.all())
