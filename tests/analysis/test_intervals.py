"""Intervals by profiling, against closed forms and a profile in SciPy, and their coverage."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, stats

import cvxcomp as cc


def minimised(cost, constraints=()):
    return cc.solve(cp.Problem(cp.Minimize(cost), list(constraints)))


@pytest.mark.parametrize(
    "spell", [cp.sum_squares, cp.norm, lambda r: cp.log(cp.sum_squares(r)), lambda r: r @ r / 7 + 3]
)
@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_a_slope_has_students_interval(spell, origin):
    t, a, b = np.arange(9.0), cp.Variable(value=1.0 - origin), cp.Variable(value=1.0)
    y = 2 + 0.5 * t + np.random.default_rng(0).normal(size=9)
    line, result = stats.linregress(t, y), minimised(spell(a + b * (origin + t) - y))
    assert result.interval(b, 0.9) == pytest.approx(stats.t.interval(0.9, 7, line.slope, line.stderr), rel=1e-5)


@pytest.mark.parametrize("kind", [None, "chi-square"])
def test_a_nonlinear_fit_has_the_ends_of_its_profile(kind):
    s = np.array([0.2, 0.5, 1, 2, 3, 5.0])
    y, (top, half) = (
        10 * s / (2 + s) + 0.4 * np.random.default_rng(1).normal(size=6),
        (cp.Variable(value=3.0) for _ in "ab"),
    )
    problem = cp.Problem(cp.Minimize(cp.sum_squares((top * s / (half + s) - y) / 0.4)))
    result, estimate = cc.solve(problem), half.value

    def excess(value):
        shape = s / (value + s)
        rise = np.sum((shape * (shape @ y) / (shape @ shape) - y) ** 2) / 0.16 - result.value
        return rise - (stats.chi2.ppf(0.95, 1) if kind else result.value / 4 * stats.f.ppf(0.95, 1, 4))

    expected = optimize.brentq(excess, 1e-3, estimate), optimize.brentq(excess, estimate, 1e3)
    assert result.interval(half, kind=kind) == pytest.approx(expected, rel=1e-5)
    assert result.interval(cp.log(half), kind=kind) == pytest.approx(np.log(expected), rel=1e-4, abs=1e-5)
    assert half.value == estimate and problem.value == result.value


def test_a_side_that_the_data_leave_open():
    s = np.array([0.1, 0.2, 0.3, 0.4, 0.5])
    y, top = 10 * s / (3 + s) + 0.05 * np.random.default_rng(3).normal(size=5), cp.Variable(value=9.0)
    for bounds, end in ((None, np.inf), ([0, 40], 40)):
        half = cp.Variable(value=2.0, bounds=bounds)
        low, high = minimised(cp.sum_squares((top * s / (half + s) - y) / 0.1)).interval(half, kind="chi-square")
        assert 0 < low < half.value and high == end
    a, b = cp.Variable(value=1.0), cp.Variable(value=1.0)
    assert minimised(cp.sum_squares((a + b) * s - y)).interval(a) == (-np.inf, np.inf)


def test_an_upper_limit_on_a_signal():
    """No event is seen above a background, so the limit is half the critical chi-square."""
    signal = cp.Variable(nonneg=True)
    assert minimised(signal + 2).interval(signal, kind="likelihood") == pytest.approx((0, 3.841459 / 2), rel=1e-5)


def test_a_better_fit_on_the_way_is_reported():
    x = cp.Variable(value=11.0)
    result = minimised(0.3 * cp.square((x - 10) ** 2 - 1) + 0.2 * x)
    with pytest.warns(cc.DerivativeWarning, match="better fit"):
        result.interval(x, kind="likelihood")


def squares(rng, count):
    t, p, y = np.linspace(0, 4, 10), cp.Variable(2, value=[2.0, 1.0]), cp.Parameter(10)
    return (
        cp.sum_squares(p[0] * cp.exp(-p[1] * t) - y),
        y,
        2 * np.exp(-t) + 0.1 * rng.normal(size=(count, 10)),
        p[1],
        1,
        None,
    )


def blocks(rng, count):
    centre, points = cp.Variable((1, 2), value=np.zeros((1, 2))), cp.Parameter((60, 2))
    data = rng.normal(size=(count, 60, 2)) * np.where(rng.random((count, 60, 1)) < 0.1, 10, 1)
    return cc.cauchy(cp.norm(points - centre, axis=1), 2), points, data, centre[0, 0], 0, None


def likelihood(rng, count):
    shape, rate, x = cp.Variable(value=2.0), cp.Variable(value=1.0), cp.Parameter(60)
    cost = 60 * (cc.gammaln(shape) - shape * cp.log(rate)) - (shape - 1) * cp.sum(cp.log(x)) + rate * cp.sum(x)
    return cost, x, rng.gamma(2.5, size=(count, 60)), shape, 2.5, "likelihood"


def breakpoint_(rng, count):
    x, p, y = np.arange(31.0), cp.Variable(3, value=[2, 1, 14.5]), cp.Parameter(31)
    data = 2 + 0.8 * np.maximum(x - 14.3, 0) + 0.5 * rng.normal(size=(count, 31))
    return cp.sum_squares(p[0] + p[1] * cp.pos(x - p[2]) - y), y, data, p[2], 14.3, None


def coverage(build, count):
    """The shares of intervals that hold the truth: by the standard error, and by the profile."""
    cost, parameter, data, of, truth, kind = build(np.random.default_rng(0), count)
    (variable, *_), held = of.variables(), []
    for result in cc.batch(cp.Problem(cp.Minimize(cost)), {parameter: data}):
        variable.value, (low, high) = result.point[variable], result.interval(of, kind=kind)
        quantile = stats.t.ppf(0.975, parameter.size - variable.size)
        held.append([abs(of.value - truth) <= quantile * result.standard_error(of, kind), low <= truth <= high])
    return np.mean(held, axis=0)


@pytest.mark.parametrize("build", [squares, blocks, likelihood, breakpoint_])
def test_nominal_intervals_cover_the_truth(build):
    """Of 200 samples, 190 are expected, with a deviation of 3.1."""
    assert coverage(build, 200) == pytest.approx([0.95, 0.95], abs=0.046)
