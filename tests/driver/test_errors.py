"""Bad input gets an error that names the cause, and nothing else happens."""

import threading
import warnings

import cvxpy as cp
import numpy as np
import pytest
from support import CASES, hs71
from threadpoolctl import threadpool_info

import cvxcomp as cc


def shrinking(v):
    return v if v[0] == 2 else v[:1]


BAD_MODELS = {
    "k is integer": lambda x: cp.sum(x) * cp.Variable(integer=True, name="k"),
    "k is boolean": lambda x: cp.sum(x) * cp.Variable(boolean=True, name="k"),
    "Parameter p has no value": lambda x: cp.Parameter(name="p") * x[0] * x[1],
    "NaN, in norm1": lambda x: cp.norm1(x**2 - np.array([1, np.nan])),
    "infinite value, in norm1": lambda x: cp.norm1(np.array([[1, np.inf]]) @ x),
    "constant zero": lambda x: cp.sum(x / np.array([1, 0])),
    r"log\(-1 - x\[0\]\*\*2\) is undefined": lambda x: cp.log(-1 - x[0] ** 2),
    "shrinking returned the shape": lambda x: cp.sum_squares(cc.function(shrinking)(x)),
    "jac of <lambda> returned the shape": lambda x: cp.sum_squares(cc.function(lambda v: v, lambda v: np.eye(3))(x)),
    "not symmetric": lambda x: cp.lambda_max(cp.bmat([[x[0], cp.exp(x[1])], [0, 1]])),
    "limit is": lambda x: cp.sum(x) + cp.sum(cp.exp((y := cp.Variable(100_000)) - cp.sum(y))),
    "indicator": lambda x: cp.transforms.indicator([x >= 0]) + cp.sum(x),
}


@pytest.mark.parametrize("message", BAD_MODELS)
def test_bad_models(message):
    x = cp.Variable(2, name="x", value=[2.0, 3.0])
    problem = cp.Problem(cp.Minimize(BAD_MODELS[message](x)))
    with pytest.raises(cc.ModelError, match=message):
        problem.solve(method="composite")
    assert x.value.tolist() == [2, 3] and problem.status is None


def test_an_unset_parameter_is_also_cvxpys_error_on_a_second_solve():
    x, p = cp.Variable(), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize((x**2 - p) ** 2))
    cc.solve(problem)
    p.value = None
    with pytest.raises(cp.error.ParameterError):
        cc.solve(problem)
    p.value = np.inf
    with pytest.raises(cc.ModelError, match="infinite"):
        cc.solve(problem)


def test_a_functions_exception_comes_through():
    x = cp.Variable(value=2.0)
    atom = cc.function(lambda v: v**2 if v > 1.5 else 1 // 0)
    with pytest.raises(ZeroDivisionError):
        cc.solve(cp.Problem(cp.Minimize(atom(x))))
    assert x.value == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iters": 3}, "Did you mean 'max_iter'"),
        ({"algorithm": "proxlinear"}, "Did you mean 'prox-linear'"),
        ({"solver": "CLARABELL"}, "Did you mean 'CLARABEL'"),
        ({"hessian": "sr1"}, "exact, bfgs"),
        *(({name: value}, f"{name} must be") for name, value in [("tol", 0), ("tau", 1), ("sigma", 1), ("mu", -1)]),
        *(
            ({name: value}, f"{name} must be")
            for name, value in [("max_iter", 2.5), ("penalty", np.nan), ("starts", 0)]
        ),
        ({"mu": 1, "mu_min": 2}, "at least mu_min"),
        ({"solver": cp.OSQP}, r"l2 norm term norm\(x\*\*2 - 1, 2\) needs a cone"),
        ({"solver": "interior"}, "l2 norm term"),
        ({"solver": "prox"}, "l2 norm term"),
        ({"solver": cp.SCIPY}, "linear programs only"),
        ({"solver": "prox", "algorithm": "sqp"}, "not one prox"),
        ({"solver": "interior", "solver_opts": {"tol": "a"}}, "positive"),
        ({"solver": cp.CLARABEL, "solver_opts": {"no_such": 1}, "algorithm": "sqp"}, "no_such"),
        ({"algorithm": "pmm"}, "l2 norm term"),
        ({"starts": [np.ones(3)]}, "shape"),
    ],
)
def test_bad_options(options, message):
    x = cp.Variable(2, name="x")
    with pytest.raises(cc.OptionError, match=message):
        cc.solve(cp.Problem(cp.Minimize(cp.norm(x**2 - 1))), **options)
    assert x.value is None


def test_pmm_refuses_what_it_cannot_serve():
    x = cp.Variable(3, value=[0.1, 0.2, 0.3])
    with pytest.raises(cc.OptionError, match="dotsort"):
        cc.solve(cp.Problem(cp.Minimize(cp.dotsort(x**2, np.array([1.0, 2.0])))), solver="pmm")
    with pytest.raises(cc.OptionError, match="negative curvature"):
        cc.solve(cp.Problem(cp.Minimize(cp.sum(cc.cos(x)))), algorithm="pmm")


@pytest.mark.parametrize(
    "make", [lambda x: cc.mcp(x, -1, 2), lambda x: cc.scad(x, 1, 1), lambda x: cc.mcp(x, x, 2), cc.inv]
)
def test_bad_arguments_of_atoms(make):
    with pytest.raises(ValueError, match="must be|needs"):
        make(cp.Variable(2))


def test_a_solve_leaves_no_trace_in_the_process():
    cc.solve(hs71().build(), solver=cp.OSQP)  # loads every library
    random_state = np.random.get_state()[1].copy()  # noqa: NPY002
    threads = [pool["num_threads"] for pool in threadpool_info()]
    x = cp.Variable(2)
    with warnings.catch_warnings(), np.errstate(all="raise"):
        warnings.simplefilter("error")
        filters = list(warnings.filters)
        cc.solve(cp.Problem(cp.Minimize(cp.norm1(cp.log(x) + 9))), solver=cp.OSQP, algorithm="prox-linear", mu=1e-9)
        assert warnings.filters == filters
    assert (np.random.get_state()[1] == random_state).all()  # noqa: NPY002
    assert [pool["num_threads"] for pool in threadpool_info()] == threads


@pytest.mark.parametrize("solver", [None, cp.CLARABEL])
def test_threads_solve_at_once(solver):
    problems = [make().build() for make in CASES]
    threads = [threading.Thread(target=cc.solve, args=[problem], kwargs={"solver": solver}) for problem in problems]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    np.testing.assert_allclose([problem.value for problem in problems], [make().value for make in CASES], atol=1e-7)
