"""Outer functions of the user's, against the same functions in CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import lambertw
from support import solved

import cvxcomp as cc


def soft(v, t):
    return np.sign(v) * np.maximum(np.abs(v) - t, 0)


def onto_simplex(v, total):
    levels = (np.sort(v)[::-1].cumsum() - total) / np.arange(1, v.size + 1)
    return np.maximum(v - levels.max(), 0)


# The value, the prox, and the CVXPY spelling.
FUNCTIONS = {
    "l1": (lambda v: np.abs(v).sum(), soft, cp.norm1),
    "l2": (np.linalg.norm, lambda v, t: v * max(1 - t / max(np.linalg.norm(v), 1e-300), 0), cp.norm),
    "max": (np.max, lambda v, t: v - onto_simplex(v, t), cp.max),
    "elastic net": (
        lambda v: np.abs(v).sum() + v @ v,
        lambda v, t: soft(v, t) / (1 + 2 * t),
        lambda e: cp.norm1(e) + cp.sum_squares(e),
    ),
    "exp": (
        lambda v: np.exp(v).sum(),
        lambda v, t: v - lambertw(t * np.exp(np.minimum(v, 600))).real,
        lambda e: cp.sum(cp.exp(e)),
    ),
}


def fit(outer, seed, unit=1.0, **options):
    rng = np.random.default_rng(seed)
    A, x = rng.normal(size=(8, 3)), cp.Variable(3, value=np.full(3, 0.1))
    residual = cc.tanh(A @ x) + 0.3 * A @ x - 0.3 * rng.normal(size=8)
    result = solved(unit * 2 * outer(residual) + unit * cp.sum_squares(x), [x[0] * x[1] <= 0.01], **options)
    return result.value / unit, x.value


@pytest.mark.parametrize("algorithm", ["auto", "prox-linear", "sqp"])
@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize(("seed", "unit"), [(0, 1.0), (1, 1e4)])
def test_over_a_nonlinear_argument(name, algorithm, seed, unit):
    value, prox, spelled = FUNCTIONS[name]
    found, expected = fit(cc.proximable(value, prox), seed, unit, algorithm=algorithm), fit(spelled, seed)
    assert found[0] == pytest.approx(expected[0], rel=1e-7) and found[1] == pytest.approx(expected[1], abs=1e-5)


def test_a_matrix_argument():
    def shrink(V, t):
        U, s, Vt = np.linalg.svd(V, full_matrices=False)
        return U * soft(s, t) @ Vt

    nuclear, M = cc.proximable(lambda V: np.linalg.norm(V, "nuc"), shrink), np.arange(6.0).reshape(2, 3) / 4
    values = []
    for outer in (nuclear, cp.normNuc):
        X = cp.Variable((2, 3), value=M)
        values.append(solved(outer(cc.sinh(X)) / 2 + cp.sum_squares(X - M)).value)
    assert values[0] == pytest.approx(values[1], rel=1e-7)


@pytest.mark.parametrize("start", [0.1, 3.0])
def test_an_indicator_is_a_constraint(start):
    box = cc.proximable(lambda v: 0.0 if (np.abs(v) <= 1).all() else np.inf, lambda v, t: np.clip(v, -1, 1))
    x = cp.Variable(2, value=[start, start])
    solved(cp.sum_squares(x - [3, 0.2]) + box(cc.sinh(x)))
    assert x.value == pytest.approx([np.arcsinh(1), 0.2])


@pytest.mark.parametrize("algorithm", ["auto", "prox-linear"])
def test_a_count_of_nonzeros(algorithm):
    l0 = cc.proximable(np.count_nonzero, lambda v, t: v * (v * v > 2 * t), convex=False)
    x, target = cp.Variable(4, value=np.zeros(4)), np.array([3.0, 0.2, -2.0, -0.5])
    result = solved(cp.sum_squares(x - target) + l0(x), algorithm=algorithm)
    assert x.value == pytest.approx([3, 0, -2, 0]) and result.value == pytest.approx(2.29)


def test_a_bound_on_the_rank():
    def truncate(V, t):
        U, s, Vt = np.linalg.svd(V)
        return s[0] * np.outer(U[:, 0], Vt[0])

    rank_one = cc.proximable(lambda V: 0 if np.linalg.matrix_rank(V, rtol=1e-10) <= 1 else np.inf, truncate, False)
    X, M = cp.Variable((3, 3)), np.random.default_rng(0).normal(size=(3, 3))
    solved(cp.sum_squares(X - M) + rank_one(X))
    assert X.value == pytest.approx(truncate(M, 0), abs=1e-7)
    with pytest.raises(cc.ModelError, match="nonconvex proximable"):
        cc.solve(cp.Problem(cp.Minimize(rank_one(cc.sin(X)))))


def test_only_a_summand_of_the_objective():
    l1, x = cc.proximable(*FUNCTIONS["l1"][:2]), cp.Variable(2)
    for problem in (cp.Problem(cp.Maximize(l1(x))), cp.Problem(cp.Minimize(0), [l1(x) <= 1])):
        with pytest.raises(cc.ModelError, match="summand of the objective"):
            cc.solve(problem)


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        (lambda v: 1 / 0, "raised ZeroDivisionError"),
        (lambda v: np.nan * v, "returned NaN"),
        (lambda v: v[:1], r"returned the shape \(1,\)"),
        (lambda v: None, "must return real numbers"),
    ],
)
def test_a_faulty_prox_is_named_and_changes_nothing(answer, message):
    def my_prox(v, t):
        return answer(v)

    x = cp.Variable(2, value=[1.0, 2.0])
    problem = cp.Problem(cp.Minimize(cc.proximable(np.linalg.norm, my_prox)(cp.square(x) - 2)))
    with pytest.raises(cc.ModelError, match=f"my_prox .* {message}"):
        cc.solve(problem)
    assert list(x.value) == [1, 2] and problem.status is None


WRONG_PROXES = {
    "ignores t": lambda v, t: soft(v, 1.0),
    "half the weight": lambda v, t: soft(v, t / 2),
    "twice the weight": lambda v, t: soft(v, 2 * t),
    "the identity": lambda v, t: v,
    "another function's": lambda v, t: v / (1 + t),
    "the wrong sign": lambda v, t: v + t * np.sign(v),
}


@pytest.mark.parametrize("name", WRONG_PROXES)
@pytest.mark.parametrize("size", [1e-3, 1.0, 1e4])
@pytest.mark.parametrize("start", [None, 0.0])
def test_a_prox_of_something_else_is_refused(name, size, start):
    x = cp.Variable(4, value=None if start is None else np.zeros(4))
    term = cc.proximable(lambda v: np.abs(v).sum(), WRONG_PROXES[name])(x)
    with pytest.raises(cc.ModelError, match="not the prox of its value"):
        solved(cp.sum_squares(x - size * np.array([3, -0.2, 1, 2])) + size * term)
