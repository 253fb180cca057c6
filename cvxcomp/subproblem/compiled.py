"""A formulation compiled once, so that a refill is one sparse product.

CVXPY turns a DPP problem into an affine map from its Parameters to the data of

    minimise x' P x / 2 + q . x   subject to   b - A x in a cone.
"""

from __future__ import annotations

import threading
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcomp.linalg.arrays import NO_INDEX, NO_VALUES, Array
from cvxcomp.subproblem.formulation import Formulation, Numbers

COMPILING = threading.Lock()  # CVXPY's compiler keeps state in module variables


class ConeProgram(NamedTuple):
    """P is an upper triangle. `cones` has CVXPY's counts, and the equations come first."""

    P: Any
    q: Array
    A: Any
    b: Array
    cones: Any


class Compiled:
    """`d` says where the step stands in x, and `y` where the multipliers stand in the solver's dual."""

    def __init__(self, formulation: Formulation, solver: str) -> None:
        with COMPILING:
            program = formulation.problem.get_problem_data(solver, solver_opts={})[0][cp.settings.PARAM_PROB]
        n, m, self.cones = program.x.size, program.constr_size, program.cone_dims
        first = program.var_id_to_col[formulation.d.id]
        self.d = slice(first, first + formulation.d.size)
        place = [constraint.id for constraint in program.constraints].index(formulation.link.id)
        first = sum(constraint.size for constraint in program.constraints[:place])
        self.y = slice(first, first + formulation.link.size)

        self._values = np.zeros(program.total_param_size + 1)
        self._values[-1] = 1.0
        self._places = [program.param_id_to_col[parameter.id] for parameter in formulation.parameters]
        # Each tensor has a row for each entry of its matrix, in column-major order, and a column for each value.
        P, q, Ab = (_entries(tensor) for tensor in (program.P, program.q, program.A))
        self._P, P = _pattern(_chosen(P, P[0] % n <= P[0] // n), (n, n))
        self._A, A = _pattern(_chosen(Ab, Ab[0] < m * n), (m, n))
        q, b = _chosen(q, q[0] < n), _chosen(Ab, Ab[0] >= m * n)
        self._ends = np.cumsum([self._P.nnz, n, self._A.nnz, m]).tolist()
        # The data for a QP solver come with the equations the other way round, which would negate their duals.
        sign = np.where((np.arange(m) < self.cones.zero) & (not program.formatted), -1.0, 1.0)
        rows = [P[0], q[0] + self._ends[0], A[0] + self._ends[1], b[0] - m * n + self._ends[2]]
        values = [P[2], q[2], -A[2] * sign[self._A.indices[A[0]]], b[2] * sign[b[0] - m * n]]
        places = np.concatenate(rows), np.concatenate([P[1], q[1], A[1], b[1]])
        self._map = sp.csr_array((np.concatenate(values), places), (self._ends[3], self._values.size))

    def refill(self, numbers: Numbers) -> ConeProgram:
        """The data for new numbers. The two matrices are reused."""
        for first, values in zip(self._places, numbers.arrays, strict=False):  # none if not parametric
            self._values[first : first + values.size] = values.ravel(order="F")
        data, ends = self._map @ self._values, self._ends
        self._P.data, self._A.data = data[: ends[0]], data[ends[1] : ends[2]]
        return ConeProgram(self._P, data[ends[0] : ends[1]], self._A, data[ends[2] :], self.cones)


Entries = tuple[Array, Array, Array]


def _entries(tensor: Any) -> Entries:
    if tensor is None:
        return NO_INDEX, NO_INDEX, NO_VALUES
    tensor = tensor.tocoo()
    return tensor.row.astype(np.intp), tensor.col, tensor.data


def _chosen(entries: Entries, keep: Array) -> Entries:
    return entries[0][keep], entries[1][keep], entries[2][keep]


def _pattern(entries: Entries, shape: tuple[int, int]) -> tuple[Any, Entries]:
    """A matrix with room for every entry that a tensor can fill, and the tensor renumbered by that room."""
    filled, rows = np.unique(entries[0], return_inverse=True)
    starts = np.searchsorted(filled, shape[0] * np.arange(shape[1] + 1))
    return sp.csc_matrix((np.zeros(filled.size), filled % shape[0], starts), shape), (rows, entries[1], entries[2])
