"""The sites of a Dataset, and how their table gave them."""

from __future__ import annotations

from dataclasses import asdict, dataclass

import numpy as np
import xarray as xr
from pyproj import CRS

from ...errors import InputError
from ..crs import as_crs, embed, is_geographic, transform
from ..labels import Labelled, find_crs, in_degrees, point_pairs, require_crs_units, variables_of
from ..polygon_coordinate import geometry_dimension, own_crs
from ..readers.mistakes import require_degrees
from .base import Domain
from .raster import find_raster

SITE_DIM = "site"
SITE_SUFFIX = "_at_sites"


@dataclass(frozen=True, eq=False)
class Sites(Domain):
    """Points along one dimension, in the Dataset's CRS and its grid's convention for longitude."""

    dim: str
    x: np.ndarray
    y: np.ndarray
    crs: CRS | None

    suffix = SITE_SUFFIX

    @classmethod
    def find(cls, obj: Labelled) -> Sites | None:
        return find_sites(obj)

    @property
    def dims(self) -> tuple[str]:
        return (self.dim,)

    @property
    def shape(self) -> tuple[int]:
        return (len(self.x),)

    def coordinates(self) -> tuple[xr.Variable, xr.Variable]:
        return xr.Variable(self.dim, self.x), xr.Variable(self.dim, self.y)

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        return self.x, self.y

    def indices_of(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray]:
        from scipy.spatial import KDTree

        sites, points = embed(self.x, self.y, self.crs), embed(x, y, self.crs)
        located = np.flatnonzero(np.isfinite(sites).all(axis=1))
        tolerance = 1e-7 * np.ptp(sites[located], axis=0).max() + 1e-12 if len(located) else 0.0
        nearest = KDTree(sites[located]).query(np.nan_to_num(points), distance_upper_bound=tolerance)[1]
        return (np.where(np.isfinite(points).all(axis=1), np.append(located, -1)[nearest], -1),)


@dataclass(frozen=True)
class SiteLayout:
    """A table's coordinate columns (None for a geometry column) and their CRS as WKT."""

    x: str | None
    y: str | None
    crs: str | None

    def as_attributes(self) -> dict[str, str]:
        """The attributes of ``site_x`` that `site_layout` reads. NetCDF has no None."""
        return {f"table_{field}": str(value or "") for field, value in asdict(self).items()}


def site_layout(ds: Labelled) -> SiteLayout | None:
    """How the sites' table gave its coordinates, or None if the sites came from no table."""
    site_x = variables_of(ds).get("site_x")
    if site_x is None or "table_crs" not in site_x.attrs:
        return None
    texts = [site_x.attrs.get(f"table_{field}") for field in ("x", "y", "crs")]
    return SiteLayout(*(text if isinstance(text, str) and text else None for text in texts))


def find_sites(ds: Labelled) -> Sites | None:
    """The Dataset's ``site_x`` and ``site_y``, or the stations of a CF file. Missing coordinates are NaN."""
    pairs = point_pairs(ds)
    if not pairs:
        return _vector_cube_sites(ds)
    crs = find_crs(ds)
    # Stations may carry both kinds of coordinates; those of the Dataset's kind need no reprojection.
    pair = min(pairs, key=lambda pair: in_degrees(ds, pair) != is_geographic(crs))
    x_variable, y_variable = (variables_of(ds)[name] for name in pair)
    if x_variable.dims != y_variable.dims:
        raise InputError(
            f"'site_x' lies on {x_variable.dims[0]!r} and 'site_y' on {y_variable.dims[0]!r}. "
            "Put both on one dimension."
        )
    require_crs_units(pair[0], x_variable, crs)
    x, y = _numbers(pair[0], x_variable), _numbers(pair[1], y_variable)
    source = (
        as_crs(4326) if in_degrees(ds, pair) and (crs is None or crs.is_projected or crs.is_derived) else crs
    )
    if is_geographic(source):
        require_degrees(x, y, (str(pair[0]), str(pair[1])))
    x, y = transform(x, y, source, crs)
    if is_geographic(crs) and (grid := find_raster(ds)) is not None:
        x = grid.own_longitudes(x)
    return Sites(str(x_variable.dims[0]), x, y, crs)


def _vector_cube_sites(ds: Labelled) -> Sites | None:
    """A dimension whose labels are shapely's points, as xvec makes it."""
    variables = variables_of(ds)
    dim = next((dim for dim in ds.dims if dim in variables and geometry_dimension(variables[dim]) == 0), None)
    if dim is None:
        return None
    import shapely

    own, points = own_crs(ds, dim), np.asarray(variables[dim].values, object)
    crs = find_crs(ds) or own
    return Sites(str(dim), *transform(shapely.get_x(points), shapely.get_y(points), own or crs, crs), crs)


def _numbers(name: object, variable: xr.Variable) -> np.ndarray:
    try:
        values = np.array(variable.values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"The coordinate {name!r} must hold numbers ({error}).") from error
    return np.where(np.isfinite(values), values, np.nan)
