"""
Finding the manifold
====================

MaxQuad and a largest eigenvalue: the methods side by side, and how the prox finds the manifold.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt
from scipy.optimize import minimize

import cvxcomp as cc

# Open markers of different sizes keep both curves in sight where two methods take the same steps.
MARKERS = {
    "prox-linear": ("o", 7),
    "gauss-newton": ("x", 4),
    "trust-region": ("+", 5),
    "sqp": ("s", 10),
    "auto": ("D", 5),
    "manifold-newton": ("v", 3),
}


def maxquad():
    """Returns the variable, the term, and a function for what the max is taken over and for a subgradient."""
    x, index, data = cp.Variable(10), np.arange(1.0, 11), []
    for k in range(1, 6):
        A = np.triu(np.exp(index[:, None] / index) * np.cos(np.outer(index, index)) * np.sin(k), 1)
        A += A.T
        A += np.diag(index / 10 * abs(np.sin(k)) + np.abs(A).sum(axis=1))
        data.append((A, np.exp(index / k) * np.sin(index * k)))

    def levels(point):
        values = np.array([point @ A @ point - b @ point for A, b in data])
        A, b = data[values.argmax()]
        return values, 2 * A @ point - b

    return x, cp.max(cp.hstack([cp.quad_form(x, A) - b @ x for A, b in data])), levels


def eigmax():
    M, x = np.random.default_rng(0).normal(size=(26, 50, 50)), cp.Variable(25)
    M = (M + M.transpose(0, 2, 1)) / 2
    matrix = M[0] + cp.reshape(M[1:].reshape(25, -1).T @ x, (50, 50), order="C")

    def levels(point):
        values, vectors = np.linalg.eigh(M[0] + np.tensordot(point, M[1:], 1))
        return values, M[1:] @ vectors[:, -1] @ vectors[:, -1]

    return x, cp.lambda_max((matrix + matrix.T) / 2), levels


def bfgs(levels, start):
    """The values along SciPy's BFGS with subgradients, the usual baseline."""

    def oracle(point):
        values, subgradient = levels(point)
        return values.max(), subgradient

    path = [start]
    for _ in range(10):  # its line search gives up at a kink, so it is restarted
        minimize(oracle, path[-1], jac=True, method="BFGS", callback=path.append, options={"maxiter": 41 - len(path)})
    return np.array([oracle(point)[0] for point in path])


def identifying_range(levels, count):
    """The prox of the max ties exactly the top `count` levels for gamma between these two."""
    levels = np.sort(levels)[::-1]
    return [np.sum(levels[:count] - levels[k]) for k in (count - 1, count)]


_, axes = plt.subplots(2, 2, figsize=(9, 6.4), layout="constrained")
for (top, bottom), (name, build) in zip(
    axes.T, {"MaxQuad": maxquad, "largest eigenvalue": eigmax}.items(), strict=True
):
    x, term, levels = build()
    problem = cp.Problem(cp.Minimize(term))
    best = cc.solve(problem)
    near = x.value + 1e-2 * np.cos(np.arange(x.size))  # manifold-newton is a local method
    errors = bfgs(levels, near) - best.value
    print(f"{name}: {best.value:.14f}, {best.manifold[term].summary}")
    print(f"  {'BFGS':16} {errors.size - 1:4} iterations, error {errors[-1]:8.1e}")
    top.semilogy(errors, ":", color="black", label="SciPy's BFGS")
    for algorithm, (marker, size) in MARKERS.items():
        x.value = near
        result = cc.solve(problem, algorithm=algorithm, max_iter=40)
        rows = [row for row in result.history if row.accepted]
        print(f"  {algorithm:16} {result.iterations:4} iterations, error {result.value - best.value:8.1e}")
        errors = [max(row.objective - best.value, 1e-16) for row in rows]
        top.semilogy(errors, marker=marker, markersize=size, fillstyle="none", linewidth=1, label=algorithm)

    structure, ranges = best.manifold[term], []
    for row in rows:  # those of manifold-newton
        ranges.append(identifying_range(levels(row.point[x])[0], structure.rank or len(structure.active)))
    bottom.fill_between(range(len(rows)), *np.maximum(ranges, 1e-16).T, alpha=0.25, label="identifies the manifold")
    bottom.semilogy(range(len(rows) - 1), [1 / row.mu for row in rows[1:]], "o-", label="gamma of the next step")
    top.set(title=name, xlim=(-1, 40), ylabel="error in the value")
    bottom.set(xlabel="iteration", ylabel="prox parameter", xticks=range(len(rows)))
axes[0, 0].figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
axes[1, 0].legend(fontsize="small")
save(axes, "manifolds")
