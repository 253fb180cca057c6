"""`traced`, `vmap` and `scan`, each held to the same model written out."""

import copy
import inspect
import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import minimize

import cvxcomp as cc
from cvxcomp.model.split import Choices, split

DT, GAIN = 0.1, cp.Parameter(value=0.7)
BODIES = {
    "pendulum": lambda x, u: x + DT * cp.hstack([x[1], u[0] - cc.sin(x[0]) - u[1] * x[1]]),
    "parameter": lambda x, u: GAIN * cc.tanh(x) + cp.multiply(u, u) / 5,
    "quotient": lambda x, u: cp.hstack([x[0] / (2 + x[1] ** 2), cp.exp(-(u @ x) / 9)]),
    "matrix": lambda x, u: cc.sin(cp.vstack([x, u]).T @ x) / 2,
    "kinks": lambda x, u: cp.maximum(x, u) / 2 + cp.norm(u) / 9 - cp.abs(x[0]) / 5,
    "affine": lambda x, u: np.array([[0.9, 0.1], [0.0, 0.8]]) @ x + u,
}
SMOOTH = [name for name in BODIES if name != "kinks"]


def rollout(step, x0, U):
    states = [x0]
    for k in range(U.shape[0]):
        states.append(step(states[-1], U[k]))
    return cp.vstack(states)


def side_by_side(step, X, U):
    return cp.vstack([step(X[k], U[k]) for k in range(U.shape[0])])


SPELLINGS = {
    "nested": (lambda f, X, U: rollout(cc.traced(f), X[0], U), lambda f, X, U: rollout(f, X[0], U)),
    "loop": (lambda f, X, U: side_by_side(cc.traced(f), X, U), side_by_side),
    "vmap": (lambda f, X, U: cc.vmap(f)(X, U), side_by_side),
    "columns": (lambda f, X, U: cc.vmap(f, (1, -1))(X.T, U.T), side_by_side),
    "scan": (lambda f, X, U: cc.scan(f, X[0], U), lambda f, X, U: rollout(f, X[0], U)),
}


def variables(seed, steps=3):
    rng = np.random.default_rng(seed)
    return [cp.Variable((steps, 2), value=rng.uniform(-1, 1, (steps, 2))) for _ in range(2)]


def fit(expression, X, U):
    target = np.cos(np.arange(expression.size)).reshape(expression.shape)
    return cp.Problem(cp.Minimize(cp.sum_squares(expression - target) + cp.sum_squares(X) + cp.sum_squares(U)))


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("body", BODIES)
def test_values_and_solutions_are_those_of_the_model_written_out(body, spelling):
    found = []
    for build in SPELLINGS[spelling]:
        X, U = variables(0)
        expression = build(BODIES[body], X, U)
        start, result = expression.value, cc.solve(problem := fit(expression, X, U))
        assert result.status == "optimal" and result.value == pytest.approx(problem.objective.value, rel=1e-9)
        found.append(np.concatenate([start, X.value, U.value], axis=None))
    assert found[0] == pytest.approx(found[1], abs=1e-6)


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("body", SMOOTH)
def test_the_jacobian_and_the_hessian_match_differences(body, spelling):
    problem = fit(SPELLINGS[spelling][0](BODIES[body], *(pair := variables(1))), *pair)
    model, rng = split(problem.objective, [], Choices()), np.random.default_rng(2)
    x, d, y = rng.uniform(-1, 1, model.n), rng.normal(size=model.n), rng.normal(size=model.m)
    with np.errstate(divide="ignore"):
        here, ahead, behind = (model.at(x + t * d) for t in (0, 1e-6, -1e-6))
    assert here.J @ d == pytest.approx((ahead.c - behind.c) / 2e-6, abs=1e-7)
    assert here.hessian(y) @ d == pytest.approx((y @ ahead.J - y @ behind.J) / 2e-6, abs=1e-6)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_parameters_error_bars_and_derivatives_of_the_solution(spelling):
    found = []
    for build in SPELLINGS[spelling]:
        X, U = variables(3)
        problem, GAIN.value = fit(build(BODIES["parameter"], X, U), X, U), 0.3
        cc.solve(problem)
        GAIN.value = 0.7
        result = cc.solve(problem)
        found.append(np.concatenate([U.value, result.jacobian(U, GAIN), result.standard_error(U)], axis=None))
    assert found[0] == pytest.approx(found[1], rel=1e-5, abs=1e-7)


def test_a_kink_in_a_body_has_its_manifold():
    x, targets = cp.Variable(4, value=np.ones(4)), np.array([0.1, 2.0, -0.2, 3.0])
    costs = cc.vmap(lambda v, a: cp.abs(cc.sin(v)) + (v - a) ** 2)(x, targets)
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(costs))), algorithm="sqp")
    assert x.value[[0, 2, 3]] == pytest.approx([0, 0, np.pi], abs=1e-12)
    assert result.manifold[costs].active == [0, 2, 3]


