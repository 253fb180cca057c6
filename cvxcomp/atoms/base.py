"""The part of CVXPY's atom interface that all of our atoms answer alike."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom

from cvxcomp.errors import ModelError


class NonlinearAtom(Atom):
    """An atom of unknown sign and curvature, so that a plain `solve()` raises `DCPError`."""

    args: list[Any]

    def __init__(self, *args: Any) -> None:
        for arg in args:
            if getattr(arg, "dtype", None) == np.dtype(object):
                raise ModelError(
                    f"An argument of {getattr(self, 'title', type(self).__name__)} is an array of expressions, which "
                    "comes from np.where, or from a pandas column on the left of a variable. Convert the data with "
                    ".to_numpy(), and select entries by multiplying with a mask."
                )
        super().__init__(*args)

    def evaluate(self, *values: Any) -> Any:
        """The atom's value at dense arguments."""
        raise NotImplementedError

    def numeric(self, values: list[Any]) -> Any:
        return self.evaluate(*(v.toarray() if sp.issparse(v) else np.asarray(v) for v in values))

    def shape_from_args(self) -> tuple[int, ...]:
        return np.broadcast_shapes(*(arg.shape for arg in self.args))

    def sign_from_args(self) -> tuple[bool, bool]:
        return False, False

    def is_atom_convex(self) -> bool:
        return False

    def is_atom_concave(self) -> bool:
        return False

    def is_incr(self, idx: int) -> bool:
        return False

    def is_decr(self, idx: int) -> bool:
        return False

    def _grad(self, values: list[Any]) -> list[None]:
        return [None] * len(values)

    def graph_implementation(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise ValueError(f'{type(self).__name__} needs problem.solve(method="composite") or cvxcomp.solve.')


class OfOneArgument(NonlinearAtom):
    def __init__(self, x: Any) -> None:
        super().__init__(x)
