"""Opening rasters and cubes, and putting them on one grid."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..errors import InputError, list_some, suggest
from .files import existing_path
from .grid import Grid, attach_crs, find_crs, find_grid
from .labels import is_grid_mapping
from .regrid import regrid

_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
_FILL_KEYS = ("_FillValue", "missing_value", "nodata", "nodatavals")
# How the source was stored, or where it lay: false of the decoded values on their new grid.
_STORAGE_KEYS = {*_FILL_KEYS, "scale_factor", "add_offset", "scales", "offsets", "_Unsigned", "AREA_OR_POINT"}
_STORAGE_KEYS |= {"transform", "res", "crs", "grid_mapping", "coordinates", "valid_range", "valid_min"}
_STORAGE_KEYS |= {"valid_max", "actual_range"}


def open_grid(
    sources: Any,
    *,
    like: Any = None,
    categorical: Iterable[str] = (),
    counts: Iterable[str] = (),
    chunks: Any = None,
) -> xr.Dataset:
    """Rasters by name, masked and put on one grid.

    Values are averaged by area where they are coarsened, and interpolated bilinearly where refined.

    Parameters
    ----------
    sources : mapping of name to path or DataArray
        GeoTIFF or anything else that GDAL reads, NetCDF or Zarr. From a file of several variables, the
        one of that name is taken. A Dataset, a path or a list of paths gives its own names.
    like : name, path, DataArray or Dataset, optional
        The grid of the result. By default that of the first source.
    categorical : names
        Rasters of class codes. A cell takes the commonest class, and a formula treats it as a factor.
    counts : names
        Rasters of amounts per cell, such as people. They are shared out by area, and keep their sum.
    chunks : int, mapping or "auto", optional
        Dask chunks of the result. If given, nothing is read until it is needed.

    Returns
    -------
    xarray.Dataset
        With scale and offset applied, and NaN for nodata.
    """
    arrays = _open_all(sources)
    rules = _rules(arrays, categorical, counts)
    if like is None:
        like = next(iter(arrays))
    template = arrays[like] if isinstance(like, str) and like in arrays else _open_template(like, arrays)
    grid = _require_grid("like", template)
    placed = {}
    for name, array in arrays.items():
        own = _require_grid(name, array)
        result = regrid(_decode(array, own, chunks is not None), own, grid, rules[name], _sizes(chunks, grid))
        result.attrs = _describing(result.attrs) | ({"categorical": 1} if rules[name] == "classes" else {})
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


def _sizes(chunks: Any, grid: Grid) -> tuple[int, int] | None:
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


def _require_grid(name: str, obj: xr.DataArray | xr.Dataset) -> Grid:
    try:
        grid = find_grid(obj)
    except InputError as error:
        raise InputError(f"{name!r}: {error}") from None
    if grid is None:
        raise InputError(
            f"{name!r} has no grid: its dimensions are {list_some(obj.dims) or 'none'}. "
            "Name two of them 'x' and 'y', or 'lon' and 'lat'."
        )
    return grid


def _open_template(like: Any, arrays: Mapping[str, xr.DataArray]) -> xr.DataArray | xr.Dataset:
    if isinstance(like, xr.DataArray | xr.Dataset):
        return like
    if not isinstance(like, str | os.PathLike) or not (Path(like).exists() or "://" in str(like)):
        raise InputError(f"like={like!r} is not a raster, a file or a source. {suggest(str(like), arrays)}")
    return _open_file(like)


def _open_all(sources: Any) -> dict[str, xr.DataArray]:
    if isinstance(sources, Mapping) and not isinstance(sources, xr.Dataset):
        arrays = {str(name): _open_one(str(name), source) for name, source in sources.items()}
    else:
        arrays = {}
        for source in sources if isinstance(sources, list | tuple) else [sources]:
            for name, array in _layers(_load(source)).items():
                if name in arrays:
                    raise InputError(f"Two sources are named {name!r}. Give a mapping of names to sources.")
                arrays[name] = array
    if not arrays:
        raise InputError("open_grid needs at least one raster, as in {'elevation': 'elevation.tif'}.")
    return arrays


def _open_one(name: str, source: Any) -> xr.DataArray:
    layers = _layers(_load(source, name))
    if name not in layers and len(layers) != 1:
        raise InputError(
            f"The source of {name!r} has {len(layers)} gridded variables, and none of that name. "
            f"{suggest(name, layers)} Use one as the name, or pass the DataArray itself."
        )
    return layers.get(name, next(iter(layers.values()))).rename(name)


def _load(source: Any, name: str | None = None) -> xr.Dataset | xr.DataArray:
    if isinstance(source, str | os.PathLike):
        return _open_file(source)
    if isinstance(source, xr.Dataset):
        return source
    if not isinstance(source, xr.DataArray):
        raise InputError(
            f"A raster is a path or a DataArray, not {type(source).__name__} ({name or 'sources'})."
        )
    if name is None and source.name is None:
        raise InputError("The DataArray has no name. Give a mapping of names to sources.")
    return source.rename(name or source.name)


def _layers(obj: xr.Dataset | xr.DataArray) -> dict[str, xr.DataArray]:
    """The gridded variables, each with its CRS; bounds and grid mappings are left behind."""
    if isinstance(obj, xr.DataArray):
        return {str(obj.name): obj}
    grid, crs = _require_grid("The source", obj), find_crs(obj)
    return {
        str(name): attach_crs(array, crs)
        for name, array in obj.data_vars.items()
        if set(grid.dims) <= set(array.dims) and not is_grid_mapping(name, array.variable)
    }


def _open_file(source: Any) -> xr.Dataset | xr.DataArray:
    """The file's contents, not yet read."""
    remote = "://" in str(source) or str(source).startswith("/vsi")
    path = Path(source) if remote else existing_path(source)
    try:
        if path.suffix == ".zarr" or any((path / mark).exists() for mark in ("zarr.json", ".zgroup")):
            return xr.open_dataset(source if remote else path, engine="zarr", consolidated=False)
        if path.is_file():
            with path.open("rb") as file:
                if file.read(4) in _NETCDF_SIGNATURES:
                    return xr.open_dataset(path)
        return _open_with_gdal(str(source if remote else path), path.stem)
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{str(source)!r} cannot be read as a raster: {error}") from error


