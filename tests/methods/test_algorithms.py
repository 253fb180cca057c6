"""Every algorithm on every model that it accepts, and each against its paper."""

import cvxpy as cp
import numpy as np
import pytest
from support import CASES, Case, figure_one, hs71, maratos, maxquad, oscillator, solved

import cvxcomp as cc

METHODS = [
    *({"algorithm": name} for name in ("auto", "prox-linear", "gauss-newton", "trust-region", "sqp")),
    {"algorithm": "gauss-newton", "restart_mu": True, "mu": 1e-2},
    {"algorithm": "gauss-newton", "keep_convex": True, "tol": 1e-7},
    {"algorithm": "sqp", "hessian": "bfgs"},
    {"algorithm": "sqp", "solver": cp.OSQP},
    {"algorithm": "sqp", "solver": cp.CLARABEL},
    {"algorithm": "sqp", "penalty": np.inf},
    {"algorithm": "prox-linear", "penalty": np.inf},
    {"algorithm": "prox-linear", "solver": cp.OSQP},
    {"algorithm": "auto", "solver": "pmm"},
    {"algorithm": "auto", "scale": False},
]


def accepted(result):
    return [row for row in result.history if row.accepted]


@pytest.mark.parametrize("options", METHODS, ids=lambda options: "-".join(map(str, options.values())))
@pytest.mark.parametrize("make", CASES)
def test_reaches_a_kkt_point(make, options):
    case = make()
    result = cc.solve(case.build(), **options)
    assert result.status == "optimal", result.reason
    assert result.value == pytest.approx(case.value, abs=1e-6)
    assert case.kkt_error(case.variable.value) < (1e-4 if options.get("keep_convex") else 1e-6)  # a conic solver's x


@pytest.mark.parametrize("make", CASES)
def test_manifold_newton_from_a_nearby_start(make):
    case = make()
    problem = case.build()
    cc.solve(problem)
    case.variable.value = case.variable.value + 1e-3 * np.cos(np.arange(case.variable.size))
    assert cc.solve(problem, algorithm="manifold-newton").status == "optimal"
    assert case.kkt_error(case.variable.value) < 1e-6


def test_prox_descent_follows_its_paper():
    """Algorithm 1 on |x^2 - 4|, whose subproblem has a closed form."""
    x, mu, expected = 0.2, 0.05, []
    while len(expected) < 6:
        c, slope = x * x - 4, 2 * x
        d = np.clip(-c / slope, -abs(slope) / mu, abs(slope) / mu)
        good = abs(c) - abs((x + d) ** 2 - 4) >= 0.5 * (abs(c) - abs(c + slope * d))
        expected.append((good, mu, abs((x + d) ** 2 - 4)))
        x, mu = (x + d, max(0.04, mu / 3)) if good else (x, 3 * mu)
    t = cp.Variable(value=0.2)
    result = solved(cp.abs(t**2 - 4), algorithm="prox-linear", scale=False, mu=0.05, mu_min=0.04, sigma=0.5, tau=3)
    found = [(row.accepted, row.mu, row.objective) for row in result.history[1:7]]
    assert not all(good for good, _, _ in expected)
    np.testing.assert_allclose(found, expected, atol=1e-8)


@pytest.mark.parametrize("restart", [False, True])
def test_gauss_newton_model_bounds_the_objective(restart):
    x = cp.Variable(2, value=[3.0, -2.0])
    term = cp.norm1(cp.hstack([x[0] ** 2 - x[1], cp.exp(x[1]) - 2, x[0] - 3]))
    result = solved(term, [x <= 4], algorithm="gauss-newton", scale=False, mu=0.01, restart_mu=restart)
    for row in accepted(result)[1:]:
        assert row.objective <= row.value_function + 1e-12
        assert row.gradient_mapping == pytest.approx(row.mu * row.step_size, abs=1e-12)
    first_trials = {row.iteration: row.mu for row in reversed(result.history[1:]) if row.step == "gauss-newton"}
    assert (set(first_trials.values()) == {0.01}) == restart


