"""Work on one problem, spread through joblib."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import cloudpickle
import joblib

from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.model.layout import nodes
from cvxcomp.model.parameters import parameters_in
from cvxcomp.result import Result


def workers(n_jobs: int | None) -> int:
    """How many there are. On a Dask cluster, all take part unless the user says otherwise."""
    return int(joblib.effective_n_jobs(-1 if n_jobs is None and _on_cluster() else n_jobs))


def _on_cluster() -> bool:
    return "Dask" in type(joblib.parallel.get_active_backend()[0]).__name__


def spread(
    splits: Splits, work: Callable[..., Any], shared: Any, tasks: Iterable[Any], n_jobs: int | None
) -> Iterator[Any]:
    """work(splits, shared, task) for each task, in order. `shared` and the answers may hold the model's expressions."""
    if workers(n_jobs) == 1 and not _on_cluster():
        yield from (work(splits, shared, task) for task in tasks)
        return
    job, known = cloudpickle.dumps((splits.objective, splits.constraints, shared)), _known(splits)
    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # a back end that cannot yield results one by one
        parallel = joblib.Parallel(n_jobs)
    for packed in parallel(joblib.delayed(_elsewhere)(job, work, task) for task in tasks):
        unpickler = _Unpickler(io.BytesIO(packed))
        unpickler.known = known
        yield unpickler.load()


def _elsewhere(job: bytes, work: Callable[..., Any], task: Any) -> bytes:
    """CVXPY's ids are per process, so expressions go back as their places in the model."""
    objective, constraints, shared = pickle.loads(job)
    splits, buffer = Splits(objective, constraints), io.BytesIO()
    with guarded(constraints):
        answer = work(splits, shared, task)
    pickler = _Pickler(buffer)
    pickler.places = {id(node): place for place, node in enumerate(_known(splits))}
    pickler.dump(RuntimeError(f"{type(answer).__name__}: {answer}") if _unpicklable(answer) else answer)
    return buffer.getvalue()


def _unpicklable(answer: Any) -> bool:
    try:
        return isinstance(answer, Exception) and pickle.loads(pickle.dumps(answer)) is None
    except Exception:
        return True


def _known(splits: Splits) -> list[Any]:
    roots = [splits.objective, *splits.constraints, *(getattr(c, "_expr", c) for c in splits.constraints)]
    return [*nodes(*roots), *parameters_in(*roots)]


class _Pickler(pickle.Pickler):
    places: dict[int, int]

    def persistent_id(self, obj: Any) -> int | None:
        return self.places.get(id(obj))

    def reducer_override(self, obj: Any) -> Any:
        """A result keeps its model here, which a user's pickle leaves behind."""
        return (object.__new__, (Result,), obj.__dict__) if isinstance(obj, Result) else NotImplemented


class _Unpickler(pickle.Unpickler):
    known: list[Any]

    def persistent_load(self, pid: int) -> Any:
        return self.known[pid]
