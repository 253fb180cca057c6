"""The constraint |z| <= radius on each group. The closed-form step uses it for a cone of constant height."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from cvxcomp.linalg.arrays import TINY, Array
from cvxcomp.outer.base import Grouped
from cvxcomp.outer.norm2 import norms


@dataclass(frozen=True, eq=False)
class Ball(Grouped):
    radius: Array
    name = "ball"

    def rescaled(self, weight: Array, unit: Array) -> Self:
        return replace(self, radius=self.radius / unit[:: self.width])

    def prox(self, v: Array, gamma: float) -> Array:
        groups = v.reshape(-1, self.width)
        return np.asarray((groups * np.minimum(1.0, self.radius / (norms(groups) + TINY))[:, None]).ravel())
