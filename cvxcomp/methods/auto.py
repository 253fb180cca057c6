"""The default algorithm: SQP steps to find the manifold, and Newton steps along it.

While the manifold stays put and its multipliers are valid, no subproblem is solved at all.

Each iteration first tries Newton's step on the last manifold, which it corrects a few times if the step crosses a kink
or a multiplier has the wrong sign. Failing that it takes an SQP step, tries Newton's on the manifold which that has
identified, and keeps the better one. On curved manifolds that step is damped in proportion to the error, so that it
also converges where solutions are not isolated.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import numpy as np

from cvxcomp.errors import SubproblemFailure
from cvxcomp.ingredients.correction import corrected
from cvxcomp.ingredients.curvature import Curvature
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.rules import StepRule
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.methods.sqp import convex_subproblem
from cvxcomp.subproblem.active_set import fits, spectral_work
from cvxcomp.subproblem.choice import INTERIOR, PMM
from cvxcomp.subproblem.problem import MANY_VARIABLES, Step, Subproblem
from cvxcomp.subproblem.solver import Solver

HALVINGS = 3  # of a rejected step, before a large subproblem is solved again with a larger mu
DAMPING = 1e-2  # times the KKT residual, which keeps the rate quadratic
FLAT_DAMPINGS = (1.0, 100.0)  # the same, in turn, where an undamped step near a solution fails
SOME_DECREASE = 1e-4  # of the predicted decrease: makes a trial worth showing to the rule


def auto(run: Run, rule: StepRule, mu: float, curvature: Curvature, identified: bool) -> Iterator[Trial]:
    """`identified` says that the first multipliers already point to a manifold."""
    model, fresh = run.model, True
    # From a cold start, Newton's method does not guess the manifold of a semidefinite program.
    guesses = model.n < MANY_VARIABLES and not (model.affine and model.h.curved and spectral_work(model.h, model.n))
    identified |= (guesses and run.solver.choice.automatic) or bool(model.smooth.all())
    while True:
        W = curvature.hessian(run.iterate, run.scale)
        trial = _newton_trial(run, run.newton(run.subproblem(mu, W), steer=fresh)) if identified else None
        trial = trial or _indefinite_trial(run, mu, W) or _convex_trial(run, mu, curvature)
        accepted = fresh = rule.accepts(trial)
        mu, identified = rule.next_mu(trial, accepted), True
        checked = trial.kind == "newton" and curvature.exact
        curvature.learn(trial := trial._replace(accepted=accepted, inertia_checked=checked))
        yield trial
        if not accepted and (part := _backtracked(run, trial)):
            accepted = fresh = rule.accepts(part)
            mu = max(mu, rule.next_mu(part, accepted))
            yield part.judged(accepted)


def newton_polish(run: Run, mu: float, curvature: Curvature) -> Trial | None:
    """An all but undamped Newton step near a solution, unless it raises the merit function.

    On a curved h the solution is often not isolated. A damping of the order of the error keeps the rate there.
    """
    trial, error = _polishing_step(run, mu, curvature), run.iterate.residuals.error * run.scale.typical_mu
    for damping in FLAT_DAMPINGS if run.model.h.curved else ():
        trial = trial or _polishing_step(run, max(mu, damping * error), curvature)
    return trial


def _polishing_step(run: Run, mu: float, curvature: Curvature) -> Trial | None:
    W = curvature.hessian(run.iterate, run.scale)
    step = run.solver.newton(run.subproblem(mu, W), run.iterate.y, rounds=3)
    if step is None:
        return None
    trial = run.evaluate(step)
    if not trial.at_rounding_level and trial.actual < 0:
        trial = corrected(run, step, partial(_on_manifold, run.solver, False))
    if not trial.at_rounding_level and trial.actual < 0:
        return None
    return trial._replace(kind="newton", value_function=np.nan, inertia_checked=curvature.exact)


def _newton_trial(run: Run, step: Step | None) -> Trial | None:
    if step is None:
        return None
    trial = corrected(run, step, partial(_on_manifold, run.solver, not run.model.h.catalogued))
    return trial._replace(kind="newton", value_function=np.nan) if _descends(trial) else None


def _indefinite_trial(run: Run, mu: float, W: Hessian) -> Trial | None:
    """The SQP step with the Hessian as it is. Making a large sparse one convex distorts it too much."""
    backend = run.solver.backend
    able = backend == INTERIOR or (backend == PMM and not fits(run.subproblem(mu).scaled))
    if run.model.n >= MANY_VARIABLES and able and W.norm() > 0:
        with suppress(SubproblemFailure):
            step = run.solve(run.subproblem(mu, W).but(indefinite=True), guess=False)
            trial = corrected(run, step, partial(_on_manifold, run.solver, True))
            return trial._replace(kind="sqp", value_function=np.nan) if _descends(trial) else None
    return None


def _convex_trial(run: Run, mu: float, curvature: Curvature) -> Trial:
    """The SQP step, or Newton's on the manifold that it identifies if that is better."""
    model, W = run.model, curvature.hessian(run.iterate, run.scale)
    step = run.solve(convex_subproblem(run, mu, curvature), guess=False)
    trial = corrected(run, step, partial(_on_manifold, run.solver, step.problem.B is not W or not model.h.catalogued))
    if (model.n < MANY_VARIABLES or W.norm() > 0) and not (model.affine and model.h.convex):
        better = _newton_trial(run, run.solver.newton(run.subproblem(mu, W), step.y, step.z))
        # A curved h hides curvature from the SQP step. If the solution is not isolated, Newton's needs damping.
        least = DAMPING * min(run.iterate.residuals.error, 1.0) * run.scale.typical_mu if model.h.curved else 0.0
        if better is None and least > mu:
            better = _newton_trial(run, run.solver.newton(run.subproblem(least, W), step.y, step.z))
        if better and better.actual >= trial.actual and better.ratio >= SOME_DECREASE:
            return better
    return trial._replace(kind="sqp")


def _backtracked(run: Run, trial: Trial) -> Trial | None:
    """A fraction of a rejected step, where that costs much less than another subproblem."""
    if run.model.n < MANY_VARIABLES or run.merit.fixed == np.inf or (step := trial.step) is None:
        return None
    y, c = run.iterate.y, run.iterate.point.c
    for t in 0.5 ** np.arange(1, HALVINGS + 1):
        part = run.evaluate(Step(step.problem.but(B=None), t * step.d, y + t * (step.y - y), c + t * (step.z - c)))
        if part.predicted > 0 and part.ratio >= SOME_DECREASE:
            return part._replace(kind=trial.kind, step=None, value_function=np.nan)
    return None


def _on_manifold(solver: Solver, or_whole: bool, problem: Subproblem, last: Step, needed: bool) -> Step | None:
    """A correction on the step's own manifold. With `or_whole`, a needed one may cost a subproblem."""
    step = solver.newton(problem, last.y, last.z)
    return solver.solve(problem, last.y, guess=False) if step is None and needed and or_whole else step


def _descends(trial: Trial) -> bool:
    return trial.predicted > 0 or trial.at_rounding_level
