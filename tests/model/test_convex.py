"""Convex models against CVXPY: values, duals and the number of solves."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcomp as cc

RNG = np.random.default_rng(0)
A, b, C = RNG.normal(size=(8, 4)), RNG.normal(size=8), RNG.normal(size=(2, 2))
P = A.T @ A


def square(x):
    return cp.reshape(x, (2, 2), order="F")


def symmetric(x):
    return square(x) + square(x).T


TERMS = {
    "squares": lambda x: cp.sum_squares(A @ x - b),
    "quadratic form": lambda x: cp.quad_form(x, P) + cp.quad_form(x, sp.diags_array(np.arange(4.0))),
    "l1": lambda x: cp.norm1(A @ x - b),
    "weighted l1": lambda x: np.arange(8) @ cp.abs(A @ x - b),
    "l2": lambda x: cp.norm(A @ x - b),
    "l-infinity": lambda x: 3 * cp.norm_inf(A @ x - b),
    "huber": lambda x: cp.sum(cp.huber(A @ x - b, 0.3)),
    "max": lambda x: cp.max(A @ x - b),
    "hinge": lambda x: cp.sum(cp.pos(1 - A @ x)) + cp.sum_squares(cp.neg(x + 1)),
    "maximum": lambda x: cp.sum(cp.maximum(x, -2 * x[::-1], 0.1)) - cp.min(x),
    "sum of norms": lambda x: 2 * cp.sum(cp.norm(square(x) - C, 2, axis=0)),
    "lambda_max": lambda x: 3 * cp.lambda_max(symmetric(x)),
    "sigma_max": lambda x: 3 * cp.sigma_max(square(x) - C),
    "nuclear": lambda x: 1.5 * cp.normNuc(square(x)),
    "nested": lambda x: cp.square(cp.norm1(x)) + cp.max(cp.abs(x) + b[:4]) + cp.pos(cp.norm(x) - 0.2),
    "sum_largest": lambda x: cp.sum_largest(A @ x - b, 3),
    "pnorm": lambda x: cp.pnorm(A @ x - b, 3),
    "lambda_sum_largest": lambda x: cp.lambda_sum_largest(symmetric(x), 1.5),
    "log_sum_exp": lambda x: cp.log_sum_exp(A @ x) + cp.norm1(x),
    "entropy": lambda x: -cp.sum(cp.entr(x + 1)) + cp.norm_inf(x),
    "log_det": lambda x: -cp.log_det(symmetric(x) + np.eye(2)) + cp.norm1(x),
}
CONSTRAINTS = {
    "equality": lambda x: A[:2] @ x == b[:2],
    "inequality": lambda x: A @ x >= -0.3,
    "infinite bound": lambda x: x <= np.array([np.inf, 0.1, np.inf, -1]),
    "Zero": lambda x: cp.Zero(A[:2] @ x - 1),
    "NonNeg": lambda x: cp.NonNeg(0.1 - square(x)),
    "abs": lambda x: 2 * cp.abs(x) <= 0.5,
    "max": lambda x: cp.max(square(x), axis=0) <= -0.1,
    "l1 ball": lambda x: cp.norm1(x) <= 1,
    "ball": lambda x: cp.norm(x[1:]) <= 0.3 + x[0] / 2,
    "ellipsoid": lambda x: cp.quad_form(x, P) <= 1,
    "exponentials": lambda x: cp.exp(x) <= 1.2,
    "SOC": lambda x: cp.SOC(np.array([0.5, 9.0]) + x[0] / 3, square(x), axis=1),
    "PSD": lambda x: symmetric(x) << -np.eye(2) / 2,
    "lambda_max": lambda x: cp.lambda_max(symmetric(x)) <= -0.3,
    "nuclear": lambda x: cp.normNuc(square(x)) <= 1,
    "sum_largest": lambda x: cp.sum_largest(x, 2) <= 0.2,
    "ExpCone": lambda x: cp.ExpCone(x[0] + 2, x[1] + 1, x[2]),
    "PowCone3D": lambda x: cp.PowCone3D(x[:1], x[1:2], x[2:3] + 3, 0.3),
    "PowConeND": lambda x: cp.PowConeND(x[:3], x[3] + 3, np.array([0.2, 0.3, 0.5])),
}


def both(objective, constraint=None, **options):
    problems = []
    for _ in range(2):
        x = cp.Variable(4)
        goal = cp.Maximize(-objective(x) - cp.sum_squares(x - [1, 0.5, -0.3, 0.8]))
        problems.append(cp.Problem(goal, [constraint(x)] if constraint else []))
    problems[0].solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    result = cc.solve(problems[1], **options)
    assert result.status == "optimal", result.reason
    assert result.value == pytest.approx(problems[0].value, abs=1e-6)
    assert problems[1].objective.value == pytest.approx(result.value, abs=1e-10)
    return *problems, result


@pytest.mark.parametrize("name", TERMS)
def test_term_takes_one_solve(name):
    assert both(TERMS[name])[2].subproblems <= 1


@pytest.mark.parametrize("options", [{"algorithm": "prox-linear"}, {"algorithm": "sqp", "keep_convex": True}])
@pytest.mark.parametrize("name", TERMS)
def test_term_through_cvxpy(name, options):
    both(TERMS[name], solver=cp.CLARABEL, tol=1e-7, **options)


@pytest.mark.parametrize("name", list(TERMS)[:15])
def test_term_by_pmm(name):
    both(TERMS[name], CONSTRAINTS["inequality"], algorithm="pmm")


@pytest.mark.parametrize("name", ["squares", "l1", "l-infinity", "huber", "max", "hinge", "maximum", "sum_largest"])
def test_polyhedral_or_quadratic_h_runs_on_osqp(name):
    both(TERMS[name], CONSTRAINTS["ellipsoid"], algorithm="sqp", solver=cp.OSQP, tol=1e-7)


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_duals_follow_cvxpy(name):
    theirs, ours, result = both(lambda x: 0, CONSTRAINTS[name])
    assert result.subproblems <= 1
    for found, expected in zip(ours.constraints[0].dual_variables, theirs.constraints[0].dual_variables, strict=True):
        assert np.abs(expected.value).max() > 1e-3
        np.testing.assert_allclose(np.squeeze(found.value), np.squeeze(expected.value), atol=3e-4)


ATTRIBUTES = [
    *({name: True} for name in ("nonneg", "nonpos", "pos", "neg", "symmetric", "PSD", "NSD", "diag")),
    *({name: True} for name in ("complex", "imag", "hermitian")),
    {"bounds": [-0.2, np.array([[0.1, np.inf], [0.3, 0.5]])]},
    {"bounds": [cp.Parameter(value=-0.1), None]},
    {"sparsity": ([0, 1], [1, 1])},
]


@pytest.mark.filterwarnings("ignore:.*spars:RuntimeWarning")
@pytest.mark.parametrize("attributes", ATTRIBUTES, ids=lambda attributes: next(iter(attributes)))
def test_variable_attributes(attributes):
    values = []
    for solve in (lambda problem: problem.solve(solver=cp.CLARABEL), cc.solve):
        X = cp.Variable((2, 2), **attributes)
        target = np.array([[1, -2], [0.5, -1]]) + (1j * C if X.is_complex() else 0)
        solve(cp.Problem(cp.Minimize(cp.sum_squares(X - target))))
        values.append(X.value.toarray() if sp.issparse(X.value) else X.value)
    np.testing.assert_allclose(*values, atol=1e-4)


def test_complex_duals_follow_cvxpy():
    duals = []
    for solve in (lambda problem: problem.solve(solver=cp.CLARABEL), cc.solve):
        X, H = cp.Variable((2, 2), hermitian=True), np.array([[1, 2j], [-2j, -1]])
        constraints = [X >> 0, X[0, 1] == 0.2 + 0.5j]
        solve(cp.Problem(cp.Minimize(cp.sum_squares(X - H)), constraints))
        duals.append(np.concatenate([np.ravel(constraint.dual_value) for constraint in constraints]))
    np.testing.assert_allclose(*duals, atol=1e-3)


def test_eigenvalues_make_a_plain_matrix_symmetric():
    X = cp.Variable((2, 2))
    problem = cp.Problem(cp.Minimize(cp.lambda_max(X) + cp.sum_squares(X - C)))
    assert cc.solve(problem).value == pytest.approx(problem.solve(solver=cp.CLARABEL), abs=1e-6)
