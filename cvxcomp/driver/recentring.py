"""When a run needs other coordinates, and which. Its sizes and its test mean something only in good ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.model import centring
from cvxcomp.model.composite import Composite
from cvxcomp.model.coordinates import Coordinates
from cvxcomp.model.point import Point
from cvxcomp.optimality.decrement import Decrement
from cvxcomp.optimality.residuals import duality_gap


class Move(NamedTuple):
    """New coordinates, and where the point stands in them."""

    coordinates: Coordinates
    x: Array


def at_start(model: Composite, x: Array) -> Move | None:
    """Coordinates that centre the far variables. One that starts at the very root of a function has no width yet."""
    if model.read_alone[: model.layout.size].all():
        return None
    point = model.at(model.padded(x))
    width = centring.widths(point, np.abs(point.x))
    far = (width > 0) | ((width == 0) & model.read_nonlinearly)
    return _centred(point, far, width) if largest(far) else None


def at_end(iterate: Iterate, size: Array, tol: float, passed: bool, fall: float) -> Move | None:
    """Coordinates that centre the far variables, with axes along the narrow valleys. None if nothing could be gained.

    `size` is what the test has taken for each variable's, and `passed` says that it found no fault. The objective has
    come down by `fall`.
    """
    point, residuals, layout = iterate.point, iterate.residuals, iterate.point.model.layout
    if not point.differentiable:
        return None
    least_width = centring.NOISE * np.abs(layout.to_user(point.x))
    width = np.fmax(centring.widths(point, size), centring.between_roots(point, residuals.pattern == 0))
    far, y = width > least_width, residuals.y if residuals.feasible else iterate.y
    decrement = Decrement(point, y, residuals.pattern, tol)
    gap = duality_gap(point, y, iterate.step) if residuals.feasible else 0.0
    confirmed = passed and gap <= decrement.least_gain and decrement.plainly_small
    if (largest(far) or not confirmed) and decrement.available:
        gain = decrement.gain + gap
        refuted = passed and gain > decrement.least_gain
        # Towards a value of zero there is always a gain, however often the widths shrink.
        vanishes = decrement.terms / 4 <= gain and decrement.terms <= tol * fall
        at_rounding = not passed and residuals.feasible and gain <= decrement.least_gain
        if (refuted and not vanishes) or at_rounding:
            own = np.maximum(np.sqrt(decrement.terms / decrement.own_curvature)[: layout.size], least_width)
            extent = (size if passed else np.abs(point.x))[: layout.size] * point.model.movable[: layout.size]
            far, width = far | (centring.FAR * own < extent), np.where(far, width, own)
        narrow = refuted or largest(far) or decrement.valley.gain > max(decrement.least_gain, gain / 2)
        if narrow and (move := along_valleys(decrement, far, width)):
            return move
    return _centred(point, far, width) if largest(far) else None


def along_valleys(decrement: Decrement, far: Array | bool = False, width: Array | float = 0.0) -> Move | None:
    """Coordinates with an axis along each narrow direction, if there is one. They centre the `far` variables too."""
    point, valley, size = decrement.point, decrement.valley, decrement.point.model.layout.size
    mixing = valley.mixing[:size][:, :size]
    mixed = (np.diff(mixing.indptr) > 1) | (np.bincount(mixing.indices, minlength=size) > 1)
    if not largest(mixed):
        return None
    move = _centred(point, mixed | far, np.where(mixed, np.sqrt(decrement.terms / valley.curvature[:size]), width))
    return Move(move.coordinates.mixed(mixing, valley.noise[:size], valley.hidden[:size]), move.x)


def _centred(point: Point, far: Array, width: Array) -> Move:
    x = point.x[: far.size]
    return Move(point.model.layout.coordinates.centred(x * far, np.where(far, width, np.nan)), x * ~far)
