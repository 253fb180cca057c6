"""One local solve from one start."""

from __future__ import annotations

from itertools import takewhile

import numpy as np

from cvxcomp.driver.attempts import End, best_end, next_start
from cvxcomp.driver.cache import Prepared, Splits
from cvxcomp.driver.finish import require_true_proxes, returned_point, with_exact_entries
from cvxcomp.driver.history import History, Rows
from cvxcomp.driver.loop import Driver, ending_of
from cvxcomp.driver.recentring import Move
from cvxcomp.driver.remedies import remedies
from cvxcomp.driver.review import Review
from cvxcomp.driver.setup import Setup
from cvxcomp.driver.simulation import as_simulated
from cvxcomp.driver.solution import Solution, current
from cvxcomp.driver.warm_start import Memory
from cvxcomp.errors import LimitReached, SolverError, Stalled
from cvxcomp.ingredients.iterate import Cause
from cvxcomp.ingredients.rules import GOOD, StepRule
from cvxcomp.linalg.arrays import Array, largest
from cvxcomp.optimality.status import SOLVED, Verdict
from cvxcomp.options import Options
from cvxcomp.report.log import Log
from cvxcomp.result import Outcome, Result, Row

INTERRUPTED = "The run was interrupted; solve again to continue."
MANY_TRIALS = 10  # rejected in a row: any sound rule has raised mu by then


def solve_from(
    splits: Splits, prepared: Prepared, given: Array, options: Options, history: History, move: Move | None = None
) -> Rows[Outcome]:
    """Solve from the user's numbers, which are NaN where there is no start. `move` gives them in other coordinates."""
    setup = Setup(splits, prepared, given, options)
    review = Review(setup)
    driver = Driver(*(setup.resume(move) if move else setup.start(given)), history, remedies(setup), review=review)
    history.describe(driver.run.model)
    setup.require_path()
    log = history.show = Log(driver.run.model, options.algorithm, setup.plan.rows()) if options.verbose else None
    require_true_proxes(driver.run.iterate.point)
    if options.time_limit:  # with no time at all, the start is still brought into X
        setup.tally.time_left, setup.tally.check_time = history.time_left, history.check_time
    try:
        run, verdict, cause = yield from _attempts(setup, driver)
    finally:
        setup.tally.stop_timing()
    driver.run, gave_up = run, cause not in (None, Cause.VERDICT) and verdict.status in ("user_limit", "infeasible")
    history.describe(run.model)
    if gave_up and options.rule is not None and (fault := _fault_of_rule(options.rule, history.rows)):
        verdict = Verdict("user_limit", fault)
    elif cause is Cause.SUBPROBLEM and verdict.status == "user_limit" and not history.iterations:
        raise SolverError(
            f"{' and '.join(run.solver.choice.backends)} could not solve the subproblem, even with a "
            "larger mu and more careful settings. Try another solver, or leave solver out."
        )
    if not history.rows:
        driver.record_start()
    require_true_proxes(run.iterate.point)
    if verdict.status != "optimal" and (name := run.model.tape.single_precision_function()):
        advice = f"The function {name} computes in single precision, which is too coarse; make it use float64."
        verdict = verdict._replace(reason=f"{advice} {verdict.reason}")
    if run.model.graph.equations:
        run.iterate, verdict = as_simulated(run, verdict)
    if verdict.status in SOLVED:
        run.iterate = with_exact_entries(run)
    outcome = outcome_of(driver, verdict, setup)
    if verdict.status == "optimal" and not setup.reformulated:
        size = run.model.layout.coordinates.sizes(run.scale.size(run.iterate.point.x)[: run.model.layout.size])
        residuals = run.iterate.residuals
        setup.plain.memory = Memory(outcome.x, size, residuals.y, residuals.pattern, run.merit.penalty, run.scale)
    if log:
        log.end(outcome.result)
    return outcome


def _attempts(setup: Setup, driver: Driver) -> Rows[End]:
    """Solve, and start again while there is a way to. Returns the end that is best."""
    ends: list[End] = []
    taken: list[str] = []
    try:
        setup.enter(driver)
        yield driver.record_start()
        while True:
            verdict = yield from driver.solve()
            if not (again := next_start(setup, end := End(driver.run, verdict, driver.ending.cause), taken)):
                break
            ends.append(end)
            taken.append(again[0])
            setup.restart(driver, again[1])
    except Stalled as stall:  # a solver that gives up outside the method's own steps
        driver.ending = ending_of(stall)
        end = End(driver.run, driver.verdict(), driver.ending.cause)
    except (LimitReached, KeyboardInterrupt) as limit:
        setup.tally.stop_timing()
        if (best := driver.incumbent.best(driver.run.merit, driver.run.iterate.y)) is not driver.run.iterate.point:
            driver.move_to(best, driver.run.iterate.y)
        end = End(driver.run, Verdict("user_limit", str(limit) if isinstance(limit, LimitReached) else INTERRUPTED))
        return end._replace(run=best_end([*ends, end]).run)
    return best_end([*ends, end])


def _fault_of_rule(rule: StepRule, rows: list[Row]) -> str | None:
    """The reason for a stall, if the trials since the last accepted one show that the user's rule caused it."""
    rejected, name = list(takewhile(lambda row: not row.accepted, reversed(rows))), type(rule).__name__
    opening = f"The step rule {name} rejected the last {len(rejected)} trials"
    if len(rejected) >= MANY_TRIALS and rejected[0].mu <= rejected[MANY_TRIALS - 1].mu:
        return f"{opening} without raising mu; make {name}.next_mu raise it after a rejection."
    if sum(row.ratio >= GOOD for row in rejected) > max(len(rejected) / 2, 1):
        return f"{opening}, though most gained what was predicted; check {name}.accepts."
    return None


def outcome_of(driver: Driver, verdict: Verdict, setup: Setup) -> Outcome:
    run, history = driver.run, driver.history
    model, (point, _, residuals, *_), size = run.model, run.iterate, run.model.layout.size
    x = returned_point(run.iterate, setup.plain.model, run.solver.orderings)
    value = {"infeasible": np.inf, "unbounded": -np.inf}.get(verdict.status, point.objective)
    result = Result(
        status=verdict.status,
        reason=verdict.reason,
        value=model.sign * value + 0.0,
        point={placement.variable: placement.read(x) for placement in model.layout},
        iterations=history.iterations,
        subproblems=run.solver.tally.solved,
        stationarity=residuals.stationarity,
        violation=largest(point.violations),
        penalty=run.merit.largest_weight if run.merit.constrained else None,
        manifold=history.manifold(residuals.pattern),
        history=history.rows,
        algorithm=history.settings.algorithm,
        solver=history.solver or run.solver.backend,
        time=history.elapsed,
        conflict=dict(verdict.conflict or {}) if verdict.status == "infeasible" else {},
    )
    result._subproblems = history.subproblems
    duals = [(term.source, term.dual(residuals.y[term.rows])) for term in model.terms if term.dual]
    result._solution = solution = Solution(
        setup.splits.objective, setup.splits.constraints, current(model.parameters), model.choices,
        point.x, residuals.y, run.scale.unit, run.merit.fixed, residuals, duals,
        (point.bare(), model.weights_trace), run.solver.orderings,
    )  # fmt: skip
    return Outcome(
        result,
        x,
        model.layout.coordinates.sizes((np.abs(point.x) + run.scale.unit)[:size]),
        duals,
        residuals.feasible,
        solution,
    )
