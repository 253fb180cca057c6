"""The test behind `optimal`: is y a subgradient of h near c(x), with J' y = 0?

Every error is divided by the size of the terms that it comes from, so units cancel. The test looks at
the point alone: the step, mu and the iteration count play no part.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxcomp.inner import limits
from cvxcomp.linalg.arrays import EPS, TINY, UNDERFLOW, Array, largest
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point, probe_directions
from cvxcomp.model.scaling import Scale
from cvxcomp.subproblem.problem import SMALLEST_ROW, Step

CONSTANT_SHARE = 1e-2  # of a row's terms: what its size is where its slopes vanish
CURVATURE_SHARE = 0.1  # of the Hessian: leaves a margin for narrow valleys
ROUNDING = 16 * EPS  # what a sum of products is taken to be off by
WEAK = 1e-3  # times tol: a force this far below the largest is lost among the multipliers' errors
LARGEST_MULTIPLIER = 1e2  # times the objective's force: larger ones must not hide its gradient
FLAT_FROM = 1e-3  # of the largest force: above this residual, no variable is let off
SECANT, SECANT_FROM = 1e-5, 1e-4  # of a variable's size; and the error or step from which one is worth taking
PROBE = 0.05  # of a variable's size: within this, a degenerate minimum's slope changes sign
UNMOVED = 1e-6  # of the rise over that distance: a variable whose part is less is still on its plateau


@dataclass(frozen=True, eq=False)
class Certificate:
    y: Array  # the multipliers that were tested
    stationarity: float
    flat_stationarity: float  # the same, if variables that hardly matter are let off
    violations: Array  # each relative to its row
    pattern: Array  # the manifold
    noise: Array  # the rounding error in each row of c

    @property
    def infeasibility(self) -> float:
        return largest(self.violations)

    @property
    def error(self) -> float:
        return max(self.stationarity, self.infeasibility)


class Yardstick:
    """The sizes against which one point is judged. A weight of zero on the objective drops it."""

    def __init__(self, model: Composite, point: Point, y: Array, weights: Array, scale: Scale, tol: float) -> None:
        self.model, self.point, self.tol, self.aim = model, point, tol, weights[0]
        self.size = scale.size(point.x)
        self.reach = point.push_sizes(self.size)
        if model.tape.has_singularity and (self.size > 2 * np.abs(point.x)).any():
            self.reach = np.minimum(
                self.reach, limits.reach(point.trace, self.size) + point.push_sizes(np.abs(point.x))
            )
        self.noise = ROUNDING * (self.reach + point.trace.magnitude)
        own_rows = self.reach + CONSTANT_SHARE * point.trace.magnitude
        rows = model.h.uniform(own_rows)
        self.rows = np.where(rows > SMALLEST_ROW, rows, 1.0)
        self.counted = model.objective if self.aim else np.isfinite(weights) & ~model.objective
        self.weights = np.where(self.counted, weights, 0.0)
        self.steepness = self.weights * model.h.steepness(point.c)
        self.stiffness = self.weights * model.h.stiffness(point.c)
        self.slopes = self.aim * model.h.smooth_slope(point.c)

        own_rows[0] = self.reach[0]  # any constant may be added to the smooth summand
        self.unit = max(largest(y * own_rows), largest(self.steepness * own_rows)) or 1.0
        self.h, self.z = point.h.rescaled(weights / self.unit, self.rows), point.c / self.rows
        self.given = self.h.admissible(y * self.rows / self.unit)
        self.face = self.h.identify(self.z, self.given)
        tight = self.h.tight(self.z, tol * np.where(model.smooth, 0.0, own_rows / self.rows))
        self.pattern = np.where(tight, np.int8(0), self.face.pattern)
        self.active = (model.h.uniform(1.0 * (self.face.pattern == 0)) > 0) & ~model.smooth
        # The multipliers of a kink may be all but zero, and still be off by a share of its weight.
        self.kinks = self.steepness * ((self.face.pattern == 0) & ~model.smooth)
        for block, part in model.h:
            if not part.catalogued:  # its own curvature is hidden from the tape
                self.kinks[block] = self.steepness[block] * CURVATURE_SHARE / WEAK
            elif part.curved:  # its multipliers turn as one vector, so the largest sets the error of all
                shared = part.uniform(np.abs(y[block])) * self.counted[block] * CURVATURE_SHARE / WEAK
                self.kinks[block] = np.maximum(self.kinks[block], shared)
        # A variable held by a bound can bear any force, so that force is no measure of the others.
        self.free = np.arange(model.n) < model.layout.size
        plain, entries, _ = model.plain
        self.free[entries[(self.active & model.scalar)[plain]]] = False

    def on_manifold(self) -> tuple[Array, float]:
        """The nearest multipliers that belong to the manifold, and the distance of c from it."""
        face, z = self.face, self.z
        distance = largest(face.residual(z)[face.compliance == 0])
        if self.h.curved:
            distance = max(distance, max(largest((z - face.point)[rows]) for rows, part in self.h if part.curved) ** 2)
        y = self.unscaled(face.subgradient(z, self.given))
        if self.aim and not (self.steepness * self.reach).any() and not self.stiffness.any():
            y = y * self.counted  # the objective has no slope, so the constraints need not push back
        return y, distance

    def unscaled(self, y: Array) -> Array:
        return np.where(self.model.smooth, self.slopes, y * self.unit / self.rows)

    def errors(self, y: Array, step: Step | None, distance: float | None) -> tuple[float, float]:
        """The stationarity, and the same if variables that hardly matter are let off.

        Without a `distance` from a manifold, the duality gap alone must show that y is a subgradient.
        """
        tape, exact = self.model.tape, self.point.curvature_sizes(y, self.size)
        if not tape.exact_hessian and (step is None or largest(step.d / self.size) <= SECANT_FROM):
            return self._errors(y, step, distance, self._secant_curvature(y))
        errors = self._errors(y, step, distance, exact)
        if tape.has_singularity and errors[1] <= SECANT_FROM:
            # Next to a pole the curvature is huge, yet no stationary point is near. A secant shows that.
            confirmed = 4 * self._secant_curvature(y)
            if (confirmed < exact).any():
                return self._errors(y, step, distance, np.minimum(exact, confirmed))
        return errors

    def _secant_curvature(self, y: Array) -> Array:
        """What `Point.curvature_sizes` estimates, from the gradient a short way off."""
        point, change = self.point, np.zeros(self.size.size)
        for direction in probe_directions(self.size):
            probes = (self.model.tape.at(point.x + sign * SECANT * direction) for sign in (1, -1))
            if probe := next((probe for probe in probes if probe.differentiable), None):
                change = np.maximum(change, np.abs(probe.pull(y) - point.pull(y)) / SECANT)
        return change

    def _errors(self, y: Array, step: Step | None, distance: float | None, curvature: Array) -> tuple[float, float]:
        point, size, tol = self.point, self.size, self.tol
        pulls, others = np.abs(y) * self.counted, y * ~self.counted
        squared = self.stiffness.any()
        residual = point.pull(y)
        own = point.pull_sizes(pulls + WEAK * self.kinks + (self.stiffness * self.noise / tol if squared else 0.0))
        first_order = own * np.abs(point.x)
        curvature = CURVATURE_SHARE * curvature
        force = max(largest(first_order * self.free), largest(self.stiffness * self.reach**2) / max(size.size, 1))
        if others.any() and largest(curvature * size * self.free) > LARGEST_MULTIPLIER * force:
            native = np.minimum(curvature, CURVATURE_SHARE * point.curvature_sizes(y * self.counted, size))
            native = native if self.model.tape.exact_hessian else curvature
            force = max(force, largest(native * size * self.free), largest(own * size * self.free))
            curvature = np.minimum(curvature, native + LARGEST_MULTIPLIER * force / size)
        force = max(force, largest(curvature * size * self.free))
        worth = force or (0.0 if self.model.tape.has_singularity else largest(own * size))  # a pole's slope is no size
        force = force or largest(own * size)
        borne = point.pull_sizes(others) if others.any() else np.zeros(size.size)
        bearable = np.where(self.free, np.minimum(borne, LARGEST_MULTIPLIER * force / size), borne)
        scale = own + curvature + bearable + ROUNDING / tol * borne
        if (held := self.active & ~self.counted).any():
            scale += point.pull_sizes(held * (WEAK * force) / self.rows)
        errors = np.where(point.stranded(y, size, UNDERFLOW), 1.0, np.abs(residual) / (scale + TINY))

        value = float(pulls[1:] @ np.abs(point.c[1:]) + (curvature * self.free) @ size)
        if distance is None:
            value += float(pulls[0] * point.push_sizes(np.abs(point.x))[0] + WEAK * self.kinks @ self.reach)
        else:
            value += float(first_order.sum() + np.minimum(self.kinks, self.steepness) @ self.reach) + worth
        gap = _gap(self.model, point, y, self.weights, step) - float(
            np.abs(y) @ (ROUNDING * point.trace.magnitude if self.model.tape.has_singularity else self.noise)
        )
        rest = max(distance or 0.0, gap / (value + TINY))
        strict = max(rest, largest(errors))
        if strict <= tol or largest(residual * size) >= FLAT_FROM * force or rest > FLAT_FROM:
            return strict, strict
        forces = borne + point.pull_sizes(pulls)
        flat = max(rest, largest(np.minimum(errors, forces * size / (WEAK * force + TINY))))
        signs = np.where(errors > tol, np.copysign(1.0, residual), 0.0)
        bracketed = flat <= tol and _brackets(self.model, point, y, signs, size, self.aim)
        return flat if bracketed else strict, flat


def certify(test: Yardstick, step: Step | None, convex: bool) -> Certificate:
    """Judge a point with the multipliers of its test, which come from `step` if there is one."""
    y, distance = test.on_manifold()
    stationarity, flat = test.errors(y, step, distance)
    if stationarity > test.tol and step is not None and (convex or not test.h.catalogued):
        # Here a small duality gap bounds the error in the value, also where no manifold is clear.
        near = test.unscaled(test.given)
        if (other := test.errors(near, step, None))[0] < stationarity:
            y, (stationarity, flat) = near, other
    if not test.h.catalogued:
        doubt = np.inf if step is None else step.error
        stationarity, flat = max(stationarity, doubt), max(flat, doubt)
    stationarity, flat = (np.inf if np.isnan(error) else error for error in (stationarity, flat))
    return Certificate(y, stationarity, flat, test.point.violations / test.rows, test.pattern, test.noise)


def _gap(model: Composite, point: Point, y: Array, weights: Array, step: Step | None) -> float:
    """How far y is from being a subgradient at c itself, in the objective's units."""
    terms = np.where(model.smooth, 0.0, weights * point.model_values - y * point.c)
    gap = float(np.abs(terms[: model.h.scalar.size]).sum())
    for rows, part in list(model.h)[1:]:
        if part.catalogued or step is None:
            gap += abs(float(terms[rows].sum()))
        else:
            there = weights[rows] @ np.nan_to_num(part.values(step.z[rows]), posinf=0.0) - y[rows] @ step.z[rows]
            gap += abs(float(terms[rows].sum() - there))
    return gap


def _brackets(model: Composite, point: Point, y: Array, signs: Array, size: Array, weight: float) -> bool:
    """Whether a slope changes sign a little way downhill: it does at a degenerate minimum, not on a plateau."""
    d = -PROBE * size * signs
    probe = model.tape.at(point.x + d)
    if not probe.differentiable:
        return False
    y = np.where(model.smooth, weight * model.h.smooth_slope(probe.value), y)
    rises = (probe.pull(y) * d)[d != 0]
    unmoved = (rises <= 0) & (-rises < UNMOVED * rises.sum())  # one variable's rise must not speak for these
    return bool(rises.sum() > 0 and not unmoved.any())
