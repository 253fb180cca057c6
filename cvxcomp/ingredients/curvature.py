"""The curvature B of the subproblem: the Hessian of the Lagrangian or an estimate, made convex."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from cvxcomp.counts import count
from cvxcomp.ingredients.bfgs import Bfgs, negative_part, squares
from cvxcomp.ingredients.iterate import Iterate, Trial
from cvxcomp.linalg.arrays import EPS, NO_VALUES, Array, Matrix, largest, scaled
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, system
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.subproblem.active_set import affordable
from cvxcomp.subproblem.problem import MANY_VARIABLES, Subproblem

STIFFENING = (1.0, 10.0, 100.0, 1e3)  # times the Hessian's size, across a manifold that has settled
SHIFTS = (1e-4, 1e-3, 1e-2, 0.1, 0.3)  # shares of the diagonal that makes a sparse Hessian dominant
DEFINITE = 1e-12  # relative: a matrix that this shift makes positive definite counts as convex
DECOMPOSED_UP_TO = 160  # variables; so small a sparse Hessian is worth its eigenvalues
FAST_FALL = 0.25  # of a fit's new value; Fletcher and Xu's threshold
ROBUST_FALL = 1e-3  # of its value: a loss that grows as a logarithm falls slowly even from afar
TOO_STIFF, SOFTENING = 1.8, 4.0  # a ratio near 2 shows that only added curvature held a step back; it then shrinks


class Curvature:
    """The Hessian of the Lagrangian at each iterate in turn: exact, or by BFGS."""

    def __init__(self, exact: bool) -> None:
        self.bfgs = None if exact else Bfgs()
        self._point: Point | None = None
        self._pattern, self._misfit, self._share = NO_VALUES, np.inf, 1.0
        self.exact = False  # whether the last estimate is the Hessian itself
        self._convex: tuple[Hessian, bool] | None = None

    def hessian(self, iterate: Iterate, scale: Scale) -> Hessian:
        """The estimate W at an iterate, which may be indefinite."""
        if iterate.point is not self._point:
            first, self._point, self._convex = self._point is None, iterate.point, None
            self._W = self._estimate(iterate, scale, first)
        return self._W

    def convexified(self, problem: Subproblem, iterate: Iterate, orderings: Orderings) -> Subproblem:
        """A subproblem with the last estimate for B, changed as little as makes it convex."""
        if self._convex is None:
            pattern = iterate.residuals.pattern
            settled, self._pattern = np.array_equal(pattern, self._pattern), pattern
            self._convex = _convexified(problem, iterate.y if settled else None, orderings)
        B, needs_squares = self._convex
        if B is not self._W and self._share < 1:
            B = B.scaled(np.ones(problem.metric.size), self._share)
        return problem.but(B=B, needs_squares=needs_squares)

    def learn(self, trial: Trial) -> None:
        """Scale the next convexified Hessian by how the last one did."""
        changed = trial.step is not None and trial.step.problem.B is not self._W
        if changed and trial.accepted and trial.ratio > TOO_STIFF and not trial.at_rounding_level:
            self._share = max(self._share / SOFTENING, EPS)
        else:
            self._share = min(self._share * SOFTENING, 1.0) if trial.accepted else 1.0

    def _estimate(self, iterate: Iterate, scale: Scale, first: bool) -> Hessian:
        point, model, self.exact = iterate.point, iterate.point.model, False
        if model.is_fit:
            # While a fit falls fast its residuals head for zero, and so does their share of the Hessian.
            # Leaving that out, as Fletcher and Xu do, gives Gauss-Newton steps, which go astray less often.
            # The same goes for a robust loss, whose own curvature is all but useless far from the data.
            last, self._misfit = self._misfit, float(point.values[model.objective & ~model.linear].sum())
            if last - self._misfit >= (FAST_FALL if model.h.convex else ROBUST_FALL) * abs(self._misfit):
                return Hessian.zero(point.J)
        if self.bfgs:
            estimate = self.bfgs.updated(point, iterate.y, scale)
            return estimate if model.h.scalar.convex else point.concavity.added_to(estimate, point.J)
        W = None if _at_vertex(iterate, first) else point.hessian(iterate.y)
        self.exact = W is not None and 0 < W.norm() < np.inf
        return W if W is not None and self.exact else Hessian.zero(point.J)


def _at_vertex(iterate: Iterate, first: bool) -> bool:
    """Whether the kinks of a large robust fit pin all variables, which leaves a costly Hessian nothing to do."""
    model = iterate.point.model
    if model.n < MANY_VARIABLES or model.penalised.any():
        return False
    kinks = model.objective & model.scalar & ~model.smooth & ~model.linear
    if np.count_nonzero(kinks) < 2 * model.n:
        return False
    return first or int(np.count_nonzero(iterate.residuals.pattern[kinks] == 0)) >= model.n


def as_convex(problem: Subproblem, orderings: Orderings) -> Subproblem | None:
    """The same subproblem as the back ends take it, or None if B curves down more than mu and h's squares curve up."""
    assert problem.B is not None
    W, unit = problem.B.shifted(problem.damping), problem.linearisation.unit
    rows, stiffness = squares(problem.linearisation.point)
    for needs_squares in (False, True):
        H = (W.plus(rows, stiffness) if needs_squares else W).scaled(unit)
        if H.norm() == 0 or _is_convex(H, DEFINITE * H.norm(), orderings):
            return problem.but(B=W, mu=0.0, needs_squares=needs_squares)
    return None


