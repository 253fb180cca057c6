"""Penalty formulations of a constrained problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.affine.wraps import Wrap

from cvxcomp.analysis.excess import Excess, columns
from cvxcomp.driver.solution import Solution
from cvxcomp.driver.solve import checked
from cvxcomp.errors import ModelError, OptionError
from cvxcomp.model.constraints import CONSTRAINTS
from cvxcomp.model.layout import nodes
from cvxcomp.naming import quote

DUAL_NORMS = {"l1": np.inf, "l2": 2, "linf": 1}
KINDS = (*DUAL_NORMS, "quadratic", "augmented")
EQUALITIES, INEQUALITIES = ("Equality", "Zero"), ("Inequality", "NonPos", "NonNeg")


class PenaltyWeight(Wrap):
    """A weight that refuses to be negative when it is read, as it would then reward a violation."""

    def numeric(self, values: list[Any]) -> Any:
        if np.any(values[0] < 0):
            raise ModelError(f"The penalty's weight {quote(self)} is {np.min(values[0]):g}, and must not be negative.")
        return values[0]


def penalize(
    problem: Any,
    weight: Any,
    kind: str = "l1",
    constraints: Sequence[Any] | None = None,
    multipliers: Mapping[Any, Any] | None = None,
) -> Any:
    """Move constraints into the objective, and return that as an ordinary `cp.Problem` over the same variables.

    Let v list the violations: each entry of an equality, the positive part of each entry of an inequality,
    each negative eigenvalue of a matrix inequality, and the distance from each other cone. The penalty is:

    - `"l1"`, `"l2"` or `"linf"`: `weight` times that norm of v. Choose one of these for an exact penalty,
      whose minimiser meets the constraints once the weight exceeds `result.penalty_threshold(kind)`.
    - `"quadratic"`: `weight` / 2 times the sum of the squares of v. It is smooth, but leaves an error.
    - `"augmented"`: the augmented Lagrangian. `multipliers` maps constraints to estimates of their dual values,
      as arrays or Parameters; a constraint that it leaves out has zeros.

    `weight` is a number or a Parameter. `constraints` are those to move, by default all that are not affine.

    >>> import cvxcomp as cc
    >>> x = cp.Variable(value=2.0)
    >>> problem = cp.Problem(cp.Minimize(x), [x**2 == 1, x >= 0])
    >>> round(cc.solve(penalize(problem, 3.0)).value, 8)
    1.0
    """
    listed = checked(problem).constraints
    if kind not in KINDS:
        raise OptionError(f"The kind of penalty must be one of {', '.join(KINDS)}, and is {kind!r}.")
    fixed = isinstance(weight, cp.Expression) and weight.is_constant() and weight.is_scalar()
    if not (fixed or (isinstance(weight, Real) and 0 <= float(weight) < np.inf and (weight or kind != "augmented"))):
        raise OptionError(f"weight must be a positive number or a scalar Parameter, and is {weight!r}.")
    if fixed and weight.value is not None and not np.all(weight.value >= 0):
        raise OptionError(
            f"weight must not be negative, and {quote(weight)} has the value {float(np.min(weight.value)):g}."
        )
    weight = PenaltyWeight(weight) if fixed and not weight.is_nonneg() else weight
    if multipliers is not None and kind != "augmented":
        raise OptionError('multipliers belong to kind="augmented".')
    chosen = [constraints] if isinstance(constraints, cp.Constraint) else constraints
    moved = {id(c): c for c in (filter(is_nonlinear, listed) if chosen is None else chosen)}
    for given, among, place in (
        (moved.values(), set(map(id, listed)), "problem"),
        (multipliers or (), moved, "penalty"),
    ):
        for constraint in (c for c in given if id(c) not in among):
            name = quote(constraint) if isinstance(constraint, cp.Constraint) else repr(constraint)
            raise OptionError(f"{name} is not a constraint of the {place}. Pass the very object that is in its list.")
    for constraint in (c for c in moved.values() if type(c).__name__ not in CONSTRAINTS):
        raise ModelError(f"{quote(constraint, place=[*map(id, listed)].index(id(constraint)))} has no penalty form.")
    kept = [constraint for constraint in listed if id(constraint) not in moved]
    if not moved:
        return cp.Problem(problem.objective, kept)
    if kind in DUAL_NORMS:
        penalty = weight * _norm(list(moved.values()), kind)
    else:
        penalty = _total([_augmented(c, weight, (multipliers or {}).get(c)) for c in moved.values()])
    expression = problem.objective.expr
    minimises = isinstance(problem.objective, cp.Minimize)
    return cp.Problem(cp.Minimize(expression + penalty) if minimises else cp.Maximize(expression - penalty), kept)


def threshold(solution: Solution, kind: str) -> float:
    if kind not in DUAL_NORMS:
        raise OptionError(f"Only the penalties {', '.join(DUAL_NORMS)} are exact at a finite weight, and not {kind!r}.")
    duals: dict[int, list[Any]] = {}
    for source, values in solution.duals:
        duals[id(source)] = [a + b for a, b in zip(duals.get(id(source), [0.0] * len(values)), values, strict=True)]
    sizes = [np.zeros(1)]
    for constraint in {id(c): c for c in solution.constraints if id(c) in duals and is_nonlinear(c)}.values():
        if _is_scalar(constraint):
            sizes.append(np.abs(duals[id(constraint)][0]).ravel())
        else:
            Y = columns(constraint, duals[id(constraint)]).value
            sizes.append(np.abs(np.linalg.eigvalsh(Y)) if _is_matrix(constraint) else np.linalg.norm(Y, axis=0))
    return float(np.linalg.norm(np.concatenate(sizes), DUAL_NORMS[kind]))


def is_nonlinear(constraint: Any) -> bool:
    """`cc.linearize` tells CVXPY that its argument is affine, so it is looked through."""
    wrapped = [node.args[0] for node in nodes(constraint) if type(node).__name__ == "linearize"]
    return not all(argument.is_affine() for argument in [*constraint.args, *wrapped])


def _is_scalar(constraint: Any) -> bool:
    return type(constraint).__name__ in EQUALITIES + INEQUALITIES


def _is_matrix(constraint: Any) -> bool:
    return type(constraint).__name__ == "PSD"


def _entries(constraint: Any) -> Any:
    """What an equality holds at zero, or an inequality at or below it."""
    return -constraint.expr if type(constraint).__name__ == "NonNeg" else constraint.expr


def _violations(constraint: Any, shift: Any = None) -> Any:
    """An expression whose Euclidean norm is the distance from the constraint's set, once that is shifted."""
    if not _is_scalar(constraint):
        Z = columns(constraint, constraint.args)
        return Excess.of(constraint, Z if shift is None else Z - shift)
    entries = _entries(constraint) if shift is None else _entries(constraint) + shift
    return entries if type(constraint).__name__ in EQUALITIES else cp.pos(entries)


