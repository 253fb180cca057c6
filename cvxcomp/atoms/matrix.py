"""Smooth matrix atoms."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.atoms.base import NonlinearAtom, OfOneArgument


class _OfSquareMatrix(OfOneArgument):
    def validate_arguments(self) -> None:
        super().validate_arguments()
        shape = self.args[0].shape
        if len(shape) != 2 or shape[0] != shape[1]:
            raise ValueError(f"{type(self).__name__} needs a square matrix, and got the shape {shape}.")


class inv(_OfSquareMatrix):
    """The inverse of a square matrix. For a large one, write `inv(A) @ b`, which only solves a system.

    >>> inv(np.diag([2.0, 4.0])).value.diagonal()
    array([0.5 , 0.25])
    """

    def evaluate(self, *values: Any) -> Any:
        return np.linalg.inv(values[0])


class det(_OfSquareMatrix):
    """The determinant of a square matrix. For a positive definite one, `cp.log_det` is better scaled.

    >>> float(det(np.eye(2)).value)
    1.0
    """

    def shape_from_args(self) -> tuple[int, ...]:
        return ()

    def evaluate(self, *values: Any) -> Any:
        return np.linalg.det(values[0])


class Kronecker(NonlinearAtom):
    """The Kronecker product of two matrices that both hold variables."""

    title = "kron"

    def shape_from_args(self) -> tuple[int, ...]:
        left, right = (arg.shape for arg in self.args)
        if len(left) != 2 or len(right) != 2:
            raise ValueError(f"kron needs two matrices, and got the shapes {left} and {right}.")
        return left[0] * right[0], left[1] * right[1]

    def evaluate(self, *values: Any) -> Any:
        return np.kron(values[0], values[1])


def kron(left: Any, right: Any) -> Any:
    """The block matrix [left[i, j] * right]. Unlike `cp.kron`, both factors may hold variables.

    >>> kron(cp.Variable((2, 2)), cp.Variable((3, 1))).shape
    (6, 2)
    """
    left, right = map(cp.Expression.cast_to_const, (left, right))
    return cp.kron(left, right) if left.is_constant() or right.is_constant() else Kronecker(left, right)


def quad_form(x: Any, P: Any) -> Any:
    """x' P x. Unlike `cp.quad_form`, both may hold variables, and P need not be symmetric.

    >>> float(quad_form(np.ones(2), np.array([[1.0, 2.0], [0.0, -1.0]])).value)
    2.0
    """
    x, P = map(cp.Expression.cast_to_const, (x, P))
    if P.shape != (x.size, x.size):
        raise ValueError(f"quad_form needs a {x.size} x {x.size} matrix, and got the shape {P.shape}.")
    if P.is_constant() and P.is_hermitian():
        return cp.quad_form(x, P)
    x = cp.vec(x, order="F")
    return cp.sum(cp.multiply(cp.conj(x) if x.is_complex() else x, P @ x))
