"""The route of a run: its stages and its back ends. `plan` is the one place that chooses them."""

from __future__ import annotations

from enum import Enum
from math import inf
from typing import NamedTuple

from cvxcomp.methods.settings import Settings
from cvxcomp.methods.traits import Traits
from cvxcomp.subproblem.choice import CLARABEL, OWN, PMM, PROX, Choice

PLANNED = ("auto", "barrier")  # the algorithms that have stages; the others are one method from a paper
TAKES_PROX = ("auto", "prox-linear", "gauss-newton")  # those whose step can be one prox

# The thresholds, in variables. The benchmarks show where the second comes from.
PATH_FROM = 30  # a smaller subproblem costs little more than a factorisation, and SQP needs few
CLARABEL_UP_TO, CLARABEL_ENTRIES = 30, 5000  # and entries of J: so far it is about as fast as our own methods
PROX_FROM = 200  # with fewer, one factorisation costs less than a dozen prox steps
FACTORED_UP_TO = 5000  # beyond this, dense Newton systems do not fit
SQP_TRIALS, CONVEX_TRIALS = 30, 4  # before the path takes over; few runs that go well need more
WARM_TRIALS = 8  # the same after a warm start, where the path would have been first


class Kind(Enum):
    PROX = "prox steps"
    CONVEX = "one convex solve"
    PATH = "a barrier path"
    FIT = "Gauss-Newton steps"
    NEWTON = "full Newton steps"
    SQP = "SQP steps"


class Known(Enum):
    """What is known at the start of a run."""

    NOTHING = "nothing"
    SOLUTION = "the solution of an earlier solve"
    MULTIPLIERS = "the multipliers that it had reached in other coordinates"
    STALL = "a point at which another split of the model stalled"


class Stage(NamedTuple):
    kind: Kind
    why: str


class Plan(NamedTuple):
    """After `patience` trials far from a solution, SQP turns to the barrier path."""

    choice: Choice  # of the back ends, apart from those that follow prox steps
    stages: tuple[Stage, ...] = ()
    patience: float = inf
    warm: bool = False

    @property
    def first(self) -> Kind | None:
        return self.stages[0].kind if self.stages else None

    def rows(self) -> list[tuple[str, str]]:
        """For `explain` and the log."""
        rows = [("then" if k else "first", f"{stage.kind.value}: {stage.why}") for k, stage in enumerate(self.stages)]
        if self.patience < inf:
            path = "the path again" if self.first is Kind.PATH else Kind.PATH.value
            rows.append(("if slow", f"{path}, once {self.patience:g} trials leave SQP far from a solution"))
        return [("back end", f"{self.choice.backends[0]}: {self.choice.why}"), *rows]


def plan(traits: Traits, s: Settings, known: Known = Known.NOTHING, swapped: bool = False) -> Plan:
    """`swapped` asks for SQP first where the path would be, and the reverse, as the usual order has failed."""
    choice, warm = _back_ends(traits, s), known in (Known.SOLUTION, Known.MULTIPLIERS)
    if s.algorithm not in PLANNED:
        return Plan(choice, warm=warm)
    obstacle = obstacle_to_path(traits, s)
    first = _first_stage(traits, s, known, obstacle)
    if swapped:
        first = Stage(
            Kind.SQP if first.kind is Kind.PATH or obstacle else Kind.PATH, "the usual first stage has failed"
        )
    unfactored = traits.variables > FACTORED_UP_TO and traits.dense
    alone = first.kind is Kind.SQP or (first.kind is Kind.PROX and bool(traits.needs_prox or s.solver or unfactored))
    stages = (first,) if alone else (first, Stage(Kind.SQP, "only if that leaves work to do"))
    path_usual = known is Known.SOLUTION and _first_stage(traits, s, Known.NOTHING, obstacle).kind is Kind.PATH
    if first.kind is Kind.NEWTON and path_usual:
        return Plan(choice, (first, Stage(Kind.PATH, "only if they fail"), stages[-1]), SQP_TRIALS, warm)
    small_fit = traits.fit and traits.variables < PATH_FROM
    if swapped or obstacle or small_fit or not traits.whole_path:
        return Plan(choice, stages, inf, warm)
    if traits.affine and traits.convex:
        return Plan(choice, stages, CONVEX_TRIALS, warm)
    return Plan(choice, stages, WARM_TRIALS if path_usual else SQP_TRIALS, warm)


