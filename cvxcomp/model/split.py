"""From a CVXPY objective and constraints to a Composite."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.errors import ModelError
from cvxcomp.inner.calls import lower_together
from cvxcomp.inner.form import Degree
from cvxcomp.inner.graph import Graph, Op
from cvxcomp.inner.lowering import Lowering, NonFiniteData
from cvxcomp.inner.table import TABLE
from cvxcomp.inner.tape import Tape
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.model.composite import Composite
from cvxcomp.model.constraints import attribute_terms, constraint_terms, zero_term
from cvxcomp.model.convexity import keeping_rules
from cvxcomp.model.coordinates import USERS, Coordinates
from cvxcomp.model.domains import edge_terms, is_affine_entropy
from cvxcomp.model.layout import Layout, nodes
from cvxcomp.model.lifting import exactly_affine, lift_kinks, require_liftable
from cvxcomp.model.objective import split_objective
from cvxcomp.model.terms import Role, Term
from cvxcomp.naming import quote

SYMMETRY_TOLERANCE = 1e-10  # relative; well above the rounding in products such as A' P + P A
SPECTRAL = {"PSD", "lambda_max", "lambda_sum_largest", "sigma_max", "normNuc", "log_det"}
LARGEST_SIDE = 1800  # a solve holds about 2.5 kB for each entry of such a matrix, so this means 8 GB


@dataclass(frozen=True)
class Choices:
    """What can make two splits of one problem differ."""

    keep_convex: bool = False
    domains: bool = False  # whether the edges of domains join X
    exact_kinks: Mapping[int, Array] = field(default_factory=dict)  # by number of the operation
    coordinates: Coordinates = USERS
    lifts_objective: bool = True  # whether kinks under the objective's functions may become constraints
    relief: Array | None = None  # taken off the rows of c, where constraints conflict by the rounding of their data

    @property
    def remedial(self) -> bool:
        """Whether they answer the troubles of one run."""
        return self.domains or bool(self.exact_kinks) or self.relief is not None


def split(objective: Any, constraints: list[Any], choices: Choices) -> Composite:
    """Lower the problem to a graph, and sort its parts into h, c and X."""
    found = nodes(objective, *constraints)
    _require_room(found)
    layout = Layout([node for node in found if not node.args and isinstance(node, cp.Variable)], choices.coordinates)
    graph, variables = layout.new_graph()
    low = Lowering(graph, TABLE, variables, keeping_rules(objective, constraints) if choices.keep_convex else {})
    sign = 1 if isinstance(objective, cp.Minimize) else -1
    with _inside(objective.expr):
        lower_together(low, found, [objective, *constraints])
        terms = split_objective(graph, objective.expr, low.form(objective.expr).real * sign)
    for constraint in constraints:
        with _inside(constraint):
            terms += constraint_terms(low, constraint)
    terms += [term for constraint in graph.hidden_constraints for term in constraint_terms(low, constraint)]
    for node, _ in graph.partial_problems:  # the list grows, as their constraints may hold more
        for constraint in node.args[0].constraints:
            with _inside(constraint):
                terms += constraint_terms(low, constraint)
    terms += [replace(zero_term(*equation), readings=[]) for equation in graph.equations]
    require_liftable(graph, terms)
    for placement in layout:
        terms += attribute_terms(low, placement)
    terms += _symmetry_terms(graph)
    if choices.domains or any(map(is_affine_entropy, graph.ops)):
        needed = graph.needed(term.form for term in terms)
        terms += edge_terms(graph, [op for op in needed if choices.domains or is_affine_entropy(op)])
    terms += [replace(zero_term(s.node, s.value - s.variable), readings=[]) for s in graph.slacks if s.tied]
    spared = () if choices.lifts_objective else set(graph.needed(t.form for t in terms if t.role is Role.OBJECTIVE))
    kinks = lift_kinks(graph, terms, choices.exact_kinks, spared)
    for term, exact in zip(terms, exactly_affine(graph, [t.form for t in terms], kinks, True), strict=True):
        if term.role is Role.EXACT and not exact:
            term.role = Role.PENALISED
    terms += kinks.terms
    for term, affine in zip(terms, exactly_affine(graph, [t.form for t in terms], kinks, False), strict=True):
        term.affine = affine and not term.robust
    model = Composite(graph, layout, terms, sign, kinks, low.parameters)
    model.holds_domains, model.choices = choices.domains, choices
    if choices.relief is not None and choices.relief.size == model.m:
        model.relieve(choices.relief)
    return model


def require_symmetry(model: Composite, x: Array) -> None:
    """Refuse eigenvalues of a nonlinear matrix that is not symmetric at the start."""
    for op in model.graph.ops:
        if op.kind == "lambda_max" and op.detail.given.degree == Degree.NONLINEAR:
            M = Tape(model.graph, [op.detail.given]).at(x).value.reshape(op.detail.given.shape)
            if largest(M - M.T) > SYMMETRY_TOLERANCE * largest(M):
                raise _asymmetric(op)


def _require_room(found: list[Any]) -> None:
    """Refuse a matrix term that cannot fit, before anything is built for it."""
    for node in found:
        kind = node.__class__.__name__
        if kind in SPECTRAL or (
            not node.args and isinstance(node, cp.Variable) and (node.attributes["PSD"] or node.attributes["NSD"])
        ):
            matrix = node.args[0] if node.args else node
            side = (sum if kind == "sigma_max" else max)(matrix.shape[-2:] or (1,)) * (1 + matrix.is_complex())
            if side > LARGEST_SIDE and not matrix.is_constant():
                raise ModelError(
                    f"The matrix in {quote(node)} has the side {side}, and would not fit in memory beyond "
                    f"{LARGEST_SIDE}. Write it as a product of low rank, or make it smaller."
                )


def _asymmetric(op: Op) -> ModelError:
    return ModelError(f"The matrix in {quote(op.node)} is not symmetric. Pass (M + M.T) / 2 instead.")


def _symmetry_terms(graph: Graph) -> Iterator[Term]:
    """As in CVXPY, the eigenvalues of an affine matrix constrain it to be symmetric."""
    for op in list(graph.ops):
        if op.kind == "lambda_max" and op.args[0].degree == Degree.AFFINE:
            size = op.args[0].shape[0]
            i, j = np.triu_indices(size, 1)
            gap = op.detail.given.take(i + size * j) - op.detail.given.take(j + size * i)
            _, _, given = op.args[0].triplets()
            rows, _, vals = gap.merged().triplets()
            rounding = SYMMETRY_TOLERANCE * max(largest(given), largest(op.args[0].offset))
            unequal = np.union1d(rows[np.abs(vals) > rounding], np.flatnonzero(np.abs(gap.offset) > rounding))
            if unequal.size and not gap.take(unequal).merged().slots.size:
                raise _asymmetric(op)
            if unequal.size and not any(source.args for source in graph.sources([gap])):
                yield zero_term(op.node, gap.take(unequal))


@contextmanager
def _inside(source: Any) -> Iterator[None]:
    try:
        yield
    except NonFiniteData as error:
        raise ModelError(f"{error}, in {quote(source)}. Replace it with finite data.") from None
