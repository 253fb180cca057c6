"""Steering the weight of the exact penalty, after Byrd, Nocedal and Waltz."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cvxcomp.algorithm.state import LARGEST_PENALTY, State
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.point import Point
from cvxcomp.subproblem.problem import Step, Subproblem

GROWTH = 10.0
RAISES = 3  # in one iteration
ENOUGH_PROGRESS = 0.5  # of what a step that ignores the objective would achieve
MARGIN = 2.0  # over the multipliers, as the penalty is exact only above them
SMALLEST = 1e-3
RELAXATIONS = 200  # a weight that falls finitely often cannot make the iterates cycle
LEFT_OVER = 0.05  # of the violation: redundant constraints leave some in their linearisation at any weight
COLD_FROM = 1000  # variables; other weights move so many rows that the last manifold is no start
NUDGE = 3.0  # for a step that is on its way to the constraints, where a high weight costs nothing


class Steering:
    """Raises the weight when the objective holds a step back from feasibility, and relaxes it otherwise."""

    def __init__(self) -> None:
        self.relaxations = 0

    def steer(self, state: State, build: Callable[[], Subproblem], step: Step) -> Step:
        """The step for a weight that is high enough. `build` gives the subproblem at the current weight."""
        now, least = violation(state, state.point.values), None
        for _ in range(RAISES):
            left = linearised_violation(state, step)
            if left <= (1 - ENOUGH_PROGRESS) * now + negligible(state) or state.nu >= LARGEST_PENALTY:
                break
            least = self._least_violation(state, build(), step) if least is None else least
            if now - left >= ENOUGH_PROGRESS * (now - least) - negligible(state):
                break
            state.set_penalty(GROWTH * state.nu)
            step = _solve_again(state, build(), step) or step
        if linearised_violation(state, step) > negligible(state) + LEFT_OVER * now and least is None:
            state.set_penalty(min(NUDGE * state.nu, LARGEST_PENALTY))
        self.cover(state, step)
        return step

    def _least_violation(self, state: State, problem: Subproblem, step: Step) -> float:
        """What a step would leave if it ignored the objective."""
        free = np.where(state.model.objective, 0.0, problem.weights)
        problem = replace(problem, weights=free, prices=problem.prices * (free > 0))
        best = _solve_again(state, replace(problem, B=None, leans=False) if problem.leans else problem, step)
        return linearised_violation(state, best or step)

    def cover(self, state: State, step: Step) -> None:
        """Keep the weight a margin above the multipliers of a step that meets the linearised constraints."""
        if linearised_violation(state, step) <= negligible(state):
            wanted = max(MARGIN * state.multiplier_level(step.y), SMALLEST)
            if wanted > state.nu:
                state.set_penalty(min(wanted, LARGEST_PENALTY))
            elif 2 * wanted < state.nu and self.relaxations < RELAXATIONS and not state.strict:
                self.relaxations += 1
                state.set_penalty(max(1.5 * wanted, state.nu / 4))

    def escapes(self, state: State, point: Point) -> bool:
        """Whether a trial buys its decrease with violation, as where the penalty function is unbounded below."""
        if (point.violations > np.maximum(state.ceiling, state.point.violations)).any():
            return True
        before, after = (float((p.values / state.scale.rows)[state.soft].max()) for p in (state.point, point))
        return after > max(1.0, 2 * before) and point.objective < state.point.objective


def _solve_again(state: State, problem: Subproblem, step: Step) -> Step | None:
    return state.solver.solve(problem, step.y, warm=state.model.n < COLD_FROM)


def violation(state: State, values: Array) -> float:
    """The sum of the scaled violations of the nonlinear constraints."""
    return float(values[state.soft] @ state.weights[state.soft]) / state.nu


def linearised_violation(state: State, step: Step) -> float:
    return violation(state, state.point.h.values(step.z))


def negligible(state: State) -> float:
    return violation(state, 1e3 * state.certificate.noise) + 1e-7 * violation(state, state.point.values)
