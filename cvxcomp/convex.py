"""The one convex solve for a model that is convex as written but not affine inside h."""

from __future__ import annotations

import numpy as np

from cvxcomp.algorithm.manifold_newton import least_squares_multipliers
from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.trial import usable
from cvxcomp.cache import Splits
from cvxcomp.model.scaling import Scale
from cvxcomp.model.split import Choices
from cvxcomp.subproblem.active_set import affordable
from cvxcomp.subproblem.choice import general_choice, takes_all_cones
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Frame, Subproblem
from cvxcomp.subproblem.solver import Solver

RETREATS = (0.0, 1e-12, 1e-9, 1e-6)  # towards the start, as a solver may end just outside a domain
NEAR = 1e-5  # how close to a kink the solver's answer must be for the kink to count, for data of size one


def convex_solve(splits: Splits, state: State) -> Move | None:
    """Solve the split that keeps everything exact, and find multipliers for the usual one. None if that fails."""
    if not takes_all_cones(state.solver.choice):
        return None
    prepared = splits.get(Choices(keep_convex=True))
    model, size = prepared.model, state.model.layout.size
    start = model.at(model.padded(state.point.x))
    if not model.affine or not start.finite:
        return None
    choice = general_choice(model) if state.solver.choice.automatic else state.solver.choice
    solver, scale = Solver(choice, state.solver.options, prepared.workspace), Scale(model, start, True)
    weights = np.where(model.objective, 1.0, np.inf)
    problem = Subproblem(Frame(model, start, scale.unit), start.c, weights, 1.0 * model.objective, 1e-12 * scale.metric)
    state.solver.count += 1
    try:
        step = solver.solve(problem, np.zeros(model.m), warm=False, exact=True, once=True)
    except EmptySubproblem:
        return None
    for retreat in RETREATS if step else ():
        assert step is not None
        point = state.model.at(state.model.padded(start.x[:size] + (1 - retreat) * step.d[:size]))
        if point.finite and usable(point, state.model.h.smooth_slope(point.c), state.point):
            break
    else:
        return None
    origin = state.point
    state.jump(point, state.y)
    hard = np.where(state.model.objective, 1.0, np.inf)
    standard = Subproblem(state.frame, point.c, hard, hard, 0 * state.scale.metric).standard
    y = state.model.h.smooth_slope(point.c)
    if affordable(standard):
        pressure = standard.h.admissible(1.0 * ~state.model.objective) * ~state.model.objective
        face = standard.h.identify(standard.c, pressure, NEAR)
        y = standard.step(0 * point.x, least_squares_multipliers(state, standard, face, face.gradient)).y
        y = point.h.rescaled(hard, np.ones(y.size)).admissible(y)
    if state.steered:
        state.set_penalty(max(state.nu, 3 * state.multiplier_level(y)))
    state.jump(origin, state.y)
    return Move(point, y, "convex")
