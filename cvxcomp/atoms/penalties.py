"""Nonconvex sparsity penalties: sums of p(|x_i|), with p concave and increasing."""

from typing import Any

import numpy as np
from scipy.special import lambertw

from cvxcomp.atoms.base import NonlinearAtom


class Penalty(NonlinearAtom):
    """A penalty's first argument is x, and the others are its constant weights."""

    lower_limits: dict[str, float]  # by weight; each must lie above its limit, and `lam` may reach it

    @staticmethod
    def profile(t: Any, *weights: Any) -> tuple[Any, Any, Any]:
        """p, p' and p'' at t >= 0."""
        raise NotImplementedError

    @staticmethod
    def minimisers(t: Any, step: Any, *weights: Any) -> list[Any]:
        """Points s >= 0 among which step * p(s) + (s - t)^2 / 2 has its global minimum."""
        raise NotImplementedError

    def weights(self) -> list[Any]:
        """The current weights, checked, each flattened to x's entries in column-major order."""
        self._check_ranges()
        shape = self.args[0].shape
        values = [np.asarray(arg.value, float) for arg in self.args[1:]]
        return [np.broadcast_to(value, shape).ravel(order="F") for value in values]

    def validate_arguments(self) -> None:
        super().validate_arguments()
        x, name = self.args[0], type(self).__name__
        for label, weight in zip(self.lower_limits, self.args[1:], strict=True):
            if not weight.is_constant():
                raise ValueError(f"{name}: {label} must be a number, an array or a Parameter.")
            if np.broadcast_shapes(weight.shape, x.shape) != x.shape:
                raise ValueError(f"{name}: {label} has the shape {weight.shape}, and x has {x.shape}.")
        self._check_ranges()

    def _check_ranges(self) -> None:
        for (label, limit), weight in zip(self.lower_limits.items(), self.args[1:], strict=True):
            value = weight.value
            if value is not None and not np.all(value >= limit if label == "lam" else value > limit):
                bound = "at least" if label == "lam" else "above"
                raise ValueError(f"{type(self).__name__}: {label} must be {bound} {limit:g}.")

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def evaluate(self, *values: Any) -> Any:
        return np.sum(self.profile(np.abs(values[0]), *values[1:])[0])


class mcp(Penalty):
    """The minimax concave penalty: the sum of lam |t| - t^2 / (2 a), constant beyond |t| = a lam.

    Choose it over the l1 norm when large entries should not be shrunk.

    >>> float(mcp(np.array([0.0, 1.0, 9.0]), 1.0, 2.0).value)
    1.75
    """

    lower_limits = {"lam": 0.0, "a": 0.0}

    def __init__(self, x: Any, lam: Any, a: Any) -> None:
        super().__init__(x, lam, a)

    @staticmethod
    def profile(t: Any, *weights: Any) -> tuple[Any, Any, Any]:
        lam, a = weights
        s = np.minimum(t, a * lam)
        return s * (lam - s / (2 * a)), (a * lam - s) / a, (s == t) / -a

    @staticmethod
    def minimisers(t: Any, step: Any, *weights: Any) -> list[Any]:
        lam, a = weights
        room = 1 - step / a
        convex = room > 0
        firm = np.maximum(t - step * lam, 0.0) / np.where(convex, room, np.inf)
        if np.all(convex):
            return [np.minimum(firm, t)]
        return [np.minimum(firm, t), t]


class scad(Penalty):
    """The smoothly clipped absolute deviation: lam |t| up to lam, constant beyond a lam, quadratic between.

    Choose it over `mcp` when small entries should see exactly the l1 norm. The usual a is 3.7.

    >>> float(scad(np.array([0.5, 9.0]), 1.0, 3.0).value)
    2.5
    """

    lower_limits = {"lam": 0.0, "a": 1.0}

    def __init__(self, x: Any, lam: Any, a: Any) -> None:
        super().__init__(x, lam, a)

    @staticmethod
    def profile(t: Any, *weights: Any) -> tuple[Any, Any, Any]:
        lam, a = weights
        s = np.minimum(t, a * lam)
        over = np.maximum(s - lam, 0.0)
        slope = np.where(s < t, 0.0, lam - over / (a - 1))
        return lam * s - over**2 / (2 * (a - 1)), slope, ((over > 0) & (s == t)) / (1 - a)

    @staticmethod
    def minimisers(t: Any, step: Any, *weights: Any) -> list[Any]:
        lam, a = weights
        room = a - 1 - step
        middle = ((a - 1) * t - step * a * lam) / np.where(room > 0, room, np.inf)
        return [np.clip(t - step * lam, 0.0, lam), np.clip(middle, lam, a * lam), np.maximum(t, a * lam)]


class exp_penalty(Penalty):
    """The sum of 1 - exp(-alpha |t|). Choose it to approach a count of the nonzeros as alpha grows.

    >>> float(exp_penalty(np.array([0.0, 50.0]), 1.0).value)
    1.0
    """

    lower_limits = {"alpha": 0.0}

    def __init__(self, x: Any, alpha: Any) -> None:
        super().__init__(x, alpha)

    @staticmethod
    def profile(t: Any, *weights: Any) -> tuple[Any, Any, Any]:
        (alpha,) = weights
        decay = np.exp(-alpha * t)
        return -np.expm1(-alpha * t), alpha * decay, -(alpha**2) * decay

    @staticmethod
    def minimisers(t: Any, step: Any, *weights: Any) -> list[Any]:
        (alpha,) = weights
        argument = -step * alpha**2 * np.exp(-alpha * t)
        exists = argument > -np.exp(-1.0)
        root = t + lambertw(np.where(exists, argument, 0.0)).real / alpha
        return [np.zeros_like(root), np.where(exists, np.maximum(root, 0.0), 0.0)]
