"""
A rocket's landing
==================

Land upright on the least fuel, at a time of the solver's choosing. The engine cannot be switched off, and it
steers by a gimbal.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

GRAVITY, EXHAUST, ARM = 9.81, 2500.0, 0.3  # in m/s^2, m/s, and rad/s^2 for each m/s^2 of sideways thrust


def rates(x, u):
    """x holds the position (m), the velocity, the tilt, its rate and the mass (t); u the thrust (kN) and the gimbal."""
    push, heading = u[0] / x[6], x[4] + u[1]
    acceleration = [push * cc.sin(heading), push * cc.cos(heading) - GRAVITY]
    return cp.hstack([x[2], x[3], *acceleration, x[5], -ARM * push * cc.sin(u[1]), -u[0] / EXHAUST])


def runge_kutta(x, u, h):
    k1 = rates(x, u)
    k2 = rates(x + h / 2 * k1, u)
    k3 = rates(x + h / 2 * k2, u)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + rates(x + h * k3, u))


steps, first = 50, np.array([150, 500, 10, -60, 0, 0, 20.0])
X = cp.Variable((steps + 1, 7), value=np.linspace(first, [0, 0, 0, 0, 0, 0, 19], steps + 1))
U = cp.Variable((steps, 2), value=np.tile([250.0, 0.0], (steps, 1)))
duration = cp.Variable(bounds=[5, 40], value=15.0)
constraints = [
    X[1:] == cc.vmap(runge_kutta, (0, 0, None))(X[:-1], U, duration / steps),
    X[0] == first,
    X[-1, :6] == 0,
    U[:, 0] >= 120,
    U[:, 0] <= 380,
    cp.abs(U[:, 1]) <= np.radians(10),
    cp.abs(X[:, 0]) <= X[:, 1],  # stay above a slope of 45 degrees
]
steering = 0.1 * cp.sum_squares(U[:, 1])  # a small cost, which keeps the gimbal from chattering
result = cc.solve(cp.Problem(cp.Minimize(first[6] - X[-1, 6] + steering), constraints))
print(f"{result.status}: it lands after {duration.value:.1f} s on {1000 * (first[6] - X.value[-1, 6]):.0f} kg of fuel")

_, (left, right) = plt.subplots(1, 2, figsize=(7, 3.5), layout="constrained")
x, height, tilt = X.value[:, [0, 1, 4]].T
left.plot(x, height, color="lightgray")
left.quiver(x[::3], height[::3], np.sin(tilt[::3]), np.cos(tilt[::3]), pivot="middle", headwidth=2)
left.set(aspect="equal", xlim=(-100, 300), xlabel="distance, m", ylabel="height, m")
right.stairs(U.value[:, 0], np.linspace(0, duration.value, steps + 1), baseline=None)
right.set(xlabel="time, s", ylabel="thrust, kN")
save(left, "landing")
