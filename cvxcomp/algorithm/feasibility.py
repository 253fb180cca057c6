"""Projections onto the hard constraints."""

from __future__ import annotations

import numpy as np

from cvxcomp.algorithm.state import State
from cvxcomp.arrays import Array, largest
from cvxcomp.model.point import Point
from cvxcomp.subproblem.choice import PROX
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Frame, Subproblem
from cvxcomp.subproblem.prox import Regulariser, regulariser

RESTORATION_STEPS = 12  # Gauss-Newton steps, which converge quadratically or not at all
RESTORED = 1e-4  # of tol, so that what is left cannot outweigh a step's decrease


def breach(state: State, point: Point, rows: Array) -> float:
    """The largest violation among some rows, relative to their size."""
    return largest((point.violations / state.scale.rows)[rows])


def project(state: State, point: Point, rows: Array) -> Point | None:
    """The nearest point that meets the linearisations of some constraints. Raises if there is none."""
    model, metric = state.model, state.scale.metric
    if state.solver.backend == PROX:
        r = regulariser(model, point.c, metric)
        return model.at(Regulariser([p for p in r.pieces if p.hard], r.lower, r.upper, metric).prox(point.x, 1.0))
    weights, prices = np.where(rows, np.inf, 0.0), rows * state.scale.objective / state.scale.rows
    zoom = min(1.0, max(breach(state, point, rows), 1e-12))
    frame = Frame(model, point, state.scale.unit * (zoom if model.h.catalogued else 1.0))
    step = state.solver.solve(Subproblem(frame, point.c, weights, prices, metric), np.zeros(model.m), exact=True)
    return model.at(point.x + step.d) if step else None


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
