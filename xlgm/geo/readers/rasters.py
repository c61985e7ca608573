"""Putting rasters and cubes on one grid."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import xarray as xr

from ...errors import InputError, list_some, suggest
from ..domains.grid import Grid
from ..marking import attach_crs
from ..regrid import regrid
from .decoding import CODING_KEYS, declared_codes, decode
from .raster_sources import open_sources, open_template, require_grid
from .stated import nodata_by_name, state_crs

# Where other raster libraries declare nodata.
_NODATA_KEYS = ("nodata", "nodatavals")
# Attributes that say how the source was stored or where it lay, which no longer hold once it is regridded.
_STORAGE_KEYS = {*CODING_KEYS, *_NODATA_KEYS, "scales", "offsets", "actual_range", "AREA_OR_POINT"}
_STORAGE_KEYS |= {"transform", "res", "crs", "grid_mapping", "coordinates"}


def open_grid(
    sources: Any,
    *,
    like: Any = None,
    categorical: Iterable[str] = (),
    counts: Iterable[str] = (),
    chunks: Any = None,
    nodata: Any = None,
    crs: Any = None,
) -> xr.Dataset:
    """Rasters by name, masked and put on one grid.

    Values are averaged by area where they are coarsened, and interpolated bilinearly where refined.

    Parameters
    ----------
    sources : mapping of name to path or DataArray
        GeoTIFF or anything else that GDAL reads, NetCDF, Zarr, or a table with a row for each cell.
        From a source of several variables or columns, the one of that name is taken. A Dataset, a path or a
        list of paths gives its own names.
    like : name, path, DataArray or Dataset, optional
        The grid of the result. By default that of the first source.
    categorical : names
        Rasters of class codes. A cell takes the commonest class, and a formula treats it as a factor.
    counts : names
        Rasters of amounts per cell, such as people. They are shared out by area, and keep their sum.
    chunks : int, mapping or "auto", optional
        Dask chunks of the result. If given, nothing is read until it is needed.
    nodata : number, list of numbers or mapping by name, optional
        Codes for missing values that a source does not declare, as they are stored in it.
    crs : CRS or mapping by name, optional
        The CRS of the sources that have none. To reproject, use ``like``.

    Returns
    -------
    xarray.Dataset
        With scale and offset applied, and NaN for nodata.
    """
    arrays = state_crs(open_sources(sources, crs), crs)
    codes = nodata_by_name(nodata, arrays)
    rules = _rules(arrays, categorical, counts)
    if like is None:
        like = next(iter(arrays))
    template = arrays[like] if isinstance(like, str) and like in arrays else open_template(like, arrays, crs)
    grid = require_grid("like", template)
    placed = {}
    for name, array in arrays.items():
        source_grid = require_grid(name, array)
        values = _decode(array, source_grid, chunks is not None, codes.get(name))
        result = regrid(values, source_grid, grid, rules[name], _tile_shape(chunks, grid))
        result.attrs = _without_storage_keys(result.attrs) | (
            {"categorical": 1} if rules[name] == "classes" else {}
        )
        placed[name] = result
    try:
        ds = xr.merge([array.rename(name) for name, array in placed.items()], join="exact", compat="minimal")
    except ValueError as error:
        raise InputError(
            f"The rasters {list_some(placed)} disagree along a dimension other than x and y ({error}). "
            "Select the same times or levels from each, or rename the dimension in one."
        ) from error
    ds.attrs = {}
    for variable in ds.coords.variables.values():
        variable.attrs = {key: value for key, value in variable.attrs.items() if key != "bounds"}
        variable.encoding = {key: value for key, value in variable.encoding.items() if key != "bounds"}
    # The template's own labels, so that the result aligns with it in xarray's arithmetic.
    ds = ds.assign_coords({dim: template[dim].values for dim in grid.dims if dim in template.coords})
    return attach_crs(ds if chunks is None else _chunk(ds, chunks), grid.crs, grid)


def _tile_shape(chunks: Any, grid: Grid) -> tuple[int, int] | None:
    """The rows and columns of a tile, where ``chunks`` gives them as numbers."""
    if chunks is None:
        return None
    wanted = [chunks.get(dim) if isinstance(chunks, Mapping) else chunks for dim in grid.dims]
    rows, columns = (size if isinstance(size, int) and size > 0 else 2048 for size in wanted)
    return rows, columns


def _chunk(ds: xr.Dataset, chunks: Any) -> xr.Dataset:
    if isinstance(chunks, Mapping) and (unknown := [dim for dim in chunks if dim not in ds.dims]):
        raise InputError(f"chunks names the dimension {unknown[0]!r}. {suggest(unknown[0], ds.dims)}")
    return ds.chunk("auto" if chunks is True else chunks)


def _rules(arrays: Mapping[str, xr.DataArray], categorical: Any, counts: Any) -> dict[str, str]:
    rules: dict[str, str] = {}
    for argument, rule, names in (("categorical", "classes", categorical), ("counts", "sum", counts)):
        for name in [names] if isinstance(names, str) else names or ():
            if name not in arrays:
                raise InputError(f"{argument} names {name!r}, which is not a source. {suggest(name, arrays)}")
            if rules.setdefault(name, rule) != rule:
                raise InputError(f"{name!r} is in both categorical and counts. Choose one.")
    return {
        name: rules.get(name, "classes" if array.attrs.get("categorical") else "mean")
        for name, array in arrays.items()
    }


def _decode(array: xr.DataArray, source_grid: Grid, lazy: bool, nodata: list[float] | None) -> xr.DataArray:
    """Values in their own units with NaN for nodata, whether or not the reader has seen to it."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"The raster {array.name!r} holds {array.dtype}; give its classes numeric codes.")
    if lazy and array.chunks is None:
        array = array.chunk({dim: 2048 if dim in source_grid.dims else "auto" for dim in array.dims})
    # Length-1 bands and levels go; a lone time stays, since a model may run along it.
    spare = [
        dim
        for dim, size in array.sizes.items()
        if size == 1
        and dim not in source_grid.dims
        and array[dim].dtype.kind not in "MO"
        and dim not in ("time", "year")
    ]
    array = array.squeeze(spare, drop=True)
    codes = [*declared_codes(array.variable, _NODATA_KEYS), *(nodata or ())]
    # A caller who states nodata=, even as NaN, needs no warning of undeclared codes.
    values = decode(array.variable, str(array.name), codes, examine=nodata is None)
    return array.copy(deep=False, data=values.data)


def _without_storage_keys(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {
        key: value
        for key, value in attrs.items()
        if key not in _STORAGE_KEYS and not str(key).startswith("STATISTICS_")
    }
