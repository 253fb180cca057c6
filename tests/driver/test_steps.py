"""A run, one row at a time."""

import cvxpy as cp
import numpy as np
import pytest
from support import hs71

import cvxcomp as cc


@pytest.mark.parametrize("algorithm", ["auto", "prox-linear", "trust-region"])
def test_steps_are_the_rows_of_a_solve(algorithm):
    expected, problem = cc.solve(hs71().build(), algorithm=algorithm, mu=1e-3), hs71().build()
    rows = list(cc.steps(problem, algorithm=algorithm, mu=1e-3))
    assert [row[:4] for row in rows] == [row[:4] for row in expected.history]
    assert (problem.status, problem.value) == ("optimal", expected.value)


def test_rows_are_computed_as_they_are_asked_for():
    calls, x = [], cp.Variable(value=3.0)
    f = cc.function(lambda v: calls.append(1) or np.exp(v), jac=np.exp, shape=())
    rows = cc.steps(cp.Problem(cp.Minimize(cp.abs(f(x) - 1))), algorithm="prox-linear")
    counts = [len(calls) for _ in rows]
    assert len(counts) > 4 and (np.diff(counts) > 0).all()


def test_closing_leaves_the_best_point_in_the_problem():
    x = cp.Variable(value=3.0)
    problem = cp.Problem(cp.Minimize(cp.abs(cp.exp(x) - 1)))
    rows = cc.steps(problem, algorithm="prox-linear")
    last = [next(rows) for _ in range(3)][-1]
    assert x.value == 3 and np.geterr()["over"] == "warn"  # nothing is held between rows
    rows.close()
    assert problem.status == "user_limit" and problem.value == last.objective and x.value == last.point[x]


def test_bad_options_are_refused_before_the_first_row():
    with pytest.raises(cc.OptionError, match="starts"):
        cc.steps(hs71().build(), starts=3)
