"""The formula for `optimal` in cvxcomp/optimality/residuals.py, recomputed in plain NumPy."""

import numpy as np
import pytest
from support import CASES

import cvxcomp as cc
from cvxcomp.driver import loop

EPS = np.finfo(float).eps


def errors(x, unit, c, J, W, W_f, y, terms, equality, bound, tol):
    """For: minimise c[0] subject to c[1:] <= 0, or == 0 where `equality`. `bound` marks rows of one variable."""
    con, s = np.arange(c.size) > 0, np.maximum(abs(x), unit / 100)
    r = abs(J) @ s + terms / 100
    feasibility = (np.where(equality, abs(c), np.maximum(c, 0)) / r)[con].max(initial=0)
    active = con & (equality | (y > 0))
    manifold = (abs(c) / r)[active].max(initial=0)
    free = ~(J[active & bound] != 0).any(axis=0)

    def curvature(W):
        return np.maximum(abs(W @ s), abs(W @ (s * np.sin(np.arange(1, s.size + 1) ** 2.0)))) / 10

    A, B, K = abs(J[0]), abs(y * con) @ abs(J), curvature(W)
    F = (np.maximum(A, np.minimum(K, curvature(W_f))) * s * free).max() or (A * s).max()
    cap = np.where(free, 100 * F / s, np.inf)
    T = A + np.minimum(K + B, cap) + 16 * EPS / tol * B + B.any() * (active * F / 1000 / r) @ abs(J)
    gap = abs(y * c)[con].sum() - 16 * EPS * abs(y) @ (abs(J) @ s + terms)
    V = A @ abs(x) + (np.minimum(K, cap) * free) @ s
    return feasibility, max((abs(y @ J) / (T + 1e-300)).max(), manifold, gap / (V + abs(gap)))


def jacobian(function, x):
    return np.transpose([np.imag(function(x + 1e-30j * e)) * 1e30 for e in np.eye(x.size)])


@pytest.mark.parametrize("algorithm", ["auto", "sqp"])
@pytest.mark.parametrize("make", [make for make in CASES if len(make().pieces(make().start, np)) == 1])
def test_the_verdict_on_each_iterate_is_the_formulas(make, algorithm, monkeypatch):
    case, seen, passes = make(), [], loop.Driver._passes
    monkeypatch.setattr(loop.Driver, "_passes", lambda d: seen.append((d.run.iterate, d.run.scale.unit)) or passes(d))
    problem = case.build()
    problem = type(problem)(type(problem.objective)(cc.linearize(problem.objective.expr)), problem.constraints)
    assert cc.solve(problem, algorithm=algorithm).status == "optimal"

    def c(x):
        return np.array([*case.pieces(x, np), *case.below(x, np), *case.equal(x, np)])

    def hessian(x, y):
        steps = 1e-5 * np.eye(x.size)
        return np.array([y @ (jacobian(c, x + d) - jacobian(c, x - d)) / 2e-5 for d in steps])

    verdicts = []
    for (point, _, residuals, *_), unit in (pair for pair in seen if pair[0].residuals.rounding.any()):
        x, y, J = point.x, residuals.y, jacobian(c, point.x)
        equality, first = np.arange(y.size) > len(case.below(x, np)), np.eye(y.size)[0]
        bound = ((J != 0).sum(axis=1) == 1) & (jacobian(c, x + 1) == J).all(axis=1)
        W, W_f, terms = hessian(x, y), hessian(x, first), point.trace.magnitude
        feasibility, stationarity = errors(x, unit, c(x), J, W, W_f, y, terms, equality, bound, 1e-8)
        assert residuals.infeasibility == pytest.approx(feasibility, rel=1e-3, abs=1e-14)
        assert residuals.stationarity == pytest.approx(stationarity, rel=1e-3, abs=1e-11)
        verdicts.append(feasibility <= 0.5e-8 and stationarity <= 1e-8)
    assert verdicts[-1] and not verdicts[0]
