"""Which back end answers the subproblem, and why."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from cvxcomp.errors import UnsuitableSolverError
from cvxcomp.inner.dense_chain import DenseChain
from cvxcomp.model.composite import Composite
from cvxcomp.model.terms import Term
from cvxcomp.naming import quote
from cvxcomp.subproblem import interior, prox
from cvxcomp.subproblem.active_set import ROTATED_ENTRIES
from cvxcomp.subproblem.conic import COMPILING

PROX, PMM, INTERIOR = "prox", "pmm", "interior"
OWN = (PROX, PMM, INTERIOR)
PROGRAMS = ["LP", "QP", "SOCP", "SDP", "conic"]
PMM_FROM = 20_000  # entries of the Jacobian; below this, compiled code wins over a better method
PROX_FROM = 200  # variables; with fewer, one factorisation costs less than a dozen prox steps


@dataclass(frozen=True)
class Choice:
    """The back ends to try in turn. If the user named one, it stands alone."""

    backends: tuple[str, ...]
    why: str
    automatic: bool = True


def takes_all_cones(choice: Choice) -> bool:
    """Whether any convex expression may be handed to the solver."""
    return choice.automatic or choice.backends[0] in (cp.CLARABEL, cp.SCS)


def program_class(model: Composite, quadratic: bool) -> str:
    """The least class of convex program that holds the subproblem."""
    programs = [part.program for part in model.h.parts] + ["QP"] * quadratic
    return max(programs, key=PROGRAMS.index)


def choose(model: Composite, solver: str | None, first_order: bool, quadratic: bool) -> Choice:
    """`first_order` says whether the algorithm can take prox steps, `quadratic` whether it has a proximal term."""
    if solver is not None:
        _check(model, solver, quadratic)
        return Choice((solver,), "you asked for it", automatic=False)
    if first_order and (why := _reason_for_prox(model)):
        return Choice((PROX,), why)
    return general_choice(model)


def general_choice(model: Composite) -> Choice:
    """The choice among the back ends that solve the subproblem whole."""
    if not model.h.catalogued:
        return Choice((cp.CLARABEL, cp.SCS), "a generic term has no prox, so it needs a conic solver")
    if all(interior.serves(part) or not part.convex for part in model.h.parts):
        return Choice((INTERIOR, cp.CLARABEL, cp.OSQP), "h is piecewise linear-quadratic")
    if model.m * model.n < PMM_FROM:
        return Choice((cp.CLARABEL, cp.SCS), "h has cones, and the subproblem is small")
    if isinstance(model.tape.chain, DenseChain) and _pmm_obstacle(model) is None:
        return Choice((PMM, cp.CLARABEL, cp.SCS), "h has cones and a prox, and the Jacobian is dense")
    return Choice((cp.CLARABEL, cp.SCS), "h has cones, and the Jacobian is sparse")


def _reason_for_prox(model: Composite) -> str | None:
    if model.n < PROX_FROM or model.smooth.all() or prox.obstacle(model) is not None:
        return None
    if any(part.program == "SDP" for part in model.h.parts):
        return "the spectral term is of the variables themselves, so its prox is one decomposition"
    if model.tape.has_dense_data and (model.objective & ~model.smooth).any():
        return "the nonsmooth terms are of the variables themselves, and the data are dense"
    return None


def _pmm_obstacle(model: Composite) -> Term | None:
    def too_large(term: Term) -> bool:
        return model.part_of(term).program == "SDP" and term.form.size * model.n > 10 * ROTATED_ENTRIES

    return next((t for t in model.terms if not model.part_of(t).catalogued or too_large(t)), None)


def _check(model: Composite, solver: str, quadratic: bool) -> None:
    if solver == PROX:
        term, lacks = prox.obstacle(model), "is not a prox-friendly term of variables that no other term uses"
    elif solver == PMM:
        term, lacks = _pmm_obstacle(model), "has no prox, or too large a Newton system"
    elif solver == INTERIOR:
        unserved = (t for t in model.terms if (p := model.part_of(t)).convex and not interior.serves(p))
        term, lacks = next(unserved, None), "is not piecewise linear-quadratic"
    else:
        term, lacks = _conic_obstacle(model, solver, quadratic), "needs a cone that it does not have"
    if term is not None:
        raise UnsuitableSolverError(
            f"The solver {solver} cannot take this model: the {term.name} term {quote(term.source)} {lacks}. "
            "Leave solver out, or choose cp.CLARABEL."
        )


def _conic_obstacle(model: Composite, solver: str, quadratic: bool) -> Term | None:
    if solver == cp.CLARABEL:
        return None
    if quadratic and solver not in (cp.OSQP, cp.SCS) and not _accepts(solver, cp.sum_squares(cp.Variable(2)), []):
        if not _accepts(solver, cp.sum(cp.Variable(2, nonneg=True)), []):
            raise UnsuitableSolverError(f"The solver {solver} does not take convex subproblems. Leave solver out.")
        raise UnsuitableSolverError(
            f"The solver {solver} takes linear programs only, and the proximal term is quadratic. "
            'Choose algorithm="trust-region", or another solver.'
        )
    checked = set()
    for term in model.terms:
        part = term.outer()
        kind = part.program if part.catalogued else term
        if part.program not in ("LP", "QP" if quadratic else "LP") and kind not in checked:
            checked.add(kind)
            if not _accepts(solver, *part.expression(cp.Variable(part.size), [np.abs(v) for v in part.coefficients()])):
                return term
    return None


def _accepts(solver: str, cost: object, constraints: list[object]) -> bool:
    try:
        with COMPILING:
            cp.Problem(cp.Minimize(cost), constraints).get_problem_data(solver)
    except cp.SolverError:
        return False
    return True
