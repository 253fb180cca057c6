"""
Output feedback
===============

A bilinear matrix inequality: the output feedback u = k y that makes a plant decay fastest.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

A = np.array([[0.0, 1.0, 0.0], [1.0, -1.0, 1.0], [0.0, 0.0, -4.0]])
B, C = np.array([[0.0], [0.0], [4.0]]), np.array([[1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])

K, P, rate = cp.Variable((1, 2), bounds=[-5, 5]), cp.Variable((3, 3), symmetric=True), cp.Variable()
closed = A + B @ K @ C
decay = closed.T @ P + P @ closed + 2 * rate * P << 0  # x' P x falls at this rate
result = cc.solve(cp.Problem(cp.Maximize(rate), [decay, P >> np.eye(3), P << 100 * np.eye(3)]))

print(f"{result.status}: certified rate {rate.value:.4f} with K = {K.value.round(3)}")
print(f"the inequality has rank {result.manifold[decay].rank} of 3")
before, after = (np.linalg.eigvals(matrix).real.max() for matrix in (A, closed.value))
print(f"slowest pole: {before:.4f} without feedback, {after:.4f} with")

_, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for label, matrix, marker in (("without feedback", A, "x"), ("with feedback", closed.value, "o")):
    poles = np.linalg.eigvals(matrix)
    ax.plot(poles.real, poles.imag, marker, label=label)
ax.axvline(-rate.value, color="gray", linestyle=":", label="certified rate")
ax.set(xlabel="real part of a pole", ylabel="imaginary part")
ax.legend()
save(ax, "output_feedback")
