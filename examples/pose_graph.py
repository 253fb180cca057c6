"""
A map from a pose graph with false loop closures
================================================

A robot drives five laps. Odometry links each pose to the next, and a *loop closure* links two poses at which it has
recognised the same place. One closure in ten is false. Least squares folds the map, and Cauchy's loss ignores them.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

LAP, POSES, DEVIATIONS = 100, 500, np.array([0.02, 0.02, 0.004])


def relative(a, b):
    """Pose b as seen from pose a. A pose is x, y and a heading."""
    cos, sin, gap = cc.cos(a[2]), cc.sin(a[2]), b - a
    return cp.hstack([cos * gap[0] + sin * gap[1], cos * gap[1] - sin * gap[0], gap[2]])


def error(a, b, measured):
    """In standard deviations. The sine of half the angle forgets whole turns."""
    e = relative(a, b) - measured
    return cp.hstack([e[:2], 2 * cc.sin(e[2] / 2)]) / DEVIATIONS


rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(POSES) / LAP
radius = 10 + angle / 12 + 1.5 * np.cos(3 * angle)
truth = np.c_[radius * np.cos(angle), radius * np.sin(angle), angle + np.pi / 2]
again = np.arange(0, POSES - LAP, 4)
i, j = np.r_[np.arange(POSES - 1), again], np.r_[np.arange(1, POSES), again + LAP]
measured = cc.vmap(relative)(truth[i], truth[j]).value + DEVIATIONS * rng.normal(size=(i.size, 3))
j[POSES::10] = rng.integers(POSES, size=j[POSES::10].size)  # the false closures

odometry = [truth[0]]
for forward, left, turn in measured[: POSES - 1]:
    cos, sin = np.cos(odometry[-1][2]), np.sin(odometry[-1][2])
    odometry.append(odometry[-1] + [cos * forward - sin * left, sin * forward + cos * left, turn])

poses = cp.Variable((POSES, 3))
errors = cc.vmap(error)(poses[i], poses[j], measured)
lengths = cp.norm(errors, axis=1)
losses = {"Squares": cp.sum_squares(errors), "Huber": cp.sum(cp.huber(lengths, 2)), "Cauchy": cc.cauchy(lengths, 2)}

_, axes = plt.subplots(1, 3, figsize=(9, 3.4), layout="constrained")
for (name, loss), ax in zip(losses.items(), axes, strict=True):
    poses.value = np.array(odometry)
    result = cc.solve(cp.Problem(cp.Minimize(loss), [poses[0] == truth[0]]))
    off = np.linalg.norm(poses.value[:, :2] - truth[:, :2], axis=1).mean()
    print(f"{name:8} {result.status} after {result.iterations} iterations, off by {off:.2f} m on average")
    ax.plot(*truth[:, :2].T, color="0.8")
    ax.plot(*poses.value[:, :2].T, linewidth=1)
    ax.set(title=f"{name}: off by {off:.1f} m", aspect="equal", xticks=[], yticks=[])
save(axes, "pose_graph")
