"""cvxcomp in JAX: a problem as a layer, and a JAX function as an atom."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import wraps
from hashlib import blake2b
from itertools import compress, islice
from typing import Any

import numpy as np

from cvxcomp.analysis.layer import Batches, Found, Sample
from cvxcomp.atoms.function import function as _function
from cvxcomp.linalg.arrays import Array

try:
    import jax
    import jax.numpy as jnp
except ImportError as error:
    raise ImportError("cvxcomp.jax needs JAX: install cvxcomp's extra `jax`, or pip install jax.") from error

__all__ = ["Layer", "function"]

KEPT = 256  # solutions beyond the last batch; the backward pass finds any other again from its point
KEPT_NUMBERS, OVERHEAD = 4_000_000, 30  # in the points of earlier inputs, which is 32 MB; and what each costs besides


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
        self._kept = _Kept(self._batches)
        self._solve = jax.custom_vjp(lambda *inputs: self._outputs(inputs)[0])
        self._solve.defvjp(self._forward, self._backward, symbolic_zeros=True)

    def __call__(self, *inputs: Any) -> Any:
        """Solve for these values of the Parameters."""
        arrays = [jnp.asarray(a) for a in inputs]
        batch, dtype = self._batches.batch_shape([a.shape for a in arrays]), jnp.result_type(*arrays, float)
        pairs = zip(arrays, self._batches.parameters, strict=True)
        return self._solve(*(jnp.broadcast_to(a.astype(dtype), batch + p.shape) for a, p in pairs))

    def _batch(self, first: Any) -> tuple[int, ...]:
        """The leading axes, of which `jax.vmap` can add more."""
        return tuple(first.shape[: first.ndim - self._batches.parameters[0].ndim])

    def _outputs(self, inputs: Sequence[Any]) -> tuple[Any, Any]:
        """The variables, and the whole points."""
        batches, size = self._batches, self._batches.layout.size

        def solve(*arrays: Array) -> list[Array]:
            solutions = self._kept.solve(batches.samples(arrays, axes := self._batch(arrays[0])))
            return [*batches.outputs(solutions, axes), np.reshape([s.x for s in solutions], (*axes, size))]

        shapes = [self._batch(inputs[0]) + shape for shape in (*(v.shape for v in batches.variables), (size,))]
        *outputs, points = _on_host(solve, shapes, *inputs)
        return tuple(outputs), points

    def _forward(self, *primals: Any) -> Any:
        inputs = [primal.value for primal in primals]
        outputs, points = self._outputs(inputs)
        asking = [() if primal.perturbed else None for primal in primals]  # a structure, which JAX does not trace
        return outputs, (inputs, points, asking)

    def _backward(self, saved: Any, on: Any) -> Any:
        batches, (inputs, points, asking) = self._batches, saved
        wanted, count = [mark is not None for mark in asking], len(inputs)

        def pull(points: Array, *arrays: Array) -> list[Array]:
            samples = batches.samples(arrays[:count], axes := self._batch(arrays[0]))
            rows = enumerate(zip(samples, points.reshape(len(samples), batches.layout.size), strict=True))
            solutions = [self._kept.at(k, sample, x) for k, (sample, x) in rows]
            return batches.gradients(solutions, [np.array(g, float) for g in arrays[count:]], axes, wanted)

        on = [jnp.zeros(g.shape, g.dtype) if isinstance(g, jax.custom_derivatives.SymbolicZero) else g for g in on]
        found = iter(_on_host(pull, [a.shape for a in compress(inputs, wanted)], points, *inputs, *on))
        return tuple(next(found) if asks else None for asks in wanted)


class _Kept:
    """The solutions of earlier inputs. JAX may repeat a call, and a warm start could then find another solution."""

    def __init__(self, batches: Batches) -> None:
        self._batches = batches
        self.clear()

    def clear(self) -> None:
        self._points: dict[bytes, Array] = {}
        self._solutions: dict[bytes, Found] = {}

    def solve(self, samples: list[Sample]) -> list[Found]:
        keys = [_key(k, sample) for k, sample in enumerate(samples)]
        points = [self._points.get(key) for key in keys]
        if all(x is not None for x in points):
            solutions = [self.at(k, sample, x) for k, (sample, x) in enumerate(zip(samples, points, strict=True))]
        else:
            solutions = self._batches.solve(samples)
        self._solutions = dict(list(self._solutions.items())[-KEPT:]) | dict(zip(keys, solutions, strict=True))
        self._points |= zip(keys, (s.x for s in solutions), strict=True)
        room = max(KEPT_NUMBERS // (self._batches.layout.size + OVERHEAD), len(keys))
        for key in list(islice(self._points, max(len(self._points) - room, 0))):
            self._points.pop(key, None)
        return solutions

    def at(self, k: int, sample: Sample, x: Any) -> Found:
        """The solution whose point is x, to the precision that x has."""
        kept = self._solutions.get(_key(k, sample))
        if kept and np.array_equal(kept.x.astype(x.dtype), x):
            return kept
        return self._batches.solve_at(k, sample, np.array(x, float))


def _key(k: int, sample: Sample) -> bytes:
    return blake2b(b"".join(np.asarray(a).tobytes() for a in [k, *sample]), digest_size=16).digest()


def _on_host(call: Callable[..., list[Array]], shapes: list[tuple[int, ...]], *arrays: Any) -> Any:
    """Call a NumPy function. Outside a transformation it is called directly, so that its errors keep their class.

    Doubles travel as pairs of words: the callback may run in a thread where JAX is set to round them to singles.
    """
    dtype = arrays[0].dtype
    if not any(isinstance(a, jax.core.Tracer) for a in arrays):
        return [jnp.asarray(a, dtype) for a in call(*map(np.asarray, arrays))]
    if dtype != np.float64:
        results = [jax.ShapeDtypeStruct(shape, dtype) for shape in shapes]
        return _callback(lambda *given: [a.astype(dtype) for a in call(*map(np.asarray, given))], results, arrays)

    def on_words(*given: Any) -> list[Array]:
        found = call(*(np.ascontiguousarray(words).view(float)[..., 0] for words in given))
        return [np.ascontiguousarray(np.asarray(a, float)[..., None]).view(np.uint32) for a in found]

    results = [jax.ShapeDtypeStruct((*shape, 2), np.uint32) for shape in shapes]
    found = _callback(on_words, results, [jax.lax.bitcast_convert_type(a, np.uint32) for a in arrays])
    return [jax.lax.bitcast_convert_type(words, dtype) for words in found]


def _callback(call: Callable[..., list[Array]], results: list[Any], arrays: Sequence[Any]) -> Any:
    return jax.pure_callback(call, results, *arrays, vmap_method="broadcast_all")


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
