"""A tape at many points at once. Arrays have one column for each sample, until a result leaves with samples first."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxcomp.inner.level import Batch
from cvxcomp.inner.rules import RECIPROCAL, TAN, Entropy, Unary
from cvxcomp.inner.tape import Tape
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import NO_VALUES, Array, absolute


class StackedTape:
    """A tape whose rules all work entry by entry, so that samples are only further entries."""

    def __init__(self, tape: Tape) -> None:
        self.tape, self.matrices = tape, [operator.sparse(tape.size) for operator in tape.operators]

    @staticmethod
    def takes(tape: Tape) -> bool:
        return all(batch.rule.batches and not isinstance(batch.rule, Entropy) for _, batch in tape.batches())

    def at(self, inputs: Array) -> StackedTrace:
        """`inputs` has the places of x and of the Parameters."""
        return StackedTrace(self, inputs)


class StackedTrace:
    def __init__(self, stacked: StackedTape, inputs: Array) -> None:
        self.tape, self.matrices, self.count = stacked.tape, stacked.matrices, inputs.shape[1]
        self.v = v = np.zeros((self.tape.size, self.count))
        v[: len(inputs)], self.arguments = inputs, []
        for level, matrix in zip(self.tape.levels, self.matrices, strict=False):
            self.arguments.append(a := matrix @ v + level.operator.offset[:, None])
            for batch in level.batches:
                v[level.place][batch.outputs] = batch.rule.value(a[batch.inputs].ravel()).reshape(-1, self.count)
        self.value: Array = (self.matrices[-1] @ v + self.tape.output.offset[:, None]).T
        self.finite: Array = np.isfinite(v).all(axis=0) & np.isfinite(self.value).all(axis=1)

    @cached_property
    def magnitude(self) -> Array:
        """The sum of the sizes of the terms of each output."""
        return np.asarray((absolute(self.matrices[-1]) @ np.abs(self.v)).T + np.abs(self.tape.output.offset))

    @property
    def branches(self) -> Array:
        """For each argument of a function with a pole, the stretch between poles on which it lies."""
        rules = ((batch.rule, a) for _, batch, a, _ in self._batches() if isinstance(batch.rule, Unary))
        found = [rule.branch(a) for rule, a in rules if rule.pole or rule in (RECIPROCAL, TAN)]
        return np.concatenate([NO_VALUES, *found]).reshape(-1, self.count).T

    def tangents(self, d: Array) -> tuple[Array, list[Array]]:
        """The changes in the outputs and in each level's arguments. The axes are entry, sample and direction."""
        tangent, arguments = np.zeros((self.tape.size, self.count, d.shape[-1])), []
        tangent[: len(d)], flat = d, tangent.reshape(self.tape.size, -1)
        for level, matrix, slopes in zip(self.tape.levels, self.matrices, self._slopes, strict=False):
            arguments.append(moves := (matrix @ flat).reshape(-1, *tangent.shape[1:]))
            for batch, own in zip(level.batches, slopes, strict=True):
                parts = moves[batch.inputs].reshape(*own.shape, -1)
                np.einsum("aes,aesd->esd", own, parts, out=tangent[level.place][batch.outputs])
        return (self.matrices[-1] @ flat).reshape(-1, *tangent.shape[1:]), arguments

    def adjoints(self, y: Array, extra: list[Array] | None = None) -> Array:
        """The derivative of y . value by each place. `extra` weights lie on each level's arguments."""
        adjoints: Array = self.matrices[-1].T @ y.T
        for k, level in reversed(list(enumerate(self.tape.levels))):
            pairs = zip(level.batches, self._slopes[k], strict=True)
            w = np.concatenate([(own * adjoints[level.place][b.outputs]).reshape(-1, self.count) for b, own in pairs])
            adjoints += self.matrices[k].T @ (w + extra[k] if extra else w)
        return adjoints

    def hessian(self, y: Array, arguments: list[Array], n: int) -> Array:
        """That of y . value for each sample, from the `tangents` along n directions."""
        total = np.zeros((self.count, n, n))
        for k, first, second, curvature in self._curvatures(y):
            left = (arguments[k][first] * curvature[..., None]).transpose(1, 2, 0)
            total += left @ arguments[k][second].transpose(1, 0, 2)
        return total

    def bends(self, y: Array, arguments: list[Array]) -> list[Array]:
        """Each level's own Hessian times the `tangents` along one direction."""
        extra = [np.zeros(a.shape) for a in self.arguments]
        for k, first, second, curvature in self._curvatures(y):
            extra[k][first] += curvature * arguments[k][second][..., 0]
        return extra

    def on_steep_edge(self, arguments: list[Array]) -> Array:
        """The samples in which an argument that moves is where its function has an infinite slope."""
        found = np.zeros(self.count, bool)
        for k, batch, a, _ in self._batches():
            if isinstance(batch.rule, Unary) and batch.rule.steep:
                moves = arguments[k][batch.inputs].any(axis=2)
                found |= (batch.rule.at_edge(a).reshape(moves.shape) & moves).any(axis=0)
        return found

    @cached_property
    def _slopes(self) -> list[list[Array]]:
        """By level and batch. The axes are argument, entry and sample."""
        found: list[list[Array]] = [[] for _ in self.tape.levels]
        for k, batch, a, u in self._batches():
            found[k].append(batch.rule.slopes(a, u).reshape(-1, batch.size, self.count))
        return found

    def _curvatures(self, y: Array) -> Iterator[tuple[int, slice, slice, Array]]:
        """A level, two runs of its arguments, and the weighted second derivatives by those."""
        adjoints = self.adjoints(y)
        for k, batch, a, u in self._batches():
            w, starts = (
                adjoints[self.tape.levels[k].place][batch.outputs],
                range(*batch.inputs.indices(2**62)[:2], batch.size),
            )
            runs = [slice(start, start + batch.size) for start in starts]
            curvatures = batch.rule.curvatures(a, u, w.ravel()).reshape(-1, *w.shape)
            for i, j, curvature in zip(*batch.rule.hessian_pattern(len(runs)), curvatures, strict=True):
                yield k, runs[i], runs[j], curvature

    def _batches(self) -> Iterator[tuple[int, Batch, Array, Array]]:
        for k, batch in self.tape.batches():
            outputs = self.v[self.tape.levels[k].place][batch.outputs]
            yield k, batch, self.arguments[k][batch.inputs].ravel(), outputs.ravel()
