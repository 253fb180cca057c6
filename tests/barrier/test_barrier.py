"""The barrier path that `auto` follows on larger programs, against SQP, closed forms and SciPy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_banded

import cvxcomp as cc


def steps_of(result):
    return {row.step for row in result.history}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n", [32, 130])
@pytest.mark.parametrize(
    "term", [cp.norm1, cp.sum_squares, lambda r: cp.sum(cp.huber(r, 0.3)), lambda r: cp.sum(cp.pos(r))]
)
def test_it_ends_where_sqp_does_for_each_piecewise_term(term, n, seed):
    rng, found = np.random.default_rng(seed), []
    a, b = rng.normal(size=(2, n))
    for algorithm in ("auto", "sqp"):
        x = cp.Variable(n, value=np.zeros(n))
        constraints = [x[1:] + 0.1 * cc.sin(x[:-1]) <= 0.5, cp.sum(cc.sinh(x / 3)) == 1, x >= -0.6, x[3] == 0.1]
        problem = cp.Problem(cp.Minimize(term(x - a) + 2 * cp.sum_squares(x - b)), constraints)
        result = cc.solve(problem, algorithm=algorithm)
        assert result.status == "optimal" and ("barrier" in steps_of(result)) == (algorithm == "auto")
        found.append(np.concatenate([x.value, constraints[0].dual_value]))
    assert found[0] == pytest.approx(found[1], abs=1e-6)


def test_a_fine_grid_is_solved_to_its_last_digits():
    n = 2000
    u = cp.Variable(n + 2, value=np.zeros(n + 2))
    equations = [(n + 1) ** 2 * cp.diff(u, 2) + cp.exp(u[1:-1]) == 0, u[0] == 0, u[-1] == 0, u >= -1]
    result, v = cc.solve(cp.Problem(cp.Minimize(0), equations)), np.zeros(n)
    for _ in range(8):
        bands = (n + 1) ** 2 * np.array([[1.0], [-2.0], [1.0]]) + np.outer([0, 1, 0], np.exp(v))
        v -= solve_banded((1, 1), bands, (n + 1) ** 2 * np.diff(np.pad(v, 1), 2) + np.exp(v))
    assert result.status == "optimal" and result.iterations < 15
    assert u.value[1:-1] == pytest.approx(v, abs=1e-8)


def test_a_symmetric_start_is_not_left_on_a_saddle():
    x = cp.Variable(40, value=np.full(40, 1 / 40))
    result = cc.solve(cp.Problem(cp.Maximize(cp.sum(cp.power(x, 3))), [cp.sum(x) == 1, x >= 0]))
    assert result.status == "optimal" and np.sort(x.value) == pytest.approx(np.eye(40)[-1])


def test_a_path_that_finds_no_feasible_point_gives_way_to_the_verdict():
    x = cp.Variable(40, value=np.ones(40))
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) == 1, x >= 1]))
    assert result.status == "infeasible" and {"barrier", "return"} <= steps_of(result)


def test_a_limit_on_the_path_leaves_a_point_inside_the_bounds():
    x = cp.Variable(40, value=np.zeros(40))
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(cc.sin(x + 1))), [x >= -1, x <= 1]), max_iter=2)
    assert result.status == "user_limit" and result.value == pytest.approx(np.sin(x.value + 1).sum())
    assert np.abs(x.value).max() < 1


@pytest.mark.parametrize("option", [{"rule": cc.StepRule()}, {"penalty": 100.0}, {"solver": cp.CLARABEL}])
def test_an_option_of_sqp_keeps_the_run_off_it(option):
    x = cp.Variable(40, value=np.ones(40))
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) == 40, x[0] <= 0]), **option)
    assert result.value == pytest.approx(-40) and "barrier" not in steps_of(result)


def test_a_deep_recurrence():
    u, s = cp.Variable(120, value=np.zeros(120)), 0.5
    for k in range(120):
        s = 0.9 * cc.sin(s + u[k])
        s.is_constant()  # CVXPY remembers the answer, and would otherwise recurse too deeply
    result = cc.solve(cp.Problem(cp.Minimize(cp.square(s - 0.7) + 0.01 * cp.sum_squares(u))))

    def cost(v, s=0.5):
        for control in v:
            s = 0.9 * np.sin(s + control)
        return (s - 0.7) ** 2 + 0.01 * v @ v

    assert result.status == "optimal"
    assert max(abs(cost(u.value + 1e-20j * e).imag) * 1e20 for e in np.eye(120)[-20:]) < 1e-10
