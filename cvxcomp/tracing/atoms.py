"""The atoms that traced functions return. To CVXPY each is one node, however large its body."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from cvxcomp.atoms.base import NonlinearAtom
from cvxcomp.atoms.body import Body
from cvxcomp.inner.calls import by_call
from cvxcomp.inner.flow import Flow, Rates
from cvxcomp.inner.table import TABLE
from cvxcomp.linalg.arrays import Array, Shape, all_finite, dense
from cvxcomp.naming import quote
from cvxcomp.tracing.evaluation import evaluator


class OfBody(NonlinearAtom):
    """Its arguments are the `given` ones, and then the variables and Parameters that the body closes over."""

    body: Body
    given: int

    def validate_arguments(self) -> None:
        """The body has checked them."""

    def is_complex(self) -> bool:
        return self.body.is_complex

    def name(self) -> str:
        return quote(self)


class Mapped(OfBody):
    """`count` calls, each with one slice of every argument that has an axis. Unless `stacked`, it is one plain call."""

    def __init__(self, *args: Any) -> None:
        self.body, axes, count = args[-1]
        self.data, self.count, self.stacked = args[-1], count or 1, count is not None
        self.axes, self.given = [*axes, *[None] * len(self.body.variables)], len(axes)
        self.title = f"vmap({self.body.name})" if self.stacked else self.body.name
        super().__init__(*args[:-1])

    def get_data(self) -> list[Any]:
        return [self.data]

    def shape_from_args(self) -> Shape:
        return (self.count, *self.body.output.shape) if self.stacked else tuple(self.body.output.shape)

    def evaluate(self, *values: Any) -> Any:
        with np.errstate(all="ignore"):
            return evaluator(self.body, self.count)(_by_call(values, self.axes, self.count)).reshape(
                self.shape, order="F"
            )


class Scan(OfBody):
    """The first state, and `count` more. The axes are those of the arguments after it."""

    def __init__(self, *args: Any) -> None:
        self.body, axes, self.count = self.data = args[-1]
        self.axes, self.given = [None, *axes, *[None] * len(self.body.variables)], 1 + len(axes)
        self.title, self._last = f"scan({self.body.name})", (b"", np.zeros(0))
        super().__init__(*args[:-1])

    def get_data(self) -> list[Any]:
        return [self.data]

    def shape_from_args(self) -> Shape:
        return (self.count + 1, *self.args[0].shape)

    def evaluate(self, *values: Any) -> Any:
        return self.states(values).reshape(self.shape, order="F").copy()

    def states(self, values: Sequence[Array]) -> Array:
        """One in each row. The last simulation is kept, as every slice of the states asks for it."""
        values = values[: len(self.axes)]
        read = [*values, *(dense(parameter.value) for parameter in self.body.parameters)]
        key, last = b"".join(np.asarray(value, float).tobytes() for value in read), self._last
        if key != last[0]:
            step, (states, *others) = evaluator(self.body, 1), _by_call(values, self.axes, self.count)
            states = np.vstack([states[:1], states]).astype(float)
            with np.errstate(all="ignore"):
                for k in range(self.count):
                    states[k + 1] = step([states[k : k + 1], *(other[k : k + 1] for other in others)])
            last = self._last = key, states
        return last[1]


class Integral(OfBody):
    """The solution of a differential equation at the `times`."""

    def __init__(self, *args: Any) -> None:
        self.body, self.times, self.rtol = self.data = args[-1]
        self.title, self.given = f"odeint({self.body.name})", len(self.body.inputs) - 1
        self._last = b"", np.zeros(0)
        super().__init__(*args[:-1])

    def get_data(self) -> list[Any]:
        return [self.data]

    def shape_from_args(self) -> Shape:
        return (self.times.size, *self.args[0].shape)

    def evaluate(self, *values: Any) -> Any:
        inputs, last = np.concatenate([np.ravel(value, order="F") for value in values]).astype(float), self._last
        if inputs.tobytes() != last[0]:
            with np.errstate(all="ignore"):
                flow = Flow(Rates(TABLE, self.body), self.times, self.rtol, np.zeros(inputs.size, bool))
                value = flow.value(inputs)
                last = self._last = inputs.tobytes(), value if all_finite(value) else flow.value_by_lsoda(inputs)
        return last[1].reshape(self.times.size, -1).reshape(self.shape, order="F").copy()


def _by_call(values: Sequence[Array], axes: Sequence[int | None], count: int) -> list[Array]:
    pairs = zip(values, axes, strict=False)  # the Parameters come last, and are read where they stand
    return [np.ravel(value, order="F")[by_call(np.shape(value), axis, count)] for value, axis in pairs]
