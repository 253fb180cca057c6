"""
A closed loop with soft constraints
===================================

A crane carries a load 4 m. Its swing should stay within 0.1 rad, but a gust can make that impossible. So the limit is
an l1 penalty, which holds exactly whenever it can, and leaves the controller with an answer when it cannot.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

H, HORIZON, LIMIT = 0.1, 25, 0.1


def rates(x, u):
    """x holds the trolley's place and speed, and the swing and its rate. u is the trolley's acceleration."""
    return cp.hstack([x[1], u, x[3], -(9.81 * cc.sin(x[2]) + u * cc.cos(x[2])) / 2])


@cc.traced
def step(x, u):
    return x + H * rates(x + H / 2 * rates(x, u), u)


now = cp.Parameter(4, value=np.zeros(4))
X = cp.Variable((HORIZON + 1, 4), value=np.zeros((HORIZON + 1, 4)))
u = cp.Variable(HORIZON, bounds=[-2, 2], value=np.zeros(HORIZON))
excess = cp.sum(cp.pos(cp.abs(X[:, 2]) - LIMIT))
cost = cp.sum_squares(X - np.array([[4.0, 0, 0, 0]])) + 0.1 * cp.sum_squares(u) + 1000 * excess
problem = cp.Problem(cp.Minimize(cost), [X[0] == now, X[1:] == cc.vmap(step)(X[:-1], u)])

states, results = [], []
for k in range(90):
    results.append(cc.solve(problem))
    states.append(now.value)
    gust = np.array([0, 0, 0, 0.5]) * (k == 40)
    now.value = step(now.value, u.value[0]).value + gust
    # The plan, shifted by one step, is the next start.
    X.value, u.value = np.vstack([X.value[1:], X.value[-1:]]), np.append(u.value[1:], u.value[-1])

place, _, swing, _ = np.transpose(states)
print(f"{sum(r.status == 'optimal' for r in results)} of 90 solves optimal, and the trolley ends at {place[-1]:.1f} m")
print(f"largest swing {abs(swing[:41]).max():.4f} before the gust, and {abs(swing[41:]).max():.2f} after it")
print(f"iterations: {results[0].iterations} cold, then a median of {np.median([r.iterations for r in results]):.0f}")

_, (top, bottom) = plt.subplots(2, sharex=True, figsize=(6, 4), layout="constrained")
top.plot(H * np.arange(90), place)
bottom.plot(H * np.arange(90), swing)
bottom.axhspan(-LIMIT, LIMIT, color="lightgray")
top.set(ylabel="place, m", title="A gust strikes at 4 s")
bottom.set(xlabel="time, s", ylabel="swing, rad")
save(top, "closed_loop")
