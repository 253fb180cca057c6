"""The subproblem as a DPP `cp.Problem`: compiled once, then refilled through Parameters."""

from __future__ import annotations

import threading
from collections.abc import Hashable, Mapping
from typing import Any

import cvxpy as cp
import numpy as np
import qdldl
import scipy.sparse as sp

from cvxcomp.errors import OptionError
from cvxcomp.linalg.arrays import EPS, Array, Matrix, row_of_entries, scaled, stack
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.subproblem.problem import Standard

# CVXPY allocates a dense array of variables by parameters for a quadratic objective. Above this many
# entries (160 MB), building the problem anew from constants is cheaper.
PARAMETER_LIMIT = 2e7
KEPT_PROBLEMS = 6
INACCURATE = 1e-6  # the error taken for an answer that the solver does not vouch for

SETTINGS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    | {"reduced_tol_gap_abs": 1e-8, "reduced_tol_gap_rel": 1e-8, "reduced_tol_feas": 1e-8},
    cp.OSQP: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 4000, "polishing": True, "eps_dual_inf": 1e-12},
    cp.SCS: {"eps": 1e-9, "max_iters": 20_000},
}
# For a second attempt, from a cold start.
CAREFUL_SETTINGS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"max_iter": 400, "max_step_fraction": 0.9, "static_regularization_constant": 1e-7},
    cp.OSQP: {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 40_000, "polishing": True, "eps_prim_inf": 1e-9},
    cp.SCS: {"eps": 1e-6, "max_iters": 20_000},
}

COMPILING = threading.Lock()  # CVXPY's compiler keeps state in module variables


class EmptySubproblem(Exception):
    """The hard constraints, linearised, have no point in common."""


class Formulation:
    """One `cp.Problem`, for all subproblems that differ in their numbers alone."""

    def __init__(self, problem: Standard, data: list[Matrix], parametric: bool) -> None:
        self.parametric = parametric
        self.parameters: list[Any] = []
        c, J, F, damping, *coefficients = data
        self.d, z = cp.Variable(J.shape[1], name="d"), cp.Variable(c.size, name="z")
        self.link = self._leaf("c", c) + self._product("J", J) == z
        cost = cp.sum_squares(self._product("sqrt(B)", F)) / 2 if F.shape[0] else 0.0
        cost = cost + self._leaf("mu", damping, nonneg=True) @ cp.square(self.d) / 2 if damping.size else cost
        constraints = [self.link]
        leaves = (self._leaf("weight", values, nonneg=True) for values in coefficients)
        for rows, part in problem.h:
            term, needs = part.expression(z[rows], [next(leaves) for _ in part.coefficients()])
            cost, constraints = cost + term, constraints + needs
        self.problem = cp.Problem(cp.Minimize(cost), constraints)
        self.compiled_for: str | None = None

    def refill(self, data: list[Matrix]) -> None:
        for parameter, values in zip(self.parameters, (v for v in data if v.size), strict=True):
            parameter.save_value(values.data if sp.issparse(values) else values)

    def _leaf(self, name: str, values: Array, **attributes: bool) -> Any:
        if not self.parametric or not values.size:
            return values
        self.parameters.append(cp.Parameter(values.shape, name, **attributes))
        self.parameters[-1].save_value(values)
        return self.parameters[-1]

    def _product(self, name: str, matrix: Matrix) -> Any:
        if not self.parametric or not sp.issparse(matrix) or not matrix.nnz:
            return self._leaf(name, matrix) @ self.d
        shape, entries = (matrix.shape[0], matrix.nnz), np.arange(matrix.nnz)
        by_row = sp.csr_array((np.ones(matrix.nnz), (row_of_entries(matrix), entries)), shape)
        return by_row @ cp.multiply(self._leaf(name, matrix.data), self.d[matrix.indices])


