"""The one place where a solve changes the user's objects."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution
from cvxpy.settings import DIFFCP

from cvxcomp.model.layout import stored_value
from cvxcomp.result import Outcome


def write_back(problem: Any, outcome: Outcome) -> None:
    """Set what a plain `solve()` sets.

    `problem.unpack` would evaluate the objective again, which calls the user's functions a second time
    and raises on a matrix that is symmetric only to rounding.
    """
    result = outcome.result
    solved = result.status not in ("infeasible", "unbounded")
    for variable, value in result.point.items():
        variable.save_value(stored_value(variable, value.copy()) if solved else None)
    duals: dict[int, list[Any]] = {}
    for constraint, values in outcome.duals:  # a stack of matrices has a term for each
        duals[id(constraint)] = [
            a + b for a, b in zip(duals.get(id(constraint), [0.0] * len(values)), values, strict=True)
        ]
    listed = Counter(map(id, problem.constraints))  # the copies of a repeated constraint share its multiplier
    for constraint in problem.constraints:
        for k, dual in enumerate(constraint.dual_variables):
            value = (
                duals[id(constraint)][k] / listed[id(constraint)]
                if id(constraint) in duals
                else np.zeros(constraint.shape)
            )
            dual.save_value(value if solved else None)
    primal = {variable.id: value for variable, value in result.point.items()} if solved else {}
    problem._solver_cache.pop(DIFFCP, None)  # or `problem.backward()` would answer for an earlier solve
    problem._status, problem._value = result.status, result.value
    problem._solution = Solution(result.status, result.value, primal, {}, {})
    problem._solver_stats = SolverStats("composite", result.time, None, result.iterations, result)
