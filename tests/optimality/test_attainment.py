"""Best values that are approached and never taken, and their near relatives that are."""

import re

import cvxpy as cp
import numpy as np
import origins
import pytest
from origins import STARTS, minimised
from scipy.optimize import minimize

import cvxcomp as cc

SPELLINGS = {
    "margins": lambda scores, signs: cp.sum(cp.logistic(-cp.multiply(signs, scores))),
    "likelihood": lambda scores, signs: cp.sum(cp.logistic(scores)) - (signs > 0) @ scores,
    "exponential": lambda scores, signs: cp.sum(cp.exp(-cp.multiply(signs, scores))),
}


def separated(n, start=None, unit=1.0):
    rng = np.random.default_rng(n)
    X = rng.normal(size=(12 * n, n))
    weights = cp.Variable(n, name="weights", value=None if start is None else np.full(n, start))
    return weights, unit * X, np.sign(X @ rng.normal(size=n))


def limit(result):
    assert result.status == "user_limit" and "not attained" in result.reason and result.iterations < 60
    return float(re.search(r"plateau at (?:about )?(\S+)", result.reason)[1])


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("n", "start", "unit"), [(2, "zero", 1.0), (8, "one", 1e-3), (30, "none", 1.0)])
def test_separated_classes(spelling, n, start, unit):
    weights, X, signs = separated(n, STARTS[start], unit)
    problem = minimised(SPELLINGS[spelling](X @ weights, signs) + 5)
    for _ in range(2):  # the second from far out
        result = cc.solve(problem)
        assert limit(result) == pytest.approx(5) and "weights" in result.reason
        assert (np.sign(X @ weights.value) == signs).all()


def test_only_the_variables_that_run_off_are_named():
    rng, (slope, group) = np.random.default_rng(0), (cp.Variable(name=name) for name in ("slope", "group"))
    x, member = rng.normal(size=50), np.arange(50) < 7
    signs = np.where(member, 1.0, np.sign(x + rng.logistic(size=50)))
    result = cc.solve(minimised(SPELLINGS["margins"](slope * x + group * member, signs)))
    others = minimize(lambda b: np.logaddexp(0, -signs * b * x)[~member].sum(), 0.0, tol=1e-10).fun
    assert limit(result) == pytest.approx(others) and "group" in result.reason and "slope" not in result.reason


def test_three_separated_classes():
    _, X, _ = separated(4)
    W, labels = cp.Variable((4, 3)), np.eye(3)[(X @ np.random.default_rng(1).normal(size=(4, 3))).argmax(axis=1)]
    loss = cp.sum(cp.log_sum_exp(X @ W, axis=1)) - cp.sum(cp.multiply(labels, X @ W))
    assert limit(cc.solve(minimised(loss))) == 0


def test_a_count_that_is_always_zero():
    rate, other = cp.Variable(name="rate"), cp.Variable(name="other")
    result = cc.solve(minimised(9 * cp.exp(rate) + 4 * cp.exp(other) - 12 * other))
    assert limit(result) == pytest.approx(12 - 12 * np.log(3)) and "other" not in result.reason


@pytest.mark.parametrize(("cost", "value"), [(lambda x: cp.inv_pos(x) + 3, 3), (lambda x: -cc.atan(x), -np.pi / 2)])
def test_a_slow_approach(cost, value):
    assert limit(cc.solve(minimised(cost(cp.Variable(value=1.0))))) == pytest.approx(value)


@pytest.mark.parametrize("ridge", [1e-3, 1e-9])
def test_the_least_ridge_gives_a_solution(ridge):
    weights, X, signs = separated(5)
    problem = minimised(SPELLINGS["margins"](X @ weights, signs) + ridge * cp.sum_squares(weights))
    assert cc.solve(problem).status == "optimal"
    pull = X.T @ (signs / (1 + np.exp(np.minimum(signs * (X @ weights.value), 700))))
    assert pull == pytest.approx(2 * ridge * weights.value, rel=1e-5)


def test_a_bound_gives_a_solution():
    weights, X, signs = separated(3)
    result = cc.solve(minimised(SPELLINGS["margins"](X @ weights, signs), [cp.abs(weights) <= 50]))
    assert result.status == "optimal" and abs(weights.value).max() == pytest.approx(50)


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize(("spread", "mass"), [(25, 1.0), (40, 1e-6), (100, 1e5), (1000, 1.0)])
def test_entropy_keeps_its_domain_and_its_derivative(spread, mass, bounded):
    problem, value, scores, x, weights = origins.softmax(spread, mass, bounded, 0)
    result = cc.solve(problem)
    assert result.status == "optimal" and x.value.min() >= 0
    assert problem.objective.value == pytest.approx(value, abs=1e-7 * mass)
    slopes = np.diag(weights) - np.outer(weights, weights) / mass
    assert result.jacobian(x, scores) == pytest.approx(slopes, abs=1e-6 * mass)


@pytest.mark.parametrize("gap", [10.0, 22.0, 30.0, 60.0])
def test_a_tiny_weight_that_is_what_the_others_leave(gap):
    x, scores = cp.Variable(2), cp.Parameter(2, value=[gap, gap + 0.7])
    result = cc.solve(minimised(-scores @ x - cp.sum(cp.entr(x)) - cp.entr(1 - cp.sum(x))))
    weights = np.exp(scores.value) / (1 + np.exp(scores.value).sum())
    assert x.value == pytest.approx(weights, abs=1e-5) and x.value.sum() <= 1
    assert result.jacobian(x, scores) == pytest.approx(np.diag(weights) - np.outer(weights, weights), abs=1e-5)


@pytest.mark.parametrize("total", [0.3, 0.48, 1.7])
def test_entropy_that_is_minimised_holds_its_argument_at_zero(total):
    x, wish = cp.Variable(2, value=[total / 3, total / 2]), cp.Parameter(2, value=[total, 0.2])
    result = cc.solve(minimised(cp.sum_squares(x - wish) + cp.entr(1.09 * total - 1.09 * cp.sum(x))))
    assert x.value == pytest.approx([total - 0.1, 0.1])
    assert result.jacobian(x, wish) == pytest.approx(np.eye(2) - 0.5, abs=1e-6)
