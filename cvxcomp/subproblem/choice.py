"""Which back ends can answer a model's subproblem, and which is the fastest."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxcomp.errors import ModelError, UnsuitableSolverError
from cvxcomp.inner.dense_chain import DenseChain
from cvxcomp.model.composite import Composite
from cvxcomp.model.terms import Term
from cvxcomp.naming import quote
from cvxcomp.outer.generic import Generic
from cvxcomp.subproblem import interior, prox
from cvxcomp.subproblem.compiled import COMPILING

PROX, PMM, INTERIOR = "prox", "pmm", "interior"
CLARABEL: str = cp.CLARABEL
OWN = (PROX, PMM, INTERIOR)
PROGRAMS = ["LP", "QP", "SOCP", "SDP", "conic"]
PMM_FROM = 20_000  # entries of the Jacobian; below this, compiled code wins over a better method
CLARABEL_SIDE, SCS_FROM = 15, 60  # of a matrix term: Clarabel's work grows as its sixth power


class Choice(NamedTuple):
    """The back ends to try in turn. If the user named one, it stands alone."""

    backends: tuple[str, ...]
    why: str
    automatic: bool = True
    guesses: bool = True  # whether the last manifold is tried before any back end


def takes_all_cones(choice: Choice) -> bool:
    """Whether any convex expression may be handed to the solver."""
    return choice.automatic or choice.backends[0] in (cp.CLARABEL, cp.SCS)


def program_class(model: Composite, quadratic: bool) -> str:
    """The least class of convex program that holds the subproblem."""
    programs = [part.program for part in model.h.parts] + ["QP"] * quadratic
    return max(programs, key=PROGRAMS.index)


def general_choice(model: Composite) -> Choice:
    """The fastest of the back ends that solve the subproblem whole."""
    if model.h.prox_only:
        if term := _pmm_obstacle(model):
            raise ModelError(
                f"{quote(term.source)} has no usable prox, so it cannot share a model with a proximable function. "
                "Write one of the two with other atoms."
            )
        return Choice((PMM,), "a term is known by its prox alone")
    if not model.h.catalogued:
        large = any(part.program == "SDP" and part.size > SCS_FROM**2 for part in model.h.parts)
        large |= any(isinstance(part, Generic) and part.side > SCS_FROM for part in model.h.parts)
        return Choice((cp.CLARABEL, cp.SCS)[large:], "a generic term has no prox, so it needs a conic solver")
    if all(interior.serves(part) or not part.convex for part in model.h.parts):
        return Choice(
            (INTERIOR, cp.CLARABEL),
            "h is piecewise linear-quadratic, which our interior-point method solves with nothing to compile",
        )
    sides = [part.size**0.5 for part in model.h.parts if part.program == "SDP"]
    if max(sides, default=0) > SCS_FROM:
        return Choice((PMM, cp.SCS), "a matrix term is large, and the multiplier method needs only its decompositions")
    if any(part.program == "conic" for part in model.h.parts):
        return Choice((cp.CLARABEL, cp.SCS), "h has exponential or power cones")
    if model.m * model.n < PMM_FROM and max(sides, default=0) <= CLARABEL_SIDE:
        return Choice((cp.CLARABEL,), "h has cones, and the subproblem is small")
    widest = max(getattr(part, "width", 1) * part.curved for part in model.h.parts)
    if isinstance(model.tape.chain, DenseChain) or widest > CLARABEL_SIDE**2:
        why = "h has a prox, and a wide cone or a dense Jacobian, which suits the multiplier method"
        return Choice((PMM, cp.CLARABEL), why)
    return Choice((cp.CLARABEL,), "h has narrow cones, and the Jacobian is sparse")


def needs_prox(model: Composite) -> Term | None:
    """A term that has no convex model, so that only prox steps can serve."""
    parts = ((term, model.part_of(term)) for term in (model.terms if model.h.prox_only else ()))
    return next((term for term, part in parts if part.prox_only and not part.convex), None)


def _pmm_obstacle(model: Composite) -> Term | None:
    return next((term for term in model.terms if not model.part_of(term).catalogued), None)


def check_solver(model: Composite, solver: str, quadratic: bool) -> None:
    if solver == PROX:
        term, lacks = prox.obstacle(model), "is not a prox-friendly term of variables that no other term uses"
    elif solver == PMM:
        term, lacks = _pmm_obstacle(model), "has no prox"
    elif solver == INTERIOR:
        unserved = (t for t in model.terms if (p := model.part_of(t)).convex and not interior.serves(p))
        term, lacks = next(unserved, None), "is not piecewise linear-quadratic"
    elif model.h.prox_only:
        term, lacks = next(t for t in model.terms if model.part_of(t).prox_only), "has no CVXPY expression"
    else:
        term, lacks = _conic_obstacle(model, solver, quadratic), "needs a cone that it does not have"
    if term is not None:
        raise UnsuitableSolverError(
            f"The solver {solver} cannot take this model: the {term.name} term {quote(term.source)} {lacks}. "
            f"Leave solver out{'' if model.h.prox_only else ', or choose cp.CLARABEL'}."
        )


def _conic_obstacle(model: Composite, solver: str, quadratic: bool) -> Term | None:
    if solver == cp.CLARABEL:
        return None
    known = solver in (cp.OSQP, cp.SCS)
    if not known and not _accepts(solver, cp.sum(cp.Variable(2, nonneg=True)), []):
        raise UnsuitableSolverError(f"The solver {solver} does not take convex subproblems. Leave solver out.")
    if quadratic and not known and not _accepts(solver, cp.sum_squares(cp.Variable(2)), []):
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
