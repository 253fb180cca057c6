"""Robust losses as functions rho of s, the sum of squares of a block. Each gives rho and its first two derivatives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from cvxcomp.linalg.arrays import TINY, Array

Jet: TypeAlias = tuple[Array, Array, Array]
Profile: TypeAlias = Callable[[Array], Jet]


def cauchy(s: Array) -> Jet:
    slope = 1 / (1 + s)
    return np.log1p(s), slope, -slope * slope


def soft_l1(s: Array) -> Jet:
    root = np.sqrt(1 + s)
    return 2 * s / (root + 1), 1 / root, -0.5 / root / (1 + s)


def tukey(s: Array) -> Jet:
    s = np.minimum(s, 1.0)
    return s * (1 - s + s * s / 3), (1 - s) ** 2, 2 * (s - 1)


@dataclass(frozen=True)
class Huber:
    threshold: float

    def __call__(self, s: Array) -> Jet:
        M, length = self.threshold, np.sqrt(s)
        far, slope = length > M, M / np.maximum(length, M or TINY)
        return np.where(far, M * (2 * length - M), s), slope, np.where(far, -slope / 2 / (s + TINY), 0.0)


# A loss that the user has spelled out is a tree of the next four.


def identity(s: Array) -> Jet:
    return s, np.ones(s.shape), np.zeros(s.shape)


@dataclass(frozen=True)
class Combination:
    """offset + the sum of factor times profile. An array has one number for each block."""

    offset: Array | float
    terms: tuple[tuple[Array | float, Profile], ...]

    def __call__(self, s: Array) -> Jet:
        value, first, second = self.offset + np.zeros(s.shape), np.zeros(s.shape), np.zeros(s.shape)
        for factor, profile in self.terms:
            u, du, ddu = profile(s)
            value, first, second = value + factor * u, first + factor * du, second + factor * ddu
        return value, first, second


@dataclass(frozen=True)
class Composition:
    rule: Any  # a function of single entries, with its `first` and `second` derivatives
    inner: Profile

    def __call__(self, s: Array) -> Jet:
        a, da, dda = self.inner(s)
        u, curved = self.rule.value(a), self.rule.second is not None
        slope = np.reshape(self.rule.first(a, u), a.shape)
        bend = self.rule.second(a, u) if curved else 0.0
        return u, slope * da, bend * da * da + slope * dda


@dataclass(frozen=True)
class Product:
    left: Profile
    right: Profile

    def __call__(self, s: Array) -> Jet:
        (p, dp, ddp), (q, dq, ddq) = self.left(s), self.right(s)
        return p * q, dp * q + p * dq, ddp * q + 2 * dp * dq + p * ddq


def is_shared(profile: Profile) -> bool:
    """Whether it is the same for all blocks. One that holds arrays cannot be hashed."""
    try:
        hash(profile)
    except TypeError:
        return False
    return True
