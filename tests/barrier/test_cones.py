"""Each kind of cone keeps the contract that the one loop relies on."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import solved, var

import cvxcomp as cc
from cvxcomp.barrier.cone import Change
from cvxcomp.barrier.interior import Opening, first_interior
from cvxcomp.barrier.newton import Newton, Shifts
from cvxcomp.barrier.semidefinite import Semidefinite
from cvxcomp.barrier.units import Units
from cvxcomp.driver.guards import guarded
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model.scaling import Scale
from cvxcomp.model.split import Choices, split


def mixed(x, rng, side=3):
    """Kinks, bounds, an equation, norms, and matrices of two sizes."""

    def matrix(side):
        M = cp.reshape(rng.normal(size=(side**2, x.size)) @ x, (side, side), order="F")
        return M + M.T + np.diag(rng.uniform(1, 2, side))

    cost = cp.norm1(x - 1) + cp.norm(rng.normal(size=(3, x.size)) @ x - 1) + cp.lambda_max(matrix(side))
    inequalities = [matrix(side) >> 0, matrix(side) >> 0, matrix(side + 1) >> 0, cp.norm(x[:3]) <= 1 + x[3]]
    return cp.Problem(cp.Minimize(cost + cp.sum_squares(x)), [*inequalities, x >= -1, cp.sum(x[:2]) == 0.01])


def interior_of(seed, side=3):
    rng = np.random.default_rng(seed)
    problem = mixed(cp.Variable(5), rng, side)
    model = split(problem.objective, problem.constraints, Choices())
    point = model.at(0.1 * rng.normal(size=model.n))
    return first_interior(Units(point, Scale(model, point, True)), point, Opening(0.1, 1e-2))


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_newtons_step_has_its_slope_and_removes_the_residuals(seed):
    with guarded():
        at = interior_of(seed)
        direction = Newton(at, Shifts(), Orderings()).towards(0.1)
        ahead, behind = (at.moved(direction, t, t) for t in (1e-7, -1e-7))
        assert (ahead.pair(0.1)[1] - behind.pair(0.1)[1]) / 2e-7 == pytest.approx(at.slope(direction), rel=1e-4)
    assert [type(part).__name__ for part in at.cones] == ["Intervals", *["SecondOrder"] * 2, *["Semidefinite"] * 2]
    for now, later, earlier in zip(at.residuals, ahead.residuals, behind.residuals, strict=True):
        assert (later - earlier) / 2e-7 == pytest.approx(-now, abs=1e-5)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(2, 6))
def test_a_slack_moves_as_predicted_and_stays_definite(seed, side):
    with guarded():
        rng, first = np.random.default_rng(seed), interior_of(0, side).matrices[0]
        Q, change = np.linalg.qr(rng.normal(size=first.slacks.shape))[0], rng.normal(size=first.slacks.shape)
        slacks = (Q * 10 ** rng.uniform(-4, 0, Q[:, :1].shape)) @ Q.swapaxes(1, 2)
        cones = Semidefinite(first.blocks, first.point, slacks, first.levels, 1.0)
        change = Change(change + change.swapaxes(1, 2), 0 * first.levels, None, None)
        ahead, behind, furthest = (
            cones.moved(first.point, change, t, t, 0.0) for t in (1e-8, -1e-8, cones.longest(change, 1.0)[0])
        )
        assert np.linalg.eigvalsh(furthest.slacks).min() > 0
        assert np.abs((ahead.slacks - behind.slacks) / 2e-8 - change.slacks).max() < 1e-5
        assert (behind.logs - ahead.logs) / 2e-8 == pytest.approx(cones.slope(change, 1.0), rel=1e-3, abs=1e-2)


@pytest.mark.parametrize("seed", range(6))
def test_all_kinds_on_one_path_against_clarabel(seed):
    problem = mixed(cp.Variable(5), np.random.default_rng(seed))
    result = cc.solve(problem, algorithm="barrier")
    assert (result.status, result.solver) == ("optimal", "barrier")
    assert result.value == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)


@pytest.mark.parametrize("count", [5, 120])
def test_many_small_matrix_inequalities_against_their_determinants(count):
    targets = np.random.default_rng(0).uniform(1, 2, count)
    x, y = var(np.ones(count + 1)), var(np.zeros(count))
    cost, products = cp.sum(x) + cp.sum_squares(y - targets), cp.multiply(x[:-1], x[1:])
    result = solved(cost, [x >= 0.1, *(cp.bmat([[products[i], y[i]], [y[i], 1]]) >> 0 for i in range(count))])
    assert result.solver == "barrier" and result.subproblems <= 2
    assert result.value == pytest.approx(solved(cost, [x >= 0.1, y**2 <= products]).value, rel=1e-7)
