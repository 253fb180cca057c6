"""The barrier of a matrix inequality Z <= t I.

The slack S = t I - Z stays positive definite under -mu log det S, and the multiplier is about mu S^-1.

A step moves the Cholesky factor of S along a straight line, and not S itself. Near a solution S is almost
singular, and a straight line in S would leave the cone as soon as its eigenvectors turn by sqrt(mu).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxcomp.ingredients.matrix_cones import ELASTIC, Cone
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import TINY, Array

DRIFT = 0.1  # each barrier is log(e / (1 + DRIFT e)); a plain logarithm would push a free slack on for ever
MARGIN = 100.0  # of a price over the multipliers
TO_BOUNDARY = 0.8  # nearer than this, the eigenvectors have no room left to turn


class Change(NamedTuple):
    S: Array
    level: float


@dataclass(frozen=True, eq=False)
class Block:
    """A cone's slack and level. `centred` is the mu that the last steps have aimed at."""

    cone: Cone
    S: Array
    level: float
    centred: float

    @staticmethod
    def start(cone: Cone, z: Array, push: float, mu: float, known: Array | None) -> Block:
        """With a level, if the cone has one, that is well above the largest eigenvalue.

        Where multipliers are `known`, an elastic level costs enough to hold them, and starts near the path.
        """
        if cone.elastic and known is not None:
            cone = cone._replace(weight=(weight := max(ELASTIC, MARGIN * float(np.linalg.norm(known[cone.rows])))))
            push = MARGIN * mu / weight
        values, level = np.linalg.eigvalsh(Z := cone.matrix(z)), 0.0
        if cone.weight is not None:
            room = values[-1] + push if cone.elastic else np.sqrt(push) * max(np.ptp(values), 1.0)
            level = float(values[-1] + room)
        return Block(cone, level * np.eye(len(Z)) - Z, level, mu)

    @property
    def multipliers(self) -> Array:
        """Those of the cone's rows, if the point is on the path."""
        return self.cone.multipliers(self.centred * self.push)

    @cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues of S, from the largest, and its eigenvectors."""
        values, Q = np.linalg.eigh(self.S)
        return np.abs(values[::-1]) + TINY, Q[:, ::-1]

    @cached_property
    def push(self) -> Array:
        """The gradient of `logs` by S."""
        values, Q = self.spectrum
        return np.asarray(self.cone.emphasis * (Q * (1 / (values * (1 + DRIFT * values)) - self.cone.recall)) @ Q.T)

    @cached_property
    def logs(self) -> float:
        values = self.spectrum[0]
        total = self.cone.emphasis * (np.log(values / (1 + DRIFT * values)) - self.cone.recall * values).sum()
        return float(total + (np.log(self.level) if self.cone.elastic else 0.0))

    def slope(self, change: Change, mu: float) -> float:
        """The derivative of the block's share in the barrier problem's value."""
        return self.level_slope(mu) * change.level - mu * float(np.sum(self.push * change.S))

    def level_slope(self, mu: float) -> float:
        """That by the level, for a fixed slack."""
        return (self.cone.weight or 0.0) - (mu / self.level if self.cone.elastic else 0.0)

    def relative(self, M: Array) -> Array:
        """S^-1/2 M S^-1/2, in the basis of the eigenvectors."""
        values, Q = self.spectrum
        root = Q / np.sqrt(values)
        return np.asarray(root.T @ M @ root)

    def miss(self, z: Array) -> Array:
        """How far the slack is from that of z."""
        return np.asarray(self.cone.matrix(z) + self.S - self.level * np.eye(len(self.S)))

    def exact(self, z: Array) -> Block:
        """With the slack of z."""
        return replace(self, S=self.S - self.miss(z))

    def longest(self, change: Change) -> float:
        """Up to one. An entry between eigenvalues of unlike size only turns their vectors, so it counts less."""
        values = self.spectrum[0]
        alike = np.sqrt(np.minimum.outer(values, values) / np.maximum.outer(values, values))
        fall = -float(np.linalg.eigvalsh(self.relative(change.S) * alike)[0])
        return TO_BOUNDARY / max(fall, -change.level / self.level if self.cone.elastic else 0.0, TO_BOUNDARY)

    def moved(self, change: Change, t: float, mu: float | None) -> Block:
        """With the slack L L', which is S + t dS to first order and is never indefinite. A correction has no mu."""
        (values, Q), E = self.spectrum, t * self.relative(change.S)
        L = (Q * np.sqrt(values)) @ (np.tril(E, -1) + np.diag(np.sqrt(1 + E.diagonal())))
        centred = self.centred + (0.0 if mu is None else t * (mu - self.centred))
        return Block(self.cone, L @ L.T, self.level + t * change.level, centred)
