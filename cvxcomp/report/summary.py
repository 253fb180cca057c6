"""How a result prints."""

from typing import Any

import numpy as np

from cvxcomp.naming import quote
from cvxcomp.report.text import Section, counted


def result_sections(result: Any) -> list[Section]:
    work = f"{counted(result.iterations, 'iteration')}, {counted(result.subproblems, 'subproblem')}"
    facts = [
        ("reason", result.reason),
        ("value", f"{result.value:.12g}"),
        ("stationarity", f"{result.stationarity:.1e}"),
        ("violation", f"{result.violation:.1e}"),
        *([("penalty", f"{result.penalty:.3g}")] if result.penalty is not None else []),
        ("work", f"{work}, {result.time:.3g} s ({result.algorithm}, {result.solver})"),
    ]
    sections: list[Section] = [
        (f"Result: {result.status}", facts),
        ("Point", [(quote(variable), _brief(value)) for variable, value in result.point.items()]),
        ("Manifold", [(quote(source, 60), str(structure)) for source, structure in result.manifold.items()]),
        ("Local solutions", [(f"{s.value:.10g}", counted(s.count, "start")) for s in result.solutions]),
    ]
    return [section for section in sections if section[1]]


def _brief(value: Any) -> str:
    return " ".join(np.array2string(value, precision=6, threshold=8, edgeitems=2).split())
