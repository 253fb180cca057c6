"""
Five penalties on one program
=============================

Hock and Schittkowski's problem 71 is solved under each kind of penalty, over a range of weights. A norm is exact
from its threshold on, which a dotted line marks. The quadratic penalty never is. The augmented Lagrangian, here
with multipliers that are 1% off, has a hundredth of its error.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

x = cp.Variable(4, bounds=[1, 5], value=[1.0, 5.0, 5.0, 1.0])
constraints = [cp.prod(x) >= 25, cp.sum_squares(x) == 40]
problem = cp.Problem(cp.Minimize(x[0] * x[3] * cp.sum(x[:3]) + x[2]), constraints)
best = cc.solve(problem)
estimates = {constraint: 0.99 * constraint.dual_value for constraint in constraints}

weight, weights = cp.Parameter(nonneg=True), np.geomspace(3, 0.3, 40)
_, ax = plt.subplots(figsize=(7, 4), layout="constrained")
for kind, marker in zip(("l1", "l2", "linf", "quadratic", "augmented"), "ox+..", strict=True):
    x.value = best.point[x]
    penalised = cc.penalize(problem, weight, kind, multipliers=estimates if kind == "augmented" else None)
    errors = [np.linalg.norm(result.point[x] - best.point[x]) for result in cc.path(penalised, weight, weights)]
    (line,) = ax.loglog(weights, np.maximum(errors, 1e-8), marker=marker, fillstyle="none", markersize=5, label=kind)
    if kind.startswith("l"):
        print(f"{kind:9} exact from {best.penalty_threshold(kind):.4f}")
        ax.axvline(best.penalty_threshold(kind), color=line.get_color(), linestyle=":")
    else:
        print(f"{kind:9} error {errors[0]:.1e} at the weight {weights[0]:g}")
ax.set(xlabel="weight", ylabel="distance from the solution, or 1e-8")
ax.legend(loc=(0.78, 0.1))
save(ax, "five_penalties")
