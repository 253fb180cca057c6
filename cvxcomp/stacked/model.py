"""A model with a piecewise h, for many values of its Parameters. Each array has one row for each sample."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.driver.solution import parameters_at
from cvxcomp.inner.tape import Tape
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import Array, absolute, dense, row_slice
from cvxcomp.model.composite import Composite
from cvxcomp.model.parameters import OfParameters, parameters_in
from cvxcomp.outer.profiles import Jet, is_shared
from cvxcomp.outer.robust import Loss, Robust
from cvxcomp.stacked.trace import StackedTape, StackedTrace

MOST_UNKNOWNS = 80  # beyond this, a dense step for one sample costs more than all the Python around it
MOST_NUMBERS = 4_000_000  # in the Jacobians of a chunk's tape, which is 32 MB, with a few copies


class Data(NamedTuple):
    """The Parameters' places of the tape, the weights of h, and the value of x at which each plain row is zero."""

    inputs: Array
    weights: Array
    roots: Array

    def of(self, samples: Array) -> Data:
        return Data(self.inputs[samples], self.weights[samples], self.roots[samples])


class Inputs:
    """The Parameters' places of a tape, as functions of the `given` Parameters."""

    def __init__(self, tape: Tape, given: Sequence[Any]) -> None:
        self.tape, self._given = tape, {id(parameter): k for k, parameter in enumerate(given)}
        sources = [(tape.place(op), OfParameters(op.node)) for op in tape.parameters]
        self._sources = [(place, of) for place, of in sources if any(id(leaf) in self._given for leaf in of.leaves)]
        self.stackable = all(of.exact and (not of.trace or StackedTape.takes(of.trace.tape)) for _, of in self._sources)

    def __call__(self, values: Sequence[Array]) -> Array:
        """All of the tape's inputs, with x at zero."""
        inputs = np.tile(self.tape.inputs[: self.tape.first], (len(values[0]), 1))
        for place, of in self._sources:
            leaves = self._leaves(of, values)
            inputs[:, place] = StackedTape(of.trace.tape).at(leaves.T).value if of.trace else leaves
        return inputs

    def pull(self, values: Sequence[Array], weights: Array, gradients: list[Array]) -> None:
        """Add the gradients of weights . inputs by the given Parameters."""
        for place, of in self._sources:
            own, used = weights[:, place], 0
            if of.trace:
                own = StackedTape(of.trace.tape).at(self._leaves(of, values).T).adjoints(own).T
            for leaf in of.leaves:
                if id(leaf) in self._given:
                    gradients[self._given[id(leaf)]] += own[:, used : used + leaf.size]
                used += leaf.size

    def _leaves(self, of: OfParameters, values: Sequence[Array]) -> Array:
        count = len(values[0])
        parts = [
            values[self._given[id(leaf)]].reshape(count, -1, order="F")
            if id(leaf) in self._given
            else np.tile(dense(leaf.value).ravel(order="F"), (count, 1))
            for leaf in of.leaves
        ]
        return np.hstack(parts)


class Stack:
    """`parameters` are those that differ among the samples."""

    def __init__(self, model: Composite, parameters: Sequence[Any]) -> None:
        self.model, self.parameters, self.tape = model, parameters, StackedTape(model.tape)
        self.inputs, h = Inputs(model.tape, parameters), model.h.scalar
        self.weights = Inputs(model.weights_trace.tape, parameters) if model.weights_trace else None
        self.kinks = np.flatnonzero(~model.smooth)
        losses = h.losses if isinstance(h, Robust) else ()
        self.losses = [(loss, _adder(loss, model.m)) for loss in losses]
        self.chunk = MOST_NUMBERS // (
            model.n * max(model.tape.size, *(op.size for op in model.tape.operators), model.n)
        )

    @staticmethod
    def of(model: Composite, parameters: Sequence[Any]) -> Stack | None:
        """None unless its samples can take their steps together."""
        given, graph, h = set(map(id, parameters)), model.graph, model.h.scalar
        read_once = parameters_in(*graph.baked, *(factor.node for factor in graph.factors))
        if len(model.h.parts) > 1 or not 0 < model.n == model.layout.size <= MOST_UNKNOWNS or model.kinks.linearised:
            return None
        if given & set(map(id, read_once)) or (
            isinstance(h, Robust) and not all(is_shared(x.profile) for x in h.losses)
        ):
            return None
        tapes = [model.tape, *([model.weights_trace.tape] if model.weights_trace else [])]
        if any(parameter.is_complex() for parameter in parameters) or not all(map(StackedTape.takes, tapes)):
            return None
        stack = Stack(model, parameters)
        suits = stack.inputs.stackable and (stack.weights is None or stack.weights.stackable) and stack.chunk > 1
        return stack if suits else None

    def data(self, values: Sequence[Array]) -> Data:
        model, inputs = self.model, self.inputs(values)
        weights = np.tile(model.h.scalar.weight, (len(inputs), 1))
        if self.weights:
            weights[:, model.weighted_rows] = StackedTape(self.weights.tape).at(self.weights(values).T).value
        rows, _, multiples = model.plain
        constants = (self.tape.matrices[-1][rows][:, : inputs.shape[1]] @ inputs.T).T + model.tape.output.offset[rows]
        return Data(inputs, weights, 0.0 - constants / multiples)

    def fits(self, values: Sequence[Array]) -> Array:
        """The samples for which the split holds."""

        def holds(sample: Sequence[Array]) -> bool:
            with parameters_at(list(zip(self.parameters, sample, strict=True))):
                try:
                    return all(assumption() for assumption in self.model.graph.assumptions)
                except ValueError:
                    return False

        checked = map(holds, zip(*values, strict=True)) if self.model.graph.assumptions else np.ones(len(values[0]))
        return np.fromiter(checked, bool)

    def within_bounds(self, x: Array, data: Data, held: Array | None = None) -> Array:
        """x, with each entry that a `held` row reads alone at that row's root, and inside its bounds."""
        model, (rows, entries, multiples), x = self.model, self.model.plain, x.copy()
        for k in np.flatnonzero(~model.smooth[rows]) if held is not None else ():
            x[:, entries[k]] = np.where(held[:, rows[k]], data.roots[:, k], x[:, entries[k]])  # type: ignore[index]
        equality = model.h.scalar.shape[0][rows] < 0
        for side, clip in ((multiples < 0, np.maximum), (multiples > 0, np.minimum)):
            bounds = model.exact[rows] & (side | equality)
            clip.at(x.T, entries[bounds], data.roots.T[bounds])
        return x


