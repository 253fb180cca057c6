"""What the PyTorch and JAX layers share: a private copy of a problem, solved and differentiated for a batch."""

from __future__ import annotations

import pickle
import threading
from collections import defaultdict
from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, NamedTuple

import cloudpickle
import cvxpy as cp
import joblib
import numpy as np

from cvxcomp.analysis.samples import Samples, alone, solution_of, stack_for, together
from cvxcomp.analysis.sensitivity import gradients
from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.solution import Setting, Solution, current
from cvxcomp.driver.solve import checked, warn
from cvxcomp.driver.warm_start import Memory
from cvxcomp.errors import AccuracyWarning, DerivativeError, DerivativeWarning, ModelError, OptionError, SolverError
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.layout import Layout, Placement, nodes
from cvxcomp.model.parameters import parameters_in
from cvxcomp.model.start import given_start
from cvxcomp.options import parse
from cvxcomp.stacked.gradients import gradients_together
from cvxcomp.stacked.method import Settled
from cvxcomp.stacked.model import Stack
from cvxcomp.stacked.step import put

SINGLE_ROUNDING = 1e-5  # of the largest eigenvalue: what sums in single precision can leave of a zero

FEWEST_TOGETHER = 3  # samples; for fewer, the usual driver is as quick
Sample = list[Array]  # a value for each Parameter of the layer
Start = tuple[Array, Memory | None]


class Found(NamedTuple):
    """A sample with its point in the user's numbers, which is NaN if it has failed for some `reason`."""

    sample: Sample
    x: Array
    solution: Solution | None = None  # if it was solved alone
    settled: tuple[Stack, Settled] | None = None  # if not
    memory: Memory | None = None
    reason: str = ""


