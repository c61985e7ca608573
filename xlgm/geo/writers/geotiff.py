"""Cloud Optimized GeoTIFF, from maps in memory or in Dask."""

from __future__ import annotations

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Generator, Iterator
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...errors import InputError, TooLargeError, list_some, require_choice
from ...parallel import Advance, progress_bar, stream_chunks
from ..crs import satellite_height, with_unit
from ..domains import Grid, Raster, find_raster
from ..domains.alignment import as_indexer
from ..labels import NOT_A_MAP
from .raster_file import Band, BandWindow, write_cog
from .resampling import pixel_grid, resampled

_MOST_BANDS = 65_535
_STRIP_VALUES = 2**22


class _Layer(NamedTuple):
    """A variable as (..., y, x), and the band number of each of its 2-D slices."""

    name: str
    variable: xr.Variable
    bands: np.ndarray


def to_geotiff(
    obj: xr.Dataset | xr.DataArray,
    path: str | os.PathLike[str],
    *,
    resolution: Any = None,
    crs: Any = None,
    dtype: Any = None,
    compress: str = "deflate",
    resampling: str | None = None,
    progress: bool | None = None,
) -> Path:
    """Write a Cloud Optimized GeoTIFF, with one described band for each 2-D slice.

    The file is north-up, with NaN as nodata, and replaces an earlier one only once it is whole. Lazy data is
    computed in batches on the active scheduler and written by this process alone. Variables that are not on
    the grid, such as those of the sites, are left out. Longitudes are written from −180 to 180, except that a
    region across the date line stays in one piece. A CRS that GeoTIFF cannot hold goes to ``<path>.aux.xml``.

    Parameters
    ----------
    resolution : float or (float, float), optional
        The side of a pixel, or its width and height, in the units of the file's CRS.
    crs : optional
        The CRS of the file. With this or ``resolution``, and always on a curvilinear grid, the map is
        resampled: a pixel takes the value of the cell that holds its centre, or NaN. The defaults are the
        grid's own CRS and the size of its typical cell.
    dtype : {"float32", "float64"}, optional
        By default the smaller one that holds every variable exactly.
    compress : {"deflate", "zstd", "lzw", "none"}
    resampling : {"average", "nearest", "mode", "bilinear"}, optional
        How overviews are made. By default "average", or "nearest" if a band holds classes or flags.
    progress : bool, optional
        Whether to show a progress bar. By default only long, interactive work does.

    Returns
    -------
    pathlib.Path
    """
    source = find_raster(obj)
    if source is None:
        raise InputError(
            f"A GeoTIFF needs a grid, and the dimensions here are {list_some(obj.dims) or 'none'}. "
            "Write values at sites with .to_dataframe().to_csv()."
        )
    resample = resolution is not None or crs is not None or not isinstance(source, Grid)
    if resample:
        grid, layers = pixel_grid(source, resolution, crs), _layers(obj, source, np.arange(source.shape[1]))
    else:
        columns, grid = _as_gis_expects(source.require_regular("A GeoTIFF"))
        layers = _layers(obj, grid, columns)
    profile = _profile(grid, layers, dtype)
    if resampling is None:
        resampling = "nearest" if any(_holds_classes(layer.variable) for layer in layers) else "average"
    require_choice("resampling", resampling, ("average", "nearest", "mode", "bilinear"))
    require_choice("compress", compress, ("deflate", "zstd", "lzw", "none"))
    options = {"compress": compress, "overview_resampling": resampling, "bigtiff": "if_safer"}
    if compress != "none":
        options |= {"predictor": "yes", "num_threads": "all_cpus"}
    with progress_bar("Writing", progress) as advance, closing(_windows(layers, advance)) as windows:
        if resample:
            folder = Path(path).expanduser().resolve().parent
            pieces = resampled(windows, source, grid, profile["count"], profile["dtype"], folder)
        else:
            pieces = (_north_up(grid, window) for window in windows)
        write_cog(path, profile, list(_bands(obj, layers)), pieces, options)
    return Path(path).expanduser()


def _as_gis_expects(grid: Grid) -> tuple[np.ndarray, Grid]:
    """The columns to write and their grid, with scan angles as metres and longitudes from −180 to 180.

    A region across the date line stays in one piece.
    """
    columns, grid = grid.columns, grid.contiguous
    if grid.crs is not None and satellite_height(grid.crs):
        metres = grid.crs.axis_info[0].unit_conversion_factor
        if metres != 1:
            grid = replace(grid, x=grid.x * metres, y=grid.y * metres, crs=with_unit(grid.crs, "metre", 1))
    half, slack = grid.turn / 2, 0.01 * abs(grid.spacing[0])
    if not grid.is_geographic or np.abs(grid.x).max() <= half + slack:
        return columns, grid
    turns = np.floor((grid.x + half + slack) / grid.turn)
    if not grid.wraps:
        return columns, replace(grid, x=grid.x - grid.turn * np.clip(0, turns.min(), turns.max()))
    x = grid.x - grid.turn * turns
    order = np.argsort(x)
    return columns[order], replace(grid, x=x[order])


