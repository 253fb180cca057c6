"""Moving a start to where the model is defined, and into X."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from cvxcomp.driver.history import History, drained
from cvxcomp.driver.loop import Driver, Remedy
from cvxcomp.driver.restoration import feasibility_restoration
from cvxcomp.errors import LimitReached, ModelError
from cvxcomp.ingredients.evaluation import Poles
from cvxcomp.ingredients.merit import Merit
from cvxcomp.ingredients.projection import project, project_inside, scaled_violation, slack_rows
from cvxcomp.ingredients.run import Run, first_multipliers
from cvxcomp.inner import limits
from cvxcomp.inner.form import Degree, Form
from cvxcomp.inner.graph import Op
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.methods import presets
from cvxcomp.methods.settings import Settings
from cvxcomp.model.composite import Composite
from cvxcomp.model.domains import domain_terms
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.model.terms import Role, Term
from cvxcomp.naming import quote
from cvxcomp.optimality.degenerate import usable
from cvxcomp.outer import piecewise
from cvxcomp.subproblem.choice import general_choice
from cvxcomp.subproblem.solver import Solver, Tally, Workspace

MARGINS = (1e-1, 1e-3, 1e-6, 1e-10)  # how far inside a domain to aim, until the constraints allow it
JITTERS = (1e-3, 1e-2, 0.1, 0.1, 1.0, 1.0, 1.0, 10.0, 10.0)  # of the start's size, against 0 / 0
SHRINKS = (0.1, 1e-2, 1e-4, 1e-8)  # of the start, against overflow
RESIDUE = 1e-8  # of a unit: what a projection leaves of a zero, which must not be taken for the variable's size
NESTING = 5  # rounds, as a domain can be judged only once those beneath it are met
REPAIR = Settings(max_iter=30)
REMEDIES = [Remedy("feasibility restoration", feasibility_restoration, uses=1, in_restoration=False)]


def defined_start(model: Composite, x: Array, seed: int) -> Point:
    """x if the model is differentiable there, else a nearby point where it is."""
    first = point = model.at(model.padded(x))
    on_edge = first.finite and first.trace.differentiable  # the constraints may hold it there
    for margin in MARGINS[: 2 if on_edge else None]:
        for _ in range(NESTING):
            if _defined(point):
                return point
            moved = _into_domains(model, point, margin)
            if moved is None:
                break
            point = model.at(moved)
    if on_edge:
        return point if _defined(point) else first
    size, rng = np.where(point.x == 0, 1.0, np.abs(np.nan_to_num(point.x))), np.random.default_rng(seed)
    nearby = [point.x + jitter * size * model.inward(point.x, rng.normal(size=model.n)) for jitter in JITTERS]
    tried = []
    for candidate in [point.x, *nearby[:4], *(shrink * point.x for shrink in SHRINKS), *nearby[4:]]:
        if _defined(trial := model.at(np.nan_to_num(candidate))):
            return trial
        tried.append(trial)
    culprit = limits.culprit(first.trace)
    source = (
        culprit.node if culprit else next(t.source for t in model.terms if not np.isfinite(first.values[t.rows]).all())
    )
    if culprit and (entry := _undefined_by_data(culprit, [first, *tried])) is not None:
        raise ModelError(
            f"Entry {entry} of {quote(source)} is undefined whatever the variables are, as the data make its argument "
            "zero. Leave such readings out of that term. A count of zero times the log of zero adds nothing to it."
        )
    raise ModelError(
        f"{quote(source)} is undefined or not differentiable at the start, and at every point tried nearby. "
        "Set the variables' .value to a point inside its domain."
    )


def _undefined_by_data(op: Op, points: list[Point]) -> int | None:
    """An entry of an operation that is undefined at all these points, at a zero that no kink explains."""
    if op.args[0].size != op.size or len({point.x.tobytes() for point in points}) < 2:
        return None
    traces = [point.trace for point in points]
    arguments = np.array([trace.argument(op) for trace in traces])
    undefined = ~np.isfinite([trace.v[trace.tape.place(op)] for trace in traces]).any(axis=0)
    zero = ((arguments == 0) | np.isnan(arguments)).all(axis=0) & (arguments[0] == 0)
    found = np.flatnonzero(undefined & zero)
    return int(found[0]) if found.size and not points[0].model.kinks.linearised + points[0].model.kinks.lifted else None


def projected_start(start: Point, scale: Scale, solver: Solver, tol: float, seeded: bool, seed: int) -> Point | None:
    """A point of X near the start, or None if the start is one, or none is found where the model is defined.

    A `seeded` start is ours, so its projection need not be the nearest point.
    """
    model = start.model
    if scaled_violation(start, model.exact, scale) <= 1e-3 * tol or not (
        point := project(start, model.exact, scale, solver)
    ):
        return None
    if not point.finite and model.tape.has_negative_side:
        model.tape.keep_sides(point.x)  # the start that counts is the projected one
        point = model.at(point.x)
    y = first_multipliers(start)
    if (slack_rows(start, scale) & ~slack_rows(point, scale)).any() and (seeded or not usable(point, y)):
        inside = project_inside(start, scale, solver)
        point = inside if inside and usable(inside, y) else point
    residue = (np.abs(point.x) <= RESIDUE * np.minimum(scale.unit, largest(point.x - start.x))) & (point.x != 0)
    if (residue := residue & (model.bounds.lower <= 0) & (model.bounds.upper >= 0)).any():
        cleaned = model.at(np.where(residue, 0.0, point.x))
        point = cleaned if usable(cleaned, y) else point
    if not usable(point, y):
        with suppress(ModelError):
            point = defined_start(model, point.x, seed)
    return point if point.differentiable else None


def _defined(point: Point) -> bool:
    return point.finite and usable(point, point.slopes)


def _into_domains(model: Composite, point: Point, margin: float) -> Array | None:
    """A point of X inside the domains of all operations whose arguments can be evaluated."""
    tape, v = model.tape, point.trace.v
    sides = {op for _, batch in tape.batches() if batch.side is not None and (batch.side > 0).all() for op in batch.ops}
    terms: list[Term] = []
    sound: set[int] = set()
    for op in tape.ops:
        if all(parent.number in sound for parent in op.parents):
            terms += domain_terms(op, margin, poles=op in sides) if op.degree == Degree.NONLINEAR else []
            sound |= {op.number} if np.isfinite(v[tape.place(op)]).all() else set()
    if not terms:
        return None
    for term in terms:
        term.role = Role.PENALISED
    nothing = Term(None, "smooth", Form.literal(0.0), partial(piecewise.linear, 1))
    exact = [replace(term) for term in model.terms if term.role is Role.EXACT and term.form.degree <= Degree.AFFINE]
    kinks = replace(model.kinks, terms=[], values=[], lifted=[], linearised=[], undecided=[])
    domains = Composite(model.graph, model.layout, [nothing, *exact, *terms], 1, kinks, [])
    start = domains.at(np.nan_to_num(point.x))
    if not (start.finite and start.trace.differentiable):
        return None
    solver, scale = Solver(general_choice(domains), {}, Workspace(), Tally()), Scale(domains, start, True)
    start = projected_start(start, scale, solver, REPAIR.tol, False, 0) or start
    run = Run(start, Merit(Scale(domains, start, True), None), solver, REPAIR.tol, False, Poles())
    history = History(REPAIR)
    history.describe(domains)
    try:
        verdict = drained(Driver(run, presets.sqp_alone(run, REPAIR), history, REMEDIES).solve())
    except LimitReached:
        return None
    x = run.iterate.point.x
    return x if verdict.status == "optimal" and not np.array_equal(x, point.x) else None
