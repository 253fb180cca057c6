"""The barrier of second-order cones, all of one size at once.

The constraint |z| <= t gets a slack for (t, z). A norm |z| gets one for (level, z), at the cost of the level.
Along the eigenvectors of its scaling a cone has one compliance for each, as a scalar row has.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcomp.barrier import lorentz
from cvxcomp.barrier.cone import Change, RightSide, Rows
from cvxcomp.barrier.units import Units
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import Array, Matrix, largest
from cvxcomp.model.point import Point
from cvxcomp.outer.base import Grouped
from cvxcomp.outer.norm2 import Norm2


class Groups:
    """Those of one part of h. Their slacks stand for `embedding` z + `lifting` levels."""

    def __init__(self, units: Units, rows: slice, part: Grouped) -> None:
        counted, is_norm = np.flatnonzero(part.weight), isinstance(part, Norm2)
        self.units, self.shape = units, (counted.size, part.width + is_norm)
        self.index = rows.start + (counted[:, None] * part.width + np.arange(part.width)).ravel()
        prices = part.weight[counted] * units.rows[self.index[:: part.width]] / units.factor
        self.prices = prices if is_norm else np.zeros(0)  # of the levels
        groups = sp.eye_array(counted.size, format="csr")
        self.embedding = sp.kron(groups, sp.eye_array(self.shape[1], part.width, k=-is_norm), "csr")
        self.lifting = sp.kron(groups, sp.eye_array(self.shape[1], 1), "csr")[:, : self.prices.size]

    def start(self, point: Point, push: float, beta: float, known: Array | None) -> SecondOrder:
        """Slacks at least `push` inside, and multipliers on the cones' axes or near the `known` ones."""
        slacks = np.reshape(self.embedding @ self.units.values(point)[self.index], self.shape)
        rise = np.maximum(push - lorentz.least(slacks), 0.0)
        slacks[:, 0] += rise
        if known is None:
            multipliers = np.repeat(np.eye(1, self.shape[1]), self.shape[0], axis=0)
        else:
            multipliers = np.reshape(-self.embedding @ known[self.index], self.shape)
            multipliers[:, 0] += np.maximum(-lorentz.least(multipliers), 0.0)
            multipliers += beta * lorentz.inverse(slacks)
        if self.prices.size:
            multipliers *= (self.prices / multipliers[:, 0])[:, None]
        return SecondOrder(self, point, slacks, multipliers, rise[: self.prices.size])


class SecondOrder:
    """The slacks at a point and their multipliers, one cone in each row."""

    def __init__(self, groups: Groups, point: Point, slacks: Array, multipliers: Array, levels: Array) -> None:
        self.groups, self.point, self.slacks, self.multipliers, self.levels = groups, point, slacks, multipliers, levels
        self.index, self.y = groups.index, -(multipliers.ravel() @ groups.embedding)
        z = groups.units.values(point)[self.index]
        self.residual = groups.embedding @ z + groups.lifting @ levels - slacks.ravel()
        self.cost, self.logs = float(groups.prices @ levels), float(lorentz.logs(slacks).sum())

    @cached_property
    def rows(self) -> Rows:
        groups, (axes, compliance) = self.groups, self._scaling
        J = sp.csr_array(groups.units.jacobian(self.point, self.index))
        return Rows(axes @ groups.embedding @ J, axes @ groups.lifting, compliance, 0.0, np.zeros(self.levels.size))

    def error(self, beta: float) -> float:
        return largest(self._products - beta)

    def right_side(self, beta: float, residual: Array) -> RightSide:
        of_levels = self.multipliers.ravel() @ self.groups.lifting - self.groups.prices
        return RightSide(0.0, of_levels if beta else 0 * of_levels, self._scaling[0] @ (self._pull(beta) - residual))

    def change(self, beta: float, residual: Array, d: Array, levels: Array, w: Array) -> Change:
        (axes, compliance), shape = self._scaling, self.groups.shape
        slacks, multipliers = self._pull(beta) + (compliance * w) @ axes, -w @ axes
        return Change(slacks.reshape(shape), levels, multipliers.reshape(shape), -multipliers @ self.groups.embedding)

    def slope(self, change: Change, beta: float) -> float:
        return float(self.groups.prices @ change.levels - beta * np.sum(lorentz.inverse(self.slacks) * change.slacks))

    def longest(self, change: Change, share: float) -> tuple[float, float]:
        primal = lorentz.longest(self.slacks, change.slacks, share)
        return primal, lorentz.longest(self.multipliers, change.multipliers, share)

    def moved(self, point: Point, change: Change, primal: float, dual: float, beta: float) -> SecondOrder | None:
        slacks, multipliers = self.slacks + primal * change.slacks, self.multipliers + dual * change.multipliers
        if not (np.all(lorentz.least(slacks) > 0) and np.all(lorentz.least(multipliers) > 0)):
            return None
        return SecondOrder(self.groups, point, slacks, multipliers, self.levels + primal * change.levels)

    def distance(self, residual: Array, beta: float) -> float:
        return largest(residual) / beta

    def settled(self) -> SecondOrder:
        return self

    @cached_property
    def _scaling(self) -> tuple[Matrix, Array]:
        return lorentz.scaling(self.slacks, self.multipliers)

    @cached_property
    def _products(self) -> Array:
        return lorentz.products(self.slacks, self.multipliers)

    def _pull(self, beta: float) -> Array:
        """How the slacks would change if their multipliers did not."""
        return np.ravel(beta * lorentz.inverse(self.multipliers) - self.slacks) if beta else np.zeros(self.slacks.size)
