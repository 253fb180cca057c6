"""The record of a run, and the limits on it."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from cvxcomp.algorithm.settings import Settings
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.manifold import Manifold

KEPT_POINTS_UP_TO = 5000  # entries of x; the iterates of a larger model would outweigh it


class Iterate(NamedTuple):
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


class LimitReached(Exception):
    """A limit of the user's has ended the run. The argument is the reason."""


class Journal:
    """Collects the history over all phases of a solve, and enforces the user's limits."""

    def __init__(
        self,
        settings: Settings,
        show: Callable[[Iterate], None] | None,
        callback: Callable[[Iterate], Any] | None,
    ) -> None:
        self.settings, self.show, self.callback = settings, show, callback
        self.rows: list[Iterate] = []
        self.iterations = 0
        self.started = time.perf_counter()
        self.halted = False

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.started

    def add(self, row: Iterate, size: int) -> None:
        self.rows.append(row if size <= KEPT_POINTS_UP_TO else row._replace(point=None))
        if row.accepted and self.show:
            self.show(row)
        if row.accepted and row.iteration and self.callback:
            try:
                answer = self.callback(row)
            except StopIteration:
                answer = True
            self.halted = isinstance(answer, bool | np.bool_) and bool(answer)

    def check_time(self) -> None:
        if self.settings.time_limit is not None and self.elapsed >= self.settings.time_limit:
            raise LimitReached(
                f"The time limit of {self.settings.time_limit:g} s ran out; raise time_limit, or solve again."
            )

    def check_limits(self) -> None:
        """Raise unless another iteration may start."""
        if self.halted:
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
