"""The Dataset of a fit that xlgm 0.1 stored, made to mean what it meant to that version."""

from __future__ import annotations

import xarray as xr

from ..geo.crs import EARTH_RADIUS_KM, as_legacy, degrees_in_unit, radius_km
from ..geo.domains.grid import find_grid
from ..geo.labels import GRID_MAPPING, find_crs, is_grid_mapping
from ..geo.readers.valid_range import VALID_KEYS

_UNREAD_KEYS = {*VALID_KEYS, "_Unsigned"}


def as_first_read(ds: xr.Dataset) -> xr.Dataset:
    """Without the attributes that 0.1 ignored, and with a CRS that measures as 0.1 did, where the two differ."""
    ds = ds.copy()
    for variable in ds.variables.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key not in _UNREAD_KEYS}
    crs, grid = find_crs(ds), find_grid(ds)
    if crs is None or not crs.is_geographic:
        return ds
    is_earth_in_degrees = radius_km(crs) == EARTH_RADIUS_KM and degrees_in_unit(crs) == 1
    if is_earth_in_degrees and (not grid or grid.contiguous is grid):
        return ds
    mappings = [name for name, variable in ds.variables.items() if is_grid_mapping(name, variable)]
    mapping = xr.Variable((), 0, {"crs_wkt": as_legacy(crs).srs})
    return ds.assign_coords(dict.fromkeys(mappings or [GRID_MAPPING], mapping))
