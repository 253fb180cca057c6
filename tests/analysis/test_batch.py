"""`batch`, held to a loop of solves and to SciPy."""

import pickle

import cvxpy as cp
import joblib
import numpy as np
import pytest
from scipy.optimize import curve_fit

import cvxcomp as cc
from cvxcomp.analysis.layer import Batches

T = np.linspace(0, 6, 25)


def decay(loss=cp.sum_squares, constraints=lambda p: [], **attributes):
    def build(rng, count):
        p, y = cp.Variable(3, value=[2, 1, 0.1], **attributes), cp.Parameter(T.size)
        truth = np.c_[rng.uniform(1, 5, count), rng.uniform(0.4, 1.5, count), rng.uniform(-0.3, 0.5, count)]
        data = truth[:, :1] * np.exp(-truth[:, 1:2] * T) + truth[:, 2:] + 0.05 * rng.normal(size=(count, T.size))
        return cp.Problem(cp.Minimize(loss(p[0] * cp.exp(-p[1] * T) + p[2] - y)), constraints(p)), {y: data}

    return build


def lasso(rng, count):
    x, A, b, weight = cp.Variable((2, 3)), cp.Parameter((9, 2)), cp.Parameter((9, 3)), cp.Parameter(nonneg=True)
    values = {A: rng.normal(size=(count, 9, 2)), b: rng.normal(size=(count, 9, 3)), weight: rng.uniform(0.5, 3, count)}
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - 2 * b) + weight * cp.sum(cp.abs(x))), [x <= 0.5]), values


def linear_program(rng, count):
    x, price, supply = cp.Variable(4, nonneg=True), cp.Parameter(4), cp.Parameter(2)
    problem = cp.Problem(cp.Maximize(price @ x), [rng.uniform(0.5, 2, (2, 4)) @ x <= supply, x[0] == x[1]])
    return problem, {price: rng.uniform(1, 2, (count, 4)), supply: rng.uniform(1, 2, (count, 2))}


def likelihood(rng, count):
    mean, spread, x = cp.Variable(value=0.0), cp.Variable(value=1.0), cp.Parameter(12)
    value = -12 * cp.log(spread) - cp.sum_squares((x - mean) / spread) / 2
    return cp.Problem(cp.Maximize(value)), {x: rng.normal(0.3, 1.2, (count, 12))}


def on_a_sphere(rng, count):
    x, S, goal = cp.Variable(3, value=np.ones(3)), cp.Parameter((3, 3), symmetric=True), cp.Parameter(3)
    M = 0.1 * rng.normal(size=(count, 3, 3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - S @ x - goal)), [cp.sum_squares(x) == 1])
    return problem, {S: M + M.mT, goal: 1 + rng.random((count, 3))}


def norms(rng, count):
    x, sites = cp.Variable((1, 2)), cp.Parameter((5, 2))
    return cp.Problem(cp.Minimize(cp.sum(cp.norm(sites - x, axis=1)))), {sites: rng.normal(size=(count, 5, 2))}


def pairs(r):
    return cp.norm(cp.reshape(r[:24], (12, 2), order="F"), axis=1)


TOGETHER = {
    "squares": decay(),
    "bounds": decay(nonneg=True),
    "cauchy": decay(lambda r: cc.cauchy(r, 0.1)),
    "huber": decay(lambda r: cp.sum(cp.huber(r, 0.05))),
    "huber of blocks": decay(lambda r: cp.sum(cp.huber(pairs(r), 0.07))),
    "l1": decay(cp.norm1),
    "a product": decay(constraints=lambda p: [p[0] * p[1] <= 2]),
    "lasso": lasso,
    "linear program": linear_program,
    "likelihood": likelihood,
    "sphere": on_a_sphere,
}


def in_a_loop(problem, values, k):
    for leaf, given in values.items():
        leaf.value = given[k]
    starts = [(v, v.value) for v in problem.variables()]
    result = cc.solve(problem, warm_start=False)
    for variable, start in starts:
        variable.value = start
    return result


