"""The part of a graph that some outputs need, arranged in levels for evaluation."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from cvxcomp.counts import count
from cvxcomp.inner.blackbox import BlackBox
from cvxcomp.inner.block_chain import BlockChain
from cvxcomp.inner.blocks import is_entrywise
from cvxcomp.inner.column_chain import ColumnChain
from cvxcomp.inner.dense_chain import DenseChain
from cvxcomp.inner.form import Degree, Form
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.level import Batch, Bend, Level
from cvxcomp.inner.operator import Operator
from cvxcomp.inner.rules import SATURATING, Unary
from cvxcomp.inner.sparse_chain import SparseChain, TooDense
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import EPS, Array, Matrix, all_finite, dense, largest
from cvxcomp.linalg.hessian import Hessian

# Below these sizes, SciPy's overhead on sparse matrices exceeds the cost of the zeros.
DENSE_VARIABLES, DENSE_ENTRIES, FEW_VARIABLES = 100, 400_000, 12
SWEPT_FROM = 400_000  # entries of a dense chain
FEW_COLUMNS = 10  # with more, their sweeps cost more than the plan for blocks
SPARSE_SLOWDOWN = 12  # the cost of an entry in a sparse product, in dense entries


class Tape:
    """Evaluates the stacked `outputs`. Its vector v holds x, then the parameters, then each level's results."""

    in_blocks = False  # whether its outputs are residuals, which tend to come in small blocks
    counted = False  # whether its evaluations are those of c

    def __init__(self, graph: Graph, outputs: Sequence[Form]) -> None:
        self.ops = list(graph.needed(outputs, expand=True))
        depth: dict[int, int] = {}
        layers: list[list[Op]] = []
        for op in self.ops:
            depth[op.number] = k = 1 + max((depth[p.number] for p in op.parents), default=0) if op.args else 0
            if k > len(layers):
                layers.append([])
            if k:
                layers[k - 1].append(op)
        self.parameters = [op for op in self.ops if not op.args and not op.is_variable]
        self.position = np.full(graph.size, -1)
        self.n = sum(op.size for op in graph.variables)
        self.size = 0
        for op in [*graph.variables, *self.parameters]:
            self.position[op.start : op.start + op.size] = np.arange(self.size, self.size + op.size)
            self.size += op.size
        self.first = self.size
        self.levels = []
        for layer in layers:
            self.levels.append(Level(layer, self.position, self.size, graph.centred))
            self.size = self.levels[-1].place.stop
        self.output = Operator(outputs, self.position, graph.centred)
        self.operators = [*(level.operator for level in self.levels), self.output]
        self._folds = graph.centred and bool(self.parameters)
        self.refresh()

    def refresh(self) -> None:
        """Read the Parameters, and forget what an earlier solve left behind.

        In a centred graph their values are `folded` into the operators' `offsets`, and their places in v hold zeros.
        """
        self.inputs, self.offsets = np.zeros(self.size), [operator.offset for operator in self.operators]
        self.folded: Array | float = 0.0
        for op in self.parameters:
            value = dense(op.node.value).ravel(order="F")
            self.inputs[self.place(op)] = value if value.size == op.size else np.append(value.real, value.imag)
        if self._folds:
            self.folded, self.inputs = self.inputs, np.zeros(self.size)
            self.offsets = [operator.offset + operator.apply(self.folded) for operator in self.operators]
        for _, batch in self.batches():
            batch.rule.forget()
        self.free_sides()

    def free_sides(self) -> None:
        for _, batch in self.batches():
            batch.side = None

    def place(self, op: Op) -> slice:
        """Where an operation's outputs stand in v."""
        first = int(self.position[op.start]) if op.size else 0
        return slice(first, first + op.size)

    def batches(self) -> Iterator[tuple[int, Batch]]:
        return ((k, batch) for k, level in enumerate(self.levels) for batch in level.batches)

    def keep_sides(self, x: Array | None) -> None:
        """Confine each negative power to the side of its pole that x is on; without x, the positive side."""
        poles = [(k, batch) for k, batch in self.batches() if isinstance(batch.rule, Unary) and batch.rule.pole]
        self.free_sides()
        trace = self.at(x) if poles and x is not None else None
        for k, batch in poles:
            batch.side = np.where(trace.arguments[k][batch.inputs] < 0, -1, 1) if trace else np.ones(batch.width)

    @property
    def has_negative_side(self) -> bool:
        return any(batch.side is not None and (batch.side < 0).any() for _, batch in self.batches())

    def at(self, x: Array) -> Trace:
        return Trace(self, x)

    @cached_property
    def nonlinear(self) -> Array:
        """The places of v that hold nonlinear functions of x."""
        places = np.zeros(self.size, bool)
        for level in self.levels:
            ops = [op for batch in level.batches for op in batch.ops]
            places[level.place] = np.repeat([op.degree == Degree.NONLINEAR for op in ops], [op.size for op in ops])
        return places

    @cached_property
    def exact_hessian(self) -> bool:
        return all(batch.rule.exact_hessian for _, batch in self.batches())

    @cached_property
    def black_boxes(self) -> list[tuple[int, Batch, BlackBox]]:
        """The level, the batch and the rule of each Python function."""
        return [(k, batch, batch.rule) for k, batch in self.batches() if isinstance(batch.rule, BlackBox)]

    @cached_property
    def has_black_box(self) -> bool:
        return bool(self.black_boxes)

    def single_precision_function(self) -> str | None:
        """The name of a Python function whose results so far have had only single precision."""
        return next((box.function.name for _, _, box in self.black_boxes if box.is_single_precision), None)

    @cached_property
    def has_steep_edge(self) -> bool:
        return any(isinstance(batch.rule, Unary) and batch.rule.steep for _, batch in self.batches())

    @cached_property
    def has_tails(self) -> bool:
        return any(batch.rule in SATURATING for _, batch in self.batches())

    @cached_property
    def has_singularity(self) -> bool:
        return any(batch.rule.singular for _, batch in self.batches())

    @cached_property
    def has_dense_data(self) -> bool:
        return any(operator.blocks for operator in self.operators)

    @cached_property
    def chain(self) -> BlockChain | ColumnChain | DenseChain | SparseChain:
        """The one that is least work."""
        entries = float(self.n) * sum(operator.size for operator in self.operators)
        small = self.n <= FEW_VARIABLES or (self.n <= DENSE_VARIABLES and entries <= DENSE_ENTRIES)
        budget = max(entries, self.n**2 / 4) / SPARSE_SLOWDOWN
        if self.swept_chain:
            return self.swept_chain
        if not small and sum(operator.entries for operator in self.operators) < budget:
            with suppress(TooDense):
                return SparseChain(self.levels, self.output, self.n, self.size, budget)
        return self.restricted(np.arange(self.n))

    @cached_property
    def swept_chain(self) -> BlockChain | ColumnChain | None:
        """One that needs a few sweeps and little memory, if the outputs are many residuals that suit it."""
        entries = float(self.n) * sum(operator.size for operator in self.operators)
        widest = max((cols.size for operator in self.operators for _, _, cols in operator.blocks), default=0)
        if not (self.in_blocks and self.levels and entries >= SWEPT_FROM and widest <= FEW_VARIABLES):
            return None
        if self.n <= FEW_COLUMNS and not any(level.implicit for level in self.levels):
            return ColumnChain(self.levels, self.output, self.n, self.size)
        varies = np.arange(self.size) < self.n
        for op in self.ops:
            varies[self.place(op)] = op.degree >= Degree.AFFINE
        with suppress(TooDense):
            if all(map(is_entrywise, self.levels)):
                return BlockChain(self.levels, self.output, self.n, varies, entries / SPARSE_SLOWDOWN)
        return None

    def restricted(self, columns: Array) -> DenseChain:
        """The chain rule for the ascending entries `columns` of x alone."""
        return DenseChain(self.levels, self.output, self.first, columns)


