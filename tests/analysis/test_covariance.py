"""Error bars, against SciPy's curve_fit and the textbook formulas in NumPy."""

import pickle

import cvxpy as cp
import numpy as np
import pandas as pd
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


def minimised(cost, constraints=()):
    return cc.solve(cp.Problem(cp.Minimize(cost), list(constraints)))


@pytest.mark.parametrize(
    "spelled",
    [
        lambda r: cp.sum_squares(r / SIGMA),
        lambda r: r @ np.diag(SIGMA**-2) @ r,
        lambda r: cp.norm(r / SIGMA),
        lambda r: cp.log(cp.sum_squares(r / SIGMA)),
    ],
)
def test_known_deviations(spelled):
    p, result = fitted(spelled)
    expected = curve_fit(curve, T, Y, p.value, SIGMA, absolute_sigma=True, method="trf", jac="3-point")[1]
    assert result.covariance(p, kind="chi-square") == pytest.approx(expected, rel=1e-6)


def test_the_sandwich_of_plain_squares_is_whites():
    p, result = fitted(cp.sum_squares)
    G, r = gradients(p.value), curve(T, *p.value) - Y
    bread = np.linalg.pinv(G)
    assert result.covariance(p, kind="sandwich") == pytest.approx(25 / 22 * bread * r**2 @ bread.T, rel=1e-6)


def test_a_loss_of_distances_counts_each_block_once():
    points, centre = np.random.default_rng(0).normal(size=(200, 2)), cp.Variable((1, 2), value=np.ones((1, 2)))
    result = minimised(cc.cauchy(cp.norm(points - centre, axis=1), 2))
    r = points - centre.value
    w = 1 / (1 + np.sum(r**2, axis=1, keepdims=True) / 4)
    bread = np.linalg.inv(w.sum() * np.eye(2) - (w * r).T @ (w * r) / 2)
    assert result.covariance(centre) == pytest.approx(400 / 398 * bread @ (w * r).T @ (w * r) @ bread)


@pytest.mark.parametrize("sense", [cp.Maximize, cp.Minimize])
def test_a_poisson_regression_has_the_inverse_information(sense):
    rng, beta = np.random.default_rng(0), cp.Variable(3)
    X = np.c_[np.ones(80), rng.normal(size=(80, 2))]
    value = rng.poisson(np.exp(X @ [1, 0.5, -0.3])) @ (X @ beta) - cp.sum(cp.exp(X @ beta))
    result = cc.solve(cp.Problem(sense(value if sense is cp.Maximize else -value)))
    expected = np.linalg.inv(X.T @ (np.exp(X @ beta.value)[:, None] * X))
    assert result.covariance(kind="likelihood") == pytest.approx(expected)
    with pytest.raises(cc.DerivativeError, match='kind="likelihood"'):
        result.covariance()


def test_multinomial_shares_on_their_simplex():
    counts, p = np.array([10.0, 30, 60]), cp.Variable(3, nonneg=True)
    result = cc.solve(cp.Problem(cp.Maximize(counts @ cp.log(p)), [cp.sum(p) == 1]))
    share = counts / 100
    assert result.covariance(kind="likelihood") == pytest.approx((np.diag(share) - np.outer(share, share)) / 100)


def test_a_direction_on_a_cone_feels_its_curvature():
    pull, mean = np.array([30.0, 40.0]), cp.Variable(2)  # the likelihood of von Mises' law, of concentration 50
    result = cc.solve(cp.Problem(cp.Maximize(pull @ mean), [cp.norm(mean) <= 1]))
    assert result.covariance(kind="likelihood") == pytest.approx(np.outer([0.8, -0.6], [0.8, -0.6]) / 50)


