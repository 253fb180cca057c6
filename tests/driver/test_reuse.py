"""Large sparse models, re-solves and many starts."""

import gc
import pickle
import tracemalloc
import weakref

import cvxpy as cp
import joblib
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster
from support import oscillator, solved

import cvxcomp as cc
from cvxcomp.driver import cache


@pytest.fixture
def splits(monkeypatch):
    calls, split = [], cache.split
    monkeypatch.setattr(cache, "split", lambda *args: calls.append(1) or split(*args))
    return calls


@pytest.mark.parametrize(
    ("build", "value"),
    [
        (lambda x, n: (cp.sum(cp.square(cp.square(x) - 4)), [cp.sum(x) == 3 * n]), 25.0),
        (lambda x, n: (cp.sum_squares(x - 0.5), [cp.norm(x) >= np.sqrt(n)]), 0.25),
        (lambda x, n: (np.sqrt(n) * cp.norm(cp.square(x) + 1), []), 1.0),
        (lambda x, n: (cp.sum(cc.cosh(x - 1)) + (cc.atan(cp.sum(x) - n)) ** 2, []), 1.0),
    ],
)
def test_a_dense_row_does_not_fill_the_matrices(build, value):
    n = 6000
    x = cp.Variable(n, value=np.linspace(2.5, 3.5, n))
    tracemalloc.start()
    result = solved(*build(x, n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.value / n == pytest.approx(value) and peak < n * n  # an eighth of one dense matrix


@pytest.mark.parametrize("warm_start", [True, False])
def test_a_re_solve_reuses_the_split_and_matches_a_fresh_build(splits, warm_start):
    start = cp.Parameter(2, value=[0.0, 1.0])
    problem = oscillator(60, start)
    cc.solve(problem)
    start.value = np.array([0.01, 0.98])
    again = cc.solve(problem, warm_start=warm_start)
    assert len(splits) == 1 and ({row.step for row in again.history} == {"start", "newton"}) == warm_start
    assert again.value == pytest.approx(cc.solve(oscillator(60, start.value)).value, rel=1e-10)


def test_parameters_in_every_place(splits):
    x, rng = cp.Variable(3), np.random.default_rng(0)
    weight, threshold, limit, A = cp.Parameter(), cp.Parameter(nonneg=True), cp.Parameter(), cp.Parameter((5, 3))

    def model(x, weight, threshold, limit, A):
        loss = cp.sum(cp.huber(A @ x - np.arange(5), threshold)) + cp.sum(cc.cosh(x))
        return cp.Problem(cp.Minimize(loss + weight * cp.norm1(x) / 2), [x <= cp.exp(limit)])

    problem = model(x, weight, threshold, limit, A)
    for w, builds in ((1.0, 1), (0.0, 0), (3.0, 0), (-0.1, 1)):
        weight.value, threshold.value, limit.value, A.value = w, rng.random(), -rng.random(), rng.normal(size=(5, 3))
        fresh = cc.solve(model(cp.Variable(3, value=x.value), w, threshold.value, limit.value, A.value))
        splits.clear()
        assert cc.solve(problem).value == pytest.approx(fresh.value, rel=1e-10)
        assert len(splits) == builds


def test_a_changed_exponent_or_large_matrix_is_not_stale():
    x, p, A = cp.Variable(60), cp.Parameter(value=2.0), cp.Parameter((60, 60), value=np.eye(60))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(cp.power(A @ x, p) - 64)))
    for p.value, A.value, root in ((2.0, np.eye(60), 8), (3.0, np.eye(60), 4), (3.0, 2 * np.eye(60), 2)):
        cc.solve(problem)
        np.testing.assert_allclose(x.value, root)


def test_a_dropped_problem_frees_its_cache():
    problem = oscillator(10, np.ones(2))
    cc.solve(problem, solver=cp.CLARABEL)
    kept = weakref.ref(cache.splits_of(problem))
    del problem
    gc.collect()
    assert kept() is None


def test_a_solved_problem_pickles():
    problem = oscillator(10, np.ones(2))
    cc.solve(problem)
    copy = pickle.loads(pickle.dumps(problem))
    assert copy.solver_stats.extra_stats.manifold[copy.constraints[2]].active == list(range(10))


def wells(atom=lambda t: t**4):
    """Maxima near -1 and 1; the one near 1 is the higher."""
    x = cp.Variable(bounds=[-2, 2], value=-1.5)
    term = cp.abs(x - 5)
    return x, term, cp.Problem(cp.Maximize(2 * x**2 - atom(x) - 0.1 * term))


def summary(result):
    return [(solution.value, solution.count) for solution in result.solutions]


def test_multistart_lists_the_local_solutions(capsys):
    x, _, problem = wells()
    result = cc.solve(problem, starts=12, verbose=True)
    roots = np.sort(np.roots([-4, 0, 4, 0.1]))
    assert [float(s.point[x]) for s in result.solutions] == pytest.approx([roots[2], roots[0]])
    assert x.value == pytest.approx(roots[2]) and sum(s.count for s in result.solutions) == 12
    assert "12/12 starts" in capsys.readouterr().out


def test_sample_bounds_and_listed_starts():
    x, _, problem = wells()
    x.sample_bounds = (-1.2, -0.8)
    assert [s.count for s in cc.solve(problem, starts=5).solutions] == [5] and x.value < 0
    assert [s.count for s in cc.solve(problem, starts=[{x: -1.0}, 0.9, 1.1]).solutions] == [2, 1]


def test_one_failed_start_does_not_lose_the_others():
    x, _, problem = wells(cc.function(lambda t: t**4 if t < 1.9 else 1 // 0))
    result = cc.solve(problem, starts=[1.95, -1.0])
    assert result.status == "optimal" and x.value < 0 and "ZeroDivisionError" in result.failures[0]
    with pytest.raises(ZeroDivisionError):
        cc.solve(problem, starts=[1.95])


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_the_outcome_does_not_depend_on_n_jobs(backend):
    alone = cc.solve(wells()[2], starts=6, seed=3)
    x, term, problem = wells()
    with joblib.parallel_config(backend=backend):
        together = cc.solve(problem, starts=6, seed=3, n_jobs=2)
    assert summary(together) == summary(alone)
    assert together.point[x] == x.value and together.manifold[term].active == []


def test_starts_run_on_a_dask_cluster(tmp_path):
    import os

    def leave_mark(t):
        (tmp_path / str(os.getpid())).touch()
        return t**4

    alone = cc.solve(wells(cc.function(lambda t: t**4))[2], starts=6)
    problem = wells(cc.function(lambda t: leave_mark(t), shape=()))[2]
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        result = cc.solve(problem, starts=6)
    assert summary(result) == summary(alone)
    assert {mark.name for mark in tmp_path.iterdir()} - {str(os.getpid())}
