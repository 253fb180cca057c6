"""The optimality conditions on a solution's manifold, linearised. Their matrix is that of the last Newton step.

W dx + J' dy = -(the change in J' y),      dz = J dx + (the change in c),      dy follows dz along the manifold.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcomp.errors import DerivativeError
from cvxcomp.linalg.arrays import Array, largest, scaled, take_rows, transposed
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, system
from cvxcomp.model.point import Point
from cvxcomp.model.terms import Term
from cvxcomp.naming import quote
from cvxcomp.outer.sum import Bends
from cvxcomp.subproblem.problem import Linearisation, Scaled, Subproblem

SINGULAR = 1e12  # the growth of a solution, for data of size one, from which a matrix counts as singular
CONSISTENT = 1e-7  # of the right-hand side: the most that refinement may leave
NEAR, BENT = 1e-7, 1e-3  # a change of manifold this near counts as here, if it bends the derivative by this share
IDLE = 1e-10  # the curvature that keeps a free lifted variable still, and changes no other
PIVOTED_UP_TO = 2000  # unknowns of a dense system


class Change(NamedTuple):
    """What Parameters change while x stays: c, J' y, the subgradient of h, and the objective's value at a fixed c."""

    c: Array
    gradient: Array
    y: Array
    value: float

    def dot(self, other: Change) -> float:
        return float(self.c @ other.c + self.gradient @ other.gradient + self.y @ other.y + self.value * other.value)


class Motion(NamedTuple):
    """How the solution follows: x, the multipliers, and the objective. As weights on those, it is a functional."""

    x: Array
    y: Array
    value: float


def on_manifold(point: Point, y: Array, unit: Array, penalty: float | None, curved: bool) -> Scaled:
    """The subproblem at a solution, in scaled units. Its constraints are hard, unless the user fixed their weight."""
    model = point.model
    for term in model.terms if not model.h.catalogued or model.h.prox_only else ():
        if not (part := model.part_of(term)).catalogued or part.prox_only:
            raise DerivativeError(
                f"The {term.name} term {quote(term.source)} has no manifold that cvxcomp knows, so the solution "
                "cannot be differentiated. Write it with catalogued atoms."
            )
    weights = np.where(model.objective, 1.0, np.where(model.penalised, penalty or np.inf, np.inf))
    linear = Linearisation(point, unit)
    problem = Subproblem(linear, point.c, weights, weights, 0.0, unit, point.hessian(y) if curved else None)
    curvature = largest(problem.B.matrix.diagonal() * unit**2) if problem.B else 0.0
    return problem.in_units(linear, max(linear.objective_change(weights), curvature) or 1.0)


class ManifoldSystem:
    def __init__(self, problem: Scaled, y: Array, orderings: Orderings) -> None:
        self.problem, linear = problem, problem.linearisation
        self.model, self.unit, self.rows = linear.model, linear.unit, linear.rows
        self.to_model, self.slopes = problem.factor / linear.rows, y * linear.model.objective
        self.v = problem.c + problem.multipliers(y)
        self.face, self.J = problem.h.face(self.v, 1.0), problem.J
        Z, bends = linear.point.concavity
        self.concavity = Bends(scaled(Z, np.ones(bends.size), self.rows), bends / problem.factor)
        # A lifted variable that nothing presses on its kink is free, and no concern of the user's.
        idle = (np.arange(self.model.n) >= self.model.unknowns) & (
            linear.point.pull_sizes(y) * self.unit <= NEAR * problem.factor
        )
        self._watched = linear.point.push_sizes(1.0 * idle) == 0
        # A tight inequality over such a variable has no multiplier, so a change in one sense leaves it.
        tight = ~self._watched & self.model.h.one_sided & (np.abs(problem.c) <= NEAR)
        own = self.model.kinks.terms
        self._weak = (
            [term for term in self.model.terms if tight[term.rows].any() and term not in own] if tight.any() else []
        )
        R, probe = self.face.basis.apply(self.J), np.sin(np.arange(1, self.model.n + 1) ** 2.0)
        self.equations, self.orderings = self.face.compliance == 0, orderings
        pivots_first = problem.B.is_dense and np.count_nonzero(self.equations) <= self.model.n <= PIVOTED_UP_TO
        for pivoting in (bool(pivots_first), not pivots_first):
            self.kkt = system(problem.B, R, orderings, pivoting)
            if self.kkt.factor(IDLE * idle, self.face.compliance):
                d, _ = self.kkt.solve(probe * ~idle, np.zeros(R.shape[0]), accuracy=CONSISTENT / 100)
                if largest(d) < SINGULAR and self.kkt.error <= CONSISTENT * max(1.0, 1e-6 * largest(d)):
                    return
        raise DerivativeError(
            "The solution is not isolated: some direction along its manifold leaves the objective flat, so it has "
            "no derivative. Fix the variables that are free, or add a small quadratic term."
        )

    def forward(self, change: Change) -> tuple[Motion, list[Term]]:
        """The motion, and the terms whose manifold it leaves at once in one of its two senses."""
        basis, dc, own = self.face.basis, change.c / self.rows, change.y / self.to_model
        a = change.gradient * self.unit / self.problem.factor + transposed(self.J) @ (own + self.concavity @ dc)
        b = -basis.apply(dc)
        torn: list[Term] = []
        d, w, consistent = self._solve(-a, b)
        if not consistent:
            b, torn = self._compromise(b)
            d, w, _ = self._solve(-a, b)
        dz, dy = self.J @ d + dc, basis.adjoint(w)
        value = float(self.slopes @ (dz * self.rows)) + change.value
        motion = Motion(d * self.unit, (dy + self.concavity @ dz + own) * self.to_model, value)
        size = max(largest(d), largest(dc), largest(own))
        return motion, torn or self._leaving(dz, dy, size) or (self._weak if size else [])

    def backward(self, weights: Motion) -> Change:
        """The weights on a change that give the same number as these weights on its motion."""
        basis, on_y = self.face.basis, weights.y * self.to_model
        on_z = weights.value * self.slopes * self.rows + self.concavity @ on_y
        a = weights.x * self.unit + transposed(self.J) @ on_z
        u, v, consistent = self._solve(a, basis.apply(on_y))
        if not consistent:
            raise DerivativeError("The active constraints depend on each other, so this dual value is not unique.")
        moved = self.J @ u
        on_c = on_z - self.concavity @ moved - basis.adjoint(v)
        return Change(
            on_c / self.rows, -u * self.unit / self.problem.factor, (on_y - moved) / self.to_model, weights.value
        )

    def _solve(self, a: Array, b: Array) -> tuple[Array, Array, bool]:
        """Also returns whether the manifold's equations could be met."""
        d, w = self.kkt.solve(a, b, accuracy=1e-13)
        missed = largest((self.kkt.R @ d - b)[self.equations])
        return d, w, missed <= 10 * CONSISTENT * max(largest(b), largest(d), 1e-3 * largest(a))

    def _compromise(self, b: Array) -> tuple[Array, list[Term]]:
        """The nearest right-hand side that dependent equations can meet, and the terms that have to give way."""
        R, model = take_rows(self.kkt.R, np.flatnonzero(self.equations)), self.model
        least_squares, missed = system(Hessian.zero(R), R, self.orderings), np.zeros(b.size)
        least_squares.factor(np.full(model.n, IDLE), np.ones(R.shape[0]), check=False)
        missed[self.equations] = least_squares.solve(np.zeros(model.n), b[self.equations], 0)[1]
        torn = np.abs(self.face.basis.adjoint(missed)) > BENT * largest(missed)
        terms = [term for term in model.terms if torn[term.rows].any()]
        if terms and all(term.name == "equality" for term in terms):
            raise DerivativeError(
                f"Some equalities, such as {quote(terms[0].source, 60)}, depend on each other, and the Parameters move "
                "them apart. That leaves no solution to differentiate, so remove the redundant ones."
            )
        return b + missed, terms

    def _leaving(self, dz: Array, dy: Array, size: float) -> list[Term]:
        """Along the manifold, the multipliers of v = z + y move linearly with v. At a change of manifold they bend."""
        h, t = self.problem.h, NEAR / (max(largest(dz), largest(dy), size) or 1.0)
        ahead, here, behind = (h.dual(self.v + sign * t * (dz + dy), 1.0) for sign in (1, 0, -1))
        bent = (np.abs(ahead + behind - 2 * here) > BENT * NEAR * max(1.0, 1e-4 * largest(self.v))) & self._watched
        return [term for term in self.model.terms if bent[term.rows].any()] if bent.any() else []
