"""The KKT residuals behind `optimal`: is y a subgradient of h near c(x), with J' y = 0?

Each is divided by the size of the terms that it comes from, so units cancel. For a program that minimises c_0
subject to c_i <= 0 or c_i = 0, with y_0 = 1 and the Hessian W of y . c, these must hold entry by entry:

    violation <= tol r / 2      |c_i| <= tol r_i where y_i != 0      |J' y| <= tol T
    sum over i > 0 of |y_i c_i| <= tol (A . |x| + K . s) + 16 eps |y| . (|J| s + t)

    s     max(|x|, unit / 100), the size of each variable
    r     |J| s + t / 100, the size of each row, where t sums the sizes of its terms
    A, B  |grad c_0|, and |J|' |y| without row 0
    K     max(|W s|, |W (s sin j^2)|) / 10, the curvature along two directions
    F     the largest entry of A s and of min(K, K_0) s, where K_0 is the K of c_0 alone
    T     A + min(K + B, 100 F / s) + 16 eps B / tol + |J|' (F / 1000 r) over the active rows

The cap of 100 F / s, which also applies to K in the sum, keeps a huge multiplier from hiding the gradient. A variable
on a bound has no cap, and is left out of F and of K . s. For any other h, y must be a subgradient within tol r of c,
and A is |J|' |y| over the objective's rows, where an active kink adds a thousandth of its weight to |y|.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcomp.linalg.arrays import EPS, ROUNDING, SMALLEST_ROW, TINY, UNDERFLOW, Array, largest
from cvxcomp.model.point import Point
from cvxcomp.optimality import degenerate
from cvxcomp.outer.robust import Robust
from cvxcomp.subproblem.problem import Step

CONSTANT_SHARE = 1e-2  # of a row's terms: what its size is where its slopes vanish
CURVATURE_SHARE = 0.1  # of the Hessian: leaves a margin for narrow valleys
WEAK = 1e-3  # of its largest possible size: an active row's multiplier is not known better than tol times this
LARGEST_MULTIPLIER = 1e2  # times the objective's terms: larger multipliers must not hide its gradient
MOST_ROUNDING = 1e-4  # of the terms of a gradient: a larger error, as beside a pole, excuses nothing
CLEARLY_OFF = 1e3  # times tol: a rough error that this test would not excuse
WORTH_PROBING = 3.0  # times tol: the error, by the curvature along the last step, that calls for further slopes
FEASIBLE_SHARE = 0.5  # of tol


class Residuals(NamedTuple):
    y: Array  # the multipliers that were tested
    stationarity: float  # the largest of the gradient's error, the manifold's distance and the complementarity
    infeasibility: float
    violations: Array  # each relative to its row
    pattern: Array  # the manifold
    rounding: Array  # the rounding error in each row of c
    feasible: bool

    @property
    def error(self) -> float:
        return max(self.stationarity, self.infeasibility)


class Sizes(NamedTuple):
    """What the residuals at one point are measured against."""

    x: Array  # s
    variation: Array  # |J| s
    rows: Array  # r
    rounding: Array
    active: Array  # the constraints that hold with equality
    kinks: Array  # the weight of each kink of the objective that holds
    free: Array  # the variables that no bound holds


def kkt_residuals(
    point: Point, y: Array, weights: Array, size: Array, tol: float, step: Step | None, by_gap: bool
) -> Residuals:
    """Judge a point with the multipliers y, which come from `step` if there is one.

    `weights` are those of the penalty function, and `size` has the size of each variable. `by_gap` says that a small
    duality gap bounds the error in the value, also where no manifold is clear.
    """
    model, magnitude = point.model, point.trace.magnitude
    variation, own_rows, rows = row_sizes(point, size)

    # Replace y by a true subgradient at a point near c. In these units both c and y are of size one.
    own_rows[0] = variation[0]  # any constant may be added to the smooth summand
    unit = largest(np.maximum(np.abs(y), point.steepness) * own_rows) or 1.0
    h, z, given = point.h.rescaled(weights / unit, rows), point.c / rows, y * rows / unit
    nearest, distance, pattern = h.nearest_subgradient(z, given)
    y = np.where(model.smooth, point.slopes, np.where(nearest == given, y, nearest * unit / rows))
    if not ((point.steepness * variation).any() or point.stiffness.any()):
        y = y * model.objective  # the objective has no slope, so the constraints need no multipliers

    held = (pattern == 0) & ~model.smooth
    active = (model.h.uniform(1.0 * held) > 0) & ~model.smooth
    rounding = ROUNDING * (variation + magnitude)
    if model.graph.centred:  # a function may still take the large numbers themselves
        rounding += np.minimum(EPS * point.trace.value_errors, MOST_ROUNDING * (variation + magnitude))
    sizes = Sizes(
        size, variation, rows, rounding, active & ~model.objective,
        _kink_weights(point, y, held), _off_bounds(point, active),
    )  # fmt: skip
    stationarity = _stationarity(point, y, sizes, tol, step, distance)
    if stationarity > tol and (by_gap or (step is not None and not h.catalogued)):
        near = np.where(model.smooth, point.slopes, h.admissible(given) * unit / rows)
        if (other := _stationarity(point, near, sizes, tol, step, None)) < stationarity:
            y, stationarity = near, other
    if not h.catalogued:  # only the conic solver vouches that y is a subgradient of a generic term
        stationarity = max(stationarity, np.inf if step is None else step.error)

    violations = point.violations / rows
    infeasibility = largest(violations)
    pattern = np.where(h.tight(z, tol * own_rows / rows * ~model.smooth), np.int8(0), pattern)
    if isinstance(scalar := model.h.scalar, Robust):  # for the report alone
        pattern[np.flatnonzero(scalar.beyond_threshold(point.c[: scalar.size]))] = 1
    feasible = infeasibility <= FEASIBLE_SHARE * tol
    return Residuals(y, stationarity, infeasibility, violations, pattern, sizes.rounding, feasible)


def row_sizes(point: Point, size: Array) -> tuple[Array, Array, Array]:
    """|J| s; the size r of each row; and r again, made equal on the rows of one cone or norm."""
    variation = degenerate.variation_short_of_poles(point, size)
    own = variation + CONSTANT_SHARE * point.trace.magnitude
    rows = point.model.h.uniform(own)
    return variation, own, np.where(rows > SMALLEST_ROW, rows, 1.0)


def _stationarity(point: Point, y: Array, sizes: Sizes, tol: float, step: Step | None, distance: float | None) -> float:
    """Without a `distance` from a manifold, the duality gap alone must show that y is a subgradient."""
    tape, s = point.trace.tape, sizes.x
    if point.model.is_costly_fit and (error := _relative_error(point, y, sizes, tol, step, distance, 0 * s)) <= tol:
        return error  # the curvature is costly here, and could only lower the error
    sparing = tape.has_black_box and step is not None and step.problem.B is None  # the method asks for no curvature
    if sparing and step and (origin := step.problem.linearisation.point) is not point and origin.model is point.model:
        along = degenerate.curvature_between(origin, point, y, s)
        if (error := _relative_error(point, y, sizes, tol, step, distance, along)) > WORTH_PROBING * tol:
            return error
    if (sparing or not tape.exact_hessian) and (step is None or largest(step.d / s) <= degenerate.SECANT_FROM):
        return _relative_error(point, y, sizes, tol, step, distance, degenerate.secant_curvature(point, y, s))
    curvature = point.curvature_sizes(y, s)
    error = _relative_error(point, y, sizes, tol, step, distance, curvature)
    if tape.has_singularity and error <= degenerate.SECANT_FROM:
        confirmed = degenerate.curvature_short_of_poles(point, y, s, curvature)
        if (confirmed - curvature).any():
            return _relative_error(point, y, sizes, tol, step, distance, confirmed)
    return error


def _relative_error(
    point: Point, y: Array, sizes: Sizes, tol: float, step: Step | None, distance: float | None, curvature: Array
) -> float:
    model, s, x, free = point.model, sizes.x, np.abs(point.x), sizes.free
    of_objective, of_constraints = np.abs(y) * model.objective, y * ~model.objective
    A = point.pull_sizes(of_objective + WEAK * sizes.kinks + point.stiffness * sizes.rounding / tol)
    K = CURVATURE_SHARE * curvature
    F = _objective_change(point, y, A, K, s, free)
    terms = A + K
    if of_constraints.any():
        B, most = point.pull_sizes(of_constraints), np.where(free, LARGEST_MULTIPLIER * F / s, np.inf)
        terms = (
            A + np.minimum(K + B, most) + ROUNDING / tol * B + point.pull_sizes(sizes.active * WEAK * F / sizes.rows)
        )
        K = np.minimum(K, most)
    if model.graph.centred:  # what is left to cancel there can be far larger than the slopes
        terms += np.fmin(EPS * point.trace.adjoint_errors(y)[: model.n], MOST_ROUNDING * terms) / tol
    gradient = point.pull(y)
    errors = np.abs(gradient) / (terms + TINY)
    if point.in_tail:
        errors[point.saturated(y, s, UNDERFLOW)] = 1.0

    V = float(of_objective[1:] @ np.abs(point.c[1:]) + (K * free) @ s)
    if distance is None:
        V += float(of_objective[0] * point.push_sizes(x)[0] + WEAK * sizes.kinks @ sizes.variation)
    else:
        V += float(A @ x + np.minimum(sizes.kinks, point.steepness) @ sizes.variation)
    V = V or (0.0 if model.tape.has_singularity else F)  # a pole's slope is no size
    rounding = ROUNDING * point.trace.magnitude if model.tape.has_singularity else sizes.rounding
    gap = duality_gap(point, y, step) - float(np.abs(y) @ rounding)
    error = largest(errors)
    return max(error, distance or 0.0, gap / (V + abs(gap) + TINY)) if error < np.inf and gap < np.inf else np.inf


def _objective_change(point: Point, y: Array, A: Array, K: Array, s: Array, free: Array) -> float:
    """F, which counts the curvature K only as far as the objective's own reaches."""
    model, by_slopes = point.model, largest(A * s * free)
    if largest(K * s * free) > by_slopes and model.tape.exact_hessian and y[~model.linear & ~model.objective].any():
        curved = not model.linear[model.objective].all()
        K = np.minimum(K, CURVATURE_SHARE * point.curvature_sizes(y * model.objective, s) if curved else 0.0)
    return max(by_slopes, largest(K * s * free)) or largest(A * s)


