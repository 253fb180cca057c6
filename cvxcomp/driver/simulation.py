"""The solver holds the states of a `scan` as unknowns, but the user gets them from a simulation. The two must agree."""

from __future__ import annotations

from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import largest
from cvxcomp.optimality.decrement import objective_rounding, objective_terms
from cvxcomp.optimality.status import CLOSE, SOLVED, Verdict

UNSTABLE = (
    "The states of scan satisfy each step, but a simulation from the solution drifts away from them, as the recurrence "
    "magnifies rounding errors. Make the states a variable, and tie them by vmap in a constraint."
)


def as_simulated(run: Run, verdict: Verdict) -> tuple[Iterate, Verdict]:
    """The iterate to report and its verdict. Unless it is a solution, its states are those of the simulation."""
    model, (point, y, residuals, *_) = run.model, run.iterate
    simulated = model.at(model.padded(point.x[: model.layout.size]))
    if verdict.status in SOLVED:
        rows = point.push_sizes(run.scale.size(point.x)) + point.trace.magnitude
        drift = largest((simulated.violations - point.violations).clip(0) / (rows + (rows == 0)))
        allowed = CLOSE * run.tol * (objective_terms(point) + run.tol * run.scale.objective)
        allowed += objective_rounding(point, residuals.y)
        if drift <= CLOSE * run.tol and abs(simulated.objective - point.objective) <= allowed:
            return run.iterate, verdict
        verdict = Verdict("user_limit", UNSTABLE)
    return run.iterate_at(simulated, y) if simulated.differentiable else run.iterate, verdict
