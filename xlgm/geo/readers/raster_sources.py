"""Opening the sources of `open_grid`, without reading their values."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, list_some, suggest, warn
from ..domains.grid import Grid, find_grid
from ..labels import grid_axes, is_grid_mapping, stored_crs
from ..marking import attach_crs
from .grid_tables import grid_from_table, is_table
from .stated import crs_for, with_crs_if_lacking
from .table_files import existing_path

_NETCDF_SIGNATURES = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def require_grid(name: str, obj: xr.DataArray | xr.Dataset) -> Grid:
    """The source's grid, with its name in any refusal."""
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


def open_template(like: Any, arrays: Mapping[str, xr.DataArray], crs: Any) -> xr.DataArray | xr.Dataset:
    """What ``like`` gives, if it is not a source's name."""
    if isinstance(like, str | os.PathLike) and (Path(like).exists() or "://" in str(like)):
        like = _load(like, None, crs)
    elif not isinstance(like, xr.DataArray | xr.Dataset):
        raise InputError(f"like={like!r} is not a raster, a file or a source. {suggest(str(like), arrays)}")
    return with_crs_if_lacking(like, crs_for(crs, None))


def open_sources(sources: Any, crs: Any) -> dict[str, xr.DataArray]:
    """The rasters by name. ``crs``, as `open_grid` takes it, helps to find a table's coordinates."""
    if isinstance(sources, Mapping) and not isinstance(sources, xr.Dataset):
        arrays = {str(name): _open_one(str(name), source, crs) for name, source in sources.items()}
    else:
        arrays = {}
        for source in sources if isinstance(sources, list | tuple) else [sources]:
            for name, array in _layers(_load(source, None, crs)).items():
                if name in arrays:
                    raise InputError(f"Two sources are named {name!r}. Give a mapping of names to sources.")
                arrays[name] = array
    if not arrays:
        raise InputError("open_grid needs at least one raster, as in {'elevation': 'elevation.tif'}.")
    return arrays


def _open_one(name: str, source: Any, crs: Any) -> xr.DataArray:
    layers = _layers(_load(source, name, crs))
    if name not in layers and len(layers) != 1:
        raise InputError(
            f"The source of {name!r} has {len(layers)} gridded variables, and none of that name. "
            f"{suggest(name, layers)} Use one as the name, or pass the DataArray itself."
        )
    return layers.get(name, next(iter(layers.values()))).rename(name)


def _load(source: Any, name: str | None, crs: Any) -> xr.Dataset | xr.DataArray:
    if is_table(source):
        return grid_from_table(source, name, crs_for(crs, name))
    if isinstance(source, str | os.PathLike):
        return _open_file(source)
    if isinstance(source, xr.Dataset):
        return source
    if not isinstance(source, xr.DataArray):
        raise InputError(
            f"A raster is a path, a DataArray or a table, not {type(source).__name__} ({name or 'sources'})."
        )
    if name is None and source.name is None:
        raise InputError("The DataArray has no name. Give a mapping of names to sources.")
    return source.rename(name or source.name)


def _layers(obj: xr.Dataset | xr.DataArray) -> dict[str, xr.DataArray]:
    """The gridded variables, each with its CRS; bounds and grid mappings are left behind."""
    if isinstance(obj, xr.DataArray):
        return {str(obj.name): obj}
    # The grid is not read yet, since it may make sense only with a CRS that is still to be stated.
    axes, crs = grid_axes(obj), stored_crs(obj)
    dims = {obj[axis].dims[0] for axis in axes} if axes else set(require_grid("The source", obj).dims)
    return {
        str(name): attach_crs(array, crs)
        for name, array in obj.data_vars.items()
        if dims <= set(array.dims) and not is_grid_mapping(name, array.variable)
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


def _columns_in(path: str) -> int:
    if not os.path.isfile(path):
        return 0
    with open(path, "rb") as file:
        line = file.readline(4096)
    return max(len(line.split()), len(line.split(b";" if b";" in line else b","))) if line.isascii() else 0


def _open_with_gdal(path: str, name: str) -> xr.Dataset | xr.DataArray:
    import rasterio
    import rioxarray

    with rasterio.open(path) as file:
        if file.transform.b or file.transform.d:
            raise InputError(
                f"The raster {path!r} is rotated. Make it north-up first, with gdalwarp or .rio.reproject()."
            )
        packing, descriptions = list(zip(file.scales, file.offsets)), file.descriptions
        if file.driver == "XYZ" and _columns_in(path) > 3:
            warn(f"{path!r} has no header, so its third column was read. Name the columns to choose another.")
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
