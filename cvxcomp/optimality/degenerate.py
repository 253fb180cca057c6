"""Points at which derivatives mislead: beside a pole, on the edge of a domain, or where all is flat."""

from __future__ import annotations

import numpy as np

from cvxcomp.inner import limits, noise
from cvxcomp.inner.graph import Op
from cvxcomp.inner.tape import Trace
from cvxcomp.linalg.arrays import BEYOND_ROUNDING, EPS, UNDERFLOW, Array, largest
from cvxcomp.model.point import Point, probe_directions

SECANT, SECANT_FROM = 1e-5, 1e-4  # of a variable's size; and the error or step from which one is worth taking
SECANT_MARGIN = 4.0  # by which honest curvature may exceed a secant's
TRAPEZOID = 0.01  # of the second-order term: the most by which a smooth function misses that rule over a secant
ON_EDGE = 1e-8  # of the variables' sizes; a run that a domain blocks gets far closer


def variation_short_of_poles(point: Point, size: Array) -> Array:
    """|J| size, with no argument moving further than to its pole, beyond which a slope says nothing."""
    variation = point.push_sizes(size)
    if point.trace.tape.has_singularity and (size - np.abs(point.x)).any():
        np.minimum(variation, limits.variation(point.trace, size) + point.push_sizes(np.abs(point.x)), out=variation)
    return variation


def curvature_short_of_poles(point: Point, y: Array, size: Array, curvature: Array) -> Array:
    """Next to a pole the curvature is huge, yet no stationary point is near. A secant shows that."""
    return np.minimum(curvature, SECANT_MARGIN * secant_curvature(point, y, size))


def secant_curvature(point: Point, y: Array, size: Array) -> Array:
    """What `Point.curvature_sizes` estimates, from the gradient a short way off."""
    change, box = np.zeros(size.size), noise.noisiest(tape := point.trace.tape)
    length = max(SECANT, box.noise ** (1 / 3)) if box else SECANT
    for direction in probe_directions(size):
        probes = (tape.at(point.x + sign * length * direction) for sign in (1, -1))
        if probe := next((probe for probe in probes if probe.differentiable), None):
            bend = np.abs(probe.pull(y) - point.pull(y))
            if tape.has_black_box and not _is_smooth_between(point, probe, y, bend):
                return 0 * change
            change = np.maximum(change, bend / length)
    return change


def _is_smooth_between(point: Point, probe: Trace, y: Array, bend: Array) -> bool:
    """Noise makes slopes by differences jump, which is no curvature. It also breaks the trapezoidal rule."""
    d = probe.v[: point.x.size] - point.x
    miss = np.abs(probe.value - point.c - (probe.push(d) + point.push(d)) / 2)
    known = BEYOND_ROUNDING * EPS * (point.trace.magnitude + point.push_sizes(np.abs(point.x)))
    return bool(np.abs(y) @ (miss - known - SECANT_MARGIN * noise.in_outputs(probe)) <= TRAPEZOID * bend @ np.abs(d))


def curvature_between(origin: Point, point: Point, y: Array, size: Array) -> Array:
    """The same from two points whose slopes are known already. It sees only the direction between them."""
    return np.asarray(np.abs(point.pull(y) - origin.pull(y)) / (largest((point.x - origin.x) / size) or np.inf))


def on_plateau(point: Point, y: Array, size: Array) -> bool:
    """Whether some variable lies so far in the tail of a function that rounding hides its effect on y . c."""
    floor = max(BEYOND_ROUNDING * EPS * float(np.abs(y) @ point.trace.magnitude), UNDERFLOW)
    return bool(point.saturated(y, size, floor).any())


def edge(point: Point, first_unit: Array) -> Op | None:
    """An operation that the point has brought to its pole, or to the edge of its domain."""
    return limits.near_edge(point.trace, ON_EDGE * (np.abs(point.x) + first_unit))


def at_pole(point: Point, first_unit: Array) -> bool:
    """Whether it is a pole, where the model is undefined, that the point has all but reached."""
    tape = point.trace.tape
    return (
        tape.has_singularity
        and limits.near_edge(point.trace, ON_EDGE * (np.abs(point.x) + first_unit), True) is not None
    )


def usable(point: Point, y: Array, origin: Point | None = None) -> bool:
    """Whether a point can be the next iterate.

    One on the edge of a domain, with an infinite slope leading downhill from there, cannot: a
    linearisation would hold the next steps at almost zero. An edge that the `origin` is on too does not count.
    Neither does that of an entropy after a step, as later steps can leave it.
    """
    if not point.differentiable:
        return False
    if not point.trace.tape.has_steep_edge:
        return True
    edges = list(limits.edges(point.trace, with_entropy=origin is None))
    if origin is not None:
        before = limits.edges(origin.trace, with_entropy=False)
        edges = [(place, now * (was == 0)) for (place, now), (_, was) in zip(edges, before, strict=True)]
    edges = [(place, inward) for place, inward in edges if inward.any()]
    adjoints = point.trace.adjoints(y) if edges else y
    return not any((adjoints[place] * inward < 0).any() for place, inward in edges)
