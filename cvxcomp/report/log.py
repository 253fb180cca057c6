"""What `verbose=True` prints."""

from typing import Any

import numpy as np

from cvxcomp.model.composite import Composite
from cvxcomp.report.summary import route
from cvxcomp.report.text import counted

HEADER = " iter         objective  violation stationarity  mu|radius   penalty       |d|     ratio  step"
BAR_WIDTH = 30
STEP_WIDTH = 25  # the longest name of a step, with the mark of a rejection


class Log:
    """One aligned line for each trial, accepted or rejected."""

    def __init__(self, model: Composite, algorithm: str, plan: list[tuple[str, str]]) -> None:
        print(
            f"cvxcomp: {counted(model.layout.size, 'variable')}, {counted(model.m, 'row')} of c, algorithm {algorithm}"
        )
        for place, stage in plan:
            print("solver" if place == "back end" else place, stage)
        print(HEADER)

    def __call__(self, row: Any) -> None:
        control = row.radius if np.isnan(row.mu) else row.mu
        cells = (
            (row.violation, 10, ".1e"),
            (row.stationarity, 12, ".1e"),
            (control, 10, ".1e"),
            (row.penalty, 9, ".1e"),
            (row.step_size, 9, ".1e"),
            (row.ratio, 9, ".3f" if abs(row.ratio) < 1e4 else ".0e"),
        )
        numbers = " ".join(
            "-".rjust(width) if np.isnan(value) else f"{value:{width}{form}}" for value, width, form in cells
        )
        step = row.step if row.accepted else f"{row.step}, rejected"
        print(f"{row.iteration:5d} {row.objective:17.9e} {numbers}  {step:<{STEP_WIDTH}}", flush=True)

    def end(self, result: Any) -> None:
        print(f"{result.status}, after {route(result.history)}: {result.reason}")


class ProgressBar:
    """How many starts, or other solves, have finished."""

    def __init__(self, total: int, noun: str = "starts", done: int = 0) -> None:
        self.total, self.noun, self.done = total, noun, 0
        self.advance(done)

    def advance(self, count: int = 1) -> None:
        self.done += count
        filled = "#" * (BAR_WIDTH * self.done // max(self.total, 1))
        print(f"\r[{filled:<{BAR_WIDTH}}] {self.done}/{self.total} {self.noun}", end="", flush=True)

    def end(self, result: Any) -> None:
        print(f"\n{counted(len(result.solutions), 'distinct solution')}, {len(result.failures)} failed")
        print(f"{result.status}: {result.reason}")
