"""Marking results with their CRS and their axes."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import xarray as xr
from pyproj import CRS

from .crs import as_crs, same_crs
from .labels import (
    GRID_MAPPING,
    Labelled,
    axis_attributes,
    grid_axes,
    is_grid_mapping,
    mapping_attributes,
    plane_pairs,
    variables_of,
)

if TYPE_CHECKING:
    from .domains.raster import Raster

Result = TypeVar("Result", xr.Dataset, xr.DataArray)


def attach_crs(obj: Result, crs: Any, grid: Raster | None = None) -> Result:
    """A shallow copy marked with its CRS and axes, as rioxarray, GDAL and CF readers look for them."""
    crs = as_crs(crs)
    stale = [name for name, variable in variables_of(obj).items() if is_grid_mapping(name, variable)]
    obj = obj.drop_vars(stale).copy(deep=False)
    if crs is not None or grid is not None:
        _mark_axes(obj, grid.coordinate_names if grid is not None else grid_axes(obj) or (), crs)
    # Two-dimensional longitudes and latitudes imply their CRS. Were it stated, GDAL and xlgm alike would take
    # the cells' 1-D indices for degrees.
    planes = [pair[:2] for pair in plane_pairs(obj) if pair.degrees]
    if grid is not None and grid.coordinate_names in planes and same_crs(crs, as_crs(4326)):
        crs = None
    if crs is not None:
        attrs = mapping_attributes(crs)
        if grid is not None and grid.geotransform is not None:
            attrs["GeoTransform"] = " ".join(repr(float(term)) for term in grid.geotransform)
        obj = obj.assign_coords({GRID_MAPPING: xr.Variable((), 0, attrs)})
    data = (
        [obj.variable] if isinstance(obj, xr.DataArray) else [obj.variables[name] for name in obj.data_vars]
    )
    for variable in data:
        variable.encoding = {key: value for key, value in variable.encoding.items() if key != "grid_mapping"}
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "grid_mapping"}
        if crs is not None:
            # In attrs, not encoding, so that the mapping comes back from NetCDF as a coordinate.
            variable.attrs["grid_mapping"] = GRID_MAPPING
    return obj


def _mark_axes(obj: Labelled, names: Sequence[Hashable], crs: CRS | None) -> None:
    variables = variables_of(obj)
    for axis, name in zip("xy", names):
        if name in variables:
            attrs = axis_attributes(axis, crs)
            if variables[name].ndim > 1:
                del attrs["axis"]  # CF has it for 1-D coordinates alone
            attrs |= variables[name].attrs
            if attrs.get("bounds") not in variables:
                attrs.pop("bounds", None)
            variables[name].attrs = attrs
