"""The barrier of matrix inequalities Z <= level I, all of one size at once. lambda_max(Z) is the least such level.

The slack S = level I - Z stays positive definite under -beta log det S, and its multiplier is beta S^-1. At an iterate
it is exact. A step moves the Cholesky factor of S along a straight line, and not S itself: near a solution S is almost
singular, and a straight line in S would leave the cone as soon as its eigenvectors turn by sqrt(beta).

In the eigenvectors of S, the barrier resists a change in the entry (i, j) with the compliance s_i s_j / beta. Each
entry is a row of the system. To add them to the Hessian would lose its digits, as they differ by 1 / beta^2.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.barrier.cone import DRIFT, Change, RightSide, Rows
from cvxcomp.barrier.units import Units
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import NO_VALUES, TINY, Array, Matrix, all_finite, largest, triplets
from cvxcomp.model.point import Point
from cvxcomp.subproblem.problem import ELASTIC

PRICE_MARGIN = 100.0  # of the price of a violation, over known multipliers
STRICTLY = 1e-10  # of its terms: an inequality that holds by less is too ill-conditioned for a barrier of its own
RECALL = 10.0  # times beta: a price on the trace of each slack, which gives an unbounded cone a centre
KEPT_RECALL, ENTERING_RECALL = 1e-3, 0.03  # in phase one the slacks need room to grow, the kept ones most
MATRIX_TO_BOUNDARY = 0.8  # of the way to the boundary: from nearer, the eigenvectors have no room left to turn
LEAST_COMPLIANCE = 1e-10  # a stiffer row is scaled up, or the system's regularisation would soften it
MET = 0.3  # of a slack: the most by which it may miss its matrix, and then be replaced by it


class Keeping(NamedTuple):
    """How phase one keeps the other inequalities away from their boundaries, while it enters the violated ones.

    Left alone, a Lyapunov matrix would shrink to zero on the unstable modes, where no gain changes the violation.
    """

    emphasis: float  # how many times their barriers count
    margin: float = 0.0  # by which the affine ones must hold
    room: float = 1.0  # the factor on the units of all slacks; beside large ones, constant terms count for little


class Blocks:
    """The matrices whose rows of c are those of `index`.

    The level of an inequality that holds stays at zero. That of an `elastic` one has a price, and stays above zero.
    """

    def __init__(self, units: Units, point: Point, index: Array, weights: Array, keeping: Keeping | None) -> None:
        self.units, self.index, self.side = units, index, math.isqrt(index.shape[1])
        affine, constraint = units.model.linear[index].all(axis=1), ~units.model.objective[index[:, 0]]
        self.margin = np.where(affine, keeping.margin if keeping else 0.0, 0.0)
        sizes = (point.trace.magnitude / units.rows)[index].max(axis=1)
        self.elastic = constraint & (self.tops(point) >= -STRICTLY * sizes)
        self.entering = self.elastic & ~affine
        self.prices = np.where(constraint, ELASTIC * self.elastic, weights * units.rows[index[:, 0]] / units.factor)
        self.priced = np.flatnonzero(self.prices)
        self.emphasis, self.recall = np.ones(len(index)), np.full(len(index), RECALL)
        if keeping:
            self.prices = np.where(self.entering, 1.0, self.prices)
            self.emphasis = np.where(self.entering, 1.0, keeping.emphasis)
            self.recall = np.where(self.entering, ENTERING_RECALL, KEPT_RECALL)
        self.i, self.j = np.triu_indices(self.side)

    def identities(self, multiples: Array) -> Array:
        return np.asarray(multiples[:, None, None] * np.eye(self.side))

    def symmetric(self, entries: Array) -> Array:
        M = entries.reshape(-1, self.side, self.side)
        return np.asarray((M + M.swapaxes(1, 2)) / 2)

    def matrices(self, point: Point) -> Array:
        return self.symmetric(self.units.values(point)[self.index]) + self.identities(self.margin)

    def tops(self, point: Point) -> Array:
        """The largest eigenvalue of each Z."""
        return np.linalg.eigvalsh(self.matrices(point))[:, -1]

    def start(self, point: Point, push: float, beta: float, known: Array | None) -> Semidefinite:
        """With levels well above the largest eigenvalues, or near the path where multipliers are `known`."""
        Z, pushes = self.matrices(point), np.full(len(self.index), push)
        if known is not None:
            holding = np.maximum(ELASTIC, PRICE_MARGIN * np.linalg.norm(known[self.index], axis=1))
            self.prices, pushes = np.where(self.elastic, holding, self.prices), PRICE_MARGIN * beta / holding
        values = np.linalg.eigvalsh(Z)
        room = np.where(self.elastic, values[:, -1] + pushes, np.sqrt(push) * np.maximum(np.ptp(values, axis=1), 1.0))
        levels = np.where(self.prices > 0, values[:, -1] + room, 0.0)
        return Semidefinite(self, point, self.identities(levels) - Z, levels, beta)


class Semidefinite:
    """The slacks at a point. `centred` is the beta that the last steps have aimed at.

    The recall makes the multiplier slightly negative where the slack is large. A `certifying` twin holds it at zero.
    """

    def __init__(
        self, blocks: Blocks, point: Point, slacks: Array, levels: Array, centred: float, certifying: bool = False
    ) -> None:
        self.blocks, self.point, self.slacks, self.levels, self.centred = blocks, point, slacks, levels, centred
        self.index, self.cost = blocks.index.ravel(), float(blocks.prices @ levels)
        self.residual = np.ravel(blocks.matrices(point) + slacks - blocks.identities(levels))
        values, Q = np.linalg.eigh(slacks)
        self.values, self.Q = np.abs(values[:, ::-1]) + TINY, np.ascontiguousarray(Q[:, :, ::-1])
        slopes = 1 / (self.values * (1 + DRIFT * self.values)) - blocks.recall[:, None]
        self._dropped = certifying & (slopes < blocks.recall[:, None])
        self._slopes = np.where(self._dropped, 0.0, blocks.emphasis[:, None] * slopes)

    def certifying(self) -> Semidefinite:
        return Semidefinite(self.blocks, self.point, self.slacks, self.levels, self.centred, certifying=True)

    @property
    def y(self) -> Array:
        return self.centred * self._gradient.ravel()

    @property
    def logs(self) -> float:
        blocks, values = self.blocks, self.values
        each = np.log(values / (1 + DRIFT * values)) - blocks.recall[:, None] * values
        return float(blocks.emphasis @ each.sum(axis=1) + np.log(self.levels[blocks.elastic]).sum())

    @cached_property
    def rows(self) -> Rows:
        """The upper triangles in the eigenvectors, of the slope by each variable that a block reads."""
        blocks, (weights, compliance), (row, column, values) = self.blocks, self._weights, triplets(self._J)
        n, places = self._J.shape[1], np.arange(weights.size).reshape(weights.shape)
        block, entry = np.divmod(row, blocks.side**2)
        pairs, pair = np.unique(block * n + column, return_inverse=True)
        slopes = np.zeros((pairs.size, blocks.side**2))
        slopes[pair, entry] = values
        (block, column), priced, diagonal = np.divmod(pairs, n), blocks.priced, blocks.i == blocks.j
        of_x = self._placed(self._entries(blocks.symmetric(slopes), block), places[block], column, n)
        of_levels = -weights[priced][:, diagonal], places[priced][:, diagonal], np.arange(priced.size), priced.size
        curvature = np.where(blocks.elastic, self.centred / self.levels**2, 0.0)
        return Rows(of_x, self._placed(*of_levels), compliance.ravel(), 0.0, curvature[priced])

    def error(self, beta: float) -> float:
        return self.centred - beta

    def right_side(self, beta: float, residual: Array) -> RightSide:
        of_rows = -self._entries(self.blocks.symmetric(residual), slice(None)).ravel()
        if not beta:
            return RightSide(0.0, np.zeros(self.blocks.priced.size), of_rows)
        of_levels = beta * np.trace(self._gradient, axis1=1, axis2=2) - self._level_slopes(beta)
        return RightSide(
            (self.centred - beta) * self._gradient.ravel() @ self._J, of_levels[self.blocks.priced], of_rows
        )

    def change(self, beta: float, residual: Array, d: Array, levels: Array, w: Array) -> Change:
        blocks, weights = self.blocks, self._weights[0]
        rises, turned = np.zeros(self.levels.size), np.zeros(self.slacks.shape)
        rises[blocks.priced] = levels
        turned[:, blocks.i, blocks.j] = w.reshape(weights.shape) * weights
        Y = self.Q @ blocks.symmetric(turned) @ self.Q.swapaxes(1, 2) + (beta - self.centred) * self._gradient
        return Change(blocks.identities(rises) - blocks.symmetric(self._J @ d + residual), rises, NO_VALUES, Y.ravel())

    def slope(self, change: Change, beta: float) -> float:
        return float(self._level_slopes(beta) @ change.levels - beta * np.sum(self._gradient * change.slacks))

    def longest(self, change: Change, share: float) -> tuple[float, float]:
        """An entry between eigenvalues of unlike size only turns their vectors, so it counts less."""
        ratios, elastic = self.values[:, :, None] / self.values[:, None], self.blocks.elastic
        alike = np.sqrt(np.minimum(ratios, 1 / ratios))
        falls = np.append(
            _eigenvalues(self._relative(change.slacks) * alike), change.levels[elastic] / self.levels[elastic]
        )
        return MATRIX_TO_BOUNDARY / max(-falls.min(), MATRIX_TO_BOUNDARY), 1.0

    def moved(self, point: Point, change: Change, primal: float, dual: float, beta: float) -> Semidefinite | None:
        """With the slacks L L', which are S + t dS to first order and are never indefinite."""
        E, diagonal = primal * self._relative(change.slacks), np.arange(self.blocks.side)
        factor = np.tril(E, -1)
        factor[:, diagonal, diagonal] = np.sqrt(1 + E[:, diagonal, diagonal])
        L = (self.Q * np.sqrt(self.values)[:, None]) @ factor
        if not all_finite(L):
            return None
        centred = self.centred + primal * (beta - self.centred) if beta else self.centred
        return Semidefinite(self.blocks, point, L @ L.swapaxes(1, 2), self.levels + primal * change.levels, centred)

    def distance(self, residual: Array, beta: float) -> float:
        return largest(_eigenvalues(self._relative(self.blocks.symmetric(residual))))

    def settled(self) -> Semidefinite | None:
        if not self.distance(self.residual, self.centred) < MET:
            return None
        exact = self.blocks.identities(self.levels) - self.blocks.matrices(self.point)
        return Semidefinite(self.blocks, self.point, exact, self.levels, self.centred)

    @cached_property
    def _J(self) -> Matrix:
        return self.blocks.units.jacobian(self.point, self.index)

    @cached_property
    def _gradient(self) -> Array:
        """That of `logs` by S."""
        return np.asarray((self.Q * self._slopes[:, None]) @ self.Q.swapaxes(1, 2))

    @cached_property
    def _weights(self) -> tuple[Array, Array]:
        """The factor on each row of the system, and its compliance."""
        i, j = self.blocks.i, self.blocks.j
        true = self.values[:, i] * self.values[:, j] / (self.centred * self.blocks.emphasis[:, None])
        compliance, held = np.maximum(true, LEAST_COMPLIANCE), ~(self._dropped[:, i] & self._dropped[:, j])
        return held * np.sqrt(np.where(i == j, 1.0, 2.0) * compliance / true), compliance

    def _entries(self, M: Array, block: Array | slice) -> Array:
        """Those that the system holds, of matrices that belong to the given blocks."""
        Q = self.Q[block]
        return np.asarray((Q.swapaxes(1, 2) @ M @ Q)[:, self.blocks.i, self.blocks.j] * self._weights[0][block])

    def _placed(self, values: Array, rows: Array, columns: Array, width: int) -> Matrix:
        """The matrix with each row of `values` in one of the `columns`, stored as the Jacobian is."""
        shape, places = (self._weights[0].size, width), (rows.ravel(), columns.repeat(values.shape[1]))
        if sp.issparse(self._J):
            return sp.coo_array((values.ravel(), places), shape)
        matrix = np.zeros(shape)
        matrix[places] = values.ravel()
        return matrix

    def _level_slopes(self, beta: float) -> Array:
        """Those of cost - beta logs, for fixed slacks."""
        return np.asarray(self.blocks.prices - np.where(self.blocks.elastic, beta / self.levels, 0.0))

    def _relative(self, M: Array) -> Array:
        """S^-1/2 M S^-1/2, in the basis of the eigenvectors."""
        root = self.Q / np.sqrt(self.values)[:, None]
        return np.asarray(root.swapaxes(1, 2) @ M @ root)


def _eigenvalues(M: Array) -> Array:
    """Minus infinity where a slack has been lost in rounding."""
    return np.linalg.eigvalsh(M) if all_finite(M) else np.array([-np.inf])
