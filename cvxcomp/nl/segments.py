"""From the header and the segments of a file to a program of scalar expressions."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cvxcomp.linalg.arrays import Array
from cvxcomp.nl.terms import Scalar, Sum, Terms
from cvxcomp.nl.tokens import Binary, Text

UNARY = {15: "abs", 16: "negative", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh", 41: "sin", 42: "log10", 43: "log"}
UNARY |= {44: "exp", 45: "cosh", 46: "cos", 47: "atanh", 49: "atan", 50: "asinh", 51: "asin", 52: "acosh", 53: "acos"}
BINARY = {0: "plus", 1: "minus", 2: "times", 3: "over", 5: "pow", 6: "less", 48: "atan2"}
OF_LISTS = {11: "min", 12: "max", 54: "plus"}
REFUSED = {4: "a remainder", 13: "floor", 14: "ceil", 35: "if-then-else", 55: "div", 57: "round", 58: "trunc"}
REFUSED |= {64: "a piecewise linear term"} | dict.fromkeys([20, 21, 22, 23, 24, 28, 29, 30, 34], "logic")
DEEPEST = 60  # nonlinear functions inside each other; CVXPY's recursion would not bear many more
LEAST_IN_HEADER = (3, 2, 2, 3, 2, 2, 2, 2, 5)  # numbers in each line after the first
EXTERNAL = "it calls an external function. Write the model in CVXPY, with cvxcomp.function for that"
LOGICAL = "it has logical constraints, and cvxcomp solves continuous problems only"


class Program(NamedTuple):
    """`ranges` and `bounds` have a lower and an upper end in each row. `pairs` maps rows to what they complement."""

    terms: Terms
    objective: Sum
    maximises: bool
    rows: list[Sum]
    ranges: Array
    bounds: Array
    start: Array
    pairs: dict[int, int]


class Reader:
    def __init__(self, tokens: Text) -> None:
        self.tokens = tokens
        self._read_header()
        self.terms, self.start = Terms(self.n), np.zeros(self.n)
        self.ranges, self.bounds = np.zeros((self.m, 2)), np.zeros((self.n, 2))
        self.defined: dict[int, Scalar] = {}
        self.pairs: dict[int, int] = {}
        self.parts: dict[tuple[str, int], Scalar] = {}  # by segment
        self.maximises = False

    def program(self) -> Program:
        try:
            while letter := self.tokens.letter():
                self._read_segment(letter)
            self._require_complete()
            objective, rows = self._total("OG", 0), [self._total("CJ", i) for i in range(self.m)]
        except (ArithmeticError, ValueError) as error:
            if type(error) not in (ValueError, OverflowError, ZeroDivisionError):
                raise
            raise self.tokens.error("arithmetic on the constants is undefined, or overflows") from None
        return Program(self.terms, objective, self.maximises, rows, self.ranges, self.bounds, self.start, self.pairs)

    def _read_header(self) -> None:
        tokens, lines = self.tokens, []
        if (form := tokens.letter()) not in ("g", "b"):
            raise tokens.error("this is no .nl file, as it begins with neither g nor b")
        for number, least in enumerate(LEAST_IN_HEADER, 2):
            tokens.record()
            lines.append(line := [tokens.integer() for _ in range(max(len(tokens.words), least))] + [0] * 6)
            if min(line) < 0 or (number == 2 and max(line[:3]) > len(tokens.data)):
                raise tokens.error("the header counts what the file cannot hold, so it is damaged or cut short")
            if number == 2 and (line[5] or not line[0]):
                raise tokens.error(LOGICAL if line[5] else "it has no variables")
            if number == 6 and line[1]:
                raise tokens.error(EXTERNAL)
            if number == 7 and any(line):
                raise tokens.error(f"it has {sum(line)} integer variables, and cvxcomp solves continuous problems only")
        (self.n, self.m, self.objectives), self.nonzeros = lines[0][:3], dict(zip("JG", lines[6], strict=False))
        self.tokens = Binary(tokens, big_endian=lines[4][2] == 2) if form == "b" else tokens

    def _read_segment(self, letter: str) -> None:
        tokens = self.tokens
        if letter in "COJG":
            i = self._index(self.m if letter in "CJ" else self.objectives, "constraint or objective")
            self._require_new(letter, i)
            if letter == "O":
                self.maximises |= bool(tokens.integer()) and i == 0
            if letter in "CO":
                self.parts[letter, i] = self._expression()
            else:
                self.parts[letter, i] = self._linear(count := self._count())
                self.nonzeros[letter] -= count
        elif letter == "V":
            i, count, _ = tokens.integer(), self._count(), tokens.integer()
            if i < self.n or i in self.defined:
                raise tokens.error(f"the variable {i} is defined twice")
            self.defined[i] = self.terms.shared([(1.0, self._linear(count)), (1.0, self._expression())])
        elif letter in "rb":
            self._require_new(letter, 0)
            self.parts[letter, 0] = 0.0
            for i, ends in enumerate(self.ranges if letter == "r" else self.bounds):
                ends[:] = self._interval(i if letter == "r" else None)
        elif letter == "x":
            for _ in self._records(self._count()):
                j = self._index(self.n, "variable")
                self.start[j] = self._finite()
        elif letter in "dkS":
            self._skip(letter)
        else:
            raise tokens.error({"F": EXTERNAL, "L": LOGICAL}.get(letter, f"no segment begins with {letter!r}"))

    def _skip(self, letter: str) -> None:
        """Starts of multipliers, counts of columns, and suffixes. A suffix that states a constraint is refused."""
        tokens = self.tokens
        real = letter == "d" or (letter == "S" and tokens.integer() & 4)
        count = self._count()
        if letter == "S" and tokens.name_of_suffix() in (b"sos", b"sosno") and count:
            raise tokens.error("it has special ordered sets, and cvxcomp solves continuous problems only")
        for _ in self._records(count):
            tokens.integer()
            if letter != "k":
                (tokens.real if real or not isinstance(tokens, Binary) else tokens.integer)()

    def _interval(self, row: int | None) -> tuple[float, float]:
        tokens, kind = self.tokens, self.tokens.letter()
        if kind == "5" and row is not None:
            tokens.integer()  # which bounds are finite, as the bounds themselves show
            self.pairs[row] = self._index(self.n, "variable", first=1)
        elif kind not in ("0", "1", "2", "3", "4"):
            raise tokens.error(f"no range or bound begins with {kind!r}" if kind else "the file ends too early")
        low = tokens.real() if kind in "024" else -np.inf
        high = tokens.real() if kind in "01" else low if kind == "4" else np.inf
        if low == np.inf or high == -np.inf:
            raise tokens.error("a bound is infinite on the wrong side")
        return low, high

    def _expression(self) -> Scalar:
        """It is in prefix form. A stack holds the operators that wait for arguments, as chains can be very long."""
        tokens, waiting = self.tokens, list[tuple[str, int, list[Scalar]]]()
        while True:
            if (letter := tokens.letter()) == "o":
                waiting.append((*self._operator(), []))
                continue
            value = self._leaf(letter)
            while waiting:
                name, count, args = waiting[-1]
                args.append(value)
                if len(args) < count:
                    break
                value = self.terms.apply(name, waiting.pop()[2])
                if isinstance(value, int) and value >= self.n and self.terms[value].depth > DEEPEST:
                    raise tokens.error(f"functions are nested more than {DEEPEST} deep. Give some steps variables")
            else:
                return value

    def _operator(self) -> tuple[str, int]:
        if (code := self.tokens.integer()) in BINARY or code in UNARY:
            return (BINARY[code], 2) if code in BINARY else (UNARY[code], 1)
        if code not in OF_LISTS:
            what = f"{REFUSED[code]}, which cvxcomp does not take" if code in REFUSED else "unknown"
            raise self.tokens.error(f"the operator o{code} is {what}")
        self.tokens.record()
        if not (count := self._count()):
            raise self.tokens.error(f"the operator o{code} has no arguments")
        return OF_LISTS[code], count

    def _leaf(self, letter: str) -> Scalar:
        if letter == "n":
            return self._finite()
        if letter == "v":
            return self._variable()
        if letter in ("s", "l"):
            return float(self.tokens.integer(short=letter == "s"))
        causes = {"f": EXTERNAL, "h": EXTERNAL, "": "the file ends too early"}
        raise self.tokens.error(causes.get(letter, f"no expression begins with {letter!r}"))

    def _linear(self, count: int) -> Scalar:
        return [pair[::-1] for pair in ((self._variable(), self._finite()) for _ in self._records(count))]

    def _variable(self) -> Scalar:
        if not 0 <= (j := self.tokens.integer()) < self.n and j not in self.defined:
            raise self.tokens.error(f"there is no variable {j}")
        return self.defined.get(j, j)

    def _records(self, count: int) -> Iterator[None]:
        for _ in range(count):
            self.tokens.record()
            yield

    def _finite(self) -> float:
        if abs(number := self.tokens.real()) == np.inf:
            raise self.tokens.error("a number is infinite")
        return number

    def _index(self, count: int, noun: str, first: int = 0) -> int:
        if not first <= (index := self.tokens.integer()) < first + count:
            raise self.tokens.error(f"there is no {noun} {index}")
        return index - first

    def _count(self) -> int:
        if not 0 <= (count := self.tokens.integer()) <= len(self.tokens.data):
            raise self.tokens.error(f"the file cannot hold {count} items")
        return count

    def _require_new(self, letter: str, i: int) -> None:
        if (letter, i) in self.parts:
            raise self.tokens.error(f"the segment {letter}{i if letter.isupper() else ''} comes twice")

    def _require_complete(self) -> None:
        counts = {"C": self.m, "O": self.objectives, "r": min(self.m, 1), "b": 1}
        missing = [
            letter for letter, count in counts.items() if any((letter, i) not in self.parts for i in range(count))
        ]
        if missing := missing + [letter for letter, left in self.nonzeros.items() if left > 0]:
            raise self.tokens.error(f"the file ends too early, as the header promises more of the segment {missing[0]}")

    def _total(self, letters: str, i: int) -> Sum:
        return self.terms.added([(1.0, self.parts.pop((letter, i), 0.0)) for letter in letters])
