"""`traced`, `vmap`, `scan` and `odeint`."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial, update_wrapper, wraps
from numbers import Integral as WholeNumber
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcomp.atoms.body import Body, Placeholder, TraceError, name_of, traced_output, where
from cvxcomp.errors import ModelError
from cvxcomp.linalg.arrays import EPS, Shape
from cvxcomp.tracing.atoms import Integral, Mapped, Scan

LEAST_RTOL = 1e3 * EPS


class Traced:
    """A function with its bodies, by the shapes of the arguments and by those that are no numbers."""

    def __init__(self, f: Callable[..., Any]) -> None:
        if not callable(f):
            raise ModelError(f"Expected a function of expressions, and got a {type(f).__name__}.")
        update_wrapper(self, f, updated=())
        self.f, self._bodies = f, dict[Hashable, Body]()

    def __call__(self, *args: Any, **named: Any) -> Any:
        given = [self.argument(arg) for arg in (*args, *named.values())]
        body = self.body([_stand_in(arg) for arg in given], tuple(named))
        given = [arg for arg in given if isinstance(arg, cp.Expression)]
        return _atom(Mapped, given, body, [None] * len(given), None) if body.leaves else body.output

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        return self if instance is None else partial(self, instance)

    def argument(self, value: Any) -> Any:
        """An expression, unless it is a flag, a text or an object, which the function gets as it is."""
        if isinstance(value, cp.Expression | bool | np.bool_):
            return value
        if sp.issparse(value):
            return cp.Constant(value)
        if isinstance(value, list | tuple) and any(isinstance(part, cp.Expression) for part in value):
            raise ModelError(f"An argument of {name_of(self.f)} is a list of expressions. Join them with cp.hstack.")
        numeric = np.isscalar(value) or isinstance(value, list | tuple) or hasattr(value, "__array__")
        if numeric and (array := np.asarray(value)).dtype.kind in "biufc":
            return cp.Constant(array * 1.0)
        if not isinstance(value, Hashable):
            raise ModelError(f"An argument of {name_of(self.f)} is a {type(value).__name__}. Close over it instead.")
        return value

    def body(self, stand_ins: Sequence[Any], named: tuple[str, ...] = ()) -> Body:
        """The last arguments go by the names in `named`."""
        if (key := (*stand_ins, named)) not in self._bodies:
            count = len(stand_ins) - len(named)
            args = [
                Placeholder(arg.shape, name=name, complex=arg.is_complex) if isinstance(arg, _Like) else arg
                for arg, name in zip(stand_ins, [*_names(self.f, count), *named], strict=True)
            ]
            call = partial(self.f, *args[:count], **dict(zip(named, args[count:], strict=True)))
            inputs = [arg for arg, like in zip(args, stand_ins, strict=True) if isinstance(like, _Like)]
            self._bodies[key] = Body(name_of(self.f), inputs, traced_output(self.f, call))
        return self._bodies[key]

    def of_state(self, stand_ins: Sequence[Any]) -> Body:
        """A real body with the shape of its first argument."""
        body, shape = self.body(stand_ins), stand_ins[0].shape
        if body.output.shape != shape and not body.output.size == np.prod(shape) == 1:
            raise TraceError(f"{where(self.f)} returned the shape {body.output.shape}, and its state has {shape}.")
        if body.is_complex or any(leaf.is_complex() for leaf in [*body.leaves, *body.parameters]):
            raise TraceError(f"{where(self.f)} has a complex state or argument. Keep the two parts in a real one.")
        return body


@dataclass(frozen=True)
class _Like:
    """All that a body depends on, of an expression."""

    shape: Shape
    is_complex: bool = False


def traced(f: Callable[..., Any]) -> Any:
    """Make one atom of a function that takes expressions and returns one. It also works as a decorator.

    Choose it for whatever a loop calls many times, such as a step of a dynamic system. CVXPY walks a shared
    subexpression once for each use, so a few nested steps would never finish building. f runs once for each set of
    shapes, on placeholders, and all its calls are then evaluated together. Kinks inside it stay kinks, and the
    variables and Parameters that it closes over stay what they are.

    >>> @traced
    ... def rates(x, u):
    ...     return cp.hstack([x[1], u - x[0] ** 3])
    >>> rates(cp.Variable(2, value=[2.0, 1.0]), 0.5).value
    array([ 1. , -7.5])
    """
    return f if isinstance(f, Traced) else Traced(f)


def vmap(f: Callable[..., Any], in_axes: int | None | Sequence[int | None] = 0) -> Callable[..., Any]:
    """Apply a function along an axis of each argument: result[k] = f(a[k], b[k], ...).

    Choose it over a Python loop for hundreds of calls or more, as it makes one atom for all. `in_axes` is one axis
    for all arguments, or one for each, and None marks an argument that all calls share. f is traced.

    >>> X = cp.Variable((3, 2), value=np.array([[3.0, 4.0], [0.0, 1.0], [6.0, 8.0]]))
    >>> vmap(lambda x, scale: scale * cp.norm(x), (0, None))(X, 2).value
    array([10.,  2., 20.])
    """
    function: Traced = traced(f)

    @wraps(f, updated=())
    def mapped(*args: Any, **named: Any) -> Any:
        if named:
            raise ModelError(f"vmap({name_of(f)}) takes its arguments by position, in the order of in_axes.")
        axes = list(in_axes) if isinstance(in_axes, Sequence) else [in_axes] * len(args)
        given = [function.argument(arg) for arg in args]
        count = _common_length(f"vmap({name_of(f)})", given, axes)
        body = function.body([_stand_in(arg, axis) for arg, axis in zip(given, axes, strict=True)])
        kept = [k for k, arg in enumerate(given) if isinstance(arg, cp.Expression)]
        return _atom(Mapped, [given[k] for k in kept], body, [axes[k] for k in kept], count)

    return mapped


def scan(step: Callable[..., Any], x0: Any, inputs: Any, args: Sequence[Any] = ()) -> Any:
    """The states of a recurrence, stacked: x[0] = x0 and x[k + 1] = step(x[k], inputs[k], *args).

    A tuple (u, d) for `inputs` gives step(x[k], u[k], d[k], *args), and a whole number gives that many steps of
    step(x, *args). Choose it for a simulation or a filter of any length. The solver makes each state a further
    unknown, which starts from a simulation. step is traced.

    >>> scan(lambda x, u: x / 2 + u, 8.0, cp.Variable(3, value=[0.0, 1.0, 0.0])).value
    array([8. , 4. , 3. , 1.5])
    """
    function: Traced = traced(step)
    first, shared = _state(function, x0), [function.argument(arg) for arg in _as_tuple(args)]
    axes: list[int | None]
    if isinstance(inputs, WholeNumber) and not isinstance(inputs, bool):
        count, given, axes = int(inputs), shared, [None] * len(shared)
        if count < 1:
            raise ModelError(f"scan({name_of(step)}) needs at least one step, and got {count}.")
    else:
        several = isinstance(inputs, tuple) and not any(map(np.isscalar, inputs))
        sequences = [function.argument(part) for part in (inputs if several else [inputs])]
        given, axes = [*sequences, *shared], [*[0] * len(sequences), *[None] * len(shared)]
        count = _common_length(f"scan({name_of(step)})", given, axes)
    body = function.of_state([_stand_in(first), *map(_stand_in, given, axes)])
    kept = [k for k, arg in enumerate(given) if isinstance(arg, cp.Expression)]
    return _atom(Scan, [first, *(given[k] for k in kept)], body, [axes[k] for k in kept], count)


def odeint(f: Callable[..., Any], x0: Any, t: Any, args: Sequence[Any] = (), rtol: float = 1e-8) -> Any:
    """The solution of x' = f(x, t, *args) from x(t[0]) = x0, with one row for each time in t.

    It is SciPy's `odeint` for an f in expressions, which may return a list of them. `x0` and `args` may hold
    variables, and the derivatives by them are exact. Choose it to fit a few constants of a system, stiff or not. For
    an input that changes in steps, use `scan`. Where the system blows up the value is NaN, and a solve steps back.

    >>> rate = cp.Variable(value=np.log(2))
    >>> odeint(lambda x, t, k: -k * x, 8.0, [0, 1, 3], args=(rate,)).value.round(8)
    array([8., 4., 1.])
    """
    if not LEAST_RTOL <= rtol < 1:
        raise ModelError(f"The rtol of odeint must lie between {LEAST_RTOL:.0e} and 1, and is {rtol!r}.")
    rates = f.f if isinstance(f, Traced) else f

    @wraps(rates, updated=())
    def joined(*arguments: Any) -> Any:
        parts = rates(*arguments)
        parts = list(parts) if isinstance(parts, np.ndarray) and parts.dtype == object else parts
        return cp.hstack(parts) if isinstance(parts, list | tuple) else parts

    function = Traced(joined if callable(rates) else rates)
    first, shared = _state(function, x0), [function.argument(arg) for arg in _as_tuple(args)]
    body = function.of_state([_stand_in(first), _Like(()), *map(_stand_in, shared)])
    given = [first, *(arg for arg in shared if isinstance(arg, cp.Expression))]
    return _atom(Integral, given, body, _times(t), float(rtol))


def _atom(kind: type, given: Sequence[Any], body: Body, *data: Any) -> Any:
    return kind(*given, *body.variables, *body.parameters, (body, *data))


def _stand_in(arg: Any, axis: int | None = None) -> Any:
    """What one call gets of an argument."""
    if not isinstance(arg, cp.Expression):
        return arg
    shape = arg.shape if axis is None else tuple(np.delete(arg.shape, axis).tolist())
    return _Like(tuple(shape), arg.is_complex())


def _common_length(title: str, given: Sequence[Any], axes: Sequence[Any]) -> int:
    if len(axes) != len(given):
        raise ModelError(f"{title} has {len(axes)} entries in in_axes, and got {len(given)} arguments.")
    lengths = []
    for k, (arg, axis) in enumerate(zip(given, axes, strict=True)):
        shape = arg.shape if isinstance(arg, cp.Expression) else ()
        if axis is not None and not (isinstance(axis, WholeNumber) and -len(shape) <= int(axis) < len(shape)):
            advice = "Give None in in_axes for one that all calls share." if title.startswith("vmap") else ""
            raise ModelError(f"Argument {k} of {title} has the shape {shape}, and so no axis {axis}. {advice}".strip())
        lengths += [] if axis is None else [shape[axis]]
    if len(set(lengths)) != 1 or not lengths[0]:
        raise ModelError(f"The axes that {title} runs along must have one length above zero, and have {lengths}.")
    return int(lengths[0])


def _state(function: Traced, x0: Any) -> Any:
    mixed = isinstance(x0, list | tuple) and any(isinstance(part, cp.Expression) for part in x0)
    if not isinstance(first := cp.hstack(x0) if mixed else function.argument(x0), cp.Expression):
        raise ModelError(f"The first state must be an expression, an array or a number, and is {x0!r}.")
    return first


def _as_tuple(args: Any) -> Sequence[Any]:
    if not isinstance(args, tuple | list):
        raise ModelError(f"args must be a tuple, and is a {type(args).__name__}. For one argument, write args=(k,).")
    return args


def _times(t: Any) -> Any:
    if isinstance(t, cp.Expression):
        raise ModelError("The times of odeint must be numbers. For a free duration T, run from 0 to 1 with T * f.")
    times = np.array(t, float)
    steps = np.diff(times) if times.ndim == 1 else np.zeros(0)
    if not (np.isfinite(times).all() and steps.any() and ((steps >= 0).all() or (steps <= 0).all())):
        raise ModelError(
            "The times of odeint must be a finite vector that rises or falls, from that of the first state."
        )
    return times


def _names(f: Callable[..., Any], count: int) -> list[str]:
    """Those of the first arguments, for messages."""
    try:
        parameters = inspect.signature(f).parameters.values()
    except (TypeError, ValueError):
        return [f"argument{k}" for k in range(count)]
    names = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return [names[k] if k < len(names) else f"argument{k}" for k in range(count)]
