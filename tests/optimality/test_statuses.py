"""Each status provoked, and held to what it promises."""

import cvxpy as cp
import numpy as np
import pytest
from support import charalambous, hs71, rosenbrock, solved

import cvxcomp as cc

ALGORITHMS = ["auto", "prox-linear", "gauss-newton", "trust-region", "sqp"]


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("factor", [1e-6, 1e6])
@pytest.mark.parametrize("what", ["objective", "constraint", "unit"])
def test_units_do_not_matter(algorithm, factor, what):
    case, unit = hs71(), np.array([1, factor, 1, 1 / factor]) if what == "unit" else 1.0
    result = cc.solve(case.build(**{what: unit if what == "unit" else factor}), algorithm=algorithm)
    assert result.status == "optimal"
    np.testing.assert_allclose(case.variable.value * unit, [1, 4.74299964, 3.82114998, 1.37940829], rtol=1e-6)


def test_units_of_a_start_at_zero_come_from_curvature():
    z = cp.Variable(3, value=np.zeros(3))
    x = [z[0], 1e6 * z[1], 1e6 * z[2]]
    objective = 4 * x[0] ** 2 + 2 * x[1] ** 2 + 2 * x[2] ** 2 - 33 * x[0] + 16 * x[1] - 24 * x[2]
    result = solved(objective, [3 * x[0] - 2 * x[1] ** 2 == 7, 4 * x[0] - x[2] ** 2 == 11])
    assert result.value == pytest.approx(-143.6461422)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_empty_convex_set(algorithm):
    x = cp.Variable(2, name="x")
    problem = cp.Problem(cp.Maximize(x[0] * x[1]), [cp.sum(x) >= 3, x <= 1])
    result = cc.solve(problem, algorithm=algorithm)
    assert (problem.status, problem.value, x.value) == ("infeasible", -np.inf, None)
    assert "convex constraints" in result.reason and "sum(x)" in result.reason
    assert result.violation == pytest.approx(1)


@pytest.mark.parametrize("options", [*({"algorithm": name} for name in ALGORITHMS), {"penalty": np.inf}])
def test_violation_with_a_positive_minimum(options):
    x = cp.Variable(2, name="x", value=[2.0, 1.0])
    result = cc.solve(cp.Problem(cp.Minimize(x[0]), [cp.sum_squares(x - 1) == -1]), **options)
    assert result.status == "infeasible" and "local minimum" in result.reason and "sum_squares(x - 1)" in result.reason
    np.testing.assert_allclose(result.point[x], 1, atol=1e-5)


def test_a_cusp_is_not_called_infeasible():
    x = cp.Variable(2, nonneg=True, value=[0.0, 0.0])
    result = cc.solve(cp.Problem(cp.Minimize((x[0] - 2) ** 2 + x[1] ** 2), [x[1] <= (1 - x[0]) ** 3]), max_iter=200)
    assert result.status != "infeasible" and result.value == pytest.approx(1, abs=1e-2)


@pytest.mark.parametrize("algorithm", ALGORITHMS)
@pytest.mark.parametrize("objective", [lambda x: x[0] - x[1], lambda x: -x[0] * x[1], lambda x: -cp.log(x[0])])
def test_unbounded(algorithm, objective):
    x = cp.Variable(2, value=[1.0, 2.0])
    problem = cp.Problem(cp.Minimize(objective(x)), [x >= 1])
    assert cc.solve(problem, algorithm=algorithm).status == "unbounded"
    assert problem.value == -np.inf


@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
@pytest.mark.parametrize("objective", [lambda x: 1 / x, lambda x: 5 + cp.exp(-x)])
def test_an_infimum_that_is_not_attained_is_neither_optimal_nor_unbounded(objective):
    x = cp.Variable(value=1.0)
    assert cc.solve(cp.Problem(cp.Minimize(objective(x))), max_iter=300).status in ("user_limit", "optimal_inaccurate")


def test_a_large_mu_is_no_evidence():
    result = cc.solve(rosenbrock().build(), algorithm="prox-linear", mu=1e14, mu_min=1e14, max_iter=30)
    assert result.status == "user_limit" and result.stationarity > 0.1


def test_a_flat_start_is_no_evidence():
    x = cp.Variable(value=7.0)
    assert solved(-cp.exp(-(x**2))).value == pytest.approx(-1)


def test_a_start_far_above_the_solution_does_not_loosen_the_test():
    x = cp.Variable(value=1e6)
    solved(cc.linearize(x**4 - 4e-9 * x), algorithm="sqp")
    assert x.value == pytest.approx(1e-3, rel=1e-5)


def test_a_solution_where_all_slopes_vanish():
    x = cp.Variable(6, value=np.arange(1.0, 7))
    assert solved(cp.max(cp.square(x))).value < 1e-16


