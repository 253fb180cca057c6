"""The sparse factorisations and the unchecked sparse constructors, against dense NumPy."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxcomp.linalg import arrays, multifrontal
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, system
from cvxcomp.linalg.ldl import Multifrontal, Static


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.booleans(), st.booleans(), st.booleans())
def test_solution_and_inertia(seed, pivoting, sparse, with_feral):
    rng, n, k = np.random.default_rng(seed), 70, 30
    H = sp.random_array((n, n), density=0.03, rng=rng).toarray()
    H, R = H + H.T + rng.uniform(0.2, 2) * np.eye(n), sp.random_array((k, n), density=0.05, rng=rng).toarray()
    R, q = R + np.eye(k, n), rng.choice([0.0, 0.5], k)
    K, rhs, stored = (
        np.block([[H, R.T], [R, -np.diag(q)]]),
        rng.normal(size=n + k),
        sp.csr_array if sparse else np.array,
    )
    with mock.patch.object(multifrontal, "feral", multifrontal.feral if with_feral else None):
        kkt = system(Hessian(stored(H)), stored(R), Orderings(), pivoting)
    minimum = kkt.factor(np.zeros(n), q)
    assert minimum == (np.count_nonzero(np.linalg.eigvalsh(K) < 0) == k)
    if minimum:
        assert np.concatenate(kkt.solve(rhs[:n], rhs[n:])) == pytest.approx(np.linalg.solve(K, rhs), abs=1e-6)


@pytest.mark.parametrize(("shape", "kind"), [((14, 14, 14), Multifrontal), ((52, 52), Static)])
def test_the_fill_chooses_the_factorisation(shape, kind):
    pytest.importorskip("feral")
    L = sp.csr_array((1, 1))
    for size in shape:
        L = sp.kronsum(L, sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size)), format="csr")
    n, L = L.shape[0], sp.csr_array(L)
    kkt = system(Hessian(sp.eye_array(n, format="csr")), L, Orderings())
    assert kkt.factor(np.zeros(n), np.zeros(n)) and isinstance(kkt.ldl.factors, kind)
    assert L @ kkt.solve(np.zeros(n), np.ones(n))[0] == pytest.approx(np.ones(n))


def test_matrices_built_without_scipys_checks_are_valid():
    A, rows = sp.random_array((9, 7), density=0.4, rng=np.random.default_rng(0), format="csr"), np.array([4, 0, 4])
    for made, expected in (
        (arrays.transposed(A), A.toarray().T),
        (arrays.take_rows(A, rows), A.toarray()[rows]),
        (arrays.absolute(-A), A.toarray()),
    ):
        made.check_format()
        assert made.shape == expected.shape and (made @ made.T).toarray() == pytest.approx(expected @ expected.T)
