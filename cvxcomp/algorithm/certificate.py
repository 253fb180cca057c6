"""The test behind `optimal`: is y a subgradient of h near c(x), with J' y = 0?

Every error is divided by the size of the terms that it comes from, so units cancel. The test looks at
the point alone: the step, mu and the iteration count play no part.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxcomp.arrays import EPS, TINY, Array, largest
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.subproblem.problem import SMALLEST_ROW, Step

CONSTANT_SHARE = 1e-2  # of a row's terms: what its size is where its slopes vanish
CURVATURE_SHARE = 0.1  # of the Hessian: leaves a margin for narrow valleys
ROUNDING = 16 * EPS  # what a sum of products is taken to be off by
WEAK = 1e-3  # times tol: a force this far below the largest is lost among the multipliers' errors
LARGEST_MULTIPLIER = 1e2  # times the objective's force: larger ones must not hide its gradient
PROBE = 0.05  # of a variable's size: within this, a degenerate minimum's slope changes sign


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


def certify(
    model: Composite,
    point: Point,
    y: Array,
    weights: Array,
    scale: Scale,
    tol: float,
    step: Step | None,
    convex: bool,
) -> Certificate:
    """Test multipliers y, which come from `step` if there is one. A weight of zero drops the objective."""
    c, size = point.c, scale.size(point.x)
    counted = model.objective if weights[0] else np.isfinite(weights) & ~model.objective
    reach = point.push_sizes(size)
    rows = reach + CONSTANT_SHARE * point.trace.magnitude
    own_rows, rows = rows, model.h.uniform(rows)
    rows = np.where(rows > SMALLEST_ROW, rows, 1.0)
    noise = ROUNDING * (reach + point.trace.magnitude)
    finite = np.where(counted, weights, 0.0)
    steepness, stiffness = finite * model.h.steepness(c), finite * model.h.stiffness(c)

    unit = max(largest(y * reach), largest(steepness * reach)) or 1.0
    h = point.h.rescaled(weights / unit, rows)
    z, given = c / rows, h.admissible(y * rows / unit)
    face = h.identify(z, given)
    tight = h.tight(z, tol * np.where(model.smooth, 0.0, own_rows / rows))
    pattern = np.where(tight, np.int8(0), face.pattern)
    active = (model.h.uniform(1.0 * (face.pattern == 0)) > 0) & ~model.smooth
    distance = largest(face.residual(z)[face.compliance == 0])
    if h.curved:
        distance = max(distance, max(largest((z - face.point)[r]) for r, part in h if part.curved) ** 2)
    slopes = weights[0] * model.h.smooth_slope(c)
    kinks = np.where(active & model.scalar, steepness, 0.0)
    if not model.h.convex or model.h.curved:
        kinks = np.where(active & (model.h.uniform(1.0 * (face.pattern != 0)) == 0), steepness, kinks)

    def measure(y: Array, distance: float | None) -> tuple[float, float]:
        pulls = np.where(counted, np.abs(y), 0.0)
        curvature = CURVATURE_SHARE * point.curvature_sizes(y, size)
        residual, own = (
            point.pull(y),
            point.pull_sizes(pulls + (stiffness * noise if stiffness.any() else 0.0) / tol),
        )
        energy = (pulls + kinks) * reach
        force = max(largest(energy + stiffness * reach**2 / size.size), largest(curvature * size))
        forces = own
        if (others := ~counted & (y != 0)).any() or active.any():
            borne = point.pull_sizes(y * others) if others.any() else 0.0
            forces = own + borne
            own = own + np.minimum(borne, LARGEST_MULTIPLIER * force / size) + ROUNDING / tol * borne
            own += point.pull_sizes(active * (WEAK * force) / rows)
        errors = np.abs(residual) / (own + curvature + TINY)
        value = float(energy.sum() + curvature @ size + tol * stiffness @ reach**2)
        if distance is None:  # the gap stands alone, so it is held to the objective's own size
            value, distance = float(pulls[1:] @ np.abs(c[1:]) + pulls[0] * reach[0] + curvature @ size), 0.0
        gap = _gap(model, point, y, finite, step) - float(np.abs(y) @ noise)
        rest = max(distance, gap / (value + TINY))
        weak = np.minimum(errors, forces * size / (WEAK * force + TINY))
        flat = max(rest, largest(weak))
        if flat <= tol < largest(errors) and _brackets(model, point, y, residual * (errors > tol), size, weights[0]):
            return flat, flat
        return max(rest, largest(errors)), flat

    snapped = np.where(model.smooth, slopes, face.subgradient(z, given) * unit / rows)
    if weights[0] and not (steepness * reach).any() and not stiffness.any():
        snapped = slopes  # the objective has no slope, so every feasible point is stationary
    best, (stationarity, flat) = snapped, measure(snapped, distance)
    if stationarity > tol and step is not None and (convex or not h.catalogued):
        # Here a small duality gap bounds the error in the value, also where no manifold is clear.
        near = np.where(model.smooth, slopes, given * unit / rows)
        if (other := measure(near, None))[0] < stationarity:
            best, (stationarity, flat) = near, other
    if not h.catalogued:
        doubt = np.inf if step is None else step.error
        stationarity, flat = max(stationarity, doubt), max(flat, doubt)
    stationarity, flat = (np.inf if np.isnan(error) else error for error in (stationarity, flat))
    return Certificate(best, stationarity, flat, point.violations / rows, pattern, noise)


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


def _brackets(model: Composite, point: Point, y: Array, slope: Array, size: Array, weight: float) -> bool:
    """Whether a slope changes sign a little way downhill: it does at a degenerate minimum, not on a plateau."""
    d = -PROBE * size * np.sign(slope)
    probe = model.tape.at(point.x + d)
    if not probe.differentiable:
        return False
    y = np.where(model.smooth, weight * model.h.smooth_slope(probe.value), y)
    return bool((probe.pull(y) * d)[d != 0].sum() > 0)
