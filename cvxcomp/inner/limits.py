"""Where a trace nears the limits of its functions: the edges of domains, poles, and flat tails."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxcomp.inner.graph import Op
from cvxcomp.inner.level import Batch
from cvxcomp.inner.rules import ENTR, RECIPROCAL, SATURATING, TAN, TUKEY, Unary
from cvxcomp.inner.tape import Tape, Trace
from cvxcomp.linalg.arrays import NO_VALUES, Array

FADED = 1e-7  # a second derivative below this is that of a tail


def edges(trace: Trace, with_entropy: bool) -> Iterator[tuple[slice, Array]]:
    """Places of v, and which way each moves off the edge of its domain: zero if it is not on one."""
    for k, batch in trace.tape.batches():
        if isinstance(batch.rule, Unary) and batch.rule.steep and (with_entropy or batch.rule is not ENTR):
            start = trace.tape.levels[k].place.start
            place = slice(start + batch.outputs.start, start + batch.outputs.stop)
            a = trace.arguments[k][batch.inputs]
            inward = 1.0 * (a == batch.rule.domain[0]) - (a == batch.rule.domain[1])
            yield place, inward * (batch.rule.trend.value or 1)


def saturated(trace: Trace, rows: Array) -> Array:
    """The entries of x that move an argument which lies in a tail, and on which some of `rows` depend."""
    tape, tails = trace.tape, []
    needed = np.zeros(tape.size)
    tape.output.absolute.add_adjoint(1.0 * rows, needed)
    for level, a, slopes in reversed(list(zip(tape.levels, trace.arguments, trace.slopes, strict=True))):
        w = level.backward(np.ones(slopes.size), needed[level.place] > 0)
        level.operator.absolute.add_adjoint(w, needed)
        tails.append(w * level.saturated(a, trace.v[level.place]))
    return trace.adjoints(np.zeros(rows.size), True, tails[::-1])[: tape.n] > 0


def poles(tape: Tape) -> list[tuple[int, Batch]]:
    """The batches whose functions are defined on both sides of a pole."""
    return [(k, batch) for k, batch in tape.batches() if batch.rule is RECIPROCAL or batch.rule is TAN]


def crosses_pole(origin: Trace, trace: Trace) -> bool:
    """Whether some argument lies on different sides of a pole at two points."""
    for k, batch in poles(origin.tape) if origin.tape.has_singularity else ():
        assert isinstance(batch.rule, Unary)
        was, now = (batch.rule.branch(point.arguments[k][batch.inputs]) for point in (origin, trace))
        if (was != now).any():
            return True
    return False


def crossing_arguments(origin: Trace, trace: Trace) -> tuple[Array, Array]:
    """The denominators that differ in sign at two points, at each.

    There are none if another kind of pole lies between too, or if only some entries of an array cross, as its entries
    then stand for many poles, and a run that goes among them seldom gets clear again.
    """
    found = [np.zeros((2, 0))]
    for k, batch in poles(origin.tape):
        assert isinstance(batch.rule, Unary)
        both = np.array([point.arguments[k][batch.inputs] for point in (origin, trace)])
        crossing = np.not_equal(*batch.rule.branch(both))
        by_op = np.split(crossing, np.cumsum([op.size for op in batch.ops])[:-1]) if crossing.any() else []
        if by_op and (batch.rule is not RECIPROCAL or any(part.any() != part.all() for part in by_op)):
            return NO_VALUES, NO_VALUES
        found.append(both[:, crossing])
    before, after = np.hstack(found)
    return before, after


def responsiveness(trace: Trace) -> float:
    """How many arguments of functions with flat tails are of about size one, where they tell the most."""
    sizes = [np.abs(trace.arguments[k][b.inputs]) for k, b in trace.tape.batches() if b.rule in SATURATING]
    return float(sum(np.nansum(a * np.exp(1 - a)) for a in sizes))


def faded(trace: Trace) -> int:
    """How many arguments lie where a function has all but reached an asymptote."""
    count = 0
    for k, batch in trace.tape.batches():
        if isinstance(batch.rule, Unary) and batch.rule in SATURATING and batch.rule is not TUKEY and batch.rule.second:
            a = trace.arguments[k][batch.inputs]
            count += int(np.sum((np.abs(batch.rule.second(a, batch.rule.value(a))) < FADED) & (np.abs(a) > 1)))
    return count


def culprit(trace: Trace) -> Op | None:
    """The first operation whose value, or else whose slope, is not finite."""
    for k, batch in trace.tape.batches():
        a = trace.arguments[k][batch.inputs]
        u = trace.v[trace.tape.levels[k].place][batch.outputs]
        bad = ~np.isfinite(u)
        if trace.finite:
            bad[batch.jacobian_pattern[0][~np.isfinite(batch.rule.slopes(a, u))]] = True
        if bad.any():
            return batch.owner(int(bad.argmax()))
    return None


def near_edge(trace: Trace, d: Array, poles_only: bool = False) -> Op | None:
    """An operation whose argument a move by d could take out of its domain, or to its pole."""
    moves = trace.tangents(d, True)[1]
    for k, batch in trace.tape.batches():
        if isinstance(batch.rule, Unary) and not (poles_only and batch.rule.closed):
            near = batch.rule.room(trace.arguments[k][batch.inputs]) <= moves[k][batch.inputs]
            if near.any():
                return batch.owner(int(near.argmax()))
    return None


def variation(trace: Trace, sizes: Array) -> Array:
    """|J| sizes, with no argument moving further than to its pole, beyond which a slope says nothing."""
    rooms = [level.room(a) for level, a in zip(trace.tape.levels, trace.arguments, strict=True)]
    return trace.tape.output.absolute.apply(trace.tangents(sizes, True, rooms)[0])
