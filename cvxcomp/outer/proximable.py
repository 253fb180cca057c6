"""A user's function, of which only the value and the prox are known. Differences of the prox give its manifolds."""

from __future__ import annotations

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np

from cvxcomp.atoms.proximable import ProximableFunction
from cvxcomp.linalg.arrays import EPS, Array, Shape, largest, require_memory
from cvxcomp.outer.base import Argument, Face, Modelled, Outer
from cvxcomp.outer.basis import Basis, Dense, Selection

SHORT = 1e-14  # a prox this short is the projection onto the domain
IN_DOMAIN = 1e-6  # relative: how far outside a closed domain a solver may leave its answer
DIFFERENCE = 1e-7  # relative: the step of a difference of the prox
FLAT = 1e-6  # an eigenvalue of the prox's Jacobian this near to zero or one is so but for that step
SECANT = 1e-3  # relative: far enough for a slope that rounding does not touch
GAMMAS = 1e-2 ** np.arange(6)  # for the optimality test, in scaled units
NEAR = 1e-9  # a prox that moves z no further than this gives a subgradient that counts as z's own


@dataclass(frozen=True, eq=False)
class Proximable(Outer):
    """weight * function(unit * z). A weight of zero leaves the function's domain."""

    function: ProximableFunction
    shape: Shape
    weight: float = 1.0
    unit: float = 1.0
    name = "proximable"
    program = "conic"
    curved = True
    prox_only = True

    @property
    def size(self) -> int:  # type: ignore[override]
        return int(np.prod(self.shape))

    @property
    def convex(self) -> bool:  # type: ignore[override]
        return self.function.convex

    def values(self, z: Array) -> Array:
        values, value = np.zeros(self.size), self._value(z)
        if value == np.inf and largest((near := self.into_domain(z)) - z) <= IN_DOMAIN * largest(z):
            value = self._value(near)
        values[0] = self.weight * value if value < np.inf else np.inf
        return values

    def into_domain(self, z: Array) -> Array:
        return z if self._value(z) < np.inf else self.prox(z, 0.0)

    def rescaled(self, weight: Array, unit: Array) -> Proximable:
        return replace(self, weight=self.weight * float(weight[0]), unit=self.unit * float(unit[0]))

    def uniform(self, sizes: Array) -> Array:
        return np.full(self.size, sizes.max())

    def steepness(self, z: Array) -> Array:
        if not self.convex:  # it may jump
            return np.zeros(self.size)
        here, step = self._value(z), SECANT * (largest(z) or 1 / self.unit) * np.where(z < 0, -1.0, 1.0)
        rises = [abs(self._value(z + sign * step) - here) - 8 * EPS * abs(here) for sign in (1, -1)]
        rise = max([0.0, *(rise for rise in rises if rise < np.inf)])
        return np.full(self.size, self.weight * rise / np.abs(step).sum())

    def written(self, argument: Argument) -> Modelled:
        value = self.function(cp.reshape(argument(np.arange(self.size)), self.shape, order="F"))
        return value if self.weight == 1 else self.weight * value, []

    def prox(self, v: Array, gamma: float) -> Array:
        if not np.isfinite(v).all():
            return v
        v, t = (self.unit * v).reshape(self.shape, order="F"), gamma * self.weight * self.unit**2
        return self.function.prox(v, t or SHORT * (largest(v) or 1.0)).ravel(order="F") / self.unit

    def dual(self, v: Array, gamma: float) -> Array:
        return np.asarray((v - self.prox(v, gamma)) / gamma)

    def admissible(self, y: Array) -> Array:
        return y

    def nearest_subgradient(self, z: Array, y: Array) -> tuple[Array, float, Array]:
        """Each prox gives an exact subgradient where it lands. A longer one keeps more digits."""
        for gamma in GAMMAS:
            point = self.prox(v := z + gamma * y, gamma)
            if largest(point - z) <= NEAR:
                break
        return (v - point) / gamma, largest(point - z), np.ones(self.size, np.int8)

    def face(self, v: Array, gamma: float) -> Face:
        """An eigenvalue g of the prox's Jacobian is an equation if it is zero, and else the curvature (1 - g) / g."""
        point = self.prox(v, gamma)
        y = (v - point) / gamma
        # The same face, seen through a prox of unit length, from which a short difference does not leave it.
        values, vectors = self._jacobian_of_prox(point + y)
        rows = np.flatnonzero(values < 1 - FLAT)
        basis: Basis = Selection(rows, self.size) if vectors is None else Dense(vectors[:, rows].T)
        compliance = np.where(values[rows] > FLAT, values[rows] / (1 - values[rows]), 0.0)
        return Face(point, y, basis, compliance, np.ones(self.size, np.int8))

    def _jacobian_of_prox(self, v: Array) -> tuple[Array, Array | None]:
        """Its eigenvalues and eigenvectors. A function that acts entry by entry takes three calls, and has None."""
        point, step = self.prox(v, 1.0), DIFFERENCE * (largest(v) or 1.0)
        first, second = (
            (self.prox(v + step * d, 1.0) - point) / (step * d)
            for d in (np.ones(self.size), 1.5 + np.sin(np.arange(1, self.size + 1) ** 2.0))
        )
        if largest(first - second) <= FLAT:
            return first, None
        require_memory(float(self.size) ** 2, f"The Jacobian of the prox of {self.function.name}")
        G = np.array([self.prox(v + step * (np.arange(self.size) == k), 1.0) - point for k in range(self.size)]) / step
        values, vectors = np.linalg.eigh(np.nan_to_num(G + G.T) / 2)
        return values, vectors

    def _value(self, z: Array) -> float:
        if not np.isfinite(z).all():
            return np.inf
        return self.function.value((self.unit * z).reshape(self.shape, order="F"))
