"""One local solve from one start: choose the parts, run the loop, and split again if that helps."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from cvxcomp.algorithm import presets
from cvxcomp.algorithm.history import Journal, LimitReached
from cvxcomp.algorithm.loop import run
from cvxcomp.algorithm.method import Method
from cvxcomp.algorithm.newton import Newton
from cvxcomp.algorithm.start import Start
from cvxcomp.algorithm.state import State
from cvxcomp.algorithm.verdicts import Verdict
from cvxcomp.cache import Memory, Prepared, Splits
from cvxcomp.convex import convex_solve
from cvxcomp.errors import SolverError
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.model.composite import Composite
from cvxcomp.model.convexity import convex_as_written
from cvxcomp.model.domains import with_closed_domain
from cvxcomp.model.scaling import Scale
from cvxcomp.model.split import Choices, require_symmetry
from cvxcomp.model.start import sampled_start, seeded_start
from cvxcomp.options import Options
from cvxcomp.outer.generic import Generic
from cvxcomp.repair import defined_nearby, defined_start
from cvxcomp.report.log import Log
from cvxcomp.result import Outcome, Result
from cvxcomp.subproblem.choice import PMM, PROX, Choice, choose, takes_all_cones
from cvxcomp.subproblem.solver import Solver

ATTEMPTS = 8  # other splits and other starts together
INTERRUPTED = "The run was interrupted; solve again to continue."


def choices_for(options: Options) -> Choices:
    return Choices(keep_convex=options.keep_convex or options.algorithm == "accelerated")


def choose_backend(model: Composite, options: Options) -> Choice:
    if options.algorithm == "pmm":
        return replace(choose(model, PMM, False, True), why="the algorithm is its own solver")
    # Under a named algorithm, a prox step in place of an exact least-squares term would be another method.
    linearised = not model.h.scalar.q.any()
    first_order = options.algorithm == "auto" or (options.algorithm in ("prox-linear", "gauss-newton") and linearised)
    return choose(model, options.solver, first_order, options.algorithm != "trust-region")


def prepare(
    splits: Splits, prepared: Prepared, given: Array, options: Options, journal: Journal
) -> tuple[State, Method, bool]:
    """The state and the method at the start, and whether they continue an earlier solve."""
    model, memory, rng = prepared.model, prepared.memory, np.random.default_rng(options.seed)
    x = seeded_start(model, given, rng)
    clipped = np.clip(model.padded(x), model.bounds.lower, model.bounds.upper)
    model.tape.keep_sides(None if np.isnan(given).any() else clipped)
    if any(isinstance(part, Generic) and not part.homogeneous for part in model.h.parts):
        x = defined_start(splits.get(Choices()).model, x, rng).x  # only the tape knows the domains
    point = defined_start(model, x, rng)
    require_symmetry(model, point.x)
    scaled = options.scale and options.algorithm != "accelerated"  # its constants are Euclidean
    if memory and not (options.warm_start and memory.scale.enabled == scaled and np.array_equal(memory.x, given)):
        memory = None
    solver = Solver(choose_backend(model, options), options.solver_opts, prepared.workspace)
    state = State(model, point, options, solver, journal, memory.scale if memory else Scale(model, point, scaled))
    preset = presets.PRESETS[options.algorithm]
    preset = presets.auto_with_prox if preset is presets.auto and solver.backend == PROX else preset
    method = preset(model, options, state.scale.typical_mu)
    if memory:
        state.y, state.nu = memory.y, memory.nu
    if isinstance(method, Newton):
        if memory:
            method.resume()
        elif not state.convex and _convex_beyond_h(splits, model):
            state.convex = True
            method.shortcut = None if model.affine or options.keep_convex else partial(convex_solve, splits)
    return state, method, memory is not None


def _convex_beyond_h(splits: Splits, model: Composite) -> bool:
    if not model.h.convex or model.kinks.linearised or model.tape.has_negative_side:
        return False
    return convex_as_written(splits.objective, splits.constraints)


def solve_from(splits: Splits, given: Array, options: Options, prepared: Prepared) -> Outcome:
    """Solve from an x that has NaN where the user gave no start."""
    log = Log() if options.verbose else None
    journal, choices, subproblems = Journal(options, log, options.callback), choices_for(options), 0
    x, reseeds, ended = given, _other_starts(prepared.model, given, options.seed), None
    for _ in range(ATTEMPTS):
        state, method, warm = prepare(splits, prepared, x, options, journal)
        prepared.memory = None
        if log:
            log.begin(state.model, options.algorithm, state.solver.choice)
        try:
            ended = state, _verdict(state, method, warm, bool(np.isnan(given).any()))
        except SolverError:
            if ended:  # a second attempt must not lose the first one's answer
                break
            if not _may_keep_convex(state, choices):
                raise
        finally:
            subproblems += state.solver.count
        x = state.point.x[: state.model.layout.size]
        if ended and not ended[1].stalled:
            break
        if refined := _refined(state, choices):
            choices, prepared = refined, splits.get(refined)
        elif ended and ended[1].status == "infeasible" and (other := next(reseeds, None)) is not None:
            x = other
        else:
            break
    assert ended is not None
    state, verdict = ended
    if verdict.status == "optimal":
        prepared.memory = Memory(x, state.certificate.y, state.nu, state.scale)
    outcome = _outcome(state, verdict, subproblems)
    if log:
        log.end(outcome.result)
    return outcome


def _verdict(state: State, method: Method, warm: bool, seeded: bool) -> Verdict:
    settings = state.settings
    # A convex model needs no projection before its one solve, unless a limit may end the run before that.
    direct = state.convex and isinstance(method, Newton) and settings.max_iter > 0 and settings.time_limit is None
    try:
        return run(state, method, Start(warm or direct, seeded, partial(defined_nearby, state.model, state.rng)))
    except (LimitReached, KeyboardInterrupt) as limit:
        if state.best is not state.point:
            state.jump(state.best, state.y)
        return Verdict("user_limit", str(limit) if isinstance(limit, LimitReached) else INTERRUPTED)


def _other_starts(model: Composite, given: Array, seed: int) -> Iterator[Array]:
    """Where the start was ours, a local minimum of the violation may be our doing."""
    if np.isnan(given).any():
        rng = np.random.default_rng(seed)
        for other in (-seeded_start(model, given, rng), sampled_start(model, np.ones(given.size), rng)):
            yield np.where(np.isnan(given), other, given)


def _may_keep_convex(state: State, choices: Choices) -> bool:
    """Whether the duality gap of the exact convex model could certify what singular slopes do not."""
    return state.convex and not (state.model.affine or choices.keep_convex) and takes_all_cones(state.solver.choice)


def _refined(state: State, choices: Choices) -> Choices | None:
    """Another split for a run that is stuck on a kink that pulls it in, or on the edge of a domain."""
    if _may_keep_convex(state, choices):
        return replace(choices, keep_convex=True)
    model, adjoints = state.model, state.point.trace.adjoints(state.y)
    pulling = {op.number: adjoints[model.tape.place(op)] > 0 for op in model.kinks.undecided}
    pulling = {number: entries for number, entries in pulling.items() if entries.any()}
    same = pulling.keys() == choices.exact_kinks.keys() and all(
        np.array_equal(entries, choices.exact_kinks[number]) for number, entries in pulling.items()
    )
    if not same:
        return replace(choices, exact_kinks=pulling)
    return replace(choices, domains=True) if not choices.domains and with_closed_domain(model.tape.ops) else None


def _outcome(state: State, verdict: Verdict, subproblems: int) -> Outcome:
    model, point, certificate, size = state.model, state.point, state.certificate, state.model.layout.size
    value = {"infeasible": np.inf, "unbounded": -np.inf}.get(verdict.status, point.objective)
    result = Result(
        status=verdict.status,
        reason=verdict.reason,
        value=model.sign * value + 0.0,
        point={placement.variable: placement.read(point.x) for placement in model.layout},
        iterations=state.journal.iterations,
        subproblems=subproblems,
        stationarity=certificate.stationarity,
        violation=largest(point.violations),
        penalty=state.penalty if model.penalised.any() else None,
        manifold=state.manifold,
        history=state.journal.rows,
        algorithm=state.settings.algorithm,
        solver=state.solver.backend,
        time=state.journal.elapsed,
    )
    duals = [(term.source, term.dual(certificate.y[term.rows])) for term in model.terms if term.dual]
    return Outcome(result, point.x[:size], state.scale.unit[:size], duals, state.feasible)
