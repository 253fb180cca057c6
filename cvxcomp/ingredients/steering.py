"""Steering the penalty parameter, after Byrd, Nocedal and Waltz."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.ingredients.merit import GROWTH, LARGEST_PENALTY, Merit
from cvxcomp.linalg.arrays import BEYOND_ROUNDING, largest
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Step, Subproblem
from cvxcomp.subproblem.solver import Solver

RAISES = 3  # in one iteration
ENOUGH_PROGRESS = 0.5  # of what a step that ignores the objective would achieve
BEND = 0.3  # times the squared step: a linearised violation this small is lost in the error of the linearisation
COLD_FROM = 1000  # variables; other weights move so many rows that the last manifold is no start


def steer(merit: Merit, solver: Solver, iterate: Iterate, step: Step) -> Step:
    """Raise the penalty until the step makes enough progress on the violation, and return that step."""
    now, least, lost = merit.violation(iterate.point.values), None, negligible(merit, iterate)

    def solved(problem: Subproblem) -> Step:
        with suppress(EmptySubproblem):  # a solver's mistake, as the weights do not change what is feasible
            return solver.solve(problem, step.y, guess=merit.model.n < COLD_FROM) or step
        return step

    left = linearised_violation(merit, step)
    for _ in range(RAISES):
        bend = BEND * min(largest(step.d / merit.scale.unit), 1.0) ** 2 * merit.dependent
        if left <= (1 - ENOUGH_PROGRESS) * now + lost + bend or merit.penalty >= LARGEST_PENALTY:
            break
        if least is None:
            least = linearised_violation(merit, solved(_without_objective(step.problem)))
        if now - left >= ENOUGH_PROGRESS * (now - least) - lost:
            break
        merit.multiply(GROWTH)
        step = solved(step.problem.but(weights=merit.weights, finite_weights=merit.finite_weights(iterate.y)))
        left = linearised_violation(merit, step)
    if left <= lost and not merit.dependent:
        merit.follow(step.y)
    return step


def linearised_violation(merit: Merit, step: Step) -> float:
    return merit.violation(step.problem.linearisation.point.h.values(step.z))


def negligible(merit: Merit, iterate: Iterate) -> float:
    """A violation that counts as none."""
    return merit.violation(BEYOND_ROUNDING * iterate.residuals.rounding + 1e-7 * iterate.point.violations)


def _without_objective(problem: Subproblem) -> Subproblem:
    kept = ~problem.linearisation.model.objective
    problem = problem.but(weights=np.where(kept, problem.weights, 0.0), finite_weights=problem.finite_weights * kept)
    return problem.but(B=None, needs_squares=False) if problem.needs_squares else problem
