"""The covariance of a fit's estimates. With G the Jacobian of the m residuals along the active constraints, of rank p:

the sum of w r^2      s^2 (G' diag(w) G)^-1,  with s^2 = the sum of w r^2 / (m - p), or s = 1 for a chi-square
the sandwich          m / (m - p) A^-1 S' S A^-1,  with A = G' (the losses' curvature) G, and their gradients S
a likelihood          the inverse of its Hessian
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.analysis.expressions import of_variables
from cvxcomp.analysis.inverse import DenseInverse, SparseInverse
from cvxcomp.analysis.manifold_system import on_manifold
from cvxcomp.analysis.readings import Readings, obstacle
from cvxcomp.analysis.sensitivity import hessian_by_differences, polished
from cvxcomp.driver.solution import Solution
from cvxcomp.errors import DerivativeError
from cvxcomp.inner.noise import noisiest
from cvxcomp.linalg.arrays import TINY, Array, Matrix, absolute, dense, largest, scaled, take_rows
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.model.split import split
from cvxcomp.model.terms import Role
from cvxcomp.naming import quote

CHI_SQUARE, LIKELIHOOD, SANDWICH = "chi-square", "likelihood", "sandwich"
KINDS = (None, CHI_SQUARE, LIKELIHOOD, SANDWICH)
DECOMPOSED_UP_TO, DECOMPOSED_WORK = 300, 3e8  # unknowns and multiplications, for a dense decomposition
RANK, NOISY_RANK = 1e-12, 1e-8  # of the largest singular value; and where G comes from differences
FLAT, NOISY_FLAT = 1e-10, 1e-6  # the same for the eigenvalues of a Hessian
HELD = 1e-18  # of a gradient's square: a smaller variance is what rounding leaves under a constraint
ONE_SIDED = 3.0  # standard deviations of a sum of pulls with random signs
KINKED = (
    "There is no formula for the error bars, as {} has kinks. If the objective is a log-likelihood, ask for "
    'result.interval(..., kind="likelihood"). Otherwise solve resampled data with cvxcomp.batch.'
)


class Errors(NamedTuple):
    """A covariance or its diagonal, and the entries that the data leave `free`, or that constraints hold."""

    covariance: Array
    free: Array
    fixed: Array
    on_bound: Array


class Fit:
    """One kind of error bars at a solution. It is built, and used, while the Parameters hold that solution's values."""

    def __init__(self, solution: Solution, kind: str | None) -> None:
        first = solution.evaluate()[0].model
        if solution.choices.keep_convex or (kind == LIKELIHOOD and first.n <= DECOMPOSED_UP_TO):
            solution = polished(solution)
        require_formula(solution.evaluate()[0].model, kind)
        (point, y), self.solution = _with_plain_curve(solution), solution
        if kind == LIKELIHOOD:
            _require_smooth_loss(point, y)
        self.model, self.point, size = point.model, point, point.model.layout.size
        unit = np.append(solution.unit[:size], np.maximum(np.abs(point.x[size:]), 1.0))
        R, self._bounded, across = _constraints(point, y, unit, solution.penalty)
        self.readings = readings = None if kind == LIKELIHOOD else Readings(point)
        if readings is None:
            self._invert_hessian(_hessian(point, y, unit) + across, R, unit)
        else:
            self._invert_gauss_newton(readings, R, unit)
        self.scores, self.factor, self.dof, self.rank = None, 1.0, 0, self._inverse.rank
        if readings is not None:
            self.dof = readings.count - self.rank
            if kind == CHI_SQUARE and not readings.plain:
                raise DerivativeError('A robust loss is no chi-square. Leave kind out, or ask for kind="sandwich".')
            if kind == SANDWICH or not readings.plain:
                scores = readings.scores()
                self.scores = scaled(scores, np.full(scores.shape[0], 0.5), self._unit)
                self.factor = readings.count / max(self.dof, 1)
            elif kind is None:
                self.factor = readings.total / max(self.dof, 1)
        self._unknown = readings is not None and kind != CHI_SQUARE and self.dof <= 0  # the size of the noise

    def gradients(self, expressions: Sequence[Any]) -> Matrix:
        """Of all their entries, by x. A complex one has its imaginary parts after its real ones."""
        D = of_variables(expressions, self.model.layout, self.point.x, kinks=True).jacobian
        if (more := self.model.n - D.shape[1]) and isinstance(D, np.ndarray):
            return np.pad(D, ((0, 0), (0, more)))
        return sp.hstack([D, sp.csr_array((D.shape[0], more))], format="csr") if more else D

    def errors(self, D: Matrix, whole: bool = False, bare: bool = False) -> Errors:
        """Those of the entries with the gradients D. `bare` asks for the inverse of the curvature as it is."""
        D = scaled(D, np.ones(D.shape[0]), self._unit)
        covariance, own, free = self._inverse.spread(D, None if bare else self.scores, whole)
        lengths = (D * D).sum(axis=1)
        held = (own <= HELD * lengths) & (lengths > 0) & ~free
        free |= self._unknown & ~held & (lengths > 0)
        covariance = covariance * (1.0 if bare else self.factor) * (np.outer(~held, ~held) if whole else ~held)
        on_bound = held & (absolute(D) @ (1.0 * self._bounded) > 0)
        return Errors(
            np.where(free | free[:, None] if whole else free, np.inf, covariance), free, held & ~on_bound, on_bound
        )

    def _invert_gauss_newton(self, readings: Readings, R: Matrix, unit: Array) -> None:
        """A is half the curvature of the objective, which for a sum of squares is G' diag(w) G."""
        G, weights, bends = readings.G, readings.weights, readings.bends
        self._set_units(weights @ (G * G), unit)
        G, R = scaled(G, np.ones(weights.size), self._unit), _normalised(R, self._unit)
        stiffness, n = (weights if readings.plain else readings.stiffness / 2), G.shape[1]

        def times(V: Array) -> Array:
            change = (G @ V).T
            bent = 0.0 if readings.plain else ((change @ bends.Z.T) * bends.weights / 2) @ bends.Z
            return np.asarray(G.T @ (change * stiffness + bent).T)

        box = noisiest(self.model.tape)
        rank = max(NOISY_RANK, box.noise ** (2 / 3) if box else 0.0) if self.model.tape.has_black_box else RANK
        if n <= DECOMPOSED_UP_TO and (isinstance(G, np.ndarray) or weights.size * n**2 <= DECOMPOSED_WORK):
            root = dense(scaled(G, np.sqrt(weights), np.ones(n)))
            self._inverse: DenseInverse | SparseInverse = DenseInverse(
                root, None if readings.plain else times, dense(R), rank, FLAT
            )
            return
        if G.shape[0] == self.model.objective.sum() - 1:  # all are rows of c, whose product has a plan
            by_row = np.zeros(self.model.m)
            by_row[np.flatnonzero(self.model.objective)[1:]] = stiffness
            A = self.point.gram(by_row).scaled(self._unit)
        else:
            A = Hessian.zero(G).plus(G, stiffness)
        A = A if readings.plain else A + bends._replace(weights=bends.weights / 2).added_to(Hessian.zero(G), G)
        self._inverse = SparseInverse(A, times, R, (100 * rank) ** 2, self.solution.orderings)

    def _invert_hessian(self, H: Hessian, R: Matrix, unit: Array) -> None:
        self._set_units(np.abs(H.diagonal()), unit)
        H, R, flat = (
            H.scaled(self._unit),
            _normalised(R, self._unit),
            NOISY_FLAT if self.model.tape.has_black_box else FLAT,
        )
        if (n := R.shape[1]) <= DECOMPOSED_UP_TO:
            times: Callable[[Array], Array] = H.toarray().__matmul__
            self._inverse = DenseInverse(np.eye(n), times, dense(R), RANK, flat)
        else:
            self._inverse = SparseInverse(H, H.__matmul__, R, flat, self.solution.orderings)

    def _set_units(self, diagonal: Array, unit: Array) -> None:
        self._unit = np.where(diagonal > 0, diagonal**-0.5, unit / (np.sqrt(largest(diagonal * unit**2)) or 1.0))


