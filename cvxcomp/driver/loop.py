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
from cvxcomp.errors import Stalled
from cvxcomp.ingredients.iterate import Iterate, Trial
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
from cvxcomp.subproblem.problem import Linearisation, Step

CLEARLY_BETTER = 1e-6  # relative: by less, an attempt that failed does not displace a later one
MACHINE_PRECISION = 1e-14  # of the residuals: polishing beyond it only stirs rounding errors
DECOMPOSED = 10.0  # times that: what the eigenvalues or norms behind a curved manifold leave
POLISH_STEPS = 4  # Newton's, which double the digits each time
SETTLED = 1e-9  # of the objective: the last change in a run that has converged
UNDAMPED, CREEPING = 1e-11, 8  # times a typical mu; and the steps below it, then twice as many, that call for a review
EQUILIBRATE_AT = (50, 100, 200, 400, 800)  # iterations: a first-order run this long is badly conditioned


class Diverged(Stalled):
    """The iterates diverge outside the constraints."""


class RanAway(Stalled):
    """The iterates diverge while the objective levels off."""


class Recedes(Stalled):
    """The same along a ray that has been followed to its end, so that only another start could help."""


class Attempt(NamedTuple):
    """How a run ended before a remedy began another."""

    run: Run
    verdict: Verdict


class Stall(NamedTuple):
    """Why the method has stopped, and the verdict if nothing helps."""

    cause: Stalled
    verdict: Verdict


