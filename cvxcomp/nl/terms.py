"""A file's scalar expressions, as sums of variables and of nonlinear terms. Equal terms are stored once."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

# A constant; the index of a variable or, past those, of a term; or a combination that has not been added up yet.
Scalar: TypeAlias = "float | int | list[tuple[float, Scalar]]"

TRIGONOMETRIC = ("sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh")
NAMES = (*TRIGONOMETRIC, "asinh", "acosh", "atanh", "sqrt", "exp", "log", "log10", "pow")
ON_NUMBERS: dict[str, Callable[..., float]] = {name: getattr(math, name) for name in NAMES}
ON_NUMBERS |= {"times": operator.mul, "over": operator.truediv, "abs": abs}
ON_NUMBERS |= {"min": lambda *args: min(args), "max": lambda *args: max(args)}
LONGEST_COPIED = 8  # parts of a defined variable; a longer one becomes a term, or its copies would outgrow the file


class Sum(NamedTuple):
    constant: float
    indices: tuple[int, ...]
    factors: tuple[float, ...]


class Term(NamedTuple):
    """Terms with the same `shape` apply the same functions in the same order, so one array can hold them."""

    name: str
    args: tuple[Sum, ...]
    shape: int
    depth: int


class Terms:
    """Arithmetic that fails raises `ArithmeticError` or `ValueError`."""

    def __init__(self, n: int) -> None:
        self.n = n
        self._terms: list[Term] = []
        self._indices: dict[Hashable, int] = {}
        self._shapes: dict[Hashable, int] = {}

    def __getitem__(self, index: int) -> Term:
        return self._terms[index - self.n]

    def added(self, scalar: Scalar) -> Sum:
        """Each combination is added up once, so a long chain of additions takes linear time."""
        constant, factors, stack = 0.0, dict[int, float](), [(1.0, scalar)]
        while stack:
            factor, part = stack.pop()
            if isinstance(part, list):
                stack += [(factor * inner, piece) for inner, piece in reversed(part)]
            elif isinstance(part, int):
                factors[part] = factors.get(part, 0.0) + factor
            else:
                constant += factor * part
        if not (math.isfinite(constant) and all(map(math.isfinite, factors.values()))):
            raise OverflowError
        indices = tuple(index for index, factor in factors.items() if factor)
        return Sum(constant, indices, tuple(factors[index] for index in indices))

    def shared(self, scalar: Scalar) -> Scalar:
        """The form in which a defined variable can be used many times."""
        total = self.added(scalar)
        if len(total.indices) > LONGEST_COPIED:
            return self._term("same", (total,))
        return _scalar(total)

    def apply(self, name: str, args: list[Scalar]) -> Scalar:
        if name in ("plus", "minus", "negative"):
            signs = {"plus": [1.0] * len(args), "minus": [1.0, -1.0], "negative": [-1.0]}[name]
            pairs = list(zip(signs, args, strict=True))
            return self.added(pairs).constant if all(isinstance(arg, float) for arg in args) else pairs
        if name == "less":
            return self.apply("max", [self.apply("minus", args), 0.0])
        if not all(isinstance(arg, float) for arg in args) and (multiple := _multiple(name, args)):
            return multiple
        sums = tuple(map(self.added, args))
        if not any(total.indices for total in sums):
            return float(ON_NUMBERS[name](*(total.constant for total in sums)))
        return _multiple(name, [*map(_scalar, sums)]) or self._nonlinear(name, sums)

    def _nonlinear(self, name: str, sums: tuple[Sum, ...]) -> Scalar:
        exponent = sums[1].constant if name == "pow" and not sums[1].indices else None
        if exponent in (0, 1):
            return _scalar(sums[0]) if exponent else 1.0
        if exponent == 2 or (name == "times" and sums[0] == sums[1]):
            return self._term("square", sums[:1])
        if name == "log10":
            return [(1 / math.log(10), self._term("log", sums))]
        if name in ("min", "max") and len(sums) == 1:
            return _scalar(sums[0])
        return self._term(name, sums, exponent if exponent is not None and exponent.is_integer() else None)

    def _term(self, name: str, args: tuple[Sum, ...], whole_exponent: float | None = None) -> int:
        if (name, args) not in self._indices:
            inner = [[self[index] for index in arg.indices if index >= self.n] for arg in args]
            shapes = tuple(frozenset(term.shape for term in terms) for terms in inner)
            key = name, whole_exponent, shapes, tuple(bool(arg.indices) for arg in args)
            depth = 1 + max((term.depth for terms in inner for term in terms), default=0)
            self._indices[name, args] = self.n + len(self._terms)
            self._terms.append(Term(name, args, self._shapes.setdefault(key, len(self._shapes)), depth))
        return self._indices[name, args]


def _scalar(total: Sum) -> Scalar:
    return [(1.0, total.constant), *zip(total.factors, total.indices, strict=True)] if total.indices else total.constant


def _multiple(name: str, args: list[Scalar]) -> Scalar | None:
    """A product with a constant, or a quotient by one."""
    if name in ("times", "over") and isinstance(args[1], float):
        return [(args[1] if name == "times" else 1 / args[1], args[0])]
    return [(args[0], args[1])] if name == "times" and isinstance(args[0], float) else None