def require_kind(kind: Any) -> None:
    if not (kind is None or (isinstance(kind, str) and kind in KINDS)):
        raise DerivativeError(
            f'kind must be "chi-square", "likelihood" or "sandwich", or be left out, and is {kind!r}.'
        )


def require_formula(model: Composite, kind: str | None) -> None:
    kinked = [t.source for t in model.terms if t.role is Role.OBJECTIVE and not model.smooth[t.rows].all()]
    needed = _in_objective(model)
    kinked += [
        op.node
        for op in model.kinks.lifted + model.kinks.linearised
        if op in needed and op not in model.kinks.undecided
    ]
    if (term := (kinked[0] if kinked else None) if kind == LIKELIHOOD else obstacle(model)) is None:
        return
    if kinked and (kind == LIKELIHOOD or term is kinked[0]):
        raise DerivativeError(KINKED.format(quote(term)))
    name = quote(term) if term.args else "the objective"
    raise DerivativeError(
        f"There is no formula for the error bars, as {name} is neither a sum of squares nor a smooth robust "
        'loss. If the objective is a log-likelihood, or minus one under Minimize, ask for kind="likelihood".'
    )


def _require_smooth_loss(point: Point, y: Array) -> None:
    """A kink of the curve pulls as often as it pushes. One of the loss always pulls, which the Hessian misses."""
    needed = _in_objective(point.model)
    if ops := [op for op in point.model.kinks.undecided if op in needed and op in point.model.kinks.linearised]:
        adjoints = point.trace.adjoints(y)
        pulls = np.concatenate([adjoints[point.trace.tape.place(op)] for op in ops])
        if pulls.size > 2 and pulls.sum() > min(ONE_SIDED, np.sqrt(pulls.size - 1)) * np.linalg.norm(pulls):
            raise DerivativeError(KINKED.format(quote(ops[0].node)))


