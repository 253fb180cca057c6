"""`plot_landscape`: from a problem and a result to the picture."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxcomp.driver.guards import guarded
from cvxcomp.driver.solve import checked
from cvxcomp.errors import ModelError, OptionError
from cvxcomp.model.split import Choices, split
from cvxcomp.model.start import given_start
from cvxcomp.report.landscape import draw_landscape
from cvxcomp.report.plots import pyplot
from cvxcomp.result import Result


def plot_landscape(problem: Any, result: Result, iterate: int = 0, limits: Any = None, ax: Any = None) -> Any:
    """For one or two unknowns: draw the objective, its kinks, the iterates, and h(c + J d) at one iterate.

    `limits` is a (low, high) pair for each unknown; by default they surround the iterates. It draws on
    `ax`, a new one by default, and returns it.

    >>> import cvxpy as cp, cvxcomp as cc
    >>> x = cp.Variable(value=3.0, name="x")
    >>> problem = cp.Problem(cp.Minimize(cp.abs(x**2 - 4)))
    >>> plot_landscape(problem, cc.solve(problem)).get_xlabel()
    'x'
    """
    with guarded():
        model = split(checked(problem).objective, problem.constraints, Choices())
        if model.layout.size not in (1, 2):
            raise ModelError(
                f"A landscape needs one or two unknowns, and this model has {model.layout.size}. Use result.plot()."
            )
        path = np.array([given_start(model.layout, row.point) for row in result.history if row.accepted])
        if not -len(path) <= iterate < len(path):
            raise OptionError(f"iterate must be below {len(path)}, the number of iterates, and is {iterate}.")
        ax = pyplot().subplots(layout="constrained")[1] if ax is None else ax
        draw_landscape(model, path, iterate, limits, ax)
    return ax
