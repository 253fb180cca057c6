"""How a result prints."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from cvxcomp.naming import quote
from cvxcomp.report.text import Section, counted

SHOWN_IN_CONFLICT = 6
FREE, ON_BOUND, FIXED = "not determined by the data", "on a bound", "fixed by the constraints"


class Table(NamedTuple):
    """The name, value, standard error and mark of each estimate, and what else is known of the fit."""

    rows: list[tuple[str, float, float, str]]
    facts: list[tuple[str, str]]


def result_sections(result: Any, table: Table | None) -> list[Section]:
    """`table` is given if the problem is a fit."""
    point = [(quote(variable), _brief(value)) for variable, value in result.point.items()]
    work = f"{counted(result.iterations, 'iteration')}, {counted(result.subproblems, 'subproblem')}"
    facts = [
        ("reason", result.reason),
        ("value", f"{result.value:.12g}"),
        ("stationarity", f"{result.stationarity:.1e}"),
        ("violation", f"{result.violation:.1e}"),
        *([("penalty", f"{result.penalty:.3g}")] if result.penalty is not None else []),
        ("work", f"{work}, {result.time:.3g} s ({result.algorithm}, {result.solver})"),
        ("steps", route(result.history)),
    ]
    sections: list[Section] = [
        (f"Result: {result.status}", facts),
        ("Estimates, with standard errors", _estimates(table)) if table and table.rows else ("Point", point),
        ("Fit", table.facts if table else []),
        ("Conflict, with the largest multipliers", _conflict(result.conflict)),
        ("Manifold", list(result.manifold._lines())),
        ("Local solutions", [(f"{s.value:.10g}", counted(s.count, "start")) for s in result.solutions]),
    ]
    return [section for section in sections if section[1]]


def route(history: list[Any]) -> str:
    """How many steps of each kind a run has taken, in the order of their first use."""
    if history[1:] and history[-1].step == "batch":  # it keeps no row of the steps between
        return counted(history[-1].iteration, "step") + " in a batch"
    counts = Counter(row.step for row in history[1:] if row.accepted)
    return " and ".join(counted(count, f"{step} step") for step, count in counts.items()) or "no steps"


def _estimates(table: Table) -> list[tuple[str, str, str]]:
    words = {FREE: "+/- inf, as the data do not determine it", ON_BOUND: ON_BOUND, FIXED: FIXED}
    return [(name, f"{value:.8g}", words.get(mark, f"+/- {error:.3g}")) for name, value, error, mark in table.rows]


def _conflict(conflict: dict[Any, Any]) -> list[tuple[str, str]]:
    shown = []
    for source, y in list(conflict.items())[:SHOWN_IN_CONFLICT]:
        shown.append((source, np.abs(np.hstack([np.ravel(part) for part in (y if isinstance(y, list) else [y])]))))
    rows = [(quote(source), f"{y.max():.3g}, in {np.count_nonzero(y)} of {y.size} entries") for source, y in shown]
    return rows + [("...", f"{len(conflict) - len(rows)} more")] * (len(conflict) > len(rows))


def _brief(value: Any) -> str:
    return " ".join(np.array2string(value, precision=6, threshold=8, edgeitems=2).split())
