"""The alternating direction method of multipliers, for a large cone: each iteration costs one prox of h.

In Douglas and Rachford's form it is a fixed-point iteration on v = z + gamma y:

    z = prox(v),    d = the minimiser of the smooth part plus |c + J d - (2 z - v)|^2 / (2 gamma),    v += c + J d - z.

Anderson's extrapolation over the last few iterates brings the last digits within reach.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from cvxcomp.linalg.arrays import TINY, Array, largest, take_rows, transposed
from cvxcomp.linalg.kkt import Orderings, system
from cvxcomp.subproblem.problem import Scaled

ADMM_ITERATIONS = 3000
ANDERSON_MEMORY, RIDGE = 20, 1e-10  # iterates in the extrapolation, and its relative regularisation
BALANCE_EVERY, IMBALANCE = 25, 2.0  # gamma follows |z| / |y| once it is off by this factor
LARGEST_GAMMA, GAMMA_MARGIN = 1e4, 4.0  # an indefinite B needs a gamma this far below the one that makes up for it
ADMM_PATIENCE, ROUNDED = (
    400,
    1e-11,
)  # iterations without halving the error, unless it is so small that rounding holds it
LOOSE, LOOSEST = 1e-5, 1e-7  # of the step, and at most: an error that does not slow the outer loop


class Anderson:
    """Proposes the combination of the last iterates whose residuals best cancel."""

    def __init__(self, size: int) -> None:
        self.residuals, self.images = np.empty((2, ANDERSON_MEMORY, size))
        self.gram = np.zeros((ANDERSON_MEMORY, ANDERSON_MEMORY))
        self.count = 0

    def proposal(self, v: Array, residual: Array) -> Array:
        k, image = self.count % ANDERSON_MEMORY, v + residual
        self.residuals[k], self.images[k], self.count = residual, image, self.count + 1
        used = min(self.count, ANDERSON_MEMORY)
        self.gram[k, :used] = self.gram[:used, k] = self.residuals[:used] @ residual
        gram = self.gram[:used, :used]
        weights = np.linalg.solve(gram + np.diag(RIDGE * gram.diagonal() + TINY), np.ones(used))
        return np.asarray(weights @ self.images[:used] / weights.sum())


def admm(
    p: Scaled, y: Array, tolerance: float, early: bool, orderings: Orderings, time_left: Callable[[], float]
) -> tuple[Array, Array, float] | None:
    """The best step found, its multipliers and their error. None if B is too far from convex."""
    h, scalar = p.h, p.h.scalar
    linear, squares = (
        h.padded(scalar.lo == scalar.hi),
        h.padded(np.isinf(scalar.lo) & np.isinf(scalar.hi)),
    )  # and hard equalities
    rows, split, slopes = (
        np.flatnonzero(~linear),
        ~(linear | squares),
        h.padded(np.where(scalar.lo == scalar.hi, scalar.lo, 0)),
    )
    kkt, gradient = system(p.B, take_rows(p.J, rows), orderings), transposed(p.J) @ slopes
    most = LARGEST_GAMMA
    while p.source.indefinite and not kkt.factor(
        p.damping, np.where(squares, h.padded(scalar.q), GAMMA_MARGIN * most)[rows]
    ):
        if (most := most / GAMMA_MARGIN) < 1 / LARGEST_GAMMA:
            return None
    y, z, gamma = h.admissible(y), p.c, 0.0
    best, waited, last, retreat = (np.zeros(p.J.shape[1]), y, np.inf), 0, np.inf, None
    d, w = best[0], y[rows]
    for k in range(ADMM_ITERATIONS):
        if k % BALANCE_EVERY == 0:
            sizes = np.linalg.norm(z[split]), np.linalg.norm(y[split])
            wanted = (
                float(np.clip(sizes[0] / sizes[1], most / 1e8, most)) if k and all(sizes) else gamma or min(1.0, most)
            )
            if not gamma / IMBALANCE < wanted < gamma * IMBALANCE:
                gamma, v, anderson, retreat = wanted, (z + wanted * y)[split], Anderson(int(split.sum())), None
                if not kkt.factor(p.damping, np.where(squares, h.padded(scalar.q), gamma)[rows]):
                    return None
        whole = np.zeros(p.c.size)
        whole[split] = v
        y = h.dual(whole, gamma)
        z = (whole - gamma * y) * split
        d, w = kkt.solve_near(-gradient, ((z - gamma * y) * split - p.c)[rows], d, w)
        residual = gamma * (w[split[rows]] - y[split])  # c + J d - z
        y[squares] = w[squares[rows]]
        error, size = largest(residual) * max(1.0, 1 / gamma), float(residual @ residual)
        waited = 0 if error < best[2] / 2 else waited + 1
        best = (d, y, error) if not waited else best
        if error <= max(tolerance, early * min(LOOSE * largest(d), LOOSEST)):
            return d, y, error
        if (
            waited > (ADMM_PATIENCE if best[2] > ROUNDED else ANDERSON_MEMORY)
            or not np.isfinite(error)
            or time_left() <= 0
        ):
            break
        if retreat is not None and size > last:  # the extrapolation has failed, and a plain step cannot
            v, retreat, anderson.count = retreat, None, 0
        else:
            retreat, last, v = v + residual, size, anderson.proposal(v, residual)
    return best
