"""Starting points: the user's values, and seeded ones where there are none."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxcomp.errors import ModelError, OptionError
from cvxcomp.linalg.arrays import Array, dense
from cvxcomp.model.composite import Composite
from cvxcomp.model.layout import Layout, Placement, current_value

SEEDED_RANGE = (0.3, 1.0)  # positive for the sake of log and sqrt, and away from the saddle at zero
INSIDE = (0.25, 0.75)  # of an interval, for a variable whose bounds exclude the range above
SPREAD = 2.0  # of a variable's size: how far multistart samples where it has no bounds


def given_start(layout: Layout, values: Any = None) -> Array:
    """The variables' values, overridden by `values`, as an x with NaN where there is none."""
    placements = layout.placements
    if values is not None and not isinstance(values, Mapping):
        if len(placements) != 1:
            raise OptionError("With several variables, each of starts must be a dict from variables to values.")
        values = {placements[0].variable: values}
    overrides = {id(variable): value for variable, value in (values or {}).items()}
    x = np.full(layout.size, np.nan)
    for placement in placements:
        variable = placement.variable
        value = overrides.pop(id(variable), current_value(variable))
        if value is None:
            continue
        if np.shape(value) not in ((), variable.shape):
            raise OptionError(f"A start of {variable.name()} has the shape {np.shape(value)}, not {variable.shape}.")
        x[placement.span] = placement.coordinates(value)
        if not np.isfinite(x[placement.span]).all():
            raise ModelError(f"The start of {variable.name()} is not finite. Give it finite values, or None.")
    if overrides:
        raise OptionError("A start names something that is not a variable of this problem.")
    return x


def seeded_start(model: Composite, given: Array, seed: int | np.random.Generator) -> Array:
    """`given`, completed with values inside the bounds."""
    if not np.isnan(given).any():
        return given
    size, rng = given.size, np.random.default_rng(seed)
    lower, upper = model.bounds.lower[:size], model.bounds.upper[:size]
    x, share = rng.uniform(*SEEDED_RANGE, size), rng.uniform(*INSIDE, size)
    for placement in model.layout:
        _shape_as_matrix(placement, x)
    inside = np.where(
        np.isinf(upper), lower + x * np.maximum(np.abs(lower), 1), upper - x * np.maximum(np.abs(upper), 1)
    )
    inside = np.where(np.isfinite(upper - lower), lower + share * (upper - lower), inside)
    return np.where(np.isnan(given), np.where((lower < x) & (x < upper), x, inside), given)


def sampled_start(model: Composite, centre: Array, rng: np.random.Generator) -> Array:
    """A uniform sample: within `sample_bounds`, else within the bounds, else around `centre`."""
    size, spread = centre.size, np.zeros(centre.size)
    lower, upper = model.bounds.lower[:size].copy(), model.bounds.upper[:size].copy()
    for placement in model.layout:
        span, limits = placement.span, getattr(placement.variable, "sample_bounds", None)
        spread[span] = SPREAD * (np.abs(centre[span]).max(initial=0.0) or 1.0)
        if limits is not None:
            both = 1 + 1j if placement.variable.is_complex() else 1
            low, high = (np.clip(placement.coordinates(dense(v) * both), lower[span], upper[span]) for v in limits)
            if not (low <= high).all():
                raise ModelError(f"The sample_bounds of {placement.variable.name()} must be (lower, upper).")
            lower[span], upper[span] = low, high
    lower = np.where(np.isinf(lower), np.minimum(centre, 0.0) - spread, lower)
    upper = np.where(np.isinf(upper), np.maximum(centre, 0.0) + spread, upper)
    return rng.uniform(np.minimum(lower, upper), upper)


def _shape_as_matrix(placement: Placement, x: Array) -> None:
    """Make a square matrix diagonally dominant, so that it is definite and has an inverse."""
    variable = placement.variable
    if variable.ndim == 2 and variable.shape[0] == variable.shape[1] > 1:
        size = variable.shape[0]
        matrix = placement.read(x) * np.where(np.eye(size), 1.0, SEEDED_RANGE[0] / size)
        x[placement.span] = placement.coordinates(-matrix if variable.attributes["NSD"] else matrix)
