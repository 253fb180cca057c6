"""Seeded families of ordinary models. Each builder returns a problem and its right value, found without cvxcomp."""

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares, minimize, minimize_scalar

import cvxcomp as cc

# Each curve takes (parameters, t, library), with the ranges of its true parameters and of t.
RATIONAL = {
    "saturation": (lambda p, t, m: p[0] * t / (p[1] + t), [(2, 200), (0.2, 3)], (0.05, 6)),
    "langmuir": (lambda p, t, m: p[0] * p[1] * t / (1 + p[1] * t), [(3, 80), (0.05, 0.6)], (0.5, 40)),
    "background": (lambda p, t, m: p[0] * t / (p[1] + t) + p[2] * t, [(10, 300), (0.3, 2), (0.2, 2)], (0.2, 10)),
    "inhibition": (lambda p, t, m: p[0] * t / (p[1] + t + t * t / p[2]), [(5, 50), (0.3, 2), (4, 20)], (0.1, 15)),
    "hyperbola": (lambda p, t, m: p[0] / (t + p[1]) + p[2], [(5, 500), (0.3, 5), (1, 20)], (0.1, 12)),
}
EXPONENTIAL = {
    "cooling": (lambda p, t, m: (p[0] - p[2]) * m.exp(-t / p[1]) + p[2], [(60, 400), (200, 900), (5, 30)], (5, 3000)),
    "charging": (lambda p, t, m: p[0] * (1 - m.exp(-t / p[1])), [(3, 300), (50, 400)], (10, 1500)),
    "decay": (lambda p, t, m: p[0] * m.exp(-p[1] * t) + p[2], [(20, 900), (0.002, 0.02), (1, 9)], (8, 900)),
}
LOSSES = {
    "linear": lambda r, s: cp.sum_squares(r),
    "cauchy": cc.cauchy,
    "soft_l1": cc.soft_l1,
    "huber": lambda r, s: cp.sum(cp.huber(r, s)),
}


def fit(name, loss, seed):
    """From ones, against SciPy from the truth."""
    (curve, ranges, span), rng = (RATIONAL | EXPONENTIAL)[name], np.random.default_rng(seed)
    truth, t = np.exp(rng.uniform(*np.log(ranges).T)), np.linspace(*span, 30)
    y = curve(truth, t, np)
    noise = 0.01 * np.ptp(y)
    y += noise * rng.normal(size=30)
    if loss != "linear":
        y[rng.choice(np.arange(3, 30), 2, replace=False)] += noise * np.array([30, -40])
    best = least_squares(lambda p: curve(p, t, np) - y, truth, loss=loss, f_scale=2 * noise, x_scale=truth, ftol=1e-14)
    p = [cp.Variable(value=1.0) for _ in truth]
    return cp.Problem(cp.Minimize(LOSSES[loss](curve(p, t, cp) - y, 2 * noise))), 2 * best.cost


def trip(seed):
    """Rest to rest in least time. The best control is bang-bang, which an even number of Euler steps meets exactly."""
    rng = np.random.default_rng(seed)
    n, (distance, mass, force) = 2 * rng.integers(4, 16), 10 ** rng.uniform([0, 0, 0], [4, 4, 4])
    x, v, u = (cp.Variable(k, value=np.zeros(k)) for k in (n + 1, n + 1, n))
    T = cp.Variable(nonneg=True, value=[0.0, 1.0][seed % 2])
    ends = [x[0] == 0, v[0] == 0, x[n] == distance, v[n] == 0, cp.abs(u) <= force]
    motion = [x[1:] == x[:-1] + T / n * v[:-1], v[1:] == v[:-1] + T / n * u / mass]
    return cp.Problem(cp.Minimize(T), ends + motion), 2 * np.sqrt(distance * mass / force)


