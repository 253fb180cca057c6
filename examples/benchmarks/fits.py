"""Time large fits, batches and error bars, and print a Markdown table.

    python examples/benchmarks/fits.py

A time is CPU time on one BLAS thread, and covers building the model. It is the best of two runs.
"""

import time

import cvxpy as cp
import numpy as np
from scipy.optimize import curve_fit, least_squares
from threadpoolctl import threadpool_limits
from timing import timed

import cvxcomp as cc


def row(label, ours, peer, theirs):
    (own, found), (other, expected) = timed(ours), timed(theirs)
    assert np.allclose(found, expected, rtol=1e-3, atol=1e-4), label
    print(f"| {label} | {own:.2g} | {peer} | {other:.2g} |", flush=True)


def tall(loss, count=1_000_000):
    t, start = np.linspace(0, 10, count), [2.0, 0.3, 1.0, 5.3, 1.0]

    def curve(p, exp):
        return p[0] * exp(-p[1] * t) + p[2] * exp(-(((t - p[3]) * p[4]) ** 2))

    y = curve([3, 0.5, 2, 5, 1.5], np.exp) + 0.1 * np.random.default_rng(0).standard_t(4, count)

    def ours():
        p = cp.Variable(5, value=start)
        r = curve(p, cp.exp) - y
        return cc.solve(cp.Problem(cp.Minimize(cc.cauchy(r, 0.2) if loss == "cauchy" else cp.sum_squares(r)))).point[p]

    def theirs():
        return least_squares(lambda p: curve(p, np.exp) - y, start, loss=loss, f_scale=0.2).x

    row(f"A curve through {count:,} readings, {loss} loss", ours, "`least_squares`", theirs)


def many(count=5000):
    t, rng = np.linspace(0, 4, 30), np.random.default_rng(0)
    data = 2 * np.exp(-rng.uniform(0.7, 1.5, (count, 1)) * t) + 0.5 + 0.02 * rng.normal(size=(count, 30))

    def ours():
        p, y = cp.Variable(3, value=np.ones(3)), cp.Parameter(30)
        return cc.batch(cp.Problem(cp.Minimize(cp.sum_squares(p[0] * cp.exp(-p[1] * t) + p[2] - y))), {y: data}).point[
            p
        ]

    def theirs():
        return [curve_fit(lambda t, a, k, b: a * np.exp(-k * t) + b, t, y, np.ones(3))[0] for y in data]

    row(f"{count:,} small fits by `batch`", ours, "A loop of `curve_fit`", theirs)


def relative(a, b):
    cos, sin, gap = cc.cos(a[2]), cc.sin(a[2]), b - a
    return cp.hstack([cos * gap[0] + sin * gap[1], cos * gap[1] - sin * gap[0], gap[2]])


def pose_errors(count=10_000, lap=100):
    rng, angle = np.random.default_rng(0), 2 * np.pi * np.arange(count) / lap
    truth = np.c_[(10 + angle / 12) * np.cos(angle), (10 + angle / 12) * np.sin(angle), angle]
    i, j = np.r_[: count - 1, : count - lap : 4], np.r_[1:count, lap:count:4]
    measured = cc.vmap(relative)(truth[i], truth[j]).value + 0.01 * rng.normal(size=(i.size, 3))
    poses, began = cp.Variable((count, 3), value=truth + 0.1 * rng.normal(size=truth.shape)), time.process_time()
    misfit = cp.sum_squares(cc.vmap(relative)(poses[i], poses[j]) - measured)
    result, times = cc.solve(cp.Problem(cp.Minimize(misfit), [poses[0] == truth[0]])), [began, time.process_time()]
    for k in (count - 1, count // 2):
        assert np.isfinite(result.covariance(poses[k])).all()
        times.append(time.process_time())
    solve, first, second = np.diff(times)
    print(
        f"\n{count:,} poses: the solve takes {solve:.2g} s, one pose's errors {first:.2g} s, the next {second:.2g} s."
    )


if __name__ == "__main__":
    print("| Model | cvxcomp, s | Peer | Peer, s |\n|---|---|---|---|")
    with threadpool_limits(1):
        tall("linear")
        tall("cauchy")
        many()
        pose_errors()
