"""Grids whose x and y each vary along both dimensions: those of weather and ocean models, and swaths."""

from __future__ import annotations

from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pyproj import CRS

from ...caching import cached_property
from ...errors import InputError, warn
from ..crs import central_longitude, degrees_in_unit, embed, radius_km, same_crs, transform, wrap_longitudes
from ..labels import Labelled, find_crs, grid_axes, require_crs_units
from ..marking import attach_crs
from ..quadrilaterals import corners, outlines
from ..quadrilaterals.cells import Quadrilaterals
from ..quadrilaterals.surface import PlaneOrSphere, length, median
from .axes import is_monotonic, read_axis
from .coordinate_planes import as_planes, choose_pair, coded_as_land, find_bounds, read_values
from .grid import Grid
from .raster import Raster, find_raster

if TYPE_CHECKING:
    from scipy import sparse

# If more of the steps between neighbours turn back than this, the points are scattered and are no grid.
_MOST_REVERSED = 0.45
# The share of a cell's width over which the scale of another CRS is measured.
_SHRINK = 1e-3
# Bounds that cover less of the ground between the centres may be those of a finer grid.
_LEAST_COVERED = 0.6


@dataclass(frozen=True, eq=False)
class Curvilinear(Raster):
    """Cells whose centres are two-dimensional coordinates. Lazy ones are computed when first needed.

    A cell with missing coordinates has no area and holds no point, nor does one that repeats another. If x
    varies along one dimension alone and y along the other, the geometry is that of the `Grid` they make.
    """

    x_dim: str
    y_dim: str
    #: x and y by name, on (y_dim, x_dim), as they were given.
    planes: dict[str, xr.Variable]
    #: Their CF bounds by name, on (vertex, y_dim, x_dim), or nothing.
    vertices: dict[str, xr.Variable]
    crs: CRS | None

    @classmethod
    def find(cls, obj: Labelled) -> Curvilinear | None:
        if (pair := choose_pair(obj)) is None:
            return None
        (x, y), crs = as_planes(obj, pair), find_crs(obj)
        require_crs_units(pair.x, x, crs)
        if degrees_in_unit(crs) != 1:
            raise InputError(f"The two-dimensional coordinates {pair.x!r} and {pair.y!r} must be in degrees.")
        y_dim, x_dim = map(str, x.dims)
        return cls(x_dim, y_dim, {pair.x: x, pair.y: y}, find_bounds(obj, pair, x.dims), crs)

    def __getstate__(self) -> dict[str, Any]:
        """Without the corners and search trees, which are larger to send than to make again."""
        kept = {"_given", *(field.name for field in fields(self))}
        return {name: value for name, value in vars(self).items() if name in kept}

    # The coordinates

    @property
    def coordinate_names(self) -> tuple[str, str]:
        x_name, y_name = self.planes
        return x_name, y_name

    @property
    def defining_names(self) -> tuple[str, ...]:
        return *self.planes, *self.vertices

    @property
    def shape(self) -> tuple[int, ...]:
        return self.planes[self.coordinate_names[0]].shape

    @property
    def _surface(self) -> PlaneOrSphere:
        return PlaneOrSphere(self.is_geographic)

    @cached_property
    def _given(self) -> tuple[np.ndarray, np.ndarray]:
        return read_values(self.planes, self.is_geographic)

    @cached_property
    def _rectilinear(self) -> Grid | None:
        """The same cells as a `Grid`, if they are one. Its dimensions may be in the other order."""
        x, y = self._given
        for (y_dim, x_dim), x_plane, y_plane in ((self.dims, x, y), (self.dims[::-1], x.T, y.T)):
            if not self.vertices and (x_plane == x_plane[:1]).all() and (y_plane == y_plane[:, :1]).all():
                turn = 360.0 if self.is_geographic else None
                along_x = np.unwrap(x_plane[0], period=turn) if turn else x_plane[0]
                if not (is_monotonic(along_x) and is_monotonic(y_plane[:, 0])):
                    return None
                x_axis = read_axis(self.coordinate_names[0], xr.Variable(x_dim, along_x), turn)
                y_axis = read_axis(self.coordinate_names[1], xr.Variable(y_dim, y_plane[:, 0]), None)
                return Grid(x_dim, y_dim, x_axis, y_axis, self.crs)
        return None

    def _reordered(self, values: np.ndarray, grid: Grid) -> np.ndarray:
        """From the order of the rectilinear ``grid``'s dimensions to this one's, or back."""
        return values if grid.dims == self.dims else values.T

    def _positions_in(self, grid: Grid) -> np.ndarray:
        """Each cell's flat position in the rectilinear ``grid``."""
        return self._reordered(np.arange(self.size).reshape(grid.shape), grid).ravel()

    @cached_property
    def _xy(self) -> tuple[np.ndarray, np.ndarray]:
        """NaN where unknown. A region's longitudes run on from its western end, across the date line."""
        if (grid := self._rectilinear) is not None:
            x, y = (self._reordered(plane, grid) for plane in np.meshgrid(grid.x, grid.y))
            return x, y
        land = coded_as_land(*self._given, self._surface)
        x, y = (np.where(land, np.nan, plane) for plane in self._given)
        if land.all():
            raise InputError(f"The coordinates {self.coordinate_names} are the same in every cell.")
        if self.is_geographic:
            joined = wrap_longitudes(x, central_longitude(x[np.isfinite(x)]))
            west = np.nanargmin(joined)
            x = joined + 360 * np.round((x.flat[west] - joined.flat[west]) / 360)
        return x, y

    @cached_property
    def _meridian(self) -> float:
        return float(np.nanmin(self._xy[0]) + np.nanmax(self._xy[0])) / 2

    def coordinates(self) -> tuple[xr.Variable, xr.Variable]:
        return xr.Variable(self.dims, self._xy[0]), xr.Variable(self.dims, self._xy[1])

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        return self._xy[0].ravel(), self._xy[1].ravel()

    def own_longitudes(self, x: ArrayLike) -> np.ndarray:
        return wrap_longitudes(x, self._meridian) if self.is_geographic else np.asarray(x, dtype=float)

    def with_coordinates(self, ds: xr.Dataset) -> xr.Dataset:
        if not set(self.dims) <= set(ds.dims):
            return ds
        planes = {name: plane.copy(deep=False) for name, plane in self.planes.items()}
        ds = ds.copy()
        for plane, (name, vertices) in zip(planes.values(), self.vertices.items()):
            # In attrs, since a stored fit keeps no encoding.
            plane.encoding.pop("bounds", None)
            plane.attrs["bounds"] = name
            if name in ds.variables and ds[name].ndim > 3:
                ds[name] = vertices.transpose(*self.dims, ...)
        return ds.assign_coords(planes)

    def label(self, results: xr.Dataset) -> xr.Dataset:
        return attach_crs(self.with_coordinates(results), self.crs, self)

    # The cells

    @cached_property
    def _period(self) -> corners.Period | None:
        return corners.find_period(self._surface.vectors(*self._xy))

    @cached_property
    def _originals(self) -> np.ndarray | None:
        if (grid := self._rectilinear) is not None:
            if (originals := grid.originals()) is None:
                return None
            positions = self._positions_in(grid)
            return np.append(np.argsort(positions), -1)[originals[positions]]
        if self._period is None:
            return None
        originals = corners.find_originals(self._surface.vectors(*self._xy), self._period)
        return originals if (originals >= 0).any() else None

    def originals(self) -> np.ndarray | None:
        return self._originals

    @cached_property
    def _cells(self) -> Quadrilaterals:
        surface = self._surface
        centres = surface.vectors(*self._xy)
        if self._originals is not None:
            centres[self._originals.reshape(self.shape) >= 0] = np.nan
        vertices = self._stated_corners(centres)
        lacking = np.isfinite(centres[..., 0]) & np.isnan(vertices[..., 0]).any(axis=0)
        scattered = max(corners.reversed_share(centres, axis) for axis in (0, 1)) > _MOST_REVERSED
        if lacking.any() and not scattered:
            np.copyto(
                vertices, corners.infer_corners(centres, surface, self._period), where=lacking[..., None]
            )
        cells = Quadrilaterals(surface, centres.reshape(-1, 3), vertices.reshape(4, -1, 3))
        if not median(cells.areas / cells.radii.clip(1e-100) ** 2) > 1e-6:
            raise InputError(
                f"The coordinates {self.coordinate_names} make no cells: neighbours along {self.y_dim!r} and "
                f"{self.x_dim!r} do not lie side by side. Take the points as sites, with "
                f".stack(site={self.dims}).reset_index('site')."
            )
        if self.vertices:
            self._warn_of_small_bounds(centres, cells)
        return cells

    def _warn_of_small_bounds(self, centres: np.ndarray, cells: Quadrilaterals) -> None:
        ground = length(np.cross(corners.shorter_steps(centres, 0), corners.shorter_steps(centres, 1)))
        if (covered := median(cells.areas / ground.ravel().clip(1e-100))) < _LEAST_COVERED:
            warn(
                f"The cells' bounds cover {covered:.0%} of the ground between their centres, and the rest is "
                f"off the grid. If the grid was thinned or coarsened, use .drop_vars({list(self.vertices)})."
            )

    def _stated_corners(self, centres: np.ndarray) -> np.ndarray:
        """From the CF bounds; NaN for a cell that they do not surround, as where they hold a fill value."""
        if not self.vertices:
            return np.full((4, *centres.shape), np.nan)
        vertices = self._surface.vectors(*read_values(self.vertices, self.is_geographic))
        # Some files list the vertices row by row, so that the edges would cross.
        spokes = vertices - centres
        across, up = spokes[0] - spokes[2], spokes[1] - spokes[3]
        crossed = np.abs(self._surface.cross(spokes[0] - spokes[3], spokes[1] - spokes[2], centres))
        swap = crossed > 2 * np.abs(self._surface.cross(across, up, centres))
        vertices[2:, swap] = vertices[:1:-1, swap]
        vertices[:, ~(length(spokes.mean(axis=0)) < 0.6 * length(spokes).mean(axis=0))] = np.nan
        return vertices

    def cell_of(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if (grid := self._rectilinear) is not None:
            row, column, inside = grid.cell_of(x, y)
            return (row, column, inside) if grid.dims == self.dims else (column, row, inside)
        x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
        cell = self._cells.locate(x.ravel(), y.ravel()).reshape(x.shape)
        row, column = np.divmod(np.maximum(cell, 0), self.shape[1])
        return row, column, cell >= 0

    def cell_areas(self) -> np.ndarray:
        if (grid := self._rectilinear) is not None:
            return self._reordered(grid.cell_areas(), grid)
        return self._cells.areas.reshape(self.shape) * (radius_km(self.crs) ** 2 if self.is_geographic else 1)

    def cell_areas_in(self, crs: CRS | None) -> np.ndarray:
        if (grid := self._rectilinear) is not None:
            return self._reordered(grid.cell_areas_in(crs), grid)
        if self.crs is None or crs is None or same_crs(self.crs, crs):
            return self.cell_areas()
        # A small copy of each cell is measured, since the edge of a projection may cut the cell itself.
        cells = self._cells
        x, y = self._surface.coordinates(cells.centres + _SHRINK * (cells.corners - cells.centres))
        points = embed(*transform(x, y, self.crs, crs), crs)
        points = np.pad(points, [(0, 0), (0, 3 - points.shape[1])]).reshape(4, *self.shape, 3)
        return np.nan_to_num(length(np.cross(points[2] - points[0], points[3] - points[1]))) / 2 / _SHRINK**2

    def shares_on_grid(self, shapes: np.ndarray, fractions: sparse.csr_array) -> np.ndarray:
        if (grid := self._rectilinear) is not None:
            return grid.shares_on_grid(shapes, fractions[:, np.argsort(self._positions_in(grid))])
        return fractions @ self._cells.areas / outlines.true_areas(shapes, self._surface).clip(1e-300)

    def fractions(self, shapes: np.ndarray) -> sparse.csr_array:
        if (grid := self._rectilinear) is not None:
            return grid.fractions(shapes)[:, self._positions_in(grid)]
        return outlines.cell_fractions(shapes, self._cells)

    def _corner_coordinates(self) -> tuple[np.ndarray, np.ndarray]:
        """As (4, cells), with each cell's longitudes beside that of its centre."""
        x, y = self._surface.coordinates(self._cells.corners)
        return wrap_longitudes(x, self.centres()[0]) if self.is_geographic else x, y

    def sample_centres(self) -> tuple[np.ndarray, np.ndarray]:
        sample = np.ix_(*(np.linspace(0, count - 1, 12).astype(int) for count in self.shape))
        cells = tuple(index[sample].ravel() for index in corners.nearest_where(np.isfinite(self._xy[0])))
        return self._xy[0][cells], self._xy[1][cells]

    def sample_corners(self) -> tuple[np.ndarray, np.ndarray]:
        if (grid := self._rectilinear) is not None:
            return grid.sample_corners()
        x, y = self._corner_coordinates()
        return x[:, self._cells.present], y[:, self._cells.present]

    @cached_property
    def _extent(self) -> tuple[tuple[float, float], tuple[float, float, float, float]]:
        x, y = self.sample_corners()
        return self.typical_sides(x, y), (x.min(), y.min(), x.max(), y.max())

    @property
    def spacing(self) -> tuple[float, float]:  # type: ignore[override]
        return self._extent[0]

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        return self._extent[1]

    def mesh(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        if (grid := self._rectilinear) is not None:
            return grid.mesh(self._reordered(values, grid))
        x, y = (plane.reshape(4, *self.shape) for plane in self._corner_coordinates())
        return outlines.mesh_of(x, y, values, self.is_geographic)

    # As a lattice

    @property
    def regular_grid(self) -> Grid | None:
        grid = self._rectilinear
        return grid.regular_grid if grid is not None and grid.dims == self.dims else None

    def require_regular(self, purpose: str) -> Grid:
        grid = self._rectilinear
        if grid is not None and grid.dims == self.dims:
            return grid.require_regular(purpose)
        return super().require_regular(purpose)

    def lattice_for(self, x: np.ndarray, y: np.ndarray, purpose: str) -> Raster:
        if (grid := self._rectilinear) is not None and grid.regular_grid is not None:
            return grid.lattice_for(x, y, purpose)
        super().lattice_for(x, y, purpose)
        columns = self._period or corners.Period(1, 0, self.shape[1], cut=0)
        centres = self._surface.vectors(*self._xy).take(columns.lines, columns.axis)
        for axis, dim in enumerate(self.dims):
            if corners.gaps_along(centres, axis).any():
                warn(
                    f"The grid is in pieces that lie apart along {dim!r}, and {purpose} takes the cells on both "
                    "sides of a gap for neighbours. Fit each piece alone, or use a Matern field."
                )
        return _IndexLattice(self, columns)

    def align(self, weights: xr.DataArray) -> xr.DataArray:
        """Weights with no coordinates are taken by position. Others must have these cells, in any order."""
        if all(name in weights.coords for name in self.planes) and grid_axes(weights) is not None:
            weights = weights.drop_vars(grid_axes(weights) or ())
        source = find_raster(weights)
        if source is None or (
            isinstance(source, Grid) and source.crs is None and {*source.dims} == {*self.dims}
        ):
            return super().align(weights)
        if source.dims == self.dims and all(
            np.array_equal(theirs, ours, equal_nan=True)
            for theirs, ours in zip(source.centres(), self.centres())
        ):
            return super().align(weights)
        x, y = transform(*self._xy, self.crs, source.crs)
        row, column, _ = source.cell_of(x, y)
        theirs = transform(*source.centres_at(row * source.shape[1] + column), source.crs, self.crs)
        centres = self._surface.vectors(*self._xy)
        apart = length(self._surface.vectors(*theirs) - centres)
        if (
            source.size != self.size
            or (~(apart < 0.02 * corners.typical_step(centres)) & np.isfinite(x)).any()
        ):
            raise InputError(
                f"The weights ({source.describe()}) are not on the grid ({self.describe()}). Give them on its "
                "cells, or pass their own grid as target=."
            )
        cells = {dim: xr.Variable(("_row", "_column"), at) for dim, at in zip(source.dims, (row, column))}
        others = {dim: weights[dim].variable for dim in weights.indexes if dim not in source.dims}
        aligned = xr.DataArray(weights.variable.isel(cells), others, name=weights.name)
        return aligned.rename(_row=self.y_dim, _column=self.x_dim)


class _IndexLattice(Raster):
    """A curvilinear grid as a Markov field sees it: without its halo, and with a periodic axis as the columns."""

    def __init__(self, grid: Curvilinear, columns: corners.Period) -> None:
        self._grid, self._columns, self.crs = grid, columns, grid.crs
        self.x_dim, self.y_dim = grid.dims[columns.axis], grid.dims[1 - columns.axis]

    @property
    def shape(self) -> tuple[int, int]:
        return self._grid.shape[1 - self._columns.axis], self._columns.stop - self._columns.start

    @property
    def wraps(self) -> bool:
        return self._columns.cut is None

    @property
    def cell_size(self) -> float:
        return self._grid.cell_size

    def coordinates(self) -> tuple[xr.Variable, xr.Variable]:
        """A cell without coordinates is a node all the same, and takes those of the nearest cell."""
        circuit = {self.x_dim: self._columns.lines}
        x, y = (plane.isel(circuit).transpose(*self.dims).values for plane in self._grid.coordinates())
        nearest = corners.nearest_where(np.isfinite(x))
        return xr.Variable(self.dims, x[nearest]), xr.Variable(self.dims, y[nearest])

    def cell_of(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        *indices, inside = self._grid.cell_of(x, y)
        axis, first = self._columns.axis, self._columns.lines[0]
        return indices[1 - axis], (indices[axis] - first) % self.shape[1], inside
