"""The KKT system, by each factorisation."""

import numpy as np
import pytest
import scipy.sparse as sp

from cvxcomp.linalg import kkt
from cvxcomp.linalg.hessian import Hessian


@pytest.mark.parametrize(
    ("kind", "n"), [("Pivoted", 6), ("Condensed", 80), ("Condensed", 300), ("Sparse", 80), ("Wide", 80)]
)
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


@pytest.mark.parametrize("stiffest", [1.0, 1e7])
def test_a_rough_factorisation_keeps_four_digits(stiffest):
    rng = np.random.default_rng(0)
    R, a, q = rng.normal(size=(600, 150)), rng.normal(size=150), np.where(np.arange(600) < 50, 1 / stiffest, 1.0)
    system = kkt.system(Hessian(np.eye(150)), R, kkt.Orderings())
    system.rough = True
    assert system.factor(np.zeros(150), q) and (system.rounded is None) == (stiffest > 1)
    expected = np.linalg.solve(np.eye(150) + R.T @ (R / q[:, None]), a)
    np.testing.assert_allclose(system.solve(a, np.zeros(600), 0)[0], expected, atol=1e-4 * np.abs(expected).max())
