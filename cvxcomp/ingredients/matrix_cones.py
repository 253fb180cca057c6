"""The terms of h that a barrier path treats as matrix inequalities Z <= t I, each with a level t.

lambda_max(Z) is the least such level. So is |z|, for the matrix that has z as its first row and column.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.ingredients.vector_cones import only_vector_cones
from cvxcomp.linalg.arrays import Array, Matrix, largest
from cvxcomp.model.composite import Composite
from cvxcomp.outer.base import Outer
from cvxcomp.outer.norm2 import Norm2
from cvxcomp.outer.second_order_cone import SecondOrderCone
from cvxcomp.outer.spectral import LambdaMax, NegativeSemidefinite
from cvxcomp.outer.sum import Sum

# All in scaled units.
ELASTIC = 1e3  # the price of a violated matrix inequality
INSIDE = 1e-10  # of its terms: an inequality that holds by less is too ill-conditioned for a barrier of its own
RECALL = 1.0  # times mu: a price on the trace of each slack, which gives an unbounded cone a centre
KEPT_RECALL, ENTERING_RECALL = 1e-3, 0.03  # in phase one the slacks need room to grow, the kept ones most
MOST_ARROWS, MOST_ARROW_ENTRIES = 20, 10_000  # norms, and entries in their matrices: more cost more than SQP


def as_matrix(z: Array) -> Array:
    M = z.reshape(math.isqrt(z.size), -1)
    return np.asarray((M + M.T) / 2)


class Keeping(NamedTuple):
    """How phase one keeps the other inequalities away from their boundaries, while it enters the violated ones.

    Left alone, a Lyapunov matrix would shrink to zero on the unstable modes, where no gain changes the violation.
    """

    emphasis: float  # how many times their barriers count
    margin: float = 0.0  # by which the affine ones must hold
    room: float = 1.0  # the factor on the units of all slacks; beside large ones, constant terms count for little


class Cone(NamedTuple):
    """Some rows of c, which are the entries of Z unless an `embedding` maps them to those.

    A constraint has no `weight` on its level, which stays at zero. An `elastic` one has, and its level stays above.
    """

    rows: slice
    embedding: Matrix | None
    weight: float | None = None
    elastic: bool = False
    emphasis: float = 1.0  # how many times its barrier counts
    recall: float = RECALL
    margin: float = 0.0  # times the identity, added to Z

    def entries(self, z: Matrix) -> Matrix:
        """Those of Z, from the values or the Jacobian of the cone's rows."""
        return z if self.embedding is None else self.embedding @ z

    def multipliers(self, Y: Array) -> Array:
        """Those of the cone's rows, from that of Z."""
        return np.ravel(Y) if self.embedding is None else np.asarray(self.embedding.T @ Y.ravel())

    def matrix(self, z: Array) -> Array:
        Z = as_matrix(self.entries(z[self.rows]))
        return Z + self.margin * np.eye(len(Z))

    def top(self, z: Array) -> float:
        """The largest eigenvalue of Z."""
        return float(np.linalg.eigvalsh(self.matrix(z))[-1])


def has_nonlinear_inequality(model: Composite) -> bool:
    return model.h.curved and any(
        isinstance(part, NegativeSemidefinite) and not model.linear[rows].all() for rows, part in model.h
    )


def all_are_cones(model: Composite) -> bool:
    """Whether every part of h beyond the scalar one is a cone. Norms may join matrices only if one is nonlinear."""
    if only_vector_cones(model.h):
        return True
    others = [part for part in model.h.parts[1:] if not isinstance(part, LambdaMax | NegativeSemidefinite)]
    arrows = [part for part in others if isinstance(part, Norm2 | SecondOrderCone)]
    return len(arrows) == len(others) and (not arrows or (has_nonlinear_inequality(model) and _few_arrows(model.h)))


def _few_arrows(h: Sum) -> bool:
    widths = [part.width for part in h.parts if isinstance(part, Norm2 | SecondOrderCone) for _ in part.weight]
    return len(widths) <= MOST_ARROWS and sum(width**2 for width in widths) <= MOST_ARROW_ENTRIES


def cones_of(h: Sum, z: Array, sizes: Array, linear: Array, keeping: Keeping | None) -> list[Cone]:
    """The cones of a scaled h at z, whose terms have the given sizes. With `keeping`, those of phase one."""
    cones = []
    for cone, is_constraint in _groups(h):
        affine = bool(linear[cone.rows].all())
        if keeping and affine and cone.embedding is None:
            cone = cone._replace(margin=keeping.margin)
        if is_constraint and cone.top(z) < -INSIDE * largest(sizes[cone.rows]):
            cone = cone._replace(weight=None)
        elif is_constraint:
            cone = cone._replace(weight=ELASTIC, elastic=True)
        if keeping and cone.elastic and not affine:
            cone = cone._replace(weight=1.0, recall=ENTERING_RECALL)
        elif keeping:
            cone = cone._replace(emphasis=keeping.emphasis, recall=KEPT_RECALL)
        cones.append(cone)
    return cones


def _groups(h: Sum) -> Iterator[tuple[Cone, bool]]:
    """Each group that counts as a cone with its weight, and whether it is a constraint."""
    for rows, part in h:
        if isinstance(part, LambdaMax | NegativeSemidefinite) or (
            isinstance(part, Norm2 | SecondOrderCone) and _few_arrows(h)
        ):
            embedding, is_constraint = _arrow(part), isinstance(part, NegativeSemidefinite | SecondOrderCone)
            for k in np.flatnonzero(part.weight):
                first = rows.start + int(k) * part.width
                yield Cone(slice(first, first + part.width), embedding, float(part.weight[k])), is_constraint


def _arrow(part: Outer) -> Matrix | None:
    """The map from z to [[0, z'], [z, 0]], or from a second-order cone's (t, z) to that less t I."""
    if not isinstance(part, Norm2 | SecondOrderCone):
        return None
    side = part.width + isinstance(part, Norm2)
    k, every = np.arange(1, side), np.arange(side)
    entries, columns = np.concatenate([k, k * side, every * (side + 1)]), np.concatenate([k, k, 0 * every])
    arrow = sp.csr_array((np.where(columns > 0, 1.0, -1.0), (entries, columns)), (side**2, side))
    return arrow[:, side - part.width :]
