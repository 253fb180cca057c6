"""The one linear system behind Newton, interior-point and multiplier steps:

    [ H + diag(shift)      R'     ] [d]   [a]
    [       R          -diag(q)   ] [w] = [b]

A row with q = 0 is an equation; any other adds the curvature 1 / q along itself. The factorisation is
regularised, so that dependent rows do no harm, and iterative refinement takes the regularisation out.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack, qr

from cvxcomp.counts import count
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import (
    EPS,
    ROUNDING,
    Array,
    Matrix,
    dense,
    largest,
    require_memory,
    row_counts,
    scaled,
    stack,
    transposed,
)
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.ldl import SparseLdl

PIVOTED_UP_TO = 90  # rows and columns; pivoting is the most accurate, and costs the cube of both
THIN, THIN_FROM = 50, 250  # a row this many times shorter than n is thin; below this n, sorting rows does not pay
DENSE_UP_TO = 6000  # variables of a sparse system that may be made dense
DENSE_SPEEDUP = 4.0  # how many times faster a multiplication is in LAPACK than in a multifrontal factorisation
SINGLE_FROM = 1e7  # multiplications in a product
SOUND = 1e-2  # of its diagonal entry: a pivot this large has kept enough digits of single precision
SOFT = 1e-4  # a compliance from which a row can join H at the cost of four digits at most
SHARP_FLOORS = 1e-11, 1e-13  # the usual ones blur the small singular values of a fine grid
UNREFINED = 1e-2  # of the floor's pull on a step: if refinement leaves this much, the floor outweighs some curvature
REFINEMENTS = 8
SHIFT_GROWTH = 8.0  # of an inertia correction that has proved too small, as in IPOPT
KEPT_ORDERINGS = 5  # an iteration alternates among a few patterns


class Orderings:
    """Sparse factorisations kept by pattern, as finding the ordering costs several factorisations."""

    def __init__(self) -> None:
        self._kept: dict[tuple[object, ...], SparseLdl] = {}
        self.unstable = False  # whether fixed pivots have failed on this model
        self.check_time: Callable[[], None] | None = None  # before each factorisation; it raises to end a run
        self._may_fill = True  # the patterns of one model fill alike

    def factorisation(self, H: Matrix, R: Matrix, pivoting: bool) -> SparseLdl:
        key = H.indptr.tobytes(), H.indices.tobytes(), R.indptr.tobytes(), R.indices.tobytes(), pivoting
        self._may_fill &= not any(ldl.fills_lightly for ldl in self._kept.values())
        self._kept[key] = self._kept.pop(key) if key in self._kept else SparseLdl(H, R, pivoting, self._may_fill)
        if len(self._kept) > KEPT_ORDERINGS:
            del self._kept[next(iter(self._kept))]
        return self._kept[key]


class System:
    """The system for one H and R. `factor` fixes the two diagonals, then `solve` may be called."""

    dual_floor = 1e-10  # the regularisation of an equation, for data of size one
    primal_floor = 1e-14
    rough = False  # whether the caller needs only a few digits
    orderings: Orderings | None = None
    error = 0.0  # the residual that the last refinement measured

    def __init__(self, H: Hessian, R: Matrix) -> None:
        self.H, self.R, self.Rt = H, R, transposed(R)
        self.k, self.n = R.shape

    def factor(self, shift: Array, q: Array, check: bool = True) -> bool:
        """Whether the system could be factored and, with `check`, has positive curvature on its equations."""
        if self.orderings and self.orderings.check_time:
            self.orderings.check_time()
        count("factorisations")
        self.shift, self.q = shift, q
        floored = np.where(q < 0, np.minimum(q, -self.dual_floor), np.maximum(q, self.dual_floor))
        return self._factor(np.maximum(shift, self.primal_floor), floored, check)

    def factor_shifted(
        self, diagonal: Array, q: Array, shifts: Iterable[float], metric: Array | float = 1.0, check: bool = True
    ) -> float:
        """The first of the `shifts` that, times `metric`, corrects the inertia. Infinity if none does."""
        return next((shift for shift in shifts if self.factor(diagonal + shift * metric, q, check)), np.inf)

    def solve(
        self, a: Array, b: Array, refinements: int = REFINEMENTS, accuracy: float = 4 * EPS
    ) -> tuple[Array, Array]:
        rhs, n = np.concatenate([a, b]), self.n
        solution, best = self._solve(rhs), np.inf
        kept, enough = solution, accuracy * min(largest(solution[:n]), largest(rhs)) if refinements else 0.0
        for _ in range(refinements):
            residual = rhs - self._times(solution)
            self.error = error = largest(residual)
            if not enough < error < best / 2:
                solution = solution if error < best else kept
                break
            best, kept, solution = error, solution, solution + self._solve(residual)
        return solution[:n], solution[n:]

    def solve_near(self, a: Array, b: Array, d: Array, w: Array) -> tuple[Array, Array]:
        """One solve, regularised towards (d, w) and not towards zero: exact once those are the solution."""
        primal, dual = np.maximum(self.primal_floor - self.shift, 0.0), np.maximum(self.dual_floor - self.q, 0.0)
        return self.solve(a + primal * d, b - dual * w, 0)

    def sharpen(self) -> bool:
        """Regularise less from now on, if that can be done. It risks instability, which `error` then shows."""
        return False

    def holds_back(self, d: Array) -> bool:
        """Whether the last residual is the pull of a floor that pivoting would not need, as in a narrow valley."""
        excess = self.primal_floor - max(largest(self.shift), Pivoted.primal_floor)
        if excess <= 0 or not self.q.all():  # among equations that are nearly dependent, the floor is what steadies d
            return False
        return UNREFINED * excess * largest(d) < self.error <= 2 * excess * largest(d)

    def _factor(self, shift: Array, q: Array, check: bool) -> bool:
        raise NotImplementedError

    def _solve(self, rhs: Array) -> Array:
        raise NotImplementedError

    def _times(self, v: Array) -> Array:
        d, w = v[: self.n], v[self.n :]
        return np.concatenate([self.H @ d + self.shift * d + self.Rt @ w, self.R @ d - self.q * w])


class Pivoted(System):
    """Bunch and Kaufman's factorisation of the whole matrix."""

    dual_floor = 1e-13
    primal_floor = 1e-18

    def _factor(self, shift: Array, q: Array, check: bool) -> bool:
        n, size = self.n, self.n + self.k
        self.K = K = np.zeros((size, size))
        K[:n, :n], K[n:, :n], K[:n, n:] = self.H.matrix, self.R, self.Rt
        diagonal = K.reshape(-1)[:: size + 1]
        own = diagonal[:n].copy()
        diagonal[:n], diagonal[n:] = own + shift, -q
        self.factors, self.pivots, failed = lapack.dsytrf(K, lower=1, lwork=32 * size)
        diagonal[:n], diagonal[n:] = own + self.shift, -self.q  # without the regularisation, for the refinement
        if failed or not check:
            return not failed
        # A 2 x 2 pivot has one eigenvalue of each sign.
        negative = np.where(self.pivots > 0, self.factors.diagonal() < 0, 0.5)
        return bool(negative.sum() == np.count_nonzero(q > 0))

    def _solve(self, rhs: Array) -> Array:
        solution: Array = lapack.dsytrs(self.factors, self.pivots, rhs, lower=1)[0]
        return solution

    def _times(self, v: Array) -> Array:
        product: Array = self.K @ v
        return product


