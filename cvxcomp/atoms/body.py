"""What a Python function of expressions returns for placeholders: its body."""

from __future__ import annotations

import traceback
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import cvxpy as cp
import numpy as np

from cvxcomp.errors import ModelError
from cvxcomp.naming import quote

BESIDE = {"Power": "p", "PowerApprox": "p", "huber": "M", "HuberAtom": "M"}  # constants that are no arguments
BRANCHES = ("truth value", "Strict inequalities")  # what CVXPY says to `if x >= 0`, and to `if x > 0`


class TraceError(ModelError):
    """It names the function at fault already."""


class Placeholder(cp.Variable):  # type: ignore[misc]
    """Stands for an argument, whatever that will be."""

    def __bool__(self) -> NoReturn:
        raise TypeError("A traced argument has no truth value.")


class Body:
    """`output` in terms of the placeholders `inputs`, and of the `variables` and `parameters` that it closes over."""

    def __init__(self, name: str, inputs: Sequence[Any], output: Any) -> None:
        self.name, self.inputs, self.output = name, inputs, output
        self.nodes = in_order(output)
        own = set(map(id, inputs))
        self.variables = [node for node in self.nodes if isinstance(node, cp.Variable) and id(node) not in own]
        self.parameters = [node for node in self.nodes if isinstance(node, cp.Parameter)]
        self.is_complex = any(not node.args and node.is_complex() for node in self.nodes) and output.is_complex()

    @property
    def leaves(self) -> list[Any]:
        """All that differs from call to call, or may."""
        return [*self.inputs, *self.variables]

    def evaluate(self, values: Sequence[Any]) -> Any:
        """For values of the leaves, by each atom's own arithmetic."""
        known = dict(zip(map(id, self.leaves), values, strict=True))
        for node in self.nodes:
            if id(node) not in known:
                known[id(node)] = node.numeric([known[id(arg)] for arg in node.args]) if node.args else node.value
        return known[id(self.output)]


class Inside:
    """Stands in reports for a kink in the body of a call."""

    def __init__(self, call: Any, kink: Any) -> None:
        self.call, self.args, self._kink = call, [self], quote(kink)

    @property
    def label(self) -> str:
        return f"{self._kink} in {quote(self.call)}"


def in_order(*roots: Any) -> list[Any]:
    """Each distinct node under some roots, after its arguments. It takes no recursion, and no walk of a tree."""
    done: dict[int, Any] = {}
    stack = [(root, False) for root in roots]
    while stack:
        node, ready = stack.pop()
        if ready:
            done[id(node)] = node
        elif id(node) not in done:
            beside = [getattr(node, BESIDE[kind])] if (kind := type(node).__name__) in BESIDE else []
            stack += [(node, True), *((arg, False) for arg in [*node.args, *beside])]
    return list(done.values())


def traced_output(f: Callable[..., Any], call: Callable[[], Any]) -> Any:
    """What `call` returns, as one expression. It calls the user's function f."""
    try:
        output = call()
    except TraceError:
        raise
    except Exception as error:
        raise TraceError(_failure(f, error)) from error
    if isinstance(output, cp.Expression):
        return output
    if isinstance(output, int | float | complex | np.ndarray | np.number) and np.asarray(output).dtype != object:
        return cp.Constant(output)
    advice = "Join the parts with cp.hstack." if isinstance(output, list | tuple | np.ndarray) else "Return its value."
    raise TraceError(f"{where(f)} must return one expression, and returned a {type(output).__name__}. {advice}")


def name_of(f: Any) -> str:
    return str(getattr(getattr(f, "func", f), "__name__", type(f).__name__))


def where(f: Any, line: int | None = None) -> str:
    """The opening of a message about a function, at one of its lines or else at its first."""
    code = _code_of(f)
    place = f", at line {line or code.co_firstlineno} of {code.co_filename}," if code else ""
    return f"The function {name_of(f)}{place}"


def _code_of(f: Any) -> Any:
    while inner := getattr(f, "__wrapped__", None) or getattr(f, "func", None):
        f = inner
    return getattr(f, "__code__", None)


def _failure(f: Any, error: Exception) -> str:
    lines = [line for frame, line in traceback.walk_tb(error.__traceback__) if frame.f_code is _code_of(f)]
    opening = where(f, lines[-1] if lines else None)
    if any(sign in str(error) for sign in BRANCHES):
        return f"{opening} branches on an argument, which has no value yet. Use cp.maximum, cp.minimum or cc.sigmoid."
    return (
        f"{opening} raised {type(error).__name__}: {error} Its arguments are CVXPY expressions, numbers included, "
        "so close over any that must be a plain number."
    )
