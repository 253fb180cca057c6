"""The algebra of the second-order cone |x| <= t. Each function takes one vector (t, x) in each row.

On a barrier path the multiplier of a slack s is beta times its inverse. Newton's method on that condition gives
ds + W dmultiplier = beta inverse(multiplier) - s, where W is the scaling of Nesterov and Todd.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcomp.linalg.arrays import TINY, Array, Matrix, largest
from cvxcomp.outer.norm2 import norms

CONE_TO_BOUNDARY = 0.99  # of the way to the boundary: from nearer, no straight step can follow its curve


def least(s: Array) -> Array:
    """The smaller of the eigenvalues t - |x| and t + |x| of each row (t, x). It is positive inside the cone."""
    return np.asarray(s[:, 0] - norms(s[:, 1:]))


def inverse(s: Array) -> Array:
    return np.asarray(_reflected(s) / _determinant(s)[:, None])


def logs(s: Array) -> Array:
    """The barrier, whose gradient is the inverse."""
    return np.asarray(np.log(_determinant(s)) / 2)


def longest(s: Array, change: Array, share: float) -> float:
    """By the least eigenvalue of the change, once the cone is turned so that s is its identity."""
    root, share = np.sqrt(_determinant(s))[:, None], min(share, CONE_TO_BOUNDARY)
    unit, change = s / root, change / root
    first = np.sum(_reflected(unit) * change, axis=1)
    rest = change[:, 1:] - unit[:, 1:] * ((first + change[:, 0]) / (unit[:, 0] + 1))[:, None]
    return share / max(largest(np.minimum(first - norms(rest), 0.0)), share)


def products(s: Array, multipliers: Array) -> Array:
    """The eigenvalues of the scaled product of slack and multiplier. They equal beta on the path."""
    mean, square = np.sum(s * multipliers, axis=1), _determinant(s) * _determinant(multipliers)
    larger = mean + np.sqrt(np.maximum(mean**2 - square, 0.0))
    return np.column_stack([larger, square / larger])


def scaling(s: Array, multipliers: Array) -> tuple[Matrix, Array]:
    """The eigenvectors of W as rows, and its eigenvalues."""
    count, width = s.shape
    of_s, of_multipliers = (np.sqrt(_determinant(v))[:, None] for v in (s, multipliers))
    s, multipliers = s / of_s, multipliers / of_multipliers
    point = (s + _reflected(multipliers)) / np.sqrt(2 + 2 * np.sum(s * multipliers, axis=1))[:, None]
    stretch = (point[:, 0] + norms(point[:, 1:])) ** 2
    values = np.column_stack([stretch, 1 / stretch, np.ones((count, width - 2))]) * of_s / of_multipliers
    axes = np.zeros((count, width, width))
    axes[:, 1:, 1:] = _basis_beginning_with(point[:, 1:])
    axes[:, 0, 1:], axes[:, 1, 1:], axes[:, :2, 0] = axes[:, 1, 1:], -axes[:, 1, 1:], 1.0
    axes[:, :2] /= np.sqrt(2)
    return sp.bsr_array((axes, np.arange(count), np.arange(count + 1))).tocsr(), values.ravel()


def _reflected(s: Array) -> Array:
    return np.column_stack([s[:, 0], -s[:, 1:]])


def _determinant(s: Array) -> Array:
    length = norms(s[:, 1:])
    return np.asarray((s[:, 0] - length) * (s[:, 0] + length))


def _basis_beginning_with(vectors: Array) -> Array:
    """For each vector, orthonormal rows of which the first points along it. They are a Householder reflection."""
    first = np.eye(1, vectors.shape[1])
    lengths = norms(vectors)[:, None]
    along = np.where(lengths > 0, vectors / (lengths + TINY), first)
    normal = along + np.copysign(first, along[:, :1])
    basis = np.eye(first.size) - 2 * normal[:, :, None] * normal[:, None] / (norms(normal) ** 2)[:, None, None]
    basis[:, 0] = along
    return np.asarray(basis)
