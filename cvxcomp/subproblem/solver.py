"""Solving a subproblem: the back ends in turn, then Newton's method on the manifold that they find."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxcomp.errors import Stalled
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model.composite import Composite
from cvxcomp.subproblem.active_set import active_set, affordable
from cvxcomp.subproblem.choice import INTERIOR, OWN, PMM, PROX, Choice, general_choice
from cvxcomp.subproblem.chord import Chord
from cvxcomp.subproblem.conic import Conic, TooLarge
from cvxcomp.subproblem.homotopy import homotopy
from cvxcomp.subproblem.interior import interior_point
from cvxcomp.subproblem.pmm import proximal_multipliers
from cvxcomp.subproblem.problem import Scaled, Step, Subproblem, absorb_squares
from cvxcomp.subproblem.prox import prox_step

TOLERANCE = 1e-10  # for data of size one; the polish supplies the last digits
ROUNDS, POLISH_ROUNDS = 6, 5  # corrections of a guessed manifold, and of one that a solver has found
LONG_STEP, CLARABEL_STEP = 1e-3, 1e-5  # of a unit: for our own methods, which may stop early, and for Clarabel
HARD_SLACK = 1e-6  # the most by which an unpolished answer may break a hard constraint
INACCURATE_ANSWERS = 4  # in a row, from a named solver that has used up its iterations on each

Answer = tuple[Array, Array, float]  # d, y and their error


@dataclass
class Workspace:
    """What is worth keeping from one solve of a model to the next."""

    conic: Conic = field(default_factory=Conic)
    orderings: Orderings = field(default_factory=Orderings)
    chord: Chord | None = None  # of the last undamped step by `Solver.continued`


@dataclass
class Tally:
    """The subproblems solved so far, how many of the latest were left inaccurate, and the seconds that are left."""

    solved: int = 0
    inaccurate: int = 0
    time_left: Callable[[], float] = lambda: np.inf
    check_time: Callable[[], None] = lambda: None  # it raises once none are

    def stop_timing(self) -> None:
        self.time_left, self.check_time = lambda: np.inf, lambda: None


class Solver:
    """Answers subproblems. `backend` is the one that answered last."""

    def __init__(self, choice: Choice, options: Mapping[str, Any], workspace: Workspace, tally: Tally) -> None:
        self.options, self.tally = options, tally
        self.workspace, self.orderings = workspace, workspace.orderings
        self.adopt(choice)
        workspace.conic.forget_iterates()
        self.orderings.unstable, self.orderings.check_time = False, lambda: tally.check_time()

    def adopt(self, choice: Choice) -> None:
        self.choice, self.backend = choice, choice.backends[0]

    def general(self, model: Composite) -> Solver:
        """A solver for the problems beside the method's own, such as projections."""
        twin = copy(self)
        if self.choice.automatic or self.backend == PROX:
            twin.adopt(general_choice(model))
        return twin

    def by_newton_alone(self) -> Solver:
        """A solver that gives up where the manifold of the given multipliers does not lead to the answer."""
        twin = copy(self)
        twin.choice = Choice((), "a back end would cost too much", automatic=False)
        return twin

    def solve(self, problem: Subproblem, y: Array, guess: bool = True, exact: bool = False) -> Step | None:
        """The step for a convex B, or None on failure.

        With `guess`, an accelerated solver tries the manifold of y first. `exact` forbids stopping early.
        """
        self.tally.solved += 1
        if self.backend == PROX:
            return prox_step(problem)
        if guess and self.choice.guesses and (step := self.newton(problem, y)):
            return step
        scaled = problem.scaled
        if not np.isfinite(scaled.B.norm()):
            return None
        for backend in self.choice.backends[: 1 if problem.indefinite else None]:
            for careful in (False,) if backend in OWN else (False, True):
                answer = self._call(backend, scaled, scaled.multipliers(y), careful, exact)
                self.tally.check_time()
                if step := answer and self._polished(scaled, answer, backend, exact):
                    if self.choice.backends[0] == PMM and backend != PMM:  # a struggle is slow, and likely to recur
                        self.choice = self.choice._replace(backends=self.choice.backends[1:])
                    self.backend = backend
                    self._count_inaccurate(step.error > 0)
                    return step
                self._count_inaccurate(answer is not None)
        return None

    def newton(self, problem: Subproblem, y: Array, z: Array | None = None, rounds: int = ROUNDS) -> Step | None:
        """A local solution for any B, from the manifold of (z, y) and without a back end. It may not be found."""
        scaled = problem.scaled
        if not affordable(scaled):
            return None
        at = scaled.c.copy()
        if z is not None:
            at[: z.size] = scaled.linearisation.scaled(z)
        solution = active_set(scaled, scaled.multipliers(y), at, rounds, self.orderings)
        return scaled.step(*solution) if solution else None

    def continued(self, problem: Subproblem, y: Array) -> tuple[Step, Array, bool] | None:
        """The same for a piecewise h, by one change of manifold at a time. Also that, and whether B was damped."""
        scaled, self.workspace.chord = problem.scaled, None
        if not (solution := homotopy(scaled, scaled.multipliers(y), self.orderings)):
            return None
        d, y, damping, chord = solution
        self.workspace.chord = None if damping else chord
        return scaled.step(d, y), chord.side, damping > 0

    def _call(self, backend: str, problem: Scaled, y: Array, careful: bool, exact: bool) -> Answer | None:
        options = {} if self.choice.automatic else self.options
        tolerance, early = options.get("tol", TOLERANCE), not (exact or "tol" in options)
        if backend == INTERIOR:
            return interior_point(problem, tolerance, early, self.orderings)
        convex, moved = problem, None
        if problem.source.needs_squares:
            h, J, B, moved = absorb_squares(problem.h, problem.c, problem.J, problem.B)
            convex = problem._replace(h=h, J=J, B=B)
        if backend == PMM:
            answer = proximal_multipliers(
                convex, y, tolerance, early and moved is None, self.orderings, self.tally.time_left
            )
        else:
            try:
                answer = self.workspace.conic.solve(convex, backend, options, careful, self.tally.time_left())
            except TooLarge:
                if not self.choice.automatic:
                    raise
                return None
        if answer is None or moved is None:
            return answer
        return answer[0], answer[1] + moved * (problem.c + problem.J @ answer[0]), answer[2]

    def _polished(self, problem: Scaled, answer: Answer, backend: str, exact: bool) -> Step | None:
        d, y, error = answer
        worthwhile = affordable(problem) and (exact or not _accurate(problem, d, error, backend))
        if worthwhile and (
            polished := active_set(problem, y, problem.c + problem.J @ d, POLISH_ROUNDS, self.orderings)
        ):
            return problem.step(*polished)
        step, linear = problem.step(d, y, error), problem.linearisation
        hard = np.isinf(problem.source.weights)
        broken = linear.point.h.values(step.z)[hard] / linear.rows[hard]
        return step if largest(broken) <= HARD_SLACK * max(1.0, largest(d)) else None

    def _count_inaccurate(self, inaccurate: bool) -> None:
        if self.choice.automatic or self.backend != "OSQP":
            return
        self.tally.inaccurate = self.tally.inaccurate + 1 if inaccurate else 0
        if self.tally.inaccurate >= INACCURATE_ANSWERS:
            raise Stalled(
                "OSQP cannot solve this model's subproblems accurately enough; choose solver=cp.CLARABEL, or leave "
                "solver out.",
                final=True,
            )


def _accurate(problem: Scaled, d: Array, error: float, backend: str) -> bool:
    """Whether a step is so long that the error of an interior-point method is nothing beside it."""
    if backend in OWN:
        return largest(d) > LONG_STEP
    roots = problem.linearisation.model.tape.has_steep_edge  # a root magnifies what is left of a zero
    plain = backend == "CLARABEL" and not (error or problem.h.curved or problem.source.needs_squares or roots)
    return plain and largest(d * problem.linearisation.unit / problem.source.linearisation.unit) > CLARABEL_STEP
