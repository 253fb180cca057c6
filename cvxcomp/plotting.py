"""From a problem and a result to the picture of its landscape, still or playing."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxcomp.driver.guards import guarded
from cvxcomp.driver.solve import checked
from cvxcomp.errors import ModelError, OptionError
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.composite import Composite
from cvxcomp.model.split import Choices, split
from cvxcomp.model.start import given_start
from cvxcomp.report.landscape import Landscape
from cvxcomp.report.player import Player
from cvxcomp.report.plots import pyplot
from cvxcomp.result import Result

SIZE = (7.6, 4.4)  # inches, with room for the legend beside the axes


def plot_landscape(problem: Any, result: Result, iterate: int = 0, limits: Any = None, ax: Any = None) -> Any:
    """Draw the objective of a model with one or two unknowns, with its kinks, its constraints and the iterates.

    Dashed lines show the convex model h(c + J d) and the linearised constraints at the iterate with the number
    `iterate`. `limits` is a (low, high) pair for each unknown; by default they surround the iterates. It draws on
    `ax`, a new one by default, and returns it.

    >>> import cvxpy as cp, cvxcomp as cc
    >>> x = cp.Variable(value=3.0, name="x")
    >>> problem = cp.Problem(cp.Minimize(cp.abs(x**2 - 4)))
    >>> plot_landscape(problem, cc.solve(problem)).get_xlabel()
    'x'
    """
    with guarded():
        model = _small_model(problem)
        path = np.array([given_start(model.layout, row.point) for row in result.history if row.accepted])
        if not -len(path) <= iterate < len(path):
            raise OptionError(f"iterate must be below {len(path)}, the number of iterates, and is {iterate}.")
        ax = pyplot().subplots(figsize=SIZE, layout="constrained")[1] if ax is None else ax
        Landscape(model, path, limits).draw(ax, path, path[iterate], iterate % len(path))
    return ax


def play_landscape(problem: Any, result: Result, limits: Any = None, trials: int = 20) -> Player:
    """Play through the first `trials` trials of a run with one or two unknowns, as pictures with a slider.

    Choose it in a notebook to see why a step was taken or rejected. Each picture shows the convex model and the
    linearised constraints at the iterate, the step that they gave, and the trials that were rejected from there.
    `limits` are those of `plot_landscape`. Outside a notebook, write the player's `html()` to a file.

    >>> import cvxpy as cp, cvxcomp as cc
    >>> x = cp.Variable(value=3.0, name="x")
    >>> problem = cp.Problem(cp.Minimize(cp.abs(x**2 - 4)))
    >>> len(play_landscape(problem, cc.solve(problem), trials=2).frames)
    2
    """
    if len(result.history) < 2 or trials < 1:
        raise OptionError("There is no trial to play: the run took no step, or trials is below 1.")
    with guarded():
        model, rows, player = _small_model(problem), result.history[: trials + 1], Player()
        points = np.array([given_start(model.layout, row.point) for row in rows])
        landscape = Landscape(model, points[[row.accepted for row in rows]], limits)
        path = [points[0]]
        rejected: list[Array] = []
        figure, ax = pyplot().subplots(figsize=SIZE, layout="constrained")
        for k, (row, x) in enumerate(zip(rows[1:], points[1:], strict=True), 1):
            centre, number = path[-1], len(path) - 1
            (path if row.accepted else rejected).append(x)
            numbers = "".join(
                f", {name} {v:.3g}" for name, v in (("mu", row.mu), ("ratio", row.ratio)) if not np.isnan(v)
            )
            ax.clear()
            ax.set_title(caption := f"Trial {k}: {'accepted' if row.accepted else 'rejected'}{numbers}")
            landscape.draw(ax, np.array(path), centre, number, rejected)
            player.add(figure, caption)
            figure.set_layout_engine("none")  # so that the axes stay still
            rejected = [] if row.accepted else rejected
        pyplot().close(figure)
    return player


def _small_model(problem: Any) -> Composite:
    model = split(checked(problem).objective, problem.constraints, Choices())
    if model.layout.size not in (1, 2):
        raise ModelError(
            f"A landscape needs one or two unknowns, and this model has {model.layout.size}. Use result.plot()."
        )
    return model
