"""The noise that Python functions bring into a trace, and the price of their slopes."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from cvxcomp.inner.blackbox import BlackBox
from cvxcomp.inner.tape import Tape, Trace
from cvxcomp.linalg.arrays import Array, largest


def noisiest(tape: Tape) -> BlackBox | None:
    return max((box for _, _, box in tape.black_boxes if box.noise), key=lambda box: box.noise, default=None)


def in_outputs(trace: Trace) -> Array:
    """About how much noise each output has."""
    tape, noise = trace.tape, np.zeros(trace.tape.size)
    for k, level in enumerate(tape.levels):
        noise[level.place] = level.forward(np.abs(trace.slopes[k]), level.operator.absolute.apply(noise))
        for batch, box in ((batch, box) for depth, batch, box in tape.black_boxes if depth == k):
            noise[level.place][batch.outputs] += box.noise * largest(trace.v[level.place][batch.outputs])
    return tape.output.absolute.apply(noise)


def measure(origin: Trace, end: Trace) -> bool:
    """Whether some function shows more noise between two points than was known."""
    pairs = (
        (box, origin.arguments[k][batch.inputs], end.arguments[k][batch.inputs])
        for k, batch, box in origin.tape.black_boxes
    )
    return any([box.measure_noise(a, b) for box, a, b in pairs])  # noqa: C419


@contextmanager
def rough_slopes(tape: Tape, wanted: bool) -> Iterator[None]:
    """Within this, differences are one-sided."""
    for _, _, box in tape.black_boxes:
        box.rough = wanted
    try:
        yield
    finally:
        for _, _, box in tape.black_boxes:
            box.rough = False
