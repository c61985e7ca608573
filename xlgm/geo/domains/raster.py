"""Domains whose places are cells in rows and columns."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pyproj import CRS

from ...caching import cached_property
from ...errors import InputError
from ..crs import describe_crs, is_geographic
from ..labels import Labelled
from ..marking import attach_crs
from .base import DOMAIN_CLASSES, Domain

if TYPE_CHECKING:
    from scipy import sparse

    from .grid import Grid


class Raster(Domain):
    """Cells along ``y_dim`` and ``x_dim``. Cells that are adjacent along either are neighbours.

    Every subclass gives `find`, `shape`, `coordinates`, `cell_of` and `cell_areas`. With `fractions` it can
    be aggregated over polygons.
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
        side = float(np.sqrt(np.nanmedian(self.coordinate_areas())))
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
        return float(np.sqrt(np.nanmedian(self.cell_areas())))

    def cell_of(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and column of each point's cell, and whether it has one. If not, they are the nearest."""
        raise NotImplementedError

    def cell_areas(self) -> np.ndarray:
        """Areas as (rows, columns): in the CRS's units squared, or in km² if it is geographic."""
        raise NotImplementedError

    def cell_areas_in(self, crs: CRS | None) -> np.ndarray:
        """As `cell_areas`, in the units of another CRS and with its distortion."""
        raise NotImplementedError

    def coordinate_areas(self) -> np.ndarray:
        """As `cell_areas`, in square degrees on longitude and latitude, as shapely measures a polygon."""
        return self.cell_areas()

    def fractions(self, shapes: np.ndarray) -> sparse.csr_array:
        """The share of each cell that each polygon covers, as (polygons, cells). They are in `crs`."""
        raise NotImplementedError

    def lattice_for(self, x: np.ndarray, y: np.ndarray, purpose: str) -> Raster:
        """The cells of a Markov field that has observations at these points."""
        if outside := int((~self.cell_of(x, y)[2]).sum()):
            raise InputError(
                f"{purpose} lives on the grid's cells, and {outside:,} observations lie off the grid. Leave "
                "them out, or use a Matern field."
            )
        return self

    def require_regular(self, purpose: str) -> Grid:
        raise InputError(
            f"{purpose} needs a regular grid, whose x and y each vary along one dimension. Interpolate the "
            "rasters to one first."
        )

    def indices_of(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        row, column, inside = self.cell_of(x, y)
        return np.where(inside, row, -1), column

    def require_cells(self, purpose: str) -> Self:
        return self

    def areas(self) -> xr.Variable:
        return xr.Variable(self.dims, self.cell_areas())

    def label(self, results: xr.Dataset) -> xr.Dataset:
        return attach_crs(results, self.crs, self)


def find_raster(obj: Labelled) -> Raster | None:
    """The cells that a Dataset or DataArray lies on, of whichever kind."""
    found = (kind.find(obj) for kind in DOMAIN_CLASSES if kind.has_cells)
    return next((raster for raster in found if isinstance(raster, Raster)), None)
