"""Finite differences, and the check of a Jacobian against them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcomp.atoms.function import Function
from cvxcomp.errors import ModelError
from cvxcomp.linalg.arrays import EPS, Array, dense

STEP = EPS ** (1 / 3)  # balances truncation and rounding in a central difference
BENT, STRAIGHT = 1e-4, 1e-7  # second differences, relative to the values: too large for a slope, and small enough
SHARES = 8.0 ** -np.arange(2, 12)  # of a step; the last still leaves a few rounding errors of the argument


def column_groups(pattern: Any) -> Array:
    """A group for each column, such that the columns of a group share no row."""
    columns = sp.csc_array(pattern)
    taken: list[set[int]] = [set() for _ in range(pattern.shape[0])]
    groups = np.zeros(pattern.shape[1], int)
    for j in range(pattern.shape[1]):
        rows = columns.indices[columns.indptr[j] : columns.indptr[j + 1]]
        used = set().union(*(taken[i] for i in rows))
        groups[j] = group = next(g for g in range(len(used) + 1) if g not in used)
        for i in rows:
            taken[i].add(group)
    return groups


def differences(
    fun: Callable[[Array], Array], x: Array, steps: Array, rows: Array, cols: Array, groups: Array, rough: bool = False
) -> Array:
    """The entries (rows, cols) of fun's Jacobian: central, or one-sided if `rough` or at the edge of its domain."""
    steps = (x + steps) - x
    slopes = []
    for group in range(groups.max() + 1):
        step = np.where(groups == group, steps, 0.0)
        if np.isfinite(ahead := fun(x + step)).all() and rough:
            slopes.append(ahead - fun(x))
            continue
        behind = fun(x - step)
        slope = (ahead - behind) / 2
        for sign, near in ((1, ahead), (-1, behind)):
            if not np.isfinite(slope).all() and np.isfinite(near).all():
                slope = sign * (4 * near - 3 * fun(x) - fun(x + 2 * sign * step)) / 2
        slopes.append(slope)
    return np.asarray(np.array(slopes)[groups[cols], rows] / steps[cols])


def second_difference(ahead: Array, here: Array, behind: Array) -> float:
    """Relative to the values that change."""
    sizes = np.maximum(np.abs(ahead), np.abs(behind)) * ((ahead != here) | (behind != here))
    return float(np.max(np.abs(ahead - 2 * here + behind), initial=0.0) / (np.max(sizes, initial=0.0) or 1.0))


def shortening(bend: Callable[[float], float], enough: float = STRAIGHT) -> float:
    """The share of a step over which a function is nearly linear. `bend` gives its second difference for a share.

    A step in proportion to an argument is far too long for a Unix time. Noise and jumps do not shrink with the step,
    and leave it as it is.
    """
    best, least = 1.0, bend(1.0)
    if least <= (bent := max(BENT, 10 * enough)):
        return best
    for share in SHARES:
        if 0 < (found := bend(share)) < min(least, bent):
            best, least = float(share), found
        if least <= enough:
            break
    return best


def noise_along(values: Array) -> float:
    """The noise in a function's values at five evenly spaced points, or zero if they are those of a smooth one.

    Its differences shrink with their order, while those of noise or of a jump grow (Moré and Wild).
    """
    second, fourth = (np.abs(np.diff(values, order, axis=0)).max(initial=0.0) for order in (2, 4))
    return float(fourth / np.sqrt(70)) if fourth >= second else 0.0  # that is the deviation of a fourth difference


def unflatten(x: Array, shapes: list[tuple[int, ...]]) -> list[Array]:
    """The arrays whose column-major entries stand one after another in x."""
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
    return [part.reshape(shape, order="F") for part, shape in zip(np.split(x, ends[:-1]), shapes, strict=True)]


def check_jacobian(atom: Function, *values: Any, tol: float = 1e-5) -> float:
    """Compare the `jac` of a `function` with central differences at a point.

    Returns the largest error, relative to the size of its row and column. Above `tol` it raises
    `ModelError` and names the entry. Run it when a model with a hand-written Jacobian stalls.

    >>> from cvxcomp import function
    >>> cube = function(lambda v: v**3, jac=lambda v: np.diag(3 * v**2))
    >>> check_jacobian(cube, np.array([1.0, 2.0])) < 1e-8
    True
    """
    if not isinstance(atom, Function) or atom.jac is None:
        raise ModelError("check_jacobian needs the result of function(fun, jac=...), then the arguments.")
    shapes = [np.shape(value) for value in values]
    x = np.concatenate([np.ravel(value, order="F") for value in values]).astype(float)

    def flat(point: Array) -> Array:
        return np.ravel(atom.value(unflatten(point, shapes)), order="F")

    centre = flat(x)
    given = dense(atom.jacobian(list(values), centre.size))
    rows, cols = np.indices(given.shape).reshape(2, -1)
    steps = STEP * np.where(x == 0, 1.0, np.abs(x))
    measured = differences(flat, x, steps, rows, cols, np.arange(x.size)).reshape(given.shape)
    size = np.maximum(np.abs(given), np.abs(measured))
    rounding = 100 * EPS * np.abs(centre)[:, None] / steps / tol
    scale = np.minimum(size.max(axis=0), size.max(axis=1)[:, None]) + rounding + EPS / tol
    errors = np.nan_to_num(np.abs(given - measured) / scale, nan=np.inf)
    i, j = np.unravel_index(errors.argmax(), errors.shape)
    if errors[i, j] > tol:
        raise ModelError(
            f"The Jacobian of {atom.name} is wrong in entry ({i}, {j}): jac gives {given[i, j]:.8g}, "
            f"and finite differences give {measured[i, j]:.8g}."
        )
    return float(errors[i, j])
