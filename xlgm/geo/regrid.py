"""Moving a raster to another grid.

Each tile of the result is a sparse matrix of weights times a window of the source. The weights of a cell
depend on that cell alone, so the result does not depend on the tiling, and one code serves NumPy and Dask.
"""

from __future__ import annotations

import uuid
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse

from ..errors import InputError
from .crs import describe_crs, same_crs, transform
from .grid import Grid, as_indexer, on_grid, take_cells

# Across projections a cell is cut into parts, this many along the side of the smaller of the two cells.
_PARTS = 4
_POINTS_IN_TILE = 2**20
_SLIVER = 1e-6


def regrid(
    array: xr.DataArray, own: Grid, grid: Grid, rule: str, tile: tuple[int, int] | None
) -> xr.DataArray:
    """``array``, which lies on ``own``, on ``grid``. Lazy data stays lazy, in tiles of at most ``tile``.

    ``rule`` is "mean" (average or interpolate), "classes" (the commonest) or "sum" (shared out by area).
    """
    if (own.crs is None) != (grid.crs is None):
        assumed = replace(own, crs=grid.crs)
        if own.shape != grid.shape or grid.order_in(assumed) is None:
            raise InputError(
                f"The raster {array.name!r} has {describe_crs(own.crs)} and the grid has "
                f"{describe_crs(grid.crs)}, and their cells differ. State the missing one with .rio.write_crs()."
            )
        own = assumed
    same_cells = np.allclose(np.abs(own.spacing), np.abs(grid.spacing), rtol=0.02) or grid.size == 1
    if same_cells and (order := grid.order_in(own)) is not None:
        return take_cells(array, own, grid, *order)
    plan = _Plan.of(own, grid, rule)
    source = array.variable.transpose(..., *own.dims)
    lazy = source.chunks is not None
    heights, widths = plan.tiling(tile)
    blocks, overlap = [], False
    for rows in heights:
        line = []
        for columns in widths:
            window = plan.window(rows, columns)
            overlap |= window is not None
            window = window or (np.arange(1), np.arange(1))
            values = source[..., as_indexer(window[0]), as_indexer(window[1])].data
            line.append((_lazy_tile if lazy else _tile)(values, plan, rows, columns, window))
        blocks.append(line)
    if not overlap:
        raise InputError(
            f"The raster {array.name!r} ({own.describe()}) does not overlap the grid ({grid.describe()}). "
            "Check the CRS and the units of both."
        )
    return on_grid(np.block(blocks), array, own, grid)
