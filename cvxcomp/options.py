"""The options of a solve, checked."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache
from numbers import Integral, Real
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.errors import OptionError
from cvxcomp.ingredients.rules import StepRule
from cvxcomp.methods.plan import PLANNED, TAKES_PROX
from cvxcomp.methods.presets import PRESETS
from cvxcomp.methods.settings import Settings
from cvxcomp.subproblem.choice import OWN, PMM, PROX


@dataclass(frozen=True)
class Options(Settings):
    """The algorithm's settings, and those of the work around it."""

    solver_opts: Mapping[str, Any] = field(default_factory=dict)
    verbose: bool = False
    callback: Callable[[Any], Any] | None = None
    starts: int | Sequence[Any] | None = None
    n_jobs: int | None = None
    warm_start: bool = True
    requires_grad: bool = False  # accepted for the sake of CVXPY's habit; every result can be differentiated


def _number(low: float, high: float = math.inf, kind: type = Real, closed: bool = False) -> Callable[[Any], bool]:
    def check(value: Any) -> bool:
        number: Any = value
        return (
            isinstance(value, kind)
            and not isinstance(value, bool)
            and (low < number < high or (closed and number in (low, high)))
        )

    return check


FLAG = (lambda value: isinstance(value, bool | np.bool_) or value in (0, 1), "True or False")
POSITIVE = (_number(0), "a positive finite number")
RULES: dict[str, tuple[Callable[[Any], bool], str]] = {
    "tol": (_number(0, 1), "a number between 0 and 1"),
    "max_iter": (_number(-1, kind=Integral), "a whole number, 0 or more"),
    "time_limit": (_number(0, closed=True), "a number of seconds, 0 or more"),
    "penalty": (
        lambda value: _number(0)(value) or _number(math.inf, closed=True)(value),
        "a positive number or inf",
    ),
    "mu": POSITIVE,
    "mu_min": POSITIVE,
    "radius": POSITIVE,
    "sigma": (_number(0, 1), "a number between 0 and 1"),
    "tau": (_number(1), "a finite number above 1"),
    "seed": (_number(-1, kind=Integral), "a whole number, 0 or more"),
    "n_jobs": (
        lambda value: _number(-math.inf, kind=Integral)(value) and value != 0,
        "a nonzero whole number",
    ),
    "rule": (lambda value: isinstance(value, StepRule), "an instance of a subclass of cc.StepRule"),
    "callback": (callable, "a function of one argument"),
    "solver_opts": (lambda value: isinstance(value, Mapping), "a dict"),
    "starts": (
        lambda value: (
            _number(0, kind=Integral)(value)
            or (isinstance(value, list | tuple | np.ndarray) and getattr(value, "ndim", 1) > 0 and len(value) > 0)
        ),
        "a positive whole number or a nonempty list of starts",
    ),
} | dict.fromkeys(["verbose", "scale", "restart_mu", "keep_convex", "warm_start", "requires_grad"], FLAG)

# The algorithms whose steps a rule on mu controls.
TAKES_RULE = ("auto", "prox-linear", "gauss-newton", "accelerated", "sqp")


def parse(given: Mapping[str, Any]) -> Options:
    """Options from keywords. None stands for the default."""
    names = [option.name for option in fields(Options)]
    for name in given:
        _require_known("option", name, names)
    values = {name: value for name, value in given.items() if value is not None}
    if values.get("penalty") == "inf":
        values["penalty"] = math.inf
    for name, value in values.items():
        if name in RULES and not RULES[name][0](value):
            raise OptionError(f"{name} must be {RULES[name][1]}, and is {value!r}.")
    _require_known("algorithm", values.get("algorithm", "auto"), [*PLANNED, *PRESETS])
    _require_known("hessian", values.get("hessian", "exact"), ["exact", "bfgs"])
    if "solver" in values:
        name = str(values["solver"])
        values["solver"] = name.lower() if name.lower() in OWN else name.upper()
        if values["solver"] not in OWN:
            _require_known("solver", values["solver"], [*_installed_solvers(), *OWN], "is not installed or not known")
    options = Options(**values)
    _check_together(options)
    return options


def _check_together(options: Options) -> None:
    if options.mu is not None and options.mu_min is not None and options.mu < options.mu_min:
        raise OptionError(f"mu must be at least mu_min, and {options.mu:g} is below {options.mu_min:g}.")
    if options.rule is not None:
        if options.algorithm not in TAKES_RULE:
            raise OptionError(
                f'algorithm="{options.algorithm}" has no mu for a rule to set. Choose one of {", ".join(TAKES_RULE)}.'
            )
        if options.sigma or options.tau or options.restart_mu:
            raise OptionError("sigma, tau and restart_mu belong to the built-in rules, so leave them out with rule=.")
        if options.algorithm == "auto" and options.solver == PROX:
            raise OptionError('With solver="prox", a rule needs algorithm="prox-linear" or "gauss-newton".')
    if options.solver == PROX and options.algorithm not in TAKES_PROX:
        raise OptionError(
            f'solver="prox" cannot serve algorithm="{options.algorithm}", whose step is not one prox. '
            f"Choose one of {', '.join(TAKES_PROX)}."
        )
    if options.algorithm == "pmm" and options.solver not in (None, PMM):
        raise OptionError('algorithm="pmm" solves its own Newton systems, so leave solver out.')
    if options.solver in OWN and set(options.solver_opts) - {"tol"}:
        raise OptionError(f'The only solver_opts entry of solver="{options.solver}" is "tol".')
    if options.solver in OWN and not POSITIVE[0](options.solver_opts.get("tol", 1.0)):
        raise OptionError(f'The "tol" of solver_opts must be {POSITIVE[1]}, and is {options.solver_opts["tol"]!r}.')
    if options.solver_opts and options.solver is None:
        raise OptionError("solver_opts belong to one solver, so name it with solver=.")


def _require_known(what: str, name: Any, known: Iterable[str], fault: str = "is not known") -> None:
    known = list(known)
    if not isinstance(name, str) or name not in known:
        by_lower = {choice.lower(): choice for choice in known}
        close = difflib.get_close_matches(str(name).lower(), by_lower, 1)
        hint = f"Did you mean {by_lower[close[0]]!r}? " if close else ""
        raise OptionError(f"The {what} {name!r} {fault}. {hint}The choices are {', '.join(known)}.")


@cache
def _installed_solvers() -> list[str]:
    return list(cp.installed_solvers())
