"""
Matrix completion
=================

Fill in a low-rank matrix in two ways: by the nuclear norm, and by a factorisation from zero.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

rng, size, rank = np.random.default_rng(0), 40, 3
M = rng.normal(size=(size, rank)) @ rng.normal(size=(rank, size))
seen = rng.random(M.shape) < 0.55

X = cp.Variable(M.shape)
nuclear = cp.normNuc(X)
result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares((X - M)[seen]) / 2 + 0.1 * nuclear)))
error = np.linalg.norm(X.value - M) / np.linalg.norm(M)
print(f"nuclear norm:  {result.status}, rank {result.manifold[nuclear].rank}, relative error {error:.1e}")

# Zero is a saddle, which the default algorithm leaves along negative curvature.
U, V = cp.Variable((size, rank), value=np.zeros((size, rank))), cp.Variable((rank, size), value=np.zeros((rank, size)))
result = cc.solve(cp.Problem(cp.Minimize(cp.sum_squares((U @ V - M)[seen]))))
error = np.linalg.norm(U.value @ V.value - M) / np.linalg.norm(M)
print(f"factorisation: {result.status}, first step {result.history[1].step!r}, relative error {error:.1e}")

_, axes = plt.subplots(1, 2, figsize=(6, 3.3), layout="constrained")
for ax, (title, matrix) in zip(
    axes, {"Seen": np.where(seen, M, np.nan), "Completed": (U @ V).value}.items(), strict=True
):
    ax.imshow(matrix, vmin=-4, vmax=4)
    ax.set(title=title, xticks=[], yticks=[])
save(axes, "matrix_completion")
