"""`split` against differences and against our own methods, `evaluations` against counters, and planted conflicts."""

import pickle
from collections import Counter

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcomp as cc


def hs71(sense=cp.Minimize):
    x = cp.Variable(4, bounds=[1, 5], value=[1.0, 5.0, 5.0, 1.0], name="x")
    cost = x[0] * x[3] * cp.sum(x[:3]) + x[2]
    return cp.Problem(sense(cost if sense is cp.Minimize else -cost), [cp.prod(x) >= 25, cp.sum_squares(x) == 40])


def robust():
    t, p = np.linspace(0, 3, 12), cp.Variable(2, value=[1.0, 0.3])
    return cp.Problem(cp.Minimize(cp.norm1(p[0] * cp.exp(-p[1] * t) - 2 * np.exp(-t) - (t > 2.8))))


def lifted():
    x = cp.Variable(3, value=[1.0, -2.0, 0.5])
    return cp.Problem(cp.Minimize(cp.norm1(cc.sin(x) - 0.3) + cp.exp(cp.max(x)) + cp.sum_squares(x - 1)))


def matrix():
    S, a = cp.Variable((2, 2), symmetric=True, value=np.eye(2)), cp.Variable(value=0.5)
    return cp.Problem(cp.Minimize(cp.lambda_max(S @ S - a * np.ones((2, 2))) + cp.norm(cp.hstack([S[0, 1], a - 1]))))


def opaque():
    x = cp.Variable(2, value=[1.0, 2.0])
    return cp.Problem(cp.Minimize(cp.norm1(cc.function(lambda v: np.sin(v) * v[::-1] - 0.5)(x))))


def differences(f, x, h=1e-4):
    return np.transpose([(f(x + d) - f(x - d)) / (2 * h) for d in h * np.eye(x.size)])


@pytest.mark.parametrize("build", [hs71, robust, lifted, matrix, opaque])
def test_derivatives_are_those_of_c(build):
    model, rng = cc.split(build()), np.random.default_rng(0)
    x = model.start + 0.1 * rng.normal(size=model.start.size)
    y = rng.normal(size=model.c(x).size)
    assert model.jacobian(x).toarray() == pytest.approx(differences(model.c, x), abs=1e-6)
    expected = differences(lambda z: model.jacobian(z).T @ y, x)
    assert model.hessian(x, y).toarray() == pytest.approx(expected, abs=1e-4)


class Fixed(cc.StepRule):
    def accepts(self, trial):
        return True

    def next_mu(self, trial, accepted):
        return trial.mu


@pytest.mark.parametrize("build", [hs71, robust, lifted, matrix])
def test_steps_are_those_of_prox_linear(build):
    problem = build()
    model = cc.split(problem)
    x = model.start
    rows = cc.solve(problem, algorithm="prox-linear", scale=False, mu=9, penalty=20, rule=Fixed(), max_iter=4).history
    for row in rows[1:]:
        step = model.step(x, 9, penalty=20)
        ratio = (model.merit(x, 20) - model.merit(x + step.d, 20)) / step.predicted
        x = x + step.d
        assert (model.objective(x), model.violation(x)) == pytest.approx((row.objective, row.violation), abs=1e-4)
        assert build is lifted or ratio == pytest.approx(row.ratio, rel=1e-3)
    assert len(rows) == 5


@pytest.mark.parametrize("sense", [cp.Minimize, cp.Maximize])
@pytest.mark.parametrize("multipliers", [True, False])
def test_newtons_method_ends_in_the_usual_result(sense, multipliers):
    problem = hs71(sense)
    model, (v,) = cc.split(problem), problem.variables()
    x, step = model.start, model.step(model.start, 1.0)
    early = model.result(x)
    assert early.status == problem.status == "user_limit" and "violates a constraint by 1.2e+01" in early.reason
    for _ in range(10):
        step = model.step(x, 0.0, B=model.hessian(x, step.y))
        x = x + step.d
    result = model.result(x, step.y if multipliers else None)
    assert result.status == "optimal" and problem.value == pytest.approx(model.sign * 17.0140173)
    assert v.value == pytest.approx(x[model.entries[v]]) and result.subproblems == 11
    assert [float(c.dual_value) for c in problem.constraints] == pytest.approx([0.55229366, 0.16146857])
    assert step.y[model.rows[problem.constraints[0]]] == pytest.approx(0.55229366)
    assert result.penalty_threshold() == pytest.approx(0.55229366)


