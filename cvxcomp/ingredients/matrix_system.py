"""The Newton system of a barrier problem with matrix inequalities.

In the eigenvectors of a slack S, the barrier resists a change in the entry (i, j) with the compliance s_i s_j / mu.
Each entry is a row of the system, and each level one more unknown. To add all those rows to the Hessian would lose
its digits, as the stiffest are 1 / mu^2 times as stiff as the softest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxcomp.ingredients.matrix_barrier import Block, Change
from cvxcomp.ingredients.matrix_cones import as_matrix
from cvxcomp.ingredients.primal_dual import LARGEST_SHIFT, REFINED, REFINEMENTS, SHIFT_GROWTH, PrimalDual
from cvxcomp.ingredients.smoothing import Direction
from cvxcomp.linalg.arrays import Array, Matrix, all_finite, dense, scaled
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import system

LEAST_COMPLIANCE = 1e-10  # a stiffer row is scaled up, or the system's regularisation would soften it


class Entries:
    """The upper triangle of a block's matrices in the eigenvectors of its slack, as weighted rows of the system."""

    def __init__(self, block: Block, J: Matrix) -> None:
        (values, self.Q), self.block, self.J = block.spectrum, block, J
        self.i, self.j = np.triu_indices(len(values))
        self.diagonal = self.i == self.j
        compliance = values[self.i] * values[self.j] / (block.centred * block.cone.emphasis)
        self.compliance = np.maximum(compliance, LEAST_COMPLIANCE)
        self.weights = np.where(self.diagonal, 1.0, np.sqrt(2)) * np.sqrt(self.compliance / compliance)
        self.rows = self.of(dense(block.cone.entries(J)))

    def of(self, columns: Array) -> Array:
        """Those of the symmetric matrix in each column."""
        side = len(self.Q)
        half = (self.Q.T @ columns.reshape(side, -1)).reshape(side, side, -1)
        return np.asarray((self.Q.T @ half)[self.i, self.j] * self.weights[:, None])

    def adjoint(self, entries: Array) -> Array:
        turned = np.zeros(self.Q.shape)
        turned[self.i, self.j] = turned[self.j, self.i] = entries * self.weights / (2 - self.diagonal)
        return np.asarray(self.Q @ turned @ self.Q.T)


class MatrixSystem(PrimalDual):
    """Its unknowns are the step in x, and then that in each block's level."""

    def error(self, mu: float) -> float:
        return max(super().error(mu), *(block.centred - mu for block in self.at.blocks))

    def factor_damped(self, damping: float, least: float, gauss_newton: bool = False) -> bool:
        """Shift by `damping` on relative changes, or by at least `least` if the inertia needs more."""
        s, at, n = self.smoothing, self.at, self.smoothing.columns.size
        H = np.zeros((n + len(at.blocks),) * 2)
        H[:n, :n] = 0.0 if gauss_newton else self._hessian()
        scalar, diagonal = self._scalar_rows()
        jacobians = (scaled(at.point.J[cone.rows], 1 / s.rows[cone.rows], s.columns) for cone in s.cones)
        self._entries = [Entries(block, J) for block, J in zip(at.blocks, jacobians, strict=True)]
        self._ends = np.cumsum([s.general.size, *(entries.i.size for entries in self._entries)])
        R = np.zeros((self._ends[-1], len(H)))
        R[:, :n] = np.vstack([dense(scalar), *(entries.rows for entries in self._entries)])
        for k, (block, entries) in enumerate(zip(at.blocks, self._entries, strict=True)):
            if block.cone.weight is None:
                H[n + k, n + k] = 1.0  # the level stays at zero
            else:
                H[n + k, n + k] = block.centred / block.level**2 if block.cone.elastic else 0.0
                R[self._ends[k] : self._ends[k + 1], n + k] = -entries.weights * entries.diagonal
        if not (all_finite(H) and all_finite(R)):
            return False
        compliance = np.concatenate([self.compliance[s.general], *(entries.compliance for entries in self._entries)])
        metric, levels = 1 / np.maximum(s.extent(at.point), 1.0) ** 2, np.zeros(len(at.blocks))
        self.kkt, self.shift = system(Hessian(H), R, self.orderings, pivoting=True), damping
        while not self.kkt.factor(np.append(diagonal + self.shift * metric, levels), compliance):
            self.shift = max(SHIFT_GROWTH * self.shift, least)
            if self.shift > LARGEST_SHIFT:
                return False
        return True

    def direction(self, mu: float, residual: Array) -> Direction:
        at, pull = self.at, self._pull(mu)
        y, dual = at.y.copy(), self.dual.copy()
        for block, entries in zip(at.blocks, self._entries, strict=True):
            y[rows := block.cone.rows] = block.cone.multipliers(mu * block.push)
            dual += (y[rows] - at.y[rows]) @ entries.J
        levels = [0.0 if b.cone.weight is None else b.level_slope(mu) - mu * np.trace(b.push) for b in at.blocks]
        step = self._step(pull, dual, levels, residual, [0 * b.S for b in at.blocks])
        return step._replace(y=step.y + y - at.y)

    def correction(self, residual: Array, misses: Sequence[Array]) -> Direction:
        """The least step that would remove `residual` and the `misses` of the blocks. It leaves the multipliers."""
        step = self._step(0 * self.at.room, 0 * self.dual, [0.0] * len(misses), residual, misses)
        return step._replace(y=0 * step.y, room=0 * step.room)

    def slope(self, direction: Direction, mu: float) -> float:
        changes = zip(self.at.blocks, direction.blocks, strict=True)
        return super().slope(direction, mu) + sum(block.slope(change, mu) for block, change in changes)

    def _hessian(self) -> Array:
        """That of the Lagrangian. A block's part all but cancels its barrier's, so both take the same multiplier."""
        s, y = self.smoothing, self.at.y.copy()
        for block in self.at.blocks:
            y[block.cone.rows] = block.multipliers
        return self.at.point.hessian(y * s.to_model).scaled(s.columns, 1 / s.factor).toarray()

    def _step(
        self, pull: Array, dual: Array, of_levels: Sequence[float], residual: Array, misses: Sequence[Array]
    ) -> Direction:
        """`dual` and `of_levels` are the gradient of the Lagrangian."""
        n, changes, y = dual.size, [], np.zeros(residual.size)

        def solve(a: Array, b: Array) -> tuple[Array, Array]:
            b = np.concatenate(
                [b, *(-entries.of(miss).ravel() for entries, miss in zip(self._entries, misses, strict=True))]
            )
            d, w = self.kkt.solve(np.append(a, np.negative(of_levels)), b, REFINEMENTS, REFINED)
            scalar, *parts = np.split(w, self._ends[:-1])
            for entries, miss, level, part in zip(self._entries, misses, d[n:], parts, strict=True):
                cone = entries.block.cone
                dZ = as_matrix(cone.entries(entries.J @ d[:n])) + miss
                changes.append(Change(level * np.eye(len(dZ)) - dZ, float(level)))
                y[cone.rows] = cone.multipliers(entries.adjoint(part))
            return d[:n], scalar

        step = self._direction(pull, dual, residual, solve)
        return step._replace(y=step.y + y, blocks=changes)
