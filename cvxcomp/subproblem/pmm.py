"""Takeuchi's proximal method of multipliers for f(d) + h(c + J d), with f smooth and both convex.

With gamma = 1 / c_k in his notation, each iteration minimises over d

    psi(d) = f(d) + (Moreau envelope of h)(c + J d + gamma y) + gamma |d - d_k|^2 / 2

by semismooth Newton, and takes the envelope's gradient for the next y.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxcomp.linalg.arrays import EPS, Array, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.kkt import Orderings, system
from cvxcomp.subproblem.problem import Scaled

FIRST_GAMMA, LEAST_GAMMA = 0.3, 1e-7  # below the least, z / gamma rounds away the multipliers' digits
NEWTON_STEPS, NEWTON_BUDGET = 150, 400  # for one iteration, and for one subproblem
EASY, HARD = 5, 20  # Newton steps: an easy iteration earns a faster fall of gamma, a hard one a slower
SEARCH_STEPS = 25
FLAT_ENOUGH = 0.1  # the line search ends once the slope has shrunk to this share
MAX_ITERATIONS = 60
GAP_SHARE = 0.05  # of the predicted decrease: a step this good converges as fast as an exact one
FEASIBLE = 1e-10


@dataclass(frozen=True)
class Smooth:
    """The derivatives of f. The gradient is NaN outside f's domain."""

    gradient: Callable[[Array], Array]
    hessian: Callable[[Array], Hessian]


class ProximalMultipliers:
    """The method's state. The problem supplies h, c, J and the damping, which counts as part of f."""

    def __init__(self, problem: Scaled, f: Smooth, y: Array, orderings: Orderings, gamma: float = FIRST_GAMMA):
        self.problem, self.f, self.orderings = problem, f, orderings
        self.d, self.y, self.gamma = np.zeros(problem.J.shape[1]), problem.h.admissible(y), gamma
        self.iterations = self.newton_steps = 0
        self.convex = True  # until a Hessian shows otherwise
        self.shortfall = np.full(y.size, np.inf)  # z minus the point at which y is a subgradient
        self.residual = np.full(self.d.size, np.inf)  # the gradient of the Lagrangian

    def iterate(self) -> None:
        p, gamma, d = self.problem, self.gamma, self.d
        self.iterations += 1
        accuracy = 0.5 / self.iterations**1.1  # his epsilon_k, which must be summable
        for steps in range(NEWTON_STEPS + 1):
            v = p.c + p.J @ d + gamma * self.y
            y = p.h.dual(v, gamma)
            self.residual = self.f.gradient(d) + p.damping * d + p.J.T @ y
            gradient = self.residual + gamma * (d - self.d)
            moved = np.hypot(np.linalg.norm(d - self.d), np.linalg.norm(y - self.y))
            small = np.linalg.norm(gradient) <= accuracy * max(gamma, 1e-2) * min(1.0, moved)  # his (3.2), r = 1
            if small or steps == NEWTON_STEPS or largest(gradient) <= 10 * EPS / gamma:
                break
            face = p.h.face(v, gamma)
            kkt = system(self.f.hessian(d), face.basis.apply(p.J), self.orderings)
            if not kkt.factor(p.damping + gamma, face.envelope_compliance(gamma)):
                self.convex = False
                break
            direction, _ = kkt.solve(-gradient, np.zeros(face.compliance.size), 1)
            d = d + self._search(d, v, direction, float(gradient @ direction)) * direction
        self.newton_steps += steps
        self.shortfall = gamma * (y - self.y)
        self.d, self.y = d, y
        self.gamma = max(
            LEAST_GAMMA,
            gamma / (5.0 if steps <= EASY else 2.0 if steps <= HARD else 1.5 if steps < NEWTON_STEPS else 1.0),
        )

    def _search(self, d: Array, v: Array, direction: Array, first: float) -> float:
        """A step near the minimum of psi on a line. Slopes keep their accuracy long after values lose it."""
        p, change = self.problem, self.problem.J @ direction

        def slope(t: float) -> float:
            at = d + t * direction
            smooth = self.f.gradient(at) + p.damping * at + self.gamma * (at - self.d)
            return float(smooth @ direction + p.h.dual(v + t * change, self.gamma) @ change)

        low, high, t = (0.0, first), (1.0, np.nan), 1.0
        for _ in range(SEARCH_STEPS):
            value = slope(t)
            if FLAT_ENOUGH * first <= value <= -FLAT_ENOUGH * first / 10 or (t == 1 and value < 0):
                return t
            low, high = ((t, value), high) if value < 0 else (low, (t, value))
            share = low[1] / (low[1] - high[1]) if np.isfinite(high[1]) else 0.5
            t = low[0] + min(max(share, 0.1), 0.9) * (high[0] - low[0])
        return low[0]


def proximal_multipliers(
    problem: Scaled, y: Array, tolerance: float, early: bool, orderings: Orderings
) -> tuple[Array, Array, float] | None:
    """The subproblem's step, multipliers and their error, or None if the method struggles.

    With `early`, it stops once the duality gap is a small share of the predicted decrease.
    """
    method = ProximalMultipliers(problem, Smooth(lambda d: problem.B @ d, lambda d: problem.B), y, orderings)
    quadratic = system(problem.B, problem.J[:0], orderings)
    early = early and quadratic.factor(problem.damping, np.zeros(0))
    hard = np.append(np.isinf(problem.source.weights), np.ones(problem.c.size - problem.source.c.size, bool))
    start = problem.cost(problem.c)
    for _ in range(MAX_ITERATIONS):
        method.iterate()
        d, y = method.d, method.y
        error = max(largest(method.shortfall), largest(method.residual) / max(1.0, largest(y)))
        if not method.convex or method.newton_steps > NEWTON_BUDGET or not np.isfinite(error):
            return None
        if error <= tolerance:
            return d, y, error
        if early and largest(method.shortfall[hard]) <= FEASIBLE:
            z = problem.c + problem.J @ d
            value = problem.cost(z)
            gap = value - problem.cost(z - method.shortfall) - y @ method.shortfall
            gap += method.residual @ quadratic.solve(method.residual, np.zeros(0), 0)[0] / 2
            if gap <= GAP_SHARE * (start - value - d @ (problem.B @ d + problem.damping * d) / 2):
                return d, y, error
    return (d, y, error) if error <= np.sqrt(tolerance) else None
