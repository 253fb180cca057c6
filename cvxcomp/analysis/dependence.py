"""How the Parameters change a solution's optimality conditions while x stays where it is.

Most have slots on the tape, which differentiates them exactly and all at once. One that the split reads as a
constant, such as an exponent or a threshold of h, is differenced instead, at two evaluations for each entry.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import Any

import numpy as np

from cvxcomp.analysis.manifold_system import Change, ManifoldSystem
from cvxcomp.atoms.differences import second_difference, shortening
from cvxcomp.driver.cache import Splits
from cvxcomp.driver.solution import Solution, parameters_at
from cvxcomp.driver.solve import warn
from cvxcomp.errors import DerivativeError, DerivativeWarning
from cvxcomp.inner.graph import Factor
from cvxcomp.inner.operator import Operator
from cvxcomp.inner.tape import Trace
from cvxcomp.linalg.arrays import Array, dense, largest
from cvxcomp.model.parameters import OfParameters, flat, mirrored, parameters_in
from cvxcomp.model.point import Point
from cvxcomp.model.terms import Role

STEP = 1e-5  # of a Parameter's size, for central differences
NOISY_STEP = 1e-4  # where the slopes are differences too
ABRUPT = 1e-2  # a second difference, relative to the values, at which the first is no slope
SHARP = 1e-9  # of its argument: a prox this short gives a subgradient there

Changes = dict[int, Array]  # column-major, by the id of a Parameter


def difference(function: Callable[[], Sequence[Array]], setting: Any, changes: Changes, step: float) -> list[Array]:
    """The central difference of a function of the Parameters, along some changes in them."""
    moving = [(p, dense(p.value), changes[id(p)].reshape(p.shape, order="F")) for p, _ in setting if id(p) in changes]
    sizes = ((np.where(v != 0, np.abs(v), largest(v) or 1.0), d) for _, v, d in moving)
    t = step / (max((largest(d / size) for size, d in sizes), default=0.0) or 1.0)
    t = 2.0 ** round(np.log2(t))  # so that even a short step is added to a large value exactly

    @cache
    def at(t: float) -> Sequence[Array]:
        with parameters_at([(parameter, value + t * d) for parameter, value, d in moving]):
            return function()

    def bend(share: float) -> float:
        """That of the first result, which holds values. The others may hold slopes, which are near zero."""
        return second_difference(*(at(sign * share * t)[0] for sign in (1, 0, -1)))

    if bend(share := shortening(bend)) > ABRUPT:
        warn(
            f"The model changes abruptly with {moving[0][0].name()}, so its derivative by differences may be wrong.",
            DerivativeWarning,
        )
    t *= share
    return [(ahead - behind) / (2 * t) for ahead, behind in zip(at(t), at(-t), strict=True)]


def unit_changes(parameter: Any) -> Iterator[Array]:
    """One for each entry. In a symmetric Parameter, an entry shares its change with its mirror image."""
    for k in range(parameter.size):
        change = np.zeros(parameter.size)
        change[k] = 1.0
        yield mirrored(parameter, change)


class Dependence:
    """It is built, and used, while the Parameters hold the solution's values."""

    def __init__(self, solution: Solution, point: Point, weights: Trace | None, system: ManifoldSystem) -> None:
        self.solution, self.point, self.weights, self.system = solution, point, weights, system
        model, tape = point.model, point.model.tape
        self._splits = Splits(solution.objective, solution.constraints)
        traces = [point.trace, *([weights] if weights else [])]
        self._slots = [(t, t.tape.place(op), OfParameters(op.node)) for t in traces for op in t.tape.parameters]
        self._slots = [slot for slot in self._slots if slot[2].leaves]
        self._factors = [(f, OfParameters(f.node)) for f in model.graph.factors if self._on_tape(f)]
        baked = [*model.graph.baked, *(f.node for f in model.graph.factors if not self._on_tape(f))]
        sources = [slot[2] for slot in self._slots] + [source for _, source in self._factors]
        baked += [leaf for source in sources if not source.exact for leaf in source.leaves]
        everything = [p for p, _ in solution.setting]
        self.differenced = {id(p) for p in (parameters_in(*baked) if tape.exact_hessian else everything)}
        self._step = NOISY_STEP if tape.has_black_box else STEP
        self._per_weight = self._subgradients_per_weight() if weights else None

    def push(self, changes: Changes) -> Change:
        exact = {key: change for key, change in changes.items() if key not in self.differenced}
        total = self._push_exactly(exact)
        if rest := {key: change for key, change in changes.items() if key in self.differenced}:
            return Change._make(map(operator.add, total, self._push_by_differences(rest)))
        return total

    def pull(self, weights: Change, parameters: Sequence[Any]) -> Changes:
        gradients = {id(p): np.zeros(p.size) for p in parameters if id(p) not in self.differenced}
        if gradients:
            self._pull_exactly(weights, gradients)
        for p in parameters:
            if id(p) in self.differenced:
                changes = (self._push_by_differences({id(p): change}) for change in unit_changes(p))
                gradients[id(p)] = np.array([weights.dot(change) for change in changes])
        return {id(p): mirrored(p, gradients[id(p)]) for p in parameters}

    def _push_exactly(self, changes: Changes) -> Change:
        trace, y, model = self.point.trace, self.solution.y, self.point.model
        inputs = {id(t): np.zeros(t.tape.first) for t in (trace, self.weights) if t}
        for t, place, source in self._slots:
            if source.exact:
                inputs[id(t)][place] = source.push(changes)
        seed = np.zeros(trace.tape.size)
        for factor, source in self._factors:
            dA, place = source.push(changes).reshape(factor.node.shape, order="F"), trace.tape.place(factor.marker)
            inputs[id(trace)][place] = factor.times(dA, trace.read(factor.form))
            reader = Operator([factor.form], trace.tape.position)
            reader.add_adjoint(factor.transposed_times(dA, trace.adjoints(y)[place]), seed)
        tangent, adjoints = trace.second_order(y, inputs[id(trace)], 0 * y, seed)
        own, value = np.zeros(model.m), 0.0
        if self.weights and self._per_weight:
            moved = self.weights.push(inputs[id(self.weights)])
            own[model.weighted_rows], value = self._per_weight[0] * moved, float(self._per_weight[1] @ moved)
        return Change(trace.tape.output.apply(tangent), adjoints[: model.n], own, value)

    def _pull_exactly(self, weights: Change, gradients: Changes) -> None:
        trace, y = self.point.trace, self.solution.y
        tangent, of_c = trace.second_order(y, weights.gradient, weights.c)
        adjoints = {id(trace): of_c}
        if self.weights and self._per_weight:
            subgradients, values = self._per_weight
            on_weights = subgradients * weights.y[self.point.model.weighted_rows] + values * weights.value
            adjoints[id(self.weights)] = self.weights.adjoints(on_weights)
        for t, place, source in self._slots:
            if source.exact:
                source.pull(adjoints[id(t)][place], gradients)
        for factor, source in self._factors:
            place, moved = trace.tape.place(factor.marker), Operator([factor.form], trace.tape.position).apply(tangent)
            pairs = (of_c[place], trace.read(factor.form)), (trace.adjoints(y)[place], moved)
            source.pull(flat(factor.gradient(pairs)), gradients)

    def _push_by_differences(self, changes: Changes) -> Change:
        solution, system, base = self.solution, self.system, self.point
        problem = system.problem

        def conditions() -> list[Array]:
            model = self._splits.get(solution.choices).model
            if (model.n, model.m) != (base.model.n, base.model.m):
                raise DerivativeError(
                    "The least change in a Parameter changes the model's terms, as at a weight of zero."
                )
            point = Point(model, solution.x, model.tape.at(solution.x))
            h = model.h.convexified(base.c).rescaled(problem.source.weights / problem.factor, system.rows)
            value = model.h.values(base.c)[model.objective].sum()
            return [point.c, point.trace.pull(solution.y), h.dual(system.v, 1.0), np.array(value)]

        c, gradient, moved, value = difference(conditions, solution.setting, changes, self._step)
        # A prox that moves by r, while v = z + y stays, is the same as c and y both moving by r.
        shift = moved * system.rows
        own = (moved - system.concavity @ moved) * system.to_model
        return Change(c + shift, gradient, own, float(value - system.slopes @ shift))

    def _subgradients_per_weight(self) -> tuple[Array, Array]:
        """The subgradient and the value of each weighted row, for a weight of one."""
        assert self.weights
        model, c, weights = self.point.model, self.point.c, self.weights.value
        subgradients, values = self.solution.y[model.weighted_rows] / weights, np.zeros(model.m)
        for term in model.terms:
            if term.weight is not None:
                outer, z = term.outer(), c[term.rows]
                values[term.rows] = outer.values(z)
                if (
                    unweighted := (weights == 0)
                    & (model.weighted_rows >= term.rows.start)
                    & (model.weighted_rows < term.rows.stop)
                ).any():
                    slopes = outer.convexified(z).dual(z, SHARP * (largest(z) or 1.0))
                    subgradients[unweighted] = slopes[model.weighted_rows[unweighted] - term.rows.start]
        return subgradients, values[model.weighted_rows]

    def _on_tape(self, factor: Factor) -> bool:
        """Whether a large matrix multiplies a part of c, and is no weight of h."""
        model, position = self.point.model, self.point.model.tape.position
        summands = {id(term.source) for term in model.terms[1:] if term.role is Role.OBJECTIVE}
        in_h = any(op.kind and id(op.node) in summands for op in model.graph.sources([factor.form]))
        return not in_h and position[factor.marker.start] >= 0 and bool((position[factor.form.slots] >= 0).all())
