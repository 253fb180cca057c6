"""
Total-variation denoising
=========================

Takeuchi's example: l1 with isotropic total variation, by the proximal method of multipliers.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

rng, (i, j) = np.random.default_rng(0), np.indices((40, 40)) / 40
clean = 0.2 + 0.6 * (np.hypot(i - 0.35, j - 0.35) < 0.25) + 0.3 * ((i > 0.6) & (j > 0.5))
noisy = np.where(rng.random(clean.shape) < 0.2, rng.integers(0, 2, clean.shape), clean)

U = cp.Variable(noisy.shape, value=noisy)
fidelity = cp.norm1(U - noisy)
problem = cp.Problem(cp.Minimize(1.5 * fidelity + cp.tv(U)))
result = cc.solve(problem, algorithm="pmm")
print(f"{result.status} after {result.iterations} iterations, value {result.value:.6f}")
print(f"{len(result.manifold[fidelity].active)} of {noisy.size} pixels are left as they were")
print(f"Clarabel's value {problem.solve(solver=cp.CLARABEL):.6f}")

_, axes = plt.subplots(1, 3, figsize=(7.5, 2.8), layout="constrained")
for ax, (title, image) in zip(axes, {"clean": clean, "noisy": noisy, "restored": result.point[U]}.items(), strict=True):
    ax.imshow(image, cmap="gray", vmin=0, vmax=1)
    ax.set(title=title, xticks=[], yticks=[])
save(axes, "denoising")
