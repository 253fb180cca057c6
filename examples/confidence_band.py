"""
A robust fit with error bars
============================

A logistic curve is fitted under Cauchy's loss to readings of which some have dropped out. The band is the
fitted curve plus and minus two standard errors.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

rng = np.random.default_rng(3)
t = np.linspace(0, 10, 50)
truth = 4 / (1 + np.exp(-1.2 * (t - 4.5)))
y = truth + 0.2 * rng.normal(size=50)
y[rng.choice(np.arange(25, 50), 6, replace=False)] = rng.uniform(0, 1, 6)

top, rate, middle = (cp.Variable(name=name, value=v) for name, v in (("top", 3.0), ("rate", 1.0), ("middle", 5.0)))
curve = top * cc.sigmoid(rate * (t - middle))
result = cc.solve(cp.Problem(cp.Minimize(cc.cauchy(curve - y, 0.4))))
print(result)

band = 2 * result.standard_error(curve)
print(f"The band holds the truth at {np.mean(np.abs(curve.value - truth) <= band):.0%} of the times.")

_, ax = plt.subplots(figsize=(7, 3.4), layout="constrained")
ax.plot(t, y, ".", color="gray", label="readings")
ax.plot(t, curve.value, label="fit")
ax.fill_between(t, curve.value - band, curve.value + band, alpha=0.3, label="two standard errors")
ax.plot(t, truth, "k:", label="truth")
ax.set(xlabel="t")
ax.legend()
save(ax, "confidence_band")
