"""The largest entry of each group. Over the pieces z and -z it is the infinity norm. Also the sum of several."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.linalg.arrays import NO_INDEX, NO_VALUES, Array
from cvxcomp.outer.base import Argument, Face, Grouped, Modelled, weighted_sum
from cvxcomp.outer.basis import Triplets

ROUNDED = 1e-13  # of a weight: what the sums behind a level leave of a multiplier at its bound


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


@dataclass(frozen=True, eq=False)
class SumLargest(Maximum):
    """The sum of the k largest entries of each group. Its manifolds tie some entries at the k-th place."""

    k: float
    name = "sum of the largest"

    def group_values(self, groups: Array) -> Array:
        return np.asarray(np.sort(groups, axis=1)[:, ::-1] @ np.clip(self.k - np.arange(self.width), 0.0, 1.0))

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        level = cp.Variable(self.weight.size, name="level")
        excess = cp.sum(cp.pos(self.columns(z) - cp.outer(np.ones(self.width), level)), axis=0)
        return coefficients[0] @ (self.k * level + excess), []

    def written(self, argument: Argument) -> Modelled:
        Z = self.columns(argument(np.arange(self.size)))
        return sum(
            weighted_sum(w[None], t := cp.sum_largest(Z[:, j], self.k), t) for j, w in enumerate(self.weight)
        ), []

    def dual(self, v: Array, gamma: float) -> Array:
        """The nearest y with 0 <= y <= weight and sum(y) = k weight. That sum is piecewise linear in a level."""
        groups, weight = v.reshape(-1, self.width), self.weight[:, None]
        groups = (groups - np.sort(groups, axis=1)[:, -min(math.ceil(self.k), self.width), None]) / gamma
        knots = np.hstack([groups, groups - weight])
        order = np.argsort(-knots, axis=1, kind="stable")
        knots, inside = np.take_along_axis(knots, order, 1), np.where(order < self.width, 1, -1).cumsum(axis=1)
        sums = np.cumsum(inside[:, :-1] * -np.diff(knots, axis=1), axis=1)
        last = np.minimum((sums < self.k * weight).sum(axis=1, keepdims=True), 2 * self.width - 2)
        knot, count, total = (np.take_along_axis(a, last, 1) for a in (knots[:, 1:], inside, sums))
        y = np.clip(groups - knot - (total - self.k * weight) / np.maximum(count, 1), 0.0, weight)
        return np.asarray(np.where(y < ROUNDED * weight, 0.0, np.where(y > (1 - ROUNDED) * weight, weight, y)).ravel())

    def face(self, v: Array, gamma: float) -> Face:
        y, weight = self.dual(v, gamma).reshape(-1, self.width), self.weight[:, None]
        tied = (y > 0) & (y < weight)
        rows, cols, vals, count = _contrasts(tied)
        even = np.where(tied, ((y * tied).sum(axis=1) / np.maximum(tied.sum(axis=1), 1))[:, None], y)
        basis, pattern = Triplets(rows, cols, vals, (count, self.size)), np.where(y > 0, -1, 1) * ~tied
        return Face(np.zeros(self.size), even.ravel(), basis, np.zeros(count), pattern.ravel().astype(np.int8))

    def tight(self, z: Array, slack: Array) -> Array:
        return np.zeros(self.size, bool)

    @property
    def family(self) -> Hashable:
        return type(self).__name__, self.width, self.k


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
