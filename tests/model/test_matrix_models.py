"""Matrix and cone models beyond toy size, each against its convex form or a closed form."""

import cvxpy as cp
import numpy as np
import pytest
from support import solved, var

import cvxcomp as cc


def convex(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver=cp.CLARABEL)


@pytest.mark.parametrize("side", [12, 70])
def test_the_nearest_correlation_matrix(side):
    M = np.random.default_rng(0).uniform(-1, 1, (side, side))
    M, X = (M + M.T) / 2, cp.Variable((side, side), PSD=True)
    solved(cp.sum_squares(X - M), [diagonal := cp.diag(X) == 1])
    values, Q = np.linalg.eigh(M - np.diag(diagonal.dual_value) / 2)
    assert X.value == pytest.approx((Q * np.maximum(values, 0)) @ Q.T, abs=1e-8)
    assert X.value.diagonal() == pytest.approx(1)


def test_a_nuclear_norm_of_a_large_nonlinear_matrix():
    rng = np.random.default_rng(1)
    M, X = (
        rng.uniform(2, 3, (30, 2)) @ rng.uniform(1, 2, (2, 28)) + rng.normal(size=(30, 28)) / 9,
        var(np.ones((30, 28))),
    )
    result = solved(norm := cp.normNuc(cp.exp(X)) + cp.sum_squares(cp.exp(X) - M) / 2)
    U, s, Vt = np.linalg.svd(M, full_matrices=False)
    assert np.exp(X.value) == pytest.approx((U * np.maximum(s - 1, 0)) @ Vt, abs=1e-7)
    assert result.manifold[norm].rank == np.count_nonzero(s > 1)
    assert result.subproblems <= 9  # none is spent on correcting the first step, which overshoots by 1e13


def test_a_diagonal_scaling_undoes_one():
    rng = np.random.default_rng(2)
    S, D, d = rng.normal(size=(30, 30)), np.exp(rng.normal(size=30)), var(np.ones(30), pos=True)
    result = solved(cp.sigma_max(cp.diag(d) @ (D[:, None] * (S + S.T) / D) @ cp.diag(1 / d)), [d[0] == 1])
    assert result.value == pytest.approx(np.linalg.norm(S + S.T, 2))


def test_a_determinant_design_meets_the_equivalence_theorem():
    V, s = np.random.default_rng(3).normal(size=(90, 45)), var(np.full(90, 0.1))
    solved(-cp.log_det(V.T @ cp.diag(s**2) @ V), [cp.sum_squares(s) == 1])
    assert np.sum(V @ np.linalg.inv((V.T * s.value**2) @ V) * V, axis=1).max() == pytest.approx(45)


@pytest.mark.parametrize(
    "spelled",
    [
        lambda f, K: cp.matrix_frac(f, K),
        lambda f, K: f @ (cc.inv(K) @ f),
        lambda f, K: f @ cc.inv(K) @ f,
        lambda f, K: cp.tr_inv(np.diag(1 / f) @ K @ np.diag(1 / f)),
    ],
)
def test_an_inverse_of_side_100(spelled):
    f, r = np.random.default_rng(4).uniform(1, 2, 100), var(np.ones(100))
    result = solved(spelled(f, cp.diag(r**2)), [cp.sum_squares(r) <= 100, r >= 0.1])
    assert result.value == pytest.approx(f.sum() ** 2 / 100)


def test_a_frobenius_norm_costs_what_its_square_does():
    C, results = 0.5 + 0.5 * np.exp(-0.1 * np.abs(np.subtract.outer(*[np.arange(30)] * 2))), []
    start = np.linalg.eigh(C)[1][:, -4:]
    for norm in (cp.sum_squares, lambda E: cp.norm(E, "fro")):
        Y = var(start / np.linalg.norm(start, axis=1, keepdims=True))
        results.append(solved(norm(Y @ Y.T - C), [cp.sum(cp.square(Y), axis=1) == 1]))
    assert results[1].value ** 2 == pytest.approx(results[0].value) and results[1].iterations < 25


@pytest.mark.parametrize("seed", range(2))
def test_a_controller_from_a_start_that_does_not_stabilise(seed):
    rng, n = np.random.default_rng(seed), 6
    A, B, C = rng.normal(size=(n, n)) / n**0.5 + 0.2 * np.eye(n), rng.normal(size=(n, 4)), rng.normal(size=(4, n))
    K, P = var(np.zeros((4, 4))), var(np.eye(n), symmetric=True)
    F = A + B @ K @ C
    result = solved(cp.sum_squares(K) + cp.trace(P) / 10, [F.T @ P + P @ F << -np.eye(n) / 10, P >> np.eye(n)])
    assert np.linalg.eigvals(F.value).real.max() < 0 < np.linalg.eigvals(A).real.max()
    F, Q = F.value, cp.Variable((n, n), symmetric=True)
    best = convex(cp.trace(Q) / 10, [F.T @ Q + Q @ F << -np.eye(n) / 10, Q >> np.eye(n)])
    assert result.value == pytest.approx(np.sum(K.value**2) + best, rel=1e-5)
    assert result.history[-1].step == "newton" and result.stationarity < 1e-11


