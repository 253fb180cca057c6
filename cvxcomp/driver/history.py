"""The record of a run, and the limits on it."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator
from typing import Any, TypeAlias, TypeVar

import numpy as np

from cvxcomp.errors import LimitReached
from cvxcomp.ingredients.iterate import Iterate, Trial
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.methods.settings import Settings
from cvxcomp.model.composite import Composite
from cvxcomp.model.layout import Values
from cvxcomp.model.manifold import Manifold, readings_of
from cvxcomp.model.point import Point
from cvxcomp.result import Row
from cvxcomp.subproblem.problem import Step
from cvxcomp.subproblem.statement import Statement

KEPT_POINTS_UP_TO = 5000  # entries of x; the iterates of a larger model would outweigh it
KEPT_NUMBERS = 4_000_000  # of all the subproblems of a run together: 32 MB

T = TypeVar("T")
Rows: TypeAlias = Generator[Row, None, T]  # yields rows as they are written, and returns a T


def drained(rows: Rows[T]) -> T:
    """Run a generator to its end, and return what it returns."""
    try:
        while True:
            next(rows)
    except StopIteration as end:
        value: T = end.value
        return value


class History:
    """Collects the rows over all phases of a solve, and enforces the user's limits."""

    def __init__(self, settings: Settings, callback: Callable[[Row], Any] | None = None) -> None:
        self.settings, self.callback = settings, callback
        self.rows: list[Row] = []
        self.subproblems: dict[int, Statement] = {}  # by row
        self.show: Callable[[Row], None] | None = None
        self.iterations = 0
        self.solver: str | None = None  # of the last step that was not Newton's
        self.started = time.perf_counter()
        self._model: Any = None
        self._patterns: list[tuple[int, Array]] = []
        self._halted, self._room = False, KEPT_NUMBERS

    def describe(self, model: Composite) -> None:
        """Write the next rows in terms of this split. Points of any other model belong to its restoration."""
        if model is not self._model:
            self._model, self._readings, self._patterns = model, readings_of(model.terms), []

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def manifold(self, pattern: Array) -> Manifold:
        """The report on the latest iterate."""
        if not self._patterns or (pattern != self._patterns[-1][1]).any():
            self._patterns.append((self.iterations, pattern))
        return Manifold(self._readings, self._patterns)

    def write(self, trial: Trial, origin: Point, reached: Iterate | None, penalty: float) -> Row:
        """Add the row of a trial from `origin`. `reached` is the new iterate, if the trial was accepted."""
        model, point, step = self._model, trial.point, trial.step
        restoring = point.model is not model
        point = Point(model, point.x, point.trace) if restoring else point
        sense = 1 if restoring else model.sign  # a violation is always minimised
        row = Row(
            self.iterations + (reached is None),
            reached is not None,
            "restoration" if restoring else trial.kind or self.settings.algorithm,
            model.sign * point.objective,
            largest(point.violations),
            np.nan if reached is None or restoring else reached.residuals.stationarity,
            trial.mu,
            trial.radius,
            penalty,
            model.layout.length(point.x - origin.x),
            trial.ratio,
            np.nan if step is None else trial.mu * float(step.problem.metric @ step.d**2) ** 0.5,
            trial.value_function * sense,
            self.elapsed,
            None if reached is None else self.manifold(reached.residuals.pattern),
            Values(model.layout, model.layout.to_user(point.x)),
        )
        if (solved := trial.solved or step) and trial.value_function < np.inf and self._room > 0:
            self._keep(solved)
        self.rows.append(row if model.n <= KEPT_POINTS_UP_TO else row._replace(point=None))
        if self.show:
            self.show(row)
        if row.accepted and row.iteration and self.callback:
            try:
                answer = self.callback(row)
            except StopIteration:
                answer = True
            self._halted = isinstance(answer, bool | np.bool_) and bool(answer)
        return row

    def time_left(self) -> float:
        return np.inf if self.settings.time_limit is None else self.settings.time_limit - self.elapsed

    def check_time(self) -> None:
        if self.time_left() <= 0:
            raise LimitReached(
                f"The time limit of {self.settings.time_limit:g} s ran out; raise time_limit, or solve again."
            )

    def check_limits(self) -> None:
        """Raise unless another iteration may start."""
        if self._halted:
            raise LimitReached("The callback stopped the run; solve again to continue.")
        if self.iterations >= self.settings.max_iter:
            advice = "" if self.settings.algorithm == "auto" else ', or try algorithm="auto"'
            raise LimitReached(f"The limit of {self.settings.max_iter} iterations was reached; raise max_iter{advice}.")
        self.check_time()

    @property
    def may_continue(self) -> bool:
        try:
            self.check_limits()
        except LimitReached:
            return False
        return True

    def _keep(self, step: Step) -> None:
        by_prox = step.predicted is not None
        if (
            not by_prox or step.problem.linearisation.model.h.convex
        ):  # the prox of a nonconvex term is no convex problem
            statement = Statement.of(step.problem, linearised=by_prox)
            self._room -= statement.size
            if self._room > 0:
                self.subproblems[len(self.rows)] = statement
