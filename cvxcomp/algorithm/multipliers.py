"""Takeuchi's method as the whole algorithm, for a convex f(x) + phi(E x). One iteration is one of his."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cvxcomp.algorithm.method import Method, Stalled
from cvxcomp.algorithm.state import Move, State
from cvxcomp.algorithm.trial import BLIND
from cvxcomp.errors import OptionError
from cvxcomp.linalg.arrays import Array
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.composite import Composite
from cvxcomp.naming import quote
from cvxcomp.subproblem.pmm import FIRST_GAMMA, ProximalMultipliers, Smooth

ADVICE = 'Choose algorithm="auto", with solver="pmm" if you like.'


class Multipliers(Method):
    """f is the sum of the smooth terms whose rows of c are not affine. The history's mu is 1 / c_k."""

    def __init__(self, model: Composite) -> None:
        for term in model.terms:
            if not model.part_of(term).convex or not (term.affine or model.smooth[term.rows].all()):
                raise OptionError(
                    'algorithm="pmm" needs a smooth convex function plus convex terms of affine expressions, '
                    f"and the {term.name} term {quote(term.source)} is not one. {ADVICE}"
                )
        self.unit: Array | None = None
        self.method: ProximalMultipliers | None = None

    def restart(self) -> None:
        self.method = None

    def step(self, state: State) -> Move:
        if self.method is None or self.unit is not state.scale.unit:  # a renewed scale rebalances the method
            self.method, self.unit = (
                self._start(state, self.method.gamma if self.method else FIRST_GAMMA),
                state.scale.unit,
            )
        method = self.method
        gamma = method.gamma
        method.iterate()
        state.solver.count += 1
        if not method.convex:
            raise OptionError(
                f'algorithm="pmm" needs a convex objective, and this one has negative curvature. {ADVICE}'
            )
        step = method.problem.step(method.d, method.y)
        point = state.model.at(self.origin + step.d)
        if not (point.finite and point.trace.differentiable):
            raise Stalled
        prices = state.prices(step.y)
        blind = abs(state.merit(state.point, prices) - state.merit(point, prices)) <= BLIND * state.noise(prices)
        y = np.where(state.model.linear, step.y, state.model.h.smooth_slope(point.c))
        return Move(point, y, "pmm", replace(step, d=point.x - state.point.x), gamma, blind=blind)

    def _start(self, state: State, gamma: float) -> ProximalMultipliers:
        model, whole = state.model, state.subproblem(0.0)
        standard = whole.standard
        problem = replace(whole, weights=np.where(model.linear, whole.weights, 0.0))
        problem_ = problem.in_frame(standard.frame, standard.factor, fixed=True)
        self.origin, unit, factor = state.point.x, standard.frame.unit, standard.factor

        def gradient(d: Array) -> Array:
            if model.affine:
                return np.zeros(d.size)
            trace = model.tape.at(self.origin + unit * d)
            slopes = model.h.smooth_slope(trace.value) * ~model.linear
            return trace.pull(slopes) * unit / factor if trace.differentiable else np.full(d.size, np.nan)

        def hessian(d: Array) -> Hessian:
            if model.affine:
                return standard.B
            trace = model.tape.at(self.origin + unit * d)
            stiffness = model.h.stiffness(trace.value) * ~model.linear
            W = trace.hessian(model.h.smooth_slope(trace.value) * ~model.linear)
            return W.plus(trace.jacobian[stiffness > 0], stiffness[stiffness > 0]).scaled(unit, 1 / factor)

        y = problem_.multipliers(state.y)
        return ProximalMultipliers(problem_, Smooth(gradient, hessian), y, state.solver.workspace.orderings, gamma)
