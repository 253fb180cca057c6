"""The sum of outer functions, each on its own run of entries."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cvxcomp.linalg.arrays import Array, Matrix, from_counts, stack, take_rows, transposed
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.outer.base import Face, Outer
from cvxcomp.outer.basis import Blocks
from cvxcomp.outer.piecewise import Piecewise
from cvxcomp.outer.robust import Robust


class Bends(NamedTuple):
    """The matrix Z' diag(weights) Z."""

    Z: Matrix
    weights: Array

    def __matmul__(self, v: Array) -> Array:
        return np.asarray(transposed(self.Z) @ (self.weights * (self.Z @ v))) if self.weights.size else 0.0 * v

    def added_to(self, H: Hessian, J: Matrix) -> Hessian:
        """H + J' (this matrix) J."""
        bent = np.flatnonzero(self.weights)
        return H.plus(take_rows(self.Z, bent) @ J, self.weights[bent]) if bent.size else H


class Sum(Outer):
    """The whole h of a model."""

    name = "sum"

    def __init__(self, parts: Sequence[Outer]) -> None:
        self.parts, self.slices, self.size = parts, [], 0
        for part in parts:
            self.slices.append(slice(self.size, self.size + part.size))
            self.size += part.size
            self.catalogued &= part.catalogued
            self.convex &= part.convex
            self.curved |= part.curved
            self.prox_only |= part.prox_only
        first = parts[0]
        assert isinstance(first, Piecewise)
        self.scalar = first  # in it, a model joins all of its piecewise linear-quadratic terms
        self._only = first if len(parts) == 1 else None

    def padded(self, values: Array) -> Array:
        """Values for the scalar part, followed by zeros for the other parts."""
        return (
            values if values.size == self.size else np.append(values, np.zeros(self.size - values.size, values.dtype))
        )

    @property
    def one_sided(self) -> Array:
        """The scalar entries that cost nothing below zero: hinges and inequalities."""
        return self.padded(self.scalar.shape[0] == 0)

    def smooth_slope(self, z: Array) -> Array:
        """The derivative on the entries where h has no kink, and zero elsewhere."""
        return self.padded(self.scalar.slope(z[self.slices[0]]) * self.scalar.smooth)

    def stiffness(self, z: Array) -> Array:
        """The second derivative on the entries where h has no kink, and zero elsewhere."""
        return self.padded(self.scalar.stiffness(z[self.slices[0]]))

    def __iter__(self) -> Iterator[tuple[slice, Outer]]:
        return zip(self.slices, self.parts, strict=True)

    def values(self, z: Array) -> Array:
        return self._only.values(z) if self._only else self._gather(lambda rows, part: part.values(z[rows]))

    def rescaled(self, weight: Array, unit: Array) -> Sum:
        if self._only:
            return Sum([self._only.rescaled(weight, unit)])
        return Sum([part.rescaled(weight[rows], unit[rows]) for rows, part in self])

    def uniform(self, sizes: Array) -> Array:
        return sizes if self._only else self._gather(lambda rows, part: part.uniform(sizes[rows]))

    def least_weights(self, y: Array) -> Array:
        return np.abs(y) if self._only else self._gather(lambda rows, part: part.least_weights(y[rows]))

    def steepness(self, z: Array) -> Array:
        return self._only.steepness(z) if self._only else self._gather(lambda rows, part: part.steepness(z[rows]))

    def dual(self, v: Array, gamma: float) -> Array:
        """An uncatalogued part passes v / gamma through."""
        if self._only:
            return self._only.dual(v, gamma)
        return self._gather(lambda rows, part: part.dual(v[rows], gamma) if part.catalogued else v[rows] / gamma)

    def admissible(self, y: Array) -> Array:
        return self._only.admissible(y) if self._only else self._gather(lambda rows, part: part.admissible(y[rows]))

    def nearest_subgradient(self, z: Array, y: Array) -> tuple[Array, float, Array]:
        if self._only:
            return self._only.nearest_subgradient(z, y)
        ys, distances, patterns = zip(*(part.nearest_subgradient(z[rows], y[rows]) for rows, part in self), strict=True)
        return np.concatenate(ys), max(distances), np.concatenate(patterns)

    def tight(self, z: Array, slack: Array) -> Array:
        if self._only:
            return self._only.tight(z, slack)
        return self._gather(lambda rows, part: part.tight(z[rows], slack[rows]))

    def convexified(self, z: Array) -> Sum:
        return self if self.convex else Sum([part.convexified(z[rows]) for rows, part in self])

    def bends(self, z: Array) -> Bends:
        """The second derivative of what `convexified` leaves out."""
        diagonal = self._gather(lambda rows, part: part.concavity(z[rows]))
        bent = np.flatnonzero(diagonal)
        Z, weights = from_counts(np.ones(bent.size), bent, np.ones(bent.size, int), self.size), diagonal[bent]
        if isinstance(self.scalar, Robust):
            blocks, own = self.scalar.bends(z[self.slices[0]])
            blocks.resize((own.size, self.size))
            Z, weights = stack([blocks, Z]), np.append(own, weights)
        return Bends(Z, weights)

    def face(self, v: Array, gamma: float) -> Face:
        return self.identify(v, np.zeros(self.size), gamma)

    def identify(self, z: Array, y: Array, gamma: float = 1.0) -> Face:
        """The face of z + gamma y. If y is a subgradient at z, that is the manifold of z for every gamma."""
        v = z + gamma * y
        if self._only:
            return self._only.face(v, gamma)
        faces = [part.face(v[rows], gamma) if part.catalogued else Face.blank(v[rows], y[rows]) for rows, part in self]
        return Face(
            np.concatenate([face.point for face in faces]),
            np.concatenate([face.gradient for face in faces]),
            Blocks([(rows, f.basis, f.compliance.size) for rows, f in zip(self.slices, faces, strict=True)]),
            np.concatenate([face.compliance for face in faces]),
            np.concatenate([face.pattern for face in faces]),
        )

    def _gather(self, answer: Callable[[slice, Outer], Array]) -> Array:
        return np.concatenate([answer(rows, part) for rows, part in self])
