"""The one driver. It draws trials from a method, moves the iterate, tests it, and writes the history."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cvxcomp.driver import escape
from cvxcomp.driver.history import History, Rows
from cvxcomp.driver.incumbent import Incumbent
from cvxcomp.driver.progress import Progress
from cvxcomp.errors import Stalled, SubproblemFailure
from cvxcomp.ingredients.iterate import Cause, Ending, Iterate, Trial
from cvxcomp.ingredients.projection import project_repeatedly
from cvxcomp.ingredients.run import Run, first_multipliers
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.methods.presets import Method
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality import degenerate, recession, status
from cvxcomp.optimality.runaway import runs_away
from cvxcomp.optimality.status import Verdict
from cvxcomp.result import Row
from cvxcomp.subproblem.choice import PROX
from cvxcomp.subproblem.problem import Step

MACHINE_PRECISION = 1e-14  # of the residuals: polishing beyond it only stirs rounding errors
DECOMPOSED = 10.0  # times that: what the eigenvalues or norms behind a curved manifold leave
POLISH_STEPS, NEWTONS_RATE = 4, 30.0  # a step that divides the error by less has met rounding
SETTLED = 1e-9  # of the objective: the last change in a run that has converged
UNDAMPED, CREEPING = 1e-11, 8  # times a typical mu; and the steps below it, then twice as many, that call for a review
EQUILIBRATE_AT = (50, 100, 200, 400, 800)  # iterations: a first-order run this long is badly conditioned
SAME_MULTIPLIERS = 1e-3  # of the largest; near a solution, Newton steps change them by far less
REMEDIABLE = (Cause.STALL, Cause.SUBPROBLEM, Cause.DIVERGENCE)
EXAMINED = (Cause.RECESSION, Cause.TRAP)  # their verdicts need no review


class Remedy(NamedTuple):
    """`apply` returns None if the method can go on, and otherwise the verdict as it then stands."""

    name: str
    apply: Callable[[Driver, Verdict], Rows[Verdict | None]]
    uses: float = np.inf  # how often it may let one solve go on
    in_restoration: bool = True


class Driver:
    """`goal`, if given, ends the run at the first iterate that meets it.

    `review` sees each verdict, and a long run without one. It returns None if it has let the run go on.
    """

    def __init__(
        self,
        run: Run,
        method: Method,
        history: History,
        remedies: Sequence[Remedy],
        goal: Callable[[Iterate], bool] | None = None,
        review: Callable[[Driver, Verdict], Verdict | None] = lambda driver, verdict: verdict,
    ) -> None:
        self.history, self.remedies, self.goal, self.review = history, remedies, goal, review
        self.ending = Ending(Cause.VERDICT)  # of the last descent
        self._used: Counter[str] = Counter()
        self.begin(run, method)

    def begin(self, run: Run, method: Method) -> None:
        """Take up another run."""
        self.run, self.method, self.mu = run, method, method.mu
        self.incumbent, self.trail, self._undamped = Incumbent(run.iterate), escape.Trail(run.iterate.point), 0

    def solve(self) -> Rows[Verdict]:
        """Iterate until the status is known. A limit of the user's raises `LimitReached`."""
        while True:
            try:
                ending = yield from self._descend()
            except Stalled as stall:
                ending = ending_of(stall)
            if ending is None:
                continue
            self.ending = ending
            verdict = (yield from self._remedy()) if ending.cause in REMEDIABLE else self.verdict()
            if verdict and (ending.cause in EXAMINED or (verdict := self.review(self, verdict))):
                return verdict

    def verdict(self) -> Verdict:
        """On the iterate, given why the descent has ended."""
        run, (point, _, residuals, *_) = self.run, self.run.iterate
        if self.ending.verdict:
            return self.ending.verdict
        if residuals.error <= status.CLOSE * run.tol and (runaway := self._runaway()):
            return runaway
        return status.stalled(point, residuals, run.scale, run.tol, run.merit.fixed, self.ending.reason)

    def record_start(self) -> Row:
        iterate = self.run.iterate
        start = Trial(iterate.point, iterate.y, kind="start")
        return self.history.write(start, iterate.point, iterate, self.run.merit.largest_weight)

    def advance(self, trial: Trial, reached: Iterate | None = None) -> Row:
        """Make a trial the next iterate, and return its row."""
        run, merit, origin = self.run, self.run.merit, self.run.iterate.point
        self.history.iterations += 1
        if trial.kind != "newton":
            self.history.solver = trial.solver or run.solver.backend
        if trial.scale:
            merit.restart(trial.scale)
        merit.remember(trial.y)
        if trial.inertia_checked and trial.kind == "newton":
            trial = trial._replace(inertia_checked=_same_curvature(run, trial.y))
        if trial.residuals:  # a barrier step brings its own, which spares the optimality test
            reached = run.untested(trial.point, trial.y, trial.residuals)
        elif reached is None and (run.scale.follow(trial.point) or trial.solver or trial.scale):
            merit.rescale(run.scale)
            merit.cover(trial.y)
        run.iterate = reached or run.iterate_at(trial.point, trial.y, trial.step, trial.centred)
        self.incumbent.consider(run.iterate, merit, trial.at_rounding_level, on_path=bool(trial.residuals))
        self.trail.extend(trial)
        return self.history.write(trial, origin, run.iterate, merit.largest_weight)

    def move_to(self, point: Point, y: Array, step: Step | None = None) -> None:
        """Go to a point, or change the multipliers, without counting an iteration."""
        self.run.iterate = self.run.iterate_at(point, y, step)
        self.incumbent.consider(self.run.iterate, self.run.merit)
        self.trail.inertia_checked = self.trail.convex_on_path = False

    def restart_at(self, point: Point) -> None:
        """Go to a point as to a start, with its own scale and multipliers."""
        self.run.merit.rescale(Scale(self.run.model, point, self.run.scale.enabled))
        self.move_to(point, first_multipliers(point))

    def polish(self, step: Callable[[], Trial | None]) -> Rows[None]:
        """Take Newton steps while each at least halves the residuals."""
        floor = MACHINE_PRECISION * (DECOMPOSED if self.run.model.h.curved else 1.0)
        for _ in range(POLISH_STEPS):
            error = self.run.iterate.residuals.error
            if error <= floor or not self.history.may_continue or not (trial := step()):
                return
            reached = self.run.iterate_at(trial.point, trial.y, trial.step)
            if not reached.residuals.error < error / 2:
                return
            yield self.advance(trial, reached)
            if reached.residuals.error > error / NEWTONS_RATE:
                return

    def _descend(self) -> Rows[Ending | None]:
        """Take the method's steps. None means that it is to begin again, at another point or in other coordinates."""
        run, history = self.run, self.history
        if run.merit.hard and not run.iterate.residuals.feasible:
            return Ending()  # hard constraints need a feasible start
        trials, progress = self.method.trials(self.mu), Progress(run.merit)
        self.mu = self.method.mu  # a remedy's mu holds for one restart only
        while not (self.goal and self.goal(run.iterate)):
            if self._passes():
                return (yield from self._at_stationary_point())
            if ending := self._divergence():
                return ending
            history.check_limits()
            if self._creeps() and (verdict := self.review(self, status.UNFINISHED)) is not status.UNFINISHED:
                return Ending(Cause.VERDICT, verdict) if verdict else None
            if self.method.first_order and history.iterations in EQUILIBRATE_AT:
                self._equilibrate()
            origin = run.iterate
            try:
                while not (trial := next(trials)).accepted:
                    yield history.write(trial, origin.point, None, run.merit.largest_weight)
                    history.check_time()
                    if ending := progress.rejected(trial, origin):
                        return ending
            except StopIteration as stop:
                return stop.value or Ending()
            yield self.advance(run.stabilised(trial))
            if ending := self._recession():
                return ending
            if not (trial.residuals or self._passes()) and progress.has_stalled(trial, origin, run.iterate):
                return Ending()
        return Ending(Cause.VERDICT, status.OPTIMAL)

    def _passes(self) -> bool:
        """Whether the iterate is stationary: for the problem, or for the penalty function that the user fixed."""
        run, residuals = self.run, self.run.iterate.residuals
        if residuals.stationarity > run.tol or (run.merit.steered and not residuals.feasible) or self.trail.interior:
            return False
        # Rounding can pass a dive into a pole for a solution. There the objective has not settled.
        point = run.iterate.point
        settled = abs(self.trail.last_fall) <= SETTLED * abs(point.objective)
        return settled or not degenerate.at_pole(point, run.scale.first_unit)

    def _at_stationary_point(self) -> Rows[Ending | None]:
        if self.method.polish and not self.goal:
            yield from self.polish(self.method.polish)
        if not self.run.iterate.residuals.feasible:
            return Ending()
        if lower := escape.lower_point(self.run, self.trail, self.history.settings.seed, bool(self.method.polish)):
            self.history.check_limits()
            yield self.advance(lower)
            return None
        return Ending(Cause.STALL, runaway) if (runaway := self._runaway()) else Ending(Cause.VERDICT, status.OPTIMAL)

    def _remedy(self) -> Rows[Verdict | None]:
        """Each remedy may move the point, so the review comes before each."""
        verdict = self.verdict()
        for remedy in self.remedies:
            if (reviewed := self.review(self, verdict)) is None or reviewed.final:
                return reviewed
            if self._used[remedy.name] < remedy.uses:
                self.history.check_time()
                if (after := (yield from remedy.apply(self, verdict))) is None:
                    self._used[remedy.name] += 1
                    return None
                verdict = after
        return verdict

    def _creeps(self) -> bool:
        """Whether steps with next to no damping have gone on for long, or those of a model that should need one."""
        scale, trail = self.run.scale, self.trail
        direct = self.run.model.affine and self.run.convex and self.method.polish is not None
        if not (scale.enabled and (direct or trail.mu <= UNDAMPED * scale.typical_mu)) or trail.interior:
            return False
        self._undamped += 1
        return self._undamped >= CREEPING and self._undamped.bit_count() == 1

    def _recession(self) -> Ending | None:
        """If the steps keep their length while their gain vanishes, and the ray ahead never rises."""
        run, point = self.run, self.run.iterate.point
        step = self.trail.steady_step(recession.SMALL_GAIN * run.tol)
        if step is None or self.goal or run.model.tape.has_black_box:
            return None
        if not (run.iterate.residuals.feasible or run.model.unconstrained):
            return None
        if not (limit := recession.along(point, step, run.scale.size(point.x), run.tol)):
            return None
        verdict = status.levels_off(point, limit.direction != 0, limit.value)
        return Ending(Cause.RECESSION, verdict._replace(final=run.convex))

    def _runaway(self) -> Verdict | None:
        """If a point that is all but stationary is so only by being far out."""
        run, (point, _, residuals, *_) = self.run, self.run.iterate
        sizes = run.scale.size(point.x), run.scale.first_unit
        far = status.cancelled_far_away(point, residuals.y, run.scale.first_unit)
        if far or (not self.goal and runs_away(point, residuals.y, run.merit.weights, *sizes, run.solver.orderings)):
            return status.levels_off(point, status.grown(point, run.scale.first_unit))
        return None

    def _divergence(self) -> Ending | None:
        run, (point, y, residuals, *_) = self.run, self.run.iterate
        unit = np.maximum(run.scale.first_unit, 1.0)  # a tiny start may be a zero with a rounding error
        if (growth := largest(point.x / unit)) < status.DIVERGED:
            return None
        radius = run.scale.length(point.x) / 2
        if residuals.feasible or project_repeatedly(point, radius, run.tol, run.scale, run.solver):
            verdict = status.diverged(point, y, unit, self.trail.first_objective - point.objective)
            return Ending(Cause.VERDICT if verdict.final else Cause.STALL, verdict) if verdict else None
        if run.merit.steered and growth < status.DIVERGED**2:
            return None
        return Ending(Cause.DIVERGENCE, status.diverged_outside(run.merit.fixed))

    def _equilibrate(self) -> None:
        """Even out the diagonal of the Hessian, where that is at hand."""
        run, (point, y, residuals, _, step) = self.run, self.run.iterate
        if run.scale.enabled and run.model.tape.exact_hessian and not point.matrix_free and run.solver.backend != PROX:
            run.scale.equilibrate(point.hessian(residuals.y).matrix.diagonal())
            run.iterate = run.iterate_at(point, y, step)


def _same_curvature(run: Run, y: Array) -> bool:
    """Whether the Hessian at the iterate's multipliers, which a Newton step has used, still holds for its new ones."""
    sizes = run.scale.rows * ~(run.model.smooth | run.model.linear)
    return largest((y - run.iterate.y) * sizes) <= SAME_MULTIPLIERS * largest(y * sizes)


def ending_of(stall: Stalled) -> Ending:
    """That of a method whose subproblem has had no answer."""
    if isinstance(stall, SubproblemFailure):
        return Ending(Cause.SUBPROBLEM, mu=stall.mu)
    return Ending(verdict=Verdict("user_limit", str(stall.reason))) if stall.final else Ending(reason=stall.reason)