def _convexified(problem: Subproblem, y: Array | None, orderings: Orderings) -> tuple[Hessian, bool]:
    """A matrix near B that makes the subproblem convex, and whether it relies on h's squares for that.

    If y names a manifold that has settled, curvature across it is added first. That leaves the step along
    the manifold as it is, and so keeps Newton's rate.
    """
    W, unit = problem.B, problem.linearisation.unit
    assert W is not None
    H = W.scaled(unit)
    size = H.norm()
    if size == 0 or _is_convex(H, DEFINITE * size, orderings):
        return W, False
    if H.weights.size:
        H = Hessian(H.matrix, H.rows[H.weights > 0], H.weights[H.weights > 0])
    rows, stiffness = squares(problem.linearisation.point)
    total = H.plus(scaled(rows, np.ones(stiffness.size), unit), stiffness)
    for normals, weights in _stiffenings(problem, y, size):
        if _is_convex(total.plus(normals, weights), DEFINITE * max(size, largest(weights)), orderings):
            return H.plus(normals, weights).scaled(1 / unit), bool(stiffness.size)
    if H.is_dense or unit.size > DECOMPOSED_UP_TO:
        lack = negative_part(total) if H.is_dense else _lacking_diagonal(total, orderings)
    else:
        lack = sp.csr_array(negative_part(Hessian(total.toarray())))
    return Hessian(H.matrix + lack, H.rows, H.weights).scaled(1 / unit), bool(stiffness.size)


def _stiffenings(problem: Subproblem, y: Array | None, size: float) -> Iterator[tuple[Matrix, Array]]:
    """Ever more curvature across the manifold of y, beginning with none."""
    yield problem.linearisation.point.J[:0], NO_VALUES
    if y is not None and affordable(linear := problem.but(mu=0.0, B=None).scaled):
        face = linear.h.identify(linear.c, linear.multipliers(y))
        normals = face.basis.apply(linear.J)[face.compliance == 0]
        for factor in STIFFENING if normals.shape[0] else ():
            yield normals, np.full(normals.shape[0], factor * size)


def _is_convex(H: Hessian, shift: Array | float, orderings: Orderings) -> bool:
    shift = shift + np.zeros(H.matrix.shape[0])
    if H.is_dense:
        count("factorisations")
        return not lapack.dpotrf(H.matrix + np.diag(shift), lower=1)[1]
    shifted = Hessian(H.matrix + sp.diags_array(shift, format="csr"), H.rows, H.weights)
    return system(shifted, H.matrix[:0], orderings).factor(0 * shift, NO_VALUES)


def _lacking_diagonal(H: Hessian, orderings: Orderings) -> Matrix:
    """Enough of the least diagonal that would make a sparse H diagonally dominant."""
    diagonal = H.matrix.diagonal()
    lack = np.maximum(abs(H.matrix).sum(axis=1) - np.abs(diagonal) - diagonal, 0.0) + DEFINITE * H.norm()
    floor = np.maximum(-diagonal, 0.0)
    share = next((share for share in SHIFTS if _is_convex(H, floor + share * lack, orderings)), 1.0)
    return sp.diags_array(floor + share * lack, format="csr")
