"""Variables that are far from zero, beside the distance over which the model changes.

A Unix time t is read only through differences such as t - T. Sizes that grow with |t| then say nothing of the model.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxcomp.inner.operator import Operator
from cvxcomp.linalg.arrays import BEYOND_ROUNDING, EPS, ROUNDING, TINY, Array, column_maxima, largest
from cvxcomp.model.point import Point

FAR = 1e3  # times its width: from here, errors of tol times a variable's size begin to show
NOISE = 200 * EPS  # of a variable's size: a smaller width is what rounding leaves of none
DECIMALS = 1e-6  # in the user's units: the conflict that data rounded to a few decimals can leave
DIGITS = 2.5e-9  # the same, relative to a row's terms
PASSES = 20  # in which a variable that stays where it is may keep others from being centred


class Reader(NamedTuple):
    """Affine forms with their values. Only those that are `binding` can keep a variable from being centred."""

    operator: Operator
    values: Array
    binding: Array


def widths(point: Point, size: Array) -> Array:
    """The distance over which the forms that read each far variable change by their own size. NaN for the others.

    A variable is far if its terms cancel, a thousandfold, in every form that reads it. Row 0 does not count, as a shift
    only adds a constant to it, and neither does an inequality that is slack by as much as the variable's size. For the
    same reason the pieces of a maximum count from its top.
    """
    model, trace = point.model, point.trace
    sizes, far = (
        np.abs(trace.v if trace.finite else np.nan_to_num(trace.v)),
        np.arange(trace.v.size) < model.layout.size,
    )
    sizes[: model.n], sizes[model.n : model.tape.first] = np.nan_to_num(size), 0.0  # a Parameter counts as a constant
    far &= (sizes > 0) & ~model.read_alone
    width = np.full(model.layout.size, np.nan)
    if not far.any():
        return width
    slack = model.h.one_sided & ~model.objective & (point.c < 0)
    levels = zip(model.tape.levels, trace.arguments, strict=True)
    readers = [Reader(level.operator, a, a == a) for level, a in levels if level.operator.reads(far)]
    c = point.c.copy()
    if not model.unconstrained:
        c[~model.objective & (np.abs(c) <= rounding_of_data(point))] = 0.0
    for block, part in model.h:
        if model.objective[block].all() and (shift := part.shift(c[block])) is not None:
            c[block] -= shift
    readers.append(Reader(model.tape.output, c, (point.c == point.c) & ~slack & (np.arange(model.m) > 0)))
    for _ in range(PASSES):
        shares, blocked, own, others = [], np.zeros(sizes.size), sizes * far, sizes * ~far
        for operator, values, binding in readers:
            moving, rest = operator.absolute.apply(own), np.abs(values) + operator.absolute.apply(others)
            operator.absolute.add_adjoint(1.0 * (binding & (FAR * rest > moving)), blocked)
            if not (far & (blocked == 0)).any():
                return width
            shares.append((moving, np.where(FAR * rest <= moving, rest / (moving + TINY), np.nan)))
        if not (blocked * far).any():
            break
        far &= blocked == 0
    else:
        return width
    shares[-1][1][0] = np.nan
    most, steepest = np.zeros(sizes.size), np.zeros(sizes.size)
    for (operator, _, _), (moving, share) in zip(readers, shares, strict=True):
        rows, cols, vals = operator.triplets()
        keep = far[cols] & (vals != 0) & np.isfinite(share[rows])
        np.maximum.at(most, cols[keep], share[rows[keep]])
        np.maximum.at(steepest, cols[keep], np.abs(vals[keep]) / moving[rows[keep]])
    width = np.where(most > NOISE, most / steepest, np.where(steepest > 0, 0.0, np.nan))
    return np.where(FAR * width < sizes, width, np.nan)[: model.layout.size]


def rounding_of_data(point: Point) -> Array:
    """For each constraint, a violation that says nothing of the model. Three shares of 0.3333333333 are a whole."""
    terms = point.push_sizes(np.abs(point.x)) + point.trace.magnitude
    return np.asarray(ROUNDING * terms + np.minimum(DIGITS * terms, DECIMALS))


def between_roots(point: Point, active: Array) -> Array:
    """For a variable that kinks or bounds hold at several places at once: the distance between those. Else NaN."""
    model, (rows, entries, _) = point.model, point.model.plain
    held = (model.scalar & ~model.smooth & (active | (point.violations > 0)))[rows]
    lowest, highest = np.full(model.n, np.inf), np.full(model.n, -np.inf)
    np.minimum.at(lowest, entries[held], model.roots[held])
    np.maximum.at(highest, entries[held], model.roots[held])
    apart = highest - lowest
    return np.where((apart > 0) & (FAR * apart < np.abs(point.x)), apart, np.nan)[: model.layout.size]


def within_violated(point: Point, tol: float) -> Array:
    """For a far variable in a constraint that is violated by its own measure: its width there. Else NaN."""
    model = point.model
    own = np.where(model.scalar, np.abs(point.trace.offsets[-1]), model.h.uniform(np.abs(point.c)))
    if (linear := model.scalar & model.linear & (point.violations > DECIMALS)).any():
        linear &= point.violations > rounding_of_data(point)
    own = np.where(model.scalar & model.linear, point.violations * linear, own)
    if model.h.curved:  # a matrix inequality can be tight in every direction, and is then all rounding
        own[~model.scalar & (own <= BEYOND_ROUNDING * EPS * model.h.uniform(point.push_sizes(np.abs(point.x))))] = 0.0
    violated = (model.h.uniform(point.violations) > FAR * tol * own) & (own > 0)
    if not violated.any():
        return np.full(model.layout.size, np.nan)
    width = 1 / column_maxima(point.abs_J, np.where(violated, 1 / own, 0.0))
    width = np.where(FAR * width < np.abs(point.x), width, np.nan)
    return _shared(point, width)[: model.layout.size] if (width > 0).any() else width[: model.layout.size]


def _shared(point: Point, width: Array) -> Array:
    """Widths also for the far variables that constraints tie to these, or those constraints would stay coarse."""
    ties = sp.csr_array(point.abs_J)[~point.model.objective]
    labels = connected_components(sp.block_array([[None, ties.T], [ties, None]]), directed=False)[1][: width.size]
    widest = np.full(labels.max() + 1, np.nan)
    np.fmax.at(widest, labels, width)
    return np.where(np.isnan(width) & (FAR * widest[labels] < np.abs(point.x)), widest[labels], width)


def by_slopes(point: Point) -> Array:
    """The widths of the variables that are far by the Jacobian alone, as a Python function shows no forms. Else NaN."""
    rows = ~point.model.linear & (np.arange(point.c.size) > 0)
    width = largest(point.trace.magnitude[rows]) / column_maxima(point.abs_J, 1.0 * rows)
    return np.where((width > 0) & (FAR**2 * width < np.abs(point.x)), width, np.nan)[: point.model.layout.size]
