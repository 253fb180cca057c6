"""A subproblem in the model's units, as a person would write it in CVXPY."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression

from cvxcomp.linalg.arrays import Array, Matrix, dense
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.naming import print_plainly
from cvxcomp.outer.sum import Sum
from cvxcomp.subproblem.problem import Subproblem, absorb_squares

WRITTEN_DENSE_UP_TO = 250_000  # entries of a Parameter; a larger one keeps its sparsity


@dataclass(frozen=True, eq=False)
class Statement:
    """The numbers of a subproblem, without the model behind them."""

    h: Sum
    weights: Array
    objective: Array  # the rows that are no constraints
    c: Array
    J: Matrix
    mu: float
    metric: Array
    B: Hessian | None
    needs_squares: bool
    box: Array | None
    constant: float
    sign: int

    @staticmethod
    def of(problem: Subproblem, linearised: bool = False) -> Statement:
        """With `linearised`, all smooth terms are one linear term, as they are in a prox step."""
        point, model = problem.linearisation.point, problem.linearisation.model
        weights, c = problem.weights, problem.c
        if linearised:
            rows, entries, multiples = model.plain
            keep = rows > 0
            rows, entries = np.append(np.zeros(model.n, int), rows[keep]), np.append(np.arange(model.n), entries[keep])
            values = np.append(point.pull(point.slopes), multiples[keep])
            J = sp.coo_array((values, (rows, entries)), (model.m, model.n))
            weights, c = np.where(model.smooth, 0.0, weights), c.copy()
            weights[0], c[0] = 1.0, point.values[model.smooth].sum()
        else:
            J = point.J
        constant = 0.0 if model.h.convex else float((point.values - point.model_values)[model.objective].sum())
        curvature = problem.mu, problem.metric, problem.B, problem.needs_squares, problem.box
        return Statement(point.h, weights, model.objective, c, J, *curvature, constant, model.sign)

    @property
    def size(self) -> int:
        """About how many numbers it keeps alive."""
        matrices = [self.J] if self.B is None else [self.J, self.B.matrix]
        return int(2 * self.c.size + sum(M.size * (1 + sp.issparse(M)) for M in matrices))

    def written(self) -> Any:
        """The DPP `cp.Problem`, with its Parameters filled. Its variable `d` is the step."""
        d, J = cp.Variable(self.metric.size, name="d"), sp.csr_array(self.J) if sp.issparse(self.J) else self.J
        h, B, constant = self.h.rescaled(self.weights, np.ones(self.c.size)), self.B, self.constant
        if B is not None and self.needs_squares:
            h, J, B, stiffness = absorb_squares(h, self.c, J, B)
            constant += float(stiffness @ self.c**2) / 2
        names: dict[str, int] = {}

        def argument(rows: Array) -> Any:
            kind = "f" if rows.tolist() == [0] else "c" if self.objective[rows[0]] else "g"
            names[kind] = count = names.get(kind, 0) + 1
            suffix = "" if count == 1 else f"_{count}"
            if kind == "f":
                return _parameter("f", self.c[0]) + _parameter("grad_f", dense(J[:1])[0]) @ d
            slopes = {"c": "J", "g": "G"}[kind]
            return _parameter(kind + suffix, self.c[rows]) + _parameter(slopes + suffix, J[rows]) @ d

        costs: list[Any] = []
        constraints: list[Any] = []
        used = np.ones(self.c.size)
        used[0] = bool(self.c[0] or dense(J[:1]).any())  # without a smooth summand, no zero is printed for it
        for block, part in h.rescaled(used, np.ones(used.size)):
            rows = np.arange(block.start, block.stop)
            # Terms of the objective and constraints get Parameters of their own.
            for share in (self.objective[rows], ~self.objective[rows]) if block.start == 0 else (None,):
                mine = rows if share is None else rows[share]
                piece = part if share is None else h.scalar.rescaled(used[rows], np.ones(rows.size)).restricted(mine)
                cost, needs = piece.written(lambda entries, mine=mine: argument(mine[entries]))  # type: ignore[misc]
                costs, constraints = costs + [cost] * isinstance(cost, cp.Expression), constraints + needs
        if B is not None and B.norm():
            costs.append(cp.sum_squares(_parameter("sqrt_B", B.square_root()) @ d) / 2)
        if self.mu:
            scaled = d if (self.metric == 1).all() else cp.multiply(cp.Constant(np.sqrt(self.metric), name="D"), d)
            costs.append(_parameter("mu", self.mu, nonneg=True) / 2 * cp.sum_squares(scaled))
        if self.box is not None:
            constraints.append(cp.abs(d) <= _parameter("radius", self.box, nonneg=True))
        if constant or not costs:
            costs.append(_parameter("constant", constant))
        total = costs[0] if len(costs) == 1 else AddExpression(costs)
        return print_plainly(cp.Problem(cp.Minimize(total) if self.sign > 0 else cp.Maximize(-total), constraints))


def _parameter(name: str, value: Any, **attributes: bool) -> Any:
    if sp.issparse(value) and value.shape[0] * value.shape[1] > WRITTEN_DENSE_UP_TO and value.nnz:
        entries = sp.coo_array(value)
        entries.sum_duplicates()
        parameter = cp.Parameter(value.shape, name, sparsity=entries.coords)
        parameter.value_sparse = entries
        return parameter
    return cp.Parameter(np.shape(value), name, value=dense(value), **attributes)
