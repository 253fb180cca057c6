"""The length of a step along the path, and the corrections that let it follow curved constraints."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cvxcomp.barrier.filter import Filter
from cvxcomp.barrier.interior import Direction, Interior
from cvxcomp.barrier.newton import Newton, Shifts
from cvxcomp.ingredients.correction import CORRECTIONS
from cvxcomp.linalg.arrays import largest
from cvxcomp.linalg.kkt import SHIFT_GROWTH
from cvxcomp.model.point import Point

TO_BOUNDARY = 0.99  # tau_min of Waechter and Biegler
SHORTEST = 1e-6  # of the first length
REACH, MATRIX_REACH = 100.0, 2.0  # the longest step, in sizes of a variable; a bilinear set bends sooner
PROJECTIONS = 6  # Gauss-Newton steps onto the slacks of matrices; they converge quadratically if at all
NEARLY_MET = 0.1  # of the slacks: a miss that is not worth another
PROJECTION_DAMPING = 1e-6  # times beta, as a projection need not move every variable

Admits = Callable[[Point, Point], bool]  # whether a step from one point to another may be taken at all


class Found(NamedTuple):
    interior: Interior
    length: float
    first: float  # the length that was tried first
    longest: float  # and the one that the boundary allowed
    reach: float  # of the whole direction, in sizes of a variable


def line_search(newton: Newton, beta: float, accepts: Filter, admits: Admits) -> Found | None:
    """Halve the step until the filter accepts it."""
    if (direction := newton.towards(beta)) is None:
        return None
    now, share = newton.at, max(TO_BOUNDARY, 1 - beta)
    reach = max(largest(direction.d / now.units.sizes(now.point)), 1.0)
    longest, dual = now.longest(direction, share)
    first = length = min(longest, (MATRIX_REACH if now.matrices else REACH) / reach)
    before, slope = now.pair(beta), now.slope(direction)
    while length > SHORTEST * first:
        new = _moved(now, direction, length, dual, admits)
        new = _onto_slacks(newton, new, length, beta, admits) if now.matrices else new
        if new and accepts(before, new.pair(beta), length, slope):
            return Found(new, length, first, longest, reach)
        if new and length == first and new.violation >= now.violation > 0 and not now.matrices:
            for corrected, t in _second_order_corrections(newton, new, length, beta, admits):
                if accepts(before, corrected.pair(beta), length, slope):
                    return Found(corrected, t, t, t, reach)
        length /= 2
    return None


def _moved(now: Interior, direction: Direction, primal: float, dual: float, admits: Admits) -> Interior | None:
    new = now.moved(direction, primal, dual)
    return new if new and admits(now.point, new.point) else None


def _second_order_corrections(
    newton: Newton, new: Interior, t: float, beta: float, admits: Admits
) -> Iterator[tuple[Interior, float]]:
    """Steps by the same factors that allow for the residuals at the last trial, while the violation falls."""
    now, residuals = newton.at, newton.at.residuals
    for _ in range(CORRECTIONS):
        residuals = [t * earlier + later for earlier, later in zip(residuals, new.residuals, strict=True)]
        if (direction := newton.direction(beta, residuals)) is None:
            return
        t, dual = now.longest(direction, max(TO_BOUNDARY, 1 - beta))
        if (corrected := _moved(now, direction, t, dual, admits)) is None:
            return
        yield corrected, t
        if corrected.violation > TO_BOUNDARY * new.violation:
            return
        new = corrected


def _onto_slacks(newton: Newton, new: Interior | None, t: float, beta: float, admits: Admits) -> Interior | None:
    """A trial at the length t, with x moved to where the linearisation said that its rows would be.

    That lets a step follow the thin, curved set of a bilinear inequality, along which it would otherwise creep.
    """
    best, least = None, np.inf
    shifts = Shifts(newton.shift + PROJECTION_DAMPING * beta, beta, SHIFT_GROWTH)
    for left in range(PROJECTIONS, -1, -1):
        if new is None:
            break
        excess = [later - (1 - t) * earlier for earlier, later in zip(newton.at.residuals, new.residuals, strict=True)]
        if not (error := max(part.distance(own, beta) for part, own in zip(new.cones, excess, strict=True))) < least:
            break
        best, least = new, error
        if not left or error < NEARLY_MET:
            break
        step = Newton(new, shifts, newton.orderings, gauss_newton=True).direction(0.0, excess)
        if step is None or new.longest(step, max(TO_BOUNDARY, 1 - beta))[0] < 1:
            break
        new = _moved(new, step, 1.0, 0.0, admits)
    return best and best.settled()
