"""The cells that make up each of some polygons: a grid's, or where there is none, cells of their own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from pyproj import CRS
from scipy import sparse

from .crs import degrees_in_unit, is_geographic
from .domains import Grid, Raster
from .domains.regions import Polygons

# Cells of their own: how many in all, at the least and for each polygon; and the fewest that a small polygon gets.
_FEWEST_IN_ALL, _USUAL, _FEWEST = 3_000, 20, 6
_MOST_HALVINGS = 10


class PolygonCells(NamedTuple):
    """The entries from ``starts[i]`` to ``starts[i + 1]`` are the cells of polygon i."""

    starts: np.ndarray
    #: Each cell's flat position on its grid, and its centre.
    position: np.ndarray
    x: np.ndarray
    y: np.ndarray
    #: The share of the cell that lies inside the polygon, and the area of that.
    shares: np.ndarray
    areas: np.ndarray
    #: For each polygon, the share of its area that the cells cover.
    share_covered: np.ndarray


def cells_on_grid(shapes: np.ndarray, grid: Raster) -> PolygonCells:
    fractions = grid.fractions(shapes)
    fractions.sum_duplicates()
    index, shares = fractions.indices, fractions.data
    areas = shares * grid.cell_areas().ravel()[index]
    covered = grid.shares_on_grid(shapes, fractions)
    return PolygonCells(fractions.indptr, index, *grid.centres_at(index), shares, areas, covered)


def cells_within(shapes: np.ndarray, crs: CRS | None) -> PolygonCells:
    """Squares of one size, which are halved for the polygons that would have too few."""
    import shapely

    sizes, (west, south, east, north) = shapely.area(shapes), shapely.total_bounds(shapes)
    side = np.sqrt(sizes.sum() / max(_FEWEST_IN_ALL, _USUAL * len(shapes)))
    halvings = np.ceil(np.log2(side / np.sqrt(sizes / _FEWEST))).clip(0, _MOST_HALVINGS)
    pieces = []
    for level in np.unique(halvings):
        step, members = side / 2**level, np.flatnonzero(halvings == level)
        x, y = (np.arange(low - step / 2, high + step, step) for low, high in ((west, east), (south, north)))
        grid = Grid("x", "y", x, y, None)
        fractions = sparse.coo_array(grid.fractions(shapes[members]))
        pieces.append(
            (members[fractions.row], fractions.col, *grid.centres_at(fractions.col), fractions.data)
        )
    owner, *arrays = map(np.concatenate, zip(*pieces))
    order = np.argsort(owner, kind="stable")
    owner, (index, x, y, shares) = owner[order], (array[order] for array in arrays)
    areas = shares
    if is_geographic(crs):
        y = y.clip(south, north)
        areas = shares * np.cos(np.radians(degrees_in_unit(crs)) * y).clip(1e-9)
    areas = areas * (Polygons(shapes, crs).areas / np.bincount(owner, areas))[owner]
    starts = np.searchsorted(owner, np.arange(len(shapes) + 1))
    return PolygonCells(starts, index, x, y, shares, areas, np.ones(len(shapes)))
