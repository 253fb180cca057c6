"""Each device that only saves work, on a model that takes more work without it."""

import cvxpy as cp
import numpy as np
import pytest
from support import hs56, oscillator, solved, var

import cvxcomp as cc
from cvxcomp.barrier import stage
from cvxcomp.driver.guards import guarded
from cvxcomp.ingredients import curvature
from cvxcomp.inner.tape import Trace
from cvxcomp.methods import auto
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality.status import stalled


def test_an_indefinite_hessian_spares_iterations_on_a_large_model(monkeypatch):
    kept = cc.solve(oscillator(100, [2.0, 2.0]), mu=0.03)
    monkeypatch.setattr(auto, "_indefinite_trial", lambda *_: None)
    convexified = cc.solve(oscillator(100, [2.0, 2.0]), mu=0.03)
    assert kept.value == pytest.approx(convexified.value) and kept.iterations <= convexified.iterations - 3


def test_curvature_across_the_manifold_keeps_newtons_rate(monkeypatch):
    stiffened = cc.solve(hs56().build(), algorithm="sqp")
    monkeypatch.setattr(curvature, "STIFFENING", ())
    assert stiffened.value == pytest.approx(hs56().value)
    assert stiffened.iterations < 0.7 * cc.solve(hs56().build(), algorithm="sqp").iterations


def test_no_hessian_is_formed_while_kinks_pin_every_variable(monkeypatch):
    def hessians():
        rng, formed, hessian = np.random.default_rng(0), [], Trace.hessian
        A, truth = rng.normal(size=(500, 100)), rng.normal(size=100)
        x = var(truth + 0.1 * rng.normal(size=100))
        with monkeypatch.context() as patch:
            patch.setattr(Trace, "hessian", lambda *args: formed.append(1) or hessian(*args))
            solved(cp.norm1(cp.square(A @ x) - (A @ truth) ** 2))
        assert x.value == pytest.approx(truth)
        return len(formed)

    spared = hessians()
    monkeypatch.setattr(curvature, "_at_vertex", lambda *_: False)
    assert spared < hessians()


def jamming():
    """The example of Waechter and Biegler, on which every path with hard constraints jams."""
    x = var([-2.0, 3.0, 1.0])
    return solved(x[0], [x[0] ** 2 - x[1] == 1, x[0] - x[2] == 0.5, x[1:] >= 0], algorithm="barrier")


def test_a_path_that_jams_goes_on_with_elastic_constraints():
    result = jamming()
    assert result.value == pytest.approx(1) and result.subproblems == 0


def test_hard_constraints_take_over_where_elastic_ones_give_way(monkeypatch):
    _, elastic, *rest = stage.OPENINGS
    monkeypatch.setattr(stage, "OPENINGS", (elastic._replace(penalty=0.1), *rest))
    x = var([2.0, 1.0])
    result = solved(x[0] + x[1], [x[0] * x[1] == 1, x >= 0.1], algorithm="barrier")
    assert result.value == pytest.approx(2) and max(row.violation for row in result.history[3:]) > 0.9
    assert "return" not in [row.step for row in result.history]


def test_sqp_that_stays_far_from_a_solution_hands_over_to_the_path():
    links, length = 13, 3.0
    P = var(np.column_stack([np.linspace(0, 1, links + 1), np.zeros(links + 1)]))
    chain = [cp.sum(cp.diff(P, axis=0) ** 2, axis=1) == (length / links) ** 2, P[0] == 0, P[-1] == [1, 0]]
    result = solved(cp.sum(P[:, 1]), chain)
    slopes = np.divide(*np.diff(P.value, axis=0).T[::-1])
    assert result.history[1].step != "barrier" and result.solver == "barrier"
    assert np.diff(slopes, 2) == pytest.approx(0, abs=1e-6)  # equal weights turn a hanging chain by equal slopes


@pytest.mark.parametrize("noisy", [False, True])
def test_a_stall_is_blamed_on_derivatives_only_where_a_python_function_has_them(noisy):
    never = type("Never", (cc.StepRule,), {"accepts": lambda *_: False})()
    result = cc.solve(cp.Problem(cp.Minimize((cc.function(np.cosh) if noisy else cc.cosh)(var(1.0)))), rule=never)
    point = result._solution.evaluate()[0]
    with guarded():
        verdict = stalled(point, result._solution.residuals, Scale(point.model, point, True), 1e-8, None, None)
    assert ("derivatives" in verdict.reason) == noisy
