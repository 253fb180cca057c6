"""The KKT system, by each factorisation."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxcomp.linalg import kkt
from cvxcomp.linalg.hessian import Hessian


@pytest.mark.parametrize(("kind", "n"), [("Pivoted", 6), ("Condensed", 80), ("Condensed", 300), ("Sparse", 80)])
def test_linear_systems_agree_with_numpy(kind, n):
    rng = np.random.default_rng(0)
    H, R = np.diag(rng.uniform(1, 2, n)), np.vstack([rng.normal(size=(n // 3, n)), np.eye(n)[:2]])
    low, store = rng.normal(size=(1, n)), (np.asarray if kind in ("Pivoted", "Condensed") else sp.csr_array)
    hessian = Hessian(store(H)).plus(store(low), np.array([-0.005])) if kind == "Sparse" else Hessian(store(H))
    system, q = kkt.system(hessian, store(R), kkt.Orderings()), np.arange(len(R)) % 2 * 0.5
    assert type(system).__name__ == kind and system.factor(np.full(n, 0.1), q)
    rhs = rng.normal(size=n + len(R))
    expected = np.linalg.solve(np.block([[hessian.toarray() + 0.1 * np.eye(n), R.T], [R, -np.diag(q)]]), rhs)
    np.testing.assert_allclose(np.concatenate(system.solve(rhs[:n], rhs[n:])), expected, atol=1e-9)
    assert not kkt.system(Hessian(store(-H)), store(R), kkt.Orderings()).factor(np.zeros(n), q)


def test_rows_of_a_few_entries_stay_out_of_the_dense_product():
    R = np.vstack([np.random.default_rng(0).normal(size=(20, 300)), np.eye(300)])
    assert kkt.system(Hessian(np.eye(300)), R, kkt.Orderings()).full.shape == (20, 300)


@pytest.mark.parametrize("seed", range(6))
def test_many_stiff_rows_are_reduced_to_a_triangle_without_losing_the_soft_ones(seed):
    rng, n, k = np.random.default_rng(seed), 12, 150
    H, R, d = rng.normal(size=(n, n)), rng.normal(size=(k, n)), rng.normal(size=n)
    R[:5, 4:], q = 0.0, np.concatenate([np.full(5, 1e-12), 10 ** rng.uniform(-6, -3, k - 5)])
    system, w = kkt.system(Hessian(H + H.T), R, kkt.Orderings(), pivoting=True), rng.normal(size=k)
    assert system.factor(np.zeros(n), q) and isinstance(system.rest, kkt.Triangular)
    found = system.solve((H + H.T) @ d + R.T @ w, R @ d - q * w)
    np.testing.assert_allclose(found[0], d, atol=1e-12)
    np.testing.assert_allclose(found[1][5:], w[5:], atol=1e-7)
    assert not kkt.system(Hessian(-1e9 * np.eye(n)), R, kkt.Orderings(), pivoting=True).factor(np.zeros(n), q)


@pytest.mark.parametrize("stiffest", [1.0, 1e7])
def test_a_rough_factorisation_keeps_four_digits(stiffest):
    rng = np.random.default_rng(0)
    R, a, q = rng.normal(size=(600, 150)), rng.normal(size=150), np.where(np.arange(600) < 50, 1 / stiffest, 1.0)
    system = kkt.system(Hessian(np.eye(150)), R, kkt.Orderings())
    system.rough = True
    assert system.factor(np.zeros(150), q) and (system.rounded is None) == (stiffest > 1)
    expected = np.linalg.solve(np.eye(150) + R.T @ (R / q[:, None]), a)
    np.testing.assert_allclose(system.solve(a, np.zeros(600), 0)[0], expected, atol=1e-4 * np.abs(expected).max())
