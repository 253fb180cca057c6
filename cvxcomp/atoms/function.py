"""Python functions as atoms."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcomp.atoms.base import NonlinearAtom
from cvxcomp.counts import count
from cvxcomp.errors import ModelError

MOST_NOISE = 1e-2  # of its values: a function with more has no slopes to speak of
PROBE_RANGE = (0.5, 1.0)  # stands in for a missing value: inside the domains of log, sqrt and acos


@dataclass(frozen=True, eq=False)
class Function:
    """A Python function and what is known of its derivatives. Call it on expressions."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    shape: tuple[int, ...] | None = None
    sparsity: Any = None
    elementwise: bool = False
    rtol: float = 0.0

    @property
    def name(self) -> str:
        return str(getattr(self.fun, "__name__", "function"))

    def __call__(self, *args: Any) -> Any:
        return Call(*args, self)

    def __getstate__(self) -> dict[str, Any]:
        """As a decorator this has taken its function's name, so pickle must look for that among its fields."""
        name = getattr(self.fun, "__qualname__", "")
        if getattr(sys.modules.get(getattr(self.fun, "__module__", "")), name, None) is self:
            self.fun.__qualname__ = f"{name}.fun"
        return self.__dict__

    def value(self, values: list[Any], shape: tuple[int, ...] | None = None) -> Any:
        """fun at copies of the values, held to a shape."""
        count("values", self.fun)
        result = self.fun(*(np.array(value, float) for value in values))
        if hasattr(result, "is_dcp"):
            raise ModelError(f"{self.name} returned a CVXPY expression. It is given arrays, so write it in NumPy.")
        if result is None or np.iscomplexobj(result):
            raise ModelError(f"{self.name} must return a real number or array, and returned {result!r}.")
        if np.ma.is_masked(result):
            raise ModelError(
                f"{self.name} returned a masked array, whose hidden entries would count. Return result.filled(0) for "
                "residuals, or leave those readings out."
            )
        result = np.array(result, float)
        if shape is not None and np.squeeze(result).shape != tuple(n for n in shape if n != 1):
            raise ModelError(
                f"{self.name} returned the shape {result.shape}, and {shape} was expected. "
                "Return the same shape at every point, and correct shape= if you gave it."
            )
        return result if shape is None else result.reshape(shape)

    def jacobian(self, values: list[Any], outputs: int) -> Any:
        """jac at the values as one matrix, with the arguments' columns side by side."""
        assert self.jac is not None
        result = self._call(self.jac, "jac", values)
        sizes = [np.size(value) for value in values]
        if self.elementwise:
            return self._diagonals(result, values, outputs)
        if len(values) == 1 or not isinstance(result, tuple | list) or len(result) != len(values):
            return self._matrix(result, (outputs, sum(sizes)), "jac")
        blocks = []
        for block, value in zip(result, values, strict=True):
            gradient = outputs == 1 and np.shape(block) == np.shape(value)
            block = np.ravel(block, order="F") if gradient and not sp.issparse(block) else block
            blocks.append(self._matrix(block, (outputs, np.size(value)), "jac"))
        return sp.hstack([sp.csr_array(b) for b in blocks]) if any(map(sp.issparse, blocks)) else np.hstack(blocks)

    def hessian(self, values: list[Any], weights: Any) -> Any:
        """hess at the values: the Hessian of weights . fun."""
        assert self.hess is not None
        size = sum(np.size(value) for value in values)
        result = self._call(self.hess, "hess", [*values, weights])
        return self._matrix(result, (size, size), "hess")

    def _diagonals(self, result: Any, values: list[Any], outputs: int) -> Any:
        """The Jacobian from the derivatives of each entry, by each argument in turn."""
        parts = [result] if len(values) == 1 and not isinstance(result, tuple) else result
        shape = np.broadcast_shapes(*map(np.shape, values))
        try:
            blocks = [
                sp.csr_array(
                    (np.broadcast_to(np.array(part, float), shape).ravel(order="F"), (np.arange(outputs), own))
                )
                for part, own in zip(parts, (_sources(value, shape) for value in values), strict=True)
            ]
        except (TypeError, ValueError):
            raise ModelError(
                f"{self.name} works entry by entry, so its jac must return a derivative of the shape {shape} for each "
                "argument: one array, or a tuple of them."
            ) from None
        return sp.hstack(blocks, format="csr")

    def _call(self, derivative: Callable[..., Any], role: str, values: list[Any]) -> Any:
        count("jacobians" if role == "jac" else "hessians", derivative)
        try:
            return derivative(*(np.array(value, float) for value in values))
        except TypeError as error:
            if error.__traceback__ and error.__traceback__.tb_next:  # raised inside the function, not by the call
                raise
            wanted = f"the arguments of {self.name}" + (" and then the weights w" if role == "hess" else "")
            raise ModelError(
                f"The {role} of {self.name} has the wrong signature: it must take {wanted}. ({error})"
            ) from None

    def _matrix(self, result: Any, shape: tuple[int, int], role: str) -> Any:
        if not sp.issparse(result):
            result = np.array(result, float)
            if 1 in shape and result.size == shape[0] * shape[1]:
                result = result.reshape(shape, order="F")
        if result.shape != shape:
            raise ModelError(
                f"The {role} of {self.name} returned the shape {result.shape}, and {shape} was expected: "
                "one column for each entry of the arguments, in column-major order."
            )
        return result


