"""The report of the active structure."""

import cvxpy as cp
import numpy as np
import pytest
from support import solved

import cvxcomp as cc

TARGET = np.array([3.0, 0.2, -2.0, -0.1])
M = np.diag([3.0, 2.9, 0.2])


@pytest.mark.parametrize("algorithm", ["auto", "prox-linear", "gauss-newton", "sqp", "accelerated", "pmm"])
@pytest.mark.parametrize("unit", [1.0, 1e-6])
@pytest.mark.parametrize(
    ("make", "active"),
    [
        (cp.norm1, [1, 3]),
        (lambda x: cp.norm(x, 1), [1, 3]),
        (lambda x: cp.sum(cp.abs(x)), [1, 3]),
        (lambda x: cp.sum(cp.pos(x)), [1]),
        (lambda x: 2 * cp.norm_inf(x), [0, 2]),
        (lambda x: 2 * cp.max(cp.abs(x)), [0, 2]),
        (lambda x: 2.9 * cp.max(x), [0, 1]),
        (lambda x: cp.sum(cp.huber(x, 0.5)), [1, 3]),
        (lambda x: cp.sum(cp.norm(cp.reshape(x, (2, 2), order="F"), 2, axis=1)), [1]),
    ],
)
def test_active_entries_of_a_prox(make, active, unit, algorithm):
    z = cp.Variable(4, value=np.ones(4) / unit)
    result = solved(cp.sum_squares(unit * z - TARGET) / 2 + (term := make(unit * z)), algorithm=algorithm)
    assert result.manifold[term].active == active


def test_ranks():
    X = cp.Variable((3, 3), symmetric=True)
    top, nuclear, cone = cp.lambda_max(X), cp.normNuc(X), X >> np.eye(3)
    assert solved(cp.sum_squares(X - M) / 2 + top).manifold[top].rank == 2
    assert solved(cp.sum_squares(X - M) / 2 + 2.95 * nuclear).manifold[nuclear].rank == 1
    assert solved(cp.sum_squares(X - M), [cone]).manifold[cone].rank == 2


def test_constraints_bounds_and_several_terms():
    X = cp.Variable((2, 2), bounds=[-1.5, None], name="X")
    target = TARGET.reshape(2, 2, order="F")
    curved, box, loose = cp.exp(X) <= np.e, cp.abs(X) <= 1.5, cp.norm(X[1]) <= 9
    sparse, top = cp.norm1(X[1]), cp.max(X)
    manifold = solved(cp.sum_squares(X - target) + 0.5 * sparse + 0.1 * top, [curved, box, loose]).manifold
    found = [manifold[e].active for e in (X, curved, box, loose, sparse, top)]
    assert found == [[2], [0], [2], [], [0, 1], [0]]
    assert "constraints[0] (exp(X) <= 2.71828): 1 tight [0], since iteration" in str(manifold)
    for wrong in (sparse + top, cp.norm1(X)):
        with pytest.raises(KeyError):
            manifold[wrong]


def test_since_agrees_with_the_history():
    x = cp.Variable(4, value=np.ones(4))
    term = cp.norm1(cc.sinh(x))
    result = solved(cp.sum_squares(x - TARGET) / 2 + term, algorithm="prox-linear", mu=20.0)
    reports = [row.manifold[term].active for row in result.history if row.accepted]
    since = result.manifold[term].since
    assert since > 1 and reports[since - 1] != [1, 3] and all(report == [1, 3] for report in reports[since:])


def test_a_reweighted_kink_is_reported_and_a_generic_term_is_not():
    x = cp.Variable(4)
    kink, generic = cp.abs(x), cp.pnorm(x, 3)
    manifold = solved(cp.sum_squares(x - TARGET) + cp.sum(cp.log1p(kink)) + 0.01 * generic).manifold
    assert manifold[kink].active == [1, 3]
    assert manifold[generic].active is None and "no report" in str(manifold[generic])
