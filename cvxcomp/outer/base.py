"""What an outer function must answer."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import cvxpy as cp
import numpy as np

from cvxcomp.linalg.arrays import NO_INDEX, NO_VALUES, Array, largest
from cvxcomp.outer.basis import Basis, Selection

Modelled = tuple[Any, list[Any]]  # a CVXPY cost and its constraints
Argument = Callable[[Array], Any]  # gives some entries of z as a CVXPY expression


def weighted_sum(weights: Array, values: Any, total: Any = None) -> Any:
    """weights . values, spelled as a multiple of their `total` where the weights are equal."""
    if (weights != weights[0]).any():
        return cp.Constant(weights) @ values
    total = cp.sum(values) if total is None else total
    return total if weights[0] == 1 else weights[0] * total


class Face(NamedTuple):
    """The manifold that a prox lands on, with h's second-order model along it.

    With e = R (z - point), the rows of zero compliance are the manifold's local equations, e_i = 0,
    and the smooth extension of h is

        h(point) + gradient . (z - point) + sum of e_i^2 / (2 compliance_i) over the other rows.

    The rows R are orthonormal, except that one of negative compliance takes its direction back out
    of the others. `pattern` names the manifold, and is zero on what is active.
    """

    point: Array
    gradient: Array
    basis: Basis
    compliance: Array
    pattern: Array

    @staticmethod
    def blank(point: Array, gradient: Array) -> Face:
        """No equations and no curvature."""
        size = gradient.size
        return Face(point, gradient, Selection(NO_INDEX, size), NO_VALUES, np.ones(size, np.int8))

    def residual(self, z: Array) -> Array:
        residual: Array = self.basis.apply(z - self.point)
        return residual

    def coordinates(self, y: Array) -> Array:
        """The multipliers w of the rows that bring gradient + R' w nearest to y."""
        w: Array = (1.0 - 2.0 * (self.compliance < 0)) * self.basis.apply(y - self.gradient)
        return w

    def subgradient(self, z: Array, y: Array) -> Array:
        """The extension's gradient at z, with y's multipliers on the equations."""
        equations = self.compliance == 0
        slopes = self.residual(z) / np.where(equations, 1.0, self.compliance)
        return self.gradient + self.basis.adjoint(np.where(equations, self.coordinates(y), slopes))

    def envelope_compliance(self, gamma: float) -> Array:
        """q such that R' diag(1 / q) R = (I - G) / gamma, for G the generalised Jacobian of the prox."""
        return self.compliance + np.where(self.compliance < 0, -gamma, gamma)


