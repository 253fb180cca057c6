"""Derivative rules: the interface, and the table of elementwise functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from cvxcomp.atoms.losses import cauchy, soft_l1, tukey
from cvxcomp.linalg.arrays import NO_INDEX, NO_VALUES, Array

Pattern = tuple[Array, Array]

# sqrt and its kin have an infinite slope at the edge of their domain. The slope this far inside
# stands in for it: steep enough to hold a variable there, mild enough for a subproblem solver.
EDGE = 1e-10
NEGLIGIBLE_WEIGHT = 1e-11  # the same for an entropy, as a share of its largest weight


class Trend(Enum):
    """How a function moves with its argument."""

    RISING = 1
    FALLING = -1
    UNKNOWN = 0
    EVEN = 2  # rises for a positive argument, falls for a negative one


class Rule:
    """A function from the flat vector `a` of an operation's arguments to its outputs `u`."""

    batches = False  # whether all uses on one level of the tape can be one call
    dense = False  # whether its derivatives couple all pairs of inputs
    implicit = False  # whether its Hessian is too large to list, and is given by `bend` instead
    exact_hessian = True

    @property
    def singular(self) -> bool:
        """Whether its derivatives can grow without bound near a finite point."""
        return True

    def jacobian_pattern(self, inputs: int, outputs: int) -> Pattern:
        """The (output, input) pairs of `slopes`."""
        return np.arange(outputs).repeat(inputs), np.tile(np.arange(inputs), outputs)

    def hessian_pattern(self, inputs: int) -> Pattern:
        """The (input, input) pairs of `curvatures`, in both triangles."""
        return self.jacobian_pattern(inputs, inputs)

    def value(self, a: Array) -> Array:
        raise NotImplementedError

    def slopes(self, a: Array, u: Array) -> Array:
        raise NotImplementedError

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        """The Hessian of w . u."""
        raise NotImplementedError

    def bend(self, a: Array, u: Array, w: Array, directions: Array) -> Array:
        """For an `implicit` rule: the Hessian of w . u times each column."""
        raise NotImplementedError

    def forget(self) -> None:
        """Drop what was remembered during a solve."""


@dataclass(frozen=True, eq=False)
class Unary(Rule):
    """f applied to each entry. `first` and `second` take the argument and f's value there."""

    f: Callable[[Array], Any]
    first: Callable[[Array, Array], Any]
    second: Callable[[Array, Array], Any] | None
    trend: Trend = Trend.UNKNOWN
    nonneg: bool = False
    odd: bool = False  # whether f has the sign of its argument
    domain: tuple[float, float] = (-np.inf, np.inf)
    closed: bool = False  # whether f is defined at the ends of its domain
    steep: bool = False  # whether its slope is infinite there
    pole: bool = False  # whether the argument must keep the sign that it starts with
    batches = True

    def jacobian_pattern(self, inputs: int, outputs: int) -> Pattern:
        return np.arange(inputs), np.arange(inputs)

    def hessian_pattern(self, inputs: int) -> Pattern:
        return self.jacobian_pattern(inputs, inputs) if self.second else (NO_INDEX, NO_INDEX)

    def value(self, a: Array) -> Array:
        u: Array = self.f(a)
        return u

    @property
    def singular(self) -> bool:
        return self.pole or self in (RECIPROCAL, TAN) or bool(np.isfinite(self.domain).any())

    def room(self, a: Array) -> Array:
        """The distance to the edge of the domain, or to a pole at zero."""
        return np.abs(a) if self.pole or self is RECIPROCAL else np.minimum(a - self.domain[0], self.domain[1] - a)

    def branch(self, a: Array) -> Array:
        """For 1 / a and tan a, a label of the stretch between two poles on which each argument lies."""
        return np.asarray(np.round(a / np.pi) if self is TAN else a > 0)

    def at_edge(self, a: Array) -> Array:
        return np.asarray((a == self.domain[0]) | (a == self.domain[1]))

    def slopes(self, a: Array, u: Array) -> Array:
        if self.steep and (edge := self.at_edge(a)).any():
            a = np.where(edge, np.clip(a, self.domain[0] + EDGE, self.domain[1] - EDGE), a)
            u = self.f(a)
        slopes: Array = self.first(a, u)
        return slopes

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        if self.second is None:
            return NO_VALUES
        curvatures: Array = w * self.second(a, u)
        return np.where(self.at_edge(a), 0.0, curvatures) if self.closed else curvatures


class Entropy(Unary):
    """-a log a. Near zero both derivatives come from a little further in, so that Newton's step stays short.

    From below, the steps then rise steadily to a tiny weight. From above they would overshoot to zero again.
    """

    def slopes(self, a: Array, u: Array) -> Array:
        return super().slopes(self._inside(a), u)

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        return super().curvatures(np.where(w < 0, self._inside(a), a), u, w)  # for w > 0, zero attracts like a kink

    @staticmethod
    def _inside(a: Array) -> Array:
        return np.where(a < 0, a, np.maximum(a, NEGLIGIBLE_WEIGHT * (a.max(initial=0.0) or 1.0)))


