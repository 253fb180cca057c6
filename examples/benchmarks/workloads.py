"""The benchmark's models. Each returns a plain CVXPY problem and the peers that can solve it."""

import json
from dataclasses import dataclass, field
from pathlib import Path

import cvxpy as cp
import numpy as np
from grids import Grid

import cvxcomp as cc


@dataclass
class Workload:
    problem: cp.Problem
    peers: dict
    updates: list = field(default_factory=lambda: [lambda: None])  # one solve follows each


def conic(problem, solver, **options):
    return {solver.lower(): lambda: problem.solve(solver=solver, **options)}


def nlp_mode(problem, *solvers):
    options = {cp.IPOPT: {"print_level": 0, "sb": "yes"}, cp.UNO: {"preset": "ipopt", "logger": "SILENT"}}
    return {s.lower(): lambda s=s: problem.solve(nlp=True, solver=s, **options[s]) for s in solvers}


def phase(n=200, data=None):
    """Robust phase retrieval from 6 n measurements, a tenth of them corrupted. `data` may be `cp.Parameter`."""
    rng = np.random.default_rng(0)
    A, (signal, error) = rng.normal(size=(6 * n, n)), (v / np.linalg.norm(v) for v in rng.normal(size=(2, n)))
    b = np.where(rng.random(6 * n) < 0.1, rng.uniform(0, 20, 6 * n), (A @ signal) ** 2)
    x = cp.Variable(n, value=signal + error / 2)
    matrix, readings = (data(array.shape, value=array) if data else array for array in (A, b))
    problem = cp.Problem(cp.Minimize(cp.norm1(cp.square(matrix @ x) - readings)))

    def by_hand():
        step = cp.Variable(n, value=np.ones(n))
        while np.linalg.norm(step.value) > 1e-4:
            z = A @ x.value
            model = cp.norm1(z**2 - b + cp.multiply(2 * z, A @ step)) + len(b) / 8 * cp.sum_squares(step)
            cp.Problem(cp.Minimize(model)).solve(solver=cp.CLARABEL)
            x.value = x.value + step.value

    return Workload(problem, {"cvxpy loop": by_hand} | nlp_mode(problem, cp.IPOPT))


def sensing(concave):
    rng, m, n = np.random.default_rng(0), 256, 4096
    A = np.asfortranarray(rng.normal(size=(m, n))) / np.sqrt(m)
    b = A[:, :25] @ (rng.choice([-1, 1], 25) * rng.uniform(1, 3, 25)) + 1e-3 * rng.normal(size=m)
    x, weight = cp.Variable(n, value=np.zeros(n)), 0.02 * np.abs(A.T @ b).max()
    penalty = cc.mcp(x, weight, 3.0) if concave else weight * cp.norm1(x)

    def coordinate_descent():
        import skglm

        options = {"alpha": weight / m, "fit_intercept": False, "tol": 1e-9}
        x.value = (skglm.MCPRegression(gamma=3.0 * m, **options) if concave else skglm.Lasso(**options)).fit(A, b).coef_

    return Workload(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + penalty)), {"skglm": coordinate_descent})


def lasso():
    """Compressed sensing with the l1 norm, 256 x 4096."""
    return sensing(concave=False)


def mcp():
    """The same with MCP."""
    return sensing(concave=True)


def eigmax(size=50, n=25):
    """The largest eigenvalue of an affine family of matrices."""
    M, x = np.random.default_rng(0).normal(size=(n + 1, size, size)), cp.Variable(n, value=np.zeros(n))
    M = (M + M.transpose(0, 2, 1)) / 2
    problem = cp.Problem(cp.Minimize(cp.lambda_max(sum((x[k] * M[k + 1] for k in range(n)), M[0]))))
    return Workload(problem, conic(problem, cp.SCS, eps=1e-8) | conic(problem, cp.CLARABEL))


def completion(size=120):
    """Nuclear-norm completion of a noisy matrix of rank 4 from 35% of its entries."""
    rng, X = np.random.default_rng(0), cp.Variable((size, size), value=np.zeros((size, size)))
    M = rng.normal(size=(size, 4)) @ rng.normal(size=(4, size)) + rng.normal(size=X.shape) / 10
    misfit = cp.multiply(1.0 * (rng.random(X.shape) < 0.35), X - M)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(misfit) / 2 + 2 * cp.normNuc(X)))
    return Workload(problem, conic(problem, cp.SCS, eps=1e-6))


