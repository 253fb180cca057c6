"""
Phase retrieval
===============

Recover a complex signal from the sizes of its projections, a tenth of them corrupted.

The l1 loss is sharp at the signal, so even the first-order prox-linear method converges quadratically.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

rng, n, m = np.random.default_rng(0), 30, 300
A, signal = rng.normal(size=(m, n, 2)) @ [1, 1j] / np.sqrt(2), rng.normal(size=(n, 2)) @ [1, 1j]
b = np.abs(A @ signal) ** 2
b[: m // 10] = rng.uniform(0, b.max(), m // 10)

# Measurements that are small come from rows that are nearly orthogonal to the signal.
small = A[b < np.median(b)]
direction = np.linalg.eigh(small.conj().T @ small)[1][:, 0]
z = cp.Variable(n, complex=True, value=np.sqrt(np.median(b) / np.log(2)) * direction)

misfit = cp.norm1(cp.abs(A @ z) ** 2 - b)
result = cc.solve(cp.Problem(cp.Minimize(misfit)), algorithm="prox-linear")

for row in (row for row in result.history if row.accepted):
    turn = np.exp(1j * np.angle(np.vdot(row.point[z], signal)))  # no measurement sees a common phase
    print(f"iteration {row.iteration:2}  error {np.linalg.norm(turn * row.point[z] - signal):.1e}")
print(f"{result.status}: {len(result.manifold[misfit].active)} of {m} measurements are met exactly")

_, ax = plt.subplots(figsize=(5, 3.8), layout="constrained")
ax.plot(np.abs(A @ z.value) ** 2, b, ".")
ax.set(xlabel="predicted by the recovered signal", ylabel="measured")
save(ax, "phase_retrieval")
