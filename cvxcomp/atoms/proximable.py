"""Outer functions that are known by their value and their prox."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxcomp.atoms.base import NonlinearAtom
from cvxcomp.errors import ModelError
from cvxcomp.linalg.arrays import Array, largest

PROBE_STEPS, PROBE_SHARES = np.array([0.01, 0.1, 1.0]), (-0.3, -0.03, 0.03, 0.3)  # for t, and for points near a prox
INEXACT, ROUNDED = 1e-2, 1e-6  # what a prox that iterates may miss: of the squared distances, and of the terms
PROBE_SIZES = (1e-6, 1.0, 1e2, 1e12)


@dataclass(frozen=True, eq=False)
class ProximableFunction:
    """A user's two functions, held to their contract. Call it on an expression."""

    given_value: Callable[[Array], Any]
    given_prox: Callable[[Array, float], Any]
    convex: bool

    @property
    def name(self) -> str:
        return str(getattr(self.given_value, "__name__", "proximable")).replace("<lambda>", "proximable")

    def __call__(self, argument: Any) -> Any:
        return ProximableCall(argument, self)

    def value(self, v: Array) -> float:
        result = self._ask("value", self.given_value, v)
        if result.size != 1:
            raise ModelError(f"{self._title('value')} must return one number, and returned the shape {result.shape}.")
        return np.inf if np.isnan(result) else float(result.item())  # as a logarithm gives outside its domain

    def prox(self, v: Array, t: float) -> Array:
        result = self._ask("prox", self.given_prox, v, t)
        if result.shape != v.shape and not result.size == v.size == 1:
            raise ModelError(f"{self._title('prox')} returned the shape {result.shape}, and {v.shape} was expected.")
        if not np.isfinite(result).all():
            raise ModelError(f"{self._title('prox')} returned {'NaN' if np.isnan(result).any() else 'infinity'}.")
        return result.reshape(v.shape)

    def has_domain(self, shape: tuple[int, ...]) -> bool:
        """Whether the value is infinite at any of a few scattered points."""
        v = np.random.default_rng(0).normal(size=shape)
        return any(self.value(size * u) == np.inf for u in (v, -v, abs(v), -abs(v)) for size in PROBE_SIZES)

    def require_true_prox(self, v: Array) -> None:
        """Raise if a point beats the prox at its own minimisation. All are made from v, to keep its structure."""
        v, steps = (v if v.any() else v + 1.0), PROBE_STEPS * (largest(v) or 1.0) ** 2 * v.size
        rise = abs(self.value(v) - self.value(v / 2))
        steps = steps / rise if 0 < rise < np.inf else steps  # so that the prox moves v by about that share of itself
        proxes = [self.prox(v, float(t)) for t in steps]
        others = [v, 0 * v, *proxes, *(p + s * (q - p) for p in proxes for q in (v, 0 * v) for s in PROBE_SHARES)]
        values, distances = np.array([[self.value(u), np.sum((u - v) ** 2) / 2] for u in others]).T
        for t, p, own, distance in zip(steps, proxes, values[2:], distances[2:], strict=False):
            costs, apart = t * values + distances, np.array([np.sum((u - p) ** 2) / 2 for u in others])
            margin = INEXACT * (distance + apart) + ROUNDED * (t * abs(own) + np.sum(v**2))
            if own < np.inf and (costs < t * own + distance - margin).any():
                raise ModelError(
                    f"{self._title('prox')} is not the prox of its value: for t = {t:.3g} its answer u gives "
                    f"t * value(u) + |u - v|^2 / 2 = {t * own + distance:.6g}, and another point gives "
                    f"{costs.min():.6g}. Check that it uses t, and the same weight as the value."
                )

    def _ask(self, role: str, function: Callable[..., Any], v: Array, *more: float) -> Array:
        try:
            result = function(np.array(v, float), *more)
        except Exception as error:
            raise ModelError(f"{self._title(role)} raised {type(error).__name__}: {error}") from error
        if np.asarray(result).dtype.kind not in "biuf":
            raise ModelError(f"{self._title(role)} must return real numbers, and returned {result!r}.")
        return np.array(result, float)

    def _title(self, role: str) -> str:
        function = self.given_value if role == "value" else self.given_prox
        return f"The {role} function {getattr(function, '__name__', '')} of {self.name}"


class ProximableCall(NonlinearAtom):
    """A ProximableFunction applied to an expression."""

    def __init__(self, argument: Any, function: ProximableFunction) -> None:
        self.function, self.title = function, function.name
        super().__init__(argument)

    def get_data(self) -> list[ProximableFunction]:
        return [self.function]

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def evaluate(self, *values: Any) -> Any:
        return self.function.value(values[0])

    def name(self) -> str:
        return f"{self.title}({self.args[0].name()})"


def proximable(value: Callable[[Array], Any], prox: Callable[[Array, float], Any], convex: bool = True) -> Any:
    """Make an outer function h of `value(v)` = h(v) and `prox(v, t)`, the minimiser of t h(u) + |u - v|^2 / 2.

    Choose it for a nonsmooth term that CVXPY lacks. Both get arrays of the argument's shape, and t is
    a positive number. `value` may return np.inf outside a domain. The term must be a summand of the
    objective, with a nonnegative weight. A convex one takes any smooth argument. A nonconvex one, such
    as a count of nonzeros or a bound on the rank, takes variables, beside smooth terms.

    >>> import cvxpy as cp, cvxcomp as cc
    >>> l1 = proximable(lambda v: np.abs(v).sum(), lambda v, t: np.sign(v) * np.maximum(np.abs(v) - t, 0))
    >>> x = cp.Variable(2)
    >>> cc.solve(cp.Problem(cp.Minimize(l1(cp.square(x) - [4, 9])))).status, x.value.round(8)
    ('optimal', array([2., 3.]))
    """
    for label, given in (("value", value), ("prox", prox)):
        if not callable(given):
            raise ModelError(f"proximable: {label} must be callable, and is a {type(given).__name__}.")
    return ProximableFunction(value, prox, bool(convex))
