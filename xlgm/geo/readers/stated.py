"""What the caller of `open_grid` states that the sources leave out: their nodata and their CRS."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from pyproj import CRS

from ...errors import InputError, suggest
from ..crs import as_crs, describe_crs, same_crs
from ..labels import grid_axes, in_degrees, stored_crs
from ..marking import attach_crs


def _by_name(argument: str, given: Any, names: Iterable[str]) -> dict[str, Any]:
    names = list(names)
    stated = dict(given) if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in stated:
        if name not in names:
            raise InputError(f"{argument} names {name!r}, which is not a source. {suggest(name, names)}")
    return {name: value for name, value in stated.items() if value is not None}


def nodata_by_name(nodata: Any, names: Iterable[str]) -> dict[str, list[float]]:
    """The codes of each source for which some are stated."""
    codes = {}
    for name, value in _by_name("nodata", nodata, names).items():
        numbers = np.ravel(value)
        if numbers.dtype.kind not in "fiu":
            raise InputError(f"nodata= takes a number, a list of them, or a mapping by name, not {value!r}.")
        codes[name] = [code for code in numbers.tolist() if not np.isnan(code)]
    return codes


def crs_for(crs: Any, name: str | None) -> CRS | None:
    """The CRS that is stated for one source."""
    return as_crs(crs.get(name) if isinstance(crs, Mapping) else crs)


def _evident_crs(obj: xr.Dataset | xr.DataArray, stated: CRS) -> CRS | None:
    """The stored CRS; or EPSG:4326 for what is plainly longitude and latitude, where a projection is stated."""
    if (stored := stored_crs(obj)) is not None or stated.is_geographic:
        return stored
    axes = grid_axes(obj)
    degrees = axes and in_degrees(obj, axes) and np.abs(obj[axes[1]].values).max(initial=0) <= 90.01
    return as_crs(4326) if degrees else None


def with_crs_if_lacking(obj: Any, crs: CRS | None) -> Any:
    """The object with ``crs``, unless it has its own."""
    return obj if crs is None or _evident_crs(obj, crs) is not None else attach_crs(obj, crs)


def state_crs(arrays: dict[str, xr.DataArray], crs: Any) -> dict[str, xr.DataArray]:
    """The sources, with the CRS that is stated for those that have none."""
    named = isinstance(crs, Mapping)
    result, refusals = dict(arrays), []
    for name in _by_name("crs", crs, arrays):
        stated = crs_for(crs, name)
        assert stated is not None
        source_crs = stored_crs(arrays[name]) if named else _evident_crs(arrays[name], stated)
        if source_crs is None:
            result[name] = attach_crs(arrays[name], stated)
        elif not same_crs(source_crs, stated):
            refusals.append(
                f"crs= says {describe_crs(stated)}, but {name!r} has its own, {describe_crs(source_crs)}. To reproject "
                "it, use like=. To correct it, pass the DataArray after .rio.write_crs()."
            )
    # One CRS for all is meant for those that lack one, so it is mistaken only if it fits none.
    if refusals and (named or len(refusals) == len(arrays)):
        raise InputError(refusals[0])
    return result
