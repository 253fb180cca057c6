"""The picture of a model of one or two variables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxcomp.linalg.arrays import Array, dense
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.outer.maximum import Maximum

CURVE_POINTS, GRID_POINTS = 600, 70
MARGIN = 0.4  # of the iterates' extent, on each side
LEVELS = 14
MOST_LINES = 60  # of kinks or constraints; more would only blacken the picture
TRUE, MODEL, PATH, REJECTED = "tab:blue", "tab:orange", "black", "crimson"
KINK, EDGE, CUT = "tab:brown", "tab:purple", "tab:green"


class Landscape:
    """The objective, its kinks and the constraints on a grid around some points, worked out once."""

    def __init__(self, model: Composite, around: Array, limits: Any) -> None:
        if limits is None:
            extent = np.ptp(around, axis=0)
            extent = np.maximum(extent, 0.5 * extent.max()) if extent.any() else np.abs(around[0]) + 1
            limits = np.column_stack([around.min(axis=0) - MARGIN * extent, around.max(axis=0) + MARGIN * extent])
        self.model, self.limits = model, np.reshape(limits, (-1, 2))
        count = CURVE_POINTS if around.shape[1] == 1 else GRID_POINTS
        self.mesh = np.meshgrid(*(np.linspace(low, high, count) for low, high in self.limits))
        points = [model.at(model.padded(x), clip=False) for x in np.reshape(self.mesh, (len(self.mesh), -1)).T]
        self.grid, self.true = (
            np.array([p.x for p in points]),
            self._fields([model.sign * p.objective for p in points])[0],
        )
        self.rows = np.flatnonzero(~model.objective & model.scalar & ~_lifting_rows(model))[:MOST_LINES]
        self.kinks = self._fields([_kink_levels(model, p) for p in points])
        self.edges = self._fields([p.c[self.rows] for p in points])

    def draw(self, ax: Any, path: Array, centre: Array, number: int, rejected: Sequence[Array] = ()) -> None:
        """Draw the iterates `path`, the convex model at `centre`, and the trial points that were rejected."""
        model, point = self.model, self.model.at(self.model.padded(centre))
        linear = point.c + (self.grid - point.x) @ dense(point.J).T
        shift = point.objective - point.model_values[model.objective].sum()
        convex = self._fields([model.sign * (point.h.values(z)[model.objective].sum() + shift) for z in linear])[0]
        if len(self.mesh) == 1:
            ax.plot(self.mesh[0], self.true, color=TRUE)
            ax.set_ylim(ax.get_ylim())
            ax.plot(self.mesh[0], convex, "--", color=MODEL)
        else:
            levels = np.unique(np.quantile(self.true.compressed(), np.linspace(0, 1, LEVELS) ** 2))
            if levels.size > 1:
                ax.contour(*self.mesh, self.true, levels, colors=TRUE, linewidths=0.7)
                ax.contour(*self.mesh, convex, levels, colors=MODEL, linewidths=0.7, linestyles="dashed")
            ax.set_ylim(self.limits[1])
        ax.plot([], [], color=TRUE, label="objective")
        ax.plot([], [], "--", color=MODEL, label=f"convex model at iterate {number}")
        self._zeros(ax, self.kinks, KINK, "solid", "kinks")
        self._zeros(ax, self.edges, EDGE, "solid", "constraints")
        self._zeros(
            ax, self._fields(linear[:, self.rows[~model.linear[self.rows]]]), CUT, "dashed", "linearised constraints"
        )
        for k, x in enumerate(rejected):
            line = self._placed([centre, x]).T
            ax.plot(*line, "x:", color=REJECTED, markevery=[1], markersize=8, label=None if k else "rejected trials")
        ax.plot(*self._placed(path).T, "o-", color=PATH, markersize=3.5, linewidth=1, label="iterates")
        ax.plot(*self._placed([centre]).T, "o", color=MODEL, mec=PATH, markersize=8)
        names = [
            p.variable.name() + (f"[{k}]" if p.variable.size > 1 else "")
            for p in model.layout
            for k in range(p.span.stop - p.span.start)
        ]
        ax.set(xlabel=names[0], ylabel=[*names, "objective"][1], xlim=self.limits[0])
        ax.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1))

    def _fields(self, values: Any) -> Any:
        """One array on the grid for each number that the points have."""
        columns = np.reshape(values, (self.mesh[0].size, np.size(values) // self.mesh[0].size)).T
        return np.ma.masked_invalid(columns.reshape(len(columns), *self.mesh[0].shape))

    def _placed(self, points: Any) -> Array:
        """With one unknown, a point stands at the height of its objective."""
        model = self.model
        return np.array(
            [x if len(x) == 2 else [x[0], model.sign * model.at(model.padded(x)).objective] for x in points]
        )

    def _zeros(self, ax: Any, fields: Any, colour: str, style: str, label: str) -> None:
        for field in fields:
            if len(self.mesh) == 1:
                for k in np.flatnonzero(np.ma.filled(field[1:] * field[:-1], 1) < 0):
                    ax.axvline(self.mesh[0][k : k + 2].mean(), color=colour, linewidth=1, linestyle=style)
            elif field.min() < 0 < field.max():
                ax.contour(*self.mesh, field, [0.0], colors=colour, linewidths=1.7, linestyles=style)
        if len(fields):
            ax.plot([], [], color=colour, linestyle=style, label=label)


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
