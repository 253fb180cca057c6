"""Error bars, against SciPy's curve_fit and the textbook formulas in NumPy."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import cvxcomp as cc

T = np.linspace(0, 4, 25)
SIGMA = 0.02 + 0.02 * T
Y = 3 * np.exp(-0.8 * T) + 0.4 + SIGMA * np.random.default_rng(0).normal(size=25)


def curve(t, a, k, c, library=np):
    return a * library.exp(-k * t) + c


def fitted(objective, constraints=lambda p: ()):
    p = cp.Variable(3, value=[2.0, 1.0, 0.3], name="p")
    goal = objective(curve(T, p[0], p[1], p[2], cp) - Y)
    return p, cc.solve(cp.Problem(goal if isinstance(goal, cp.Maximize) else cp.Minimize(goal), list(constraints(p))))


@pytest.mark.parametrize(
    "spelled",
    [
        lambda r: cp.sum_squares(r / SIGMA),
        lambda r: SIGMA**-2 @ cp.square(r) / 7 + 3,
        lambda r: cp.norm(r / SIGMA),
        lambda r: cp.sqrt(cp.sum_squares(r / SIGMA) / 25),
        lambda r: (r / SIGMA) @ (r / SIGMA),
        lambda r: cp.quad_form(r, np.diag(SIGMA**-2)),
        lambda r: sum((r[k] / SIGMA[k]) ** 2 for k in range(25)),
        lambda r: cc.linearize(cp.sum_squares(r / SIGMA)),
        lambda r: cp.Parameter(25, value=SIGMA**-2) @ cp.abs(r) ** 2,
        lambda r: cp.Maximize(-cp.sum_squares(r / SIGMA)),
    ],
)
def test_each_spelling_of_least_squares(spelled):
    p, result = fitted(spelled)
    expected = curve_fit(curve, T, Y, p.value, SIGMA, method="trf", jac="3-point")[1]
    assert result.covariance(p) == pytest.approx(expected, rel=1e-6)
    assert result.standard_error(p) == pytest.approx(np.sqrt(expected.diagonal()), rel=1e-6)


def gradients(p, t=T):
    return np.column_stack([np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), np.ones(t.size)])


def test_a_prediction_and_the_summary():
    p, result = fitted(cp.sum_squares)
    G = gradients(p.value, np.array([0.5, 9.0]))
    band = result.standard_error(curve(np.array([0.5, 9.0]), p[0], p[1], p[2], cp))
    assert band == pytest.approx(np.sqrt(np.diag(G @ result.covariance() @ G.T)))
    shown = f"+/- {result.standard_error(p)[1]:.3g}"
    assert shown in str(result) and shown in result._repr_html_() and "p[1]" in str(result)


def test_an_active_bound_has_no_error_and_costs_no_degree_of_freedom():
    p, result = fitted(cp.sum_squares, lambda p: [p[2] >= 0.5, p[0] <= 99])
    expected = curve_fit(lambda t, a, k: curve(t, a, k, 0.5), T, Y, p.value[:2], method="trf", jac="3-point")[1]
    assert result.covariance(p) == pytest.approx(np.pad(expected, (0, 1)), rel=1e-6, abs=1e-15)


@pytest.mark.parametrize(
    ("loss", "first", "second"),
    [
        (lambda r: cc.cauchy(r, 0.1), lambda u: u / (1 + u * u), lambda u: (1 - u * u) / (1 + u * u) ** 2),
        (
            lambda r: cp.sum(cp.log1p((r / 0.1) ** 2)),
            lambda u: u / (1 + u * u),
            lambda u: (1 - u * u) / (1 + u * u) ** 2,
        ),
        (lambda r: cc.soft_l1(r, 0.1), lambda u: u / np.hypot(1, u), lambda u: np.hypot(1, u) ** -3),
        (lambda r: cp.sum(cp.huber(r, 0.1)), lambda u: np.clip(u, -1, 1), lambda u: 1.0 * (np.abs(u) < 1)),
    ],
)
def test_the_sandwich_of_a_robust_loss(loss, first, second):
    p, result = fitted(loss)
    u, G = (curve(T, *p.value) - Y) / 0.1, gradients(p.value) / 0.1
    bread = np.linalg.inv(G.T @ (second(u)[:, None] * G))
    assert result.covariance(p) == pytest.approx(25 / 22 * bread @ G.T @ (first(u)[:, None] ** 2 * G) @ bread, rel=1e-6)


def test_what_the_data_do_not_determine_is_infinite_and_named():
    a, b, c = (cp.Variable(value=1.0, name=name) for name in "abc")
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(a * b * T + c - Y))))
    with pytest.warns(cc.DerivativeWarning, match="determine a, b,"):
        assert np.isinf(result.covariance(a, b, c).diagonal()).tolist() == [True, True, False]
    expected = np.sqrt(np.polyfit(T, Y, 1, cov=True)[1].diagonal())
    assert [result.standard_error(a * b), result.standard_error(c)] == pytest.approx(expected)
    assert "do not determine" in str(result)


@pytest.mark.parametrize(
    ("objective", "named"),
    [(cp.norm1, "norm1"), (lambda r: cp.sum(r**4), r"\*\*4"), (lambda r: cp.sum_squares(r) + r[0], "")],
)
def test_other_objectives_have_no_formula(objective, named):
    p, result = fitted(objective)
    with pytest.raises(cc.DerivativeError, match=f"no formula.*{named}"):
        result.standard_error(p)
    assert "Point" in str(result)
