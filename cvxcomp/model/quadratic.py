"""The square root of a constant matrix, which turns a convex quadratic form into least squares."""

import numpy as np
import qdldl
import scipy.sparse as sp

from cvxcomp.linalg.arrays import EPS, Matrix, dense, scaled

DENSE_UP_TO = 300  # rows; above this a sparse matrix gets a sparse factor


def square_root(P: Matrix) -> Matrix | None:
    """F with F' F = P, or None unless P is nonzero and positive semidefinite.

    A large sparse P must be diagonal or positive definite.
    """
    size, diagonal = P.shape[0], P.diagonal() * 1.0
    if (diagonal < 0).any() or not diagonal.any():
        return None
    if (P != 0).sum() == np.count_nonzero(diagonal):
        return sp.diags_array(np.sqrt(diagonal), format="csr")[diagonal > 0]
    if sp.issparse(P) and size > DENSE_UP_TO:
        try:
            L, D, order = qdldl.Solver(sp.csc_matrix((P + P.T) / 2)).factors()
        except (RuntimeError, ValueError):
            return None
        root = scaled(sp.csr_array(L.T + sp.eye_array(size)), np.sqrt(np.abs(D)), np.ones(size))
        return root[:, np.argsort(order)] if (D > 0).all() else None
    unit = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max()))  # so that units do not decide the rank
    values, Q = np.linalg.eigh(dense(P + P.T) / 2 / unit / unit[:, None])
    rounding = size * EPS * values[-1]
    keep = values > rounding
    return (Q[:, keep] * np.sqrt(values[keep])).T * unit if values[0] >= -rounding else None
