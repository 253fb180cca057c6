"""What a solve returns."""

from __future__ import annotations

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cvxcomp.counts import Evaluations
from cvxcomp.errors import DerivativeError
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.manifold import Manifold
from cvxcomp.optimality.status import SOLVED
from cvxcomp.report.plots import plot_runs
from cvxcomp.report.summary import ON_BOUND, Table, result_sections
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


class Estimate(NamedTuple):
    """One row of `result.estimates()`."""

    name: str
    value: float
    error: float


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
    - `evaluations` counts the `values`, `jacobians`, `hessians` and `factorisations`.
    - After `infeasible`, `conflict` maps the constraints and bounded variables that cannot hold together
      to their multipliers, largest first.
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
    evaluations: Evaluations | None = None
    conflict: dict[Any, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._subproblems: Mapping[int, Statement] = {}
        self._solution: Any = None
        self._tables: dict[str | None, Table] = {}  # by kind

    def __getstate__(self) -> dict[str, Any]:
        """The solution holds the whole model, which may not pickle, so its estimates stand in for it."""
        from cvxcomp.analysis import covariance

        state = self.__dict__ | {"_solution": None}
        if self.status in SOLVED and getattr(self, "_solution", None) is not None:
            tables = covariance.for_pickle(self._solution, self.point) | getattr(self, "_tables", {})
            state |= {"_tables": tables, "_shown": self._summary()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = {"conflict": {}} | state  # an earlier release has stored none

    def __deepcopy__(self, memo: dict[int, Any]) -> Result:
        """The copy answers for the same variables, unless those have been copied with their problem."""
        twin = memo[id(self)] = object.__new__(Result)
        kept = {id(variable): variable for variable in self.point} | memo
        twin.__dict__ = deepcopy(self.__getstate__(), kept)
        return twin

    def jacobian(self, of: Any, parameter: Any) -> Array:
        """The derivative of the solution by a Parameter, as an array of the shape `of.shape + parameter.shape`.

        `of` is a variable, a smooth expression, the problem's objective, or a constraint, which stands for its dual
        value. Near a solution the problem is smooth on its manifold, so each column is one solve with the matrix
        of the last Newton step. Choose `backward` instead if you need only one gradient. The answer is for the
        Parameter values of this result, whatever has been solved since.

        >>> import cvxpy as cp, cvxcomp as cc
        >>> x, p = cp.Variable(value=3.0), cp.Parameter(value=4.0)
        >>> float(cc.solve(cp.Problem(cp.Minimize(cp.abs(x**2 - p)))).jacobian(x, p).round(8))
        0.25
        """
        from cvxcomp.analysis import sensitivity

        return sensitivity.jacobian(self._optimal(), of, parameter)

    def backward(self) -> None:
        """Set each `parameter.gradient` to the sum over the variables of (dx / dp)' `variable.gradient`.

        Choose it for the gradient of one function of the solution: it takes one solve, and forms no Jacobian.
        As in CVXPY, a variable without a `gradient` counts as having ones.

        >>> import cvxpy as cp, cvxcomp as cc
        >>> x, p = cp.Variable(value=3.0), cp.Parameter(value=4.0)
        >>> cc.solve(cp.Problem(cp.Minimize(cp.abs(x**2 - p)))).backward()
        >>> float(p.gradient.round(8))
        0.25
        """
        from cvxcomp.analysis import sensitivity

        sensitivity.backward(self._optimal())

    def derivative(self) -> None:
        """Set each `variable.delta` to the sum over the Parameters of (dx / dp) `parameter.delta`.

        Choose it to predict the solution after a small change. A Parameter without a `delta` stays as it is.

        >>> import cvxpy as cp, cvxcomp as cc
        >>> x, p = cp.Variable(value=3.0), cp.Parameter(value=4.0)
        >>> p.delta = 0.1
        >>> cc.solve(cp.Problem(cp.Minimize(cp.abs(x**2 - p)))).derivative()
        >>> float(x.delta.round(8))
        0.025
        """
        from cvxcomp.analysis import sensitivity

        sensitivity.derivative(self._optimal())

    def covariance(self, *variables: Any, kind: str | None = None) -> Array:
        """The covariance matrix of a fit's estimates, over the column-major entries of the variables in turn.

        With none given it covers all, in the order of `point`. For m residuals r with the Jacobian G of rank p,
        it is sum(r^2) / (m - p) times the inverse of G' G, as in SciPy's `curve_fit`, taken along the active
        constraints. A smooth robust loss gets the sandwich form. What the data do not determine is infinite.

        - `kind="chi-square"` says that the objective is a sum of squares of residuals over their known deviations.
        - `kind="likelihood"` says that it is a log-likelihood under Maximize, or minus one under Minimize.
        - `kind="sandwich"` allows each reading a deviation of its own, also under plain squares.

        >>> import cvxpy as cp, cvxcomp as cc
        >>> mean = cp.Variable()
        >>> cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(mean - [1, 2, 6])))).covariance(mean).round(4)
        array([[2.3333]])
        """
        from cvxcomp.analysis import covariance

        return covariance.covariance(self._fitted(), variables or list(self.point), kind)

    def standard_error(self, of: Any, kind: str | None = None) -> Array:
        """The standard error of each entry of a variable, or of a smooth expression such as a prediction.

        For an entry with the gradient g it is sqrt(g' C g), where C is the `covariance` of that `kind`. Choose it for
        error bars and for a band around a fitted curve. The band leaves out the noise of a new reading.

        >>> import cvxpy as cp, cvxcomp as cc
        >>> mean = cp.Variable()
        >>> float(cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(mean - [1, 3])))).standard_error(2 * mean).round(8))
        2.0
        """
        from cvxcomp.analysis import covariance

        return covariance.standard_error(self._fitted(), of, kind)

    def interval(self, of: Any, level: float = 0.95, kind: str | None = None) -> tuple[float, float]:
        """The confidence interval (low, high) of a scalar expression, by profiling.

        It holds the values at which the best fit is not clearly worse: by the F test for a sum of squares, and by the
        likelihood ratio for a chi-square or a likelihood. Choose it over `standard_error` if the data are few, the
        model is far from linear, or a bound is near. A side that the data leave open is infinite, or the bound that
        ends it. It is the one stretch around the estimate, even if values beyond a pole fit too. Each side takes a few
        solves.

        >>> import cvxpy as cp, cvxcomp as cc
        >>> rate = cp.Variable(value=1.0)
        >>> result = cc.solve(cp.Problem(cp.Maximize(3 * cp.log(rate) - rate)))
        >>> [round(end, 3) for end in result.interval(rate, kind="likelihood")]
        [0.746, 7.779]
        """
        from cvxcomp.analysis import profile

        low, high = profile.interval(self._fitted(), of, level, kind)
        return float(low), float(high)

    def estimates(self, kind: str | None = None) -> list[Estimate]:
        """A named tuple (name, value, error) for each entry of each variable, which `pandas.DataFrame` takes.

        Choose it for a table in a report. The error is the `standard_error`, except that an estimate on a bound has
        NaN. A pickled fit with up to 300 unknowns keeps its estimates.

        >>> import cvxpy as cp, cvxcomp as cc
        >>> mean = cp.Variable(name="mean")
        >>> (row,) = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(mean - [1, 3])))).estimates()
        >>> row.name, round(row.value, 8), round(row.error, 8)
        ('mean', 2.0, 1.0)
        """
        from cvxcomp.analysis import covariance

        kept = getattr(self, "_tables", {})
        rows = (kept[kind] if isinstance(kind, str | None) and kind in kept else self._table(kind)).rows
        covariance.warn_of_marks([row[0] for row in rows], [row[3] for row in rows])
        return [Estimate(name, value, np.nan if mark == ON_BOUND else error) for name, value, error, mark in rows]

    def penalty_threshold(self, kind: str = "l1") -> float:
        """The weight from which `penalize(problem, weight, kind)` has this solution as a stationary point.

        It is the dual norm of the multipliers of the constraints that are not affine: their largest size for
        `"l1"`, their Euclidean norm for `"l2"`, and the sum of their sizes for `"linf"`. Choose a weight above it.

        >>> import cvxpy as cp, cvxcomp as cc
        >>> x = cp.Variable(value=-2.0)
        >>> round(cc.solve(cp.Problem(cp.Minimize(x), [x**2 == 1])).penalty_threshold("l1"), 8)
        0.5
        """
        from cvxcomp.analysis import penalty

        return penalty.threshold(self._optimal(), kind)

    def _optimal(self, statuses: tuple[str, ...] = ("optimal",)) -> Any:
        if self.status not in statuses:
            raise DerivativeError(f"This needs the status optimal, and the status is {self.status}. {self.reason}")
        if getattr(self, "_solution", None) is None:
            raise DerivativeError("A result that was pickled or copied has lost its model. Solve the problem again.")
        return self._solution

    def _fitted(self) -> Any:
        """Error bars need only a few digits of the solution."""
        return self._optimal(SOLVED)

    def _table(self, kind: str | None) -> Table:
        from cvxcomp.analysis import covariance

        table = covariance.table(self._fitted(), self.point, kind)
        self._tables = getattr(self, "_tables", {}) | {kind: table}
        return table

    def _summary(self) -> Table | None:
        """The estimates, if the problem is a fit and they cost little."""
        from cvxcomp.analysis import covariance

        if self.status not in SOLVED or getattr(self, "_solution", None) is None:
            return getattr(self, "_shown", None)
        return covariance.for_summary(self._solution, self.point)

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
        return as_text(result_sections(self, self._summary()))

    def _repr_html_(self) -> str:
        return as_html(result_sections(self, self._summary()))


@dataclass(eq=False)
class Outcome:
    """A result with what only the write-back and multistart need."""

    result: Result
    x: Array  # the user's numbers
    size: Array  # of each, measured from where the run has centred it
    duals: list[tuple[Any, list[Array]]]
    feasible: bool
    solution: Any
