"""
Load shedding
=============

Lewis and Wright's experiment: after a line fails, shed the least load that keeps the voltages in range.

The prox-linear method is fast where as many constraints are active as there are variables, and slow
elsewhere. Newton steps on the manifold are fast in both cases. The grids come from PYPOWER.
"""

import cvxpy as cp
import numpy as np
from figures import save
from grids import Grid
from matplotlib import pyplot as plt
from pypower.api import case57, case118

import cvxcomp as cc

_, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
for load, line in ((case57, (34, 35)), (case118, (75, 118))):
    case = load()
    case["branch"] = case["branch"][(case["branch"][:, :2] != line).any(axis=1)]
    others = case["gen"][:, 0] != case["bus"][case["bus"][:, 1] == 3, 0]
    case["gen"][others, 8] = case["gen"][others, 1]  # only the reference plant has time to ramp up
    print(f"{len(case['bus'])} buses, without the line from {line[0]} to {line[1]}")
    for algorithm in ("prox-linear", "auto"):
        grid = Grid(case)
        shed = cp.Variable(len(case["bus"]), bounds=[0, 1], value=np.zeros(len(case["bus"])))
        problem = cp.Problem(cp.Minimize(grid.base * grid.active_load @ shed), grid.balance(1 - shed))
        result = cc.solve(problem, algorithm=algorithm, max_iter=150)
        print(
            f"  {algorithm:12}{result.value:9.4f} MW shed, violation {result.violation:.0e}, "
            f"{result.iterations:3} iterations, {result.subproblems:3} subproblems, {result.status}"
        )
        errors = [max(row.stationarity, 1e-16) for row in result.history if row.accepted]
        ax.semilogy(errors, label=f"{len(case['bus'])} buses, {algorithm}")
ax.set(xlabel="iteration", ylabel="stationarity")
ax.legend()
save(ax, "load_shedding")
