"""A pattern of h, read back in the user's terms."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxcomp.atoms.body import Inside
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.layout import nodes
from cvxcomp.model.terms import Reading, Term
from cvxcomp.naming import places, quote

SHOWN_INDICES, SHOWN_TERMS = 12, 30
Readings = dict[int, list[tuple[slice, Reading]]]  # by the id of the user's expression


@dataclass(frozen=True)
class Structure:
    """The report on one expression or constraint.

    `active` holds sorted column-major indices: the tied pieces of a max, the zeros of an l1 norm, the
    kinks of a hinge, the quadratic region of Huber's function, the zero groups of a sum of norms, the
    tight rows of a constraint. `rank` is the multiplicity of `lambda_max`, or the rank of the matrix
    in a nuclear norm or a semidefinite constraint. Each is None where it has no meaning, and both are
    for a generic term. `since` is the iteration from which the report stayed the same.
    """

    active: list[int] | None
    rank: int | None
    since: int | None
    summary: str

    def __str__(self) -> str:
        return self.summary if self.since is None else f"{self.summary}, since iteration {self.since}"


class Manifold:
    """The structure of an iterate. Index it with a nonsmooth expression, a constraint or a bounded variable."""

    def __init__(self, readings: Sequence[tuple[slice, Reading]], patterns: list[tuple[int, Array]]) -> None:
        self._readings, self._patterns, self._count = readings, patterns, len(patterns)

    @property
    def since(self) -> int:
        """The iteration from which the whole manifold stayed the same."""
        return self._patterns[self._count - 1][0]

    def __getitem__(self, expression: Any) -> Structure:
        table = self._table()
        found = [expression] if id(expression) in table else self._search(expression, table)
        if len(found) != 1:
            problem = (
                f"holds {len(found)} nonsmooth terms; ask for one of them"
                if found
                else ("is no term of h and no constraint; pass the very object that the problem was built from")
            )
            raise KeyError(f"{quote(expression) if hasattr(expression, 'args') else repr(expression)} {problem}.")
        return self._structure(table[id(found[0])])

    def __contains__(self, expression: Any) -> bool:
        table = self._table()
        return id(expression) in table or len(self._search(expression, table)) == 1

    def items(self) -> Iterator[tuple[Any, Structure]]:
        """Each reported expression with its structure."""
        return ((group[0][1].source, self._structure(group)) for group in self._table().values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Manifold) and np.array_equal(self._pattern, other._pattern)

    def __hash__(self) -> int:
        return hash(self._pattern.tobytes())

    def __deepcopy__(self, memo: Any) -> Manifold:
        return self

    def __str__(self) -> str:
        count = len(self._table())
        lines = [f"{name}: {report}" for (name, report), _ in zip(self._lines(), range(SHOWN_TERMS), strict=False)]
        lines += [f"... and {count - SHOWN_TERMS} more"] if count > SHOWN_TERMS else []
        return "\n".join(lines) or "The model has no nonsmooth terms and no constraints."

    def __repr__(self) -> str:
        return f"<Manifold since iteration {self.since}>"

    @property
    def _pattern(self) -> Array:
        return self._patterns[self._count - 1][1]

    def _lines(self) -> Iterator[tuple[str, str]]:
        for group in self._table().values():
            yield quote(group[0][1].source, 60, group[0][1].place), str(self._structure(group))

    def _table(self) -> Readings:
        if "_by_source" not in self.__dict__:
            self._by_source: Readings = {}
            for rows, reading in self._readings:
                self._by_source.setdefault(id(reading.source), []).append((rows, reading))
        return self._by_source

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_by_source"}  # ids do not travel

    @staticmethod
    def _search(expression: Any, table: Readings) -> list[Any]:
        """The reported atoms under an expression, those of the variables' attributes aside."""
        under = nodes(expression) if hasattr(expression, "args") else []
        calls, sources = set(map(id, under)), (group[0][1].source for group in table.values())
        inside = [source for source in sources if isinstance(source, Inside) and id(source.call) in calls]
        return [node for node in under if id(node) in table and node.args] + inside

    def _structure(self, group: list[tuple[slice, Reading]]) -> Structure:
        noun = group[0][1].noun
        if noun == "generic":
            return Structure(None, None, None, "a generic term, which has no report")
        active, rank = report = _read(group, self._pattern)
        since = self.since
        for iteration, pattern in reversed(self._patterns[: self._count - 1]):
            if _read(group, pattern) != report:
                break
            since = iteration
        if active is None:
            return Structure(None, rank, since, f"{noun} {rank}")
        shown = ", ".join(map(str, active[:SHOWN_INDICES])) + ", ..." * (len(active) > SHOWN_INDICES)
        return Structure(active, rank, since, f"{len(active)} {noun} [{shown}]" if active else f"none {noun}")


def readings_of(terms: Sequence[Term]) -> list[tuple[slice, Reading]]:
    listed = places()
    return [
        (term.rows, Reading(r.source, r.noun, r.index, r.votes, r.rank, listed.get(id(r.source))))
        for term in terms
        for r in term.readings
    ]


def _read(group: list[tuple[slice, Reading]], pattern: Array) -> tuple[list[int] | None, int | None]:
    active, ranks = [], []
    for rows, reading in group:
        flagged = pattern[rows] == 0
        if reading.rank is not None:
            ranks.append(round(reading.rank[0] + reading.rank[1] * int(flagged.sum())))
        if reading.index is not None:
            entries, votes = np.unique(reading.index[flagged], return_counts=True)
            active.append(entries[(votes >= reading.votes) & (entries >= 0)])
    return np.unique(np.concatenate(active)).tolist() if active else None, max(ranks, default=None)
