"""From columns of text to columns of numbers, dates, booleans or labels.

A column becomes numbers only if all of it is numbers, read in one way.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .cell_text import clean_text, missing_labels, read_booleans, read_dates, read_numbers, split_limit
from .identifiers import MERGED_SPELLINGS, are_identifiers, merged_spellings

# The attribute of a column with limits that says how its file wrote decimals. It is empty if that is unknown.
_DECIMAL_MARK = "decimal_mark"
#: A column's numbers under each decimal mark that fits all its cells.
Readings = dict[str, np.ndarray]


class Column(NamedTuple):
    """A column's values and attributes. ``limits`` holds the numbers of cells such as <0.4, by "below" and "above"."""

    values: np.ndarray
    attrs: Mapping[str, Any] = {}
    limits: Mapping[str, np.ndarray] = {}


def distinct_texts(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each value's index among the distinct cleaned texts, and those texts. What is missing is the empty text."""
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Lists and the like cannot be hashed.
        return distinct_texts(np.array([None if cell is None else str(cell) for cell in values], object))
    texts = [value.decode(errors="replace") if isinstance(value, bytes) else str(value) for value in distinct]
    return codes, [*map(clean_text, texts), *[""] * bool((codes < 0).any())]


def as_labels(texts: Sequence[str]) -> np.ndarray:
    """The texts, with None for those that stand for a missing value."""
    missing = missing_labels(texts)
    return np.array([None if text in missing else text for text in texts], dtype=object)


def type_columns(
    columns: Mapping[str, np.ndarray], delimiter: str, labels: Collection[str], keep_codes: bool
) -> dict[str, Column]:
    """The columns of one table. Those named in ``labels`` stay text, and with ``keep_codes`` so do whole numbers."""
    distinct = {name: distinct_texts(values) for name, values in columns.items()}
    readings = {name: read_numbers(texts) for name, (_, texts) in distinct.items()}
    # Columns that can be read with only one decimal mark show how the file writes the others.
    file_marks = {mark for options in readings.values() if len(options) == 1 for mark in options}
    typed = {}
    for name, (codes, texts) in distinct.items():
        if name.casefold() in {label.casefold() for label in labels}:
            column = Column(as_labels(texts))
        elif readings[name]:
            mark = _choose_mark(readings[name], texts, file_marks, delimiter)
            column = _numeric_column(name, texts, readings[name].get(mark), keep_codes)
        else:
            column = _other_column(texts, file_marks, delimiter)
        limits = {side: values[codes] for side, values in column.limits.items()}
        typed[name] = Column(column.values[codes], column.attrs, limits)
    return typed


def _numeric_column(name: str, texts: list[str], numbers: np.ndarray | None, keep_codes: bool) -> Column:
    """Integers where they are written so, or floats. ``numbers`` is None if the decimal mark is in doubt."""
    if numbers is None or are_identifiers(name, texts, numbers) or _are_codes(texts, numbers, keep_codes):
        return Column(as_labels(texts))
    merged = merged_spellings(texts, numbers)
    are_whole = len(numbers) and (np.abs(numbers) < 2**53).all() and (numbers == numbers.round()).all()
    if are_whole and not any(mark in text[-3:-1] for text in texts for mark in ".,"):
        numbers = numbers.astype(np.int64)
    return Column(numbers, {MERGED_SPELLINGS: " and ".join(merged)} if merged else {})


def _are_codes(texts: list[str], numbers: np.ndarray, keep_codes: bool) -> bool:
    """Whether texts that read as numbers must stay text, as 01 beside 1, or more digits than a float holds."""
    known = ~np.isnan(numbers)
    written = [text for text, is_known in zip(texts, known) if is_known]
    if not written:
        # "none" and "unknown" with no number beside them are labels.
        return missing_labels(texts) != set(texts)
    if not all(map(str.isdigit, written)):
        return False
    gaps_spelt_out = any(text for text, is_known in zip(texts, known) if not is_known)
    would_merge = len(np.unique(numbers[known])) < len(set(written))
    return would_merge or max(map(len, written)) > 15 or (keep_codes and not gaps_spelt_out)


def _other_column(texts: list[str], file_marks: set[str], delimiter: str) -> Column:
    """Booleans, dates, numbers among limits, or else labels."""
    for read in (read_booleans, read_dates):
        if (values := read(texts)) is not None:
            return Column(values)
    sides, readings = _without_signs(texts)
    if not readings:
        return Column(as_labels(texts))
    mark = _choose_mark(readings, texts, file_marks, delimiter)
    limits = {
        name: np.where(sides == side, readings[mark], np.nan)
        for name, side in (("below", -1), ("above", 1))
        if mark and (sides == side).any()
    }
    return Column(as_labels(texts), {_DECIMAL_MARK: mark}, limits)


def _without_signs(texts: list[str]) -> tuple[np.ndarray, Readings]:
    """Each text's side, as `split_limit` gives it, and the readings of the numbers without their signs."""
    split = [split_limit(text) for text in texts]
    return np.array([side for side, _ in split]), read_numbers([number for _, number in split])


def read_limited(values: np.ndarray, attrs: Mapping[Any, Any]) -> tuple[np.ndarray, np.ndarray] | None:
    """A flat column of numbers and limits as numbers, and where it has a limit. None if it is no such column."""
    codes, texts = distinct_texts(values)
    sides, readings = _without_signs(texts)
    # A selection of the rows may have no limit left.
    if not readings or not (sides.any() or _DECIMAL_MARK in attrs):
        return None
    mark = attrs[_DECIMAL_MARK] if _DECIMAL_MARK in attrs else _choose_mark(readings, texts, set(), ",")
    return (readings[mark][codes], sides[codes] != 0) if mark in readings else None


def _choose_mark(readings: Readings, texts: list[str], file_marks: set[str], delimiter: str) -> str:
    """The decimal mark of the one right reading; empty where 1,234 or 1.234 could be either of two numbers."""
    if len(readings) < 2 or np.array_equal(readings["."], readings[","], equal_nan=True):
        return next(iter(readings))
    commas = any("," in text for text in texts)
    if not commas and delimiter == ",":
        # A comma-separated file is never read with decimal commas on the evidence of another column,
        # where "1,2" may be a list of answers.
        return "" if file_marks == {","} else "."
    if len(file_marks) == 1:
        return next(iter(file_marks))
    return "" if commas or file_marks or delimiter == ";" else "."