def test_a_likelihood_with_kinks_has_an_interval_but_no_hessian():
    x, centre, scale = np.random.default_rng(0).laplace(size=41), cp.Variable(value=0.3), cp.Variable(value=1.0)
    result = minimised(cp.sum(cp.abs(x - centre)) / scale + 41 * cp.log(scale))
    with pytest.raises(cc.DerivativeError, match="has kinks"):
        result.standard_error(centre, "likelihood")
    for end in result.interval(centre, kind="likelihood"):
        assert 82 * np.log(np.abs(x - end).sum() / np.abs(x - centre.value).sum()) == pytest.approx(3.841459, rel=1e-4)


@pytest.mark.parametrize("mask", [np.asarray, lambda keep: cp.Parameter(6, value=keep)])
@pytest.mark.parametrize("spell", [lambda w, r: cp.sum_squares(cp.multiply(w, r)), lambda w, r: w @ cp.square(r)])
def test_a_reading_of_weight_zero_is_no_reading(spell, mask):
    mean = cp.Variable()
    result = minimised(spell(mask(np.array([1.0, 1, 1, 0, 0, 0])), mean - np.array([0.0, 1, 2, 9, 9, 9])))
    assert result.standard_error(mean) == pytest.approx(3**-0.5) and "2, from 3 readings" in str(result)


def test_a_breakpoint_on_a_reading_has_the_errors_of_one_side():
    x, (a, b, k) = np.arange(21.0), (cp.Variable(value=start) for start in (1.0, 1.0, 10.5))
    y = 2 + 0.8 * np.maximum(x - 9.3, 0) + 0.5 * np.random.default_rng(11).normal(size=21)
    result = minimised(cp.sum_squares((line := a + b * cp.pos(x - k)) - y))
    assert k.value == pytest.approx(knot := round(float(k.value)))
    sides = [np.c_[np.ones(21), np.maximum(x - knot, 0), b.value * past] for past in (x > knot, x >= knot)]
    expected = [np.sqrt(result.value / 18 * np.linalg.inv(G.T @ G)[2, 2]) for G in sides]
    assert np.isclose(result.standard_error(k), expected).any() and result.standard_error(line).min() > 0.1


def test_an_estimate_on_a_bound_is_marked_wherever_it_is_shown():
    p, result = fitted(cp.sum_squares, lambda p: [p[2] >= 0.5, p[0] == 3])
    assert "on a bound" in str(result) and "fixed by" in result._repr_html_() and "+/- 0\n" not in str(result) + "\n"
    for ask in (result.estimates, result.covariance, lambda: result.standard_error(p)):
        with pytest.warns(cc.DerivativeWarning, match=r"A bound holds p\[2\], so"):
            ask()
    with pytest.warns(cc.DerivativeWarning):
        assert [row.error for row in result.estimates()] == pytest.approx(
            [0, float(result.standard_error(p[1])), np.nan], nan_ok=True
        )
    low, high = result.interval(p[2])
    assert low == 0.5 < high < 0.55 and result.interval(p[0]) == pytest.approx((3, 3))


def test_estimates_make_a_table_and_survive_a_pickle():
    X, z = cp.Variable((2, 3), name="X"), cp.Variable(complex=True, name="z")
    data = np.random.default_rng(0).normal(size=(4, 2, 3))
    result = minimised(sum(cp.sum_squares(X - one) + cp.square(cp.abs(z - one[0, 0] - 1j)) for one in data))
    stored = pickle.loads(pickle.dumps(result))
    frame = pd.DataFrame(result.estimates()).set_index("name")
    assert list(frame.index[[0, 1, 3, 7]]) == ["X[0, 0]", "X[0, 1]", "X[1, 0]", "z.imag"]
    assert frame.value["X[1, 0]"] == pytest.approx(data[:, 1, 0].mean()) and frame.value["z.imag"] == pytest.approx(1)
    assert all(
        stored.estimates(kind) == result.estimates(kind) for kind in (None, "sandwich", "chi-square", "likelihood")
    )
    assert str(stored) == str(result)


