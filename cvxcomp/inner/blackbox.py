"""The derivative rule of a user's Python function."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxcomp.atoms.differences import (
    BENT,
    STEP,
    STRAIGHT,
    column_groups,
    differences,
    noise_along,
    shortening,
    unflatten,
)
from cvxcomp.atoms.function import MOST_NOISE, Function
from cvxcomp.errors import ModelError
from cvxcomp.inner.rules import Pattern, Rule
from cvxcomp.lazy import cached_property
from cvxcomp.linalg.arrays import (
    BEYOND_ROUNDING,
    EPS,
    MAX_SPARSE_ENTRIES,
    NO_INDEX,
    NO_VALUES,
    Array,
    Shape,
    dense,
    largest,
    require_memory,
)

MEMORY_ENTRIES = 4_000_000  # results kept so that no point is evaluated twice: 32 MB
MAX_DIFFERENCED_GROUPS = 20  # beyond this, BFGS costs fewer calls than differencing the Jacobian
SMALLEST_STEP_SIZE = 1e-2  # of an argument's largest size so far, so that steps survive a zero crossing
DENSE_UP_TO = 10_000  # Jacobian entries; above, the pattern of a sparse `jac` is worth finding


class BlackBox(Rule):
    """A `Function` whose arguments are flattened and joined. Only `varying` entries are differenced."""

    def __init__(self, function: Function, shapes: list[Shape], shape: Shape, varying: Array, near: Array):
        self.function, self.shapes, self.shape, self.varying = function, shapes, shape, varying
        self.outputs, self.near = int(np.prod(shape)), near
        self.rough = False  # whether slopes may be one-sided, at half the calls
        self.forget()

    def forget(self) -> None:
        self.memory: dict[tuple[str, bytes], Array] = {}
        self.sizes, self.noise = np.zeros(self.varying.size), self.function.rtol  # of the largest value
        self.shares, self.largest_value = np.full(self.varying.size, np.nan), 0.0  # of the usual steps, once tried

    @cached_property
    def pattern(self) -> Any:
        """The Jacobian's pattern over the varying entries."""
        shape = self.outputs, self.varying.size
        pattern = self.function.sparsity
        if pattern is None and self.function.jac and shape[0] * shape[1] > DENSE_UP_TO:
            # A generic point shows every entry that can be nonzero; `slopes` checks that it did.
            sample = self.function.jacobian(unflatten(self.near, self.shapes), self.outputs)
            if sp.issparse(sample):
                pattern = sp.csr_array(sample, copy=True)
                pattern.data[:] = 1
        if pattern is None:
            require_memory(shape[0] * shape[1], f"The Jacobian of {self.function.name}", MAX_SPARSE_ENTRIES)
            pattern = np.ones(shape, bool)
        if pattern.shape != shape:
            raise ModelError(f"The sparsity of {self.function.name} has the shape {pattern.shape}, not {shape}.")
        return sp.coo_array(sp.csr_array(pattern, dtype=float).multiply(self.varying[None]) != 0)

    @cached_property
    def second_pattern(self) -> Any:
        """Two entries can interact only where one output depends on both."""
        columns = sp.csr_array(self.pattern, dtype=float)
        longest = float(np.diff(columns.indptr).max())
        require_memory(longest**2, f"The Hessian of {self.function.name}", MAX_SPARSE_ENTRIES)
        if longest == self.varying.sum():
            return sp.coo_array(np.outer(self.varying, self.varying))
        return sp.coo_array(columns.T @ columns)

    @cached_property
    def groups(self) -> Array:
        return self._groups(self.pattern)

    @cached_property
    def second_groups(self) -> Array:
        return self._groups(self.second_pattern)

    def _groups(self, pattern: Any) -> Array:
        full = np.bincount(pattern.row).max(initial=0) == self.varying.sum()
        return np.where(self.varying, self.varying.cumsum() - 1 if full else column_groups(pattern), -1)

    @cached_property
    def exact_hessian(self) -> bool:
        if self.function.hess or not self.function.jac:
            return self.function.hess is not None
        few = np.bincount(self.pattern.row).max(initial=0) <= MAX_DIFFERENCED_GROUPS
        return bool(few and self.second_groups.max() < MAX_DIFFERENCED_GROUPS)

    @property
    def is_single_precision(self) -> bool:
        """Whether all results fit a float32, and some need most of its digits, as whole numbers do not."""
        values = np.concatenate([NO_VALUES, *(value for (role, _), value in self.memory.items() if role == "fun")])
        digits = np.frexp(values[np.isfinite(values)])[0]
        return bool(not (digits * 2**24 % 1).any() and np.unique(digits[digits * 2**18 % 1 != 0]).size > 1)

    def jacobian_pattern(self, inputs: int, outputs: int) -> Pattern:
        return self.pattern.row, self.pattern.col

    def hessian_pattern(self, inputs: int) -> Pattern:
        return (self.second_pattern.row, self.second_pattern.col) if self.exact_hessian else (NO_INDEX, NO_INDEX)

    def value(self, a: Array) -> Array:
        if not np.isfinite(a).all():
            return np.full(self.outputs, np.nan)
        call = self.function.value
        return self._once("fun", a, lambda: call(unflatten(a, self.shapes), self.shape).ravel(order="F"))

    def slopes(self, a: Array, u: Array) -> Array:
        rough = self.rough and self.function.jac is None
        return self._once("rough" if rough else "jac", a, lambda: self._slopes(a, rough))

    def measure_noise(self, a: Array, b: Array) -> bool:
        """Look for noise between two arguments. True if it is more than was known, so that slopes are taken anew."""
        values = np.array([self.value(b if k == 4 else a + k / 4 * (b - a)) for k in range(5)])
        noise = noise_along(values) / (largest(values) or 1.0)
        if not max(4 * self.noise, BEYOND_ROUNDING * EPS) < noise <= MOST_NOISE:
            return False
        self.noise, self.memory = noise, {key: value for key, value in self.memory.items() if key[0] == "fun"}
        self.shares[:] = np.nan  # the noise may have passed for a bend, and shortened the steps
        return True

    def _slopes(self, a: Array, rough: bool) -> Array:
        rows, cols = self.pattern.row, self.pattern.col
        if self.function.jac is None:
            if not rough:
                self._shorten_steps(a)
            shorter = max(self.noise, EPS) ** (1 / 6) if rough else 1.0  # the best step is then the root of the noise
            return differences(self.value, a, shorter * self._steps(a), rows, cols, self.groups, rough)
        jacobian = self.function.jacobian(unflatten(a, self.shapes), self.outputs)
        entries = _entries(jacobian, rows, cols)
        if np.count_nonzero(entries) < ((jacobian != 0) @ (1.0 * self.varying)).sum():
            raise ModelError(
                f"The Jacobian of {self.function.name} has a nonzero outside its sparsity pattern. "
                "Give function(..., sparsity=) a pattern that covers every point."
            )
        return entries

    def curvatures(self, a: Array, u: Array, w: Array) -> Array:
        if not self.exact_hessian:
            return NO_VALUES
        rows, cols = self.second_pattern.row, self.second_pattern.col
        if self.function.hess is not None:
            weights = w.reshape(self.shape, order="F")
            return _entries(self.function.hessian(unflatten(a, self.shapes), weights), rows, cols)

        def gradient(point: Array) -> Array:
            return np.bincount(self.pattern.col, w[self.pattern.row] * self.slopes(point, u), a.size)

        entries = differences(gradient, a, self._steps(a), rows, cols, self.second_groups)
        hessian = sp.csr_array((entries, (rows, cols)), (a.size, a.size))
        return _entries(hessian + hessian.T, rows, cols) / 2

    def _steps(self, a: Array) -> Array:
        self.sizes = np.maximum(self.sizes, np.abs(a))
        size = np.maximum(np.abs(a), SMALLEST_STEP_SIZE * self.sizes)
        return np.asarray(
            max(STEP, self.noise ** (1 / 3)) * np.where(size > 0, size, 1.0) * np.nan_to_num(self.shares, nan=1.0)
        )

    def _shorten_steps(self, a: Array) -> None:
        """Where the function bends within the usual step. Unless it does, this costs no further call."""
        here, steps = self.value(a), self._steps(a)
        self.largest_value = max(self.largest_value, largest(here))
        enough = min(max(STRAIGHT, 10 * self.noise ** (2 / 3)), MOST_NOISE)  # the bend over the best step

        def bend(step: Array, share: float) -> float:
            step = (a + share * step) - a
            ahead, behind = self.value(a + step), self.value(a - step)
            return largest(ahead - 2 * here + behind) / (
                max(self.largest_value, largest(ahead), largest(behind)) or 1.0
            )

        for group in np.unique(self.groups[self.varying & np.isnan(self.shares)]):
            step = steps * (self.groups == group)
            if bend(step, 1.0) > max(BENT, 10 * enough):
                self.shares[self.groups == group] = shortening(partial(bend, step), enough)

    def _once(self, role: str, a: Array, compute: Callable[[], Array]) -> Array:
        key = role, a.tobytes()
        if key not in self.memory:
            result = compute()
            while self.memory and len(self.memory) * (a.size + result.size) > MEMORY_ENTRIES:
                del self.memory[next(iter(self.memory))]
            self.memory[key] = result
        return self.memory[key]


class Entrywise(BlackBox):
    """One whose arguments all have the shape of its result, each entry of which reads only that entry of each."""

    @cached_property
    def pattern(self) -> Any:
        entries = np.flatnonzero(self.varying)
        return sp.coo_array(
            (np.ones(entries.size, bool), (entries % self.outputs, entries)), (self.outputs, self.varying.size)
        )

    def _groups(self, pattern: Any) -> Array:
        return np.where(self.varying, (self.varying[:: self.outputs].cumsum() - 1).repeat(self.outputs), -1)

    def _steps(self, a: Array) -> Array:
        """The entries of an argument are samples of one quantity, and those near zero are so by chance."""
        self.sizes = np.maximum(self.sizes, np.median(np.abs(a).reshape(-1, self.outputs), axis=1).repeat(self.outputs))
        return super()._steps(a)


def _entries(matrix: Any, rows: Array, cols: Array) -> Array:
    return dense((sp.csr_array(matrix) if sp.issparse(matrix) else matrix)[rows, cols]).ravel()
