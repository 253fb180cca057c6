"""Derivatives of the solution, against central differences of re-solves and closed forms."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from support import oscillator

import cvxcomp as cc

pytestmark = pytest.mark.filterwarnings("error::cvxcomp.DerivativeWarning")
B = np.array([1.9, -0.2, 0.7, 0.1, -1.3, 2.1, 0.35, -0.6, 1.6])


def by_re_solves(problem, read, parameter, step=2e-5):
    value, columns = np.array(parameter.value, float), []
    for index in np.ndindex(value.shape):
        change, ends = np.zeros(value.shape), []
        change[index] = step
        change = (change + change.T) / 2 if parameter.ndim == 2 and parameter.is_symmetric() else change
        for sign in (1, -1):
            parameter.value = value + sign * change
            assert cc.solve(problem).status == "optimal"
            ends.append(np.array(read()))
        columns.append((ends[0] - ends[1]) / (2 * step))
    parameter.value = value
    return np.stack(columns, axis=-1).reshape(columns[0].shape + value.shape)


def assert_derivatives(problem, x, parameters, **options):
    result = cc.solve(problem, **options)
    outputs = [(x, lambda: x.value), (problem.objective, lambda: problem.value)]
    outputs += [(c, lambda c=c: c.dual_value) for c in problem.constraints if len(c.dual_variables) == 1]
    x.gradient = weights = np.cos(np.arange(x.size)).reshape(x.shape)
    for other in problem.variables():
        other.gradient = x.gradient if other is x else np.zeros(other.shape)
    for parameter in parameters:
        everything = by_re_solves(problem, lambda: np.concatenate([np.ravel(f()) for _, f in outputs]), parameter)
        found = [result.jacobian(of, parameter).reshape(-1, *parameter.shape) for of, _ in outputs]
        assert np.concatenate(found) == pytest.approx(everything, abs=1e-6, rel=1e-6)
        result.backward()
        assert parameter.gradient == pytest.approx(np.tensordot(weights.ravel(), found[0].real, 1), abs=1e-7)
    return result


def square(z):
    return cp.reshape(z, (3, 3), order="F")


def symmetric(z):
    return square(z) + square(z).T


TERMS = {
    "l1": cp.norm1,
    "hinge": lambda z: cp.sum(cp.pos(z)),
    "squared hinge": lambda z: cp.sum_squares(cp.pos(z)),
    "huber": lambda z: cp.sum(cp.huber(z, 0.4)),
    "max": cp.max,
    "linf": cp.norm_inf,
    "l2": lambda z: 9 * cp.norm(z[:2]) + cp.norm(z[2:]),
    "groups": lambda z: 5 * cp.sum(cp.norm(square(z), axis=0)),
    "sum_largest": lambda z: 2 * cp.sum_largest(z, 2),
    "lambda_max": lambda z: 2 * cp.lambda_max(symmetric(z)),
    "lambda_sum_largest": lambda z: 4 * cp.lambda_sum_largest(symmetric(z), 2),
    "nuclear": lambda z: 3 * cp.normNuc(square(z)),
    "mcp": lambda z: cc.mcp(z, 1.0, 3.0),
    "scad": lambda z: cc.scad(z, 1.0, 3.7),
    "lifted": lambda z: cp.sum(cp.log1p(cp.abs(z))),
}


@pytest.mark.parametrize("name", TERMS)
def test_each_outer_function_with_its_kink_active(name):
    x, weight, shape = cp.Variable(9, value=B), cp.Parameter(value=0.9), cp.Parameter(2, value=[0.1, 0.05])
    z = x + shape[0] * cc.sin(x) + cp.exp(shape[1]) - 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - B) + weight * TERMS[name](z)))
    result = assert_derivatives(problem, x, [weight, shape])
    assert any(structure.active or structure.rank for _, structure in result.manifold.items())


CONSTRAINTS = {
    "equality": lambda z, p: [cp.sum_squares(z) == 4 * p],
    "inequality": lambda z, p: [z <= p],
    "l1 ball": lambda z, p: [cp.norm1(z) <= 3 * p],
    "idle l1 ball": lambda z, p: [cp.norm1(z) <= 300 * p],
    "ball": lambda z, p: [cp.norm(z) <= p],
    "semidefinite": lambda z, p: [symmetric(z) >> p * np.eye(3)],
    "nuclear ball": lambda z, p: [cp.normNuc(square(z)) <= p],
    "value at risk": lambda z, p: [cp.cvar(z, 0.7) <= p],
    "exponential": lambda z, p: [cp.ExpCone(cc.linearize(z[:3]), p * np.ones(3), cc.linearize(z[3:6]))],
    "power": lambda z, p: [cp.PowCone3D(cc.linearize(z[:3]), p * np.ones(3), cc.linearize(z[3:6]), 0.3)],
}


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_each_constraint_under_maximize(name):
    x, p = cp.Variable(9, value=B), cp.Parameter(value=0.8)
    assert_derivatives(cp.Problem(cp.Maximize(-cp.sum_squares(x - B)), CONSTRAINTS[name](x + p * x**3 / 9, p)), x, [p])


SHAPES = {
    "threshold": lambda x, p: cp.sum(cp.huber(cc.sinh(x), p)),
    "mcp": lambda x, p: cc.mcp(cc.sinh(x), p, 4 * p),
    "scale": lambda x, p: cc.cauchy(x, p),
    "exponent": lambda x, p: cp.sum(cp.power(1 + x**2, p)),
    "in an exponent": lambda x, p: cp.sum(cp.exp(x * (p**2 + 1))) / 9,
    "function with jac": lambda x, p: cc.function(
        lambda v, q: np.cosh(q * v).sum(), lambda v, q: (q * np.sinh(q * v), v @ np.sinh(q * v))
    )(x, p),
    "log_det": lambda x, p: -cp.log_det(p * symmetric(x) + 9 * np.eye(3)),
}


@pytest.mark.parametrize("name", SHAPES)
def test_a_parameter_in_the_shape_of_a_term(name):
    x, p = cp.Variable(9, value=B), cp.Parameter(value=0.8, nonneg=True)
    assert_derivatives(cp.Problem(cp.Minimize(cp.sum_squares(x - B) + SHAPES[name](x, p))), x, [p])


@pytest.mark.parametrize("attribute", ["symmetric", "PSD", "diag", "hermitian"])
def test_a_matrix_variable_and_a_symmetric_parameter(attribute):
    X, P = cp.Variable((3, 3), **{attribute: True}), cp.Parameter((3, 3), symmetric=True, value=symmetric(B).value)
    offset = 1j * square(B) if attribute == "hermitian" else 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X + X @ X / 20 - P - offset)))
    result = cc.solve(problem)
    expected = by_re_solves(problem, lambda: X.value.toarray() if attribute == "diag" else X.value, P)
    assert result.jacobian(X, P) == pytest.approx(expected, abs=1e-6)


def test_an_argument_of_a_function_without_derivatives():
    found = []
    for cosh in (cc.function(lambda v, q: np.cosh(q * v)), lambda v, q: cc.cosh(q * v)):
        x, p = cp.Variable(9, value=B), cp.Parameter(value=0.8)
        found.append(cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - B) + cp.sum(cosh(x, p))))).jacobian(x, p))
    assert found[0] == pytest.approx(found[1], abs=1e-5)


def test_a_bound_that_is_partly_infinite():
    high = cp.Parameter(3, value=[1.0, np.inf, 5.0])
    x = cp.Variable(3)
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(x**3 - 8)), [x <= high]))
    assert result.jacobian(x, high) == pytest.approx(np.diag([1.0, 0, 0]))


@pytest.mark.parametrize("on_left", [True, False])
def test_a_large_matrix_of_data(on_left):
    rng, X = np.random.default_rng(0), cp.Variable((30, 2), value=np.zeros((30, 2)))
    data, b, direction = rng.normal(size=(100, 30)), rng.normal(size=(100, 2)), rng.normal(size=(100, 30))
    A, t = cp.Parameter((100, 30), value=data), cp.Parameter(value=0.0)

    def problem(M):
        Z = cc.sinh(X)
        return cp.Problem(cp.Minimize(cp.sum_squares(cc.sinh((M @ Z if on_left else (Z.T @ M.T).T) / 9) - b)))

    expected = by_re_solves(problem(data + t * direction), lambda: X.value, t, 1e-5)
    result, A.delta, X.gradient = cc.solve(problem(A)), direction, b[:30]
    result.derivative(), result.backward()
    assert X.delta == pytest.approx(expected, rel=1e-5, abs=1e-6)
    assert np.sum(A.gradient * direction) == pytest.approx(np.sum(X.delta * b[:30]))


@pytest.mark.parametrize("algorithm", ["prox-linear", "gauss-newton", "accelerated", "sqp", "trust-region", "pmm"])
def test_the_lasso_after_any_algorithm(algorithm):
    x, weight = cp.Variable(9, value=B), cp.Parameter(value=0.5, nonneg=True)
    result = cc.solve(
        cp.Problem(cp.Minimize(cp.sum_squares(x - B) + 2 * weight * cp.norm1(x))), algorithm=algorithm, tol=1e-7
    )
    assert result.jacobian(x, weight) == pytest.approx(-np.sign(B) * (np.abs(B) > 0.5), abs=1e-8)


def test_a_sparse_control_problem():
    start = cp.Parameter(2, value=[0.0, 1.0])
    problem = oscillator(80, start)
    u = next(v for v in problem.variables() if v.ndim == 1)
    result = cc.solve(problem)
    assert result.jacobian(u, start) == pytest.approx(by_re_solves(problem, lambda: u.value, start, 1e-6), abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"starts": 2, "n_jobs": 2}, {"requires_grad": True}])
def test_a_result_answers_for_its_own_values(options):
    x, p, M = cp.Variable(value=1.0, nonneg=True), cp.Parameter(value=4.0), cp.Parameter(value=3.0, nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.huber(x**2 - p, M) - x / 1e9))
    first = cc.solve(problem, **options)
    p.value, M.value = 25.0, 1.0
    second = cc.solve(problem)
    assert [first.jacobian(x, p), second.jacobian(x, p)] == pytest.approx([0.25, 0.1])
    assert first.jacobian(p * x, p) == pytest.approx(3) and first.jacobian(x, M) == pytest.approx(0, abs=1e-8)
    assert (p.value, M.value, x.value) == pytest.approx((25, 1, 5))


def test_a_change_of_manifold_is_named():
    x, p = cp.Variable(2, name="x"), cp.Parameter(2, value=[0.5, 3.0])
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - p) + cp.norm1(x))))
    with pytest.warns(cc.DerivativeWarning, match=r"norm1\(x\)"):
        J = result.jacobian(x, p)
    assert min(abs(J[0, 0]), abs(J[0, 0] - 1)) < 1e-9 and J[1, 1] == pytest.approx(1)
    with pytest.warns(cc.DerivativeWarning):
        result.backward()


def test_more_kinks_than_unknowns():
    """The solution follows data that stay exact, and has a kink in any other direction."""
    A, x, t = np.random.default_rng(0).normal(size=(12, 3)), cp.Variable(3, value=B[:3] + 0.1), cp.Parameter(value=1.0)
    b = cp.Parameter(12, value=(A @ B[:3]) ** 2)
    result = cc.solve(cp.Problem(cp.Minimize(cp.norm1(cp.square(A @ x) - t * b))))
    assert result.jacobian(x, t) == pytest.approx(B[:3] / 2)
    with pytest.warns(cc.DerivativeWarning, match="norm1"):
        assert result.jacobian(x, b) @ b.value == pytest.approx(B[:3] / 2)


def test_dependent_constraints_leave_the_solution_differentiable_and_the_duals_not():
    x, p = cp.Variable(2, value=[-1.0, -0.5]), cp.Parameter(value=2.0)
    twice = [cp.sum_squares(x) == p, 3 * cp.sum_squares(x) == 3 * p]
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), twice))
    assert result.jacobian(x, p) == pytest.approx([-0.25, -0.25])
    with pytest.raises(cc.DerivativeError, match="not unique"):
        result.jacobian(twice[0], p)
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [twice[0], cp.sum_squares(x) == 2]))
    with pytest.raises(cc.DerivativeError, match="move them apart"):
        result.jacobian(x, p)


@pytest.mark.parametrize(
    ("objective", "options", "message"),
    [
        (lambda x, p: cp.square(x[0] * x[1] - p), {}, "not isolated"),
        (lambda x, p: cp.abs(cp.sum_squares(x) - p), {}, "not isolated"),
        (lambda x, p: cp.sum_squares(cp.exp(x) - 9 * p), {"max_iter": 1}, "user_limit"),
        (lambda x, p: cp.sum_squares(x - p) + cp.pnorm(x, 3), {}, "no manifold"),
    ],
)
def test_where_there_is_no_derivative(objective, options, message):
    x, p = cp.Variable(2, value=[1.0, 0.3]), cp.Parameter(value=2.0)
    result = cc.solve(cp.Problem(cp.Minimize(objective(x, p))), **options)
    with pytest.raises(cc.DerivativeError, match=message):
        result.jacobian(x, p)


def test_bad_questions_are_named():
    x, p = cp.Variable(2), cp.Parameter(2, value=[0.1, 3.0])
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - p) + cp.norm1(x))))
    for of, parameter, message in (
        (x, cp.Parameter(name="q"), "q is not a Parameter"),
        (cp.Variable(name="z"), p, "z is not a variable"),
        (x >= 0, p, "not a constraint"),
        (cp.norm1(x), p, "not differentiable"),
    ):
        with pytest.raises(cc.DerivativeError, match=message):
            result.jacobian(of, parameter)
    with pytest.raises(cc.DerivativeError, match="pickled"):
        pickle.loads(pickle.dumps(result)).backward()
