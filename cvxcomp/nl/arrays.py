"""Many scalar sums as one CVXPY vector, in which all terms of one shape are one atom."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxcomp.atoms import elementwise
from cvxcomp.nl.terms import TRIGONOMETRIC, Sum, Terms

ATOMS: dict[str, Callable[..., Any]] = {name: getattr(elementwise, name) for name in TRIGONOMETRIC}
ATOMS |= {name: getattr(cp, name) for name in ("abs", "sqrt", "exp", "log", "square")}
ATOMS |= {"times": cp.multiply, "over": operator.truediv, "pow": elementwise.power, "same": lambda a: a}
ATOMS |= {
    "min": cp.minimum,
    "max": cp.maximum,
    "asinh": lambda a: cp.log(a + cp.sqrt(cp.square(a) + 1)),
    "acosh": lambda a: cp.log(a + cp.sqrt(cp.square(a) - 1)),
    "atanh": lambda a: (cp.log1p(a) - cp.log1p(-a)) / 2,
}
MOST_PIECES = 8  # of a minimum or a maximum, for an argument each; more are the columns of one matrix


class Built(NamedTuple):
    """An expression, and how many atoms it has if each shared one counts as often as it is used."""

    expression: Any
    atoms: int


class Arrays:
    def __init__(self, terms: Terms, x: Any) -> None:
        self.terms, self.x = terms, x
        self._groups: dict[tuple[int, ...], Built] = {}

    @property
    def distinct(self) -> int:
        """The number of atoms that have been built."""
        return len(self._groups)

    def vector(self, sums: Sequence[Sum]) -> Built:
        """constants + A x + a matrix times the terms of each shape."""
        parts, atoms = self._parts(sums)
        constants = np.array([total.constant for total in sums])
        products = [_times(A, v) for A, v in parts] + [constants] * bool(constants.any() or not parts)
        return Built(_total(products), atoms)

    def scalar(self, total: Sum) -> Built:
        parts, atoms = self._parts([total])
        products = [cp.sum(v) if (w := A.toarray()[0]).min() == w.max() == 1 else w @ v for A, v in parts]
        return Built(_total(products + [total.constant] * bool(total.constant or not parts)), atoms)

    def _parts(self, sums: Sequence[Sum]) -> tuple[list[tuple[Any, Any]], int]:
        n, terms = self.terms.n, self.terms
        entries: dict[int | None, list[tuple[float, int, int]]] = {}  # by shape, which a variable has not
        columns: dict[int | None, dict[int, int]] = {}
        for row, total in enumerate(sums):
            for index, factor in zip(total.indices, total.factors, strict=True):
                shape = None if index < n else terms[index].shape
                own = columns.setdefault(shape, {})
                entries.setdefault(shape, []).append(
                    (factor, row, index if index < n else own.setdefault(index, len(own)))
                )
        parts, atoms = [], 0
        for shape, found in entries.items():
            v, count = Built(self.x, 0) if shape is None else self._group(tuple(columns[shape]))
            factors, rows, cols = zip(*found, strict=True)
            parts.append((sp.csr_array((factors, (rows, cols)), (len(sums), v.size)), v))
            atoms += count
        return parts, atoms

    def _group(self, indices: tuple[int, ...]) -> Built:
        if indices not in self._groups:
            members = [self.terms[index] for index in indices]
            name, width = members[0].name, len(members[0].args)
            if width > MOST_PIECES:
                pieces, atoms = self.vector([arg for term in members for arg in term.args])
                value = getattr(cp, name)(cp.reshape(pieces, (width, len(members)), order="F"), axis=0)
            else:
                args = [self.vector([term.args[k] for term in members]) for k in range(width)]
                value, atoms = ATOMS[name](*(arg.expression for arg in args)), sum(arg.atoms for arg in args)
            self._groups[indices] = Built(value, atoms + 1)
        return self._groups[indices]


def _times(A: Any, v: Any) -> Any:
    """A @ v. With one entry in each row it is a selection and a scaling, which keep signs and print well."""
    if A.nnz != A.shape[0] or not np.diff(A.indptr).all():
        return A @ v
    chosen = v if A.shape[0] == v.size and (A.indices == np.arange(v.size)).all() else v[A.indices]
    return chosen if (A.data == 1).all() else cp.multiply(A.data, chosen)


def _total(parts: list[Any]) -> Any:
    """By halves, as CVXPY copies the list of summands at each addition."""
    return parts[0] if len(parts) == 1 else _total(parts[: len(parts) // 2]) + _total(parts[len(parts) // 2 :])
