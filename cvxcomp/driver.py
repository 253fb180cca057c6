"""`solve`: from a problem and options to a result that has been written back."""

from __future__ import annotations

import os
import sys
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.cache import Splits, splits_of
from cvxcomp.errors import AccuracyWarning, DomainWarning, ModelError
from cvxcomp.guards import guarded
from cvxcomp.local import choices_for, solve_from
from cvxcomp.model.composite import Composite
from cvxcomp.model.convexity import hidden_domain
from cvxcomp.model.start import given_start
from cvxcomp.naming import quote
from cvxcomp.options import parse
from cvxcomp.result import Outcome, Result
from cvxcomp.writeback import write_back


def solve(problem: Any, **options: Any) -> Result:
    """Find a local solution of a CVXPY problem whose objective or constraints need not be DCP.

    The model is split into h(c(x)), with h simple and nonsmooth and c smooth. Each iteration solves

        minimise over d:   h(c(x) + J d) + d' B d / 2 + mu |d|^2 / 2   subject to   x + d in X.

    The variables' values are the start. As after a plain `solve()`, the problem's status and value,
    the variables and the duals are set. An exception leaves them as they were.

    The options are `algorithm`, `solver`, `solver_opts`, `tol`, `max_iter`, `time_limit`, `verbose`,
    `callback`, `seed`, `starts`, `n_jobs`, `keep_convex`, `hessian`, `scale`, `penalty`, `mu`, `mu_min`,
    `restart_mu`, `sigma`, `tau`, `radius` and `warm_start`. None is needed.

    >>> x = cp.Variable(2, value=[1.0, 0.0])
    >>> problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) == 2])
    >>> solve(problem).status, x.value.round(8)
    ('optimal', array([-1., -1.]))
    """
    parsed, splits = parse(options), splits_of(checked(problem))
    with guarded():
        prepared = splits.get(choices_for(parsed))
        if parsed.starts is None:
            outcome = solve_from(splits, given_start(prepared.model), parsed, prepared)
        else:
            from cvxcomp.multistart import solve_from_many  # joblib is slow to import

            outcome = solve_from_many(splits, prepared.model, parsed)
        outside = _outside_hidden_domain(splits, prepared.model, outcome)
    if outside is not None:
        _warn(
            f"At this solution the base of {quote(outside)} is negative. cvxcomp uses ordinary arithmetic, while "
            "a plain solve() would keep the base nonnegative; add that constraint if you meant it.",
            DomainWarning,
        )
    if outcome.result.status == cp.OPTIMAL_INACCURATE:
        _warn(f"The solution may be inaccurate. {outcome.result.reason}", AccuracyWarning)
    write_back(problem, outcome)
    return outcome.result


def solve_for_value(problem: Any, **options: Any) -> float:
    """`problem.solve(method="composite")`."""
    return solve(problem, **options).value


def checked(problem: Any) -> Any:
    if not isinstance(problem, cp.Problem):
        raise ModelError(f"Expected a cp.Problem, and got a {type(problem).__name__}.")
    return problem


def _outside_hidden_domain(splits: Splits, model: Composite, outcome: Outcome) -> Any:
    """A power whose base is negative at the solution of a DCP model, if there is one."""
    powers = [op for op in model.tape.ops if op.args and hidden_domain(op.node)]
    if not powers or not np.isfinite(outcome.x).all():
        return None
    trace = model.at(model.padded(outcome.x)).trace
    negative = next((op.node for op in powers if (trace.argument(op) < -1e-8 * np.abs(outcome.unit).min()).any()), None)
    return (
        negative if negative is not None and all(p.is_dcp() for p in [splits.objective, *splits.constraints]) else None
    )


def _warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's line, past our frames and CVXPY's."""
    frame, level = sys._getframe(), 1
    inside = (os.path.dirname(__file__) + os.sep, os.path.dirname(cp.__file__) + os.sep)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
