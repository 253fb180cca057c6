"""A smooth function plus a separable regulariser, on the few entries of x that are off their kinks."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from cvxcomp.counts import count
from cvxcomp.inner.tape import Tape
from cvxcomp.linalg.arrays import EPS, ROUNDING, Array, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.composite import Composite
from cvxcomp.model.point import Point
from cvxcomp.outer.sum import Sum
from cvxcomp.subproblem.prox import Regulariser, regulariser
from cvxcomp.subproblem.spectral import spectral_descent

FIRST_WORKING_SET, LARGEST_WORKING_SET = 40, 1500  # entries; the largest still has a cheap dense Hessian
INNER_ROUNDS, INNER_STEPS = 30, 8  # of spectral steps followed by one of Newton's; and spectral steps in each


class SmoothPart:
    """The smooth terms on a tape of their own, which leaves out the rows of the regulariser."""

    def __init__(self, model: Composite) -> None:
        terms = [term for term in model.terms if model.smooth[term.rows].all()]
        self.rows = np.concatenate([np.arange(term.rows.start, term.rows.stop) for term in terms])
        self.tape, self.h = (
            Tape(model.graph, [term.form for term in terms]),
            model.h.scalar.restricted(self.rows),
        )

    def __call__(self, x: Array) -> tuple[float, Array]:
        trace = self.tape.at(x)
        if not trace.differentiable:
            return np.inf, x
        return float(self.h.values(trace.value).sum()), trace.pull(self.h.slope(trace.value))

    def hessian(self, x: Array, entries: Array) -> Array:
        """The Hessian on some entries of x."""
        trace, chain = self.tape.at(x), self.tape.restricted(entries)
        J, arguments = chain.differentiate(trace.slopes)
        root = J * np.sqrt(self.h.stiffness(trace.value))[:, None]
        H: Array = root.T @ root
        if not self.h.convex:
            H = Sum([self.h]).bends(trace.value).added_to(Hessian(H), J).matrix
        if self.tape.levels:
            H += trace.hessian_by(chain, arguments, self.h.slope(trace.value)).matrix
        return H


def working_set(r: Regulariser, x: Array, gradient: Array, typical_mu: float) -> tuple[Array, bool]:
    """The support and the entries that gain most by joining it, and whether those are all that would gain."""
    support = ~r.pinned(x)
    short = 1e-6 / typical_mu  # a step this short sees only the kinks at x
    gain = np.abs(r.prox(x - short * gradient / r.metric, short) - x) * np.sqrt(r.metric) * ~support
    waiting = int(np.count_nonzero(gain))
    count = min(max(FIRST_WORKING_SET, int(support.sum()) // 2), waiting)
    if count:
        support[np.argpartition(-gain, count - 1)[:count]] = True
    return np.flatnonzero(support), count == waiting


def minimise_quadratic(H: Array, gradient: Array, centre: Array, r: Regulariser, accuracy: float) -> tuple[Array, bool]:
    """A quadratic plus the regulariser: spectral steps find the support, and Newton's method finishes.

    Also returns whether the curvature on the final support was seen to be positive.
    """

    def quadratic(x: Array) -> tuple[float, Array]:
        change = H @ (x - centre)
        return float((x - centre) @ (gradient + change / 2)), gradient + change

    x, mu = centre, 1.0
    for k in range(INNER_ROUNDS):
        x, mu = spectral_descent(quadratic, r, x, mu, min(2 + k * k, INNER_STEPS), 1e-6)
        value, slope = quadratic(x)
        free, (own, concavity) = np.flatnonzero(~r.pinned(x)), _derivatives(r, x)
        count("factorisations")
        factor, failed = lapack.dpotrf(H[np.ix_(free, free)] + np.diag(concavity[free])) if free.size else (H, 1)
        if not failed:
            trial = x.copy()
            trial[free] -= lapack.dpotrs(factor, (slope + own)[free])[0]
            for piece in r.pieces:  # stop at a kink rather than cross it
                crossed = piece.argument(trial) * piece.argument(x) < 0
                trial[piece.entries[crossed]] = piece.roots[crossed]
            trial = np.clip(trial, r.lower, r.upper)
            (there, new_slope), level = quadratic(trial), value + r.value(x)
            if there + r.value(trial) <= level + ROUNDING * abs(level):
                x, slope = trial, new_slope
        mapping = r.prox(x - slope / r.metric, 1.0) - x
        if largest(mapping) <= accuracy * largest(x - centre) + 4 * EPS * largest(x):
            break
    return x, not failed and np.array_equal(free, np.flatnonzero(~r.pinned(x)))


def _derivatives(r: Regulariser, x: Array) -> tuple[Array, Array]:
    """The first and second derivatives of a separable regulariser, off its kinks."""
    first, second = np.zeros(x.size), np.zeros(x.size)
    for piece in r.pieces:
        z = piece.argument(x)
        first[piece.entries] = piece.outer.convexified(z).slope(z) * piece.multiples
        second[piece.entries] = piece.outer.concavity(z) * piece.multiples**2
    return first, second


def support_hessian(point: Point, metric: Array) -> tuple[Array, Array] | None:
    """The entries that no kink or bound holds, and the objective's Hessian on them, unless they are too many."""
    r, x = regulariser(point.model, point.c, metric), point.x
    entries = np.flatnonzero(~r.pinned(x))
    if not 0 < entries.size <= LARGEST_WORKING_SET or not all(piece.separable for piece in r.pieces):
        return None
    return entries, SmoothPart(point.model).hessian(x, entries) + np.diag(_derivatives(r, x)[1][entries])
