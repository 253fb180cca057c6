"""
An l1 path
==========

Three of ten inputs drive a saturating sensor. As the weight of the l1 norm falls, they are the first to leave zero.
"""

import cvxpy as cp
import numpy as np
from figures import save

import cvxcomp as cc

rng = np.random.default_rng(0)
A, truth = rng.normal(size=(60, 10)), np.array([0.9, 0, 0, -0.6, 0, 0, 0, 0.4, 0, 0])
y = np.tanh(A @ truth) + 0.05 * rng.normal(size=60)

x, weight = cp.Variable(10, name="x", value=np.zeros(10)), cp.Parameter(nonneg=True, name="weight")
problem = cp.Problem(cp.Minimize(cp.sum_squares(cc.tanh(A @ x) - y) + weight * cp.norm1(x)))
path = cc.path(problem, weight, np.geomspace(100, 0.1, 40))

print(path[-1].status, "at the smallest weight")
print("largest entries:", sorted(np.argsort(-np.abs(x.value))[:3].tolist()))
save(path.plot(), "l1_path")
