"""The Euclidean norm of each group: the l2 norm, and sums of norms."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.linalg.arrays import TINY, Array
from cvxcomp.outer.base import Argument, Face, Grouped, Modelled, weighted_sum
from cvxcomp.outer.basis import Triplets


class Norm2(Grouped):
    """A group is either zero, or smooth with curvature weight / |z| across z."""

    name = "l2 norm"
    program = "SOCP"
    curved = True

    def group_values(self, groups: Array) -> Array:
        return norms(groups)

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        return coefficients[0] @ cp.norm(self.columns(z), 2, axis=0), []

    def written(self, argument: Argument) -> Modelled:
        z = argument(np.arange(self.size))
        return weighted_sum(self.weight, cp.norm(self.columns(z), 2, axis=0), cp.norm(z) if self.single else None), []

    def dual(self, v: Array, gamma: float) -> Array:
        groups = v.reshape(-1, self.width)
        return np.asarray((groups * np.minimum(1 / gamma, self.weight / (norms(groups) + TINY))[:, None]).ravel())

    def prox(self, v: Array, gamma: float) -> Array:
        groups = v.reshape(-1, self.width)
        shrink = np.maximum(1 - gamma * self.weight / (norms(groups) + TINY), 0.0)
        return np.asarray((groups * shrink[:, None]).ravel())

    def face(self, v: Array, gamma: float) -> Face:
        point = self.prox(v, gamma)
        lengths = norms(point.reshape(-1, self.width))
        used = self.weight > 0
        entries = np.arange(self.size).reshape(-1, self.width)
        rows, cols, vals, compliance = across(entries[used], point, lengths[used] / self.weight[used])
        basis = Triplets(rows, cols, vals, (compliance.size, self.size))
        gradient = point * (self.weight / (lengths + TINY)).repeat(self.width)
        pattern = ((lengths > 0) | ~used).repeat(self.width).astype(np.int8)
        return Face(point, gradient, basis, compliance, pattern)

    def tight(self, z: Array, slack: Array) -> Array:
        return np.asarray(self.uniform(np.abs(z)) <= self.uniform(slack))


def norms(groups: Array) -> Array:
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", groups, groups)))


def across(entries: Array, point: Array, compliance: Array) -> tuple[Array, Array, Array, Array]:
    """Face rows for groups of `entries`: the identity, less the direction of `point` where that is nonzero."""
    width, smooth = entries.shape[1], compliance > 0
    along = point[entries[smooth]]
    along = along / norms(along)[:, None]
    rows = np.concatenate([np.arange(entries.size), entries.size + np.arange(len(along)).repeat(width)])
    cols = np.concatenate([entries.ravel(), entries[smooth].ravel()])
    vals = np.concatenate([np.ones(entries.size), along.ravel()])
    return rows, cols, vals, np.concatenate([compliance.repeat(width), -compliance[smooth]])
