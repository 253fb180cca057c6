"""Algorithm 4.1 of Bareilles, Iutzeler and Malick.

    repeat:
        gamma <- gamma / 2
        take the manifold on which the prox of gamma h lands from c(x)
        take an SQP step along it, with least-squares multipliers and a second-order correction
        move there if the objective has not risen

The history's mu is 1 / gamma, for the prox of h in the model's own units.
"""

from __future__ import annotations

import numpy as np

from cvxcomp.errors import OptionError
from cvxcomp.ingredients.evaluation import ROUNDING_LEVEL
from cvxcomp.ingredients.iterate import Ending, Iterate, Trial, Trials
from cvxcomp.ingredients.merit import Merit
from cvxcomp.ingredients.multipliers import least_change, least_squares_multipliers
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model.composite import Composite
from cvxcomp.naming import quote
from cvxcomp.optimality.degenerate import usable
from cvxcomp.outer.base import Face
from cvxcomp.subproblem.active_set import newton_step
from cvxcomp.subproblem.problem import Linearisation, Scaled, Step

OCTAVES = np.arange(12, -40, -1)  # the prox parameters searched for the first, as powers of two
WRONG_SIGN = 1e-9  # of the largest multiplier: more than rounding
SMALLEST_GAMMA = 2.0**-60  # below this, the prox sees no kink that c is not on
LOCAL = 'manifold-newton is a local method, and it stalled from this start; use algorithm="auto", or start nearer.'


def manifold_newton(run: Run) -> Trials:
    model, first = run.model, run.subproblem(0.0).scaled
    rows, factor = (
        first.linearisation.rows,
        first.factor,
    )  # one scale for the whole run, so that gamma keeps its meaning

    def linearised() -> Scaled:
        hard = run.subproblem(0.0).but(weights=np.where(model.objective, 1.0, np.inf))
        return hard.in_units(Linearisation(run.iterate.point, run.scale.unit, rows), factor)

    y = ~model.objective * factor / rows
    gamma = _first_gamma(linearised(), y)
    while (gamma := gamma / 2) > SMALLEST_GAMMA:
        problem = linearised()
        step = _sqp_step(problem, _manifold(problem, y, gamma), gamma, run.solver.orderings)
        if step is not None:
            mu = float(factor / largest(rows[1:]) ** 2 / gamma) if rows.size > 1 else np.nan
            trial = Trial(model.at(run.iterate.point.x + step.d), step.y, mu, kind="newton")
            trial = _judged(trial, run.iterate, run.merit)
            y = step.y * ~model.objective if trial.accepted else y
            yield trial
    return Ending(reason=LOCAL)


def require_manifolds(model: Composite) -> None:
    for term in model.terms:
        if not model.part_of(term).catalogued or model.part_of(term).prox_only:
            raise OptionError(
                f'algorithm="manifold-newton" needs the manifolds of h, and {quote(term.source)} has none. '
                'Choose algorithm="auto".'
            )


def _manifold(problem: Scaled, y: Array, gamma: float) -> Face:
    """That of the prox at c(x). It cannot see a constraint from inside, so those add their multipliers y."""
    return problem.h.identify(problem.c, problem.h.admissible(problem.multipliers(y)) * (y != 0), gamma)


def _first_gamma(problem: Scaled, y: Array) -> float:
    """The smallest gamma with the most structure, among manifolds with no more equations than unknowns."""
    best, most = 1.0, -1
    for gamma in 2.0**OCTAVES:
        count = int(np.count_nonzero(_manifold(problem, y, gamma).compliance == 0))
        if most <= count <= problem.J.shape[1]:
            best, most = gamma, count
        elif count < most:
            return 2 * float(best)  # the first step halves it
    return 1.0


def _sqp_step(problem: Scaled, face: Face, gamma: float, orderings: Orderings) -> Step | None:
    h, linear = problem.h, problem.linearisation
    y = least_squares_multipliers(problem, face, face.gradient, orderings)
    if h.curved:  # the manifold's curvature must be that of these multipliers
        refined = h.identify(problem.c, h.admissible(y), gamma)
        face = refined if np.array_equal(refined.pattern, face.pattern) else face
        y = least_squares_multipliers(problem, face, y, orderings)
    W = linear.point.hessian(y * problem.factor / linear.rows)
    solution = newton_step(problem._replace(B=W.scaled(linear.unit, 1 / problem.factor)), face, y, orderings)
    if solution is None:
        return None
    d, y = solution
    # The prox cannot let go of a piece once it is tied, so a multiplier of the wrong sign has to.
    freed = h.identify(problem.c + problem.J @ d, y)
    wrong = largest(y - h.admissible(y)) > WRONG_SIGN * largest(y)
    if wrong and np.count_nonzero(freed.compliance == 0) < np.count_nonzero(face.compliance == 0):
        return _sqp_step(problem, freed, gamma, orderings)
    trace = linear.model.tape.at(linear.point.x + d * linear.unit)
    if not trace.finite:
        return None
    z = linear.scaled(trace.value)
    there = h.identify(z, h.admissible(y), gamma) if h.curved else face
    if np.array_equal(there.pattern, face.pattern):  # the second-order correction
        equations = there.compliance == 0
        d = (
            d
            + least_change(there.basis.apply(problem.J)[equations], 0 * d, -there.residual(z)[equations], orderings)[0]
        )
    return problem.step(d, y)


def _judged(trial: Trial, iterate: Iterate, merit: Merit) -> Trial:
    """Accepted unless the objective rises, with each constraint weighted above its new multiplier."""
    model, weights = merit.model, merit.finite_weights(trial.y)
    least = model.h.uniform(model.h.least_weights(trial.y))
    weights = np.where(model.objective, weights, np.maximum(weights, 2 * least))
    gain = float(weights @ (iterate.point.values - trial.point.values))
    rounding = ROUNDING_LEVEL * merit.rounding(iterate, trial.y)
    accepted = gain >= -rounding and usable(trial.point, trial.y)
    return trial._replace(accepted=accepted, at_rounding_level=gain <= rounding)
