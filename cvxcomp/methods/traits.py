"""All that the plan reads of a model."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cvxcomp.barrier.interior import has_barrier, has_nonlinear_inequality
from cvxcomp.model.composite import Composite
from cvxcomp.subproblem import prox
from cvxcomp.subproblem.active_set import DENSE_WORK, spectral_work
from cvxcomp.subproblem.choice import Choice, general_choice, needs_prox


class Traits(NamedTuple):
    variables: int
    rows: int  # of c
    convex: bool  # as written
    affine: bool  # c is
    smooth: bool  # h is, and there are no constraints
    piecewise: bool  # h is a sum of piecewise linear-quadratic functions of single rows
    squares: bool  # h has some
    dense: bool  # its Newton systems are
    fit: bool
    costly_fit: bool
    residuals: bool  # all that is nonlinear are residuals under any norms
    bilinear: bool  # it has a nonlinear matrix inequality
    prox_only: bool  # a term is known by its prox alone
    needs_prox: bool  # and is not convex
    reason_for_prox: str | None  # why prox steps suit it, if it is large
    general: Choice  # the fastest back ends that solve its subproblem whole
    whole_path: bool  # every term has a barrier, and not only those that phase one needs
    obstacle: str | None  # why it has no barrier path


def traits_of(model: Composite, convex: bool) -> Traits:
    cones = model.h.parts[1:]
    whole_path, bilinear = all(map(has_barrier, cones)), has_nonlinear_inequality(model)
    norms = whole_path and not any(part.program == "SDP" for part in cones)
    return Traits(
        variables=model.n,
        rows=model.m,
        convex=convex,
        affine=model.affine,
        smooth=bool(model.smooth.all()),
        piecewise=not cones,
        squares=bool(model.h.scalar.q.any()),
        dense=model.h.curved or model.tape.has_dense_data,
        fit=model.is_fit,
        costly_fit=model.is_costly_fit,
        residuals=bool(norms and model.linear[0] and not model.penalised.any()),
        bilinear=bilinear,
        prox_only=model.h.prox_only,
        needs_prox=needs_prox(model) is not None,
        reason_for_prox=_reason_for_prox(model),
        general=general_choice(model),
        whole_path=whole_path,
        obstacle=_obstacle_to_path(model, whole_path or bilinear),
    )


def _reason_for_prox(model: Composite) -> str | None:
    if model.h.prox_only:
        reason = "a term of the variables themselves is known by its prox alone"
    elif any(part.program == "SDP" for part in model.h.parts):
        reason = "the spectral term is of the variables themselves, so its prox is one decomposition"
    elif model.tape.has_dense_data and (model.objective & ~model.smooth).any():
        reason = "the nonsmooth terms are of the variables themselves, and the data are dense"
    else:
        return None
    return None if prox.obstacle(model) else reason


def _obstacle_to_path(model: Composite, has_barriers: bool) -> str | None:
    if model.tape.has_black_box or not model.tape.exact_hessian:
        return "the model has a Python function, or another part without second derivatives"
    if not has_barriers:
        return "a term of h has no barrier (a maximum, a nuclear norm or a long Euclidean norm, say)"
    if spectral_work(model.h, model.n) > DENSE_WORK:
        return "the matrix terms are too large to factor"
    if any(op.kind != "norm2" for op in model.kinks.linearised):  # a path hardly meets the one kink of a norm
        return "a kink is linearised"
    if np.count_nonzero(~model.objective & model.scalar & ~model.h.one_sided) > model.n:
        return "there are more equalities than variables"
    return None
