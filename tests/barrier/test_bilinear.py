"""Bilinear matrix inequalities, against Riccati's and Lyapunov's equations, a frequency response and closed forms."""

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg, optimize
from support import solved, var

import cvxcomp as cc


def abscissa(A):
    return np.linalg.eigvals(A).real.max()


def unstable_plant(seed, n):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, n)) / n**0.5
    return A + (0.5 - abscissa(A)) * np.eye(n), rng.normal(size=(n, 2))


def output_plant(seed, n):
    """An unstable plant with two inputs and two outputs, which some gain stabilises."""
    rng = np.random.default_rng([seed, n])
    A, B, C = rng.normal(size=(n, n)) / n**0.5, rng.normal(size=(n, 2)), rng.normal(size=(2, n))
    A -= (abscissa(A) + 0.3) * np.eye(n)
    while abscissa(opened := A - B @ rng.normal(size=(2, 2)) @ C / n) < 0.1:
        pass
    return opened, B, C


def lyapunov_cost(F):
    """The least trace of P >> 0 with F' P + P F << -I."""
    return np.trace(linalg.solve_continuous_lyapunov(F.T, -np.eye(len(F)))) if abscissa(F) < 0 else np.inf


def assert_no_gain_nearby_is_better(cost, K, value):
    assert cost(K) == pytest.approx(value, rel=1e-6)
    for change in np.random.default_rng(0).normal(size=(12, *K.shape)):
        assert cost(K + 1e-3 * change) >= value * (1 - 1e-7)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("n", [3, 7])
def test_a_regulator_from_a_gain_of_zero_is_riccatis(n, seed):
    (A, B), I = unstable_plant(seed, n), np.eye(n)  # noqa: E741
    K, P = var(0 * B.T), var(I, symmetric=True)
    F = A + B @ K
    result = solved(cp.trace(P), [F.T @ P + P @ F + I + K.T @ K << 0, P >> 0])
    best = linalg.solve_continuous_are(A, B, I, np.eye(2))
    assert P.value == pytest.approx(best, rel=1e-8, abs=1e-8)
    assert K.value == pytest.approx(-B.T @ best, rel=1e-6, abs=1e-6)
    assert result.subproblems == 0


@pytest.mark.parametrize("n", [4, 9])
def test_a_regulator_in_discrete_time_is_riccatis(n):
    A, B = unstable_plant(0, n)
    A *= 1.2 / np.abs(np.linalg.eigvals(A)).max()
    K, P = var(0 * B.T), var(np.eye(n), PSD=True)
    F = A + B @ K
    solved(cp.trace(P), [F.T @ P @ F - P + np.eye(n) + K.T @ K << 0], max_iter=150)
    assert P.value == pytest.approx(linalg.solve_discrete_are(A, B, np.eye(n), np.eye(2)), rel=1e-8, abs=1e-8)


def h_infinity_design(A, B, C, B1, C1):
    n = len(A)
    K, P, gamma = var(np.zeros((2, 2))), var(np.eye(n), symmetric=True), var(10.0)
    F, Z, O = A + B @ K @ C, cp.vstack([C1, K @ C]), np.zeros((2, 4))  # noqa: E741
    bounded_real = [[F.T @ P + P @ F, P @ B1, Z.T], [B1.T @ P, -gamma * np.eye(2), O], [Z, O.T, -gamma * np.eye(4)]]
    return K, gamma, [cp.bmat(bounded_real) << 0, P >> 0]


def peak_gain(F, B, C):
    def gain(w):
        return np.linalg.norm(C @ np.linalg.solve(1j * w * np.eye(len(F)) - F, B), 2)

    grid = np.append(0, np.geomspace(1e-2, 1e2, 200))
    gains = np.array([gain(w) for w in grid])
    peaks = np.flatnonzero((gains[1:-1] > gains[:-2]) & (gains[1:-1] > gains[2:]))
    tops = (optimize.minimize_scalar(lambda w: -gain(w), tuple(grid[k : k + 3])).fun for k in peaks)
    return max(gains[0], *(-top for top in tops), 0.0)


