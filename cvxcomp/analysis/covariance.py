"""The error bars of a fit.

With G the Jacobian of the m residuals r along the active constraints, and p its rank:

    sum of w r^2:     covariance = s^2 (G' diag(w) G)^-1,    s^2 = sum of w r^2 / (m - p)
    sum of rho(r):    covariance = m / (m - p) A^-1 B A^-1,  A = G' diag(rho'') G,  B = G' diag(rho'^2) G
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.linalg import null_space

from cvxcomp.analysis.expressions import of_variables
from cvxcomp.analysis.manifold_system import on_manifold
from cvxcomp.analysis.sensitivity import analysing
from cvxcomp.driver.solution import Solution
from cvxcomp.driver.solve import warn
from cvxcomp.errors import DerivativeError, DerivativeWarning
from cvxcomp.inner import rules
from cvxcomp.inner.form import Degree, Form
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.tape import Tape
from cvxcomp.linalg.arrays import Array, dense, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.naming import quote
from cvxcomp.outer.norm2 import Norm2

RANK, NOISY_RANK = 1e-12, 1e-8  # of the largest singular value; and where G comes from differences
SUMMARISED_UP_TO = 60  # unknowns
INVOLVED = 1e-6  # of a gradient: a larger part along an undetermined direction makes its error infinite


class Residuals(NamedTuple):
    """G, and the objective's first derivative by each residual. `weights` are those of a sum of squares."""

    G: Array
    slopes: Array
    weights: Array | None
    curvature: Array  # A, if there are no weights


class Fit:
    """The covariance of x is root root', with no bound along the columns of `free`."""

    def __init__(self, solution: Solution) -> None:
        self.solution, point = solution, solution.evaluate()[0]
        self.model = point.model
        G, slopes, weights, A = _residuals(point, solution.y)
        used = slopes != np.inf if weights is None else weights > 0
        whitened = G[used] * (1.0 if weights is None else np.sqrt(weights[used])[:, None])
        sizes = np.linalg.norm(whitened, axis=0)
        self.unit = np.where(sizes > 0, 1 / sizes, solution.unit / (largest(sizes * solution.unit) or 1.0))
        Z = self._along_constraints(point)
        _, s, Vt = np.linalg.svd(
            np.vstack([whitened * self.unit @ Z, np.zeros((max(Z.shape[1] - len(whitened), 0), Z.shape[1]))]),
            full_matrices=False,
        )
        rank = int(np.count_nonzero(s > (NOISY_RANK if self.model.tape.has_black_box else RANK) * largest(s)))
        count, V = len(whitened), Z @ Vt[:rank].T
        self.free = Z @ Vt[rank:].T if count > rank else Z
        V, spare = self.unit[:, None] * V / s[:rank], max(count - rank, 1)
        if weights is None:
            self.root = V @ np.linalg.solve(V.T @ A @ V, (G * slopes[:, None] @ V).T) * np.sqrt(count / spare)
        else:
            self.root = V * np.sqrt(np.sum(slopes[used] ** 2 / weights[used]) / 4 / spare)

    def spread(self, of: Any) -> tuple[Array, Array]:
        """The root of an expression's covariance, and which of its entries the data do not determine."""
        if not isinstance(of, cp.Expression) or of.is_complex():
            raise DerivativeError("An error bar needs a real variable or expression; take cp.real and cp.imag apart.")
        size = self.model.layout.size
        D = dense(of_variables(of, self.model.layout, self.solution.x).jacobian)
        scaled = D * self.unit[:size]
        involved = np.linalg.norm(scaled @ self.free[:size], axis=1) > INVOLVED * np.linalg.norm(scaled, axis=1)
        return D @ self.root[:size], involved

    def _along_constraints(self, point: Point) -> Array:
        """An orthonormal basis, in `unit`, of the directions that keep the active constraints."""
        if self.model.unconstrained:
            return np.eye(self.model.n)
        problem = on_manifold(point, self.solution.y, self.solution.unit, self.solution.penalty, False)
        face = problem.h.identify(problem.c, problem.multipliers(self.solution.y))
        normals = dense(face.basis.apply(dense(problem.J) * ~self.model.objective[:, None]))[face.compliance == 0]
        normals = normals[normals.any(axis=1)] * self.unit / self.solution.unit
        if not len(normals):
            return np.eye(self.model.n)
        return np.asarray(null_space(normals / np.linalg.norm(normals, axis=1, keepdims=True), 1e-10))


def covariance(solution: Solution, variables: Sequence[Any]) -> Array:
    with analysing(solution) as solution:
        fit = Fit(solution)
        variables = variables or [placement.variable for placement in fit.model.layout]
        roots, lost = zip(*map(fit.spread, variables), strict=True)
    _name_undetermined(variables, lost)
    root, undetermined = np.vstack(roots), np.concatenate(lost)
    return np.where(undetermined | undetermined[:, None], np.inf, root @ root.T)


def standard_errors(solution: Solution, expressions: Sequence[Any], quiet: bool = False) -> list[Array]:
    with analysing(solution) as solution:
        roots, lost = zip(*map(Fit(solution).spread, expressions), strict=True)
    if not quiet:
        _name_undetermined(expressions, lost)
    errors = (np.where(mask, np.inf, np.linalg.norm(root, axis=1)) for root, mask in zip(roots, lost, strict=True))
    return [error.reshape(of.shape, order="F") for error, of in zip(errors, expressions, strict=True)]


