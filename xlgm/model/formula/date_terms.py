"""Rewriting a formula's term so that its dates are decimal years, except where it uses them as dates."""

from __future__ import annotations

import ast
import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from formulaic.materializers import FactorValues

from ..conform import conformed
from ..dates import decimal_years, first_present, holds_dates, is_cftime
from .parsing import call_node, quoted_names

#: The syntax alone does not tell whether ``end - start``, or the caller's own function, needs dates or numbers.
#: So these readings of a term are tried in turn, until one gives numbers or classes.
READINGS = ("cautious", "as dates", "as years")

_YEARS, _PARTS, _LIKE = "_decimal_years", "_date_parts", "_in_calendar_of"
_CASTS = ("np.int64", "np.float64", "np.array", "np.asarray")


def _as_years(values: Any) -> Any:
    if isinstance(values, FactorValues) or not holds_dates(array := np.asarray(values)):
        return values
    return pd.Series(decimal_years(array)) if array.ndim else float(decimal_years(array))


class _CalendarParts:
    """``.dt`` for the calendars that pandas does not know."""

    def __init__(self, dates: np.ndarray) -> None:
        self._accessor = xr.DataArray(dates).dt

    def __getattr__(self, part: str) -> pd.Series:
        return pd.Series(getattr(self._accessor, part).values)


def _date_parts(values: Any) -> Any:
    array = np.asarray(values)
    if array.dtype.kind != "O" or not holds_dates(array):
        return values.dt
    return _CalendarParts(array) if is_cftime(first_present(array)) else pd.to_datetime(values).dt


def _in_calendar_of(dates: pd.Series, text: str) -> Any:
    """pandas compares its own dates with text, but not those of other calendars."""
    return conformed(str(dates.name), np.array([text]), np.array(dates))[0] if dates.dtype == "O" else text


#: The functions that `with_dates` calls.
DATE_FUNCTIONS = {_YEARS: _as_years, _PARTS: _date_parts, _LIKE: _in_calendar_of}


class _UseCalendarParts(ast.NodeTransformer):
    def visit_Attribute(self, node: ast.Attribute) -> ast.expr:
        self.generic_visit(node)
        return call_node(_PARTS, node.value) if node.attr == "dt" else node


class _UseYears(ast.NodeTransformer):
    """Converts dates, except before ``.dt``, directly in ``C()``, and where they are compared with times.

    With ``cautious``, methods, casts and the caller's own functions get dates too.
    """

    def __init__(self, dates: Collection[str], context: Mapping[str, Any], cautious: bool) -> None:
        self._dates, self._context, self._cautious = dates, context, cautious

    def visit_Name(self, node: ast.Name) -> ast.expr:
        is_date = node.id in self._dates or isinstance(self._context.get(node.id), np.datetime64)
        return call_node(_YEARS, node) if is_date else node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        return node if self._cautious or node.attr == "dt" else self.generic_visit(node)

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if not self._names_a_time(node):
            return self.generic_visit(node)
        operands = [node.left, *node.comparators]
        if dates := [part for part in operands if isinstance(part, ast.Name) and part.id in self._dates]:
            for index, operand in enumerate(operands):
                if isinstance(operand, ast.Constant):
                    operands[index] = call_node(_LIKE, copy.copy(dates[0]), operand)
            node.left, *node.comparators = operands
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = ast.unparse(node.func)
        if name in ("C", "hashed") and node.args and not isinstance(node.args[0], ast.BinOp | ast.Compare):
            return node
        if name == "np.datetime64" or any(variable in self._dates for variable in quoted_names(node)):
            return call_node(_YEARS, node)
        is_method = isinstance(node.func, ast.Attribute) and not name.startswith("np.")
        if self._cautious and (is_method or name in self._context or name in _CASTS):
            return call_node(_YEARS, node)
        return node if name == "np.isin" and self._names_a_time(node) else self.generic_visit(node)

    def _names_a_time(self, node: ast.AST) -> bool:
        """Whether a date or a duration is spelt out, as in ``time > '2005-06'``."""
        parts = list(ast.walk(node))
        values = [part.value for part in parts if isinstance(part, ast.Constant)]
        values = [value for value in values if value not in self._dates]
        values += [self._context.get(part.id) for part in parts if isinstance(part, ast.Name)]
        return any(np.asarray(value).dtype.kind in "UmM" for value in values)


def with_dates(term: ast.expr, reading: str, dates: Collection[str], context: Mapping[str, Any]) -> ast.expr:
    """The term under one of the `READINGS`. Its tree is changed in place."""
    if reading != "as dates":
        term = _UseYears(dates, context, cautious=reading == "cautious").visit(term)
    return call_node(_YEARS, _UseCalendarParts().visit(term))
