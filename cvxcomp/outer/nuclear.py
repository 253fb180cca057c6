"""The nuclear norm: the sum of the singular values."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.linalg import eigh

from cvxcomp.linalg.arrays import Array
from cvxcomp.outer.base import Face, Grouped, Modelled
from cvxcomp.outer.basis import Rotated, Triplets

# The eigenvalues of V' V cost a third of an SVD, and lose digits by the square of |V| over the threshold.
GRAM_FROM, GRAM_RANGE = 30, 200.0


@dataclass(frozen=True, eq=False)
class Nuclear(Grouped):
    """Its manifolds fix the rank. The pattern starts with that of the singular values."""

    height: int
    name = "nuclear norm"
    program = "SDP"
    curved = True

    @property
    def family(self) -> Hashable:
        return None

    def matrix(self, z: Any) -> Any:
        return z.reshape((self.height, self.width // self.height), order="F")

    def group_values(self, groups: Array) -> Array:
        return np.array([np.linalg.svd(self.matrix(groups[0]), compute_uv=False).sum()])

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        return coefficients[0][0] * cp.normNuc(self.matrix(z)), []

    def dual(self, v: Array, gamma: float) -> Array:
        V, weight = self.matrix(v), self.weight[0]
        tall = V if len(V) >= V.shape[1] else V.T
        if tall.shape[1] >= GRAM_FROM and np.linalg.norm(V) < GRAM_RANGE * gamma * weight < np.inf:
            squares, Q = eigh(tall.T @ tall, subset_by_value=((gamma * weight) ** 2, np.inf), check_finite=False)
            Y = tall / gamma - ((tall @ Q) * (1 / gamma - weight / np.sqrt(squares))) @ Q.T
            return np.ravel(Y if tall is V else Y.T, order="F")
        U, s, Vt = np.linalg.svd(V, full_matrices=False)
        return np.ravel((U * np.minimum(s / gamma, weight)) @ Vt, order="F")

    def face(self, v: Array, gamma: float) -> Face:
        if not self.weight[0]:
            return Face.blank(v, 0 * v)
        U, s, Vt = np.linalg.svd(self.matrix(v))
        height, k = len(U), s.size
        y, p = np.minimum(s / gamma, self.weight[0]), np.maximum(s - gamma * self.weight[0], 0.0)
        i, j = np.triu_indices(k, 1)
        loose = p[j] == 0
        a, b = np.nonzero(np.maximum(*np.indices((height, len(Vt)))) >= k)  # beside the square part
        zero, half = np.flatnonzero(p == 0), np.sqrt(0.5)
        # Each kind of row: its one or two entries of U' Z V with their factors, and its compliance.
        kinds = [
            ([(zero, zero, 1.0)], np.zeros(zero.size)),
            (
                [(i[loose], j[loose], half), (j[loose], i[loose], half)],
                _ratio(p[i] - p[j], y[i] - y[j])[loose],
            ),
            ([(i, j, half), (j, i, -half)], _ratio(p[i] + p[j], y[i] + y[j])),
            ([(a, b, 1.0)], _ratio(p, y)[np.minimum(a, b)]),
        ]
        starts = np.cumsum([0] + [q.size for _, q in kinds])
        triplets = [
            (start + np.arange(q.size), row + height * col, np.full(q.size, factor))
            for (entries, q), start in zip(kinds, starts, strict=False)
            for row, col, factor in entries
        ]
        rows, cols, vals = (np.concatenate(arrays) for arrays in zip(*triplets, strict=True))
        basis = Rotated(U, Vt.T, Triplets(rows, cols, vals, (int(starts[-1]), self.size)), symmetric=False)
        point, gradient = (np.ravel((U[:, :k] * d) @ Vt[:k], order="F") for d in (p, y))
        pattern = np.concatenate([p > 0, np.ones(self.size - k, bool)]).astype(np.int8)
        return Face(point, gradient, basis, np.concatenate([q for _, q in kinds]), pattern)

    def tight(self, z: Array, slack: Array) -> Array:
        s = np.linalg.svd(self.matrix(z), compute_uv=False)
        return np.concatenate([s <= slack.max(), np.zeros(self.size - s.size, bool)])


def _ratio(p: Array, y: Array) -> Array:
    return np.where(p > 0, p / np.where(y > 0, y, 1.0), 0.0)
