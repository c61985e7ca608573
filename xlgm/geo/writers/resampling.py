"""Maps on new pixels for a GeoTIFF. Each pixel takes the value of the cell that holds its centre."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterable, Iterator
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, TooLargeError
from ..crs import (
    as_crs,
    central_longitude,
    degrees_in_unit,
    describe_crs,
    satellite_height,
    transform,
    with_unit,
    wrap_longitudes,
)
from ..domains import Grid, Raster
from .raster_file import BandWindow

_MOST_PIXELS = 2**32
# Without a stated resolution, the pixels may be this many times the cells, or this many in all.
_MOST_PIXELS_FOR_A_CELL, _FEW_PIXELS = 1000, 2**24
_WINDOW_SIDE, _VALUES_AT_ONCE = 512, 2**22


def _pixel_sides(resolution: Any) -> tuple[float, float]:
    sides = np.ravel(resolution)
    if (
        sides.dtype.kind not in "fiu"
        or len(sides) not in (1, 2)
        or not ((sides > 0) & (sides < np.inf)).all()
    ):
        raise InputError(
            f"resolution={resolution!r} must be a positive number, or a pixel's width and height, in the units "
            "of the file's CRS."
        )
    return float(sides[0]), float(sides[-1])


def _geographic_bounds(x: np.ndarray, y: np.ndarray, source: Raster, crs: Any) -> list[float]:
    """West, south, east and north. A region across the date line stays in one piece."""
    degrees = degrees_in_unit(crs)
    x, y = x * degrees, (y * degrees).clip(-90, 90)
    x = wrap_longitudes(x, central_longitude(x.ravel()))
    west, south, east, north = x.min(), y.min(), x.max(), y.max()
    poles = transform([0, 0], np.array([-90, 90]) / degrees, crs, source.crs)
    # The source's own rows may end at a pole without going round it.
    has_south, has_north = source.cell_of(*poles)[2] & (east - west >= 180)
    if east - west > 270 or has_south or has_north:
        west, east = -180, 180
    shift = 360 * np.floor((west + 180 + 1e-9) / 360)
    bounds = west - shift, -90 if has_south else south, east - shift, 90 if has_north else north
    return [bound / degrees for bound in bounds]


def pixel_grid(source: Raster, resolution: Any, crs: Any) -> Grid:
    """North-up pixels that cover the source. By default they are in its CRS, and of its typical cell's size."""
    crs = source.crs if crs is None else as_crs(crs)
    geographic = crs is not None and crs.is_geographic
    x, y = transform(*source.sample_corners(), source.crs, crs)
    if not (mapped := np.isfinite(x).all(axis=0)).any():
        raise InputError(f"No cell of the grid has a place in {describe_crs(crs)}. Choose another crs=.")
    x, y = x[:, mapped], y[:, mapped]
    if geographic:
        x = wrap_longitudes(x, x[0], 360 / degrees_in_unit(crs))
    west, south, east, north = (
        _geographic_bounds(x, y, source, crs) if geographic else (x.min(), y.min(), x.max(), y.max())
    )
    if resolution is None:
        width, height = source.typical_sides(x, y)
        width, height = (width, height) if geographic else (min(width, height),) * 2
        most = min(_MOST_PIXELS, max(_FEW_PIXELS, _MOST_PIXELS_FOR_A_CELL * source.size))
    else:
        (width, height), most = _pixel_sides(resolution), _MOST_PIXELS
    columns, rows = math.ceil((east - west) / width - 1e-6), math.ceil((north - south) / height - 1e-6)
    if geographic and resolution is None:
        # A whole number of pixels, so that none lies beyond a pole or goes round the globe again.
        width, height = (east - west) / max(columns, 2), (north - south) / max(rows, 2)
    extent = f"The map spans {east - west:.6g} by {north - south:.6g} in {describe_crs(crs)}"
    if columns * rows > most:
        raise TooLargeError(
            f"{extent}, which makes {rows:,} × {columns:,} pixels. Give a larger resolution=, in that unit, or "
            "a crs= that suits the region."
        )
    if min(columns, rows) < 2 and min(source.shape) > 1 and resolution is not None:
        raise InputError(
            f"{extent}, which is a single pixel across. Give a smaller resolution=, in that unit."
        )
    if crs is not None and satellite_height(crs) and (metres := crs.axis_info[0].unit_conversion_factor) != 1:
        # GIS expects a satellite's scan angles as metres.
        west, north, width, height = (metres * value for value in (west, north, width, height))
        crs = with_unit(crs, "metre", 1)
    x_axis = west + width * (np.arange(max(columns, 2)) + 0.5)
    return Grid("x", "y", x_axis, north - height * (np.arange(max(rows, 2)) + 0.5), crs)


def resampled(
    pieces: Iterable[BandWindow], source: Raster, pixels: Grid, count: int, dtype: str, folder: Path
) -> Iterator[BandWindow]:
    """Windows of the ``pixels``, from ``pieces`` that cover ``count`` bands on the source's rows and columns.

    The pieces are gathered in a temporary file in ``folder``, so that each is computed once and memory
    stays bounded however the two grids lie to each other.
    """
    with tempfile.TemporaryFile(dir=folder) as file:
        # Written out first, since a full disk under a memory map would kill the process.
        for start in range(0, total := count * source.size, _VALUES_AT_ONCE):
            file.write(np.zeros(min(_VALUES_AT_ONCE, total - start), dtype).data)
        file.flush()
        cells = np.memmap(file, dtype, "r+", shape=(count, *source.shape))
        for values, bands, row, column in pieces:
            _, height, width = values.shape
            cells[np.subtract(bands, 1), row : row + height, column : column + width] = values
        for top, left in product(*(range(0, size, _WINDOW_SIDE) for size in pixels.shape)):
            x, y = np.meshgrid(pixels.x[left : left + _WINDOW_SIDE], pixels.y[top : top + _WINDOW_SIDE])
            rows, columns, inside = source.cell_of(*transform(x, y, pixels.crs, source.crs))
            step = _VALUES_AT_ONCE // x.size
            for first in range(0, count, step):
                values = np.where(inside, cells[first : first + step, rows, columns], np.nan)
                yield BandWindow(values, list(range(first + 1, first + 1 + len(values))), top, left)
