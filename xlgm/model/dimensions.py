"""What the labels along a dimension mean: whether they are ordered, and whether they go round a cycle."""

from __future__ import annotations

import re

import numpy as np
import xarray as xr

from .dates import holds_dates

_ORDERED = re.compile(r"time|year|month|week|day|date|step|lead|^t$", re.IGNORECASE)
_UNORDERED = re.compile(
    r"(?i)station|site|group|categor|class|member|model|region|species|(^|_)id$"
    r"|reali[sz]ation|ensemble|^(number|ens|runs?)$|^run_|_run$"
)
# By name: the period, and the greatest label.
_CYCLES = {
    **dict.fromkeys(("month", "month_of_year"), (12, 12)),
    **dict.fromkeys(("dayofyear", "day_of_year", "doy"), (365, 366)),
    **dict.fromkeys(("hour", "hour_of_day"), (24, 24)),
}


def is_dated(variable: xr.Variable) -> bool:
    """Whether it holds dates, in any calendar. Nothing lazy is computed."""
    if variable.dtype.kind != "O" or variable.chunks is not None:
        return variable.dtype.kind == "M"
    return holds_dates(variable.values)


def is_ordered(ds: xr.Dataset, name: str, by_name_only: bool = False) -> bool:
    """Dates are ordered, and so are numbers, unless their name says that they are only labels.

    With ``by_name_only``, numbers are ordered only if their name is that of a time.
    """
    labels = ds[name].variable
    if labels.attrs.get("standard_name") == "realization":
        return False
    if labels.dtype.kind == "m" or is_dated(labels):
        return True
    numbered = name in ds.variables and not by_name_only and not _UNORDERED.search(name)
    return labels.dtype.kind in "fiu" and (numbered or bool(_ORDERED.search(name)))


def period_of(ds: xr.Dataset, name: str) -> float | None:
    """The length of the cycle, if these are months, days of the year or hours of the day."""
    labels = ds[name].values
    if name.casefold() not in _CYCLES or labels.dtype.kind not in "fiu":
        return None
    period, greatest = _CYCLES[name.casefold()]
    if labels.min() < 0 or labels.max() > greatest:
        return None
    if period == 365 and labels.min() == 1 and labels.max() in (360, 366):
        # A leap day, or a calendar of twelve months of 30 days.
        return float(labels.max())
    return float(period) if np.ptp(labels) < period else None
