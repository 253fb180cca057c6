"""A step tried out: what the model predicted, and what the merit function did."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxcomp.algorithm.state import State
from cvxcomp.inner import limits
from cvxcomp.linalg.arrays import EPS, Array, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.point import Point
from cvxcomp.subproblem.problem import Step

BOLD = 0.9  # of a variable's size; below one, so that a positive start stays positive at first
ZERO = 1e-14  # of a variable's size
TO_POLE = 1e-6  # of the distance to a pole: the least that one step must leave
BLIND = 10.0  # times the rounding error: below this a difference of merit values says nothing


@dataclass(frozen=True, eq=False)
class Trial:
    step: Step
    point: Point
    predicted: float
    actual: float
    proximal: float  # |d|^2 / 2 in the metric of the proximal term
    model_value: float  # without the proximal term
    blind: bool

    @property
    def ratio(self) -> float:
        if self.predicted > 0:
            return self.actual / self.predicted
        return 1.0 if self.blind and self.actual >= self.predicted else -np.inf


def attempt(state: State, step: Step, W: Hessian | None = None, point: Point | None = None) -> Trial:
    """Try x + d, or a corrected `point`. W is the curvature that the prediction includes."""
    origin, d = state.point, step.d
    if point is None:
        point = state.model.undefined(origin.x + d) if _too_bold(state, d) else stepped(state, d)
    prices = state.prices(step.y)
    merit, noise = state.merit(origin, prices), state.noise(prices)
    bend = 0.0 if W is None else float(d @ (W @ d)) / 2
    linear = (
        float(prices @ (origin.model_values - origin.h.values(step.z))) if step.predicted is None else step.predicted
    )
    fine = usable(point, step.y, origin) and not _overshoots(state, point, step.y)
    actual = merit - state.merit(point, prices) if fine else -np.inf
    blind = abs(linear) <= BLIND * noise and abs(actual) <= 10 * BLIND * noise
    if blind:
        # Slopes of the Lagrangian still show the decrease: by the trapezoidal rule, it falls short
        # of the prediction by half their change along d.
        model, change = state.model, step.z - origin.c
        slopes = prices[0] * model.h.smooth_slope(origin.c)
        linear = -float(step.y @ change) + float(((step.y - slopes) * model.smooth) @ change) / 2
        y = (
            step.y
            if step.predicted is None
            else np.where(model.smooth, prices[0] * model.h.smooth_slope(point.c), step.y)
        )
        actual = linear - float((point.pull(y) - origin.pull(step.y)) @ d) / 2
        if linear - bend <= BLIND * _slope_noise(origin, step.y, d):
            linear, actual, bend = 0.0, 0.0, 0.0
    return Trial(step, point, linear - bend, actual, state.scale.length(d) ** 2 / 2, merit - linear + bend, blind)


def stepped(state: State, d: Array) -> Point:
    """The point x + d. Under a root, what rounding leaves of a zero would have a meaningless slope."""
    x = state.point.x + d
    if state.model.tape.has_steep_edge:
        x[np.abs(x) <= ZERO * state.scale.size(state.point.x)] = 0.0
    return state.model.at(x)


def _too_bold(state: State, d: Array) -> bool:
    """Whether a step would hand a user's function an argument unlike any so far, which a simulation may not survive."""
    if not state.model.tape.has_black_box or state.certificate.violations[state.model.exact].any():
        return False
    return largest(d / np.maximum(np.abs(state.point.x), state.scale.unit)) > BOLD


def _overshoots(state: State, point: Point, y: Array) -> bool:
    """Whether a step lands on a plateau or all but on a pole, from where later ones could hardly come back."""
    if state.model.tape.has_singularity:
        levels = zip(state.model.tape.levels, state.point.trace.arguments, point.trace.arguments, strict=True)
        if any((level.room(now) < TO_POLE * level.room(was)).any() for level, was, now in levels):
            return True
    if not state.model.tape.has_tails:
        return False
    size = state.scale.size(state.point.x)
    return bool(point.stranded(y, size, EPS * state.point.pull_sizes(y) * size).any())


def usable(point: Point, y: Array, origin: Point | None = None) -> bool:
    """Whether a point can be the next iterate.

    One on the edge of a domain, with an infinite slope leading downhill from there, cannot: a
    linearisation would hold the next steps at almost zero. An edge that the `origin` is on too does not count.
    """
    if not (point.finite and point.trace.differentiable):
        return False
    edges = list(limits.edges(point.trace))
    if origin is not None:
        edges = [
            (place, now * (was == 0)) for (place, now), (_, was) in zip(edges, limits.edges(origin.trace), strict=True)
        ]
    edges = [(place, inward) for place, inward in edges if inward.any()]
    adjoints = point.trace.adjoints(y) if edges else y
    return not any((adjoints[place] * inward < 0).any() for place, inward in edges)


def _slope_noise(point: Point, y: Array, d: Array) -> float:
    return float(np.finfo(float).eps * (point.pull_sizes(y) @ np.abs(d)))
