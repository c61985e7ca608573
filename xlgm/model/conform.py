"""Making a target's values of the kind that the fit had, so that the year 2003 is never read as a day in 1975."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some
from ..geo.readers.cell_text import looks_numeric
from .levels import is_missing, plain_label
from .variables import clean_column


def _kind(value: Any) -> str:
    if hasattr(value, "calendar") or isinstance(value, np.datetime64 | datetime.date):
        return "dates"
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        return "durations"
    return "text" if isinstance(value, str | bytes) else "numbers"


def conformed(
    name: str, values: np.ndarray, example: np.ndarray | None, is_group: bool = False
) -> np.ndarray:
    """A flat column, converted to be like ``example`` where that is unambiguous. A group may take any new label."""
    if example is None or not len(example):
        return clean_column(name, values, is_group)
    wanted = _kind(example[0])
    if values.dtype.kind == example.dtype.kind != "O" or (
        wanted == "numbers" and values.dtype.kind in "fiub"
    ):
        return clean_column(name, values, True)
    if wanted == "text" and values.dtype.kind in "OUST":
        values = clean_column(name, values, True)
    codes, labels = pd.factorize(values.astype(object) if values.dtype.kind in "US" else values)
    converted, refused = np.full(len(labels) + 1, None), []
    for index, label in enumerate(labels):
        try:
            converted[index] = _like(label, example[0])
        except (ValueError, TypeError, OverflowError):
            converted[index] = label
            refused.append(label)
    if refused and not (is_group and wanted == "numbers"):
        raise InputError(
            f"{name!r} held {wanted} at the fit, such as {example[0]}, and here holds {list_some(refused, 4)}."
        )
    found = converted[codes]
    if example.dtype.kind in "mM":
        return found.astype(example.dtype.str[:3] + "[us]")
    return (
        np.where(is_missing(found), np.nan, found).astype(float)
        if wanted == "numbers" and not refused
        else found
    )


def _like(label: Any, example: Any) -> Any:
    wanted, given = _kind(example), _kind(label)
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
    if hasattr(example, "calendar"):
        text = (
            label
            if given == "text"
            else label.isoformat(timespec="seconds")
            if hasattr(label, "hour")
            else str(label)
        )
        return xr.date_range(text, periods=1, calendar=example.calendar, use_cftime=True)[0]
    date = pd.to_datetime(
        label.isoformat() if hasattr(label, "calendar") else label,
        format="ISO8601" if given == "text" else None,
    )
    return date.tz_localize(None).to_datetime64()
