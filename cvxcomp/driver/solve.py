"""`solve` and `steps`: from a problem and options to a result that has been written back."""

from __future__ import annotations

import operator
import os
import sys
import time
import warnings
from collections import Counter
from collections.abc import Generator
from functools import cache
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.counts import Counts, counting, totals
from cvxcomp.driver.cache import Splits, splits_of
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.history import History, drained
from cvxcomp.driver.local import solve_from
from cvxcomp.driver.setup import choices_for
from cvxcomp.driver.writeback import write_back
from cvxcomp.errors import AccuracyWarning, DomainWarning, LimitReached, ModelError, OptionError
from cvxcomp.model.composite import Composite
from cvxcomp.model.convexity import hidden_domain
from cvxcomp.model.layout import nodes
from cvxcomp.model.start import given_start
from cvxcomp.naming import quote
from cvxcomp.options import parse
from cvxcomp.result import Outcome, Result, Row

CLOSED = "The steps were closed before the run ended; solve again to continue."


def solve(problem: Any, **options: Any) -> Result:
    """Find a local solution of a CVXPY problem whose objective or constraints need not be DCP.

    The model is split into h(c(x)), with h simple and nonsmooth and c smooth. Each iteration solves

        minimise over d:   h(c(x) + J d) + d' B d / 2 + mu |d|^2 / 2   subject to   x + d in X.

    The variables' values are the start. As after a plain `solve()`, the problem's status and value,
    the variables and the duals are set. An exception leaves them as they were.

    The options are `algorithm`, `solver`, `solver_opts`, `tol`, `max_iter`, `time_limit`, `verbose`,
    `callback`, `seed`, `starts`, `n_jobs`, `keep_convex`, `hessian`, `scale`, `penalty`, `mu`, `mu_min`,
    `restart_mu`, `sigma`, `tau`, `radius`, `rule` and `warm_start`. None is needed.

    >>> x = cp.Variable(2, value=[1.0, 0.0])
    >>> problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) == 2])
    >>> solve(problem).status, x.value.round(8)
    ('optimal', array([-1., -1.]))
    """
    parsed, splits = parse(options), splits_of(checked(problem))
    with guarded(problem.constraints), counting(Counter()) as counts:
        prepared = splits.get(choices_for(parsed))
        if parsed.starts is None:
            history = History(parsed, parsed.callback)
            outcome = drained(solve_from(splits, prepared, given_start(prepared.model.layout), parsed, history))
        else:
            from cvxcomp.driver.multistart import solve_from_many  # joblib is slow to import

            outcome = solve_from_many(splits, prepared.model, parsed)
    return finished(problem, prepared.model, outcome, counts)


def steps(problem: Any, **options: Any) -> Generator[Row, None, Result]:
    """Solve one trial at a time: a generator of the rows of `result.history`, computed as they are asked for.

    Choose it over `solve` to watch a run, or to stop it by a test of your own. It takes the options of
    `solve`, except `starts`. When it ends or is closed, the problem holds the result, as after `solve`.

    >>> x = cp.Variable(value=3.0)
    >>> problem = cp.Problem(cp.Minimize(cp.abs(x**2 - 4)))
    >>> [row.step for row in steps(problem, algorithm="prox-linear")][:2], problem.status
    (['start', 'prox-linear'], 'optimal')
    """
    parsed = parse(options)
    if parsed.starts is not None:
        raise OptionError("steps follows one run, so leave starts out, or use solve.")
    splits = Splits(checked(problem).objective, problem.constraints)  # its own, as other solves may come between rows
    with guarded(problem.constraints), counting(Counter()) as counts:
        prepared = splits.get(choices_for(parsed))
        given = given_start(prepared.model.layout)

    def rows() -> Generator[Row, None, Result]:
        history = History(parsed, parsed.callback)
        run, closed = solve_from(splits, prepared, given, parsed, history), False
        current = True  # false if the rows are dropped after something else has changed the problem
        while True:
            try:
                with guarded(problem.constraints), counting(counts):  # never held while the caller's code runs
                    row = run.throw(LimitReached(CLOSED)) if closed else next(run)
            except StopIteration as end:
                return finished(problem, prepared.model, end.value, counts) if current else end.value.result
            paused, state = time.perf_counter(), _state(problem, prepared.model)
            try:
                yield row
            except GeneratorExit:
                closed, current = True, all(map(operator.is_, state, _state(problem, prepared.model)))
            history.started += time.perf_counter() - paused

    return rows()


def _state(problem: Any, model: Composite) -> list[Any]:
    return [problem._solution, *(placement.variable._value for placement in model.layout)]


def finished(problem: Any, model: Composite, outcome: Outcome, counts: Counts) -> Result:
    """Warn of what needs it, and write back."""
    outcome.result.evaluations = totals(counts, outcome.result.evaluations)
    if (outside := _outside_hidden_domain(problem, model, outcome)) is not None:
        warn(
            f"At this solution the base of {quote(outside)} is negative. cvxcomp uses ordinary arithmetic, while "
            "a plain solve() would keep the base nonnegative; add that constraint if you meant it.",
            DomainWarning,
        )
    if any(op.kind == "max" and _is_loggamma(op.node) for op in model.graph.ops):
        warn("cp.loggamma is a rough approximation, which shifts the solution. Use cvxcomp.gammaln.", AccuracyWarning)
    if outcome.result.status == cp.OPTIMAL_INACCURATE:
        warn(f"The solution may be inaccurate. {outcome.result.reason}", AccuracyWarning)
    write_back(problem, outcome)
    outcome.result._solution = outcome.solution
    return outcome.result


def solve_for_value(problem: Any, **options: Any) -> float:
    """`problem.solve(method="composite")`."""
    return solve(problem, **options).value


def checked(problem: Any) -> Any:
    if not isinstance(problem, cp.Problem):
        raise ModelError(f"Expected a cp.Problem, and got a {type(problem).__name__}.")
    return problem


def _outside_hidden_domain(problem: Any, model: Composite, outcome: Outcome) -> Any:
    """A power whose base is negative at the solution of a DCP model, if there is one."""
    powers = [op for op in model.tape.ops if op.args and hidden_domain(op.node)]
    if not powers or not np.isfinite(outcome.x).all():
        return None
    with guarded(problem.constraints):
        trace = model.at(model.padded(outcome.x)).trace
    negative = next((op.node for op in powers if (trace.argument(op) < -1e-8 * outcome.size.min()).any()), None)
    return negative if negative is not None and problem.is_dcp() else None


def _is_loggamma(node: Any) -> bool:
    """CVXPY spells it out as a maximum, whose pieces give it away."""
    return (
        isinstance(node, cp.maximum)
        and len(node.args) == len(_loggamma())
        and _first_constant(node.args[0]) == _first_constant(_loggamma()[0])
    )


@cache
def _loggamma() -> list[Any]:
    return list(cp.loggamma(cp.Variable()).args)


def _first_constant(piece: Any) -> Any:
    first = nodes(piece.args[0])[-1] if piece.args else None
    return first.value.flat[0] if isinstance(first, cp.Constant) and first.size == 1 else None


def warn(message: str, category: type[Warning]) -> None:
    """Warn from the user's line, past our frames and CVXPY's."""
    frame, level = sys._getframe(), 1
    inside = (os.path.dirname(os.path.dirname(__file__)) + os.sep, os.path.dirname(cp.__file__) + os.sep)
    while frame.f_back is not None and frame.f_code.co_filename.startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
