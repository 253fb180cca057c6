"""The route of `auto`, and the barrier path through second-order cones."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize
from support import hs71, oscillator, solved

import cvxcomp as cc


def flight(steps, seed=0):
    """A point mass under drag, whose thrust has a least and a largest size. Each burn costs its norm."""
    x, v, u = cp.Variable((steps + 1, 2)), cp.Variable((steps + 1, 2)), cp.Variable((steps, 2))
    x.value, v.value, u.value = np.zeros(x.shape), np.zeros(v.shape), np.tile([0.2, 1.0], (steps, 1))
    dt, goal = 4 / steps, np.random.default_rng(seed).uniform(1, 2, 2)
    motion = [
        x[1:] == x[:-1] + dt * v[:-1],
        v[1:] == v[:-1] + dt * (u - np.array([[0.0, 1.0]]) - 0.3 * cc.tanh(v[:-1])),
    ]
    ends = [x[0] == 0, v[0] == 0, x[-1] == goal, v[-1] == 0]
    thrust = cp.norm(u, axis=1)
    return cp.Problem(cp.Minimize(dt * cp.sum(thrust)), [*motion, *ends, thrust <= 2.5, thrust >= 0.2])


def fit(n):
    x = cp.Variable(n, value=np.zeros(n))
    return cp.Problem(cp.Minimize(cp.sum_squares(cc.sinh(x) - np.linspace(1, 2, n))))


def lasso(n):
    rng, x = np.random.default_rng(0), cp.Variable(n)
    return cp.Problem(cp.Minimize(cp.sum_squares(rng.normal(size=(50, n)) @ x - 1) + 9 * cp.norm1(x)))


def convex():
    x = cp.Variable(3)
    return cp.Problem(cp.Minimize(cp.sum(cp.exp(x)) + cp.norm1(x - 1)))


ROUTES = [
    (lambda: lasso(300), {}, "prox steps", {"working set"}),
    (convex, {}, "one convex solve", {"convex"}),
    (lambda: lasso(20), {}, "SQP steps: c is affine", {"sqp", "newton"}),
    (lambda: fit(40), {}, "SQP steps: the model is a fit", {"sqp", "newton"}),
    (lambda: oscillator(20, [0.0, 1.0]), {"mu": 1.0}, "SQP steps: there is no barrier path", {"sqp", "newton"}),
    (lambda: oscillator(20, [0.0, 1.0]), {}, "a barrier path: from 30", {"barrier"}),
    (lambda: flight(10), {}, "a barrier path: from 30", {"barrier"}),
    (lambda: hs71().build(), {}, "SQP steps: below 30", {"sqp", "newton"}),
    (lambda: hs71().build(), {"algorithm": "barrier"}, "a barrier path: you asked", {"barrier"}),
]


@pytest.mark.parametrize(("make", "options", "stage", "steps"), ROUTES)
def test_explain_and_the_log_name_the_stage_that_runs(make, options, stage, steps, capsys):
    problem = make()
    (line,) = (line for line in str(cc.explain(problem, **options)).splitlines() if line.split()[0] == "first")
    result = cc.solve(problem, verbose=True, **options)
    log = capsys.readouterr().out
    assert stage in line and f"first {stage}" in log and f" {result.history[1].step} step" in log.splitlines()[-1]
    assert result.status == "optimal" and result.history[1].step in steps


@pytest.mark.parametrize(
    ("make", "solver"),
    [
        (lambda: lasso(300), "prox"),
        (lambda: lasso(20), "interior"),
        (convex, cp.CLARABEL),
        (lambda: flight(10), "barrier"),
    ],
)
def test_the_result_names_what_took_its_steps(make, solver):
    assert cc.solve(make()).solver == solver


@pytest.mark.parametrize(
    ("cost", "options", "cause"),
    [
        (lambda x: cp.sum(cc.function(np.cosh)(x)), {}, "Python function"),
        (lambda x: cp.max(x**2 - x), {}, "has no barrier"),
        (lambda x: cp.sum(x**4), {"solver": cp.OSQP}, "solver is named"),
        (lambda x: cp.sum(x**4), {"penalty": 3.0}, "option penalty"),
    ],
)
def test_the_barrier_says_why_it_does_not_suit(cost, options, cause):
    with pytest.raises(cc.OptionError, match=cause):
        cc.solve(cp.Problem(cp.Minimize(cost(cp.Variable(2)))), algorithm="barrier", **options)


@pytest.mark.parametrize("seed", range(12))
def test_cones_of_several_sizes_against_clarabel(seed):
    rng, n, unit = np.random.default_rng(seed), 12 if seed % 2 else 120, 10.0 ** (seed % 5 - 2)
    x, inner = cp.Variable(n), rng.normal(size=n)

    def rows(count):
        return sp.random_array((count, n), density=3 / n, rng=rng) + sp.eye_array(count, n, k=int(rng.integers(4)))

    cones = []
    for width in (2, 3, 3, 7):
        A, a = rows(width), rng.normal(size=n) / n
        cones.append(cp.norm(A @ x / unit) <= a @ (x / unit - inner) + np.linalg.norm(A @ inner) + 0.1)
    groups = cp.norm(cp.reshape(x / unit - rng.normal(size=n), (3, n // 3), order="F"), axis=0)
    problem = cp.Problem(cp.Minimize(rng.uniform(0.5, 2, n // 3) @ groups + cp.sum(x / unit) / 4), cones)
    result = cc.solve(problem, algorithm="barrier")
    assert result.status == "optimal" and result.history[1].step == "barrier" and result.subproblems <= 2
    assert result.value == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize(("steps", "seed"), [(10, 0), (12, 1), (20, 2)])
def test_a_flight_against_sqp(steps, seed):
    result = cc.solve(flight(steps, seed))
    assert result.status == "optimal" and result.violation < 1e-8
    assert result.value == pytest.approx(cc.solve(flight(steps, seed), algorithm="sqp").value, rel=1e-6)


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("seed", range(3))
def test_the_largest_of_many_moduli(noise, seed):
    """Without noise, every norm ends at its kink."""
    rng, t = np.random.default_rng(seed), np.linspace(0, 2, 60)
    y = 2 * np.exp(1.3j * t) + noise * (rng.normal(size=60) + 1j * rng.normal(size=60))
    size, rate = cp.Variable(value=1.0), cp.Variable(value=1.0)
    result = solved(cp.max(cp.abs(size * (cc.cos(rate * t) + 1j * cc.sin(rate * t)) - y)))
    room = {"type": "ineq", "fun": lambda p: p[2] - abs(p[0] * np.exp(1j * p[1] * t) - y)}
    least = minimize(lambda p: p[2], [2, 1.3, 1], constraints=room, tol=1e-12).fun if noise else 0.0
    assert result.value == pytest.approx(least, abs=1e-8)
