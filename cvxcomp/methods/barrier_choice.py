"""When `auto` follows the barrier path."""

from __future__ import annotations

import numpy as np

from cvxcomp.ingredients.matrix_cones import all_are_cones, has_nonlinear_inequality
from cvxcomp.ingredients.run import Run
from cvxcomp.methods.settings import Settings
from cvxcomp.subproblem.active_set import DENSE_WORK, spectral_work
from cvxcomp.subproblem.choice import PROX

FIRST_FROM = 30  # variables; a smaller subproblem costs little more than a factorisation, and SQP needs few
SQP_TRIALS, CONVEX_TRIALS = 30, 4  # few runs that go well need more
FAR, MORE_PATIENT = 1e-5, 4  # the KKT residual above which SQP then gives way; and how much longer its next turn is
AFTER_A_PATH = 8  # times fewer trials, on a model where the path has proved itself


def can_follow(run: Run, s: Settings) -> bool:
    """Whether the model has a barrier problem or a phase one, and the user has asked for nothing that only SQP has."""
    model = run.model
    cones = len(model.h.parts) == 1 or (
        (all_are_cones(model) or has_nonlinear_inequality(model)) and spectral_work(model.h, model.n) <= DENSE_WORK
    )
    smoothed = cones and not model.kinks.linearised
    unasked = all(option is None for option in (s.rule, s.penalty, s.mu)) and s.hessian != "bfgs" and s.scale
    square = (
        int(np.count_nonzero(~model.objective & model.scalar & ~model.h.one_sided)) <= model.n
    )  # or the equalities are dependent
    derivatives = model.tape.exact_hessian and not model.tape.has_black_box
    ours = run.solver.choice.automatic and run.solver.backend != PROX
    return smoothed and unasked and derivatives and square and ours


def goes_first(run: Run, s: Settings) -> bool:
    """A convex model takes one subproblem, and a fit under any loss is safer and faster with Gauss-Newton steps."""
    model = run.model
    fit = model.losses or (model.linear[0] and not model.penalised.any() and model.scalar.all())
    suits = model.n >= FIRST_FROM or has_nonlinear_inequality(model)
    return suits and can_follow(run, s) and not (model.affine or model.is_fit or fit)


def patience(run: Run, s: Settings) -> float:
    """The SQP trials after which the path takes over."""
    model = run.model
    if not (can_follow(run, s) and all_are_cones(model)) or (model.n < FIRST_FROM and (model.is_fit or model.losses)):
        return np.inf
    return CONVEX_TRIALS if model.affine and model.h.convex else SQP_TRIALS
