"""
A path around obstacles
=======================

The smoothest path around three discs. Each way round is a local solution, so try several starts.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

discs = [((2.5, 0.3), 1.0), ((5.5, -0.5), 1.2), ((8.0, 0.6), 0.9)]
steps, along = 40, np.linspace(0, 1, 40)
path = cp.Variable((steps, 2))
clear = [cp.norm(path - np.array(centre), axis=1) >= radius for centre, radius in discs]
effort = steps * cp.sum_squares(cp.diff(path)) + 2 * steps * cp.sum_squares(cp.diff(path, 2))
problem = cp.Problem(cp.Minimize(effort), [path[0] == [0, 0], path[-1] == [10, 0], *clear])

starts = [np.column_stack([10 * along, side * np.sin(k * np.pi * along)]) for k in (1, 2, 3) for side in (-2, 2)]
result = cc.solve(problem, starts=starts)
for solution in result.solutions:
    print(f"effort {solution.value:8.3f}, reached from {solution.count} of {len(starts)} starts")
print("the best path touches the discs at the points", [result.manifold[c].active for c in clear])

_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
for centre, radius in discs:
    ax.add_patch(plt.Circle(centre, radius, color="lightgray"))
for solution in result.solutions[1:]:
    ax.plot(*solution.point[path].T, color="gray", linewidth=0.8)
ax.plot(*path.value.T, ".-")
ax.set(aspect="equal", title="The best path, and the other local solutions")
save(ax, "obstacles")
