"""Counts of the work that a solve does, wherever it is done."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple, TypeAlias

Counts: TypeAlias = Counter[tuple[str, int | None]]  # by kind, and by the id of a user's function
_COUNTS: ContextVar[Counts | None] = ContextVar("counts", default=None)


class Evaluations(NamedTuple):
    """`result.evaluations`: how often c, its Jacobian and its Hessian were computed, and a matrix was factored."""

    values: int
    jacobians: int
    hessians: int
    factorisations: int


@contextmanager
def counting(counts: Counts) -> Iterator[Counts]:
    token = _COUNTS.set(counts)
    try:
        yield counts
    finally:
        _COUNTS.reset(token)


def count(kind: str, function: object = None) -> None:
    """Note one more of a kind: for the model as a whole, or as a call of the user's `function`."""
    if (counts := _COUNTS.get()) is not None:
        counts[kind, None if function is None else id(function)] += 1


def totals(counts: Counts, *others: Evaluations | None) -> Evaluations:
    """Where the user's functions compute a kind, the calls of the busiest are its count. `others` are added."""
    calls = {kind: [n for (own, function), n in counts.items() if own == kind and function] for kind, _ in counts}
    own = [max(calls.get(kind, ()), default=counts[kind, None]) for kind in Evaluations._fields]
    return Evaluations(*map(sum, zip(own, *filter(None, others), strict=True)))