def test_the_cost_of_nested_steps_is_linear():
    """Written out, each step would double the size of the tree."""
    step, u = cc.traced(lambda x, v: x + DT * (v - x**3)), cp.Variable(60, value=np.zeros(60))
    x = 1.0
    for k in range(60):
        x = step(x, u[k])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(u)), [x == 0])
    assert cc.solve(problem).status == "optimal" and problem.constraints[0].violation() < 1e-9
    assert len(str(problem)) < 5000


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
def test_a_copy_solves_alike(spelling, duplicate):
    problem = fit(SPELLINGS[spelling][0](BODIES["parameter"], *(pair := variables(4))), *pair)
    twin = duplicate(problem)
    assert cc.solve(twin).value == pytest.approx(cc.solve(problem).value, rel=1e-10)
    assert duplicate(problem).objective.value == pytest.approx(problem.value)


def test_many_starts_find_the_frequency_of_a_recurrence():
    def turn(x, angle):
        return cp.hstack([x[0] * cc.cos(angle) - x[1] * cc.sin(angle), x[0] * cc.sin(angle) + x[1] * cc.cos(angle)])

    angle = cp.Variable(bounds=[0, 3])
    loss = cp.sum_squares(cc.scan(turn, [1.0, 0.0], 12, args=(angle,))[:, 0] - np.cos(2.2 * np.arange(13)))
    assert cc.solve(cp.Problem(cp.Minimize(loss)), starts=12).status == "optimal"
    assert angle.value == pytest.approx(2.2)


def test_a_garch_likelihood_over_2000_days():
    rng, variance, returns = np.random.default_rng(0), 1.0, []
    for _ in range(2000):
        returns.append(np.sqrt(variance) * rng.normal())
        variance = 0.05 + 0.1 * returns[-1] ** 2 + 0.85 * variance
    squares = np.square(returns)

    def likelihood(p):
        v = [1.0]
        for square in squares[:-1]:
            v.append(p[0] + p[1] * square + p[2] * v[-1])
        return np.sum(np.log(v) + squares / v)

    p = cp.Variable(3, bounds=[1e-6, 1], value=[0.1, 0.2, 0.6])
    v = cc.scan(lambda v, square: p[0] + p[1] * square + p[2] * v, 1.0, squares[:-1])
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(cp.log(v) + squares / v)), [p[1] + p[2] <= 1]))
    peer = minimize(likelihood, [0.05, 0.1, 0.85], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9})
    assert result.status == "optimal" and p.value == pytest.approx(peer.x, abs=1e-5)
    assert result.value == pytest.approx(likelihood(p.value), rel=1e-12)


def test_a_stopped_scan_reports_the_value_of_its_simulation():
    problem = fit(cc.scan(BODIES["quotient"], [1.0, 2.0], (pair := variables(5, 20))[1]), *pair)
    result = cc.solve(problem, max_iter=1)
    assert result.status == "user_limit" and result.value == pytest.approx(problem.objective.value, rel=1e-12)


def test_an_unstable_recurrence_is_not_called_optimal():
    """Each step holds to rounding, but 150 doublings of that rounding throw a simulation off."""
    u = cp.Variable(150, value=np.zeros(150))
    x = cc.scan(lambda x, v: x + cc.sin(x) + v, 0.3, u)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)))
    result = cc.solve(problem)
    assert result.value == pytest.approx(problem.objective.value, rel=1e-6)
    assert result.status == "user_limit" and "vmap" in result.reason


def branches(x, u):
    scale = 2.0
    return x if x[0] > 0 else scale * u


def raises(x, u):
    scale = 2.0
    return scale * x[5] + u


@pytest.mark.parametrize("f, cause", [(branches, "branches"), (raises, "IndexError")])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_faulty_body_is_named_with_its_line(f, cause, spelling):
    with pytest.raises(cc.ModelError, match=f"{f.__name__}, at line {inspect.getsourcelines(f)[1] + 2} .*{cause}"):
        SPELLINGS[spelling][0](f, *variables(0))


@pytest.mark.parametrize(
    "build, message",
    [
        (lambda X: cc.scan(lambda x, u: x[0], X[0], X), r"at line \d+ .* shape \(\), and its state has \(2,\)"),
        (lambda X: cc.traced(lambda x: [x, x])(X), "cp.hstack"),
        (lambda X: cc.vmap(lambda a, b: a)(X, X.T), r"one length .* \[3, 2\]"),
        (lambda X: cc.vmap(lambda a, b: a)(X, 2.0), "None in in_axes"),
        (lambda X: cc.scan(lambda x: x, X, 0), "at least one step"),
        (lambda X: cc.traced(X), "Expected a function"),
    ],
)
def test_bad_use_is_explained(build, message):
    with pytest.raises(cc.ModelError, match=message):
        build(variables(0)[0])


def test_the_states_of_a_scan_have_error_bars_and_derivatives():
    found = []
    for build in SPELLINGS["scan"]:
        states = build(BODIES["parameter"], *(pair := variables(3)))
        result = cc.solve(fit(states, *pair))
        found.append(np.append(result.standard_error(states), result.jacobian(states, GAIN)))
    assert found[0] == pytest.approx(found[1], rel=1e-5, abs=1e-8)


def test_scan_takes_a_tuple_of_sequences():
    states = cc.scan(lambda x, u, d, gain: gain * x + u * d, 1.0, (np.arange(3), cp.Constant([1, 2, 3])), args=(2,))
    assert states.value == pytest.approx([1, 2, 6, 18])