class Binary(Rule):
    """A function of pairs of entries. The first arguments stand before the second ones."""

    batches = True

    def jacobian_pattern(self, inputs: int, outputs: int) -> Pattern:
        return np.arange(inputs) % outputs, np.arange(inputs)


class Product(Binary):
    """p q."""

    singular = False

    def hessian_pattern(self, inputs: int) -> Pattern:
        return np.arange(inputs), (np.arange(inputs) + inputs // 2) % inputs

    def value(self, a: Array) -> Array:
        return a[: a.size // 2] * a[a.size // 2 :]

    def slopes(self, a: Array, u: Array) -> Array:
        return np.concatenate([a[u.size :], a[: u.size]])

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        return np.concatenate([w, w])


class Angle(Binary):
    """atan2(y, x)."""

    def hessian_pattern(self, inputs: int) -> Pattern:
        same, other = PRODUCT.hessian_pattern(inputs)
        return np.concatenate([same, same]), np.concatenate([same, other])

    def value(self, a: Array) -> Array:
        return np.asarray(np.arctan2(*a.reshape(2, -1)))

    def slopes(self, a: Array, u: Array) -> Array:
        y, x = a.reshape(2, -1)
        return np.asarray((np.array([x, -y]) / (x * x + y * y)).ravel())

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        y, x = a.reshape(2, -1)
        entries = np.array([-2 * x * y, 2 * x * y, y * y - x * x, y * y - x * x])
        return np.asarray((entries * w / (x * x + y * y) ** 2).ravel())


class Power(Binary):
    """b ** e for b >= 0. At b = 0 the slope at `EDGE` stands in, which for e near one is the slope all around."""

    def hessian_pattern(self, inputs: int) -> Pattern:
        return ANGLE.hessian_pattern(inputs)

    def value(self, a: Array) -> Array:
        b, e = a.reshape(2, -1)
        return np.where(b < 0, np.nan, np.abs(b) ** e)

    def slopes(self, a: Array, u: Array) -> Array:
        b, e = a.reshape(2, -1)
        b = np.where(b > 0, b, EDGE)
        return np.concatenate([e * b ** (e - 1), u * np.log(b)])

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        b, e = a.reshape(2, -1)
        inside, b = b > 0, np.where(b > 0, b, 1.0)
        mixed = b ** (e - 1) * (1 + e * np.log(b))
        return np.asarray(
            (np.array([e * (e - 1) * b ** (e - 2), u * np.log(b) ** 2, mixed, mixed]) * w * inside).ravel()
        )


@dataclass(frozen=True, eq=False)
class Frozen(Rule):
    """A function that counts as locally constant, such as the choice of the largest entry."""

    f: Callable[[Array], Any]

    def jacobian_pattern(self, inputs: int, outputs: int) -> Pattern:
        return NO_INDEX, NO_INDEX

    def value(self, a: Array) -> Array:
        return np.ravel(self.f(a))

    def slopes(self, a: Array, u: Array) -> Array:
        return NO_VALUES

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        return NO_VALUES


PRODUCT, ANGLE, POWER = Product(), Angle(), Power()
RISING, FALLING, EVEN = Trend.RISING, Trend.FALLING, Trend.EVEN
POSITIVE, UNIT = (0.0, np.inf), (-1.0, 1.0)
expit = special.expit


def _bell(a: Array) -> Array:
    return np.asarray(2 / np.sqrt(np.pi) * np.exp(-a * a))


def _density(a: Array) -> Array:
    return np.asarray(np.exp(-a * a / 2) / np.sqrt(2 * np.pi))


def _arcsine(f: Callable[[Array], Any], trend: Trend) -> Unary:
    return Unary(
        f,
        lambda a, u: trend.value / np.sqrt((1 - a) * (1 + a)),
        lambda a, u: trend.value * a / ((1 - a) * (1 + a)) ** 1.5,
        trend,
        domain=UNIT,
        closed=True,
        steep=True,
    )


IDENTITY = Unary(lambda a: a, lambda a, u: np.ones(a.size), None, RISING, odd=True)
OPAQUE = Unary(IDENTITY.f, IDENTITY.first, None, odd=True)  # without a trend, nothing beneath it is kept exact
SQUARE = Unary(np.square, lambda a, u: 2 * a, lambda a, u: 2.0, EVEN, nonneg=True)
RECIPROCAL = Unary(np.reciprocal, lambda a, u: -u * u, lambda a, u: 2 * u * u * u, FALLING, odd=True)
EXP = Unary(np.exp, lambda a, u: u, lambda a, u: u, RISING, nonneg=True)
LOG = Unary(np.log, lambda a, u: 1 / a, lambda a, u: -1 / a / a, RISING, domain=POSITIVE)
LOG1P = Unary(np.log1p, lambda a, u: 1 / (1 + a), lambda a, u: -((1 + a) ** -2), RISING, odd=True, domain=(-1, np.inf))
ENTR = Entropy(special.entr, lambda a, u: -1 - np.log(a), lambda a, u: -1 / a, domain=POSITIVE, closed=True, steep=True)
LOGISTIC = Unary(lambda a: np.logaddexp(0, a), lambda a, u: expit(a), lambda a, u: expit(a) * expit(-a), RISING, True)
XEXP = Unary(lambda a: a * np.exp(a), lambda a, u: u + np.exp(a), lambda a, u: u + 2 * np.exp(a), odd=True)
SIN = Unary(np.sin, lambda a, u: np.cos(a), lambda a, u: -u)
COS = Unary(np.cos, lambda a, u: -np.sin(a), lambda a, u: -u)
TAN = Unary(np.tan, lambda a, u: 1 + u * u, lambda a, u: 2 * u * (1 + u * u), RISING)
ASIN, ACOS = _arcsine(np.arcsin, RISING), _arcsine(np.arccos, FALLING)
ATAN = Unary(np.arctan, lambda a, u: 1 / (1 + a * a), lambda a, u: -2 * a / (1 + a * a) ** 2, RISING, odd=True)
SINH = Unary(np.sinh, lambda a, u: np.cosh(a), lambda a, u: u, RISING, odd=True)
COSH = Unary(np.cosh, lambda a, u: np.sinh(a), lambda a, u: u, EVEN, nonneg=True)
TANH = Unary(np.tanh, lambda a, u: np.cosh(a) ** -2, lambda a, u: -2 * u * np.cosh(a) ** -2, RISING, odd=True)
ASINH = Unary(np.arcsinh, lambda a, u: (1 + a * a) ** -0.5, lambda a, u: -a * (1 + a * a) ** -1.5, RISING, odd=True)
ATANH = Unary(np.arctanh, lambda a, u: 1 / (1 - a * a), lambda a, u: 2 * a / (1 - a * a) ** 2, RISING, domain=UNIT)
SIGMOID = Unary(expit, lambda a, u: u * expit(-a), lambda a, u: u * expit(-a) * (1 - 2 * u), RISING, nonneg=True)
ERF = Unary(special.erf, lambda a, u: _bell(a), lambda a, u: -2 * a * _bell(a), RISING, odd=True)
NORMCDF = Unary(special.ndtr, lambda a, u: _density(a), lambda a, u: -a * _density(a), RISING, nonneg=True)

GAMMALN = Unary(
    lambda a: np.where(a > 0, special.gammaln(a), np.nan),
    lambda a, u: special.digamma(a),
    lambda a, u: special.zeta(2, a),
    domain=POSITIVE,
)
SOFT_L1 = Unary(soft_l1.rho, lambda a, u: 2 * a / np.hypot(1, a), lambda a, u: 2 / np.hypot(1, a) ** 3, EVEN, True)
CAUCHY = Unary(
    cauchy.rho, lambda a, u: 2 * a / (1 + a * a), lambda a, u: 2 * (1 - a * a) / (1 + a * a) ** 2, EVEN, True
)
TUKEY = Unary(
    tukey.rho,
    lambda a, u: 2 * a * np.maximum(1 - a * a, 0.0) ** 2,
    lambda a, u: 2 * np.maximum(1 - a * a, 0.0) * (1 - 5 * a * a),
    EVEN,
    nonneg=True,
)

# Their slopes fade so fast that a tail is a plateau, at least after rounding.
SATURATING = (EXP, LOGISTIC, XEXP, TANH, SIGMOID, ERF, NORMCDF, TUKEY)

# At a kink these take the slope on the right, which is never zero.
ABS = Unary(np.abs, lambda a, u: np.where(a < 0, -1.0, 1.0), None, EVEN, nonneg=True)
HINGE = Unary(lambda a: np.maximum(a, 0.0), lambda a, u: (a >= 0) * 1.0, None, RISING, nonneg=True)
SQUARED_HINGE = Unary(
    lambda a: np.maximum(a, 0.0) ** 2,
    lambda a, u: 2 * np.maximum(a, 0.0),
    lambda a, u: 2.0 * (a > 0),
    RISING,
    True,
)


@lru_cache(maxsize=1024)
def power(p: float) -> Unary:
    """a ** p. Equal powers share a rule, so that the tape can batch them."""
    whole = float(p).is_integer()
    even = whole and p % 2 == 0
    return Unary(
        lambda a: a**p,
        lambda a, u: p * a ** (p - 1),
        lambda a, u: p * (p - 1) * a ** (p - 2),
        FALLING if p < 0 else EVEN if even else RISING,
        nonneg=even or not whole,
        odd=whole and not even,
        domain=(-np.inf, np.inf) if whole else POSITIVE,
        closed=p > 0 and not whole,
        steep=0 < p < 1,
        pole=p < 0 and whole,
    )


@lru_cache(maxsize=1024)
def huber(threshold: float) -> Unary:
    """a^2 up to the threshold, and linear beyond."""
    return Unary(
        lambda a: 2 * special.huber(threshold, a),
        lambda a, u: 2 * np.clip(a, -threshold, threshold),
        lambda a, u: 2.0 * (np.abs(a) <= threshold),
        EVEN,
        nonneg=True,
    )
