"""The constraints that cannot hold together. At the least violation their multipliers y have J' y = 0."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxcomp.linalg.arrays import Array, accumulate, largest
from cvxcomp.model.point import Point
from cvxcomp.model.terms import Term
from cvxcomp.naming import atom_name, quote

TAKES_PART = 1e-7  # of the largest multiplier, for rows of size one: a solver leaves less on a bystander
CLEARLY_SLACK = 0.1  # of its size: an inequality with this much room takes no part, whatever was left on it
FIRST_FEW = 3


def conflict(point: Point, y: Array, sizes: Array) -> dict[Any, Any]:
    """Each constraint and bounded variable that takes part, with its multipliers. The largest is first, and is one."""
    model, found = point.model, dict[Any, list[Any]]()
    shares = np.abs(y) * sizes * ~(model.objective | (model.h.one_sided & (point.c < -CLEARLY_SLACK * sizes)))
    y = y * (shares > TAKES_PART * largest(shares))
    for term in model.terms:
        if y[term.rows].any() and (parts := _multipliers(term, y[term.rows])):
            earlier = found.get(term.source, [0.0] * len(parts))
            found[term.source] = [a + b for a, b in zip(earlier, parts, strict=True)]
    size = {source: max(largest(np.abs(np.ravel(part))) for part in parts) for source, parts in found.items()}
    most = max(size.values(), default=0.0) or 1.0
    ordered = ((source, [part / most for part in found[source]]) for source in sorted(found, key=lambda s: -size[s]))
    return {source: parts[0] if len(parts) == 1 else parts for source, parts in ordered}


def first_few(sources: list[Any]) -> list[Any]:
    """A limit is the likelier cause and the easier to relax, so many equations do not crowd out the first one."""
    few, limits = sources[:FIRST_FEW], [s for s in sources if atom_name(s) not in ("Zero", "Equality")]
    return few if not limits or any(s is limits[0] for s in few) else [*few[:-1], limits[0]]


def name_of(source: Any) -> str:
    return f"the bounds of {source.name()}" if _is_variable(source) else quote(source, 70)


def _is_variable(source: Any) -> bool:
    return hasattr(source, "attributes")


def _multipliers(term: Term, y: Array) -> list[Array]:
    """A constraint's have the form of its dual value. A variable's have its shape, and add up over its two bounds."""
    if term.dual:
        return term.dual(y)
    if not _is_variable(variable := term.source):
        return []  # a constraint of our own, through which one of the user's acts
    if (entries := term.readings[0].index) is not None:
        y = accumulate(entries, y, variable.size)
    return [y.reshape(variable.shape if y.size == variable.size else -1, order="F")]
