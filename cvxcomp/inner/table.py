"""The table of lowering rules, and of the atoms that are refused."""

from typing import Any

import cvxpy as cp

from cvxcomp.inner import affine_atoms, calls, nonsmooth_atoms, smooth_atoms
from cvxcomp.inner.form import Form
from cvxcomp.inner.lowering import AtomRule, Lowering, refusal

JUMPS = "it jumps, so no derivative shows the way", "Use a smooth stand-in, or a mixed-integer solver."

REFUSED = dict.fromkeys(["ceil", "floor", "sign", "length", "LogicExpression"], JUMPS) | {
    "gen_lambda_max": ("it has no convex model", "Minimise a variable t subject to A << t * B."),
    "pf_eigenvalue": ("it has no convex model", "Minimise t subject to X @ v <= t * v, v >= 0, sum(v) == 1."),
    "SuppFuncAtom": ("its value is itself a minimisation", "Write out the dual of the set's constraints."),
    "indicator": ("it is a constraint in disguise", "Move its constraints into the problem's constraints."),
}


def _partial_problem(low: Lowering, node: Any) -> Form:
    """The inner objective. Its variables and constraints join the model's, if the split allows it here."""
    value = low.form(node.args[0].objective.expr)
    marker = low.graph.parameter(cp.Constant(0.0), 1)  # shows which way the model pulls on the value
    low.graph.partial_problems.append((node, low.graph.ops[-1]))
    return value.reshaped((1,)) + marker


def _excess(low: Lowering, node: Any) -> Form:
    """Z minus a slack that lies in the cone."""
    graph, Z, S = low.graph, low.form(node.args[0]), cp.Variable(node.shape, name="nearest")
    slack = graph.slack(graph.frozen(node.projection, Z, node.shape), tied=False)
    low.define(S, slack)
    graph.hidden_constraints.append(node.inside(S))
    return Z - slack


def _refuse(cause: str, advice: str) -> AtomRule:
    def rule(low: Lowering, node: Any) -> Form:
        raise refusal(node, cause, advice)

    return rule


TABLE: dict[str, AtomRule] = (
    affine_atoms.RULES
    | smooth_atoms.RULES
    | nonsmooth_atoms.RULES
    | calls.RULES
    | {"PartialProblem": _partial_problem, "Excess": _excess}
    | {name: _refuse(*why) for name, why in REFUSED.items()}
)
