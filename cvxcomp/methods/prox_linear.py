"""ProxDescent: Lewis and Wright, Algorithm 1.

    for k = 0, 1, 2, ...
        repeat until a step is accepted:
            find the minimiser d of h(c(x) + J d) + mu |d|^2 / 2
            if h(c(x)) - h(c(x + d)) >= sigma [h(c(x)) - h(c(x) + J d)]:
                mu <- max(mu_min, mu / tau), and accept
            else:
                mu <- tau mu
        x <- x + d

The driver makes the last move when it is handed an accepted trial. The paper stops at d = 0, and the driver
stops once the optimality conditions hold within `tol`. The default constants are in presets.py.
"""

from collections.abc import Iterator

from cvxcomp.ingredients.iterate import Trial
from cvxcomp.ingredients.rules import StepRule
from cvxcomp.ingredients.run import Run


def prox_descent(run: Run, rule: StepRule, mu: float) -> Iterator[Trial]:
    while True:
        step = run.solve(run.subproblem(mu))  # the minimiser d
        trial = run.evaluate(step)  # h(c(x)), h(c(x + d)) and h(c(x) + J d)
        accepted = rule.accepts(trial)
        mu = rule.next_mu(trial, accepted)
        yield trial.judged(accepted)  # x <- x + d, if it is accepted


class SufficientDecrease(StepRule):
    """The test and the two updates of the box above."""

    def __init__(self, sigma: float, tau: float, mu_min: float) -> None:
        self.sigma, self.tau, self.mu_min = sigma, tau, mu_min

    def accepts(self, trial: Trial) -> bool:
        return trial.ratio >= self.sigma  # the actual decrease over the predicted one

    def next_mu(self, trial: Trial, accepted: bool) -> float:
        return max(self.mu_min, trial.mu / self.tau) if accepted else self.tau * trial.mu
