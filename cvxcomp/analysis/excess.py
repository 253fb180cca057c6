"""The amount by which a vector leaves a cone, as an atom."""

from __future__ import annotations

from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.atoms.base import NonlinearAtom
from cvxcomp.errors import ModelError
from cvxcomp.linalg.arrays import Array, dense
from cvxcomp.naming import quote
from cvxcomp.outer.base import Grouped
from cvxcomp.outer.conic import ExponentialCone, PowerCone
from cvxcomp.outer.second_order_cone import SecondOrderCone
from cvxcomp.outer.spectral import NegativeSemidefinite


def columns(constraint: Any, parts: list[Any]) -> Any:
    """A cone constraint's arguments, or their dual values, as a matrix: a symmetric one, or one cone in each column."""
    kind, parts = type(constraint).__name__, [cp.Expression.cast_to_const(part) for part in parts]
    if any(part.is_complex() or part.ndim > 2 for part in parts):
        raise ModelError(
            f"{quote(constraint)} is complex or a stack of matrices, and has no penalty form. Write it out."
        )
    if kind == "PSD":
        return (parts[0] + parts[0].T) / 2
    rows = [cp.reshape(part, (1, part.size), order="F") for part in parts]
    if kind in ("SOC", "PowConeND"):
        k = int(kind == "SOC")
        wide = cp.reshape(parts[k], constraint.args[k].shape, order="F")
        rows[k] = rows[k].T if wide.ndim < 2 else wide.T if constraint.axis else wide
    return cp.vstack(rows)


class Excess(NonlinearAtom):
    """Z minus its projection onto the cone of a constraint. Its value counts only under a norm that is minimised.

    In a solve the projection is a hidden variable in the cone, which that norm then moves to the nearest point.
    """

    title = "excess"

    def __init__(self, Z: Any, kind: str, alpha: Any) -> None:
        self.kind, self.alpha = kind, alpha
        super().__init__(Z)

    @staticmethod
    def of(constraint: Any, Z: Any) -> Excess:
        kind, alpha = type(constraint).__name__, None
        if kind.startswith("Pow"):
            alpha = dense(constraint.alpha.value)
            if kind == "PowConeND":
                alpha = alpha[None] if alpha.ndim == 1 else alpha if constraint.axis else alpha.T
            else:
                alpha = np.column_stack([alpha.ravel(order="F"), 1 - alpha.ravel(order="F")])
        return Excess(Z, kind, alpha)

    def get_data(self) -> list[Any]:
        return [self.kind, self.alpha]

    def evaluate(self, *values: Any) -> Any:
        z = np.ravel(values[0], order="F")
        return (z - self.projection(z)).reshape(self.shape, order="F")

    def projection(self, z: Array) -> Array:
        (width, count), sign = self.shape, -1 if self.kind == "PSD" else 1
        hard = np.full(count, np.inf)
        cone: Grouped = SecondOrderCone(hard, width) if self.kind == "SOC" else ExponentialCone(hard, width)
        if self.kind == "PSD":
            cone = NegativeSemidefinite(hard[:1], z.size)
        elif self.alpha is not None:
            cone = PowerCone(hard, width, self.alpha)
        with np.errstate(all="ignore"):
            return sign * cone.prox(sign * z, 1.0) if np.isfinite(z).all() else z

    def inside(self, S: Any) -> Any:
        """The constraint that S lies in the cone."""
        if self.alpha is not None:
            return cp.PowConeND(S[:-1], S[-1], self.alpha.T, axis=0)
        return (
            S >> 0
            if self.kind == "PSD"
            else cp.SOC(S[0], S[1:])
            if self.kind == "SOC"
            else cp.ExpCone(S[0], S[1], S[2])
        )
