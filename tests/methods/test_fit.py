"""The stage for large fits, held to SciPy, to closed forms and to SQP steps."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import least_squares, linprog

import cvxcomp as cc

T = np.linspace(0, 8, 3000)


def wave(p, exp=np.exp, cos=np.cos, times=np.multiply):
    return p[0] * times(exp(-p[1] * T), cos(p[2] * T)) + p[3]


def readings(seed, noise=0.05, outliers=0.0):
    rng = np.random.default_rng(seed)
    return wave([5, 0.5, 2, 1]) + noise * rng.normal(size=T.size) + 3.0 * (rng.random(T.size) < outliers)


def solved(cost, constraints=(), stage_alone=True):
    result = cc.solve(cp.Problem(cp.Minimize(cost), list(constraints)))
    assert result.status == "optimal" and result.history[1].step == "gauss-newton"
    assert not stage_alone or {row.step for row in result.history[1:]} == {"gauss-newton"}
    return result


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("upper", [np.inf, 4.5])
@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy"])
def test_a_tall_fit_has_scipys_solution(loss, upper, seed):
    y, start = readings(seed, outliers=0.05), [4, 1, 1.8, 0.5]
    p = cp.Variable(4, value=start, bounds=[-np.inf, np.array([upper, 9, 9, 9])] if upper < np.inf else None)
    r = wave(p, cp.exp, cc.cos, cp.multiply) - y
    costs = {"linear": cp.sum_squares(r), "huber": cp.sum(cp.huber(r, 0.1))}
    result = solved(costs[loss] if loss in costs else getattr(cc, loss)(r, 0.1))
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "bounds": (-np.inf, [upper, 9, 9, 9])}
    best = least_squares(lambda p: wave(p) - y, start, loss=loss, f_scale=0.1, **tight)
    assert result.value == pytest.approx(2 * best.cost, rel=1e-10) and p.value == pytest.approx(best.x, rel=1e-6)


@pytest.mark.parametrize(
    "others",
    [
        lambda p: (0, [p[0] + p[3] == 5.5]),
        lambda p: (0, [p[0] * p[1] <= 2, p[3] >= 0]),
        lambda p: (0, [cp.sum_squares(p[1:3]) == 4]),
        lambda p: (700 * cp.norm1(p - 1), []),
    ],
)
def test_a_few_other_terms_do_not_push_a_fit_off_its_stage(others):
    p = cp.Variable(4, value=[4, 1, 1.8, 0.5])
    extra, constraints = others(p)
    cost = cp.sum_squares(wave(p, cp.exp, cc.cos, cp.multiply) - readings(0)) + extra
    result, duals = solved(cost, constraints), [c.dual_value for c in constraints]
    p.value = [4, 1, 1.8, 0.5]
    assert result.value == pytest.approx(cc.solve(cp.Problem(cp.Minimize(cost), constraints), algorithm="sqp").value)
    assert duals == pytest.approx([c.dual_value for c in constraints], rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("loss", [cp.sum_squares, lambda r: cp.sum(cp.huber(cp.norm(r, axis=1), 0.02))])
def test_a_network_of_distances_with_a_free_gauge(loss):
    rng = np.random.default_rng(0)
    truth, (i, j) = rng.uniform(0, 10, (150, 2)), rng.choice(150, (2, 1500))
    i, j = i[i != j], j[i != j]
    lengths, values = np.linalg.norm(truth[i] - truth[j], axis=1) + 0.02 * rng.normal(size=i.size), []
    for anchored in (False, True):
        X = cp.Variable((150, 2), value=truth + 0.2 * rng.normal(size=truth.shape))
        r = cp.sqrt(cp.sum(cp.square(X[i] - X[j]), axis=1, keepdims=True)) - lengths[:, None]
        values.append(solved(loss(r), [X[0] == truth[0], X[1, 0] == truth[1, 0]] * anchored).value)
    assert values[0] == pytest.approx(values[1], rel=1e-9)


def test_large_residuals_bring_in_the_exact_hessian():
    """Brown and Dennis' function, on which Gauss-Newton steps need hundreds of iterations."""
    t, x = np.tile(np.arange(1, 21) / 5, 60), cp.Variable(4, value=[25, 5, -5, -1.0])
    r = cp.square(x[0] + t * x[1] - np.exp(t)) + cp.square(x[2] + np.sin(t) * x[3] - np.cos(t))
    result = solved(cp.sum_squares(r), stage_alone=False)
    assert result.value == pytest.approx(60 * 85822.2016263563) and result.iterations <= 40


def test_a_large_fit_leaves_a_saddle():
    a, b = cp.Variable(value=1.0), cp.Variable(value=0.0)  # the slope by b is zero for every a
    assert solved(cp.sum_squares(a * cc.cos(b * T) - 2 * np.cos(0.3 * T)), stage_alone=False).value < 1e-15


@pytest.mark.parametrize("origin", [0.0, 1e4, 1.7e9])
def test_a_narrow_valley_keeps_its_digits(origin):
    y, t = 3 + 0.2 * T + 2 * np.exp(-T) + 0.01 * np.random.default_rng(0).normal(size=T.size), origin + T
    (a, b, c, k), since = (cp.Variable(value=1.0) for _ in range(4)), t - origin
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(a + b * t + c * cp.exp(-k * since) - y))))
    best = least_squares(lambda p: p[0] + p[1] * since + p[2] * np.exp(-p[3] * since) - y, np.ones(4), ftol=1e-15)
    assert result.status == "optimal" and result.value == pytest.approx(2 * best.cost, rel=1e-7)
    assert b.value == pytest.approx(best.x[1], rel=1e-5)


def test_a_best_value_that_is_not_attained():
    top, half = cp.Variable(value=1.0), cp.Variable(value=1.0)
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(top * T / (half + T) - T - 0.01 * T**2))))
    assert result.status == "user_limit" or half.value < 0


@pytest.mark.parametrize(
    "loss", [lambda e: cp.sum(cp.maximum(0.9 * e, -0.1 * e)), lambda e: cp.sum(0.9 * e + cp.neg(e))]
)
def test_a_tall_quantile(loss):
    rng, beta = np.random.default_rng(0), cp.Variable(3)
    X = np.c_[np.ones(6000), rng.normal(size=(6000, 2))]
    y = X @ [1, 2, 3] + rng.normal(size=6000)
    dual = linprog(-y, A_eq=X.T, b_eq=np.zeros(3), bounds=(-0.1, 0.9))
    result = cc.solve(cp.Problem(cp.Minimize(loss(y - X @ beta))))
    assert (result.status, result.solver) == ("optimal", "interior") and result.value == pytest.approx(-dual.fun)
