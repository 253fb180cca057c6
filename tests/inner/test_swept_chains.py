"""The chains for many residuals, held to the dense chain."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import cvxcomp as cc
from cvxcomp.inner import level, operator, runs, tape
from cvxcomp.inner.block_chain import BlockChain
from cvxcomp.inner.column_chain import ColumnChain
from cvxcomp.linalg.arrays import dense
from cvxcomp.linalg.gram import Gram
from cvxcomp.model.split import Choices, split


def observations(rng):
    """Blocks of two rows, a function of each camera that they share, and a constraint on all cameras."""
    cameras, points, scale = cp.Variable((5, 2)), cp.Variable((30, 2)), cp.Parameter(value=1.5)
    i, j = rng.integers(5, size=120), rng.integers(30, size=120)
    shared = cc.sin(cameras) / (2 + cp.square(cameras[:, ::-1]))
    depth = 3 + cp.square(cp.sum(cp.multiply(shared[i], points[j]), axis=1, keepdims=True))
    r = (points[j] + scale * cameras[i]) / depth - rng.normal(size=(120, 2))
    return cp.sum_squares(r) + cp.sum(points), [cp.sum(cameras) == 1, cp.sum_squares(points[:3]) == 1]


def chain_of_poses(rng):
    """Neighbours share a function, so joining their blocks would make one of all."""
    x = cp.Variable(60)
    turned = cp.exp(x / 4)
    first, second = cp.multiply(turned[1:], x[:-1]), cc.atan2(turned[:-1], 2 + cc.cos(x[1:]))
    return cc.cauchy(cp.hstack([cc.tanh(first) + second, cp.multiply(first, second), x[:4]]), 2.0), []


def many_unknowns_in_a_curve(rng):
    t, p, q = np.linspace(0, 1, 600), cp.Variable(12), cp.Variable(3)
    peaks = sum(p[k] * cp.exp(-cp.square((t - p[k + 1]) / (1 + cp.square(p[k + 2])))) for k in range(0, 12, 3))
    return cp.sum_squares(peaks + np.vander(t, 3) @ q - t), []


def few_unknowns(rng):
    t, p = np.linspace(0, 1, 70), cp.Variable(3)
    curve = (p[0] + p[2]) * cp.multiply(cp.exp(-t / (2 + p[1] ** 2)), cc.cos(p[2] * t)) + cp.sqrt(t + p[0] ** 2) + p[1]
    return cp.sum_squares(curve - t), []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "build, kind",
    [
        (observations, BlockChain),
        (chain_of_poses, BlockChain),
        (many_unknowns_in_a_curve, BlockChain),
        (few_unknowns, ColumnChain),
    ],
)
def test_sweeps_give_the_derivatives_of_the_dense_chain(build, kind, seed, monkeypatch):
    rng = np.random.default_rng(seed)
    cost, constraints = build(rng)
    plain = split(cp.Minimize(cost), constraints, Choices())
    x, y = rng.normal(size=plain.n), rng.normal(size=plain.m)
    trace, chain = plain.tape.at(x), plain.tape.restricted(np.arange(plain.n))
    J, arguments = chain.differentiate(trace.slopes)
    W = trace.hessian_by(chain, arguments, y).matrix

    for module, name in ((tape, "SWEPT_FROM"), (level, "LONG_BATCH"), (operator, "ROWS_IN_RUN"), (runs, "ROWS_IN_RUN")):
        monkeypatch.setattr(module, name, 1)
    swept = split(cp.Minimize(cost), constraints, Choices()).tape
    found = swept.at(x)
    assert isinstance(swept.chain, kind) and (kind is BlockChain or swept.output.runs)
    assert np.allclose(found.value, trace.value) and np.allclose(dense(found.jacobian), J)
    assert np.allclose(found.hessian(y).toarray(), W)
    assert np.allclose(found.pull(y), y @ J) and np.allclose(found.hessian_products(y, [x])[0], W @ x)
    assert np.allclose(found.magnitude, trace.magnitude)


@pytest.mark.parametrize("shapes", [3, 80])
def test_the_normal_matrix_is_the_product(shapes):
    rng, rows = np.random.default_rng(0), [np.ones(400), np.zeros(400)]
    for k in range(200):
        pattern = np.isin(np.arange(400), rng.choice(400, 1 + k % shapes, replace=False))
        rows += [pattern * rng.normal(size=400) for _ in range(1 + k % 3)]
    J, gram = np.array(rows)[rng.permutation(len(rows))], Gram()
    for _ in range(2):
        w = rng.random(len(J))
        assert np.allclose(gram(sp.csr_array(J), w).toarray(), J.T @ (w[:, None] * J))


@np.errstate(all="ignore")
def test_the_guard_on_a_hessian_counts_its_entries(monkeypatch):
    monkeypatch.setattr("cvxcomp.inner.sparse_chain.MAX_SPARSE_ENTRIES", 100_000)
    rng, X = np.random.default_rng(0), cp.Variable((100, 10))
    rows = rng.integers(100, size=2000)  # 200,000 products, which fall on 10,000 entries
    model = split(cp.Minimize(cp.sum(cc.cos(cp.sum(X[rows], axis=1)))), [], Choices())
    assert model.at(np.zeros(1000)).hessian(np.ones(1)).matrix.nnz == 10_000
