"""Takeuchi's proximal method of multipliers for f(d) + h(c + J d), with f smooth and both convex.

With gamma = 1 / c_k in his notation, each iteration minimises over d

    psi(d) = f(d) + (Moreau envelope of h)(c + J d + gamma y) + gamma |d - d_k|^2 / 2

by semismooth Newton, and takes the envelope's gradient for the next y.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cvxcomp.linalg.arrays import ROUNDING, Array, all_finite, largest, transposed
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.linalg.iterative import Iterative, Product
from cvxcomp.linalg.kkt import Orderings, System, system
from cvxcomp.outer.base import Face
from cvxcomp.subproblem.active_set import fits
from cvxcomp.subproblem.admm import LOOSEST, admm
from cvxcomp.subproblem.problem import Scaled

FIRST_GAMMA, LEAST_GAMMA = 0.3, 1e-7  # below the least, z / gamma rounds away the multipliers' digits
NEWTON_STEPS, NEWTON_BUDGET = 150, 400  # for one iteration, and for one subproblem
FALLS = (5, 5.0), (20, 2.0), (NEWTON_STEPS - 1, 1.5)  # of gamma, after at most so many Newton steps
SEARCH_STEPS = 25
FLAT_ENOUGH = 0.1  # the line search ends once the slope has shrunk to this share
PMM_ITERATIONS = 60
PMM_GAP_SHARE = 0.05  # of the predicted decrease: a step this good converges as fast as an exact one
FEASIBLE = 1e-10
FINISHING_STEPS = 30  # by conjugate gradients, each of which can cost as much as all of ADMM
ADMM_MARGIN = 1e3  # below the tolerance, as no polish may follow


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
        self.budget = np.inf  # of Newton steps
        self.convex = True  # until a Hessian shows otherwise
        self.shortfall = np.full(y.size, np.inf)  # z minus the point at which y is a subgradient
        self.residual = np.full(self.d.size, np.inf)  # the gradient of the Lagrangian

    def iterate(self) -> None:
        p, gamma, d = self.problem, self.gamma, self.d
        self.iterations += 1
        accuracy = 0.5 / self.iterations**1.1  # his epsilon_k, which must be summable
        v = p.c + p.J @ d + gamma * self.y
        for steps in range(NEWTON_STEPS + 1):
            y = p.h.dual(v, gamma)
            self.residual = self.f.gradient(d) + p.damping * d + p.J.T @ y
            gradient = self.residual + gamma * (d - self.d)
            moved = np.hypot(np.linalg.norm(d - self.d), np.linalg.norm(y - self.y))
            small = np.linalg.norm(gradient) <= accuracy * max(gamma, 1e-2) * min(1.0, moved)  # his (3.2), r = 1
            if (
                small
                or steps == NEWTON_STEPS
                or self.newton_steps + steps > self.budget
                or largest(gradient) <= ROUNDING / gamma
            ):
                break
            face = p.h.face(v, gamma)
            kkt = _face_system(p, self.f.hessian(d), face, self.orderings)
            if not kkt.factor(p.damping + gamma, face.envelope_compliance(gamma)):
                self.convex = False
                break
            direction, _ = kkt.solve(-gradient, np.zeros(face.compliance.size), 1)
            if not all_finite(direction):
                self.convex = False
                break
            change = p.J @ direction
            t = self._search(d, direction, v, change, float(gradient @ direction))
            d, v = d + t * direction, v + t * change
        self.newton_steps += steps
        self.shortfall = gamma * (y - self.y)
        self.d, self.y = d, y
        self.gamma = max(
            LEAST_GAMMA,
            gamma / next((fall for most, fall in FALLS if steps <= most), 1.0),
        )

    def _search(self, d: Array, direction: Array, v: Array, change: Array, first: float) -> float:
        """A step near the minimum of psi on a line. Slopes keep their accuracy long after values lose it."""
        p = self.problem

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


def _face_system(problem: Scaled, H: Hessian, face: Face, orderings: Orderings) -> System:
    """The KKT system of a face's rows: factored if they are few, and otherwise used by their products."""
    if fits(problem):
        return system(H, face.basis.apply(problem.J), orderings)
    J, Jt, basis = problem.J, transposed(problem.J), face.basis
    R, Rt = Product(lambda d: basis.apply(J @ d)), Product(lambda w: Jt @ basis.adjoint(w))
    return Iterative(H, R, Rt, face.compliance.size)


def proximal_multipliers(
    problem: Scaled, y: Array, tolerance: float, early: bool, orderings: Orderings, time_left: Callable[[], float]
) -> tuple[Array, Array, float] | None:
    """The subproblem's step, multipliers and their error, or None if the method struggles.

    With `early`, it stops once the duality gap is a small share of the predicted decrease.
    """
    method = ProximalMultipliers(problem, Smooth(lambda d: problem.B @ d, lambda d: problem.B), y, orderings)
    if not fits(problem):  # Newton steps are dear, so they only finish what ADMM leaves
        early = early and not problem.linearisation.model.affine  # or the subproblem is the problem
        answer = admm(problem, y, tolerance / ADMM_MARGIN, early, orderings, time_left)
        if answer is None or answer[2] <= (LOOSEST if early else tolerance):
            return answer
        if problem.source.indefinite:
            return None
        method.d, method.y, method.gamma = answer[0], answer[1], FIRST_GAMMA / 100
        method.budget = FINISHING_STEPS
    quadratic = system(problem.B, problem.J[:0], orderings)
    early = early and quadratic.factor(problem.damping, np.zeros(0))
    hard = np.append(np.isinf(problem.source.weights), np.ones(problem.c.size - problem.source.c.size, bool))
    start = problem.cost(problem.c)
    for _ in range(PMM_ITERATIONS):
        method.iterate()
        d, y = method.d, method.y
        error = max(largest(method.shortfall), largest(method.residual) / max(1.0, largest(y)))
        if (
            not method.convex
            or method.newton_steps > min(NEWTON_BUDGET, method.budget)
            or not np.isfinite(error)
            or time_left() <= 0
        ):
            return None
        if error <= tolerance:
            return d, y, error
        if early and largest(method.shortfall[hard]) <= FEASIBLE:
            z = problem.c + problem.J @ d
            value = problem.cost(z)
            gap = value - problem.cost(z - method.shortfall) - y @ method.shortfall
            gap += method.residual @ quadratic.solve(method.residual, np.zeros(0), 0)[0] / 2
            if gap <= PMM_GAP_SHARE * (start - value - d @ (problem.B @ d + problem.damping * d) / 2):
                return d, y, error
    return (d, y, error) if error <= np.sqrt(tolerance) else None