def _layers(obj: xr.Dataset | xr.DataArray, grid: Raster, columns: np.ndarray) -> list[_Layer]:
    arrays = obj.data_vars if isinstance(obj, xr.Dataset) else {obj.name or "value": obj}
    layers, count = [], 0
    for name, array in arrays.items():
        if not set(grid.dims) <= set(array.dims) or array.size == 0:
            continue
        if isinstance(obj, xr.Dataset) and (array.attrs.get(NOT_A_MAP) or name in grid.defining_names):
            continue
        if array.dtype.kind not in "biuf":
            raise InputError(
                f"{name!r} holds {array.dtype}, and a GeoTIFF holds numbers. Drop it or code it."
            )
        variable = array.variable.isel({grid.x_dim: as_indexer(columns)}).transpose(..., *grid.dims)
        slices = math.prod(variable.shape[:-2])
        if count + slices > _MOST_BANDS:
            raise TooLargeError(
                f"A GeoTIFF has at most {_MOST_BANDS:,} bands. Select fewer, or use .to_netcdf()."
            )
        bands = (count + 1 + np.arange(slices)).reshape(variable.shape[:-2])
        layers.append(_Layer(str(name), variable, bands))
        count += slices
    if not layers:
        raise InputError(f"No variable lies on the grid {grid.dims}, so there is nothing to write.")
    return layers


def _holds_classes(variable: xr.Variable) -> bool:
    marks = "categorical", "flag_values", "flag_masks"
    return variable.dtype.kind == "b" or any(mark in variable.attrs for mark in marks)


def _profile(grid: Grid, layers: list[_Layer], dtype: Any) -> dict[str, Any]:
    from rasterio.transform import Affine

    if dtype is None:
        dtype = np.result_type(np.float32, *(layer.variable.dtype for layer in layers))
    dtype = dtype if isinstance(dtype, str) else np.dtype(dtype).name
    require_choice("dtype", dtype, ("float32", "float64"))
    count = sum(layer.bands.size for layer in layers)
    # A COG's tile holds all bands, so tiles shrink as bands multiply.
    side = 512 if count <= 16 else 256 if count <= 128 else 128
    dx, dy = np.abs(grid.spacing).tolist()
    west, north = grid.x.min() - dx / 2, grid.y.max() + dy / 2
    return {
        "driver": "GTiff",
        "height": grid.shape[0],
        "width": grid.shape[1],
        "count": count,
        "dtype": dtype,
        "nodata": np.nan,
        "crs": None if grid.crs is None else grid.crs.to_wkt(),
        "transform": Affine(dx, 0, west, 0, -dy, north),
        "tiled": True,
        "blockxsize": side,
        "blockysize": side,
        "interleave": "band",
        "sparse_ok": True,
    }


def _labels(obj: xr.Dataset | xr.DataArray, dim: Any) -> list[str]:
    values = obj[dim].values
    texts = np.datetime_as_string(values, unit="auto") if values.dtype.kind == "M" else values
    return [f"{dim}={text!s}" for text in texts]


def _bands(obj: xr.Dataset | xr.DataArray, layers: list[_Layer]) -> Iterator[Band]:
    for name, variable, _ in layers:
        tags = {key: str(variable.attrs[key]) for key in ("units", "flag_meanings") if key in variable.attrs}
        for labels in itertools.product(*(_labels(obj, dim) for dim in variable.dims[:-2])):
            yield Band(" ".join([name, *labels]), tags)


def _windows(layers: list[_Layer], advance: Advance) -> Generator[BandWindow, None, None]:
    """All the values in pieces of bounded size, with rows and columns in the grid's own order."""
    for _, variable, bands in layers:
        if variable.chunks is None:
            height = max(1, _STRIP_VALUES // variable.shape[-1])
            for index in np.ndindex(bands.shape):
                for row in range(0, variable.shape[-2], height):
                    strip = variable[(*index, slice(row, row + height))].values
                    yield BandWindow(strip[None], [int(bands[index])], row, 0)
    if lazy := [layer for layer in layers if layer.variable.chunks is not None]:
        yield from _lazy_windows(lazy, advance)


def _lazy_windows(layers: list[_Layer], advance: Advance) -> Iterator[BandWindow]:
    """Chunk by chunk. Those of all layers at one place come together, since they may share tasks."""
    # For each chunk, the bands and the first row and column of every place that it fills.
    places: dict[Any, list[tuple[list[int], int, int]]] = defaultdict(list)
    order = []
    for _, variable, bands in layers:
        array = variable.data
        starts = [np.cumsum([0, *sizes]).tolist() for sizes in array.chunks]
        for index in np.ndindex(array.numblocks):
            *others, rows, columns = spans = [slice(*axis[at : at + 2]) for axis, at in zip(starts, index)]
            if size := math.prod(span.stop - span.start for span in spans) * array.dtype.itemsize:
                key = array.name, *index
                places[key].append((np.ravel(bands[tuple(others)]).tolist(), rows.start, columns.start))
                order.append(((rows.start, columns.start, index[:-2]), key, size))
    sizes = {key: size for _, key, size in sorted(order, key=lambda entry: entry[0])}
    with closing(stream_chunks([layer.variable.data for layer in layers], sizes, advance)) as stream:
        for key, block in stream:
            for place in places[key]:
                yield BandWindow(np.asarray(block).reshape(-1, *block.shape[-2:]), *place)


def _north_up(grid: Grid, piece: BandWindow) -> BandWindow:
    values, bands, row, column = piece
    _, height, width = values.shape
    if grid.spacing[1] > 0:
        row, values = grid.shape[0] - row - height, values[:, ::-1]
    if grid.spacing[0] < 0:
        column, values = grid.shape[1] - column - width, values[:, :, ::-1]
    return BandWindow(values, bands, row, column)
