"""The grid of a Dataset, taken from its coordinates."""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pyproj import CRS

from ...caching import cached_property
from ...errors import InputError, list_some, warn
from ..crs import (
    degrees_in_unit,
    is_geographic,
    is_legacy,
    radius_km,
    same_crs,
    wrap_longitudes,
)
from ..labels import (
    Labelled,
    find_crs,
    grid_axes,
    in_degrees,
    plane_pairs,
    plane_roles,
    require_crs_units,
    variables_of,
)
from .axes import edges_of, extended, is_even, is_nearly_even, locate, read_axis, side_by_side, snapped
from .raster import CORNER_COLUMNS, CORNER_ROWS, Raster, spread_indices

if TYPE_CHECKING:
    from scipy import sparse


@dataclass(frozen=True, eq=False)
class Grid(Raster):
    """Cell centres along two dimensions, in the order and direction of the object they came from.

    Longitudes that jump at the date line are unwrapped, so that each axis is monotonic. Even so, a
    region may be stored with its two parts at the ends of the axis, and a globe may repeat its first column.
    ``spacing``, ``edges``, ``regular`` and ``wraps`` take the columns as stored; ask `contiguous` for them.
    """

    x_dim: str
    y_dim: str
    x: np.ndarray
    y: np.ndarray
    crs: CRS | None

    @classmethod
    def find(cls, obj: Labelled) -> Grid | None:
        return find_grid(obj)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    def coordinates(self) -> tuple[xr.Variable, xr.Variable]:
        return xr.Variable(self.x_dim, self.x), xr.Variable(self.y_dim, self.y)

    @cached_property
    def turn(self) -> float:
        """A full circle of longitude, in the CRS's unit."""
        return 360 / degrees_in_unit(self.crs)

    @cached_property
    def columns(self) -> np.ndarray:
        """The positions of the distinct columns, in the order in which they lie side by side."""
        if not self.is_geographic or is_legacy(self.crs) or len(self.x) < 3:
            return np.arange(len(self.x))
        return side_by_side(np.abs(self.x - self.x[0]), self.turn)

    @property
    def contiguous(self) -> Grid:
        """The grid of `columns`, in one piece and with no meridian twice. Usually that is ``self``."""
        return self._rearranged or self

    @cached_property
    def _rearranged(self) -> Grid | None:
        if self.columns[0] == 0:
            return None if len(self.columns) == len(self.x) else replace(self, x=self.x[self.columns])
        # The columns that were stored first lie one turn further on.
        x = self.x[self.columns] + np.sign(self.spacing[0]) * self.turn * (self.columns < self.columns[0])
        return replace(self, x=snapped(x - self.turn * np.round(x.mean() / self.turn - 0.1)))

    @cached_property
    def regular(self) -> bool:
        return is_even(self.x) and is_even(self.y)

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """Signed (dx, dy); the mean step if irregular. An axis of one cell borrows the other's."""
        dx, dy = (float(axis[-1] - axis[0]) / max(len(axis) - 1, 1) for axis in (self.x, self.y))
        return dx or abs(dy) or 1.0, dy or -abs(dx) or -1.0

    @property
    def regular_grid(self) -> Grid | None:
        return self.contiguous if self.contiguous.regular else None

    @property
    def geotransform(self) -> tuple[float, ...] | None:
        (dx, dy), (x, y) = self.spacing, self.edges
        return (x[0], dx, 0, y[0], 0, dy) if self.regular else None

    @property
    def cell_sizes(self) -> np.ndarray:
        """A cell's width and height in the unit of the model's distances; on the sphere, at the equator."""
        km_in_unit = math.radians(radius_km(self.crs)) * degrees_in_unit(self.crs)
        return np.abs(self.spacing) * (km_in_unit if self.is_geographic else 1.0)

    @property
    def cell_size(self) -> float:
        return float(self.cell_sizes.max())

    @cached_property
    def wraps(self) -> bool:
        step = abs(self.spacing[0])
        return self.is_geographic and len(self.x) > 2 and abs(step * len(self.x) - self.turn) < step / 4

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells' x and y boundaries, in the order of the centres."""
        return edges_of(self.x, self.spacing[0]), edges_of(self.y, self.spacing[1])

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        x, y = self.contiguous.edges
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def require_regular(self, purpose: str) -> Grid:
        """Gaussian latitudes count as evenly spaced."""
        for dim, values in ((self.x_dim, self.contiguous.x), (self.y_dim, self.y)):
            if not (is_even(values) or (self.is_geographic and dim == self.y_dim and is_nearly_even(values))):
                steps = np.abs(np.diff(values))
                raise InputError(
                    f"{purpose} needs a regular grid, but the steps of {dim!r} run from {steps.min():g} to "
                    f"{steps.max():g}. Interpolate to evenly spaced coordinates first, with .interp()."
                )
        return self

    def lattice_for(self, x: np.ndarray, y: np.ndarray, purpose: str) -> Grid:
        """The grid, with more cells where points lie off it."""
        grid = self.contiguous.require_regular(purpose)
        if not (outside := ~grid.cell_of(x, y)[2]).any():
            return grid
        columns = grid.x if grid.wraps else extended(grid.x, grid.spacing[0], grid.own_longitudes(x[outside]))
        return replace(grid, x=columns, y=extended(grid.y, grid.spacing[1], y[outside]))

    def own_longitudes(self, x: ArrayLike) -> np.ndarray:
        x = np.asarray(x, dtype=float)
        return wrap_longitudes(x, (self.x[0] + self.x[-1]) / 2, self.turn) if self.is_geographic else x

    def cell_of(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A point on a boundary belongs to the cell east or south of it, whichever way the axes run."""
        column, within_x = locate(self.contiguous.own_longitudes(x), self.contiguous.edges[0])
        row, within_y = locate(-np.asarray(y, dtype=float), -self.edges[1])
        return row, self.columns[column], within_x & within_y

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        return np.tile(self.x, len(self.y)), np.repeat(self.y, len(self.x))

    def cell_areas(self) -> np.ndarray:
        if not self.is_geographic:
            return self._coordinate_areas()
        radius = radius_km(self.crs)
        widths = radius * np.radians(self._widths() * degrees_in_unit(self.crs))
        return np.outer(radius * np.abs(np.diff(self.sine_of(self.edges[1]))), widths)

    def _widths(self) -> np.ndarray:
        """In the CRS's units. A repeated column has none."""
        widths = np.zeros(len(self.x))
        widths[self.columns] = np.abs(np.diff(self.contiguous.edges[0]))
        return widths

    def _coordinate_areas(self) -> np.ndarray:
        return np.outer(np.abs(np.diff(self.edges[1])), self._widths())

    def cell_areas_in(self, crs: CRS | None) -> np.ndarray:
        from ..areas import cell_areas_in

        return cell_areas_in(self, crs)

    def fractions(self, shapes: np.ndarray) -> sparse.csr_array:
        from ..polygons import cell_fractions

        return cell_fractions(shapes, self)

    def sample_corners(self) -> tuple[np.ndarray, np.ndarray]:
        x, y = self.contiguous.edges[0], self.within_poles(self.edges[1])
        column, row = (
            index.ravel() for index in np.meshgrid(*(spread_indices(len(edges) - 1) for edges in (x, y)))
        )
        return x[column + CORNER_COLUMNS], y[row + CORNER_ROWS]

    def originals(self) -> np.ndarray | None:
        if not (repeated := np.arange(len(self.x)) >= len(self.columns)).any():
            return None
        return np.where(np.tile(repeated, len(self.y)), np.arange(self.size) - len(self.columns), -1)

    def mesh(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return *self.contiguous.edges, values[:, self.columns]

    def align(self, weights: xr.DataArray) -> xr.DataArray:
        from .alignment import align_to

        return align_to(weights, self)

    def sine_of(self, latitude: np.ndarray) -> np.ndarray:
        """The sine of a latitude in the CRS's unit, which stops at the poles."""
        return np.sin(np.radians((latitude * degrees_in_unit(self.crs)).clip(-90, 90)))

    def within_poles(self, y: np.ndarray) -> np.ndarray:
        """``y``, clipped to the poles if it is a latitude."""
        return y.clip(-self.turn / 4, self.turn / 4) if self.is_geographic else y

    def order_in(self, other: Grid) -> tuple[np.ndarray, np.ndarray] | None:
        """The rows and columns of ``other`` that are this grid's cells, or None if it lacks any."""
        if not same_crs(self.crs, other.crs):
            return None
        x_slack, y_slack = 0.02 * np.abs(self.spacing)
        x = other.own_longitudes(self.x)
        columns, rows = locate(x, other.edges[0])[0], locate(self.y, other.edges[1])[0]
        if np.abs(other.x[columns] - x).max() > x_slack or np.abs(other.y[rows] - self.y).max() > y_slack:
            return None
        return rows, columns


def _refuse_curvilinear(obj: Labelled) -> None:
    if planes := plane_roles(obj):
        raise InputError(
            f"A regular grid is needed here, and this one is curvilinear: its coordinates {list_some(planes)} "
            "vary along two dimensions. To fit on it, use the Dataset as xr.open_dataset gives it, with x and y "
            "on the same dimensions, and add a regular raster with raster.interp(x=..., y=...) at those "
            "coordinates. To make it regular, write it with .lgm.to_geotiff(path, resolution=...) and open that."
        )


def _warn_of_indices(obj: Labelled, axes: tuple[Hashable, Hashable]) -> None:
    """A stated CRS makes a grid regular, even if its 1-D coordinates only number the cells."""
    if in_degrees(obj, axes) or any(variables_of(obj)[name].dtype.kind == "f" for name in axes):
        return
    if pairs := plane_pairs(obj.drop_vars(axes)):
        warn(
            f"The integers {list_some(axes)} are taken as longitude and latitude, since a CRS is stated. If "
            f"{pairs[0].x!r} and {pairs[0].y!r} give the cells' places, use .drop_vars({list(axes)})."
        )


def find_grid(obj: Labelled) -> Grid | None:
    """The grid that a Dataset or DataArray lies on, from its coordinates and never a stored transform."""
    axes, crs = grid_axes(obj), find_crs(obj)
    _refuse_curvilinear(obj)
    variables = variables_of(obj)
    if axes is None:
        if not {"x", "y"} <= set(obj.dims) or {"x", "y"} & set(variables):
            return None
        if crs is not None:
            raise InputError(
                "The dimensions 'x' and 'y' have a CRS but no coordinates, as a rotated raster has. "
                "Assign the cells' centres, or make the raster north-up with .rio.reproject()."
            )
        return Grid("x", "y", np.arange(float(obj.sizes["x"])), np.arange(float(obj.sizes["y"])), None)
    x_variable, y_variable = (variables[name] for name in axes)
    require_crs_units(axes[0], x_variable, crs)
    geographic = is_geographic(crs)
    degrees = degrees_in_unit(crs)
    x = read_axis(axes[0], x_variable, 360 / degrees if geographic else None)
    y = read_axis(axes[1], y_variable, None)
    if geographic and (degrees * np.abs(y).max() > 90.01 or degrees * np.abs(x).max() > 720):
        raise InputError(
            f"The grid is taken as longitude and latitude, but {axes[0]!r} reaches {np.abs(x).max():g} and "
            f"{axes[1]!r} {np.abs(y).max():g}. If they are swapped, rename them. If they are metres, state "
            "their CRS with .rio.write_crs(), or name them 'x' and 'y' for a plain plane."
        )
    if geographic:
        _warn_of_indices(obj, axes)
    return Grid(str(x_variable.dims[0]), str(y_variable.dims[0]), x, y, crs)
