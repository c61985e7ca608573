"""Freezing each `Spline` on the rows that it is fitted to, so that any target and a loaded fit get the same columns."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ..errors import InputError, list_some, warn
from .coefficients import SD_AT_CELLS, SLOPE_SD
from .components import FIXED, Component, Scales, Spline
from .dates import decimal_years, holds_dates
from .formula.design import Design
from .formula.parsing import variables_in
from .levels import codes_of, distinct_levels
from .spline_basis import LEAST_GAP, Axis, CubicAxis, CyclicAxis, SplineBasis, bends_over, positions
from .variables import Rows

# By the number of covariates: the most and the fewest knots at quantiles along each.
_KNOTS = {1: (36, 10), 2: (10, 5)}
# The curves of a factor get fewer knots once they have this many columns in all, and are refused past the second.
_USUAL_COLUMNS, _MOST_COLUMNS = 400, 2_000
# A line is in the formula if the formula's columns leave less than this share of its size.
_SPANNED = 1e-5


class Host(NamedTuple):
    """A predictor that has the spline: its rows, its variables that hold classes, and its other parts."""

    rows: Rows
    factors: Mapping[str, Sequence[Any]]
    design: Design
    components: Sequence[Component]
    #: The terms that are arguments of a non-linear function, and so are not simply added.
    transformed: Collection[str] = ()
    #: Whether the rows are the cells of polygons under a link other than the identity, where slopes have less room.
    is_curved: bool = False


def with_bases(host: Host, scales: Scales) -> tuple[Component, ...]:
    """The host's components, with each spline frozen. Of two splines that could hold a line, the first does."""
    settled: list[Component] = []
    for component in host.components:
        if isinstance(component, Spline):
            earlier = [other for other in settled if isinstance(other, Spline)]
            component = frozen(component, [host], scales, earlier)
        settled.append(component)
    return tuple(settled)


def frozen(spline: Spline, hosts: Sequence[Host], scales: Scales, earlier: Sequence[Spline] = ()) -> Spline:
    """``scales`` has the rows of all the ``hosts``, one after another."""
    for host in hosts:
        _check_variables(spline, host)
    rows, levels = scales.rows, _levels(spline, hosts, scales.rows)
    values, curves, multiplier = inputs_of(spline, levels, rows)
    count = len(levels or [None])
    axes = _axes(spline, values, count)
    shares = _shares(np.ones(rows.size) if scales.weights is None else scales.weights, curves, count)
    if (bends := bends_over(axes, values, curves, shares)) is None:
        within = f" within the classes of {spline.by!r}" if levels else ""
        raise InputError(
            f"The spline {spline.name!r} has too few distinct values of {list_some(spline.covariates)}{within} to "
            "show a curve. Put them in the formula instead."
        )
    along = positions(axes, values)
    centres = np.array([share @ along[curves == curve] / share.sum() for curve, share in enumerate(shares)])
    basis = SplineBasis(axes, levels, bends, centres, np.zeros((centres.size, 0)))
    if centres.size:
        mean = np.average(along, axis=0, weights=scales.weights)
        sds = np.tile(np.sqrt(np.average((along - mean) ** 2, axis=0, weights=scales.weights)), count)
        lines = basis.centred(values, curves) * multiplier[:, None] / sds
        kept = _not_held(lines, [_held_columns(spline, levels, host, earlier) for host in hosts])
        typical = scales.typical_effect(None if levels else spline.by)
        slope_sd = SD_AT_CELLS if all(host.is_curved for host in hosts) else SLOPE_SD
        basis = replace(basis, lines=slope_sd * typical * kept / sds[:, None])
    return replace(spline, basis=basis)


