"""Takeuchi's proximal method of multipliers as the whole algorithm, for a convex f(x) + phi(E x).

f is the sum of the smooth terms whose rows of c are not affine. One trial is one of his iterations, which
`subproblem/pmm.py` carries out. The history's mu is 1 / c_k.
"""

from __future__ import annotations

import numpy as np

from cvxcomp.errors import OptionError
from cvxcomp.ingredients.evaluation import ROUNDING_LEVEL
from cvxcomp.ingredients.iterate import Ending, Trial, Trials
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import Array
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.composite import Composite
from cvxcomp.naming import quote
from cvxcomp.subproblem.pmm import FIRST_GAMMA, ProximalMultipliers, Smooth
from cvxcomp.subproblem.problem import Scaled

ADVICE = 'Choose algorithm="auto", with solver="pmm" if you like.'


def pmm(run: Run) -> Trials:
    model, merit, gamma = run.model, run.merit, FIRST_GAMMA
    while True:
        origin, unit, whole = run.iterate.point.x, run.scale.unit, run.subproblem(0.0)
        phi = whole.but(weights=np.where(model.linear, whole.weights, 0.0))
        problem = phi.in_units(whole.scaled.linearisation, whole.scaled.factor)
        y = problem.multipliers(run.iterate.y)
        method = ProximalMultipliers(problem, _smooth_part(problem), y, run.solver.orderings, gamma)
        while unit is run.scale.unit:  # a renewed scale rebalances the method
            mu = method.gamma
            method.iterate()
            run.solver.tally.solved += 1
            if not method.convex:
                raise OptionError(
                    f'algorithm="pmm" needs a convex objective, and this one has negative curvature. {ADVICE}'
                )
            step, gamma, last = problem.step(method.d, method.y), method.gamma, run.iterate
            point = model.at(origin + step.d)
            if not point.differentiable:
                return Ending()
            change = abs(merit.value(last.point, step.y) - merit.value(point, step.y))
            rounded = change <= ROUNDING_LEVEL * merit.rounding(last, step.y)
            y = np.where(model.linear, step.y, point.slopes)
            yield Trial(point, y, mu, step=step._replace(d=point.x - last.point.x), at_rounding_level=rounded)


def require_convex_terms(model: Composite) -> None:
    for term in model.terms:
        if not (model.smooth[term.rows].all() or (term.affine and term.outer().convex)):
            raise OptionError(
                'algorithm="pmm" needs a smooth convex function plus convex terms of affine expressions, '
                f"and the {term.name} term {quote(term.source)} is not one. {ADVICE}"
            )


def _smooth_part(problem: Scaled) -> Smooth:
    """The derivatives of f, in the units of a scaled problem."""
    linear, factor = problem.linearisation, problem.factor
    model, origin, unit = linear.model, linear.point.x, linear.unit

    def gradient(d: Array) -> Array:
        if model.affine:
            return np.zeros(d.size)
        trace = model.tape.at(origin + unit * d)
        slopes = model.h.smooth_slope(trace.value) * ~model.linear
        return trace.pull(slopes) * unit / factor if trace.differentiable else np.full(d.size, np.nan)

    def hessian(d: Array) -> Hessian:
        if model.affine:
            return problem.B
        trace = model.tape.at(origin + unit * d)
        stiffness = model.h.stiffness(trace.value) * ~model.linear
        W = trace.hessian(model.h.smooth_slope(trace.value) * ~model.linear)
        W = W if model.h.convex else model.h.bends(trace.value).added_to(W, trace.jacobian)
        return W.plus(trace.jacobian[stiffness > 0], stiffness[stiffness > 0]).scaled(unit, 1 / factor)

    return Smooth(gradient, hessian)