@pytest.mark.parametrize("name", [*TOGETHER, "norms"])
def test_a_batch_is_a_loop_of_solves(name):
    problem, values = TOGETHER.get(name, norms)(np.random.default_rng(0), 8)
    results, (x, *_) = cc.batch(problem, values), problem.variables()
    assert problem.status is None and all(parameter.value is None for parameter in values)
    assert len(results) == 8 and (results.status == "optimal").all()
    assert sum(result.solver == "batch" for result in results) >= (7 if name in TOGETHER else 0)
    for k, result in enumerate(results):
        single = in_a_loop(problem, values, k)
        assert results.value[k] == result.value == pytest.approx(single.value, rel=1e-9)
        assert results.point[x][k] == pytest.approx(single.point[x], abs=1e-6) and "optimal" in repr(result)
        assert [s.active for _, s in result.manifold.items()] == [s.active for _, s in single.manifold.items()]


@pytest.mark.parametrize("name", TOGETHER)
def test_gradients_together_are_those_of_single_results(name):
    rng = np.random.default_rng(1)
    problem, values = TOGETHER[name](rng, 4)
    x, layer = problem.variables()[0], Batches(problem, list(values), problem.variables()[:1], {})
    on, found = rng.normal(size=(4, *x.shape)), layer.solve(layer.samples(list(values.values()), (4,)))
    gradients = layer.gradients(found, [on], (4,), [True] * len(values))
    assert sum(one.settled is not None for one in found) >= 3
    for k in range(4):
        single = in_a_loop(problem, values, k)
        for parameter, gradient in zip(values, gradients, strict=True):
            expected = np.tensordot(on[k], single.jacobian(x, parameter), x.ndim)
            assert gradient[k] == pytest.approx(expected, rel=1e-5, abs=1e-7)


def test_a_sample_has_its_error_bars_and_survives_a_pickle():
    problem, values = decay()(np.random.default_rng(2), 5)
    (p,), (data,), results = problem.variables(), values.values(), cc.batch(problem, values)
    expected = curve_fit(lambda t, a, k, b: a * np.exp(-k * t) + b, T, data[3], [2, 1, 0.1])[1]
    assert results[3].covariance(p) == pytest.approx(expected, rel=1e-4)
    stored = pickle.loads(pickle.dumps(results))
    assert np.array_equal(stored.value, results.value) and stored[-1].value == results[4].value == results[2:][2].value


def test_each_sample_has_its_own_verdict():
    x, p, weight = cp.Variable(value=1.0), cp.Parameter(name="p"), cp.Parameter(nonneg=True, name="w")
    problem = cp.Problem(cp.Minimize(weight * cp.square(x - 1)), [x**2 == p])
    results = cc.batch(problem, {p: [np.nan, 4, -1, 9, np.inf, 16], weight: [1, 1, 1, -1, 1, 2]})
    assert results.status.tolist() == [
        "solver_error",
        "optimal",
        "infeasible",
        "solver_error",
        "solver_error",
        "optimal",
    ]
    assert results.value[[1, 5]] == pytest.approx([1, 18]) and np.isnan(results.point[x][[0, 3]]).all()
    assert (
        "p holds NaN" in results[0].reason and "nonnegative" in results[3].reason and "solver_error" in repr(results[4])
    )


def test_starts_choose_among_solutions_and_no_sample_stays_on_a_maximum():
    x = cp.Variable()
    results = cc.batch(cp.Problem(cp.Minimize(cp.square(x**2 - 1))), {x: [-3.0, 0.0, 0.5, np.nan]})
    assert np.abs(results.point[x][:3]) == pytest.approx(1) and results.point[x][0] < 0 < results.point[x][2]
    assert results.status[3] == "solver_error"


