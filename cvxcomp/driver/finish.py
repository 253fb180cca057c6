"""The last touches to a solution: exact zeros and bounds, and arguments inside their domains."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from cvxcomp.ingredients.iterate import Iterate
from cvxcomp.ingredients.multipliers import least_change
from cvxcomp.ingredients.run import Run
from cvxcomp.inner import limits
from cvxcomp.inner.rules import Unary
from cvxcomp.inner.tape import Tape
from cvxcomp.linalg.arrays import EPS, Array, largest, scaled
from cvxcomp.linalg.kkt import Orderings
from cvxcomp.model.composite import Composite
from cvxcomp.model.domains import is_affine_entropy, with_closed_domain
from cvxcomp.model.point import Point
from cvxcomp.outer.folded import Folded
from cvxcomp.outer.norm2 import Norm2
from cvxcomp.outer.proximable import Proximable

UNSEEN = 1e-13  # of a variable's size: a change that no residual can notice
INSIDE = 4 * EPS  # of an argument's terms: summed in any order, it then stays inside its domain
NUDGES = 4  # Gauss-Newton steps


def with_exact_entries(run: Run) -> Iterate:
    """The iterate, with each entry that its manifold holds at a kink or a bound exactly there."""
    iterate, x = run.iterate, run.iterate.point.x.copy()
    for entries, values in _held_entries(run.model, iterate.residuals.pattern == 0):
        x[entries] = values
    change = largest((x - iterate.point.x) / run.scale.size(x))
    if change <= UNSEEN:
        return iterate._replace(point=Point(run.model, x, iterate.point.trace)) if change else iterate
    if not (point := run.model.at(x)).differentiable:
        return iterate
    exact = run.iterate_at(point, iterate.y, iterate.step)
    new, old = exact.residuals, iterate.residuals
    as_good = new.error <= max(old.error, run.tol / 2) and new.infeasibility <= max(2 * old.infeasibility, UNSEEN)
    return exact if as_good else iterate


def returned_point(iterate: Iterate, plain: Composite, orderings: Orderings) -> Array:
    """The user's numbers. If rounding takes them off a kink, or out of bounds or domains, they are put back."""
    point, layout = iterate.point, iterate.point.model.layout
    x = layout.to_user(inside_domains(point, orderings))
    if not (layout.coordinates.moved or point.model.choices.keep_convex) or not point.finite:
        return x
    rounding, x = layout.coordinates.rounding(point.x[: layout.size]), plain.padded(x)
    for entries, values in _held_entries(plain, iterate.residuals.pattern == 0) if plain.m == point.model.m else ():
        near = np.abs(x[entries] - values) <= np.append(rounding, np.zeros(x.size - rounding.size))[entries]
        x[entries[near]] = values[near]
    users = plain.at(x)
    return inside_domains(users, orderings, always=True)[: layout.size]


def require_true_proxes(point: Point) -> None:
    for rows, part in point.model.h if point.model.h.prox_only else ():
        if isinstance(part, Proximable) and point.trace.finite:
            part.function.require_true_prox(point.c[rows].reshape(part.shape, order="F"))


def inside_domains(point: Point, orderings: Orderings, always: bool = False) -> Array:
    """x, moved by rounding errors until no argument lies outside its domain, however CVXPY sums it."""
    model, x = point.model, point.x
    ops = with_closed_domain(model.tape.ops)
    if not ops or not (
        always
        or model.holds_domains
        or any(map(is_affine_entropy, ops))
        or limits.near_edge(point.trace, INSIDE * np.abs(x))
    ):
        return x
    slacks = {int(slack.variable.cols[0]): slack.value for slack in model.graph.slacks if slack.tied}
    forms = [slacks.get(int(op.args[0].slots[0]), op.args[0]) for op in ops]
    domains = np.array([op.rule.domain for op in ops if isinstance(op.rule, Unary)])
    tape, (lower, upper) = Tape(model.graph, forms), domains.repeat([form.size for form in forms], axis=0).T
    for _ in range(NUDGES):
        trace = tape.at(x)
        margin = INSIDE * trace.magnitude
        rows = np.flatnonzero((trace.value < lower + margin) | (trace.value > upper - margin))
        if not rows.size or not trace.differentiable:
            break
        miss = (np.clip(trace.value, lower + 2 * margin, upper - 2 * margin) - trace.value)[rows]
        free = np.abs(x) * (x > model.bounds.lower) * (x < model.bounds.upper) * (np.arange(x.size) < model.layout.size)
        sizes = trace.push(free, True)[rows]
        sizes[sizes == 0] = np.inf
        x = x + free * least_change(scaled(trace.jacobian[rows], 1 / sizes, free), 0 * x, miss / sizes, orderings)[0]
    return x


def _held_entries(model: Composite, active: Array) -> Iterator[tuple[Array, Array]]:
    """Entries of x with the values that active rows give them. Bounds come last, and so prevail."""
    zero = model.scalar & ~model.smooth
    for block, part in model.h:
        zero[block] |= isinstance(part, Folded | Norm2)
    for term in model.kinks.terms:  # |a| <= t, where both are zero
        reading, form = term.readings[0], term.form
        if reading.noun in ("zero", "at the kink") and reading.index is not None and not form.blocks:
            index, own = reading.index, model.tape.position[form.cols] < model.unknowns
            loose = np.bincount(index[(index >= 0) & ~active[term.rows]], minlength=index.max() + 1)
            alone = np.bincount(form.rows, np.where(model.tape.position[form.cols] < model.n, own, 2), form.size) == 1
            keep = own & (alone & (index >= 0) & (loose[index] == 0))[form.rows]
            yield model.tape.position[form.cols[keep]], 0.0 - form.offset[form.rows[keep]] / form.vals[keep]
    rows, entries, _ = model.plain
    for mine in (~model.exact, model.exact):
        keep = (active & zero & mine)[rows]
        yield entries[keep], model.roots[keep]
