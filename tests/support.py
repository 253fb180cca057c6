"""Checks that share no code with the solver, and small models with known solutions."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

import cvxcomp as cc
from cvxcomp.inner.graph import Graph
from cvxcomp.inner.lowering import Lowering
from cvxcomp.inner.table import TABLE
from cvxcomp.inner.tape import Tape
from cvxcomp.model.layout import Layout


def dense(matrix):
    return matrix.toarray() if sp.issparse(matrix) else np.asarray(matrix)


def central(function, x, step=1e-6):
    """The Jacobian of a function by central differences."""
    columns = [np.ravel(function(x + step * e) - function(x - step * e), order="F") for e in np.eye(x.size)]
    return np.transpose(columns) / (2 * step)


def tape_of(expression):
    """The tape of one expression, its current x, and a function that evaluates it by CVXPY."""
    graph, layout = Graph(), Layout(expression.variables())
    for placement in layout:
        graph.variable(placement.span.stop - placement.span.start, placement.variable)
    form = Lowering(graph, TABLE, {id(p.variable): p.form for p in layout}).form(expression)

    def by_cvxpy(x):
        for placement in layout:
            placement.variable.save_value(placement.read(x))
        return np.ravel(dense(expression.value), order="F")

    return Tape(graph, [form]), np.concatenate([p.coordinates(p.variable.value) for p in layout]), by_cvxpy


def assert_derivatives(expression, tape=None, tol=2e-5):
    """The tape agrees with CVXPY's value, and its derivatives with differences."""
    default, x, by_cvxpy = tape_of(expression)
    tape = tape(default) if tape else default
    trace, rng = tape.at(x), np.random.default_rng(0)
    y, d = rng.normal(size=trace.value.size), rng.normal(size=x.size)
    J, H = dense(trace.jacobian), trace.hessian(y).toarray()

    def close(found, expected):
        np.testing.assert_allclose(found, expected, atol=tol * (1 + np.abs(expected).max()), rtol=0)

    close(J, central(by_cvxpy, x))
    np.testing.assert_allclose(trace.value, by_cvxpy(x), rtol=1e-9, atol=1e-11)
    close(H, central(lambda z: tape.at(z).pull(y), x))
    close(trace.pull(y), J.T @ y)
    close(trace.push(d), J @ d)
    close(trace.hessian_products(y, [d])[0], H @ d)


@dataclass
class Case:
    """Minimise the largest of `pieces`, subject to `below` <= 0 and `equal` == 0. Each takes (x, library)."""

    start: list
    pieces: object
    value: float
    below: object = lambda x, m: []
    equal: object = lambda x, m: []

    def build(self, unit=1.0, objective=1.0, constraint=1.0):
        self.variable = cp.Variable(len(self.start), value=np.array(self.start, float) / unit)
        x = [self.variable[i] * u for i, u in enumerate(np.broadcast_to(unit, len(self.start)))]
        pieces = self.pieces(x, CVXPY)
        self.term = cp.max(cp.hstack(pieces)) if len(pieces) > 1 else pieces[0]
        constraints = [constraint * g <= 0 for g in self.below(x, CVXPY)]
        constraints += [constraint * g == 0 for g in self.equal(x, CVXPY)]
        return cp.Problem(cp.Minimize(objective * self.term), constraints)

    def kkt_error(self, x):
        """The violation, or the distance of zero from the subdifferential, by the complex step and NNLS."""

        def rows(function):
            slopes = [np.imag(function(x + 1e-30j * e, np)) * 1e30 for e in np.eye(x.size)]
            return np.array(function(x, np), float), np.transpose(slopes).reshape(-1, x.size)

        (f, F), (g, G), (e, E) = rows(self.pieces), rows(self.below), rows(self.equal)
        columns = [np.append(row, 1) for row in F[f >= f.max() - 1e-6]]
        columns += [np.append(row, 0) for row in [*G[g >= -1e-6], *E, *-E]]
        distance = nnls(np.transpose(columns), np.append(np.zeros(x.size), 1))[1]
        return max(distance / (1 + np.abs(F).max()), g.max(initial=0), np.abs(e).max(initial=0))


