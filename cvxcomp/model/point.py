"""A model evaluated at one x."""

from __future__ import annotations

import numpy as np

from cvxcomp.inner import limits
from cvxcomp.inner.tape import Trace
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import Array, Matrix
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.outer.sum import Sum

# Sizes passed through the tape overstate |J| by a factor that grows with each level.
SHALLOW = 3
MATRIX_FREE_ENTRIES = 200_000


def probe_directions(sizes: Array) -> list[Array]:
    """Two directions of the given sizes. The second is fixed, and unlike any structure of a model."""
    return [sizes, sizes * np.sin(np.arange(1, sizes.size + 1) ** 2.0)]


class Point:
    """c(x) and the summands of h there. Derivatives are computed when they are first asked for."""

    def __init__(self, x: Array, trace: Trace, h: Sum, objective: Array) -> None:
        self.x, self.trace, self.c = x, trace, trace.value
        self._h = h
        self.values = h.values(self.c) if trace.finite else np.full(self.c.size, np.inf)
        self.finite = bool(np.isfinite(self.values).all())
        self.objective = float(self.values[objective].sum())
        self.violations = np.where(objective, 0.0, self.values)

    @cached_property
    def h(self) -> Sum:
        """The convex h that the subproblem sees."""
        return self._h.convexified(self.c)

    @cached_property
    def model_values(self) -> Array:
        """The summands of the convex h at c."""
        return self.values if self._h.convex else self.h.values(self.c)

    @property
    def J(self) -> Matrix:
        return self.trace.jacobian

    @cached_property
    def abs_J(self) -> Matrix:
        return abs(self.J)

    @cached_property
    def matrix_free(self) -> bool:
        """Whether products with J go through the tape, which spares forming a large J."""
        tape = self.trace.tape
        large = tape.n * self.c.size > MATRIX_FREE_ENTRIES
        return large and len(tape.levels) <= SHALLOW

    def pull(self, y: Array) -> Array:
        """J' y."""
        return self.trace.pull(y) if self.matrix_free else np.asarray(self.J.T @ y)

    def pull_sizes(self, y: Array) -> Array:
        """|J|' |y|."""
        return self.trace.pull(np.abs(y), True) if self.matrix_free else np.asarray(self.abs_J.T @ np.abs(y))

    def push(self, d: Array) -> Array:
        """J d."""
        return self.trace.push(d) if self.matrix_free else np.asarray(self.J @ d)

    def push_sizes(self, sizes: Array) -> Array:
        """|J| sizes."""
        return self.trace.push(sizes, True) if self.matrix_free else np.asarray(self.abs_J @ sizes)

    def hessian(self, y: Array, weight: float = 1.0) -> Hessian:
        """The Hessian of the Lagrangian y . c, with the concave parts of `weight` times the objective."""
        hessian = self.trace.hessian(y)
        if self._h.convex:
            return hessian
        concavity = weight * self._h.concavity(self.c)
        rows = np.flatnonzero(concavity)
        return hessian.plus(self.J[rows], concavity[rows])

    def curvature_sizes(self, y: Array, sizes: Array) -> Array:
        """A lower estimate of |W| sizes for the Hessian W of y . c, from two products with it."""
        if not self.trace.tape.levels:
            return np.zeros(sizes.size)
        first, second = self.trace.hessian_products(y, probe_directions(sizes))
        estimate = np.maximum(np.abs(first), np.abs(second))
        return np.where(np.isfinite(estimate), estimate, 0.0)

    def stranded(self, y: Array, sizes: Array, floor: Array | float) -> Array:
        """The variables on a plateau: a tail has brought what they change in y . c down to `floor`."""
        if not self.trace.tape.has_tails:
            return np.zeros(sizes.size, bool)
        faint = self.pull_sizes(y) * sizes < floor
        if faint.any():
            faint &= (self.curvature_sizes(y, sizes) * sizes < floor) & limits.saturated(self.trace, y != 0)
        return np.asarray(faint)