class PartlyCondensed(System):
    """The same, after the rows that are far from being equations have been added to H."""

    dual_floor, primal_floor = Pivoted.dual_floor, Pivoted.primal_floor

    def _factor(self, shift: Array, q: Array, check: bool) -> bool:
        self.soft = soft = q > SOFT
        self.folded, self.stiffness = self.R[soft], 1 / q[soft]
        tall = np.count_nonzero(~soft) > 2 * self.n and (q > 0).all()
        self.rest = (Triangular if tall else Pivoted)(self.H.plus(self.folded, self.stiffness), self.R[~soft])
        return self.rest.factor(shift, q[~soft], check)

    def _solve(self, rhs: Array) -> Array:
        a, b, w = rhs[: self.n], rhs[self.n :], np.empty(self.k)
        d, w[~self.soft] = self.rest.solve(a + (self.stiffness * b[self.soft]) @ self.folded, b[~self.soft], 0)
        w[self.soft] = self.stiffness * (self.folded @ d - b[self.soft])
        return np.concatenate([d, w])


class Triangular(System):
    """The same, for many more rows than unknowns, which a QR factorisation turns into as many.

    With the stiffest rows first and the columns pivoted, it keeps the digits of the softest.
    """

    dual_floor, primal_floor = Pivoted.dual_floor, Pivoted.primal_floor

    def _factor(self, shift: Array, q: Array, check: bool) -> bool:
        self.order = np.argsort(q)
        self.roots = q[self.order] ** -0.5
        (self.reflectors, self.tau), upper, columns = qr(
            self.R[self.order] * self.roots[:, None], mode="raw", pivoting=True, check_finite=False
        )
        self.sizes = np.clip(np.abs(upper.diagonal()), 1.0, self.dual_floor**-0.5)
        self.square = Pivoted(self.H, upper[:, np.argsort(columns)] / self.sizes[:, None])
        return self.square.factor(shift, self.sizes**-2, check)

    def _solve(self, rhs: Array) -> Array:
        turned, w = -self._reflected("T", rhs[self.n :][self.order] * self.roots), np.empty(self.k)
        d, scaled_w = self.square.solve(rhs[: self.n], -turned[: self.n] / self.sizes, 0)
        turned[: self.n] = scaled_w / self.sizes
        w[self.order] = self._reflected("N", turned) * self.roots
        return np.concatenate([d, w])

    def _reflected(self, transpose: str, v: Array) -> Array:
        return np.asarray(lapack.dormqr("L", transpose, self.reflectors, self.tau, v[:, None], 1)[0][:, 0])


