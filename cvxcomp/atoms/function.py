"""Python functions as atoms."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcomp.atoms.base import NonlinearAtom
from cvxcomp.errors import ModelError

PROBE_RANGE = (0.5, 1.0)  # stands in for a missing value: inside the domains of log, sqrt and acos


@dataclass(frozen=True, eq=False)
class Function:
    """A Python function and what is known of its derivatives. Call it on expressions."""

    fun: Callable[..., Any]
    jac: Callable[..., Any] | None = None
    hess: Callable[..., Any] | None = None
    shape: tuple[int, ...] | None = None
    sparsity: Any = None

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
        result = self.fun(*(np.array(value, float) for value in values))
        if hasattr(result, "is_dcp"):
            raise ModelError(f"{self.name} returned a CVXPY expression. It is given arrays, so write it in NumPy.")
        if result is None or np.iscomplexobj(result):
            raise ModelError(f"{self.name} must return a real number or array, and returned {result!r}.")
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

    def _call(self, derivative: Callable[..., Any], role: str, values: list[Any]) -> Any:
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


class Call(NonlinearAtom):
    """A Function applied to expressions."""

    def __init__(self, *args: Any) -> None:
        self.function: Function = args[-1]
        self.title = self.function.name
        super().__init__(*args[:-1])

    def get_data(self) -> list[Function]:
        return [self.function]

    def shape_from_args(self) -> tuple[int, ...]:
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
) -> Any:
    """Make an atom of a smooth Python function on arrays. It also works as a decorator.

    Choose it for what atoms cannot express, such as a simulation. Entries count in column-major order.

    - `jac(*args)` returns the Jacobian, dense or sparse: one matrix, or a tuple with one for each
      argument. Without it, finite differences stand in.
    - `hess(*args, w)` returns the Hessian of `w . fun(*args)`. Without it, differences of `jac` or
      BFGS stand in.
    - `shape` is the shape of the output. Without it, one call finds it.
    - `sparsity` is a matrix that is nonzero wherever the Jacobian can be.

    >>> import cvxpy as cp
    >>> x = cp.Variable(2, value=[3.0, 4.0])
    >>> float(function(lambda v: np.hypot(*v))(x).value)
    5.0
    """
    if fun is None:
        return partial(function, jac=jac, hess=hess, shape=shape, sparsity=sparsity)
    for label, given in (("fun", fun), ("jac", jac), ("hess", hess)):
        if given is not None and not callable(given):
            raise ModelError(f"function: {label} must be callable, and is a {type(given).__name__}.")
    output = None if shape is None else tuple(int(n) for n in np.atleast_1d(shape))
    return Function(fun, jac, hess, output, None if sparsity is None else sp.csr_array(sparsity) != 0)
