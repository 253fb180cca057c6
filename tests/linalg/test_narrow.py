"""The narrow directions of A' A, against a QR factorisation of A."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.linalg.narrow import Narrow


@given(st.integers(0, 10**6), st.integers(1, 3), st.floats(5, 10), st.booleans())
def test_they_hold_the_decrease_that_the_normal_equations_lose(seed, count, digits, sparse):
    rng, n = np.random.default_rng(seed), 7
    A = rng.normal(size=(30, n))
    A[:, :count] = A[:, count:] @ rng.normal(size=(n - count, count)) + 10**-digits * A[:, :count]
    A, b = A / np.linalg.norm(A, axis=0), rng.normal(size=30)
    narrow = Narrow(Hessian((sp.csr_array if sparse else np.array)(A.T @ A)), Orderings())
    found = list(narrow.directions(lambda v: A.T @ (A @ v), lambda v: narrow.sums((1e-15 * v) ** 2)))
    decrease = b @ A @ narrow.solve(A.T @ b) + sum((b @ (A @ d.v)) ** 2 / d.curvature[0] for d in found)
    assert len(found) == count and decrease == pytest.approx(np.sum((np.linalg.qr(A)[0].T @ b) ** 2), rel=1e-3)
