"""Full Newton steps from a start near a solution. They need no line search, and only the last one is tested.

Each subproblem is solved by changing the manifold one row at a time, and the last steps share one factorisation. The
stage is dropped, and the run returns to its start, if the steps do not shrink or have not lowered the merit function.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxcomp.ingredients.curvature import Curvature
from cvxcomp.ingredients.evaluation import trial_point
from cvxcomp.ingredients.iterate import Iterate, Trial
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality.residuals import CLEARLY_OFF, Residuals
from cvxcomp.subproblem.chord import Chord

MOST_STEPS = 10  # Newton's method needs no more from a good start
LONGEST = 10.0  # in units: a longer step shows that the start is not near
LAST_ERROR = 1e-14  # in units: what the next step would be, once there is no need for it
ONE_STEP_AWAY = 2e-8  # in units: from here a Newton step reaches that
CHORD_RATE = 0.2  # of the step before: at a slower rate, a new matrix gains more for its cost


def newton_steps(run: Run, mu: float, curvature: Curvature) -> Iterator[Trial]:
    """Steps for as long as each is shorter than the one two before. If they do not converge, the run goes back."""
    origin, lengths, tested = run.iterate, [LONGEST, LONGEST], False
    for _ in range(MOST_STEPS):
        chord = None if run.model.affine else run.solver.workspace.chord
        if chord and (trial := _chord_steps(run, chord, lengths[-1])):
            yield trial._replace(mu=mu)
        problem = run.subproblem(mu, curvature.hessian(run.iterate, run.scale))
        problem = problem.but(weights=np.where(run.model.objective, 1.0, np.inf))
        if not (answer := run.solver.continued(problem, run.iterate.y)):
            break
        step, pattern, damped = answer
        point, length = trial_point(run.iterate, step.d, run.scale), largest(step.d / run.scale.unit)
        if not length < lengths[-2] or not run.admits(run.iterate.point, point):
            break
        trial = Trial(point, step.y, mu, kind="newton", step=step, inertia_checked=not damped)
        following = 0.0 if run.model.affine else length**2 * max(1.0, length / lengths[-1] ** 2)  # by Newton's rate
        if damped or following > LAST_ERROR:
            lengths.append(max(length, LAST_ERROR))
            yield trial._replace(residuals=_rough_residuals(point, step.y, pattern, length, run.scale))
        elif _no_worse(run, origin, trial):
            run.merit.follow(step.y)
            yield trial
            if tested:  # the point has failed the test twice, so Newton's rate says nothing here
                return
            origin, tested = run.iterate, True
        else:
            break
    if run.iterate is not origin:
        yield Trial(origin.point, origin.y, kind="return")


def residuals_of_start(point: Point, y: Array, pattern: Array, scale: Scale, tol: float) -> Residuals | None:
    """Rough ones, if they show that the last solution is none any more."""
    slope = largest(point.trace.pull(np.where(point.model.smooth, point.slopes, y)) * scale.unit) / scale.objective
    residuals = _rough_residuals(point, y, pattern, slope, scale)
    return residuals if residuals.error > CLEARLY_OFF * tol else None


def _chord_steps(run: Run, chord: Chord, longest: float) -> Trial | None:
    """As far as an old matrix leads while its manifold holds and its steps shrink fast, as one trial."""
    (point, y, *_), last, reached = run.iterate, longest / CHORD_RATE, []
    for _ in range(MOST_STEPS):
        d, y = chord.step(point, y)
        if not (length := largest(d / run.scale.unit)) < CHORD_RATE * last:
            break
        origin, point = point, run.model.at(point.x + d, clip=False)
        if not (run.admits(origin, point) and chord.holds(point, y)):
            break
        reached.append((point, y, length))
        if length * (length / last if reached[1:] else 1.0) <= ONE_STEP_AWAY:
            break
        last = length
    if len(reached) < 2:  # only the second step shows that the first was sound
        return None
    point, y, length = reached[-1]
    return Trial(point, y, kind="newton", residuals=_rough_residuals(point, y, chord.side, length, run.scale))


def _rough_residuals(point: Point, y: Array, pattern: Array, error: float, scale: Scale) -> Residuals:
    """An error that is at hand, such as a step's length, stands in for the costly test of optimality."""
    violations = point.violations / scale.rows
    return Residuals(y, error, largest(violations), violations, pattern, np.zeros(y.size), False)


def _no_worse(run: Run, origin: Iterate, trial: Trial) -> bool:
    """Whether the steps together have lowered the merit function, though each alone need not."""
    merit, y = run.merit, trial.y
    return merit.value(trial.point, y) <= merit.value(origin.point, y) + merit.rounding(origin, y)
