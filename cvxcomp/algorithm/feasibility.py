"""Projections onto the hard constraints."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from cvxcomp.algorithm.state import State
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.model.point import Point
from cvxcomp.subproblem.choice import PROX
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Frame, Subproblem
from cvxcomp.subproblem.prox import Regulariser, regulariser

RESTORATION_STEPS = 12  # Gauss-Newton steps, which converge quadratically or not at all
RESTORED = 1e-4  # of tol, so that what is left cannot outweigh a step's decrease
SLACK = 1e-9  # of a row's size: more than a solver leaves of a tight constraint
KEPT_SLACK, INSIDE_STEPS = 0.1, 6  # in each step; together they reach a set a millionth the size of the start
ELASTIC = 1e3  # in scaled units: a weight that puts feasibility before nearness


def breach(state: State, point: Point, rows: Array) -> float:
    """The largest violation among some rows, relative to their size."""
    return largest((point.violations / state.scale.rows)[rows])


def project(state: State, point: Point, rows: Array) -> Point | None:
    """The nearest point that meets the linearisations of some constraints. Raises if there is none."""
    model, metric = state.model, state.scale.metric
    if state.solver.backend == PROX:
        r = regulariser(model, point.c, metric)
        return model.at(Regulariser([p for p in r.pieces if p.hard], r.lower, r.upper, metric).prox(point.x, 1.0))
    return _nearest(state, point, rows, np.where(rows, np.inf, 0.0), point.c)


def _nearest(state: State, point: Point, rows: Array, weights: Array, c: Array) -> Point | None:
    model, scale = state.model, state.scale
    prices = np.where(np.isinf(weights), scale.objective / scale.rows, weights)
    zoom = min(1.0, max(breach(state, point, rows), 1e-12))
    frame = Frame(model, point, scale.unit * (zoom if model.h.catalogued else 1.0))
    step = state.solver.solve(Subproblem(frame, c, weights, prices, scale.metric), np.zeros(model.m), exact=True)
    return model.at(point.x + step.d) if step else None


def slack_rows(state: State, point: Point) -> Array:
    """The inequalities of X that a point meets with room to spare."""
    return np.asarray(state.model.exact & state.model.h.one_sided & (point.c < -SLACK * state.scale.rows))


def project_inside(state: State, point: Point) -> Point | None:
    """A point of X that keeps some of each inequality's slack, as on an edge a log is undefined and a product flat."""
    model, scale, slack = state.model, state.scale, slack_rows(state, point)
    elastic = ELASTIC * scale.objective / scale.rows
    weights = np.where(slack, np.inf, model.exact * elastic)
    with suppress(EmptySubproblem), state.solver.general(model):
        for _ in range(INSIDE_STEPS):
            moved = _nearest(state, point, model.exact, weights, point.c * (1 - KEPT_SLACK * slack))
            if moved is None or not moved.trace.differentiable:
                return None
            point = moved
            if breach(state, point, model.exact) <= SLACK:
                break
        return project(state, point, model.exact)
    return None


def restore(state: State, point: Point, reach: float) -> Point | None:
    """Lewis and Wright's correction: a feasible point within `reach` of a trial, if one is found."""
    rows, origin = ~state.model.objective, point
    for _ in range(RESTORATION_STEPS):
        if not (point.finite and point.trace.differentiable):
            return None
        sizes = point.push_sizes(state.scale.size(point.x)) + point.trace.magnitude
        if (point.violations <= RESTORED * state.settings.tol * state.model.h.uniform(sizes)).all():
            return point
        try:
            moved = project(state, point, rows)
        except EmptySubproblem:
            return None
        if moved is None or state.scale.length(moved.x - origin.x) > reach:
            return None
        point = moved
    return None