def _in_objective(model: Composite) -> set[Any]:
    return set(model.graph.needed(term.form for term in model.terms if term.role is Role.OBJECTIVE))


def _with_plain_curve(solution: Solution) -> tuple[Point, Array]:
    """The point and its multipliers, in a split in which no kink of the curve has become a constraint."""
    point = solution.evaluate()[0]
    if _in_objective(model := point.model).isdisjoint(model.kinks.lifted):
        return point, solution.y
    plain = split(solution.objective, solution.constraints, replace(solution.choices, lifts_objective=False))
    known, y = _terms_by_key(model), np.zeros(plain.m)
    for key, term in _terms_by_key(plain).items():
        if key in known and known[key].form.size == term.form.size:
            y[term.rows] = solution.y[known[key].rows]
    return plain.at(plain.padded(solution.x)), y


def _terms_by_key(model: Composite) -> dict[Any, Any]:
    """The lifted kinks come last, and the other terms have the same order in every split."""
    own = model.terms[: len(model.terms) - len(model.kinks.terms)]
    return dict(enumerate(own)) | {
        ("kink", op.number): t for op, t in zip(model.kinks.lifted, model.kinks.terms, strict=True)
    }


def _constraints(point: Point, y: Array, unit: Array, penalty: float | None) -> tuple[Matrix, Array, Hessian]:
    """The normals of the active constraints, the entries of x that their inequalities read, and their curvature."""
    model, none = point.model, Hessian.zero(point.J)
    if model.unconstrained:
        return point.J[:0], np.zeros(model.n, bool), none
    problem = on_manifold(point, y, unit, penalty, False)
    face = problem.h.identify(problem.c, problem.multipliers(y))
    equalities = model.scalar & ~model.h.one_sided

    def rows_of(mask: Array, chosen: Array) -> Matrix:
        return take_rows(face.basis.apply(scaled(problem.J, 1.0 * mask, 1 / unit)), np.flatnonzero(chosen))

    normals, sided = (rows_of(~model.objective & mask, face.compliance == 0) for mask in (True, ~equalities))
    normals = take_rows(normals, np.flatnonzero(absolute(normals) @ np.ones(model.n)))
    if model.h.curved:
        curved = face.compliance != 0
        none = none.plus(rows_of(~model.objective, curved), problem.factor / face.compliance[curved])
    return normals, np.ones(sided.shape[0]) @ absolute(sided) > 0, none


def _hessian(point: Point, y: Array, unit: Array) -> Hessian:
    W = point.hessian(y) if point.model.tape.exact_hessian else hessian_by_differences(point, y, unit)
    return W + point.gram(point.stiffness)


def _normalised(R: Matrix, unit: Array) -> Matrix:
    R = scaled(R, np.ones(R.shape[0]), unit)
    return scaled(R, ((R * R).sum(axis=1) + TINY) ** -0.5, np.ones(unit.size))
