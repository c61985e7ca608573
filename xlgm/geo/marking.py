"""Marking results with their CRS and their axes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeVar

import xarray as xr

from .crs import as_crs
from .labels import (
    GRID_MAPPING,
    axis_attributes,
    grid_axes,
    is_grid_mapping,
    mapping_attributes,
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
    if crs is not None:
        attrs = mapping_attributes(crs)
        if grid is not None and grid.geotransform is not None:
            attrs["GeoTransform"] = " ".join(repr(float(term)) for term in grid.geotransform)
        obj = obj.assign_coords({GRID_MAPPING: xr.Variable((), 0, attrs)})
    variables = variables_of(obj)
    for variable in [obj.variable] if isinstance(obj, xr.DataArray) else map(variables.get, obj.data_vars):
        assert variable is not None
        variable.encoding = {k: v for k, v in variable.encoding.items() if k != "grid_mapping"}
        variable.attrs = {k: v for k, v in variable.attrs.items() if k != "grid_mapping"}
        if crs is not None:
            # In attrs, not encoding, so that the mapping comes back from NetCDF as a coordinate.
            variable.attrs["grid_mapping"] = GRID_MAPPING
    if crs is not None or grid is not None:
        axes = grid.coordinate_names if grid is not None else grid_axes(obj) or ()
        for axis, name in zip("xy", axes):
            if name in variables:
                attrs = axis_attributes(axis, crs) | variables[name].attrs
                if attrs.get("bounds") not in variables:
                    attrs.pop("bounds", None)
                variables[name].attrs = attrs
    return obj
