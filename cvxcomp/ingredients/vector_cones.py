"""The terms of h that a barrier path treats as second-order cones, with all cones of one size handled at once.

The constraint |x| <= t gets a slack for (t, x). A norm |z| gets one for (level, z), at the cost of the level.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.ingredients import lorentz
from cvxcomp.linalg.arrays import Array
from cvxcomp.outer.base import Grouped
from cvxcomp.outer.norm2 import Norm2
from cvxcomp.outer.second_order_cone import SecondOrderCone
from cvxcomp.outer.sum import Sum

WIDEST = 64  # entries of a cone: its axes mix all of its rows, which fills a sparse Jacobian


class State(NamedTuple):
    """The slacks, multipliers and levels of some cones, or a change in them."""

    slacks: Array
    multipliers: Array
    levels: Array

    @property
    def is_inside(self) -> bool:
        return bool(np.all(lorentz.least(self.slacks) > 0) and np.all(lorentz.least(self.multipliers) > 0))

    def moved(self, change: State, primal: float, dual: float) -> State:
        return State(
            self.slacks + primal * change.slacks,
            self.multipliers + dual * change.multipliers,
            self.levels + primal * change.levels,
        )


class Cones:
    """The groups of one part of h. Their slacks stand for `embedding` z + `lifting` levels."""

    def __init__(self, rows: slice, part: Grouped) -> None:
        counted, is_norm = np.flatnonzero(part.weight), isinstance(part, Norm2)
        self.rows = rows.start + (counted[:, None] * part.width + np.arange(part.width)).ravel()
        self.shape = counted.size, part.width + is_norm
        self.prices = part.weight[counted] if is_norm else np.zeros(0)  # of the levels
        groups = sp.eye_array(counted.size, format="csr")
        self.embedding = sp.kron(groups, sp.eye_array(self.shape[1], part.width, k=-is_norm), "csr")
        self.lifting = sp.kron(groups, sp.eye_array(self.shape[1], 1), "csr")[:, : self.prices.size]

    def start(self, z: Array, push: float, mu: float, known: Array | None) -> State:
        """Slacks at least `push` inside, and multipliers on the cones' axes or near the `known` ones."""
        slacks, multipliers = np.reshape(self.embedding @ z[self.rows], self.shape), np.zeros(self.shape)
        rise = np.maximum(push - lorentz.least(slacks), 0.0)
        slacks[:, 0] += rise
        if known is None:
            multipliers[:, 0] = 1.0
        else:
            multipliers = np.reshape(-self.embedding @ known[self.rows], self.shape)
            multipliers[:, 0] += np.maximum(-lorentz.least(multipliers), 0.0)
            multipliers += mu * lorentz.inverse(slacks)
        if self.prices.size:
            multipliers *= (self.prices / multipliers[:, 0])[:, None]
        return State(slacks, multipliers, rise[: self.prices.size])

    def residual(self, z: Array, state: State) -> Array:
        return np.asarray(self.embedding @ z[self.rows] + self.lifting @ state.levels - state.slacks.ravel())

    def row_multipliers(self, state: State) -> Array:
        return np.asarray(-(state.multipliers.ravel() @ self.embedding))

    def level_slopes(self, state: State) -> Array:
        """The derivatives of the Lagrangian by the levels."""
        return np.asarray(self.prices - state.multipliers.ravel() @ self.lifting)


def only_vector_cones(h: Sum) -> bool:
    """Whether h has no other terms beside the scalar ones."""
    return all(isinstance(part, Norm2 | SecondOrderCone) and 1 < part.width <= WIDEST for part in h.parts[1:])


def vector_cones_of(h: Sum) -> list[Cones]:
    """Those of a scaled h. Beside matrices there are none, as the other path takes them."""
    if not only_vector_cones(h):
        return []
    return [Cones(rows, part) for rows, part in h if isinstance(part, Grouped) and part.weight.any()]
