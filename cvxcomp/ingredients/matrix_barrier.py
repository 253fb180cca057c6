"""The barrier of a matrix inequality Z <= 0, and of lambda_max(Z), which is the least level t with Z <= t I.

The slack S = t I - Z stays positive definite under -mu log det S, and so does the multiplier Y, with S Y = mu I.
That equation is linearised as Helmberg, Kojima and Monteiro do: dY = mu S^-1 - Y - sym(S^-1 dS Y).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, lapack

from cvxcomp.inner.level import congruence
from cvxcomp.linalg.arrays import Array, Matrix, largest

DRIFT = 0.1  # each barrier is log(e / (1 + DRIFT e)); a plain logarithm would push a free slack on for ever
ELASTIC = 1e3  # the price of a violated matrix inequality, in scaled units
TO_BOUNDARY = 0.95  # nearer than this, the eigenvectors have no room left to turn


def symmetric(M: Array) -> Array:
    return np.asarray((M + M.mT) / 2)


def as_matrix(z: Array) -> Array:
    return symmetric(z.reshape(math.isqrt(z.size), -1))


class Block(NamedTuple):
    """The slack and the level on some rows of c. A constraint has no `weight`, and its level stays at zero.

    Unless it starts violated. Then it is `elastic`: it has a weight, and a level that stays above zero.
    """

    rows: slice
    weight: float | None
    S: Array
    level: float
    elastic: bool = False

    @staticmethod
    def start(rows: slice, weight: float | None, z: Array, push: float) -> Block:
        values, Q = np.linalg.eigh(as_matrix(z[rows]))
        if elastic := bool(weight is None and values[-1] > push):
            weight = ELASTIC
        level = 0.0 if weight is None else float(values[-1] + math.sqrt(push) * max(np.ptp(values), 1.0))
        return Block(rows, weight, (Q * np.maximum(level - values, push)) @ Q.T, level, elastic)

    def first_multiplier(self, mu: float, known: Array | None) -> Array:
        if known is None:
            return np.eye(len(self.S)) * (1.0 if self.weight is None or self.elastic else self.weight / len(self.S))
        values, Q = np.linalg.eigh(as_matrix(known[self.rows]))
        return symmetric((Q * np.maximum(values, 0.0)) @ Q.T + mu * np.linalg.inv(self.S))

    def residual(self, z: Array) -> Array:
        return np.ravel(as_matrix(z[self.rows]) + self.S - self.level * np.eye(len(self.S)))

    def logs(self) -> float:
        values = np.linalg.eigvalsh(self.S)
        return float(np.log(values / (1 + DRIFT * values)).sum() + (np.log(self.level) if self.elastic else 0.0))

    def moved(self, step: Block, t: float) -> Block:
        return self._replace(S=self.S + t * step.S, level=self.level + t * step.level)

    def longest(self, step: Block) -> float:
        level = TO_BOUNDARY / max(-step.level / self.level, TO_BOUNDARY) if self.elastic else 1.0
        return min(longest_step(self.S, step.S), level)

    def reset(self, z: Array) -> Block:
        """With the slack that leaves no residual, if that is at least half as far inside."""
        S = self.level * np.eye(len(self.S)) - as_matrix(z[self.rows])
        return self if lapack.dpotrf(S - 0.5 * self.S)[1] else self._replace(S=S)


def longest_step(M: Array, change: Array) -> float:
    """Up to one, that keeps M + t change safely positive definite."""
    try:
        return TO_BOUNDARY / max(-float(eigh(change, M, eigvals_only=True, check_finite=False)[0]), TO_BOUNDARY)
    except np.linalg.LinAlgError:
        return 0.0


class Linearised:
    """A block's equations at one point. With dS and the level eliminated, dY is affine in dZ."""

    def __init__(self, block: Block, y: Array) -> None:
        self.block, self.Y = block, as_matrix(y[block.rows])
        values, Q = np.linalg.eigh(block.S)
        root = Q * np.sqrt(np.abs(values) * (1 + DRIFT * values))
        self.inverse, self.push = (Q / values) @ Q.T, (Q / (values * (1 + DRIFT * values))) @ Q.T
        self.products = np.linalg.eigvalsh(root.T @ self.Y @ root)
        self._of_level = symmetric(self.inverse @ self.Y)
        self._spare = (block.weight or 0.0) - np.trace(self.Y)  # the multiplier of an elastic level's bound
        self._floor = 1 / block.level if block.elastic else 0.0
        self._stiffness = np.trace(self._of_level) + max(self._spare, 0.0) * self._floor

    def error(self, mu: float) -> float:
        level = self._spare * self.block.level - mu if self.block.elastic else self._spare
        return max(largest(self.products - mu), 0.0 if self.block.weight is None else abs(level))

    def curvature(self, J: Matrix) -> Array:
        """J' (dY by dZ) J."""
        side = len(self.Y)

        def bend(directions: Array) -> Array:
            return symmetric(self.inverse @ directions.T.reshape(-1, side, side) @ self.Y).reshape(-1, side**2).T

        total, pulled = congruence(J, bend), J.T @ self._of_level.ravel()
        return total if self.block.weight is None else total - np.outer(pulled, pulled) / self._stiffness

    def step(self, mu: float, miss: Array) -> tuple[Block, Array]:
        """The changes in the block and in Y, given the residual plus dZ."""
        weight, E, level = self.block.weight, as_matrix(miss), 0.0
        if weight is not None:
            level = (mu * (np.trace(self.push) + self._floor) + np.sum(self._of_level * E) - weight) / self._stiffness
        dS = level * np.eye(len(E)) - E
        dY = mu * self.push - self.Y - symmetric(self.inverse @ dS @ self.Y)
        return self.block._replace(S=dS, level=level), dY.ravel()

    def slope(self, step: Block, mu: float) -> float:
        return float(((self.block.weight or 0.0) - mu * self._floor) * step.level - mu * np.sum(self.push * step.S))
