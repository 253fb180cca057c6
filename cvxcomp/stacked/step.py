"""Many small subproblems at once:  minimise g . d + d' H d / 2 + the sum over rows of max over lo <= y <= hi of y z,

where z = c + R d, and all data are of size about one. Each sample first tries Newton's step on its last manifold.
Those for which that fails find a manifold by an interior-point method.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxcomp.linalg.arrays import Array

HOLDING = 1e6  # the curvature across an equation; each refinement gains about as many digits
REFINING, CORRECTING = 4, 3  # rounds: of the multipliers, and of the manifold
MISSED = 1e-9  # of the step or the multipliers: by which an equation may fail
FOLLOWING, ENDING_GAP = 40, 1e-10  # iterations of the interior-point method, and the mean product at which it ends
STIFFEST, TO_BOUNDARY_SHARE = 1e12, 0.99


class Programs(NamedTuple):
    """One for each row of each array."""

    g: Array
    H: Array
    c: Array
    R: Array
    lo: Array
    hi: Array

    def of(self, samples: Array) -> Programs:
        return Programs(*(array[samples] for array in self))


class Steps(NamedTuple):
    """`side` is zero for a row on its kink. `least` is the least curvature along that manifold."""

    d: Array
    y: Array
    side: Array
    least: Array
    found: Array


def times(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def newton_steps_from(p: Programs, y: Array, side: Array) -> Steps:
    """Local solutions, if the given manifolds or ones near them hold any."""
    steps = _on_manifold(p, y, side)
    for _ in range(CORRECTING if side.size else 0):
        if not (wrong := np.flatnonzero(~steps.found & (steps.least > 0))).size:
            break
        q = p.of(wrong)
        v = q.c + times(q.R, steps.d[wrong]) + steps.y[wrong]
        put(steps, wrong, _on_manifold(q, np.clip(steps.y[wrong], q.lo, q.hi), (v > q.hi) * 1 - (v < q.lo)))
    return steps


def convex_steps(p: Programs) -> Steps:
    """The solutions for positive definite matrices H."""
    d, y = _interior_points(p)
    v = p.c + times(p.R, d) + y
    steps = newton_steps_from(p, y, side := (v > p.hi) * 1 - (v < p.lo))
    rough = np.flatnonzero(~steps.found)  # they are still worth a trial, but prove nothing
    put(steps, rough, [d[rough], y[rough], side[rough], np.zeros(rough.size), np.isfinite(d[rough]).prod(axis=1)])
    return steps


def put(whole: Sequence[Array], samples: Array | int, part: Sequence[Array]) -> None:
    for array, rows in zip(whole, part, strict=True):
        array[samples] = rows


def held_solution(p: Programs, y: Array, held: Array) -> tuple[Array, Array, Array]:
    """d, y and the least curvature, where the `held` rows are equations and the others keep their y."""
    M = p.H + HOLDING * p.R.mT @ (p.R * held[..., None]) if held.size else p.H
    values, Q = np.linalg.eigh(np.where(np.isfinite(M).all(axis=(1, 2), keepdims=True), M, 0.0))
    inverse, d = (Q / values[:, None]) @ Q.mT, np.zeros(p.g.shape)
    for _ in range(REFINING if held.size else 1):
        miss = (p.c + times(p.R, d)) * held
        change = -times(inverse, p.g + times(p.H, d) + times(p.R.mT, y + HOLDING * miss))
        d, y = d + change, y + HOLDING * (miss + times(p.R, change) * held)
    return d, y, values[:, 0]


def _on_manifold(p: Programs, y: Array, side: Array) -> Steps:
    held = side == 0
    d, y, least = held_solution(p, np.where(held, y, np.where(side > 0, p.hi, p.lo)), held)
    z, slack = p.c + times(p.R, d), MISSED * np.abs(d).max(axis=1, keepdims=True) + MISSED**2
    right = np.where(held, (np.abs(z) <= slack) & (y >= p.lo) & (y <= p.hi), side * z >= -slack)
    return Steps(d, y, side, least, right.all(axis=1) & (least > 0) & np.isfinite(d).all(axis=1))


def _interior_points(p: Programs) -> tuple[Array, Array]:
    """Mehrotra's method, as in `subproblem/interior.py`. The first axis of the slacks is the end of the interval."""
    ends, signs = np.array([p.hi, -p.lo]), np.array([1.0, -1.0])[:, None, None]
    real, inset = np.isfinite(ends), np.minimum((p.hi - p.lo) / 2, 1.0)
    d, y, count = np.zeros(p.g.shape), np.clip(0.0, p.lo + inset, p.hi - inset), np.maximum(real.sum(axis=(0, 2)), 1)
    room = np.where(real, ends - signs * y, 1.0)
    excess = real * (1 / np.maximum(room, 1.0) + np.maximum(signs * p.c, 0.0))
    for _ in range(FOLLOWING):
        dual = p.g + times(p.H, d) + times(p.R.mT, y)
        primal, gap = p.c + times(p.R, d) - (signs * excess).sum(axis=0), (excess * room).sum(axis=(0, 2)) / count
        if not (going := np.maximum(gap, np.abs(primal).max(axis=1) / HOLDING**0.5) > ENDING_GAP).any():
            break
        stiffness = 1 / np.maximum((excess / room).sum(axis=0), 1 / STIFFEST)
        M = p.H + p.R.mT @ (p.R * stiffness[..., None])
        M = np.where(going[:, None, None], M + np.eye(len(M[0])) * M / STIFFEST / 100, np.eye(len(M[0])))
        inverse, target = np.linalg.inv(M), -excess * room
        for share in (1.0, TO_BOUNDARY_SHARE):
            miss = primal - (signs * target / room).sum(axis=0)
            dd = -times(inverse, dual + times(p.R.mT, stiffness * miss))
            dy = stiffness * (miss + times(p.R, dd))
            droom = -signs * dy * real
            dexcess = (target - excess * droom) / room
            fall = -np.minimum(droom / room, np.where(real, dexcess / excess, 0.0)).min(axis=(0, 2))
            t = (share / np.maximum(fall, share))[:, None]
            after = ((excess + t * dexcess) * (room + t * droom)).sum(axis=(0, 2)) / count
            target = target + real * np.where(gap > 0, after**3 / gap**2, 0.0)[:, None] - t * dexcess * droom
        moving = going[:, None]
        d, y = np.where(moving, d + t * dd, d), np.where(moving, y + t * dy, y)
        room, excess = np.where(moving, room + t * droom, room), np.where(moving, excess + t * dexcess, excess)
    return d, y
