"""What the path asks of a kind of cone.

The barrier problem is to minimise cost - beta logs over x and the slacks, while the slacks equal their rows of c.
beta is the barrier's parameter. The cost of a norm or of a largest eigenvalue is a further unknown, its *level*.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol, Self

from cvxcomp.linalg.arrays import NO_VALUES, Array, Matrix
from cvxcomp.model.point import Point

DRIFT = 0.1  # a barrier is log(s / (1 + DRIFT s)); a plain logarithm would push a free slack on for ever


class Rows(NamedTuple):
    """What some cones add to the system of `linalg.kkt`, once their slacks are eliminated."""

    of_x: Matrix
    of_levels: Matrix
    compliance: Array
    x_diagonal: Array | float = 0.0
    level_diagonal: Array = NO_VALUES


class RightSide(NamedTuple):
    of_x: Array | float
    of_levels: Array
    of_rows: Array


class Change(NamedTuple):
    slacks: Array
    levels: Array
    multipliers: Array  # of the slacks
    y: Array  # of the rows of c


class Cones(Protocol):
    """All cones of one kind and size, with their slacks at one point. A step with a beta of zero only corrects."""

    @property
    def index(self) -> Array:
        """Their rows of c."""

    @property
    def y(self) -> Array:
        """The multipliers of those."""

    @property
    def residual(self) -> Array:
        """By how much the slacks miss those rows."""

    @property
    def cost(self) -> float: ...

    @property
    def logs(self) -> float: ...

    @property
    def rows(self) -> Rows: ...

    def error(self, beta: float) -> float:
        """How far the products of slack and multiplier are from beta."""

    def right_side(self, beta: float, residual: Array) -> RightSide:
        """That of the step which would remove `residual`, and bring the products to beta."""

    def change(self, beta: float, residual: Array, d: Array, levels: Array, w: Array) -> Change:
        """That step, from the system's solution."""

    def slope(self, change: Change, beta: float) -> float:
        """The derivative of cost - beta logs."""

    def longest(self, change: Change, share: float) -> tuple[float, float]:
        """The steps, up to one, that take the slacks and the multipliers this share of the way to the boundary."""

    def moved(self, point: Point, change: Change, primal: float, dual: float, beta: float) -> Self | None:
        """None if rounding has put them outside."""

    def distance(self, residual: Array, beta: float) -> float:
        """The size of a residual beside the slacks."""

    def settled(self) -> Self | None:
        """The cones as an iterate holds them, or None if their slacks are too far from their rows for that."""
