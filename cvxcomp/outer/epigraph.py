"""The constraint f(z) <= t for a catalogued f of one group, such as a bound on a nuclear norm or on a CVaR."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import brentq

from cvxcomp.linalg.arrays import EPS, TINY, Array
from cvxcomp.outer.base import Face, Grouped, Modelled
from cvxcomp.outer.basis import Blocks, Dense, Selection, Stacked


@dataclass(frozen=True, eq=False)
class Epigraph(Grouped):
    """Its argument is z followed by t, and its violation is max(f(z) - t, 0). The pattern ends with the bound's."""

    f: Grouped
    name = "epigraph"
    curved = True  # or at least oblique: unlike a polyhedral term's, its pattern does not fix its face

    @property
    def program(self) -> str:  # type: ignore[override]
        return self.f.program

    @property
    def family(self) -> Hashable:
        return None

    def group_values(self, groups: Array) -> Array:
        return np.array([max(self.f.values(groups[0, :-1]).sum() - groups[0, -1], 0.0)])

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        (slack, cost), (value, constraints) = self.slack(coefficients), self.f.expression(z[:-1], [self.f.weight])
        return cost, [*constraints, value <= z[-1] + slack]

    def dual(self, v: Array, gamma: float) -> Array:
        multiplier = self._multiplier(v, gamma)
        return np.append(self._weighted(multiplier).dual(v[:-1], gamma), -multiplier)

    def face(self, v: Array, gamma: float) -> Face:
        """That of f for the multiplier, and the bound's normal, which as f is homogeneous has no curvature."""
        if not (multiplier := self._multiplier(v, gamma)):
            return Face.blank(v, 0 * v)
        inner, held = self._weighted(multiplier).face(v[:-1], gamma), bool(multiplier < self.weight[0])
        gradient, count = np.append(inner.gradient, -multiplier), inner.compliance.size
        own = Blocks([(slice(-1), inner.basis, count), (slice(-1, None), Selection(np.arange(0), 1), 0)])
        normal = gradient - own.adjoint(own.apply(gradient) * (inner.compliance == 0))
        bound = Dense(normal[None][: int(held)] / np.linalg.norm(normal))
        compliance, pattern = np.append(inner.compliance, [0.0] * held), np.append(inner.pattern, np.int8(not held))
        return Face(self.prox(v, gamma), gradient, Stacked(own, count, bound), compliance, pattern)

    def tight(self, z: Array, slack: Array) -> Array:
        return np.append(np.zeros(self.size - 1, bool), abs(self.f.values(z[:-1]).sum() - z[-1]) <= slack.max())

    def _weighted(self, multiplier: float) -> Grouped:
        return replace(self.f, weight=multiplier * self.f.weight)

    def _multiplier(self, v: Array, gamma: float) -> float:
        """The weight of f whose prox just meets the bound, which has risen by gamma times that weight."""

        def excess(multiplier: float) -> float:
            z = self._weighted(multiplier).prox(v[:-1], gamma) if multiplier else v[:-1]
            return float(self.f.values(z).sum() - v[-1] - gamma * multiplier)

        most = min(excess(0.0) / gamma, float(self.weight[0]))
        if not most > 0 or excess(most) >= 0:
            return most if most > 0 else 0.0
        return float(brentq(excess, 0.0, most, xtol=TINY, rtol=4 * EPS, disp=False))
