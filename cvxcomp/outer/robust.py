"""Robust losses on blocks of residuals: the sum over the blocks b of rho(|z_b|^2), for a rising, concave rho.

The convex model at z is the sum of rho'(|z_b|^2) |z_b|^2. It has the same slope and lies above the loss, up to a
constant, so its steps are those of iteratively reweighted least squares. It leaves out the curvature 4 rho'' z_b z_b'.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import EPS, Array, Matrix
from cvxcomp.outer.base import Outer
from cvxcomp.outer.piecewise import Piecewise, squares
from cvxcomp.outer.profiles import Huber, Jet, Profile, is_shared


class Loss(NamedTuple):
    """One profile on some `rows`. Each lies in a `block`, and `first` has a row of each block."""

    profile: Profile
    rows: Array
    block: Array
    first: Array


class Robust(Piecewise):
    """A piecewise function, in which the squares on the rows of `losses` pass through their profiles."""

    convex = False

    def __init__(self, shape: Array, weight: Array, losses: Sequence[Loss]) -> None:
        super().__init__(shape, weight)
        self.losses = losses
        self._last: tuple[Array, list[Jet]] | None = None

    @staticmethod
    def of_blocks(profile: Profile, block: Array) -> Robust:
        plain, rows, first = squares(block.size), np.arange(block.size), np.zeros(block.max() + 1, np.intp)
        first[block] = rows
        return Robust(plain.shape, plain.weight, [Loss(profile, rows, block, first)])

    def values(self, z: Array) -> Array:
        y = super().slope(z)
        values: Array = y * (z - self.q * y / 2)
        for loss, (rho, _, _) in self._jets(z):
            values[loss.rows] = 0.0
            values[loss.first] = self.weight[loss.first] * rho
        return values

    def reweighting(self, z: Array) -> Array:
        """rho' on the rows of a loss, and one on the others."""
        factors = np.ones(self.size)
        for loss, (_, slope, _) in self._jets(z):
            factors[loss.rows] = np.maximum(slope, 0.0)[loss.block]
        return factors

    def convexified(self, z: Array) -> Piecewise:
        return Piecewise(self.shape, self.weight * self.reweighting(z))

    def slope(self, z: Array) -> Array:
        return self.convexified(z).slope(z)

    def stiffness(self, z: Array) -> Array:
        return self.convexified(z).stiffness(z)

    def bends(self, z: Array) -> tuple[Matrix, Array]:
        """Z and w, where Z' diag(w) Z is the curvature that the convex model leaves out."""
        parts, weights = [], []
        for loss, (_, _, bend) in self._jets(z):
            slopes = (z / self.shape[2])[loss.rows]  # of s
            parts.append(sp.csr_array((slopes, (loss.block, loss.rows)), (bend.size, self.size)))
            weights.append(self.weight[loss.first] * bend)
        return sp.vstack(parts, format="csr"), np.concatenate(weights)

    def faded(self, z: Array) -> Array:
        """The rows of blocks that lie so far out that they have next to no pull."""
        faded = np.zeros(self.size, bool)
        for loss, (_, slope, _) in self._jets(z):
            faded[loss.rows] = (slope < EPS * slope.max(initial=1.0))[loss.block]
        return faded

    def beyond_threshold(self, z: Array) -> Array:
        """The rows of the blocks that Huber's function takes by their length."""
        beyond = np.zeros(self.size, bool)
        for loss, (_, slope, _) in self._jets(z):
            beyond[loss.rows] = (slope < 1)[loss.block] & isinstance(loss.profile, Huber)
        return beyond

    @cached_property
    def quadratic(self) -> Array:
        plain = (self.lo == -np.inf) & (self.hi == np.inf) & (self.q > 0)
        for loss in self.losses:
            plain[loss.rows] = False
        return np.asarray(plain)

    def rescaled(self, weight: Array, unit: Array) -> Robust:
        plain = super().rescaled(weight, unit)
        return Robust(plain.shape, plain.weight, self.losses)

    def restricted(self, entries: Array) -> Piecewise:
        """The entries must hold each loss whole, or not at all."""
        plain, place = super().restricted(entries), np.full(self.size, -1)
        place[entries] = np.arange(entries.size)
        kept = [Loss(p, place[rows], block, place[first]) for p, rows, block, first in self.losses]
        kept = [loss for loss in kept if loss.rows[0] >= 0]
        return Robust(plain.shape, plain.weight, kept) if kept else plain

    def _jets(self, z: Array) -> Iterator[tuple[Loss, Jet]]:
        """A point asks for its values, its slopes and its curvature in turn."""
        last = self._last
        if last is None or not np.array_equal(last[0], z):
            squared = z * z / (2 * self.shape[2])
            last = self._last = (
                z.copy(),
                [loss.profile(np.bincount(loss.block, squared[loss.rows])) for loss in self.losses],
            )
        return zip(self.losses, last[1], strict=True)


def joined(members: Sequence[Any]) -> Outer:
    """One function for the sum of several of one family. Losses with equal profiles become one."""
    whole, start = type(members[0]).join(members), 0
    groups: dict[Hashable, list[Loss]] = {}
    for member in members:
        for loss in member.losses if isinstance(member, Robust) else ():
            moved = loss._replace(rows=loss.rows + start, first=loss.first + start)
            groups.setdefault(loss.profile if is_shared(loss.profile) else id(loss.profile), []).append(moved)
        start += member.size
    if not groups:
        return whole  # type: ignore[no-any-return]
    return Robust(whole.shape, whole.weight, [_one_loss(group) for group in groups.values()])


def _one_loss(group: Sequence[Loss]) -> Loss:
    starts = np.cumsum([0] + [loss.first.size for loss in group])
    return Loss(
        group[0].profile,
        np.concatenate([loss.rows for loss in group]),
        np.concatenate([loss.block + start for loss, start in zip(group, starts, strict=False)]),
        np.concatenate([loss.first for loss in group]),
    )
