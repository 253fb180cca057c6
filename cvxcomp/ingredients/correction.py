"""The second-order correction, against the Maratos effect."""

from __future__ import annotations

from collections.abc import Callable

from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.rules import GOOD, POOR
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import largest
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Step, Subproblem

CORRECTIONS = 4  # repeated while each halves the shortfall: along a sharp bend one is too few
HOPELESS = 1e3  # times the step, in scaled units: an error of the linearisation that no shorter step could cancel

# Solves the corrected subproblem, given the last solution and whether the step is poor without a correction.
Resolve = Callable[[Subproblem, Step, bool], Step | None]


def corrected(run: Run, step: Step, resolve: Resolve | None = None) -> Trial:
    """The trial of a step. If it falls short, c is shifted so that the linearisation is exact at x + d."""
    trial, latest, scale, origin = run.evaluate(step), step, run.scale, run.iterate.point
    if run.merit.hard:  # the projection has corrected it already
        return trial
    for _ in range(CORRECTIONS):
        if trial.ratio >= GOOD or not trial.point.finite or run.model.linear[1:].all():
            break
        problem = step.problem.but(c=trial.point.c - origin.push(latest.d), weights=run.merit.weights)
        if _beyond_correction(problem, step):
            break
        try:
            again = resolve(problem, latest, trial.ratio < POOR) if resolve else run.solver.solve(problem, latest.y)
        except EmptySubproblem:
            break
        if again is None or scale.length(again.d - step.d) > scale.length(step.d):
            break
        shortfall, latest = trial.predicted - trial.actual, again
        trial = max(trial, run.evaluate(step, again.d), key=lambda candidate: candidate.actual)
        if not trial.predicted - trial.actual < shortfall / 2:
            break
    return trial


def _beyond_correction(shifted: Subproblem, step: Step) -> bool:
    """Whether the step has overshot so far, as up an exponential, that the shifted subproblem is not worth solving."""
    linear = shifted.linearisation
    error = (shifted.c - linear.point.c) / linear.rows
    return largest(error[1:]) > HOPELESS * max(largest(step.d / linear.unit), 1.0)