def obstacle_to_path(traits: Traits, s: Settings) -> str | None:
    """What rules the barrier path out, in the model or in the options."""
    if s.solver:
        return "a solver is named, and the path needs none"
    if _back_ends(traits, s).backends[0] == PROX:
        return "the nonsmooth terms are handled by their prox"
    return traits.obstacle or (f"the option {named} belongs to SQP" if (named := option_for_sqp(s)) else None)


def option_for_sqp(s: Settings) -> str | None:
    """An option that only SQP steps can honour."""
    asked = {"solver": s.solver, "rule": s.rule, "penalty": s.penalty, "mu": s.mu}
    named = [name for name, value in asked.items() if value is not None]
    named += ['hessian="bfgs"'] if s.hessian == "bfgs" else []
    named += [] if s.scale else ["scale=False"]
    return named[0] if named else None


def _first_stage(traits: Traits, s: Settings, known: Known, obstacle: str | None) -> Stage:
    """The table in docs/algorithms.md, row by row."""
    if s.algorithm == "barrier" and not obstacle:
        return Stage(Kind.PATH, "you asked for it")
    if _back_ends(traits, s).backends[0] == PROX:
        return Stage(Kind.PROX, "the nonsmooth terms are of the variables themselves")
    if traits.costly_fit and known is not Known.STALL and not option_for_sqp(s):
        return Stage(Kind.FIT, "the model is a fit with many residuals, or with a Python function")
    # With `keep_convex` the convex parts are in h already, and a convex solve would add nothing.
    if traits.convex and not (traits.affine or traits.smooth or s.keep_convex):
        return Stage(Kind.CONVEX, "the model is convex as written")
    if known is Known.SOLUTION and traits.piecewise and not obstacle:
        return Stage(Kind.NEWTON, f"the run starts from {known.value}")
    if known is not Known.NOTHING:
        return Stage(Kind.SQP, f"the run starts from {known.value}")
    if traits.affine:
        return Stage(Kind.SQP, "c is affine, so the first subproblem is the whole convex part of the model")
    if traits.fit or traits.residuals:
        return Stage(Kind.SQP, "the model is a fit, for which Gauss-Newton steps are safest")
    if obstacle:
        return Stage(Kind.SQP, f"there is no barrier path, as {obstacle}")
    if traits.bilinear:
        return Stage(Kind.PATH, "it can follow the curved boundary of a nonlinear matrix inequality")
    if traits.variables >= PATH_FROM:
        return Stage(Kind.PATH, f"from {PATH_FROM} variables its steps cost less than those of SQP")
    return Stage(Kind.SQP, f"below {PATH_FROM} variables a subproblem costs little")


def _back_ends(traits: Traits, s: Settings) -> Choice:
    if traits.needs_prox:
        return Choice((PROX,), "a nonconvex term is known by its prox alone")
    if s.algorithm == "pmm":
        return Choice((PMM,), "the algorithm is its own solver", automatic=False, guesses=False)
    if s.solver:
        return Choice((s.solver,), "you asked for it", automatic=False, guesses=False)
    # Under a method from a paper, a prox step in place of an exact least-squares term would be another method.
    takes_prox = s.algorithm in TAKES_PROX and (s.rule is None if s.algorithm == "auto" else not traits.squares)
    if takes_prox and traits.variables >= PROX_FROM and traits.reason_for_prox:
        return Choice((PROX,), traits.reason_for_prox)
    general = traits.general
    if s.algorithm in PLANNED or traits.prox_only:
        return general
    if traits.variables <= CLARABEL_UP_TO and traits.variables * traits.rows <= CLARABEL_ENTRIES:
        others = [backend for backend in general.backends if backend != CLARABEL]
        return Choice((CLARABEL, *others), "the Parameter problem is small, and is compiled once", guesses=False)
    if general.backends[0] in OWN:
        return general._replace(why=f"{general.why}; at this size it is faster than Clarabel")
    return general
