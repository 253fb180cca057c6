"""The marker that overrides the automatic split."""

from typing import Any

from cvxcomp.atoms.base import OfOneArgument


class linearize(OfOneArgument):
    """Mark an expression as part of the inner map c: the subproblem sees c(x) + J d in its place.

    Choose it where the split would keep a part exact, as it does a least-squares summand. CVXPY takes
    the marked expression for affine, which also lets `cp.ExpCone` and `cp.PowCone3D` accept it.

    >>> import cvxpy as cp
    >>> x = cp.Variable(2, value=[1.0, 2.0])
    >>> float(linearize(cp.sum_squares(x)).value)
    5.0
    """

    def validate_arguments(self) -> None:
        """Any expression will do, a complex one too."""

    def evaluate(self, *values: Any) -> Any:
        return values[0]

    def is_complex(self) -> bool:
        return bool(self.args[0].is_complex())

    def is_convex(self) -> bool:
        return True

    def is_concave(self) -> bool:
        return True