def duality_gap(point: Point, y: Array, step: Step | None) -> float:
    """How far y is from being a subgradient at c itself, in the objective's units."""
    model = point.model
    terms = np.where(model.smooth, 0.0, model.objective * point.model_values - y * point.c)
    gap = float(np.abs(terms[: model.h.scalar.size]).sum())
    for rows, part in zip(model.h.slices[1:], model.h.parts[1:], strict=True):
        if part.prox_only:  # its conjugate is not known, and its distance says all
            continue
        if part.catalogued or step is None:
            gap += abs(float(terms[rows].sum()))
        else:
            there = model.objective[rows] @ np.nan_to_num(part.values(step.z[rows]), posinf=0.0)
            gap += abs(float(terms[rows].sum() - there + y[rows] @ step.z[rows]))
    return gap


def _kink_weights(point: Point, y: Array, held: Array) -> Array:
    """The multiplier of a kink may be all but zero, and still be off by a share of its weight."""
    model, kinks = point.model, point.steepness * held
    for rows, part in zip(model.h.slices[1:], model.h.parts[1:], strict=True):
        if not part.catalogued or part.prox_only:  # its own curvature is hidden from the tape
            kinks[rows] = point.steepness[rows] * CURVATURE_SHARE / WEAK
        if part.curved:  # its multipliers turn as one vector, so the largest sets the error of all
            shared = part.uniform(np.abs(y[rows])) * model.objective[rows] * CURVATURE_SHARE / WEAK
            kinks[rows] = np.maximum(kinks[rows], shared)
    return kinks


def _off_bounds(point: Point, active: Array) -> Array:
    """A bound can balance any slope, so the slope of a variable that it holds is no measure of the others."""
    model = point.model
    free = np.arange(model.n) < model.unknowns
    rows, entries, _ = model.plain
    free[entries[(active & model.scalar)[rows]]] = False
    return free
