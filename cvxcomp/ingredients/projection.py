"""Projections onto constraints, by steps to the nearest point that meets their linearisations."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.subproblem.choice import PROX
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import ELASTIC, Linearisation, Subproblem
from cvxcomp.subproblem.prox import Regulariser, regulariser
from cvxcomp.subproblem.solver import Solver

PROJECTION_STEPS = 12  # Gauss-Newton steps, which converge quadratically or not at all
PROJECTED = 1e-4  # of tol, so that what is left cannot outweigh a step's decrease
SLACK = 1e-9  # of a row's size: more than a solver leaves of a tight constraint
KEPT_SLACK, INSIDE_STEPS = 0.1, 6  # in each step; together they reach a set a millionth the size of the start


def scaled_violation(point: Point, rows: Array, scale: Scale) -> float:
    """The largest violation among some rows, relative to their size."""
    return largest((point.violations / scale.rows)[rows])


def project(point: Point, rows: Array, scale: Scale, solver: Solver) -> Point | None:
    """The nearest point that meets the linearisations of some constraints, or None if none is found."""
    model, metric = point.model, scale.metric
    if solver.backend == PROX:
        r = regulariser(model, point.c, metric)
        return model.at(Regulariser([p for p in r.pieces if p.hard], r.lower, r.upper, metric).prox(point.x, 1.0))
    return _nearest(point, point.c, np.where(rows, np.inf, 0.0), scale, solver)


def project_inside(point: Point, scale: Scale, solver: Solver) -> Point | None:
    """A point of X that keeps some of each inequality's slack, as on an edge a log is undefined and a product flat."""
    exact, slack = point.model.exact, slack_rows(point, scale)
    weights = np.where(slack, np.inf, exact * ELASTIC * scale.objective / scale.rows)
    for _ in range(INSIDE_STEPS):
        moved = _nearest(point, point.c * (1 - KEPT_SLACK * slack), weights, scale, solver)
        if moved is None or not moved.trace.differentiable:
            return None
        point = moved
        if scaled_violation(point, exact, scale) <= SLACK:
            break
    return project(point, exact, scale, solver.general(point.model))


def project_repeatedly(point: Point, radius: float, tol: float, scale: Scale, solver: Solver) -> Point | None:
    """A feasible point within `radius` of a trial, as in Algorithm 2 of Lewis and Wright, if one is found."""
    model, origin = point.model, point.x
    for _ in range(PROJECTION_STEPS):
        if not point.differentiable:
            return None
        sizes = point.push_sizes(scale.size(point.x)) + point.trace.magnitude
        if (point.violations <= PROJECTED * tol * model.h.uniform(sizes)).all():
            return point
        moved = project(point, ~model.objective, scale, solver)
        if moved is None or scale.length(moved.x - origin) > radius:
            return None
        point = moved
    return None


def violation_multipliers(point: Point, scale: Scale, solver: Solver) -> Array:
    """Those of a step that reduces the violation and ignores the objective."""
    model, units = point.model, ~point.model.objective * scale.objective / scale.rows
    weights = np.where(model.exact, np.inf, units)
    problem = Subproblem(Linearisation(point, scale.unit), point.c, weights, units, scale.typical_mu, scale.metric)
    with suppress(EmptySubproblem):
        if step := solver.general(model).solve(problem, np.zeros(model.m), exact=True):
            return step.y
    return np.asarray(point.violations / scale.rows**2)


def slack_rows(point: Point, scale: Scale) -> Array:
    """The inequalities of X that a point meets with room to spare."""
    return np.asarray(point.model.exact & point.model.h.one_sided & (point.c < -SLACK * scale.rows))


def _nearest(point: Point, c: Array, weights: Array, scale: Scale, solver: Solver) -> Point | None:
    model = point.model
    finite = np.where(np.isinf(weights), scale.objective / scale.rows, weights)
    zoom = min(1.0, max(scaled_violation(point, weights > 0, scale), 1e-12)) if model.h.catalogued else 1.0
    problem = Subproblem(Linearisation(point, zoom * scale.unit), c, weights, finite, 1.0, scale.metric)
    with suppress(EmptySubproblem):
        if step := solver.general(model).solve(problem, np.zeros(model.m), exact=True):
            return model.at(point.x + step.d)
    return None