class Conic:
    """Formulations by structure, kept from one solve of a model to the next."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Formulation] = {}

    def formulate(self, problem: Standard) -> Formulation:
        F = problem.J[:0] if problem.source.B is None else _square_root(problem.B)
        damping = problem.damping if problem.damping.any() else np.zeros(0)
        data = [
            problem.c,
            problem.J,
            F,
            damping,
            *(v for part in problem.h.parts for v in part.coefficients()),
        ]
        m, n = problem.J.shape
        if float(n + 3 * m + F.shape[0]) * sum(values.size for values in data) > PARAMETER_LIMIT:
            return Formulation(problem, data, parametric=False)
        patterns = [(M.indptr.tobytes(), M.indices.tobytes()) if sp.issparse(M) else M.shape for M in (problem.J, F)]
        key = *patterns, damping.size, *(part.signature for part in problem.h.parts)
        if key in self._kept:
            self._kept[key].refill(data)
        else:
            if len(self._kept) == KEPT_PROBLEMS:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = Formulation(problem, data, parametric=True)
        return self._kept[key]

    def solve(
        self, problem: Standard, solver: str, options: Mapping[str, Any], careful: bool
    ) -> tuple[Array, Array, float] | None:
        """The step, the multipliers and their error, or None on failure."""
        formulation = self.formulate(problem)
        program, settings = formulation.problem, (CAREFUL_SETTINGS if careful else SETTINGS).get(solver, {})
        with COMPILING:
            data, chain, inverse = program.get_problem_data(solver, solver_opts={})
        # A solver's workspace holds its settings and scaling, so a careful attempt starts without it.
        warm = not careful and formulation.compiled_for == solver
        formulation.compiled_for = None if careful else solver
        try:
            solution = chain.invert(chain.solve_via_data(program, data, warm, False, {**settings, **options}), inverse)
        except cp.SolverError as error:
            if options and isinstance(error.__context__, ValueError | TypeError):
                raise OptionError(f"{solver} rejects solver_opts: {error}") from None
            return None
        except (TypeError, ValueError) as error:
            if not options or not all(
                np.isfinite(v.data if sp.issparse(v) else v).all() for v in (problem.c, problem.J)
            ):
                return None
            raise OptionError(f"{solver} rejects solver_opts: {error}") from None
        if solution.status in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE) and careful:
            raise EmptySubproblem
        if solution.status not in cp.settings.SOLUTION_PRESENT:
            return None
        d, y = (np.ravel(v) for v in (solution.primal_vars[formulation.d.id], solution.dual_vars[formulation.link.id]))
        vouched = solution.status == cp.OPTIMAL or (
            solver == cp.CLARABEL and not careful and solution.status != cp.USER_LIMIT
        )
        return (d, y, 0.0 if vouched else INACCURATE) if np.isfinite(d).all() and np.isfinite(y).all() else None

    def forget_iterates(self) -> None:
        """Start the next solve cold, so that its result does not depend on earlier ones."""
        for formulation in self._kept.values():
            formulation.compiled_for = None


def _square_root(B: Hessian) -> Matrix:
    """F with F' F = B, for a positive semidefinite B. Its shape does not depend on B's rank."""
    if not B.is_dense and (B.weights > 0).all():
        n = B.matrix.shape[0]
        shifted = sp.csc_matrix(B.matrix + (1e3 * EPS * max(B.norm(), EPS)) * sp.eye_array(n))
        L, D, order = qdldl.Solver(shifted).factors()
        rows, cols = np.append(L.tocoo().col, np.arange(n)), np.append(L.tocoo().row, np.arange(n))
        entries = np.append(L.tocoo().data, np.ones(n)) * np.sqrt(np.maximum(D, 0.0))[rows]
        F = sp.csr_array((entries, (rows, order[cols])), (n, n))
        if not B.weights.size:
            return F
        if (D > 0).all():
            return stack([F, scaled(B.rows, np.sqrt(B.weights), np.ones(n))])
    values, Q = np.linalg.eigh(B.toarray())
    return (Q * np.sqrt(np.maximum(values, 0.0))).T
