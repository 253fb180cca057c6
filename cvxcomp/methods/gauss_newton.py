"""The composite Gauss-Newton method: Pauwels, scheme (1), and Tran Dinh and Diehl, Algorithm 1.

    Step 1.  Set mu <- mu_0, and find the minimiser d of h(c(x) + J d) + mu |d|^2 / 2 over x + d in X.
    Step 2.  While h(c(x + d)) > h(c(x) + J d) + mu |d|^2 / 2:  mu <- tau mu, and find d again.
    Step 3.  x <- x + d.

That is Pauwels' box, with h, c and X for his g, F and D, and `restart_mu=True` runs it. Tran Dinh and Diehl write
rho for mu, and allow any mu in [L_0, 2 L] that passes the test. So by default Step 1 begins from the last mu over tau.
Their L_0 is `mu_min`, which `Checked` applies. mu stays below 2 L if it begins there and tau is at most 2.
The default constants are in presets.py.
"""

from collections.abc import Iterator

from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.rules import StepRule
from cvxcomp.ingredients.run import Run
from cvxcomp.methods.prox_linear import prox_descent


def gauss_newton(run: Run, rule: StepRule, mu: float) -> Iterator[Trial]:
    """The loop is ProxDescent's: find d, try it, and move if it is accepted. All that differs is the rule."""
    return prox_descent(run, rule, mu)


class Majorisation(StepRule):
    """Backtracking until the model, with its proximal term, lies above the objective.

    Each iteration begins from `mu_0`. If that is None, mu carries over.
    """

    def __init__(self, tau: float, mu_0: float | None) -> None:
        self.tau, self.mu_0 = tau, mu_0

    def accepts(self, trial: Trial) -> bool:
        """The test of Step 2, with both sides subtracted from h(c(x))."""
        if trial.predicted <= 0:  # d is zero, to rounding
            return trial.ratio > 0
        # The floor of zero keeps an inexact d from raising the objective.
        return trial.actual >= max(trial.predicted - trial.mu * trial.proximal, 0.0)

    def next_mu(self, trial: Trial, accepted: bool) -> float:
        if not accepted:
            return self.tau * trial.mu  # Step 2
        return self.mu_0 or trial.mu / self.tau  # Step 1 of the next iteration
