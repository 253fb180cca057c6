"""Exponential and power cone constraints. They solve through CVXPY, and have no prox and no manifolds."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.linalg.arrays import Array
from cvxcomp.outer.base import Grouped, Modelled

BISECTIONS = 56  # one for each bit of a float


class Cone(Grouped):
    """The violation is the least s >= 0 that puts z + s * `inward` in the cone."""

    program = "conic"
    catalogued = False

    @property
    def family(self) -> Hashable:
        return None

    @property
    def inward(self) -> Array:
        raise NotImplementedError

    def contains(self, groups: Array) -> Array:
        raise NotImplementedError

    def constraint(self, columns: Any) -> Any:
        raise NotImplementedError

    def group_values(self, groups: Array) -> Array:
        low = np.zeros(len(groups))
        high = np.where(self.contains(groups), 0.0, 4 * np.abs(groups).max(axis=1))
        for _ in range(BISECTIONS if high.any() else 0):
            middle = (low + high) / 2
            inside = self.contains(groups + middle[:, None] * self.inward)
            low, high = np.where(inside, low, middle), np.where(inside, middle, high)
        return high

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        slack, cost = self.slack(coefficients)
        return cost, [self.constraint(self.columns(z) + cp.outer(self.inward, slack))]


class ExponentialCone(Cone):
    """y exp(x / y) <= z, with y > 0."""

    name = "exponential cone"

    @property
    def inward(self) -> Array:
        return np.array([-1.0, 1.0, 1.0])

    def contains(self, groups: Array) -> Array:
        x, y, z = groups.T
        return np.asarray((y > 0) & (y * np.exp(x / y) <= z))

    def constraint(self, columns: Any) -> Any:
        return cp.ExpCone(columns[0], columns[1], columns[2])


@dataclass(frozen=True, eq=False)
class PowerCone(Cone):
    """The product of w_i ** alpha_i is at least |z|, for groups (w, z) with w >= 0."""

    alpha: Array  # one row for each group
    name = "power cone"

    @property
    def inward(self) -> Array:
        return np.append(np.ones(self.width - 1), 0.0)

    def contains(self, groups: Array) -> Array:
        w = groups[:, :-1]
        return np.asarray((w >= 0).all(axis=1) & ((w**self.alpha).prod(axis=1) >= np.abs(groups[:, -1])))

    def constraint(self, columns: Any) -> Any:
        if self.width == 3:
            return cp.PowCone3D(columns[0], columns[1], columns[2], self.alpha[:, 0])
        return cp.PowConeND(columns[:-1], columns[-1], self.alpha.T, axis=0)