class Trace:
    """A tape evaluated at one point. Derivatives are computed when they are first asked for."""

    def __init__(self, tape: Tape, x: Array) -> None:
        self.tape, self.offsets, self.folded = tape, tape.offsets, tape.folded
        self._count("values")
        self.v = v = np.zeros(tape.size)
        v[: tape.n], v[tape.n : tape.first] = x, tape.inputs[tape.n : tape.first]
        self.arguments = []
        for level, offset in zip(tape.levels, self.offsets, strict=False):
            self.arguments.append(level.arguments(v, offset))
            level.evaluate(self.arguments[-1], v[level.place])
        self.value: Array = tape.output.apply(v) + self.offsets[-1]
        self.finite = all_finite(v) and all_finite(self.value)

    def _count(self, kind: str) -> None:
        if self.tape.counted:
            count(kind)

    def bare(self) -> Trace:
        """The same values, without the derivatives that are cheap to find again."""
        twin = object.__new__(Trace)
        kept = ("tape", "offsets", "folded", "v", "arguments", "value", "finite")
        twin.__dict__ = {name: self.__dict__[name] for name in kept}
        if "slopes" in self.__dict__ and not all(batch.rule.batches for _, batch in self.tape.batches()):
            twin.slopes = self.slopes  # they may have cost many simulations
        return twin

    @cached_property
    def slopes(self) -> list[Array]:
        self._count("jacobians")
        return [level.slopes(a, self.v[level.place]) for level, a in zip(self.tape.levels, self.arguments, strict=True)]

    @cached_property
    def differentiable(self) -> bool:
        return self.finite and all(map(all_finite, self.slopes))

    @cached_property
    def in_tail(self) -> bool:
        """Whether some argument lies so far out that its function's slope is below rounding."""
        levels = zip(self.tape.levels, self.slopes, strict=True)
        return self.tape.has_tails and any(largest(np.abs(d[level.tail_slopes]) < EPS) for level, d in levels)

    @cached_property
    def _derivatives(self) -> tuple[Matrix, Any]:
        return self.tape.chain.differentiate(self.slopes)

    @property
    def jacobian(self) -> Matrix:
        return self._derivatives[0]

    def hessian(self, y: Array) -> Hessian:
        """The Hessian of y . value."""
        return self.hessian_by(self.tape.chain, self._derivatives[1], y)

    def hessian_by(self, chain: Any, arguments: Any, y: Array) -> Hessian:
        """The same on the variables of any chain, given what its `differentiate` returned for the arguments."""
        adjoints = self.adjoints(y)
        hessian: Hessian = chain.hessian(arguments, self.curvatures(adjoints))
        for k, (inputs, bend) in self._bends(adjoints):
            hessian = Hessian(hessian.matrix + chain.bent(k, arguments[k], inputs, bend), hessian.rows, hessian.weights)
        return hessian

    def _bends(self, adjoints: Array) -> list[tuple[int, Bend]]:
        levels = ((k, level) for k, level in enumerate(self.tape.levels) if level.implicit)
        return [(k, b) for k, v in levels for b in v.bends(self.arguments[k], self.v[v.place], adjoints[v.place])]

    def curvatures(self, adjoints: Array) -> list[Array]:
        """Each level's own weighted second derivatives."""
        self._count("hessians")
        pairs = zip(self.tape.levels, self.arguments, strict=True)
        return [level.curvatures(a, self.v[level.place], adjoints[level.place]) for level, a in pairs]

    def adjoints(
        self, y: Array, absolute: bool = False, extra: Sequence[Array] = (), seed: Array | None = None
    ) -> Array:
        """The derivative of y . value by each place of v. `absolute` lets no two terms cancel."""
        tape = self.tape
        adjoints = np.zeros(tape.size) if seed is None else seed.copy()
        (tape.output.absolute if absolute else tape.output).add_adjoint(y, adjoints)
        for k in reversed(range(len(tape.levels))):
            level = tape.levels[k]
            w = level.backward(np.abs(self.slopes[k]) if absolute else self.slopes[k], adjoints[level.place])
            (level.operator.absolute if absolute else level.operator).add_adjoint(
                w + extra[k] if extra else w, adjoints
            )
        return adjoints

    def pull(self, y: Array, absolute: bool = False) -> Array:
        """J' y, without forming J."""
        return self.adjoints(y, absolute)[: self.tape.n]

    def push(self, d: Array, absolute: bool = False) -> Array:
        """J d, without forming J."""
        output = self.tape.output
        return (output.absolute if absolute else output).apply(self.tangents(d, absolute)[0])

    def hessian_products(self, y: Array, directions: Sequence[Array]) -> list[Array]:
        """The Hessian of y . value times each direction, without forming it."""
        return [*map(self.hessian_operator(y), directions)]

    def hessian_operator(self, y: Array) -> Callable[[Array], Array]:
        """The same as a function of one direction."""
        second = self._second(y)
        return lambda d: self.adjoints(0 * y, extra=second(self.tangents(d, False)[1]))[: self.tape.n]

    @cached_property
    def _errors(self) -> tuple[Array, list[Array]]:
        """How much v, and each level's arguments, can change if each term of each argument changes by its own size."""
        errors, moves = np.abs(self.v), []
        for level, offset, slopes in zip(self.tape.levels, self.offsets, self.slopes, strict=False):
            moves.append(level.operator.absolute.apply(errors) + np.abs(offset))
            errors[level.place] += level.forward(np.abs(slopes), moves[-1])
        return errors, moves

    @property
    def value_errors(self) -> Array:
        """The same for the outputs."""
        return np.nan_to_num(self.tape.output.absolute.apply(self._errors[0]), posinf=0.0)

    def adjoint_errors(self, y: Array) -> Array:
        """The same for the adjoints of y."""
        parts = zip(self.tape.levels, self.curvatures(self.adjoints(y)), self._errors[1], strict=True)
        extra = [level.bend(np.abs(h), moves) for level, h, moves in parts]
        return self.adjoints(np.abs(y), True, extra)

    def curvature_terms(self, curvatures: Sequence[Array], d: Array) -> float:
        """The sum of the sizes of the terms that make up d' W d, where W comes from these second derivatives."""
        parts = zip(self.tape.levels, curvatures, self.tangents(d, False)[1], strict=True)
        return float(sum(np.abs(a) @ v.bend(np.abs(h), np.abs(a)) for v, h, a in parts))

    def second_order(self, y: Array, d: Array, dy: Array, seed: Array | None = None) -> tuple[Array, Array]:
        """The changes in v and in the adjoints of y, when the inputs change by d and y by dy.

        d may go on past x into the Parameters. `seed` is a change in the adjoints that has another cause.
        """
        tangent, arguments = self.tangents(d, False)
        return tangent, self.adjoints(dy, extra=self._second(y)(arguments), seed=seed)

    def _second(self, y: Array) -> Callable[[list[Array]], list[Array]]:
        """The map from changes in each level's arguments to its own Hessian times those."""
        adjoints = self.adjoints(y)
        curvatures, bends = self.curvatures(adjoints), self._bends(adjoints)

        def times(tangents: list[Array]) -> list[Array]:
            extra = [level.bend(h, t) for level, h, t in zip(self.tape.levels, curvatures, tangents, strict=True)]
            for k, (inputs, bend) in bends:
                extra[k][inputs] += bend(tangents[k][inputs, None])[:, 0]
            return extra

        return times

    @cached_property
    def magnitude(self) -> Array:
        """The sum of the sizes of the terms that make up each output."""
        return np.asarray(self.tape.output.absolute.apply(np.abs(self.v)) + np.abs(self.offsets[-1]))

    def argument(self, op: Op) -> Array:
        """The value of an operation's first argument."""
        return self.read(op.args[0])

    def read(self, form: Form) -> Array:
        """The value of any form of the tape's slots."""
        operator = Operator([form], self.tape.position)
        return np.asarray(operator.apply(self.v + self.folded) + operator.offset)

    def tangents(self, d: Array, absolute: bool, caps: Sequence[Array] = ()) -> tuple[Array, list[Array]]:
        """The change in v, and in each level's arguments, for a change d in x. `caps` limit the latter."""
        tangent, arguments = np.zeros(self.tape.size), []
        tangent[: d.size] = d
        for k, (level, slopes) in enumerate(zip(self.tape.levels, self.slopes, strict=True)):
            moves = (level.operator.absolute if absolute else level.operator).apply(tangent)
            arguments.append(np.minimum(moves, caps[k]) if caps else moves)
            tangent[level.place] = level.forward(np.abs(slopes) if absolute else slopes, arguments[-1])
        return tangent, arguments


def constant_reader(graph: Graph, form: Form) -> Callable[[], Array]:
    """A function that gives the current value of a form without variables."""
    tape = Tape(graph, [form])

    def read() -> Array:
        tape.refresh()
        return tape.at(np.zeros(tape.n)).value

    return read
