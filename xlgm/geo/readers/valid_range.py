"""CF's ``valid_range``, ``valid_min`` and ``valid_max``, which xarray leaves unapplied."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...parallel import warn_from_task
from .nodata import Packing

VALID_KEYS = ("valid_range", "valid_min", "valid_max")
#: The scale and offset that are still to be applied, if any.
PendingPacking = tuple[xr.Variable, xr.Variable] | None


class ValidRange(NamedTuple):
    """The ends of a valid range, both included."""

    least: float
    greatest: float
    #: Whether they were given as integers.
    integer: bool


def _numbers(value: Any, unsigned: bool) -> np.ndarray:
    if isinstance(value, str):
        # GDAL keeps attributes as text, such as "{0,10000}".
        return np.array(re.findall(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", value), float)
    numbers = np.ravel(value)
    if unsigned and numbers.dtype.kind == "i":
        return numbers.view(f"u{numbers.itemsize}")
    return numbers if numbers.dtype.kind in "fiu" else np.zeros(0)


def read_valid_range(attrs: Mapping[Any, Any], unsigned: bool) -> ValidRange | None:
    """The range that the attributes give, if any. ``unsigned`` integers were stored as signed ones."""
    both, least, greatest = (_numbers(attrs.get(key, []), unsigned) for key in VALID_KEYS)
    if len(both) == 2:
        least, greatest = both[:1], both[1:]
    if not (given := [*least[:1], *greatest[:1]]):
        return None
    integer = all(isinstance(limit, np.integer) for limit in given)
    return ValidRange(float([*least, -np.inf][0]), float([*greatest, np.inf][0]), integer)


def _outside_by_reading(
    values: xr.Variable, limits: ValidRange, applied: Packing | None, pending: PendingPacking
) -> list[xr.Variable]:
    """Where the values are invalid, for each reading of the limits, the likelier first.

    CF wants them in packed units. Some archives give unpacked ones, and then as floats.
    """
    readings = [applied.stored(values) if applied else values]
    if (applied or pending) and not limits.integer:
        readings.append(values.astype(float) * pending[0] + pending[1] if pending else values)
    least, greatest = np.array(limits[:2])
    if least != least.round() or greatest != greatest.round():
        readings.reverse()
        # A limit and a value that equals it may have been rounded to different precisions.
        least, greatest = least - 2e-7 * abs(least), greatest + 2e-7 * abs(greatest)
    return [(reading < least) | (reading > greatest) for reading in readings]


def _choose_reading(counts: np.ndarray, name: str, limits: ValidRange) -> np.ndarray:
    """The first reading that masks at most half, or −1. ``counts`` are the known values, then those outside."""
    known, *outside = counts.tolist()
    chosen = next((index for index, count in enumerate(outside) if count <= known / 2), -1)
    described = f"its valid range, {limits.least:g} to {limits.greatest:g}"
    if chosen < 0:
        warn_from_task(
            f"{name!r} has {min(outside):,} of {known:,} values outside {described}. The range is ignored, since "
            "it seems left over from other units. Remove valid_range, valid_min and valid_max from its attrs."
        )
    elif outside[chosen]:
        warn_from_task(
            f"{name!r} has {outside[chosen]:,} of {known:,} values outside {described}, and they are taken as "
            "missing. To keep them, remove valid_range, valid_min and valid_max from its attrs."
        )
    return np.array(chosen)


def mask_invalid(
    variable: xr.Variable, name: str, limits: ValidRange, applied: Packing | None, pending: PendingPacking
) -> xr.Variable:
    """The values, with NaN outside the limits. Their scale and offset may be ``applied`` or still ``pending``.

    The attributes survive arithmetic, so a range that would mask over half the values is ignored. To decide
    that, a lazy variable is read once more when it is computed.
    """
    outside = partial(_outside_by_reading, limits=limits, applied=applied, pending=pending)

    def count(values: xr.Variable) -> Any:
        return np.stack([mask.sum().data for mask in (values.notnull(), *outside(values))])

    if variable.chunks is None:
        counts = count(variable)
        chosen = int(_choose_reading(counts, name, limits))
        return variable.where(~outside(variable)[chosen]) if chosen >= 0 and counts[1 + chosen] else variable
    from dask.graph_manipulation import clone

    # Counted on a clone, or every block would stay in memory until the count was known.
    counts = count(variable.copy(data=clone(variable.data, seed=0))).rechunk(-1)
    choice = counts.map_blocks(_choose_reading, name, limits, drop_axis=0, meta=np.empty((), int))
    for index, mask in enumerate(outside(variable)):
        variable = variable.where(~(mask & (xr.Variable((), choice) == index)))
    return variable
