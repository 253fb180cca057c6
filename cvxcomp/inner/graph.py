"""The nonlinear operations of a model, and the slots that hold their results."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from cvxcomp.inner import rules
from cvxcomp.inner.form import Degree, Form
from cvxcomp.inner.rules import Rule
from cvxcomp.linalg.arrays import Array, Shape


@dataclass(eq=False)
class Op:
    """A run of slots: a variable, a parameter, or the outputs of a rule.

    An operation with a `kind` is convex, so the split may move it into h. One without a rule has an
    `expansion` into simpler operations instead, which is built only if the operation stays in c.
    """

    number: int
    start: int
    size: int
    degree: Degree
    node: Any  # the user's expression
    args: Sequence[Form] = ()
    rule: Rule | None = None
    kind: str | None = None
    detail: Any = None  # whatever else defines an operation of that kind
    expansion: Callable[[], Form] | None = None
    parents: list[Op] = field(default_factory=list)
    original: Form | None = None  # its first argument, once it has been replaced by a form

    @property
    def is_variable(self) -> bool:
        return not self.args and self.degree == Degree.AFFINE

    @property
    def output(self) -> Form:
        return Form.of_slots(self.start, (self.size,), self.degree)


class Slack(NamedTuple):
    node: Any  # the expression that needs it
    variable: Form
    value: Form
    tied: bool = True  # whether it must equal the value, or only starts there


class Factor(NamedTuple):
    """A large matrix of Parameters that multiplies a form as a constant. Zeros at `marker` stand for its change."""

    node: Any
    form: Form
    marker: Op
    on_left: bool

    def times(self, A: Array, entries: Array) -> Array:
        """The product of another matrix with some entries of the form."""
        F = entries.reshape(self.form.shape, order="F")
        return np.ravel(A @ F if self.on_left else F @ A, order="F")

    def transposed_times(self, A: Array, weights: Array) -> Array:
        """The weights on the form's entries, for weights on such a product."""
        return np.ravel(A.T @ self._rows(weights, 0) if self.on_left else self._rows(weights, 1) @ A.T, order="F")

    def gradient(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        """By the matrix, of the sum of weights . times(A, entries) over some pairs of weights and entries."""
        side = int(not self.on_left)
        W, F = (np.concatenate([self._rows(p[k], side, k) for p in pairs], axis=1 - side) for k in (0, 1))
        return np.asarray(W @ F.T if self.on_left else F.T @ W)

    def _rows(self, entries: Array, side: int, inner: int = 0) -> Array:
        length = self.node.shape[side ^ inner]
        return entries.reshape((-1, length) if side else (length, -1), order="F")


class Graph:
    """Allocates slots and records operations. `node` is the expression that is being lowered.

    In a `centred` graph large constants and coefficients cancel, so they are summed before they meet the variables.
    """

    def __init__(self, centred: bool = False) -> None:
        self.centred = centred
        self.ops: list[Op] = []
        self.size = 0
        self.node: Any = None
        self.variables: list[Op] = []
        self.slacks: list[Slack] = []
        self.partial_problems: list[tuple[Any, Op]] = []  # each with a zero that is added to its value
        self.assumptions: list[Callable[[], bool]] = []  # on Parameter values; the graph holds while they do
        self.baked: list[Any] = []  # expressions of Parameters whose values count as constants
        self.factors: list[Factor] = []
        self.hidden_constraints: list[Any] = []  # on slacks
        self.equations: list[tuple[Any, Form]] = []  # forms that must be zero, each with the expression that needs it
        self.unrolls = False  # whether a scan must do without equations, as nothing will solve them
        self._owners: Array = np.zeros(256, np.int32)

    def variable(self, size: int, node: Any) -> Form:
        """New entries of x."""
        self.variables.append(op := self._allocate(size, Degree.AFFINE, node))
        return op.output

    def slack(self, value: Form, tied: bool = True) -> Form:
        """New entries of x that a constraint will hold equal to a value, so that X can confine them."""
        self.slacks.append(Slack(self.node, self.variable(value.size, None), value.reshaped((value.size,)), tied))
        return self.slacks[-1].variable.reshaped(value.shape)

    def parameter(self, node: Any, size: int) -> Form:
        """Slots for the value of an expression without variables."""
        return self._allocate(size, Degree.PARAMETRIC, node).output

    def apply(self, rule: Rule | None, args: Sequence[Form], shape: Shape | None = None, **facts: Any) -> Form:
        """The outputs of a new operation, shaped like its first argument unless `shape` is given."""
        shape = args[0].shape if shape is None else shape
        degrees = sorted([arg.degree for arg in args])
        if degrees[-1] <= Degree.PARAMETRIC:
            degree = Degree.PARAMETRIC
        elif rule is rules.PRODUCT and degrees[0] <= Degree.PARAMETRIC:
            degree = degrees[1]
        else:
            degree = Degree.NONLINEAR
        op = self._allocate(math.prod(shape), degree, self.node, args=args, rule=rule, **facts)
        op.parents = self.sources(args)
        form = Form.of_slots(op.start, shape, degree)
        form.origin = op
        return form

    def multiply(self, left: Form, right: Form) -> Form:
        """The entrywise product, with broadcasting."""
        if left.shape != right.shape:
            shape = np.broadcast_shapes(left.shape, right.shape)
            left, right = left.broadcast(shape), right.broadcast(shape)
        if left.degree > right.degree:
            left, right = right, left
        if left.degree == Degree.LITERAL:
            return right * left.offset
        if left.is_complex:
            return self.multiply(left.real, right) + self.multiply(left.imag, right) * 1j
        if right.is_complex:
            return self.multiply(left, right.real) + self.multiply(left, right.imag) * 1j
        if self.centred and left.degree == Degree.PARAMETRIC < right.degree and right.offset.any():
            return self.apply(rules.PRODUCT, [left, right - right.offset]) + left * right.offset
        return self.apply(rules.PRODUCT, [left, right])

    def frozen(self, function: Callable[[Array], Any], arg: Form, shape: Shape) -> Form:
        """function(arg), with its derivative taken as zero."""
        return self.apply(rules.Frozen(function), [arg], shape)

    def replace(self, op: Op, form: Form) -> None:
        """Make an operation stand for a form."""
        op.original = op.original or op.args[0]
        op.rule, op.args, op.parents = rules.IDENTITY, [form], self.sources([form])

    def expand(self, op: Op) -> Form:
        """An operation's outputs in terms of rules alone, as new slots."""
        self.node = op.node
        return op.expansion() if op.expansion else self.apply(op.rule, op.args, (op.size,))

    def owners(self, slots: Array) -> Array:
        """The number of the operation that each slot belongs to."""
        return np.asarray(self._owners[slots])

    def sources(self, forms: Iterable[Form]) -> list[Op]:
        """The operations that forms read directly."""
        numbers: set[int] = set()
        for form in forms:
            owners = self._owners[form.slots]
            if owners.size >= 100:  # most come in runs
                owners = np.flatnonzero(np.bincount(np.append(owners[0], owners[1:][owners[1:] != owners[:-1]])))
            numbers.update(owners.tolist())
        return [self.ops[number] for number in sorted(numbers)]

    def needed(self, forms: Iterable[Form], expand: bool = False) -> Iterator[Op]:
        """The operations that forms depend on, each after its parents."""
        seen: set[int] = set()
        stack = [(op, False) for op in reversed(self.sources(forms))]
        while stack:
            op, ready = stack.pop()
            if ready:
                yield op
            elif op.number not in seen:
                seen.add(op.number)
                if expand and op.args and op.rule is None:
                    self.replace(op, self.expand(op))
                stack.append((op, True))
                stack += [(parent, False) for parent in op.parents if parent.number not in seen]

    def _allocate(self, size: int, degree: Degree, node: Any, **facts: Any) -> Op:
        op = Op(len(self.ops), self.size, size, degree, node, **facts)
        self.ops.append(op)
        self.size += size
        if self.size > self._owners.size:
            known, self._owners = self._owners[: op.start], np.zeros(2 * self.size, np.int32)
            self._owners[: op.start] = known
        self._owners[op.start : self.size] = op.number
        return op
