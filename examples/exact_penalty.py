"""
An exact penalty
================

Hock and Schittkowski's problem 71. A penalty is exact once its weight passes the largest multiplier.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

start = np.array([1.0, 5.0, 5.0, 1.0])
x = cp.Variable(4, bounds=[1, 5], value=start)
constraints = [cp.prod(x) >= 25, cp.sum_squares(x) == 40]
problem = cp.Problem(cp.Minimize(x[0] * x[3] * cp.sum(x[:3]) + x[2]), constraints)

result = cc.solve(problem)
threshold = max(abs(constraint.dual_value) for constraint in constraints)
print(f"{result.status}: value {result.value:.8f}, largest multiplier {threshold:.4f}")

weights, violations = np.linspace(0.3, 0.8, 21), []
for weight in weights:
    x.value = start
    result = cc.solve(problem, penalty=weight)
    violations.append(result.violation)
    print(f"penalty {weight:.3f}  violation {result.violation:8.1e}  {result.status}")

_, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.plot(weights, violations, "o-", label="violation at the minimum")
ax.axvline(threshold, color="tab:red", linestyle="--", label="largest multiplier")
ax.set(xlabel="penalty")
ax.legend()
save(ax, "exact_penalty")