class CVXPY:
    exp, log, sin = staticmethod(cp.exp), staticmethod(cp.log), staticmethod(cc.sin)


def hs71():
    return Case(
        [1, 5, 5, 1],
        lambda x, m: [x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]],
        17.0140172892,
        lambda x, m: [25 - x[0] * x[1] * x[2] * x[3], *(1 - t for t in x), *(t - 5 for t in x)],
        lambda x, m: [sum(t**2 for t in x) - 40],
    )


def hs56():
    """Its penalty function is unbounded below for every weight."""
    return Case(
        [1, 1, 1, 0.50973968, 0.50973968, 0.50973968, 0.98511078],
        lambda x, m: [-x[0] * x[1] * x[2]],
        -3.456,
        equal=lambda x, m: [
            *(x[i] - 4.2 * m.sin(x[i + 3]) ** 2 for i in range(3)),
            x[0] + 2 * x[1] + 2 * x[2] - 7.2 * m.sin(x[6]) ** 2,
        ],
    )


def maratos(angle=0.5):
    return Case(
        [np.cos(angle), np.sin(angle)],
        lambda x, m: [2 * (x[0] ** 2 + x[1] ** 2 - 1) - x[0]],
        -1.0,
        equal=lambda x, m: [x[0] ** 2 + x[1] ** 2 - 1],
    )


def rosenbrock():
    return Case([-1.2, 1], lambda x, m: [100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2], 0.0)


def charalambous():
    return Case(
        [2, 2],
        lambda x, m: [x[0] ** 2 + x[1] ** 4, (2 - x[0]) ** 2 + (2 - x[1]) ** 2, 2 * m.exp(x[1] - x[0])],
        1.9522244939,
    )


def figure_one():
    """The example of Bareilles, Iutzeler and Malick. Both pieces vanish at the origin."""
    return Case(
        [0.6, 0.3],
        lambda x, m: [2.6 * x[0] ** 2 + 4 * (x[1] - 1) ** 2 - 4, x[0] ** 2 + 4 * (x[1] + 1) ** 2 - 4],
        0.0,
    )


def logarithm():
    return Case([3, 0.2], lambda x, m: [x[0] + 2 * x[1] - m.log(x[0] * x[1])], 2 + np.log(2), lambda x, m: [-x[0]])


CASES = [hs71, hs56, maratos, rosenbrock, charalambous, figure_one, logarithm]


def maxquad():
    """Lemarechal's five quadratics in ten variables: the variable, the term and the problem."""
    x, index, pieces = cp.Variable(10, value=np.ones(10)), np.arange(1.0, 11), []
    for k in range(1, 6):
        A = np.triu(np.exp(index[:, None] / index) * np.cos(np.outer(index, index)) * np.sin(k), 1)
        A += A.T
        A += np.diag(index / 10 * abs(np.sin(k)) + np.abs(A).sum(axis=1))
        pieces.append(cp.quad_form(x, A) - (np.exp(index / k) * np.sin(index * k)) @ x)
    term = cp.max(cp.hstack(pieces))
    return x, term, cp.Problem(cp.Minimize(term))


def oscillator(steps, start):
    """Van der Pol's oscillator with a fuel cost: a banded model."""
    dt, s, u = 5 / steps, cp.Variable((2, steps + 1)), cp.Variable(steps)
    s.value, u.value = np.zeros(s.shape), np.zeros(steps)
    p, v = s[0, :-1], s[1, :-1]
    constraints = [s[:, 0] == start, cp.abs(u) <= 1, s[0, 1:] == p + dt * v]
    constraints += [s[1, 1:] == v + dt * (cp.multiply(1 - cp.square(p), v) - p + u)]
    return cp.Problem(cp.Minimize(dt * (cp.sum_squares(s) + cp.sum_squares(u) + cp.norm1(u))), constraints)


def var(start, **attributes):
    return cp.Variable(np.shape(start), value=start, **attributes)


def solved(objective, constraints=(), **options):
    """Minimise, and insist on `optimal`."""
    goal = objective if isinstance(objective, cp.Maximize) else cp.Minimize(objective)
    result = cc.solve(cp.Problem(goal, list(constraints)), **options)
    assert result.status == "optimal", result.reason
    return result
