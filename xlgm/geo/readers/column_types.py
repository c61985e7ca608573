"""From columns of text to columns of numbers, dates, truth values or labels.

A column becomes numbers only if all of it is numbers, read in one way.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from . import cell_text as cells
from .identifiers import MERGED_SPELLINGS, are_identifiers, merged_spellings

# The attribute of a column with limits that says how its file wrote decimals. It is empty if that is unknown.
_DECIMAL_MARK = "decimal_mark"


class Column(NamedTuple):
    """A column's values and attributes. If it has limits, they are also given by "below" and "above"."""

    values: np.ndarray
    attrs: dict[str, Any]
    limits: dict[str, np.ndarray]


def distinct_texts(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each value's place among the distinct cleaned texts; what is missing is the empty text."""
    try:
        places, distinct = pd.factorize(values)
    except TypeError:
        places, distinct = pd.factorize(
            np.array([None if v is None else str(v) for v in values], dtype=object)
        )
    texts = [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in distinct]
    return places, [*map(cells.clean_text, texts), *[""] * bool((places < 0).any())]


def as_labels(texts: Sequence[str]) -> np.ndarray:
    """The texts, with None for those that stand for a missing value."""
    missing = cells.missing_labels(texts)
    return np.array([None if text in missing else text for text in texts], dtype=object)


def type_columns(
    columns: Mapping[str, np.ndarray], delimiter: str, labels: Collection[str], keep_codes: bool
) -> dict[str, Column]:
    """The columns of one table. Those named in ``labels`` stay text, and with ``keep_codes`` so do whole numbers."""
    distinct = {name: distinct_texts(values) for name, values in columns.items()}
    readings = {name: cells.read_numbers(texts) for name, (_, texts) in distinct.items()}
    # Columns that can be read in only one way show how the file writes the others.
    shown = {mark for options in readings.values() if len(options) == 1 for mark in options}
    typed = {}
    for name, (places, texts) in distinct.items():
        if name.casefold() in {label.casefold() for label in labels}:
            column = Column(as_labels(texts), {}, {})
        elif readings[name]:
            mark = _choose_mark(readings[name], texts, shown, delimiter)
            column = _of_numbers(name, texts, readings[name].get(mark), keep_codes)
        else:
            column = _of_other_kinds(texts, shown, delimiter)
        limits = {side: values[places] for side, values in column.limits.items()}
        typed[name] = Column(column.values[places], column.attrs, limits)
    return typed


def _of_numbers(name: str, texts: list[str], numbers: np.ndarray | None, keep_codes: bool) -> Column:
    if numbers is None or are_identifiers(name, texts, numbers):
        return Column(as_labels(texts), {}, {})
    if (values := _narrow(numbers, texts, keep_codes)) is None:
        return Column(as_labels(texts), {}, {})
    merged = merged_spellings(texts, numbers)
    return Column(values, {MERGED_SPELLINGS: " and ".join(merged)} if merged else {}, {})


def _of_other_kinds(texts: list[str], shown: set[str], delimiter: str) -> Column:
    if (truths := cells.read_truths(texts)) is not None:
        return Column(truths if np.isnan(truths).any() else truths.astype(bool), {}, {})
    if (dates := cells.read_dates(texts)) is not None:
        return Column(dates, {}, {})
    sides, readings = _without_signs(texts)
    if not readings:
        return Column(as_labels(texts), {}, {})
    mark = _choose_mark(readings, texts, shown, delimiter)
    limits = {
        name: np.where(sides == side, readings[mark], np.nan)
        for name, side in (("below", -1), ("above", 1))
        if mark and (sides == side).any()
    }
    return Column(as_labels(texts), {_DECIMAL_MARK: mark}, limits)


def _without_signs(texts: list[str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Each text's side, as `cells.split_limit` gives it, and the readings of the numbers without their signs."""
    split = [cells.split_limit(text) for text in texts]
    return np.array([side for side, _ in split]), cells.read_numbers([number for _, number in split])


def read_limited(values: np.ndarray, attrs: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray] | None:
    """A flat column of numbers and limits as numbers, and where it has a limit. None if it is no such column."""
    places, texts = distinct_texts(values)
    sides, readings = _without_signs(texts)
    # A selection of the rows may have no limit left.
    if not readings or not (sides.any() or _DECIMAL_MARK in attrs):
        return None
    mark = attrs[_DECIMAL_MARK] if _DECIMAL_MARK in attrs else _choose_mark(readings, texts, set(), ",")
    return (readings[mark][places], sides[places] != 0) if mark in readings else None


def _choose_mark(readings: dict[str, np.ndarray], texts: list[str], shown: set[str], delimiter: str) -> str:
    """The decimal mark of the one right reading; none where 1,234 or 1.234 could be either of two numbers."""
    if len(readings) < 2 or np.array_equal(readings["."], readings[","], equal_nan=True):
        return next(iter(readings))
    commas = any("," in text for text in texts)
    if not commas and delimiter == ",":
        # Too little to overturn a CSV's decimal point: "1,2" in another column may be a list of answers.
        return "" if shown == {","} else "."
    if len(shown) == 1:
        return next(iter(shown))
    return "" if commas or shown or delimiter == ";" else "."


def _narrow(numbers: np.ndarray, texts: list[str], keep_codes: bool) -> np.ndarray | None:
    """Integers where they are written so; None for codes that must stay text."""
    known = ~np.isnan(numbers)
    written = [text for text, is_known in zip(texts, known) if is_known]
    if not written:
        # "none" and "unknown" with no number beside them are labels.
        return numbers if cells.missing_labels(texts) == set(texts) else None
    if all(map(str.isdigit, written)):
        gaps_spelt_out = any(text for text, is_known in zip(texts, known) if not is_known)
        merges = len(np.unique(numbers[known])) < len(set(written))
        if merges or max(map(len, written)) > 15 or (keep_codes and not gaps_spelt_out):
            return None
    whole = known.all() and np.abs(numbers).max() < 2**53 and (numbers == numbers.round()).all()
    decimals = any(text[-2:-1] in (".", ",") or text[-3:-2] in (".", ",") for text in written)
    return numbers.astype(np.int64) if whole and not decimals else numbers
