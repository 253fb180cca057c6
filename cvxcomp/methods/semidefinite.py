"""The barrier path of a model with matrix inequalities. Each slack is exact at every iterate.

    repeat:
        linearise c, and find the damped Newton step on the barrier problem
        while that promises no more than a few times mu:  mu <- mu / 5, and find the step for the new mu
        move x along the step, and the Cholesky factor of each slack with it
        correct x by Gauss-Newton steps until the matrices meet their slacks
        halve the step until the filter accepts it; if it was halved, damp the next one more

The corrections let a step follow the curved boundary of a bilinear inequality, along which it would otherwise creep.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxcomp.ingredients.evaluation import refusal_of
from cvxcomp.ingredients.filter import Filter
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.matrix_system import MatrixSystem
from cvxcomp.ingredients.run import Run
from cvxcomp.ingredients.smoothing import Direction, Interior, Smoothing
from cvxcomp.linalg.arrays import all_finite, largest
from cvxcomp.methods.barrier import FALL, JAMMED, JAMMED_STEPS, LAST_MU, LAST_STEPS, SHORTEST, TO_BOUNDARY
from cvxcomp.optimality.second_order import CLEARLY_NEGATIVE

CENTRED = 3.0  # times mu: the decrease that a step promises, below which mu falls
BARELY = 1e-2  # the same where the promise says little: under heavy damping, or with multipliers that are far off
DAMPED, FAR_OFF = 100.0, 10.0  # times mu, and times its root
NOISY, NOISY_STEPS = 1e-9, 30  # below this mu, so many steps without a fall show that rounding holds them up
LEAST_DAMPING, TAU = 1e-4, 4.0  # times mu; and the factor by which the damping changes
CORRECTING = 1e-6  # times mu: the least damping of a correction, which need not move every variable
CORRECTIONS = 6  # of one trial; they converge quadratically if at all
MET, EXACT = 0.3, 1e-2  # misses, relative to the slacks: the largest that may remain, and one not worth correcting
OUTGROWN = 1e6  # units; further out, a slack would be lost in the rounding of its matrix


def semidefinite(run: Run, smoothing: Smoothing, now: Interior, mu: float) -> Iterator[Trial]:
    """Ends where the path does, or where no step along it is found."""
    system, accepts = MatrixSystem(smoothing, run.solver.orderings), Filter(now.violation)
    damping, jammed, same_mu = 0.0, 0, 0
    unit = 1.0  # the objective's present size, by which mu is judged and reported
    system.linearise(now)
    while jammed < JAMMED_STEPS and largest(smoothing.extent(now.point)) < OUTGROWN:
        if mu < NOISY * unit and same_mu >= (LAST_STEPS if mu <= LAST_MU * unit else NOISY_STEPS):
            return
        if not system.factor_damped(damping, LEAST_DAMPING * mu):
            return
        while True:
            slope = system.slope(direction := system.direction(mu, now.residual), mu)
            if mu <= LAST_MU * unit or not _centred(system, slope, mu):
                break
            mu, unit, same_mu = FALL * mu, smoothing.objective_share(now.point), 0
            accepts.clear()
        if not (found := _line_search(run, system, direction, slope, accepts, mu)):
            return
        now, length, overreached = found
        if overreached:
            damping = TAU * max(system.shift, LEAST_DAMPING * mu)
        else:
            damping = damping / TAU if damping > LEAST_DAMPING**2 * mu else 0.0
        system.linearise(now)
        trial = smoothing.trial(now, mu / unit, system.error(0.0) / unit)
        yield trial._replace(inertia_checked=system.shift <= CLEARLY_NEGATIVE * unit)
        jammed, same_mu = (jammed + 1) * (length < JAMMED), same_mu + 1


def _centred(system: MatrixSystem, slope: float, mu: float) -> bool:
    """Whether the point is near the path, by Newton's decrement, which no scaling of the slacks changes."""
    trusted = system.shift < DAMPED * mu and system.error(mu) <= FAR_OFF * np.sqrt(mu)
    return largest(system.at.residual) <= 10 * mu and abs(slope) <= mu * (CENTRED if trusted else BARELY)


def _line_search(
    run: Run, system: MatrixSystem, direction: Direction, slope: float, accepts: Filter, mu: float
) -> tuple[Interior, float, bool] | None:
    """The next point, its step as a share of the longest in reach, and whether the direction proved far too long."""
    now = system.at
    if not all_finite(direction.y):
        return None
    reach = largest(direction.d / np.maximum(system.smoothing.extent(now.point), 1.0))
    longest = system.smoothing.longest(now, direction, max(TO_BOUNDARY, 1 - mu))
    first = length = min(longest, 1 / max(reach, 1.0))  # no variable more than doubles
    while length > SHORTEST * first:
        new = _corrected(run, system, direction, length, mu)
        if new and accepts(now.pair(mu), new.pair(mu), length, slope):
            return new, length * max(reach, 1.0), length < first or first < min(longest, 0.5)
        length /= 2
    return None


def _corrected(run: Run, system: MatrixSystem, direction: Direction, t: float, mu: float) -> Interior | None:
    """The point a step of length t away, brought back to where the linearisation said that the slacks would be."""
    smoothing, now, share = system.smoothing, system.at, max(TO_BOUNDARY, 1 - mu)
    corrector, best, last = MatrixSystem(smoothing, system.orderings), None, np.inf
    new = smoothing.moved(now, direction, t, share, mu)
    for left in range(CORRECTIONS, -1, -1):
        if new is None or refusal_of(now.point, new.point, run.iterate.y, run.merit):
            break
        misses, excess = smoothing.misses(new), new.residual - (1 - t) * now.residual
        miss = max(largest(np.linalg.eigvalsh(block.relative(M))) for block, M in zip(new.blocks, misses, strict=True))
        if not (error := miss + largest(excess) / mu) < last:
            break
        best, last = new if miss < MET else None, error
        if not left or error < EXACT:
            break
        corrector.linearise(new)
        if not corrector.factor_damped(system.shift + CORRECTING * mu, mu, gauss_newton=True):
            break
        step = corrector.correction(excess, misses)
        if not all_finite(step.d) or smoothing.longest(new, step, share) < 1:
            break
        new = smoothing.moved(new, step, 1.0, share)
    return best and smoothing.exact(best)
