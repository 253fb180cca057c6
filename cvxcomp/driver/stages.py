"""The method of `auto` and `barrier`: the stages of a plan, in turn."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from functools import partial
from math import inf

from cvxcomp.barrier.stage import barrier
from cvxcomp.ingredients.iterate import Cause, Ending, Trial, Trials
from cvxcomp.ingredients.run import Run
from cvxcomp.methods import presets
from cvxcomp.methods.auto import auto, newton_polish
from cvxcomp.methods.fit import fit_steps
from cvxcomp.methods.plan import Kind, Plan
from cvxcomp.methods.presets import Method
from cvxcomp.methods.proximal_newton import ProximalNewton
from cvxcomp.methods.settings import Settings
from cvxcomp.methods.sqp import convex_subproblem
from cvxcomp.methods.warm import newton_steps
from cvxcomp.model.point import Point
from cvxcomp.subproblem.choice import general_choice

WARM_SHARE = 1e-6  # of the first mu, for a start on a known manifold
SLOW_ITERATIONS = 12  # of prox steps without a tenfold gain in stationarity
NEARLY_SOLVED = 1e-5  # of the error, or of a fit's first residuals: from here SQP no longer gives way to the path
POLISHED = 1e-10  # of the error: what rounding leaves after full Newton steps have converged
AFTER_A_PATH = 8  # times fewer trials, on a model where the path has proved itself


class Stages:
    """How far a run has come in its plan. The driver calls `trials` anew after each remedy; no stage is repeated.

    `keeping` counts the attempts of phase one that have ended in a trap.
    """

    def __init__(self, run: Run, s: Settings, plan: Plan, convex_solve: Callable[[], Trial | None], keeping: int):
        self._run, self._plan, self._convex_solve = run, plan, convex_solve
        self._barrier = partial(barrier, run, self.polish, attempt=keeping, seed=s.seed)
        self._rule, self._first_mu, self._curvature = presets.with_curvature(run, s)
        self._least_mu = presets.mu_min(s)
        self._waiting = deque(stage.kind for stage in plan.stages if stage.kind not in (Kind.PROX, Kind.SQP))
        self._patience, self._identified, self._path_arrived = plan.patience, plan.warm, False
        self._converged: Point | None = None  # where full Newton steps have left nothing to polish
        self._fitting = plan.first is Kind.FIT
        self._by_prox = ProximalNewton(run) if plan.first is Kind.PROX else None

    def method(self) -> Method:
        run, mu = self._run, max(self._least_mu, WARM_SHARE * self._first_mu) if self._plan.warm else self._first_mu
        if self._by_prox:
            return Method(self.trials, mu, partial(run.subproblem, presets.MU), polish=self.polish)
        return Method(self.trials, mu, partial(convex_subproblem, run, mu, self._curvature), polish=self.polish)

    def trials(self, mu: float) -> Trials:
        if self._by_prox:
            if (ending := (yield from self._prox_steps(self._by_prox))).cause is not Cause.SLOW:
                return ending
            self._by_prox = None
            self._run.solver.adopt(general_choice(self._run.model))
        while True:
            kind = self._waiting.popleft() if self._waiting else Kind.SQP
            if kind is Kind.CONVEX:
                self._identified = True
                if trial := self._convex_solve():
                    yield trial
                    mu = self._least_mu
            elif kind is Kind.NEWTON:
                for trial in newton_steps(self._run, self._least_mu, self._curvature):
                    self._converged = trial.point if trial.kind == "newton" and not trial.residuals else None
                    yield trial
            elif kind is Kind.FIT:
                self._fitting = True
                if (ending := (yield from fit_steps(self._run, self._least_mu))).cause is not Cause.SLOW:
                    self._waiting.appendleft(kind)  # a remedy may let it go on
                    return ending
                self._fitting, self._identified, mu = False, True, WARM_SHARE * self._first_mu
            elif kind is Kind.PATH:
                ending = yield from self._barrier(resumed=self._path_arrived)
                if ending.cause not in (Cause.IDENTIFIED, Cause.STALL):
                    return ending
                self._identified = self._path_arrived = ending.cause is Cause.IDENTIFIED
                mu = self._first_mu * (WARM_SHARE if self._path_arrived else 1.0)
            else:
                yield from self._sqp_steps(mu)
                self._waiting.append(Kind.PATH)
                self._patience = inf

    def polish(self) -> Trial | None:
        if self._fitting:
            return None
        if self._run.iterate.point is self._converged and self._run.iterate.residuals.error <= POLISHED:
            return None
        return self._by_prox.polish() if self._by_prox else newton_polish(self._run, self._least_mu, self._curvature)

    def _prox_steps(self, method: ProximalNewton) -> Trials:
        """Until they turn slow, if another stage follows."""
        record, waited = inf, 0
        for trial in method.trials():
            yield trial
            error = self._run.iterate.residuals.stationarity
            record, waited = (error, 0) if error < record / 10 else (record, waited + 1)
            if waited > SLOW_ITERATIONS and len(self._plan.stages) > 1:
                return Ending(Cause.SLOW)
        return Ending()

    def _sqp_steps(self, mu: float) -> Trials:
        """Until the plan's patience is used up."""
        run, identified, self._identified = self._run, self._identified, True
        left = self._patience / AFTER_A_PATH if self._path_arrived else self._patience
        trials = auto(run, self._rule, mu, self._curvature, identified)
        first = run.iterate.point.objective
        while left > 0:
            yield next(trials)
            point, _, residuals, *_ = run.iterate
            fitted = residuals.feasible and 0 <= point.objective < NEARLY_SOLVED**2 * first
            left = inf if residuals.error <= NEARLY_SOLVED or fitted or run.merit.dependent else left - 1
        return Ending(Cause.SLOW)
