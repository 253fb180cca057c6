"""Short, one-line spellings of CVXPY expressions, for messages and reports.

CVXPY's own `name()` prints every constant in full and takes exponential time on shared subexpressions.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

WIDTH = 100  # leaves room for advice on the same screen
MAX_DEPTH = 9  # deeper levels would not fit in WIDTH anyway
MAX_ARGUMENTS = 5

# Operator and binding strength, by class name.
INFIX = {
    "Inequality": (" <= ", 0),
    "Equality": (" == ", 0),
    "AddExpression": (" + ", 1),
    "multiply": (" * ", 2),
    "MulExpression": (" @ ", 2),
    "DivExpression": (" / ", 3),
}
POSTFIX = {"PSD": " >> 0", "NonNeg": " >= 0", "NonPos": " <= 0", "Zero": " == 0", "transpose": ".T"}
SILENT = {"Promote", "broadcast_to", "psd_wrap", "PenaltyWeight"}
PUBLIC_NAMES = {
    "PartialProblem": "partial_optimize",
    "HuberAtom": "huber",
    "Sum": "sum",
    "Hstack": "hstack",
    "Vstack": "vstack",
    "Trace": "trace",
    "Prod": "prod",
    "QuadForm": "quad_form",
    "GeoMean": "geo_mean",
    "GeoMeanApprox": "geo_mean",
    "MatrixFrac": "matrix_frac",
}
TIGHTEST = 4


_LISTED: ContextVar[Sequence[Any]] = ContextVar("constraints", default=())


@contextmanager
def listing(constraints: Sequence[Any]) -> Iterator[None]:
    """Within it, `quote` names each of these constraints by its place."""
    token = _LISTED.set(constraints)
    try:
        yield
    finally:
        _LISTED.reset(token)


def places() -> dict[int, int]:
    """The first place of each listed constraint, by its id."""
    return {id(constraint): k for k, constraint in reversed(list(enumerate(_LISTED.get())))}


def quote(node: Any, width: int = WIDTH, place: int | None = None) -> str:
    """An expression or constraint on one line, shortened in the middle if it is long.

    A constraint without a label is also named by its place in the problem's list.
    """
    text, tail = _spell(node, 0, 0), width // 3
    text = text if len(text) <= width else f"{text[: width - tail - 5]} ... {text[-tail:]}"
    if place is None and isinstance(node, cp.Constraint):
        place = next((k for k, constraint in enumerate(_LISTED.get()) if constraint is node), None)
    return text if place is None or getattr(node, "label", None) else f"constraints[{place}] ({text})"


def print_plainly(problem: Any) -> Any:
    """Make a problem of our own print its atoms by their public names, such as sum_squares(d)."""
    stack = [problem.objective, *problem.constraints]
    while stack:
        node = stack.pop()
        stack += node.args
        if isinstance(node, cp.Expression) and node.args:
            node.name = partial(_spell, node, 0, 0, every_argument=True)
    return problem


def atom_name(node: Any) -> str:
    """The name under which users know an atom."""
    name = type(node).__name__
    return str(getattr(node, "title", None) or PUBLIC_NAMES.get(name, name))


def _spell(node: Any, depth: int, binding: int, every_argument: bool = False) -> str:
    kind = type(node).__name__
    if getattr(node, "label", None):
        return str(node.label)
    if isinstance(node, cp.Constant):
        return _constant(node)
    if isinstance(node, cp.Variable | cp.Parameter):
        return str(node.name())
    if depth > MAX_DEPTH:
        return "..."
    if kind == "PartialProblem":
        return f"partial_optimize({_spell(node.args[0].objective.expr, depth + 1, 0)})"
    if kind in SILENT:
        return _spell(node.args[0], depth, binding)

    def arguments(strength: int) -> list[str]:
        args = node.args[: getattr(node, "given", None)]  # a traced call also holds what its body closes over
        if every_argument or len(args) <= MAX_ARGUMENTS:
            return [_spell(arg, depth + 1, strength, every_argument) for arg in args]
        first, second, last = (_spell(arg, depth + 2, strength) for arg in (args[0], args[1], args[-1]))
        return [first, second, "...", last]

    if kind in INFIX:
        symbol, strength = INFIX[kind]
        text = symbol.join(arguments(strength)).replace(" + -", " - ")
        return f"({text})" if strength < binding else text
    if kind in POSTFIX:
        return arguments(TIGHTEST if kind == "transpose" else 0)[0] + POSTFIX[kind]
    if kind == "NegExpression":
        return "-" + arguments(2)[0]
    if kind in ("index", "special_index"):
        return f"{arguments(TIGHTEST)[0]}[{_key(node.key, node.args[0].shape)}]"
    if kind in ("Power", "PowerApprox") and isinstance(node.p, cp.Constant):
        power = float(node.p.value)
        return f"sqrt({arguments(0)[0]})" if power == 0.5 else f"{arguments(TIGHTEST)[0]}**{power:g}"
    if kind in ("Pnorm", "PnormApprox"):
        return f"norm({arguments(0)[0]}, {float(node.p):g})"
    if kind == "quad_over_lin" and arguments(0)[1] == "1":
        return f"sum_squares({arguments(0)[0]})"
    if kind == "maximum" and arguments(0)[1:] == ["0"]:
        return f"pos({arguments(0)[0]})"
    if kind in ("huber", "HuberAtom"):
        return f"huber({arguments(0)[0]}, {_spell(node.M, depth + 1, 0)})"
    return f"{atom_name(node)}({', '.join(arguments(0))})"


def _constant(node: Any) -> str:
    if node.size == 1 and isinstance(node.value, np.ndarray | np.generic):
        return f"{node.value.item():g}"
    return str(getattr(node, "_name", None) or f"<{'x'.join(map(str, node.shape))}>")


def _key(key: Any, shape: tuple[int, ...]) -> str:
    parts = []
    for part, length in zip(key if isinstance(key, tuple) else (key,), shape, strict=False):
        if isinstance(part, slice):
            entries = range(*part.indices(length))
            whole = entries == range(length)
            span = f"{entries.start}:{entries.stop}" + ("" if entries.step == 1 else f":{entries.step}")
            parts.append(str(entries.start) if len(entries) == 1 else ":" if whole else span)
        else:
            parts.append(str(part) if isinstance(part, int) else "...")
    return ", ".join(parts)
