"""Fletcher's Sl1QP, for any h: the subproblem gains the curvature B of the Lagrangian, made convex."""

from collections.abc import Iterator

from cvxcomp.ingredients.correction import corrected
from cvxcomp.ingredients.curvature import Curvature
from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.rules import StepRule
from cvxcomp.ingredients.run import Run
from cvxcomp.subproblem.problem import Subproblem


def sqp(run: Run, rule: StepRule, mu: float, curvature: Curvature) -> Iterator[Trial]:
    while True:
        step = run.solve(convex_subproblem(run, mu, curvature))
        trial = corrected(run, step)
        accepted = rule.accepts(trial)
        mu = rule.next_mu(trial, accepted)
        curvature.learn(trial := trial.judged(accepted))
        yield trial


def convex_subproblem(run: Run, mu: float, curvature: Curvature) -> Subproblem:
    W = curvature.hessian(run.iterate, run.scale)
    return curvature.convexified(run.subproblem(mu, W), run.iterate, run.solver.orderings)
