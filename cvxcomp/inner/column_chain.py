"""The chain rule for a few variables and very many outputs: one sweep of the tape for each column, and no plan."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxcomp.inner.level import Level
from cvxcomp.inner.operator import Operator
from cvxcomp.linalg.arrays import Array
from cvxcomp.linalg.hessian import Hessian


class ColumnChain:
    """Derivatives with respect to the first n of a tape's `size` places."""

    def __init__(self, levels: Sequence[Level], output: Operator, n: int, size: int) -> None:
        self.levels, self.output, self.n, self.size = levels, output, n, size
        self._reached: list[list[bool]] = []  # the levels that each variable may move
        for j in range(n):
            moving = np.zeros(size, bool)
            moving[j] = True
            for level in levels:
                moving[level.place] = level.operator.reads(moving)
            self._reached.append([bool(moving[level.place].any()) for level in levels])

    def differentiate(self, slopes: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
        """The Jacobian of the outputs, and what `hessian` needs."""
        J, tangent = np.empty((self.output.size, self.n), order="F"), np.zeros(self.size)
        for j, reached in enumerate(self._reached):
            tangent[: self.n] = np.arange(self.n) == j
            for level, own, moves in zip(self.levels, slopes, reached, strict=True):
                tangent[level.place] = level.forward(own, level.operator.apply(tangent)) if moves else 0.0
            J[:, j] = self.output.apply(tangent)
        return J, slopes

    def hessian(self, slopes: Sequence[Array], curvatures: Sequence[Array]) -> Hessian:
        """The sum over levels of G' H G, with one level's G at a time."""
        tangents, total = np.eye(self.n, self.size), np.zeros((self.n, self.n))
        for level, own, h in zip(self.levels, slopes, curvatures, strict=True):
            G = [level.operator.apply(tangent) for tangent in tangents]
            for j, column in enumerate(G):
                tangents[j, level.place], bent = level.forward(own, column), level.bend(h, column)
                total[j, : j + 1] += [other @ bent for other in G[: j + 1]]
        return Hessian(total + np.tril(total, -1).T)
