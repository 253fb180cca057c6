"""A term: one outer function, the rows of c that it reads, and the user's expression behind it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any

from cvxcomp.inner.form import Form
from cvxcomp.linalg.arrays import Array
from cvxcomp.outer.base import Outer


class Role(Enum):
    OBJECTIVE = "objective"
    PENALISED = "penalised"  # a nonlinear constraint
    EXACT = "exact"  # a constraint of the convex set X


@dataclass(frozen=True, eq=False)
class Reading:
    """How a term's pattern translates into a report on the user's expression `source`.

    Entry index[i] is active if `votes` of its rows i are, and an index of -1 is skipped. For a
    matrix, the rank is `base + step * (active eigenvalues)`.
    """

    source: Any
    noun: str  # what the active entries are
    index: Array | None = None
    votes: int = 1
    rank: tuple[float, float] | None = None  # base and step
    place: int | None = None  # of a constraint, in the problem's list


@dataclass(eq=False)
class Term:
    source: Any
    name: str
    form: Form
    outer: Callable[[], Outer]  # called for each solve, as it may read Parameters
    role: Role = Role.OBJECTIVE
    weight: Form | None = None  # for each row, free of variables
    trend: Array | int = 0  # 1 on rows where the outer function only rises, -1 where it only falls
    even: bool = False  # whether it rises with the size of each row
    readings: list[Reading] = field(default_factory=list)
    dual: Callable[[Array], list[Array]] | None = None  # the constraint's dual values, from the multipliers
    confined: bool = False  # whether its rows are entries of x that must stay in the outer function's domain
    robust: bool = False  # whether the subproblem has reweighted squares in its place
    affine: bool = False  # whether the subproblem's rows are exact
    rows: slice = field(default_factory=lambda: slice(0, 0))
