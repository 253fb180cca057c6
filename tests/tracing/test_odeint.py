"""`odeint` against closed forms, differences and SciPy."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import cvxcomp as cc
from cvxcomp.model.split import Choices, split


def predators(x, t, k):
    return [x[0] * (k[0] - k[1] * x[1]), x[1] * (k[2] * x[0] - k[3])]


def robertson(x, t, k):
    first, second, third = 0.04 * k[0] * x[0], 3e7 * k[1] * x[1] ** 2, 1e4 * k[2] * x[1] * x[2]
    return [third - first, first - second - third, second]


# The rates, the first state, the times, the true constants, a start, and the size of each state.
SYSTEMS = {
    "predators": (predators, [2.0, 1.0], np.linspace(0, 8, 25), [1.1, 0.6, 0.4, 0.9], [1.0, 0.5, 0.5, 1.0], [1, 1]),
    "stiff": (robertson, [1.0, 0, 0], np.append(0, np.logspace(-3, 4, 20)), [1, 1, 1], [2.0, 0.5, 3], [1, 3e-5, 1]),
}


def simulated(f, x0, times, k):
    return solve_ivp(lambda t, x: f(x, t, k), times[[0, -1]], x0, "LSODA", times, rtol=1e-12, atol=1e-16).y.T


@pytest.mark.parametrize("rtol", [1e-4, 1e-8, 1e-11])
@pytest.mark.parametrize("times", [np.linspace(0, 30, 7), np.linspace(2, -3, 4), 1.7e9 + np.array([0, 0, 1, 5.0])])
def test_an_oscillator_meets_the_tolerance(times, rtol):
    x = cc.odeint(lambda x, t, w: [w * x[1], -w * x[0]], [0.0, 1e-6], times, (cp.Variable(value=3.0),), rtol)
    angles = 3 * (times - times[0])
    assert x.value == pytest.approx(1e-6 * np.column_stack([np.sin(angles), np.cos(angles)]), abs=1e-6 * rtol)


def test_the_rates_may_read_the_time_and_a_parameter():
    force, times = cp.Parameter(), np.linspace(1, 4, 5)
    x, first = cc.odeint(lambda x, t: force * cc.cos(t), x0 := cp.Variable(), times), np.sin(times) - np.sin(1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x)))
    for force.value in (1.0, -3.0):
        result = cc.solve(problem)
        assert x0.value == pytest.approx(-force.value * first.mean())
        assert result.jacobian(x0, force) == pytest.approx(-first.mean())


@pytest.mark.parametrize("name", SYSTEMS)
def test_derivatives_by_the_constants_and_the_first_state_match_differences(name):
    f, x0, times, _, start, sizes = SYSTEMS[name]
    first, k = cp.Variable(len(x0)), cp.Variable(len(start))
    states = cc.odeint(f, cp.multiply(first, sizes), times, (k,), rtol=1e-10) / np.array([sizes])
    model, rng = split(cp.Minimize(cp.sum_squares(states)), [], Choices()), np.random.default_rng(0)
    x, d, y = rng.uniform(0.5, 1.5, model.n), rng.normal(size=model.n), rng.normal(size=model.m)
    here, ahead, behind = (model.at(x + t * d) for t in (0, 1e-5, -1e-5))
    assert here.J @ d == pytest.approx((ahead.c - behind.c) / 2e-5, rel=1e-5, abs=1e-6)
    assert here.hessian(y) @ d == pytest.approx((y @ ahead.J - y @ behind.J) / 2e-5, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("name", SYSTEMS)
def test_a_fit_has_scipys_estimates_and_errors(name):
    f, x0, times, truth, start, sizes = SYSTEMS[name]
    data = simulated(f, x0, times, truth) / sizes + 0.01 * np.random.default_rng(0).normal(size=(times.size, len(x0)))
    k = cp.Variable(len(start), value=start)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cc.odeint(f, x0, times, (k,)) / np.array([sizes]) - data)))
    result = cc.solve(problem)
    peer = least_squares(
        lambda k: np.ravel(simulated(f, x0, times, k) / sizes - data), truth, "3-point", diff_step=1e-4, xtol=1e-12
    )
    errors = np.sqrt(np.diag(np.linalg.inv(peer.jac.T @ peer.jac)) * 2 * peer.cost / (data.size - k.size))
    assert result.status == "optimal" and k.value == pytest.approx(peer.x, rel=1e-5)
    assert result.standard_error(k) == pytest.approx(errors, rel=1e-3)
    assert pickle.loads(pickle.dumps(problem)).objective.value == pytest.approx(result.value)


@pytest.mark.parametrize("algorithm", ["auto", "prox-linear"])
def test_a_trial_that_blows_up_is_rejected(algorithm):
    """x = 1 / (1 - k t) has a pole before the last time once k reaches one."""
    k, times = cp.Variable(value=1.5), np.linspace(0, 1, 6)
    x = cc.odeint(lambda x, t, k: k * x**2, 1.0, times, (k,))
    assert x.value[:4] == pytest.approx(1 / (1 - 1.5 * times[:4]), rel=1e-7) and np.isnan(x.value[4:]).all()
    k.value = 0.1
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 1 / (1 - 0.98 * times)))), algorithm=algorithm)
    assert result.status == "optimal" and k.value == pytest.approx(0.98)


def test_a_kink_in_the_rates():
    """A tank fills at the rate k until it holds 1, and then at k / x."""
    k, times = cp.Variable(value=0.5), np.array([0, 0.5, 2, 4])
    x = cc.odeint(lambda x, t: k / cp.maximum(x, 1), 0.0, times)
    exact = np.where(0.8 * times < 1, 0.8 * times, np.sqrt(np.abs(1.6 * times - 1)))
    assert cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - exact)))).status == "optimal"
    assert k.value == pytest.approx(0.8, rel=1e-7)


@pytest.mark.parametrize(
    "arguments, message",
    [
        ((lambda x, t: x[0], [1, 2], [0, 1]), r"shape \(\), and its state has \(2,\)"),
        ((lambda x, t: x, 1, [0, 2, 1]), "rises or falls"),
        ((lambda x, t: x, 1, cp.Variable(2)), "free duration"),
        ((lambda x, t, k: x, 1, [0, 1], cp.Variable()), "must be a tuple"),
        ((lambda x, t: x, 1, [0, 1], (), 0.0), "rtol"),
        ((lambda x, t: x if t < 1 else -x, 1, [0, 2]), "at line .* branches"),
    ],
)
def test_bad_use_is_explained(arguments, message):
    with pytest.raises(cc.ModelError, match=message):
        cc.odeint(*arguments)


@pytest.mark.parametrize("a", np.linspace(0.25, 0.35, 40))
def test_a_kink_is_found_wherever_it_lies_in_a_step(a):
    times, b = np.linspace(0, 6, 20), 0.2 / a
    crossing = np.log((1 + b) / b) / a
    exact = np.where(times < crossing, 1 - b + (1 + b) * np.exp(-a * times), 1 + b - b * np.exp(a * (times - crossing)))
    assert cc.odeint(lambda x, t: -a * cp.abs(x - 1) - 0.2, 2.0, times).value == pytest.approx(exact, abs=5e-7)


def test_a_tank_that_runs_empty_has_a_value():
    times = np.linspace(0, 5, 12)
    level = cc.odeint(lambda x, t: -0.45 * cp.sqrt(cp.pos(x)), 1.0, times)
    assert level.value == pytest.approx(np.maximum(1 - 0.225 * times, 0) ** 2, abs=1e-7)


def test_a_trial_with_a_huge_frequency_is_rejected():
    times, p = np.linspace(0, 20, 15), cp.Variable(2, value=[1e-3, 5])
    x = cc.odeint(lambda x, t: [x[1], p[0] - p[1] ** 2 * x[0]], [0, 0], times)[:, 0]
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 2 / 25 * (1 - np.cos(5 * times))))))
    assert result.status == "optimal" and result.value < 1e-15
