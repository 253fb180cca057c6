"""Derivatives of a solution by the Parameters."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.analysis.dependence import NOISY_STEP, STEP, Changes, Dependence, difference, unit_changes
from cvxcomp.analysis.expressions import of_variables, on_kink
from cvxcomp.analysis.manifold_system import ManifoldSystem, Motion, on_manifold
from cvxcomp.atoms.differences import second_difference, shortening
from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.history import History, drained
from cvxcomp.driver.local import solve_from
from cvxcomp.driver.recentring import Move, along_valleys
from cvxcomp.driver.solution import Solution, parameters_at
from cvxcomp.driver.solve import warn
from cvxcomp.errors import DerivativeError, DerivativeWarning
from cvxcomp.inner.noise import noisiest
from cvxcomp.linalg.arrays import Array, accumulate, dense, largest
from cvxcomp.linalg.hessian import Hessian
from cvxcomp.model.parameters import flat, mirrored, parameters_in
from cvxcomp.model.point import Point
from cvxcomp.model.split import Choices
from cvxcomp.naming import quote
from cvxcomp.optimality.decrement import Decrement
from cvxcomp.options import Options

POLISHED = 1e-11  # a result with a larger error first gets the last digits from `auto`
SAME_POINT = 1e-3  # of the variables' sizes: what that may move it by


def polished(solution: Solution) -> Solution:
    """The same solution in the usual split, with no narrow valley and to machine precision, whatever found it."""
    point, options = solution.evaluate()[0], Options(penalty=solution.penalty, max_iter=30, mu=1e-8)
    layout = point.model.layout
    decrement = Decrement(point, solution.y, solution.residuals.pattern, solution.unit, options.tol, solution.orderings)
    move = along_valleys(decrement) if decrement.may_be_narrow and decrement.available else None
    accurate = solution.residuals.error <= POLISHED or not point.model.tape.exact_hessian
    if accurate and not (move or solution.choices.keep_convex):
        return solution
    splits, x = Splits(solution.objective, solution.constraints), layout.to_user(solution.x)
    move = move or Move(layout.coordinates, solution.x[: layout.size])
    outcome = drained(solve_from(splits, splits.get(Choices()), x, options, History(options), move))
    near = (
        largest((outcome.x - x) / (outcome.size + layout.coordinates.sizes(solution.unit[: layout.size]))) <= SAME_POINT
    )
    return outcome.result._solution if outcome.result.status == "optimal" and near else solution


@contextmanager
def analysing(solution: Solution) -> Iterator[Solution]:
    with guarded(solution.constraints), parameters_at(solution.setting):
        yield polished(solution)


class Sensitivity:
    """One factorisation at a solution, and the solves with it. Use it inside `analysing`."""

    def __init__(self, solution: Solution) -> None:
        self.solution, (point, weights) = solution, solution.evaluate()
        self.point, self.model = point, point.model
        exact = self.model.tape.exact_hessian
        problem = on_manifold(point, solution.y, solution.unit, solution.penalty, exact)
        if not exact:
            W = hessian_by_differences(point, solution.y, solution.unit)
            problem = problem._replace(B=W.scaled(solution.unit, 1 / problem.factor))
        self.system = ManifoldSystem(problem, solution.y, solution.orderings)
        self.dependence = Dependence(solution, point, weights, self.system)
        self.kinks = [quote(op.node, 60) for op in self.model.kinks.linearised if on_kink(point.trace, op)]

    def forward(self, changes: Changes) -> Motion:
        motion, left = self.system.forward(self.dependence.push(changes))
        self.kinks += [quote(term.source, 60) for term in left]
        return motion

    def backward(self, weights: Motion, parameters: Sequence[Any]) -> Changes:
        return self.dependence.pull(self.system.backward(weights), parameters)

    def probe(self, parameters: Sequence[Any]) -> None:
        """Move all entries at once, unlike any structure, to see whether the manifold holds."""
        sizes = {id(p): np.nan_to_num(np.abs(flat(p.value)), posinf=0.0) for p in parameters}
        sizes = {key: np.where(size > 0, size, largest(size) or 1.0) for key, size in sizes.items()}
        rng = np.random.default_rng(0)
        self.forward({id(p): mirrored(p, sizes[id(p)] * (0.5 + rng.random(p.size))) for p in parameters})

    def on_variables(self, gradients: Sequence[Any]) -> Motion:
        """The functional with these gradients, one for each variable of the layout."""
        x = np.zeros(self.model.n)
        for placement, gradient in zip(self.model.layout, gradients, strict=True):
            x += accumulate(placement.cols, (placement.vals.conj() * flat(gradient)[placement.rows]).real, x.size)
        layout = self.model.layout
        x[: layout.size] = layout.coordinates.pull(x[: layout.size])
        return Motion(x, np.zeros(self.model.m), 0.0)

    def warn_of_kinks(self) -> None:
        if names := list(dict.fromkeys(self.kinks)):
            warn(
                f"The solution stands at a change of manifold of {' and '.join(names[:3])}, where it has only "
                "one-sided derivatives. This is the derivative along the manifold that was found.",
                DerivativeWarning,
            )


def jacobian(solution: Solution, of: Any, parameter: Any) -> Array:
    _require_parameters(solution, [parameter])
    with analysing(solution) as solution:
        sensitivity = Sensitivity(solution)
        shape, read, functionals = _output(sensitivity, of)
        if functionals and np.prod(shape) < parameter.size and id(parameter) not in sensitivity.dependence.differenced:
            sensitivity.probe([parameter])
            matrix = np.array([sensitivity.backward(weights, [parameter])[id(parameter)] for weights in functionals()])
        else:
            matrix = np.column_stack([read(sensitivity.forward({id(parameter): d})) for d in unit_changes(parameter)])
        if isinstance(of, cp.Expression) and any(p is parameter for p in parameters_in(of)):
            matrix = matrix + _explicit_part(of, parameter, sensitivity)
    sensitivity.warn_of_kinks()
    return matrix.reshape(shape + parameter.shape, order="F")


def gradients(solution: Solution, on: Callable[[Any], Any], parameters: Sequence[Any]) -> list[Array]:
    """The gradients, by some Parameters, of the sum over the variables v of on(v) . v."""
    _require_parameters(solution, parameters)
    with analysing(solution) as solution:
        sensitivity = Sensitivity(solution)
        sensitivity.probe(parameters)
        weights = sensitivity.on_variables([on(placement.variable) for placement in sensitivity.model.layout])
        found = sensitivity.backward(weights, parameters)
    sensitivity.warn_of_kinks()
    return [found[id(p)].reshape(p.shape, order="F") for p in parameters]


def backward(solution: Solution) -> None:
    parameters = _all_parameters(solution)
    for parameter, gradient in zip(parameters, gradients(solution, _gradient_of, parameters), strict=True):
        parameter.gradient = gradient


def derivative(solution: Solution) -> None:
    parameters = _all_parameters(solution)
    _require_parameters(solution, parameters)
    changes = {id(p): flat(_shaped(p, p.delta, "delta")) for p in parameters if p.delta is not None}
    with analysing(solution) as solution:
        sensitivity = Sensitivity(solution)
        motion = sensitivity.forward(changes)
    sensitivity.warn_of_kinks()
    layout = sensitivity.model.layout
    for placement in layout:
        placement.variable.delta = placement.read(layout.coordinates.push(motion.x[: layout.size]))


def _gradient_of(variable: Any) -> Array:
    return _shaped(variable, 1.0 if variable.gradient is None else variable.gradient, "gradient")


def _shaped(leaf: Any, value: Any, role: str) -> Array:
    if np.shape(value) not in ((), leaf.shape) or not np.isfinite(value).all():
        raise DerivativeError(f"The {role} of {leaf.name()} must be finite, and have the shape {leaf.shape}.")
    return np.broadcast_to(value + np.zeros(()), leaf.shape)


def _all_parameters(solution: Solution) -> list[Any]:
    if not solution.setting:
        raise DerivativeError("The problem has no Parameters, so there is nothing to differentiate by.")
    return [parameter for parameter, _ in solution.setting]


def _require_parameters(solution: Solution, parameters: Sequence[Any]) -> None:
    callbacks = [known for known, _ in solution.setting if isinstance(known, cp.CallbackParam)]
    if callbacks and any(parameter is not callbacks[0] for parameter in parameters):
        warn(
            f"{callbacks[0].name()} is a CallbackParam, and counts as independent of the other Parameters. If its "
            "callback reads one of them, write it as an expression of that Parameter instead.",
            DerivativeWarning,
        )
    for parameter in parameters:
        if not any(parameter is known for known, _ in solution.setting):
            name = quote(parameter) if isinstance(parameter, cp.Expression) else repr(parameter)
            raise DerivativeError(f"{name} is not a Parameter of the problem that was solved.")
        if parameter.is_complex() or parameter.sparse_idx is not None:
            kind = (
                "complex; give its real and imaginary parts" if parameter.is_complex() else "sparse; give its entries"
            )
            raise DerivativeError(f"The Parameter {parameter.name()} is {kind} real, dense Parameters of their own.")


Output = tuple[tuple[int, ...], Callable[[Motion], Array], Callable[[], Iterator[Motion]] | None]


def _output(sensitivity: Sensitivity, of: Any) -> Output:
    """Its shape, how to read it from a motion, and the functionals of its entries if those are at hand."""
    model, solution = sensitivity.model, sensitivity.solution
    none = Motion(np.zeros(model.n), np.zeros(model.m), 0.0)
    if of is solution.objective or of is solution.objective.expr and of.args and not parameters_in(of):
        return (), lambda m: np.array([model.sign * m.value]), lambda: iter([none._replace(value=model.sign)])
    if isinstance(of, cp.Constraint):
        return _dual(sensitivity, of, none)
    if not isinstance(of, cp.Expression):
        raise DerivativeError(f"Expected an expression, the problem's objective or a constraint, and got {of!r}.")
    trace, size = of_variables([of], model.layout, solution.x), model.layout.size
    if of.is_complex():
        return of.shape, lambda m: _joined(trace.push(m.x[:size])), None

    def functionals() -> Iterator[Motion]:
        for k in range(of.size):
            yield none._replace(x=np.append(trace.pull(1.0 * (np.arange(of.size) == k)), np.zeros(model.n - size)))

    return of.shape, lambda m: trace.push(m.x[:size]), functionals


def _dual(sensitivity: Sensitivity, constraint: Any, none: Motion) -> Output:
    """For a cone with several dual values, their entries in a row."""
    copies = sum(listed is constraint for listed in sensitivity.solution.constraints)
    if not copies:
        raise DerivativeError(f"{quote(constraint)} is not a constraint of the problem that was solved.")
    terms = [term for term in sensitivity.model.terms if term.source is constraint and term.dual]
    mine = np.zeros(none.y.size)
    for term in terms if copies == 1 else ():
        mine[term.rows] = np.sin(np.arange(1, term.form.size + 1) ** 2.0)
    sensitivity.system.backward(none._replace(y=mine))  # raises unless the multipliers are unique

    def read(motion: Motion) -> Array:
        parts = [np.concatenate([flat(v) for v in term.dual(motion.y[term.rows])]) for term in terms if term.dual]
        return np.asarray(sum(parts, np.zeros(1 if parts else constraint.size)) / copies)

    return constraint.shape if len(constraint.dual_variables) == 1 else (read(none).size,), read, None


def _explicit_part(of: Any, parameter: Any, sensitivity: Sensitivity) -> Array:
    """The derivative of an expression by a Parameter in it, with the variables fixed."""
    solution = sensitivity.solution

    def value() -> list[Array]:
        return [of_variables([of], sensitivity.model.layout, solution.x).value]

    columns = [difference(value, solution.setting, {id(parameter): d}, STEP)[0] for d in unit_changes(parameter)]
    return _joined(np.column_stack(columns)) if of.is_complex() else np.column_stack(columns)


def _joined(parts: Array) -> Array:
    return parts[: len(parts) // 2] + 1j * parts[len(parts) // 2 :]


def hessian_by_differences(point: Point, y: Array, unit: Array) -> Hessian:
    """For a Python function without second derivatives."""
    tape, box = point.trace.tape, noisiest(point.trace.tape)
    steps = max(NOISY_STEP, box.noise**0.25 if box else 0.0) * np.maximum(np.abs(point.x), unit / 100)

    def bend(d: Array, share: float) -> float:
        return second_difference(tape.at(point.x + share * d).value, point.c, tape.at(point.x - share * d).value)

    steps = (point.x + steps * [shortening(partial(bend, d)) for d in np.diag(steps)]) - point.x
    columns = [tape.at(point.x + d).pull(y) - tape.at(point.x - d).pull(y) for d in np.diag(steps)]
    W = np.array(columns) / (2 * steps[:, None])
    return point.concavity.added_to(Hessian((W + W.T) / 2), dense(point.J))
