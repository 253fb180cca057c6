"""The exceptions and warnings that cvxcomp raises."""

from cvxpy.error import ParameterError
from cvxpy.error import SolverError as CvxpySolverError


class ModelError(ValueError):
    """The model cannot be solved as written. The message shows the subexpression at fault."""


class UnsetParameterError(ModelError, ParameterError):
    """A Parameter has no value. It is also CVXPY's `ParameterError`."""


class OptionError(ValueError):
    """An option is unknown, out of range, or does not suit the model."""


class SolverError(CvxpySolverError):
    """The subproblem's solver failed, and so did every recovery. It is also CVXPY's `SolverError`."""


class UnsuitableSolverError(OptionError, SolverError):
    """The solver that was asked for cannot take this model's subproblem."""


class DerivativeError(ValueError):
    """A solution has no derivative, or a fit no error bars. The message says why."""


class DerivativeWarning(UserWarning):
    """A derivative is one-sided, or the data do not determine an estimate."""


class AccuracyWarning(UserWarning):
    """The run ended with status `optimal_inaccurate`."""


class DomainWarning(UserWarning):
    """The solution lies outside a domain that a plain `solve()` would have imposed."""


class LimitReached(Exception):
    """A limit of the user's has ended the run. The argument is the reason."""


class Stalled(Exception):
    """No step can be found. It never reaches the user: the driver tries its remedies, unless it is `final`."""

    def __init__(self, reason: str | None = None, final: bool = False) -> None:
        self.reason, self.final = reason, final


class SubproblemFailure(Stalled):
    """No back end could solve the subproblem with this mu, or with a box of radius 1 / mu."""

    def __init__(self, mu: float) -> None:
        super().__init__()
        self.mu = mu
