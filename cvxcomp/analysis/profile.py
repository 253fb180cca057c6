"""Confidence intervals by profiling: how far an expression can be pushed before the best fit gets clearly worse."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from cvxcomp.analysis.covariance import fitted, require_real
from cvxcomp.analysis.expressions import of_variables
from cvxcomp.analysis.fit import CHI_SQUARE, LIKELIHOOD, Fit, require_kind
from cvxcomp.analysis.readings import Readings
from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.history import History, drained
from cvxcomp.driver.local import INTERRUPTED, solve_from
from cvxcomp.driver.solution import Solution, parameters_at
from cvxcomp.driver.solve import warn
from cvxcomp.errors import DerivativeError, DerivativeWarning, ModelError, SolverError
from cvxcomp.linalg.arrays import EPS, Array
from cvxcomp.model.split import Choices
from cvxcomp.naming import quote
from cvxcomp.optimality.status import SOLVED
from cvxcomp.options import Options
from cvxcomp.result import Outcome

PROFILING = Options(max_iter=200)
MOST_POINTS = 60  # on one side
FOUND, NOISILY_FOUND = 1e-6, 1e-2  # of the critical value, or of the distance to the estimate
WIDENING = 3.0  # the most by which the distance grows from point to point, while the profile still rises
LEVEL_POINTS, LEVEL_RISE = 4, 1e-3  # so many in a row, each rising by less of what is left, show an open side
FIRST_SHARE = 1e-2  # of the estimate: the first step where no standard error guides it
NEAR_ZERO = 1e-3  # of the estimate. A profile stops there first, as models often have a pole near zero


class Profile:
    """The fits in which an expression is held at a value. `deviation` is the root of their test statistic."""

    def __init__(self, solution: Solution, of: Any, statistic: Callable[[Outcome], float]) -> None:
        self._solution, self._of, self._statistic = solution, of, statistic
        self._value = cp.Parameter(value=0.0)
        self._splits = Splits(solution.objective, [*solution.constraints, cp.sum(of) == self._value])
        self._variables = [placement.variable for placement in solution.evaluate()[0].model.layout]
        self.doubts: set[str] = set()
        self.settled = True  # whether the last fit has converged

    def deviation(self, value: float, start: Array) -> tuple[float, Array | None]:
        """It is infinite, with no point, where the model cannot give that value."""
        self._value.value = value
        outcome = _solved(self._splits, start)
        if outcome is None or not outcome.feasible:
            return np.inf, None
        if (statistic := self._statistic(outcome)) < -NOISILY_FOUND:
            self.doubts.add("a better fit was met on the way, so this solution is only a local one")
        self.settled = outcome.result.status in SOLVED or "levels off" in outcome.result.reason
        return float(np.sqrt(max(statistic, 0.0))), outcome.x

    def bound(self, sign: int, start: Array) -> float | None:
        """The furthest value that the constraints allow."""
        # Each variable is named, so that it keeps its place in x.
        everything = [0 * cp.sum(cp.abs(v) if v.is_complex() else v) for v in self._variables]
        cost = cp.sum(cp.hstack([*everything, -sign * cp.sum(self._of)]))
        outcome = _solved(Splits(cp.Minimize(cost), self._solution.constraints), start)
        return -sign * outcome.result.value + 0.0 if outcome and outcome.result.status in SOLVED else None


def interval(solution: Solution, of: Any, level: float, kind: str | None) -> tuple[float, float]:
    require_kind(kind)
    require_real(of)
    if of.size != 1:
        raise DerivativeError(f"An interval is that of one number, and {quote(of)} has the shape {of.shape}. Index it.")
    if isinstance(level, bool) or not isinstance(level, Real) or not 0 < float(level) < 1:
        raise DerivativeError(f"level must be a probability between 0 and 1, such as 0.95, and is {level!r}.")
    with guarded(solution.constraints), parameters_at(solution.setting):
        point = solution.evaluate()[0]
        centre = float(of_variables([of], point.model.layout, solution.x, kinks=True).value[0])
        try:
            with fitted(solution, kind) as fit:
                critical, error, statistic = _test(fit, of, level, kind)
        except DerivativeError:
            if kind != LIKELIHOOD:  # only that test needs no curvature
                raise
            critical, error, statistic = special.ndtri((1 + level) / 2), np.inf, _by_objective(point.objective, 0.5)
        if statistic is None:
            return (centre, centre) if error == 0 else (-np.inf, np.inf)
        profile, start = Profile(solution, of, statistic), point.model.layout.to_user(solution.x)
        step = critical * error if 0 < error < np.inf else FIRST_SHARE * (abs(centre) or 1.0)
        accuracy = NOISILY_FOUND if point.model.tape.has_black_box else FOUND
        low, high = (_end(profile, centre, start, sign * step, critical, accuracy) for sign in (-1, 1))
    for doubt in sorted(profile.doubts):
        warn(f"The interval of {quote(of, 40)} may be wrong, as {doubt}.", DerivativeWarning)
    return low, high


def _test(fit: Fit, of: Any, level: float, kind: str | None) -> tuple[float, float, Callable[[Outcome], float] | None]:
    """The critical deviation, the standard error, and the statistic. None if the noise is zero or unknown."""
    D, readings, best = fit.gradients([of]), fit.readings, fit.point.objective
    variance = float(fit.errors(D).covariance[0])
    if readings is None:
        return special.ndtri((1 + level) / 2), variance**0.5, _by_objective(best, 0.5)
    if kind != CHI_SQUARE and (fit.dof <= 0 or readings.total == 0):
        return np.nan, np.inf if fit.dof <= 0 else 0.0, None
    critical = special.ndtri((1 + level) / 2) if kind == CHI_SQUARE else special.stdtrit(fit.dof, (1 + level) / 2)
    noise = fit.factor
    if fit.scores is not None:  # the profile is scaled to agree with the sandwich near the estimate
        bare = float(fit.errors(D, bare=True).covariance[0])
        noise = variance / bare if 0 < variance < np.inf else readings.total / fit.dof
    if not readings.whole:
        return critical, variance**0.5, _by_objective(best, noise)

    def by_sum(outcome: Outcome) -> float:
        model = fit.model
        return (
            Readings(model.at(model.padded(model.layout.coordinates.from_user(outcome.x)))).total - readings.total
        ) / noise

    return critical, variance**0.5, by_sum


def _by_objective(best: float, unit: float) -> Callable[[Outcome], float]:
    return lambda outcome: (outcome.solution.evaluate()[0].objective - best) / unit


def _end(profile: Profile, centre: float, start: Array, step: float, critical: float, accuracy: float) -> float:
    """Where the deviation reaches its critical value. It is nearly linear in the distance, which secants exploit."""
    sign, distance, level = (1 if step > 0 else -1), abs(step), 0
    inside, outside, last = (0.0, 0.0), (np.inf, np.inf), (0.0, 0.0)  # distances with their deviations
    bound: float | None = np.nan  # until it is needed
    for _ in range(MOST_POINTS):
        at_bound = bound is not None and distance == sign * (bound - centre)
        if inside[0] < (near_zero := -sign * centre * (1 - NEAR_ZERO)) < distance and not at_bound:
            distance = near_zero
        deviation, x = profile.deviation(bound if at_bound and bound is not None else centre + sign * distance, start)
        if x is None and bound is not None and np.isnan(bound):
            bound = profile.bound(sign, start)
            if bound is not None and sign * (bound - centre) < distance:
                distance, outside = sign * (bound - centre), (distance, np.inf)
                if distance <= accuracy * abs(step):
                    return bound
                continue
        if x is not None and deviation < critical and at_bound and bound is not None:
            return bound
        if abs(deviation - critical) <= accuracy * critical:
            break
        if x is not None and deviation < critical:
            level = level + 1 if deviation - inside[1] <= LEVEL_RISE * (critical - deviation) else 0
            inside, start = (distance, deviation), x
        else:
            outside = distance, deviation
        if outside[0] == np.inf and level >= LEVEL_POINTS and distance > abs(centre):
            return sign * np.inf
        if outside[0] - inside[0] <= accuracy * inside[0] + EPS * abs(centre):
            distance = inside[0]
            break
        guess = last[0] + (critical - last[1]) * (distance - last[0]) / (deviation - last[1] or np.nan)
        last = (distance, deviation) if deviation < np.inf else last
        if outside[0] == np.inf:
            furthest = distance * WIDENING ** (1 + level)
            distance = min(guess, furthest) if guess > distance else furthest
        else:
            distance = guess if inside[0] < guess < outside[0] and deviation < np.inf else (inside[0] + outside[0]) / 2
    else:
        if outside[0] == np.inf:
            return sign * np.inf
        profile.doubts.add("the profile jumps near its end")
    if not profile.settled:
        profile.doubts.add("the fit at its end has not converged")
    return centre + sign * distance


def _solved(splits: Splits, start: Array) -> Outcome | None:
    try:
        outcome = drained(solve_from(splits, splits.get(Choices()), start, PROFILING, History(PROFILING)))
    except (ModelError, SolverError):
        return None
    if outcome.result.reason == INTERRUPTED:
        raise KeyboardInterrupt
    return outcome
