"""The weight of each row of a target, in a region's mean or in a design's criterion."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, describe_rows, list_some, warn
from ...geo.domains import Unlocated
from ...geo.marking import attach_crs
from ...model.places import Places
from ...model.variables import flatten, loaded
from ..targets import TargetLayout


def row_weights(layout: TargetLayout, fit: Places, weights: Any, at: Mapping[str, Any] | None) -> np.ndarray:
    """A weight for each row of the layout: by default its cell's area, or 1 off a grid. Missing is zero."""
    places = layout.places
    if weights is None:
        return flatten(places.domain.areas(), layout.sizes)
    label = f"The weights {weights!r}" if isinstance(weights, str) else "The weights"
    array = weights_array(places, fit, weights)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{label} must be numbers, not {array.dtype}.")
    wanted = {**(at or {}), **layout.slice_labels()}
    for dim in map(str, set(array.dims) - set(places.dims)):
        if dim not in wanted:
            raise InputError(f"{label} vary along {dim!r}, and the map does not. Select or sum along it.")
        try:
            array = array.sel({dim: wanted[dim]})
        except (KeyError, IndexError) as error:
            raise InputError(
                f"{label} must have every {dim} of the map ({list_some(np.atleast_1d(wanted[dim]))}), and have "
                f"{list_some(array[dim].values)}. Choose among those with at=."
            ) from error
    values = flatten(loaded({"weights": array.variable})["weights"], layout.sizes).astype(float)
    if (bad := (values < 0) | np.isinf(values)).any():
        raise InputError(
            f"{label} are negative or infinite in {bad.sum():,} cells ({list_some(np.unique(values[bad]), 3)}). "
            "If that is a missing-value code, make it NaN."
        )
    if places.in_regions and (absent := np.isnan(values).reshape(-1, places.domain.size).any(axis=0)).any():
        warn(f"{label} are missing for the regions in {describe_rows(absent)}, so those are left out.")
    if (originals := places.domain.originals()) is not None:
        values.reshape(-1, len(originals))[:, originals >= 0] = 0
    return np.nan_to_num(values)


def is_raster(places: Places, weights: Any) -> bool:
    if isinstance(weights, xr.DataArray):
        return places.grid is not None and bool(set(places.grid.dims) & set(weights.dims))
    return isinstance(weights, str) and places.is_gridded(weights)


def _summed_over_regions(places: Places, fit: Places, weights: Any) -> xr.DataArray:
    regions, grid = places.regions, places.grid
    assert regions is not None and grid is not None
    raster = weights_array(places.on_grid(), fit, weights).transpose(..., *grid.dims)
    cells = np.nan_to_num(raster.values.reshape(-1, grid.size), posinf=np.inf)
    # A negative cell, such as a missing-value code, must stay visible in its sum.
    totals = grid.fractions(regions.polygons.shapes) @ np.where(cells < 0, -np.inf, cells).T
    layers = raster.isel(dict.fromkeys(grid.dims, 0), drop=True)
    values = totals[regions.place].T.reshape(*layers.shape, regions.size)
    return xr.DataArray(values, layers.coords, (*layers.dims, regions.dim))


def weights_array(places: Places, fit: Places, weights: Any) -> xr.DataArray:
    if places.in_regions and is_raster(places, weights):
        return _summed_over_regions(places, fit, weights)
    if isinstance(weights, str):
        source = places if places.key(weights) or not places.domain.has_cells else fit.on_grid()
        variable = source.require(weights)
        grid = None if source is places else source.grid
        names = [*variable.dims, *(grid.coordinate_names if grid else ())]
        known = {name: source.ds.variables[name] for name in names if name in source.ds.variables}
        coords = {name: coord for name, coord in known.items() if set(coord.dims) <= set(variable.dims)}
        array = xr.DataArray(variable, coords, name=weights)
        if source is places:
            return array
        array = attach_crs(array, source.crs)
    elif isinstance(weights, xr.DataArray):
        # Read as any variable is: with its nodata masked, and without a leftover band.
        variable = Places(weights.to_dataset(name="weights"), (), Unlocated()).require("weights")
        array = weights.squeeze([dim for dim in weights.dims if dim not in variable.dims], drop=True)
        array = array.copy(data=variable.data)
    else:
        raise InputError(
            f"weights must be a variable's name or a DataArray, not {weights!r:.80}. "
            "Read a raster with xlgm.open_grid(..., like=..., counts=[...])."
        )
    return places.domain.align(array)
