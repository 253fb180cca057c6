"""Penalty forms and paths, against the constrained solution and closed forms."""

import cvxpy as cp
import numpy as np
import pytest

import cvxcomp as cc

TARGET = np.array([1.5, -2.0, 0.4, 1.0])


def matrix(z):
    return cp.bmat([[z[0], z[1]], [z[1], z[2]]])


CONSTRAINTS = {
    "vectors": lambda z: [z[:2] == [1, -1], z[2:] >= 0.8],
    "matrix": lambda z: [matrix(z) >> 2 * np.eye(2), cp.NonNeg(z[3] - 2)],
    "second-order": lambda z: [cp.SOC(z[2], z[:2]), z[3] <= 0],
    "cones in rows": lambda z: [cp.SOC(z[2:], cp.vstack([z[:2], 2 * z[:2]]), axis=1)],
    "exponential": lambda z: [cp.ExpCone(*(cc.linearize(z[k]) for k in (0, 3, 2)))],
    "power": lambda z: [cp.PowCone3D(*(cc.linearize(z[k]) for k in (0, 2, 1)), 0.3)],
}


def build(name, sense=cp.Minimize):
    x = cp.Variable(4, value=TARGET)
    cost = cp.sum_squares(x - TARGET)
    return x, cp.Problem(sense(cost if sense is cp.Minimize else -cost), [*CONSTRAINTS[name](x + x**3 / 20), x >= -9])


@pytest.mark.parametrize("kind", ["l1", "l2", "linf"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_a_norm_is_exact_from_its_threshold_and_not_below(name, kind):
    (x, problem), weight = build(name, cp.Maximize if kind == "l2" else cp.Minimize), cp.Parameter()
    threshold, solution = cc.solve(problem).penalty_threshold(kind), x.value
    penalised = cc.penalize(problem, weight, kind)
    assert penalised.constraints == problem.constraints[-1:] and penalised.variables() == [x]
    for share in (1.02, 0.95):
        weight.value, x.value = share * threshold, TARGET
        result = cc.solve(penalised)
        assert result.status == "optimal" and penalised.objective.value == pytest.approx(result.value, abs=1e-7)
        assert (np.abs(x.value - solution).max() < 1e-6) == (share > 1)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_the_quadratic_error_falls_as_one_over_the_weight_and_the_multipliers_remove_it(name):
    x, problem = build(name)
    value, solution, errors = cc.solve(problem).value, x.value, []
    multipliers = {constraint: constraint.dual_value for constraint in problem.constraints[:-1]}
    for weight in (1e3, 1e4):
        cc.solve(cc.penalize(problem, weight, "quadratic"))
        errors.append(np.abs(x.value - solution).max())
    assert errors[0] / errors[1] == pytest.approx(10, rel=0.02)
    assert cc.solve(cc.penalize(problem, 5.0, "augmented", multipliers=multipliers)).value == pytest.approx(value)
    assert x.value == pytest.approx(solution, abs=1e-6)


def test_the_method_of_multipliers_with_a_parameter():
    x, y = cp.Variable(2, value=[-1.0, -0.5]), cp.Parameter(value=0.0)
    circle = cp.sum_squares(x) == 2
    augmented = cc.penalize(cp.Problem(cp.Minimize(cp.sum(x)), [circle]), 10, "augmented", multipliers={circle: y})
    for _ in range(8):
        cc.solve(augmented)
        y.value = y.value + 10 * circle.expr.value
    assert [*x.value, y.value] == pytest.approx([-1, -1, 0.5])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((1.0, "l3"), "kind"),
        ((-1.0,), "weight"),
        ((1.0, "l1", [cp.Variable() >= 0]), "not a constraint"),
        ((1.0, "l1", None, {}), "augmented"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(cc.OptionError, match=message):
        cc.penalize(build("vectors")[1], *arguments)


def test_an_l1_path_and_its_picture(capsys):
    x, weight = cp.Variable(4, name="x"), cp.Parameter(nonneg=True, name="weight")
    values = np.linspace(0.05, 2.25, 12)
    path = cc.path(
        cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET) / 2 + weight * cp.norm1(x))), weight, values, verbose=True
    )
    expected = np.sign(TARGET) * np.maximum(np.abs(TARGET) - values[:, None], 0)
    assert np.array([result.point[x] for result in path]) == pytest.approx(expected)
    assert "12/12" in capsys.readouterr().out and "optimal" in repr(path)
    assert sum(line.get_linestyle() == ":" for line in path.plot().lines) == 4


def test_each_start_is_predicted():
    x, p = cp.Variable(value=1.0), cp.Parameter()
    path = cc.path(cp.Problem(cp.Minimize(cp.abs(x**2 - p))), p, [4.0, 4.4])
    assert path[1].history[0].point[x] == pytest.approx(2.1)


def test_a_value_that_fails_loses_no_other():
    x, p = cp.Variable(value=1.0), cp.Parameter()
    path = cc.path(cp.Problem(cp.Minimize(-x), [x**2 == p]), p, [1.0, -1.0, np.nan, 4.0])
    assert [result.status for result in path] == ["optimal", "infeasible", "solver_error", "optimal"]
    assert path[3].point[x] == pytest.approx(2) and "solver_error" in str(path[2]) and path.plot()
