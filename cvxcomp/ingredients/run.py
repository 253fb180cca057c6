"""What a method works with: the iterate, the subproblem there, and the trial of a step."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcomp.errors import Stalled, SubproblemFailure
from cvxcomp.ingredients import steering
from cvxcomp.ingredients.evaluation import evaluate, trial_point
from cvxcomp.ingredients.iterate import Iterate, Refusal, Trial
from cvxcomp.ingredients.merit import Merit
from cvxcomp.ingredients.multipliers import stabilised
from cvxcomp.ingredients.projection import project_repeatedly
from cvxcomp.linalg.arrays import EPS, Array, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality.residuals import kkt_residuals
from cvxcomp.outer.piecewise import Piecewise
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Linearisation, Step, Subproblem
from cvxcomp.subproblem.solver import Solver

FIRST_STABILISED = 4  # steps; before that, few runs are near their constraints
SHARP = 1e-6  # a prox this short, relative to its argument, gives a subgradient there
EMPTY = (
    "The linearised constraints have no point in common, so transversality fails near this point; "
    "use a finite penalty, or leave penalty out."
)


class Trap(NamedTuple):
    """A point where the violation of some matrix inequalities has stopped falling, and their largest eigenvalue."""

    point: Point
    level: float


class Run:
    """A method reads `iterate`, and only the driver moves it. `convex` means that the model is convex as written."""

    def __init__(self, point: Point, merit: Merit, solver: Solver, tol: float, convex: bool, y: Array | None = None):
        self.model, self.merit = point.model, merit
        self.solver, self.tol, self.convex = solver, tol, convex
        self.iterate = self.iterate_at(point, first_multipliers(point) if y is None else y)
        self.trap: Trap | None = None
        self._steered_at: Point | None = None
        self._steps = 0

    @property
    def scale(self) -> Scale:
        return self.merit.scale

    def iterate_at(self, point: Point, y: Array, step: Step | None = None) -> Iterate:
        size = self.scale.size(point.x)
        residuals = kkt_residuals(point, y, self.merit.weights, size, self.tol, step, self.convex)
        return Iterate(point, y, residuals, Linearisation(point, self.scale.unit), step)

    def stabilised(self, trial: Trial) -> Trial:
        """The trial with the smallest multipliers that serve: sought at steps 4, 8, 16..., and always once found."""
        merit, self._steps = self.merit, self._steps + 1
        due = merit.dependent or (self._steps >= FIRST_STABILISED and not self._steps & (self._steps - 1))
        if not (merit.steered and due and trial.step and trial.point.differentiable):
            return trial
        y = stabilised(trial.point, trial.y, self.scale, self.solver.orderings)
        if y is not None:
            merit.dependent, trial = True, trial._replace(y=y)
        if merit.dependent and not merit.monotone:
            steering.follow_multipliers(merit, trial.y if y is not None else 0.5 * trial.y)
        return trial

    def subproblem(self, mu: float, B: Hessian | None = None, box: Array | None = None) -> Subproblem:
        """Minimise h(c + J d) + d' B d / 2 + mu |d|^2 / 2 over x + d in X and |d| <= box."""
        iterate, merit = self.iterate, self.merit
        weights = merit.weights, merit.finite_weights(iterate.y)
        return Subproblem(iterate.linearisation, iterate.point.c, *weights, mu, self.scale.metric, B, box)

    def solve(self, problem: Subproblem, guess: bool = True) -> Step:
        """The minimiser. The first call at each iterate may also change the penalty, and then solves again."""
        try:
            step = self.solver.solve(problem, self.iterate.y, guess, exact=self.model.affine)
        except EmptySubproblem:
            raise Stalled(EMPTY if self.merit.fixed == np.inf and self.merit.constrained else None) from None
        if step is None:
            raise SubproblemFailure(problem.mu if problem.box is None else largest(self.scale.box / problem.box))
        if self.merit.steered and self._steered_at is not self.iterate.point:
            self._steered_at = self.iterate.point
            return steering.steer(self.merit, self.solver, self.iterate, step)
        return step

    def evaluate(self, step: Step, d: Array | None = None) -> Trial:
        """The trial of x + d, where d is the step unless a correction has changed it.

        With hard nonlinear constraints the point is projected back onto them, by at most half the step.
        """
        iterate, merit, scale = self.iterate, self.merit, self.scale
        point = trial_point(iterate, step.d if d is None else d, scale)
        if merit.fixed == np.inf and merit.constrained:
            radius = max(scale.length(step.d) / 2, EPS * scale.length(iterate.point.x))
            restored = project_repeatedly(point, radius, self.tol, scale, self.solver)
            trial = evaluate(merit, iterate, step, restored or point)
            return trial if restored else trial.refused(Refusal.UNRESTORED)
        trial = evaluate(merit, iterate, step, point)
        if merit.steered and trial.actual > 0 and steering.trades_violation(merit, iterate.point, point):
            merit.set_penalty(2 * merit.penalty)
            return trial.refused(Refusal.VIOLATION)
        return trial


def first_multipliers(point: Point) -> Array:
    """A subgradient of the objective, and zero for the constraints."""
    model, y = point.model, np.zeros(point.model.m)
    for rows, part in point.h:
        z = point.c[rows]
        if isinstance(part, Piecewise):
            y[rows] = part.slope(z)
        elif part.catalogued and part.convex and model.objective[rows].all() and not model.linear[rows].all():
            y[rows] = part.dual(z, SHARP * largest(z) / (largest(part.steepness(z)) or 1.0) or 1.0)
    return np.where(model.objective & np.isfinite(y), y, 0.0)
