"""Each remedy for a stall, on a model that is not solved without it."""

from contextlib import suppress

import cvxpy as cp
import numpy as np
import pytest
from families import fit
from scipy.linalg import solve_continuous_are
from support import charalambous, hs56, hs71, var

import cvxcomp as cc
from cvxcomp.driver import attempts, local, remedies
from cvxcomp.subproblem.solver import Solver


def ill_conditioned(monkeypatch):
    """A solver that fails whenever mu is small."""
    solve = Solver.solve
    monkeypatch.setattr(Solver, "solve", lambda s, p, *a, **k: solve(s, p, *a, **k) if p.mu >= 0.1 else None)
    return charalambous().build(), {"algorithm": "prox-linear", "mu": 1e-3}, charalambous().value


def start_at_the_solution(_):
    """No step is taken, so none supplies the multipliers."""
    never = type("Never", (cc.StepRule,), {"accepts": lambda *_: False})()
    x = cp.Variable(2, value=[-1.0, -1.0])
    return cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum_squares(x) == 2]), {"algorithm": "sqp", "rule": never}, -2.0


def last_digits(_):
    return hs56().build(), {"algorithm": "gauss-newton"}, hs56().value


def faint_slope(_):
    return cp.Problem(cp.Minimize((cc.erf(cp.Variable(value=30.0) - 20) - 0.3) ** 2)), {}, 0.0


def infeasible_start(_):
    return hs71().build(), {"algorithm": "sqp", "penalty": np.inf}, hs71().value


def stale_units(_):
    x = cp.Variable(3, value=[1.0, 1.0, 0.2])
    problem = cp.Problem(cp.Minimize(1e12 * x[0] + x[1] + x[2]), [x[0] >= 0, cp.sum_squares(x[1:]) == 2])
    return problem, {"algorithm": "sqp"}, -2.0


def edge_of_a_domain(_):
    x = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.sqrt(x[0] + x[1]) + cp.sum_squares(x - [-3, 1]))), {}, 2.0


def wrong_time_constant(_):
    return (built := fit("cooling", "linear", 0))[0], {}, built[1]


def removable_pole(_):
    """With a Python function in the model, no step looks at what lies beside a pole."""
    x = cp.Variable(value=1.0)
    shifted = cc.function(lambda v: v + np.pi / 2, lambda v: 1.0)(x)
    return cp.Problem(cp.Minimize((cc.sin(x) / x - 2 / np.pi) ** 2 + shifted**2)), {}, 0.0


def noisy_objective(_):
    x, simulated = cp.Variable(value=3.0), cc.function(lambda v: (v - 1) ** 2 * (1 + 1e-4 * np.sin(1e12 * v * v)))
    return cp.Problem(cp.Minimize(simulated(x))), {"tol": 1e-3}, 0.0


def large_gain(_):
    A, B, identity = np.array([[0.1, 1], [-1, 0.1]]), np.array([[0], [0.01]]), np.eye(2)
    K, P = var(0 * B.T), var(identity, symmetric=True)
    lyapunov = (A + B @ K).T @ P + P @ (A + B @ K) + identity + K.T @ K
    value = np.trace(solve_continuous_are(A, B, identity, np.eye(1)))
    return cp.Problem(cp.Minimize(cp.trace(P) / value), [lyapunov << 0, P >> 0]), {}, 1.0


def product_on_its_bounds(_):
    x = var(np.full(3, 1.01))
    volume = cp.prod(x - 1) - cp.sum(x - 1) / 10
    return cp.Problem(cp.Minimize(cp.sum(x)), [volume >= 1, x >= 1]), {}, 3 + 3 * np.roots([1, 0, -0.3, -1]).real.max()


def duration_at_zero(monkeypatch):
    ways = [way for way in attempts.WAYS if way.name != "new start"]  # it would help too
    monkeypatch.setattr(attempts, "WAYS", ways)
    x, v, u, T = (cp.Variable(k, value=np.zeros(k)) for k in (5, 5, 4, ()))
    ends = [x[0] == 0, v[0] == 0, x[4] == 900, v[4] == 0, cp.abs(u) <= 0.01, T >= 0]
    motion = [x[1:] == x[:-1] + T / 4 * v[:-1], v[1:] == v[:-1] + T / 4 * u]
    return cp.Problem(cp.Minimize(T), ends + motion), {}, 600.0


def unlucky_seed(_):
    x = cp.Variable()  # the violation has a local minimum at one, near every seeded start
    return cp.Problem(cp.Maximize(x), [2 * x**3 - 3 * x**2 <= -5]), {}, -1.0


NEEDS = {
    "regularisation": ill_conditioned,
    "longer differences": noisy_objective,
    "multiplier estimate": start_at_the_solution,
    "Newton steps": last_digits,
    "extrapolation": faint_slope,
    "feasibility restoration": infeasible_start,
    "rescaling": stale_units,
    "reformulation": edge_of_a_domain,
    "margins": large_gain,
    "off the flat": product_on_its_bounds,
    "leaving the tail": wrong_time_constant,
    "pole crossing": removable_pole,
    "other method": duration_at_zero,
    "new start": unlucky_seed,
}


def test_every_remedy_has_a_model():
    assert [remedy.name for remedy in remedies.remedies(None) + attempts.WAYS] == list(NEEDS)


@pytest.mark.filterwarnings("ignore::cvxcomp.AccuracyWarning")
@pytest.mark.parametrize("name", NEEDS)
def test_a_model_is_solved_with_it_and_not_without(name, monkeypatch):
    problem, options, value = NEEDS[name](monkeypatch)
    result = cc.solve(problem, **options)
    assert result.status == "optimal" and result.value == pytest.approx(value, abs=1e-6)

    monkeypatch.setattr(local, "remedies", lambda setup: [r for r in remedies.remedies(setup) if r.name != name])
    monkeypatch.setattr(attempts, "WAYS", [way for way in attempts.WAYS if way.name != name])
    problem, options, _ = NEEDS[name](monkeypatch)
    with suppress(cc.SolverError):
        assert cc.solve(problem, **options).status != "optimal"


@pytest.mark.parametrize("name", ["margins", "off the flat", "new start"])
def test_the_seed_decides_where_it_starts_again(name, monkeypatch):
    def objectives(seed):
        problem, options, _ = NEEDS[name](monkeypatch)
        return [(row.objective, row.violation) for row in cc.solve(problem, seed=seed, **options).history]

    assert objectives(1) == objectives(1) != objectives(2)
