"""Prox-gradient steps with Barzilai and Borwein's spectral step length and a nonmonotone test."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable

import numpy as np

from cvxcomp.linalg.arrays import BEYOND_ROUNDING, EPS, ROUNDING, Array
from cvxcomp.subproblem.prox import Regulariser

MEMORY = 8  # values that a trial is compared with; spectral steps are fast only if they may rise
SUFFICIENT = 1e-4
BACKTRACKS = 60

Objective = Callable[[Array], tuple[float, Array]]  # the smooth part's value and gradient


def spectral_descent(
    smooth: Objective, r: Regulariser, x: Array, mu: float, steps: int, reduction: float
) -> tuple[Array, float]:
    """Descend until the gradient mapping has shrunk by `reduction`. Returns the point and the next mu."""
    value, gradient = smooth(x)
    recent, first = deque([value + r.value(x)], MEMORY), None
    start, level = x, recent[0]
    for _ in range(steps):
        for _ in range(BACKTRACKS):
            trial, nonsmooth = r.prox_and_value(x - gradient / (mu * r.metric), 1 / mu)
            d = trial - x
            length = float(r.metric @ (d * d))
            value, slope = smooth(trial)
            value += nonsmooth
            if value <= max(recent) - SUFFICIENT * mu * length + ROUNDING * abs(value):
                break
            mu *= 3.0
        else:
            break
        mapping, curvature = mu * np.sqrt(length), float((slope - gradient) @ d)
        x, gradient, first = trial, slope, first or mapping
        recent.append(value)
        if mapping <= reduction * first:
            break
        mu = max(curvature / length, mu / 1e3) if curvature > 0 else mu / 3
    return (x if recent[-1] <= level + BEYOND_ROUNDING * EPS * abs(level) else start), mu
