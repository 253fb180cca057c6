"""Process-wide settings that a solve needs, held for as long as any thread is solving."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from cvxcomp.errors import ModelError
from cvxcomp.naming import listing

LARGEST_KEPT_BYTES = 31 << 20  # just under the most that glibc adapts to
INTERNAL_MODULES = r"(cvxcomp|cvxpy|osqp|scs|clarabel)(\.|$)"


class Shared:
    """A context that the first thread to arrive enters, and the last to leave exits."""

    def __init__(self, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._make, self._lock, self._users, self._stack = make, threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._make())
            self._users += 1

    def __exit__(self, *details: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@contextmanager
def _without_internal_warnings() -> Iterator[None]:
    warnings.filterwarnings("ignore", module=INTERNAL_MODULES)
    filters: Any = warnings.filters
    ours = filters[0]
    try:
        yield
    finally:
        if ours in filters:
            filters.remove(ours)


@cache
def _controller() -> Any:
    return ThreadpoolController()  # finding the libraries takes milliseconds


@cache
def _keep_freed_memory() -> None:
    """Once glibc has freed a block this large it stops returning smaller ones to the system.

    Otherwise each temporary matrix is paged in anew, which can cost more than computing it.
    """
    np.empty(LARGEST_KEPT_BYTES, np.uint8)


QUIET = Shared(_without_internal_warnings)
# Threaded BLAS can be 50 times slower on many small factorisations when a core is busy.
ONE_THREAD = Shared(lambda: _controller().limit(limits=1, user_api="blas"))


@contextmanager
def guarded(constraints: Sequence[Any] = ()) -> Iterator[None]:
    """Overflow and NaN at a trial point are expected, and are dealt with where they arise.

    Messages name the `constraints` by their places.
    """
    _keep_freed_memory()
    with QUIET, ONE_THREAD, np.errstate(all="ignore"), listing(constraints):
        try:
            yield
        except MemoryError as error:
            raise ModelError(
                f"The model does not fit in memory: {error}. Make it smaller, or its data sparse."
            ) from error
