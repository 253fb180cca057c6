"""
Kinetic constants with error bars
=================================

Fit the rates of the reactions A → B, 2 B → C and B → A to measurements of A and C. B is never measured.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc


def rates(x, t, k):
    forward, pairing, back = k[0] * x[0], k[1] * x[1] ** 2, k[2] * x[1]
    return [back - forward, forward - back - 2 * pairing, pairing]


times, first, truth, measured = np.linspace(0, 10, 21), [1.0, 0.0, 0.0], np.array([0.8, 0.6, 0.2]), [0, 2]
data = cc.odeint(rates, first, times, args=(truth,)).value[:, measured]
data += 0.01 * np.random.default_rng(0).normal(size=data.shape)

k = cp.Variable(3, nonneg=True, value=np.ones(3))
misfit = cc.odeint(rates, first, times, args=(k,))[:, measured] - data
result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares(misfit))))

print(f"{result.status} after {result.iterations} iterations")
for name, value, error, true in zip(
    ("A → B", "2 B → C", "B → A"), k.value, result.standard_error(k), truth, strict=True
):
    print(f"{name:8} {value:.3f} +/- {error:.3f}, truth {true}")

fine = np.linspace(0, 10, 101)
curves = cc.odeint(rates, first, fine, args=(k,))
_, ax = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, curve, error in zip("ABC", curves.value.T, result.standard_error(curves).T, strict=True):
    ax.plot(fine, curve, label=name)
    ax.fill_between(fine, curve - 2 * error, curve + 2 * error, alpha=0.25)
ax.plot(times, data, "k.")
ax.set(xlabel="time", ylabel="concentration", title="The fit, with two standard errors")
ax.legend()
save(ax, "kinetics")
