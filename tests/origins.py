"""Seeded models whose data lie far from zero. Each returns a problem and its least value, found without cvxcomp."""

import cvxpy as cp
import numpy as np
from scipy.optimize import least_squares, linprog, minimize
from scipy.special import logsumexp

import cvxcomp as cc

# The origin, and the span of the readings.
AXES = {
    "unix": (1.73e9, 90.0),
    "unix ms": (1.73e12, 4e4),
    "julian": (2460310.5, 12.0),
    "northing": (5.4e6, 25.0),
    "years": (1990.0, 30.0),
}
STARTS = {"zero": 0.0, "one": 1.0, "none": None}


def least_l1(A, y):
    m, n = A.shape
    return linprog(np.r_[np.zeros(n), np.ones(2 * m)], A_eq=np.c_[A, np.eye(m), -np.eye(m)], b_eq=y,
                   bounds=[(None, None)] * n + [(0, None)] * 2 * m).fun  # fmt: skip


def least_largest(A, y):
    ones = np.ones((len(y), 1))
    return linprog(
        np.eye(A.shape[1] + 1)[-1], np.block([[A, -ones], [-A, -ones]]), np.r_[y, -y], bounds=(None, None)
    ).fun


def least_smooth(loss):
    def value(A, y):
        start = np.linalg.lstsq(A, y)[0]
        return (
            2 * least_squares(lambda p: A @ p - y, start, lambda p: A.copy(), loss=loss, f_scale=0.3, ftol=1e-15).cost
        )

    return value


def epigraph(r):
    level = cp.Variable()
    return level, [r <= level, -level <= r]


# Each loss of the residuals r, with its constraints, and its least value for the residuals A p - y.
LOSSES = {
    "squares": (lambda r: (cp.sum_squares(r), []), least_smooth("linear")),
    "product": (lambda r: (r @ r, []), least_smooth("linear")),
    "norm": (lambda r: (cp.norm(r), []), lambda A, y: least_smooth("linear")(A, y) ** 0.5),
    "huber": (lambda r: (cp.sum(cp.huber(r, 0.3)), []), least_smooth("huber")),
    "soft_l1": (lambda r: (cc.soft_l1(r, 0.3), []), least_smooth("soft_l1")),
    "l1": (lambda r: (cp.norm1(r), []), least_l1),
    "largest": (lambda r: (cp.norm_inf(r), []), least_largest),
    "epigraph": (epigraph, least_largest),
}


def minimised(cost, constraints=()):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def trend(axis, loss, start, seed, degree=1, parameter=False, rows=25):
    """A polynomial in the raw times."""
    (origin, span), rng, (written, least) = AXES[axis], np.random.default_rng(seed), LOSSES[loss]
    t = origin + span * np.sort(rng.random(rows))
    u = (t - t.mean()) / span
    y = np.polyval(rng.uniform(2, 9, degree + 1), u) + 0.2 * rng.normal(size=rows)
    c = cp.Variable(degree + 1, name="c", value=None if STARTS[start] is None else np.full(degree + 1, STARTS[start]))
    powers = np.vander(t, degree + 1)
    data = cp.Parameter(powers.shape, value=powers) if parameter else powers
    return minimised(*written(data @ c - y)), least(np.vander(u, degree + 1), y)


def mixed(condition, loss, start, seed, n=5):
    """A well-conditioned regression in the variables M x."""
    rng, (written, least) = np.random.default_rng(seed), LOSSES[loss]
    A, (U, V) = rng.normal(size=(6 * n, n)), (np.linalg.qr(rng.normal(size=(n, n)))[0] for _ in "UV")
    y, M = A @ rng.normal(size=n) + 0.2 * rng.normal(size=6 * n), U * np.geomspace(1, 1 / condition, n) @ V
    x = cp.Variable(n, value=None if STARTS[start] is None else np.full(n, STARTS[start]))
    return minimised(*written(A @ (M @ x) - y)), least(A, y)


def regression(axis, family, start, seed):
    """A logistic or Poisson regression on the raw times."""
    (origin, span), rng = AXES[axis], np.random.default_rng(seed)
    t = origin + span * rng.random(60)
    u = (t - t.mean()) / span
    y = 1.0 * (rng.logistic(size=60) < 3 * u) if family == "logistic" else rng.poisson(np.exp(1 + 2 * u))
    written, plain = (cp.logistic, lambda e: np.logaddexp(0, e)) if family == "logistic" else (cp.exp, np.exp)
    a, b = (cp.Variable(value=STARTS[start]) for _ in "ab")
    least = minimize(lambda p: plain(p[0] + p[1] * u).sum() - y @ (p[0] + p[1] * u), [0, 0], tol=1e-11).fun
    return minimised(cp.sum(written(a + b * t)) - y @ (a + b * t)), least


