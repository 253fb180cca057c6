"""Which stages `auto` takes on a model, and why. `plan` is the one place that chooses them."""

from __future__ import annotations

from enum import Enum
from math import inf
from typing import NamedTuple

import numpy as np

from cvxcomp.ingredients.matrix_cones import all_are_cones, has_nonlinear_inequality
from cvxcomp.ingredients.vector_cones import only_vector_cones
from cvxcomp.methods.settings import Settings
from cvxcomp.model.composite import Composite
from cvxcomp.subproblem.active_set import DENSE_WORK, spectral_work
from cvxcomp.subproblem.choice import PROX, Choice

PATH_FROM = 30  # variables; a smaller subproblem costs little more than a factorisation, and SQP needs few
SQP_TRIALS, CONVEX_TRIALS = 30, 4  # before the path takes over; few runs that go well need more


class Kind(Enum):
    PROX = "prox steps"
    CONVEX = "one convex solve"
    PATH = "a barrier path"
    SQP = "SQP steps"


class Start(Enum):
    """What is known at the start of a run."""

    COLD = "nothing"
    WARM = "the multipliers of an earlier solve"
    RESPLIT = "a point at which another split of the model stalled"


class Stage(NamedTuple):
    kind: Kind
    why: str


class Plan(NamedTuple):
    """The last stage is always SQP. After `patience` trials far from a solution it turns to the barrier path."""

    stages: tuple[Stage, ...]
    patience: float = inf
    warm: bool = False

    @property
    def begins_on_path(self) -> bool:
        return self.stages[0].kind is Kind.PATH

    def rows(self) -> list[tuple[str, str]]:
        """For `explain` and the log."""
        rows = [("then" if k else "first", f"{stage.kind.value}: {stage.why}") for k, stage in enumerate(self.stages)]
        if self.patience < inf:
            rows.append(("if slow", f"{Kind.PATH.value}, once {self.patience:g} trials leave SQP far from a solution"))
        return rows


SQP_ALONE = Plan((Stage(Kind.SQP, "they suit every model"),))


class Traits(NamedTuple):
    """All that the plan reads of a model and its back end."""

    variables: int
    convex: bool  # as written
    affine: bool  # c is
    smooth: bool  # h is, and there are no constraints
    losses: bool  # all that is nonlinear are residuals under smooth losses
    residuals: bool  # or under any norms, with no nonlinear constraint
    bilinear: bool  # it has a nonlinear matrix inequality
    by_prox: bool  # its back end is one prox
    whole_path: bool  # every term has a barrier, and not only those that phase one needs
    obstacle: str | None  # why it has no barrier path

    @staticmethod
    def of(model: Composite, choice: Choice, convex: bool) -> Traits:
        return Traits(
            variables=model.n,
            convex=convex,
            affine=model.affine,
            smooth=bool(model.smooth.all()),
            losses=bool(model.is_fit or model.losses),
            residuals=bool(model.linear[0] and not model.penalised.any() and only_vector_cones(model.h)),
            bilinear=has_nonlinear_inequality(model),
            by_prox=choice.backends[0] == PROX,
            whole_path=all_are_cones(model),
            obstacle=_obstacle_in_model(model, choice),
        )


def plan(traits: Traits, s: Settings, start: Start = Start.COLD, swapped: bool = False) -> Plan:
    """`swapped` asks for SQP first where the path would be, and the reverse, as the usual order has failed."""
    obstacle = obstacle_to_path(traits, s)
    first = _first_stage(traits, s, start, obstacle)
    if swapped:
        other = Kind.SQP if first.kind is Kind.PATH or obstacle else Kind.PATH
        first = Stage(other, "the usual first stage has failed")
    stages = (first,) if first.kind is Kind.SQP else (first, Stage(Kind.SQP, "only if that leaves work to do"))
    small_fit = traits.losses and traits.variables < PATH_FROM
    if swapped or obstacle or small_fit or not traits.whole_path:
        return Plan(stages, inf, start is Start.WARM)
    return Plan(stages, CONVEX_TRIALS if traits.affine and traits.convex else SQP_TRIALS, start is Start.WARM)


def _first_stage(traits: Traits, s: Settings, start: Start, obstacle: str | None) -> Stage:
    """The table in docs/algorithms.md, row by row."""
    if s.algorithm == "barrier" and not obstacle:
        return Stage(Kind.PATH, "you asked for it")
    if traits.by_prox:
        return Stage(Kind.PROX, "the nonsmooth terms are of the variables themselves")
    if traits.convex and not (traits.affine or traits.smooth):
        return Stage(Kind.CONVEX, "the model is convex as written")
    if start is not Start.COLD:
        return Stage(Kind.SQP, f"the run starts from {start.value}")
    if traits.affine:
        return Stage(Kind.SQP, "c is affine, so the first subproblem is the whole convex part of the model")
    if traits.losses or traits.residuals:
        return Stage(Kind.SQP, "the model is a fit, for which Gauss-Newton steps are safest")
    if obstacle:
        return Stage(Kind.SQP, f"there is no barrier path, as {obstacle}")
    if traits.bilinear:
        return Stage(Kind.PATH, "it can follow the curved boundary of a nonlinear matrix inequality")
    if traits.variables >= PATH_FROM:
        return Stage(Kind.PATH, f"from {PATH_FROM} variables its steps cost less than those of SQP")
    return Stage(Kind.SQP, f"below {PATH_FROM} variables a subproblem costs little")


def obstacle_to_path(traits: Traits, s: Settings) -> str | None:
    """What rules the barrier path out, in the model or in the options."""
    asked = {"rule": s.rule, "penalty": s.penalty, "mu": s.mu}
    named = [name for name, value in asked.items() if value is not None]
    named += ['hessian="bfgs"'] if s.hessian == "bfgs" else []
    named += [] if s.scale else ["scale=False"]
    return traits.obstacle or (f"the option {named[0]} belongs to SQP" if named else None)


def _obstacle_in_model(model: Composite, choice: Choice) -> str | None:
    if not choice.automatic:
        return "a solver is named, and the path needs none"
    if choice.backends[0] == PROX:
        return "the nonsmooth terms are handled by their prox"
    if model.tape.has_black_box or not model.tape.exact_hessian:
        return "the model has a Python function, or another part without second derivatives"
    if not (all_are_cones(model) or has_nonlinear_inequality(model)):
        return "a term of h has no barrier"
    if spectral_work(model.h, model.n) > DENSE_WORK:
        return "the matrix terms are too large to factor"
    if any(op.kind != "norm2" for op in model.kinks.linearised):  # a path hardly meets the one kink of a norm
        return "a kink is linearised"
    if np.count_nonzero(~model.objective & model.scalar & ~model.h.one_sided) > model.n:
        return "there are more equalities than variables"
    return None