def test_a_plant_with_few_inputs_is_stabilised_without_creeping():
    rng, n = np.random.default_rng(5), 6
    A, B = rng.normal(size=(n, n)) / n**0.5 + 0.2 * np.eye(n), rng.normal(size=(n, 2))
    K, P = var(np.zeros((2, n))), var(np.eye(n), symmetric=True)
    F = A + B @ K
    constraints = [F.T @ P + P @ F << -np.eye(n) / 10, P >> np.eye(n)]
    solved(cp.sum_squares(K) + cp.trace(P) / 10, constraints, max_iter=250)
    assert np.linalg.eigvals(F.value).real.max() < 0 < np.linalg.eigvals(A).real.max()


def test_a_rank_one_solution():
    M, x = np.random.default_rng(5).normal(size=(8, 8)), var(np.zeros((8, 8)), symmetric=True)
    X = x + x**3
    result = solved(cp.trace((M + M.T) @ X), [cone := X >> 0, cp.trace(X) == 1])
    assert result.value == pytest.approx(np.linalg.eigvalsh(M + M.T)[0]) and result.manifold[cone].rank == 1


def square(y):
    return cp.reshape(y, (3, 3), order="F")


def hermitian(y):
    return square(y) + square(y).T + 1j * (square(y) - square(y).T)


@pytest.mark.parametrize("bound", [None, 0.5, 50.0])
@pytest.mark.parametrize(
    "term",
    [
        lambda y: cp.sum_largest(y, 3),
        lambda y: cp.cvar(y, 0.7),
        lambda y: cp.normNuc(square(y)),
        lambda y: cp.lambda_sum_largest(square(y) + square(y).T, 2),
        lambda y: cp.lambda_sum_largest(hermitian(y), 2),
        lambda y: cp.lambda_max(hermitian(y)),
        lambda y: cp.normNuc(hermitian(y)),
    ],
)
def test_a_term_with_a_manifold_gets_its_last_digits(term, bound):
    b, x, y = np.random.default_rng(6).normal(size=9) + 0.5, var(np.full(9, 0.1)), cp.Variable(9)

    def model(z):
        return (cp.sum_squares(z - b), [term(z) <= bound]) if bound else (cp.sum_squares(z - b) + term(z), [])

    result = solved(*model(x + x**3))
    expected = 0.0 if bound == 50 else convex(*model(y))  # that bound is inactive, so z reaches b
    assert result.value == pytest.approx(expected, rel=1e-6) and result.stationarity < 1e-9


@pytest.mark.parametrize("cone", [cp.ExpCone, lambda *z: cp.PowCone3D(*z, 0.3)])
def test_cones_get_their_last_digits_and_a_report(cone):
    B, x, y = (
        np.random.default_rng(7).normal(size=(3, 12)) + [[0], [1], [1]],
        var(np.ones((3, 12))),
        cp.Variable((3, 12)),
    )
    z = x + x**3
    result = solved(cp.sum_squares(z - B), [cones := cone(*(cc.linearize(z[k]) for k in range(3)))])
    assert result.value == pytest.approx(convex(cp.sum_squares(y - B), [cone(y[0], y[1], y[2])]), rel=1e-6)
    moved = np.flatnonzero(np.abs(y.value - B).max(axis=0) > 1e-3)
    assert result.stationarity < 1e-9 and result.manifold[cones].active == list(moved)


def test_a_power_of_an_absolute_value_may_reach_zero():
    x = var(np.resize([-1.0, 1.0], 40))
    result = solved(cp.sum(cc.power(cp.abs(x[1:]), x[:-1] ** 2 + 1) + cc.power(cp.abs(x[:-1]), x[1:] ** 2 + 1)))
    assert result.value == pytest.approx(0, abs=1e-12)


def test_a_matrix_that_cannot_fit_is_refused_by_name():
    X = cp.Variable((3000, 3000), PSD=True, name="gram")
    with pytest.raises(cc.ModelError, match="gram has the side 3000"):
        cc.solve(cp.Problem(cp.Minimize(X[0, 0])))


def test_a_start_that_is_singular_and_passes_for_definite():
    A = cp.Variable((2, 2), PSD=True, value=np.ones((2, 2)))
    result = cc.solve(cp.Problem(cp.Maximize(cp.log_det(A)), [cp.norm(A @ q) <= 1 for q in np.diag([2.0, 5.0])]))
    assert result.value == pytest.approx(-np.log(10))
