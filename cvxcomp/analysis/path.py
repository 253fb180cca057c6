"""The solutions of a problem over a range of one Parameter."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, overload

import numpy as np

from cvxcomp.analysis.sensitivity import Sensitivity
from cvxcomp.driver.cache import splits_of
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.local import INTERRUPTED
from cvxcomp.driver.setup import choices_for
from cvxcomp.driver.solution import Solution, parameters_at
from cvxcomp.driver.solve import checked, solve
from cvxcomp.errors import DerivativeError, ModelError, OptionError
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.model.layout import stored_value
from cvxcomp.model.manifold import Manifold
from cvxcomp.model.parameters import flat, parameters_in
from cvxcomp.optimality.status import SOLVED
from cvxcomp.options import parse
from cvxcomp.report.log import ProgressBar
from cvxcomp.report.plots import plot_path
from cvxcomp.report.text import as_html, as_text
from cvxcomp.result import Result

PREDICTED_UP_TO = 1500  # unknowns of a dense model; beyond, the prediction costs more than the steps that it saves


class Path(Sequence[Result]):
    """The results of `path`, one for each of its `values`."""

    def __init__(self, name: str, values: list[Any], results: list[Result]) -> None:
        self._name, self.values, self._results = name, values[: len(results)], results

    @overload
    def __getitem__(self, k: int) -> Result: ...
    @overload
    def __getitem__(self, k: slice) -> list[Result]: ...
    def __getitem__(self, k: int | slice) -> Result | list[Result]:
        return self._results[k]

    def __len__(self) -> int:
        return len(self._results)

    def plot(self, ax: Any = None) -> Any:
        """Draw each entry of the solution against the values, with a line where the manifold changes. Returns `ax`."""
        return plot_path(self._name, self.values, self._results, ax)

    def _sections(self) -> Any:
        rows = [
            (np.array2string(np.asarray(v), threshold=4), r.status, f"{r.value:.10g}")
            for v, r in zip(self.values, self, strict=True)
        ]
        return [("Path", [(self._name, "status", "value"), *rows])]

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())


def path(problem: Any, parameter: Any, values: Iterable[Any], **options: Any) -> Path:
    """Solve for each value of a Parameter in turn, and return the sequence of results.

    Choose it to follow one local solution as a weight or a demand changes. Each start is predicted from the last
    solution and its derivative: x + (dx / dp) (p_next - p). It takes the options of `solve`, and `verbose` shows
    a progress bar. If a value raises an error, its result has the status `solver_error`, and the path goes on.
    Afterwards the Parameter and the problem hold the last value and its solution.

    >>> import cvxpy as cp
    >>> x, p = cp.Variable(value=1.0), cp.Parameter()
    >>> [round(float(r.point[x]), 6) for r in path(cp.Problem(cp.Minimize(cp.abs(x**2 - p))), p, [1, 4, 9])]
    [1.0, 2.0, 3.0]
    """
    parsed, splits, values = parse(options), splits_of(checked(problem)), list(values)
    leaves = parameters_in(
        problem.objective,
        *problem.constraints,
        *(b for v in problem.variables() for b in v.bounds or () if hasattr(b, "args")),
    )
    if not any(parameter is leaf for leaf in leaves):
        raise OptionError("The second argument of path must be a Parameter of the problem.")
    for value in (value for value in values if np.shape(value) != parameter.shape):
        raise OptionError(f"{parameter.name()} has the shape {parameter.shape}, and a value has {np.shape(value)}.")
    first = [(variable, variable._value) for variable in problem.variables()]
    bar, results, last = ProgressBar(len(values), "values") if parsed.verbose else None, [], None
    for value in values:
        try:
            parameter.value = value
            for variable, start in first:
                variable._value = start
            if last is not None:
                with guarded(problem.constraints):
                    x, prepared = _predicted(last, parameter), splits.get(choices_for(parsed))
                for placement in prepared.model.layout:
                    placement.variable.save_value(stored_value(placement.variable, placement.read(x)))
                prepared.memory = prepared.memory and replace(prepared.memory, x=x)
            result = solve(problem, **options | {"verbose": False})
        except OptionError:
            raise
        except Exception as error:  # one value must not lose the others
            result = _failure(f"{type(error).__name__}: {error}", parsed.algorithm)
        results.append(result)
        last = result._solution if result.status in SOLVED else last
        if bar:
            bar.advance()
        if result.reason == INTERRUPTED:
            break
    if bar:
        print(f"\n{sum(result.status in SOLVED for result in results)} of {len(values)} solved")
    return Path(parameter.name(), values, results)


def _predicted(last: Solution, parameter: Any) -> Array:
    """The last solution, moved along its tangent unless that is longer than the solution itself."""
    model, wanted = last.evaluate()[0].model, flat(parameter.value)
    layout = model.layout
    x, z = layout.to_user(last.x), last.x[: layout.size]
    if (model.n > PREDICTED_UP_TO and (model.tape.has_dense_data or model.h.curved)) or not model.tape.exact_hessian:
        return x
    try:
        with parameters_at(last.setting):
            d = Sensitivity(last).forward({id(parameter): wanted - flat(parameter.value)}).x[: x.size]
    except (DerivativeError, ModelError):
        return x
    return layout.to_user(z + d) if largest(d / np.maximum(np.abs(z), last.unit[: x.size])) <= 1 else x


def _failure(reason: str, algorithm: str) -> Result:
    manifold = Manifold([], [(0, np.zeros(0))])
    return Result("solver_error", reason, np.nan, {}, 0, 0, np.nan, np.nan, None, manifold, [], algorithm, "", 0.0)
