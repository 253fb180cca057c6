"""The subproblem in the model's units, and the well-scaled copy that solvers get."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import SMALLEST_ROW, Array, Matrix, dense, identity_like, largest, row_maxima, scaled, stack
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.point import Point
from cvxcomp.outer import piecewise
from cvxcomp.outer.sum import Sum

MANY_VARIABLES = 100  # from here, a subproblem or a Hessian costs much more than a trial point
ELASTIC = 1e3  # in scaled units: a price on violation that puts feasibility first
ZOOM_BELOW = 1e-2  # of a unit: a step that must be this short is solved for in units of its own


class Linearisation:
    """c + J d at a point, with each variable in its unit and each row of c at most of size one."""

    def __init__(self, point: Point, unit: Array, rows: Array | None = None) -> None:
        self.model, self.point, self.unit, self._rows = point.model, point, unit, rows

    @cached_property
    def slopes(self) -> Array:
        return row_maxima(self.point.abs_J, self.unit)

    @cached_property
    def shift(self) -> tuple[Array, Array]:
        """An offset whose removal from c changes h by a constant only, and a mask of the rows that it shifts."""
        c = self.point.c
        shift, moved = np.zeros(c.size), np.zeros(c.size, bool)
        shift[0], moved[0] = c[0], True  # the smooth summand
        for rows, part in self.model.h:
            if (offset := part.shift(c[rows])) is not None:
                shift[rows], moved[rows] = offset, True
        return shift, moved

    def scaled(self, z: Array) -> Array:
        """A value of c in these units."""
        value: Array = (z - self.shift[0]) / self.rows
        return value

    @cached_property
    def rows(self) -> Array:
        if self._rows is not None:
            return self._rows
        sizes = self.model.h.uniform(np.maximum(self.slopes, np.abs(self.point.c) * ~self.shift[1]))
        return np.where(sizes > SMALLEST_ROW, sizes, 1.0)

    @cached_property
    def J(self) -> Matrix:
        return scaled(self.point.J, 1 / self.rows, self.unit)

    def objective_change(self, weights: Array) -> float:
        """About how much the objective changes when a variable moves by its unit, or the penalty if there is none."""
        point, slopes = self.point, self.slopes
        if weights[0]:
            return largest((point.steepness + point.stiffness * slopes) * slopes)
        counted = ~self.model.objective & np.isfinite(weights)
        return largest((self.model.h.steepness(point.c) * slopes)[counted] * weights[counted])


class Step(NamedTuple):
    """A solution d of `problem`, with the multipliers y, a subgradient of h at z = c + J d."""

    problem: Subproblem
    d: Array
    y: Array
    z: Array
    error: float = 0.0  # how far off y may be, relatively, where nothing but the solver vouches for it
    predicted: float | None = None  # the decrease, from a back end that linearises every smooth term


@dataclass(eq=False)
class Subproblem:
    """Minimise weights . h(c + J d) + d' B d / 2 + mu metric . d^2 / 2 subject to |d| <= box.

    An infinite weight makes a constraint hard. `finite_weights` replace those where a value is needed.
    """

    linearisation: Linearisation
    c: Array
    weights: Array
    finite_weights: Array
    mu: float
    metric: Array
    B: Hessian | None = None
    box: Array | None = None
    indefinite: bool = False  # whether B may be; then a local solution is wanted
    needs_squares: bool = False  # whether B is convex only together with the squares in h

    @property
    def damping(self) -> Array:
        return self.mu * self.metric

    def but(self, **changes: Any) -> Subproblem:
        """A copy with some fields changed."""
        twin = object.__new__(Subproblem)
        twin.__dict__ = self.__dict__ | changes
        twin.__dict__.pop("scaled", None)
        return twin

    @cached_property
    def scaled(self) -> Scaled:
        linear = self.linearisation
        B = Hessian.zero(linear.point.J) if self.B is None else self.B.scaled(linear.unit)
        change = linear.objective_change(self.weights)
        # The median curvature, as the largest would let a few stiff directions set the scale.
        curvature = 0.0 if self.B is None else float(np.sort(np.abs(B.matrix.diagonal()))[linear.unit.size // 2])
        stiffest = max(largest(self.damping * linear.unit**2), curvature)
        zoom = change / stiffest if stiffest > change > 0 else 1.0
        if zoom < ZOOM_BELOW:  # unless the constraints ask for more
            zoom = max(zoom, largest(linear.point.violations / linear.rows))
        zoom = zoom if self.box is None else min(zoom, largest(self.box / linear.unit))
        if zoom < ZOOM_BELOW and linear.model.h.catalogued:
            linear = Linearisation(linear.point, zoom * linear.unit)
            change, stiffest = linear.objective_change(self.weights), zoom**2 * stiffest
        return self.in_units(linear, max(change, stiffest) or 1.0)

    def in_units(self, linear: Linearisation, factor: float) -> Scaled:
        """The problem in the units of a linearisation, with its objective divided by `factor`."""
        h, c, J = linear.point.h.rescaled(self.weights / factor, linear.rows), linear.scaled(self.c), linear.J
        if self.box is not None:
            identity, box = identity_like(J), self.box / linear.unit
            walls = piecewise.hinge(2 * box.size).rescaled(np.full(2 * box.size, np.inf), np.ones(2 * box.size))
            h, c, J = Sum([*h.parts, walls]), np.concatenate([c, -box, -box]), stack([J, identity, -identity])
        B = Hessian.zero(J) if self.B is None else self.B.scaled(linear.unit, 1 / factor)
        source = self.but()  # without the cached copy, so that no cycle keeps large matrices alive
        return Scaled(h, c, J, B, self.damping * linear.unit**2 / factor, source, linear, factor)


class Scaled(NamedTuple):
    """Minimise h(c + J d) + d' B d / 2 + damping . d^2 / 2, with all data of size about one."""

    h: Sum
    c: Array
    J: Matrix
    B: Hessian
    damping: Array
    source: Subproblem
    linearisation: Linearisation
    factor: float

    def multipliers(self, y: Array) -> Array:
        """The model's multipliers in these units."""
        y = y * self.linearisation.rows / self.factor
        return y if y.size == self.c.size else np.append(y, np.zeros(self.c.size - y.size))

    def cost(self, z: Array) -> float:
        """h(z), with finite weights on the hard constraints."""
        rows, h = self.linearisation.rows, self.linearisation.point.h
        return float(self.source.finite_weights @ h.values(z[: rows.size] * rows)) / self.factor

    def step(self, d: Array, y: Array, error: float = 0.0) -> Step:
        """A solution in the model's units. The multipliers of the box are dropped."""
        linear, m = self.linearisation, self.linearisation.rows.size
        z = self.source.c + (linear.J @ d) * linear.rows
        return Step(self.source, d * linear.unit, y[:m] * self.factor / linear.rows, z, error)


def absorb_squares(h: Sum, c: Array, J: Matrix, B: Hessian) -> tuple[Sum, Matrix, Hessian, Array]:
    """The same function of d, less a constant, with the slope of h's squares in row 0 and their curvature in B.

    The squares stay in h with the weight zero, so that nothing is compiled anew. Also returns their curvature by row.
    """
    stiffness = h.padded(np.where(h.scalar.quadratic, 1 / h.scalar.q, 0.0))
    rows = np.flatnonzero(stiffness)
    first = dense(J[:1]) + (stiffness * c) @ J / h.scalar.hi[0]
    J_new = stack([first if isinstance(J, np.ndarray) else sp.csr_array(first), J[1:]])
    return h.rescaled(1.0 * (stiffness == 0), np.ones(c.size)), J_new, B.plus(J[rows], stiffness[rows]), stiffness
