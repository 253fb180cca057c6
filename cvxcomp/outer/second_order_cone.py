"""The constraint |x| <= t on each group (t, x). Its violation is max(|x| - t, 0)."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.linalg.arrays import TINY, Array
from cvxcomp.outer.base import Face, Grouped, Modelled
from cvxcomp.outer.basis import Triplets
from cvxcomp.outer.norm2 import across, norms


class SecondOrderCone(Grouped):
    """The pattern is zero at t on the cone's boundary, and at x too at its apex."""

    name = "second-order cone"
    program = "SOCP"
    curved = True

    def group_values(self, groups: Array) -> Array:
        return np.asarray(np.maximum(norms(groups[:, 1:]) - groups[:, 0], 0.0))

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        (slack, cost), Z = self.slack(coefficients), self.columns(z)
        return cost, [cp.SOC(Z[0] + slack, Z[1:], axis=0)]

    def dual(self, v: Array, gamma: float) -> Array:
        groups = v.reshape(-1, self.width) / gamma
        t, length = -groups[:, 0], norms(groups[:, 1:])
        multiplier = np.clip(np.maximum(t, (t + length) / 2), 0.0, self.weight)
        y = groups * np.minimum(1.0, multiplier / (length + TINY))[:, None]
        y[:, 0] = -multiplier
        return np.asarray(y.ravel())

    def face(self, v: Array, gamma: float) -> Face:
        y, entries = self.dual(v, gamma), np.arange(self.size).reshape(-1, self.width)
        multiplier, length = -y[:: self.width], norms(v[entries[:, 1:]])
        excess = np.maximum(length - gamma * multiplier, 0.0)
        direction = v[entries] / (length + TINY)[:, None]
        direction[:, 0] = -1.0
        point = direction * excess[:, None]
        pressed = multiplier > 0
        held = pressed & (multiplier < self.weight)
        point[:, 0] = np.where(held, excess, v[:: self.width] + gamma * multiplier)
        point[~pressed] = v[entries[~pressed]]
        rows, cols, vals, compliance = across(
            entries[pressed, 1:], point.ravel(), excess[pressed] / multiplier[pressed]
        )
        normal = np.where(excess[:, None] > 0, direction / np.sqrt(2), np.arange(self.width) == 0)[held]
        rows = np.concatenate([rows, compliance.size + np.arange(len(normal)).repeat(self.width)])
        compliance = np.concatenate([compliance, np.zeros(len(normal))])
        cols, vals = np.concatenate([cols, entries[held].ravel()]), np.concatenate([vals, normal.ravel()])
        pattern = np.ones(entries.shape, np.int8)
        pattern[:, 0] = np.where(held, 0, np.where(pressed, 1, -1))
        pattern[pressed & (excess == 0), 1:] = 0
        return Face(
            point.ravel(),
            y,
            Triplets(rows, cols, vals, (compliance.size, self.size)),
            compliance,
            pattern.ravel(),
        )

    def tight(self, z: Array, slack: Array) -> Array:
        groups, tight = z.reshape(-1, self.width), np.zeros(self.size, bool)
        tight[:: self.width] = np.abs(norms(groups[:, 1:]) - groups[:, 0]) <= self.uniform(slack)[:: self.width]
        return tight
