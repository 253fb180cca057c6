"""Solving the Parameter problem: by Clarabel and OSQP directly, and by any other solver through CVXPY."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import osqp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

from cvxcomp.errors import ModelError, OptionError
from cvxcomp.linalg.arrays import Array, all_finite
from cvxcomp.subproblem.compiled import COMPILING, Compiled
from cvxcomp.subproblem.formulation import Formulation, Numbers
from cvxcomp.subproblem.problem import Scaled
from cvxcomp.subproblem.watch import Watch, silenced

KEPT_PROBLEMS = 6  # a run alternates among a few structures
CLARABEL_BYTES, BYTES_PER_ENTRY = 2e9, 56  # the most that it may ask for; and what it was measured to take
SOLVER_FAULTS = (cp.SolverError, TypeError, ValueError, AttributeError)
SCS_INTERRUPTED = -5
TIME_LIMITS = {cp.CLARABEL: "time_limit", cp.OSQP: "time_limit", cp.SCS: "time_limit_secs", cp.HIGHS: "time_limit"}
INACCURATE = 1e-6  # the error taken for an answer that the solver does not vouch for

SETTINGS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    | {"reduced_tol_gap_abs": 1e-8, "reduced_tol_gap_rel": 1e-8, "reduced_tol_feas": 1e-8},
    cp.OSQP: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iter": 4000, "polishing": True, "eps_dual_inf": 1e-12},
    cp.SCS: {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 20_000},
}
# For a second attempt, from a cold start.
CAREFUL_SETTINGS: dict[str, dict[str, Any]] = {
    cp.CLARABEL: {"max_iter": 400, "max_step_fraction": 0.9, "static_regularization_constant": 1e-7},
    cp.OSQP: {"eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 40_000, "polishing": True, "eps_prim_inf": 1e-9},
    cp.SCS: {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 20_000},
}
CVXPY_OPTIONS = ("accept_unknown", "use_quad_obj")  # CVXPY takes these for Clarabel, which does not know them
CLARABEL_STATUS = {
    "Solved": cp.OPTIMAL,
    "AlmostSolved": cp.OPTIMAL_INACCURATE,
    "MaxIterations": cp.USER_LIMIT,
    "MaxTime": cp.USER_LIMIT,
    "PrimalInfeasible": cp.INFEASIBLE,
    "AlmostPrimalInfeasible": cp.INFEASIBLE,
}
OSQP_STATUS = {
    "OSQP_SOLVED": cp.OPTIMAL,
    "OSQP_SOLVED_INACCURATE": cp.OPTIMAL_INACCURATE,
    "OSQP_MAX_ITER_REACHED": cp.USER_LIMIT,
    "OSQP_TIME_LIMIT_REACHED": cp.USER_LIMIT,
    "OSQP_PRIMAL_INFEASIBLE": cp.INFEASIBLE,
    "OSQP_PRIMAL_INFEASIBLE_INACCURATE": cp.INFEASIBLE,
}


def clarabel_bytes(sides: Sequence[int]) -> float:
    """Each semidefinite cone puts a dense block of its triangle squared into Clarabel's system and its factors."""
    return BYTES_PER_ENTRY * sum((side * (side + 1) / 2) ** 2 for side in sides)


class EmptySubproblem(Exception):
    """The hard constraints, linearised, have no point in common."""


class TooLarge(ModelError):
    """A solver would need more memory than is safe to ask for. Clarabel aborts the process when it runs out."""


class Answer(NamedTuple):
    status: str
    d: Array | None = None
    y: Array | None = None


class Backend:
    """One formulation on one solver. `warm` says that the solver's last state may be reused."""

    def __init__(self, formulation: Formulation, solver: str) -> None:
        self.formulation, self.solver, self.warm = formulation, solver, False

    def solve(self, numbers: Numbers, settings: dict[str, Any]) -> Answer:
        formulation, program = self.formulation, self.formulation.problem
        formulation.refill(numbers)
        with COMPILING:
            data, chain, inverse = program.get_problem_data(self.solver, solver_opts={})
        raw = chain.solve_via_data(program, data, self.warm, False, settings)
        if self.solver == cp.SCS and raw["info"]["status_val"] == SCS_INTERRUPTED:
            raise KeyboardInterrupt
        solution = chain.invert(raw, inverse)
        if solution.status not in cp.settings.SOLUTION_PRESENT:
            return Answer(cp.INFEASIBLE if solution.status == cp.INFEASIBLE_INACCURATE else solution.status)
        d, y = solution.primal_vars[formulation.d.id], solution.dual_vars[formulation.link.id]
        return Answer(solution.status, np.ravel(d), np.ravel(y))


