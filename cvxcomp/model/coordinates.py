"""A change of variables, x = centre + basis z, under which the model is lowered anew.

Large constants then cancel once, in the lowering, and not in each evaluation. A narrow valley becomes an axis.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from cvxcomp.inner.form import Form
from cvxcomp.linalg.arrays import ROUNDING, Array, Matrix, accumulate


@dataclass(frozen=True, eq=False)
class Coordinates:
    """x holds the user's numbers, and z the solver's. None stands for a centre at zero, and for the identity.

    `width` is the typical size of each entry of z, or zero if unknown. Along a mixed axis the user's terms cancel,
    which leaves its slopes with the relative error `noise`. The entries of x that are `hidden` lie in a direction where
    nothing else is left.
    """

    centre: Array | None = None
    basis: Matrix | None = None
    width: Array | float = 0.0
    noise: Array | float = 0.0
    hidden: Array | bool = False

    @property
    def moved(self) -> bool:
        return self.centre is not None

    def to_user(self, z: Array) -> Array:
        return z if self.centre is None else np.asarray(self.centre + self.push(z))

    def from_user(self, x: Array) -> Array:
        if self.centre is None:
            return x
        return x - self.centre if self.basis is None else np.atleast_1d(spsolve(self.basis, x - self.centre))

    def rounding(self, z: Array) -> Array:
        """How far `to_user` may be off."""
        return np.asarray(0 * z if self.centre is None else ROUNDING * (np.abs(self.centre) + self.sizes(np.abs(z))))

    def sizes(self, sizes: Array) -> Array:
        """How far x can move, if z moves by these."""
        return sizes if self.basis is None else np.asarray(abs(self.basis) @ sizes)

    def push(self, d: Array) -> Array:
        """The change in x for a change d in z."""
        return d if self.basis is None else np.asarray(self.basis @ d)

    def pull(self, gradient: Array) -> Array:
        """The gradient by z, from that by x."""
        return gradient if self.basis is None else np.asarray(self.basis.T @ gradient)

    def changed(self, size: int) -> Array:
        """The entries of x that differ from those of z."""
        if self.centre is None:
            return np.zeros(size, bool)
        return np.asarray((self.centre != 0) | (self.basis is not None and np.diff(self.basis.indptr) > 1))

    def outlived(self, z: Array, factor: float) -> Array:
        """The entries whose centre is now so many times as large as their value, which it then blurs."""
        if self.centre is None:
            return np.zeros(z.size, bool)
        unmixed = self.basis is None or np.diff(self.basis.indptr) == 1
        return np.asarray(unmixed & (factor * np.abs(self.to_user(z)) < np.abs(self.centre)))

    def changed_by(self, entries: Array) -> Array:
        """The entries of x that change with some entries of z."""
        return self.sizes(1.0 * entries) > 0

    def substituted(self, form: Form) -> Form:
        """A form of x as a form of z."""
        if self.centre is None:
            return form
        offset = form.offset + accumulate(form.rows, form.vals * self.centre[form.cols], form.size)
        if self.basis is None:
            return Form(form.shape, offset, form.rows, form.cols, form.vals, form.degree)
        A = (sp.csr_array((form.vals, (form.rows, form.cols)), (form.size, self.centre.size)) @ self.basis).tocoo()
        return Form(form.shape, offset, A.row.astype(np.intp), A.col.astype(np.intp), A.data, form.degree)

    def centred(self, origin: Array, width: Array) -> Coordinates:
        """Coordinates whose origin is a point of these. Where `width` is NaN, the present one stays."""
        return replace(self, centre=self.to_user(origin), width=np.where(np.isnan(width), self.width, width))

    def mixed(self, mixing: Matrix, noise: Array, hidden: Array) -> Coordinates:
        """Coordinates whose axes are the columns of `mixing` in these. They must have a centre."""
        basis = sp.csr_array(mixing if self.basis is None else self.basis @ mixing)
        return replace(self, basis=basis, noise=noise, hidden=self.hidden | self.changed_by(hidden))


USERS = Coordinates()
