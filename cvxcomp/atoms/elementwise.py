"""Smooth elementwise atoms."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from cvxcomp.atoms.base import NonlinearAtom, OfOneArgument

sin, cos, tan, sinh, tanh = cp.nlp.sin, cp.nlp.cos, cp.nlp.tan, cp.nlp.sinh, cp.nlp.tanh


class asin(OfOneArgument):
    """The inverse sine of each entry, defined on [-1, 1].

    >>> float(asin(1.0).value) == np.pi / 2
    True
    """

    def evaluate(self, *values: Any) -> Any:
        return np.arcsin(values[0])


class acos(OfOneArgument):
    """The inverse cosine of each entry, defined on [-1, 1].

    >>> float(acos(1.0).value)
    0.0
    """

    def evaluate(self, *values: Any) -> Any:
        return np.arccos(values[0])


class atan(OfOneArgument):
    """The inverse tangent of each entry. For the angle of a point, choose `atan2`.

    >>> float(atan(1.0).value) == np.pi / 4
    True
    """

    def evaluate(self, *values: Any) -> Any:
        return np.arctan(values[0])


class atan2(NonlinearAtom):
    """`atan2(y, x)` is the angle of the point (x, y), in (-pi, pi]. It jumps across the negative x axis.

    >>> float(atan2(0.0, -1.0).value) == np.pi
    True
    """

    def __init__(self, y: Any, x: Any) -> None:
        super().__init__(y, x)

    def evaluate(self, *values: Any) -> Any:
        return np.arctan2(values[0], values[1])


class cosh(OfOneArgument):
    """(exp(x) + exp(-x)) / 2 for each entry.

    >>> float(cosh(0.0).value)
    1.0
    """

    def evaluate(self, *values: Any) -> Any:
        return np.cosh(values[0])


class sigmoid(OfOneArgument):
    """1 / (1 + exp(-x)) for each entry. Unlike that spelling, it does not overflow.

    >>> float(sigmoid(0.0).value)
    0.5
    """

    def evaluate(self, *values: Any) -> Any:
        return special.expit(values[0])


class erf(OfOneArgument):
    """The error function of each entry: 2 / sqrt(pi) times the integral of exp(-t^2) from 0 to x.

    >>> float(erf(0.0).value)
    0.0
    """

    def evaluate(self, *values: Any) -> Any:
        return special.erf(values[0])


class gammaln(OfOneArgument):
    """log(Gamma(x)) for each entry x > 0. Choose it over `cp.loggamma`, which is a rough approximation.

    >>> float(np.exp(gammaln(5.0).value).round(8))
    24.0
    """

    def evaluate(self, *values: Any) -> Any:
        return np.where(values[0] > 0, special.gammaln(values[0]), np.nan)


def exp(x: Any) -> Any:
    """exp(x) for each entry. Choose it over `cp.exp` if x may be complex, as in a phase or an impedance.

    >>> complex(exp(1j * np.pi / 2).value.round(8))
    1j
    """
    x = cp.Expression.cast_to_const(x)
    if not x.is_complex():
        return cp.exp(x)
    turn = cos(angle := cp.imag(x)) + 1j * sin(angle)
    return cp.multiply(cp.exp(cp.real(x)), turn)


class VariablePower(NonlinearAtom):
    """x ** y with an exponent that is not one constant number."""

    title = "power"

    def evaluate(self, *values: Any) -> Any:
        return np.power(values[0].astype(float), values[1])


def power(x: Any, y: Any) -> Any:
    """x ** y for each entry. Choose it over `cp.power` when the exponent is an array or holds variables.

    An exponent that holds variables needs x > 0, or x = 0 in data or past an onset such as `cp.pos(t - start)`.

    >>> power(np.array([2.0, 3.0]), np.array([3.0, 2.0])).value
    array([8., 9.])
    """
    exponent = cp.Expression.cast_to_const(y)
    if exponent.shape == () and isinstance(exponent, cp.Constant | cp.Parameter):
        return cp.power(x, y)
    return VariablePower(x, exponent)