def _open_with_gdal(path: str, name: str) -> xr.Dataset | xr.DataArray:
    import rasterio
    import rioxarray

    with rasterio.open(path) as file:
        if file.transform.b or file.transform.d:
            raise InputError(
                f"The raster {path!r} is rotated. Make it north-up first, with gdalwarp or .rio.reproject()."
            )
        packing, descriptions = list(zip(file.scales, file.offsets)), file.descriptions
        # Floats only where they are needed: a raster of codes with no nodata stays integer.
        masked = any(flags != [rasterio.enums.MaskFlags.all_valid] for flags in file.mask_flag_enums)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*lost in conversion to CF")
        raster = rioxarray.open_rasterio(path, masked=masked, cache=False)
    if not isinstance(raster, xr.DataArray):
        raise InputError(f"{path!r} holds several rasters. Open the one you need, and pass the DataArray.")
    if len(set(packing)) > 1:
        raster.attrs["scale_factor"], raster.attrs["add_offset"] = np.array(packing).T
    if len(descriptions) > 1 and len(set(descriptions) - {None}) == len(descriptions):
        raster = raster.assign_coords(band=list(descriptions))
    return raster.rename(name)


def _decode(array: xr.DataArray, own: Grid, lazy: bool) -> xr.DataArray:
    """Values in their own units with NaN for nodata, whether or not the reader has seen to it."""
    if array.dtype.kind not in "biuf":
        raise InputError(f"The raster {array.name!r} holds {array.dtype}; give its classes numeric codes.")
    if lazy and array.chunks is None:
        array = array.chunk({dim: 2048 if dim in own.dims else "auto" for dim in array.dims})
    # Length-1 bands and levels go; a lone time stays, since a model may run along it.
    spare = [
        dim
        for dim, size in array.sizes.items()
        if size == 1
        and dim not in own.dims
        and array[dim].dtype.kind not in "MO"
        and dim not in ("time", "year")
    ]
    array = array.squeeze(spare, drop=True)
    attrs = array.attrs
    fills = [fill for key in _FILL_KEYS for fill in np.ravel(attrs.get(key, [])) if _is_fill(fill)]
    scale, offset = (
        np.asarray(attrs.get(key, default)) for key, default in (("scale_factor", 1), ("add_offset", 0))
    )
    packed = bool((scale != 1).any() or (offset != 0).any())
    if not fills and not packed:
        return array
    values = array.variable
    known = values.astype(np.float64 if packed else np.result_type(values.dtype, np.float32))
    for fill in set(fills):
        known = known.where(values != (values.dtype.type(fill) if values.dtype.kind == "f" else fill))
    if packed:
        dims = ("band",) if scale.size > 1 else ()
        known = known * xr.Variable(dims, scale.squeeze()) + xr.Variable(dims, offset.squeeze())
    return array.copy(deep=False, data=known.data)


def _is_fill(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not np.isnan(value)


def _describing(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {
        key: value
        for key, value in attrs.items()
        if key not in _STORAGE_KEYS and not str(key).startswith("STATISTICS_")
    }
