"""Curves and likelihoods as scientists write them, held to SciPy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import optimize, special, stats
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import cvxcomp as cc

T, NOISE = np.linspace(0, 6, 40), 0.02 * np.random.default_rng(0).normal(size=40)
SPLINE = np.linspace(-3, 9, 25), np.exp(-((np.linspace(-3, 9, 25) - 2) ** 2))
VOIGT = special.voigt_profile


def stretched(p, t):
    return p[0] * cp.exp(-cc.power(t / p[1], p[2]))


def stretched_in_numpy(p):
    return p[0] * np.exp(-((T / p[1]) ** p[2]))


def parts(z, library):
    return library.hstack([library.real(z)[:20], library.imag(z)[20:]])


# The curve, the same in NumPy, and the truth.
WAVE = cc.function(lambda a, b: np.sin(a) * b**2, lambda a, b: (np.cos(a) * b**2, 2 * np.sin(a) * b), elementwise=True)
CURVES = {
    "Hill": (lambda p: p[0] / (1 + cc.power(T / p[1], p[2])), lambda p: p[0] / (1 + (T / p[1]) ** p[2]), [3, 2, 0.7]),
    "stretched": (lambda p: stretched(p, T), stretched_in_numpy, [3, 2, 0.6]),
    "times as a Parameter": (lambda p: stretched(p, cp.Parameter(40, value=T)), stretched_in_numpy, [3, 2, 0.6]),
    "under vmap": (lambda p: cc.vmap(stretched, (None, 0))(p, T), stretched_in_numpy, [3, 2, 1.6]),
    "critical": (
        lambda p: p[0] * cc.power(cp.pos(1 - T / p[1]), p[2]),
        lambda p: p[0] * np.maximum(1 - T / p[1], 0) ** p[2],
        [3, 4.1, 1.3],
    ),
    "log-gamma": (
        lambda p: p[0] * cc.gammaln(p[1] + p[2] * T),
        lambda p: p[0] * special.gammaln(p[1] + p[2] * T),
        [1, 0.5, 0.7],
    ),
    "template": (
        lambda p: p[0] * cc.interp(p[2] * T - p[1], *SPLINE),
        lambda p: p[0] * CubicSpline(*SPLINE)(p[2] * T - p[1]),
        [3, 0.5, 1],
    ),
    "phase": (
        lambda p: parts(p[0] * cc.exp((1j * p[1] - p[2]) * T), cp),
        lambda p: parts(p[0] * np.exp((1j * p[1] - p[2]) * T), np),
        [3, 2, 0.3],
    ),
    "ufunc": (
        lambda p: 9 * cc.function(VOIGT)(T - p[0], p[1], p[2]),
        lambda p: 9 * VOIGT(T - p[0], p[1], p[2]),
        [3, 0.6, 0.4],
    ),
    "by entry, with slopes": (
        lambda p: p[0] * WAVE(p[1] * T, 1 + p[2] * T),
        lambda p: p[0] * np.sin(p[1] * T) * (1 + p[2] * T) ** 2,
        [2, 1, 0.1],
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_has_scipys_estimates_and_errors(name):
    ours, theirs, truth = CURVES[name]
    y, p = theirs(truth) + NOISE, cp.Variable(3, value=1.1 * np.array(truth))
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares((curve := ours(p)) - y))))
    best, C = optimize.curve_fit(lambda _, *p: theirs(p), T, y, truth, method="trf", jac="3-point", ftol=1e-14)
    assert result.status == "optimal" and p.value == pytest.approx(best, rel=1e-5)
    assert result.covariance(p) == pytest.approx(C, rel=1e-3) and curve.value == pytest.approx(theirs(p.value))


def test_a_function_by_entry_is_called_as_often_at_any_length():
    counts = []
    for length in (200, 20_000):
        t, p, calls = np.linspace(0, 6, length), cp.Variable(2, value=[2.7, 0.5]), []
        peak = cc.function(lambda x, s, calls=calls: calls.append(1) or VOIGT(x, s, 0.4), elementwise=True)
        cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(peak(t - p[0], p[1]) - VOIGT(t - 3, 0.6, 0.4)))))
        counts.append(len(calls))
        assert p.value == pytest.approx([3, 0.6])
    assert counts[1] <= 1.5 * counts[0] <= 100


@pytest.mark.parametrize("seed", range(3))
def test_a_shape_passes_through_its_removable_pole(seed):
    x = stats.genextreme.rvs(0.2, 30, 5, size=200, random_state=seed)
    centre, shape, scale = cp.Variable(value=x.mean()), cp.Variable(value=0.1), cp.Variable(value=x.std(), pos=True)
    z = 1 + shape * (x - centre) / scale
    cost = 200 * cp.log(scale) + (1 + 1 / shape) * cp.sum(cp.log(z)) + cp.sum(cc.power(z, -1 / shape))
    result, best = cc.solve(cp.Problem(cp.Minimize(cost))), stats.genextreme.fit(x, 0.2, loc=30, scale=5)
    assert result.status == "optimal" and shape.value == pytest.approx(-best[0], abs=1e-4) and result.iterations <= 25


def test_a_true_pole_is_still_not_crossed():
    x = cp.Variable(value=3.0)
    cc.solve(cp.Problem(cp.Minimize(cp.square(x + 2) + 0.01 * cp.square(1 / x))))
    assert x.value > 0


@pytest.mark.parametrize("told", [True, False])
@pytest.mark.parametrize("noise", ["rounding", "steps"])
def test_a_noisy_simulation_ends_with_error_bars(noise, told):
    calls = []

    def simulate(k, rtol=1e-6):
        calls.append(1)
        if noise == "rounding":
            return np.round(k[0] / (1 + k[1] * T) / rtol) * rtol
        return solve_ivp(lambda t, y: -k[1] * y**2 / k[0], (0, 6), [k[0]], "LSODA", T, rtol=rtol, atol=rtol).y[0]

    y, k = 3 / (1 + 0.7 * T) + NOISE, cp.Variable(2, value=[2.0, 1.0])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cc.function(simulate, rtol=1e-6 * told)(k) - y)))
    with pytest.warns(cc.AccuracyWarning, match="noise of simulate") if told or noise == "rounding" else np.errstate():
        result = cc.solve(problem)
    used, (best, C) = len(calls), optimize.curve_fit(lambda t, a, b: a / (1 + b * t), T, y)
    assert "+/-" in str(result) and result.covariance(k) == pytest.approx(C, rel=0.02)
    assert np.abs(k.value - best) / np.sqrt(C.diagonal()) == pytest.approx(0, abs=0.02)
    assert len(calls) == used <= (35 if told else 90)


@pytest.mark.parametrize("spoil", [lambda f, v: f + 1e-7 * np.sin(1e9 * v @ [1, 0.7]), lambda f, v: np.round(f, 7)])
def test_a_noisy_objective_that_is_no_fit(spoil):
    x = cp.Variable(2, value=[2.0, 3.0])
    noisy = cc.function(lambda v: spoil(np.cosh(v - 1).sum(), v), rtol=1e-7)
    assert cc.solve(cp.Problem(cp.Minimize(noisy(x)))).status in ("optimal", "optimal_inaccurate")
    assert x.value == pytest.approx([1, 1], abs=2e-4)


@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
@pytest.mark.parametrize("tol", [1e-8, 1e-4, 1e-2])
@pytest.mark.parametrize("noise", [1e-9, 1e-7, 1e-5, 1e-4])
@pytest.mark.parametrize("whole", [False, True])
def test_noise_is_not_taken_for_curvature(noise, tol, whole):
    x, t = cp.Variable(2, value=[3.0, 2.0]), np.linspace(0, 1, 5)

    def misses(v):
        return v[0] * np.exp(v[1] * t) * (1 + noise * np.sin(1e9 * (v[0] + t * v[1]))) - np.exp(t)

    cost = cc.function(lambda v: misses(v) @ misses(v))(x) if whole else cp.sum_squares(cc.function(misses)(x))
    result = cc.solve(cp.Problem(cp.Minimize(cost)), tol=tol)
    assert x.value == pytest.approx([1, 1], abs=0.1) or (result.status == "user_limit" and "rtol" in result.reason)


def test_the_approximate_loggamma_is_named():
    a = cp.Variable(pos=True)
    with pytest.warns(cc.AccuracyWarning, match="gammaln"):
        cc.solve(cp.Problem(cp.Minimize(cp.sum(cp.loggamma(a * np.ones(2))) - a)))
    cc.solve(cp.Problem(cp.Minimize(cc.gammaln(a))))
    assert special.digamma(a.value) == pytest.approx(0, abs=1e-8)


def test_faults_in_the_data_get_advice_that_works():
    (a, b), dose, counts = (cp.Variable(value=1.0) for _ in "ab"), np.array([0, 1, 2, 4.0]), np.array([0, 3, 8, 24])
    rate = a * cc.power(dose, b)
    with pytest.raises(cc.ModelError, match="Entry 0 of log.*Leave such readings out") as error:
        cc.solve(cp.Problem(cp.Minimize(cp.sum(rate) - counts @ cp.log(rate))))
    assert ".value" not in str(error.value)
    assert cc.solve(cp.Problem(cp.Minimize(cp.sum(rate) - counts[1:] @ cp.log(rate[1:])))).status == "optimal"

    y = np.ma.masked_array([1.0, 3, 99], [0, 0, 1])
    with pytest.raises(cc.ModelError, match=r"filled\(0\)"):
        cc.function(lambda a: a - y)(a)
    cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(cc.function(lambda a: (a - y).filled(0))(a)))))
    assert a.value == pytest.approx(2)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: cc.interp(1.0, [0, 2, 1], [0, 1, 2]), "increasing"),
        (lambda: cc.interp(1.0, [0, 1, 2], cp.Variable(3)), "constant"),
        (lambda: cc.function(np.sin, rtol=-1), "rtol"),
        (lambda: cc.function(np.sin, shape=3, elementwise=True), "leave out"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(cc.ModelError, match=message):
        call()
