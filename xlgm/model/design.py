"""Design matrices, with the transforms and levels frozen as they were at the fit."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.materializers import FactorValues, PandasMaterializer
from formulaic.parser.types import Factor, Term
from formulaic.transforms import basis_spline
from formulaic.utils.stateful_transforms import stateful_transform

from ..caching import cached_property
from ..errors import InputError, TooLargeError, list_some
from .conform import conformed
from .date_terms import DATE_FUNCTIONS, readings
from .dates import decimal_years, holds_dates, holds_durations
from .formula import MOST_COEFFICIENTS, Formula, variables_in
from .levels import codes_of, distinct_levels, is_missing

Columns = Mapping[str, np.ndarray]


@stateful_transform
def _extending_spline(x: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
    """``bs`` that carries on past the sites' range, as a map nearly always needs."""
    return basis_spline(x, *arguments, **{"extrapolation": "extend", **options}, _state=_state)


class _Materializer(PandasMaterializer):
    """Matches classes by value, and records unknown ones, which formulaic would code as the reference."""

    REGISTER_NAME = None
    INTERFACE_EXPLICIT_OVERRIDES = False

    def __init__(self, frame: pd.DataFrame, formula: Formula, dates: Collection[str], spec: Any) -> None:
        def offset(values: Any) -> np.ndarray:
            return np.asarray(values, float) + np.zeros(len(frame))

        super().__init__(
            frame, context={"offset": offset, "bs": _extending_spline, **DATE_FUNCTIONS, **formula.context}
        )
        self.formula, self.dates = formula, dates
        self.frozen: Mapping[str, Any] = getattr(spec, "encoder_state", {})
        self.unknown_rows = np.zeros(len(frame), bool)
        self.unknown_levels: dict[str, list[Any]] = {}

    def _lookup(self, name: str) -> tuple[Any, set[Any]]:
        values, variables = super()._lookup(name)
        return pd.Series(decimal_years(np.asarray(values))) if name in self.dates else values, variables

    def _evaluate(self, expr: str, metadata: Any, spec: Any) -> tuple[Any, set[Any]]:
        factor = Factor(expr, eval_method="python")
        if not self.dates or not set(self.dates).intersection(variables_in(self.formula, [factor])):
            return super()._evaluate(expr, metadata, spec)
        *earlier, last = readings(factor, self.dates, self.formula.context)
        for reading in earlier:
            # The caller's own function may raise anything when it gets dates in place of numbers.
            with suppress(Exception):
                values, variables = super()._evaluate(reading, metadata, spec)
                if isinstance(values, FactorValues) or not holds_durations(np.asarray(values)):
                    return values, variables
        return super()._evaluate(last, metadata, spec)

    def _evaluate_factor(self, factor: Factor, spec: Any, drop_rows: set[int]) -> Any:
        if factor.expr in self.factor_cache:
            return self.factor_cache[factor.expr]
        evaluated = super()._evaluate_factor(factor, spec, drop_rows)
        raw = evaluated.values.__wrapped__
        if evaluated.metadata.kind is not Factor.Kind.CATEGORICAL:
            if self.formula.dialect > 1 and getattr(raw, "dtype", np.dtype(float)).kind == "m":
                raise InputError(
                    f"{factor.expr!r} holds durations, which have no unit in a formula. Give them one, as in "
                    f"I({factor.expr}.dt.days)."
                )
            return evaluated
        values = np.asarray(raw)
        if factor.expr in self.frozen:
            levels = list(self.frozen[factor.expr][1]["categories"])
        else:
            ordered = isinstance(getattr(raw, "dtype", None), pd.CategoricalDtype)
            levels = distinct_levels(values, pd.Categorical(raw).categories if ordered else ())
            if len(levels) > MOST_COEFFICIENTS:
                raise TooLargeError(
                    f"{factor.expr!r} has {len(levels):,} classes, past the limit of {MOST_COEFFICIENTS:,} "
                    "coefficients. Give it a random effect with xlgm.IID."
                )
        codes = codes_of(values, levels)
        if (unknown := codes < 0).any():
            self.unknown_rows |= unknown
            self.unknown_levels[factor.expr] = distinct_levels(values[unknown])
        coded = pd.Series(pd.Categorical.from_codes(np.maximum(codes, 0), levels))
        evaluated = evaluated.replace(values=FactorValues(coded, metadata=evaluated.metadata))
        self.factor_cache[factor.expr] = evaluated
        return evaluated


