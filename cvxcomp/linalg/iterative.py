"""The KKT system for rows R that are known only by their products, solved by conjugate gradients."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxcomp.linalg.arrays import Array
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import System

CG_STEPS, REDUCTION = 300, 1e-3  # of one solve; the refinement repeats it


class Product:
    """A matrix as a function."""

    def __init__(self, times: Callable[[Array], Array]) -> None:
        self.times = times

    def __matmul__(self, v: Array) -> Array:
        return self.times(v)


class Iterative(System):
    """Each refinement is a step of the method of multipliers. Negative curvature gives a solution of NaN."""

    dual_floor = 1e-4  # sets the condition number, and the refinement gains about as many digits as it has

    def __init__(self, H: Hessian, R: Product, Rt: Product, rows: int) -> None:
        self.H, self.R, self.Rt, self.k, self.n = H, R, Rt, rows, H.matrix.shape[0]

    def _factor(self, shift: Array, q: Array, check: bool) -> bool:
        self._shift, self._stiffness = shift, 1 / q
        return True

    def _solve(self, rhs: Array) -> Array:
        b = rhs[self.n :]
        residual = rhs[: self.n] + self.Rt @ (self._stiffness * b)
        d, direction, square = np.zeros(self.n), residual, residual @ residual
        enough = REDUCTION**2 * min(square, rhs @ rhs)
        for _ in range(CG_STEPS):
            if square <= enough:
                break
            image = self.H @ direction + self._shift * direction + self.Rt @ (self._stiffness * (self.R @ direction))
            if not (curvature := direction @ image) > 0:
                return np.full(rhs.size, np.nan)
            d, residual = d + square / curvature * direction, residual - square / curvature * image
            last, square = square, residual @ residual
            direction = residual + square / last * direction
        return np.concatenate([d, self._stiffness * (self.R @ d - b)])


def converges(
    times: Callable[[Array], Array], solve: Callable[[Array], Array], residual: Array, reduction: float
) -> bool:
    """Whether conjugate gradients, preconditioned by `solve`, gain that much and meet only positive curvature."""
    direction = solve(residual)
    square = first = float(residual @ direction)
    for _ in range(CG_STEPS):
        if square <= reduction**2 * first:
            return True
        if not (curvature := float(direction @ (image := times(direction)))) > 0:
            return False
        solved = solve(residual := residual - square / curvature * image)
        last, square = square, float(residual @ solved)
        direction = solved + square / last * direction
    return False
