"""The domains of the atoms in c, as constraints."""

from collections.abc import Iterator, Sequence

import numpy as np

from cvxcomp.inner import algebra
from cvxcomp.inner.form import Degree, Form
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.matrix_rules import MatrixRule
from cvxcomp.inner.rules import ENTR, Unary
from cvxcomp.model.catalogue import semidefinite_term
from cvxcomp.model.constraints import nonpositive_term
from cvxcomp.model.terms import Term


def domain_terms(op: Op, margin: float, poles: bool = False) -> Iterator[Term]:
    """Constraints that keep an operation's argument `margin` inside its domain."""
    if isinstance(op.rule, MatrixRule) and op.rule.definite:
        X = algebra.symmetric_part(op.args[0])
        yield semidefinite_term(op.node, algebra.identity(X.shape[0]) * margin - X)
    elif isinstance(op.rule, Unary):
        lower, upper = (0.0, np.inf) if poles and op.rule.pole else op.rule.domain
        sides: list[Form] = [-op.args[0] + lower] if np.isfinite(lower) else []
        sides += [op.args[0] - upper] if np.isfinite(upper) else []
        for side in sides:
            yield nonpositive_term(op.node, side + margin)


def edge_terms(graph: Graph, ops: Sequence[Op]) -> Iterator[Term]:
    """The closed domains as constraints of X. A nonlinear argument gets a slack variable for that."""
    for op in with_closed_domain(ops):
        if op.args[0].degree == Degree.NONLINEAR:
            graph.node = op.node
            op.args = [graph.slack(op.args[0])]
            op.parents = graph.sources(op.args)
        yield from domain_terms(op, 0.0)


def is_affine_entropy(op: Op) -> bool:
    """Its weights are often zero to working precision, so their domain is part of X from the start."""
    return op.rule is ENTR and op.args[0].degree == Degree.AFFINE


def with_closed_domain(ops: Sequence[Op]) -> list[Op]:
    """The operations whose domain has an edge that a solution can lie on."""
    return [op for op in ops if isinstance(op.rule, Unary) and op.rule.closed and op.degree == Degree.NONLINEAR]
