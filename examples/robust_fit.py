"""
Three losses
============

One nonlinear model under three losses. Only h changes.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

rng = np.random.default_rng(1)
t, truth = np.linspace(0, 10, 80), np.array([4.0, 1.2, 4.5])
y = truth[0] / (1 + np.exp(-truth[1] * (t - truth[2]))) + 0.08 * rng.normal(size=80)
y[rng.choice(np.arange(40, 80), 14, replace=False)] = rng.uniform(0, 1, 14)  # a sensor that drops out

p = cp.Variable(3)
curve = p[0] * cc.sigmoid(p[1] * (t - p[2]))
losses = {
    "least squares": cp.sum_squares(curve - y),
    "Huber": cp.sum(cp.huber(curve - y, 0.1)),
    "l1": cp.norm1(curve - y),
}

_, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
ax.plot(t, y, ".", color="gray", label="data")
for (name, loss), style in zip(losses.items(), ("-", "-", "--"), strict=True):
    p.value = np.array([1.0, 1.0, 5.0])
    result = cc.solve(cp.Problem(cp.Minimize(loss)))
    print(f"{name:14} {result.status}, parameters {p.value.round(2)}, error {np.linalg.norm(p.value - truth):.2f}")
    ax.plot(t, curve.value, style, label=name)
ax.set(xlabel="t", title="A logistic curve through data with dropouts")
ax.legend()
save(ax, "robust_fit")
