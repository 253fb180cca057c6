"""Solving a problem for some samples of its Parameters: together where that can be done, and otherwise alone."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.history import History, drained
from cvxcomp.driver.local import INTERRUPTED, solve_from
from cvxcomp.driver.setup import choices_for
from cvxcomp.driver.solution import Setting, Solution, parameters_at
from cvxcomp.driver.warm_start import Memory
from cvxcomp.errors import ModelError
from cvxcomp.linalg.arrays import Array
from cvxcomp.methods.plan import option_for_sqp
from cvxcomp.model.composite import Composite
from cvxcomp.model.split import Choices
from cvxcomp.model.start import seeded_start
from cvxcomp.optimality.residuals import Residuals
from cvxcomp.options import Options
from cvxcomp.result import Result
from cvxcomp.stacked.method import Settled, solve_together
from cvxcomp.stacked.model import Points, Stack

TRIED_SPLITS = 5  # samples; the first may be at fault itself


class Samples(NamedTuple):
    """A value of each of the `parameters`, and a start, for each sample. A start holds NaN where there is none."""

    parameters: Sequence[Any]
    values: Sequence[Array]
    starts: Array

    def of(self, samples: Array | slice) -> Samples:
        return Samples(self.parameters, [value[samples] for value in self.values], self.starts[samples])

    def setting(self, k: int) -> Setting:
        return [(parameter, value[k]) for parameter, value in zip(self.parameters, self.values, strict=True)]

    def faults(self) -> dict[int, str]:
        """What is wrong with the data of each sample that has bad ones."""
        found: dict[int, str] = {}
        for parameter, values in zip(self.parameters, self.values, strict=True):
            suspect = np.isnan(values).reshape(len(values), parameter.size).any(axis=1)
            found |= dict.fromkeys(np.flatnonzero(suspect).tolist(), f"The Parameter {parameter.name()} holds NaN.")
            for k in np.flatnonzero(~suspect & _may_break_attributes(parameter, values)).tolist():
                try:
                    parameter._validate_value(values[k])
                except ValueError as error:
                    found[k] = f"The value of {parameter.name()} is refused: {error}"
        return found


def _may_break_attributes(parameter: Any, values: Array) -> Array | bool:
    given = {name for name, value in parameter.attributes.items() if value is not None and value is not False}
    sign = 1 if given <= {"nonneg", "pos"} else -1 if given <= {"nonpos", "neg"} else 0
    if not given or np.iscomplexobj(values) or not sign:
        return bool(given) or np.iscomplexobj(values)
    return np.asarray((sign * values <= 0).reshape(len(values), parameter.size).any(axis=1))


def stack_for(splits: Splits, samples: Samples, options: Options) -> Stack | None:
    """None if the model or the options ask for the usual driver."""
    if options.algorithm != "auto" or option_for_sqp(options) or options.keep_convex or options.callback:
        return None
    for k in range(min(len(samples.starts), TRIED_SPLITS) if options.starts is None else 0):
        try:
            with parameters_at(samples.setting(k)):
                return Stack.of(splits.get(Choices()).model, samples.parameters)
        except ModelError:
            continue
    return None


def together(stack: Stack, samples: Samples, options: Options, deadline: float = np.inf) -> Settled:
    """In chunks, which bound the memory."""
    parts = []
    for first in range(0, len(samples.starts), stack.chunk):
        part = samples.of(slice(first, first + stack.chunk))
        values = part.values or [np.zeros((len(part.starts), 0))]
        starts, data = part.starts, stack.data(values)
        if (seeded := np.isnan(starts)).any():
            starts = np.where(seeded, seeded_start(stack.model, np.full(stack.model.n, np.nan), options.seed), starts)
        settled = solve_together(stack, data, starts, options.tol, options.max_iter, lambda: time.time() >= deadline)
        settled.solved[:] &= stack.fits(part.values) if part.values else True
        if seeded.any() and stack.model.tape.has_singularity:  # a start of ours belongs on the positive side of a pole
            settled.solved[:] &= (Points(stack, data, settled.x).trace.branches > 0).all(axis=1)
        parts.append(settled)
    return Settled(*map(np.concatenate, zip(*parts, strict=True)))


def alone(
    splits: Splits, setting: Setting, start: Array, options: Options, memory: Memory | None = None
) -> tuple[Result, Memory | None]:
    """One sample by the usual driver, and what that remembers for a warm start."""
    with parameters_at(setting):
        prepared = splits.get(choices_for(options))
        prepared.memory = memory if memory and memory.scale.model is prepared.model else None
        if options.starts is not None:
            from cvxcomp.driver.multistart import solve_from_many

            outcome = solve_from_many(splits, prepared.model, replace(options, n_jobs=1))
        else:
            outcome = drained(solve_from(splits, prepared, start, options, History(options, options.callback)))
    if outcome.result.reason == INTERRUPTED:
        raise KeyboardInterrupt
    outcome.result._solution = outcome.solution
    return outcome.result, prepared.memory


def solution_of(splits: Splits, one: Settled, setting: Setting) -> tuple[Solution, Composite]:
    """That of a settled sample, and its model. `setting` has all Parameters."""
    with guarded(splits.constraints), parameters_at(setting):
        model, unit = splits.get(Choices()).model, np.maximum(np.abs(one.x), one.unit)
        duals = [(term.source, term.dual(one.y[term.rows])) for term in model.terms if term.dual]
    zeros, problem = np.zeros(model.m), (splits.objective, splits.constraints)
    residuals = Residuals(one.y, float(one.stationarity), 0.0, zeros, one.pattern, zeros, True)
    return Solution(*problem, setting, Choices(), one.x, one.y, unit, None, residuals, duals), model
