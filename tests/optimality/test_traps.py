"""Models whose start, steps or slopes lead to a point that only looks final."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import erfinv
from support import solved

import cvxcomp as cc


@pytest.mark.parametrize(("n", "least"), [(3, 1e-2), (3, 1e-3), (5, 0.1), (2, 1e-8)])
def test_a_product_constraint_is_not_lost_at_zero(n, least):
    x = cp.Variable(n, nonneg=True)
    assert solved(cp.sum(x), [cp.prod(x) >= least]).value == pytest.approx(n * least ** (1 / n))


@pytest.mark.parametrize("start", [None, np.linspace(0.1, 2, 10)])
@pytest.mark.parametrize("nonneg", [True, False])
def test_a_projected_start_stays_inside_the_domain(start, nonneg):
    w, costs = cp.Variable(10, nonneg=nonneg, value=start), np.linspace(0, 1, 10)
    solved(w @ (cp.log(w) + costs), [cp.sum(w) == 1])
    np.testing.assert_allclose(w.value, np.exp(-costs) / np.exp(-costs).sum())


def test_a_start_is_repaired_beside_a_lifted_kink():
    x = cp.Variable(2, value=[-1.0, 0.5])
    assert solved(x[0] - cp.log(x[0]) + cp.log(1 + cp.abs(x[1]))).value == pytest.approx(1)


def test_a_zero_start_under_a_quotient_is_moved_off_its_bounds():
    x = cp.Variable(6, nonneg=True, value=np.zeros(6))
    assert solved(cp.sum(x) + 1 / cp.prod(x)).value == pytest.approx(7)


@pytest.mark.parametrize("algorithm", ["auto", "sqp", "prox-linear"])
def test_a_zero_start_is_a_maximum_of_the_violation(algorithm):
    x = cp.Variable(3, value=np.zeros(3))
    assert solved(x[0] + 2 * x[1] - 2 * x[2], [cp.sum_squares(x) == 1], algorithm=algorithm).value == pytest.approx(-3)


def test_a_zero_start_leaves_for_the_orthogonal_matrices():
    X, A = cp.Variable((3, 2), value=np.zeros((3, 2))), np.diag([1.0, 2, 3])
    assert solved(cp.trace(X.T @ A @ X), [X.T @ X - np.eye(2) == 0]).value == pytest.approx(3)


def test_a_constraint_whose_constant_dwarfs_its_slope():
    radius, rate = cp.Variable(pos=True), 2 * np.pi / 86164
    assert solved(radius, [radius**3 * rate**2 >= 3.986e14]).value == pytest.approx((3.986e14 / rate**2) ** (1 / 3))


def test_a_geometric_program_far_below_its_start():
    W, L, current, C = (cp.Variable(pos=True) for _ in range(4))
    gain, cost = cp.sqrt(4e-4 * W / L * current), 3.3 * current + 1e4 * W * L
    limits = [gain / (2 * np.pi * C) >= 5e7, C >= 1e-12 + 5e-3 * W * L, gain * L / (1e-7 * current) >= 100]
    limits += [L >= 1.8e-7, current / C >= 1e7]
    value = solved(cost, limits).value
    assert value == pytest.approx(cp.Problem(cp.Minimize(cost), limits).solve(gp=True), rel=1e-5)


def test_changing_prices_do_not_make_the_iterates_cycle():
    x = cp.Variable(bounds=[-3, 3], value=3.0)
    solved(-x, [cc.cos(cc.sin(x)) <= 0.7], max_iter=200)
    assert np.abs(np.sin(x.value)) == pytest.approx(np.arccos(0.7))


def test_a_free_direction_does_not_hide_infeasibility():
    x = cp.Variable(3)
    problem = cp.Problem(cp.Maximize(x[2]), [cp.sum_squares(x[:2]) == 1, x[0] * x[1] >= 0.6])
    assert cc.solve(problem).status == "infeasible"


def test_a_slope_that_cancels_far_away_is_no_optimum():
    p = cp.Variable(pos=True)
    result = cc.solve(cp.Problem(cp.Maximize(p / (1 + p))))
    assert result.status == "user_limit" and "not attained" in result.reason


def test_a_seeded_start_is_not_projected_onto_a_flat_edge():
    x = cp.Variable(20, nonneg=True)
    solved(-cp.prod(x), [cp.sum(x) == 1])
    np.testing.assert_allclose(x.value, 0.05)


def test_a_steep_slope_near_a_pole_excuses_no_violation():
    x = cp.Variable(2, pos=True)
    solved(cp.sum(x), [cp.sum(cp.log(x)) == np.log(1e-36)])
    np.testing.assert_allclose(x.value, 1e-18)


@pytest.mark.parametrize("algorithm", ["auto", "sqp", "prox-linear"])
@pytest.mark.parametrize("harmless", [lambda x: cc.cos(x[0]) <= 1, lambda x: (x[0] - x[1]) ** 2 >= 0])
def test_a_constraint_that_only_touches_its_bound_is_no_wall(algorithm, harmless):
    x = cp.Variable(2, value=[2.0, 0.5])
    solved(cp.sum_squares(x - [-2, 1]), [harmless(x)], algorithm=algorithm)
    np.testing.assert_allclose(x.value, [-2, 1], atol=1e-6)


def test_a_distant_constraint_is_not_unboundedness():
    p = cp.Variable(pos=True)
    assert solved(-p, [cp.log(p) <= 50]).value == pytest.approx(-np.exp(50))


def test_a_stall_at_a_pole_names_the_atom():
    result = cc.solve(cp.Problem(cp.Minimize(cp.log(cp.Variable(name="x")))))
    assert result.status == "user_limit" and "log(x)" in result.reason


def test_what_rounding_leaves_of_a_zero_sets_no_unit():
    x = cp.Variable(3, value=[1.0, 1e-30, 0.0])
    solved(-cp.sum_squares(x + [0.0, 3.0, 0.0]), [cp.norm1(x) <= 1])
    np.testing.assert_allclose(x.value, [0, 1, 0], atol=1e-9)


def test_sparse_principal_component_is_certified():
    A, start = np.random.default_rng(0).normal(size=(20, 40)), np.random.default_rng(0).uniform(0.3, 1, 20)
    x, S = cp.Variable(20, value=start), A @ A.T / 1000
    ball, budget = cp.norm(x) <= 1, cp.norm1(x) <= 2
    solved(-cp.quad_form(x, S), [ball, budget])
    subgradient, on = (2 * S @ x.value - ball.dual_value * x.value) / budget.dual_value, np.abs(x.value) > 1e-9
    np.testing.assert_allclose(subgradient[on], np.sign(x.value[on]))
    assert np.abs(subgradient[~on]).max() <= 1


def test_made_up_curvature_does_not_slow_a_ratio_of_kinks():
    R, w = np.random.default_rng(2).normal(0.002, 0.02, (200, 8)), cp.Variable(8, nonneg=True)
    result = solved(-cp.sum(cp.pos(R @ w)) / cp.sum(cp.neg(R @ w)), [cp.sum(w) == 1], max_iter=40)
    # Charnes and Cooper's linear program, in the scaled weights and losses.
    rows = np.block([[-R, -np.eye(200)], [np.zeros(8), np.ones(200)]])
    exact = linprog(np.append(-R.sum(axis=0), np.zeros(200)), rows, np.append(np.zeros(200), 1))
    assert result.value == pytest.approx(exact.fun - 1, rel=1e-9)


@pytest.mark.parametrize("algorithm", ["auto", "prox-linear"])
@pytest.mark.parametrize(
    ("objective", "start"),
    [
        (lambda x: -cp.exp(-(x**2)), 40.0),
        (lambda x: cp.exp(-(x**2)), 26.0),
        (lambda x: (cc.erf(x) - 0.3) ** 2, 40.0),
        (lambda x: cp.abs(cc.tanh(40 * x) - 0.3), 20.0),
    ],
)
def test_a_slope_lost_in_a_tail_is_a_plateau(algorithm, objective, start, monkeypatch):
    monkeypatch.setattr("cvxcomp.driver.attempts.MOST_RATES", 0)  # or the run would leave the tail
    result = cc.solve(cp.Problem(cp.Minimize(objective(cp.Variable(value=start)))), algorithm=algorithm)
    assert result.status == "user_limit" and "plateau" in result.reason


@pytest.mark.parametrize("algorithm", ["auto", "prox-linear"])
@pytest.mark.parametrize("start", [10.0, 40.0])
def test_a_converged_variable_does_not_vouch_for_one_on_a_plateau(algorithm, start):
    x = cp.Variable(2, value=[start, 3.0])
    solved((cc.erf(x[0]) - 0.3) ** 2 + (x[1] ** 2 - 2) ** 2, algorithm=algorithm)
    assert np.abs(x.value) == pytest.approx([erfinv(0.3), np.sqrt(2)])


def test_a_faint_slope_leads_off_a_plateau():
    x = cp.Variable(value=10.0)
    solved((cc.erf(x) - 0.3) ** 2)
    assert x.value == pytest.approx(erfinv(0.3))


def test_a_step_does_not_leap_onto_a_plateau():
    x = cp.Variable(value=10.0)
    assert solved(-1 - cp.exp(-(x**2))).value == pytest.approx(-2)
    x.value = 3.0
    solved((cc.sigmoid(30 * x) - 0.3) ** 2)
    assert x.value == pytest.approx(np.log(3 / 7) / 30)


def test_a_start_on_the_plateau_of_a_constraint_is_not_called_infeasible():
    x = cp.Variable(value=0.0)
    result = cc.solve(cp.Problem(cp.Minimize(x**2), [cp.exp(-((x - 50) ** 2)) >= 0.3]))
    assert result.status == "user_limit" and "plateau" in result.reason


def test_a_tail_in_a_slack_constraint_is_harmless():
    x = cp.Variable(2, value=[3.0, 40.0])
    assert solved((x[0] ** 2 - 2) ** 2, [cp.exp(-(x[1] ** 2)) <= 0.5]).value == pytest.approx(0)


@pytest.mark.parametrize("epigraph", [True, False])
@pytest.mark.parametrize("spread", [[0, 0], [1, 0], [1, 1]], ids=["point", "line", "diagonal"])
@pytest.mark.parametrize(("count", "best"), [(2, 2.0), (3, 8 - 4 * np.sqrt(3))])
def test_points_in_a_square_leave_a_symmetric_saddle(count, best, spread, epigraph):
    X, r = cp.Variable((count, 2), value=0.5 + np.outer(np.linspace(-0.5, 0.5, count), spread)), cp.Variable()
    first, second = np.triu_indices(count, 1)
    squares, square = cp.sum(cp.square(X[first] - X[second]), axis=1), [X >= 0, X <= 1]
    result = solved(-r, [squares >= r, *square]) if epigraph else solved(-cp.min(squares), square)
    assert result.value == pytest.approx(-best)