def test_a_noisy_slope_ends_inaccurate_with_a_warning():
    noisy = cc.function(lambda v: np.cosh(v - 1), lambda v: np.sinh(v - 1) + np.copysign(1e-7, v - 1))
    x = cp.Variable(value=3.0)
    with pytest.warns(cc.AccuracyWarning) as caught:
        result = cc.solve(cp.Problem(cp.Minimize(noisy(x))))
    assert result.status == "optimal_inaccurate" and x.value == pytest.approx(1, abs=1e-6)
    assert caught[0].filename == __file__


def interrupt(row):
    if row.iteration == 2:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("options", "word", "iterations"),
    [
        ({"max_iter": 2}, "max_iter", 2),
        ({"max_iter": 0}, "max_iter", 0),
        ({"time_limit": 0}, "time_limit", 0),
        ({"callback": lambda row: row.iteration == 2}, "callback", 2),
        ({"callback": interrupt}, "interrupted", 2),
    ],
)
def test_user_limits_keep_the_best_point(options, word, iterations):
    problem = charalambous().build()
    result = cc.solve(problem, algorithm="prox-linear", **options)
    assert (problem.status, result.iterations) == ("user_limit", iterations) and word in result.reason
    assert problem.objective.value == pytest.approx(min(row.objective for row in result.history if row.accepted))


def test_a_failing_solver_is_replaced_only_if_the_user_named_none(monkeypatch):
    monkeypatch.setattr("cvxcomp.subproblem.solver.interior_point", lambda *args: None)
    monkeypatch.setattr("cvxcomp.subproblem.solver.active_set", lambda *args: None)
    case = charalambous()
    result = cc.solve(case.build(), tol=1e-6)
    assert (result.status, result.solver) == ("optimal", cp.CLARABEL)
    with pytest.raises(cp.SolverError, match="larger mu"):
        cc.solve(case.build(), solver="interior")
    assert case.variable.value.tolist() == case.start


def test_solver_options_reach_the_solver(capfd):
    cc.solve(hs71().build(), algorithm="sqp", solver=cp.HIGHS, solver_opts={"log_to_console": True})
    assert "HiGHS" in capfd.readouterr().out


def test_a_steep_slope_against_a_bound_does_not_excuse_the_other_variables():
    x = cp.Variable(3, value=[1.0, 1.0, 0.2])
    solved(1e12 * x[0] + x[1] + x[2], [x[0] >= 0, cp.sum_squares(x[1:]) == 2], algorithm="sqp")
    np.testing.assert_allclose(x.value, [0, -1, -1], atol=1e-7)


@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_huge_multiplier_does_not_hide_the_gradient(algorithm):
    x = cp.Variable(2, value=[3.0, 1.0])
    problem = cp.Problem(cp.Minimize(cp.sum(cc.cosh(x - 1) + x / 2)), [cc.linearize((x[0] - x[1]) ** 2) == 0])
    if cc.solve(problem, algorithm=algorithm, max_iter=300).status == "optimal":
        np.testing.assert_allclose(x.value, 1 - np.arcsinh(0.5), atol=1e-4)
    else:
        assert problem.status in ("user_limit", "optimal_inaccurate")


def test_a_start_with_one_variable_on_a_plateau():
    x = cp.Variable(2, value=[3.0, 0.0])
    solved(cc.linearize((x[0] - 1) ** 2 - cp.exp(-((x[1] - 4) ** 2))))
    np.testing.assert_allclose(x.value, [1, 4])


@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
@pytest.mark.parametrize(
    ("build", "value"),
    [
        (lambda x: (cp.sqrt(1 - cp.sum_squares(x)) + cp.sum_squares(x - [2, 1]), []), (np.sqrt(5) - 1) ** 2),
        (lambda x: (x[1] ** 2 - 1 / x[0], [x >= 0, x <= 1]), -np.inf),
        (lambda x: (cp.log(x[0]) + (x[1] - 1) ** 2 / x[0] ** 2, []), -np.inf),
    ],
)
def test_the_curvature_at_a_singularity_excuses_no_gradient(build, value):
    objective, constraints = build(cp.Variable(2))
    result = cc.solve(cp.Problem(cp.Minimize(objective), constraints), max_iter=100)
    assert result.status != "optimal" or result.value == pytest.approx(value)


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [cp.norm(x) >= 2, cp.norm(x) <= 1],
        lambda x: [cp.exp(x[0]) == -1],
        lambda x: [cc.tanh(x[1]) >= 2],
        lambda x: [cp.outer(x, x) << -np.eye(2)],
    ],
)
def test_a_violation_that_will_not_fall_is_infeasible(constraints):
    x = cp.Variable(2)
    assert cc.solve(cp.Problem(cp.Minimize(x[0]), constraints(x))).status == "infeasible"


def test_unbounded_along_a_curve():
    x = cp.Variable(2)
    assert cc.solve(cp.Problem(cp.Maximize(x[0]), [x[1] == x[0] ** 2])).status == "unbounded"
