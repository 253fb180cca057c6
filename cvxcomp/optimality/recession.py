"""A ray along which the objective falls to a value that it never takes, as in a logistic fit to separated classes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcomp.inner import limits
from cvxcomp.linalg.arrays import NO_VALUES, ROUNDING, UNDERFLOW, Array, largest
from cvxcomp.linalg.kkt import Orderings, system
from cvxcomp.model.point import Point
from cvxcomp.optimality.decrement import Decrement, objective_terms

STRAY = 1e-4  # of the largest relative change: a variable that moves less is only settling
MOST_DOUBLINGS, LEVEL_DOUBLINGS = 120, 3  # of the ray's length; and how many must show no rise, once it stops falling
BEYOND_ALL = 2.0**40  # times the direction: a constraint that holds there does not stop the ray
RISE = 1e-2  # of the gain, and of tol times the objective's terms: what an error in the direction can add along the ray
SMALL_GAIN = 1e3  # times tol and those terms: a ray that gains more may lead away from a better, finite solution
FLAT = 1e-6  # of the objective's terms: a direction is flat if doubling its variables changes less


class Limit(NamedTuple):
    """The direction in which the variables run off, and the value that the objective approaches."""

    direction: Array
    value: float


class Ray(NamedTuple):
    end: Point  # from here the objective stays level
    falls: int  # the doublings of the length in which it fell
    vanishes: bool  # whether all of its terms fade, so that nothing else is left to gain


def along(point: Point, step: Array, size: Array, tol: float) -> Limit | None:
    """The limit along a step of the run, if the objective falls ever more slowly there and never rises again."""
    cleaned = _cleaned(step, size)
    for d in [cleaned] if np.array_equal(cleaned, step) else [cleaned, step]:
        ray = _walk(point, d, size, tol)
        if ray and ray.falls >= 2:
            share = 2.0 if ray.vanishes else SMALL_GAIN * tol
            if point.objective - ray.end.objective <= share * objective_terms(point):
                return Limit(cleaned, _rounded(ray.end, point))
    return None


def in_tail(point: Point, y: Array, size: Array, tol: float) -> Limit | None:
    """The same from so far out that rounding hides the fall. It shows behind the point, in a function's tail."""
    model = point.model
    if not (model.tape.has_tails and point.differentiable and limits.faded(point.trace)):
        return None
    decrement = Decrement(point, y, 1 * (y == 0), size, tol, Orderings())
    if not decrement.affordable:
        return None
    shift, d = np.full(model.n, FLAT), point.x * (np.arange(model.n) < model.layout.size)
    d[: model.layout.size] -= model.layout.coordinates.from_user(np.zeros(model.layout.size))
    M, d = decrement.matrix.scaled(size, 1 / max(decrement.terms, UNDERFLOW)), d / size
    kkt = system(M, M.matrix[:0], Orderings())
    if not kkt.factor(shift, NO_VALUES, check=False):
        return None
    for _ in range(2):  # the part of x that lies in flat directions
        d = kkt.solve(shift * d, NO_VALUES)[0]
    if not largest(d) > 0.5:
        return None
    behind, hinges = model.at(point.x - (d := _cleaned(d * size, size))), model.objective & model.h.one_sided
    if not (
        behind.finite
        and behind.objective > point.objective + decrement.least_gain
        and limits.faded(behind.trace) < limits.faded(point.trace)
        and (behind.values - point.values)[hinges].sum() < (behind.objective - point.objective) / 2
    ):
        return None
    ray = _walk(point, d, size, tol)
    return Limit(d, _rounded(ray.end, behind)) if ray else None


def _cleaned(d: Array, size: Array) -> Array:
    return np.asarray(d * (np.abs(d) >= STRAY * largest(d / size) * size))


def _walk(point: Point, d: Array, size: Array, tol: float) -> Ray | None:
    """None unless the ray is feasible, and the objective comes to stay level along it."""
    model = point.model
    if _is_stopped(point, d, tol):
        return None
    lowest, falls, level = point, 0, 0
    for t in 2.0 ** np.arange(MOST_DOUBLINGS):
        ahead = model.at(point.x + t * d)
        if not ahead.finite or (ahead.violations > point.violations + tol * ahead.trace.magnitude).any():
            break
        rounding = _rounding(ahead)
        gain = point.objective - lowest.objective if falls else np.inf
        if ahead.objective > lowest.objective + rounding + RISE * min(tol * objective_terms(lowest), gain):
            break
        if ahead.objective < lowest.objective - rounding:
            lowest, falls, level = ahead, falls + 1, 0
        elif (level := level + 1) >= LEVEL_DOUBLINGS and largest(t * d / size) >= 1:
            return Ray(lowest, falls, objective_terms(ahead) <= objective_terms(lowest) / 2)
    else:  # a power of the length falls for ever, if the objective has no constant to round against
        if objective_terms(lowest) <= FLAT * tol * objective_terms(point):
            return Ray(lowest, falls, True)
    return None


def _is_stopped(point: Point, d: Array, tol: float) -> bool:
    """Whether a bound or an inequality ends the ray, however far out."""
    model = point.model
    if np.isfinite(np.where(d > 0, model.bounds.upper, model.bounds.lower))[d != 0].any():
        return True
    trace = model.tape.at(point.x + BEYOND_ALL * d)
    sided = ~model.objective & (model.h.one_sided | ~model.scalar)
    values = model.h.values(np.nan_to_num(trace.value, posinf=1e100, neginf=-1e100)) if sided.any() else 0.0
    return bool((sided & (values > tol * np.minimum(model.h.uniform(trace.magnitude), 1e90))).any())


def _rounding(point: Point) -> float:
    return ROUNDING * float(point.steepness @ point.trace.magnitude)


def _rounded(end: Point, origin: Point) -> float:
    """The value at the end of a ray, or zero if that is all that its digits tell."""
    return end.objective if abs(end.objective) > _rounding(end) + _rounding(origin) else 0.0
