"""Warm starts, held to cold solves of the same model."""

import cvxpy as cp
import numpy as np
import pytest

import cvxcomp as cc
from cvxcomp.linalg.kkt import System

STEPS = 15


def controller(by_loop):
    """A pendulum with a bounded torque and a soft limit on its speed."""
    step = cc.traced(lambda x, u: x + 0.2 * cp.hstack([x[1], u - cc.sin(x[0])]))
    now = cp.Parameter(2, value=np.array([2.0, 0.0]))
    if by_loop:
        leaves = [cp.Variable(2, value=np.zeros(2)) for _ in range(STEPS + 1)]
        X = cp.vstack(leaves)
    else:
        X = cp.Variable((STEPS + 1, 2), value=np.zeros((STEPS + 1, 2)))
        leaves = [X]
    u = cp.Variable(STEPS, bounds=[-0.5, 0.5], value=np.zeros(STEPS))
    cost = cp.sum_squares(X) + cp.sum_squares(u) + 20 * cp.sum(cp.pos(-X[:, 1] - 0.9))
    problem = cp.Problem(cp.Minimize(cost), [X[0] == now, X[1:] == cc.vmap(step)(X[:-1], u)])

    def shift():
        states, u.value = np.vstack([X.value[1:], X.value[-1:]]), np.append(u.value[1:], u.value[-1])
        for leaf, value in zip(leaves, states if by_loop else [states], strict=True):
            leaf.value = value

    return problem, now, X, shift


@pytest.mark.parametrize("by_loop", [False, True])
@pytest.mark.parametrize("shifted", [False, True])
def test_a_closed_loop_needs_only_a_few_newton_steps(shifted, by_loop):
    (problem, now, X, shift), (cold, its_now, *_) = controller(by_loop), controller(by_loop)
    rng = np.random.default_rng(0)
    cc.solve(problem)
    for _ in range(12):
        now.value = its_now.value = X.value[1] + 0.01 * rng.normal(size=2)
        if shifted:
            shift()
        result = cc.solve(problem)
        assert result.status == "optimal" and result.iterations <= 6 and not result.subproblems
        assert {row.step for row in result.history[1:]} == {"newton"}
        assert result.value == pytest.approx(cc.solve(cold, warm_start=False).value, rel=1e-9)
        assert problem.constraints[1].dual_value == pytest.approx(cold.constraints[1].dual_value, abs=1e-6)


@pytest.mark.parametrize("noise, first", [(1e-4, "newton"), (1.0, "barrier")])
def test_only_a_start_near_the_last_solution_is_warm(noise, first):
    problem, _, X, _ = controller(False)
    value = cc.solve(problem).value
    X.value = X.value * (1 + noise * np.random.default_rng(0).normal(size=X.shape))
    result = cc.solve(problem)
    assert result.history[1].step == first and result.value == pytest.approx(value)


@pytest.mark.parametrize("state", [(-2.5, 1.0), (0.0, -3.0), (9.0, 2.0), (-30.0, 0.0)])
def test_a_bad_warm_start_costs_little_more_than_a_cold_one(state):
    found = []
    for warm in (True, False):
        problem, now, *_ = controller(False)
        cc.solve(problem)
        now.value = np.array(state)
        found.append(cc.solve(problem, warm_start=warm))
    assert found[0].status == "optimal" and found[0].iterations <= 1.5 * found[1].iterations + 11


@pytest.mark.parametrize("seed", range(8))
def test_the_homotopy_follows_a_quadratic_program(seed):
    rng = np.random.default_rng(seed)
    A, G, b, x = rng.normal(size=(12, 8)), rng.normal(size=(6, 8)), cp.Parameter(12), cp.Variable(8, bounds=[-1, 1])
    cost = cp.sum(cp.huber(A @ x - b)) + cp.norm1(x) + cp.sum_squares(x)
    problem = cp.Problem(cp.Minimize(cost), [G @ x <= 1, cp.sum(x) == 1])
    b.value = 3 * rng.normal(size=12)
    cc.solve(problem)
    b.value = b.value + rng.normal(size=12)
    result = cc.solve(problem)
    assert (result.status, result.iterations, result.subproblems) == ("optimal", 1, 0)
    assert result.value == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-7)


@pytest.mark.parametrize("factor", [-1.0, -0.01, -50.0])
@pytest.mark.parametrize("on_circle", [True, False])
def test_a_minimum_that_turns_into_a_maximum_is_left(factor, on_circle):
    g, x = cp.Parameter(value=1.0), cp.Variable(2, value=[0.5, 0.5])
    height = (3 * x[0] + 4 * x[1]) / 5 if on_circle else cp.sum(cc.cos(x)) / 2
    problem = cp.Problem(cp.Maximize(g * height), [cp.sum_squares(x) == 1] if on_circle else [])
    cc.solve(problem)
    g.value = factor
    assert cc.solve(problem).value == pytest.approx(-factor)


@pytest.mark.parametrize("start", [1e-12, np.sin(np.pi), 1e-33])
def test_a_start_at_a_rounded_zero_does_not_look_unbounded(start):
    result = cc.solve(cp.Problem(cp.Minimize(cc.cos(cp.Variable(value=start)))))
    assert result.status == "optimal" and result.value == pytest.approx(-1)


def test_a_slow_drift_costs_one_factorisation_for_each_solve(monkeypatch):
    (problem, now, X, _), (cold, its_now, its_X, _) = controller(False), controller(False)
    factor, calls = System.factor, []
    monkeypatch.setattr(System, "factor", lambda *args, **named: calls.append(1) or factor(*args, **named))
    for k in range(6):
        calls.clear()
        now.value = its_now.value = np.array([2.0 - 1e-3 * k, 0.0])
        assert cc.solve(problem).status == "optimal"
        assert k < 2 or len(calls) <= 2  # the other is that of Newton's decrement
        cc.solve(cold, warm_start=False)
        assert X.value == pytest.approx(its_X.value, abs=1e-9)
    assert cc.solve(problem).iterations == 0
