"""Time cvxcomp beside its peers, and print a row of a Markdown table for each workload.

    python examples/benchmarks/run.py                       all workloads at their default sizes
    python examples/benchmarks/run.py control,steps=20000   one workload, with an argument

A time covers the solve calls on a freshly built model, compilation included, on one BLAS thread. It is
the best of three runs, or of one if that takes over two seconds. A peer that is not installed is skipped.
"""

import resource
import sys
import time
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import cvxcomp as cc

sys.path.insert(0, str(Path(__file__).parents[1]))
import workloads  # noqa: E402


def score(problem):
    """The objective by CVXPY's own evaluation, infinite at an infeasible point."""
    feasible = all(np.max(constraint.violation()) <= 1e-5 for constraint in problem.constraints)
    return problem.objective.value if feasible else np.inf


def measure(build, entrant):
    times = []
    while len(times) < 3 and not (times and times[-1] > 2 and entrant != "skglm"):  # skglm compiles on its first run
        work = build()
        solve = work.peers.get(entrant, lambda work=work: cc.solve(work.problem))
        began = time.perf_counter()
        for update in work.updates:
            update()
            solve()
        times.append(time.perf_counter() - began)
    return min(times), score(work.problem)


def row(label):
    name, *pairs = label.split(",")
    arguments = {key: int(value) if value.isdigit() else value for key, value in (pair.split("=") for pair in pairs)}

    def build():
        return workloads.ALL[name](**arguments)

    (seconds, value), peers = measure(build, "cvxcomp"), {}
    for peer in build().peers:
        try:
            peers[peer] = measure(build, peer)
        except (ImportError, cp.SolverError) as error:
            print(f"{peer} skipped: {error}", file=sys.stderr)
    if not peers:
        return f"| {label} | {seconds:.3g} | | | | |"
    best = min(value, *(found for _, found in peers.values()))
    peer = min(peers, key=lambda peer: (peers[peer][1] > best + 1e-6 * max(1, abs(best)), peers[peer][0]))
    theirs, excess = peers[peer][0], (value - peers[peer][1]) / abs(best)
    return f"| {label} | {seconds:.3g} | {peer} | {theirs:.3g} | {theirs / seconds:.2f} | {excess:+.0e} |"


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        "| Workload | cvxcomp, s | Fastest peer | Peer, s | Speed-up | Value, relative to the peer's |\n"
        + "|---" * 6
        + "|"
    )
    with threadpool_limits(1):
        for label in sys.argv[1:] or workloads.ALL:
            print(row(label), flush=True)
    print(f"\nPeak memory, peers included: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024} MB")
