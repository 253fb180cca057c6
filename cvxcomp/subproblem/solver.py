"""Solving a subproblem: warm start, back ends in turn, and polish."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model.composite import Composite
from cvxcomp.subproblem.active_set import active_set, affordable
from cvxcomp.subproblem.choice import INTERIOR, OWN, PMM, PROX, Choice, general_choice
from cvxcomp.subproblem.conic import Conic
from cvxcomp.subproblem.interior import interior_point
from cvxcomp.subproblem.pmm import proximal_multipliers
from cvxcomp.subproblem.problem import Standard, Step, Subproblem
from cvxcomp.subproblem.prox import prox_step

TOLERANCE = 1e-10  # for data of size one; the polish supplies the last digits
WARM_ROUNDS, POLISH_ROUNDS = 6, 5
POLISH_GAMMAS = (1.0, 1e-3)  # the second trusts z over y, for rows that are all nearly active
SECOND_POLISH_UP_TO = 1000  # rows
LONG_STEP = 1e-3  # of a unit; the error of our own solvers is nothing beside it, so it needs no polish
HARD_SLACK = 1e-6  # the most by which an unpolished answer may break a hard constraint


@dataclass
class Workspace:
    """What is worth keeping from one solve of a model to the next."""

    conic: Conic = field(default_factory=Conic)
    orderings: Orderings = field(default_factory=Orderings)


class Solver:
    """Answers subproblems, and counts them."""

    def __init__(self, choice: Choice, options: Mapping[str, Any], workspace: Workspace) -> None:
        self.choice, self.options, self.workspace = choice, options, workspace
        self.count = 0
        self.backend = choice.backends[0]  # the one that answered last
        workspace.conic.forget_iterates()

    def adopt(self, choice: Choice) -> None:
        self.choice, self.backend = choice, choice.backends[0]

    @contextmanager
    def general(self, model: Composite) -> Iterator[None]:
        """Within this, any subproblem can be solved, also one that the closed form cannot take."""
        choice = self.choice
        self.adopt(general_choice(model) if self.backend == PROX else choice)
        try:
            yield
        finally:
            self.adopt(choice)

    def solve(
        self, problem: Subproblem, y: Array, warm: bool = True, exact: bool = False, once: bool = False
    ) -> Step | None:
        """The step for a convex B, or None on failure. `exact` forbids stopping early, `once` a second back end."""
        self.count += 1
        if self.choice.backends[0] == PROX:
            return prox_step(problem)
        if warm and self.choice.automatic and (step := self.newton(problem, y)):
            return step
        standard = problem.standard
        if not np.isfinite(standard.B.norm()):
            return None
        for backend in self.choice.backends[: 1 if once or problem.indefinite else None]:
            for careful in (False,) if backend in OWN else (False, True):
                answer = self._call(backend, standard, standard.multipliers(y), careful, exact)
                step = self._finish(standard, *answer, backend in OWN and not exact) if answer else None
                if step:
                    if self.choice.backends[0] == PMM and backend != PMM:  # a struggle is slow, and likely to recur
                        self.choice = replace(self.choice, backends=self.choice.backends[1:])
                    self.backend = backend
                    return step
        return None

    def newton(self, problem: Subproblem, y: Array, z: Array | None = None, rounds: int = WARM_ROUNDS) -> Step | None:
        """A local solution for any B, from the manifold of (z, y) and without a back end. It may not be found."""
        standard = problem.standard
        if not affordable(standard):
            return None
        at = standard.c.copy()
        if z is not None:
            at[: z.size] = standard.frame.scaled(z)
        solution = active_set(standard, standard.multipliers(y), at, rounds, self.workspace.orderings)
        return standard.step(*solution) if solution else None

    def _call(
        self, backend: str, problem: Standard, y: Array, careful: bool, exact: bool
    ) -> tuple[Array, Array, float] | None:
        orderings, named = self.workspace.orderings, not self.choice.automatic
        tolerance = self.options.get("tol", TOLERANCE) if named else TOLERANCE
        early = not (exact or "tol" in self.options)
        if backend == INTERIOR:
            return interior_point(problem, tolerance, early, orderings)
        convex, moved = problem.absorbed() if problem.source.leans else (problem, np.zeros(y.size))
        if backend == PMM:
            answer = proximal_multipliers(convex, y, tolerance, early and not problem.source.leans, orderings)
        else:
            answer = self.workspace.conic.solve(convex, backend, self.options if named else {}, careful)
        return answer and (answer[0], answer[1] + moved * (problem.J @ answer[0]), answer[2])

    def _finish(self, problem: Standard, d: Array, y: Array, error: float, trusted: bool) -> Step | None:
        z = problem.c + problem.J @ d
        if affordable(problem) and not (trusted and largest(d) > LONG_STEP):
            for gamma in POLISH_GAMMAS[: 1 if problem.c.size > SECOND_POLISH_UP_TO else None]:
                if polished := active_set(problem, y, z, POLISH_ROUNDS, self.workspace.orderings, gamma):
                    return problem.step(*polished)
        step, frame = problem.step(d, y, error), problem.frame
        hard = np.isinf(problem.source.weights)
        broken = frame.point.h.values(step.z)[hard] / frame.rows[hard]
        return step if largest(broken) <= HARD_SLACK * max(1.0, largest(d)) else None