class Condensed(System):
    """Cholesky's factorisation of H + R' diag(1 / q) R."""

    dual_floor = 1e-9

    def __init__(self, H: Hessian, R: Matrix) -> None:
        super().__init__(H, R)
        # Bounds and lifted kinks give rows of a few entries, whose share of the product is cheap apart.
        self.thin = np.zeros(self.k, bool)
        if self.n >= THIN_FROM:
            self.thin = THIN * (row_counts(R) if sp.issparse(R) else np.count_nonzero(R, axis=1)) <= self.n
        self.few: Matrix = sp.csr_array(R[self.thin]) if self.thin.any() else None
        self.full = dense(R[~self.thin] if self.thin.any() else R)
        self.root = np.empty(self.full.shape)  # work space

    def _factor(self, shift: Array, q: Array, check: bool) -> bool:
        if self.rough and self.rounded is not None and (q > 0).all():
            if self._cholesky(shift, q, self.rounded) and (self.factors.diagonal() ** 2 >= SOUND * self.diagonal).all():
                return True
            self.rounded = None
        return self._cholesky(shift, q, None)

    @cached_property
    def rounded(self) -> Array | None:
        """The full rows in single precision, which halves the time of a large product."""
        return self.full.astype(np.float32) if self.full.size * self.n >= SINGLE_FROM else None

    def _cholesky(self, shift: Array, q: Array, rounded: Array | None) -> bool:
        self.stiffness = 1 / q
        M, stiffness = np.array(self.H.matrix.T, order="F"), self.stiffness[~self.thin]
        roots, negative = np.sqrt(np.abs(stiffness))[:, None], stiffness < 0
        if rounded is not None:
            M += blas.ssyrk(1.0, (rounded * roots.astype(np.float32)).T, lower=1)
        else:
            root = np.multiply(self.full, roots, out=self.root)
            for sign, rows in ((1.0, root[~negative]), (-1.0, root[negative])) if negative.any() else ((1.0, root),):
                M = blas.dsyrk(sign, rows.T, 1.0, M, lower=1, overwrite_c=1) if len(rows) else M
        if self.few is not None:
            product = (self.few.T @ scaled(self.few, self.stiffness[self.thin], np.ones(self.n))).tocoo()
            M[product.row, product.col] += product.data
        diagonal = np.arange(self.n)
        # The factor makes up for what rounding may have taken from a singular matrix.
        M[diagonal, diagonal] = self.diagonal = (M.diagonal() + shift) * (1 + ROUNDING)
        self.factors, failed = lapack.dpotrf(M, lower=1, overwrite_a=1, clean=0)
        return not failed

    def _solve(self, rhs: Array) -> Array:
        a, b = rhs[: self.n], rhs[self.n :]
        d, _ = lapack.dpotrs(self.factors, a + self.Rt @ (self.stiffness * b), lower=1)
        return np.concatenate([d, self.stiffness * (self.R @ d - b)])


