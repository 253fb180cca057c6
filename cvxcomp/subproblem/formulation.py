"""The scaled subproblem as a DPP `cp.Problem`, whose numbers are all Parameters."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcomp.linalg.arrays import NO_VALUES, Array, Matrix, row_of_entries
from cvxcomp.outer.sum import Sum
from cvxcomp.subproblem.problem import Scaled

# CVXPY allocates a dense array of variables by parameters for a quadratic objective. Above this many
# entries (160 MB), building the problem anew from constants is cheaper.
PARAMETER_LIMIT = 2e7


class Numbers:
    """What differs from one subproblem to the next: c, J, a square root F of B, the damping and h's weights."""

    def __init__(self, problem: Scaled) -> None:
        self.c, self.J = problem.c, problem.J
        self.F = problem.J[:0] if problem.source.B is None else problem.B.square_root()
        self.half_damping = problem.damping / 2 if problem.source.mu else NO_VALUES
        self.coefficients = [values for part in problem.h.parts for values in part.coefficients()]
        self._signatures = [part.signature for part in problem.h.parts]
        J, F = (M if isinstance(M, np.ndarray) else M.data for M in (self.J, self.F))
        # The values of a formulation's Parameters, in their order.
        self.arrays = [values for values in (self.c, J, F, self.half_damping, *self.coefficients) if values.size]

    @property
    def structure(self) -> Hashable:
        """Subproblems that agree in this share a formulation."""
        J, F = (
            M.shape if isinstance(M, np.ndarray) else (M.indptr.tobytes(), M.indices.tobytes())
            for M in (self.J, self.F)
        )
        return J, F, self.half_damping.size, *self._signatures

    @property
    def within_limit(self) -> bool:
        (m, n), count = self.J.shape, sum(values.size for values in self.arrays)
        return bool(float(n + 3 * m + self.F.shape[0]) * count <= PARAMETER_LIMIT)


class Formulation:
    """Minimise h(z) + |F d|^2 / 2 + damping . d^2 / 2 subject to c + J d = z.

    The dual value of that constraint, `link`, is the vector of multipliers y.
    """

    def __init__(self, h: Sum, numbers: Numbers, parametric: bool) -> None:
        self.parametric = parametric
        self.parameters: list[Any] = []
        self.d = cp.Variable(numbers.J.shape[1], name="d")
        linearisation = self._leaf("c", numbers.c) + self._product("J", numbers.J)
        costs: list[Any] = []
        arguments: list[Any] = []
        constraints: list[Any] = []
        if numbers.F.shape[0]:
            costs.append(cp.sum_squares(self._product("F", numbers.F)) / 2)
        if numbers.half_damping.size:
            costs.append(self._leaf("half_damping", numbers.half_damping, nonneg=True) @ cp.square(self.d))
        leaves = (self._leaf(f"w{k}", values, nonneg=True) for k, values in enumerate(numbers.coefficients))
        for part in h.parts:
            z, cost, needs = part.free_expression([next(leaves) for _ in part.coefficients()])
            costs, arguments, constraints = [*costs, cost], [*arguments, z], constraints + needs
        self.link = linearisation == (cp.hstack(arguments) if arguments[1:] else arguments[0])
        self.problem = cp.Problem(cp.Minimize(sum(costs[1:], costs[0])), [self.link, *constraints])

    def refill(self, numbers: Numbers) -> None:
        for parameter, values in zip(self.parameters, numbers.arrays, strict=False):  # none if not parametric
            parameter.save_value(values)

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
