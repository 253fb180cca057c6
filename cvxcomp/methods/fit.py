"""The method of Levenberg and Marquardt for a large fit, with reweighted residuals under a robust loss.

Its matrix is J' diag(w) J + B + mu D. D is the largest diagonal so far, as in Moré's version, and B is as much of the
remaining curvature as has proved useful. The last steps are so short that they share one factorisation.
"""

from __future__ import annotations

import numpy as np

from cvxcomp.ingredients.evaluation import ROUNDING_LEVEL, too_long, trial_point
from cvxcomp.ingredients.iterate import Cause, Ending, Refusal, Trial, Trials
from cvxcomp.ingredients.reweighting import NEAR_FALL, STILL_FALL, LeftOut
from cvxcomp.ingredients.rules import POOR, Nielsen
from cvxcomp.ingredients.run import Run
from cvxcomp.inner import noise
from cvxcomp.linalg.arrays import ROUNDING, TINY, Array, largest, take_rows
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.optimality.residuals import CLEARLY_OFF, Residuals
from cvxcomp.optimality.status import within_noise
from cvxcomp.subproblem.normal import Answer, NormalEquations
from cvxcomp.subproblem.problem import Subproblem

FIRST_MU = 1e-8  # the bending of a long chain of poses has about this share of the diagonal
MOST_TESTS, MOST_REJECTIONS = 5, 15  # that fail, before SQP steps take over
SHORT_OF_BENDS = 0.03  # of the sizes of the variables: over such a step, a smooth function is nearly a parabola
MOST_MU = 1e6  # a step that is still too long for a Python function is forced by the constraints
STUCK = 0.9  # of the last error: at rounding level, a step that leaves more has ended the progress


def fit_steps(run: Run, mu_min: float) -> Trials:
    """Steps until one passes the test, or they lead no further."""
    model, rule, mu, D = run.model, Nielsen(), max(FIRST_MU, mu_min), np.zeros(run.model.n)
    rest = LeftOut(not model.h.scalar.quadratic[model.smooth][1:].all(), model.tape.exact_hessian)
    normal, B, gradient, tests, rejections = None, None, _gradient(run.iterate.point, True), 0, 0
    while tests < MOST_TESTS and rejections < MOST_REJECTIONS and not rest.wanting:
        origin, y = run.iterate.point, run.iterate.y
        if normal is None or (normal.point is not origin and not rest.serves):
            normal = NormalEquations(origin, run.scale.unit, run.solver.orderings)
            D = np.maximum(D, normal.diagonal)
        B = B if rest.serves else rest.matrix(normal, y)
        plain = B is None and normal.point is origin
        problem = Subproblem(run.iterate.linearisation, origin.c, run.merit.weights, run.merit.weights, mu, D, B)
        answer = normal.step(problem, y, gradient)
        if answer and mu < MOST_MU and too_long(run.iterate, answer.d, run.scale):  # this costs no call
            mu *= 2
            continue
        trial = _trial(run, problem, answer) if answer else None
        if trial and trial.ratio < POOR and _meets_noise(run, trial):
            normal, rest.serves = None, False
            gradient = _gradient(point := model.at(origin.x), True)
            yield Trial(
                point, y, kind="return", residuals=_rough_residuals(point, point, y, gradient, run.scale, run.tol)
            )
            continue
        if plain and trial and answer and trial.ratio < POOR and trial.point.finite:
            trial = _corrected(run, normal, problem, answer, trial)
        if trial and rule.accepts(trial):
            rest.succeeded(normal, trial)
            mu, rejections = mu if rest.serves else max(rule.next_mu(trial, True), mu_min), 0
            gradient = _gradient(trial.point, not rest.serves)
            trial = _judged(run, trial, normal.point if rest.serves else trial.point, gradient)
            tests += trial.residuals is None
            yield trial
            if trial.at_rounding_level and (verdict := within_noise(trial.point, run.iterate.residuals)):
                return Ending(Cause.VERDICT, verdict)
            if tests and not model.tape.exact_hessian and trial.at_rounding_level:  # SQP steps would only spend calls
                return Ending()
            continue
        if plain and not trial and normal.others.size:  # the linearised constraints cannot be met
            break
        mu = mu if not plain else rule.next_mu(trial, False) if trial else rule.raised(mu)
        rest.failed(normal, trial)
        rejections += 1
        if trial:
            yield trial.judged(False)
    return Ending(Cause.SLOW)


def _judged(run: Run, trial: Trial, near: Point, gradient: Array) -> Trial:
    """An accepted trial with its multipliers, and with rough residuals unless it is worth the test."""
    point, after = trial.point, abs(trial.after)
    y = np.where(run.model.smooth, point.slopes, trial.y)
    if _is_far(trial):
        return trial._replace(y=y, residuals=_residuals(point, y, min(trial.predicted / after, 1.0) ** 0.5, run.scale))
    rough = _rough_residuals(point, near, y, gradient, run.scale, run.tol)
    stuck = trial.at_rounding_level and rough.error > STUCK * run.iterate.residuals.error
    stuck = stuck and not within_noise(point, rough)
    return trial._replace(y=y, residuals=None if rough.error <= run.tol or stuck else rough)


