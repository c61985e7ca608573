"""A point pattern's window, cut into the pieces over which its intensity is integrated."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, describe_rows
from ...geo.domains.grid import Grid
from ...geo.polygons import as_window, cell_fractions, contains
from ..places import Places
from ..variables import flatten
from ..water import Water
from .observations import Observations

# A window of fewer cells is cut finer, so that the integral can follow the field.
_FEWEST_PIECES = 4_000
_MOST_PIECES = 20_000_000


@dataclass(frozen=True, eq=False)
class Window:
    """The pieces are the cells of ``grid``, and ``shares`` is the part of each that lies in the window, flat."""

    grid: Grid
    shares: np.ndarray
    polygon: Any = None

    def in_water(self, water: Water) -> Window:
        """Without the land of a barrier field, where there is no intensity."""
        import shapely

        grid, (x, y) = self.grid, self.grid.edges
        region = shapely.box(x.min(), y.min(), x.max(), y.max()) if self.polygon is None else self.polygon
        wet = water.in_crs(grid.crs).part_of(region, grid.is_geographic)
        shares = cell_fractions([wet], grid).toarray().ravel()
        shares[shares < 1e-9] = 0.0
        return Window(grid, shares * self.shares) if self.polygon is None else Window(grid, shares, wet)

    def cells_of(self, events: Observations) -> np.ndarray:
        """Each event's piece. One on the window's very edge takes a piece beside it."""
        x, y, grid = events.rows.x, events.rows.y, self.grid
        assert x is not None and y is not None
        cells = np.full(len(x), -1)
        for east, north in 1e-6 * np.array([(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)]) * grid.spacing:
            row, column, inside = grid.cell_of(x + east, y + north)
            nearby = row * grid.shape[1] + column
            cells = np.where((cells < 0) & inside & (self.shares[nearby] > 0), nearby, cells)
        outside = cells < 0 if self.polygon is None else (cells < 0) | ~contains(self.polygon, x, y, grid.crs)
        if outside.any():
            raise InputError(
                f"{outside.sum():,} of the {len(x):,} points lie outside the window: "
                f"{describe_rows(outside, events.index)}. "
                "Remove them, or widen the window, which by default is the cells that have every covariate."
            )
        return cells


def read_surface(places: Places, given: Any, argument: str) -> xr.Variable:
    """A DataArray on the grid, or the variable of that name, as floats."""
    assert places.grid is not None
    if isinstance(given, xr.DataArray):
        return places.grid.align(given).variable.astype(float)
    if not isinstance(given, str):
        raise InputError(
            f"{argument} must be a DataArray on the grid, or the name of one, not {given!r:.60}."
        )
    return places.on_grid().require(given).astype(float)


def read_window(
    places: Places, raster: Grid, given: Any, covariates: Iterable[xr.Variable], subdivide: bool
) -> Window:
    """The window ``given`` as a polygon or a mask; by default the cells that have all the ``covariates``."""
    sizes = dict(zip(raster.dims, raster.shape))
    if given is None:
        mask = np.ones(raster.size)
        for variable in covariates:
            mask *= flatten(variable.notnull().any([dim for dim in variable.dims if dim not in sizes]), sizes)
    elif isinstance(given, xr.DataArray) or (isinstance(given, str) and places.key(given)):
        surface = read_surface(places, given, "window")
        if set(surface.dims) - set(sizes) or ((surface < 0) | (surface > 1)).any():
            raise InputError("As a mask, the window must lie on the grid alone, with values from 0 to 1.")
        mask = np.nan_to_num(flatten(surface, sizes))
    else:
        return _polygon_window(as_window(given, places.crs), raster.contiguous, subdivide)
    first, last = np.zeros(2, int), np.array(raster.contiguous.shape[::-1])
    pieces = _pieces(raster.contiguous, first, last, int(np.count_nonzero(mask)), subdivide)
    row, column, inside = raster.cell_of(*pieces.centres())
    return Window(pieces, mask.reshape(raster.shape)[row, column] * inside)


def _polygon_window(polygon: Any, grid: Grid, subdivide: bool) -> Window:
    """On the grid's cells, cropped or extended to the polygon's bounds."""
    corners = np.reshape(polygon.bounds, (2, 2))
    middle = corners[:, 0].mean()
    corners[:, 0] += grid.own_longitudes(middle) - middle
    steps = (corners - [edges[0] for edges in grid.edges]) / grid.spacing
    first = np.floor(steps.min(axis=0) + 1e-9).astype(int)
    last = np.ceil(steps.max(axis=0) - 1e-9).astype(int)
    if grid.wraps:
        first[0], last[0] = 0, grid.shape[1]
    if np.prod(last - first, dtype=float) > _MOST_PIECES + grid.size:
        raise InputError(f"The window is far larger than the grid ({grid.describe()}). Check its CRS.")
    pieces = _pieces(grid, first, last, polygon.area / abs(np.prod(grid.spacing)), subdivide)
    return Window(pieces, cell_fractions([polygon], pieces).toarray().ravel(), polygon)


def _pieces(grid: Grid, first: np.ndarray, last: np.ndarray, cell_count: float, subdivide: bool) -> Grid:
    """The cells from column and row ``first`` up to ``last``, cut finer if the window covers few cells."""
    cuts = min(30, math.ceil(math.sqrt(_FEWEST_PIECES / max(cell_count, 1)))) if subdivide else 1
    # An axis needs two cells to have a spacing.
    first = first - (last - first < 2)
    x, y = (
        edges[0] + step * (np.arange(start * cuts, stop * cuts) + 0.5) / cuts
        for edges, step, start, stop in zip(grid.edges, grid.spacing, first, last)
    )
    return Grid(grid.x_dim, grid.y_dim, x, y, grid.crs)
