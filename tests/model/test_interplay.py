"""cvxcomp beside the less usual parts of CVXPY, and beside pickle and copy."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
from support import dense, hs71, solved

import cvxcomp as cc


class Load(cp.Parameter):
    pass


@pytest.mark.parametrize("load", [Load(value=8.0), cp.CallbackParam(lambda: 8.0)], ids=["subclass", "callback"])
def test_any_kind_of_parameter_has_its_gradient(load):
    solved(cp.square(cp.Variable(value=1.0) ** 3 - load)).backward()
    assert load.gradient == pytest.approx(1 / 12)


def test_the_gradient_of_a_diagonal_parameter_is_diagonal():
    x, D = cp.Variable(3), cp.Parameter((3, 3), diag=True, value=np.diag([1.0, 2, 4]))
    solved(cp.sum_squares(D @ x - 1)).backward()
    assert dense(D.gradient) == pytest.approx(np.diag([-1, -1 / 4, -1 / 16]))


def test_cvxpys_own_backward_forgets_the_solve_before_ours():
    x, p = cp.Variable(), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(cp.square(x - p)))
    problem._solver_cache[cp.DIFFCP] = {"of": "an earlier solve"}
    problem.solve(method="composite")
    with pytest.raises(ValueError, match="requires_grad"):
        problem.backward()


def test_huber_as_newer_cvxpy_names_it():
    renamed = type("HuberAtom", type(cp.huber(0)).__bases__, dict(vars(type(cp.huber(0)))))
    x, term = cp.Variable(value=1.0), object.__new__(renamed)
    term.__dict__.update(cp.huber(x**3 - 27, 2).__dict__)
    assert solved(term).status == "optimal" and x.value == pytest.approx(3)


@pytest.mark.parametrize("option", ["accept_unknown", "use_quad_obj"])
def test_clarabel_takes_the_options_that_only_cvxpy_knows(option):
    case = hs71()
    result = cc.solve(case.build(), algorithm="sqp", solver=cp.CLARABEL, solver_opts={option: False})
    assert result.value == pytest.approx(case.value)


@cc.function(jac=np.cosh)
def stretch(v):
    return np.sinh(v)


def test_a_result_with_a_decorated_function_is_stored_and_copied():
    x = cp.Variable()
    result = solved(cp.square(stretch(x) - 1))
    (stored,) = pickle.loads(pickle.dumps(result)).point.values()
    assert stored == copy.deepcopy(result).point[x] == pytest.approx(np.arcsinh(1))


def test_a_result_far_from_the_origin_is_stored_in_the_users_numbers():
    t, times = cp.Variable(), cp.Parameter(3, value=1.7e9 + np.array([1.0, 5, 6]))
    t, result = pickle.loads(pickle.dumps((t, solved(cp.norm1(t - times)))))
    assert result.point[t] == 1.7e9 + 5 and result.value == 5


def test_a_negative_penalty_is_refused():
    x, weight = cp.Variable(value=2.0), cp.Parameter(value=1.0)
    problem = cp.Problem(cp.Minimize(x**2), [x**3 == 1])
    for given in (-1.0, cp.Parameter(value=-1.0)):
        with pytest.raises(cc.OptionError, match="weight"):
            cc.penalize(problem, given)
    penalised, weight.value = cc.penalize(problem, weight), -2.0
    with pytest.raises(cc.ModelError, match="must not be negative"):
        cc.solve(penalised)


def test_a_tight_norm_without_a_multiplier_has_a_one_sided_derivative():
    x, wish = cp.Variable(3), cp.Parameter(3, value=[0.5, -1.0, 0.5])
    result = solved(cp.sum_squares(cc.sinh(x - wish)), [cp.norm1(x) <= 2])
    with pytest.warns(cc.DerivativeWarning):
        result.jacobian(x, wish)
