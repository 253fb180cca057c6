"""Robust losses on blocks: every spelling leads to the outer function, and to SciPy's minimum."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import cvxcomp as cc
from cvxcomp.model.split import Choices, split


def squared(r):
    return cp.sum(cp.square(r), axis=1)


def parameter(value):
    return cp.Parameter(np.shape(value), value=value)


SIGMA = np.linspace(0.5, 2, 30)
SPELLINGS = {
    "cauchy of norms": (lambda r: cc.cauchy(cp.norm(r, axis=1), 2), lambda s: 4 * np.log1p(s / 4)),
    "scale as a Parameter": (lambda r: cc.cauchy(cp.norm(r, axis=1), parameter(2.0)), lambda s: 4 * np.log1p(s / 4)),
    "soft l1 of roots": (lambda r: cc.soft_l1(cp.sqrt(squared(r))), lambda s: 2 * (np.sqrt(1 + s) - 1)),
    "tukey": (lambda r: cc.tukey(cp.norm(r, axis=1), 3), lambda s: 3 * (1 - np.maximum(1 - s / 9, 0) ** 3)),
    "huber": (lambda r: cp.sum(cp.huber(cp.norm(r, axis=1))), lambda s: np.where(s < 1, s, 2 * np.sqrt(s) - 1)),
    "huber in a loop": (
        lambda r: sum(cp.huber(cp.norm(r[k]) / SIGMA[k], 0.5) for k in range(30)),
        lambda s: np.where(s < SIGMA**2 / 4, s / SIGMA**2, np.sqrt(s) / SIGMA - 0.25),
    ),
    "under vmap": (lambda r: cp.sum(cc.vmap(lambda e: cp.log1p(cp.sum_squares(e)))(r)), np.log1p),
    "log1p": (lambda r: cp.sum(cp.log1p(squared(r))), np.log1p),
    "log in a loop": (lambda r: sum(cp.log(3 + cp.sum_squares(r[k])) for k in range(30)), lambda s: np.log(3 + s)),
    "an offset for each": (lambda r: SIGMA @ cp.sqrt(SIGMA + squared(r)), lambda s: SIGMA * np.sqrt(SIGMA + s)),
    "Parameters inside": (
        lambda r: cp.sum(cp.log(parameter(2.0) + squared(r) / parameter(3.0))),
        lambda s: np.log(2 + s / 3),
    ),
    "Welsch": (lambda r: cp.sum(1 - cp.exp(-squared(r) / 4)), lambda s: 1 - np.exp(-s / 4)),
    "Geman and McClure": (lambda r: cp.sum((s := squared(r)) / (4 + s)), lambda s: s / (4 + s)),
}


def residuals(seed, rows=30):
    rng, p = np.random.default_rng(seed), cp.Variable(3, value=[1.2, 0.8, 0.1])
    t = rng.uniform(0, 2, rows)
    data = np.c_[np.exp(-t), np.sin(t)] + 0.2 * rng.normal(size=(rows, 2)) + 3 * (rng.random((rows, 1)) < 0.15)
    return p, cp.vstack([p[0] * cp.exp(-p[1] * t), cc.sin(p[1] * t) + p[2]]).T - data


@pytest.mark.parametrize("name", SPELLINGS)
@np.errstate(all="ignore")
def test_each_spelling_is_a_fit_with_the_right_minimum(name):
    (p, r), (loss, rho) = residuals(0), SPELLINGS[name]
    problem = cp.Problem(cp.Minimize(loss(r)))
    model = split(problem.objective, [], Choices())
    assert model.is_fit and model.m == 61 and not model.kinks.lifted

    def cost(x):
        p.value = x
        return rho(np.sum(r.value**2, axis=1)).sum()

    x, d = np.array([1.2, 0.8, 0.1]), 1e-4 * np.array([1, -2, 1.0])
    point = model.at(x)
    H = point.hessian(point.slopes).plus(point.J, point.stiffness)
    assert point.objective == pytest.approx(cost(x))
    assert d @ (H @ d) == pytest.approx(cost(x + d) - 2 * cost(x) + cost(x - d), rel=1e-4)
    best, p.value = minimize(cost, x, method="Nelder-Mead", options={"xatol": 1e-9, "fatol": 1e-14}), x
    result = cc.solve(problem)
    assert result.status == "optimal" and p.value == pytest.approx(best.x, abs=1e-6)


@pytest.mark.parametrize("algorithm", ["prox-linear", "sqp", "barrier", "trust-region", "gauss-newton"])
def test_each_algorithm_takes_a_loss(algorithm):
    found = []
    for name in (algorithm, "auto"):
        p, r = residuals(1)
        found.append(cc.solve(cp.Problem(cp.Minimize(cc.cauchy(cp.norm(r, axis=1))), [p[0] <= 0.9]), algorithm=name))
    assert found[0].status == "optimal" and found[0].value == pytest.approx(found[1].value, rel=1e-9)


@pytest.mark.parametrize(
    "function", [cp.exp, cc.sin, cp.square, cp.sqrt, lambda s: -cp.log1p(s), lambda s: cp.log1p(s) / (1 + s)]
)
@np.errstate(all="ignore")
def test_what_is_not_smooth_rising_and_concave_is_no_loss(function):
    assert split(cp.Minimize(cp.sum(function(squared(residuals(0)[1])))), [], Choices()).h.scalar.convex


def test_a_block_at_exactly_zero_is_no_kink():
    points, centre = np.array([[0, 0], [1, 0], [0, 1], [9, 9.0]]), cp.Variable((1, 2), value=np.zeros((1, 2)))
    loss = cp.huber(cp.norm(points - centre, axis=1), 2)
    problem = cp.Problem(cp.Minimize(cp.sum(loss)))
    result = cc.solve(problem)
    assert result.manifold[loss].active == [0, 1, 2] and result.value == pytest.approx(problem.solve(cp.CLARABEL))


@pytest.mark.parametrize("spelling", ["scale as a Parameter", "Parameters inside"])
def test_the_derivative_by_the_scale_of_a_loss(spelling):
    p, r = residuals(2)
    problem = cp.Problem(cp.Minimize(SPELLINGS[spelling][0](r)))
    scale = problem.parameters()[0]
    slope, ends = cc.solve(problem).jacobian(p, scale), []
    for value in scale.value + np.array([1e-4, -1e-4]):
        scale.value = value
        ends.append(cc.solve(problem).point[p])
    assert slope == pytest.approx((ends[0] - ends[1]) / 2e-4, rel=1e-5)


@pytest.mark.parametrize(
    "spell", [lambda r, W: 0.5 * r @ W @ r, lambda r, W: r.T @ (W @ r) / 2, lambda r, W: (r * 0.5) @ W @ r]
)
def test_a_chi_square_is_a_sum_of_squares(spell):
    (p, r), W = residuals(3), np.eye(30) + 0.3 * (np.eye(30, k=1) + np.eye(30, k=-1))
    problem, first = cp.Problem(cp.Minimize(spell(r := r[:, 0], W) + p[2] ** 2)), p.value
    assert split(problem.objective, [], Choices()).is_fit
    value, p.value = cc.solve(problem).value, first
    assert value == pytest.approx(
        cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(np.linalg.cholesky(W).T @ r) / 2))).value
    )


@pytest.mark.parametrize("loss", [lambda r: cc.tukey(r, 0.1), lambda r: cp.sum(1 - cp.exp(-cp.square(r) * 1e3))])
def test_a_start_at_which_no_reading_pulls_is_not_optimal(loss):
    mean = cp.Variable(value=50.0)
    result = cc.solve(cp.Problem(cp.Minimize(loss(mean - np.array([1.0, 1.01, 1.02])))))
    assert result.status == "user_limit" or mean.value == pytest.approx(1.01)
