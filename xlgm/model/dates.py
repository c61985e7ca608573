"""Dates of any calendar as decimal years, and in JSON."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_PARTS = ("year", "month", "day", "hour", "minute", "second", "microsecond")


def is_date(value: Any) -> bool:
    return hasattr(value, "calendar") or isinstance(value, np.datetime64 | datetime.date)


def first_present(values: np.ndarray) -> Any:
    """The first value that is not missing, or None."""
    return next((value for value in values.flat if not pd.isna(value)), None)


def holds_dates(values: np.ndarray) -> bool:
    return values.dtype.kind == "M" or (values.dtype.kind == "O" and is_date(first_present(values)))


def holds_durations(values: np.ndarray) -> bool:
    return values.dtype.kind == "m" or (
        values.dtype.kind == "O" and isinstance(first_present(values), datetime.timedelta)
    )


def decimal_years(dates: np.ndarray) -> np.ndarray:
    """The year plus the share of it that has passed, in the dates' own calendar. NaN where one is missing."""
    if dates.dtype.kind == "M":
        years = dates.astype("datetime64[Y]")
        start, end = years.astype("datetime64[us]"), (years + 1).astype("datetime64[us]")
        return 1970 + years.astype(np.int64) + (dates.astype("datetime64[us]") - start) / (end - start)
    codes, distinct = pd.factorize(dates.ravel())
    return np.array([*map(_decimal_year, distinct), np.nan])[codes].reshape(dates.shape)


def _decimal_year(date: Any) -> float:
    if not hasattr(date, "calendar"):
        stamp = pd.Timestamp(date)
        return float(decimal_years(np.array([stamp.to_datetime64()]))[0])
    start = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    # From December, since some calendars have no year 0 to follow the year −1.
    december = start.replace(month=12)
    length = december - start + datetime.timedelta(days=december.daysinmonth)
    return float(date.year + (date - start) / length)


def time_record(value: Any) -> dict[str, Any] | None:
    """A date or a duration in JSON's types; None for any other value."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"time": [str(value.dtype), int(value.astype(np.int64))]}
    if hasattr(value, "calendar"):
        return {"cftime": [value.calendar, *(getattr(value, part) for part in _PARTS)]}
    return {"date": value.isoformat()} if isinstance(value, datetime.date) else None


def time_from_record(record: Mapping[str, Any]) -> Any:
    if "time" in record:
        return np.array(record["time"][1]).astype(record["time"][0])[()]
    if "date" in record:
        return pd.Timestamp(record["date"])
    calendar, *parts = record["cftime"]
    return type(xr.date_range("2000", periods=1, calendar=calendar, use_cftime=True)[0])(*parts)