class Sparse(System):
    """A sparse L D L' factorisation of the whole matrix. The low-rank part of H becomes further rows."""

    primal_floor = 1e-9

    def __init__(self, H: Hessian, R: Matrix, orderings: Orderings, pivoting: bool) -> None:
        super().__init__(H, R)
        if pivoting:
            self.primal_floor, self.dual_floor = Pivoted.primal_floor, Pivoted.dual_floor
        rows = stack([R, H.rows]) if H.weights.size else R
        self.ldl = orderings.factorisation(H.matrix, rows, pivoting)
        self.entries = self.ldl.entries(H.matrix, rows)
        self.own = self.entries[self.ldl.diagonal[: self.n]]

    def sharpen(self) -> bool:
        if sharper := self.dual_floor > SHARP_FLOORS[1]:
            self.primal_floor, self.dual_floor = SHARP_FLOORS
        return sharper

    def _factor(self, shift: Array, q: Array, check: bool) -> bool:
        q = np.concatenate([q, 1 / self.H.weights])
        self.entries[self.ldl.diagonal] = np.concatenate([self.own + shift, -q])
        return self.ldl.factor(self.entries) and (
            not check or self.ldl.factors.negative_pivots() == np.count_nonzero(q > 0)
        )

    def _solve(self, rhs: Array) -> Array:
        if self.ldl.factored is not self.entries:  # another system of this pattern has come between
            self.ldl.factor(self.entries)
        padded = np.concatenate([rhs, np.zeros(self.H.weights.size)]) if self.H.weights.size else rhs
        return self.ldl.factors.solve(padded)[: rhs.size]


def growing(first: float, second: float, growth: float, most: float) -> Iterator[float]:
    """Shifts to try in turn: from the second, each is `growth` times the last."""
    yield first
    while second <= most:
        yield second
        second *= growth


def system(H: Hessian, R: Matrix, orderings: Orderings, pivoting: bool = False) -> System:
    """The kind of factorisation that suits the data. `pivoting` is slower, and needs far less regularisation."""
    chosen = _suitable(H, R, orderings, pivoting)
    chosen.orderings = orderings
    return chosen


def _suitable(H: Hessian, R: Matrix, orderings: Orderings, pivoting: bool) -> System:
    if not H.is_dense:
        R, n = R if isinstance(R, sp.csr_array) else sp.csr_array(R), R.shape[1]
        full = np.count_nonzero(row_counts(R) > n / 3) + np.count_nonzero(row_counts(H.matrix) > n / 3)
        if not (n / 3 < full and n <= DENSE_UP_TO and R.shape[0] * n <= 10 * (R.nnz + H.matrix.nnz)):
            sparse = Sparse(H, R, orderings, pivoting)
            filled = n <= DENSE_UP_TO and DENSE_SPEEDUP * sparse.ldl.work > n**3 / 3
            return Condensed(Hessian(H.toarray()), R) if filled else sparse
        H, pivoting = Hessian(H.toarray()), True  # the factors would be full
    require_memory(float(R.shape[1]) ** 2, "The dense Newton system")
    return (Pivoted if sum(R.shape) <= PIVOTED_UP_TO else PartlyCondensed if pivoting else Condensed)(H, dense(R))
