"""The settings of one run."""

from dataclasses import dataclass

from cvxcomp.ingredients.rules import StepRule


@dataclass(frozen=True)
class Settings:
    """None leaves a constant to the algorithm. The options' page says what each means."""

    algorithm: str = "auto"
    solver: str | None = None
    keep_convex: bool = False
    tol: float = 1e-8
    max_iter: int = 2000
    time_limit: float | None = None
    hessian: str | None = None
    scale: bool = True
    penalty: float | None = None
    mu: float | None = None
    mu_min: float | None = None
    restart_mu: bool = False
    sigma: float | None = None
    tau: float | None = None
    radius: float | None = None
    rule: StepRule | None = None
    seed: int = 0
