"""Dates of any calendar: how to tell them, convert them, turn them into numbers, and write them in JSON."""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_PARTS = ("year", "month", "day", "hour", "minute", "second", "microsecond")
_NEW_YEAR = {"month": 1, "day": 1, "hour": 0, "minute": 0, "second": 0, "microsecond": 0}


def is_cftime(value: Any) -> bool:
    """Whether it is a date of a climate model's calendar. This needs no import of cftime, which is optional."""
    return hasattr(value, "calendar")


def is_date(value: Any) -> bool:
    return is_cftime(value) or isinstance(value, np.datetime64 | datetime.date)


def first_present(values: np.ndarray) -> Any:
    """The first value that is not missing, or None."""
    return next((value for value in values.flat if not pd.isna(value)), None)


def holds_dates(values: np.ndarray) -> bool:
    return values.dtype.kind == "M" or (values.dtype.kind == "O" and is_date(first_present(values)))


def is_duration(value: Any) -> bool:
    return isinstance(value, np.timedelta64 | datetime.timedelta)


def holds_durations(values: np.ndarray) -> bool:
    return values.dtype.kind == "m" or (values.dtype.kind == "O" and is_duration(first_present(values)))


def as_datetime64(date: Any) -> np.datetime64:
    """A date of any calendar, or ISO text, by its local time."""
    stamp = pd.to_datetime(date.isoformat() if is_cftime(date) else date, format="ISO8601")
    return stamp.tz_localize(None).to_datetime64()


def as_cftime(date: Any, calendar: str) -> Any:
    """A date of any calendar, or ISO text, as the day and time of that name in ``calendar``."""
    has_time = is_cftime(date) or isinstance(date, datetime.datetime)
    text = date.isoformat(timespec="seconds") if has_time else str(date)
    return xr.date_range(text, periods=1, calendar=calendar, use_cftime=True)[0]


def days_since_1970(date: Any) -> float:
    """For a date, counted in its own calendar, or for ISO text."""
    if is_cftime(date):
        return (date - date.replace(year=1970, **_NEW_YEAR)).total_seconds() / 86400
    return (pd.Timestamp(as_datetime64(date)) - pd.Timestamp(0)) / pd.Timedelta(days=1)


def decimal_years(dates: np.ndarray) -> np.ndarray:
    """The year plus the share of it that has passed, in the dates' own calendar. NaN where one is missing."""
    if dates.dtype.kind == "M":
        years = dates.astype("datetime64[Y]")
        start, end = years.astype("datetime64[us]"), (years + 1).astype("datetime64[us]")
        return 1970 + years.astype(np.int64) + (dates.astype("datetime64[us]") - start) / (end - start)
    codes, distinct = pd.factorize(dates.ravel())
    return np.array([*map(_decimal_year, distinct), np.nan])[codes].reshape(dates.shape)


def _decimal_year(date: Any) -> float:
    if not is_cftime(date):
        return float(decimal_years(np.array([pd.Timestamp(date).to_datetime64()]))[0])
    start = date.replace(**_NEW_YEAR)
    # From December, since some calendars have no year 0 to follow the year −1.
    december = start.replace(month=12)
    length = december - start + datetime.timedelta(days=december.daysinmonth)
    return float(date.year + (date - start) / length)


def time_record(value: Any) -> dict[str, Any] | None:
    """A date or a duration in JSON's types; None for any other value."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        return {"time": [str(value.dtype), int(value.astype(np.int64))]}
    if is_cftime(value):
        return {"cftime": [value.calendar, *(getattr(value, part) for part in _PARTS)]}
    return {"date": value.isoformat()} if isinstance(value, datetime.date) else None


def time_from_record(record: Mapping[str, Any]) -> Any:
    if "time" in record:
        return np.array(record["time"][1]).astype(record["time"][0])[()]
    if "date" in record:
        return pd.Timestamp(record["date"])
    calendar, *parts = record["cftime"]
    return type(as_cftime("2000", calendar))(*parts)
