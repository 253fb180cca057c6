"""A model evaluated at one x."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cvxcomp.inner import limits
from cvxcomp.inner.tape import Trace
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import NO_VALUES, ROUNDING, Array, Matrix, absolute, all_finite, transposed
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.outer.robust import Robust
from cvxcomp.outer.sum import Bends, Sum

if TYPE_CHECKING:
    from cvxcomp.model.composite import Composite

SMALL_HESSIAN = 40  # variables; up to here, forming the Hessian costs less than two products with it
SMALL_SPARSE_HESSIAN = 1000  # the same for a sparse one, which the next Newton step then reuses


def probe_directions(sizes: Array) -> list[Array]:
    """Two directions of the given sizes. The second is fixed, and unlike any structure of a model."""
    return [sizes, sizes * np.sin(np.arange(1, sizes.size + 1) ** 2.0)]


class Point:
    """c(x) and the summands of h there. Derivatives are computed when they are first asked for."""

    _gram: tuple[Array, Hessian] | None = None

    def __init__(self, model: Composite, x: Array, trace: Trace) -> None:
        self.model, self.x, self.trace, self.c = model, x, trace, trace.value
        self._h = model.h
        self.values = model.h.values(self.c) if trace.finite else np.full(self.c.size, np.inf)
        self.finite = all_finite(self.values)
        self.objective = float(self.values[model.objective].sum())
        self.violations = np.where(model.objective, 0.0, self.values)
        self.matrix_free = model.matrix_free
        self._hessian: tuple[Array, Hessian] | None = None

    def bare(self) -> Point:
        """The same point, under the same Parameters, without the derivatives that have been computed."""
        twin = object.__new__(Point)
        kept = ("model", "x", "c", "_h", "values", "finite", "objective", "violations", "matrix_free")
        twin.__dict__ = {name: self.__dict__[name] for name in kept} | {"trace": self.trace.bare(), "_hessian": None}
        return twin

    @cached_property
    def concavity(self) -> Bends:
        """The second derivative of what the convex h leaves out."""
        return self._h.bends(self.c)

    @property
    def differentiable(self) -> bool:
        return self.finite and self.trace.differentiable

    @cached_property
    def h(self) -> Sum:
        """The convex h that the subproblem sees."""
        return self._h.convexified(self.c)

    @cached_property
    def model_values(self) -> Array:
        """The summands of the convex h at c."""
        return self.values if self._h.convex else self.h.values(self.c)

    @cached_property
    def slopes(self) -> Array:
        """The derivative of the objective by each row of c on which h has no kink, and zero on the others."""
        return self.h.smooth_slope(self.c)

    @cached_property
    def steepness(self) -> Array:
        """The size that a subgradient of the objective can have in each row."""
        return np.where(self.model.objective, self._h.steepness(self.c), 0.0)

    @cached_property
    def stiffness(self) -> Array:
        """The second derivative of h in the rows where it has no kink."""
        return self.h.stiffness(self.c)

    @cached_property
    def J(self) -> Matrix:
        return self.trace.jacobian

    @cached_property
    def abs_J(self) -> Matrix:
        return absolute(self.J)

    def pull(self, y: Array) -> Array:
        """J' y."""
        product: Array = self.trace.pull(y) if self.matrix_free else transposed(self.J) @ y
        return product

    def pull_sizes(self, y: Array) -> Array:
        """|J|' |y|."""
        product: Array = self.trace.pull(np.abs(y), True) if self.matrix_free else transposed(self.abs_J) @ np.abs(y)
        return product

    def push(self, d: Array) -> Array:
        """J d."""
        product: Array = self.trace.push(d) if self.matrix_free else self.J @ d
        return product

    def push_sizes(self, sizes: Array) -> Array:
        """|J| sizes."""
        product: Array = self.trace.push(sizes, True) if self.matrix_free else self.abs_J @ sizes
        return product

    def gram(self, weights: Array) -> Hessian:
        """J' diag(weights) J. The checks of a solution ask for the same one."""
        if self._gram is None or not np.array_equal(self._gram[0], weights):
            self._gram = weights, self.model.gram(self.J, weights)
        return self._gram[1]

    def hessian(self, y: Array) -> Hessian:
        """The Hessian of the Lagrangian y . c, with the concave parts of the objective."""
        hessian = self.hessian_of_c(y)
        return hessian if self._h.convex else self.concavity.added_to(hessian, self.J)

    def curvature_sizes(self, y: Array, sizes: Array) -> Array:
        """A lower estimate of |W| sizes for the Hessian W of y . c, from two products with it."""
        if not self.trace.tape.levels:
            return np.zeros(sizes.size)
        directions = probe_directions(sizes)
        if not self.matrix_free and sizes.size <= (SMALL_HESSIAN if self._costly_hessian else SMALL_SPARSE_HESSIAN):
            W = self.hessian_of_c(y)
            first, second = W @ directions[0], W @ directions[1]
        else:
            first, second = self.trace.hessian_products(y, directions)
        estimate = np.maximum(np.abs(first), np.abs(second))
        return np.where(np.isfinite(estimate), estimate, 0.0)

    def saturated(self, y: Array, sizes: Array, floor: Array | float) -> Array:
        """The variables on a plateau: a tail has brought what they change in y . c down to `floor`."""
        if not self.in_tail:
            return np.zeros(sizes.size, bool)
        faint: Array = self.pull_sizes(y) * sizes < floor
        if faint.any():
            tails = limits.saturated(self.trace, y != 0)
            if self._faded.any():
                held = self.pull_sizes(self.stiffness * self.push_sizes(sizes)) * sizes >= floor
                tails |= (self.pull_sizes(1.0 * self._faded) > 0) & ~held
            faint &= (self.curvature_sizes(y, sizes) * sizes < floor) & tails
        return faint

    @property
    def in_tail(self) -> bool:
        """Whether the argument of some function or loss lies so far out that its slope is below rounding."""
        return self.trace.in_tail or bool(self._faded.any())

    @cached_property
    def _faded(self) -> Array:
        scalar = self._h.scalar
        return self._h.padded(scalar.faded(self.c[: scalar.size])) if isinstance(scalar, Robust) else NO_VALUES

    @property
    def own_rounding(self) -> float:
        """The rounding error in h itself, where a loss may hold a constant."""
        return 0.0 if self._h.scalar.convex else ROUNDING * float(np.abs(self.values[1:]).sum())

    @property
    def _costly_hessian(self) -> bool:
        return isinstance(self.J, np.ndarray) or self.trace.tape.has_black_box

    def hessian_of_c(self, y: Array) -> Hessian:
        """The optimality test and the next step ask for the same one."""
        if self._hessian is None or ((self._hessian[0] != y) & ~self.model.linear).any():
            self._hessian = y, self.trace.hessian(y)
        return self._hessian[1]
