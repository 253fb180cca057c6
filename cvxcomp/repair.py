"""Moving a start at which the model is undefined to a nearby point where it is defined."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from cvxcomp.algorithm.history import Journal, LimitReached
from cvxcomp.algorithm.loop import run
from cvxcomp.algorithm.presets import restoration
from cvxcomp.algorithm.settings import Settings
from cvxcomp.algorithm.start import Start
from cvxcomp.algorithm.state import State
from cvxcomp.algorithm.trial import usable
from cvxcomp.errors import ModelError, SolverError
from cvxcomp.inner import limits
from cvxcomp.inner.form import Degree, Form
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.composite import Composite
from cvxcomp.model.domains import domain_terms
from cvxcomp.model.point import Point
from cvxcomp.model.scaling import Scale
from cvxcomp.model.terms import Role, Term
from cvxcomp.naming import quote
from cvxcomp.outer import piecewise
from cvxcomp.subproblem.choice import general_choice
from cvxcomp.subproblem.solver import Solver, Workspace

MARGINS = (1e-1, 1e-3, 1e-6, 1e-10)  # how far inside a domain to aim, until the constraints allow it
JITTERS = (1e-3, 1e-2, 0.1, 0.1, 1.0, 1.0, 1.0, 10.0, 10.0)  # of the start's size, against 0 / 0
SHRINKS = (0.1, 1e-2, 1e-4, 1e-8)  # of the start, against overflow
NESTING = 5  # rounds, as a domain can be judged only once those beneath it are met
SETTINGS = Settings(max_iter=30)


def defined_start(model: Composite, x: Array, rng: np.random.Generator) -> Point:
    """x if the model is differentiable there, else a nearby point where it is."""
    first = point = model.at(model.padded(x))
    on_edge = first.finite and first.trace.differentiable  # the constraints may hold it there
    for margin in MARGINS[: 2 if on_edge else None]:
        for _ in range(NESTING):
            if _defined(model, point):
                return point
            moved = _into_domains(model, point, margin)
            if moved is None:
                break
            point = model.at(moved)
    if on_edge:
        return point if _defined(model, point) else first
    size = np.where(point.x == 0, 1.0, np.abs(np.nan_to_num(point.x)))
    nearby = [point.x + jitter * size * model.inward(point.x, rng.normal(size=model.n)) for jitter in JITTERS]
    for candidate in [point.x, *nearby[:4], *(shrink * point.x for shrink in SHRINKS), *nearby[4:]]:
        if _defined(model, trial := model.at(np.nan_to_num(candidate))):
            return trial
    culprit = limits.culprit(first.trace)
    source = (
        culprit.node if culprit else next(t.source for t in model.terms if not np.isfinite(first.values[t.rows]).all())
    )
    raise ModelError(
        f"{quote(source)} is undefined or not differentiable at the start, and at every point tried nearby. "
        "Set the variables' .value to a point inside its domain."
    )


def defined_nearby(model: Composite, rng: np.random.Generator, x: Array) -> Point | None:
    """The same, or None if there is no such point."""
    try:
        return defined_start(model, x, rng)
    except ModelError:
        return None


def _defined(model: Composite, point: Point) -> bool:
    return point.finite and usable(point, model.h.smooth_slope(point.c) * model.objective)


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
    solver = Solver(general_choice(domains), {}, Workspace())
    state = State(domains, start, SETTINGS, solver, Journal(SETTINGS, None, None), Scale(domains, start, True))
    try:
        verdict = run(state, restoration(domains, 1.0), Start())
    except (LimitReached, SolverError):
        return None
    return state.point.x if verdict.status == "optimal" and not np.array_equal(state.point.x, point.x) else None
