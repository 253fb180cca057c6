"""The second-order check: directions of negative curvature along the manifold of a stationary point."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.linalg.kkt import Orderings, growing, system
from cvxcomp.outer.base import Face
from cvxcomp.subproblem.active_set import DENSE_WORK, spectral_work
from cvxcomp.subproblem.problem import Scaled

CLEARLY_NEGATIVE = 1e-7  # curvature, for data of size one
INVERSE_ITERATIONS = (12, 12, 1)  # the last stays near random, which serves multipliers that are not unique


def negative_curvature(problem: Scaled, y: Array, orderings: Orderings, seed: int) -> Iterator[Array]:
    """Directions in the model's units. The problem's B is the Hessian of the Lagrangian for y."""
    if not np.isfinite(problem.B.norm()) or spectral_work(problem.h, problem.J.shape[1]) > DENSE_WORK:
        return
    y, inequality = problem.multipliers(y), problem.h.one_sided
    y[~problem.linearisation.model.objective & (np.abs(y) < CLEARLY_NEGATIVE)] = 0.0
    # A tight constraint without a multiplier may be left or followed, so look both without and with those.
    loose = problem.h.identify(problem.c - CLEARLY_NEGATIVE * inequality, y)
    if directions := list(_lowest_curvature(problem, loose, orderings, seed)):
        yield from directions
        held = problem.h.identify(problem.c + CLEARLY_NEGATIVE * inequality, y)
        if not np.array_equal(loose.pattern, held.pattern):
            yield from _lowest_curvature(problem, held, orderings, seed)


def negative_curvature_on(entries: Array, H: Array, unit: Array) -> Iterator[Array]:
    """The same from the objective's Hessian H on the entries of x that no kink or bound holds."""
    values, Q = np.linalg.eigh(H * unit[entries] * unit[entries, None])
    if entries.size and values[0] < -CLEARLY_NEGATIVE * largest(values):
        d = np.zeros(unit.size)
        d[entries] = Q[:, 0] * unit[entries]
        yield d


def _lowest_curvature(problem: Scaled, face: Face, orderings: Orderings, seed: int) -> Iterator[Array]:
    """By inverse iteration, with the least shift that makes the curvature on the face positive."""
    kkt = system(problem.B, face.basis.apply(problem.J), orderings)
    n = problem.J.shape[1]
    shifts = growing(CLEARLY_NEGATIVE, 3 * CLEARLY_NEGATIVE, 3.0, 3 * n * max(1.0, problem.B.norm()))
    if CLEARLY_NEGATIVE < kkt.factor_shifted(np.zeros(n), face.compliance, shifts) < np.inf:
        rng = np.random.default_rng(seed)
        for iterations in INVERSE_ITERATIONS:
            d = rng.normal(size=n)
            for _ in range(iterations):
                d = kkt.solve(d / np.linalg.norm(d), np.zeros(face.compliance.size), 1)[0]
            yield d * problem.linearisation.unit
