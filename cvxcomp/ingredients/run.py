"""What a method works with: the iterate, the subproblem there, and the trial of a step."""

from __future__ import annotations

import numpy as np

from cvxcomp.errors import Stalled, SubproblemFailure
from cvxcomp.ingredients import steering
from cvxcomp.ingredients.evaluation import Poles, evaluate, refusal_of, trial_point
from cvxcomp.ingredients.iterate import Iterate, Refusal, Trial
from cvxcomp.ingredients.merit import Merit
from cvxcomp.ingredients.multipliers import stabilised
from cvxcomp.ingredients.projection import project_repeatedly
from cvxcomp.linalg.arrays import EPS, Array, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality.residuals import Residuals, kkt_residuals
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


class Run:
    """A method reads `iterate`, and only the driver moves it. `convex` means that the model is convex as written."""

    def __init__(
        self,
        point: Point,
        merit: Merit,
        solver: Solver,
        tol: float,
        convex: bool,
        poles: Poles,
        y: Array | None = None,
        residuals: Residuals | None = None,
    ) -> None:
        self.model, self.merit, self.poles = point.model, merit, poles
        self.solver, self.tol, self.convex = solver, tol, convex
        y = first_multipliers(point) if y is None else y
        self.iterate = self.untested(point, y, residuals) if residuals else self.iterate_at(point, y)
        self._steered_at: Point | None = None
        self._steps = 0

    @property
    def scale(self) -> Scale:
        return self.merit.scale

    def iterate_at(self, point: Point, y: Array, step: Step | None = None, centred: bool = False) -> Iterate:
        """A `centred` point minimises a barrier problem. There the duality gap is a bound, as in a convex model."""
        size, by_gap = self.scale.size(point.x), centred or (self.convex and step is not None)
        residuals = kkt_residuals(point, y, self.merit.weights, size, self.tol, step, by_gap)
        return Iterate(point, y, residuals, Linearisation(point, self.scale.unit), step)

    def untested(self, point: Point, y: Array, residuals: Residuals) -> Iterate:
        """A point that is known to be no solution, with rough residuals."""
        return Iterate(point, y, residuals, Linearisation(point, self.scale.unit))

    def stabilised(self, trial: Trial) -> Trial:
        """The trial with the smallest multipliers that serve: sought at steps 4, 8, 16..., and always once found."""
        merit, self._steps = self.merit, self._steps + 1
        due = merit.dependent or (self._steps >= FIRST_STABILISED and self._steps.bit_count() == 1)
        if not (merit.steered and due and trial.step and trial.point.differentiable):
            return trial
        y = stabilised(trial.point, trial.y, self.scale, self.solver.orderings)
        if y is not None or merit.dependent:
            merit.follow_smallest(trial.y / 2 if y is None else y)
        return trial if y is None else trial._replace(y=y)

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
            raise Stalled(EMPTY if self.merit.hard else None) from None
        if step is None:
            raise SubproblemFailure(problem.mu if problem.box is None else largest(self.scale.box / problem.box))
        if self.merit.steered and self._steered_at is not self.iterate.point:
            self._steered_at = self.iterate.point
            return steering.steer(self.merit, self.solver, self.iterate, step)
        return step

    def newton(self, problem: Subproblem, steer: bool) -> Step | None:
        """Newton's step on the manifold of the iterate. With `steer` it must meet the linearised constraints."""
        merit, step = self.merit, self.solver.newton(problem, self.iterate.y)
        if step and steer and merit.steered:
            if steering.linearised_violation(merit, step) > steering.negligible(merit, self.iterate):
                return None
            if not merit.dependent:
                merit.follow(step.y)
        return step

    def evaluate(self, step: Step, d: Array | None = None) -> Trial:
        """The trial of x + d, where d is the step unless a correction has changed it.

        With hard nonlinear constraints the point is projected back onto them, by at most half the step.
        """
        iterate, merit, scale = self.iterate, self.merit, self.scale
        point = trial_point(iterate, step.d if d is None else d, scale)
        if merit.hard:
            radius = max(scale.length(step.d) / 2, EPS * scale.length(iterate.point.x))
            restored = project_repeatedly(point, radius, self.tol, scale, self.solver)
            trial = self._trial(step, restored or point)
            return trial if restored else trial.refused(Refusal.UNRESTORED)
        trial = self._trial(step, point)
        if merit.steered and trial.actual > 0 and merit.trades_violation(iterate.point, point):
            merit.multiply(2.0)
            return trial.refused(Refusal.VIOLATION)
        return trial

    def admits(self, origin: Point, point: Point) -> bool:
        """Whether a method that judges its own steps may take this one."""
        return refusal_of(origin, point, self.iterate.y, self.scale, self.poles) is None

    def _trial(self, step: Step, point: Point) -> Trial:
        if self.model.tape.has_black_box and step.problem.B is None and point.finite:
            trial = evaluate(self.merit, self.iterate, step, point, None)
            if trial.actual < 0 and not trial.at_rounding_level:  # its slopes are costly, and few rules will take it
                return trial
        refusal = refusal_of(self.iterate.point, point, step.y, self.scale, self.poles)
        return evaluate(self.merit, self.iterate, step, point, refusal)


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
