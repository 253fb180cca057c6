"""The error bars that a result gives, and what its summary says of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import combinations
from typing import Any

import cvxpy as cp
import numpy as np

from cvxcomp.analysis.fit import KINDS, LIKELIHOOD, Errors, Fit, require_kind
from cvxcomp.analysis.readings import count_of, obstacle
from cvxcomp.driver.guards import guarded
from cvxcomp.driver.solution import Solution, parameters_at
from cvxcomp.driver.solve import warn
from cvxcomp.errors import DerivativeError, DerivativeWarning
from cvxcomp.linalg.arrays import Array
from cvxcomp.model.composite import Composite
from cvxcomp.naming import quote
from cvxcomp.report.summary import FIXED, FREE, ON_BOUND, Table

SUMMARISED_UP_TO, KEPT_UP_TO, QUICK_WORK = 60, 300, 3e6  # unknowns in a summary and in a pickle; and entries of J
SHOWN_CORRELATIONS, NOTABLE = 3, 0.5
BADLY_CONDITIONED = 1e-8  # the least eigenvalue of the correlations: a combination is known 10,000 times better


@contextmanager
def fitted(solution: Solution, kind: str | None) -> Iterator[Fit]:
    """The factorisation is kept with the solution."""
    require_kind(kind)
    with guarded(solution.constraints), parameters_at(solution.setting):
        if kind not in solution.kept:
            solution.kept[kind] = Fit(solution, kind)
        yield solution.kept[kind]


def covariance(solution: Solution, variables: Sequence[Any], kind: str | None) -> Array:
    return _errors_of(solution, variables, kind, whole=True)


def standard_error(solution: Solution, of: Any, kind: str | None) -> Array:
    return np.sqrt(_errors_of(solution, [of], kind, whole=False)).reshape(of.shape, order="F")


def require_real(of: Any) -> None:
    if not isinstance(of, cp.Expression) or of.is_complex():
        raise DerivativeError("An error bar needs a real variable or expression; take cp.real and cp.imag apart.")


def _errors_of(solution: Solution, expressions: Sequence[Any], kind: str | None, whole: bool) -> Array:
    for of in expressions:
        require_real(of)
    with fitted(solution, kind) as fit:
        errors = fit.errors(fit.gradients(expressions), whole)
    if errors.free.any() or errors.on_bound.any():
        warn_of_marks([name for of in expressions for name in _names(of)], _marks(errors))
    return errors.covariance


def warn_of_marks(names: Sequence[str], marks: Sequence[str]) -> None:
    for mark, message in (
        (FREE, "The data do not determine {}, so the error is infinite there."),
        (ON_BOUND, "A bound holds {}, so no standard error says how uncertain that is. Ask for result.interval."),
    ):
        if marked := [name for name, own in zip(names, marks, strict=True) if own == mark]:
            warn(message.format(", ".join(marked[:8]) + ", ..." * (len(marked) > 8)), DerivativeWarning)


def table(solution: Solution, point: Mapping[Any, Array], kind: str | None) -> Table:
    """A row for each entry of each variable, in row-major order, and the facts of the fit."""
    names = [name for variable in point for name in _names(variable)]
    parts = [part for v, value in point.items() for part in ((value.real, value.imag) if v.is_complex() else (value,))]
    starts = np.cumsum([0, *(part.size for part in parts)])
    labels = (
        start + np.arange(part.size).reshape(part.shape, order="F") for part, start in zip(parts, starts, strict=False)
    )
    order, values = (
        np.concatenate([a.ravel() for a in labels]),
        np.concatenate([part.ravel(order="F") for part in parts]),
    )
    with fitted(solution, kind) as fit:
        errors = fit.errors(fit.gradients(list(point)), whole := values.size <= KEPT_UP_TO)
        facts = _facts(fit) + (_correlations(errors.covariance, names, fit.rank) if whole else [])
    deviations, marks = np.sqrt(errors.covariance.diagonal() if whole else errors.covariance), _marks(errors)
    return Table([(names[k], float(values[k]), float(deviations[k]), marks[k]) for k in order], facts)


def for_summary(solution: Solution, point: Mapping[Any, Array]) -> Table | None:
    """None unless the problem looks like a fit. It has no rows if its errors take long, or have no formula."""
    model = solution.evaluate()[0].model
    residuals = (model.objective & ~model.linear)[1:].sum()
    if count_of(model) <= model.layout.size or (obstacle(model) is not None and residuals <= model.layout.size):
        return None
    if obstacle(model) is None and not _is_quick(solution, model, SUMMARISED_UP_TO):
        return Table([], [("errors", "left out for the size of the fit; ask for standard_error or estimates")])
    try:
        return table(solution, point, None)
    except (ValueError, np.linalg.LinAlgError) as error:
        return Table([], [("errors", f"left out. {error}")])


def for_pickle(solution: Solution, point: Mapping[Any, Array]) -> dict[str | None, Table]:
    """The tables of all kinds that a small model has. Only one that has been asked for may cost a new simulation."""
    model, tables = solution.evaluate()[0].model, {}
    cheap = all(batch.rule.batches for _, batch in model.tape.batches())
    for kind in KINDS if _is_quick(solution, model, KEPT_UP_TO) else ():
        if kind in solution.kept or kind != LIKELIHOOD or cheap:
            with suppress(ValueError, np.linalg.LinAlgError):
                tables[kind] = table(solution, point, kind)
    return tables


def _is_quick(solution: Solution, model: Composite, unknowns: int) -> bool:
    work = model.m * (model.n if model.n <= KEPT_UP_TO else model.layout.size)
    return model.layout.size <= unknowns and work <= QUICK_WORK and not solution.choices.keep_convex


def _names(of: Any) -> list[str]:
    """Those of its entries, in column-major order."""
    name, places = quote(of, 40), [index[::-1] for index in np.ndindex(of.shape[::-1])]
    names = [f"{name}[{', '.join(map(str, index))}]" if index else name for index in places]
    return [f"{name}.{part}" for part in ("real", "imag") for name in names] if of.is_complex() else names


def _marks(errors: Errors) -> list[str]:
    return list(np.select([errors.free, errors.on_bound, errors.fixed], [FREE, ON_BOUND, FIXED], "").tolist())


def _facts(fit: Fit) -> list[tuple[str, str]]:
    if fit.readings is None:
        return []
    deviation = np.sqrt(fit.readings.total / fit.dof) if fit.dof > 0 else np.nan
    weights = fit.readings.weights[fit.readings.weights > 0]
    alike = fit.readings.plain and weights.size and np.ptp(weights) == 0  # then a factor on the sum is no weight
    return [
        ("degrees of freedom", f"{fit.dof}, from {fit.readings.count} readings"),
        (
            "residual deviation",
            f"{deviation / np.sqrt(weights[0]):.4g}" if alike else f"{deviation:.4g}, with the weights",
        ),
    ]


def _correlations(covariance: Array, names: Sequence[str], rank: int) -> list[tuple[str, str]]:
    """The strongest. Beyond the `rank`, their matrix is singular by the constraints."""
    known = np.flatnonzero(np.isfinite(covariance.diagonal()) & (covariance.diagonal() > 0))
    sizes = np.sqrt(covariance.diagonal()[known])
    C = covariance[np.ix_(known, known)] / sizes / sizes[:, None]
    pairs = sorted(combinations(range(known.size), 2), key=lambda pair: -abs(C[pair]))[:SHOWN_CORRELATIONS]
    facts = [
        ("correlation", f"{C[i, j]:+.4f} between {names[known[i]]} and {names[known[j]]}")
        for i, j in pairs
        if abs(C[i, j]) >= NOTABLE
    ]
    if pairs and np.linalg.eigvalsh(C)[-min(rank, known.size)] <= BADLY_CONDITIONED:
        facts.append(("warning", "the fit is badly conditioned, as its unknowns can stand in for each other"))
    return facts
