"""The Newton system of a barrier problem with second-order cones.

Along the eigenvectors of its scaling a cone has one compliance for each, as a scalar row has. Each level is one more
unknown. So the system keeps its form, and stays as sparse as the model is.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp

from cvxcomp.ingredients import lorentz
from cvxcomp.ingredients.primal_dual import PrimalDual
from cvxcomp.ingredients.smoothing import Direction, Interior, Smoothing
from cvxcomp.ingredients.vector_cones import State
from cvxcomp.linalg.arrays import Array, Matrix, largest, scaled, take_rows
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings

SPARSE = 0.15  # of its entries: with fewer, as where each cone lifts a variable, a dense Jacobian is factored as sparse


class VectorSystem(PrimalDual):
    """Its unknowns are the step in x, and then those in the levels."""

    def __init__(self, smoothing: Smoothing, orderings: Orderings) -> None:
        super().__init__(smoothing, orderings)
        self._rows = np.concatenate([cones.rows for cones in smoothing.vector_cones])
        self._embedding = sp.block_diag([cones.embedding for cones in smoothing.vector_cones], "csr")
        self._lifting = sp.block_diag([cones.lifting for cones in smoothing.vector_cones], "csr")

    def linearise(self, at: Interior) -> None:
        super().linearise(at)
        self._pairs = list(zip(self.smoothing.vector_cones, at.vectors, strict=True))
        self._cone_products = [lorentz.products(state.slacks, state.multipliers) for state in at.vectors]

    def error(self, mu: float) -> float:
        return max(super().error(mu), *(largest(products - mu) / self._size for products in self._cone_products))

    def direction(self, mu: float, residual: Array) -> Direction:
        n, m, changes = self.dual.size, self.at.y.size, []
        pulls = np.concatenate([np.ravel(mu * lorentz.inverse(s.multipliers) - s.slacks) for s in self.at.vectors])
        level_slopes = np.concatenate([cones.level_slopes(state) for cones, state in self._pairs])

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            d, w = self._solve(np.append(a, -level_slopes), np.append(b, self._axes @ (pulls - residual[m:])))
            turned, levels = -w[b.size :], d[n:]
            slacks, multipliers = pulls - (self._compliance * turned) @ self._axes, turned @ self._axes
            for cones, state in self._pairs:
                (own, slacks), (dual, multipliers) = (np.split(v, [state.slacks.size]) for v in (slacks, multipliers))
                rise, levels = np.split(levels, [state.levels.size])
                changes.append(State(own.reshape(cones.shape), dual.reshape(cones.shape), rise))
            return d[:n], w[: b.size]

        step = self._direction(self._pull(mu), self.dual, residual[:m], solve)
        return step._replace(vectors=changes)

    def slope(self, direction: Direction, mu: float) -> float:
        slope = super().slope(direction, mu)
        for (cones, state), change in zip(self._pairs, direction.vectors, strict=True):
            slope += cones.prices @ change.levels - mu * np.sum(lorentz.inverse(state.slacks) * change.slacks)
        return float(slope)

    def _matrices(self, W: Hessian) -> tuple[Hessian, Matrix, Array, Array]:
        s, (W, R, diagonal, compliance) = self.smoothing, super()._matrices(W)
        axes, values = zip(
            *(lorentz.scaling(state.slacks, state.multipliers) for state in self.at.vectors), strict=True
        )
        self._axes, self._compliance = sp.block_diag(axes, "csr"), np.concatenate(values)
        J = scaled(take_rows(sp.csr_array(self.at.point.J), self._rows), 1 / s.rows[self._rows], s.columns)
        of_x, of_levels = self._axes @ self._embedding @ J, self._axes @ self._lifting
        R, count = sp.block_array([[sp.csr_array(R), None], [of_x, of_levels]], format="csr"), of_levels.shape[1]
        if W.is_dense and R.nnz < SPARSE * R.shape[0] * R.shape[1]:
            W = Hessian(sp.csr_array(W.matrix))
        R = R.toarray() if W.is_dense else R
        return W.padded(count), R, np.append(diagonal, np.zeros(count)), np.append(compliance, self._compliance)
