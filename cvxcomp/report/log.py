"""What `verbose=True` prints."""

from typing import Any

import numpy as np

from cvxcomp.model.composite import Composite
from cvxcomp.report.text import counted

HEADER = " iter         objective  violation stationarity  mu|radius   penalty       |d|  step"
BAR_WIDTH = 30


class Log:
    """One aligned line for each iteration."""

    def begin(self, model: Composite, algorithm: str, choice: Any) -> None:
        print(
            f"cvxcomp: {counted(model.layout.size, 'variable')}, {counted(model.m, 'row')} of c, algorithm {algorithm}"
        )
        print(f"solver {choice.backends[0]}: {choice.why}")
        print(HEADER)

    def __call__(self, row: Any) -> None:
        control = row.radius if np.isnan(row.mu) else row.mu
        cells = (
            (row.violation, 10),
            (row.stationarity, 12),
            (control, 10),
            (row.penalty, 9),
            (row.step_size, 9),
        )
        numbers = " ".join("-".rjust(width) if np.isnan(value) else f"{value:{width}.1e}" for value, width in cells)
        print(f"{row.iteration:5d} {row.objective:17.9e} {numbers}  {row.step:<12}", flush=True)

    def end(self, result: Any) -> None:
        print(f"{result.status}: {result.reason}")


class ProgressBar:
    """The starts of a multistart that have finished."""

    def __init__(self, total: int) -> None:
        self.total, self.done = total, -1
        self.advance()

    def advance(self) -> None:
        self.done += 1
        filled = "#" * (BAR_WIDTH * self.done // self.total)
        print(f"\r[{filled:<{BAR_WIDTH}}] {self.done}/{self.total} starts", end="", flush=True)

    def end(self, result: Any) -> None:
        print(f"\n{counted(len(result.solutions), 'distinct solution')}, {len(result.failures)} failed")
        print(f"{result.status}: {result.reason}")
