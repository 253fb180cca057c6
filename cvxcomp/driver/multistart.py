"""Many starts, run through joblib."""

from __future__ import annotations

import time
from collections import Counter
from copy import deepcopy
from dataclasses import replace

import numpy as np

from cvxcomp.counts import counting, totals
from cvxcomp.driver.cache import Splits
from cvxcomp.driver.history import History, drained
from cvxcomp.driver.local import INTERRUPTED, solve_from
from cvxcomp.driver.setup import choices_for
from cvxcomp.driver.solution import current
from cvxcomp.driver.workers import spread
from cvxcomp.errors import LimitReached
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.model.composite import Composite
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
        for answer in spread(splits, _attempt, (each, deadline), enumerate(starts), options.n_jobs):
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
    best.result.evaluations = totals(Counter(), *(outcome.result.evaluations for outcome in outcomes))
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


def _attempt(splits: Splits, shared: tuple[Options, float | None], task: tuple[int, Array]) -> Outcome | Exception:
    (options, deadline), (k, x) = shared, task
    if deadline is not None:
        if time.time() >= deadline and k:  # the first gives the result a point
            return LimitReached("The time limit ran out before this start was begun; raise time_limit.")
        options = replace(options, time_limit=max(deadline - time.time(), 0.0))
    try:
        options = replace(options, rule=deepcopy(options.rule))  # a rule's memory must not pass from start to start
        with counting(Counter()) as counts:
            history = History(options, options.callback)
            outcome = drained(solve_from(splits, splits.get(choices_for(options)), x, options, history))
        outcome.result.evaluations = totals(counts)
        return outcome
    except Exception as error:  # one failed start must not lose the others
        return error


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
