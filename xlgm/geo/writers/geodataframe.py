"""Values on regions or sites as a GeoDataFrame."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...parallel import compute, require_memory
from ..domains import Regions, Sites
from ..labels import NOT_A_MAP, Labelled, is_grid_mapping
from ..polygon_coordinate import geometry_dimension

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# The dimensions that say which statistic or parameter a value is, and not when it holds. Each label gets a column.
_AS_COLUMNS = ("quantile", "threshold", "parameter", "other_parameter", "coefficient", "scheme")


def to_geopandas(obj: Labelled) -> GeoDataFrame:
    """A row for each region or site, and for each label of a further dimension that its variables have."""
    import geopandas

    ds = (
        obj
        if isinstance(obj, xr.Dataset)
        else obj.coords.to_dataset().assign({obj.name or "value": obj.variable})
    )
    if (domain := Regions.find(ds) or Sites.find(ds)) is None:
        raise InputError(
            "to_geopandas() needs regions or sites, and there are none here. For a grid, use to_geotiff()."
        )
    own = {domain.name} if isinstance(domain, Regions) else {"site_x", "site_y"}
    shapes = domain.shapes if isinstance(domain, Regions) else _points(domain)
    variables = {
        str(name): variable.to_base_variable()
        for name, variable in [*ds.coords.variables.items(), *ds.data_vars.variables.items()]
        if domain.dim in variable.dims and name not in own and NOT_A_MAP not in variable.attrs
        if geometry_dimension(variable) is None
    }
    columns = dict(column for name, variable in variables.items() for column in _columns(ds, name, variable))
    sizes = {domain.dim: domain.size}
    for variable in columns.values():
        sizes |= {str(dim): size for dim, size in variable.sizes.items()}
    labels = {dim: ds[dim].variable for dim in sizes if dim != domain.dim}
    labels |= {
        str(name): variable
        for name, variable in ds.coords.variables.items()
        if domain.dim not in variable.dims
        and set(variable.dims) <= set(sizes)
        and not is_grid_mapping(name, variable)
        if not variable.attrs.get(NOT_A_MAP) and np.size(variable) and name != "band"
    }
    columns = {name: variable.to_base_variable() for name, variable in labels.items()} | columns
    rows = math.prod(sizes.values())
    require_memory(
        16.0 * rows * (len(columns) + 1), f"A table of {rows:,} rows", "Select a part of it first."
    )
    arrays = compute(*(variable.data for variable in columns.values())) if columns else ()
    table = {
        name: _plain(xr.Variable(variable.dims, np.asarray(array)).set_dims(sizes).values.ravel())
        for (name, variable), array in zip(columns.items(), arrays)
    }
    return geopandas.GeoDataFrame(table, geometry=np.repeat(shapes, rows // domain.size), crs=domain.crs)


def _points(sites: Sites) -> np.ndarray:
    import shapely

    points = shapely.points(sites.x, sites.y)
    points[np.isnan(sites.x + sites.y)] = None
    return points


def _columns(ds: xr.Dataset, name: str, variable: xr.Variable) -> Iterator[tuple[str, xr.Variable]]:
    dims = [dim for dim in map(str, variable.dims) if dim in _AS_COLUMNS or dim.endswith("_threshold")]
    for positions in itertools.product(*(range(variable.sizes[dim]) for dim in dims)):
        words = [_word(ds[dim].values[position]) for dim, position in zip(dims, positions)]
        yield "_".join([name, *words]), variable.isel(dict(zip(dims, positions)))


def _word(label: Any) -> str:
    return (
        np.format_float_positional(label, trim="-") if isinstance(label, float | np.floating) else str(label)
    )


def _plain(values: np.ndarray) -> np.ndarray:
    """In types that GIS formats have: durations in days, and dates of other calendars as text."""
    if values.dtype.kind == "m":
        return values / np.timedelta64(1, "D")
    if values.dtype == object and any(type(value).__module__.startswith("cftime") for value in values[:1]):
        return values.astype(str)
    return values