class Points:
    """The samples at their points x."""

    def __init__(self, stack: Stack, data: Data, x: Array) -> None:
        self.stack, self.data, self.x = stack, data, x
        self.trace: StackedTrace = stack.tape.at(np.hstack([x, data.inputs[:, x.shape[1] :]]).T)
        self.c, (lo, hi, q) = self.trace.value, stack.model.h.scalar.shape
        self._slopes = np.clip(self.c / (q + (self.c == 0)), lo, hi)  # for weights of one
        self.values = data.weights * self._slopes * (self.c - q * self._slopes / 2)
        self._jets: list[Jet] = [loss.profile((adder @ np.square(self.c).T).T) for loss, adder in stack.losses]
        for (loss, _), (rho, _, _) in zip(stack.losses, self._jets, strict=True):
            self.values[:, loss.rows] = 0.0
            self.values[:, loss.first] = data.weights[:, loss.first] * rho
        self.finite: Array = self.trace.finite & np.isfinite(self.values).all(axis=1)

    @cached_property
    def _weights(self) -> Array:
        """Those of the convex model, and zero on the rows with kinks."""
        weights = self.data.weights * self.stack.model.smooth
        for (loss, _), (_, slope, _) in zip(self.stack.losses, self._jets, strict=True):
            weights[:, loss.rows] *= slope[:, loss.block]
        return np.asarray(weights)

    @cached_property
    def slopes(self) -> Array:
        return np.asarray(self._weights * self._slopes)

    @cached_property
    def stiffness(self) -> Array:
        lo, hi, q = self.stack.model.h.scalar.shape
        return np.where((q > 0) & (self.c >= q * lo) & (self.c <= q * hi), self._weights / q, 0.0)

    @cached_property
    def tangents(self) -> tuple[Array, list[Array]]:
        return self.trace.tangents(np.eye(self.x.shape[1])[:, None, :])

    @cached_property
    def J(self) -> Array:
        return np.ascontiguousarray(self.tangents[0].transpose(1, 0, 2))

    @cached_property
    def terms(self) -> Array:
        """The sum of the sizes of the objective's nonlinear terms, or of its linear ones if it has no others."""
        model, first = self.stack.model, absolute(row_slice(self.trace.matrices[-1], slice(0, 1)))
        terms = np.abs(self.values[:, 1:]) @ model.objective[1:]
        terms += (first @ (np.abs(self.trace.v) * model.tape.nonlinear[:, None]))[0] if not model.linear[0] else 0.0
        return np.asarray(np.where(terms > 0, terms, (np.abs(self.J[:, 0]) * np.abs(self.x)).sum(axis=1)))

    def pattern(self, side: Array) -> Array:
        """The manifolds, from the sides of the rows with kinks."""
        pattern = (self.stiffness == 0).astype(np.int8)
        pattern[:, self.stack.kinks] = side
        for (loss, _), (_, slope, _) in zip(self.stack.losses, self._jets, strict=True):
            pattern[:, loss.rows] = slope[:, loss.block] < 1
        return np.asarray(pattern)

    def gauss_newton(self) -> Array:
        """The matrix of reweighted least squares."""
        weights = np.where((self.stiffness == 0) & (self.c != 0), self.slopes / self.c, self.stiffness)
        weights[:, 0] = 0.0
        return np.asarray(self.J.mT @ (self.J * weights[..., None]))

    def hessian(self, y: Array) -> Array:
        """That of the Lagrangian, with the curvature of the smooth terms of h."""
        H = self.J.mT @ self.curved(self.J)
        return np.asarray(H if self.stack.model.affine else H + self.trace.hessian(y, self.tangents[1], H.shape[1]))

    def curved(self, changes: Array) -> Array:
        """The Hessian of the smooth terms of h, times some changes in c."""
        product: Array = changes * self.stiffness[..., None]
        for (loss, adder), (_, _, bend) in zip(self.stack.losses, self._jets, strict=True):
            along = adder @ (changes * self.c[..., None]).transpose(1, 0, 2).reshape(self.c.shape[1], -1)
            along = along.reshape(-1, len(changes), changes.shape[2]).transpose(1, 0, 2)
            along *= (4 * bend * self.data.weights[:, loss.first])[..., None]
            product[:, loss.rows] += self.c[:, loss.rows, None] * along[:, loss.block]
        return product


def _adder(loss: Loss, m: int) -> Any:
    """The matrix that sums the rows of each block."""
    return sp.csr_array((np.ones(loss.rows.size), (loss.block, loss.rows)), (loss.first.size, m))
