"""Leaving a stationary point that is no minimum: a saddle, a tangent, a plateau, or a linearised kink."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cvxcomp.algorithm import feasibility
from cvxcomp.algorithm.proximal import support_hessian
from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.trial import usable
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.linalg.kkt import system
from cvxcomp.model.point import Point, probe_directions
from cvxcomp.outer.base import Face
from cvxcomp.subproblem.active_set import fits
from cvxcomp.subproblem.choice import PROX
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Frame, Standard, Step

CLEARLY_NEGATIVE = 1e-7  # curvature, for data of size one
INVERSE_ITERATIONS = (12, 12, 1)  # the last stays near random, which serves multipliers that are not unique
LENGTHS = 0.25 ** np.arange(8)  # of a unit, tried along each direction
LEAPS = 2.0 ** np.arange(-10, 45)  # of a unit: finely, not to jump a valley, and to well short of divergence
CLEAR_GAIN = 100.0  # times the rounding error
NUDGE = 1e-7  # of a variable's size: beyond a tie, and too little to change a smooth slope
GRADUAL = 1e-4  # of tol: linear convergence passes the test by less than this
TANGENT_PROBE = 1e-3  # of a variable's size: far beyond the distance to which a run closes in on a tangent
TANGENT_BEND = 3.0  # times what the slope could do over that distance
KINK_PROBES = 3  # random directions, each taken both ways


def escape(state: State, saddles: bool) -> Move | None:
    """A clearly lower point near a stationary one, if one is found."""
    if state.model.kinks.linearised and (move := _search(state, _across_kinks(state), "kink")):
        return move
    if not (state.convex or state.restoring) and (move := _search(state, _across_tangents(state), "saddle")):
        return move
    return _search(state, _downward_curves(state), "saddle") if saddles and not state.convex else None


def leap(state: State) -> Move | None:
    """A clearly lower point far downhill, for a run whose short steps are lost in rounding."""
    slope = state.point.pull(state.certificate.y) * state.scale.unit
    if state.model.tape.has_black_box or not 0 < largest(slope) < np.inf:
        return None
    return _search(state, iter([-slope / largest(slope) * state.scale.unit]), "leap", LEAPS)


def _search(state: State, directions: Iterator[Array], kind: str, lengths: Array = LENGTHS) -> Move | None:
    model, prices, y = state.model, state.prices(state.y), state.certificate.y
    gain = CLEAR_GAIN * state.noise(prices)
    counted = np.isfinite(state.weights) if state.restoring else model.objective
    level = float((prices * counted) @ state.point.values) - gain
    whole = model.smooth if model.h.convex else counted  # the rows that y alone does not describe

    def lagrangian(point: Point) -> float:
        """What the merit will be, to first order, once the point is back on the manifold."""
        return float(np.where(whole, prices * point.values, y * point.c).sum()) if point.finite else np.inf

    target = lagrangian(state.point) - gain
    for d in directions:
        if not d.any():
            continue
        d = d / largest(d / state.scale.unit)
        for length in lengths:
            trial = model.at(state.point.x + length * d)
            if not lagrangian(trial) < target:
                continue
            for start in _landings(state, trial, length):
                point = _onto_constraints(state, start)
                if point and usable(point, state.y) and state.merit(point, prices) < level:
                    return Move(point, state.y, kind)
    return None


def _landings(state: State, trial: Point, length: float) -> Iterator[Point]:
    """The trial, and a short step on from it that cashes in the slack gained by curving off the manifold."""
    yield trial
    # That slack is of order length^2. The step must be longer, and its own error of a higher order.
    if trial.trace.differentiable and (step := _step_from(state, trial, state.scale.typical_mu / length**1.5)):
        yield state.model.at(trial.x + step.d)


def _step_from(state: State, point: Point, mu: float, kept: Array | bool = True) -> Step | None:
    """The prox-linear step from any point, with only the `kept` rows."""
    problem = replace(state.subproblem(mu), frame=Frame(state.model, point, state.scale.unit), c=point.c)
    problem = replace(problem, weights=np.where(kept, problem.weights, 0.0), prices=problem.prices * kept)
    try:
        return state.solver.solve(problem, state.y)
    except EmptySubproblem:
        return None


def _onto_constraints(state: State, point: Point) -> Point | None:
    """A point brought back to the constraints, whose curvature would otherwise hide the decrease."""
    rows = np.isinf(state.weights) if state.restoring else ~state.model.objective
    for _ in range(3):
        if not (point.finite and point.trace.differentiable):
            return None
        if feasibility.breach(state, point, rows) <= 1e-13:
            break
        try:
            moved = feasibility.project(state, point, rows)
        except EmptySubproblem:
            return None
        if moved is None:
            return None
        point = moved
    return point


def _across_kinks(state: State) -> Iterator[Array]:
    """Steps from the other linearisations that tie at this point."""
    model, point, size = state.model, state.point, state.scale.size(state.point.x)
    for _ in range(KINK_PROBES):
        nudge = NUDGE * size * state.rng.normal(size=model.n)
        for near in (model.at(point.x + nudge), model.at(point.x - nudge)):
            if not usable(near, state.y):
                continue
            if largest((near.pull(state.y) - point.pull(state.y)) * size) > 1e3 * NUDGE * largest(
                point.pull_sizes(state.y) * size + point.curvature_sizes(state.y, size) * size
            ):
                step = _step_from(state, near, state.scale.typical_mu)
                if step and largest((d := near.x + step.d - point.x) / size) > 10 * NUDGE:
                    yield d


def _across_tangents(state: State) -> Iterator[Array]:
    """A step that ignores the inequalities that only touch their bound here, as cos(x) <= 1 does at zero.

    Their linearisations act as walls, and an ever larger multiplier makes up for the vanishing slope.
    """
    model, point = state.model, state.point
    touching = model.penalised & model.h.one_sided & (state.y > 0)
    if not touching.any():
        return
    d = TANGENT_PROBE * probe_directions(state.scale.size(point.x))[1]
    lowest = np.fmin(model.tape.at(point.x + d).value, model.tape.at(point.x - d).value)
    touching &= lowest - point.c < -TANGENT_BEND * point.push_sizes(np.abs(d))
    if touching.any() and (step := _step_from(state, point, state.scale.typical_mu, ~touching)):
        yield step.d


def _downward_curves(state: State) -> Iterator[Array]:
    """Directions of negative curvature along the manifold."""
    model, point, y = state.model, state.point, state.certificate.y
    if not _shown_convex(state):
        for d in (_supported_curve if state.solver.backend == PROX else _curve)(state, y):
            yield from (d, -d)
            inward = model.inward(point.x, d)
            if (inward != d).any() and (model.inward(point.x, -d) != -d).any():  # each sign loses a part to a bound
                yield inward
    # Steps that shrink only linearly may be closing in on an inflection, as for x**3.
    lengths = [row.step_size for row in state.journal.rows[-6:] if row.accepted]
    gradual = state.certificate.stationarity > GRADUAL * state.settings.tol
    if gradual and state.heading is not None and len(lengths) > 2 and 0 < lengths[-3] / 25 < lengths[-1]:
        yield state.heading
    # Where a variable has neither slope nor curvature, as in x y z at zero, only a trial can tell.
    idle = (point.x == 0) & (not model.affine)
    if idle.any():
        idle &= point.pull_sizes(y) == 0
    for _ in range(KINK_PROBES if idle.any() else 0):
        d = idle * state.scale.unit * state.rng.normal(size=model.n)
        yield from (d, -d, np.abs(d))


def _shown_convex(state: State) -> bool:
    """Whether the last step was Newton's, undamped, on equations that all hold the point firmly."""
    last, model, scale = state.last, state.model, state.scale
    if last is None or not last.curvature_seen or not last.mu <= CLEARLY_NEGATIVE * scale.typical_mu / 100:
        return False
    inequalities = (state.certificate.pattern == 0) & ~model.objective & model.h.one_sided
    firm = (np.abs(state.y) * scale.rows)[inequalities] > CLEARLY_NEGATIVE * scale.objective
    return bool(firm.all())


