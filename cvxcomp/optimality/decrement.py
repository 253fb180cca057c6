"""Newton's decrement: how much a step could still gain from a point whose gradient is small entry by entry.

On the floor of a narrow valley each entry of the gradient g is small beside its terms, and yet g' M^-1 g / 2 is large.
Here M is the Hessian of the Lagrangian plus J' diag(w) J, where w is the curvature of h in a smooth row. A kink or a
constraint has the curvature that a barrier would give it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.inner.dense_chain import DenseChain
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import ROUNDING, TINY, Array, Matrix, accumulate, take_rows
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.linalg.narrow import NARROW, Narrow
from cvxcomp.model.point import Point

RESOLVED = 1e6  # times its rounding error: the least size that the objective is taken to have
CANCELLED = 1e-6  # of its terms: a smaller curvature is what a slope within tol leaves of none
NEGLIGIBLE = 1e-2  # of a direction's own slopes: a variable that adds less is left out, and so keeps its bounds
MOST_DENSE_WORK = 2e10  # multiplications in forming M, about a second


class Valley(NamedTuple):
    """The narrow directions at a point, as columns of `mixing`. Its other columns are those of the identity."""

    mixing: Matrix
    curvature: Array  # along each column
    noise: Array  # the relative error of the slopes along each column
    step: Array  # Newton's, within those directions
    gain: float  # the decrement's share in those directions
    hidden: Array  # the variables in a direction that is too narrow for double precision


def objective_terms(point: Point) -> float:
    """The sum of the sizes of the objective's nonlinear terms. Neither a constant nor the origin changes it."""
    tape = point.trace.tape
    computed = np.abs(point.trace.v) * tape.nonlinear
    smooth = tape.output.absolute.apply(computed)[0] if tape.levels else 0.0
    return float(smooth + np.abs(point.values[1:]) @ point.model.objective[1:])


def objective_rounding(point: Point, y: Array) -> float:
    """The rounding error in the Lagrangian."""
    rounding = ROUNDING * (point.trace.push(np.abs(point.x), True) + point.trace.magnitude)
    return float((np.maximum(np.abs(y), point.steepness) + point.stiffness * rounding) @ rounding) + point.own_rounding


def least_gain(point: Point, y: Array, tol: float) -> float:
    """The least decrease that counts."""
    return _least_gain(_terms(point, y), objective_rounding(point, y), tol)


def _least_gain(terms: float, rounding: float, tol: float) -> float:
    return tol * terms + rounding + TINY


def _terms(point: Point, y: Array) -> float:
    """A linear objective has no size but that of its variables."""
    terms = objective_terms(point) or float(point.push_sizes(np.maximum(np.abs(point.x), point.model.widths))[0])
    return terms + float(np.abs(y) @ point.violations)


def _holding(point: Point, size: Array, terms: float) -> Array:
    """Weights with which equalities hold without a multiplier: they curve as the objective does in their variables."""
    rows = point.push_sizes(size)
    change = size * point.pull_sizes(point.stiffness * rows)
    if point.model.tape.exact_hessian:
        change += size * point.curvature_sizes(point.slopes * point.model.objective, size)
    return np.where(rows > 0, point.push_sizes(size * (terms + change)) / rows / rows / rows, 0.0)


