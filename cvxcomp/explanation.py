"""`explain`: what a solve would do, without doing it."""

from __future__ import annotations

from typing import Any

import numpy as np

from cvxcomp.algorithm.descent import Descent
from cvxcomp.algorithm.history import Journal
from cvxcomp.algorithm.method import Method
from cvxcomp.algorithm.proximal import Proximal
from cvxcomp.algorithm.state import State
from cvxcomp.cache import Splits
from cvxcomp.driver import checked
from cvxcomp.guards import guarded
from cvxcomp.lazy import cached_property
from cvxcomp.local import choices_for, prepare
from cvxcomp.model.start import given_start
from cvxcomp.options import parse
from cvxcomp.report.explanation import model_sections, theory_rows
from cvxcomp.report.text import Section, as_html, as_text
from cvxcomp.subproblem.choice import program_class
from cvxcomp.subproblem.conic import Conic
from cvxcomp.subproblem.problem import Frame


class Explanation:
    """The split of a problem. Print it, or leave it as the last line of a notebook cell."""

    def __init__(self, state: State, method: Method) -> None:
        self._state, self._method = state, method

    @cached_property
    def subproblem(self) -> Any:
        """The first subproblem as a `cp.Problem`, in the model's units. Its variable `d` is the step."""
        state, method = self._state, self._method
        with guarded():
            problem = state.subproblem(state.scale.typical_mu)
            if isinstance(method, Descent):
                method.prepare(state)
                problem = method.convex_problem(state)
            frame = Frame(state.model, state.point, np.ones(state.model.n), np.ones(state.model.m))
            frame.shift = np.zeros(state.model.m), frame.shift[1]
            standard = problem.in_frame(frame, 1.0, fixed=True)
            return Conic().formulate(standard.absorbed()[0] if problem.leans else standard).problem

    def __repr__(self) -> str:
        return as_text(self._sections())

    def _repr_html_(self) -> str:
        return as_html(self._sections())

    def _sections(self) -> list[Section]:
        state = self._state
        model, algorithm, choice = state.model, state.settings.algorithm, state.solver.choice
        size = f"{model.n} variables and {model.m} rows of c"
        plan = [
            ("subproblem", f"{program_class(model, algorithm != 'trust-region')} with {size}"),
            ("algorithm", f"{algorithm}: {self._why() if algorithm == 'auto' else 'you asked for it'}"),
            ("back end", f"{choice.backends[0]}: {choice.why}"),
        ]
        return [
            *model_sections(model),
            ("Plan", plan),
            ("Theory", theory_rows(model, algorithm, state.convex)),
        ]

    def _why(self) -> str:
        model = self._state.model
        if isinstance(self._method, Proximal):
            return "working sets or spectral prox steps, since no Jacobian is needed"
        polish = ", then Newton steps on the manifold" if model.h.catalogued else ""
        if self._state.convex:
            return f"one convex solve{polish}, since the model is convex as written"
        curvature = (
            "the exact Hessian" if model.tape.exact_hessian and self._state.settings.hessian != "bfgs" else "BFGS"
        )
        return f"SQP steps with {curvature}{polish}, since the model is not convex as written"


def explain(problem: Any, **options: Any) -> Explanation:
    """Show how `solve` would split a problem into h, c and X, and which method it would choose.

    It takes the options of `solve`, and changes nothing. `.subproblem` is the convex problem of the
    first iteration, with its Parameters filled.

    >>> import cvxpy as cp
    >>> x = cp.Variable(2, name="x")
    >>> explanation = explain(cp.Problem(cp.Minimize(cp.norm1(cp.square(x) - 1))))
    >>> "l1 norm  2 nonlinear rows  x**2 - 1" in str(explanation), explanation.subproblem.is_dpp()
    (True, True)
    """
    parsed = parse(options)
    splits = Splits(checked(problem).objective, problem.constraints)  # its own, so later solves leave it be
    with guarded():
        prepared = splits.get(choices_for(parsed))
        state, method, _ = prepare(splits, prepared, given_start(prepared.model), parsed, Journal(parsed, None, None))
    return Explanation(state, method)
