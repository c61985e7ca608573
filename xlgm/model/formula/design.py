"""Design matrices, with the transforms and levels frozen as they were at the fit."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any, Self

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor, Term

from ...caching import cached_property
from ...errors import InputError, list_some
from ..conform import conformed
from ..dates import holds_dates
from ..levels import codes_of, distinct_levels, is_missing
from .limits import require_few_coefficients
from .materializer import Materializer, materialize
from .parsing import Formula

Columns = Mapping[str, np.ndarray]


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
            if _is_date_covariate(formula, columns[name], factors.get(name))
        }
        self._factors = {name: order for name, order in factors.items() if name in formula.variables}
        self._spec: Any = None
        self.names: list[str] = ["Intercept"] * formula.has_intercept
        matrix = np.ones((size, len(self.names)))
        if formula.variables or formula.offsets:
            terms = formulaic.SimpleFormula(formula.terms_and_offsets)
            matrix, self._spec, materializer = self._materialize(terms, columns, size)
            matrix[materializer.unknown_rows] = np.nan
            self.names = list(compress(self._spec.column_names, ~self._is_offset))
        elif len(formula.terms) > len(self.names):
            raise InputError(f"The formula {formula.text!r} has a term that uses no variable.")
        require_few_coefficients("The formula", len(self.names), "Leave some terms out.")
        self.fitted = self._split(matrix, {})
        self._require_rowwise(columns, matrix)

    def without_rows(self) -> Self:
        """A copy for workers, which apply the design to other rows and have no use for the fitted ones."""
        copied = copy.copy(self)
        vars(copied).pop("fitted", None)
        return copied

    @cached_property
    def _is_offset(self) -> np.ndarray:
        flags = np.zeros(len(self._spec.column_names), bool)
        for offset in self.formula.offsets:
            flags[self._spec.term_indices[Term([offset])]] = True
        return flags

    def names_of(self, term: Term) -> list[str]:
        """The names of one term's columns."""
        return [self._spec.column_names[index] for index in self._spec.term_indices[term]]

    def at(self, columns: Columns, size: int) -> DesignRows:
        """The design at other rows."""
        return self._split(*self._full_matrix(columns, size))

    def _full_matrix(self, columns: Columns, size: int) -> tuple[np.ndarray, dict[str, list[Any]]]:
        if self._spec is None:
            return np.ones((size, len(self.names))), {}
        complete = np.ones(size, bool)
        for name in self.formula.variables:
            complete &= ~is_missing(columns[name])
        matrix = np.full((size, len(self._spec.column_names)), np.nan)
        if not complete.any():
            return matrix, {}
        present = {name: columns[name][complete] for name in self.formula.variables}
        matrix[complete], _, materializer = self._materialize(self._spec, present, int(complete.sum()))
        matrix[np.flatnonzero(complete)[materializer.unknown_rows]] = np.nan
        return matrix, materializer.unknown_levels

    def _split(self, matrix: np.ndarray, unknown: dict[str, list[Any]]) -> DesignRows:
        matrix[np.isinf(matrix)] = np.nan
        if not self.formula.offsets:
            return DesignRows(matrix, np.zeros(len(matrix)), unknown)
        return DesignRows(matrix[:, ~self._is_offset], matrix[:, self._is_offset].sum(axis=1), unknown)

    def _materialize(self, spec: Any, columns: Columns, size: int) -> tuple[np.ndarray, Any, Materializer]:
        frame = {}
        for name in self.formula.variables:
            values = columns[name]
            if name in self._dates:
                frame[name] = _like_fitted_dates(name, values, self._dates[name])
            elif name in self._factors:
                levels = distinct_levels(values, self._factors[name])
                frame[name] = pd.Categorical.from_codes(codes_of(values, levels), levels)
            elif values.dtype.kind in "OUSM":
                kind, shown = "dates" if values.dtype.kind == "M" else "text", list_some(values[:3])
                raise InputError(f"{name!r} held numbers at the fit, and here holds {kind}: {shown}.")
            else:
                frame[name] = values
        table = pd.DataFrame(frame, index=pd.RangeIndex(size), copy=False)
        return materialize(spec, table, self.formula, self._dates)

    def _require_rowwise(self, columns: Columns, matrix: np.ndarray) -> None:
        """Refuse a term such as ``x - x.mean()``, which would differ from one map tile to the next."""
        if not self.formula.expressions:
            return
        sample = np.unique(np.linspace(0, len(matrix) - 1, 12).astype(int))[::-1]
        scale = np.abs(np.nan_to_num(matrix[sample])).max(axis=0)
        for rows in (sample[::2], sample[1:2]):
            subset = {name: columns[name][rows] for name in self.formula.variables}
            with np.errstate(invalid="ignore"):
                same = np.abs(self._full_matrix(subset, len(rows))[0] - matrix[rows]) <= 1e-8 * scale
            if (differs := (np.isfinite(matrix[rows]) & ~same).any(axis=0)).any():
                raise InputError(
                    f"The term {self._spec.column_names[int(np.argmax(differs))]!r} depends on other rows "
                    "than its own, so a map would not match the fit. Use center(), scale() or poly(), which "
                    "remember the fit, or compute the variable beforehand."
                )


def _is_date_covariate(formula: Formula, values: np.ndarray, order: Sequence[Any] | None) -> bool:
    """Whether these are dates that were not declared to be classes, which have an ``order``."""
    if values.dtype.kind == "M":
        return order is None
    # Every column of objects has an order, if only an empty one; and in dialect 1 all of them are classes.
    return not order and formula.dialect > 1 and holds_dates(values)


def _like_fitted_dates(name: str, values: np.ndarray, example: np.ndarray) -> np.ndarray:
    """Dates in the calendar and the resolution of the fit, on which ``time.astype(int)`` depends."""
    if type(values[0]) is not type(example[0]):
        values = conformed(name, values, example)
    if values.dtype == example.dtype:
        return values
    converted = values.astype(example.dtype)
    return converted if np.array_equal(converted.astype(values.dtype), values) else values


def evaluate_response(formula: Formula, columns: Columns) -> np.ndarray:
    """The response as floats, for rows on which its variables are present."""
    assert formula.response is not None
    if formula.response.eval_method is Factor.EvalMethod.LOOKUP:
        values = columns[formula.response.expr]
    else:
        frame = pd.DataFrame({name: columns[name] for name in formula.response_variables})
        spec = formulaic.SimpleFormula([Term([formula.response])])
        dates = [name for name in formula.response_variables if holds_dates(columns[name])]
        cache = materialize(spec, frame, formula, dates)[2].factor_cache
        values = np.asarray(cache[formula.response.expr].values.__wrapped__)
    if values.dtype.kind not in "fiub" or values.ndim != 1:
        raise InputError(
            f"The response {formula.response.expr!r} must be one column of numbers, but holds "
            f"{list_some(distinct_levels(values.ravel()), 4)}. For a yes-or-no outcome write, for example, "
            "\"I(result == 'yes') ~ ...\"."
        )
    return values.astype(float)
