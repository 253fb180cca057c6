"""Folded concave penalties, the sum of p(|z_i|): MCP, SCAD and the exponential penalty."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxcomp.atoms.penalties import Penalty
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import Array
from cvxcomp.outer.base import Outer
from cvxcomp.outer.piecewise import Piecewise


@dataclass(frozen=True, eq=False)
class Folded(Outer):
    """weight * p(|unit * z|), which is an l1 norm plus a smooth concave part.

    The prox is exact. The subproblem and the manifolds come from `convexified`, which linearises
    the concave part, and Newton steps get its curvature back from `concavity`.
    """

    penalty: type[Penalty]
    parameters: list[Array]
    weight: Array
    unit: Array
    convex = False

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.penalty.__name__

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.weight.size

    def values(self, z: Array) -> Array:
        return np.asarray(self.weight * self._profile(z)[0])

    def rescaled(self, weight: Array, unit: Array) -> Folded:
        return replace(self, weight=self.weight * weight, unit=self.unit * unit)

    def steepness(self, z: Array) -> Array:
        return np.asarray(self.weight * self._kink)

    def restricted(self, entries: Array) -> Folded:
        return Folded(self.penalty, [p[entries] for p in self.parameters], self.weight[entries], self.unit[entries])

    def prox(self, v: Array, gamma: float) -> Array:
        t, step = np.abs(v * self.unit), gamma * self.weight * self.unit * self.unit
        candidates = self.penalty.minimisers(t, step, *self.parameters)
        best = candidates[0]
        if len(candidates) > 1:
            costs = [step * self.penalty.profile(s, *self.parameters)[0] + (s - t) ** 2 / 2 for s in candidates]
            best = np.choose(np.argmin(costs, axis=0), candidates)
        return np.asarray(np.sign(v) * best / self.unit)

    def convexified(self, z: Array) -> Piecewise:
        slope, negative, shape = self.unit * self._profile(z)[1], z < 0, np.zeros((3, self.size))
        shape[1] = np.where(negative, 2 * self._kink - slope, slope)
        shape[0] = np.where(negative, -slope, slope - 2 * self._kink)
        return Piecewise(shape, self.weight)

    def concavity(self, z: Array) -> Array:
        return np.asarray(self.weight * self.unit**2 * self._profile(z)[2] * (z != 0))

    def tight(self, z: Array, slack: Array) -> Array:
        return np.asarray(np.abs(z) <= slack)

    @cached_property
    def _kink(self) -> Array:
        """The slope at zero, which is the weight of the l1 norm."""
        return np.asarray(self.unit * self._profile(np.zeros(self.size))[1])

    def _profile(self, z: Array) -> tuple[Array, Array, Array]:
        return self.penalty.profile(np.abs(z * self.unit), *self.parameters)
