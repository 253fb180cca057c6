"""What changes during a run: the iterate, its multipliers, the scale and the penalty."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cvxcomp.algorithm.certificate import Certificate, Yardstick, certify
from cvxcomp.algorithm.history import Iterate, Journal
from cvxcomp.algorithm.settings import Settings
from cvxcomp.inner import limits
from cvxcomp.inner.graph import Op
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import EPS, UNDERFLOW, Array, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.composite import Composite
from cvxcomp.model.layout import Values
from cvxcomp.model.manifold import Manifold, readings_of
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.outer.piecewise import Piecewise
from cvxcomp.subproblem.choice import PROX
from cvxcomp.subproblem.problem import Frame, Step, Subproblem
from cvxcomp.subproblem.solver import Solver

FIRST_PENALTY = 10.0  # in scaled units, where multipliers are mostly about one
LARGEST_PENALTY = 1e12  # beyond this the objective is lost in the rounding of the penalty
HARD_PRICE = 4.0  # times its multiplier: what the merit function charges for leaving a hard constraint
OWN_PRICE = 1.5  # the same for a nonlinear constraint
LEAST_PRICE = 0.1  # of the mean price, so that an inactive constraint is not left for free
STALE = 1e4  # a unit this many times too large leaves its variable no digits in a subproblem
FADE = 3.0
SHARP = 1e-6  # a prox this short, relative to its argument, gives a subgradient there
CONIC_NOISE = 1e4  # an unpolished conic solution is off by this many rounding errors
PLATEAU = 1e3 * EPS  # of the terms: a change below this is lost among their rounding errors
ON_EDGE = 1e-8  # of the variables' sizes; a run that a domain blocks gets far closer
FEASIBLE_SHARE = 0.5  # of tol


@dataclass(frozen=True, eq=False)
class Move:
    """A point that a method proposes, with its multipliers and what the history should say of it."""

    point: Point
    y: Array
    kind: str
    step: Step | None = None
    mu: float = np.nan
    radius: float = np.nan
    ratio: float = np.nan
    value_function: float = np.nan
    blind: bool = False  # whether the decrease was lost in rounding
    curvature_seen: bool = False  # whether the step's system held the exact Hessian, and had its inertia checked


class State:
    """With `restoring`, the objective is dropped and the run minimises the violation."""

    def __init__(
        self,
        model: Composite,
        point: Point,
        settings: Settings,
        solver: Solver,
        journal: Journal,
        scale: Scale,
    ) -> None:
        self.model, self.settings, self.scale = model, settings, scale
        self.solver, self.journal = solver, journal
        self.point = self.best = point
        self.convex = model.affine and model.h.convex
        self.restoring = False
        self.soft = model.penalised  # the constraints that have a finite weight
        self.ignored = model.objective  # the rows that play no part while restoring
        self.nu = FIRST_PENALTY
        self.ceiling: Array | float = np.inf  # on the violations, below those of any trap that the run has been in
        self.strict = False  # whether the merit function may only stiffen, which rules out a cycle
        self.recent: Array | None = None  # a fading memory of each multiplier
        self.step: Step | None = None
        self.y = self._first_multipliers(point)
        self.rng = np.random.default_rng(settings.seed)
        self.heading: Array | None = None  # the last step
        self.last: Move | None = None
        self._priced: tuple[Array | None, ...] = (None, None, None)
        self._readings = readings_of(model.terms)
        self._patterns: list[tuple[int, Array]] = []

    @property
    def steered(self) -> bool:
        """Whether the penalty is ours to change."""
        return self.settings.penalty is None and not self.restoring and bool(self.soft.any())

    @cached_property
    def frame(self) -> Frame:
        return Frame(self.model, self.point, self.scale.unit)

    @cached_property
    def weights(self) -> Array:
        """For each row: one in the objective, the penalty for a nonlinear constraint, infinity in X."""
        scale, fixed = self.scale, self.settings.penalty
        if self.restoring:
            penalty = (scale.objective if scale.enabled else 1.0) / scale.rows
        else:
            penalty = np.asarray(
                self.nu * (scale.objective / scale.rows if scale.enabled else 1.0) if fixed is None else fixed
            )
        return np.where(self.ignored, float(not self.restoring), np.where(self.soft, penalty, np.inf))

    @cached_property
    def certificate(self) -> Certificate:
        yardstick = Yardstick(self.model, self.point, self.y, self.weights, self.scale, self.settings.tol)
        return certify(yardstick, self.step, self.convex and not self.restoring)

    @property
    def feasible(self) -> bool:
        return self.certificate.infeasibility <= FEASIBLE_SHARE * self.settings.tol

    @property
    def penalty(self) -> float:
        """The largest weight of a nonlinear constraint, in the user's units."""
        return largest(self.weights[self.model.penalised])

    @property
    def manifold(self) -> Manifold:
        return Manifold(self._readings, self._patterns or [(0, self.certificate.pattern)])

    @property
    def edge(self) -> Op | None:
        """An operation that the iterate has brought to the edge of its domain."""
        return limits.near_edge(self.point.trace, ON_EDGE * (np.abs(self.point.x) + self.scale.first_unit))

    def on_plateau(self, y: Array) -> bool:
        """Whether some variable has lost its hold on y . c to rounding."""
        floor = max(PLATEAU * float(np.abs(y) @ self.point.trace.magnitude), UNDERFLOW)
        return bool(self.point.stranded(y, self.scale.size(self.point.x), floor).any())

    def prices(self, y: Array) -> Array:
        """The weights of the merit function, in which a hard constraint costs more than leaving it gains.

        With `recent`, a nonlinear constraint is priced by its own multiplier, as Powell proposed. That is
        enough for descent, and spares long steps the cost of a weight set by the hardest constraint.
        """
        key = y, self.weights, self.recent
        if any(new is not old for new, old in zip(key, self._priced, strict=True)):
            self._priced, self._prices = key, self._price(y)
        return self._prices

    def _price(self, y: Array) -> Array:
        if self.model.objective.all():
            return self.weights
        sizes = self.model.h.uniform(np.abs(y))
        prices = np.where(
            np.isinf(self.weights), HARD_PRICE * sizes + self.scale.objective / self.scale.rows, self.weights
        )
        if self.recent is None or self.strict or not self.steered:
            return prices
        rows = self.soft & self.model.scalar
        sizes = np.maximum(sizes, self.recent)
        floor = LEAST_PRICE * (sizes * rows) @ self.scale.rows / max(np.count_nonzero(rows), 1) / self.scale.rows
        return np.where(
            rows,
            np.minimum(prices, OWN_PRICE * sizes + floor + 1e-6 * self.scale.objective / self.scale.rows),
            prices,
        )

    def merit(self, point: Point, prices: Array | None = None) -> float:
        return float((self.prices(self.y) if prices is None else prices) @ point.values) if point.finite else np.inf

    def noise(self, prices: Array) -> float:
        """The rounding error in the merit function."""
        slopes = np.where(self.model.objective, prices * self.model.h.steepness(self.point.c), 0.0)
        near = np.where(np.abs(self.point.c) <= 1e3 * self.certificate.noise, prices, 0.0) * ~self.model.smooth
        sizes = np.where(self.model.smooth, slopes, np.maximum(near, np.abs(self.y)))
        return float(sizes @ self.certificate.noise) * (1.0 if self.model.h.catalogued else CONIC_NOISE)

    def subproblem(self, mu: float, B: Hessian | None = None, box: Array | None = None) -> Subproblem:
        return Subproblem(self.frame, self.point.c, self.weights, self.prices(self.y), mu * self.scale.metric, B, box)

    def set_penalty(self, nu: float) -> None:
        self.nu = nu
        self.forget("weights")

    def forget(self, *names: str) -> None:
        for name in names:
            self.__dict__.pop(name, None)

    def jump(self, point: Point, y: Array, step: Step | None = None, certificate: Certificate | None = None) -> None:
        """Go to a point without counting an iteration."""
        self.point, self.y, self.step, self.last = point, y, step, None
        self.forget("frame", "certificate")
        if certificate is not None:
            self.certificate = certificate

    def start_at(self, point: Point) -> None:
        """Replace the start, and take the scale from the new one."""
        self.scale, self.best = Scale(self.model, point, self.scale.enabled), point
        self.jump(point, self._first_multipliers(point))
        self.forget("weights")

    def rescale(self) -> bool:
        """Take the scale from the iterate, if some unit has stayed far above what its variable has come to."""
        fresh = Scale(self.model, self.point, self.scale.enabled)
        if not (fresh.enabled and (STALE * fresh.unit < self.scale.unit).any()):
            return False
        fresh.first_unit, self.scale = self.scale.first_unit, fresh
        self.forget("frame", "certificate", "weights")
        return True

    def advance(self, move: Move, certificate: Certificate | None = None) -> None:
        """Accept a move as the next iterate."""
        origin = self.point
        mapping = self._mapping(move)
        self.jump(move.point, move.y, move.step, certificate)
        if self.recent is not None:
            self.recent = np.maximum(np.abs(move.y), (self.recent + np.abs(move.y)) / FADE)
        if move.blind or self.merit(move.point) <= self.merit(self.best):
            self.best = move.point
        self.last, self.heading = move, move.point.x - origin.x
        if (not self.restoring or self.scale.near_pole(self.point)) and self.scale.follow(self.point):
            self.forget("weights")
            if self.steered:
                self.set_penalty(max(self.nu, min(2 * self.multiplier_level(self.y), LARGEST_PENALTY)))
        self.journal.iterations += 1
        self.record(move, origin, mapping)

    def equalise(self) -> None:
        """Rescale the variables by the diagonal of the Hessian, where that is at hand."""
        at_hand = self.model.tape.exact_hessian and not self.point.matrix_free and self.solver.backend != PROX
        if self.scale.enabled and at_hand:
            self.scale.equalise(self.point.hessian(self.y).matrix.diagonal())
            self.forget("frame", "certificate")

    def multiplier_level(self, y: Array) -> float:
        """The least penalty that the multipliers of the nonlinear constraints allow."""
        return self.nu * largest(y[self.soft] / self.weights[self.soft])

    def record(self, move: Move, origin: Point, mapping: float = np.nan) -> None:
        """Write the current iterate into the history."""
        pattern = self.certificate.pattern
        if not self._patterns or not np.array_equal(pattern, self._patterns[-1][1]):
            self._patterns.append((self.journal.iterations, pattern))
        self._write(move, origin, self.journal.iterations, self.certificate.stationarity, mapping, self.manifold)

    def reject(self, move: Move) -> None:
        """Write a rejected trial into the history."""
        self._write(move, self.point, self.journal.iterations + 1, np.nan, self._mapping(move), None)
        self.journal.check_time()

    def _first_multipliers(self, point: Point) -> Array:
        """A subgradient of the objective, and zero for the constraints."""
        model, y = self.model, np.zeros(self.model.m)
        for rows, part in point.h:
            if isinstance(part, Piecewise):
                y[rows] = part.slope(point.c[rows])
            elif part.catalogued and model.objective[rows].all() and not model.linear[rows].all():
                y[rows] = part.dual(
                    point.c[rows],
                    SHARP * largest(point.c[rows]) / (largest(part.steepness(point.c[rows])) or 1.0) or 1.0,
                )
        return np.asarray(np.nan_to_num(y) * model.objective)

    def _mapping(self, move: Move) -> float:
        return np.nan if move.step is None else move.mu * self.scale.length(move.step.d)

    def _write(
        self,
        move: Move,
        origin: Point,
        iteration: int,
        stationarity: float,
        mapping: float,
        manifold: Manifold | None,
    ) -> None:
        point, model = move.point, self.model
        row = Iterate(
            iteration=iteration,
            accepted=manifold is not None,
            step="restoration" if self.restoring else move.kind,
            objective=model.sign * point.objective,
            violation=largest(point.violations),
            stationarity=np.nan if self.restoring else stationarity,
            mu=move.mu,
            radius=move.radius,
            penalty=self.penalty if model.penalised.any() and not self.restoring else np.nan,
            step_size=float(np.linalg.norm((point.x - origin.x)[: model.layout.size])),
            ratio=move.ratio,
            gradient_mapping=mapping,
            value_function=model.sign * move.value_function,
            time=self.journal.elapsed,
            manifold=manifold,
            point=Values(model.layout, point.x),
        )
        self.journal.add(row, model.n)