def residuals_of_start(point: Point, scale: Scale, tol: float) -> Residuals | None:
    """Rough ones, if they show that a fit does not start where its gradient is zero."""
    rough = _rough_residuals(point, point, point.slopes, _gradient(point, True), scale, tol)
    return rough if rough.error > CLEARLY_OFF * tol else None


def _gradient(point: Point, by_jacobian: bool) -> Array:
    """That of the smooth terms."""
    return point.pull(point.slopes) if by_jacobian else point.trace.pull(point.slopes)


def _trial(run: Run, problem: Subproblem, answer: Answer, corrected: Array | None = None) -> Trial:
    origin, merit, (d, y, predicted) = run.iterate.point, run.merit, answer
    merit.cover(y)
    weights, point = merit.finite_weights(y), trial_point(run.iterate, d if corrected is None else corrected, run.scale)
    if (others := np.flatnonzero(~run.model.smooth)).size:
        there = origin.h.scalar.restricted(others).values(origin.c[others] + take_rows(origin.J, others) @ d)
        predicted += float(weights[others] @ (origin.values[others] - there))
    before, after = float(weights @ origin.values), float(weights @ point.values)
    length, proximal = run.model.layout.length(point.x - origin.x), float(problem.metric @ d**2) / 2
    trial = Trial(point, y, problem.mu, before, after, predicted, length, before - after, proximal, kind="gauss-newton")
    noisy = noise.noisiest(run.model.tape) is not None
    if noisy or predicted <= STILL_FALL * abs(before) or largest(d / run.scale.size(origin.x)) <= STILL_FALL:
        errors = ROUNDING * (origin.push_sizes(np.abs(origin.x)) + origin.trace.magnitude)
        rounding = ROUNDING_LEVEL * (float(np.abs(y) @ errors) + origin.own_rounding)
        if noisy:
            errors = noise.in_outputs(origin.trace)
            rounding += float(np.linalg.norm(y * errors) + origin.stiffness @ errors**2)
        if abs(predicted) <= rounding and after <= before + ROUNDING_LEVEL * rounding:
            trial = trial._replace(predicted=abs(predicted), actual=abs(predicted), at_rounding_level=True)
    with noise.rough_slopes(run.model.tape, _is_far(trial)):
        admitted = point.finite and (trial.actual < 0 or run.admits(origin, point))
    return trial if admitted else trial.refused(Refusal.UNDEFINED)


def _is_far(trial: Trial) -> bool:
    """Whether a step has gained too much to end near a solution, and has not hit zero either."""
    after = abs(trial.after)
    return (
        trial.predicted > NEAR_FALL * after and after > NEAR_FALL**2 * abs(trial.before) and not trial.at_rounding_level
    )


def _meets_noise(run: Run, trial: Trial) -> bool:
    """Whether a short step has failed on noise that was not known. Slopes are then taken over longer steps."""
    origin = run.iterate.point
    short = trial.point.finite and largest((trial.point.x - origin.x) / run.scale.size(origin.x)) <= SHORT_OF_BENDS
    return short and noise.measure(origin.trace, trial.point.trace)


def _corrected(run: Run, normal: NormalEquations, problem: Subproblem, answer: Answer, trial: Trial) -> Trial:
    """The better of a trial and its second-order correction, which bends the step along a curved valley."""
    origin = normal.point
    shifted = problem.but(c=trial.point.c - origin.push(answer.d))
    again = normal.step(shifted, answer.y, origin.pull(origin.slopes + normal.weights * (shifted.c - origin.c)))
    if not again or problem.metric @ (again.d - answer.d) ** 2 > problem.metric @ answer.d**2:
        return trial
    return max(trial, _trial(run, problem, answer, again.d), key=lambda candidate: candidate.actual)


def _rough_residuals(point: Point, near: Point, y: Array, gradient: Array, scale: Scale, tol: float) -> Residuals:
    """Each entry of the gradient beside its terms, which is the main part of the test. J is taken at a point `near`."""
    others, rounding = ~point.model.smooth, ROUNDING * (near.push_sizes(scale.size(point.x)) + near.trace.magnitude)
    terms = near.pull_sizes(np.abs(y) + point.stiffness * rounding / tol)
    error = largest((gradient + point.pull(y * others) if others.any() else gradient) / (terms + TINY))
    return _residuals(point, y, error, scale)


def _residuals(point: Point, y: Array, error: float, scale: Scale) -> Residuals:
    """Those of a point that is not tested."""
    held, violations = (point.stiffness != 0) | ((y != 0) & ~point.model.smooth), point.violations / scale.rows
    return Residuals(
        y, error, largest(violations), violations, np.int8(1) - held, np.zeros(y.size), not violations.any()
    )
