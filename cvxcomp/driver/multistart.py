"""Many starts, run through joblib."""

from __future__ import annotations

import io
import pickle
import time
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import replace
from typing import Any

import cloudpickle
import joblib
import numpy as np

from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.history import History, drained
from cvxcomp.driver.local import INTERRUPTED, solve_from
from cvxcomp.driver.setup import choices_for
from cvxcomp.driver.solution import current
from cvxcomp.errors import LimitReached
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.model.composite import Composite
from cvxcomp.model.layout import nodes
from cvxcomp.model.start import given_start, sampled_start, seeded_start
from cvxcomp.optimality.status import SOLVED
from cvxcomp.options import Options
from cvxcomp.report.log import ProgressBar
from cvxcomp.result import LocalSolution, Outcome

SAME_POINT = 1e-4  # of the variables' sizes: first-order accuracy in a flat valley is no better


def solve_from_many(splits: Splits, model: Composite, options: Options) -> Outcome:
    """The best outcome over all starts, with the distinct solutions listed in its result."""
    began, starts = time.time(), _starts(model, options)
    each = replace(options, starts=None, verbose=False, warm_start=False)
    deadline = None if options.time_limit is None else began + options.time_limit
    bar = ProgressBar(len(starts)) if options.verbose else None
    answers: list[Outcome | Exception] = []
    leader = None
    try:
        for answer in _answers(splits, starts, each, deadline):
            answers.append(answer)
            if isinstance(answer, Outcome):
                leader = _keep_subproblems_of_better(model, leader, answer)
            if bar:
                bar.advance()
            if isinstance(answer, Outcome) and answer.result.reason == INTERRUPTED:
                break
    except KeyboardInterrupt:
        if not answers:
            raise
    outcomes = sorted((a for a in answers if isinstance(a, Outcome)), key=lambda outcome: _rank(model, outcome))
    if not outcomes:
        raise next(answer for answer in answers if isinstance(answer, Exception))
    solved = [outcome for outcome in outcomes if outcome.result.status in SOLVED]
    best = outcomes[0]
    if solved and best.result.status == "user_limit" and np.isclose(best.result.value, solved[0].result.value, 1e-6, 0):
        best = solved[0]
    best.result.solutions = _distinct(solved)
    best.result.failures = [
        a.result.reason
        if isinstance(a, Outcome)
        else str(a)
        if isinstance(a, LimitReached)
        else f"{type(a).__name__}: {a}"
        for a in answers
        if isinstance(a, Exception) or a.result.status not in SOLVED
    ]
    best.solution.setting = current(model.parameters)  # a worker has its own copies of some
    best.result.time = time.time() - began
    if len(answers) < len(starts):
        best.result.status, best.result.reason = "user_limit", INTERRUPTED
    if bar:
        bar.end(best.result)
    return best


def _starts(model: Composite, options: Options) -> list[Array]:
    if isinstance(options.starts, list | tuple | np.ndarray):
        return [given_start(model.layout, values) for values in options.starts]
    assert isinstance(options.starts, int | np.integer)
    rng, given = np.random.default_rng(options.seed), given_start(model.layout)
    centre = seeded_start(model, given, rng)
    samples = [sampled_start(model, centre, rng) for _ in range(options.starts)]
    sampled = any(getattr(p.variable, "sample_bounds", None) is not None for p in model.layout)
    return samples if sampled or np.isnan(given).any() else [given, *samples[:-1]]


def _answers(
    splits: Splits, starts: list[Array], options: Options, deadline: float | None
) -> Iterator[Outcome | Exception]:
    if joblib.effective_n_jobs(options.n_jobs) == 1 and not _on_cluster():
        yield from (_attempt(splits, x, options, deadline, k == 0) for k, x in enumerate(starts))
        return
    job = cloudpickle.dumps((splits.objective, splits.constraints, options))
    known = _known(splits)
    try:
        parallel = joblib.Parallel(options.n_jobs, return_as="generator")
    except ValueError:  # a back end that cannot yield results one by one
        parallel = joblib.Parallel(options.n_jobs)
    for packed in parallel(joblib.delayed(_work)(job, x, deadline, k == 0) for k, x in enumerate(starts)):
        unpickler = _Unpickler(io.BytesIO(packed))
        unpickler.known = known
        yield unpickler.load()


def _on_cluster() -> bool:
    return "Dask" in type(joblib.parallel.get_active_backend()[0]).__name__


def _attempt(splits: Splits, x: Array, options: Options, deadline: float | None, first: bool) -> Outcome | Exception:
    if deadline is not None:
        if time.time() >= deadline and not first:  # the first gives the result a point
            return LimitReached("The time limit ran out before this start was begun; raise time_limit.")
        options = replace(options, time_limit=max(deadline - time.time(), 0.0))
    try:
        options = replace(options, rule=deepcopy(options.rule))  # a rule's memory must not pass from start to start
        return drained(
            solve_from(splits, splits.get(choices_for(options)), x, options, History(options, options.callback))
        )
    except Exception as error:  # one failed start must not lose the others
        return error


def _work(job: bytes, x: Array, deadline: float | None, first: bool) -> bytes:
    """One start in a worker. CVXPY's ids are per process, so expressions go back as their places in the model."""
    objective, constraints, options = pickle.loads(job)
    splits, buffer = Splits(objective, constraints), io.BytesIO()
    with guarded(constraints):
        answer = _attempt(splits, x, options, deadline, first)
    pickler = _Pickler(buffer)
    pickler.places = {id(node): place for place, node in enumerate(_known(splits))}
    pickler.dump(RuntimeError(f"{type(answer).__name__}: {answer}") if _unpicklable(answer) else answer)
    return buffer.getvalue()


def _unpicklable(answer: Outcome | Exception) -> bool:
    try:
        return isinstance(answer, Exception) and pickle.loads(pickle.dumps(answer)) is None
    except Exception:
        return True


def _known(splits: Splits) -> list[Any]:
    return list(nodes(splits.objective, *splits.constraints, *(getattr(c, "_expr", c) for c in splits.constraints)))


class _Pickler(pickle.Pickler):
    places: dict[int, int]

    def persistent_id(self, obj: Any) -> int | None:
        return self.places.get(id(obj))


class _Unpickler(pickle.Unpickler):
    known: list[Any]

    def persistent_load(self, pid: int) -> Any:
        return self.known[pid]


def _rank(model: Composite, outcome: Outcome) -> tuple[bool, float]:
    result = outcome.result
    usable = outcome.feasible or result.status in SOLVED
    return not usable, model.sign * result.value if usable else result.violation


def _keep_subproblems_of_better(model: Composite, leader: Outcome | None, outcome: Outcome) -> Outcome:
    """The subproblems of all starts together could fill the memory."""
    if leader is None:
        return outcome
    better, worse = sorted([leader, outcome], key=lambda outcome: _rank(model, outcome))
    worse.result._subproblems = {}
    return better


def _distinct(outcomes: list[Outcome]) -> list[LocalSolution]:
    groups: list[list[Outcome]] = []
    for outcome in outcomes:
        for group in groups:
            if largest((outcome.x - group[0].x) / np.minimum(group[0].size, outcome.size)) <= SAME_POINT:
                group.append(outcome)
                break
        else:
            groups.append([outcome])
    return [LocalSolution(g[0].result.value, g[0].result.point, len(g), g[0].result.status) for g in groups]
