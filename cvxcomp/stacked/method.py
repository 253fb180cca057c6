"""Damped Newton steps for many samples at once, each with its own mu, its own manifold and its own verdict.

A sample is settled only at a regular solution, by a test that is stricter than the usual one: the gradient passes
entry by entry, Newton's decrement is negligible, the curvature is clearly positive along the manifold, and no
kink is about to change. Anything else may be a saddle, a valley or a plateau, and is left to the usual driver.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxcomp.ingredients.curvature import FAST_FALL
from cvxcomp.ingredients.rules import FASTEST_RELIEF
from cvxcomp.linalg.arrays import ROUNDING, SMALLEST_ROW, TINY, Array
from cvxcomp.optimality.residuals import CURVATURE_SHARE
from cvxcomp.stacked.model import Data, Points, Stack
from cvxcomp.stacked.step import Programs, Steps, convex_steps, newton_steps_from, put, times

MOST_TRIALS, GIVING_UP = 80, 1e6  # trials and mu, from which a sample is a straggler
IDLE_TRIALS = 3  # with next to no step, after which a sample is at a solution that is not regular
OPENING_MU, LEAST_MU = 1e-2, 1e-12  # of the diagonal
FORGETTING = 3.0  # by which the largest diagonal so far fades in each trial
REGULAR = 1e-6  # the least curvature, and the least distance from a change of manifold, for data of size one
DIGITS_TO_SPARE = 1e-3  # of tol: a settled sample gets no polish
WHOLE_STEP = (
    1e-3  # in units: a Newton step this short is taken, though the curvature of constraints may spoil its merit
)


class Settled(NamedTuple):
    """The samples as they stand. Only those that are `solved` hold anything of use."""

    x: Array
    y: Array
    side: Array
    pattern: Array
    objective: Array
    first_objective: Array
    stationarity: Array
    violation: Array
    iterations: Array
    unit: Array
    solved: Array

    def of(self, samples: Array | int) -> Settled:
        return Settled(*(array[samples] for array in self))


class Scaled(NamedTuple):
    """The undamped subproblems. A step is d times `unit`, and y is a multiplier times `rows` / `factor`."""

    programs: Programs
    unit: Array
    rows: Array
    factor: Array


def scaled_programs(at: Points, H: Array, unit: Array, factor: Array) -> Scaled:
    model, kinks = at.stack.model, at.stack.kinks
    R = at.J[:, kinks] * unit[:, None]
    rows = np.abs(R).max(axis=2, initial=0.0)
    rows = np.where(rows > 0, rows, np.abs(at.c[:, kinks]) + (at.c[:, kinks] == 0))
    weights = np.where(model.objective[kinks], at.data.weights[:, kinks], np.inf) * rows / factor
    lo, hi = (np.where(end == 0, 0.0, end * weights) for end in model.h.scalar.shape[:2, kinks])
    g, H = times(at.J.mT, at.slopes) * unit / factor, H * unit[:, None] * (unit / factor)[..., None]
    return Scaled(Programs(g, H, at.c[:, kinks] / rows, R / rows[..., None], lo, hi), unit, rows, factor)


def solve_together(
    stack: Stack, data: Data, starts: Array, tol: float, max_iter: int, late: Callable[[], bool]
) -> Settled:
    """`late` says when the time is up."""
    model, kinks, count = stack.model, stack.kinks, len(starts)
    x, y = stack.within_bounds(starts, data), np.zeros((count, model.m))
    side, pattern = np.tile(-1 * model.h.one_sided[kinks], (count, 1)), np.zeros(y.shape, np.int8)
    counts = np.zeros(count, int), np.ones(x.shape), np.zeros(count, bool)
    samples = Settled._make([x, y, side, pattern, *np.zeros((4, count)), *counts])
    mu, exact = np.full(count, LEAST_MU if model.affine else OPENING_MU), np.full(count, not model.is_fit)
    diagonal, factor, penalty = np.zeros(x.shape), np.zeros((count, 1)), np.zeros((count, kinks.size))
    k, idle = np.arange(count), np.zeros(count, int)
    for trial in range(MOST_TRIALS):
        if not k.size or late():
            break
        at = Points(stack, data.of(k), x[k])
        H = at.hessian(np.where(model.smooth, at.slopes, y[k])) if exact[k].any() else at.gauss_newton()
        safe = at.gauss_newton() if exact[k].any() and model.is_fit else H
        H = np.where(exact[k, None, None], H, safe)
        factor[k] = np.maximum(factor[k] / FORGETTING, _change(at))
        diagonal[k] = np.maximum(diagonal[k] / FORGETTING, _diagonal(at, safe, factor[k]))
        problem = scaled_programs(at, H, np.sqrt(factor[k] / diagonal[k]), factor[k])
        convex = safe * problem.unit[:, None] * (problem.unit / problem.factor)[..., None]
        steps, by_newton = _steps(
            problem.programs, convex, mu[k], y[k][:, kinks] * problem.rows / problem.factor, side[k]
        )
        y[k], side[k] = at.slopes, steps.side
        y[k[:, None], kinks] = np.nan_to_num(steps.y * problem.factor / problem.rows)

        stationarity, solved = _verdicts(at, problem, steps, y[k], mu[k], tol)
        solved &= by_newton & exact[k] & (model.affine or not model.penalised.any() or trial > 0)
        objective, violation = at.values @ model.objective, (at.values * ~model.objective).max(axis=1)
        first = samples.first_objective[k] if trial else objective
        put(
            samples[3:],
            k,
            (
                at.pattern(steps.side),
                objective,
                first,
                stationarity,
                violation,
                samples.iterations[k],
                problem.unit,
                solved,
            ),
        )

        penalty[k] = (
            np.maximum(penalty[k] / FORGETTING, 2 * np.abs(y[k][:, kinks])) + REGULAR * factor[k] / problem.rows
        )
        moved, ratio, gain = _tried(at, problem, steps, penalty[k], by_newton & exact[k])
        accepted = (ratio > 0) & ~solved
        x[k[accepted]] = moved[accepted]
        samples.iterations[k] += accepted
        relief = np.maximum(1 - (2 * np.minimum(ratio, 1.0) - 1) ** 3, 1 / FASTEST_RELIEF)
        mu[k] = np.maximum(np.where(accepted, mu[k] * relief, np.maximum(4 * mu[k], OPENING_MU / 10)), LEAST_MU)
        exact[k] |= accepted & ((gain < FAST_FALL * at.terms / 10) | (np.abs(steps.d).max(axis=1) < WHOLE_STEP))
        idle[k] = (idle[k] + 1) * (exact[k] & (np.abs(steps.d).max(axis=1) <= WHOLE_STEP**3))
        k = k[
            (idle[k] < IDLE_TRIALS)
            & ~solved
            & at.finite
            & steps.found
            & (mu[k] < GIVING_UP)
            & (samples.iterations[k] <= max_iter)
        ]
    return samples


def _change(at: Points) -> Array:
    """About how much the objective can change."""
    return np.asarray(np.where(at.terms > 0, at.terms, np.abs(at.J[:, 0]).sum(axis=1) + SMALLEST_ROW)[:, None])


def _diagonal(at: Points, H: Array, factor: Array) -> Array:
    """That of H. Where a variable has no curvature to speak of, the size of x serves as its unit."""
    own, size = np.abs(np.einsum("sii->si", H)), np.maximum(np.abs(at.x).max(axis=1, keepdims=True), 1.0)
    least = 0.0 if at.stack.model.is_fit else REGULAR * own.max(axis=1, keepdims=True)
    return np.asarray(np.where(own > least, own, np.maximum(own, factor / size**2)))


def _steps(p: Programs, convex: Array, mu: Array, y: Array, side: Array) -> tuple[Steps, Array]:
    """The steps, and which of them are those of the matrices as they are. The others take `convex`, shifted."""
    eye = np.eye(p.g.shape[1])
    steps = newton_steps_from(p._replace(H=p.H + mu[:, None, None] * eye), np.clip(y, p.lo, p.hi), side)
    as_given, usable = steps.found.copy(), np.isfinite(convex).all(axis=(1, 2)) & np.isfinite(p.R).all(axis=(1, 2))
    if (
        left := np.flatnonzero(~steps.found & usable & np.isfinite(p.g).all(axis=1) & np.isfinite(p.c).all(axis=1))
    ).size:
        shift = np.maximum(-2 * np.linalg.eigvalsh(convex[left])[:, 0], 0.0) + mu[left]
        q = p.of(left)._replace(H=convex[left] + shift[:, None, None] * eye)
        put(steps, left, convex_steps(q) if side.size else newton_steps_from(q, y[left], side[left]))
        p.H[left] = convex[left]
    return steps, as_given


def _tried(at: Points, problem: Scaled, steps: Steps, penalty: Array, newton: Array) -> tuple[Array, Array, Array]:
    """The trial points, their ratios, and what their models have promised."""
    stack, model, p, d = at.stack, at.stack.model, problem.programs, np.nan_to_num(steps.d)
    held, weights = np.zeros(at.c.shape, bool), np.ones(at.c.shape)
    held[:, stack.kinks], weights[:, stack.kinks] = (
        steps.side == 0,
        np.where(model.objective[stack.kinks], 1.0, penalty),
    )
    there = Points(stack, at.data, stack.within_bounds(at.x + d * problem.unit, at.data, held))
    z, (lo, hi) = (p.c + times(p.R, d)) * problem.rows, model.h.scalar.shape[:2, stack.kinks]
    linearised = at.data.weights[:, stack.kinks] * np.maximum(lo * z, hi * z)
    predicted = ((at.values[:, stack.kinks] - linearised) * weights[:, stack.kinks]).sum(axis=1)
    predicted -= problem.factor[:, 0] * (d * (p.g + times(p.H, d) / 2)).sum(axis=1)
    actual = (weights * (at.values - there.values)).sum(axis=1)
    short = np.abs(d).max(axis=1) <= (WHOLE_STEP if model.penalised.any() else WHOLE_STEP**2)
    ratio = np.where(short & (newton | model.is_fit), 1.0, np.where(predicted > 0, actual / predicted, -1.0))
    allowed = there.finite & (there.trace.branches == at.trace.branches).all(axis=1) & steps.found
    return there.x, np.where(allowed, ratio, -1.0), predicted


def _verdicts(at: Points, problem: Scaled, steps: Steps, y: Array, mu: Array, tol: float) -> tuple[Array, Array]:
    """The error of each sample's gradient, and whether it is settled. That presumes a step with the exact Hessian."""
    model, kinks, p, d = at.stack.model, at.stack.kinks, problem.programs, steps.d
    error, near = np.full(len(d), np.inf), np.abs(d).max(axis=1) <= WHOLE_STEP
    if not near.any():
        return error, near
    sizes, held = np.abs(at.J), steps.side == 0
    rounding = ROUNDING * (times(sizes, np.abs(at.x)) + at.trace.magnitude)
    bend = np.abs(np.einsum("sii->si", p.H)) * problem.factor / problem.unit**2 if not model.linear[0] else 0.0
    terms = times(sizes.mT, np.abs(y) + at.stiffness * rounding / tol) + CURVATURE_SHARE * bend * problem.unit
    error = (np.abs(times(at.J.mT, y)) / (terms + TINY)).max(axis=1)

    floor = (at.stiffness * (ROUNDING * at.trace.magnitude) ** 2).sum(axis=1)  # what rounding leaves of an exact fit
    gain = problem.factor[:, 0] * (np.abs(d * times(p.H, d)).sum(axis=1) + np.abs(steps.y * p.c * held).sum(axis=1))
    converged = (error <= DIGITS_TO_SPARE * tol) | ((error <= tol) & (gain <= floor))
    converged &= gain <= DIGITS_TO_SPARE * tol * at.terms + floor
    on_kinks = np.abs(at.c[:, kinks]) <= rounding[:, kinks]
    margin = np.where(held, np.minimum(steps.y - p.lo, p.hi - steps.y), steps.side * p.c)
    regular = ((margin >= REGULAR * np.minimum(p.hi - p.lo, 1.0)) & (on_kinks | ~held)).all(axis=1)
    regular &= (steps.least - mu >= REGULAR) & (mu <= steps.least / 2) & ~at.trace.on_steep_edge(at.tangents[1])
    return error, near & converged & regular & at.finite & (at.data.weights >= 0).all(axis=1)
