"""What the rest of xlgm may ask of a set of places. Defining a subclass registers it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pyproj import CRS

from ...errors import InputError, list_some
from ..labels import Labelled
from ..marking import attach_crs

if TYPE_CHECKING:
    from .raster import Raster

#: Every subclass of `Domain`, the latest first, so that a special case is tried before the general one.
DOMAIN_CLASSES: list[type[Domain]] = []


class Domain:
    """The places along some dimensions of a Dataset. Flat arrays list them in row-major order."""

    crs: CRS | None
    #: Whether the places are cells that tile an area. If not, rasters are read at the places.
    has_cells: ClassVar[bool] = False
    #: What is added to the name of a variable on this domain when a raster has that name too.
    suffix: ClassVar[str] = ""

    def __init_subclass__(cls) -> None:
        DOMAIN_CLASSES.insert(0, cls)

    @classmethod
    def find(cls, obj: Labelled) -> Domain | None:
        """The domain of this kind in a Dataset or DataArray, if it has one."""
        return None

    @property
    def dims(self) -> tuple[str, ...]:
        raise NotImplementedError

    @property
    def shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def coordinates(self) -> tuple[xr.Variable, xr.Variable] | None:
        """The places' x and y in `crs`, each on some or all of `dims`."""
        raise NotImplementedError

    def centres_at(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of the places at these flat positions."""
        along = dict(zip(self.dims, np.unravel_index(positions, self.shape)))
        x, y = (axis.values[tuple(along[str(dim)] for dim in axis.dims)] for axis in self.coordinates() or ())
        return x, y

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of every place, flat."""
        return self.centres_at(np.arange(self.size))

    def own_longitudes(self, x: ArrayLike) -> np.ndarray:
        """``x`` in this domain's convention for longitude, if it has one."""
        return np.asarray(x, dtype=float)

    def areas(self) -> xr.Variable:
        """Each place's default weight in a mean: a cell's area, or 1 for a point."""
        return xr.Variable((), 1.0)

    def originals(self) -> np.ndarray | None:
        """For each place, the flat position of the one that it repeats (as 360° does 0°), or −1; None if none do."""
        return None

    def indices_of(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """Along each of `dims`, the index of the place that each point is at, or −1."""
        return tuple(np.full(len(x), -1) for _ in self.dims)

    def mesh(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The cells' x and y corners and their ``values``, as ``pcolormesh`` takes them; None for points."""
        return None

    def with_coordinates(self, ds: xr.Dataset) -> xr.Dataset:
        """``ds`` with this domain's x and y as coordinates on `dims` alone, so that results keep them."""
        return ds

    def label(self, results: xr.Dataset) -> xr.Dataset:
        """Results on these places, marked with their CRS."""
        return attach_crs(results, self.crs)

    def align(self, weights: xr.DataArray) -> xr.DataArray:
        """A user's weights for these places, on this domain's dimensions and in its order."""
        if any(weights.sizes.get(dim) != size for dim, size in zip(self.dims, self.shape)):
            raise InputError(f"The weights must lie along the target's dimension {list_some(self.dims)}.")
        return weights

    def require_cells(self, purpose: str) -> Raster:
        raise InputError(
            f"{purpose} needs a grid, and there is none here. Fit to a Dataset that has one "
            "(xlgm.from_sites makes one), or pass one as target=."
        )


@dataclass(frozen=True, eq=False)
class Unlocated(Domain):
    """The domain of values that have no coordinates."""

    crs: CRS | None = None

    dims, shape = (), ()

    def coordinates(self) -> None:
        return None
