"""
A performance profile of five penalties
=======================================

Each penalty gets a weight that grows tenfold until the constraints hold, and the augmented Lagrangian also updates its
multipliers. The cost is the number of Jacobians. Dolan and Moré's profile shows the share of the programs that a
penalty solves within a factor of the cheapest. The programs are Hock and Schittkowski's. To use your own, give a folder
of ``.nl`` files as the second argument.
"""

import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

KINDS = ("l1", "l2", "linf", "quadratic", "augmented")
PROGRAMS = {  # a start, and the objective with the constraints
    6: ([-1.2, 1], lambda a, b: ((1 - a) ** 2, 10 * (b - a**2) == 0)),
    7: ([2, 2], lambda a, b: (cp.log(1 + a**2) - b, (1 + a**2) ** 2 + b**2 == 4)),
    10: ([-10, 10], lambda a, b: (a - b, 3 * a**2 - 2 * a * b + b**2 <= 1)),
    12: ([0, 0], lambda a, b: (a**2 / 2 + b**2 - a * b - 7 * a - 7 * b, 4 * a**2 + b**2 <= 25)),
    14: ([2, 2], lambda a, b: ((a - 2) ** 2 + (b - 1) ** 2, a**2 / 4 + b**2 <= 1, a - 2 * b == -1)),
    15: ([-2, 1], lambda a, b: (100 * (b - a**2) ** 2 + (1 - a) ** 2, a * b >= 1, a + b**2 >= 0, a <= 0.5)),
    27: ([2, 2, 2], lambda a, b, c: (0.01 * (a - 1) ** 2 + (b - a**2) ** 2, a + c**2 == -1)),
    39: ([2, 2, 2, 2], lambda a, b, c, d: (-a, b == a**3 + c**2, a**2 == b + d**2)),
    42: ([1, 1, 1, 1], lambda *x: (cp.sum_squares(cp.hstack(x) - [1, 2, 3, 4]), x[0] == 2, x[2] ** 2 + x[3] ** 2 == 2)),
    61: ([0, 0, 0], lambda a, b, c: (
        4 * a**2 + 2 * b**2 + 2 * c**2 - 33 * a + 16 * b - 24 * c, 3 * a - 2 * b**2 == 7, 4 * a - c**2 == 11
    )),
}  # fmt: skip


def typed(start, build):
    x = cp.Variable(len(start), value=np.array(start, float))
    cost, *constraints = build(*(x[k] for k in range(x.size)))
    return cp.Problem(cp.Minimize(cost), constraints)


def jacobians(problem, kind):
    """How many the penalty needs to meet the constraints, or infinity. The problem's variable keeps its start."""
    (x,), weight, count = problem.variables(), cp.Parameter(nonneg=True), 0
    start, y = x.value, {c: cp.Parameter(c.shape, value=np.zeros(c.shape)) for c in problem.constraints}
    y = {c: y[c] for c in y if not c.expr.is_affine()}
    penalised, model = (
        cc.penalize(problem, weight, kind, multipliers=y if kind == "augmented" else None),
        cc.split(problem),
    )
    for weight.value in 10.0 ** np.arange(1, 10):
        result = cc.solve(penalised, max_iter=200)
        count += result.evaluations.jacobians
        if result.status != "optimal":
            x.value = start  # the weight was too small to hold the objective back
        elif model.violation(np.append(x.value, model.start[x.size :])) <= 1e-6:
            x.value = start
            return count
        for c in y if result.status == "optimal" else ():
            estimate = y[c].value + weight.value * c.expr.value
            y[c].value = estimate if isinstance(c, cp.constraints.Equality) else np.maximum(estimate, 0)
    x.value = start
    return np.inf


files = sorted(Path(sys.argv[2]).glob("*.nl*")) if len(sys.argv) > 2 else []
problems = map(cc.read_nl, files) if files else (typed(*program) for program in PROGRAMS.values())
costs = np.array([[jacobians(problem, kind) for kind in KINDS] for problem in problems])
ratios, factors = costs / costs.min(axis=1, keepdims=True, initial=1e9), np.geomspace(1, 30, 300)

_, ax = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for kind, own, cost, style in zip(KINDS, ratios.T, costs.T, ("-", "--", ":", "-", "--"), strict=True):
    ax.semilogx(factors, (own[:, None] <= factors).mean(axis=0), style, label=kind)
    print(
        f"{kind:10} solves {np.isfinite(cost).sum()} of {cost.size}, with a median of {np.median(cost):.0f} Jacobians"
    )
ax.set(xlabel="Jacobians, over those of the cheapest penalty", ylabel="share of the programs")
ax.legend()
save(ax, "penalty_profile")
