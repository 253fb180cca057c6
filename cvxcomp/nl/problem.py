"""`read_nl`: from a file to a CVXPY problem."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.errors import ModelError
from cvxcomp.linalg.arrays import Array
from cvxcomp.nl.arrays import Arrays, Built
from cvxcomp.nl.segments import Program, Reader
from cvxcomp.nl.tokens import Text, contents
from cvxcomp.tracing.functions import traced

MOST_REPEATS = 20  # uses of the average atom; CVXPY visits an atom at each use, so more are hidden from it


def read_nl(path: str | os.PathLike[str]) -> Any:
    """Read an AMPL `.nl` file, in text or binary and gzipped or not, as a `cp.Problem` over one vector variable.

    Choose it to try a method or a penalty on programs that AMPL, Pyomo or JuMP have written. The variable has the
    file's order, bounds and start. Terms of one shape become one array, and rows of one kind become one constraint.
    `abs`, `min` and `max` stay kinks. Of several objectives, the first counts. Integers, logic, external functions
    and damage raise a `ModelError` that names the place.

    >>> import pathlib, tempfile
    >>> header = "g3 1 1 0|1 0 1 0 0|0 1|0 0|0 1 0|0 0 0 1|0 0 0 0 0|0 1|0 0|0 0 0 0 0|"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wave.nl")
    ...     _ = path.write_text((header + "O0 0|o41|v0|b|0 -3 3|G0 1|0 0").replace("|", "\\n"))
    ...     problem = read_nl(path)
    >>> round(problem.solve(method="composite"), 8)
    -1.0
    """
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"read_nl takes the path of a file, and got a {type(path).__name__}.")
    program = Reader(Text(Path(path).name, contents(Path(path)))).program()
    lower, upper = program.bounds.T
    crossed = lower > upper  # CVXPY refuses these as bounds, and as constraints they show in the conflict
    bounds = [lower, np.where(crossed, np.inf, upper)]
    x = cp.Variable(lower.size, name="x", bounds=bounds if np.isfinite(bounds).any() else None)
    x.value = np.clip(program.start, *bounds)
    arrays = Arrays(program.terms, x)
    cost = _compact(arrays, lambda given: given.scalar(program.objective))
    constraints = [x[np.flatnonzero(crossed)] <= upper[crossed]] if crossed.any() else []
    for rows in _kinds(program):
        constraints += _within(_body(arrays, program, rows), *program.ranges[rows].T)
    constraints += _complementarity(arrays, x, program)
    return cp.Problem((cp.Maximize if program.maximises else cp.Minimize)(cost), constraints)


def _kinds(program: Program) -> list[list[int]]:
    """The rows that have a finite end, grouped by whether they are linear, and by which ends they have."""
    kinds: dict[tuple[bool, ...], list[int]] = {}
    for i, (row, (low, high)) in enumerate(zip(program.rows, program.ranges.tolist(), strict=True)):
        if low > -np.inf or high < np.inf:
            linear = all(index < program.terms.n for index in row.indices)
            kinds.setdefault((linear, low == high, low > -np.inf, high < np.inf), []).append(i)
    return list(kinds.values())


def _within(body: Any, low: Array, high: Array) -> list[Any]:
    if low[0] == high[0]:
        return [body == low]
    return ([body >= low] if low[0] > -np.inf else []) + ([body <= high] if high[0] < np.inf else [])


def _complementarity(arrays: Arrays, x: Any, program: Program) -> list[Any]:
    """A row may be positive only where its variable is on its lower bound, and negative only on its upper one."""
    kinds: dict[tuple[bool, ...], list[int]] = {}
    for i, j in program.pairs.items():
        kinds.setdefault(tuple(np.isfinite(program.bounds[j])), []).append(i)
    constraints = []
    for (below, above), rows in kinds.items():
        body, own = _body(arrays, program, rows), [program.pairs[i] for i in rows]
        lower, upper = program.bounds[own].T
        if below and above:
            constraints += [cp.multiply(x[own] - end, body) <= 0 for end in (lower, upper)]
        elif below or above:  # no product can be negative, so one inequality serves for all, and is solved more often
            constraints += [body >= 0 if below else body <= 0, (x[own] - (lower if below else upper)) @ body <= 0]
        else:
            constraints.append(body == 0)
    return constraints


def _body(arrays: Arrays, program: Program, rows: list[int]) -> Any:
    sums = [program.rows[i] for i in rows]
    return _compact(arrays, lambda given: given.vector(sums))


def _compact(arrays: Arrays, build: Callable[[Arrays], Built]) -> Any:
    """The expression, or one traced call if defined variables have made it a graph that CVXPY would take for a tree."""
    built = build(arrays)
    if built.atoms <= MOST_REPEATS * arrays.distinct:
        return cp.Expression.cast_to_const(built.expression)

    def defined(x: Any) -> Any:
        return build(Arrays(arrays.terms, x)).expression

    return traced(defined)(arrays.x)