def glide(seed):
    """The least drag at which lift carries a weight."""
    weight, area, parasite, induced = 10 ** np.random.default_rng(seed).uniform([1, -1, -2, -1.5], [6, 2, -1.5, -1])
    speed, lift, drag = (cp.Variable(value=0.0) for _ in range(3))
    q = area * speed**2
    constraints = [q * lift == weight, drag == q * (parasite + induced * lift**2), speed >= 0, lift <= 1.5]
    return cp.Problem(cp.Minimize(drag), constraints), 2 * weight * np.sqrt(parasite * induced)


def tank(seed):
    """The open box of least surface for a volume, from zeros."""
    volume, sides = 10 ** np.random.default_rng(seed).uniform(-4, 7), cp.Variable(3, nonneg=True, value=np.zeros(3))
    a, b, c = sides
    return cp.Problem(cp.Minimize(a * b + 2 * c * (a + b)), [a * b * c == volume]), 3 * (2 * volume) ** (2 / 3)


def projector(seed):
    rng, n = np.random.default_rng(seed), 3 + seed % 3
    M, P, rank = rng.normal(size=(n, n)), cp.Variable((n, n)), 1 + seed % 2
    M = (M + M.T) / 2
    value = np.sum(M**2) + rank - 2 * np.linalg.eigvalsh(M)[-rank:].sum()
    return cp.Problem(cp.Minimize(cp.sum_squares(P - M)), [P @ P == P, P == P.T, cp.trace(P) == rank]), value


def frame(seed):
    rng, n = np.random.default_rng(seed), 3 + seed % 3
    M, R = 10 ** rng.uniform(-2, 2) * (np.eye(n) + 0.3 * rng.normal(size=(n, n))), cp.Variable((n, n))
    values = np.linalg.svd(M)[1]
    values[-1] *= np.sign(np.linalg.det(M))  # a run stays among the rotations
    return cp.Problem(cp.Maximize(cp.trace(M.T @ R)), [np.eye(n) == R.T @ R, np.eye(n) == R @ R.T]), values.sum()


def sphere_twice(seed):
    rng, x = np.random.default_rng(seed), cp.Variable(4)
    g, length = rng.normal(size=4), cp.sum_squares(x)
    constraints = [length == 4, length**2 == 16, cp.multiply(x, length) == 4 * x]
    return cp.Problem(cp.Minimize(g @ x), constraints), -2 * np.linalg.norm(g)


def dome(seed):
    rng, n = np.random.default_rng(seed), 2 + seed % 3
    radius, g = 10 ** rng.uniform(-2, 3), rng.normal(size=n)
    x = cp.Variable(n, value=-0.2 * radius * g / np.linalg.norm(g) + 0.1 * radius * rng.uniform(-1, 1, n))
    return cp.Problem(cp.Minimize(cp.sqrt(radius**2 - cp.sum_squares(x)) + g @ x)), -radius * np.linalg.norm(g)


def clearance(seed):
    """A power of the height above a parabola, with a target below it."""
    rng = np.random.default_rng(seed)
    (a, b), p = rng.uniform([1, -2], [4, 0]), [0.5, 1.5, 2.5, 0.8][seed % 4]
    x, y = cp.Variable(value=0.0), cp.Variable(value=rng.uniform(0.5, 3))
    constraints = [y >= x**2] * (seed % 3 == 0)
    value = minimize_scalar(lambda s: (s - a) ** 2 + (s * s - b) ** 2, (0, 2), tol=1e-12).fun
    return cp.Problem(cp.Minimize((x - a) ** 2 + (y - b) ** 2 + cp.power(y - x**2, p)), constraints), value


def arcsine(seed):
    """The edge of the domain of asin is the hyperbola x y = 1."""
    a = np.random.default_rng(seed).uniform(1.2, 1.9, 2)
    x = cp.Variable(2, value=[0.5, 0.4])
    value = minimize(lambda s: np.sum((np.append(s, 1 / s) - a) ** 2), [1.0], tol=1e-12).fun - np.pi / 2
    return cp.Problem(cp.Minimize(cp.sum_squares(x - a) - cc.asin(x[0] * x[1]))), value
