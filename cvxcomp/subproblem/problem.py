"""The subproblem in the model's units, and the well-scaled copy that solvers get."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import Array, Matrix, identity_like, largest, row_maxima, scaled, stack
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.outer import piecewise
from cvxcomp.outer.sum import Sum

SMALLEST_ROW = 1e-100  # below this the square of a row's size would underflow
ZOOM_BELOW = 1e-2  # of a unit: a step that must be this short is solved for in units of its own


class Frame:
    """A point's linearisation, with each variable in its unit and each row of c at most of size one."""

    def __init__(self, model: Composite, point: Point, unit: Array, rows: Array | None = None) -> None:
        self.model, self.point, self.unit, self._rows = model, point, unit, rows

    @cached_property
    def slopes(self) -> Array:
        return row_maxima(self.point.abs_J, self.unit)

    @cached_property
    def shift(self) -> tuple[Array, Array]:
        """What can be taken from c at the cost of a constant, and the rows whose value thus has no size."""
        c = self.point.c
        shift, moved = np.zeros(c.size), np.arange(c.size) == 0
        shift[0] = c[0]  # the smooth summand
        for rows, part in self.model.h:
            if (offset := part.shift(c[rows])) is not None:
                shift[rows], moved[rows] = offset, True
        return shift, moved

    def scaled(self, z: Array) -> Array:
        """A value of c in these units."""
        return np.asarray((z - self.shift[0]) / self.rows)

    @cached_property
    def rows(self) -> Array:
        if self._rows is not None:
            return self._rows
        moved = self.shift[1]
        sizes = self.model.h.uniform(np.where(moved, self.slopes, np.maximum(self.slopes, np.abs(self.point.c))))
        return np.where(sizes > SMALLEST_ROW, sizes, 1.0)

    @cached_property
    def J(self) -> Matrix:
        return scaled(self.point.J, 1 / self.rows, self.unit)

    @cached_property
    def forces(self) -> Array:
        """For each row, about how much its part of h changes when a variable moves by its unit."""
        h, c = self.model.h, self.point.c
        return np.asarray((h.steepness(c) + h.stiffness(c) * self.slopes) * self.slopes)


@dataclass(frozen=True, eq=False)
class Step:
    """A solution d, with the multipliers y, a subgradient of h at z = c + J d."""

    d: Array
    y: Array
    z: Array
    error: float = 0.0  # how far off y may be, relatively, where nothing but the solver vouches for it
    predicted: float | None = None  # the decrease, from a back end that has a model of its own


@dataclass(frozen=True, eq=False)
class Subproblem:
    """Minimise weights . h(c + J d) + d' B d / 2 + damping . d^2 / 2 subject to |d| <= box.

    An infinite weight makes a constraint hard. `prices` are the weights with those made finite.
    """

    frame: Frame
    c: Array
    weights: Array
    prices: Array
    damping: Array
    B: Hessian | None = None
    box: Array | None = None
    indefinite: bool = False  # whether B may be; then a local solution is wanted
    leans: bool = False  # whether B is convex only together with the squares in h

    def corrected(self, d: Array, trial: Point) -> Subproblem:
        """The subproblem of a second-order correction: its linearisation is exact at the trial point."""
        return replace(self, c=trial.c - self.frame.point.push(d))

    @cached_property
    def standard(self) -> Standard:
        frame, force = self.frame, self._force(self.frame)
        stiffest = max(largest(self.damping * frame.unit**2), self._curvature)
        zoom = force / stiffest if stiffest > force > 0 else 1.0
        if zoom < ZOOM_BELOW:  # unless the constraints ask for more
            zoom = max(zoom, largest(frame.point.violations / frame.rows))
        zoom = zoom if self.box is None else min(zoom, largest(self.box / frame.unit))
        if zoom < ZOOM_BELOW and frame.model.h.catalogued:
            frame = Frame(frame.model, frame.point, zoom * frame.unit)
            force = self._force(frame)
        return self.in_frame(frame, force)

    @cached_property
    def _scaled_B(self) -> Hessian:
        return Hessian.zero(self.frame.point.J) if self.B is None else self.B.scaled(self.frame.unit)

    @cached_property
    def _curvature(self) -> float:
        """The typical curvature. The largest would let a few stiff directions set the scale."""
        diagonal = np.abs(self._scaled_B.matrix.diagonal())
        return float(np.sort(diagonal)[diagonal.size // 2])

    def in_frame(self, frame: Frame, force: float, fixed: bool = False) -> Standard:
        """The standard form with the objective divided by `force`, or unless `fixed`, by a larger curvature."""
        damping = self.damping * frame.unit**2
        relative = frame.unit / self.frame.unit
        factor = force if fixed else max(force, largest(damping), relative[0] ** 2 * self._curvature) or 1.0
        h, c, J = frame.point.h.rescaled(self.weights / factor, frame.rows), frame.scaled(self.c), frame.J
        if self.box is not None:
            identity, box = identity_like(J), self.box / frame.unit
            walls = piecewise.hinge(2 * box.size).rescaled(np.full(2 * box.size, np.inf), np.ones(2 * box.size))
            h, c, J = Sum([*h.parts, walls]), np.concatenate([c, -box, -box]), stack([J, identity, -identity])
        source = replace(self)  # without the cached copy, so that no cycle keeps large matrices alive
        return Standard(h, c, J, self._scaled_B.scaled(relative, 1 / factor), damping / factor, source, frame, factor)

    def _force(self, frame: Frame) -> float:
        objective = frame.model.objective
        counted = objective if self.weights[0] else ~objective & np.isfinite(self.weights)
        return largest(frame.forces[counted] * self.weights[counted])


@dataclass(frozen=True, eq=False)
class Standard:
    """Minimise h(c + J d) + d' B d / 2 + damping . d^2 / 2, with all data of size about one."""

    h: Sum
    c: Array
    J: Matrix
    B: Hessian
    damping: Array
    source: Subproblem
    frame: Frame
    factor: float

    def multipliers(self, y: Array) -> Array:
        """The model's multipliers in these units."""
        y = y * self.frame.rows / self.factor
        return y if y.size == self.c.size else np.append(y, np.zeros(self.c.size - y.size))

    def absorbed(self) -> tuple[Standard, Array]:
        """The same problem with h's squares moved into B, and the curvature of each row that was moved."""
        scalar, c = self.h.scalar, self.c[: self.h.scalar.size]
        stiffness = np.where(scalar.quadratic, 1 / scalar.q, 0.0)
        tangent = np.array([c / scalar.shape[2], c / scalar.shape[2], 0 * c])
        h = Sum(
            [
                piecewise.Piecewise(np.where(scalar.quadratic, tangent, scalar.shape), scalar.weight),
                *self.h.parts[1:],
            ]
        )
        rows = np.flatnonzero(stiffness)
        return replace(self, h=h, B=self.B.plus(self.J[rows], stiffness[rows])), self.h.padded(stiffness)

    def cost(self, z: Array) -> float:
        """h(z), with hard constraints at their finite prices."""
        rows = self.frame.rows
        return float(self.source.prices @ self.frame.point.h.values(z[: rows.size] * rows)) / self.factor

    def step(self, d: Array, y: Array, error: float = 0.0) -> Step:
        """A solution in the model's units. The multipliers of the box are dropped."""
        frame, m = self.frame, self.frame.rows.size
        z = self.source.c + (frame.J @ d) * frame.rows
        return Step(d * frame.unit, y[:m] * self.factor / frame.rows, z, error)
