"""Domains whose places are cells in rows and columns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pyproj import CRS

from ...caching import cached_property
from ...errors import InputError, list_some
from ..crs import describe_crs, is_geographic
from ..labels import Labelled
from ..marking import attach_crs
from .base import DOMAIN_CLASSES, Domain

if TYPE_CHECKING:
    from scipy import sparse

    from .grid import Grid


#: The offsets of a cell's four corners, in order round it.
CORNER_ROWS, CORNER_COLUMNS = np.array([[0], [0], [1], [1]]), np.array([[0], [1], [1], [0]])


def spread_indices(count: int) -> np.ndarray:
    """A bounded number of evenly spread indices below ``count``, with the first and the last."""
    return np.linspace(0, count - 1, min(count, 400)).round().astype(int)


class Raster(Domain):
    """Cells along ``y_dim`` and ``x_dim``. Cells that are adjacent along either are neighbours.

    Every subclass gives `crs`, `find`, `shape`, `coordinates`, `cell_of` and `cell_areas`. With `fractions`
    it can be aggregated over polygons, and with `mesh` it is drawn as cells rather than dots.
    """

    x_dim: str
    y_dim: str
    has_cells = True

    @property
    def dims(self) -> tuple[str, str]:
        return self.y_dim, self.x_dim

    @property
    def coordinate_names(self) -> tuple[str, str]:
        """The variables that hold x and y. In a formula they mean each row's own coordinates."""
        return self.x_dim, self.y_dim

    @property
    def defining_names(self) -> tuple[str, ...]:
        """The variables that `find` reads, which a fit that is saved without its rasters must keep."""
        return self.coordinate_names

    @property
    def wraps(self) -> bool:
        """Whether the first and last columns are neighbours across a meridian."""
        return False

    @property
    def contiguous(self) -> Self:
        """The same cells in one piece, with no meridian twice."""
        return self

    @property
    def regular_grid(self) -> Grid | None:
        """`contiguous`, if its cells are evenly spaced along x and along y."""
        return None

    @property
    def geotransform(self) -> tuple[float, ...] | None:
        """GDAL's six numbers, if they can describe the cells."""
        return None

    @cached_property
    def is_geographic(self) -> bool:
        return is_geographic(self.crs)

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """The steps in x and y from a typical cell to the next, in the CRS's units."""
        side = float(np.sqrt(np.nanmedian(self._coordinate_areas())))
        return side, side

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north, to the cells' outer edges."""
        (x, y), (width, height) = self.centres(), np.abs(self.spacing) / 2
        return np.nanmin(x) - width, np.nanmin(y) - height, np.nanmax(x) + width, np.nanmax(y) + height

    def describe(self) -> str:
        """The cells in a few words, for messages."""
        (west, south, east, north), (x_name, y_name) = self.bounds, self.coordinate_names
        return (
            f"{self.shape[0]:,} × {self.shape[1]:,} cells, {x_name} from {west:.8g} to {east:.8g}, "
            f"{y_name} from {south:.8g} to {north:.8g}, {describe_crs(self.crs)}"
        )

    @property
    def cell_size(self) -> float:
        """The longer side of a typical cell, in the unit of the model's distances."""
        areas = self.cell_areas()
        return float(np.sqrt(np.median(areas[areas > 0])))

    def sample_centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of 12 × 12 cells that are spread evenly over those with coordinates."""
        rows, columns = (np.linspace(0, count - 1, 12).astype(int) for count in self.shape)
        return self.centres_at(np.add.outer(rows * self.shape[1], columns).ravel())

    def sample_corners(self) -> tuple[np.ndarray, np.ndarray]:
        """The corners' x and y as (4, cells), for enough of the cells to show their extent and usual size."""
        (x, y), (width, height) = self.centres(), self.spacing
        return x + width * (CORNER_COLUMNS - 0.5), y + height * (CORNER_ROWS - 0.5)

    @staticmethod
    def typical_sides(x: np.ndarray, y: np.ndarray) -> tuple[float, float]:
        """The width and height of a north-up pixel that is like the typical cell with these corners."""
        width, height = (
            float(np.median(np.hypot(corner[2] - corner[0], corner[3] - corner[1]))) / 2**0.5
            for corner in (x, y)
        )
        return width, height

    def cell_of(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and column of each point's cell, and whether it has one. If not, they are any cell's."""
        raise NotImplementedError

    def cell_areas(self) -> np.ndarray:
        """Areas as (rows, columns): in the CRS's units squared, or in km² if it is geographic."""
        raise NotImplementedError

    def cell_areas_in(self, crs: CRS | None) -> np.ndarray:
        """As `cell_areas`, in the units of another CRS and with its distortion."""
        raise NotImplementedError

    def fractions(self, shapes: np.ndarray) -> sparse.csr_array:
        """The share of each cell that each polygon covers, as (polygons, cells). They are in `crs`."""
        raise NotImplementedError(f"{type(self).__name__} needs a method fractions, to be cut by polygons.")

    def shares_on_grid(self, shapes: np.ndarray, fractions: sparse.csr_array) -> np.ndarray:
        """The share of each polygon that lies on the cells, given its `fractions`."""
        import shapely

        return fractions @ self._coordinate_areas().ravel() / np.maximum(shapely.area(shapes), 1e-300)

    def _coordinate_areas(self) -> np.ndarray:
        """As `cell_areas`, but in square degrees on longitude and latitude, as shapely measures a polygon."""
        return self.cell_areas()

    def lattice_for(self, x: np.ndarray, y: np.ndarray, purpose: str) -> Raster:
        """The cells of a Markov field that has observations at these points."""
        if (outside := ~self.cell_of(x, y)[2]).any():
            places = dict.fromkeys(zip(x[outside].round(6).tolist(), y[outside].round(6).tolist()))
            raise InputError(
                f"{purpose} lives on the grid's cells, and {outside.sum():,} observations lie off the grid, at "
                f"{list_some(places, 4)}. Leave them out, or use a Matern field."
            )
        return self

    def require_regular(self, purpose: str) -> Grid:
        """Refuse all but an evenly spaced `Grid`, on behalf of ``purpose``."""
        raise InputError(
            f"{purpose} needs a regular grid, and the coordinates {list_some(self.coordinate_names)} vary along "
            "two dimensions. Write the rasters with .lgm.to_geotiff(path, crs=..., resolution=...), and read "
            "them back with xlgm.open_grid."
        )

    def indices_of(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        row, column, inside = self.cell_of(x, y)
        return np.where(inside, row, -1), column

    def require_cells(self, purpose: str) -> Self:
        return self

    def areas(self) -> xr.Variable:
        return xr.Variable(self.dims, self.cell_areas())

    def with_coordinates(self, ds: xr.Dataset) -> xr.Dataset:
        absent = [name not in ds.variables and name not in ds.dims for name in self.coordinate_names]
        if not all(absent) or not set(self.dims) <= set(ds.dims):
            return ds
        return ds.assign_coords(dict(zip(self.coordinate_names, self.coordinates() or ())))

    def label(self, results: xr.Dataset) -> xr.Dataset:
        return attach_crs(results, self.crs, self)


def find_raster(obj: Labelled) -> Raster | None:
    """The cells that a Dataset or DataArray lies on, of whichever kind."""
    candidates = (kind.find(obj) for kind in DOMAIN_CLASSES if kind.has_cells)
    return next((raster for raster in candidates if isinstance(raster, Raster)), None)
