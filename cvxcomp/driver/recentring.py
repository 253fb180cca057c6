"""When a run needs other coordinates, and which. Its sizes and its test mean something only in good ones.

A run works in z, with x = centre + B z. The model is split again for each centre and B, so large constants cancel once.
Centring moves the centre to a variable whose terms cancel in every form that reads it. Mixing gives a column of B to a
narrow valley along which Newton's decrement shows a gain. The valleys come from the small pivots of one factorisation,
and products through the model refine them, so one is followed until the condition number of J itself nears 1e15.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.linalg.arrays import TINY, Array, largest
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model import centring
from cvxcomp.model.composite import Composite
from cvxcomp.model.coordinates import Coordinates
from cvxcomp.model.point import Point
from cvxcomp.optimality import valley
from cvxcomp.optimality.decrement import Decrement
from cvxcomp.optimality.residuals import duality_gap
from cvxcomp.optimality.status import CLOSE

CLEAR_GAIN = 1e-3  # of the objective's terms: a decrement that no error in the multipliers explains


class Move(NamedTuple):
    """Coordinates, and where the run goes on in them."""

    coordinates: Coordinates
    x: Array
    refutes: bool = False  # whether the verdict before it was clearly wrong, so that the run may not fall back on it


def at_start(model: Composite, x: Array) -> Move | None:
    """Coordinates that centre the far variables. One that starts at the very root of a function has no width yet."""
    if model.read_alone[: model.layout.size].all() and not model.tape.has_black_box:
        return None
    point = model.at(model.padded(x))
    width = centring.widths(point, np.abs(point.x))
    if model.tape.has_black_box and point.differentiable:
        width = np.fmax(width, centring.by_slopes(point))
    far = (width > 0) | ((width == 0) & model.read_nonlinearly)
    return _centred(point, width >= 0, width) if far.any() else None


def at_pass(iterate: Iterate, size: Array, tol: float, fall: float, orderings: Orderings) -> Move | None:
    """Better coordinates or a lower point, for one that has passed with these sizes after the objective's `fall`."""
    point, residuals = iterate.point, iterate.residuals
    decrement = Decrement(point, residuals.y, residuals.pattern, iterate.linearisation.unit, tol, orderings)
    spare = decrement.least_gain - duality_gap(point, residuals.y, iterate.step)
    refuted = not (spare >= 0 and decrement.plainly_small) and decrement.available and decrement.gain > spare
    refuted = refuted and not _vanishes(decrement, decrement.gain - spare, size, tol, fall)
    width = np.fmin(_widths(iterate, size if refuted else np.abs(point.x)), centring.within_violated(point, tol))
    if refuted:
        width = np.where(np.isnan(width), _by_curvature(decrement, size), width)
    if move := _move(decrement, width, mix=refuted):
        clearly = refuted and decrement.gain > max(CLEAR_GAIN * decrement.terms, tol**2 * fall)
        return move._replace(refutes=move.refutes or clearly)
    narrow = point.model.is_fit and not decrement.plainly_small and decrement.available and decrement.is_narrow
    lower = valley.lower_point(point, decrement.least_gain) if narrow else None
    return Move(point.model.layout.coordinates, lower.x, refutes=True) if lower else None


def at_stall(iterate: Iterate, size: Array, tol: float, fall: float, orderings: Orderings, final: bool) -> Move | None:
    """The same for a point that has not passed. Unless it is the run's `final` one, only a valley calls for a move."""
    point, residuals = iterate.point, iterate.residuals
    y = residuals.y if residuals.feasible else iterate.y
    decrement = Decrement(point, y, residuals.pattern, iterate.linearisation.unit, tol, orderings)
    gains = decrement.available and decrement.gain > decrement.least_gain
    narrow = gains and decrement.valley.gain > decrement.gain / 2
    narrow = narrow and (final or not _vanishes(decrement, decrement.gain, size, tol, fall))
    if not (final or narrow):
        return None
    width = _widths(iterate, np.abs(point.x))
    if residuals.infeasibility <= CLOSE * tol:
        width = np.fmin(width, centring.within_violated(point, tol))
    if final and residuals.feasible and decrement.available and not gains:  # the rounding of x may be all that is left
        width = np.where(np.isnan(width), _by_curvature(decrement, np.abs(point.x)), width)
    return _move(decrement, width, mix=narrow)


def _widths(iterate: Iterate, size: Array) -> Array:
    point = iterate.point
    return np.fmax(centring.widths(point, size), centring.between_roots(point, iterate.residuals.pattern == 0))


def _by_curvature(decrement: Decrement, size: Array) -> Array:
    """For each variable that is far by this measure: the distance over which the objective would double. Else NaN."""
    model = decrement.point.model
    width = np.maximum(np.sqrt(decrement.terms / decrement.own_curvature)[: model.layout.size], _least(decrement.point))
    return np.where(centring.FAR * width < (size * model.movable)[: width.size], width, np.nan)


def _least(point: Point) -> Array:
    """The width below which the user's numbers could not show a change."""
    return np.asarray(centring.NOISE * np.abs(point.model.layout.to_user(point.x)))


def _vanishes(decrement: Decrement, gain: float, size: Array, tol: float, fall: float) -> bool:
    """Whether the objective's terms are all but gone, and a short step would take most of the rest.

    At a flat minimum, as of x^4, that stays so however often the coordinates change. A fit has no such minimum.
    """
    model = decrement.point.model
    short = largest(decrement.step / size) <= (tol if model.is_fit or model.affine else tol**0.25)
    return short and decrement.own_terms <= min(4 * (gain + decrement.least_gain), tol * fall)


def _move(decrement: Decrement, width: Array, mix: bool) -> Move | None:
    """Centre the variables that have a width. If any has, or with `mix`, follow the narrow directions too."""
    point = decrement.point
    if (back := point.model.layout.coordinates.outlived(point.x[: width.size], centring.FAR)).any():
        return _centred(point, back, 0.0 * back)._replace(refutes=True)
    if (far := width >= np.maximum(_least(point), TINY)).any():
        width = np.where(width < _least(point), 0.0, width)  # these stand at a root, and must not be left behind
        far = width >= 0
    if (mix or far.any()) and decrement.available and (move := along_valleys(decrement, far, width)):
        return move
    return _centred(point, far, width) if far.any() else None


def along_valleys(decrement: Decrement, far: Array | bool = False, width: Array | float = 0.0) -> Move | None:
    """Coordinates with an axis along each narrow direction, if there is one. They centre the `far` variables too."""
    point, found, size = decrement.point, decrement.valley, decrement.point.model.layout.size
    mixing = found.mixing[:size][:, :size]
    mixed = (np.diff(mixing.indptr) > 1) | (np.bincount(mixing.indices, minlength=size) > 1)
    if not mixed.any():
        return None
    move = _centred(point, mixed | far, np.where(mixed, np.sqrt(decrement.terms / found.curvature[:size]), width))
    return Move(move.coordinates.mixed(mixing, found.noise[:size], found.hidden[:size]), move.x)


def _centred(point: Point, far: Array, width: Array) -> Move:
    x = point.x[: far.size]
    return Move(point.model.layout.coordinates.centred(x * far, np.where(far, width, np.nan)), x * ~far)
