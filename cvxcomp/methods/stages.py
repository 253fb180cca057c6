"""Taking the stages of a plan in turn."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from math import inf

from cvxcomp.ingredients.curvature import Curvature
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.rules import StepRule
from cvxcomp.ingredients.run import Run
from cvxcomp.methods import barrier_phase
from cvxcomp.methods.auto import auto, newton_polish
from cvxcomp.methods.plan import Kind, Plan
from cvxcomp.methods.proximal_newton import ProximalNewton
from cvxcomp.subproblem.choice import PROX, general_choice, needs_prox

WARM_SHARE = 1e-6  # of the first mu, for a start on a known manifold
SLOW_ITERATIONS = 12  # of prox steps without a tenfold gain in stationarity
FACTORED_UP_TO = 5000  # variables; beyond this, dense Newton systems do not fit
NEARLY_SOLVED = 1e-5  # the KKT residual from which SQP no longer gives way to the path
MORE_PATIENT = 4  # times as many trials, in SQP's next turn
AFTER_A_PATH = 8  # times fewer trials, on a model where the path has proved itself

ConvexSolve = Callable[[], Trial | None]


class Stages:
    """How far a run has come in its plan. The driver calls `trials` anew after each remedy; no stage is repeated."""

    def __init__(
        self,
        run: Run,
        plan: Plan,
        rule: StepRule,
        curvature: Curvature,
        mus: tuple[float, float],
        convex_solve: ConvexSolve,
    ) -> None:
        self._run, self._rule, self._curvature, self._convex_solve = run, rule, curvature, convex_solve
        self._least_mu, self._first_mu = mus
        self._waiting = deque(stage.kind for stage in plan.stages if stage.kind in (Kind.CONVEX, Kind.PATH))
        self._patience, self._identified = plan.patience, plan.warm
        self._by_prox = ProximalNewton(run) if plan.stages[0].kind is Kind.PROX else None
        self._path_ended_well = False

    def trials(self, mu: float) -> Iterator[Trial]:
        if self._by_prox and self._run.solver.backend == PROX:
            yield from _while_fast(self._run, self._by_prox.trials())
            self._run.solver.adopt(general_choice(self._run.model))
        while True:
            kind = self._waiting.popleft() if self._waiting else Kind.SQP
            if kind is Kind.CONVEX:
                self._identified = True
                if trial := self._convex_solve():
                    yield trial
                    mu = self._least_mu
            elif kind is Kind.PATH:
                ended_well = yield from barrier_phase.follow(self._run, self.polish, self._path_ended_well)
                self._identified = self._path_ended_well = ended_well
                mu = self._first_mu * (WARM_SHARE if ended_well else 1.0)
            else:
                yield from self._sqp_while_patient(mu)
                self._waiting.append(Kind.PATH)
                self._patience *= MORE_PATIENT

    def polish(self) -> Trial | None:
        if self._by_prox and self._run.solver.backend == PROX:
            return self._by_prox.polish()
        return newton_polish(self._run, self._least_mu, self._curvature)

    def _sqp_while_patient(self, mu: float) -> Iterator[Trial]:
        run, identified, self._identified = self._run, self._identified, True
        limit = self._patience / AFTER_A_PATH if self._path_ended_well else self._patience
        for count, trial in enumerate(auto(run, self._rule, mu, self._curvature, identified), 1):
            yield trial
            if run.iterate.residuals.error <= NEARLY_SOLVED or run.merit.dependent:
                limit = inf
            if count >= limit:
                return


def _while_fast(run: Run, trials: Iterator[Trial]) -> Iterator[Trial]:
    """Prox steps, until they turn slow on a model that the general method could take."""
    model, record, waited = run.model, float("inf"), 0
    fits = model.n <= FACTORED_UP_TO or not (model.h.curved or model.tape.has_dense_data)
    while waited <= SLOW_ITERATIONS or not (fits and run.solver.choice.automatic) or needs_prox(model):
        yield next(trials)
        error = run.iterate.residuals.stationarity
        record, waited = (error, 0) if error < record / 10 else (record, waited + 1)
