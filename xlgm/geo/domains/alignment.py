"""Putting a raster on a grid that has the same cells, perhaps in another order or under other names."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, list_some
from .grid import Grid, find_grid


def as_indexer(positions: np.ndarray) -> slice | np.ndarray:
    """A slice where the positions allow one, since it neither copies nor reshuffles chunks."""
    first, last = int(positions[0]), int(positions[-1])
    step = 1 if last >= first else -1
    if not np.array_equal(positions, np.arange(first, last + step, step)):
        return positions
    return slice(first, last + step if last + step >= 0 else None, step)


def align_to(array: xr.DataArray, grid: Grid) -> xr.DataArray:
    """A raster of the grid's cells, with the grid's dimension names, order and coordinates.

    It may differ by rounding, axis direction, longitude convention and dimension names. Without a CRS
    of its own it is taken to have the grid's. Lazy data stays lazy.
    """
    label = "The raster" if array.name is None else f"The raster {array.name!r}"
    source = find_grid(array)
    if source is None:
        raise InputError(f"{label} has no x and y coordinates; its dimensions are {list_some(array.dims)}.")
    if source.crs is None or grid.crs is None:
        source = replace(source, crs=grid.crs)
    order = grid.order_in(source) if source.shape == grid.shape else None
    if order is None:
        raise InputError(
            f"{label} ({source.describe()}) is not on the grid ({grid.describe()}). "
            "Put it there with xlgm.open_grid(..., like=...)."
        )
    return take_cells(array, source, grid, *order)


def take_cells(
    array: xr.DataArray, source: Grid, grid: Grid, rows: np.ndarray, columns: np.ndarray
) -> xr.DataArray:
    """The given rows and columns of a raster on ``source``, labelled as the cells of ``grid``."""
    variable = array.variable.isel({source.y_dim: as_indexer(rows), source.x_dim: as_indexer(columns)})
    return on_grid(variable.transpose(..., *source.dims).data, array, source, grid)


def on_grid(values: Any, array: xr.DataArray, source: Grid, grid: Grid) -> xr.DataArray:
    """``values`` (..., y, x) on ``grid``, with all else as in ``array``, which lies on ``source``."""
    others = [dim for dim in array.dims if dim not in source.dims]
    coords = {
        name: variable
        for name, variable in array.coords.variables.items()
        if set(variable.dims) <= set(others) and not (variable.ndim == 0 and "band" in str(name))
    }
    coords |= {grid.y_dim: xr.Variable(grid.y_dim, grid.y), grid.x_dim: xr.Variable(grid.x_dim, grid.x)}
    return xr.DataArray(values, coords, [*others, *grid.dims], array.name, dict(array.attrs))
