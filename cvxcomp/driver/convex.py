"""The one convex solve for a model that is convex as written but not affine inside h."""

from __future__ import annotations

import numpy as np

from cvxcomp.driver.cache import Splits
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.multipliers import least_squares_multipliers
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.methods.presets import EXACT_MU
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import SHRINK, Scale
from cvxcomp.model.split import Choices
from cvxcomp.optimality.degenerate import usable
from cvxcomp.subproblem.active_set import affordable
from cvxcomp.subproblem.choice import general_choice, takes_all_cones
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Linearisation, Subproblem
from cvxcomp.subproblem.solver import Solver

RETREATS = (0.0, 1e-12, 1e-9, 1e-6)  # towards the start, as a solver may end just outside a domain
AT_KINK = 1e-5  # how close to a kink the solver's answer must be for the kink to count, for data of size one
VANISHED = 1e-8  # of the objective's scale: slopes this small, as at a smooth minimum, are no unit


def convex_solve(splits: Splits, run: Run) -> Trial | None:
    """Solve the split that keeps everything exact, and find multipliers for the usual one. None if that fails."""
    if not takes_all_cones(run.solver.choice):
        return None
    prepared, origin = splits.get(Choices(True, coordinates=run.model.layout.coordinates)), run.iterate.point
    model, size = prepared.model, run.model.layout.size
    start = model.at(model.padded(origin.x))
    if not model.affine or not start.finite:
        return None
    choice = general_choice(model) if run.solver.choice.automatic else run.solver.choice
    solver = Solver(
        choice._replace(backends=choice.backends[:1]), run.solver.options, prepared.workspace, run.solver.tally
    )
    try:
        step = solver.solve(
            _whole(start, Scale(model, start, True), EXACT_MU), np.zeros(model.m), guess=False, exact=True
        )
    except EmptySubproblem:
        return None
    if step is None:
        return None
    points = (run.model.at(run.model.padded(start.x[:size] + (1 - share) * step.d[:size])) for share in RETREATS)
    point = next((point for point in points if point.finite and usable(point, point.slopes, origin)), None)
    if point is None:
        return None
    fresh = Scale(run.model, point, run.scale.enabled)
    fresh.first_unit = run.scale.first_unit
    stale = largest(fresh.unit) < largest(run.scale.unit) / SHRINK  # a start outside X tells nothing of its size
    y = _multipliers(point, fresh if stale else run.scale, run.solver.orderings)
    value = float(start.h.values(step.z)[model.objective].sum() + step.problem.damping @ step.d**2 / 2)
    trial = Trial(point, y, kind="convex", value_function=value, solved=step, solver=solver.backend)
    return trial._replace(scale=fresh) if stale else trial


def _whole(point: Point, scale: Scale, mu: float) -> Subproblem:
    """The subproblem with every constraint hard."""
    objective = point.model.objective
    weights = np.where(objective, 1.0, np.inf)
    return Subproblem(Linearisation(point, scale.unit), point.c, weights, 1.0 * objective, mu, scale.metric)


def _multipliers(point: Point, scale: Scale, orderings: Orderings) -> Array:
    whole = _whole(point, scale, 0.0)
    problem = whole.in_units(whole.linearisation, whole.linearisation.objective_change(whole.weights) or 1.0)
    if problem.factor < VANISHED * scale.objective:
        problem = whole.in_units(whole.linearisation, scale.objective)
    if not affordable(problem):
        return point.slopes
    constraints = ~point.model.objective
    face = problem.h.identify(problem.c, problem.h.admissible(1.0 * constraints) * constraints, AT_KINK)
    y = problem.step(0 * point.x, least_squares_multipliers(problem, face, face.gradient, orderings)).y
    return point.h.rescaled(whole.weights, np.ones(y.size)).admissible(y)