@pytest.mark.parametrize("known", [True, False])
def test_accelerated_meets_its_bound(known):
    rng = np.random.default_rng(0)
    A, b, x = rng.normal(size=(8, 5)), rng.normal(size=8), cp.Variable(5, value=np.full(5, 3.0))
    L = np.linalg.norm(A, 2) ** 2  # bounds the curvature of y . sin(A x) for |y| <= 1
    objective = L / 2 * cp.sum_squares(x - 1) + cp.norm1(cc.sin(A @ x) - b)
    result = solved(objective, [x >= 0.95], algorithm="accelerated", mu=L if known else None)
    distance = np.sum((x.value - 3) ** 2)
    x.value = np.full(5, 3.0)
    best = solved(objective, [x >= 0.95]).value
    assert result.iterations > 3 and result.value == pytest.approx(best, abs=1e-8)
    for row in accepted(result)[1:]:
        assert row.objective - best <= 4 * (L if known else 2 * L) * distance / (row.iteration + 1) ** 2


@pytest.mark.parametrize("part", [lambda x: 0, lambda x: x[0] ** 2])
def test_accelerated_needs_strong_convexity(part):
    x = cp.Variable(2)
    with pytest.raises(cc.OptionError, match="strongly convex"):
        solved(part(x) + cp.norm1(cc.sin(x)), algorithm="accelerated")


@pytest.mark.parametrize("solver", [None, cp.SCIPY])
def test_trust_region_keeps_to_its_box_and_its_multipliers_to_itself(solver):
    x = cp.Variable(2, value=[5.0, 5.0])
    limit = cp.sum_squares(x) >= 2
    result = solved(x[0] + 2 * x[1], [limit, x >= 0], algorithm="trust-region", radius=0.1, scale=False, solver=solver)
    rows = accepted(result)
    assert rows[1].radius == 0.1
    for before, after in zip(rows, rows[1:], strict=False):
        assert np.abs(after.point[x] - before.point[x]).max() <= after.radius * (1 + 1e-9)
    assert limit.dual_value == pytest.approx(1 / (2 * np.sqrt(2)))


def test_sqp_takes_full_steps_on_the_maratos_example():
    result = cc.solve(maratos(0.3).build(), algorithm="sqp")
    assert result.status == "optimal" and result.iterations <= 6
    assert all(row.accepted for row in result.history)


@pytest.mark.parametrize("solver", [None, cp.OSQP, cp.CLARABEL])
def test_sqp_on_a_sparse_model(solver):
    reference = cc.solve(oscillator(70, np.array([0.0, 1.0])), algorithm="gauss-newton")
    result = cc.solve(oscillator(70, np.array([0.0, 1.0])), algorithm="sqp", solver=solver)
    assert result.status == "optimal" and result.iterations < 25
    assert result.value == pytest.approx(reference.value, rel=1e-7)


def test_bfgs_on_a_large_model_keeps_pairs():
    x = cp.Variable(1500, value=np.linspace(0, 2, 1500))
    solved(cp.sum(cp.exp(x) - 2 * x + cc.cosh(x - np.log(2))), hessian="bfgs")
    np.testing.assert_allclose(x.value, np.log(2), atol=1e-6)


def test_hard_constraints_keep_every_iterate_feasible():
    result = cc.solve(hs71().build(), algorithm="prox-linear", penalty=np.inf)
    rows = accepted(result)
    assert rows[0].violation > 1 and result.penalty == np.inf
    assert max(row.violation for row in rows if row.step == "prox-linear") < 1e-8


def test_failing_transversality_is_named():
    """Example 4.1 of Lewis and Wright: x^2 >= 2 x^2 holds at zero alone, and no linearisation does elsewhere."""
    x = cp.Variable(value=0.0)
    result = cc.solve(cp.Problem(cp.Minimize(x), [x**2 >= 2 * x**2]), algorithm="prox-linear", penalty=np.inf)
    assert result.status == "user_limit" and "transversality" in result.reason


@pytest.mark.parametrize("algorithm", ["auto", "sqp", "prox-linear"])
@pytest.mark.parametrize(
    "case",
    [
        Case([0.0, 0.0], lambda x, m: [x[0] + x[1]], -2.0, equal=lambda x, m: [x[0] ** 2 + x[1] ** 2 - 2]),
        Case([2.0, 0.5], lambda x, m: [x[0] + x[1]], 2.0, equal=lambda x, m: [x[0] * x[1] - 1, 3 * x[0] * x[1] - 3]),
        Case([2.0, 0.5], lambda x, m: [1e4 * x[0] + (x[1] - 1) ** 2], 1e4, lambda x, m: [1e-4 * (1 - x[0] ** 3)]),
    ],
    ids=["vanishing gradient", "redundant", "large multiplier"],
)
def test_steering_survives(case, algorithm):
    result = cc.solve(case.build(), algorithm=algorithm)
    assert result.status == "optimal" and result.value == pytest.approx(case.value)