def _sources(value: Any, shape: tuple[int, ...]) -> Any:
    """The entry of an argument that each entry of the broadcast shape reads."""
    return np.broadcast_to(np.arange(np.size(value)).reshape(np.shape(value), order="F"), shape).ravel(order="F")


class Call(NonlinearAtom):
    """A Function applied to expressions."""

    def __init__(self, *args: Any) -> None:
        self.function: Function = args[-1]
        self.title = self.function.name
        super().__init__(*args[:-1])

    def get_data(self) -> list[Function]:
        return [self.function]

    def shape_from_args(self) -> tuple[int, ...]:
        if self.function.elementwise:
            return super().shape_from_args()
        if self.function.shape is not None:
            return self.function.shape
        rng = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            values = [rng.uniform(*PROBE_RANGE, a.shape) if a.value is None else a.value for a in self.args]
            return tuple(self.function.value(values).shape)

    def evaluate(self, *values: Any) -> Any:
        return self.function.value(list(values), self.shape)

    def name(self) -> str:
        return f"{self.title}({', '.join(arg.name() for arg in self.args)})"


def function(
    fun: Callable[..., Any] | None = None,
    jac: Callable[..., Any] | None = None,
    hess: Callable[..., Any] | None = None,
    *,
    shape: int | tuple[int, ...] | None = None,
    sparsity: Any = None,
    elementwise: bool | None = None,
    rtol: float = 0.0,
) -> Any:
    """Make an atom of a smooth Python function on arrays. It also works as a decorator.

    Choose it for what atoms cannot express, such as a simulation. Entries count in column-major order.

    - `jac(*args)` returns the Jacobian, dense or sparse: one matrix, or a tuple with one for each
      argument. Without it, finite differences stand in.
    - `hess(*args, w)` returns the Hessian of `w . fun(*args)`. Without it, differences of `jac` or
      BFGS stand in.
    - `shape` is the shape of the output. Without it, one call finds it.
    - `sparsity` is a matrix that is nonzero wherever the Jacobian can be.
    - `elementwise=True` says that each entry of the result depends on the same entry of the broadcast arguments, so
      that a few calls give all slopes. `jac` then returns that slope for each argument. A NumPy ufunc without
      derivatives is taken so without being told.
    - `rtol` is the relative error of a simulation. Differences are then taken over longer steps, and the run ends as
      `optimal_inaccurate` at that accuracy. Without it, noise is measured once it stops the progress.

    >>> import cvxpy as cp
    >>> x = cp.Variable(2, value=[3.0, 4.0])
    >>> float(function(lambda v: np.hypot(*v))(x).value)
    5.0
    """
    if fun is None:
        return partial(function, jac=jac, hess=hess, shape=shape, sparsity=sparsity, elementwise=elementwise, rtol=rtol)
    for label, given in (("fun", fun), ("jac", jac), ("hess", hess)):
        if given is not None and not callable(given):
            raise ModelError(f"function: {label} must be callable, and is a {type(given).__name__}.")
    output = None if shape is None else tuple(int(n) for n in np.atleast_1d(shape))
    if isinstance(rtol, bool) or not isinstance(rtol, Real) or not 0 <= float(rtol) <= MOST_NOISE:
        raise ModelError(f"function: rtol must be a number from 0 to {MOST_NOISE:g}, and is {rtol!r}.")
    described = not (hess is None and shape is None and sparsity is None)
    if elementwise and described:
        raise ModelError("function: with elementwise=True, leave out hess, shape and sparsity.")
    if elementwise is None:
        elementwise = isinstance(fun, np.ufunc) and fun.signature is None and not (described or jac)
    pattern = None if sparsity is None else sp.csr_array(sparsity) != 0
    return Function(fun, jac, hess, output, pattern, bool(elementwise), float(rtol))
