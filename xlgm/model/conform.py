"""Making a target's values of the kind that the fit had, so that the year 2003 is never read as a day in 1975."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, list_some
from ..geo.readers.cell_text import looks_numeric
from .dates import as_cftime, as_datetime64, is_cftime, is_date, is_duration
from .levels import is_missing, plain_label
from .variables import clean_column


def kind_of(value: Any) -> str:
    if is_date(value):
        return "dates"
    if is_duration(value):
        return "durations"
    return "text" if isinstance(value, str | bytes) else "numbers"


def conformed(
    name: str, values: np.ndarray, example: np.ndarray | None, is_group: bool = False
) -> np.ndarray:
    """A flat column, converted to be like ``example`` where that is unambiguous. A group may take any new label."""
    if example is None or not len(example):
        return clean_column(name, values, is_group)
    wanted = kind_of(example[0])
    same_kind = values.dtype.kind == example.dtype.kind != "O"
    if same_kind or (wanted == "numbers" and values.dtype.kind in "fiub"):
        return clean_column(name, values, labels=True)
    if wanted == "text" and values.dtype.kind in "OUST":
        values = clean_column(name, values, labels=True)
    codes, labels = pd.factorize(values.astype(object) if values.dtype.kind in "US" else values)
    converted, refused = np.full(len(labels) + 1, None), []
    for index, label in enumerate(labels):
        try:
            converted[index] = _convert(label, example[0])
        except (ValueError, TypeError, OverflowError):
            converted[index] = label
            refused.append(label)
    if refused and not (is_group and wanted == "numbers"):
        raise InputError(
            f"{name!r} held {wanted} at the fit, such as {example[0]}, and here holds {list_some(refused, 4)}."
        )
    if example.dtype.kind in "mM":
        converted = converted.astype(example.dtype.str[:3] + "[us]")
    elif wanted == "numbers" and not refused:
        converted = np.where(is_missing(converted), np.nan, converted).astype(float)
    return converted[codes]


def _convert(label: Any, example: Any) -> Any:
    wanted, given = kind_of(example), kind_of(label)
    if wanted == "text":
        return str(plain_label(label))
    if given != wanted and given != "text":
        raise TypeError
    if wanted == "numbers":
        return float(label)
    if wanted == "durations":
        if given == "text" and looks_numeric(label):
            raise ValueError  # pandas would take a bare number for nanoseconds
        return None if (duration := pd.Timedelta(label)) is pd.NaT else duration.to_timedelta64()
    return as_cftime(label, example.calendar) if is_cftime(example) else as_datetime64(label)