class Clarabel(Backend):
    def __init__(self, formulation: Formulation, solver: str) -> None:
        super().__init__(formulation, solver)
        self.compiled = Compiled(formulation, solver)
        sides = self.compiled.cones.psd
        if (needed := clarabel_bytes(sides)) > CLARABEL_BYTES:
            raise TooLarge(
                f"Clarabel would need {needed / 1e9:.0f} GB for a semidefinite cone of side {max(sides)}. "
                "Leave solver out, or choose cp.SCS."
            )

    def solve(self, numbers: Numbers, settings: dict[str, Any]) -> Answer:
        import clarabel

        P, q, A, b, cones = self.compiled.refill(numbers)
        settings = {name: value for name, value in settings.items() if name not in CVXPY_OPTIONS}
        if self.warm and self.workspace.is_data_update_allowed():  # Clarabel reads lists much faster than arrays
            self.workspace.update(P=P.data.tolist(), q=q.tolist(), A=A.data.tolist(), b=b.tolist())
            if (seconds := settings.get("time_limit", np.inf)) != self.settings.time_limit:
                self.settings.time_limit = seconds
                self.workspace.update(settings=self.settings)
        else:
            self.settings: Any = clarabel.DefaultSettings()
            for name, value in ({"verbose": False} | settings).items():
                setattr(self.settings, name, value)
            self.workspace: Any = clarabel.DefaultSolver(P, q, A, b, dims_to_solver_cones(cones), self.settings)
        watch = Watch()
        self.workspace.set_termination_callback(watch.callback())
        solution = self.workspace.solve()
        if watch.interrupt:
            raise watch.interrupt
        status = CLARABEL_STATUS.get(str(solution.status), cp.SOLVER_ERROR)
        if status == cp.OPTIMAL_INACCURATE and self.settings.reduced_tol_feas < INACCURATE:
            status = cp.OPTIMAL
        return Answer(status, np.array(solution.x[self.compiled.d]), np.array(solution.z[self.compiled.y]))


class Osqp(Backend):
    def __init__(self, formulation: Formulation, solver: str) -> None:
        super().__init__(formulation, solver)
        self.compiled = Compiled(formulation, solver)

    def solve(self, numbers: Numbers, settings: dict[str, Any]) -> Answer:
        P, q, A, upper, cones = self.compiled.refill(numbers)
        lower = np.where(np.arange(upper.size) < cones.zero, upper, -np.inf)
        if self.warm:
            self.workspace.update(q=q, l=lower, u=upper, Ax=A.data, **({"Px": P.data} if P.nnz else {}))
            if "time_limit" in settings:
                self.workspace.update_settings(time_limit=settings["time_limit"])
        else:
            self.workspace: Any = osqp.OSQP(algebra="builtin")
            self.workspace.setup(P, q, A, lower, upper, **({"verbose": False} | settings))
        solution = self.workspace.solve(raise_error=False)
        if solution.info.status_val == osqp.SolverStatus.OSQP_SIGINT:  # OSQP catches Ctrl-C itself
            raise KeyboardInterrupt
        status = OSQP_STATUS.get(osqp.SolverStatus(solution.info.status_val).name, cp.SOLVER_ERROR)
        return Answer(status, solution.x[self.compiled.d].copy(), solution.y[self.compiled.y].copy())


def _is_breakdown(error: BaseException) -> bool:
    """Whether the numbers defeated the solver, whatever its options. OSQP and SCS raise if they cannot factor."""
    if isinstance(error, osqp.OSQPException):
        return bool(error.args != (osqp.SolverError.OSQP_SETTINGS_VALIDATION_ERROR,))
    return "ScsWork allocation" in str(error) or (isinstance(error, cp.SolverError) and error.__context__ is None)


class Conic:
    """Compiled problems by structure, kept from one solve of a model to the next."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Backend] = {}

    def solve(
        self, problem: Scaled, solver: str, options: Mapping[str, Any], careful: bool, seconds: float
    ) -> tuple[Array, Array, float] | None:
        """The step, the multipliers and their error, or None on failure."""
        numbers = Numbers(problem)
        if not all_finite(np.concatenate(numbers.arrays, axis=None)):
            return None
        backend = self._backend(problem, numbers, solver)
        backend.warm &= not careful  # a solver's state holds its settings and scaling
        settings = {**(CAREFUL_SETTINGS if careful else SETTINGS).get(solver, {}), **options}
        if seconds < np.inf and (name := TIME_LIMITS.get(solver)):
            settings[name] = min(max(seconds, 1e-3), options.get(name, np.inf))
        try:
            with nullcontext() if options.get("verbose") else silenced():
                status, d, y = backend.solve(numbers, settings)
        except (KeyboardInterrupt, SystemExit, MemoryError, TimeoutError):
            backend.warm = False
            raise
        except BaseException as error:  # each solver has classes of its own, and Rust's panics are no Exceptions
            if options and not _is_breakdown(error):
                raise OptionError(f"{solver} rejects solver_opts: {type(error).__name__}: {error}") from None
            if not isinstance(error, SOLVER_FAULTS) and type(error).__name__ not in ("PanicException", "OSQPException"):
                raise
            status, d, y = cp.SOLVER_ERROR, None, None
        backend.warm = status == cp.OPTIMAL and not careful
        if status == cp.INFEASIBLE and careful:
            raise EmptySubproblem
        if status not in cp.settings.SOLUTION_PRESENT or d is None or y is None:
            return None
        return (d, y, 0.0 if status == cp.OPTIMAL else INACCURATE) if all_finite(d) and all_finite(y) else None

    def forget_iterates(self) -> None:
        """Start the next solve cold, so that its result does not depend on earlier ones."""
        for backend in self._kept.values():
            backend.warm = False

    def _backend(self, problem: Scaled, numbers: Numbers, solver: str) -> Backend:
        key = solver, numbers.structure
        if key in self._kept:
            return self._kept[key]
        kind, parametric = {cp.CLARABEL: Clarabel, cp.OSQP: Osqp}.get(solver, Backend), numbers.within_limit
        backend = kind(Formulation(problem.h, numbers, parametric), solver)
        if parametric:
            if len(self._kept) == KEPT_PROBLEMS:
                del self._kept[next(iter(self._kept))]
            self._kept[key] = backend
        return backend
