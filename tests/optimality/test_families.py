"""Ordinary fits and engineering models, each kind with other curves, data, units and starts."""

import cvxpy as cp
import families
import numpy as np
import pytest
from scipy.optimize import least_squares, minimize
from support import solved

import cvxcomp as cc


def assert_right(problem, value, most=400):
    result = cc.solve(problem)
    assert result.status == "optimal" and result.iterations <= most, result
    assert [result.value, problem.objective.value] == pytest.approx([value, value], rel=1e-5)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("loss", families.LOSSES)
@pytest.mark.parametrize("curve", [*families.RATIONAL, *families.EXPONENTIAL])
def test_a_fit_from_ones_is_scipys_from_the_truth(curve, loss, seed):
    assert_right(*families.fit(curve, loss, 2 * seed))


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 52, 122])
@pytest.mark.parametrize("make", [families.trip, families.glide, families.tank])
def test_a_flat_point_of_the_violation_is_not_infeasible(make, seed):
    assert_right(*make(seed))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("make", [families.projector, families.frame, families.sphere_twice])
def test_dependent_equalities_do_not_crawl(make, seed):
    assert_right(*make(seed), most=80)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("make", [families.dome, families.clearance, families.arcsine])
def test_a_solution_on_a_curved_edge_has_a_value(make, seed):
    assert_right(*make(seed))


def test_no_iterate_crosses_a_pole():
    problem, _ = families.fit("saturation", "cauchy", 1)
    half = problem.variables()[1]
    assert all(row.point[half] > -0.05 for row in cc.solve(problem).history if row.accepted)


@pytest.mark.parametrize("start", [1.0, 0.3])
def test_a_pole_is_crossed_once_its_side_has_shown_no_solution(start):
    x = cp.Variable(value=start)
    solved((cc.sin(x) / x - 2 / np.pi) ** 2 + (x + np.pi / 2) ** 2)  # the pole at zero is removable
    assert x.value == pytest.approx(-np.pi / 2)
    x.value = start
    solved(cp.square(1 / x + 0.5) + cp.square(x + 2))


@pytest.mark.parametrize("algorithm", ["auto", "sqp"])
@pytest.mark.parametrize("background", [False, True])
@pytest.mark.parametrize(
    ("seed", "loss"), [(s, cp.sum_squares) for s in (0, 1, 2, 5, 18)] + [(s, cc.soft_l1) for s in (1, 3)]
)
def test_a_valley_that_falls_for_ever_is_not_optimal(seed, loss, background, algorithm):
    """The data curve upward, and with positive parameters the curve cannot: its best fit lies at infinity."""
    rng, t = np.random.default_rng(seed), np.linspace(0.2, 10, 25)
    y = 10 ** rng.uniform(0, 2) * (t + 0.02 * t**2 * (-1 if background else 1) + background * -1e-3 * t**3)
    top, half, slope = (cp.Variable(value=value, nonneg=value > 1) for value in (2.0, 50.0, 1.0))
    problem = cp.Problem(cp.Minimize(loss(top * t / (half + t) + background * slope * t - y)))
    result = cc.solve(problem, algorithm=algorithm, max_iter=300)
    assert result.status == "user_limit"


def test_a_large_solution_that_is_not_isolated_is_no_runaway():
    t, a, b = np.linspace(1, 2, 9), cp.Variable(value=1.0), cp.Variable(value=1.0)
    y = 1e9 * t + 1e7 * np.cos(9 * t)
    solved(cp.sum_squares(a * b * t - y))
    assert a.value * b.value == pytest.approx(t @ y / (t @ t))


def test_a_ray_of_solutions_is_no_runaway():
    t, a, b = np.linspace(1, 2, 9), cp.Variable(value=1.0), cp.Variable(value=1.0)
    y = 1e7 * t + 1e5 * np.cos(9 * t)
    solved(cp.sum_squares(a * t / b - y), [b >= 1e4])
    assert a.value / b.value == pytest.approx(t @ y / (t @ t))


SPELLED = {
    cc.cauchy: lambda u: cp.log1p(u**2),
    cc.soft_l1: lambda u: 2 * (cp.sqrt(1 + u**2) - 1),
    cc.tukey: lambda u: (1 - cp.power(1 - cp.minimum(u**2, 1), 3)) / 3,
}


@pytest.mark.parametrize("loss", SPELLED)
@pytest.mark.parametrize("seed", range(3))
def test_a_loss_by_name_and_spelled_out(loss, seed):
    rng, t, scale = np.random.default_rng(seed), np.linspace(0, 3, 30), cp.Parameter(value=2.0)
    y = 2 * np.exp(-0.7 * t) + 0.03 * rng.normal(size=30) + 3 * (np.arange(30) % 9 == 4)
    p = cp.Variable(2, value=[1.8, 0.6])
    r = p[0] * cp.exp(-p[1] * t) - y
    named = cp.Problem(cp.Minimize(loss(r, scale)))
    cc.solve(named)
    scale.value, p.value = 0.4, [1.8, 0.6]
    found, first = cc.solve(named).value, p.value
    p.value = [1.8, 0.6]
    assert solved(0.16 * cp.sum(SPELLED[loss](r / 0.4))).value == pytest.approx(found)
    assert p.value == pytest.approx(first, abs=1e-6)
    if loss is cc.tukey:
        best = minimize(lambda q: loss(q[0] * np.exp(-q[1] * t) - y, 0.4).value, [2, 0.7], tol=1e-10)
    else:
        best = least_squares(lambda q: q[0] * np.exp(-q[1] * t) - y, [2, 0.7], loss=loss.__name__, f_scale=0.4)
    assert first == pytest.approx(best.x, abs=1e-4)


def test_a_start_that_tukeys_loss_cannot_see_is_no_solution():
    x = cp.Variable(value=0.0)
    result = cc.solve(cp.Problem(cp.Minimize(cc.tukey(x - np.array([777.0, 777.5]), 1.0))))
    assert result.status == "user_limit" and "plateau" in result.reason


@pytest.mark.parametrize("scale", [0.0, np.ones(3), cp.Variable()])
def test_a_bad_scale_is_named(scale):
    with pytest.raises(ValueError, match="scale|broadcast"):
        cc.cauchy(cp.Variable(2), scale)


@pytest.mark.parametrize("algorithm", ["auto", "prox-linear", "sqp", "trust-region"])
@pytest.mark.parametrize(
    "penalty",
    [
        lambda x: (cp.norm1(x), []),
        lambda x: (cc.mcp(x, 1.0, 3.0), []),
        lambda x: (cp.sum(cp.log(1 + cp.abs(x))), []),
        lambda x: (0, [cp.norm1(x) <= 1]),
        lambda x: (cp.sum(cp.norm(cp.reshape(x, (2, 3), order="F"), axis=0)), []),
    ],
)
def test_zeros_and_bounds_are_exact(penalty, algorithm):
    A = np.eye(6) + 0.02 * np.random.default_rng(0).normal(size=(6, 6))
    x = cp.Variable(6, value=np.full(6, 0.1))
    term, constraints = penalty(x)
    fit = cp.sum_squares(cc.sinh(A @ x) - [3, -2, 0.1, -0.05, 0.02, 0.1])
    solved(fit + term, [*constraints, x[0] <= 0.3], algorithm=algorithm, tol=1e-7)
    assert x.value[0] == 0.3 and list(x.value[2:]) == [0, 0, 0, 0]
