"""Bringing a start into X."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from cvxcomp.algorithm import feasibility
from cvxcomp.algorithm.state import State
from cvxcomp.algorithm.trial import usable
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.point import Point
from cvxcomp.subproblem.conic import EmptySubproblem


@dataclass(frozen=True)
class Start:
    """What is known of the first point."""

    warm: bool = False  # whether it needs no projection onto X
    seeded: bool = False  # whether we chose it, so that its projection need not be the nearest point
    repair: Callable[[Array], Point | None] | None = None  # finds a point of X near x where the model is defined


def projection(state: State, start: Start) -> Point | None:
    """A point of X near the start, if possible one where the model is defined."""
    model = state.model
    try:
        point = feasibility.project(state, state.point, model.exact)
    except EmptySubproblem:
        return None
    if point is None:
        return None
    if not point.finite and model.tape.has_negative_side:
        model.tape.keep_sides(point.x)  # the start that counts is the projected one
        point = model.at(point.x)
    tightened = (feasibility.slack_rows(state, state.point) & ~feasibility.slack_rows(state, point)).any()
    if tightened and (start.seeded or not usable(point, state.y)):
        inside = feasibility.project_inside(state, state.point)
        point = inside if inside and usable(inside, state.y) else point
    return (start.repair(point.x) or point) if start.repair and not usable(point, state.y) else point