# Each curve takes (height, (t - centre) / width, library).
CURVES = {
    "pulse": lambda h, u, m: h * m.exp(-(u**2)),
    "step": lambda h, u, m: h * (np.tanh(u) if m is np else cc.tanh(u)),
    "resonance": lambda h, u, m: h / (1 + u**2),
}


def event(axis, curve, loss, seed, spelling="difference"):
    """The height, time and width of an event, from a start near it."""
    (origin, span), rng, f = AXES[axis], np.random.default_rng(seed), CURVES[curve]
    t = origin + span * np.linspace(-0.5, 0.5, 50)
    s = (t - origin) / span
    truth = rng.uniform([2, -0.05, 0.12], [4, 0.05, 0.2])
    y = f(truth[0], (s - truth[1]) / truth[2], np) + 0.05 * rng.normal(size=50)
    height, centre, width = cp.Variable(value=1.5), cp.Variable(value=origin), cp.Variable(value=0.2 * span)
    u = (t - centre) / width if spelling == "difference" else t / width - centre / width
    best = least_squares(lambda p: f(p[0], (s - p[1]) / p[2], np) - y, truth, loss=loss, f_scale=0.3, ftol=1e-15)
    return minimised(*LOSSES["squares" if loss == "linear" else loss][0](f(height, u, cp) - y)), 2 * best.cost


def position(axis, loss, start, seed):
    """A place from its distances to beacons."""
    (origin, span), rng = AXES[axis], np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(7) + rng.random(7) / 2) / 7
    beacons = origin + span * np.c_[np.cos(angles), np.sin(angles)]
    near, truth = beacons - origin, span * rng.uniform(-0.2, 0.2, 2)
    ranges = np.linalg.norm(near - truth, axis=1) + 0.01 * span * rng.normal(size=7)
    x = cp.Variable((1, 2), value=None if STARTS.get(start, 1) is None else np.full((1, 2), STARTS.get(start, origin)))
    best = least_squares(lambda p: np.linalg.norm(near - p, axis=1) - ranges, truth, loss=loss, f_scale=0.3, ftol=1e-15)
    misfit = cp.sqrt(cp.sum(cp.square(beacons - x), axis=1)) - ranges
    return minimised(*LOSSES["squares" if loss == "linear" else loss][0](misfit)), 2 * best.cost


def schedule(axis, start, seed, slack=1.0):
    """Jobs in a fixed order, as near their wishes as can be. With a negative `slack` they do not fit."""
    (origin, span), rng, n = AXES[axis], np.random.default_rng(seed), 6
    lengths, wishes = span / 16 * rng.integers(1, 4, n), origin + span * np.sort(rng.random(n))
    end = origin + lengths.sum() + slack * span / 64
    t = cp.Variable(n, nonneg=True, value=None if STARTS[start] is None else np.full(n, STARTS[start]))

    def program(t, origin, wishes, end):
        return minimised(cp.norm1(t - wishes), [t[0] >= origin, cp.diff(t) >= lengths[:-1], t[-1] + lengths[-1] <= end])

    near = program(cp.Variable(n), 0, wishes - origin, end - origin)
    return program(t, origin, wishes, end), near.solve(solver=cp.HIGHS)


def softmax(spread, mass, bounded, seed, n=6):
    """Scores and weights of any size. Also returns the Parameter, the variable, and the right weights."""
    rng = np.random.default_rng(seed)
    v, x = cp.Parameter(n, value=-spread * np.append(0, rng.random(n - 1) ** 2)), cp.Variable(n, nonneg=bounded)
    problem = cp.Problem(cp.Maximize(v @ x + cp.sum(cp.entr(x))), [cp.sum(x) == mass])
    return problem, mass * (logsumexp(v.value) - np.log(mass)), v, x, mass * np.exp(v.value - logsumexp(v.value))


def survey(axis, loss, seed, local):
    """A turn, a scale and a shift from map coordinates to another map's, or to `local` ones."""
    (origin, span), rng = AXES[axis], np.random.default_rng(seed)
    near, turn = span * rng.random((2, 9)), rng.uniform(-0.01, 0.01)
    points = near + np.array([[origin / 8], [origin]])
    near = points - points[:, :1]
    turned = (near[0] + 1j * near[1]) * np.exp(1j * turn) + 1e-3 * span * (rng.normal(size=9) + 1j * rng.normal(size=9))
    target = np.array([turned.real, turned.imag]) + (0 if local else points[:, :1] + 300)
    A = np.block([[near[0], near[1]], [-near[1], near[0]], [np.ones(9), np.zeros(9)], [np.zeros(9), np.ones(9)]]).T
    angle, scale, u, v = (cp.Variable(value=value) for value in (0.0, 1.0, 0.0, 0.0))
    c, s = scale * cc.cos(angle), scale * cc.sin(angle)
    r = cp.hstack([c * points[0] - s * points[1] + u, s * points[0] + c * points[1] + v]) - target.ravel()
    return minimised(*LOSSES[loss][0](r)), LOSSES[loss][1](A, (target - target[:, :1]).ravel())
