"""What a result keeps of its solve, so that it can be differentiated even after the Parameters have changed."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.inner.tape import Trace
from cvxcomp.linalg.arrays import Array
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model.point import Point
from cvxcomp.model.split import Choices, split
from cvxcomp.optimality.residuals import Residuals

Setting = Sequence[tuple[Any, Any]]  # Parameters with values


def current(parameters: Sequence[Any]) -> Setting:
    return [(p, copy(p.value if isinstance(p, cp.CallbackParam) else p._value)) for p in parameters]


@contextmanager
def parameters_at(setting: Setting) -> Iterator[None]:
    """Give Parameters other values for a while. The values are not checked, as a difference may cross a sign."""
    changes = [
        (p, "_callback", partial(copy, v)) if isinstance(p, cp.CallbackParam) else (p, "_value", v) for p, v in setting
    ]
    before = [(parameter, name, getattr(parameter, name)) for parameter, name, _ in changes]
    try:
        for change in changes:
            setattr(*change)
        yield
    finally:
        for change in before:
            setattr(*change)


@dataclass(eq=False)
class Solution:
    """A point x with its multipliers y, in the split for `choices`. `penalty` is the user's."""

    objective: Any
    constraints: list[Any]
    setting: Setting
    choices: Choices
    x: Array
    y: Array
    unit: Array
    penalty: float | None
    residuals: Residuals
    duals: list[tuple[Any, list[Array]]]
    evaluated: tuple[Point, Trace | None] | None = None  # the point, and the weights of h there
    orderings: Orderings = field(default_factory=Orderings)

    kept: dict[Any, Any] = field(default_factory=dict)  # what an analysis has factored

    def evaluate(self) -> tuple[Point, Trace | None]:
        """A point of its own, whose derivatives go when it does. After a pickle, the problem is split again."""
        if self.evaluated is None:
            with parameters_at(self.setting), np.errstate(all="ignore"):
                model = split(self.objective, self.constraints, self.choices)
                self.evaluated = Point(model, self.x, model.tape.at(self.x)), model.weights_trace
        return self.evaluated[0].bare(), self.evaluated[1]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"evaluated": None, "orderings": Orderings(), "kept": {}}
