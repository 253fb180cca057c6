"""
Compressed sensing
==================

Lewis and Wright's experiment: l1 shrinks the spikes that it finds, and MCP does not.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

rng, m, n = np.random.default_rng(0), 256, 4096
truth = np.zeros(n)
truth[rng.choice(n, 51, replace=False)] = rng.choice([-1, 1], 51) * 10 ** rng.uniform(-2, 1, 51)
A = rng.normal(size=(m, n)) / np.sqrt(2 * n)
b = A @ truth + 1e-4 / np.sqrt(2 * n) * rng.normal(size=m)
nu, large = 0.02 * np.abs(A.T @ b).max(), np.abs(truth) > np.abs(truth).max() / 2

x = cp.Variable(n)
fit = cc.linearize(cp.sum_squares(A @ x - b) / 2)  # as in the paper, so that each step is one shrinkage
paper = {"algorithm": "prox-linear", "scale": False, "tau": 1.25, "sigma": 0.01, "mu_min": 1e-4}


def papers_rule():
    """A callback that stops once an iteration gains less than a part in 10,000."""
    values = [np.inf]

    def settled(row):
        values.append(row.objective)
        return values[-2] - values[-1] < 1e-4 * values[-1]

    return settled


_, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for name, penalty in {"l1": cp.norm1(x), "MCP": cc.mcp(x, 1.0, np.abs(truth).max() / 3)}.items():
    for method, options in {"ProxDescent": {**paper, "callback": papers_rule()}, "auto": {}}.items():
        x.value = np.zeros(n)
        result = cc.solve(cp.Problem(cp.Minimize(fit + nu * penalty)), **options)
        bias = np.mean(np.abs(truth[large]) - np.abs(x.value[large]))
        print(
            f"{name:4}{method:12}{result.iterations:4} iterations, {np.count_nonzero(x.value)} spikes, bias {bias:.3f}"
        )
    ax.plot(np.abs(truth[truth != 0]), (np.abs(truth) - np.abs(x.value))[truth != 0], "o", label=name, fillstyle="none")
ax.set(xlabel="size of the true spike", ylabel="how much smaller it is found")
ax.legend()
save(ax, "compressed_sensing")
