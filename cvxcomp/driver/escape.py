"""Leaving a stationary point that is no minimum: a saddle, a tangent, a plateau, or a linearised kink."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from cvxcomp.ingredients.iterate import Iterate, Trial
from cvxcomp.ingredients.projection import project, scaled_violation
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import BEYOND_ROUNDING, Array, largest
from cvxcomp.model.point import Point, probe_directions
from cvxcomp.model.scaling import SHRINK, Scale
from cvxcomp.optimality.degenerate import usable
from cvxcomp.optimality.second_order import CLEARLY_NEGATIVE, negative_curvature, negative_curvature_on
from cvxcomp.subproblem.choice import PROX, needs_prox
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.normal import NormalEquations
from cvxcomp.subproblem.problem import MANY_VARIABLES, Linearisation, Step
from cvxcomp.subproblem.solver import Solver
from cvxcomp.subproblem.working_set import support_hessian

SEARCH_LENGTHS = 0.25 ** np.array([0, 1, 3, 5, 7])  # of a unit, tried along each direction
FEW_LENGTHS = 0.25 ** np.array([2, 4])
LEAPS = 2.0 ** np.arange(-10, 45)  # of a unit: finely, not to jump a valley, and to well short of divergence
PROX_MUS = 2.0 ** np.arange(-6, 10)  # times a typical mu
CLEARLY_LOWER = 100.0  # times the rounding error
NUDGE = 1e-7  # of a variable's size: beyond a tie, and too little to change a smooth slope
GRADUAL = 1e-4  # of tol: linear convergence passes the test by less than this
TANGENT_PROBE = 1e-3  # of a variable's size: far beyond the distance to which a run closes in on a tangent
TANGENT_BEND = 3.0  # times what the slope could do over that distance
LANDINGS, MANY_ROWS = 3, 1000  # in one direction; and in a whole search, on a model with many variables or rows
RETURNS, ON_CONSTRAINTS = 3, 1e-13  # projections, to at most this share of a row's size
STEADY_STEP = 0.9  # of the step before: towards a solution, steps shrink faster
RANDOM_PROBES = 3  # directions, each taken both ways


class Trail:
    """How the iterates have come to where they are."""

    def __init__(self, start: Point) -> None:
        self.first_objective = self._objective = start.objective
        self.points = deque([start.x], maxlen=4)
        self.last_fall, self.mu, self.inertia_checked = 0.0, np.nan, False
        self.interior = False  # whether the last step was on the barrier path
        self.convex_on_path = False  # whether that ended at a minimum of its own, and only Newton steps have followed

    def extend(self, trial: Trial) -> None:
        self.points.append(trial.point.x)
        kept = self.convex_on_path and trial.kind == "newton"
        self.convex_on_path = trial.inertia_checked if trial.kind == "barrier" else kept
        self.last_fall, self._objective = self._objective - trial.point.objective, trial.point.objective
        self.mu, self.inertia_checked, self.interior = trial.mu, trial.inertia_checked, bool(trial.residuals)

    def steady_step(self, share: float) -> Array | None:
        """The last step, if it is as long as the one before and yet has gained only this share of the whole fall."""
        if len(self.points) < 3 or not 0 < self.last_fall <= share * (self.first_objective - self._objective):
            return None
        before, last = np.diff(self.points, axis=0)[-2:]
        return last if last @ before >= STEADY_STEP * (before @ before) else None

    def slow_direction(self) -> Array | None:
        """The last step, if the steps shrink only linearly."""
        steps = np.diff(self.points, axis=0)
        return steps[-1] if len(steps) == 3 and 0 < largest(steps[0]) / 25 < largest(steps[-1]) else None


def lower_point(run: Run, trail: Trail, seed: int, saddles: bool) -> Trial | None:
    """A clearly lower point near a stationary one, if one is found."""
    if run.convex or run.model.constant_objective:
        return None
    if needs_prox(run.model):
        return _long_prox_step(run)
    if run.model.kinks.linearised and (trial := _search(run, _across_kinks(run, seed), "kink")):
        return trial
    trial = _search(run, _across_tangents(run), "saddle") if run.merit.constrained else None
    return trial or (_search(run, _downward_curves(run, trail, seed), "saddle") if saddles else None)


def extrapolation(run: Run) -> Trial | None:
    """A clearly lower point far downhill, for a run whose short steps are lost in rounding."""
    unit = run.scale.unit
    slope = run.iterate.point.pull(run.iterate.residuals.y) * unit
    if run.model.tape.has_black_box or not 0 < largest(slope) < np.inf:
        return None
    return _search(run, [-slope / largest(slope) * unit], "leap", LEAPS)


def _search(run: Run, directions: Iterable[Array], kind: str, lengths: Array = SEARCH_LENGTHS) -> Trial | None:
    model, iterate, merit = run.model, run.iterate, run.merit
    whole = model.smooth if model.h.convex else model.objective  # the rows that y alone does not describe

    def lagrangian(point: Point) -> float:
        """What the merit function will be, to first order, once the point is back on the manifold."""
        return float(np.where(whole, point.values, iterate.residuals.y * point.c).sum()) if point.finite else np.inf

    # Each landing solves subproblems. A large model gets a few, at the lengths that serve most often.
    matrices = model.m >= MANY_VARIABLES and any(part.program == "SDP" for part in model.h.parts)
    large = matrices or (model.n >= MANY_VARIABLES and not model.unconstrained) or model.m >= MANY_ROWS
    lengths, left = (FEW_LENGTHS, LANDINGS) if large and lengths is SEARCH_LENGTHS else (lengths, np.inf)
    solver = run.solver.by_newton_alone() if matrices else run.solver
    # Units shrink as a run closes in on zero, until no fall can show within one.
    units, first = [run.scale.unit], np.maximum(run.scale.unit, run.scale.first_unit)
    units += [first] if kind == "saddle" and (first > SHRINK * units[0]).any() else []
    for d in (d / largest(d / unit) for d in filter(largest, directions) for unit in units):
        gain = CLEARLY_LOWER * merit.rounding(iterate, iterate.y)
        moves = ((model.at(iterate.point.x + length * d), length) for length in lengths)
        promising = (move for move in moves if lagrangian(move[0]) < lagrangian(iterate.point) - gain)
        for moved, length in islice(promising, None if kind == "leap" else LANDINGS):
            if (left := left - 1) < 0:
                return None
            for start in _landings(run, solver, moved, length):
                point = _onto_constraints(run, solver, start, iterate.point.objective - gain)
                lower = (
                    point
                    and usable(point, iterate.y)
                    and merit.value(point, iterate.y) < iterate.point.objective - gain
                )
                if point and lower and not run.poles.forbid(iterate.point, point):
                    return Trial(point, iterate.y, kind=kind)
    return None


def _landings(run: Run, solver: Solver, point: Point, length: float) -> Iterator[Point]:
    """The point if it is feasible, and a short step on that cashes in the slack gained by curving off the manifold."""
    if scaled_violation(point, ~run.model.objective, run.scale) <= ON_CONSTRAINTS:
        yield point
    # That slack is of order length^2. The step must be longer, and its own error of a higher order.
    if point.differentiable and (step := _step_from(run, solver, point, run.scale.typical_mu / length**1.5)):
        yield run.model.at(point.x + step.d)


def _step_from(run: Run, solver: Solver, point: Point, mu: float, kept: Array | bool = True) -> Step | None:
    """The prox-linear step from any point, with only the `kept` rows."""
    problem = run.subproblem(mu).but(linearisation=Linearisation(point, run.scale.unit), c=point.c)
    problem = problem.but(weights=np.where(kept, problem.weights, 0.0), finite_weights=problem.finite_weights * kept)
    try:
        return (solver if solver.backend == PROX else solver.general(run.model)).solve(problem, run.iterate.y)
    except EmptySubproblem:
        return None


def _onto_constraints(run: Run, solver: Solver, point: Point | None, target: float) -> Point | None:
    """A point brought back to the constraints, whose curvature would otherwise hide the decrease.

    That moves it far less than its landing has, so it is spared if the objective is above `target` already.
    """
    rows = ~run.model.objective
    for _ in range(RETURNS):
        if point is None or not point.differentiable or point.objective >= target:
            return None
        if scaled_violation(point, rows, run.scale) <= ON_CONSTRAINTS:
            break
        point = project(point, rows, run.scale, solver)
    return point


def _long_prox_step(run: Run) -> Trial | None:
    """Short steps never leave a local minimum of a term such as a count of nonzeros, and zero is one."""
    iterate = run.iterate
    steps = (_step_from(run, run.solver, iterate.point, mu * run.scale.typical_mu) for mu in PROX_MUS)
    best = min((run.evaluate(step) for step in steps if step), key=lambda trial: trial.after)
    clear = best.before - best.after > CLEARLY_LOWER * run.merit.rounding(iterate, iterate.y)
    return Trial(best.point, best.y, kind="leap") if clear else None


def _across_kinks(run: Run, seed: int) -> Iterator[Array]:
    """Steps from the other linearisations that tie at this point."""
    model, (point, y, *_), rng = run.model, run.iterate, np.random.default_rng(seed)
    size = run.scale.size(point.x)
    smooth_change = BEYOND_ROUNDING * NUDGE * largest((point.pull_sizes(y) + point.curvature_sizes(y, size)) * size)
    for nudge in NUDGE * size * rng.normal(size=(RANDOM_PROBES, model.n)):
        for near in (model.at(point.x + nudge), model.at(point.x - nudge)):
            if usable(near, y) and largest((near.pull(y) - point.pull(y)) * size) > smooth_change:
                step = _step_from(run, run.solver, near, run.scale.typical_mu)
                if step and largest((d := near.x + step.d - point.x) / size) > 10 * NUDGE:
                    yield d


def _across_tangents(run: Run) -> Iterator[Array]:
    """A step that ignores the inequalities that only touch their bound here, as cos(x) <= 1 does at zero.

    Their linearisations act as walls, and an ever larger multiplier makes up for the vanishing slope.
    """
    model, point = run.model, run.iterate.point
    touching = model.penalised & model.h.one_sided & (run.iterate.y > 0)
    if not touching.any():
        return
    d = TANGENT_PROBE * probe_directions(run.scale.size(point.x))[1]
    lowest = np.fmin(model.tape.at(point.x + d).value, model.tape.at(point.x - d).value)
    touching &= lowest - point.c < -TANGENT_BEND * point.push_sizes(np.abs(d))
    if touching.any() and (step := _step_from(run, run.solver, point, run.scale.typical_mu, ~touching)):
        yield step.d


def _downward_curves(run: Run, trail: Trail, seed: int) -> Iterator[Array]:
    """Directions along the manifold in which the objective may fall at second order or beyond."""
    model, point, residuals, scale = run.model, run.iterate.point, run.iterate.residuals, run.scale
    if not (trail.convex_on_path or _shown_convex(run.iterate, trail, scale) or _convex_fit(run, seed)):
        if run.solver.backend != PROX:
            problem = run.subproblem(0.0, point.hessian(residuals.y)).scaled
            directions = negative_curvature(problem, residuals.y, run.solver.orderings, seed)
        else:
            support = support_hessian(point, scale.metric)
            directions = negative_curvature_on(*support, scale.unit) if support else iter(())
        for d in directions:
            yield from (d, -d)
            inward = model.inward(point.x, d)
            if (inward != d).any() and (model.inward(point.x, -d) != -d).any():  # each sign loses a part to a bound
                yield inward
    # Steps that shrink only linearly may be closing in on an inflection, as for x**3.
    if residuals.stationarity > GRADUAL * run.tol and (onward := trail.slow_direction()) is not None:
        yield onward
    # Where a variable has neither slope nor curvature, as in x y z at zero, only a trial can tell.
    if (
        not model.affine
        and (idle := point.x == 0).any()
        and (idle := idle & (point.pull_sizes(residuals.y) == 0)).any()
    ):
        for d in idle * scale.unit * np.random.default_rng(seed).normal(size=(RANDOM_PROBES, model.n)):
            yield from (d, -d, np.abs(d))


def _convex_fit(run: Run, seed: int) -> bool:
    """Whether a large fit shows by its normal equations that the costly search would find nothing."""
    point, y = run.iterate.point, run.iterate.residuals.y
    if not run.model.is_costly_fit or run.solver.backend == PROX:
        return False
    normal = NormalEquations(point, run.scale.unit, run.solver.orderings)
    return normal.is_convex(run.subproblem(CLEARLY_NEGATIVE).but(metric=normal.diagonal), y, CLEARLY_NEGATIVE, seed)


def _shown_convex(iterate: Iterate, trail: Trail, scale: Scale) -> bool:
    """Whether the last step was Newton's, undamped, on equations that all hold the point firmly."""
    if not (trail.inertia_checked and trail.mu <= CLEARLY_NEGATIVE * scale.typical_mu / 100):
        return False
    model = iterate.point.model
    inequalities = (iterate.residuals.pattern == 0) & ~model.objective & model.h.one_sided
    return not ((np.abs(iterate.y) * scale.rows)[inequalities] <= CLEARLY_NEGATIVE * scale.objective).any()