class Outer:
    """A function of `size` numbers z. For a constraint it is a weight times the violation.

    Every outer function has values and a CVXPY expression. A `catalogued` one also has `dual`,
    `prox` and `face`. An infinite weight makes a constraint hard.
    """

    name: str
    size: int
    program = "LP"  # the least class of program that can express it
    catalogued = True
    convex = True
    curved = False  # whether its manifolds are
    prox_only = False  # whether its value and its prox are all that is known of it

    def values(self, z: Array) -> Array:
        """Its summands, each placed at one of the entries that it reads."""
        raise NotImplementedError

    def rescaled(self, weight: Array, unit: Array) -> Outer:
        """z -> weight * h(unit * z). Both are given by entry, and are `uniform`."""
        raise NotImplementedError

    def uniform(self, sizes: Array) -> Array:
        """Sizes raised to be equal on entries that cannot be scaled apart."""
        return sizes

    def least_weights(self, y: Array) -> Array:
        """For a constraint: the largest of these over a group is the least weight that admits the multipliers y."""
        return np.abs(y)

    def shift(self, z: Array) -> Array | None:
        """A vector near z by which the argument can be moved at the cost of a constant, if there is one."""
        return None

    def steepness(self, z: Array) -> Array:
        """The size that each entry of a subgradient near z can have."""
        raise NotImplementedError

    def coefficients(self) -> list[Array]:
        """The numbers in `expression`. They become Parameters, nonnegative ones."""
        raise NotImplementedError

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        """The function in CVXPY, in a form that stays DPP while its coefficients are Parameters."""
        raise NotImplementedError

    def free_expression(self, coefficients: Sequence[Any]) -> tuple[Any, Any, list[Any]]:
        """An argument made of new variables, with the function's cost and constraints there."""
        z = cp.Variable(self.size, name="z")
        return z, *self.expression(z, coefficients)

    def written(self, argument: Argument) -> Modelled:
        """The function in CVXPY as a person would write it, with constant weights."""
        return self.expression(argument(np.arange(self.size)), self.coefficients())

    @property
    def signature(self) -> Hashable:
        """Whatever shapes `expression` and can change under `rescaled`."""
        return None

    def dual(self, v: Array, gamma: float) -> Array:
        """(v - prox(v)) / gamma: a subgradient at the prox, and the gradient of the Moreau envelope."""
        raise NotImplementedError

    def prox(self, v: Array, gamma: float) -> Array:
        """The minimiser of gamma h(z) + |z - v|^2 / 2."""
        return v - gamma * self.dual(v, gamma)

    def face(self, v: Array, gamma: float) -> Face:
        """The manifold of `prox(v, gamma)`."""
        raise NotImplementedError

    def admissible(self, y: Array) -> Array:
        """The nearest vector that is a subgradient somewhere."""
        return self.dual(y, 1.0) if self.catalogued else y

    def nearest_subgradient(self, z: Array, y: Array) -> tuple[Array, float, Array]:
        """A subgradient near y at a point near z, the distance of that point from z, and its manifold's pattern."""
        if not self.catalogued:
            return y, 0.0, np.ones(self.size, np.int8)
        y = self.admissible(y)
        face = self.face(z + y, 1.0)
        distance = largest(face.residual(z)[face.compliance == 0])
        if self.curved:  # along the manifold, the subgradient is right to second order
            distance = max(distance, largest(z - face.point) ** 2)
        return face.subgradient(z, y), distance, face.pattern

    def tight(self, z: Array, slack: Array) -> Array:
        """The entries that are active to within `slack`, whatever their multipliers."""
        return np.zeros(self.size, bool)

    def convexified(self, z: Array) -> Outer:
        """A convex function with the same subgradients at z."""
        return self

    def concavity(self, z: Array) -> Array:
        """The second derivative of what `convexified` leaves out."""
        return np.zeros(self.size)

    @property
    def family(self) -> Hashable:
        """Functions of one family can be joined. None stands alone."""
        return None

    @classmethod
    def join(cls, members: Sequence[Any]) -> Outer:
        """One function for the sum of several, each on its own entries."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class Grouped(Outer):
    """The weighted sum, over runs of `width` entries, of one function with h(t z) = t h(z) for t > 0."""

    weight: Array
    width: int

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.weight.size * self.width

    @property
    def hard(self) -> bool:
        return bool(np.isinf(self.weight).any())

    @property
    def single(self) -> bool:
        return self.weight.size == 1

    def group_values(self, groups: Array) -> Array:
        """The function of each row, without the weight."""
        raise NotImplementedError

    def values(self, z: Array) -> Array:
        values = np.zeros(self.size)
        values[:: self.width] = self.weight * self.group_values(z.reshape(-1, self.width))
        return values

    def rescaled(self, weight: Array, unit: Array) -> Self:
        return replace(self, weight=self.weight * weight[:: self.width] * unit[:: self.width])

    def uniform(self, sizes: Array) -> Array:
        return np.asarray(sizes.reshape(-1, self.width).max(axis=1).repeat(self.width))

    def steepness(self, z: Array) -> Array:
        return self.weight.repeat(self.width)

    def coefficients(self) -> list[Array]:
        return [] if self.hard else [self.weight]

    def columns(self, z: Any) -> Any:
        """A CVXPY vector as a matrix with one group in each column."""
        return cp.reshape(z, (self.width, self.weight.size), order="F")

    def slack(self, coefficients: Sequence[Any]) -> tuple[Any, Any]:
        """For a constraint: a variable for each group's violation, and its cost. Zeros if it is hard."""
        if self.hard:
            return np.zeros(self.weight.size), 0.0
        slack = cp.Variable(self.weight.size, nonneg=True, name="violation")
        return slack, coefficients[0] @ slack

    @property
    def signature(self) -> Hashable:
        return self.hard

    @property
    def family(self) -> Hashable:
        return type(self).__name__, self.width

    @classmethod
    def join(cls, members: Sequence[Any]) -> Outer:
        joined: Outer = replace(members[0], weight=np.concatenate([member.weight for member in members]))
        return joined
