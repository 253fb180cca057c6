"""
A method of your own
====================

Fletcher and Leyffer's filter SQP in a trust region, with Powell's damped BFGS update. A trial is taken unless an
earlier point has both a lower violation and a lower objective. ``cc.split`` gives the derivatives and the subproblem.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc


def bfgs(B, s, r):
    """The update for a step s that has changed the Lagrangian's gradient by r, damped to stay positive definite."""
    Bs = B @ s
    share = 1.0 if s @ r >= 0.2 * s @ Bs else 0.8 * (s @ Bs) / (s @ Bs - s @ r)
    r = share * r + (1 - share) * Bs
    return B + np.outer(r, r) / (s @ r) - np.outer(Bs, Bs) / (s @ Bs)


def filter_sqp(problem, radius=1.0):
    model = cc.split(problem)
    x, B, refused = model.start, np.eye(model.start.size), []
    visited = [(model.violation(x), model.objective(x))]
    for _ in range(200):
        violation, objective = visited[-1]
        try:
            step, restoring = model.step(x, 0.0, B, radius=radius), False
        except cc.SolverError:  # the linearised constraints cannot be met in the box, so get nearer to them
            step, restoring = model.step(x, 0.0, B, penalty=1e4, radius=radius), True
        if np.abs(step.d).max() <= 1e-10 * (1 + np.abs(x).max()):
            break
        v, f = model.violation(x + step.d), model.objective(x + step.d)
        passes = all(v < 0.99 * a or f < b - 1e-4 * v for a, b in [*refused, (violation, objective)])
        for_objective = step.predicted > 1e-4 * violation**2 and not restoring
        enough = objective - f >= 0.1 * step.predicted or not for_objective
        if not (v < violation if restoring else (passes and enough) or np.abs(step.d).max() < 1e-6):
            radius = np.abs(step.d).max() / 2
            continue
        refused += [] if for_objective else [(violation, objective)]
        if not restoring:
            B = bfgs(B, step.d, (model.jacobian(x + step.d) - model.jacobian(x)).T @ step.y)
        x, radius = x + step.d, max(radius, 2 * np.abs(step.d).max())
        visited.append((v, f))
    return model.result(x, step.y), np.array(visited)


z = cp.Variable(4, bounds=[1, 5], value=[1.0, 5.0, 5.0, 1.0])  # Hock and Schittkowski's problem 71
cost = z[0] * z[3] * cp.sum(z[:3]) + z[2]
result, visited = filter_sqp(cp.Problem(cp.Minimize(cost), [cp.prod(z) >= 25, cp.sum_squares(z) == 40]))
print(f"{result.status}: {result.value:.7f} after {len(visited) - 1} steps and {result.subproblems} subproblems")

_, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.semilogx(np.maximum(visited[:, 0], 1e-15), visited[:, 1], "o-")
ax.set(xlabel="violation", ylabel="objective", title="The iterates, from right to left")
save(ax, "filter_sqp")
