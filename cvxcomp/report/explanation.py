"""A split in the user's own terms, and what theory says about it."""

from cvxcomp.inner.form import Degree
from cvxcomp.model.composite import Composite
from cvxcomp.model.terms import Role, Term
from cvxcomp.naming import quote
from cvxcomp.report.text import Section, counted
from cvxcomp.subproblem.choice import program_class

WIDTH = 70  # of an expression, so that a row fits a terminal

THEORY = {
    "auto": "Newton steps converge quadratically near a regular solution (Bareilles, Iutzeler and Malick). "
    "No theorem covers the whole method.",
    "barrier": "The steps are those of Waechter and Biegler. No theorem covers the cones, or the end of the path.",
    "prox-linear": "Limit points are stationary, and the manifold is identified (Lewis and Wright, 5.4 and 5.5).",
    "gauss-newton": "Bounded iterates converge to a stationary point (Pauwels; Tran Dinh and Diehl).",
    "accelerated": "The error falls as 1 / k^2 if the strong convexity is at least mu (Tran Dinh and Diehl).",
    "trust-region": "Limit points are stationary (Fletcher); convergence is fast only at a vertex.",
    "sqp": "Limit points are stationary, and convergence near a regular solution is superlinear (Fletcher).",
    "manifold-newton": "Convergence is quadratic, from a nearby start only (Bareilles, Iutzeler and Malick).",
    "pmm": "The iterates converge to a global solution of a convex model (Takeuchi).",
}


def model_sections(model: Composite) -> list[Section]:
    """The tables of h, the penalised constraints and X."""
    own = [term for term in model.terms if term not in set(model.kinks.terms)] if model.kinks.terms else model.terms
    variables = [(quote(p.variable), " x ".join(map(str, p.variable.shape)) or "scalar") for p in model.layout]
    goal = "minimised" if model.sign > 0 else "maximised, so h is its negative"
    objective = [term for term in own if term.role is Role.OBJECTIVE and term.form.slots.size]
    sections: list[Section] = [
        (f"Variables: {counted(model.layout.size, 'unknown')}", variables),
        (f"Objective, {goal}: h and its part of c", [_objective_row(model, term) for term in objective]),
        ("Nonlinear constraints, linearised under an exact penalty", _constraint_rows(own, Role.PENALISED)),
        ("The convex set X, kept exact", _constraint_rows(own, Role.EXACT) or [("all of space",)]),
    ]
    return [section for section in sections if section[1]]


def plan_rows(model: Composite, algorithm: str, plan: list[tuple[str, str]]) -> list[tuple[str, str]]:
    size = f"{model.n} variables and {model.m} rows of c"
    return [
        ("subproblem", f"{program_class(model, algorithm != 'trust-region')} with {size}"),
        ("algorithm", algorithm if algorithm == "auto" else f"{algorithm}: you asked for it"),
        *plan,
    ]


def theory_rows(model: Composite, algorithm: str | None, convex: bool) -> list[tuple[str, str]]:
    """Without an algorithm, the step rule is the user's own."""
    rows = [("covered", THEORY[algorithm]) if algorithm else ("outside the theory", "The step rule is your own.")]
    rows.append(
        ("covered", "The model is convex, so a solution is global.") if convex else ("limit", "The solution is local.")
    )
    for term in model.terms:
        if not model.part_of(term).catalogued:
            rows.append(
                (
                    "limit",
                    f"{quote(term.source, WIDTH)} is generic: it has no manifold report and no Newton steps.",
                )
            )
    for op in model.kinks.lifted:
        rows.append(
            (
                "covered",
                f"{quote(op.node, WIDTH)} lies under a monotone function, so its kink stays exact by reweighting.",
            )
        )
    for op in model.kinks.linearised:
        rows.append(
            (
                "outside the theory",
                f"{quote(op.node, WIDTH)} is nonsmooth inside c, and is linearised by a subgradient.",
            )
        )
    return rows


def _objective_row(model: Composite, term: Term) -> tuple[str, str, str]:
    affine = term.affine or term.form.degree < Degree.NONLINEAR
    kind = counted(term.form.size, "affine row" if affine else "nonlinear row")
    if term is not model.terms[0]:
        argument = term.source.args[0] if term.name != "generic" and len(term.source.args) else term.source
        whole = type(term.source).__name__ in ("maximum", "minimum")
        return term.name, kind, quote(term.source if whole else argument, WIDTH)
    others = any(other.role is Role.OBJECTIVE for other in model.terms[1:])
    return term.name, kind, ("the rest of " if others else "") + quote(term.source, WIDTH)


def _constraint_rows(terms: list[Term], role: Role) -> list[tuple[str, ...]]:
    return [
        (
            term.name,
            counted(term.form.size, "row"),
            quote(term.source, WIDTH) if term.source.args else f"the attributes of {quote(term.source)}",
        )
        for term in terms
        if term.role is role
    ]