def _curve(state: State, y: Array) -> Iterator[Array]:
    problem = state.subproblem(0.0, state.point.hessian(y, state.weights[0])).standard
    if not np.isfinite(problem.B.norm()) or not fits(problem):
        return
    scaled, inequality = problem.multipliers(y), problem.h.one_sided
    scaled[~state.model.objective & (np.abs(scaled) < CLEARLY_NEGATIVE)] = 0.0
    # A tight constraint without a multiplier may be left or followed, so look both without and with those.
    loose, held = (problem.h.identify(problem.c + side * CLEARLY_NEGATIVE * inequality, scaled) for side in (-1, 1))
    directions = list(_lowest_curvature(state, problem, loose))
    yield from directions
    if directions and not np.array_equal(loose.pattern, held.pattern):
        yield from _lowest_curvature(state, problem, held)


def _lowest_curvature(state: State, problem: Standard, face: Face) -> Iterator[Array]:
    """By inverse iteration, with the least shift that makes the curvature on the face positive."""
    kkt = system(problem.B, face.basis.apply(problem.J), state.solver.workspace.orderings)
    n, shift = state.model.n, CLEARLY_NEGATIVE
    while not kkt.factor(np.full(n, shift), face.compliance):
        shift *= 3
        if shift > 3 * n * max(1.0, problem.B.norm()):
            return
    if shift > CLEARLY_NEGATIVE:
        for iterations in INVERSE_ITERATIONS:
            d = state.rng.normal(size=n)
            for _ in range(iterations):
                d = kkt.solve(d / np.linalg.norm(d), np.zeros(face.compliance.size), 1)[0]
            yield d * problem.frame.unit


def _supported_curve(state: State, y: Array) -> Iterator[Array]:
    """For a model that takes prox steps: the same, on the entries that are off their kinks."""
    found = support_hessian(state)
    if found is not None and found[0].size:
        entries, H = found
        unit = state.scale.unit[entries]
        values, Q = np.linalg.eigh(H * unit * unit[:, None])
        if values[0] < -CLEARLY_NEGATIVE * largest(values):
            d = np.zeros(state.model.n)
            d[entries] = Q[:, 0] * unit
            yield d
