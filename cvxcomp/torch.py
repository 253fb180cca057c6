"""cvxcomp in PyTorch: a problem as a layer, and a PyTorch function as an atom."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce, wraps
from typing import Any

import numpy as np

from cvxcomp.analysis.layer import Batches
from cvxcomp.atoms.function import function as _function
from cvxcomp.errors import DerivativeError, ModelError

try:
    import torch
except ImportError as error:
    raise ImportError("cvxcomp.torch needs PyTorch: install cvxcomp's extra `torch`, or pip install torch.") from error

__all__ = ["Layer", "function"]


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, batches: Batches, like: dict[str, Any], *inputs: Any) -> Any:
        ctx.batches, ctx.batch = batches, batches.batch_shape([tuple(tensor.shape) for tensor in inputs])
        ctx.inputs = inputs
        ctx.solutions = batches.solve(batches.samples([_array(tensor) for tensor in inputs], ctx.batch))
        return tuple(torch.tensor(output, **like) for output in batches.outputs(ctx.solutions, ctx.batch))

    @staticmethod
    @torch.compiler.disable
    def backward(ctx: Any, *on: Any) -> Any:
        wanted, gradients = ctx.needs_input_grad[2:], []
        found = iter(ctx.batches.gradients(ctx.solutions, [_array(g) for g in on], ctx.batch, wanted))
        for tensor, asks in zip(ctx.inputs, wanted, strict=True):
            gradient = torch.tensor(next(found)).sum_to_size(tensor.shape).to(tensor) if asks else None
            gradients.append(_FirstOrder.apply(gradient, *ctx.inputs, *on) if asks else None)
        return None, None, *gradients


class _FirstOrder(torch.autograd.Function):
    """Marks a gradient as a function of the other tensors. Without that, its own derivative would be zero."""

    @staticmethod
    def forward(ctx: Any, gradient: Any, *sources: Any) -> Any:
        return gradient.clone()

    @staticmethod
    def backward(ctx: Any, *on: Any) -> Any:
        raise _SecondDerivative("A layer has first derivatives only. Take differences of its gradient instead.")


class _SecondDerivative(DerivativeError, RuntimeError):
    """It is also what PyTorch raises for a function that can be differentiated only once."""


def _array(tensor: Any) -> Any:
    return tensor.detach().to("cpu", torch.float64).numpy()


class Layer(torch.nn.Module):
    """The map from some Parameters of a problem to some variables of its solution, as a PyTorch module.

    Choose it to learn a model's data by gradient descent. Call it with one tensor for each of `parameters`, each
    with or without a leading batch axis, to get a tuple with one tensor for each of `variables`. It solves in double
    precision, on a copy of the problem. The variables' present values are the first start, and after that each
    sample starts from its last solution. `options` are those of `solve`, and `n_jobs` spreads a batch over processes.
    With `failures="nan"`, a sample that is not solved gives NaN, a warning and no gradient, in place of an error.

    >>> import cvxpy as cp
    >>> x, p = cp.Variable(value=1.0), cp.Parameter()
    >>> layer = Layer(cp.Problem(cp.Minimize(cp.abs(x**2 - p))), [p], [x])
    >>> data = torch.tensor([4.0, 16.0], requires_grad=True)
    >>> layer(data)[0].sum().backward()
    >>> data.grad
    tensor([0.2500, 0.1250])
    """

    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], **options: Any) -> None:
        super().__init__()
        self._batches = Batches(problem, parameters, variables, options)

    @torch.compiler.disable
    def forward(self, *inputs: Any) -> Any:
        """Solve for these values of the Parameters."""
        given = [torch.as_tensor(a) for a in inputs]
        dtype = reduce(torch.promote_types, (tensor.dtype for tensor in given), torch.bool)
        like = {"dtype": dtype if dtype.is_floating_point else torch.get_default_dtype()}
        like["device"] = given[0].device if given else None
        tensors = (a if torch.is_tensor(a) else torch.as_tensor(a, dtype=torch.float64) for a in inputs)
        return _Solve.apply(self._batches, like, *tensors)


def function(f: Callable[..., Any]) -> Any:
    """Make an atom of a smooth PyTorch function, with its exact first and second derivatives.

    Choose it over `cc.function` if the function is written in PyTorch. It is called with tensors of double
    precision, so convert a module first with `module.double()`.

    >>> import cvxpy as cp
    >>> float(function(torch.linalg.norm)(cp.Variable(2, value=[3.0, 4.0])).value)
    5.0
    """

    def flattened(args: Sequence[Any]) -> tuple[Callable[[Any], Any], Any]:
        """f between column-major vectors, and the vector of its arguments."""

        def g(vector: Any) -> Any:
            parts = zip(vector.split([a.size for a in args]), args, strict=True)
            result = f(*(_reversed(part.reshape(a.shape[::-1])) for part, a in parts))
            if not result.requires_grad:
                raise ModelError(
                    f"The result of {getattr(f, '__name__', type(f).__name__)} has no gradient, so its derivatives "
                    "would be zero. Take detach, no_grad and NumPy out of it, or use cvxcomp.function."
                )
            return _reversed(result).reshape(-1)

        return g, torch.tensor(np.concatenate([a.ravel(order="F") for a in args]))

    @wraps(f, updated=())
    def value(*args: Any) -> Any:
        with torch.no_grad():
            return f(*map(torch.tensor, args)).detach().numpy()

    def jac(*args: Any) -> Any:
        with torch.inference_mode(False), torch.enable_grad():
            return torch.autograd.functional.jacobian(*flattened(args)).numpy()

    def hess(*args: Any) -> Any:
        with torch.inference_mode(False), torch.enable_grad():
            (g, at), w = flattened(args[:-1]), torch.tensor(args[-1].ravel(order="F"))
            return torch.autograd.functional.hessian(lambda vector: w @ g(vector).double(), at).numpy()

    return _function(value, jac, hess)


def _reversed(tensor: Any) -> Any:
    return tensor.permute(tuple(range(tensor.ndim))[::-1])
