"""The picture of a model of one or two variables."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxcomp.linalg.arrays import Array
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.outer.maximum import Maximum

CURVE_POINTS, GRID_POINTS = 600, 90
MARGIN = 0.4  # of the iterates' extent, on each side
LEVELS = 14
MOST_LINES = 60  # of kinks or constraints; more would only blacken the picture
KINK, MODEL, PATH, EDGE = "tab:red", "tab:orange", "black", "tab:purple"


def draw_landscape(model: Composite, path: Array, iterate: int, limits: Any, ax: Any) -> None:
    """Draw the objective around the iterates `path`, with the convex model at one of them."""
    if limits is None:
        extent = np.ptp(path, axis=0)
        extent = np.maximum(extent, 0.5 * extent.max()) if extent.any() else np.abs(path[0]) + 1
        limits = np.column_stack([path.min(axis=0) - MARGIN * extent, path.max(axis=0) + MARGIN * extent])
    count = CURVE_POINTS if path.shape[1] == 1 else GRID_POINTS
    mesh = np.meshgrid(*(np.linspace(low, high, count) for low, high in np.reshape(limits, (-1, 2))))
    points = [model.at(model.padded(x), clip=False) for x in np.reshape(mesh, (len(mesh), -1)).T]
    centre = model.at(model.padded(path[iterate]))
    shift = centre.objective - centre.model_values[model.objective].sum()

    def field(values: Any) -> Array:
        return np.ma.masked_invalid(np.reshape(np.transpose(values), (-1, *mesh[0].shape)))

    true = field([model.sign * p.objective for p in points])[0]
    linear = [centre.h.values(centre.c + centre.push(p.x - centre.x))[model.objective].sum() for p in points]
    convex = field(model.sign * (np.array(linear) + shift))[0]
    kinks: Any = field([_kink_levels(model, p) for p in points]) if _kink_levels(model, centre).size else []
    rows = np.flatnonzero(~model.objective & model.scalar & ~_lifting_rows(model))[:MOST_LINES]
    edges: Any = field([p.c[rows] for p in points]) if rows.size else []
    label = f"convex model at iterate {iterate % len(path)}"
    if len(mesh) == 1:
        heights = [model.sign * model.at(model.padded(x)).objective for x in path]
        ax.plot(mesh[0], true, label="objective")
        ax.set_ylim(ax.get_ylim())
        ax.plot(mesh[0], convex, "--", color=MODEL, label=label)
        for levels, colour in ((kinks, KINK), (edges, EDGE)):
            for crossing in {
                k for level in levels for k in np.flatnonzero(np.ma.filled(level[1:] * level[:-1], 1) < 0)
            }:
                ax.axvline(mesh[0][crossing : crossing + 2].mean(), color=colour, linewidth=1)
        path = np.column_stack([path[:, 0], heights])
    else:
        levels = np.unique(np.quantile(true.compressed(), np.linspace(0, 1, LEVELS) ** 2))
        if levels.size > 1:
            ax.contour(*mesh, true, levels, colors="tab:blue", linewidths=0.8)
            ax.contour(*mesh, convex, levels, colors=MODEL, linewidths=0.8, linestyles="dashed")
        ax.plot([], [], color="tab:blue", label="objective")
        ax.plot([], [], "--", color=MODEL, label=label)
        for lines, colour in ((kinks, KINK), (edges, EDGE)):
            for level in (level for level in lines if level.min() < 0 < level.max()):
                ax.contour(*mesh, level, [0.0], colors=colour, linewidths=1.6)
    for lines, colour, name in ((kinks, KINK, "kinks"), (edges, EDGE, "constraints")):
        if len(lines):
            ax.plot([], [], color=colour, label=name)
    ax.plot(*path.T, "o-", color=PATH, markersize=3.5, linewidth=1, label="iterates")
    ax.plot(*path[iterate], "o", color=MODEL, mec=PATH, markersize=8)
    names = [
        p.variable.name() + (f"[{k}]" if p.variable.size > 1 else "")
        for p in model.layout
        for k in range(p.span.stop - p.span.start)
    ]
    ax.set(xlabel=names[0], ylabel=[*names, "objective"][1])
    ax.legend(fontsize="small")


def _lifting_rows(model: Composite) -> Array:
    rows = np.zeros(model.m, bool)
    for term in model.kinks.terms:
        rows[term.rows] = True
    return rows


def _kink_levels(model: Composite, point: Point) -> Array:
    """Functions that change sign across the kinks."""
    levels = []
    for rows, part in point.h:
        if isinstance(part, Maximum):
            levels.append(_leads(point.c[rows], part.width))
        elif not part.curved and part.catalogued:
            levels.append(point.c[rows][(model.objective & ~model.smooth)[rows]])
    for term, value in zip(model.kinks.terms, model.kinks.values, strict=True):
        if model.scalar[term.rows].all():
            levels.append(_leads(point.c[term.rows], term.form.size // value.size))
    for op in model.kinks.linearised:
        if op.kind in ("abs", "hinge") and op not in model.kinks.lifted:
            levels.append(point.trace.argument(op))
    return np.concatenate(levels)[:MOST_LINES]


def _leads(pieces: Array, width: int) -> Array:
    """By how much each piece of a maximum exceeds the best of the others."""
    groups = pieces.reshape(-1, width)
    top = np.sort(groups, axis=1)[:, -2:]
    return np.asarray((groups - np.where(groups == top[:, -1:], top[:, :1], top[:, -1:])).ravel())
