"""The ways to start again, in order, and the choice among the ends that they lead to."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cvxcomp.barrier.phase_one import KEEPINGS
from cvxcomp.driver.setup import Setup, Start
from cvxcomp.ingredients.iterate import Cause, Iterate
from cvxcomp.ingredients.run import Run
from cvxcomp.inner import limits
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.methods.plan import Kind, obstacle_to_path
from cvxcomp.model.composite import Composite
from cvxcomp.model.start import SEEDED_RANGE, sampled_start, seeded_start
from cvxcomp.optimality.status import Verdict

CLEARLY_BETTER = 1e-6  # relative: by less, an attempt that failed does not displace a later one
DECADES, MOST_RATES = 10.0 ** np.arange(-8, 9), 12  # the factors tried on a variable in a tail, and on how many
ON_ZERO = 1e-4  # of its size: an entry this near to zero or to a bound counts as on it


class End(NamedTuple):
    """How an attempt has ended."""

    run: Run
    verdict: Verdict
    cause: Cause | None = None


class Way(NamedTuple):
    """`start` is told how often this way has been taken, and returns None where it does not apply."""

    name: str
    start: Callable[[Setup, End, int], Start | None]
    uses: int = 1


def margins(setup: Setup, end: End, used: int) -> Start | None:
    """Phase one has not led inside the matrix inequalities, so it keeps the others in another way."""
    outside = setup.traits.bilinear and setup.plan.first is Kind.PATH and not end.run.iterate.residuals.feasible
    return Start(setup.given, keeping=used + 1) if outside else None


def off_the_flat(setup: Setup, end: End, used: int) -> Start | None:
    """A product is flat where its factors are zero, so entries on zero or on a bound move inside by up to a unit."""
    run, x = end.run, end.run.iterate.point.x
    lower, upper = run.model.bounds.lower, run.model.bounds.upper
    flat = np.minimum(np.abs(x), np.minimum(x - lower, upper - x)) <= ON_ZERO * run.scale.size(x)
    if end.verdict.status != "infeasible" or run.convex or end.cause is Cause.TRAP or not flat.any():
        return None
    shares = np.random.default_rng(setup.options.seed).uniform(*SEEDED_RANGE, x.size)
    move = shares * np.minimum(np.maximum(run.scale.unit, 1.0), (upper - lower) / 2)
    return setup.attempt._replace(x=run.model.layout.to_user(x + flat * np.where(upper - x <= move, -move, move)))


def leaving_the_tail(setup: Setup, end: End, used: int) -> Start | None:
    """A rate or a width that is wrong by powers of ten puts the arguments of exp and its kin where they are flat."""
    model, (point, y, *_) = end.run.model, end.run.iterate
    if end.verdict.status != "user_limit" or not point.trace.in_tail or model.tape.has_black_box:
        return None
    start = model.padded(model.layout.coordinates.from_user(setup.first_start))
    faded = np.flatnonzero(limits.saturated(point.trace, y != 0)[: model.layout.size])[:MOST_RATES]
    candidates = (np.where(np.arange(x.size) == j, x * t, x) for x in (start, point.x) for j in faded for t in DECADES)
    points = (candidate for candidate in map(model.at, candidates) if candidate.differentiable)
    best = max(points, key=lambda candidate: limits.responsiveness(candidate.trace), default=point)
    if limits.responsiveness(best.trace) <= 2 * limits.responsiveness(point.trace):
        return None
    return setup.attempt._replace(x=model.layout.to_user(best.x))


def pole_crossing(setup: Setup, end: End, used: int) -> Start | None:
    """This side of the poles has shown no solution, so steps may cross them."""
    if not end.run.poles.refused:
        return None
    return Start(setup.first_start, crosses_poles=True)


def other_method(setup: Setup, end: End, used: int) -> Start | None:
    """SQP and the barrier path fail on different models, so the one that did not go first gets the start."""
    model, first = end.run.model, setup.plan.first
    if first is None or model.affine or obstacle_to_path(setup.traits, setup.options):
        return None
    return None if model.unconstrained and first is not Kind.PATH else Start(setup.first_start, swapped=True)


def new_start(setup: Setup, end: End, used: int) -> Start | None:
    """Where the start was ours, or was zero, a local minimum of the violation may be no fault of the model."""
    starts = _other_starts(setup.plain.model, setup.given, setup.options.seed)
    if end.verdict.status != "infeasible" or used >= len(starts):
        return None
    return Start(starts[used], swapped=setup.attempt.swapped)


WAYS = [
    Way("margins", margins, uses=len(KEEPINGS) - 1),
    Way("off the flat", off_the_flat),
    Way("leaving the tail", leaving_the_tail, uses=2),
    Way("pole crossing", pole_crossing),
    Way("other method", other_method),
    Way("new start", new_start, uses=2),
]


def next_start(setup: Setup, end: End, taken: list[str]) -> tuple[str, Start] | None:
    """The first way that applies, after those that have been `taken`."""
    if end.verdict.final or end.verdict.status == "optimal_inaccurate" or end.cause is Cause.PATH_END:
        return None
    for way in WAYS:
        if (used := taken.count(way.name)) < way.uses and (start := way.start(setup, end, used)):
            return way.name, start
    return None


def best_end(ends: Sequence[End]) -> End:
    """A tie goes to the latest, but `infeasible` beats `user_limit` at a comparable violation."""
    best = ends[-1]
    for end in reversed(ends[:-1]):
        own, least = (largest(run.iterate.point.violations) for run in (end.run, best.run))
        explains = end.verdict.status == "infeasible" and best.verdict.status == "user_limit" and own < 2 * least
        best = end if explains or _better(end.run.iterate, best.run.iterate) else best
    return best


def _better(first: Iterate, second: Iterate) -> bool:
    if first.residuals.feasible != second.residuals.feasible:
        return first.residuals.feasible
    a, b = (it.point.objective if first.residuals.feasible else largest(it.point.violations) for it in (first, second))
    return a < b - CLEARLY_BETTER * abs(b)


def _other_starts(model: Composite, given: Array, seed: int) -> list[Array]:
    """Starts that differ in the entries that the user left open, or else in those that are zero."""
    if (unset := np.isnan(given)).any():
        first = np.where(unset, -seeded_start(model, given, seed), given)
    elif (unset := given == 0).any():
        first = seeded_start(model, np.where(unset, np.nan, given), seed)
    else:
        return []
    return [first, np.where(unset, sampled_start(model, np.ones(given.size), np.random.default_rng(seed)), given)]
