"""What is kept of a problem between solves. It goes when the problem does."""

from __future__ import annotations

import weakref
from dataclasses import dataclass, field
from typing import Any

from cvxcomp.driver.warm_start import Memory
from cvxcomp.model.composite import Composite
from cvxcomp.model.split import Choices, split
from cvxcomp.subproblem.solver import Workspace


@dataclass(eq=False)
class Prepared:
    """One split, with its compiled subproblems and orderings."""

    model: Composite
    workspace: Workspace = field(default_factory=Workspace)
    memory: Memory | None = None


class Splits:
    """The splits of one problem. It must not refer to the `cp.Problem`, or that would never be freed."""

    def __init__(self, objective: Any, constraints: list[Any]) -> None:
        self.objective, self.constraints = objective, constraints
        self._kept: dict[tuple[bool, bool], Prepared] = {}

    def get(self, choices: Choices) -> Prepared:
        """The split for the Parameters' current values."""
        if choices.remedial:
            return Prepared(split(self.objective, self.constraints, choices))
        kept = self._kept.get(key := (choices.keep_convex, choices.coordinates.moved))
        other = kept and choices.coordinates.moved and kept.model.layout.coordinates is not choices.coordinates
        if kept is None or other or not kept.model.refresh():
            kept = self._kept[key] = Prepared(split(self.objective, self.constraints, choices))
        return kept


_SPLITS: weakref.WeakKeyDictionary[Any, Splits] = weakref.WeakKeyDictionary()


def splits_of(problem: Any) -> Splits:
    if problem not in _SPLITS:
        _SPLITS[problem] = Splits(problem.objective, problem.constraints)
    return _SPLITS[problem]
