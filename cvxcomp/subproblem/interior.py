"""A primal-dual interior-point method for a polyhedral or piecewise quadratic h.

For h(z) = max over lo <= y <= hi of y z - q y^2 / 2, the solution satisfies

    (B + damping) d + J' y = 0,      c + J d - q y = above - below,
    above (hi - y) = 0,              below (y - lo) = 0.

Mehrotra's method drives the two products to zero. A conic solver would add two variables for each
row; here each row is one diagonal entry of a system whose pattern never changes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from cvxcomp.linalg.arrays import NO_VALUES, Array, Matrix, accumulate, largest, take_rows, transposed
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import SHIFT_GROWTH, Orderings, growing, system
from cvxcomp.outer.base import Outer
from cvxcomp.outer.maximum import Maximum, SumLargest
from cvxcomp.outer.piecewise import Piecewise
from cvxcomp.subproblem.problem import MANY_VARIABLES, Scaled

INTERIOR_ITERATIONS = 80  # or more for very many rows, as theory lets their number grow with the root of those
MEHROTRA_TO_BOUNDARY = 0.995
PATIENCE = 12  # iterations without a better point: rounding has won, or there is no solution
PROGRESS = 0.9  # of a usable error: a smaller gain is no reason to go on
FIRST_CONVEXIFYING, MOST_CONVEXIFYING = 1e-7, 1e4  # added to an indefinite B for one iteration, as IPOPT does
REFINE_BELOW = 1e-4  # until then, the regularisation is small beside the errors
NEAR_BOUND = 30.0  # a multiplier that starts further from its bound is not expected to reach it
GAP_SHARE = 1e-2  # of the predicted decrease: an early stop costs the outer loop nothing
GAP_ROOM = 10.0  # the gap is a sum over all rows, so it gets a little more tolerance
DENSE_LEVELS = 50  # maxima: the levels of more would make a dense system large and nearly empty
MANY_KINKS, TALL = 2000, 20  # in all, and for each unknown
LEAST_PRODUCT = 1e-3  # of the usual one, for a start at which all rows are on their kinks
USABLE = 1e-6  # the error up to which an unfinished answer is still worth a trial


def serves(part: Outer) -> bool:
    return isinstance(part, Piecewise | Maximum)


def finite_ends(lo: Array, hi: Array, counted: Array | bool = True) -> tuple[Array, Array, Array]:
    """One slack for each finite end of the multipliers' intervals: its row, its sign in that row, and its price."""
    upper, lower = np.flatnonzero(counted & (hi < np.inf)), np.flatnonzero(counted & (lo > -np.inf))
    signs = np.repeat([1.0, -1.0], [upper.size, lower.size])
    return np.concatenate([upper, lower]), signs, np.concatenate([hi[upper], -lo[lower]])


def to_boundary(values: Array, change: Array, share: float) -> float:
    """The longest step up to one that takes at most this share of each value."""
    return share / max(largest(np.minimum(change / values, 0.0)), share)


@dataclass(frozen=True)
class Program:
    """Minimise gradient . d + d' (B + damping) d / 2 + the rows' piecewise functions of c + J d."""

    gradient: Array
    B: Hessian
    damping: Array
    c: Array
    J: Matrix
    lo: Array
    hi: Array
    q: Array
    steps: int  # the entries of d that belong to the step; the levels of maxima follow


def interior_point(
    problem: Scaled, tolerance: float, loose: bool, orderings: Orderings
) -> tuple[Array, Array, float] | None:
    """The step, the multipliers and their error, or None on failure."""
    program, rows, y = _without_maxima(problem)
    start = problem.cost(problem.c) if loose else 0.0

    def good_enough(d: Array, gap: float, dual: float, primal: Array) -> bool:
        objective = problem.h.padded(problem.linearisation.model.objective)[rows]
        share = min(GAP_SHARE, largest(d))  # so that the outer convergence stays superlinear
        if dual > GAP_SHARE * share or largest(primal[~objective]) > 10 * tolerance:
            return False
        return bool(
            gap
            <= share * (start - problem.cost(problem.c + problem.J @ d) - d @ (problem.B @ d + problem.damping * d) / 2)
        )

    early = good_enough if loose and program.steps >= MANY_VARIABLES else None
    solution = _mehrotra(program, not problem.source.indefinite, tolerance, early, orderings)
    if solution is None:
        return None
    d, y[rows], error = solution
    return d[: problem.J.shape[1]], y, error


