"""Kinds of model that raise DCPError, each with a value known in closed form or from SciPy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp
from scipy.optimize import minimize_scalar
from support import solved

import cvxcomp as cc

RNG = np.random.default_rng(0)
S = np.array([[2.0, 1, 0], [1, 3, 1], [0, 1, 5]])


def rotation(t):
    return cp.bmat([[cc.cos(t), cc.sin(t)], [cc.sin(t), -cc.cos(t)]])  # eigenvalues 1 and -1


def test_bilinear_matrix_inequality_and_its_dual():
    A, P, rate = np.array([[-1.0, 2], [0, -3]]), cp.Variable((2, 2), symmetric=True), cp.Variable()
    decay = A.T @ P + P @ A + 2 * rate * P << 0
    assert solved(cp.Maximize(rate), [decay, P >> np.eye(2)]).value == pytest.approx(1, abs=1e-6)
    assert 2 * np.sum(decay.dual_value * P.value) == pytest.approx(1, abs=1e-5)  # stationarity in the rate


@pytest.mark.parametrize(
    ("cone", "root", "slope"),
    [
        (lambda u: cp.SOC(cp.Constant(5.0), cp.hstack([u, 3])), 4.0, lambda duals: duals[1][0]),
        (lambda u: cp.ExpCone(cc.linearize(u), 1, 5), np.log(5), lambda duals: duals[0]),
        (lambda u: cp.PowCone3D(4, 9, cc.linearize(u), 0.5), 6.0, lambda duals: duals[2]),
        (lambda u: cp.NonNeg(2 - u), 2.0, lambda duals: -duals),
        (lambda u: cp.Zero(u - 2), 2.0, lambda duals: -duals),
        (lambda u: cp.bmat([[1, u], [u, 4]]) >> 0, 2.0, lambda duals: 2 * duals[0, 1]),
    ],
)
def test_cones_over_a_nonlinear_map(cone, root, slope):
    x = cp.Variable(value=3.0)
    solved(-x, [constraint := cone(cc.sinh(x))])
    assert x.value == pytest.approx(np.arcsinh(root), abs=1e-6)
    assert slope(constraint.dual_value) * np.cosh(x.value) == pytest.approx(-1, abs=1e-4)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(
    "atom",
    [cp.lambda_max, cp.lambda_min, cp.sigma_max, cp.normNuc, cp.log_det, lambda M: cp.lambda_sum_largest(M, 1.5)],
)
def test_spectral_functions_of_a_nonlinear_map(atom, sign):
    t = cp.Variable(value=0.7)
    objective = sign * atom(rotation(t) + np.diag([4.0, 2.0])) + (t - 1) ** 2

    def by_cvxpy(value):
        t.value = value
        return objective.value

    assert solved(objective).value == pytest.approx(minimize_scalar(by_cvxpy, (0.9, 1.1)).fun, abs=1e-7)


def test_complex_phase_retrieval():
    A, truth = RNG.normal(size=(40, 4, 2)) @ [1, 1j], RNG.normal(size=(4, 2)) @ [1, 1j]
    z = cp.Variable(4, complex=True, value=truth + 0.3)
    solved(cp.norm1(cp.abs(A @ z) ** 2 - np.abs(A @ truth) ** 2))
    np.testing.assert_allclose(np.outer(z.value, z.value.conj()), np.outer(truth, truth.conj()), atol=1e-9)


def test_hermitian_form_on_the_sphere():
    H, z = np.array([[1, 2j], [-2j, 1]]), cp.Variable(2, complex=True)
    assert solved(cp.Maximize(cp.quad_form(z, H)), [cp.norm(z) == 1]).value == pytest.approx(3)


def test_nonconvex_quadratics_and_their_maxima():
    x = cp.Variable(3)
    assert solved(-cp.quad_form(x, S), [cp.norm(x) <= 1]).value == pytest.approx(-np.linalg.eigvalsh(S)[-1])
    pieces = cp.maximum(x[0] ** 2 - x[1] ** 2, 2 * x[1] ** 2 - x[0] ** 2 / 2 + 1)
    assert solved(pieces).value == pytest.approx(2 / 3)


@pytest.mark.parametrize("start", [None, [0.0, 0.0]])
def test_trilateration_even_from_an_anchor(start):
    anchors, x = np.array([[0.0, 0], [4, 0], [0, 5]]), cp.Variable(2, value=start)
    solved(sum((cp.norm(x - a) - np.linalg.norm(a - [1, 2])) ** 2 for a in anchors))
    np.testing.assert_allclose(x.value, [1, 2], atol=1e-8)


@pytest.mark.parametrize("algorithm", ["auto", "prox-linear"])
@pytest.mark.parametrize(
    ("build", "value"),
    [
        (lambda x: (cp.sum_squares(x - [0.3, 0.4]), [cp.norm(x) >= 1]), 0.25),
        (lambda x: (cp.sum_squares(x), [cp.norm1(x) >= 0.9]), 0.405),
        (lambda x: (cp.sum_squares(x) - cp.max(x), []), -0.25),
        (lambda x: (x[0] - cp.abs(x[0]) + cp.sum_squares(x), []), -1.0),
        (lambda x: (x[0] * cp.abs(x[1]) + (x[0] - 3) ** 2 + (x[1] - 1) ** 2, []), 1.0),
        (lambda x: (cp.sum(cp.log(1 + cp.abs(x))) + cp.sum_squares(x - 0.4), []), 0.32),
        (lambda x: (cp.sum(cp.sqrt(cp.abs(x))) + cp.sum_squares(x - 0.4), []), 0.32),
        (lambda x: (cp.sum(cp.abs(x) / (1 + cp.abs(x))) + cp.sum_squares(x - 0.3), []), 0.18),
        (lambda x: (cp.exp(cp.norm(x - 1)) + x[0] / 2, []), 1.5),
    ],
)
@pytest.mark.parametrize("start", [[0.0, 0.0], None])
def test_kinks_where_dcp_forbids_them(build, value, start, algorithm):
    objective, constraints = build(cp.Variable(2, value=start))
    assert solved(objective, constraints, algorithm=algorithm).value == pytest.approx(value, abs=1e-6)


def test_powers_are_ordinary_arithmetic_and_say_so():
    x = cp.Variable()
    with pytest.warns(cc.DomainWarning, match="negative"):
        assert solved(x**3, [x >= -2]).value == pytest.approx(-8)


def test_a_negative_power_keeps_its_side():
    x = cp.Variable()
    solved(cp.inv_pos(x - 5) + x)
    assert x.value == pytest.approx(6)
    x.value = -3.0
    solved(x**-2 + x**2 + cc.linearize(0 * x))
    assert x.value == pytest.approx(-1)
    x.value = -3.0  # the start that counts is the one within the bounds
    solved(x**-1 + cc.linearize(x), [x >= 0.1])
    assert x.value == pytest.approx(1)


@pytest.mark.parametrize(
    ("build", "start", "value"),
    [
        (lambda x: x - cp.log(x - 7) * cc.cosh(0 * x), -4.0, 8.0),
        (lambda x: (cp.log(cp.log(x)) - 1) ** 2, -1.0, 0.0),
        (lambda x: (cc.acos(x) - 1) ** 2, 5.0, 0.0),
        (lambda x: (1 / x - 2) ** 2 + (x**2 - 0.25) ** 2, 0.0, 0.0),
        (lambda x: cc.linearize(x - cp.sqrt(x)), 0.0, -0.25),
        (lambda x: (cp.exp(x) - 2) ** 2, 1000.0, 0.0),
        (lambda x: cc.linearize(x**1.5 + x), 2.0, 0.0),
    ],
)
def test_domains_are_entered_and_kept(build, start, value):
    assert solved(build(cp.Variable(value=start))).value == pytest.approx(value, abs=1e-9)


def test_a_seeded_start_is_definite():
    X = cp.Variable((3, 3), symmetric=True)
    solved(cc.linearize(cp.trace(S @ X) - cp.log_det(X - 4 * np.eye(3))))
    np.testing.assert_allclose(X.value, np.linalg.inv(S) + 4 * np.eye(3), atol=1e-8)


def test_models_without_an_objective_or_without_variables():
    x = cp.Variable(2)
    solved(0, [x[0] * x[1] == 6, cp.sum(x) == 5, x[0] <= 2.4])
    np.testing.assert_allclose(x.value, [2, 3])
    assert solved(cp.Constant(4.0)).value == 4


@pytest.mark.filterwarnings("ignore:.*too many subexpressions")
def test_thousands_of_scalar_pieces():
    x, targets = cp.Variable(2000), np.linspace(1, 2, 2000)
    solved(cp.sum(x), [x[i] ** 2 >= targets[i] ** 2 for i in range(2000)] + [x >= 0])
    np.testing.assert_allclose(x.value, targets)
    t = cp.Variable()
    solved(cp.atoms.affine.add_expr.AddExpression([cp.abs(cp.exp(t) - k) for k in range(1, 5002)]))
    assert t.value == pytest.approx(np.log(2501))


def test_a_deep_chain():
    state = rate = cp.Variable(value=0.5)
    for _ in range(100):
        state = cc.tanh(state) + 0.01
    assert solved((rate - 1) ** 2 + (state - 0.3) ** 2).iterations < 10
    assert rate.value == pytest.approx(1, abs=1e-3)


def residual(v):
    return np.array([10 * (v[1] - v[0] ** 2), 1 - v[0], 0.1 * v[0] * v[1]])


def jacobian(v):
    return np.array([[-20 * v[0], 10], [-1, 0], [0.1 * v[1], 0.1 * v[0]]])


def hessian(v, w):
    return np.array([[-20 * w[0], 0.1 * w[2]], [0.1 * w[2], 0]])


@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm])
@pytest.mark.parametrize(
    "given", [{}, {"jac": jacobian}, {"jac": lambda v: sp.csr_array(jacobian(v))}, {"jac": jacobian, "hess": hessian}]
)
def test_a_python_function_matches_its_atoms_and_is_called_once_a_point(given, loss):
    x, points = cp.Variable(2, value=[-1.2, 1.0]), []
    atom = cc.function(lambda v: points.append(tuple(v)) or residual(v), shape=3, **given)
    found = solved(loss(atom(x)))
    assert len(points) == len(set(points))
    expected = solved(loss(cp.hstack([10 * (x[1] - x[0] ** 2), 1 - x[0], 0.1 * x[0] * x[1]])))
    assert found.value == pytest.approx(expected.value, abs=1e-9)


def test_a_decorated_function_of_several_arguments():
    @cc.function(jac=lambda M, v, c: (np.kron(v, np.eye(2)), M, -np.eye(2)))
    def gap(M, v, c):
        return M @ v - c

    M, v = cp.Variable((2, 2)), cp.Variable(2)
    assert cc.check_jacobian(gap, S[:2, :2] + np.triu(S[:2, :2]), S[0, :2], np.ones(2)) < 1e-7
    solved(cp.sum_squares(M - np.triu(S[:2, :2])), [gap(M, v, np.array([4.0, 6.0])) == 0])
    np.testing.assert_allclose(v.value, [1, 2], atol=1e-7)


def test_sparsity_spares_calls():
    calls, x = [], cp.Variable(300, value=np.full(300, 2.0))
    pattern = sp.eye_array(299, 300) + sp.eye_array(299, 300, k=1)
    atom = cc.function(lambda v: calls.append(1) or v[1:] ** 3 - v[:-1], sparsity=pattern)
    solved(cp.sum_squares(atom(x)) + (x[0] - 1) ** 2)
    assert len(calls) < 300
    np.testing.assert_allclose(x.value, 1, atol=1e-7)


def test_check_jacobian_names_the_entry():
    wrong = cc.function(residual, lambda v: jacobian(v) * [[1, 1], [1, 1], [1, 1.01]])
    with pytest.raises(cc.ModelError, match=r"residual is wrong in entry \(2, 1\)"):
        cc.check_jacobian(wrong, np.array([0.5, 2.0]))


def test_an_ode_fit():
    times, p = np.linspace(0, 4, 9), cp.Variable(2, value=[0.5, 2.0])

    @cc.function
    def growth(p):
        return solve_ivp(lambda t, y: p[0] * y * (1 - y / p[1]), (0, 4), [0.1], t_eval=times, rtol=1e-10, atol=1e-12).y[
            0
        ]

    data = 3 / (1 + 29 * np.exp(-1.5 * times)) + 2 * (times == 2)
    solved(cp.norm1(growth(p) - data))
    np.testing.assert_allclose(p.value, [1.5, 3], rtol=1e-7)


def test_nan_at_a_trial_only_rejects_it():
    x = cp.Variable(value=0.1)
    atom = cc.function(lambda v: v**2 - 4 if v < 2.2 else np.nan)
    result = solved(cp.abs(atom(x)), algorithm="prox-linear", mu=1e-6)
    assert x.value == pytest.approx(2) and any(np.isinf(row.objective) for row in result.history)


@pytest.mark.parametrize(
    ("build", "value"),
    [
        (lambda x: (cp.sqrt(x[0] + x[1]) + cp.sum_squares(x - [-3, 1, 0]), []), 2.0),
        (lambda x: (cp.sum(cp.sqrt(x)), [cp.sum(x) == 1]), 1.0),
        (lambda x: (cp.sum(cp.kl_div(np.array([1, 2, 0.0]), x)), [x >= 0]), 0.0),
        (lambda x: (-cp.sum(cp.entr(x)), [cp.sum(x) == 1, x[0] == 0]), -np.log(2)),
        (lambda x: (cp.geo_mean(x[:2]) + cp.sum_squares(x - [-1, 2, 3]), [x >= 0]), 1.0),
    ],
)
def test_solutions_on_the_edge_of_a_domain(build, value):
    assert solved(*build(cp.Variable(3))).value == pytest.approx(value, abs=1e-6)


def test_entropic_transport_with_entries_below_rounding():
    C, X = np.random.default_rng(0).random((8, 8)), cp.Variable((8, 8), nonneg=True)
    objective = cp.sum(cp.multiply(C, X)) - 0.002 * cp.sum(cp.entr(X))
    marginals = [cp.sum(X, axis) == 1 / 8 for axis in (0, 1)]
    value = solved(objective, marginals).value
    assert value == pytest.approx(cp.Problem(cp.Minimize(objective), marginals).solve(cp.CLARABEL), abs=1e-6)


@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
def test_a_degenerate_spectral_kink_is_solved_to_the_conic_solvers_accuracy():
    X = cp.Variable((3, 3))  # the second singular value lies exactly on the threshold
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(X - np.diag([3, 2, 0.1]))), [cp.normNuc(X) == 1]))
    assert result.status in ("optimal", "optimal_inaccurate") and result.value == pytest.approx(8.01)


def test_spectral_kinks_where_dcp_forbids_them():
    X = cp.Variable((3, 3))
    assert solved(cp.sum_squares(X - np.diag([3, 1, 0.1])), [cp.normNuc(X) == 1]).value == pytest.approx(5.01)
    Y = cp.Variable((2, 2), symmetric=True)
    assert solved(cp.sum_squares(Y - 2 * np.eye(2)), [cp.lambda_max(Y) == 1]).value == pytest.approx(2)


def test_a_scalar_black_box_without_derivatives():
    x = cp.Variable(2)
    solved(cc.function(lambda v: 100 * (v[1] - v[0] ** 2) ** 2 + (1 - v[0]) ** 2)(x))
    np.testing.assert_allclose(x.value, 1, atol=1e-6)
