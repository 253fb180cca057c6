"""What cvxcomp owes CVXPY's modelling rules."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from support import solved

import cvxcomp as cc


def distance_to_box(x):
    y = cp.Variable(2)
    return partial_optimize(cp.Problem(cp.Minimize(cp.norm1(x - y)), [cp.abs(y) <= 1]), opt_vars=[y])


def test_an_inner_minimisation_is_lifted_wherever_the_model_gains_from_it():
    x = cp.Variable(2, value=[0.5, 0.5])
    inner = distance_to_box(x)
    solved(cp.sum_squares(x - [3, 0]) + 2 * inner)
    assert x.value == pytest.approx([2, 0], abs=1e-7)
    solved(-x[0] * x[1], [cp.exp(inner) <= np.e])
    assert x.value == pytest.approx([1.5, 1.5])
    solved(cp.Maximize(-inner - cp.sum_squares(x - [3, 0])))
    assert x.value == pytest.approx([2.5, 0], abs=1e-7)


@pytest.mark.parametrize("misuse", [lambda f: (-f, []), lambda f: (0, [f >= 1]), lambda f: (cc.sin(f), [])])
def test_and_refused_elsewhere(misuse):
    cost, constraints = misuse(distance_to_box(cp.Variable(2)))
    with pytest.raises(cc.ModelError, match="partial_optimize.*larger value"):
        cc.solve(cp.Problem(cp.Minimize(cost), constraints))


@pytest.mark.parametrize("as_attribute", [False, True])
def test_parameter_bounds_may_be_infinite_in_any_solve(as_attribute):
    lower, upper = cp.Parameter(2), cp.Parameter(2)
    x = cp.Variable(2, bounds=[lower, upper] if as_attribute else None)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, -3])), [] if as_attribute else [lower <= x, x <= upper])
    for low, high in [(0, 1), (-np.inf, 2), (-np.inf, 1.5), (-1, np.inf), (-np.inf, np.inf), (-2, 1)]:
        lower.value, upper.value = np.array([0, low]), np.array([high, 5])
        assert cc.solve(problem).point[x] == pytest.approx([min(3, high), max(-3, low)])


@pytest.mark.parametrize("empty", [cp.norm1, cp.sum_squares, cp.norm, lambda e: cp.sum(cp.exp(e)), lambda e: cp.sum(e)])
def test_an_empty_reduction_is_zero(empty):
    x = cp.Variable(2)
    assert solved(empty(x[:0]) + cp.sum_squares(x - 1) + 3).value == pytest.approx(3)


def test_a_repeated_constraint_shares_its_multiplier():
    x = cp.Variable(value=2.0)
    circle = x**2 >= 4
    solved(cp.square(x - 1), [circle] * 3)
    assert 3 * circle.dual_value == pytest.approx(0.5)


def test_two_objects_for_one_variable_are_refused():
    x = cp.Variable(2, name="x")
    with pytest.raises(cc.ModelError, match="Two objects both stand for the variable x"):
        cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - 3)), [pickle.loads(pickle.dumps(x)) <= 1]))


def test_a_generic_term_follows_its_parameters():
    q, M, x = cp.Parameter(2, nonneg=True), cp.Parameter(nonneg=True), cp.Variable(2)
    cost = cp.sum(cp.exp(cp.multiply(q, cp.multiply(q, x)))) + cp.exp(cp.sum(cp.huber(x - 1, M)))
    problem = cp.Problem(cp.Minimize(cost))
    for q.value, M.value in (([1.0, 0.5], 1.0), ([0.7, 1.2], 0.3)):
        expected = copy.deepcopy(problem).solve(cp.CLARABEL, ignore_dpp=True)
        assert cc.solve(problem, keep_convex=True).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "huge",
    [
        lambda: cp.convolve(np.ones(9000), cp.Variable(9000)),
        lambda: cp.kron(np.ones((100, 100)), cp.Variable((100, 100))),
        lambda: cp.Variable((20_000, 20_000)),
    ],
)
def test_a_model_too_large_is_refused_before_it_is_allocated(huge):
    with pytest.raises(cc.ModelError, match="entries in memory"):
        cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(huge()))))


def test_running_out_of_memory_is_a_model_error():
    def greedy(v):
        raise MemoryError("no room")

    with pytest.raises(cc.ModelError, match="does not fit in memory"):
        cc.solve(cp.Problem(cp.Minimize(cc.function(greedy, shape=())(cp.Variable()))))


@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
@pytest.mark.parametrize("kind", [np.float32, float])
def test_a_function_in_single_precision_is_named(kind):
    def decay(p):
        return (np.float32(p[0]) * np.exp(-np.float32(p[1]) * np.arange(9, dtype=np.float32))).astype(kind)

    residual = cc.function(decay)(cp.Variable(2, value=[1.0, 1.0])) - 1 / np.arange(1, 10)
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(residual))))
    assert result.status != "optimal" and "decay computes in single precision" in result.reason


def test_a_hess_without_its_weights_is_named():
    square = cc.function(lambda v: v @ v, lambda v: 2 * v, lambda v: 2 * np.eye(2))
    with pytest.raises(cc.ModelError, match="hess of .* wrong signature.*weights"):
        cc.solve(cp.Problem(cp.Minimize(square(cp.Variable(2)))))
