"""`batch`: one solve for each of many samples."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple, overload

import cvxpy as cp
import numpy as np

from cvxcomp.analysis.samples import Samples, alone, solution_of, stack_for, together
from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.local import INTERRUPTED
from cvxcomp.driver.solution import current
from cvxcomp.driver.solve import checked
from cvxcomp.errors import ModelError, OptionError, UnsetParameterError
from cvxcomp.linalg.arrays import NO_VALUES, Array
from cvxcomp.model.layout import Layout, Values, nodes
from cvxcomp.model.manifold import Manifold, readings_of
from cvxcomp.model.parameters import parameters_in
from cvxcomp.model.start import given_start
from cvxcomp.optimality.status import OPTIMAL
from cvxcomp.options import Options, parse
from cvxcomp.report.log import ProgressBar
from cvxcomp.report.text import counted
from cvxcomp.result import Result, Row
from cvxcomp.stacked.method import Settled

PROGRESS_STEPS, ALONE_IN_CHUNK = (
    20,
    16,
)  # chunks under `verbose`, at least; and samples in one that are all solved alone
KEPT_ESTIMATES = 100  # samples: a pickle of more leaves their error bars out, which would take long
OUT_OF_TIME = "The time limit ran out before this sample was begun; raise time_limit."


class Failure(NamedTuple):
    """A sample that has no point."""

    status: str
    reason: str


class Chunk(NamedTuple):
    """The samples that were solved together, and by their places those that were not."""

    settled: Settled | None
    others: dict[int, Result | Failure]
    seconds: float


def batch(problem: Any, values: Mapping[Any, Any], **options: Any) -> Batch:
    """Solve a problem once for each sample of its Parameters, and return the sequence of the results.

    Choose it over a loop for pixels, bootstrap samples and scenarios. `values` maps Parameters to arrays with a leading
    batch axis, and may map variables to starts in the same way. The samples of a small model take their steps together,
    and any that is not settled there is solved alone. A sample with bad data gets the status `solver_error`, and spoils
    no other. The options are those of `solve`: `time_limit` is for the whole batch, `verbose` shows the progress, and
    `n_jobs` spreads the work through joblib. The problem is left as it was.

    >>> x, p = cp.Variable(value=1.0), cp.Parameter()
    >>> results = batch(cp.Problem(cp.Minimize(cp.square(x**2 - p))), {p: [4.0, np.nan, 9.0]})
    >>> results.point[x].round(8), results.status.tolist()
    (array([ 2., nan,  3.]), ['optimal', 'solver_error', 'optimal'])
    """
    from cvxcomp.driver.workers import spread, workers  # joblib is slow to import

    parsed, splits = parse(options), Splits(checked(problem).objective, problem.constraints)
    roots, deadline = (
        [splits.objective, *splits.constraints],
        time.time() + (np.inf if parsed.time_limit is None else parsed.time_limit),
    )
    layout = Layout([node for node in nodes(*roots) if isinstance(node, cp.Variable)])
    with guarded(splits.constraints):
        samples, faults = _samples(layout, parameters_in(*roots), values, parsed)
        sound = np.array([k for k in range(len(samples.starts)) if k not in faults], int)
        stack = stack_for(splits, samples.of(sound), parsed)
        results = Batch(splits, layout, samples, parsed, current(parameters_in(*roots)))
        least = max(PROGRESS_STEPS * parsed.verbose, workers(parsed.n_jobs))
        size = min(stack.chunk if stack else ALONE_IN_CHUNK, -(-sound.size // least)) or 1
        places = [sound[first : first + size] for first in range(0, sound.size, size)]
        tasks = (samples.of(own)[1:] for own in places)
        shared = samples.parameters, replace(parsed, verbose=False), deadline
        bar = ProgressBar(len(samples.starts), "samples", len(faults)) if parsed.verbose else None
        with suppress(KeyboardInterrupt):
            for own, chunk in zip(places, spread(splits, _solve_chunk, shared, tasks, parsed.n_jobs), strict=True):
                results._take(own, chunk)
                if bar:
                    bar.advance(own.size)
        results._take(
            np.arange(len(results)), Chunk(None, {k: Failure(cp.SOLVER_ERROR, why) for k, why in faults.items()}, 0.0)
        )
    failures = {results[k].reason if results.status[k] == cp.SOLVER_ERROR else None for k in sound[:ALONE_IN_CHUNK]}
    if sound.size > 1 and len(failures) == 1 and (results.status == cp.SOLVER_ERROR).all():  # the model is at fault
        alone(splits, samples.setting(sound[0]), samples.starts[sound[0]], parsed)
    if bar:
        print(f"\n{results!r}")
    return results


def _samples(
    layout: Layout, parameters: Sequence[Any], values: Any, options: Options
) -> tuple[Samples, dict[int, str]]:
    """The samples, and what is wrong with the bad ones."""
    if not isinstance(values, Mapping) or not values:
        raise ModelError("batch needs a dict from some Parameters or variables to arrays with a leading batch axis.")
    placements, arrays = {id(placement.variable): placement for placement in layout}, []
    for leaf, given in values.items():
        if id(leaf) not in placements and not any(leaf is parameter for parameter in parameters):
            name = leaf.name() if isinstance(leaf, cp.Expression) else repr(leaf)
            raise ModelError(f"{name} is neither a Parameter nor a variable of the problem.")
        try:
            array: Array = np.ma.filled(
                np.ma.array(given, complex if leaf.is_complex() or np.iscomplexobj(given) else float, copy=True), np.nan
            )
        except (TypeError, ValueError) as error:
            raise ModelError(f"The values of {leaf.name()} are no array of numbers: {error}") from None
        if array.shape[1:] != leaf.shape or not array.ndim:
            raise ModelError(
                f"The values of {leaf.name()} have the shape {array.shape}, and need {leaf.shape} after the batch axis."
            )
        arrays.append((leaf, array))
    if len(counts := {len(array) for _, array in arrays}) > 1:
        raise ModelError(f"The batches have different sizes: {sorted(counts)}.")
    for parameter in parameters:
        if parameter.value is None and not any(parameter is leaf for leaf, _ in arrays):
            raise UnsetParameterError(f"The Parameter {parameter.name()} has no value. Set it, or give it a batch.")
    starts = np.tile(given_start(layout), (counts.pop(), 1))
    faults: dict[int, str] = {}
    for leaf, array in arrays:
        if placement := placements.get(id(leaf)):
            if options.starts is not None:
                raise OptionError("With starts, each sample has many, so give the variables no batch of their own.")
            for k, value in enumerate(array):
                starts[k, placement.span] = placement.coordinates(value)
                faults |= {} if np.isfinite(value).all() else {k: f"The start of {leaf.name()} is not finite."}
    given = [(leaf, array) for leaf, array in arrays if id(leaf) not in placements]
    samples = Samples([leaf for leaf, _ in given], [array for _, array in given], starts)
    return samples, faults | samples.faults()


def _solve_chunk(
    splits: Splits, shared: tuple[Sequence[Any], Options, float], task: tuple[Sequence[Array], Array]
) -> Chunk:
    (parameters, options, deadline), began = shared, time.time()
    samples, others = Samples(parameters, *task), {}
    stack = stack_for(splits, samples, options)
    settled = together(stack, samples, options, deadline) if stack else None
    seconds = (time.time() - began) / len(samples.starts)
    for k in np.flatnonzero(~settled.solved).tolist() if settled else range(len(samples.starts)):
        others[k] = _alone(splits, samples, k, options, deadline)
    return Chunk(settled, others, seconds)


def _alone(splits: Splits, samples: Samples, k: int, options: Options, deadline: float) -> Result | Failure:
    if (left := deadline - time.time()) <= 0:
        return Failure(cp.USER_LIMIT, OUT_OF_TIME)
    try:
        own = replace(options, time_limit=left) if left < np.inf else options
        result = alone(splits, samples.setting(k), samples.starts[k], own)[0]
    except OptionError:
        raise
    except Exception as error:  # one failed sample must not lose the others
        return Failure(cp.SOLVER_ERROR, f"{type(error).__name__}: {error}")
    result._subproblems, result._solution.evaluated = {}, None  # thousands of those would fill the memory
    result._solution.orderings = type(result._solution.orderings)()
    return result


def _without_model(result: Result) -> Result:
    twin = object.__new__(Result)
    twin.__dict__ = result.__dict__ | {"_solution": None}
    return twin


class Batch(Sequence[Result]):
    """The results of `batch`. `point[variable]`, `value` and `status` are theirs, stacked along the first axis.

    A sample that has no point holds NaN there.
    """

    def __init__(self, splits: Splits, layout: Layout, samples: Samples, options: Options, setting: Any) -> None:
        count = len(samples.starts)
        self._splits, self._layout, self._samples = splits, layout, samples
        self._algorithm, self._setting = options.algorithm, setting
        self._results: list[Result | Failure | tuple[Chunk, int]] = [Failure(cp.USER_LIMIT, INTERRUPTED)] * count
        self.status: Array = np.full(count, cp.USER_LIMIT, f"U{len(cp.OPTIMAL_INACCURATE)}")
        self.value: Array = np.full(count, np.nan)
        self.point = {p.variable: np.full((count, *p.variable.shape), np.nan, p.vals.dtype) for p in layout}

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, k: int) -> Result: ...

    @overload
    def __getitem__(self, k: slice) -> list[Result]: ...

    def __getitem__(self, k: int | slice) -> Result | list[Result]:
        if isinstance(k, slice):
            return [self[j] for j in range(len(self))[k]]
        found, k = self._results[k], range(len(self))[k]
        if not isinstance(found, Result):  # it is made when it is first asked for
            found = self._results[k] = self._failed(k, found) if isinstance(found, Failure) else self._solved(k, *found)
        return found

    def __iter__(self) -> Iterator[Result]:
        return (self[k] for k in range(len(self)))

    def __repr__(self) -> str:
        counts = zip(*np.unique(self.status, return_counts=True), strict=True)
        return f"Batch of {counted(len(self), 'sample')}: {', '.join(f'{count} {status}' for status, count in counts)}"

    def __getstate__(self) -> dict[str, Any]:
        """As with one result, the model stays behind."""
        results = list(self) if len(self) <= KEPT_ESTIMATES else [_without_model(result) for result in self]
        return {"_results": results, "status": self.status, "value": self.value, "point": self.point}

    def _take(self, places: Array, chunk: Chunk) -> None:
        if settled := chunk.settled:
            solved = np.flatnonzero(settled.solved)
            sign = 1 if isinstance(self._splits.objective, cp.Minimize) else -1
            self.status[places[solved]], self.value[places[solved]] = cp.OPTIMAL, sign * settled.objective[solved] + 0.0
            for placement in self._layout:
                self.point[placement.variable][places[solved]] = placement.read_each(settled.x[solved])
            for k in solved.tolist():
                self._results[places[k]] = chunk, k
        for k, other in chunk.others.items():
            self._results[places[k]], self.status[places[k]] = other, other.status
            if isinstance(other, Result):
                self.value[places[k]] = other.value
                for variable, value in other.point.items():
                    self.point[variable][places[k]] = value

    def _result(self, k: int, **facts: Any) -> Result:
        point = {variable: values[k, ...].copy() for variable, values in self.point.items()}
        return Result(value=float(self.value[k]), point=point, subproblems=0, algorithm=self._algorithm, **facts)

    def _failed(self, k: int, failure: Failure) -> Result:
        nothing = {"stationarity": np.nan, "violation": np.nan, "penalty": None, "solver": "none", "time": 0.0}
        return self._result(
            k, **failure._asdict(), iterations=0, manifold=Manifold([], [(0, NO_VALUES)]), history=[], **nothing
        )

    def _solved(self, k: int, chunk: Chunk, place: int) -> Result:
        assert chunk.settled
        one, own = chunk.settled.of(place), {id(p): value for p, value in self._samples.setting(k)}
        setting = [(parameter, own.get(id(parameter), value)) for parameter, value in self._setting]
        solution, model = solution_of(self._splits, one, setting)
        count = int(one.iterations)
        errors: dict[str, Any] = {"stationarity": float(one.stationarity), "violation": float(one.violation)}
        manifold = Manifold(readings_of(model.terms), [(count, solution.residuals.pattern)])
        blank = Row(0, True, "start", *[np.nan] * 11, None, None)  # type: ignore[arg-type,call-arg]
        last = blank._replace(
            iteration=count, step="batch", objective=float(self.value[k]), manifold=manifold, **errors
        )
        history = [
            blank._replace(objective=model.sign * float(one.first_objective)),
            last._replace(point=Values(self._layout, one.x)),
        ]
        result = self._result(
            k, status=cp.OPTIMAL, reason=OPTIMAL.reason, iterations=count, penalty=None, manifold=manifold,
            history=history, solver="batch", time=chunk.seconds, **errors,
        )  # fmt: skip
        result._solution = solution
        return result
