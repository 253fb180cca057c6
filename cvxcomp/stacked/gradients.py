"""The derivatives of settled samples by their Parameters. Their solutions are regular, so each has one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from cvxcomp.linalg.arrays import Array
from cvxcomp.model.parameters import mirrored
from cvxcomp.stacked.method import Settled, scaled_programs
from cvxcomp.stacked.model import Points, Stack
from cvxcomp.stacked.step import held_solution, times
from cvxcomp.stacked.trace import StackedTape


def gradients_together(stack: Stack, values: Sequence[Array], settled: Settled, on: Array) -> tuple[list[Array], Array]:
    """The gradients of on . x by each Parameter, and the samples for which they hold.

    They may not where kinks that depend on each other are moved by the Parameters, or where a weight is zero.
    """
    model, kinks, held = stack.model, stack.kinks, settled.side == 0
    at = Points(stack, stack.data(values), settled.x)
    H = at.hessian(settled.y)
    factor = np.abs(np.einsum("sii->si", H) * settled.unit**2).max(axis=1, keepdims=True)
    problem = scaled_programs(at, H, settled.unit, np.where(factor > 0, factor, 1.0))
    p = problem.programs._replace(g=-on * problem.unit / problem.factor, c=np.zeros(held.shape))
    u, v, _ = held_solution(p, np.zeros(held.shape), held)
    moved = times(at.J, u := u * problem.unit)
    on_c = at.curved(moved[..., None])[..., 0]
    on_c[:, kinks] = v * problem.factor / problem.rows

    arguments = at.trace.tangents(u.T[..., None])[1]
    found = [np.zeros((len(on), parameter.size)) for parameter in stack.parameters]
    stack.inputs.pull(values, -at.trace.adjoints(on_c, at.trace.bends(settled.y, arguments)).T, found)
    sound = np.ones(len(on), bool)
    if stack.weights:
        weights = at.data.weights[:, model.weighted_rows]
        on_weights = -(moved * settled.y)[:, model.weighted_rows] / weights
        trace = StackedTape(stack.weights.tape).at(stack.weights(values).T)
        stack.weights.pull(values, trace.adjoints(on_weights).T, found)
        sound &= (weights > 0).all(axis=1)
    probe = np.sin(np.arange(model.tape.first) ** 2.0) * (np.arange(model.tape.first) >= model.n)
    pushed = (at.trace.tangents(probe[:, None, None])[0][kinks, :, 0].T != 0) & held
    if (suspect := np.flatnonzero(pushed.any(axis=1))).size:
        sound[suspect] &= np.linalg.matrix_rank(p.R[suspect] * held[suspect, :, None]) == held[suspect].sum(axis=1)
    found = [np.array([mirrored(p, row) for row in g]) for g, p in zip(found, stack.parameters, strict=True)]
    shaped = [
        g.reshape(len(g), *parameter.shape, order="F") for g, parameter in zip(found, stack.parameters, strict=True)
    ]
    return shaped, sound
