"""The trust-region variant of ProxDescent: Lewis and Wright, section 3.

The step minimises h(c(x) + J d) subject to |d|_inf <= radius, which for a polyhedral h is a linear program.
"""

from collections.abc import Iterator

import numpy as np

from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.rules import GOOD, POOR
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import largest


def trust_region(run: Run, radius: float, sigma: float, tau: float) -> Iterator[Trial]:
    while True:
        step = run.solve(run.subproblem(0.0, box=radius * run.scale.box))
        trial = run.evaluate(step)._replace(mu=np.nan, radius=radius)
        accepted, length = trial.ratio >= sigma, largest(step.d / run.scale.box) or radius
        if not accepted or trial.ratio < POOR:
            radius = min(length, radius) / tau
        elif trial.ratio >= GOOD:
            radius = max(radius, tau * length)
        yield trial.judged(accepted)
