"""The units of a barrier path. They stay fixed along it, and everything in this package is measured in them."""

from __future__ import annotations

import numpy as np

from cvxcomp.linalg.arrays import Array, Matrix, largest, row_maxima, scaled, take_rows
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import MOST_ABOVE_START, Scale

LEAST_SHARE = 1e-4  # of the objective's first size; without it, beta would chase an objective of zero
LEAST_SLOPE = 1e-4  # of the objective's scale, which counts curvature too: its unit where the start is flat


class Units:
    """`columns` for the variables, `rows` for c and `factor` for the objective. `room` widens those of the cones."""

    def __init__(self, point: Point, scale: Scale, room: float = 1.0) -> None:
        self.model = model = point.model
        self.fixed = model.bounds.lower == model.bounds.upper
        self.columns = scale.unit * ~self.fixed
        slope = largest(point.pull_sizes(point.steepness) * self.columns)
        self.factor = max(slope, LEAST_SLOPE * scale.objective)
        slopes = row_maxima(point.abs_J, self.columns)
        rows = model.h.uniform(np.maximum(slopes, point.violations * (slopes > 0)))
        self.rows = np.where(rows > 0, rows, scale.rows) * np.where(model.scalar, 1.0, room)
        self.to_model = self.factor / self.rows  # for multipliers

    def values(self, point: Point) -> Array:
        return np.asarray(point.c / self.rows)

    def jacobian(self, point: Point, rows: Array) -> Matrix:
        return scaled(take_rows(point.J, rows), 1 / self.rows[rows], self.columns)

    def gradient(self, point: Point, y: Array) -> Array:
        """J' y."""
        return np.asarray(point.pull(y * self.to_model) * self.columns / self.factor)

    def hessian(self, point: Point, y: Array) -> Hessian:
        return point.hessian(y * self.to_model).scaled(self.columns, 1 / self.factor)

    def sizes(self, point: Point) -> Array:
        """|x|, and at least one."""
        return np.asarray(np.maximum(np.abs(point.x) / np.where(self.fixed, np.inf, self.columns), 1.0))

    def objective_share(self, point: Point) -> float:
        """The size of the objective's terms, up to one. It is less once the path has left a start that was far out."""
        terms = largest(point.pull_sizes(point.steepness) * np.abs(point.x)) / self.factor
        return min(max(MOST_ABOVE_START * terms, LEAST_SHARE), 1.0) if terms else 1.0
