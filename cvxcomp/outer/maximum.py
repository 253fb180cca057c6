"""The largest entry of each group. Over the pieces z and -z it is the infinity norm."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.linalg.arrays import NO_INDEX, NO_VALUES, Array
from cvxcomp.outer.base import Argument, Face, Grouped, Modelled, weighted_sum
from cvxcomp.outer.basis import Triplets


class Maximum(Grouped):
    """Its subgradients fill a simplex, and its manifolds tie some pieces at the top."""

    name = "max"

    def group_values(self, groups: Array) -> Array:
        return np.asarray(groups.max(axis=1))

    def shift(self, z: Array) -> Array:
        return self.uniform(z)

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        return coefficients[0] @ cp.max(self.columns(z), axis=0), []

    def written(self, argument: Argument) -> Modelled:
        z = argument(np.arange(self.size))
        return weighted_sum(self.weight, cp.max(self.columns(z), axis=0), cp.max(z) if self.single else None), []

    def dual(self, v: Array, gamma: float) -> Array:
        groups = v.reshape(-1, self.width)
        groups = (groups - groups.max(axis=1, keepdims=True)) / gamma
        sums = np.sort(groups, axis=1)[:, ::-1].cumsum(axis=1)
        level = ((sums - self.weight[:, None]) / np.arange(1, self.width + 1)).max(axis=1, keepdims=True)
        return np.asarray(np.maximum(groups - level, 0.0).ravel())

    def face(self, v: Array, gamma: float) -> Face:
        y = self.dual(v, gamma)
        tied = (y > 0).reshape(-1, self.width)
        rows, cols, vals, count = _contrasts(tied)
        even = tied * (self.weight / np.maximum(tied.sum(axis=1), 1))[:, None]
        basis = Triplets(rows, cols, vals, (count, self.size))
        return Face(np.zeros(self.size), even.ravel(), basis, np.zeros(count), (y == 0).astype(np.int8))

    def tight(self, z: Array, slack: Array) -> Array:
        return np.asarray(z >= self.uniform(z) - slack)


def _contrasts(tied: Array) -> tuple[Array, Array, Array, int]:
    """An orthonormal basis of the differences between tied pieces. Haar's is sparse."""
    entries = np.flatnonzero(tied)
    place = (tied.cumsum(axis=1) - 1).ravel()[entries]
    total = tied.sum(axis=1)[entries // tied.shape[1]]
    rows, cols, vals, count, half = [NO_INDEX], [NO_INDEX], [NO_VALUES], 0, 1
    while half < total.max(initial=0):
        within = place % (2 * half)
        right = np.minimum(total - (place - within) - half, half)  # the size of the second half
        keep = right > 0
        within, right = within[keep], right[keep]
        rows.append(count + (within == 0).cumsum() - 1)
        cols.append(entries[keep])
        vals.append(np.where(within < half, 1 / half, -1 / right) / np.sqrt(1 / half + 1 / right))
        count, half = count + int((within == 0).sum()), 2 * half
    return np.concatenate(rows), np.concatenate(cols), np.concatenate(vals), count
