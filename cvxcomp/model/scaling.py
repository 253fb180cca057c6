"""Typical sizes of the variables, the rows of c and the objective.

Each is found from the model alone and changes with its unit, so that nothing built on them does.
"""

from __future__ import annotations

import numpy as np

from cvxcomp.arrays import TINY, Array, column_maxima, largest
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point

NEGLIGIBLE = 1e-8  # a start this far below a variable's reach says nothing about its size
MOST_ABOVE_START = 30.0  # reach is only a hint: it is huge wherever a slope happens to vanish
DRIFT = 4.0  # a variable may outgrow its unit by this factor before the scale is renewed
OBJECTIVE_DRIFT = 30.0
SHRINK = 100.0  # a unit this far above both the variable and its reach is renewed too
FLOOR = 1e-2  # of a unit: the size at which a variable counts as zero
LIFTED_METRIC = 1e-6  # a lifted variable belongs to h, so the proximal term all but ignores it


class Scale:
    """`unit` for each variable, `rows` for each row of c, and `objective`.

    The proximal term is mu / 2 times the sum of `metric` d^2. With `enabled` off, the metric is
    Euclidean and penalties are unweighted; the sizes then serve only rounding and the stopping test.
    """

    def __init__(self, model: Composite, point: Point, enabled: bool) -> None:
        self.model, self.enabled = model, enabled
        self.multiplicity = np.maximum(model.multiplicity, LIFTED_METRIC)
        size, reach = np.abs(point.x), self._reach(point)
        known = size > NEGLIGIBLE * np.where(np.isfinite(reach), reach, 0.0)
        unit = np.where(known, np.clip(reach, size, MOST_ABOVE_START * size), reach)
        unit = np.where(known & np.isinf(reach), size, unit)
        self.unit = self._coupled(self._completed(unit))
        self.first_unit, self.objective = self.unit, 1.0
        self._measure(point)

    def size(self, x: Array) -> Array:
        """The size of each variable at x."""
        return np.asarray(np.abs(x) + FLOOR * self.unit)

    def length(self, d: Array) -> float:
        """The norm of the proximal term."""
        return float(np.sqrt(self.metric @ (d * d)))

    def follow(self, point: Point, force: float) -> bool:
        """Renew the sizes if the iterates have left them behind. `force` is the objective's at the point."""
        size = np.abs(point.x)
        drifted = force > 0 and not 1 / OBJECTIVE_DRIFT < force / self._force < OBJECTIVE_DRIFT
        if not drifted and (size <= DRIFT * self.unit).all():
            return False
        reach = np.maximum(self._reach(point), size)
        unit = np.where(self.unit > SHRINK * reach, np.maximum(SHRINK * reach, self.unit / SHRINK), self.unit)
        self.unit = self._coupled(np.maximum(unit, size))
        self._measure(point)
        return True

    def force(self, point: Point) -> float:
        """The most that the objective changes, to second order, when one variable moves by its unit."""
        model = self.model
        slopes = np.where(model.objective, model.h.steepness(point.c), 0.0)
        stiffness = model.h.stiffness(point.c)
        if stiffness.any():
            slopes += stiffness * self.rows_at(point) / np.sqrt(model.n)
        return largest(self.unit * point.pull_sizes(slopes))

    def rows_at(self, point: Point) -> Array:
        return point.push_sizes(self.unit)

    def _measure(self, point: Point) -> None:
        model = self.model
        self._force = self.force(point) or TINY
        slopes = np.where(model.objective, model.h.steepness(point.c), 0.0)
        force = max(self._force, largest(self.unit * point.curvature_sizes(slopes, self.unit)))
        self.objective = force if force > TINY else abs(point.objective) or self.objective
        rows = model.h.uniform(np.maximum(self.rows_at(point), point.violations))
        self.rows = np.where(rows > 0, rows, np.where(point.trace.magnitude > 0, point.trace.magnitude, 1.0))
        self.rows = model.h.uniform(self.rows)
        self.metric = self.multiplicity * (self.objective / self.unit**2 if self.enabled else 1.0)
        self.typical_mu = 1.0 if self.enabled else self.objective / float(np.mean(self.unit**2))

    def _reach(self, point: Point) -> Array:
        """How far each variable must move to change some row of c by that row's own size."""
        model = self.model
        sizes = point.push_sizes(np.abs(point.x)) + np.abs(point.c)
        sizes[0] -= abs(point.c[0])  # the smooth summand, to which any constant may be added
        rows, _, _ = model.plain
        sizes[rows[model.roots == 0]] = 0.0  # x >= 0 and |x| hold no size
        if point.matrix_free and model.tape.has_dense_data:
            inverse = 1 / np.where(sizes > 0, sizes, np.inf)
            typical = np.median(sizes[sizes > 0]) if inverse.any() else 1.0
            inverse = np.minimum(inverse, 1 / typical)
            return np.asarray(np.count_nonzero(inverse) / (point.pull_sizes(inverse) + 0.0 * TINY) if inverse.any() else np.full(model.n, np.inf))
        return np.asarray(1 / column_maxima(point.abs_J, 1 / np.where(sizes > 0, sizes, np.inf)))

    def _completed(self, unit: Array) -> Array:
        """Units for the variables that no row speaks of: those of their neighbours."""
        known = np.isfinite(unit) & (unit > 0)
        if not known.all():
            for span in [*(placement.span for placement in self.model.layout), slice(None)]:
                part, have = unit[span], known[span]
                if have.any() or span == slice(None):
                    part[~have] = np.median(part[have]) if have.any() and span != slice(None) else 1.0
                    have[:] = True
        return unit

    def _coupled(self, unit: Array) -> Array:
        """Variables under one norm or one matrix function share a unit, which keeps its prox exact."""
        rows, entries, multiples = self.model.plain
        coupled = rows >= self.model.h.scalar.size
        if coupled.any():
            rows, entries, multiples = rows[coupled], entries[coupled], np.abs(multiples[coupled])
            sizes = np.zeros(self.model.m)
            sizes[rows] = unit[entries] * multiples
            for block, part in self.model.h:
                if part.curved:
                    mine = (rows >= block.start) & (rows < block.stop)
                    unit[entries[mine]] = part.uniform(sizes[block])[rows[mine] - block.start] / multiples[mine]
        return unit
