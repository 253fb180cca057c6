"""The derivative rule of the solution of x' = f(x, t, p), as a function of the first state and p."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from cvxcomp.atoms.body import Body
from cvxcomp.inner.collocation import BlowUp, Trajectory, integrate, problem_of, simulate
from cvxcomp.inner.graph import Graph
from cvxcomp.inner.lowering import AtomRule, Lowering
from cvxcomp.inner.rules import Pattern, Rule
from cvxcomp.inner.tape import Tape, Trace
from cvxcomp.inner.template import Calls, outputs, repeated
from cvxcomp.linalg.arrays import NO_INDEX, NO_VALUES, Array

KEPT_TRAJECTORIES = 4  # the iterate's must outlast a few rejected trials


class Rates:
    """f at many points at once. The variables of its tapes are all states, then all times, then p.

    p holds the further arguments, and the variables and Parameters that f closes over.
    """

    def __init__(self, table: Mapping[str, AtomRule], body: Body) -> None:
        self._table, self._body = table, Body(body.name, [*body.leaves, *body.parameters], body.output)
        self._body.parameters, self.n = [], body.inputs[0].size
        self._graphs: list[Graph] = []
        self._tapes: dict[int, Tape] = {}
        self.exact_hessian, self.baked = self._tape(1).exact_hessian, self._graphs[0].baked

    def holds(self) -> bool:
        return all(holds() for holds in self._graphs[0].assumptions)

    def forget(self) -> None:
        for tape in self._tapes.values():
            tape.refresh()

    def at(self, states: Array, times: Array, p: Array) -> Trace:
        """The last point is repeated up to a power of two, so that few tapes are built."""
        spare = (1 << (times.size - 1).bit_length()) - times.size
        if spare:
            states = np.append(states, np.tile(states.ravel()[-self.n :], spare))
            times = np.append(times, np.full(spare, times[-1]))
        return self._tape(times.size).at(np.concatenate([states.ravel(), times, p]))

    def _tape(self, count: int) -> Tape:
        if count not in self._tapes:
            graph, body = Graph(), self._body
            graph.unrolls = True
            leaves = [graph.variable(count * self.n, None), graph.variable(count, None)]
            leaves += [repeated(graph.variable(leaf.size, None), count) for leaf in body.leaves[2:]]
            rates = outputs(Lowering(graph, self._table, {}), body, leaves, [Calls(body.output, count)])
            self._graphs.append(graph)
            self._tapes[count] = Tape(graph, [rates])
        return self._tapes[count]


class Flow(Rule):
    """The states at the `times`, one after another. Only the `varying` arguments have derivatives."""

    singular = False

    def __init__(self, rates: Rates, times: Array, rtol: float, varying: Array) -> None:
        self.rates, self.times, self.rtol, self.varying = rates, times, rtol, np.flatnonzero(varying)
        self.exact_hessian = rates.exact_hessian
        self.forget()

    def forget(self) -> None:
        self._kept: dict[bytes, Trajectory | None] = {}
        self.rates.forget()

    def jacobian_pattern(self, inputs: int, outputs: int) -> Pattern:
        return np.arange(outputs).repeat(self.varying.size), np.tile(self.varying, outputs)

    def hessian_pattern(self, inputs: int) -> Pattern:
        if not self.exact_hessian:
            return NO_INDEX, NO_INDEX
        return self.varying.repeat(self.varying.size), np.tile(self.varying, self.varying.size)

    def value(self, a: Array) -> Array:
        found = self._trajectory(a)
        return found.at_times().ravel() if found else np.full(self.times.size * self.rates.n, np.nan)

    def value_by_lsoda(self, a: Array) -> Array:
        """Where there are no derivatives. It is NaN from the time at which the system blows up."""
        return simulate(problem_of(self.rates, self.times, a, self.varying, self.rtol)).ravel()

    def slopes(self, a: Array, u: Array) -> Array:
        found = self._trajectory(a)
        return found.slopes_at_times().ravel() if found else np.full(u.size * self.varying.size, np.nan)

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        if not self.exact_hessian:
            return NO_VALUES
        found = self._trajectory(a)
        return found.hessian(w).ravel() if found else np.full(self.varying.size**2, np.nan)

    def _trajectory(self, a: Array) -> Trajectory | None:
        """None where the system blows up."""
        if (key := a.tobytes()) not in self._kept:
            near, found = next(filter(None, reversed(self._kept.values())), None), None
            with suppress(BlowUp):
                found = integrate(problem_of(self.rates, self.times, a, self.varying, self.rtol), near)
            self._kept[key] = found
        self._kept[key] = self._kept.pop(key)
        if len(self._kept) > KEPT_TRAJECTORIES:
            del self._kept[next(iter(self._kept))]
        return self._kept[key]
