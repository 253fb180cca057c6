"""Typical sizes of the variables, the rows of c and the objective.

Each is found from the model alone and changes with its unit, so that nothing built on them does.
"""

from __future__ import annotations

from copy import copy
from itertools import pairwise

import numpy as np

from cvxcomp.inner import limits
from cvxcomp.linalg.arrays import EPS, TINY, Array, column_maxima, largest
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point

NEGLIGIBLE = 1e-5  # a start this far below both its range and the other starts is a solver's zero
MOST_ABOVE_START = 30.0  # the range is only a hint: it is huge wherever a slope happens to vanish
MOST_FROM_ZERO = 1e7  # times the largest start: a range beyond this is that of a plateau
DRIFT = 4.0  # a variable may outgrow its unit by this factor before the scale is renewed
OBJECTIVE_DRIFT = 30.0
SHRINK = 100.0  # a unit this far above both the variable and its range is renewed too
# Of their first sizes. Without these floors, units would chase a solution at zero for ever.
LEAST_ROW, LEAST_OBJECTIVE = 1e-8, 1e-30
LONG_AXIS = 30  # entries; a shorter vector often mixes unlike quantities
UPPER_SHARE, LEVEL = 0.9, 0.3  # along a long axis, no unit is below LEVEL times this quantile
MOST_EQUILIBRATED = 10.0  # in one go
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
        self._spans = np.unique(
            [0, *(p.span.stop for p in model.layout), model.unknowns, model.n]
        )  # the lifted entries count as one
        sizes = self._row_sizes(point)
        size, span = np.abs(point.x) * ~self._residue(point.x), self._range(point, sizes)
        self._least_sizes = LEAST_ROW * sizes
        self._least_sizes[0] = LEAST_OBJECTIVE * sizes[0]
        most = 1.0 if model.tape.has_black_box else MOST_ABOVE_START
        unit = np.where(np.isinf(span), size, np.clip(span, size, most * size))
        whole = max(largest(size), 1.0)
        if (small := size <= NEGLIGIBLE * whole).any():
            span = np.minimum(span, self._range_by_curvature(point, sizes))
            span = np.where(np.isfinite(span), np.minimum(span, MOST_FROM_ZERO * whole), np.inf)
            unit = np.where(small & (size <= NEGLIGIBLE * np.where(np.isfinite(span), span, 0.0)), span, unit)
        unit = np.where(model.widths > 0, np.maximum(np.abs(point.x), model.widths), self._completed(unit))
        self.unit = self._consistent(point, unit)
        self.first_unit, self.objective = self.unit, 1.0
        self._measure(point)

    def of(self, model: Composite) -> Scale:
        """The same units for a feasibility problem of the model."""
        twin = copy(self)
        twin.model = model
        return twin

    def size(self, x: Array) -> Array:
        """The size of each variable at x."""
        size: Array = np.maximum(np.abs(x), FLOOR * self.unit)
        return size

    @property
    def box(self) -> Array:
        """The half-widths of a trust region of radius one."""
        return np.asarray((self.unit if self.enabled else 1.0) / np.sqrt(self.multiplicity))

    def length(self, d: Array) -> float:
        """The norm of the proximal term."""
        return float(np.sqrt(self.metric @ (d * d)))

    def follow(self, point: Point) -> bool:
        """Renew the sizes if the iterates have left them behind."""
        size, change = np.abs(point.x), self._change if self.model.affine else self.objective_change(point)
        drifted = change > 0 and not 1 / OBJECTIVE_DRIFT < change / self._change < OBJECTIVE_DRIFT
        if not drifted and not (size > DRIFT * self._extent).any() and not self.near_pole(point):
            return False
        span = np.maximum(self._range(point, np.maximum(self._row_sizes(point), self._least_sizes)), size)
        unit = np.where(self.unit > SHRINK * span, np.maximum(SHRINK * span, self.unit / SHRINK), self.unit)
        self.unit = self._consistent(point, np.maximum(unit, size))
        self._measure(point)
        return True

    def equilibrate(self, curvatures: Array) -> None:
        """Shrink the units of the stiffest variables, which otherwise set mu for all of them."""
        stiffness = np.abs(curvatures) * self.unit**2
        curved = stiffness[stiffness > 0]
        if curved.size and np.isfinite(curved).all():
            shrink = np.clip(np.sqrt(curved.min() / (stiffness + TINY)), 1 / MOST_EQUILIBRATED, 1.0)
            self.unit = self._coupled(self.unit * shrink)
            self.metric = self.multiplicity * self.objective / self.unit**2

    def objective_change(self, point: Point) -> float:
        """The most that the objective changes, to second order, when one variable moves by its unit."""
        slopes = point.steepness
        if point.stiffness.any():
            slopes = slopes + point.stiffness * self.rows_at(point) / np.sqrt(self.model.n)
        return largest(self.unit * point.pull_sizes(slopes))

    def rows_at(self, point: Point) -> Array:
        return point.push_sizes(self.unit)

    def near_pole(self, point: Point) -> bool:
        """Whether a constraint has come so near a pole that its slopes hold for only a sliver of a unit."""
        rows = self.model.penalised
        if not (self.model.tape.has_singularity and (SHRINK**2 * np.abs(point.x) < self.unit).any() and rows.any()):
            return False
        return bool((self.rows_at(point) > SHRINK**2 * limits.variation(point.trace, self.unit))[rows].any())

    def _measure(self, point: Point) -> None:
        model, self._extent = self.model, self.unit
        if (residue := (np.abs(point.x) <= EPS * self.unit) & (point.x != 0)).any() and not model.tape.has_black_box:
            cleaned = model.at(point.x * ~residue)  # or a product of two residues would give its row no size
            point = cleaned if cleaned.differentiable else point
        self._change = self.objective_change(point) or TINY
        bend = 0.0 if model.is_costly_fit else largest(self.unit * point.curvature_sizes(point.steepness, self.unit))
        change = max(self._change, bend)
        self.objective = change if change > TINY else abs(point.objective) or self.objective
        rows = model.h.uniform(np.maximum(self.rows_at(point), np.abs(point.c) * ~model.objective))
        self.rows = np.where(rows > 0, rows, np.where(point.trace.magnitude > 0, point.trace.magnitude, 1.0))
        self.rows = model.h.uniform(self.rows)
        self.metric = self.multiplicity * (self.objective / self.unit**2 if self.enabled else 1.0)
        self.typical_mu = 1.0 if self.enabled else self.objective / float(np.mean(self.unit**2))

    def _row_sizes(self, point: Point) -> Array:
        sizes = point.push_sizes(np.abs(point.x)) + np.abs(point.c)
        sizes[0] -= abs(point.c[0])  # the smooth summand, to which any constant may be added
        sizes[self.model.plain[0][self.model.roots == 0]] = 0.0  # x >= 0 and |x| hold no size
        if (residue := np.abs(point.x) * self._residue(point.x)).any():
            sizes[sizes <= 4 * point.push_sizes(residue)] = 0.0
        return sizes

    def _residue(self, x: Array) -> Array:
        """The entries that are what rounding has left of a zero, judged by the rest of their variable."""
        sizes = np.abs(x)
        return np.asarray(sizes <= EPS * np.maximum.reduceat(sizes, self._spans[:-1]).repeat(np.diff(self._spans)))

    def _range(self, point: Point, sizes: Array) -> Array:
        """How far each variable must move to change some row of c by that row's size."""
        inverse = 1 / np.where(sizes > 0, sizes, np.inf)
        if point.matrix_free and self.model.tape.has_dense_data and inverse.any():
            # A mean over the rows, as the largest entry of a column would need the Jacobian itself.
            inverse = np.minimum(inverse, 1 / np.median(sizes[sizes > 0]))
            return np.asarray(np.count_nonzero(inverse) / point.pull_sizes(inverse))
        return np.asarray(1 / column_maxima(point.abs_J, inverse))

    def _range_by_curvature(self, point: Point, sizes: Array) -> Array | float:
        """The same by curvature, for a variable at zero whose slopes may vanish by chance."""
        tape = self.model.tape
        if not tape.levels or tape.swept_chain or (point.matrix_free and tape.has_dense_data):
            return np.inf
        bend = abs(point.trace.hessian(1 / np.where(sizes > 0, sizes, np.inf)).matrix)
        return np.asarray(1 / np.nan_to_num(np.maximum(np.sqrt(bend.diagonal()), bend @ np.abs(point.x))))

    def _completed(self, unit: Array) -> Array:
        """Units for the entries that no row speaks of: the largest in their variable, or one."""
        unknown = ~(np.isfinite(unit) & (unit > 0))
        unit[unknown] = 0.0
        for start, stop in pairwise(self._spans) if unknown.any() else ():
            unit[start:stop][unknown[start:stop]] = largest(unit[start:stop]) or 1.0
        return unit

    def _levelled(self, unit: Array) -> Array:
        """Entries along a long axis are mostly samples of one quantity, and those near zero are so by chance."""
        for placement in self.model.layout:
            shape, part = placement.variable.shape, unit[placement.span]
            if max(shape, default=1) >= LONG_AXIS:
                part = part.reshape(shape, order="F") if part.size == placement.variable.size else part
                axis = int(np.argmax(part.shape))
                level = np.sort(part, axis).take([int(UPPER_SHARE * (part.shape[axis] - 1))], axis)
                np.maximum(part, LEVEL * level, out=part)
        return unit

    def _consistent(self, point: Point, unit: Array) -> Array:
        """Levelled and coupled units, with which a lifted variable can follow its kink however near zero that is."""
        unit = self._coupled(np.where(self.model.widths > 0, unit, self._levelled(unit.copy())))
        lifted = unit[self.model.unknowns :]
        np.maximum(lifted, self.model.lifted_sizes(point.x, unit), out=lifted)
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
                if part.catalogued:
                    mine = (rows >= block.start) & (rows < block.stop)
                    unit[entries[mine]] = part.uniform(sizes[block])[rows[mine] - block.start] / multiples[mine]
        return unit
