"""Full Newton steps from a start near a solution. They need no line search, and only the last one is tested."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxcomp.ingredients.curvature import Curvature
from cvxcomp.ingredients.evaluation import trial_point
from cvxcomp.ingredients.iterate import Iterate, Trial
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.optimality.residuals import Residuals
from cvxcomp.subproblem.problem import Scaled, Step

MOST_STEPS = 10  # Newton's method needs no more from a good start
LONGEST = 10.0  # in units: a longer step shows that the start is not near
LAST_ERROR = 1e-14  # in units: what the next step would be, once there is no need for it


def newton_steps(run: Run, mu: float, curvature: Curvature) -> Iterator[Trial]:
    """Steps for as long as each is shorter than the one two before. If they do not converge, the run goes back."""
    origin, lengths = run.iterate, [LONGEST, LONGEST]
    for _ in range(MOST_STEPS):
        problem = run.subproblem(mu, curvature.hessian(run.iterate, run.scale))
        problem = problem.but(weights=np.where(run.model.objective, 1.0, np.inf))
        if not (answer := run.solver.continued(problem, run.iterate.y)):
            break
        step, damped = answer
        point, length = trial_point(run.iterate, step.d, run.scale), largest(step.d / run.scale.unit)
        if not length < lengths[-2] or not run.admits(run.iterate.point, point):
            break
        trial = Trial(point, step.y, mu, kind="newton", step=step, inertia_checked=not damped)
        following = 0.0 if run.model.affine else length**2 * max(1.0, length / lengths[-1] ** 2)  # by Newton's rate
        if damped or following > LAST_ERROR:
            lengths.append(max(length, LAST_ERROR))
            yield trial._replace(
                residuals=_rough_residuals(problem.scaled, step, point.violations / run.scale.rows, length)
            )
        elif _no_worse(run, origin, trial):
            run.merit.follow(step.y)
            yield trial
            return
        else:
            break
    if run.iterate is not origin:
        yield Trial(origin.point, origin.y, kind="return")


def _rough_residuals(scaled: Scaled, step: Step, violations: Array, length: float) -> Residuals:
    """The step's length stands in for the costly test of optimality."""
    pattern = scaled.h.identify(scaled.linearisation.scaled(step.z), scaled.multipliers(step.y)).pattern
    return Residuals(step.y, length, largest(violations), violations, pattern, np.zeros(step.y.size), False)


def _no_worse(run: Run, origin: Iterate, trial: Trial) -> bool:
    """Whether the steps together have lowered the merit function, though each alone need not."""
    merit, y = run.merit, trial.y
    return merit.value(trial.point, y) <= merit.value(origin.point, y) + merit.rounding(origin, y)