@dataclass(frozen=True)
class DesignRows:
    """A design at some rows. A row is NaN where it lacks a value, or has a class in ``unknown``."""

    matrix: np.ndarray
    offset: np.ndarray
    unknown: dict[str, list[Any]]


class Design:
    """A formula's right-hand side, frozen on the complete rows ``columns``.

    ``factors`` maps each variable that holds classes to their declared order, which may be empty.
    """

    def __init__(
        self, formula: Formula, columns: Columns, size: int, factors: Mapping[str, Sequence[Any]]
    ) -> None:
        self.formula = formula
        #: One value of each variable that holds dates.
        self._dates = {
            name: columns[name][:1].copy()
            for name in formula.variables
            if _is_date_variable(formula, columns[name], factors.get(name))
        }
        self._factors = {name: order for name, order in factors.items() if name in formula.variables}
        self._spec: Any = None
        self.names: list[str] = ["Intercept"] * formula.has_intercept
        matrix = np.ones((size, len(self.names)))
        if formula.variables or formula.offsets:
            terms = [*formula.terms, *(Term([offset]) for offset in formula.offsets)]
            frozen, materializer = self._materialize(formulaic.SimpleFormula(terms), columns, size)
            self._spec, matrix = frozen.model_spec, np.array(frozen, float)
            matrix[materializer.unknown_rows] = np.nan
            self.names = [
                name for name, offset in zip(self._spec.column_names, self._is_offset) if not offset
            ]
        elif len(formula.terms) > len(self.names):
            raise InputError(f"The formula {formula.text!r} has a term that uses no variable.")
        if len(self.names) > MOST_COEFFICIENTS:
            raise TooLargeError(
                f"The formula gives {len(self.names):,} coefficients, past the limit of {MOST_COEFFICIENTS:,}."
            )
        self.fitted = self._split(matrix, {})
        self._require_rowwise(columns, matrix)

    def without_rows(self) -> Self:
        """A copy for workers, which apply the design to other rows and have no use for the fitted ones."""
        light = copy.copy(self)
        vars(light).pop("fitted", None)
        return light

    @cached_property
    def _is_offset(self) -> np.ndarray:
        flags = np.zeros(len(self._spec.column_names), bool)
        for offset in self.formula.offsets:
            flags[self._spec.term_indices[Term([offset])]] = True
        return flags

    def at(self, columns: Columns, size: int) -> DesignRows:
        """The design at other rows."""
        return self._split(*self._full_matrix(columns, size))

    def _full_matrix(self, columns: Columns, size: int) -> tuple[np.ndarray, dict[str, list[Any]]]:
        if self._spec is None:
            return np.ones((size, len(self.names))), {}
        complete = ~np.any(
            [np.zeros(size, bool), *(is_missing(columns[name]) for name in self.formula.variables)], axis=0
        )
        matrix = np.full((size, len(self._spec.column_names)), np.nan)
        if not complete.any():
            return matrix, {}
        present = {name: columns[name][complete] for name in self.formula.variables}
        values, materializer = self._materialize(self._spec, present, int(complete.sum()))
        matrix[complete] = np.asarray(values, float)
        matrix[np.flatnonzero(complete)[materializer.unknown_rows]] = np.nan
        return matrix, materializer.unknown_levels

    def _split(self, matrix: np.ndarray, unknown: dict[str, list[Any]]) -> DesignRows:
        matrix[np.isinf(matrix)] = np.nan
        if not self.formula.offsets:
            return DesignRows(matrix, np.zeros(len(matrix)), unknown)
        return DesignRows(matrix[:, ~self._is_offset], matrix[:, self._is_offset].sum(axis=1), unknown)

    def _materialize(self, spec: Any, columns: Columns, size: int) -> tuple[Any, _Materializer]:
        frame = {}
        for name in self.formula.variables:
            values = columns[name]
            if name in self._dates:
                frame[name] = _like_fitted_dates(name, values, self._dates[name])
            elif name in self._factors:
                levels = distinct_levels(values, self._factors[name])
                frame[name] = pd.Categorical.from_codes(codes_of(values, levels), levels)
            elif values.dtype.kind in "OUS":
                raise InputError(
                    f"{name!r} held numbers at the fit, and here holds text: {list_some(values[:3])}."
                )
            elif values.dtype.kind == "M" and self.formula.dialect > 1:
                raise InputError(
                    f"{name!r} held numbers at the fit, and here holds dates: {list_some(values[:3])}."
                )
            else:
                frame[name] = values
        table = pd.DataFrame(frame, index=pd.RangeIndex(size), copy=False)
        return _materialize(spec, table, self.formula, self._dates)

    def _require_rowwise(self, columns: Columns, matrix: np.ndarray) -> None:
        """Refuse a term such as ``x - x.mean()``, which would differ from one map tile to the next."""
        terms = [*self.formula.terms, *(Term([offset]) for offset in self.formula.offsets)]
        if all(f.eval_method is not Factor.EvalMethod.PYTHON for term in terms for f in term.factors):
            return
        size = len(matrix)
        spread_out = np.unique(np.linspace(0, size - 1, 12).astype(int))[::-1]
        for rows in (spread_out[::2], spread_out[1:2]):
            again = self._full_matrix(
                {name: columns[name][rows] for name in self.formula.variables}, len(rows)
            )
            scale = np.abs(np.nan_to_num(matrix[spread_out])).max(axis=0)
            with np.errstate(invalid="ignore"):
                same = np.abs(again[0] - matrix[rows]) <= 1e-8 * scale
            if (differs := (np.isfinite(matrix[rows]) & ~same).any(axis=0)).any():
                raise InputError(
                    f"The term {self._spec.column_names[int(np.argmax(differs))]!r} depends on other rows "
                    "than its own, so a map would not match the fit. Use center(), scale() or poly(), which "
                    "remember the fit, or compute the variable beforehand."
                )