class Batches:
    def __init__(self, problem: Any, parameters: Sequence[Any], variables: Sequence[Any], options: dict[str, Any]):
        failures = options.get("failures", "raise")
        if failures not in ("raise", "nan"):
            raise OptionError(f'failures must be "raise" or "nan", and is {failures!r}.')
        parsed, own = parse({name: value for name, value in options.items() if name != "failures"}), checked(problem)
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
        self.__setstate__(
            cloudpickle.dumps((own.objective, own.constraints, [*parameters], [*variables], parsed, failures))
        )
        self.options = parsed  # the user's own callback, and not a copy of it

    def __getstate__(self) -> bytes:
        return self._job

    def __setstate__(self, job: bytes) -> None:
        self._job, self._lock = job, threading.RLock()
        objective, constraints, self.parameters, self.variables, self.options, *failures = pickle.loads(job)
        self._raises = failures != ["nan"]  # a layer that an earlier release has stored has no such option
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

    def solve(self, samples: list[Sample]) -> list[Found]:
        """Each sample starts from the solution at its place in the last batch."""
        with self._lock, guarded(self._splits.constraints):
            known = self._starts if self.options.warm_start else []
            starts = [known[k] if k < len(known) else (self._first, None) for k in range(len(samples))]
            samples = [[*map(_admissible, self.parameters, sample)] for sample in samples]
            found = self._together(samples, starts)
            work = [(k, samples[k], starts[k]) for k in range(len(samples)) if k not in found]
            if (jobs := min(joblib.effective_n_jobs(self.options.n_jobs), len(work))) <= 1:
                found |= {k: self._alone(k, sample, start) for k, sample, start in work}
            else:
                shares = [[(k, s, (x, None)) for k, s, (x, _) in work[j::jobs]] for j in range(jobs)]
                for done in joblib.Parallel(jobs)(joblib.delayed(self._solve_elsewhere)(share) for share in shares):
                    found |= {k: self._adopted(one) for k, one in done.items()}
            ordered = [found[k] for k in range(len(samples))]
            self._starts = [(self._first, None) if one.reason else (one.x, one.memory) for one in ordered]
        if failed := [one.reason for one in ordered if one.reason]:
            warn(f"{failed[0]} In all, {len(failed)} of {len(samples)} give NaN and no gradient.", AccuracyWarning)
        return ordered

    def solve_at(self, k: int, sample: Sample, x: Array) -> Found:
        """The solution that is already known to be at x."""
        if np.isnan(x).any():
            return Found(sample, x, reason="It has failed before.")
        with self._lock, guarded(self._splits.constraints):
            return self._alone(k, [*map(_admissible, self.parameters, sample)], (x, None), mu=1e-8)

    def outputs(self, found: Sequence[Found], batch: tuple[int, ...]) -> list[Array]:
        points = np.reshape([one.x for one in found], (len(found), self.layout.size))
        return [placement.read_each(points).reshape(batch + placement.variable.shape) for placement in self._placements]

    def gradients(
        self, found: Sequence[Found], on: Sequence[Array], batch: tuple[int, ...], wanted: Sequence[bool]
    ) -> list[Array]:
        """For each `wanted` Parameter and each sample, the gradient of the outputs' inner product with `on`."""
        parameters = list(compress(self.parameters, wanted))
        rows = [np.reshape(g, (len(found), *v.shape)) for g, v in zip(on, self.variables, strict=True)]
        whole = [np.zeros((len(found), *parameter.shape)) for parameter in parameters]
        with self._lock:
            left = self._gradients_together(found, rows, wanted, whole)
            for k in (k for k in range(len(found)) if left[k] and not found[k].reason):
                given = {id(variable): row[k] for variable, row in zip(self.variables, rows, strict=True)}
                try:
                    own = gradients(self._solution(found[k]), partial(_given_or_zero, given), parameters)
                except DerivativeError as error:
                    if self._raises:
                        raise DerivativeError(f"Sample {k}: {error}") from None
                    warn(f"Sample {k} gives no gradient. {error}", DerivativeWarning)
                else:
                    put(whole, k, own)
        return [g.reshape(batch + parameter.shape) for g, parameter in zip(whole, parameters, strict=True)]

    def samples(self, inputs: Sequence[Array], batch: tuple[int, ...]) -> list[Sample]:
        """The inputs in double precision, sample by sample."""
        pairs = zip(inputs, self.parameters, strict=True)
        rows = [
            np.broadcast_to(np.array(a, float), batch + p.shape).reshape(int(np.prod(batch)), *p.shape)
            for a, p in pairs
        ]
        return [list(sample) for sample in zip(*rows, strict=True)]

    @property
    def _placements(self) -> list[Placement]:
        by_id = {id(placement.variable): placement for placement in self.layout}
        return [by_id[id(variable)] for variable in self.variables]

    def _stacked(self, samples: Sequence[Sample], starts: Sequence[Array]) -> Samples:
        return Samples(self.parameters, [*map(np.array, zip(*samples, strict=True))], np.array(starts))

    def _together(self, samples: list[Sample], starts: list[Start]) -> dict[int, Found]:
        """The samples that are settled without the usual driver."""
        if len(samples) < FEWEST_TOGETHER or self.options.verbose:
            return {}
        stacked = self._stacked(samples, [x for x, _ in starts])
        sound = np.setdiff1d(np.arange(len(samples)), [*stacked.faults()])
        if not (stack := stack_for(self._splits, stacked := stacked.of(sound), self.options)):
            return {}
        settled = together(stack, stacked, self.options)
        solved = ((int(sound[j]), settled.of(j)) for j in np.flatnonzero(settled.solved).tolist())
        return {k: Found(samples[k], one.x, settled=(stack, one)) for k, one in solved}

    def _gradients_together(
        self, found: Sequence[Found], on: list[Array], wanted: Sequence[bool], whole: list[Array]
    ) -> Array:
        """Fill in those of the settled samples. Returns which samples are left."""
        left, groups = np.ones(len(found), bool), defaultdict(list)
        for place, one in enumerate(found):
            if one.settled and not any(isinstance(p, cp.CallbackParam) for p in one.settled[0].model.parameters):
                groups[one.settled[0]].append((place, one.settled[1]))
        for stack, members in groups.items():
            for first in range(0, len(members), stack.chunk):
                places, ones = zip(*members[first : first + stack.chunk], strict=True)
                k, on_x = np.array(places), np.zeros((len(places), self.layout.size))
                for placement, rows in zip(self._placements, on, strict=True):
                    entries = rows[k].reshape(k.size, -1, order="F")[:, placement.rows] * placement.vals
                    np.add.at(on_x.T, placement.cols, entries.T)
                values = self._stacked([found[j].sample for j in k], []).values
                with guarded(self._splits.constraints):
                    own, sound = gradients_together(
                        stack, values, Settled(*map(np.array, zip(*ones, strict=True))), on_x
                    )
                put(whole, k[sound], [g[sound] for g in compress(own, wanted)])
                left[k[sound]] = False
        return left

    def _setting(self, sample: Sample) -> Setting:
        given = dict(zip(map(id, self.parameters), sample, strict=True))
        everything = current(parameters_in(self._splits.objective, *self._splits.constraints))
        return [(parameter, given.get(id(parameter), value)) for parameter, value in everything]

    def _solution(self, one: Found) -> Solution:
        if one.settled:
            return solution_of(self._splits, one.settled[1], self._setting(one.sample))[0]
        assert one.solution
        return one.solution

    def _alone(self, k: int, sample: Sample, start: Start, **changes: Any) -> Found:
        """From a warm start, and then from the first."""
        options, reason = replace(self.options, **changes), ""
        try:
            for parameter, value in zip(self.parameters, sample, strict=True):
                parameter.value = value
            for x, memory in [start] if start[0] is self._first or changes else [start, (self._first, None)]:
                result, memory = alone(self._splits, [], x, options, memory)
                if result.status == "optimal":
                    solution = result._solution
                    x = solution.choices.coordinates.to_user(solution.x[: self.layout.size])
                    return Found(sample, x, solution, memory=memory)
                reason = f"it ended with the status {result.status}. {result.reason}"
        except ValueError as error:
            if self._raises or isinstance(error, OptionError):
                raise SolverError(f"Sample {k} failed: {error}") from error
            reason = str(error)
        except SolverError as error:
            reason = str(error)
        if self._raises:
            raise SolverError(f"Sample {k} failed: {reason}")
        return Found(sample, np.full(self.layout.size, np.nan), reason=f"Sample {k} failed: {reason}")

    def _solve_elsewhere(self, work: list[tuple[int, Sample, Start]]) -> dict[int, Found]:
        """In a worker, on a copy of its own, as the worker may be a thread. Its expressions are left behind."""
        own = copy(self)
        own.options = self.options
        with guarded(own._splits.constraints):
            found = {k: own._alone(k, sample, start) for k, sample, start in work}
        for solution in (one.solution for one in found.values() if one.solution):
            solution.objective, solution.constraints, solution.setting, solution.duals = None, [], [], []
        return {k: one._replace(memory=None) for k, one in found.items()}

    def _adopted(self, one: Found) -> Found:
        if not one.solution:
            return one
        splits, setting = self._splits, list(zip(self.parameters, one.sample, strict=True))
        return one._replace(
            solution=replace(one.solution, objective=splits.objective, constraints=splits.constraints, setting=setting)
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