def _norm(constraints: list[Any], kind: str) -> Any:
    if kind == "l2":
        return cp.norm(cp.hstack([cp.vec(_violations(c), order="F") for c in constraints]))
    pieces = []
    for constraint in constraints:
        name = type(constraint).__name__
        if _is_matrix(constraint):
            S = columns(constraint, constraint.args)
            pieces.append((cp.normNuc(S) - cp.trace(S)) / 2 if kind == "l1" else cp.lambda_max(-S))
        elif not _is_scalar(constraint):
            pieces.append(cp.norm(_violations(constraint), axis=0))
        elif name in EQUALITIES and (kind == "l1" or constraint.expr.is_complex()):
            pieces.append(cp.abs(constraint.expr))
        elif name in EQUALITIES:
            pieces += [constraint.expr, -constraint.expr]
        else:
            pieces.append(_violations(constraint) if kind == "l1" else _entries(constraint))
    if kind == "l1":
        return _total([cp.sum(piece) for piece in pieces])
    return cp.max(cp.hstack([np.zeros(1), *(cp.vec(piece, order="F") for piece in pieces)]))


def _augmented(constraint: Any, weight: Any, multiplier: Any) -> Any:
    """weight / 2 times the squared distance of z + y / weight from the set, less |y|^2 / (2 weight)."""
    if multiplier is None:
        return weight / 2 * cp.sum_squares(_violations(constraint))
    several = len(constraint.dual_variables) > 1
    parts = [cp.Expression.cast_to_const(part) for part in (multiplier if several else [multiplier])]
    sizes = [part.size for part in (constraint.args if several else [constraint.expr])]
    if [part.size for part in parts] != sizes and not (_is_scalar(constraint) and parts[0].is_scalar()):
        raise OptionError(f"The multipliers of {quote(constraint)} must have the shape of its dual value.")
    if not _is_scalar(constraint):
        y = columns(constraint, parts)
    elif parts[0].size == constraint.size:
        y = cp.reshape(parts[0], constraint.shape, order="F")
    else:
        y = parts[0] * np.ones(constraint.shape)
    return weight / 2 * cp.sum_squares(_violations(constraint, y / weight)) - cp.sum_squares(y) / (2 * weight)


def _total(terms: list[Any]) -> Any:
    return sum(terms[1:], terms[0])
