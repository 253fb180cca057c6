"""Newton's method on a manifold of h, repeated until the manifold confirms itself.

With the exact Hessian for B, this is the Newton step of the whole problem. With a convex B, it solves
the subproblem from a warm start, or polishes another solver's answer to machine precision.
"""

import numpy as np

from cvxcomp.linalg.arrays import Array, all_finite, largest, transposed
from cvxcomp.linalg.kkt import Orderings, System, system
from cvxcomp.outer.base import Face
from cvxcomp.outer.sum import Sum
from cvxcomp.subproblem.problem import Scaled

SOLVE_ROUNDING, CURVED_ROUNDING = 2e-14, 2e-13  # of the multipliers: what a solve leaves, and one on a curved manifold
STEP_ACCURACY = 1e-9  # relative to the step
CONSISTENT, MOST_ERROR = 1e-10, 1e-8  # by which a confirmed manifold's equations may fail; and after a long step
BLURRED = 1e-9  # of the right-hand side: a residual that refinement has failed to remove
CLEARER = 100.0  # times: by less, a smaller residual is no reason to risk a smaller regularisation
DENSE_WORK = 3e9  # multiplications, about a tenth of a second of a factorisation
FEW_UNKNOWNS = 300  # conjugate gradients would take about as many steps


def affordable(problem: Scaled) -> bool:
    """Whether every part of h has manifolds, and their equations are worth factoring."""
    return problem.h.catalogued and fits(problem)


def spectral_work(h: Sum, n: int) -> float:
    """The cost of a factorisation that holds the spectral terms, whose manifolds make their rows of J dense."""
    rows = sum(part.size for part in h.parts if part.program == "SDP") if h.curved else 0
    return (rows + n) * float(n) ** 2 if rows else 0.0


def fits(problem: Scaled) -> bool:
    """Whether a face is better factored than used by its products."""
    n = problem.J.shape[1]
    return spectral_work(problem.h, n) <= (DENSE_WORK if n <= FEW_UNKNOWNS else DENSE_WORK / 20)


def newton_step(problem: Scaled, face: Face, y: Array, orderings: Orderings) -> tuple[Array, Array] | None:
    """The minimiser on one manifold, with the multipliers nearest to y. None if there is no minimiser."""
    kkt = newton_system(problem, face, orderings)
    return solved(kkt, problem, face, y, orderings) if kkt else None


def newton_system(problem: Scaled, face: Face, orderings: Orderings) -> System | None:
    """Its factored matrix."""
    kkt = system(problem.B, face.basis.apply(problem.J), orderings, orderings.unstable)
    return kkt if kkt.factor(problem.damping, face.compliance) else None


def solved(kkt: System, problem: Scaled, face: Face, y: Array, orderings: Orderings) -> tuple[Array, Array] | None:
    """The step from that matrix."""
    centre = face.gradient + face.basis.adjoint(face.coordinates(y) * (face.compliance == 0))
    a, b = -(transposed(problem.J) @ centre), -face.residual(problem.c)
    d, w = _unblurred(kkt, a, b, orderings)
    y = centre + face.basis.adjoint(w)
    return (d, y) if all_finite(d) and all_finite(w) else None


def _unblurred(kkt: System, a: Array, b: Array, orderings: Orderings) -> tuple[Array, Array]:
    """The solution, with less regularisation if refinement has not removed its effect."""
    solution, size, shift, q = kkt.solve(a, b), max(largest(a), largest(b)), kkt.shift, kkt.q
    error, held = kkt.error, kkt.holds_back(solution[0])
    blurred = error > BLURRED * size and b.size <= a.size + np.count_nonzero(q)
    if blurred and kkt.sharpen() and kkt.factor(shift, q):
        sharp = kkt.solve(a, b)
        if kkt.error < error / CLEARER:
            solution, error, held = sharp, kkt.error, kkt.holds_back(sharp[0])
    if (
        held
        and error > SOLVE_ROUNDING * size
        and (kkt := system(kkt.H, kkt.R, orderings, pivoting=True)).factor(shift, q)
    ):
        sharp = kkt.solve(a, b)
        if kkt.error < error / CLEARER:
            solution, orderings.unstable = sharp, True
    return solution


def active_set(problem: Scaled, y: Array, z: Array, rounds: int, orderings: Orderings) -> tuple[Array, Array] | None:
    """A solution d with valid multipliers, starting from the manifold of (z, y). None if none is found."""
    h, rounding = problem.h, CURVED_ROUNDING if problem.h.curved else SOLVE_ROUNDING
    face, changes, setbacks = h.identify(z, h.admissible(y)), np.inf, 0
    for _ in range(rounds):
        solution = newton_step(problem, face, y, orderings)
        if solution is None:
            return None
        d, y = solution
        z = problem.c + problem.J @ d
        error, size = largest(y - h.dual(z + y, 1.0)), max(1.0, largest(y))
        if error <= min(rounding * size + STEP_ACCURACY * largest(d), MOST_ERROR):
            return d, y
        previous, face = face, h.identify(z, y)
        moved = int(np.count_nonzero(face.pattern != previous.pattern))
        if not moved and not h.curved:
            return (d, y) if error <= CONSISTENT else None
        setbacks += moved >= changes and moved > 0
        if setbacks > 1:
            return None
        changes, y = moved or np.inf, h.admissible(y)
    return None