def inputs_of(
    spline: Spline, levels: Sequence[Any] | None, rows: Rows
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The covariates (rows, covariates); each row's curve, or −1 for an unknown class; and what multiplies it."""
    values = np.column_stack([_numbers(name, rows) for name in spline.covariates])
    if levels is None or spline.by is None:
        return values, np.zeros(rows.size, int), rows.numbers(spline.by)
    return values, codes_of(rows.columns[spline.by], levels), np.ones(rows.size)


def _numbers(name: str, rows: Rows) -> np.ndarray:
    values = rows.columns[name]
    return decimal_years(values) if holds_dates(values) else rows.numbers(name)


def _is_factor(name: str, host: Host) -> bool:
    """Every column of objects has an order of classes, so dates are classes only if theirs was declared."""
    return name in host.factors and bool(host.factors[name] or not holds_dates(host.rows.columns[name]))


def _check_variables(spline: Spline, host: Host) -> None:
    for name, period in zip(spline.covariates, spline.periods):
        if _is_factor(name, host):
            raise InputError(
                f"A Spline needs numbers or dates, and {name!r} holds classes. For a curve in each class give it "
                "as by=, and for an effect of each use xlgm.IID."
            )
        if period is not None and holds_dates(host.rows.columns[name]):
            _check_period_of_dates(name, period, float(np.ptp(_numbers(name, host.rows))))
    if (by := spline.by) is None:
        return
    if not _is_factor(by, host) and holds_dates(host.rows.columns[by]):
        raise InputError(f"A Spline's by= takes numbers or classes, and {by!r} holds dates.")
    if spline.name in host.transformed:
        if _is_factor(by, host):
            raise InputError(
                f"The predictor's function cannot take {spline.name!r}, which has a curve for each class of {by!r}."
            )
        return
    others = [other for other in host.components if not (isinstance(other, Spline) and other.by == by)]
    if by not in {*host.design.formula.variables, *(name for other in others for name in other.variables)}:
        what = "its classes all have the same mean" if _is_factor(by, host) else "its mean slope is zero"
        warn(
            f"Each curve of {spline.name!r} sums to zero, and no other term has {by!r}, so {what}. Add {by!r} to "
            "the formula."
        )


def _check_period_of_dates(name: str, period: float, span: float) -> None:
    start = f"A Spline counts the dates {name!r} in years, so period={period:g}"
    if period > max(span, 1):
        raise InputError(f"{start} is longer than the data. For the seasons write period=1.")
    if period < 1 / 13:
        raise InputError(
            f"{start} would drift, since years differ in length. Make a variable such as the hour of the day."
        )


def _levels(spline: Spline, hosts: Sequence[Host], rows: Rows) -> list[Any] | None:
    if spline.by is None or not any(kinds := [_is_factor(spline.by, host) for host in hosts]):
        return None
    if not all(kinds):
        raise InputError(f"{spline.by!r} holds classes for some responses and numbers for others.")
    return distinct_levels(rows.columns[spline.by], hosts[0].factors[spline.by])


def _axes(spline: Spline, values: np.ndarray, curves: int) -> tuple[Axis, ...]:
    most, fewest = _KNOTS[dimension := len(spline.covariates)]
    if curves * fewest**dimension > _MOST_COLUMNS:
        raise InputError(
            f"The spline {spline.name!r} would have a curve for each of {curves:,} classes of {spline.by!r}, and "
            f"takes at most {_MOST_COLUMNS // fewest**dimension}. Merge some, or use RandomWalk(replicate=)."
        )
    count = min(max(int((_USUAL_COLUMNS / curves) ** (1 / dimension)), fewest), most)
    axes: list[Axis] = []
    for name, period, column in zip(spline.covariates, spline.periods, values.T):
        distinct = np.unique(column if period is None else np.round(column / period % 1, 9) % 1)
        if (found := 1 + (np.diff(distinct) > 1e-14 * np.abs(distinct[1:])).sum()) < 3:
            raise InputError(
                f"A Spline needs 3 distinct values of {name!r}{' within its period' if period else ''}, and the "
                f"data have {found}. " + ("Check the period." if period else "Put it in the formula instead.")
            )
        if period is not None and np.ptp(column) < period / 10:
            raise InputError(
                f"{name!r} spans {np.ptp(column):.3g}, under a tenth of the period {period:g}. Give the period in "
                "the variable's units, or leave it out."
            )
        if period is None:
            _warn_of_merged_values(name, distinct)
        axes.append(CubicAxis.over(column, count) if period is None else CyclicAxis(period, count // 2))
    return tuple(axes)


def _warn_of_merged_values(name: str, distinct: np.ndarray) -> None:
    """Of a good share of the sorted values that the knots cannot tell apart, though they are no rounding errors."""
    edges = np.quantile(distinct, np.linspace(0, 1, 37))
    gaps = np.diff(edges)
    if np.mean((gaps < LEAST_GAP * gaps.sum()) & (gaps > 1e-6 * np.abs(edges[1:]))) > 0.1:
        warn(
            f"{name!r} runs from {edges[0]:.3g} to {edges[-1]:.3g}, and many of its values differ by under "
            f"{LEAST_GAP:g} of that range, so a Spline cannot bend between them. Remove any code for missing "
            "values, or use the logarithm."
        )


def _shares(weights: np.ndarray, curves: np.ndarray, count: int) -> list[np.ndarray]:
    """By curve, its rows' shares of all the weight. Rows count alike in a curve that has no weight."""
    weightless = np.bincount(curves, weights, count) == 0
    weights = np.where(weightless[curves], weights.mean(), weights)
    weights = weights / weights.sum()
    return [weights[curves == curve] for curve in range(count)]


def _held_columns(
    spline: Spline, levels: Sequence[Any] | None, host: Host, earlier: Sequence[Spline]
) -> np.ndarray:
    """The columns, of the formula and of earlier splines, that are functions of this spline's variables."""
    rows, design, own = host.rows, host.design, set(spline.variables)
    columns = [np.empty((rows.size, 0))]
    if spline.name in host.transformed:
        return columns[0]
    names = []
    for term in design.formula.terms if FIXED not in host.transformed else ():
        used = set(variables_in(design.formula, term.factors))
        if used <= own and used & set(spline.covariates):
            names += design.names_of(term)
    if names:
        columns.append(design.at(rows.columns, rows.size).matrix[:, np.isin(design.names, names)])
    for other in earlier:
        if other.basis is not None and other.by in (None, spline.by) and other.name not in host.transformed:
            values, curves, multiplier = inputs_of(other, other.basis.levels, rows)
            columns.append(other.basis.centred(values, curves) @ other.basis.lines * multiplier[:, None])
    if not (held := np.hstack(columns)).size:
        return held
    # A line counts as held whatever its level, which the spline does not have.
    _, curves, multiplier = inputs_of(spline, levels, rows)
    level = (curves[:, None] == np.unique(curves)) * multiplier[:, None]
    return np.hstack([level, held])


def _not_held(lines: np.ndarray, held_by_host: Sequence[np.ndarray]) -> np.ndarray:
    """An orthonormal basis of the combinations of ``lines`` that some host's columns do not span."""
    rest, start = lines.copy(), 0
    for held in held_by_host:
        own, start = rest[start : start + len(held)], start + len(held)
        if held.size:
            directions = linalg.orth(held / np.linalg.norm(held, axis=0).clip(1e-300), 1e-13)
            own -= directions @ (directions.T @ own)
    # A combination that is zero at every row is kept, since no other term has its uncertainty.
    sizes, vectors = np.linalg.eigh(lines.T @ lines)
    seen = sizes > _SPANNED**2 * sizes.max()
    whitening = vectors[:, seen] / np.sqrt(sizes[seen])
    left, combinations = np.linalg.eigh((rest @ whitening).T @ (rest @ whitening))
    spanned = whitening @ combinations[:, left < _SPANNED**2]
    return linalg.null_space(spanned.T) if spanned.size else np.eye(lines.shape[1])
