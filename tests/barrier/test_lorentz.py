"""The algebra of the second-order cone, against its definitions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import central

from cvxcomp.barrier import lorentz

CASES = given(st.integers(0, 10**6), st.integers(2, 6))


def inside(rng, width, count=3):
    x = rng.normal(size=(count, width - 1)) * (rng.random((count, 1)) < 0.8)
    return np.c_[np.linalg.norm(x, axis=1) + 10 ** rng.uniform(-2, 1, count), x]


@CASES
def test_the_inverse_is_the_gradient_of_the_barrier(seed, width):
    s = inside(np.random.default_rng(seed), width, 1)
    assert central(lambda v: lorentz.logs(v[None]), s[0]) == pytest.approx(lorentz.inverse(s), rel=1e-5, abs=1e-7)
    assert lorentz.products(s, 0.3 * lorentz.inverse(s)) == pytest.approx(0.3, rel=1e-5)


@CASES
def test_the_scaling_takes_the_multiplier_to_the_slack_and_their_inverses_back(seed, width):
    rng = np.random.default_rng(seed)
    s, multipliers = inside(rng, width), inside(rng, width)
    axes, values = lorentz.scaling(s, multipliers)
    W = axes.T @ np.diag(values) @ axes
    assert (axes @ axes.T).toarray() == pytest.approx(np.eye(s.size))
    assert W @ multipliers.ravel() == pytest.approx(s.ravel(), abs=1e-9)
    assert W @ lorentz.inverse(s).ravel() == pytest.approx(lorentz.inverse(multipliers).ravel(), abs=1e-8)


@CASES
def test_the_longest_step_stops_short_of_the_boundary_by_its_share(seed, width):
    rng = np.random.default_rng(seed)
    s, change = inside(rng, width), 5 * rng.normal(size=(3, width))
    t = lorentz.longest(s, change, 0.8)
    assert lorentz.least(s + t * change).min() > 0
    assert t == 1 or lorentz.least(s + t / 0.8 * change).min() == pytest.approx(0, abs=1e-9)