def test_what_only_looks_solved_is_left_to_the_driver():
    rng, w, sign = np.random.default_rng(0), cp.Variable(value=0.0), cp.Parameter(4)
    logistic = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-w * sign))))
    assert cc.batch(logistic, {sign: [[1, 2, 1, -1], [1, 2, 1, 3]]}).status.tolist() == ["optimal", "user_limit"]

    t, y, (a, b) = 1.7e9 + np.arange(20.0), cp.Parameter(20), (cp.Variable(value=1.0) for _ in range(2))
    data = 0.3 * np.arange(20) + rng.normal(size=(3, 20))
    slopes = cc.batch(cp.Problem(cp.Minimize(cp.sum_squares(a + b * t - y))), {y: data}).point[b]
    assert slopes == pytest.approx(np.polyfit(np.arange(20), data.T, 1)[0], rel=1e-6)


def test_a_weight_that_changes_its_sign_needs_another_split():
    x, weight = cp.Variable(bounds=[-1, 2], value=0.5), cp.Parameter()
    results = cc.batch(cp.Problem(cp.Minimize(weight * cp.abs(x) + cp.square(x - 0.2))), {weight: [1, -1, 0.2]})
    assert results.point[x] == pytest.approx([0, 0.7, 0.1])


@pytest.mark.parametrize("backend", ["threading", "loky"])
def test_chunks_are_spread_and_counted(backend, capsys, monkeypatch):
    monkeypatch.setattr("cvxcomp.stacked.model.MOST_NUMBERS", 1500)
    problem, values = decay()(np.random.default_rng(3), 30)
    next(iter(values.values()))[7] = 0.0  # the rate is then undetermined
    with joblib.parallel_config(backend=backend):
        spread = cc.batch(problem, values, n_jobs=2, verbose=True)
    assert "30/30 samples" in capsys.readouterr().out and spread[7].solver != "batch"
    assert spread.value == pytest.approx(cc.batch(problem, values).value, abs=1e-12)
    assert spread[7].point.keys() == spread.point.keys()


def test_limits_and_an_empty_batch():
    problem, values = decay()(np.random.default_rng(4), 3)
    assert (
        set(cc.batch(problem, values, time_limit=0).status)
        == set(cc.batch(problem, values, max_iter=1).status)
        == {"user_limit"}
    )
    assert cc.batch(problem, {y: data[:0] for y, data in values.items()}).point[problem.variables()[0]].shape == (0, 3)


@pytest.mark.parametrize(
    "values, message",
    [
        (lambda p, q: {}, "needs a dict"),
        (lambda p, q: {p: [1.0, 2.0]}, "q has no value"),
        (lambda p, q: {p: [1.0], q: [1.0, 2.0]}, "different sizes"),
        (lambda p, q: {p: 1.0, q: [1.0]}, "after the batch axis"),
        (lambda p, q: {p: ["a"], q: [1.0]}, "no array of numbers"),
        (lambda p, q: {cp.Parameter(name="other"): [1.0]}, "other is neither"),
        (lambda p, q: {p: [1.0, 2.0], q: [1.0, 2.0]}, "ceil"),
    ],
)
def test_bad_input(values, message):
    p, q = cp.Parameter(name="p"), cp.Parameter(name="q")
    with pytest.raises(cc.ModelError, match=message):
        cc.batch(cp.Problem(cp.Minimize(cp.ceil(cp.Variable() - p - q))), values(p, q))


def test_a_layer_can_go_on_past_a_failed_sample():
    torch = pytest.importorskip("torch")
    from cvxcomp.torch import Layer

    x, p = cp.Variable(value=1.0), cp.Parameter()
    layer = Layer(cp.Problem(cp.Minimize(cp.square(x - 1)), [x**2 == p]), [p], [x], failures="nan")
    data = torch.tensor([4.0, -1.0, 16.0, np.nan], requires_grad=True)
    with pytest.warns(cc.AccuracyWarning, match="Sample 1 .*infeasible.* 2 of 4"):
        (roots,) = layer(data)
    roots.square().sum().backward()
    assert roots.isnan().tolist() == [False, True, False, True] and data.grad.tolist() == pytest.approx([1, 0, 1, 0])