@pytest.mark.parametrize("origin", [0.0, 1e9])
@pytest.mark.parametrize("offset, status", [(0.0, "user_limit"), (0.9, "user_limit"), (1.0, "optimal")])
def test_only_a_minimum_is_optimal(origin, offset, status):
    x = cp.Variable(value=origin + 3)
    result = cc.split(cp.Problem(cp.Minimize((x - origin) ** 4 - 2 * (x - origin) ** 2))).result([origin + offset])
    assert result.status == status and x.value == pytest.approx(origin + offset, abs=1e-6)


@pytest.mark.parametrize("off, status", [(1e-12, "optimal"), (1e-9, "optimal"), (1e-6, "user_limit")])
def test_an_exact_fit_need_not_have_its_last_digits(off, status):
    x = cp.Variable(2, value=[1.0, 1.0])
    model = cc.split(cp.Problem(cp.Minimize((x[0] ** 2 - 3) ** 2 + (x[1] - 3) ** 2)))
    assert model.result(np.sqrt([3, 9]) + off).status == status


def test_a_step_against_cvxpy():
    problem, rng = hs71(), np.random.default_rng(1)
    model, root, d = cc.split(problem), rng.normal(size=(4, 4)), cp.Variable(4)
    x, (product, sphere) = model.start, (model.rows[c] for c in problem.constraints)
    z = model.c(x) + model.jacobian(x) @ d
    merit = z[0] + 3 * cp.sum(cp.pos(z[product]) + cp.abs(z[sphere])) + cp.sum_squares(root @ d) / 2
    cp.Problem(cp.Minimize(merit + cp.sum_squares(d)), [cp.abs(d) <= 0.3, x + d >= 1, x + d <= 5]).solve(cp.CLARABEL)
    for B in (root.T @ root, sp.csr_matrix(root.T @ root)):
        step = model.step(x, 2, B, penalty=3, radius=0.3)
        assert step.d == pytest.approx(d.value, abs=1e-6)
        assert step.predicted == pytest.approx(model.merit(x, 3) - merit.value, abs=1e-5)


def test_a_split_follows_parameters():
    x, p = cp.Variable(value=1.0), cp.Parameter(value=4.0)
    model = cc.split(cp.Problem(cp.Minimize(cp.abs(x**2 - p))))
    assert model.objective([3]) == 5
    p.value = 9.0
    assert model.objective([3]) == 0 and model.result([3]).jacobian(x, p) == pytest.approx(1 / 6)


@pytest.mark.parametrize(
    "call, error, message",
    [
        (lambda model: model.c([1.0]), cc.OptionError, "length 2"),
        (lambda model: model.hessian([1, 1], [1]), cc.OptionError, "y must"),
        (lambda model: model.step([1, 1], -1), cc.OptionError, "mu must"),
        (lambda model: model.step([1, 1], 1, np.eye(3)), cc.OptionError, "B must"),
        (lambda model: model.step([-1, 1], 1), cc.ModelError, "undefined"),
        (lambda model: model.step([1, 0], 1), cc.SolverError, "give a penalty"),
        (lambda model: model.step([1, 1], 0), cc.SolverError, "unbounded"),
        (lambda model: model.step([1, 1], 1, -9 * np.eye(2)), cc.SolverError, "curves downwards"),
    ],
)
def test_bad_input(call, error, message):
    x = cp.Variable(2, value=[1.0, 1.0])
    with pytest.raises(error, match=message):
        call(cc.split(cp.Problem(cp.Minimize(cp.log(x[0])), [x[1] ** 2 == 4])))


def counted(roles, loss=cp.norm1):
    t, calls = np.linspace(0, 3, 20), Counter()
    y = 2 * np.exp(-0.7 * t) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=20)

    def fun(p):
        calls["fun"] += 1
        return p[0] * np.exp(-p[1] * t) + p[2] - y

    def jac(p):
        calls["jac"] += 1
        return np.c_[np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), np.ones(20)]

    def hess(p, w):
        calls["hess"] += 1
        mixed = -w @ (t * np.exp(-p[1] * t))
        return [[0, mixed, 0], [mixed, p[0] * w @ (t**2 * np.exp(-p[1] * t)), 0], [0, 0, 0]]

    problem = cp.Problem(cp.Minimize(loss(cc.function(*[fun, jac, hess][:roles])(cp.Variable(3, value=np.ones(3))))))
    calls.clear()
    return problem, calls


@pytest.mark.parametrize("roles", [1, 2, 3])
@pytest.mark.parametrize("options", [{}, {"algorithm": "prox-linear"}, {"algorithm": "sqp"}, {"starts": 3}])
def test_evaluations_are_what_the_user_counts(roles, options):
    problem, calls = counted(roles)
    result = cc.solve(problem, **options)
    assert result.evaluations[:roles] == tuple(calls.values()) and result.evaluations.factorisations > 0


