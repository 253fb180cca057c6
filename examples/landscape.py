"""
A landscape with a kink
=======================

The maximum of two quadratics, from Bareilles, Iutzeler and Malick. The solution lies on the kink.
"""

import cvxpy as cp
import numpy as np
from figures import save

import cvxcomp as cc

x = cp.Variable(2, name="x")
top = cp.maximum(2.6 * x[0] ** 2 + 4 * (x[1] - 1) ** 2 - 4, x[0] ** 2 + 4 * (x[1] + 1) ** 2 - 4)
problem = cp.Problem(cp.Minimize(top))

results = {}
for algorithm in ("prox-linear", "trust-region", "sqp"):
    x.value = np.array([2.0, -1.0])
    results[algorithm] = result = cc.solve(problem, algorithm=algorithm)
    print(f"{algorithm:13} {result.iterations:3} iterations, x = {x.value.round(7) + 0}, {result.manifold[top]}")

save(cc.plot_landscape(problem, results["prox-linear"], iterate=1), "landscape")

# The nearest point of a circle. The dashed line is the constraint as the first subproblem sees it.
nearest = cp.Problem(cp.Minimize(cp.sum_squares(x - [0.6, 0.8])), [cp.sum_squares(x) == 25])
for algorithm in results:
    x.value = np.array([6.0, -1.0])
    results[algorithm] = cc.solve(nearest, algorithm=algorithm)
save(cc.plot_runs(results), "runs")
save(cc.plot_landscape(nearest, results["prox-linear"], iterate=0), "circle")
