"""
A minimum-norm solution
=======================

Tran Dinh and Diehl: the smallest solution of F(x) = 0, as the minimum of ``rho * sum_squares(x) + norm(F(x))``.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

rng = np.random.default_rng(0)
A, b = rng.normal(size=(4, 12)) / np.sqrt(12), rng.normal(size=4)
x, start = cp.Variable(12), np.full(12, 2.0)
F = A @ x + 0.2 * cc.sin(A @ x) - b

size = 0.05 * cp.sum_squares(x)
for name, g in {"P1, g linearised": cc.linearize(size), "P2, g kept": size}.items():
    x.value = start
    result = cc.solve(cp.Problem(cp.Minimize(g + cp.norm(F))), algorithm="gauss-newton", keep_convex=True)
    print(
        f"{name:17}{result.iterations:3} iterations, |x| = {np.linalg.norm(x.value):.6f}, |F| = {cp.norm(F).value:.0e}"
    )

# F's Jacobian has the Lipschitz constant L, and g must be at least that strongly convex.
L = 0.2 * np.linalg.norm(A, 2) ** 2
x.value = start
result = cc.solve(cp.Problem(cp.Minimize(L / 2 * cp.sum_squares(x) + cp.norm(F))), algorithm="accelerated", mu=L)
print(f"accelerated: {result.status}")
k, errors = np.transpose([(row.iteration, row.objective - result.value) for row in result.history if row.accepted][:15])

_, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
ax.semilogy(k, np.maximum(errors, 1e-16), "o-", label="the accelerated method")
ax.semilogy(k, 4 * L * np.sum((start - x.value) ** 2) / (k + 1) ** 2, "--", label="its proven bound")
ax.set(xlabel="iteration", ylabel="objective, less its minimum")
ax.legend()
save(ax, "minimum_norm")
