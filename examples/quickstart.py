"""
A first fit
===========

Fit a damped oscillation to data of which a fifth is garbage.
"""

from importlib.util import find_spec

import cvxpy as cp
import numpy as np

import cvxcomp as cc

rng = np.random.default_rng(0)
t = np.linspace(0, 6, 60)
y = 2.0 * np.exp(-0.4 * t) * np.cos(3.0 * t)
garbage = np.sort(rng.choice(60, 12, replace=False))
y[garbage] = rng.uniform(-3, 3, 12)

height, decay, frequency = cp.Variable(value=1.0), cp.Variable(value=0.1), cp.Variable(value=2.7)
curve = height * cp.multiply(cp.exp(-decay * t), cc.cos(frequency * t))
misfit = cp.norm1(curve - y)  # h is the l1 norm, and c is curve - y. This is not DCP.

result = cc.solve(cp.Problem(cp.Minimize(misfit)))

print(f"{result.status} after {result.iterations} iterations")
print(f"height {height.value:.6f}, decay {decay.value:.6f}, frequency {frequency.value:.6f} (truth: 2, 0.4, 3)")
print("points not fitted exactly:", np.setdiff1d(np.arange(60), result.manifold[misfit].active))
print("points that were garbage: ", garbage)

if find_spec("matplotlib"):  # the extra "plot" installs it
    from matplotlib import pyplot as plt

    plt.plot(t, y, ".", t, curve.value)
