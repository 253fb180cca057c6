"""The inverse of a fit's curvature A along its active constraints R d = 0, in units that make A's diagonal one.

Both kinds give D A^-1 D', or D A^-1 S' S A^-1 D' for scores S, and say which rows of D the data leave free.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space, qr

from cvxcomp.errors import DerivativeError
from cvxcomp.linalg.arrays import NO_VALUES, TINY, Array, Matrix, dense, largest, scaled
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, system
from cvxcomp.linalg.narrow import SHIFT, Narrow

INVOLVED = 1e-6  # of a gradient: a larger part along an undetermined direction makes its error infinite
DEPENDENT = 1e-10  # of the largest singular value of the constraints
MOST_EXAMINED = 200  # narrow directions; with more, all count as undetermined
MOST_SOLVES, SETTLED_VARIANCE, USABLE_VARIANCE = 12, 1e-10, 1e-3  # in a refinement; and relative changes in one
NO_MINIMUM = "There are no error bars, as the objective curves downwards at this point."


class Spread(NamedTuple):
    """A covariance or its diagonal, the diagonal without the scores, and the rows that are undetermined."""

    covariance: Array
    bare: Array
    free: Array


def _upper(A: Array) -> Array:
    return np.asarray(np.linalg.qr(A, mode="r"))


class DenseInverse:
    """By a singular value decomposition of `root`, which does not square the condition number.

    A is root' root, or else the product `times`, for which that is a guide. Curvature below `flat` is none.
    """

    def __init__(self, root: Array, times: Callable[[Array], Array] | None, R: Array, rank: float, flat: float) -> None:
        Z = null_space(R, DEPENDENT) if len(R) else np.eye(root.shape[1])
        upper = _upper(root @ Z if len(R) else root) if Z.size and root.size else np.zeros((0, Z.shape[1]))
        _, s, Vt = np.linalg.svd(upper) if upper.size else (None, NO_VALUES, np.eye(Z.shape[1]))
        kept = int(np.count_nonzero(s > rank * largest(s)))
        self._root, self._free = Z @ Vt[:kept].T / s[:kept], Z @ Vt[kept:].T
        if times is not None and kept:
            values, Q = np.linalg.eigh(self._root.T @ times(self._root))
            if values[0] < -np.sqrt(flat) * largest(values):
                raise DerivativeError(NO_MINIMUM)
            curved, turned = values > flat * largest(values), self._root @ Q
            level = turned[:, ~curved] / np.linalg.norm(turned[:, ~curved], axis=0)
            self._root, self._free = turned[:, curved] / np.sqrt(values[curved]), np.hstack([self._free, level])
        self.rank = self._root.shape[1]

    def spread(self, D: Matrix, scores: Matrix | None, whole: bool) -> Spread:
        root = bare = D @ self._root
        if scores is not None and self.rank:
            root = root @ _upper(scores @ self._root).T
        free = np.linalg.norm(D @ self._free, axis=1) > INVOLVED * np.sqrt((D * D).sum(axis=1))
        return Spread(root @ root.T if whole else (root * root).sum(axis=1), (bare * bare).sum(axis=1), free)


class SparseInverse:
    """By one factorisation, refined by the product `times`. One entry of each undetermined direction is pinned."""

    def __init__(
        self, A: Hessian, times: Callable[[Array], Array], R: Matrix, flat: float, orderings: Orderings
    ) -> None:
        self._R, self._times, n = R, times, R.shape[1]
        M = A + Hessian.zero(A.matrix).plus(R, np.ones(R.shape[0])) if R.shape[0] else A  # the same along R d = 0
        self._sizes = sizes = np.where(M.diagonal() > 0, M.diagonal() ** -0.5, 1.0)
        unit = M.scaled(sizes)
        narrow = Narrow(unit.shifted(1.0 * (M.diagonal() == 0) * SHIFT), orderings)
        if not narrow.factored or (M.diagonal() < 0).any():
            raise DerivativeError(NO_MINIMUM)
        self._pinned = self._undetermined(narrow, flat)
        self._kkt, self._narrow = None, narrow
        if R.shape[0] or self._pinned.size < narrow.entries.size:
            kept = sizes * ~np.isin(np.arange(n), self._pinned)
            self._kkt = system(M.scaled(kept), scaled(R, np.ones(R.shape[0]), kept), orderings)
            self._kkt.primal_floor = SHIFT
            if not self._kkt.factor(1.0 * (kept == 0), np.zeros(R.shape[0])):
                raise DerivativeError(NO_MINIMUM)
        self.rank = n - self._pinned.size - self._independent_constraints()

    def spread(self, D: Matrix, scores: Matrix | None, whole: bool) -> Spread:
        D, columns = sp.csr_array(D), []
        variances, bare, free = np.zeros(D.shape[0]), np.zeros(D.shape[0]), np.zeros(D.shape[0], bool)
        for k in range(D.shape[0]):
            b = dense(D[[k]])[0]
            x, free[k] = self._solve(b)
            bare[k], images = b @ x, None if scores is None else scores @ x
            variances[k] = bare[k] if images is None else images @ images
            columns += [D @ x if images is None else images] if whole else []
        if not whole:
            return Spread(variances, bare, free)
        found = np.array(columns)
        return Spread((found + found.T) / 2 if scores is None else found @ found.T, bare, free)

    def _solve(self, b: Array) -> tuple[Array, bool]:
        """A^-1 b, and whether b has a part along an undetermined direction."""
        x, w, residual, R, sizes = np.zeros(b.size), np.zeros(self._R.shape[0]), b, self._R, self._sizes
        direction, last = x, np.inf
        for _ in range(MOST_SOLVES):
            right = residual * sizes
            right[self._pinned] = 0.0
            change, more = self._kkt.solve(right, -(R @ x), 0) if self._kkt else (self._narrow.solve(right, 0), w)
            if not R.shape[0] and (gain := right @ change) > 0:  # conjugate gradients make up for the factor's shift
                direction, last = change + gain / last * direction, gain
                change = direction * gain / max(direction * sizes @ self._product(direction * sizes), TINY)
            x, w = x + change * sizes, w + more
            residual, moved = b - self._product(x) - R.T @ w, abs(b @ (change * sizes))
            if moved <= SETTLED_VARIANCE * (abs(b @ x) + SETTLED_VARIANCE * b @ b):
                break
        free = largest((residual * sizes)[self._pinned]) > INVOLVED * largest(b * sizes)
        if not free and moved > USABLE_VARIANCE * (abs(b @ x) + SETTLED_VARIANCE * b @ b):
            raise DerivativeError("The fit is too badly conditioned for its error bars. Fix more of its unknowns.")
        return x, free

    def _product(self, x: Array) -> Array:
        return np.asarray(self._times(x) + self._R.T @ (self._R @ x))

    def _undetermined(self, narrow: Narrow, flat: float) -> Array:
        """Among the entries with a narrow pivot, one for each direction that has no curvature at all."""
        entries, sizes = narrow.entries, self._sizes
        if not 0 < entries.size <= MOST_EXAMINED:
            return entries
        V = np.zeros((entries.size, sizes.size))
        V[np.arange(entries.size), entries] = 1.0
        for v in V:
            for _ in range(3):
                v -= narrow.solve(self._product(v * sizes) * sizes, 0)
        basis = np.linalg.qr(V.T)[0]
        values, Q = np.linalg.eigh(basis.T @ np.array([self._product(v * sizes) * sizes for v in basis.T]).T)
        if values[0] < -np.sqrt(flat):
            raise DerivativeError(NO_MINIMUM)
        level = basis[entries] @ Q[:, values <= flat + SHIFT * largest(values)]
        return entries[qr(level.T, mode="r", pivoting=True)[1][: level.shape[1]]] if level.size else entries[:0]

    def _independent_constraints(self) -> int:
        R = self._R
        if R.shape[0] <= 1:
            return int(R.shape[0])
        gram = Hessian(sp.csr_array(R @ R.T) if sp.issparse(R) else R @ R.T)
        return int(Narrow(gram.scaled((gram.diagonal() + TINY) ** -0.5), Orderings()).wide.sum())
