"""Smooth robust losses: sums of scale^2 rho(r_i / scale), each about r_i^2 near zero."""

from typing import Any

import numpy as np

from cvxcomp.atoms.base import NonlinearAtom
from cvxcomp.errors import ModelError


class Loss(NonlinearAtom):
    """A loss of the residuals r. `scale` is a positive number, an array or a Parameter."""

    def __init__(self, r: Any, scale: Any = 1.0) -> None:
        super().__init__(r, scale)

    @staticmethod
    def rho(u: Any) -> Any:
        raise NotImplementedError

    def validate_arguments(self) -> None:
        super().validate_arguments()
        (r, scale), name = self.args, type(self).__name__
        if not scale.is_constant():
            raise ModelError(f"{name}: scale must be a number, an array or a Parameter.")
        if np.broadcast_shapes(scale.shape, r.shape) != r.shape:
            raise ModelError(f"{name}: scale has the shape {scale.shape}, and r has {r.shape}.")
        self.check_scale()

    def check_scale(self) -> bool:
        if (scale := self.args[1].value) is not None and not np.all(scale > 0):
            raise ModelError(f"{type(self).__name__}: scale must be above 0.")
        return True

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def sign_from_args(self) -> tuple[bool, bool]:
        return True, False

    def evaluate(self, *values: Any) -> Any:
        r, scale = values
        return np.sum(scale**2 * self.rho(r / scale))


class soft_l1(Loss):
    """The sum of 2 scale^2 (sqrt(1 + (r / scale)^2) - 1), as in SciPy's `least_squares`.

    Choose it for a smooth stand-in for Huber's function. It is convex in r, so it adds no local minima.

    >>> float(soft_l1(np.array([0.0, 0.75]), 1.0).value)
    0.5
    """

    @staticmethod
    def rho(u: Any) -> Any:
        return 2 * u * (u / (np.hypot(1, u) + 1))


class cauchy(Loss):
    """The sum of scale^2 log(1 + (r / scale)^2), as in SciPy's `least_squares`.

    Choose it when outliers are gross: the further off a reading is, the less it pulls on the fit.

    >>> float(cauchy(np.array([0.0, 2.0]), 2.0).value) == 4 * float(np.log(2))
    True
    """

    @staticmethod
    def rho(u: Any) -> Any:
        return np.log1p(u * u)


class tukey(Loss):
    """Tukey's biweight: the sum of scale^2 / 3 (1 - (1 - (r / scale)^2)^3), which is constant beyond |r| = scale.

    Choose it when outliers must not pull on the fit at all. The usual scale is 4.685 standard deviations of the noise.

    >>> float(tukey(np.array([0.0, 50.0]), 3.0).value)
    3.0
    """

    @staticmethod
    def rho(u: Any) -> Any:
        v = np.minimum(u * u, 1.0)
        return v * (1 - v + v * v / 3)
