"""The best point of a run, which is what a stopped run returns."""

from __future__ import annotations

import numpy as np

from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.ingredients.merit import OWN_WEIGHT, Merit
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.point import Point


class Incumbent:
    """The iterate of the least merit. As the merit function changes, the best feasible one stays a candidate too."""

    def __init__(self, start: Iterate) -> None:
        self._least = self.least_violated = start.point
        self._feasible = start.point if start.residuals.feasible else None

    def consider(self, iterate: Iterate, merit: Merit, at_rounding_level: bool = False, on_path: bool = False) -> None:
        point, weights = iterate.point, _weights(merit, iterate.y)
        if at_rounding_level or weights @ point.values <= weights @ self._least.values:
            self._least = point
        feasible = iterate.residuals.feasible or not point.violations.any()
        if feasible and (self._feasible is None or at_rounding_level or point.objective <= self._feasible.objective):
            self._feasible = point
        # SQP goes on from its least violated point by itself, but a barrier path that fails is left behind.
        if iterate.residuals.feasible or (
            on_path and point.violations.sum() < self.least_violated.violations.sum() / 2
        ):
            self.least_violated = point

    def best(self, merit: Merit, y: Array) -> Point:
        weights = _weights(merit, y)
        return min(filter(None, [self._least, self._feasible]), key=lambda point: weights @ point.values)


def _weights(merit: Merit, y: Array) -> Array:
    """Those of the merit function. On a barrier path its penalty may lag behind the multipliers."""
    model, weights = merit.model, merit.finite_weights(y)
    if not merit.steered:
        return weights
    return np.where(
        model.penalised, np.maximum(weights, OWN_WEIGHT * model.h.uniform(model.h.least_weights(y))), weights
    )