def denoise(size=128):
    """l1 with anisotropic total variation, on an image with salt-and-pepper noise."""
    rng, (i, j) = np.random.default_rng(0), np.indices((size, size)) / size
    image = 0.2 + 0.3 * j + 0.4 * (np.hypot(i - 0.4, j - 0.5) < 0.3)
    image = np.where(rng.random(image.shape) < 0.25, rng.integers(0, 2, image.shape), image)
    U = cp.Variable(image.shape, value=image)
    problem = cp.Problem(cp.Minimize(1.5 * cp.norm1(U - image) + sum(cp.norm1(cp.diff(U, axis=k)) for k in (0, 1))))
    return Workload(problem, conic(problem, cp.CLARABEL))


def control(steps=2000):
    """Van der Pol's oscillator with an l1 fuel cost."""
    dt, start = 10 / steps, cp.Parameter(2, value=[0.0, 1.0])
    state, fuel = cp.Variable((2, steps + 1), value=np.zeros((2, steps + 1))), cp.Variable(steps, value=np.zeros(steps))

    def dynamics(s, u, times):
        p, v = s[0, :-1], s[1, :-1]
        return [s[0, 1:] == p + dt * v, s[1, 1:] == v + dt * (times(1 - p**2, v) - p + u)]

    cost = dt * (cp.sum_squares(state) + cp.sum_squares(fuel) / 2 + cp.norm1(fuel) / 2)
    problem = cp.Problem(
        cp.Minimize(cost), [state[:, 0] == start, cp.abs(fuel) <= 1, *dynamics(state, fuel, cp.multiply)]
    )
    built = []

    def casadi():
        import casadi as ca

        if not built:
            opti = ca.Opti()
            s, u, size, first = (
                opti.variable(2, steps + 1),
                opti.variable(1, steps),
                opti.variable(1, steps),
                opti.parameter(2),
            )
            opti.minimize(dt * (ca.sumsqr(s) + ca.sumsqr(u) / 2 + ca.sum2(size) / 2))
            opti.subject_to([s[:, 0] == first, -size <= u, u <= size, size <= 1, *dynamics(s, u, ca.times)])
            opti.solver("ipopt", {"print_time": False}, {"print_level": 0, "sb": "yes", "tol": 1e-10})
            built.extend([opti, s, u, first])
        opti, s, u, first = built
        opti.set_value(first, start.value)
        solution = opti.solve()
        opti.set_initial(opti.x, solution.value(opti.x))
        state.value, fuel.value = solution.value(s), solution.value(u)

    return Workload(problem, {"casadi": casadi})


def mpc(steps=40):
    """A short horizon of the same, solved 50 times as its start drifts."""
    work = control(steps)
    (start,) = work.problem.parameters()
    work.updates = [lambda k=k: setattr(start, "value", np.array([k / 200, 1 - k / 100])) for k in range(50)]
    return work


def opf(case="case118"):
    """AC optimal power flow from a flat start. `case` names one of PYPOWER's, or a JSON file."""
    from pypower import api

    tables = read_columns(case) if case.endswith(".json") else getattr(api, case)()
    grid, branch = Grid(tables), tables["branch"]
    c2, c1, c0 = tables["gencost"][:, -3:].T
    cost = grid.base**2 * c2 @ cp.square(grid.active) + grid.base * c1 @ grid.active + c0.sum()
    limits = [cp.square(p) + cp.square(q) <= (branch[:, 5] / grid.base) ** 2 for p, q in grid.flows]
    limits += [grid.difference >= np.radians(branch[:, 11]), grid.difference <= np.radians(branch[:, 12])]
    problem = cp.Problem(cp.Minimize(cost), grid.balance() + limits)
    return Workload(problem, nlp_mode(problem, cp.UNO, cp.IPOPT))


def read_columns(path):
    """MATPOWER's tables from a JSON file of named columns, with buses numbered from zero."""
    data = json.loads(Path(path).read_text())
    data["bus"]["number"] = list(range(len(data["bus"]["pd"])))

    def table(source, names):
        length = len(next(iter(data[source].values())))
        return np.column_stack([data[source].get(name, np.zeros(length)) for name in names.split()])

    return {
        "baseMVA": data["base"],
        "bus": table("bus", "number kind pd qd gs bs - - - - - vmax vmin"),
        "gen": table("gen", "bus - - qmax qmin - - - pmax pmin"),
        "branch": table("branch", "src dst r x b rate - - tap shift - angmin angmax"),
        "gencost": table("gen", "c2 c1 c0"),
    }


def correlation(size=200):
    """The nearest correlation matrix."""
    M, X = np.random.default_rng(0).uniform(-1, 1, (size, size)), cp.Variable((size, size), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - (M + M.T) / 2)), [cp.diag(X) == 1])
    return Workload(problem, conic(problem, cp.SCS, eps=1e-8))


ALL = {f.__name__: f for f in (phase, lasso, mcp, eigmax, completion, correlation, denoise, control, mpc, opf)}