def test_the_summary_of_a_fit():
    _, result = fitted(lambda r: cp.sum_squares(r) / 2)
    C, text = result.covariance(), str(result)
    assert "22, from 25 readings" in text and f"{np.sqrt(2 * result.value / 22):.4g}" in text
    assert f"{C[1, 2] / np.sqrt(C[1, 1] * C[2, 2]):+.4f} between p[1] and p[2]" in text and "badly" not in text
    a, b = cp.Variable(), cp.Variable()
    assert "badly conditioned" in str(minimised(cp.sum_squares(a + b * (1e6 + T) - Y)))
    assert "left out" in str(fitted(cp.norm1)[1])
    assert "left out" in str(minimised(cp.sum_squares(cp.Variable((1, 80)) - np.ones((3, 80)))))


def test_no_spare_reading_leaves_the_noise_unknown():
    mean = cp.Variable()
    result = minimised(cp.square((mean - 2) / 0.5))
    with pytest.warns(cc.DerivativeWarning):
        assert result.standard_error(mean) == np.inf
    assert result.standard_error(mean, "chi-square") == pytest.approx(0.5) and result.interval(mean) == (
        -np.inf,
        np.inf,
    )


@pytest.mark.parametrize("anchor", ["free", "fixed", "twice", "bound"])
@pytest.mark.parametrize("kind", [None, "sandwich", "likelihood", "robust"])
def test_the_sparse_factorisation_agrees_with_the_decomposition(kind, anchor, monkeypatch):
    """Heights from their differences, which leave the level free. The last height is never measured."""
    rng, h = np.random.default_rng(0), cp.Variable(121, value=np.zeros(121))
    i, j = np.r_[np.arange(119), rng.integers(120, size=200)], np.r_[np.arange(1, 120), rng.integers(120, size=200)]
    r = cc.sinh(h[i] - h[j]) - 0.1 * rng.normal(size=i.size)
    constraints = {
        "free": [],
        "fixed": [h[0] == 0],
        "twice": [h[0] == 0, 2 * h[0] == 0],
        "bound": [h[0] == 0, h[5] >= 1],
    }
    result, found = minimised(cc.cauchy(r, 0.3) if kind == "robust" else cp.sum_squares(r), constraints[anchor]), []
    for most in (300, 0):
        monkeypatch.setattr("cvxcomp.analysis.fit.DECOMPOSED_UP_TO", most)
        result._solution.kept.clear()
        with pytest.warns(cc.DerivativeWarning):
            found.append(result.covariance(h[3:6], h[7] - h[90], h[120], kind=None if kind == "robust" else kind))
    assert found[1] == pytest.approx(found[0], rel=1e-6, abs=1e-14)
    assert np.isinf(found[0].diagonal()).tolist() == [anchor == "free"] * 3 + [False, True]


def test_the_far_end_of_a_long_chain():
    """Second differences of deviation one, summed twice, which makes the normal equations all but singular."""
    n, x = 3000, cp.Variable(3000)
    result = minimised(cp.sum_squares(cp.hstack([x[0], x[1] - 2 * x[0], cp.diff(x, 2)]) - 1e-3))
    assert result.standard_error(x[-1], "chi-square") == pytest.approx(
        np.sqrt(np.sum(np.arange(1.0, n + 1) ** 2)), rel=1e-6
    )


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda result, p: result.covariance(kind="bayes"), "kind must be"),
        (lambda result, p: result.estimates(kind=["sandwich"]), "kind must be"),
        (lambda result, p: result.interval(p), "one number"),
        (lambda result, p: result.interval(p[0], 95), "probability"),
        (lambda result, p: result.standard_error(p, "chi-square"), "no chi-square"),
    ],
)
def test_bad_questions(call, message):
    p, result = fitted(lambda r: cc.cauchy(r, 0.1))
    with pytest.raises(cc.DerivativeError, match=message):
        call(result, p)