def for_summary(solution: Solution, variables: Sequence[Any]) -> list[Array] | None:
    """The errors, if the problem looks like a fit: a few unknowns, and more residuals than those."""
    model = solution.evaluate()[0].model
    if model.n > SUMMARISED_UP_TO or obstacle(model) is not None:
        return None
    count = int(model.objective.sum()) - 1 + sum(op.size for op in _residual_operations(model) or ())
    return standard_errors(solution, variables, quiet=True) if count > model.n else None


def obstacle(model: Composite) -> Any:
    """The part of the objective that makes it no fit, or None if it is one."""
    others = [
        term for term in model.terms[1:] if model.objective[term.rows].all() and not model.smooth[term.rows].all()
    ]
    ops, squares = _residual_operations(model), largest(model.smooth[1:])
    if ops is None:
        return next(op.node for op in _varying(model.graph, model.terms[0].form) if not _is_square(op))
    if others:
        part, alone = model.part_of(others[0]), len(others) == 1 and not (ops or squares)
        return None if alone and isinstance(part, Norm2) and part.single else others[0].source
    return None if ops or squares else model.terms[0].source


def _varying(graph: Graph, form: Form) -> list[Op]:
    return [op for op in graph.sources([form]) if op.degree > Degree.PARAMETRIC]


def _is_square(op: Op) -> bool:
    if op.rule is not rules.PRODUCT:
        return op.rule is rules.SQUARE
    difference = (op.args[0].reshaped((op.size,)) - op.args[1].reshaped((op.size,))).merged()
    return not (difference.offset.any() or difference.triplets()[2].any())


def _squares_in(graph: Graph, form: Form, whole: bool) -> list[Op] | None:
    """The squares that a form adds up, or None. The `whole` objective may be a function of that, such as its root."""
    ops, found = _varying(graph, form), []
    for op in ops:
        alone = whole and len(ops) == op.size == 1
        weighted = op.rule is rules.PRODUCT and op.args[0].degree <= Degree.PARAMETRIC
        if _is_square(op):
            found.append(op)
        elif weighted or op.rule is rules.IDENTITY or (alone and isinstance(op.rule, rules.Unary)):
            if (beneath := _squares_in(graph, op.args[-1], alone)) is None:
                return None
            found += beneath
        else:
            return None
    return list(dict.fromkeys(found))


def _residual_operations(model: Composite) -> list[Op] | None:
    """The squares or losses that the smooth summand consists of, or None if it has other parts."""
    return _squares_in(model.graph, model.terms[0].form, not model.smooth[1:].any())


def _residuals(point: Point, y: Array) -> Residuals:
    model, trace = point.model, point.trace
    if (term := obstacle(model)) is not None:
        raise DerivativeError(
            f"There is no formula for the error bars, as {quote(term)} is neither a sum of squares nor a smooth robust "
            "loss. Resample the data and solve again instead."
        )
    rows = np.flatnonzero(model.objective)[1:]
    G, slopes, stiffness = dense(point.J[rows]), y[rows], point.stiffness[rows]
    if not model.smooth[rows].all():  # a norm has the minimiser and the errors of its square
        return Residuals(G, 2 * point.c[rows], np.ones(rows.size), G.T @ G)
    plain = bool(model.h.scalar.quadratic[rows][model.h.scalar.weight[rows] > 0].all())
    weights, A = stiffness / 2, G.T @ (stiffness[:, None] * G)
    A = point.concavity.added_to(Hessian(A), dense(point.J)).matrix
    if ops := _residual_operations(model):
        first = 1.0 * (np.arange(model.m) == 0)
        adjoints, tape = trace.adjoints(first), Tape(model.graph, [op.args[0] for op in ops])
        inner, outer = tape.at(point.x), np.concatenate([adjoints[trace.tape.place(op)] for op in ops])
        own = np.concatenate([_slopes(op, trace.argument(op)) for op in ops]) * outer
        plain &= _squares_in(model.graph, model.terms[0].form, True) is not None
        if plain and (outer < 0).any():
            raise DerivativeError("There is no formula for the error bars, as a square has a negative weight.")
        G, slopes, weights = np.vstack([G, dense(inner.jacobian)]), np.append(slopes, own), np.append(weights, outer)
        A = A if plain else A + trace.hessian(first).toarray() - inner.hessian(own).toarray()
    return Residuals(G, slopes, weights if plain else None, A)


def _slopes(op: Op, r: Array) -> Array:
    assert op.rule
    return 2 * r if _is_square(op) else op.rule.slopes(r, op.rule.value(r))


def _name_undetermined(expressions: Sequence[Any], lost: Sequence[Array]) -> None:
    names = [
        quote(of, 40) + (f"[{', '.join(map(str, np.unravel_index(k, of.shape, order='F')))}]" if of.size > 1 else "")
        for of, mask in zip(expressions, lost, strict=True)
        for k in np.flatnonzero(mask)
    ]
    if names:
        listed = ", ".join(names[:8]) + ", ..." * (len(names) > 8)
        warn(f"The data do not determine {listed}, so the error is infinite there.", DerivativeWarning)
