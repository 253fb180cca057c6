"""Keeping a compiled solver quiet, and able to stop."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any


class Watch:
    """Ends a solve of Clarabel's at Ctrl-C, which then waits in `interrupt`."""

    def __init__(self) -> None:
        self.interrupt: BaseException | None = None

    def callback(self) -> Callable[[Any], bool]:
        """A signal's handler raises as soon as Python runs again. Only a generator is inside its `try` by then."""
        answers = self._answers()
        next(answers)
        return answers.send

    def _answers(self) -> Generator[bool, Any, None]:
        try:
            while True:
                yield False
        except GeneratorExit:
            raise
        except BaseException as interrupt:
            self.interrupt = interrupt
        while True:
            yield True


class Muted:
    """Stands for a stream, and drops what some threads write. OSQP and SCS report failures even when told not to."""

    def __init__(self, stream: Any) -> None:
        self.stream, self.threads = stream, set[int]()

    def write(self, text: str) -> int:
        return len(text) if threading.get_ident() in self.threads else int(self.stream.write(text) or 0)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)


_LOCK = threading.Lock()


@contextmanager
def silenced() -> Iterator[None]:
    """Within it, what this thread prints is dropped."""
    with _LOCK:
        muted = sys.stdout = sys.stdout if isinstance(sys.stdout, Muted) else Muted(sys.stdout)
        muted.threads.add(threading.get_ident())
    try:
        yield
    finally:
        with _LOCK:
            muted.threads.discard(threading.get_ident())
            if sys.stdout is muted and not muted.threads:
                sys.stdout = muted.stream
