"""The ways to answer one subproblem, and the fast paths."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from hypothesis import given, settings
from hypothesis import strategies as st
from support import hs71, solved

import cvxcomp as cc
from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.setup import Setup
from cvxcomp.model.split import Choices
from cvxcomp.model.start import given_start
from cvxcomp.options import parse
from cvxcomp.subproblem import conic, formulation

REGULARISERS = {
    "l1": lambda X: (cp.norm1(X), []),
    "l1 in a box": lambda X: (cp.norm1(2 * X - 1), [X >= -0.3, X <= 0.9]),
    "hinge": lambda X: (cp.sum(cp.pos(X)), []),
    "max": lambda X: (3 * cp.max(X), []),
    "groups": lambda X: (cp.sum(cp.norm(X, 2, axis=0)), []),
    "nuclear": lambda X: (cp.normNuc(X), []),
    "ball": lambda X: (0, [cp.norm(X, "fro") <= 2]),
}


def first_step(problem, solver):
    options = parse({"algorithm": "prox-linear", "solver": solver})
    splits = Splits(problem.objective, problem.constraints)
    with guarded():
        prepared = splits.get(Choices())
        given = given_start(prepared.model.layout)
        run, _ = Setup(splits, prepared, given, options).start(given)
        return run.solver.solve(run.subproblem(0.3), run.iterate.y, exact=True)


@pytest.mark.parametrize("name", REGULARISERS)
@settings(max_examples=5)
@given(st.integers(0, 10**6))
def test_back_ends_take_the_same_step(name, seed):
    rng = np.random.default_rng(seed)
    X = cp.Variable((3, 2), value=rng.uniform(-0.3, 0.8, (3, 2)))
    term, constraints = REGULARISERS[name](X)
    problem = cp.Problem(cp.Minimize(3 * cp.sum(cc.sin(rng.normal(size=(4, 3)) @ X)) + term), constraints)
    reference = first_step(problem, cp.CLARABEL)
    for solver in ["prox", "pmm"] + ["interior"] * (name in ("l1", "l1 in a box", "hinge", "max")):
        step = first_step(problem, solver)
        np.testing.assert_allclose(step.d, reference.d, atol=1e-7)
        np.testing.assert_allclose(step.y, reference.y, atol=1e-6)


@pytest.mark.parametrize("solver", ["pmm", "interior", cp.OSQP, cp.CLARABEL])
def test_each_back_end_is_right_without_the_polish(solver, monkeypatch):
    problem = hs71().build()
    polished = first_step(problem, cp.CLARABEL)
    monkeypatch.setattr("cvxcomp.subproblem.solver.active_set", lambda *args: None)
    step = first_step(problem, solver)
    np.testing.assert_allclose(step.d, polished.d, atol=1e-6)
    np.testing.assert_allclose(step.y, polished.y, atol=1e-5)


@pytest.fixture
def compilations(monkeypatch):
    calls, apply = [], SolvingChain.apply
    monkeypatch.setattr(SolvingChain, "apply", lambda *args, **kw: calls.append(1) or apply(*args, **kw))
    return calls


@pytest.mark.parametrize("algorithm", ["prox-linear", "sqp"])
@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.OSQP])
def test_the_subproblem_is_compiled_once(algorithm, solver, compilations):
    case = hs71()
    problem = case.build()
    assert cc.solve(problem, algorithm=algorithm, solver=solver).subproblems >= 5
    case.variable.value = np.array([2.0, 4, 4, 2])
    assert cc.solve(problem, algorithm=algorithm, solver=solver).status == "optimal"
    assert len(compilations) == 1


@pytest.mark.parametrize("algorithm", ["prox-linear", "gauss-newton", "accelerated", "trust-region", "sqp"])
def test_a_named_algorithm_solves_the_parameter_problem_by_clarabel(algorithm, compilations, monkeypatch):
    answers, solve = [], conic.Clarabel.solve
    monkeypatch.setattr(conic.Clarabel, "solve", lambda self, *args: answers.append(self) or solve(self, *args))
    x = cp.Variable(2, value=[2.0, 1.0])
    result = solved(cp.norm1(cc.sin(x) - 0.5) + cp.sum_squares(x - 0.5), algorithm=algorithm)
    assert x.value == pytest.approx([np.pi / 6] * 2)
    assert result.solver == cp.CLARABEL and len(answers) >= result.iterations > 1 and len(compilations) == 1
    assert answers[0].formulation.problem.is_dpp() and answers[0].formulation.problem.parameters()


def test_a_named_osqp_that_stays_inaccurate_ends_soon_with_advice(monkeypatch):
    monkeypatch.setattr(conic.Conic, "solve", lambda self, p, *_: (np.full(p.J.shape[1], 1e-3), 0 * p.c, 1e-6))
    monkeypatch.setattr("cvxcomp.subproblem.solver.active_set", lambda *args: None)
    x = cp.Variable(2, value=[2.0, 1.0])
    result = cc.solve(cp.Problem(cp.Minimize(cp.norm1(cc.sin(x)))), algorithm="sqp", solver=cp.OSQP)
    assert result.status == "user_limit" and "CLARABEL" in result.reason and result.subproblems < 10


def test_above_the_limit_the_same_builder_takes_constants(compilations, monkeypatch):
    monkeypatch.setattr(formulation, "PARAMETER_LIMIT", 0)
    result = cc.solve(hs71().build(), algorithm="sqp", solver=cp.CLARABEL)
    assert result.value == pytest.approx(hs71().value) and len(compilations) == result.subproblems


@pytest.mark.parametrize("solver", [cp.SCS, cp.HIGHS])
def test_other_cvxpy_solvers(solver):
    assert cc.solve(hs71().build(), algorithm="sqp", solver=solver).value == pytest.approx(hs71().value)


def sensing(m=60, n=300, k=6):
    rng, truth = np.random.default_rng(0), np.zeros(n)
    A = rng.normal(size=(m, n)) / np.sqrt(m)
    truth[rng.choice(n, k, replace=False)] = rng.choice([-1, 1], k) * rng.uniform(1, 2, k)
    return A, A @ truth + 1e-3 * rng.normal(size=m), truth, cp.Variable(n, value=np.zeros(n))


@pytest.mark.parametrize(
    "options", [{}, {"algorithm": "pmm"}, {"solver": "interior"}, {"algorithm": "prox-linear", "solver": "prox"}]
)
def test_lasso_meets_its_optimality_conditions(options):
    A, b, _, x = sensing()
    solved(cp.sum_squares(A @ x - b) / 2 + 0.1 * cp.norm1(x), **options)
    step = x.value - A.T @ (A @ x.value - b)
    np.testing.assert_allclose(x.value, np.sign(step) * np.maximum(np.abs(step) - 0.1, 0), atol=1e-7)


def test_the_closed_form_builds_no_jacobian_and_compiles_nothing(compilations, monkeypatch):
    monkeypatch.setattr("cvxcomp.inner.tape.Tape.chain", None)
    A, b, truth, x = sensing(100, 2500)
    result = solved(cp.sum(cp.logistic(A @ x - b) + cp.logistic(b - A @ x)) + 0.05 * cp.norm1(x), [x <= 1.5])
    assert result.solver == "prox" and not compilations and x.value.max() <= 1.5
    assert set(np.flatnonzero(truth)) <= set(np.flatnonzero(x.value))


@pytest.mark.parametrize("solver", [None, "prox", "pmm", cp.CLARABEL, cp.OSQP])
@pytest.mark.parametrize("penalty", [lambda x: cc.mcp(x, 0.1, 3), lambda x: cc.scad(x, cp.Parameter(value=0.1), 3.7)])
def test_folded_penalties_find_the_unbiased_fit(penalty, solver):
    A, b, truth, x = sensing(40, 60, 4)
    result = solved(cp.sum_squares(A @ x - b) / 2 + (term := penalty(x)), [x <= 5], solver=solver)
    np.testing.assert_allclose(x.value[truth != 0], np.linalg.lstsq(A[:, truth != 0], b)[0], atol=1e-7)
    assert result.manifold[term].active == np.flatnonzero(truth == 0).tolist()


def test_a_negative_entry_beyond_the_knee_of_mcp_is_stationary():
    A, b, truth, x = sensing()
    result = solved(cp.sum_squares(A @ x - b) / 2 + cc.mcp(x, 0.1, 3))
    assert result.solver == "prox" and truth.min() < 0
    np.testing.assert_allclose(x.value, truth, atol=1e-2)


@pytest.mark.parametrize("where", ["objective", "constraint"])
def test_exp_penalty_of_a_nonlinear_argument(where):
    x, grid = cp.Variable(value=0.9), np.linspace(0.5, 2, 300001)
    term, values = cc.exp_penalty(x**2 - 1, 2.0), 1 - np.exp(-2 * np.abs(grid**2 - 1))
    if where == "objective":
        assert solved((x - 1.5) ** 2 + term).value == pytest.approx(np.min((grid - 1.5) ** 2 + values), abs=1e-8)
    else:
        solved(-x, [term <= 0.5])
        assert x.value == pytest.approx(grid[values <= 0.5].max(), abs=1e-5)


def test_singular_value_thresholding_and_projection():
    M = np.random.default_rng(0).normal(size=(20, 20))
    X, (U, s, Vt) = cp.Variable(M.shape), np.linalg.svd(M)
    result = solved(cp.sum_squares(X - M) / 2 + 5 * (term := cp.normNuc(X)))
    np.testing.assert_allclose(X.value, (U * np.maximum(s - 5, 0)) @ Vt, atol=1e-8)
    assert (result.solver, result.manifold[term].rank) == ("prox", np.sum(s > 5))
    Y, (w, Q) = cp.Variable(M.shape, PSD=True), np.linalg.eigh(M + M.T)
    assert solved(cp.sum_squares(Y - M - M.T)).solver == "prox"
    np.testing.assert_allclose(Y.value, (Q * np.maximum(w, 0)) @ Q.T, atol=1e-7)


def test_unobserved_entries_do_not_block_the_certificate():
    rng, X = np.random.default_rng(0), cp.Variable((15, 15))
    M, seen = np.outer(*rng.normal(size=(2, 15))), rng.random((15, 15)) < 0.6
    objective = cp.sum_squares((X - M)[seen]) + cp.normNuc(X)
    assert solved(objective).value == pytest.approx(cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL), rel=1e-7)


@pytest.mark.parametrize("algorithm", ["pmm", "auto"])
def test_isotropic_total_variation_reaches_clarabels_value(algorithm):
    rng, image = np.random.default_rng(0), np.kron(np.eye(2), np.ones((8, 8)))
    image = np.where(rng.random(image.shape) < 0.2, rng.integers(0, 2, image.shape), image)
    U = cp.Variable(image.shape, value=image)
    problem = cp.Problem(cp.Minimize(1.5 * cp.norm1(U - image) + cp.tv(U)))
    result = cc.solve(problem, algorithm=algorithm)
    assert result.status == "optimal" and result.value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-7)


def test_pmm_takes_any_smooth_convex_function():
    A, b, _, x = sensing(30, 10, 3)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(A @ x - b)) + cp.norm1(cp.diff(x))), [cp.sum(x) == 1])
    assert cc.solve(problem, algorithm="pmm").value == pytest.approx(problem.solve(solver=cp.CLARABEL), rel=1e-7)


def test_pmm_falls_back_to_cvxpy(monkeypatch):
    monkeypatch.setattr("cvxcomp.subproblem.pmm.NEWTON_STEPS", 0)
    monkeypatch.setattr("cvxcomp.subproblem.solver.active_set", lambda *args: None)
    monkeypatch.setattr("cvxcomp.subproblem.choice.PMM_FROM", 0)
    x = cp.Variable(3)
    result = solved(cp.norm(x - 1) + cp.norm(x + 1) + cp.sum_squares(x))
    assert result.solver == cp.CLARABEL and result.value == pytest.approx(2 * np.sqrt(3))


def test_compressed_sensing_as_in_lewis_and_wright():
    rng, n, truth = np.random.default_rng(0), 4096, np.zeros(4096)
    truth[rng.choice(n, 51, replace=False)] = rng.choice([-1, 1], 51) * 10 ** rng.uniform(-2, 1, 51)
    A = rng.normal(size=(256, n)) / np.sqrt(2 * n)
    b = A @ truth + 1e-4 / np.sqrt(2 * n) * rng.normal(size=256)
    nu, big, bias = 0.02 * np.abs(A.T @ b).max(), np.abs(truth) > np.abs(truth).max() / 2, []
    for penalty in (cp.norm1, lambda x: cc.mcp(x, 1.0, np.abs(truth).max() / 3)):
        x, values = cp.Variable(n, value=np.zeros(n)), [np.inf]

        def settled(row, values=values):
            values.append(row.objective)
            return values[-2] - values[-1] < 1e-4 * values[-1]

        problem = cp.Problem(cp.Minimize(cc.linearize(cp.sum_squares(A @ x - b) / 2) + nu * penalty(x)))
        result = cc.solve(
            problem, algorithm="prox-linear", scale=False, tau=1.25, sigma=0.01, mu_min=1e-4, callback=settled
        )
        assert result.solver == "prox" and 50 <= result.iterations <= 200
        assert min(row.mu for row in result.history[1:]) > 1e-4
        bias.append(np.mean(np.abs(truth[big]) - np.abs(x.value[big])))
    assert bias[0] > 4 * abs(bias[1])
