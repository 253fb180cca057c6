"""Each outer function against its CVXPY expression, and each face against differences of the prox."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import central

import cvxcomp as cc
from cvxcomp.outer import piecewise
from cvxcomp.outer.conic import ExponentialCone, PowerCone
from cvxcomp.outer.epigraph import Epigraph
from cvxcomp.outer.folded import Folded
from cvxcomp.outer.maximum import Maximum, SumLargest
from cvxcomp.outer.norm2 import Norm2
from cvxcomp.outer.nuclear import Nuclear
from cvxcomp.outer.second_order_cone import SecondOrderCone
from cvxcomp.outer.spectral import LambdaMax, LambdaSumLargest, NegativeSemidefinite, Spectral

ONE, TWO = np.array([1.3]), np.array([0.7, 2.0])
CONSTRAINTS = {
    "equality": piecewise.absolute(4),
    "inequality": piecewise.hinge(4),
    "cone": SecondOrderCone(TWO, 3),
    "semidefinite": NegativeSemidefinite(ONE, 16),
}
CONSTRAINTS |= {
    "exponential": ExponentialCone(np.tile(TWO, 4) / 2, 3),
    "power": PowerCone(np.tile(TWO, 4) / 2, 3, np.tile([[0.3, 0.7], [0.5, 0.5]], (4, 1))),
    "longer power": PowerCone(TWO / 2, 4, np.tile([0.2, 0.3, 0.5], (2, 1))),
    "nuclear ball": Epigraph(ONE / 2, 13, Nuclear(ONE, 12, 4)),
    "value at risk": Epigraph(ONE / 2, 8, SumLargest(ONE, 7, 2.5)),
}
OUTERS = CONSTRAINTS | {
    "squares": piecewise.squares(3),
    "squared hinge": piecewise.squared_hinge(4),
    "huber": piecewise.huber(4, 0.3),
    "max": Maximum(3 * TWO, 7),
    "norms": Norm2(TWO, 3),
    "lambda_max": LambdaMax(2 * ONE, 16),
    "tall": Nuclear(ONE, 12, 4),
    "wide": Nuclear(ONE, 12, 3),
}
OUTERS |= {
    "sum_largest": SumLargest(TWO, 6, 2.0),
    "part of an entry": SumLargest(ONE, 7, 2.5),
    "lambda_sum_largest": LambdaSumLargest(ONE, 16, 2.0),
}
OUTERS |= {f"hard {name}": h for name, h in CONSTRAINTS.items()}
SEEDS, GAMMAS = st.integers(0, 10**6), st.sampled_from([0.2, 1.0, 2.5])
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # a solve switches these off


def sample(name, seed):
    h = OUTERS[name]
    h = h.rescaled(np.full(h.size, np.inf), np.ones(h.size)) if name.startswith("hard") else h
    v = np.random.default_rng(seed).normal(size=h.size)
    return h, symmetric(h, v)


def symmetric(h, v):
    return h.matrix(v).ravel() if isinstance(h, Spectral) else v


@pytest.mark.parametrize("name", OUTERS)
@settings(max_examples=4)
@given(SEEDS, GAMMAS)
def test_prox_and_value_agree_with_cvxpy(name, seed, gamma):
    h, v = sample(name, seed)
    z = cp.Variable(h.size)
    cost, constraints = h.expression(z, h.coefficients())
    problem = cp.Problem(cp.Minimize(gamma * cost + cp.sum_squares(z - v) / 2), constraints)
    problem.solve(solver=cp.CLARABEL)
    p = h.prox(v, gamma)
    np.testing.assert_allclose(p, z.value, atol=3e-4)
    np.testing.assert_allclose(h.dual(v, gamma), (v - p) / gamma, atol=1e-12)
    value = 0.0 if name.startswith("hard") else h.values(p).sum()
    assert gamma * value + np.sum((p - v) ** 2) / 2 == pytest.approx(problem.value, abs=1e-6)


@pytest.mark.parametrize("name", OUTERS)
@settings(max_examples=15)
@given(SEEDS, GAMMAS)
def test_face_gives_the_jacobian_of_the_prox(name, seed, gamma):
    h, v = sample(name, seed)
    face, projection = h.face(v, gamma), np.transpose([symmetric(h, e) for e in np.eye(h.size)])
    R = face.basis.apply(projection)
    expected = central(lambda u: h.dual(u, gamma), v, 1e-7)
    np.testing.assert_allclose(R.T @ (R / face.envelope_compliance(gamma)[:, None]), expected, atol=1e-5)
    y = h.dual(v, gamma)
    np.testing.assert_allclose(face.subgradient(h.prox(v, gamma), y), y, atol=1e-9)
    w = np.arange(len(R), dtype=float)
    np.testing.assert_allclose(face.basis.adjoint(w), R.T @ w, atol=1e-9)


@pytest.mark.parametrize("cone", [ExponentialCone(TWO, 3), PowerCone(TWO, 3, np.array([[0.3, 0.7], [0.5, 0.5]]))])
@settings(max_examples=5)
@given(SEEDS)
def test_violation_of_a_cone_agrees_with_cvxpy(cone, seed):
    v = np.random.default_rng(seed).normal(size=6)
    cost, constraints = cone.expression(cp.Constant(v), cone.coefficients())
    assert cone.values(v).sum() == pytest.approx(cp.Problem(cp.Minimize(cost), constraints).solve(), abs=1e-6)


@pytest.mark.parametrize(
    ("penalty", "weights"), [(cc.mcp, (0.8, 1.5)), (cc.scad, (0.6, 3.0)), (cc.exp_penalty, (2.0,))]
)
@given(st.floats(-4, 4), st.sampled_from([0.1, 1.0, 1.5, 2.0, 6.0]))
def test_prox_of_a_nonconvex_penalty_beats_a_grid(penalty, weights, v, gamma):
    h = Folded(penalty, [np.array([w]) for w in weights], np.ones(1), np.ones(1))
    grid = np.linspace(-5, 5, 20001)

    def cost(z):
        return gamma * penalty.profile(np.abs(z), *weights)[0] + (z - v) ** 2 / 2

    assert cost(h.prox(np.array([v]), gamma))[0] <= cost(grid).min() + 1e-12


@pytest.mark.parametrize("shape", [(40, 55), (55, 40)])
@pytest.mark.parametrize("gamma", [1e-6, 0.5, 8.0, 1e3])
def test_the_prox_of_a_large_nuclear_norm_shrinks_the_singular_values(shape, gamma):
    V = np.random.default_rng(0).normal(size=shape)
    U, s, Vt = np.linalg.svd(V, full_matrices=False)
    prox = Nuclear(np.ones(1), V.size, shape[0]).prox(V.ravel(order="F"), gamma)
    assert prox.reshape(shape, order="F") == pytest.approx((U * np.maximum(s - gamma, 0)) @ Vt, abs=1e-11)
