"""Exponential and power cone constraints. A projection onto either is the root of a function of one number."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxcomp.linalg.arrays import EPS, TINY, Array
from cvxcomp.outer.base import Face, Grouped, Modelled
from cvxcomp.outer.basis import Triplets
from cvxcomp.outer.norm2 import norms

BISECTIONS = 62  # one for each bit of a float, and a few for the width of the bracket
SECANTS = 40  # at most; they converge superlinearly
WIDEST = 40.0  # of the logarithm that is searched: beyond it, one part of a projection is lost in rounding
FLAT, STIFF = 1e-9, 1e14  # of the largest curvature, rounding; and the curvature that counts as an equation


class Projection(NamedTuple):
    """For each group: the polar part y of the point, and the cone's manifold at the rest."""

    y: Array
    smooth: Array  # whether that is a smooth part of the boundary. Then there are:
    normal: Array
    curvature: Array  # the boundary's Hessian, times its multiplier
    held: Array  # otherwise, the entries that are held at zero


def _root(rises: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """By bisection, where `rises` turns true."""
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        above = rises(middle)
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return high


def _outer(a: Array, b: Array) -> Array:
    return np.asarray(a[:, :, None] * b[:, None, :])


class Cone(Grouped):
    """The violation is the least s >= 0 that puts z + s * `inward` in the cone.

    The pattern is zero at a group's first entry if the group is on the boundary.
    """

    program = "conic"
    curved = True

    @property
    def family(self) -> Hashable:
        return None

    @property
    def inward(self) -> Array:
        raise NotImplementedError

    def contains(self, groups: Array) -> Array:
        raise NotImplementedError

    def constraint(self, columns: Any) -> Any:
        raise NotImplementedError

    def project(self, groups: Array) -> Projection:
        raise NotImplementedError

    def group_values(self, groups: Array) -> Array:
        high = np.where(self.contains(groups), 0.0, 4 * np.abs(groups).max(axis=1))
        return _root(lambda s: self.contains(groups + s[:, None] * self.inward), 0 * high, high) if high.any() else high

    def least_weights(self, y: Array) -> Array:
        return np.asarray(np.abs(y.reshape(-1, self.width) @ self.inward).repeat(self.width))

    def dual(self, v: Array, gamma: float) -> Array:
        return self._priced(v / gamma)[0].y.ravel()

    def face(self, v: Array, gamma: float) -> Face:
        (y, smooth, normal, curvature, held), violated = self._priced(v / gamma)
        identity, u = np.eye(self.width), self.inward
        fixed = np.where(smooth[:, None, None], _outer(normal, normal), held[:, :, None] * identity)
        # Where the weight is paid, the cone moves along `inward` with the point, which frees one equation.
        freed = (fixed @ u) * violated[:, None]
        slide = _outer(np.broadcast_to(u, freed.shape), freed) / np.maximum(freed @ u, TINY)[:, None, None]
        fixed = fixed - _outer(freed, freed) / np.maximum(freed @ u, TINY)[:, None, None]
        along = (identity - slide) @ (identity - fixed)
        curvature = along.mT @ np.where(smooth[:, None, None], np.nan_to_num(curvature), 0.0) @ along
        size = np.trace(curvature, axis1=1, axis2=2)
        values, vectors = np.linalg.eigh(curvature / np.maximum(size, TINY)[:, None, None] - fixed)
        group, k = np.nonzero((np.abs(values) > FLAT) & (self.weight > 0)[:, None])
        stiffness = (values * size[:, None])[group, k]
        compliance = np.where(
            (values[group, k] < 0) | (stiffness > STIFF), 0.0, gamma / np.maximum(stiffness, 1 / STIFF**2)
        )
        columns = (group[:, None] * self.width + np.arange(self.width)).ravel()
        basis = Triplets(
            np.arange(k.size).repeat(self.width), columns, vectors[group, :, k].ravel(), (k.size, self.size)
        )
        pattern = np.where(held & ~smooth[:, None], 0, 1).astype(np.int8)
        pattern[:, 0] = np.where(violated, 1, np.where(y.any(axis=1), 0, -1))
        return Face(v - gamma * y.ravel(), y.ravel(), basis, compliance, pattern.ravel())

    def _priced(self, v: Array) -> tuple[Projection, Array]:
        """The projection after the least move along `inward` that brings the multiplier down to the weight."""
        groups, u = v.reshape(-1, self.width), self.inward
        found = self.project(groups)
        above = -found.y @ u - self.weight
        if not (violated := above > 0).any():
            return found, violated
        a, fa, b, fb = 0 * self.weight, above, self.group_values(groups) * violated, -self.weight
        for _ in range(SECANTS):  # the Illinois variant of regula falsi
            s = np.where(violated & (fa != fb), b - fb * (b - a) / (fb - fa), b)
            found = self.project(groups + s[:, None] * u)
            f = -found.y @ u - self.weight
            if (np.abs(f) <= 8 * EPS * norms(groups))[violated].all():
                break
            crossed = f * fb < 0
            a, fa, b, fb = np.where(crossed, b, a), np.where(crossed, fb, fa / 2), s, f
        return found, violated

    def expression(self, z: Any, coefficients: Sequence[Any]) -> Modelled:
        slack, cost = self.slack(coefficients)
        return cost, [self.constraint(self.columns(z) + cp.outer(self.inward, slack))]


class ExponentialCone(Cone):
    """y exp(x / y) <= z, with y > 0."""

    name = "exponential cone"

    @property
    def inward(self) -> Array:
        return np.array([-1.0, 1.0, 1.0])

    def contains(self, groups: Array) -> Array:
        x, y, z = groups.T
        return np.asarray(np.where(y > 0, y * np.exp(x / y) <= z, (y == 0) & (x <= 0) & (z >= 0)))

    def project(self, groups: Array) -> Projection:
        """With t = x / y at the projection, that is a multiple of (t, 1, e^t), and y one of (1, 1 - t, -e^-t)."""
        x, y, z = groups.T
        inside, polar = self.contains(groups), (x > 0) & (x * np.exp(y / x - 1) <= -z)
        smooth = ~(inside | polar | ((x <= 0) & (y <= 0)))

        def rises(angle: Array) -> Array:
            t = np.sinh(angle)
            ahead, behind = np.exp(np.minimum(t, 0.0)), np.exp(np.minimum(-t, 0.0))  # both sides, times e^-|t|
            return np.asarray(
                ((t - 1) * x + y) * ahead**2 - (x - t * y) * behind**2 > z * (t * t - t + 1) * ahead * behind
            )

        ends = np.where(x > 0, 1 - y / x, -np.inf), np.where(y > 0, x / y, np.inf)  # where either multiple vanishes
        t = np.sinh(_root(rises, *(np.clip(np.arcsinh(end), -WIDEST, WIDEST) for end in ends)))
        ahead, behind, norm = np.exp(np.minimum(t, 0.0)), np.exp(np.minimum(-t, 0.0)), t * t - t + 1
        height, pull = np.maximum((t - 1) * x + y, 0.0) / norm, np.maximum(x - t * y, 0.0) / norm
        normal = np.column_stack([ahead, (1 - t) * ahead, -behind])
        own = np.where(t > 0, pull, np.maximum(height * ahead - z, 0.0))[:, None] * normal
        bend = np.column_stack([np.ones(t.size), -t, np.zeros(t.size)])
        curvature = (own[:, 0] / np.maximum(height, EPS**2 * own[:, 0] + TINY))[:, None, None] * _outer(bend, bend)
        held = polar[:, None] | (~inside[:, None] & (groups < 0) & [False, True, True])
        polar_part = np.where(smooth[:, None], own, groups * held)
        return Projection(polar_part, smooth, normal / norms(normal)[:, None], curvature, held)

    def constraint(self, columns: Any) -> Any:
        return cp.ExpCone(columns[0], columns[1], columns[2])


@dataclass(frozen=True, eq=False)
class PowerCone(Cone):
    """The product of w_i ** alpha_i is at least |z|, for groups (w, z) with w >= 0."""

    alpha: Array  # one row for each group
    name = "power cone"

    @property
    def inward(self) -> Array:
        return np.append(np.ones(self.width - 1), 0.0)

    def contains(self, groups: Array) -> Array:
        w = groups[:, :-1]
        return np.asarray((w >= 0).all(axis=1) & ((w**self.alpha).prod(axis=1) >= np.abs(groups[:, -1])))

    def project(self, groups: Array) -> Projection:
        """With r = |z| at the projection, w_i grows to the root p of p (p - w_i) = alpha_i r (|z| - r)."""
        w, z, alpha = groups[:, :-1], np.abs(groups[:, -1]), self.alpha
        inside, polar = self.contains(groups), (w <= 0).all(axis=1) & (((-w / alpha) ** alpha).prod(axis=1) >= z)
        smooth = ~(inside | polar) & (z > 0)

        def parts(logit: Array) -> tuple[Array, Array, Array]:
            r, multiplier = z / (1 + np.exp(-logit)), z / (1 + np.exp(logit))
            product = alpha * (r * multiplier)[:, None]
            far = (np.abs(w) + np.sqrt(w * w + 4 * product)) / 2 + TINY
            return np.where(w > 0, far, product / far) + TINY, r, multiplier

        def rises(logit: Array) -> Array:
            p, r, _ = parts(logit)
            return np.asarray((p**alpha).prod(axis=1) <= r)

        p, r, multiplier = parts(_root(rises, np.full(z.size, -2 * WIDEST), np.full(z.size, WIDEST)))
        slopes = np.column_stack([alpha / p, 0 * z])
        normal = np.column_stack([-r[:, None] * slopes[:, :-1], np.sign(groups[:, -1])])
        own = (slopes**2 / np.column_stack([alpha, np.ones(z.size)]))[:, :, None] * np.eye(self.width)
        curvature = (r * multiplier)[:, None, None] * (own - _outer(slopes, slopes))
        held = polar[:, None] | (~inside[:, None] & np.column_stack([w < 0, np.ones(z.size, bool)]))
        polar_part = np.where(smooth[:, None], multiplier[:, None] * normal, groups * held)
        return Projection(polar_part, smooth, normal / (norms(normal) + TINY)[:, None], curvature, held)

    def constraint(self, columns: Any) -> Any:
        if self.width == 3:
            return cp.PowCone3D(columns[0], columns[1], columns[2], self.alpha[:, 0])
        return cp.PowConeND(columns[:-1], columns[-1], self.alpha.T, axis=0)
