"""The part of CVXPY's atom interface that all of our atoms answer alike."""

from typing import Any, NoReturn

import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.atom import Atom


class NonlinearAtom(Atom):
    """An atom of unknown sign and curvature, so that a plain `solve()` raises `DCPError`."""

    args: list[Any]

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