class Decrement:
    """A gain counts from `least_gain`. `noise` is the rounding error in each entry of the gradient J' y."""

    def __init__(self, point: Point, y: Array, pattern: Array, unit: Array, tol: float, orderings: Orderings) -> None:
        self._orderings = orderings
        # In a large fit the residuals' own curvature costs several steps, and is small beside J' diag(w) J.
        self._exact = point.model.tape.exact_hessian and not (
            point.model.is_costly_fit and not point.model.penalised.any()
        )
        model, rounding = point.model, objective_rounding(point, y)
        self.point, self.y, self.gradient = point, y, point.pull(y)
        self._relative_noise = np.full(model.n, ROUNDING)
        self._relative_noise[: model.layout.size] += model.layout.coordinates.noise
        self.noise = self._relative_noise * point.trace.pull(np.abs(y), True)
        self.own_terms = _terms(point, y)
        self.least_gain = _least_gain(self.own_terms, rounding, tol)
        self.terms = self.own_terms + RESOLVED * rounding + TINY
        pressure = np.where(model.objective, point.steepness, model.h.uniform(np.abs(y)))
        self._unit_of_x, self._pressed = unit, np.where(model.smooth, point.stiffness, pressure**2 / self.terms)
        slack = model.h.one_sided & ~model.objective & (pattern != 0) & (point.c < 0)
        self._pressed[slack] += self.least_gain / point.c[slack] ** 2
        self._floor = model.n * self.noise**2 / self.least_gain  # with this curvature, rounding errors gain nothing

    @cached_property
    def weights(self) -> Array:
        """w. That of an equality without a multiplier costs a Hessian, which most points do not need."""
        point, model = self.point, self.point.model
        if not (equal := ~model.objective & model.scalar & ~model.h.one_sided).any():
            return self._pressed
        size = np.maximum(np.abs(point.x), self._unit_of_x)
        return np.asarray(np.maximum(self._pressed, equal * _holding(point, size, self.terms)))

    @property
    def plainly_small(self) -> bool:
        """Whether the rows of one variable, and rounding, bound the decrement without a factorisation."""
        return bool(np.sum(self.gradient**2 / (self._by_own_rows + self._floor + TINY)) <= 2 * self.least_gain)

    @property
    def may_be_narrow(self) -> bool:
        """False if those rows alone rule out a narrow direction."""
        sizes = self.point.pull_sizes(np.sqrt(self.weights)) ** 2 + self.point.pull_sizes(self.y) ** 2 / self.terms
        return self.gradient.size > 1 and bool((self._by_own_rows <= NARROW * sizes).any())

    @cached_property
    def _by_own_rows(self) -> Array:
        rows, entries, multiples = self.point.model.plain
        return accumulate(entries, self._pressed[rows] * multiples**2, self.gradient.size)

    @property
    def affordable(self) -> bool:
        """Whether M is worth forming."""
        model = self.point.model
        large = float(model.n) ** 2 * model.m > MOST_DENSE_WORK
        if large and (model.tape.has_dense_data or isinstance(model.tape.chain, DenseChain)):
            return False
        return bool(np.isfinite(self.matrix.norm()))

    @cached_property
    def available(self) -> bool:
        """Whether it can be factored too."""
        return self.affordable and self._narrow.factored

    @property
    def is_narrow(self) -> bool:
        return bool(self._narrow.entries.size)

    @cached_property
    def matrix(self) -> Hessian:
        point, rows = self.point, np.flatnonzero(self.weights)
        if point.model.is_costly_fit and not self._exact:
            return point.gram(self.weights)
        W = point.hessian(self.y) if self._exact else Hessian.zero(point.J)
        return W.plus(take_rows(point.J, rows), self.weights[rows])

    @cached_property
    def curvature(self) -> Array:
        """Along each variable."""
        return np.asarray(np.abs(self.matrix.diagonal()) + self._floor)

    @property
    def own_curvature(self) -> Array:
        """The same for the objective alone."""
        point, objective = self.point, self.point.model.objective
        W = point.hessian(self.y * objective).diagonal() if self._exact else 0.0
        return np.asarray(np.abs(W + (self.weights * objective) @ (point.J * point.J)) + TINY)

    @cached_property
    def gain(self) -> float:
        """g' M^-1 g / 2, without the directions in which the slope is mere rounding."""
        return abs(float(self.gradient @ self._wide_step)) / 2 + (
            self.valley.gain if self._slopes_along_valley else 0.0
        )

    @property
    def step(self) -> Array:
        """-M^-1 g, likewise."""
        return self._wide_step + self.valley.step if self._slopes_along_valley else self._wide_step

    @cached_property
    def _wide_step(self) -> Array:
        return np.asarray(-self._narrow.solve(self.gradient * self._unit) * self._unit)

    @cached_property
    def _slopes_along_valley(self) -> bool:
        """Whether the gradient that is left after that step could gain anything. It spares finding the directions."""
        entries, unit = self._narrow.entries, self._unit
        if not entries.size:
            return False
        left = self.gradient + self._times(self._wide_step / (unit + TINY)) / (unit + TINY)
        return bool(np.sum((left**2 / (self._by_own_rows + self._floor + TINY))[entries]) > self.least_gain)

    @cached_property
    def valley(self) -> Valley:
        narrow, unit, n = self._narrow, self._unit, self._unit.size
        rows, columns, values = [np.arange(n)], [np.arange(n)], [np.ones(n)]
        curvature, noise = self.curvature.copy(), self._relative_noise - ROUNDING
        step, hidden = np.zeros(n), np.zeros(n, bool)
        for v, entries, bend, resolved, nested in narrow.directions(self._times, self._rounding):
            d = v * unit
            slope, floor = narrow.sums(self.gradient * d), narrow.sums(self._floor * d**2)
            sloping = np.abs(slope) > narrow.sums(self.noise * np.abs(d))
            lengths = -slope * sloping / (np.abs(bend) + floor + TINY)
            step += lengths[narrow.block] * d
            involved = np.abs(v) > np.maximum(NEGLIGIBLE * np.sqrt(np.abs(bend)), ROUNDING)[narrow.block]
            kept = (resolved | sloping) & (entries >= 0)
            hidden |= involved & (nested & ~sloping)[narrow.block]
            curvature[entries[kept]] = (np.abs(bend) + floor)[kept] / unit[entries[kept]] ** 2
            noise[entries[kept]] = np.fmin(np.sqrt(self._column_noise(v) / np.abs(bend)), 1.0)[kept]
            others = np.flatnonzero(involved & kept[narrow.block] & (entries[narrow.block] != np.arange(n)))
            column = entries[narrow.block[others]]
            rows, columns, values = [*rows, others], [*columns, column], [*values, d[others] / unit[column]]
        mixing = sp.csr_array((np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))), (n, n))
        return Valley(mixing, curvature, noise, step, -float(self.gradient @ step) / 2, hidden)

    @cached_property
    def _unit(self) -> Array:
        """In these units M has a diagonal of ones. A variable with the unit zero stays out."""
        return np.where((self.curvature > TINY) & self.point.model.movable, self.curvature**-0.5, 0.0)

    @cached_property
    def _narrow(self) -> Narrow:
        M = self.matrix.scaled(self._unit)
        return Narrow(M.shifted(1 - np.abs(M.diagonal())), self._orderings)

    def _times(self, v: Array) -> Array:
        """The product with M in those units, through the tape, which keeps the digits that M has lost."""
        point, d = self.point, v * self._unit
        change = point.push(d)
        image = point.pull(self.weights * change + (point.concavity @ change if self._exact else 0.0))
        if self._exact and point.model.tape.levels:
            image = image + point.trace.hessian_products(self.y, [d])[0]
        return np.asarray(image * self._unit)

    def _rounding(self, v: Array) -> Array:
        """The error of v' M v, by block."""
        trace, error = self.point.trace, self._column_noise(v)
        if any(level.implicit for level in trace.tape.levels):  # the terms of their curvature are not at hand
            return error + CANCELLED * self._narrow.sums(v**2)
        return error + (trace.curvature_terms(self._curvature_errors, v * self._unit) if self._exact else 0.0)

    @cached_property
    def _curvature_errors(self) -> list[Array]:
        """Those of each level's second derivatives. Where residuals or multipliers vanish, these are all error."""
        point, trace = self.point, self.point.trace
        rows = trace.push(np.abs(point.x), True) + trace.magnitude + TINY
        y = CANCELLED * np.abs(self.y) + np.where(
            point.model.smooth, point.stiffness * ROUNDING * rows, self.least_gain / rows
        )
        return trace.curvatures(trace.adjoints(y, True) + ROUNDING * trace.adjoint_errors(self.y))

    def _column_noise(self, v: Array) -> Array:
        """What the rounding of J alone adds to it."""
        return self._narrow.sums((self._relative_noise * v) ** 2)
