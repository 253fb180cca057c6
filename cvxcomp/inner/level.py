"""One level of a tape: the operations whose arguments all come from earlier levels."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from cvxcomp.inner.graph import Op
from cvxcomp.inner.operator import Operator
from cvxcomp.inner.rules import SATURATING, Pattern, Rule, Unary
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import EPS, MAX_SPARSE_ENTRIES, Array, Matrix, accumulate, dense, require_memory
from cvxcomp.naming import quote

ROUNDING = 8 * EPS
LONG_BATCH = 500  # outputs
CHUNK = 2_000_000  # entries of directions that are bent at once

Bend = tuple[slice, Callable[[Array], Array]]  # some of a level's arguments, and their Hessian as a product


def congruence(G: Matrix, bend: Callable[[Array], Array]) -> Array:
    """G' H G, a few columns at a time."""
    require_memory(float(G.shape[1]) ** 2, "The Hessian of a matrix function")
    step = max(CHUNK // G.shape[0], 1)
    total = np.hstack([G.T @ bend(dense(G[:, k : k + step])) for k in range(0, G.shape[1], step)])
    return np.asarray((total + total.T) / 2)


@dataclass(eq=False)
class Batch:
    """Operations that one call of their rule evaluates. The slices count within the level."""

    rule: Rule
    ops: list[Op]
    inputs: slice
    outputs: slice
    side: Array | None = None  # the sign that each argument must keep, where the rule has a pole

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        return self.rule.jacobian_pattern(self.width, self.size)

    @cached_property
    def width(self) -> int:
        return int(self.inputs.stop - self.inputs.start)

    @property
    def size(self) -> int:
        return int(self.outputs.stop - self.outputs.start)

    def owner(self, output: int) -> Op:
        """The operation that one of the outputs belongs to."""
        return self.ops[int(np.searchsorted(np.cumsum([op.size for op in self.ops]), output, side="right"))]


class Level:
    """a = offset + A v, then u = rule(a) batch by batch, with u stored at `place` in v."""

    def __init__(self, ops: Sequence[Op], position: Array, start: int, merged: bool) -> None:
        groups: dict[object, list[Op]] = {}
        for op in ops:
            assert op.rule is not None
            groups.setdefault(op.rule if op.rule.batches else op, []).append(op)
        self.batches: list[Batch] = []
        forms = []
        inputs = outputs = 0
        for group in groups.values():
            first, rule = outputs, group[0].rule
            assert rule is not None
            for op in group:
                position[op.start : op.start + op.size] = np.arange(start + outputs, start + outputs + op.size)
                outputs += op.size
            args = [op.args[k] for k in range(len(group[0].args)) for op in group]
            width = sum(arg.size for arg in args)
            if rule.dense:
                require_memory(float(width) ** 2, f"The derivatives of {quote(group[0].node)}", MAX_SPARSE_ENTRIES)
            self.batches.append(Batch(rule, group, slice(inputs, inputs + width), slice(first, outputs)))
            forms += args
            inputs += width
        self.operator = Operator(forms, position, merged)
        self.place = slice(start, start + outputs)
        self.size = outputs
        # Long runs of entrywise rules are quicker by slices than by their patterns, which then take no memory.
        self._long = outputs >= LONG_BATCH * len(self.batches) and all(b.rule.batches and b.size for b in self.batches)
        self.implicit = [batch for batch in self.batches if batch.rule.implicit]

    def slope_pairs(self) -> Pattern:
        """The (output, input) pairs of the level's slopes."""
        pairs = [(b.rule.jacobian_pattern(b.width, b.size), b) for b in self.batches]
        rows = [pattern[0] + batch.outputs.start for pattern, batch in pairs]
        return np.concatenate(rows), np.concatenate([pattern[1] + batch.inputs.start for pattern, batch in pairs])

    def curvature_pairs(self) -> Pattern:
        """The (input, input) pairs of the level's curvatures."""
        pairs = [(b.rule.hessian_pattern(b.width), b.inputs.start) for b in self.batches]
        rows, cols = (np.concatenate([pattern[k] + start for pattern, start in pairs]) for k in (0, 1))
        return rows, cols

    @cached_property
    def jacobian_pattern(self) -> Pattern:
        return self.slope_pairs()

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return self.curvature_pairs()

    @cached_property
    def has_diagonal_hessian(self) -> bool:
        rows, cols = self.hessian_pattern
        return bool(rows.size == self.operator.size and (rows == cols).all())

    @cached_property
    def tail_slopes(self) -> Array:
        """Where the slopes of functions with flat tails stand among the level's."""
        counts = [b.width if b.rule.batches else b.jacobian_pattern[0].size for b in self.batches]
        return np.repeat([b.rule in SATURATING for b in self.batches], counts)

    def arguments(self, v: Array, offset: Array) -> Array:
        """The arguments, with those within rounding of the edge of a closed domain put on it."""
        a = self.operator.apply(v)
        a += offset
        if self._edges:
            rounding = ROUNDING * (self.operator.absolute.apply(np.abs(v)) + np.abs(offset))
            for inputs, edge in self._edges:
                a[inputs] = np.where(np.abs(a[inputs] - edge) <= rounding[inputs], edge, a[inputs])
        return a

    @cached_property
    def _edges(self) -> list[tuple[slice, float]]:
        closed = [(b.inputs, b.rule.domain) for b in self.batches if isinstance(b.rule, Unary) and b.rule.closed]
        return [(inputs, edge) for inputs, domain in closed for edge in domain if np.isfinite(edge)]

    def evaluate(self, a: Array, u: Array) -> None:
        for batch in self.batches:
            part = a[batch.inputs]
            if batch.side is not None:
                part = np.where(part * batch.side > 0, part, np.nan)
            u[batch.outputs] = batch.rule.value(part)

    def slopes(self, a: Array, u: Array) -> Array:
        return _joined([batch.rule.slopes(a[batch.inputs], u[batch.outputs]) for batch in self.batches])

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        return _joined([b.rule.curvatures(a[b.inputs], u[b.outputs], w[b.outputs]) for b in self.batches])

    def bends(self, a: Array, u: Array, w: Array) -> list[Bend]:
        """The Hessians that `curvatures` leaves out."""
        return [(b.inputs, partial(b.rule.bend, a[b.inputs], u[b.outputs], w[b.outputs])) for b in self.implicit]

    def room(self, a: Array) -> Array:
        """How far each argument is from a pole."""
        room = np.full(a.size, np.inf)
        for batch in self.batches:
            if isinstance(batch.rule, Unary) and not batch.rule.closed:
                room[batch.inputs] = batch.rule.room(a[batch.inputs])
        return room

    def saturated(self, a: Array, u: Array) -> Array:
        """The arguments that lie far out in the tail of their function."""
        tails = np.zeros(a.size, bool)
        for batch in self.batches:
            if batch.rule in SATURATING:
                tails[batch.inputs] = np.abs(batch.rule.slopes(a[batch.inputs], u[batch.outputs])) < EPS
        return tails

    def forward(self, slopes: Array, tangent: Array) -> Array:
        """The change in the outputs for a change in the arguments."""
        if not self._long:
            rows, cols = self.jacobian_pattern
            return np.bincount(rows, slopes * tangent[cols], self.size)
        change = np.empty(self.size)
        for batch in self.batches:
            d, t = (a[batch.inputs].reshape(-1, batch.size) for a in (slopes, tangent))
            np.einsum("ij,ij->j", d, t, out=change[batch.outputs])
        return change

    def backward(self, slopes: Array, w: Array) -> Array:
        """The weights on the arguments for weights on the outputs."""
        if not self._long:
            rows, cols = self.jacobian_pattern
            return np.bincount(cols, slopes * w[rows], self.operator.size).astype(float, copy=False)
        weights = np.empty(slopes.size)
        for batch in self.batches:
            d, out = (a[batch.inputs].reshape(-1, batch.size) for a in (slopes, weights))
            np.multiply(d, w[batch.outputs], out=out)
        return weights

    def bend(self, curvatures: Array, tangent: Array) -> Array:
        """The level's own Hessian times a change in the arguments."""
        if not self._long:
            rows, cols = self.hessian_pattern
            return accumulate(rows, curvatures * tangent[cols], tangent.size)
        product, used = np.zeros(tangent.size), 0
        for batch in self.batches:
            t, out = (a[batch.inputs].reshape(-1, batch.size) for a in (tangent, product))
            for i, j in zip(*batch.rule.hessian_pattern(len(t)), strict=True):  # that of one entry
                out[i] += curvatures[used : (used := used + batch.size)] * t[j]
        return product


def _joined(parts: list[Array]) -> Array:
    return np.concatenate(parts) if parts[1:] else parts[0]
