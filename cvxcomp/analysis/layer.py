"""What the PyTorch and JAX layers share: a private copy of a problem, solved and differentiated sample by sample."""

from __future__ import annotations

import pickle
import threading
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import cloudpickle
import cvxpy as cp
import joblib
import numpy as np

from cvxcomp.analysis.sensitivity import gradients
from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.history import History, drained
from cvxcomp.driver.local import INTERRUPTED, solve_from
from cvxcomp.driver.setup import choices_for
from cvxcomp.driver.solution import Solution
from cvxcomp.driver.solve import checked
from cvxcomp.driver.warm_start import Memory
from cvxcomp.errors import DerivativeError, ModelError, OptionError, SolverError
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.layout import Layout, nodes
from cvxcomp.model.start import given_start
from cvxcomp.options import parse

SINGLE_ROUNDING = 1e-5  # of the largest eigenvalue: what sums in single precision can leave of a zero

Sample = list[Array]  # a value for each Parameter of the layer
Start = tuple[Array, Memory | None]


class Batches:
    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], options: dict[str, Any]):
        parsed, own = parse(options), checked(problem)
        if parsed.starts is not None:
            raise OptionError("A layer follows one local solution for each sample, so leave starts out.")
        for given, known, kind in (
            (parameters, own.parameters(), "Parameter"),
            (variables, own.variables(), "variable"),
        ):
            if isinstance(given, cp.Expression):
                raise ModelError(f"A layer needs a list of {kind}s, so write [{given.name()}] in brackets.")
            if not given or len(set(map(id, given))) < len(given):
                raise ModelError(f"A layer needs a list of distinct {kind}s.")
            for leaf in given:
                if not any(leaf is other for other in known) or leaf.is_complex():
                    raise ModelError(f"{getattr(leaf, 'name', leaf.__repr__)()} is not a real {kind} of the problem.")
        for leaf in own.parameters():
            if leaf.value is None and not any(leaf is given for given in parameters):
                raise ModelError(f"The Parameter {leaf.name()} has no value, so it must be among the layer's.")
        self.__setstate__(cloudpickle.dumps((own.objective, own.constraints, [*parameters], [*variables], parsed)))
        self.options = parsed  # the user's own callback, and not a copy of it

    def __getstate__(self) -> bytes:
        return self._job

    def __setstate__(self, job: bytes) -> None:
        self._job, self._lock = job, threading.RLock()
        objective, constraints, self.parameters, self.variables, self.options = pickle.loads(job)
        self._splits = Splits(objective, constraints)
        self.layout = Layout([node for node in nodes(objective, *constraints) if isinstance(node, cp.Variable)])
        self._first = given_start(self.layout)
        self._starts: list[Start] = []

    def batch_shape(self, shapes: Sequence[tuple[int, ...]]) -> tuple[int, ...]:
        """The batch axis of inputs with these shapes, or () if there is none."""
        if len(shapes) != len(self.parameters):
            raise ModelError(
                f"The layer takes {len(self.parameters)} inputs, one for each Parameter, and got {len(shapes)}."
            )
        for shape, parameter in zip(shapes, self.parameters, strict=True):
            if parameter.shape not in (shape, shape[1:]):
                raise ModelError(
                    f"The input for {parameter.name()} has the shape {shape}, and needs {parameter.shape} "
                    "after the batch axis, if there is one."
                )
        batches = {shape[:1] for shape, p in zip(shapes, self.parameters, strict=True) if shape != p.shape}
        if len(batches) > 1:
            raise ModelError(f"The inputs have batches of different sizes: {sorted(size for (size,) in batches)}.")
        return batches.pop() if batches else ()

    def solve(self, samples: list[Sample]) -> list[Solution]:
        """Each sample starts from the solution at its place in the last batch."""
        with self._lock:
            known = self._starts if self.options.warm_start else []
            work = [(k, s, known[k] if k < len(known) else (self._first, None)) for k, s in enumerate(samples)]
            jobs = min(joblib.effective_n_jobs(self.options.n_jobs), len(work))
            if jobs <= 1:
                solutions, memories = zip(*(self._solve(*item) for item in work), strict=True) if work else ((), ())
            else:
                shares = [[(k, s, (x, None)) for k, s, (x, _) in work[j::jobs]] for j in range(jobs)]
                done = joblib.Parallel(jobs)(joblib.delayed(self._solve_elsewhere)(share) for share in shares)
                solutions = tuple(self._adopted(done[k % jobs][k // jobs], s) for k, s in enumerate(samples))
                memories = (None,) * len(work)
            self._starts = [(self.point(s), memory) for s, memory in zip(solutions, memories, strict=True)]
            return list(solutions)

    def solve_at(self, k: int, sample: Sample, x: Array) -> Solution:
        """The solution that is already known to be at x."""
        with self._lock:
            return self._solve(k, sample, (x, None), mu=1e-8)[0]

    def point(self, solution: Solution) -> Array:
        """The user's numbers."""
        return solution.choices.coordinates.to_user(solution.x[: self.layout.size])

    def outputs(self, solutions: Sequence[Solution], batch: tuple[int, ...]) -> list[Array]:
        placements = {id(placement.variable): placement for placement in self.layout}
        points = [self.point(solution) for solution in solutions]
        return [np.reshape([placements[id(v)].read(x) for x in points], batch + v.shape) for v in self.variables]

    def gradients(
        self, solutions: Sequence[Solution], on: Sequence[Array], batch: tuple[int, ...], wanted: Sequence[bool]
    ) -> list[Array]:
        """For each `wanted` Parameter and each sample, the gradient of the outputs' inner product with `on`."""
        parameters = list(compress(self.parameters, wanted))
        rows = [np.reshape(g, (len(solutions), *v.shape)) for g, v in zip(on, self.variables, strict=True)]
        found = []
        for k, solution in enumerate(solutions):
            given = {id(variable): row[k] for variable, row in zip(self.variables, rows, strict=True)}
            try:
                with self._lock:
                    found.append(gradients(solution, partial(_given_or_zero, given), parameters))
            except DerivativeError as error:
                raise DerivativeError(f"Sample {k}: {error}") from None
        return [np.reshape([row[j] for row in found], batch + p.shape) for j, p in enumerate(parameters)]

    def samples(self, inputs: Sequence[Array], batch: tuple[int, ...]) -> list[Sample]:
        """The inputs in double precision, sample by sample."""
        pairs = zip(inputs, self.parameters, strict=True)
        rows = [
            np.broadcast_to(np.array(a, float), batch + p.shape).reshape(int(np.prod(batch)), *p.shape)
            for a, p in pairs
        ]
        return [list(sample) for sample in zip(*rows, strict=True)]

    def _solve(self, k: int, sample: Sample, start: Start, **changes: Any) -> tuple[Solution, Memory | None]:
        options, reason = replace(self.options, **changes), ""
        try:
            for parameter, value in zip(self.parameters, sample, strict=True):
                parameter.value = _admissible(parameter, value)
            for x, memory in [start] if start[0] is self._first or changes else [start, (self._first, None)]:
                with guarded(self._splits.constraints):
                    prepared = self._splits.get(choices_for(options))
                    prepared.memory = memory if memory and memory.scale.model is prepared.model else None
                    result = drained(
                        solve_from(self._splits, prepared, x, options, History(options, options.callback))
                    ).result
                if result.reason == INTERRUPTED:
                    raise KeyboardInterrupt
                if result.status == "optimal":
                    return result._solution, prepared.memory
                reason = f"it ended with the status {result.status}. {result.reason}"
        except ValueError as error:
            raise SolverError(f"Sample {k} failed: {error}") from error
        raise SolverError(f"Sample {k} failed: {reason}")

    def _solve_elsewhere(self, work: list[tuple[int, Sample, Start]]) -> list[Solution]:
        """In a worker, on a copy of its own, as the worker may be a thread. Its expressions are left behind."""
        own = copy(self)
        own.options = self.options
        solutions = (own._solve(*item)[0] for item in work)
        return [replace(solution, objective=None, constraints=[], setting=[], duals=[]) for solution in solutions]

    def _adopted(self, solution: Solution, sample: Sample) -> Solution:
        setting = [(p, _admissible(p, value)) for p, value in zip(self.parameters, sample, strict=True)]
        return replace(
            solution, objective=self._splits.objective, constraints=self._splits.constraints, setting=setting
        )


def _given_or_zero(given: dict[int, Array], variable: Any) -> Array:
    return given.get(id(variable), np.zeros(variable.shape))


def _admissible(parameter: Any, value: Array) -> Array:
    """Training keeps an input symmetric, or semidefinite, only to the rounding of single precision."""
    if parameter.ndim < 2 or not parameter.is_symmetric():
        return value
    value, sign = (value + value.mT) / 2, int(parameter.attributes["PSD"]) - int(parameter.attributes["NSD"])
    if sign and value.ndim == 2 and np.isfinite(value).all():
        values, Q = np.linalg.eigh(sign * value)
        if -SINGLE_ROUNDING * values[-1] <= values[0] < 0:
            return np.asarray(sign * (Q * np.maximum(values, 0.0)) @ Q.T)
    return np.asarray(value)
