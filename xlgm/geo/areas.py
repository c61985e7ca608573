"""The areas of a grid's cells as another CRS measures them."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np
from pyproj import CRS

from .crs import embed, same_crs, transform
from .domains.grid import Grid

# With more cells than this along both axes, each is small enough for the scale at its centre.
_FINE = 200
_CELLS_AT_ONCE = 2**18
# The step of the finite differences, as a share of a cell.
_STEP = 1e-3


def cell_areas_in(grid: Grid, crs: CRS | None) -> np.ndarray:
    """As `Grid.cell_areas`, in the units of ``crs`` and with its distortion. It is 0 where that has no image.

    The Jacobian is integrated by Gauss's rule. The cells' corners would not do: those of a cell that the
    edge of a projection cuts lie on opposite sides of the map.
    """
    if grid.crs is None or crs is None or same_crs(grid.crs, crs):
        return replace(grid, crs=crs or grid.crs).cell_areas()
    nodes, weights = np.polynomial.legendre.leggauss(1 if min(grid.shape) > _FINE else 2)
    # The nodes are shifted a little, since a cell's centre may lie exactly on such an edge.
    rule = list(zip((1 + nodes) / 2 + _STEP / 4, weights / 2))
    x_edges, y_edges = grid.contiguous.edges[0], grid.within_poles(grid.edges[1])

    def points(x_share: float, y_share: float, rows: slice) -> np.ndarray:
        x, y = x_edges[:-1] + x_share * np.diff(x_edges), y_edges[:-1] + y_share * np.diff(y_edges)
        x_lattice, y_lattice = np.meshgrid(x, y[rows])
        flat = embed(*transform(x_lattice, y_lattice, grid.crs, crs), crs)
        return np.pad(flat, [(0, 0), (0, 3 - flat.shape[1])]).reshape(-1, len(x), 3)

    areas, height = np.zeros(grid.shape), max(1, _CELLS_AT_ONCE // len(grid.x))
    for start in range(0, len(grid.y), height):
        rows = slice(start, start + height)
        for (x_share, x_weight), (y_share, y_weight) in product(rule, rule):
            origin = points(x_share, y_share, rows)
            along_x, along_y = points(x_share + _STEP, y_share, rows), points(x_share, y_share + _STEP, rows)
            jacobian = np.linalg.norm(np.cross(along_x - origin, along_y - origin), axis=-1) / _STEP**2
            areas[rows, grid.columns] += x_weight * y_weight * np.nan_to_num(jacobian)
    return areas
