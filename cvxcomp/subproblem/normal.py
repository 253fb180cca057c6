"""The subproblem of a fit, with its residuals summed into the normal equations:

    minimise  g . d + d' (J' diag(w) J + B + diag(damping)) d / 2  +  the other terms of h at c + J d.

Each residual has the weight w = h'(c) / c, so that its square has the slope of its loss. The system has the size of
the unknowns and the constraints. Its products go through J, so refinement recovers what forming it has lost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import (
    NO_VALUES,
    SMALLEST_ROW,
    Array,
    absolute,
    all_finite,
    from_counts,
    largest,
    row_maxima,
    scaled,
    stack,
    take_rows,
)
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.iterative import converges
from cvxcomp.linalg.kkt import Orderings, System, system
from cvxcomp.model.point import Point
from cvxcomp.outer.sum import Bends, Sum
from cvxcomp.subproblem.active_set import active_set, newton_system
from cvxcomp.subproblem.interior import interior_point
from cvxcomp.subproblem.problem import Scaled, Subproblem
from cvxcomp.subproblem.solver import POLISH_ROUNDS, ROUNDS, TOLERANCE

GAUGE_SHIFT = 1e-14  # of the diagonal: keeps the pivots of a free gauge above their rounding errors
OVERLOOKED = 1e-2  # about the chance that a random start has too little of one direction to show its curvature
MENDED_ERROR, CORRECTED_SOLVES = 1e-6, 3  # the next step mends an error of this size


class Answer(NamedTuple):
    d: Array
    y: Array
    decrease: float  # that the model promises for the smooth terms


class Refined(Hessian):
    """The normal matrix plus `rest`. It multiplies by its factors."""

    def __init__(self, normal: NormalEquations, rest: Hessian | None) -> None:
        whole = normal.matrix + rest if rest else normal.matrix
        super().__init__(whole.matrix, whole.rows, whole.weights)
        self._point, self._weights, self._unit = normal.point, normal.weights / normal.factor, normal.unit
        self._rest = rest

    def __matmul__(self, d: Array) -> Array:
        product = self._point.pull(self._weights * self._point.push(d * self._unit)) * self._unit
        return product + self._rest @ d if self._rest else product


class NormalEquations:
    """Those at one point, in units that make their diagonal one. `unit` serves where a variable has no curvature.

    They can also give steps from points nearby, and then keep their factors.
    """

    def __init__(self, point: Point, unit: Array, orderings: Orderings) -> None:
        self.point, self.orderings = point, orderings
        self.others, self.weights = np.flatnonzero(~point.model.smooth), point.stiffness
        straight = 1 + np.flatnonzero((self.weights[1:] == 0) & (point.slopes[1:] != 0))  # as in Huber's tails
        if straight.size:
            self.weights = self.weights.copy()
            self.weights[straight] = point.slopes[straight] / point.c[straight]
        matrix = point.gram(self.weights)
        self.diagonal = matrix.diagonal()
        self.factor = float((self.weights * point.c) @ point.c) or largest(self.diagonal * unit**2) or 1.0
        curved = self.diagonal * unit**2 > SMALLEST_ROW * self.factor
        self.unit = np.where(curved, np.sqrt(self.factor / self.diagonal), unit)
        self.diagonal, self.matrix = self.factor / self.unit**2, matrix.scaled(self.unit, 1 / self.factor)
        self._factored: tuple[Hessian | None, float, System] | None = None

    @cached_property
    def bends(self) -> Bends:
        """The curvature of the losses beyond that of the weights: one row for each block, and each of Huber's rows."""
        point, h = self.point, self.point.model.h.scalar
        rows = np.flatnonzero((h.q > 0) & np.isfinite(h.hi))
        single = from_counts(np.ones(rows.size), rows, np.ones(rows.size, int), h.size)
        Z, weights = point.concavity
        return Bends(stack([Z, single]), np.append(weights, (point.stiffness - self.weights)[rows]))

    def step(self, source: Subproblem, y: Array, gradient: Array) -> Answer | None:
        """From the point of `source`, which has that `gradient`. None if the model is not convex, or has no minimum."""
        point, slope = source.linearisation.point, gradient * self.unit / self.factor
        if self.others.size:
            problem, rows = self._condensed(source, slope)
            multipliers = np.append(1.0, y[self.others] * rows / self.factor)
            if not (solution := _constrained(problem, multipliers, source.B is None, self.orderings)):
                return None
            H, d, own = problem.B, solution[0], solution[1][1:] * self.factor / rows
        elif kkt := self._unconstrained(source):
            H, (d, own) = kkt.H, kkt.solve(-slope, NO_VALUES, CORRECTED_SOLVES * (point is self.point), MENDED_ERROR)
        else:
            return None
        y = point.slopes.copy()
        y[self.others] = own
        return Answer(d * self.unit, y, -self.factor * float(d @ (slope + H @ d / 2))) if all_finite(d) else None

    def is_convex(self, source: Subproblem, y: Array, slack: float, seed: int) -> bool:
        """Whether the exact Hessian, with the damping, is positive along the constraints whose y exceeds `slack`.

        Conjugate gradients from a random start cannot converge unless it is. They need only a few products with it,
        as the normal matrix is near it.
        """
        point, rng, damping = self.point, np.random.default_rng(seed), source.damping / self.diagonal
        if not (kkt := self._on_manifold(source, y, slack) if self.others.size else self._unconstrained(source)):
            return False
        times_W = point.trace.hessian_operator(y)

        def times(v: Array) -> Array:
            change = point.push(d := v * self.unit)
            image = point.pull(point.stiffness * change + point.concavity @ change) + times_W(d)
            return np.asarray(image * self.unit / self.factor + damping * v)

        start = point.pull(np.sqrt(self.weights / self.factor) * rng.normal(size=y.size)) * self.unit
        start += np.sqrt(damping) * rng.normal(size=start.size)  # each direction has an equal share
        return converges(times, lambda r: kkt.solve(r, np.zeros(kkt.k), 0)[0], start, OVERLOOKED / np.sqrt(start.size))

    def _on_manifold(self, source: Subproblem, y: Array, slack: float) -> System | None:
        problem, rows = self._condensed(source, 0 * self.unit)
        own = np.append(1.0, y[self.others] * rows / self.factor)
        face = problem.h.identify(problem.c - slack * problem.h.one_sided, np.where(np.abs(own) < slack, 0.0, own))
        return newton_system(problem, face, self.orderings)

    def _matrix(self, source: Subproblem) -> tuple[Refined, Array]:
        B = source.B and source.B.scaled(self.unit, 1 / self.factor)
        return Refined(self, B), source.damping / self.diagonal

    def _unconstrained(self, source: Subproblem) -> System | None:
        if not (self._factored and self._factored[0] is source.B and self._factored[1] == source.mu):
            H, damping = self._matrix(source)
            kkt = system(H, self.point.J[:0], self.orderings)
            kkt.primal_floor = GAUGE_SHIFT
            if not kkt.factor(damping, NO_VALUES, check=source.B is not None):
                return None
            self._factored = source.B, source.mu, kkt
        return self._factored[2]

    def _condensed(self, source: Subproblem, slope: Array) -> tuple[Scaled, Array]:
        """Row 0 has the slope, and the other terms follow it, with hard constraints. Also the sizes of their rows."""
        point, others = source.linearisation.point, self.others
        J = take_rows(point.J, others)
        sizes = row_maxima(absolute(J), self.unit)
        rows = np.where(sizes > SMALLEST_ROW, sizes, 1.0)
        weights = np.append(1.0, np.where(point.model.objective[others], 1 / self.factor, np.inf))
        h = Sum([point.h.scalar.restricted(np.append(0, others)).rescaled(weights, np.append(1.0, rows))])
        J = stack(
            [slope[None] if isinstance(J, np.ndarray) else sp.csr_array(slope[None]), scaled(J, 1 / rows, self.unit)]
        )
        c = np.append(0.0, source.c[others] / rows)
        return Scaled(h, c, J, *self._matrix(source), source, source.linearisation, self.factor), rows


def _constrained(problem: Scaled, y: Array, convex: bool, orderings: Orderings) -> tuple[Array, Array] | None:
    """From the manifold of y, or else by an interior-point method."""
    solution = active_set(problem, y, problem.c, ROUNDS, orderings)
    if solution or not convex or not (answer := interior_point(problem, TOLERANCE, False, orderings)):
        return solution
    d, y, _ = answer
    return active_set(problem, y, problem.c + problem.J @ d, POLISH_ROUNDS, orderings) or (d, y)