class Remedy(NamedTuple):
    """`apply` returns None if the method can go on, and otherwise the verdict as it then stands."""

    name: str
    apply: Callable[[Driver, Stall], Rows[Verdict | None]]
    uses: float = np.inf  # how often it may let one run go on
    in_restoration: bool = True
    restarts: bool = False  # whether it begins another run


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
        self.cause: Stalled | None = None  # of the stall that ended the run
        self._attempts: list[Attempt] = []
        self.begin(run, method)

    def begin(self, run: Run, method: Method) -> None:
        """Take up another run."""
        self.run, self.method, self.mu = run, method, method.mu
        self.incumbent, self.least_violated = Incumbent(run.iterate), run.iterate.point
        self.trail, self._undamped = escape.Trail(run.iterate.point), 0

    def solve(self) -> Rows[Verdict]:
        """Iterate until the status is known. A limit of the user's raises `LimitReached`."""
        used: Counter[str] = Counter()
        while True:
            try:
                self.cause, verdict = None, (yield from self._descend())
            except Stalled as cause:
                self.cause = cause
            if self.cause:
                verdict = yield from self._remedy(Stall(self.cause, self.verdict_on(self.cause)), used)
            if verdict and (isinstance(self.cause, Recedes) or (verdict := self.review(self, verdict))):
                return self.return_to_best_attempt(verdict)

    def _remedy(self, stall: Stall, used: Counter[str]) -> Rows[Verdict | None]:
        """Each remedy may move the point, so the review comes before each."""
        recedes, verdict = isinstance(stall.cause, Recedes), stall.verdict
        for remedy in self.remedies:
            if (reviewed := verdict if recedes else self.review(self, verdict)) is None or reviewed.final:
                return reviewed
            if (remedy.restarts or not recedes) and used[remedy.name] < remedy.uses:
                self.history.check_time()
                if (after := (yield from remedy.apply(self, Stall(stall.cause, verdict)))) is None:
                    used[remedy.name] += 1
                    return None
                verdict = after
        return verdict

    def set_aside(self, verdict: Verdict) -> None:
        """Keep the present run, in case the one that follows ends worse."""
        self._attempts.append(Attempt(self.run, verdict))

    def return_to_best_attempt(self, verdict: Verdict) -> Verdict:
        """Take up the run that ended best, and return its verdict.

        A tie goes to the latest, but `infeasible` beats `user_limit` at a comparable violation.
        """
        for attempt in reversed(self._attempts):
            explains = attempt.verdict.status == "infeasible" and verdict.status == "user_limit"
            violations = (largest(run.iterate.point.violations) for run in (attempt.run, self.run))
            if _better(attempt.run.iterate, self.run.iterate) or (explains and next(violations) < 2 * next(violations)):
                self.run, verdict = attempt
                self.history.describe(self.run.model)
        return verdict

    def verdict_on(self, cause: Stalled) -> Verdict:
        run = self.run
        if cause.final or isinstance(cause, Recedes):
            return Verdict("user_limit", str(cause.reason), cause.final)
        if isinstance(cause, Diverged):
            return status.diverged_outside(run.merit.fixed)
        if isinstance(cause, RanAway) or (run.iterate.residuals.error <= status.CLOSE * run.tol and self._runs_away()):
            return status.levels_off(run.iterate.point, status.grown(run.iterate.point, run.scale.first_unit))
        reason = cause.reason or self.method.stall_reason
        return status.stalled(run.iterate.point, run.iterate.residuals, run.scale, run.tol, run.merit.fixed, reason)

    def record_start(self) -> Row:
        iterate = self.run.iterate
        start = Trial(iterate.point, iterate.y, kind="start")
        return self.history.write(start, iterate.point, iterate, self.run.merit.largest_weight)

    def advance(self, trial: Trial, reached: Iterate | None = None) -> Row:
        """Make a trial the next iterate, and return its row."""
        run, merit, origin = self.run, self.run.merit, self.run.iterate.point
        self.history.iterations += 1
        merit.remember(trial.y)
        if trial.residuals:  # a barrier step brings its own, which spares the optimality test
            reached = Iterate(trial.point, trial.y, trial.residuals, Linearisation(trial.point, run.scale.unit))
        if reached is None:
            self._follow_scale(trial)
        run.iterate = reached or run.iterate_at(trial.point, trial.y, trial.step)
        self.incumbent.consider(run.iterate, merit, trial.at_rounding_level)
        # SQP goes on from its least violated point by itself, but a barrier path that fails is left behind.
        nearer = trial.residuals and trial.point.violations.sum() < self.least_violated.violations.sum() / 2
        if run.iterate.residuals.feasible or nearer:
            self.least_violated = trial.point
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

    def rescale(self, scale: Scale) -> None:
        self.run.merit.rescale(scale)
        self.move_to(self.run.iterate.point, self.run.iterate.y, self.run.iterate.step)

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
            if reached.residuals.error > error / 30:  # slower than Newton's rate, so rounding has been met
                return

    def _descend(self) -> Rows[Verdict | None]:
        run, history = self.run, self.history
        if run.merit.fixed == np.inf and run.merit.constrained and not run.iterate.residuals.feasible:
            raise Stalled  # hard constraints need a feasible start
        trials, progress = self.method.trials(self.mu), Progress(run.merit)
        self.mu = self.method.mu  # a remedy's mu holds for one restart only
        while not (self.goal and self.goal(run.iterate)):
            if self._passes():
                if self.method.polish and not self.goal:
                    yield from self.polish(self.method.polish)
                if not run.iterate.residuals.feasible:
                    raise Stalled
                lower = escape.lower_point(run, self.trail, history.settings.seed, saddles=bool(self.method.polish))
                if lower is None:
                    if self._runs_away():
                        raise RanAway
                    return status.OPTIMAL
                history.check_limits()
                yield self.advance(lower)
                trials = self.method.trials(self.mu)
            elif verdict := self._divergence():
                if not verdict.final:
                    raise RanAway
                return verdict
            else:
                history.check_limits()
                if self._creeps() and (verdict := self.review(self, status.UNFINISHED)) is not status.UNFINISHED:
                    return verdict
                if self.method.first_order and history.iterations in EQUILIBRATE_AT:
                    self._equilibrate()
                origin = run.iterate
                while not (trial := next(trials)).accepted:
                    yield history.write(trial, origin.point, None, run.merit.largest_weight)
                    history.check_time()
                    progress.rejected(trial, origin)
                yield self.advance(run.stabilised(trial))
                self._refuse_ray()
                if not (trial.residuals or self._passes()):
                    progress.accepted(trial, origin, run.iterate)
        return status.OPTIMAL

    def _passes(self) -> bool:
        """Whether the iterate is stationary: for the problem, or for the penalty function that the user fixed."""
        run, residuals = self.run, self.run.iterate.residuals
        if residuals.stationarity > run.tol or (run.merit.steered and not residuals.feasible) or self.trail.interior:
            return False
        # Rounding can pass a dive into a pole for a solution. There the objective has not settled.
        point = run.iterate.point
        settled = abs(self.trail.last_fall) <= SETTLED * abs(point.objective)
        return settled or not degenerate.at_pole(point, run.scale.first_unit)

    def _creeps(self) -> bool:
        """Whether steps with next to no damping have gone on for long, or those of a model that should need one."""
        scale, trail = self.run.scale, self.trail
        direct = self.run.model.affine and self.run.convex and self.method.polish is not None
        if not (scale.enabled and (direct or trail.mu <= UNDAMPED * scale.typical_mu)) or trail.interior:
            return False
        self._undamped += 1
        return self._undamped >= CREEPING and self._undamped.bit_count() == 1

    def _refuse_ray(self) -> None:
        """Raise if the steps keep their length while their gain vanishes, and the ray ahead never rises."""
        run, point = self.run, self.run.iterate.point
        step = self.trail.steady_step(recession.SMALL_GAIN * run.tol)
        if step is None or self.goal or run.model.tape.has_black_box or not run.iterate.residuals.feasible:
            return
        if limit := recession.along(point, step, run.scale.size(point.x), run.tol):
            raise Recedes(status.levels_off(point, limit.direction != 0, limit.value).reason, final=run.convex)

    def _runs_away(self) -> bool:
        run, (point, _, residuals, *_) = self.run, self.run.iterate
        if status.cancelled_far_away(point, residuals.y, run.scale.first_unit):
            return True
        sizes = run.scale.size(point.x), run.scale.first_unit
        return not self.goal and runs_away(point, residuals.y, run.merit.weights, *sizes, run.solver.orderings)

    def _divergence(self) -> Verdict | None:
        run, point = self.run, self.run.iterate.point
        growth = largest(point.x / run.scale.first_unit)
        if growth < status.DIVERGED:
            return None
        if run.iterate.residuals.feasible or self._near_constraints(point):
            return status.diverged(
                point, run.iterate.y, run.scale.first_unit, self.trail.first_objective - point.objective
            )
        if run.merit.steered and growth < status.DIVERGED**2:
            return None
        raise Diverged

    def _near_constraints(self, point: Point) -> bool:
        run = self.run
        return project_repeatedly(point, run.scale.length(point.x) / 2, run.tol, run.scale, run.solver) is not None

    def _follow_scale(self, trial: Trial) -> None:
        run, merit, point = self.run, self.run.merit, trial.point
        if run.scale.follow(point):
            merit.rescale(run.scale)
            merit.raise_penalty_for(trial.y)

    def _equilibrate(self) -> None:
        """Even out the diagonal of the Hessian, where that is at hand."""
        run, (point, y, residuals, _, step) = self.run, self.run.iterate
        if run.scale.enabled and run.model.tape.exact_hessian and not point.matrix_free and run.solver.backend != PROX:
            run.scale.equilibrate(point.hessian(residuals.y).matrix.diagonal())
            run.iterate = run.iterate_at(point, y, step)


def _better(first: Iterate, second: Iterate) -> bool:
    if first.residuals.feasible != second.residuals.feasible:
        return first.residuals.feasible
    a, b = (it.point.objective if first.residuals.feasible else largest(it.point.violations) for it in (first, second))
    return a < b - CLEARLY_BETTER * abs(b)
