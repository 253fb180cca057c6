"""cvxcomp in JAX: a problem as a layer, and a JAX function as an atom."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any

import numpy as np

from cvxcomp.analysis.layer import Batches
from cvxcomp.atoms.function import function as _function
from cvxcomp.driver.solution import Solution
from cvxcomp.linalg.arrays import Array

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError("cvxcomp.jax needs JAX: install cvxcomp's extra `jax`, or pip install jax.") from error

__all__ = ["Layer", "function"]

KEPT = 256  # solutions beyond the last batch; the backward pass finds any other again from its point


class Layer:
    """The map from some Parameters of a problem to some variables of its solution, as a JAX function.

    Choose it to learn a model's data by gradient descent. It takes the same arguments as `cvxcomp.torch.Layer`,
    and works under `jax.grad`, `jax.jit` and `jax.vmap`. It solves in double precision, whatever JAX is set to.

    >>> import cvxpy as cp
    >>> x, p = cp.Variable(value=1.0), cp.Parameter()
    >>> layer = Layer(cp.Problem(cp.Minimize(cp.abs(x**2 - p))), [p], [x])
    >>> float(jax.grad(lambda data: layer(data)[0])(4.0))
    0.25
    """

    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any) -> None:
        self._batches = Batches(problem, parameters, variables, options)
        self._kept: dict[bytes, Solution] = {}
        self._solve = jax.custom_vjp(lambda *inputs: self._forward(*inputs)[0])
        self._solve.defvjp(self._forward, self._backward)

    def __call__(self, *inputs: Any) -> Any:
        """Solve for these values of the Parameters."""
        arrays = [jnp.asarray(a) for a in inputs]
        batch, dtype = self._batches.batch_shape([a.shape for a in arrays]), jnp.result_type(*arrays, float)
        pairs = zip(arrays, self._batches.parameters, strict=True)
        return self._solve(*(jnp.broadcast_to(a.astype(dtype), batch + p.shape) for a, p in pairs))

    def _batch(self, first: Any) -> tuple[int, ...]:
        """The leading axes, of which `jax.vmap` can add more."""
        return tuple(first.shape[: first.ndim - self._batches.parameters[0].ndim])

    def _forward(self, *inputs: Any) -> Any:
        batches, batch, dtype = self._batches, self._batch(inputs[0]), inputs[0].dtype

        def solve(*arrays: Any) -> list[Array]:
            samples = batches.samples(arrays, axes := self._batch(arrays[0]))
            solutions = batches.solve(samples)
            points = np.reshape([s.x[: batches.layout.size] for s in solutions], (*axes, batches.layout.size)).astype(
                dtype
            )
            new = dict(zip(map(_key, samples, points.reshape(len(samples), -1)), solutions, strict=True))
            self._kept = dict(list(self._kept.items())[-KEPT:]) | new
            return [*(output.astype(dtype) for output in batches.outputs(solutions, axes)), points]

        shapes = [*(v.shape for v in batches.variables), (batches.layout.size,)]
        *outputs, points = _on_host(solve, [batch + shape for shape in shapes], dtype, *inputs)
        return tuple(outputs), (inputs, points)

    def _backward(self, saved: Any, on: Any) -> Any:
        batches, (inputs, points), count = self._batches, saved, len(self._batches.parameters)

        def pull(points: Any, *arrays: Any) -> list[Array]:
            samples = batches.samples(arrays[:count], axes := self._batch(arrays[0]))
            rows = enumerate(zip(samples, np.reshape(points, (len(samples), -1)), strict=True))
            solutions = [self._kept.get(_key(s, x)) or batches.solve_at(k, s, np.array(x, float)) for k, (s, x) in rows]
            found = batches.gradients(solutions, [np.array(g, float) for g in arrays[count:]], axes)
            return [gradient.astype(points.dtype) for gradient in found]

        return tuple(_on_host(pull, [a.shape for a in inputs], points.dtype, points, *inputs, *on))


def _key(sample: Sequence[Array], x: Any) -> bytes:
    return b"".join(np.asarray(a).tobytes() for a in [*sample, x])


def _on_host(call: Callable[..., list[Array]], shapes: list[tuple[int, ...]], dtype: Any, *arrays: Any) -> Any:
    """Call a NumPy function. Outside a transformation it is called directly, so that its errors keep their class."""

    def on_numpy(*given: Any) -> list[Array]:
        return call(*map(np.asarray, given))

    if not any(isinstance(a, jax.core.Tracer) for a in arrays):
        return [jnp.asarray(a) for a in on_numpy(*arrays)]
    results = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
    return jax.pure_callback(on_numpy, results, *arrays, vmap_method="broadcast_all")


def function(f: Callable[..., Any]) -> Any:
    """Make an atom of a smooth JAX function, with its exact first and second derivatives.

    Choose it over `cc.function` if the function is written in JAX. It must allow `jax.jit`. It runs in double
    precision, whatever JAX is set to, so keep its constants in NumPy arrays.

    >>> import cvxpy as cp
    >>> float(function(jnp.linalg.norm)(cp.Variable(2, value=[3.0, 4.0])).value)
    5.0
    """

    def flat(vector: Any, like: Sequence[Any]) -> Any:
        parts = jnp.split(vector, np.cumsum([a.size for a in like])[:-1])
        return jnp.ravel(f(*(part.reshape(a.shape, order="F") for part, a in zip(parts, like, strict=True))), order="F")

    def joined(args: Sequence[Any]) -> Any:
        return jnp.concatenate([jnp.ravel(a, order="F") for a in args])

    def jac(*args: Any) -> Any:
        return jax.jacfwd(flat)(joined(args), args)

    def hess(*args: Any) -> Any:
        return jax.hessian(lambda v: jnp.ravel(args[-1], order="F") @ flat(v, args[:-1]))(joined(args[:-1]))

    def in_double(g: Callable[..., Any]) -> Callable[..., Array]:
        compiled = jax.jit(g)

        @wraps(g, updated=())
        def call(*args: Any) -> Array:
            with jax.enable_x64(True):
                return np.asarray(compiled(*args))

        return call

    return _function(*map(in_double, (f, jac, hess)))
