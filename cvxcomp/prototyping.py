"""`split`: the objects that our methods use, for a method of the user's own."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxcomp.analysis.sensitivity import hessian_by_differences
from cvxcomp.counts import Counts, counting
from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.judgement import judged
from cvxcomp.driver.repair import defined_start
from cvxcomp.driver.solve import checked, finished
from cvxcomp.errors import ModelError, OptionError, SolverError
from cvxcomp.ingredients.curvature import as_convex
from cvxcomp.ingredients.merit import Merit
from cvxcomp.ingredients.run import first_multipliers
from cvxcomp.linalg.arrays import Array, dense, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.model.split import Choices
from cvxcomp.model.start import given_start, seeded_start
from cvxcomp.options import Options, parse
from cvxcomp.result import Result
from cvxcomp.subproblem.choice import general_choice, needs_prox
from cvxcomp.subproblem.conic import EmptySubproblem
from cvxcomp.subproblem.problem import Linearisation, Subproblem
from cvxcomp.subproblem.solver import Solver, Tally

UNBOUNDED = 1e14  # units: only the regularisation of a back end has ended a step this long


class Step(NamedTuple):
    """The minimiser `d` of a subproblem, its multipliers `y`, and the decrease that it has `predicted`."""

    d: Array
    y: Array
    predicted: float


class Split:
    """A problem as: minimise h(c(x)) over one flat vector x. `cvxcomp.split` makes it.

    - `start` is the x of the variables' values, completed and moved to where the model is defined.
    - `entries` maps each variable to its slice of x, in column-major order. A symmetric matrix has one triangle there.
      Any entries after the last slice stand for kinks inside c, and follow from the others.
    - `rows` maps each constraint, bounded variable and term of the objective to its rows of c. Row 0 is the smooth part
      of the objective. An inequality is c <= 0, and an equality is c == 0.
    - `sign` is -1 under Maximize, where the objective is negated, and otherwise 1.
    """

    def __init__(self, problem: Any) -> None:
        self._problem, self._splits = checked(problem), Splits(problem.objective, problem.constraints)
        self._counts: Counts = Counter()
        self._tally, self._points = Tally(), list[Point]()
        with guarded(problem.constraints), counting(self._counts):
            self._prepared = self._splits.get(Choices())
            self._model = model = self._prepared.model
            x = seeded_start(model, given_start(model.layout), Options.seed)
            self._start = defined_start(model, x, Options.seed)
        self._values = [parameter.value for parameter in model.parameters]
        self.sign, self.entries = model.sign, {placement.variable: placement.span for placement in model.layout}
        self.rows: dict[Any, Array] = {}
        for term in model.terms:
            own = np.arange(term.rows.start, term.rows.stop)
            self.rows[term.source] = np.append(self.rows.get(term.source, own[:0]), own)

    @property
    def start(self) -> Array:
        return self._start.x.copy()

    def c(self, x: Any) -> Array:
        """The inner function. Where it is undefined, it has NaN or infinite entries."""
        with self._current():
            return self._at(x).c.copy()

    def jacobian(self, x: Any) -> Any:
        """The Jacobian of c, as a SciPy sparse array."""
        with self._current():
            return sp.csr_array(_differentiable(self._at(x)).J, copy=True)

    def hessian(self, x: Any, y: Any) -> Any:
        """The Hessian of y . c, as a SciPy sparse array. For the `y` of a step it is that of the Lagrangian."""
        with self._current():
            point, y = _differentiable(self._at(x)), _vector("y", y, self._model.m)
            if not self._model.tape.exact_hessian:
                return sp.csr_array(hessian_by_differences(point, y, Scale(self._model, point, True).unit).matrix)
            W = point.hessian_of_c(y)
            return sp.csr_array(W.toarray() if W.weights.size else W.matrix, copy=True)

    def objective(self, x: Any) -> float:
        """The objective, times `sign`. It is infinite where the model is undefined."""
        with self._current():
            return self._settled(x).objective

    def violation(self, x: Any) -> float:
        """The largest violation of a constraint or a bound, in its own units."""
        with self._current():
            point = self._settled(x)
            return largest(point.violations) if point.finite else np.inf

    def merit(self, x: Any, penalty: float) -> float:
        """The objective, plus a finite `penalty` times the sum of the violations of the nonlinear constraints."""
        with self._current():
            point, weight = self._settled(x), _number("penalty", penalty)
            return point.objective + weight * float(point.values[self._model.penalised].sum())

    def step(self, x: Any, mu: float, B: Any = None, penalty: float | None = None, radius: float | None = None) -> Step:
        """Minimise h(c(x) + J d) + d' B d / 2 + mu |d|^2 / 2 over d, with each |d[i]| at most `radius`.

        Convex constraints are hard. So are the linearised ones, unless `penalty` puts that weight on their violations.
        `predicted` is the decrease in `merit`, or without a penalty in `objective`, that the first two terms promise.
        A `SolverError` says that the subproblem is empty, unbounded or not convex.
        """
        mu, weight = _number("mu", mu), np.inf if penalty in (None, np.inf) else _number("penalty", penalty)
        with self._current():
            point, model = _differentiable(self._settled(x)), self._model
            if needs_prox(model):
                raise ModelError("A nonconvex proximable term has no convex subproblem. Use solve for this model.")
            scale, y = Scale(model, point, False), first_multipliers(point)
            merit = Merit(scale, weight)
            box = None if radius in (None, np.inf) else _number("radius", radius) * scale.box
            weights, W = (merit.weights, merit.finite_weights(y)), None if B is None else _matrix(B, point)
            problem = Subproblem(Linearisation(point, scale.unit), point.c, *weights, mu, scale.metric, W, box)
            d, y, z = self._solved(problem, y)
            finite = np.isfinite(merit.weights)
            fall = merit.weights[finite] @ (point.model_values - point.h.values(z))[finite]
            return Step(point.x - x + d, y, float(fall - (0.0 if W is None else d @ (W @ d) / 2)))

    def result(self, x: Any, y: Any = None, tol: float = Options.tol) -> Result:
        """The `Result` of a point by the usual test, written back to the problem.

        The status is `optimal` at a solution, and `user_limit` elsewhere in the model's domain. Multipliers are
        estimated if `y` is left out or does not pass, and a point that lacks only a step shorter than `tol` takes it.
        `subproblems` and `evaluations` count all the work that this split has done.
        """
        with self._current():
            point, y = _differentiable(self._settled(x)), None if y is None else _vector("y", y, self._model.m)
            outcome = judged(self._splits, self._prepared, self._start.x, point.x, y, parse({"tol": tol}).tol)
            self._model.tape.free_sides()
        outcome.result.algorithm, outcome.result.subproblems = "split", self._tally.solved
        return finished(self._problem, self._model, outcome, self._counts)

    def __repr__(self) -> str:
        return f"Split with {self._model.n} entries of x and {self._model.m} rows of c"

    @contextmanager
    def _current(self) -> Iterator[None]:
        """The split follows the Parameters."""
        with guarded(self._splits.constraints), counting(self._counts):
            values = [parameter.value for parameter in self._model.parameters]
            if any(now is not then for now, then in zip(values, self._values, strict=True)):
                if not self._model.refresh():
                    raise ModelError("The Parameters have changed the form of the problem. Call split again.")
                self._values, self._points = values, []
            yield

    def _at(self, x: Any) -> Point:
        """The last two are kept, as a method goes back and forth between its iterate and a trial."""
        x = _vector("x", x, self._model.n)
        point = next((point for point in self._points if np.array_equal(point.x, x)), None)
        point = point or Point(self._model, x, self._model.tape.at(x))
        self._points = [point, *(other for other in self._points if other is not point)][:2]
        return point

    def _settled(self, x: Any) -> Point:
        """With each lifted entry at the value of its kink."""
        return self._at(self._model.with_kinks(_vector("x", x, self._model.n)))

    def _solved(self, problem: Subproblem, y: Array) -> tuple[Array, Array, Array]:
        solver = Solver(general_choice(self._model), {}, self._prepared.workspace, self._tally)
        try:
            convex = problem if problem.B is None else as_convex(problem, solver.orderings)
            step = solver.solve(convex, y, exact=True) if convex else _local_solution(solver, problem, y)
        except EmptySubproblem:
            step = None
        if step is None and convex is None:
            raise SolverError("B + mu I curves downwards, and no minimum of the subproblem was found. Raise mu.")
        if step is None or largest(step.d / problem.linearisation.unit) > UNBOUNDED:
            raise SolverError(
                "The subproblem has no solution. If its constraints have no point in common, give a penalty or a "
                "larger radius. If it is unbounded, give a radius or a larger mu."
            )
        return step.d, step.y, step.z


def split(problem: Any) -> Split:
    """The problem as h(c(x)) over one flat vector, in its own units, with derivatives and subproblems.

    Choose it to write a whole method of your own. To change only how mu moves, a `StepRule` is less work.

    >>> import cvxpy as cp
    >>> z = cp.Variable(value=3.0)
    >>> model = split(cp.Problem(cp.Minimize(cp.abs(z**2 - 4))))
    >>> x = model.start
    >>> for _ in range(10):
    ...     x = x + model.step(x, mu=1.0).d
    >>> model.result(x).status, round(float(z.value), 8)
    ('optimal', 2.0)
    """
    return Split(problem)


def _local_solution(solver: Solver, problem: Subproblem, y: Array) -> Any:
    """Of a subproblem that is convex only along its manifold, which a convex one without B suggests."""
    guide = solver.solve(problem.but(B=None, mu=problem.mu + problem.B.norm()), y) if problem.B else None
    return solver.newton(problem, guide.y, guide.z) if guide else None


def _differentiable(point: Point) -> Point:
    if not point.differentiable:
        raise ModelError("The model is undefined or not differentiable at x. Reject a trial of infinite objective.")
    return point


def _vector(name: str, given: Any, size: int) -> Array:
    if np.iscomplexobj(given) or np.shape(given) != (size,):
        raise OptionError(f"{name} must be a real vector of length {size}, and has the shape {np.shape(given)}.")
    return np.array(given, float)


def _number(name: str, given: Any) -> float:
    if isinstance(given, bool) or not isinstance(given, Real) or not 0 <= float(given) < np.inf:
        raise OptionError(f"{name} must be a finite number that is not negative, and is {given!r}.")
    return float(given)


def _matrix(given: Any, point: Point) -> Hessian:
    """The symmetric part, stored as the Jacobian is."""
    n = point.x.size
    if np.shape(given) != (n, n) or not np.isfinite((B := sp.csr_array(given, dtype=float)).data).all():
        raise OptionError(f"B must be a finite matrix of the shape {(n, n)}, and has the shape {np.shape(given)}.")
    B = sp.csr_array((B + B.T) / 2)
    return Hessian(dense(B) if isinstance(point.J, np.ndarray) else B)
