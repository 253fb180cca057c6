"""The merit function: the objective plus an exact penalty on the violation of each constraint."""

from __future__ import annotations

import numpy as np

from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.linalg.arrays import BEYOND_ROUNDING, Array, largest
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale

FIRST_PENALTY = 10.0  # in scaled units, where multipliers are mostly about one
SMALLEST_PENALTY, LARGEST_PENALTY = 1e-3, 1e12  # beyond that, the objective is lost in the rounding of the penalty
MARGIN = 2.0  # over the multipliers, as the penalty is exact only above them
GROWTH, FASTEST_FALL = 10.0, 4.0  # when the objective holds steps back from feasibility; and in one iteration
HARD_WEIGHT = 4.0  # times its multiplier: what the merit function charges for leaving a hard constraint
OWN_WEIGHT = 1.5  # the same for a nonlinear constraint
LEAST_WEIGHT = 0.1  # of the mean weight, so that an inactive constraint is not left for free
FADE = 3.0  # by which the memory of a multiplier shrinks in each iteration
CONIC_ROUNDING = 1e4  # an unpolished conic solution is off by this many rounding errors


class Merit:
    """It alone changes the penalty parameter, which is `fixed` by the user or else steered, in scaled units.

    `weights` are those of the subproblem: one in the objective, the penalty on a nonlinear constraint,
    and infinity in X.
    """

    def __init__(self, scale: Scale, fixed: float | None, penalty: float = FIRST_PENALTY) -> None:
        self.model, self.scale, self.fixed = scale.model, scale, fixed
        self.constrained = bool(self.model.penalised.any())
        self.steered, self.hard = self.constrained and fixed is None, self.constrained and fixed == np.inf
        self.dependent = False  # whether the equalities have shown themselves to be, so that y is not unique
        self._monotone = False  # whether the weights may only rise
        self._ceiling: Array | float = np.inf  # on the violations
        self._scalar = self.model.penalised & self.model.scalar
        self._count = max(np.count_nonzero(self._scalar), 1)
        self._recent = np.zeros(self.model.m)
        self._last: tuple[Array, Array] | None = None  # multipliers, and their finite weights
        self._set(penalty)

    def cover(self, y: Array) -> None:
        """Raise the penalty to a margin above these multipliers."""
        if self.steered:
            self._set(max(self.penalty, MARGIN * self._least_penalty(y)))

    def follow(self, y: Array) -> None:
        """The same for a step that meets the linearised constraints. It also lets the penalty fall towards them."""
        wanted = max(MARGIN * self._least_penalty(y), SMALLEST_PENALTY)
        if wanted > self.penalty:
            self._set(wanted)
        elif MARGIN * wanted < self.penalty and not self._monotone:
            self._set(max(OWN_WEIGHT * wanted, self.penalty / FASTEST_FALL))

    def follow_smallest(self, y: Array) -> None:
        """The same, once the equalities have proved dependent. From then on no other multipliers are followed."""
        self.dependent = True
        if not self._monotone:
            self.follow(y)

    def multiply(self, factor: float) -> None:
        self._set(factor * self.penalty)

    def stop_falling(self) -> None:
        """That rules out a cycle."""
        self._monotone = True

    def avoid(self, violations: Array) -> None:
        """Keep later steps out of a trap in which some rows have had these violations."""
        self._ceiling = np.minimum(self._ceiling, violations / 2)
        self.multiply(GROWTH)

    def trades_violation(self, origin: Point, point: Point) -> bool:
        """Whether a trial buys its decrease with violation, as where the penalty function is unbounded below."""
        if (point.violations > np.maximum(self._ceiling, origin.violations)).any():
            return True
        rows = self.model.penalised / self.scale.rows
        worse = largest(point.violations * rows) > max(1.0, 2 * largest(origin.violations * rows))
        return worse and point.objective < origin.objective

    def rescale(self, scale: Scale) -> None:
        """Keep the penalty parameter under a new or changed scale."""
        self.scale = scale
        self._set(self.penalty)

    def restart(self, scale: Scale) -> None:
        """Take a new scale, and the first penalty."""
        self.scale = scale
        self._set(FIRST_PENALTY)

    def remember(self, y: Array) -> None:
        """Note the multipliers of a new iterate."""
        if self.steered:
            self._recent, self._last = np.maximum(np.abs(y), (self._recent + np.abs(y)) / FADE), None

    def finite_weights(self, y: Array) -> Array:
        """The weights of the acceptance test, in which leaving a hard constraint costs more than it gains.

        A nonlinear constraint is weighted by its own recent multiplier, as Powell proposed. That is enough
        for descent, and spares long steps the cost of a weight set by the hardest constraint.
        """
        if self._last is None or self._last[0] is not y:
            self._last = y, self._finite_weights(y)
        return self._last[1]

    def value(self, point: Point, y: Array) -> float:
        return float(self.finite_weights(y) @ point.values) if point.finite else np.inf

    def rounding(self, iterate: Iterate, y: Array) -> float:
        """The rounding error in the value at an iterate."""
        point, model, errors = iterate.point, self.model, iterate.residuals.rounding
        near_kink = self.finite_weights(y) * (np.abs(point.c) <= BEYOND_ROUNDING * errors)
        slopes = np.where(model.smooth, point.steepness, np.maximum(near_kink, np.abs(iterate.y)))
        return float(slopes @ errors) * (1.0 if model.h.catalogued else CONIC_ROUNDING) + point.own_rounding

    def violation(self, values: Array) -> float:
        """The sum of the scaled violations of the nonlinear constraints, from the summands of h."""
        return float(values[self.model.penalised] @ self._units[self.model.penalised])

    @property
    def largest_weight(self) -> float:
        """Among the nonlinear constraints, in the user's units."""
        return largest(self.weights[self.model.penalised]) if self.constrained else np.nan

    def _set(self, penalty: float) -> None:
        model, scale = self.model, self.scale
        self.penalty = min(penalty, LARGEST_PENALTY)
        self._units = (scale.objective / scale.rows if scale.enabled else 1.0) * model.penalised
        penalties = self.penalty * self._units if self.fixed is None else self.fixed
        self.weights = np.where(model.objective, 1.0, np.where(model.penalised, penalties, np.inf))
        self._last = None

    def _least_penalty(self, y: Array) -> float:
        """The parameter from which the penalty is exact, if the multipliers are y."""
        return largest(self.model.h.least_weights(y)[self.model.penalised] / self._units[self.model.penalised])

    def _finite_weights(self, y: Array) -> Array:
        model, scale = self.model, self.scale
        if model.unconstrained:
            return self.weights
        sizes, units = model.h.uniform(model.h.least_weights(y)), scale.objective / scale.rows
        weights = np.where(self.weights == np.inf, HARD_WEIGHT * sizes + units, self.weights)
        if self._monotone or not self.steered:
            return weights
        rows, sizes = self._scalar, np.maximum(sizes, self._recent)
        floor = LEAST_WEIGHT * (sizes * rows) @ scale.rows / self._count / scale.rows
        return np.where(rows, np.minimum(weights, OWN_WEIGHT * sizes + floor + 1e-6 * units), weights)
