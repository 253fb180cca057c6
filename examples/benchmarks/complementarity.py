"""Solve two families of programs under six spellings of complementarity, and print a Markdown table.

python examples/benchmarks/complementarity.py
"""

import warnings

import cvxpy as cp
import numpy as np

import cvxcomp as cc

SEEDS, SECONDS = range(10), 3
SPELLINGS = {  # the constraints, and a penalty
    "a @ b <= 0": lambda a, b: ([a >= 0, b >= 0, a @ b <= 0], 0),
    "cp.multiply(a, b) <= 0": lambda a, b: ([a >= 0, b >= 0, cp.multiply(a, b) <= 0], 0),
    "cp.multiply(a, b) == 0": lambda a, b: ([a >= 0, b >= 0, cp.multiply(a, b) == 0], 0),
    "1000 * a @ b in the objective": lambda a, b: ([a >= 0, b >= 0], 1000 * a @ b),
    "a + b == cp.sqrt(a**2 + b**2)": lambda a, b: ([a + b == cp.sqrt(a**2 + b**2)], 0),
    "cp.minimum(a, b) == 0": lambda a, b: ([cp.minimum(a, b) == 0], 0),
}


def friction(rng, steps=20, h=0.1):
    """Push a block to a goal against dry friction, whose force opposes the velocity and has a limit."""
    limit, goal = rng.uniform(0.5, 3), rng.uniform(0.5, 2)
    s, v = cp.Variable(steps + 1), cp.Variable(steps + 1)
    u, forward, backward, slip = (cp.Variable(steps) for _ in range(4))
    motion = [s[1:] == s[:-1] + h * v[1:], v[1:] == v[:-1] + h * (u + forward - backward)]
    a, b = cp.hstack([forward, backward, slip]), cp.hstack([slip + v[1:], slip - v[1:], limit - forward - backward])
    return h * cp.sum_squares(u), [*motion, s[0] == 0, v[0] == 0, s[steps] == goal, v[steps] == 0], a, b


def bilevel(rng, n=12):
    """Choose x so that the solution y of a quadratic program over y >= 0 comes near a target."""
    R, x, y = rng.normal(size=(n, n)), cp.Variable(4), cp.Variable(n)
    gradient = (R @ R.T / n + np.eye(n)) @ y + rng.normal(size=(n, 4)) @ x + rng.normal(size=n)
    return cp.sum_squares(y - rng.uniform(size=n)) + 0.1 * cp.sum_squares(x), [], y, gradient


def value(family, seed, spell):
    cost, constraints, a, b = family(np.random.default_rng(seed))
    more, penalty = spell(a, b)
    result = cc.solve(cp.Problem(cp.Minimize(cost + penalty), constraints + more), time_limit=SECONDS)
    return cost.value if result.status == "optimal" and np.abs(np.minimum(a.value, b.value)).max() < 1e-4 else np.inf


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = [(family, seed) for family in (friction, bilevel) for seed in SEEDS]
    values = np.array([[value(*run, spell) for run in runs] for spell in SPELLINGS.values()])
    print(f"| Spelling | Solved, of {len(runs)} | Within 0.1% of the best | Worst over the best |\n|---|---|---|---|")
    for name, ratios in zip(SPELLINGS, values / values.min(axis=0), strict=True):
        solved = ratios[np.isfinite(ratios)]
        print(f"| `{name}` | {solved.size} | {(solved <= 1.001).sum()} | {solved.max():.2f} |")
