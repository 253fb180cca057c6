"""Composite minimisation for CVXPY: simple nonsmooth functions of smooth nonlinear maps.

Importing it registers `problem.solve(method="composite")`.
"""

import cvxpy as _cp

from cvxcomp.analysis.batch import batch
from cvxcomp.analysis.path import path
from cvxcomp.analysis.penalty import penalize
from cvxcomp.atoms.differences import check_jacobian
from cvxcomp.atoms.elementwise import (
    acos,
    asin,
    atan,
    atan2,
    cos,
    cosh,
    erf,
    exp,
    gammaln,
    power,
    sigmoid,
    sin,
    sinh,
    tan,
    tanh,
)
from cvxcomp.atoms.function import function
from cvxcomp.atoms.linearize import linearize
from cvxcomp.atoms.losses import cauchy, soft_l1, tukey
from cvxcomp.atoms.matrix import det, inv, kron, quad_form
from cvxcomp.atoms.penalties import exp_penalty, mcp, scad
from cvxcomp.atoms.proximable import proximable
from cvxcomp.atoms.spline import interp
from cvxcomp.driver.solve import solve, steps
from cvxcomp.driver.solve import solve_for_value as _solve_for_value
from cvxcomp.errors import (
    AccuracyWarning,
    DerivativeError,
    DerivativeWarning,
    DomainWarning,
    ModelError,
    OptionError,
    SolverError,
)
from cvxcomp.explanation import explain
from cvxcomp.ingredients.rules import StepRule
from cvxcomp.nl.problem import read_nl
from cvxcomp.plotting import play_landscape, plot_landscape
from cvxcomp.prototyping import split
from cvxcomp.report.plots import plot_runs
from cvxcomp.result import Result
from cvxcomp.tracing.functions import odeint, scan, traced, vmap

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "DerivativeError",
    "DerivativeWarning",
    "DomainWarning",
    "ModelError",
    "OptionError",
    "Result",
    "SolverError",
    "StepRule",
    "acos",
    "asin",
    "atan",
    "atan2",
    "batch",
    "cauchy",
    "check_jacobian",
    "cos",
    "cosh",
    "det",
    "erf",
    "exp",
    "exp_penalty",
    "explain",
    "function",
    "gammaln",
    "interp",
    "inv",
    "kron",
    "linearize",
    "mcp",
    "odeint",
    "path",
    "penalize",
    "play_landscape",
    "plot_landscape",
    "plot_runs",
    "power",
    "proximable",
    "quad_form",
    "read_nl",
    "scad",
    "scan",
    "sigmoid",
    "sin",
    "sinh",
    "soft_l1",
    "solve",
    "split",
    "steps",
    "tan",
    "tanh",
    "traced",
    "tukey",
    "vmap",
]

_cp.Problem.register_solve("composite", _solve_for_value)