@pytest.mark.parametrize(("n", "seed"), [(4, 0), (4, 1), (8, 0), (8, 1), (16, 1)])
def test_an_h_infinity_controller_minimises_the_peak_of_the_frequency_response(n, seed):
    (A, B, C), (B1, C1) = output_plant(seed, n), np.random.default_rng(seed).normal(size=(2, 2, n))
    K, gamma, constraints = h_infinity_design(A, B, C, B1.T, C1)
    result = solved(gamma, [*constraints, cp.abs(K) <= 50], max_iter=200)
    assert abscissa(A + B @ K.value @ C) < 0
    assert_no_gain_nearby_is_better(
        lambda K: peak_gain(A + B @ K @ C, B1.T, np.vstack([C1, K @ C])), K.value, result.value
    )


def test_the_last_steps_have_newtons_rate():
    A, B, C = output_plant(0, 6)
    K, P = var(np.zeros((2, 2))), var(np.eye(6), symmetric=True)
    F = A + B @ K @ C
    result = solved(cp.trace(P) + cp.sum_squares(K), [F.T @ P + P @ F << -np.eye(6), P >> 0])
    rows = list(result.history)
    first = [row.step for row in rows].index("newton")
    assert rows[first - 1].stationarity > 1e-9 and len(rows) - first <= 3 and result.stationarity < 1e-13


@pytest.mark.parametrize("given_start", [True, False])
@pytest.mark.parametrize(
    "price",
    [
        lambda K: cp.norm(K, "fro"),
        lambda K: cp.sum(cp.norm(K, axis=0)),
        lambda K: cp.sum(cp.abs(K)),
        cp.sigma_max,
        cp.normNuc,  # it has no barrier, so SQP takes over from phase one
    ],
)
def test_each_norm_may_price_the_gain(price, given_start):
    A, B, C = output_plant(2, 7)
    K, P = cp.Variable((2, 2)), cp.Variable((7, 7), symmetric=True)
    if given_start:
        K.value, P.value = np.zeros((2, 2)), np.eye(7)
    F = A + B @ K @ C
    result = solved(cp.trace(P) + 5 * price(K), [F.T @ P + P @ F << -np.eye(7), P >> 0], max_iter=150)
    assert_no_gain_nearby_is_better(
        lambda K: lyapunov_cost(A + B @ K @ C) + 5 * price(cp.Constant(K)).value, K.value, result.value
    )


@pytest.mark.parametrize(
    "on_sphere", [lambda K: cp.norm(K, "fro") <= 1, lambda K: cp.sum_squares(K) <= 1, lambda K: cp.sum_squares(K) == 1]
)
def test_a_bound_on_the_gain_holds_in_each_spelling(on_sphere):
    A, B, C = output_plant(0, 7)
    B /= 2
    K, P = var(np.full((2, 2), 0.01)), var(np.eye(7), symmetric=True)
    F = A + B @ K @ C
    result = solved(cp.trace(P), [F.T @ P + P @ F << -np.eye(7), P >> 0, on_sphere(K)], max_iter=150)
    assert np.linalg.norm(K.value) == pytest.approx(1)
    assert_no_gain_nearby_is_better(lambda K: lyapunov_cost(A + B @ K @ C / np.linalg.norm(K)), K.value, result.value)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "rank_one",
    [
        lambda X, x: [X >> cp.outer(x, x), cp.sum_squares(x) >= 1],
        lambda X, x: [X << cp.outer(x, x), X >> 0, cp.sum_squares(x) <= 2],
    ],
)
def test_inequalities_that_force_rank_one_give_the_least_eigenvalue(rank_one, seed):
    rng = np.random.default_rng(seed)
    M, x, X = rng.normal(size=(7, 7)), var(rng.normal(size=7)), var(np.eye(7), symmetric=True)
    solved(cp.trace((M + M.T) @ X), [cp.trace(X) == 1, *rank_one(X, x)], max_iter=300)
    v = np.linalg.eigh(M + M.T)[1][:, 0]
    assert X.value == pytest.approx(np.outer(v, v), abs=1e-6)


