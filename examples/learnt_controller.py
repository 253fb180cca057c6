"""
Learning a controller's cost
============================

An expert swings a pendulum to rest with a limited torque. We know the form of its cost but not the weights, and
learn them by gradient descent through the nonlinear controller. Each gradient is one call of ``backward``.
"""

import cvxpy as cp
import numpy as np
from figures import save
from matplotlib import pyplot as plt

import cvxcomp as cc

steps, dt = 20, 0.15
angle, speed, torque = cp.Variable(steps + 1), cp.Variable(steps + 1), cp.Variable(steps, bounds=[-1.5, 1.5])
weights = cp.Parameter(2, nonneg=True)
cost = weights[0] * cp.sum_squares(angle) + weights[1] * cp.sum_squares(speed) + cp.sum_squares(torque)
motion = [angle[1:] == angle[:-1] + dt * speed[1:], speed[1:] == speed[:-1] + dt * (torque - cc.sin(angle[:-1]))]
controller = cp.Problem(cp.Minimize(cost), [angle[0] == 2, speed[0] == 0, *motion])

weights.value = [2.0, 0.5]
expert = cc.solve(controller).point[torque]

logs, velocity, losses, plans = np.log([0.5, 2.0]), 0.0, [], []
for _ in range(120):
    weights.value = np.exp(logs)
    result = cc.solve(controller)
    losses.append(np.sum((torque.value - expert) ** 2) / 2)
    plans.append(torque.value)
    angle.gradient, speed.gradient, torque.gradient = 0.0, 0.0, torque.value - expert
    result.backward()
    velocity = 0.7 * velocity - 0.3 * weights.gradient * weights.value
    logs += velocity
print("learnt weights", weights.value.round(2))

_, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
axes[0].semilogy(losses)
axes[0].set(xlabel="step of gradient descent", ylabel="loss")
axes[1].plot(plans[0], "--", label="first plan")
axes[1].plot(plans[-1], label="learnt plan")
axes[1].plot(expert, "k.", label="expert")
axes[1].set(xlabel="time step", ylabel="torque")
axes[1].legend()
save(axes, "learnt_controller")
