"""What is convex as written, and the rules that keep such parts exact."""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp

from cvxcomp.atoms.linearize import linearize
from cvxcomp.inner.form import Degree, Form
from cvxcomp.inner.graph import Op
from cvxcomp.inner.lowering import AtomRule, Lowering
from cvxcomp.inner.nonsmooth_atoms import Template
from cvxcomp.inner.rules import PRODUCT
from cvxcomp.model.layout import nodes

# Summands made of these alone are exact anyway, and catalogued terms are faster than generic ones.
CATALOGUED = {
    "abs",
    "norm1",
    "norm_inf",
    "max",
    "min",
    "maximum",
    "minimum",
    "lambda_max",
    "normNuc",
    "sigma_max",
}
POWERS = {"Power", "PowerApprox"}
QUADRATIC = {"quad_over_lin", "QuadForm", "huber", "HuberAtom"}


def exponent(node: Any) -> float | None:
    """The exponent of a power of variables."""
    return float(node.p.value) if type(node).__name__ in POWERS and not node.args[0].is_constant() else None


def hidden_domain(node: Any) -> bool:
    """Whether CVXPY confines a power to x >= 0 although its value is defined beyond."""
    p = float(node.p.value) if type(node).__name__ in POWERS else 0.0
    if p % 1 or p in (0, 1):
        return False
    return (p < 0 or bool(int(p) & (int(p) - 1))) and not node.args[0].is_constant()


def trustworthy(*roots: Any) -> bool:
    """Whether CVXPY's curvature describes what the expressions compute."""
    return not any(
        isinstance(node, linearize | cp.perspective | cp.Problem)
        or (hidden_domain(node) and node.p.value > 0 and not node.args[0].is_nonneg())
        for node in nodes(*roots)
    )


def has_product(ops: Sequence[Op]) -> bool:
    """Whether the user multiplies two expressions of variables. That is never DCP, and far quicker to see."""
    products = [op.args for op in ops if op.rule is PRODUCT and isinstance(op.node, cp.multiply)]
    return any(left.degree >= Degree.AFFINE <= right.degree for left, right in products)


def convex_as_written(objective: Any, constraints: list[Any]) -> bool:
    parts = [objective, *constraints]
    try:
        return all(part.is_dcp() for part in parts) and trustworthy(*parts)
    except RecursionError:
        return False


def keeping_rules(objective: Any, constraints: list[Any]) -> dict[int, AtomRule]:
    """Rules that make one generic operation of each convex summand that would be linearised."""
    found = list(_summands(objective.expr, 1 if isinstance(objective, cp.Minimize) else -1))
    for constraint in constraints:
        if isinstance(constraint, cp.constraints.Inequality | cp.NonPos | cp.NonNeg):
            sign = -1 if isinstance(constraint, cp.NonNeg) else 1
            if _keeps(constraint.expr, sign, False):
                found.append((constraint.expr, sign))
    return {id(node): _generic_rule(sign) for node, sign in found}


def _summands(root: Any, sign: int) -> Iterator[tuple[Any, int]]:
    stack = [(root, sign)]
    while stack:
        node, sign = stack.pop()
        name = type(node).__name__
        candidates = {"multiply": node.args, "DivExpression": node.args[1:]}.get(name, [])
        factors = [arg for arg in candidates if arg.is_constant()]
        if name in ("AddExpression", "NegExpression"):
            stack += [(arg, sign if name == "AddExpression" else -sign) for arg in node.args]
        elif len(factors) == 1:
            if factors[0].is_nonneg() or factors[0].is_nonpos():
                other = next(arg for arg in node.args if arg is not factors[0])
                stack.append((other, sign if factors[0].is_nonneg() else -sign))
        elif _keeps(node, sign, True):
            yield node, sign


def _keeps(node: Any, sign: int, summand: bool) -> bool:
    if not (node.is_convex() if sign > 0 else node.is_concave()) or not trustworthy(node):
        return False
    curved = [n for n in nodes(node) if n.args and not n.is_constant() and not n.is_atom_affine()]
    if any(n.is_complex() for n in nodes(node)):
        return False
    smooth = [n for n in curved if type(n).__name__ not in CATALOGUED and getattr(n, "original_p", 0) != 2]
    if summand and len(curved) == len(smooth) == 1:
        name = type(smooth[0]).__name__
        plain = name in QUADRATIC and all(arg.is_constant() for arg in smooth[0].args[1:])
        return not (plain or exponent(smooth[0]) == 2)
    return bool(smooth)


def _generic_rule(sign: int) -> AtomRule:
    def rule(low: Lowering, node: Any) -> Form:
        leaves, seen, stack = [], set(), [node]
        while stack:
            part = stack.pop()
            if id(part) not in seen and not part.is_constant():
                seen.add(id(part))
                leaves += [part] if part.is_affine() else []
                stack += [] if part.is_affine() else part.args
        args = [low.form(leaf) for leaf in leaves]
        low.graph.node = node
        template = Template(node, leaves, sign, homogeneous=False, linearisable=False)
        return low.graph.apply(None, args, node.shape, kind="generic", detail=template) * sign

    return rule