def _without_maxima(problem: Scaled) -> tuple[Program, Array, Array]:
    """w max(z) is the least w t with z <= t. Also returns the rows that are kept, and the others' slopes."""
    m, n = problem.J.shape
    lo, hi, q, level, weights = np.zeros(m), np.zeros(m), np.zeros(m), np.full(m, -1), NO_VALUES
    for rows, part in problem.h:
        if isinstance(part, Piecewise):
            lo[rows], hi[rows], q[rows] = part.lo, part.hi, part.q
        elif isinstance(part, Maximum):
            used = part.weight > 0
            k, cap = (part.k, part.weight) if isinstance(part, SumLargest) else (1.0, np.inf)
            if k == part.width and k > 1:  # a plain sum, whose multipliers have no room
                lo[rows] = hi[rows] = part.weight.repeat(part.width)
                continue
            hi[rows] = np.where(used, cap, 0.0).repeat(part.width)
            level[rows] = np.where(used, weights.size + used.cumsum() - 1, -1).repeat(part.width)
            weights = np.append(weights, k * part.weight[used])
    kept, slopes = np.flatnonzero(lo < hi), np.where(lo < hi, 0.0, lo)
    gradient, B, damping, J = transposed(problem.J) @ slopes, problem.B, problem.damping, take_rows(problem.J, kept)
    if count := weights.size:
        pieces = np.flatnonzero(level[kept] >= 0)
        levels = sp.csr_array((np.full(pieces.size, -1.0), (pieces, level[kept][pieces])), (kept.size, count))
        gradient, damping = np.append(gradient, weights), np.append(damping, np.zeros(count))
        if B.is_dense and count > max(n, DENSE_LEVELS):
            B, J = Hessian(sp.csr_array(B.matrix)), sp.csr_array(J)
        B, J = B.padded(count), np.hstack([J, levels.toarray()]) if B.is_dense else sp.hstack([J, levels], format="csr")
    return Program(gradient, B, damping, problem.c[kept], J, lo[kept], hi[kept], q[kept], n), kept, slopes


def _first_point(p: Program, row: Array, sign: Array, prices: Array) -> tuple[Array, Array, Array, float]:
    """y, its room to each of its bounds, the excess above and below each kink, and the usual size of their products."""
    half = (p.hi - p.lo) / 2
    inset = np.minimum(half, 1.0)
    y = np.clip(0.0, p.lo + inset, p.hi - inset)
    room, start = prices - sign * y[row], float(inset[row].mean()) if row.size else 1.0
    excess = start / np.maximum(room, start) + np.maximum(sign * p.c[row], 0.0) * (room <= NEAR_BOUND)
    if np.count_nonzero(kinks := half < np.inf) >= max(MANY_KINKS, TALL * p.steps):
        # Among so many, the few that are worst centred would cut every step short. Here all products are equal.
        product = max(float(np.mean(np.abs(p.c * half)[kinks])), start * LEAST_PRODUCT)
        pull = p.c * half / product
        y = np.where(kinks, p.lo + half + half * pull / (1 + np.hypot(1, pull)), y)
        room = prices - sign * y[row]
        excess = np.where(kinks[row], product / room, excess)
    return y, room, excess, start


def _mehrotra(
    p: Program,
    convex: bool,
    tolerance: float,
    loose: Callable[[Array, float, float, Array], bool] | None,
    orderings: Orderings,
) -> tuple[Array, Array, float] | None:
    (m, n), steps = p.J.shape, p.steps
    row, sign, prices = finite_ends(p.lo, p.hi)
    d, (y, room, excess, start) = np.zeros(n), _first_point(p, row, sign, prices)
    kkt = system(p.B, p.J, orderings)
    best, waited, shift, last_gap = (d, y, np.inf), 0, 0.0, np.inf
    for _ in range(max(INTERIOR_ITERATIONS, int(np.sqrt(m)) // 4)):
        pulled, z = kkt.Rt @ y, p.c + p.J @ d
        dual = p.gradient + p.B @ d + p.damping * d + pulled
        primal = z - p.q * y - accumulate(row, sign * excess, m)
        products = excess * room
        gap, size = float(excess @ room), max(1.0, largest(y))
        error = max(largest(dual) / size, largest(primal) / max(1.0, largest(d)), gap / start / GAP_ROOM)
        gained = error < (PROGRESS if error <= USABLE else 1.0) * best[2]
        waited = 0 if gained or (error <= tolerance and gap < last_gap / 2) else waited + 1
        best, last_gap = (d, y, error) if error <= max(best[2], tolerance) else best, gap
        if loose and loose(d[:steps], gap, largest(dual) / size, primal):
            return d, y, error
        # After a short step, telling a tie from a near tie takes a gap that is smaller still.
        if (
            (error <= tolerance and gap <= tolerance * max(largest(d[:steps]), 1e-6))
            or not np.isfinite(error)
            or waited > (PATIENCE if best[2] > USABLE else 2)
        ):
            break
        if error <= USABLE:  # from here the regularisation would hold the error up, and the best point is safe
            kkt.sharpen()
        ratio, kkt.rough = excess / room, convex and error >= REFINE_BELOW
        shift, compliance = shift / 5 * (shift > FIRST_CONVEXIFYING / 100), p.q + accumulate(row, ratio, m)
        shifts = growing(shift, max(SHIFT_GROWTH * shift, FIRST_CONVEXIFYING), SHIFT_GROWTH, MOST_CONVEXIFYING)
        if (shift := kkt.factor_shifted(p.damping, compliance, shifts, check=not convex)) == np.inf:
            break
        target = -products
        for correcting in (False, True) if row.size else (True,):
            pull = target / room
            dd, dy = kkt.solve(
                -dual, accumulate(row, sign * pull, m) - primal, 3 * (correcting and error < REFINE_BELOW)
            )
            droom = -sign * dy[row]
            dexcess = pull - ratio * droom
            share = MEHROTRA_TO_BOUNDARY if correcting else 1.0
            t = min(to_boundary(room, droom, share), to_boundary(excess, dexcess, share))
            if not correcting:
                centring = (float((excess + t * dexcess) @ (room + t * droom)) / gap) ** 3
                target = target + centring * gap / row.size - t * dexcess * droom
        d, y, room, excess = d + t * dd, y + t * dy, room + t * droom, excess + t * dexcess
    return best if best[2] <= max(USABLE, tolerance) else None
