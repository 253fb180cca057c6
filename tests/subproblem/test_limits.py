"""Interrupts, time, memory and options, as they reach the solvers."""

import cvxpy as cp
import numpy as np
import osqp
import pytest
import scs
from support import hs71

import cvxcomp as cc
from cvxcomp.subproblem import conic


@pytest.mark.parametrize("solver", [cp.OSQP, cp.SCS])
def test_an_interrupt_that_the_solver_catches_ends_the_run(solver, monkeypatch):
    owner, calls = osqp.OSQP if solver == cp.OSQP else scs, []
    solve = owner.solve

    def interrupted(*args, **options):
        calls.append(answer := solve(*args, **options))
        if len(calls) == 3 and solver == cp.OSQP:
            answer.info.status_val = int(osqp.SolverStatus.OSQP_SIGINT)
        elif len(calls) == 3:
            answer["info"]["status_val"] = scs.SIGINT
        return answer

    monkeypatch.setattr(owner, "solve", interrupted)
    result = cc.solve(hs71().build(), algorithm="prox-linear", solver=solver)
    assert "interrupted" in result.reason and len(calls) == 3 and result.iterations > 0


@pytest.mark.parametrize(("solver", "backend"), [(cp.OSQP, conic.Osqp), (cp.CLARABEL, conic.Clarabel)])
def test_each_call_gets_the_time_that_is_left(solver, backend, monkeypatch):
    limits, solve = [], backend.solve

    def recorded(self, *args):
        answer = solve(self, *args)
        limits.append((self.workspace if solver == cp.OSQP else self).settings.time_limit)
        return answer

    monkeypatch.setattr(backend, "solve", recorded)
    cc.solve(hs71().build(), algorithm="sqp", solver=solver, time_limit=500)
    assert 400 < limits[-1] < limits[0] < 500


def test_only_the_first_start_is_begun_after_the_deadline():
    result = cc.solve(hs71().build(), starts=50, time_limit=0)
    assert result.status == "user_limit" and sum("before this start" in reason for reason in result.failures) == 49


def test_scs_gets_the_users_tolerances(monkeypatch):
    seen, solve = set(), scs.solve
    monkeypatch.setattr(scs, "solve", lambda *data, **kw: seen.add(kw["eps_rel"]) or solve(*data, **kw))
    cc.solve(hs71().build(), algorithm="sqp", solver=cp.SCS, solver_opts={"eps_rel": 1e-4})
    assert seen == {1e-4}


@pytest.mark.parametrize("solver", [cp.OSQP, cp.CLARABEL, cp.SCS])
@pytest.mark.parametrize("options", [{"max_iter": -5, "max_iters": -5}, {"no_such_option": 1}])
def test_bad_solver_options_are_option_errors(solver, options):
    with pytest.raises(cc.OptionError, match="rejects solver_opts"):
        cc.solve(hs71().build(), algorithm="sqp", solver=solver, solver_opts=options)


def test_a_cone_too_large_for_clarabel_goes_elsewhere_or_is_refused(monkeypatch):
    monkeypatch.setattr(conic, "CLARABEL_BYTES", 100)
    M, X = np.array([[1.0, 2], [2, 1]]), cp.Variable((2, 2), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_largest(cp.square(X - M), 4)))
    with pytest.raises(cc.ModelError, match="Clarabel would need"):
        cc.solve(problem, solver=cp.CLARABEL)
    assert cc.solve(problem).value == pytest.approx(1)