@pytest.mark.parametrize("loss", [cp.norm1, cp.sum_squares, cp.norm])
@pytest.mark.parametrize("roles", [2, 3])
def test_prox_linear_takes_about_one_jacobian_for_each_step(loss, roles):
    problem, calls = counted(roles, loss)
    result = cc.solve(problem, algorithm="prox-linear")
    assert (
        result.status == "optimal" and calls["jac"] <= result.iterations + 18
    )  # the units and the last test take 6 each


def test_runs_that_take_turns_keep_their_own_counts():
    (first, calls), (second, _) = counted(2), counted(2)
    for _ in cc.steps(first):
        cc.solve(second)
    assert first.solver_stats.extra_stats.evaluations[:2] == tuple(calls.values())
    result = cc.solve(hs71())
    assert result.evaluations.values >= result.evaluations.jacobians > result.iterations and not result.conflict


@pytest.mark.parametrize("seed", range(12))
def test_a_planted_conflict_has_no_bystander(seed):
    """A ball and a chain of half-spaces that lead away from it, among constraints that any of their points meets."""
    rng, n = np.random.default_rng(seed), 3 + seed
    x, other, units = cp.Variable(n), cp.Variable(2, bounds=[0, 1]), 10.0 ** rng.integers(-3, 4, 4)
    ball = cp.sum_squares(x[:1]) <= 1 if seed % 2 else cp.sum(x[:1] ** 4) == 1
    planted = [ball, units[0] * x[0] >= units[0] * x[1], units[1] * (x[1] - x[2]) == units[1], x[2] >= 2]
    idle = [x <= 50, cp.sum_squares(other) == 1, units[2] * other[0] <= 0.5 * units[2], x[3:] == 1][: 3 + (n > 3)]
    everything = [(planted + idle)[k] for k in rng.permutation(len(planted + idle))]
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(other) + rng.normal(size=n) @ x), everything))
    assert result.status == "infeasible" and set(result.conflict) == set(planted)
    sizes = [np.abs(y).max() for y in result.conflict.values()]
    assert sizes == sorted(sizes, reverse=True) and sizes[0] == 1
    assert units[0] * result.conflict[planted[1]] == pytest.approx(result.conflict[planted[3]], rel=1e-5)


@pytest.mark.parametrize("as_bound", [False, True])
@pytest.mark.parametrize("in_a_loop", [False, True])
def test_a_speed_limit_is_named(as_bound, in_a_loop):
    n, h = 20, 0.1
    s, u = cp.Variable(n + 1, name="s"), cp.Variable(n, name="u")
    v = cp.Variable(n + 1, name="v", bounds=[-9, 2] if as_bound else None)
    steps = range(n) if in_a_loop else [slice(None)]
    motion = [s[1:][k] == s[:-1][k] + h * cp.multiply(v[:-1][k], 1 + 0.01 * v[:-1][k] ** 2) for k in steps]
    thrust, ends = [v[1:] == v[:-1] + h * (u - 0.1 * v[:-1] ** 2)], [s[0] == 0, s[n] == 10]
    limit = [] if as_bound else [v <= 2]
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(u)), motion + thrust + ends + limit))
    assert set(result.conflict) == {*motion, *ends, v if as_bound else limit[0]}
    assert ("bounds of v" if as_bound else "v <= 2") in result.reason and "Conflict" in str(result)
    assert len(pickle.loads(pickle.dumps(result)).conflict) == len(result.conflict)


def test_a_distant_bound_is_a_bystander():
    x, origin = cp.Variable(3), 1.7e9
    planted = [x[0] >= origin + 5, x[0] + x[1] ** 2 <= origin]
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - origin)), [*planted, x[2] >= 1]))
    assert set(result.conflict) == set(planted)


def test_conflicts_of_convex_and_of_matrix_constraints():
    x, S = cp.Variable(3, nonneg=True), cp.Variable((2, 2), PSD=True)
    total, idle = cp.sum(x[:2]) <= -1, x[2] >= 3
    result = cc.solve(cp.Problem(cp.Minimize(cp.sum(x)), [idle, total]), starts=2, n_jobs=2)
    assert set(result.conflict) == {total, x} and result.conflict[x] == pytest.approx([1, 1, 0])
    assert "(off by 1)" in cc.solve(cp.Problem(cp.Minimize(0), [total, cp.exp(x[2]) <= -999])).reason
    corner = S[0, 0] == -1
    assert set(cc.solve(cp.Problem(cp.Minimize(x[0]), [corner, idle])).conflict) == {corner, S}
    a = cp.Variable(value=1.0)
    bilinear = cp.bmat([[-1 - a * a, a * x[0]], [a * x[0], 1]]) >> 0
    assert set(cc.solve(cp.Problem(cp.Minimize(a), [bilinear, idle])).conflict) == {bilinear}
