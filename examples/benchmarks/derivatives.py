"""Time `backward()` beside the solve, and a layer beside cvxpylayers' on a convex model.

python examples/benchmarks/derivatives.py
"""

import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import cvxcomp as cc

sys.path.insert(0, str(Path(__file__).parents[1]))
import workloads  # noqa: E402


def timed(call):
    began = time.perf_counter()
    answer = call()
    return time.perf_counter() - began, answer


def backward_row(label, build):
    times = []
    for _ in range(3):
        problem = build().problem
        solve, result = timed(lambda problem=problem: cc.solve(problem))
        times.append((solve, timed(result.backward)[0]))
    tracemalloc.start()
    result.backward()
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    solve, backward = np.min(times, axis=0)
    return f"| {label} | {solve:.3g} | {backward:.3g} | {backward / solve:.2f} | {megabytes:.0f} |"


def beside_cvxpylayers(batch=32, rows=60, unknowns=20):
    """A batch of nonnegative lasso problems, forward and backward."""
    import torch
    from cvxpylayers.torch import CvxpyLayer

    import cvxcomp.torch

    rng, x = np.random.default_rng(0), cp.Variable(unknowns, nonneg=True)
    A, b = cp.Parameter((rows, unknowns)), cp.Parameter(rows)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) + cp.norm1(x)))
    data, found = [rng.normal(size=A.shape), rng.normal(size=(batch, rows))], []
    for name, layer, options in (
        ("cvxcomp", cvxcomp.torch.Layer(problem, [A, b], [x], warm_start=False), {}),
        ("cvxpylayers", CvxpyLayer(problem, [A, b], [x]), {"solver_args": {"eps": 1e-10, "mode": "dense"}}),
    ):
        for _ in range(2):  # the first call compiles
            inputs = [torch.tensor(array, requires_grad=True) for array in data]
            forward, (solution,) = timed(lambda f=layer, a=inputs, o=options: f(*a, **o))
            backward, _ = timed(solution.square().sum().backward)
        found.append(torch.cat([tensor.grad.ravel() for tensor in inputs]))
        print(f"{name}: forward {forward:.3g} s, backward {backward:.3g} s")
    print(f"The gradients differ by {(found[0] - found[1]).abs().max() / found[0].abs().max():.0e} of the largest.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Workload | Solve, s | Backward, s | Share | Memory, MB |\n" + "|---" * 5 + "|")
    with threadpool_limits(1):
        print(backward_row("control, 2,000 steps", workloads.control))
        print(backward_row("control, 20,000 steps", lambda: workloads.control(20_000)))
        print(backward_row("phase", lambda: workloads.phase(data=cp.Parameter)))
        try:
            beside_cvxpylayers()
        except ImportError as error:
            print(f"cvxpylayers skipped: {error}", file=sys.stderr)
