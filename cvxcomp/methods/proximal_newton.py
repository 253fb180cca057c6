"""What `auto` does for a smooth function plus prox-friendly terms of the variables themselves.

Separable terms get proximal Newton steps on a working set, which touch a few columns of the data.
Others get a run of spectral prox steps.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.linalg import lapack

from cvxcomp.ingredients.evaluation import ROUNDING_LEVEL
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.run import Run
from cvxcomp.linalg.arrays import EPS, ROUNDING, Array
from cvxcomp.model.point import Point
from cvxcomp.optimality.degenerate import usable
from cvxcomp.subproblem.prox import Regulariser, multipliers, regulariser
from cvxcomp.subproblem.spectral import spectral_descent
from cvxcomp.subproblem.working_set import LARGEST_WORKING_SET, SmoothPart, minimise_quadratic, working_set

SPECTRAL_STEPS, WORKING_SETS = 40, 4  # between two tests of the whole model
NEWTON_ACCURACY = 1e-11  # what a Newton step on the support leaves, as it solves the normal equations
ROUGH, FINE = 3e-2, 1e-9  # while entries wait outside the working set, detail is wasted
DAMPINGS, FIRST_DAMPING, DAMPING_GROWTH = 4, 1e-2, 10.0  # on one working set, as shares of the diagonal
LEAST_CURVATURE = 1e-8  # times a typical mu: what the damping takes a flat entry to have
REDUCTIONS = (1e-6, 0.1)  # the range of what one run of spectral steps is asked to leave of the error


class ProximalNewton:
    def __init__(self, run: Run) -> None:
        self.run, self.smooth = run, SmoothPart(run.model)
        self.damping = 0.0

    def trials(self) -> Iterator[Trial]:
        run, mu = self.run, 1.0
        while True:
            point, error = run.iterate.point, run.iterate.residuals.stationarity
            r = regulariser(run.model, point.c, run.scale.metric)
            run.solver.tally.solved += not (run.convex and run.solver.tally.solved)
            trial = self._working_set_steps(r)
            if trial is None:
                reduction = float(np.clip(REDUCTIONS[1] * run.tol / max(error, EPS), *REDUCTIONS))
                x, mu = spectral_descent(self.smooth, r, point.x, mu, SPECTRAL_STEPS, reduction)
                trial = self._trial(r, point, x, mu, "spectral")
            if trial is None:
                return
            yield trial

    def polish(self) -> Trial | None:
        iterate = self.run.iterate
        if iterate.residuals.error <= NEWTON_ACCURACY:
            return None
        return self._working_set_steps(regulariser(self.run.model, iterate.point.c, self.run.scale.metric))

    def _working_set_steps(self, r: Regulariser) -> Trial | None:
        """While entries wait outside the working set the point is no solution, so the test is spared."""
        if not all(piece.separable for piece in r.pieces):
            return None
        trial = None
        for _ in range(WORKING_SETS):
            point = trial.point if trial else self.run.iterate.point
            gradient = point.pull(point.slopes)
            entries, complete = working_set(r, point.x, gradient, self.run.scale.typical_mu)
            if trial and not r.pinned(point.x)[entries].any():
                break
            further = self._newton_step(r, point, gradient, entries, FINE if complete else ROUGH)
            if further is None:
                break
            trial = further if trial is None or trial.at_rounding_level else further._replace(at_rounding_level=False)
            if complete:
                break
        return trial

    def _newton_step(
        self, r: Regulariser, point: Point, gradient: Array, entries: Array, accuracy: float
    ) -> Trial | None:
        if not 0 < entries.size <= LARGEST_WORKING_SET:
            return None
        H, x = self.smooth.hessian(point.x, entries), point.x.copy()
        if self.smooth.tape.levels and lapack.dpotrf(H)[1] and np.isfinite(H).all():
            values, Q = np.linalg.eigh(H)
            H = (Q * np.abs(values)) @ Q.T
        metric = np.maximum(H.diagonal(), LEAST_CURVATURE * self.run.scale.typical_mu * r.metric[entries])
        for _ in range(DAMPINGS):
            damped, restricted = H + np.diag((self.damping + ROUNDING) * metric), r.restricted(entries, metric)
            x[entries], definite = minimise_quadratic(damped, gradient[entries], point.x[entries], restricted, accuracy)
            if trial := self._trial(r, point, x, self.damping, "working set"):
                self.damping /= DAMPING_GROWTH
                return trial._replace(inertia_checked=definite and not self.smooth.tape.levels)
            self.damping = max(DAMPING_GROWTH * self.damping, FIRST_DAMPING)
        return None

    def _trial(self, r: Regulariser, origin: Point, x: Array, mu: float, kind: str) -> Trial | None:
        """The trial of x, unless the objective rises there."""
        iterate, point = self.run.iterate, self.run.model.at(x)
        gain, rounding = (
            origin.objective - point.objective,
            ROUNDING_LEVEL * self.run.merit.rounding(iterate, iterate.y),
        )
        if not usable(point, iterate.y) or gain < -rounding:
            return None
        y = multipliers(point.model, r, point.x, point.slopes, -point.pull(point.slopes))
        return Trial(point, y, mu, kind=kind, at_rounding_level=gain <= rounding)
