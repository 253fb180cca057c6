"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cvxcomp.linalg.arrays import Array
from cvxcomp.model.manifold import Manifold
from cvxcomp.report.plots import plot_runs
from cvxcomp.report.summary import result_sections
from cvxcomp.report.text import as_html, as_text
from cvxcomp.subproblem.statement import Statement


class Row(NamedTuple):
    """One row of `result.history`: the start, an accepted step, or a rejected trial.

    A rejected trial carries the number of the iteration that tried it, and NaN or None for what was
    not computed there.
    """

    iteration: int
    accepted: bool
    step: str  # what kind of step it was
    objective: float
    violation: float  # the largest, in the constraints' own units
    stationarity: float
    mu: float
    radius: float
    penalty: float
    step_size: float  # the Euclidean length
    ratio: float  # actual over predicted decrease
    gradient_mapping: float  # mu |d|, in the norm of the proximal term
    value_function: float  # the subproblem's optimal value
    time: float
    manifold: Manifold | None
    point: Mapping[Any, Array] | None


@dataclass(frozen=True)
class LocalSolution:
    """One distinct solution of a multistart, and the number of starts that reached it."""

    value: float
    point: Mapping[Any, Array]
    count: int
    status: str


@dataclass(eq=False, repr=False)
class Result:
    """The outcome of `solve`.

    - `status` is one of CVXPY's, and `reason` says in one sentence why the run ended.
    - `value` is the objective at `point`, a mapping from variables to arrays; it is infinite if the
      status is `infeasible` or `unbounded`.
    - `stationarity` is the relative error that `tol` bounds. `violation` is the largest violation of a
      constraint, in its own units. `penalty` is the largest weight of a nonlinear constraint, or None.
    - `manifold[e]` reports the structure of a nonsmooth expression or constraint e.
    - `history` has a row for the start, each step and each rejected trial.
    - After a multistart, `solutions` lists the distinct local solutions, best first, and `failures`
      has a reason for each start that reached none.

    >>> import cvxpy as cp, cvxcomp as cc
    >>> x = cp.Variable(value=3.0)
    >>> result = cc.solve(cp.Problem(cp.Minimize(cp.abs(x**2 - 4))))
    >>> result.status, round(float(result.point[x]), 8)
    ('optimal', 2.0)
    """

    status: str
    reason: str
    value: float
    point: Mapping[Any, Array]
    iterations: int
    subproblems: int
    stationarity: float
    violation: float
    penalty: float | None
    manifold: Manifold
    history: list[Row]
    algorithm: str
    solver: str
    time: float
    solutions: list[LocalSolution] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._subproblems: Mapping[int, Statement] = {}

    def subproblem(self, k: int) -> Any:
        """The convex problem behind `history[k]`: a DPP `cp.Problem` in the model's units, its Parameters filled.

        Its variable `d` is the step, and its optimal value is that row's `value_function`. A row that
        solved no convex subproblem, such as the start or a Newton step, raises a `ValueError`.

        >>> import cvxpy as cp, cvxcomp as cc
        >>> x = cp.Variable(value=3.0)
        >>> result = cc.solve(cp.Problem(cp.Minimize(cp.abs(x**2 - 4))), algorithm="prox-linear", scale=False)
        >>> print(result.subproblem(1))
        minimize norm1(c + J @ d) + mu / 2 * sum_squares(d)
        """
        if not -len(self.history) <= k < len(self.history):
            raise IndexError(f"The history has {len(self.history)} rows, so there is no row {k}.")
        row, kept = self.history[k], getattr(self, "_subproblems", {})  # results stored by release 0.1 have none
        if statement := kept.get(k % len(self.history)):
            with np.errstate(all="ignore"):
                return statement.written()
        if np.isnan(row.value_function):
            raise ValueError(f"Row {k} of the history, a {row.step!r} row, solved no convex subproblem.")
        raise ValueError(
            f"Row {k} has no convex subproblem on record: its step was the prox of a nonconvex term, or the run "
            "had already filled the 32 MB that a result keeps. cc.explain(problem).subproblem gives it at any start."
        )

    def plot(self, axes: Any = None) -> Any:
        """Draw objective, stationarity, violation and mu on four axes, and return them."""
        return plot_runs({self.algorithm: self}, axes)

    def __repr__(self) -> str:
        return as_text(result_sections(self))

    def _repr_html_(self) -> str:
        return as_html(result_sections(self))


@dataclass(eq=False)
class Outcome:
    """A result with what only the write-back and multistart need."""

    result: Result
    x: Array  # the user's part
    unit: Array
    duals: list[tuple[Any, list[Array]]]
    feasible: bool
