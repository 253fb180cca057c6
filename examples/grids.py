"""AC power flow on a grid in MATPOWER's layout, in per-unit quantities."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxcomp as cc


class Grid:
    """`case` has the tables bus, gen and branch. The variables start flat."""

    def __init__(self, case):
        self.base, self.bus, self.gen, self.branch = (case[key] for key in ("baseMVA", "bus", "gen", "branch"))
        bus, gen, n = self.bus, self.gen, len(case["bus"])
        self.active_load, self.reactive_load = bus[:, 2:4].T / self.base
        self.magnitude = cp.Variable(n, bounds=[bus[:, 12], bus[:, 11]], name="magnitude")
        self.angle = cp.Variable(n, value=np.zeros(n), name="angle")
        self.active, self.reactive = (
            cp.Variable(len(gen), bounds=[gen[:, low] / self.base, gen[:, high] / self.base], name=name)
            for name, low, high in (("active", 9, 8), ("reactive", 4, 3))
        )
        self.magnitude.value = np.clip(1.0, *self.magnitude.bounds)
        for power in (self.active, self.reactive):
            power.value = np.mean(power.bounds, axis=0)
        self.ends = self._at(self.branch[:, 0]), self._at(self.branch[:, 1])
        self.difference = (self.ends[0] - self.ends[1]) @ self.angle
        self.flows = self._flows()

    def balance(self, served=1.0):
        """The constraints that generation meets the `served` share of each load."""
        squared, plants = cp.square(self.magnitude), self._at(self.gen[:, 0]).T
        out = [sum(end.T @ flow[k] for end, flow in zip(self.ends, self.flows, strict=True)) for k in (0, 1)]
        conductance, susceptance = self.bus[:, 4:6].T / self.base
        return [
            plants @ self.active == cp.multiply(served, self.active_load) + cp.multiply(conductance, squared) + out[0],
            plants @ self.reactive
            == cp.multiply(served, self.reactive_load) - cp.multiply(susceptance, squared) + out[1],
            self.angle[int(np.argmax(self.bus[:, 1] == 3))] == 0,
        ]

    def _at(self, numbers):
        place = {number: k for k, number in enumerate(self.bus[:, 0])}
        return sp.eye_array(len(place), format="csr")[[place[number] for number in numbers]]

    def _flows(self):
        """The active and reactive power that enters each branch, at each of its ends."""
        r, x, charging, ratio, shift = self.branch[:, [2, 3, 4, 8, 9]].T
        series, tap = 1 / (r + 1j * x), np.where(ratio == 0, 1, ratio) * np.exp(1j * np.radians(shift))
        near, far = (end @ self.magnitude for end in self.ends)
        cos, sin = (cp.multiply(cp.multiply(near, far), f(self.difference)) for f in (cc.cos, cc.sin))

        def entering(voltage, own, mutual, sin):
            square, times = cp.square(voltage), cp.multiply
            return (
                times(own.real, square) + times(mutual.real, cos) + times(mutual.imag, sin),
                times(mutual.real, sin) - times(own.imag, square) - times(mutual.imag, cos),
            )

        own = series + 0.5j * charging
        return entering(near, own / np.abs(tap) ** 2, -series / tap.conj(), sin), entering(
            far, own, -series / tap, -sin
        )
