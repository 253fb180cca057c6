"""The subproblems that a result hands out."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import cvxcomp as cc

A = np.random.default_rng(0).normal(size=(4, 3))
MODELS = {
    "l1": lambda x: (cp.norm1(cc.sin(A @ x) - 0.3), []),
    "huber": lambda x: (3 * cp.sum(cp.huber(cp.exp(A @ x) - 2, 0.5)) + 7, [x <= 1]),
    "squares": lambda x: (cp.sum_squares(cp.exp(A @ x) - 2) + cp.sum(cc.cos(x)), []),
    "max": lambda x: (cp.max(cp.square(A @ x - 1)), [cp.sum(x) == 1]),
    "constrained": lambda x: (cp.sum(x) + cp.sum(cp.pos(x)), [cp.sum_squares(x) == 2, x[0] * x[1] >= 0.1]),
    "norm": lambda x: (cp.norm(cp.square(x) - A[0]), [cp.norm(x) <= 1]),
    "eigenvalue": lambda x: (cp.lambda_max(cp.diag(cp.square(x - 1)) + A.T @ A), []),
    "generic": lambda x: (cp.sum_largest(cp.square(A @ x - 1), 2), []),
    "mcp": lambda x: (cp.sum_squares(cc.tanh(A @ x) - 0.5) + cc.mcp(x, 0.1, 3), []),
    "lifted": lambda x: (cp.sum_squares(A @ x - 1) + cp.sum(cp.log(1 + cp.abs(x))), []),
}


def assert_values_agree(result):
    rows = [k for k, row in enumerate(result.history) if not np.isnan(row.value_function)]
    assert rows
    for k in rows:
        subproblem = result.subproblem(k)
        names = [parameter.name() for parameter in subproblem.parameters()]
        assert subproblem.is_dpp() and len(set(names)) == len(names) > 0
        assert subproblem.solve(cp.CLARABEL) == pytest.approx(result.history[k].value_function, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("algorithm", ["prox-linear", "trust-region", "sqp"])
@pytest.mark.parametrize("name", MODELS)
def test_its_optimal_value_is_the_value_function(name, algorithm):
    cost, constraints = MODELS[name](cp.Variable(3, value=[0.5, 0.4, 0.1]))
    assert_values_agree(cc.solve(cp.Problem(cp.Minimize(cost), constraints), algorithm=algorithm, max_iter=3))


@pytest.mark.parametrize(
    "options",
    [
        {"algorithm": "gauss-newton", "solver": "prox"},
        {"algorithm": "accelerated"},
        {"algorithm": "sqp", "scale": False},
    ],
)
def test_under_maximize_and_other_steps(options):
    x = cp.Variable(3, value=[0.5, 0.4, 0.1])
    problem = cp.Problem(cp.Maximize(cp.sum(cc.sin(A @ x)) - cp.norm1(x) - 9 * cp.sum_squares(x - 1)))
    assert_values_agree(cc.solve(problem, max_iter=3, **options))


def test_the_one_solve_of_a_convex_model_and_a_stored_result():
    x = cp.Variable(3)
    result = cc.solve(cp.Problem(cp.Minimize(cp.log_sum_exp(A @ x) + cp.norm1(x - 1))))
    assert_values_agree(pickle.loads(pickle.dumps(result)))


def test_it_prints_as_one_would_write_it():
    x = cp.Variable(3, value=[0.5, 0.4, 0.1])
    problem = cp.Problem(cp.Minimize(cp.norm1(cp.square(x) - 1)))
    result = cc.solve(problem, algorithm="prox-linear", scale=False)
    subproblem = result.subproblem(1)
    assert str(subproblem) == "minimize norm1(c + J @ d) + mu / 2 * sum_squares(d)"
    assert subproblem.param_dict["J"].value == pytest.approx(np.diag([1.0, 0.8, 0.2]))
    subproblem.solve()
    assert [0.5, 0.4, 0.1] + subproblem.var_dict["d"].value == pytest.approx(result.history[1].point[x], abs=1e-4)


def test_a_row_without_a_subproblem_says_so():
    result = cc.solve(cp.Problem(cp.Minimize(cc.cos(cp.Variable(value=3.0)))))
    for k in (0, -1):
        with pytest.raises(ValueError, match="solved no convex subproblem"):
            result.subproblem(k)
    with pytest.raises(IndexError):
        result.subproblem(99)
