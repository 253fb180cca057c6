"""The parametric active-set method: from the last solution to the new one, with one change of manifold at a time.

A row of a piecewise linear-quadratic h lies on its kink if v = z + y is between (1 + q) lo and (1 + q) hi. On each
manifold the optimality conditions are linear in (d, v), so the way from any v to the solution is a broken line.
Changing all wrong rows at once, as `active_set` does, is faster where it works, but it cycles on limits of states.
"""

import numpy as np

from cvxcomp.linalg.arrays import BEYOND_ROUNDING, EPS, Array, largest
from cvxcomp.linalg.kkt import SHIFT_GROWTH, Orderings
from cvxcomp.subproblem.active_set import CONSISTENT, SOLVE_ROUNDING, newton_system, solved
from cvxcomp.subproblem.chord import Chord
from cvxcomp.subproblem.problem import Scaled

MOST_CHANGES = 50  # factorisations: about what two solves by an interior-point method cost
DAMPING_SHARE = 1e-3  # of the norm of B, on a manifold along which B has negative curvature


def homotopy(problem: Scaled, y: Array, orderings: Orderings) -> tuple[Array, Array, float, Chord] | None:
    """A local solution (d, y) from the manifold of y, the damping that it needed, and its system. None if it is far."""
    h = problem.h
    lo, hi, q = h.scalar.lo, h.scalar.hi, h.scalar.q
    lower, upper, y = (1 + q) * lo, (1 + q) * hi, h.admissible(y)
    outward = y * (1 + BEYOND_ROUNDING * EPS)  # a change of units may have rounded y off an end
    side = np.where(outward >= hi, 1, np.where(outward <= lo, -1, 0)).astype(np.int8)
    v, damping = y + np.where(side == 0, q * y, side * np.maximum(side * problem.c, side * q * y)), 0.0
    for _ in range(MOST_CHANGES):
        face = h.scalar.face_of(side)
        kkt = newton_system(problem._replace(damping=problem.damping + damping), face, orderings)
        if not (kkt and (solution := solved(kkt, problem, face, y, orderings))):
            if damping >= problem.B.norm():
                break
            damping = SHIFT_GROWTH * damping or DAMPING_SHARE * problem.B.norm()
            continue
        d, y = solution
        target = problem.c + problem.J @ d + y
        rises = target > v
        edge = np.where(rises, np.where(side < 0, lower, upper), np.where(side > 0, upper, lower))
        beyond, ahead = np.where(rises, target - edge, edge - target), side != np.where(rises, 1, -1)
        crossing = np.flatnonzero(ahead & (beyond > SOLVE_ROUNDING * largest(y)) & (lo < hi))
        if not crossing.size:
            chord = Chord(kkt, side, problem.linearisation.unit, problem.linearisation.rows, problem.factor)
            return (d, y, damping, chord) if largest(y - h.dual(target, 1.0)) <= CONSISTENT else None
        shares = (edge - v)[crossing] / (target - v)[crossing]
        first = crossing[shares.argmin()]
        v, y = v + max(shares.min(), 0.0) * (target - v), h.admissible(y)
        side[first] += 1 if rises[first] else -1
    return None
