"""Time the models of dynamic systems beside CasADi and SciPy, and print a Markdown table.

    python examples/benchmarks/dynamics.py

A time is CPU time on one BLAS thread, and covers building the model. It is the best of two runs.
"""

from functools import partial

import casadi as ca
import cvxpy as cp
import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares
from threadpoolctl import threadpool_limits
from timing import timed

import cvxcomp as cc


def oscillator(stack, h):
    """A Runge-Kutta step of van der Pol's oscillator."""

    def rates(x, u):
        return stack([x[1], (1 - x[0] ** 2) * x[1] - x[0] + u])

    def step(x, u):
        k1 = rates(x, u)
        k2 = rates(x + h / 2 * k1, u)
        k3 = rates(x + h / 2 * k2, u)
        return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + h * k3, u))

    return step


def solved(cost, constraints=()):
    result = cc.solve(cp.Problem(cp.Minimize(cost), list(constraints)))
    return result.value if result.status == "optimal" else np.nan


def control(spelling, steps):
    step, u = oscillator(cp.hstack, 10 / steps), cp.Variable(steps, bounds=[-0.75, 0.75], value=np.zeros(steps))
    if spelling == "scan":
        X, constraints = cc.scan(step, [1.0, 0.0], u), []
    else:
        X, step = cp.Variable((steps + 1, 2), value=np.zeros((steps + 1, 2))), cc.traced(step)
        ties = (X[k + 1] == step(X[k], u[k]) for k in range(steps))
        constraints = [X[0] == [1, 0], *(ties if spelling == "loop" else [X[1:] == cc.vmap(step)(X[:-1], u)])]
    return solved((cp.sum_squares(X) + cp.sum_squares(u)) / steps, constraints)


def by_ipopt(opti, cost):
    opti.minimize(cost)
    opti.solver("ipopt", {"expand": True, "print_time": False}, {"print_level": 0, "sb": "yes"})
    return float(opti.solve().value(cost))


def control_in_casadi(steps):
    x, v, opti = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.Opti()
    step = ca.Function("step", [x, v], [oscillator(ca.vcat, 10 / steps)(x, v)]).map(steps)
    X, u = opti.variable(2, steps + 1), opti.variable(1, steps)
    opti.subject_to([X[:, 0] == [1, 0], X[:, 1:] == step(X[:, :-1], u), opti.bounded(-0.75, u, 0.75)])
    return by_ipopt(opti, (ca.sumsqr(X) + ca.sumsqr(u)) / steps)


def squared_returns(days):
    variance, squares = 1.0, []
    for shock in np.random.default_rng(0).normal(size=days):
        squares.append(variance * shock**2)
        variance = 0.05 + 0.1 * squares[-1] + 0.85 * variance
    return np.array(squares)


def garch(squares):
    p = cp.Variable(3, bounds=[1e-6, 1], value=[0.1, 0.2, 0.6])
    v = cc.scan(lambda v, square: p[0] + p[1] * square + p[2] * v, 1.0, squares[:-1])
    return solved(cp.sum(cp.log(v) + squares / v))


def garch_in_casadi(squares):
    opti = ca.Opti()
    p, v, square, q = opti.variable(3), ca.SX.sym("v"), ca.SX.sym("square"), ca.SX.sym("p", 3)
    later = ca.Function("step", [v, square, q], [q[0] + q[1] * square + q[2] * v]).mapaccum(squares.size - 1)
    variances = ca.vertcat(1, later(1, squares[None, :-1], p).T)
    opti.subject_to(opti.bounded(1e-6, p, 1))
    opti.set_initial(p, [0.1, 0.2, 0.6])
    return by_ipopt(opti, ca.sum1(ca.log(variances) + squares / variances))


def predators(x, t, k):
    return [x[0] * (k[0] - k[1] * x[1]), x[1] * (k[2] * x[0] - k[3])]


def robertson(x, t, k):
    """The second state is counted in units of 1e-5."""
    first, second, third = 0.04 * k[0] * x[0], 3e-3 * k[1] * x[1] ** 2, 0.1 * k[2] * x[1] * x[2]
    return [third - first, 1e5 * (first - second - third), second]


def ode_fits(f, x0, times, truth, start):
    def simulated(k):
        return solve_ivp(lambda t, x: f(x, t, k), times[[0, -1]], x0, "LSODA", times, rtol=1e-8, atol=1e-10).y.T

    def ours():
        return solved(cp.sum_squares(cc.odeint(f, x0, times, (cp.Variable(len(start), value=start),)) - data))

    data = simulated(truth) + 0.01 * np.random.default_rng(0).normal(size=(times.size, len(x0)))
    return ours, "SciPy", lambda: 2 * least_squares(lambda k: np.ravel(simulated(k) - data), start).cost


def workloads():
    for spelling, steps in [("loop", 500), ("vmap", 500), ("vmap", 5000), ("scan", 500), ("scan", 5000)]:
        label = f"Optimal control by {spelling}, {steps:,} steps"
        yield label, partial(control, spelling, steps), "CasADi", partial(control_in_casadi, steps)
    squares = squared_returns(2000)
    yield "GARCH by scan, 2,000 days", partial(garch, squares), "CasADi", partial(garch_in_casadi, squares)
    times = np.linspace(0, 8, 25)
    yield "Predators by odeint", *ode_fits(predators, [2.0, 1.0], times, [1.1, 0.6, 0.4, 0.9], [1.0, 0.5, 0.5, 1.0])
    times = np.append(0, np.logspace(-3, 4, 20))
    yield "Robertson's stiff reactions by odeint", *ode_fits(robertson, [1.0, 0, 0], times, [1, 1, 1], [2.0, 0.5, 3])


if __name__ == "__main__":
    print("| Model | cvxcomp, s | Peer | Peer, s | Ratio | Value, relative to the peer's |\n" + "|---" * 6 + "|")
    with threadpool_limits(1):
        for label, ours, name, theirs in workloads():
            (seconds, value), (peers, best) = timed(ours), timed(theirs)
            print(
                f"| {label} | {seconds:.2f} | {name} | {peers:.2f} | {seconds / peers:.1f} | {value / best - 1:+.0e} |"
            )
