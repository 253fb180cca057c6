"""Functions of the eigenvalues of a symmetric matrix: lambda_max, and the constraint Z <= 0."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.linalg.arrays import Array
from cvxcomp.outer.base import Argument, Face, Grouped, Modelled, Outer, weighted_sum
from cvxcomp.outer.basis import Rotated, Triplets
from cvxcomp.outer.maximum import Maximum, SumLargest
from cvxcomp.outer.piecewise import hinge


@lru_cache(maxsize=1)
def _decomposed(entries: bytes, order: int) -> tuple[Array, Array]:
    """A Newton step asks for the prox and then for the face of one matrix."""
    eigenvalues, Q = np.linalg.eigh(np.frombuffer(entries).reshape(order, order))
    eigenvalues.flags.writeable = Q.flags.writeable = False
    return eigenvalues, Q


class Spectral(Grouped):
    """f(eigenvalues of Z). The prox acts on the eigenvalues, and the pattern starts with theirs."""

    program = "SDP"
    curved = True

    @property
    def order(self) -> int:
        return math.isqrt(self.width)

    @property
    def family(self) -> Hashable:
        return None

    def of_eigenvalues(self, weight: Array) -> Outer:
        """f, for a weight."""
        raise NotImplementedError

    def matrix(self, z: Any) -> Any:
        """The symmetric matrix in a NumPy or CVXPY vector."""
        Z = z.reshape((self.order, self.order), order="F")
        return (Z + Z.T) / 2

    def group_values(self, groups: Array) -> Array:
        eigenvalues = np.linalg.eigvalsh(self.matrix(groups[0]))
        return np.array([self.of_eigenvalues(np.ones(1)).values(eigenvalues).sum()])

    def dual(self, v: Array, gamma: float) -> Array:
        eigenvalues, Q = _decomposed(self.matrix(v).tobytes(), self.order)
        y = self.of_eigenvalues(self.weight).dual(eigenvalues, gamma)
        return np.ravel((Q[:, y != 0] * y[y != 0]) @ Q[:, y != 0].T)

    def face(self, v: Array, gamma: float) -> Face:
        eigenvalues, Q = _decomposed(self.matrix(v).tobytes(), self.order)
        eigenvalues, Q, size = eigenvalues[::-1], Q[:, ::-1], self.order
        f = self.of_eigenvalues(self.weight)
        inner, y = f.face(eigenvalues, gamma), f.dual(eigenvalues, gamma)
        p, tied, moved = eigenvalues - gamma * y, inner.pattern == 0, max(int(np.count_nonzero(y)), 1)
        # Turning eigenvectors i and j has the curvature (y_i - y_j) / (p_i - p_j): infinite if they are tied.
        i, j = np.triu_indices(moved, 1, size)
        keep = (tied[i] & tied[j]) | (y[i] != y[j])
        i, j = i[keep], j[keep]
        turning = np.where(tied[i] & tied[j], 0.0, np.abs((p[i] - p[j]) / (y[i] - y[j])))
        diagonal = inner.basis.apply(np.eye(size))
        row, k = np.nonzero(diagonal)
        core = Triplets(
            np.concatenate([row, len(diagonal) + np.arange(i.size)]),
            np.concatenate([k * (moved + 1), i + moved * j]),
            np.concatenate([diagonal[row, k], np.full(i.size, np.sqrt(2))]),
            (len(diagonal) + i.size, moved * size),
        )
        pattern = np.concatenate([inner.pattern, np.ones(self.size - size, np.int8)])
        compliance = np.concatenate([inner.compliance, turning])
        basis = Rotated(Q[:, :moved], Q, core, symmetric=True)
        return Face(np.ravel((Q * p) @ Q.T), np.ravel((Q * y) @ Q.T), basis, compliance, pattern)

    def tight(self, z: Array, slack: Array) -> Array:
        eigenvalues = np.linalg.eigvalsh(self.matrix(z))[::-1]
        tight = self.of_eigenvalues(self.weight).tight(eigenvalues, np.full(self.order, slack.max()))
        return np.concatenate([tight, np.zeros(self.size - self.order, bool)])


class LambdaMax(Spectral):
    """The largest eigenvalue. Its manifolds fix the multiplicity."""

    name = "lambda_max"

    def of_eigenvalues(self, weight: Array) -> Outer:
        return Maximum(weight, self.order)

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        top = cp.Variable(name="top")
        return coefficients[0][0] * top, [self.matrix(z) << top * np.eye(self.order)]

    def written(self, argument: Argument) -> Modelled:
        top = cp.lambda_max(self.matrix(argument(np.arange(self.size))))
        return weighted_sum(self.weight, top, top), []


@dataclass(frozen=True, eq=False)
class LambdaSumLargest(Spectral):
    """The sum of the k largest eigenvalues. Its manifolds fix the multiplicity of the k-th."""

    k: float
    name = "lambda_sum_largest"

    def of_eigenvalues(self, weight: Array) -> Outer:
        return SumLargest(weight, self.order, self.k)

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        level, excess = cp.Variable(name="level"), cp.Variable((self.order, self.order), PSD=True, name="excess")
        cost = coefficients[0][0] * (self.k * level + cp.trace(excess))
        return cost, [self.matrix(z) << excess + level * np.eye(self.order)]


class NegativeSemidefinite(Spectral):
    """The constraint Z <= 0. Its violation is the sum of the positive eigenvalues."""

    name = "semidefinite cone"

    def of_eigenvalues(self, weight: Array) -> Outer:
        return hinge(self.order).rescaled(weight.repeat(self.order), np.ones(self.order))

    def group_values(self, groups: Array) -> Array:
        return np.array([np.maximum(np.linalg.eigvalsh(self.matrix(groups[0])), 0.0).sum()])

    def least_weights(self, y: Array) -> Array:
        """The Frobenius norm, which bounds the largest eigenvalue without a decomposition."""
        return np.full(self.size, np.linalg.norm(y))

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        if self.hard:
            return 0.0, [self.matrix(z) << 0]
        excess = cp.Variable((self.order, self.order), PSD=True, name="violation")
        return coefficients[0][0] * cp.trace(excess), [self.matrix(z) << excess]