def _is_date_variable(formula: Formula, values: np.ndarray, order: Sequence[Any] | None = None) -> bool:
    """Dates that were declared to be classes stay classes. Objects count as classes only with an ``order``."""
    declared = bool(order) if values.dtype.kind == "O" else order is not None
    return formula.dialect > 1 and not declared and holds_dates(values)


def _like_fitted_dates(name: str, values: np.ndarray, example: np.ndarray) -> np.ndarray:
    """Dates in the calendar and the resolution of the fit, on which ``time.astype(int)`` depends."""
    if type(values[0]) is not type(example[0]):
        values = conformed(name, values, example)
    if values.dtype == example.dtype:
        return values
    converted = values.astype(example.dtype)
    return converted if np.array_equal(converted.astype(values.dtype), values) else values


def _materialize(
    spec: Any, frame: pd.DataFrame, formula: Formula, dates: Collection[str]
) -> tuple[Any, _Materializer]:
    materializer = _Materializer(frame, formula, dates, spec)
    try:
        with np.errstate(all="ignore"):
            matrix = materializer.get_model_matrix(spec, output="numpy", na_action="ignore")
    except InputError:
        raise
    except (FormulaicError, ValueError, TypeError) as error:
        raise InputError(f"The formula {formula.text!r} cannot be evaluated. {error}") from error
    return matrix, materializer


def evaluate_response(formula: Formula, columns: Columns) -> np.ndarray:
    """The response as floats, for rows on which its variables are present."""
    assert formula.response is not None
    if formula.response.eval_method is Factor.EvalMethod.LOOKUP:
        values = columns[formula.response.expr]
    else:
        frame = pd.DataFrame({name: columns[name] for name in formula.response_variables})
        spec = formulaic.SimpleFormula([Term([formula.response])])
        dates = [name for name in formula.response_variables if _is_date_variable(formula, columns[name])]
        cache = _materialize(spec, frame, formula, dates)[1].factor_cache
        values = np.asarray(cache[formula.response.expr].values.__wrapped__)
    if values.dtype.kind not in "fiub" or values.ndim != 1:
        raise InputError(
            f"The response {formula.response.expr!r} must be one column of numbers, but holds "
            f"{list_some(distinct_levels(values.ravel()), 4)}. For a yes-or-no outcome write, for example, "
            "\"I(result == 'yes') ~ ...\"."
        )
    return values.astype(float)