def test_a_fixed_penalty_is_exact_above_the_largest_multiplier():
    low, high = (cc.solve(hs71().build(), penalty=weight) for weight in (0.54, 0.57))  # the multiplier is 0.5523
    assert low.status == "user_limit" and "too small" in low.reason and low.violation > 1e-3
    assert high.status == "optimal" and high.penalty == 0.57


def test_maxquad_to_machine_precision():
    _, term, problem = maxquad()
    result = cc.solve(problem)
    assert result.value == pytest.approx(-0.84140833459641, abs=1e-13)
    assert result.manifold[term].active == [1, 2, 3, 4]


def eigenvalue_problem(nonlinear):
    M = np.random.default_rng(0).normal(size=(26, 50, 50))
    M, x = M + M.transpose(0, 2, 1), cp.Variable(25, value=np.zeros(25))
    u = x + 0.3 * cc.sin(x) ** 2 if nonlinear else x
    term = cp.lambda_max(M[0] + sum(u[i] * M[i + 1] for i in range(25)))
    return x, term, cp.Problem(cp.Minimize(term))


def two_pieces():
    case = figure_one()
    problem = case.build()
    return case.variable, case.term, problem


@pytest.mark.parametrize(
    "make", [maxquad, two_pieces, lambda: eigenvalue_problem(False), lambda: eigenvalue_problem(True)]
)
def test_manifold_newton_converges_quadratically(make):
    x, term, problem = make()
    best, solution = cc.solve(problem), x.value
    x.value = solution + 1e-3 * np.cos(np.arange(x.size))
    result = cc.solve(problem, algorithm="manifold-newton", tol=1e-13)
    found, wanted = result.manifold[term], best.manifold[term]
    assert (found.active, found.rank) == (wanted.active, wanted.rank)
    errors = [np.linalg.norm(row.point[x] - solution) for row in accepted(result)[found.since :]]
    assert min(errors[:5]) < 1e-12 and result.value == pytest.approx(best.value, abs=1e-12)
    assert all(after <= 200 * before**2 + 1e-13 for before, after in zip(errors, errors[1:], strict=False))


def test_manifold_newton_points_to_auto_when_it_stalls():
    x = cp.Variable(2, value=[0.1, 0.2])
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(cc.cos(x)))), algorithm="manifold-newton")
    assert result.status == "user_limit" and '"auto"' in result.reason


def test_auto_skips_the_subproblem_on_a_settled_manifold():
    result = cc.solve(hs71().build(), solver=cp.CLARABEL)
    assert result.subproblems < result.iterations and result.stationarity < 1e-13


@pytest.mark.parametrize("loss", [cp.sum_squares, lambda R: cp.norm(R, "fro")])
def test_auto_leaves_the_saddle_of_a_factorisation(loss):
    M = np.random.default_rng(0).normal(size=(5, 4))
    U, V = cp.Variable((5, 2), value=np.zeros((5, 2))), cp.Variable((2, 4), value=np.zeros((2, 4)))
    solved(loss(U @ V - M))
    assert np.sum((U.value @ V.value - M) ** 2) == pytest.approx(np.sum(np.linalg.svd(M)[1][2:] ** 2))


def test_auto_leaves_a_constrained_maximum_and_a_cubic_saddle():
    x = cp.Variable(2, value=[1.0, 0.0])
    assert solved(x[0], [cp.sum_squares(x) == 1]).value == pytest.approx(-1)
    y = cp.Variable(3, value=np.zeros(3))
    assert solved((cp.prod(y) - 1) ** 2).value == pytest.approx(0, abs=1e-14)


def test_more_active_pieces_than_variables():
    rng = np.random.default_rng(1)
    A, truth = rng.normal(size=(400, 60)), rng.normal(size=60)
    b = (A @ truth) ** 2
    b[:30] = rng.uniform(0, 100, 30)
    x = cp.Variable(60, value=truth + 0.3 * rng.normal(size=60))
    result = solved(term := cp.norm1(cp.square(A @ x) - b))
    np.testing.assert_allclose(x.value, truth, atol=1e-12)
    assert result.manifold[term].active == list(range(30, 400))
