"""A step tried out: what the model predicted, and what the merit function did."""

from __future__ import annotations

import numpy as np

from cvxcomp.ingredients.iterate import Iterate, Refusal, Trial
from cvxcomp.ingredients.merit import Merit
from cvxcomp.inner import limits
from cvxcomp.linalg.arrays import EPS, Array, largest
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality.degenerate import usable
from cvxcomp.subproblem.problem import Step

LONGEST_BLACK_BOX_STEP = 0.9  # of a variable's size; below one, so that a positive start stays positive at first
ZERO = 1e-14  # of a variable's size: what rounding leaves of a zero
BESIDE_POLE = 1e-3  # of the way to it: here a true pole swells the model a thousandfold
TO_POLE = 1e-6  # of the distance to a pole: the least that one step must leave
ROUNDING_LEVEL = 10.0  # times the rounding error: below this a difference of merit values says nothing


class Poles:
    """Whether the steps of an attempt may cross a pole, and whether one has been refused for that."""

    def __init__(self, crossable: bool = False) -> None:
        self._crossable, self.refused = crossable, False

    def forbid(self, origin: Point, point: Point) -> bool:
        forbidden = not self._crossable and limits.crosses_pole(origin.trace, point.trace)
        forbidden = forbidden and not _is_removable(origin, point)
        self.refused |= forbidden
        return forbidden


def _is_removable(origin: Point, point: Point) -> bool:
    """Whether the model is continuous across the one pole that a step crosses, as (exp(x) - 1) / x is at zero."""
    before, after = limits.crossing_arguments(origin.trace, point.trace)
    shares = before / (before - after)
    if not before.size or np.ptp(shares) > BESIDE_POLE * shares[0] / 10 or point.model.tape.has_black_box:
        return False
    gap, tape = BESIDE_POLE * min(shares[0], 1 - shares[0]), point.model.tape
    near, far = (tape.at(origin.x + t * (point.x - origin.x)) for t in (shares[0] - gap, shares[0] + gap))
    if not (near.finite and far.finite and limits.crossing_arguments(near, far)[0].size == before.size):
        return False
    change = np.abs(point.c - origin.c) + np.sqrt(BESIDE_POLE) * (np.abs(point.c) + np.abs(origin.c))
    jump, swing = np.abs(far.value - near.value), np.abs(near.value - origin.c)
    return bool((jump <= np.sqrt(BESIDE_POLE) * change).all() and (swing <= 10 * change).all())


def too_long(iterate: Iterate, d: Array, scale: Scale) -> bool:
    """Whether a step could give a simulation an argument unlike any so far, which it may not survive."""
    model, x = iterate.point.model, iterate.point.x
    if not model.tape.has_black_box or iterate.residuals.violations[model.exact].any():
        return False
    return largest(d / np.maximum(np.abs(x), scale.unit)) > LONGEST_BLACK_BOX_STEP


def trial_point(iterate: Iterate, d: Array, scale: Scale) -> Point:
    """The point x + d."""
    model, x = iterate.point.model, iterate.point.x
    if too_long(iterate, d, scale):
        return model.undefined(x + d)
    if model.tape.has_steep_edge:  # under a root, what rounding leaves of a zero would have a meaningless slope
        return model.at(np.where(np.abs(x + d) <= ZERO * scale.size(x), 0.0, x + d))
    return model.at(np.where((x == 0) & (np.abs(d) <= EPS**2 * scale.unit), 0.0, x + d))  # or it would pass for a size


def evaluate(merit: Merit, iterate: Iterate, step: Step, point: Point, refusal: Refusal | None) -> Trial:
    """The trial of a step that has led to `point`, directly or after a correction."""
    origin, problem, d, model = iterate.point, step.problem, step.d, merit.model
    weights, rounding = merit.finite_weights(step.y), merit.rounding(iterate, step.y)
    before = float(weights @ origin.values)
    after = np.inf if refusal else float(weights @ point.values)
    quadratic = 0.0 if problem.B is None else float(d @ (problem.B @ d)) / 2
    proximal = float(problem.metric @ (d * d)) / 2
    if step.predicted is None:
        summands = origin.h.values(step.z) + (origin.values - origin.model_values)
        linear = float(weights @ (origin.values - summands))
        value = float(np.where(problem.weights == np.inf, 0.0, problem.weights) @ summands)
    else:
        linear, value = step.predicted, origin.objective - step.predicted
    value += quadratic + problem.mu * proximal
    actual, predicted = before - after, linear - quadratic
    rounded = abs(linear) <= ROUNDING_LEVEL * rounding and abs(actual) <= 10 * ROUNDING_LEVEL * rounding
    if rounded:
        actual, predicted = _decreases_by_slopes(origin, point, step, quadratic)
    length = model.layout.length(point.x - origin.x)
    return Trial(
        point, step.y, problem.mu, before, after, predicted, length, actual, proximal, value,
        step=step, refusal=refusal, at_rounding_level=rounded,
    )  # fmt: skip


def _decreases_by_slopes(origin: Point, point: Point, step: Step, quadratic: float) -> tuple[float, float]:
    """By the trapezoidal rule, the decrease falls short of the linear prediction by half the change in slope."""
    smooth, change, d = origin.model.smooth, step.z - origin.c, step.d
    linear = -float(step.y @ change) + float(((step.y - origin.slopes) * smooth) @ change) / 2
    if linear - quadratic <= ROUNDING_LEVEL * EPS * float(origin.pull_sizes(step.y) @ np.abs(d)):
        return 0.0, 0.0
    y = step.y if step.predicted is None else np.where(smooth, point.slopes, step.y)
    return linear - float((point.pull(y) - origin.pull(step.y)) @ d) / 2, linear - quadratic


def refusal_of(origin: Point, point: Point, y: Array, scale: Scale, poles: Poles) -> Refusal | None:
    """Refuse a point that is undefined, on a plateau, or near or beyond a pole: later steps could hardly return."""
    if not usable(point, y, origin):
        return Refusal.UNDEFINED
    tape = origin.trace.tape
    if poles.forbid(origin, point):
        return Refusal.POLE
    if tape.has_singularity:
        levels = zip(tape.levels, origin.trace.arguments, point.trace.arguments, strict=True)
        if any(largest(level.room(now) < TO_POLE * level.room(was)) for level, was, now in levels):
            return Refusal.OVERSHOOT
    if point.in_tail:
        size = scale.size(origin.x)
        if point.saturated(y, size, EPS * origin.pull_sizes(y) * size).any():
            return Refusal.OVERSHOOT
    return None
