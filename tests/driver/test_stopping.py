"""What a run that is stopped returns, how soon it stops, and that it stays quiet."""

import _thread
import gc
import signal
from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
from support import hs71, oscillator

import cvxcomp as cc
from cvxcomp.driver import history
from cvxcomp.linalg import kkt
from cvxcomp.subproblem.watch import Watch

ALGORITHMS = ["auto", "sqp", "prox-linear", "gauss-newton", "trust-region"]


def bounded_fit(seed, n=40):
    rng = np.random.default_rng(seed)
    x = cp.Variable(n, value=np.full(n, 0.3))
    cost = cp.sum_squares(cc.sinh(x) + 0.2 * rng.normal(size=(n, n)) @ x / n**0.5 - rng.normal(size=n))
    return cp.Problem(cp.Minimize(cost), [x >= 0]), x


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("steps", [1, 2, 4])
@pytest.mark.parametrize("near", [False, True])
def test_a_stopped_run_returns_the_best_point_that_it_saw(algorithm, steps, near):
    problem, x = bounded_fit(steps)
    if near:  # a barrier path first leaves such a start
        cc.solve(problem)
        x.value = x.value + 1e-3
    start = problem.objective.value
    result = cc.solve(problem, algorithm=algorithm, max_iter=steps, warm_start=False)
    seen = [row.objective for row in result.history if row.accepted and row.violation == 0]
    assert problem.objective.value == pytest.approx(result.value) and x.value.min() >= 0
    assert result.value <= min(start, *seen) * (1 + 1e-12)


def test_steps_that_were_left_do_not_undo_a_later_solve():
    case = hs71()
    problem = case.build()
    rows = cc.steps(problem)
    next(rows), next(rows)
    value = cc.solve(problem).value
    del rows
    gc.collect()
    assert problem.status == "optimal" and problem.objective.value == pytest.approx(value)


def robust_fit(n=30):
    rng, x = np.random.default_rng(0), cp.Variable(n, value=np.zeros(n))
    return cp.Problem(cp.Minimize(cp.norm1(cc.tanh(rng.normal(size=(4 * n, n)) @ x) - rng.uniform(-1, 1, 4 * n))))


@pytest.mark.parametrize("make", [robust_fit, lambda: oscillator(100, [0.0, 1.0])])
@pytest.mark.parametrize("last", [2, 5])
def test_no_factorisation_begins_after_the_time_limit(make, last, monkeypatch):
    """The clock stands still, and jumps past the limit during one factorisation."""
    done, factor = [], kkt.System.factor
    monkeypatch.setattr(kkt.System, "factor", lambda *a, **kw: (factor(*a, **kw), done.append(1))[0])
    monkeypatch.setattr(history.time, "perf_counter", lambda: 100.0 * (len(done) >= last))
    result = cc.solve(make(), time_limit=50)
    assert result.status == "user_limit" and "time limit" in result.reason and len(done) == last


def test_ctrl_c_ends_a_solve_of_clarabels_at_its_next_iteration(monkeypatch):
    iterations, callback = [], Watch.callback

    class Pressed:
        """Clarabel calls this in compiled code, so the signal is pending when the real callback is entered."""

        def __init__(self, watch):
            self.answer = callback(watch)

        def __call__(self, info):
            iterations.append(info.iterations)
            if len(iterations) != 3:
                return self.answer(info)
            return next(map(self.answer, map(_thread.interrupt_main, [signal.SIGINT])))

    monkeypatch.setattr(Watch, "callback", lambda watch: Pressed(watch))
    result = cc.solve(robust_fit(), solver=cp.CLARABEL)
    assert result.status == "user_limit" and "interrupted" in result.reason and iterations == [0, 1, 2]


@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
@pytest.mark.parametrize("solver", [cp.OSQP, cp.SCS, cp.CLARABEL])
@pytest.mark.parametrize("scale", [1.0, 1e200])
def test_no_solver_prints(solver, scale, capfd):
    x = cp.Variable(2, value=[1.0, 2.0])
    problem = cp.Problem(cp.Minimize(scale * cp.sum_squares(x**2 - 3) + cp.norm1(x)), [x[0] * x[1] >= 1, x <= 9])
    for limit in (1, 200):
        options = {"max_iters" if solver == cp.SCS else "max_iter": limit}
        with suppress(cc.SolverError):
            cc.solve(problem, algorithm="sqp", solver=solver, solver_opts=options, scale=False, max_iter=5)
    assert capfd.readouterr() == ("", "")
