"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from cvxcomp.algorithm.history import Iterate
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.manifold import Manifold
from cvxcomp.report.plots import plot_runs
from cvxcomp.report.summary import result_sections
from cvxcomp.report.text import as_html, as_text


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
    - `history` has an `Iterate` for the start, each step and each rejected trial.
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
    history: list[Iterate]
    algorithm: str
    solver: str
    time: float
    solutions: list[LocalSolution] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)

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
