"""`explain`: what a solve would do, without doing it."""

from __future__ import annotations

from typing import Any

from cvxcomp.driver.cache import Splits
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.history import History
from cvxcomp.driver.loop import Driver
from cvxcomp.driver.setup import Setup, choices_for
from cvxcomp.driver.solve import checked
from cvxcomp.lazy import cached_property
from cvxcomp.model.start import given_start
from cvxcomp.naming import listing
from cvxcomp.options import Options, parse
from cvxcomp.report.explanation import model_sections, plan_rows, theory_rows
from cvxcomp.report.text import Section, as_html, as_text
from cvxcomp.subproblem.choice import PROX
from cvxcomp.subproblem.statement import Statement


class Explanation:
    """The split of a problem. Print it, or leave it as the last line of a notebook cell."""

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._driver = Driver(*setup.start(setup.given), History(setup.options), [])
        setup.require_path()

    @cached_property
    def subproblem(self) -> Any:
        """The first subproblem as a `cp.Problem`, in the model's units. Its variable `d` is the step."""
        with guarded(self._setup.splits.constraints):
            self._setup.enter(self._driver)
            linearised = self._driver.run.solver.backend == PROX
            return Statement.of(self._driver.method.subproblem(), linearised).written()

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def _sections(self) -> list[Section]:
        run, options = self._driver.run, self._setup.options
        plan = plan_rows(run.model, options.algorithm, self._setup.plan.rows())
        with listing(self._setup.splits.constraints):
            sections = model_sections(run.model)
        return [*sections, ("Plan", plan), ("Theory", theory_rows(run.model, _covered(options), run.convex))]


def explain(problem: Any, **options: Any) -> Explanation:
    """Show how `solve` would split a problem into h, c and X, and which method it would choose.

    It takes the options of `solve`, and changes nothing. `.subproblem` is the convex problem of the
    first iteration, with its Parameters filled.

    >>> import cvxpy as cp
    >>> x = cp.Variable(2, name="x")
    >>> problem = cp.Problem(cp.Minimize(cp.norm1(cp.square(x) - 1)))
    >>> "l1 norm  2 nonlinear rows  x**2 - 1" in str(explain(problem))
    True
    >>> print(explain(problem, algorithm="prox-linear", scale=False).subproblem)
    minimize norm1(c + J @ d) + mu / 2 * sum_squares(d)
    """
    parsed = parse(options)
    splits = Splits(checked(problem).objective, problem.constraints)  # its own, so later solves leave it be
    with guarded(splits.constraints):
        prepared = splits.get(choices_for(parsed))
        return Explanation(Setup(splits, prepared, given_start(prepared.model.layout), parsed))


def _covered(options: Options) -> str | None:
    """The algorithm whose theory applies. A user's rule makes it another."""
    return options.algorithm if options.rule is None else None