@pytest.mark.parametrize("algorithm", ["auto", "sqp"])
def test_a_multiplier_of_rank_one_may_be_far_larger_than_its_entries(algorithm):
    x = var(np.linspace(0.1, 0.2, 12))
    result = solved(cp.sum_squares(x - 1), [cone := cp.outer(x, x) << np.eye(12)], algorithm=algorithm, max_iter=30)
    assert x.value == pytest.approx(12**-0.5)
    assert result.penalty > np.linalg.eigvalsh(cone.dual_value)[-1] == pytest.approx(12**0.5 - 1)


@pytest.mark.parametrize("constant", [False, True])
def test_a_mode_that_no_input_reaches_is_infeasible(constant):
    A, B = unstable_plant(0, 3)
    A[0], B[0] = [0.5, 0, 0], 0
    K, P = var(np.full((2, 3), 0.1)), var(np.eye(3) + 0.1, symmetric=True)
    F = A + B @ K
    cost = 0 if constant else cp.trace(P) + cp.sum_squares(K)
    result = cc.solve(cp.Problem(cp.Minimize(cost), [F.T @ P + P @ F << -np.eye(3), P >> np.eye(3)]), max_iter=300)
    assert result.status == "infeasible"


def test_a_gain_that_grows_without_end_is_reported_with_its_best_point():
    """The loop 1 / (s + 1 + k) has the peak 1 / (1 + k), which falls for ever."""
    k, p, gamma = var(0.0), var(1.0), var(5.0)
    bounded_real = cp.bmat([[-2 * (1 + k) * p, p, 1], [p, -gamma, 0], [1, 0, -gamma]])
    result = cc.solve(cp.Problem(cp.Minimize(gamma), [bounded_real << 0]), max_iter=300)
    assert result.status == "user_limit" and "levels off" in result.reason
    assert k.value > 100 and gamma.value == pytest.approx(1 / (1 + k.value), abs=1e-4)


@pytest.mark.parametrize("n", [2, 5])
def test_a_symmetric_start_is_not_left_on_a_saddle(n):
    x, t = var(np.zeros(n)), var(1.0)
    result = solved(t - 3 * cp.sum_squares(x), [cp.outer(x, x) << t * np.eye(n) / 2, t <= 2])
    assert result.value == pytest.approx(-1)


@pytest.mark.parametrize("start", [(1.0, -1.0), (1.0, -1.001), (0.1, -0.1), (0.0, 0.0)])
def test_a_saddle_of_the_violation_is_not_called_infeasible(start):
    x, y = map(var, start)
    assert solved(x**2 + y**2, [cp.bmat([[x * y, 1], [1, 1]]) >> 0]).value == pytest.approx(2)


@pytest.mark.parametrize(
    "plant", [(np.array([[0.1, 1], [-1, 0.1]]), np.array([[0], [0.01]])), (np.diag([1.0, 2, 3]), np.ones((3, 1)))]
)
def test_a_plant_that_needs_a_large_gain_is_not_called_infeasible(plant):
    (A, B), identity = plant, np.eye(len(plant[0]))
    K, P = var(0 * B.T), var(identity, symmetric=True)
    F = A + B @ K
    result = solved(cp.trace(P), [F.T @ P + P @ F + identity + K.T @ K << 0, P >> 0])
    assert result.value == pytest.approx(np.trace(linalg.solve_continuous_are(A, B, identity, np.eye(1))))


def test_the_explanation_names_the_path():
    x = var(np.ones(2))
    assert "a barrier path" in str(cc.explain(cp.Problem(cp.Minimize(x[0]), [cp.outer(x, x) << np.eye(2)])))
