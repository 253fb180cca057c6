"""
A minimum-norm solution
=======================

Tran Dinh and Diehl: the smallest solution of F(x) = 0, as the minimum of ``rho * sum_squares(x) + norm(F(x))``.
"""

import cvxpy as cp
import numpy as np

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
print(f"\naccelerated: {result.status}\n  k  error     bound 4 L |x0 - x*|^2 / (k + 1)^2")
for row in result.history[1:9]:
    bound = 4 * L * np.sum((start - x.value) ** 2) / (row.iteration + 1) ** 2
    print(f"{row.iteration:3}  {row.objective - result.value:.2e}  {bound:.2e}")
