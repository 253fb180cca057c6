"""Convergence plots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np

PANELS = ("objective", "stationarity", "violation", "mu")
LEGEND_ENTRIES = 12
FLOOR = 1e-17  # an exact zero is drawn here, as a logarithmic axis has no place for it


def pyplot() -> Any:
    try:
        from matplotlib import pyplot as plt
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: install cvxcomp's extra `plot`, or pip install matplotlib."
        ) from error
    return plt


def plot_runs(results: Mapping[str, Any] | Sequence[Any], axes: Any = None) -> Any:
    """Compare runs: objective, stationarity, violation and mu (or the radius) by iteration.

    `results` is a list of results, or a dict from labels to results. A star marks the iteration from
    which the manifold stayed the same. It draws on four `axes`, new ones by default, and returns them.

    >>> import cvxpy as cp, cvxcomp as cc
    >>> x = cp.Variable(value=3.0)
    >>> plot_runs([cc.solve(cp.Problem(cp.Minimize(cp.abs(x**2 - 4))))]).shape
    (2, 2)
    """
    runs = list(results.items()) if isinstance(results, Mapping) else [(r.algorithm, r) for r in results]
    if not runs:
        raise ValueError("There are no results to plot.")
    if axes is None:
        _, axes = pyplot().subplots(2, 2, figsize=(9, 6), sharex=True, layout="constrained")
    panels = np.ravel(axes)
    if panels.size != len(PANELS):
        raise ValueError(f"The plot needs {len(PANELS)} axes, and got {panels.size}.")
    for label, result in runs:
        rows = [row for row in result.history if row.accepted]
        steps, colour = np.array([row.iteration for row in rows]), None
        for axis, name in zip(panels, PANELS, strict=True):
            values = np.array([row.radius if name == "mu" and np.isnan(row.mu) else getattr(row, name) for row in rows])
            values = values if name == "objective" else np.maximum(values, FLOOR)
            (line,) = axis.plot(steps, values, ".-", color=colour, markersize=4, label=label)
            colour, identified = line.get_color(), steps == result.manifold.since
            if next(result.manifold.items(), None):
                axis.plot(
                    steps[identified],
                    values[identified],
                    "*",
                    color=colour,
                    markersize=13,
                    mec="black",
                    mew=0.5,
                )
    for axis, name in zip(panels, PANELS, strict=True):
        axis.set(
            title="mu, or the radius" if name == "mu" else name,
            yscale="linear" if name == "objective" else "log",
        )
        axis.xaxis.get_major_locator().set_params(integer=True)
        axis.grid(alpha=0.3)
    for axis in panels[2:]:
        axis.set_xlabel("iteration")
    if not any(row.violation for _, result in runs for row in result.history):
        panels[2].text(0.5, 0.75, "zero throughout", ha="center", transform=panels[2].transAxes)
    panels[0].legend(title="\N{BLACK STAR} manifold identified", fontsize="small", title_fontsize="small")
    return axes


def plot_path(name: str, values: Sequence[Any], results: Sequence[Any], ax: Any) -> Any:
    """Each entry of the solution against a Parameter's values, or against their places if they are not numbers."""
    solved = [result if result.status in ("optimal", "optimal_inaccurate") else None for result in results]
    if not any(solved):
        raise ValueError("No value of the path has a solution to plot.")
    ax, numbers = pyplot().subplots(layout="constrained")[1] if ax is None else ax, np.ndim(values[0]) == 0
    at, point = np.array(values if numbers else range(len(values)), float), next(r for r in solved if r).point
    for variable in point:
        entries = np.array([np.ravel(r.point[variable]).real if r else np.full(variable.size, np.nan) for r in solved])
        for index, line in zip(np.ndindex(variable.shape), ax.plot(at, entries, ".-", markersize=3), strict=True):
            line.set_label(variable.name() + (f"[{', '.join(map(str, index))}]" if index else ""))
    logarithmic = at.min() > 0 and at.max() > 50 * at.min() and np.median(at) < at.max() / 4
    pairs = [(k, k + 1) for k, (a, b) in enumerate(pairwise(solved)) if a and b and a.manifold != b.manifold]
    for count, pair in enumerate(pairs):
        middle = np.sqrt(at[list(pair)].prod()) if logarithmic else at[list(pair)].mean()
        ax.axvline(middle, color="0.6", linestyle=":", linewidth=1, label=None if count else "the manifold changes")
    ax.set(xlabel=name if numbers else f"place of {name} in the path", ylabel="solution")
    ax.set_xscale("log" if logarithmic else "linear")
    handles = ax.get_legend_handles_labels()[0]
    if handles := handles if len(handles) <= LEGEND_ENTRIES else handles[len(handles) - bool(pairs) :]:
        ax.legend(handles=handles, fontsize="small", loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax
