"""
Fitting a simulation
====================

Fit the rates of a predator and prey model. The simulation is a black box, and the loss is robust.
"""

import cvxpy as cp
import numpy as np
from scipy.integrate import solve_ivp

import cvxcomp as cc

times = np.linspace(0, 8, 25)


@cc.function
def populations(rates):
    def change(t, y):
        return [y[0] * (rates[0] - rates[1] * y[1]), y[1] * (rates[2] * y[0] - rates[3])]

    # Finite differences need a simulation that is much more accurate than the fit.
    return solve_ivp(change, (0, 8), [2.0, 1.0], "DOP853", times, rtol=1e-11, atol=1e-12).y


rng, truth = np.random.default_rng(0), np.array([1.1, 0.6, 0.4, 0.9])
counts = populations(truth).value + 0.02 * rng.normal(size=(2, 25))
counts[0, [5, 13, 20]] += 3  # three miscounts

rates = cp.Variable(4, bounds=[0.1, 3], value=[1.0, 0.5, 0.5, 1.0])
loss = cp.sum(cp.huber(populations(rates) - counts, 0.1))
result = cc.solve(cp.Problem(cp.Minimize(loss)))

print(f"{result.status} after {result.iterations} iterations: rates {rates.value.round(3)}, truth {truth}")
outliers = np.setdiff1d(np.arange(counts.size), result.manifold[loss].active)
print("outside Huber's quadratic region: times", np.unravel_index(outliers, counts.shape, order="F")[1])
