"""Building the one Dataset that holds a grid and its sites."""

from __future__ import annotations

import enum
import math
from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from ...errors import InputError, TooLargeError, describe_rows, list_some
from ..crs import as_crs, central_longitude, describe_crs, is_geographic, same_crs, transform, wrap_longitudes
from ..domains import Grid, Raster, find_raster
from ..domains.sites import SITE_DIM, SITE_SUFFIX, SiteLayout, find_sites
from ..labels import GRID_MAPPING, coordinate_columns, find_crs
from ..marking import attach_crs
from .mistakes import require_plausible
from .rasters import open_grid
from .tables import (
    LIMIT_OF,
    as_variable,
    find_column,
    geometry_column,
    number_column,
    read_described_table,
    read_table,
)

__all__ = ["UNSTATED", "add_sites", "from_sites", "open_grid", "sites_dataset"]

_DEFAULT_CELLS = 100
_MARGIN = 0.05
_LONGEST_AXIS = 1_000_000


class _Default(enum.Enum):
    """The default of ``crs``, where None already means a plain plane."""

    UNSTATED = enum.auto()

    def __repr__(self) -> str:
        return "<unstated>"


UNSTATED = _Default.UNSTATED


class _Survey:
    """A table taken apart: its points, their CRS, and its other columns."""

    def __init__(
        self, table: Any, x: str | None, y: str | None, crs: Any, labels: Collection[str] = ()
    ) -> None:
        frame, attrs = read_described_table(table, labels=labels)
        if len(frame) == 0:
            raise InputError("The table of sites has no rows.")
        has_geometry = geometry_column(frame) is not None
        self.crs = crs if crs is UNSTATED else as_crs(crs)
        self.names: tuple[str, str] | None = None
        if (x is None) != (y is None):
            raise InputError(f"Give both x= and y=, or neither; got x={x!r} and y={y!r}.")
        if has_geometry and x is None:
            self.x, self.y = self._read_points(frame.geometry)
        else:
            self.names = self._name_columns(frame, x, y)
            self.x, self.y = (number_column(name, frame[name]) for name in self.names)
            if has_geometry and self.crs is UNSTATED and self._matches_geometry(frame.geometry):
                self.crs = UNSTATED if frame.crs is None else frame.crs
        unknown = ~(np.isfinite(self.x) & np.isfinite(self.y))
        self.x, self.y = (np.where(unknown, np.nan, values) for values in (self.x, self.y))
        self.columns = {
            name: as_variable(SITE_DIM, column)
            for name, column in frame.items()
            if name not in (self.names or ()) and column.dtype.name != "geometry"
        }
        for name, variable in self.columns.items():
            variable.attrs |= attrs.get(name, {})

    def _matches_geometry(self, geometry: Any) -> bool:
        bounds = geometry.bounds
        return np.allclose([bounds.minx, bounds.miny], [self.x, self.y], equal_nan=True)

    def _read_points(self, geometry: Any) -> tuple[np.ndarray, np.ndarray]:
        import shapely

        if geometry.crs is not None:
            if self.crs is not UNSTATED and self.crs is not None and not same_crs(self.crs, geometry.crs):
                raise InputError(
                    f"crs= says {describe_crs(self.crs)}, but the points bring their own, "
                    f"{describe_crs(geometry.crs)}. Leave crs= out; or use .to_crs() or .set_crs() on them."
                )
            self.crs = None if self.crs is None else geometry.crs
        shapes = geometry.to_numpy()
        if (extended := shapely.get_num_coordinates(shapes) > 1).any():
            raise InputError(
                f"Sites must be points, but the geometry is {list_some(set(geometry.geom_type[extended]))} "
                f"in {describe_rows(extended)}. Use .centroid, .representative_point() or .explode()."
            )
        bounds = shapely.bounds(shapes)
        return bounds[:, 0], bounds[:, 1]

    def _name_columns(self, frame: pd.DataFrame, x: str | None, y: str | None) -> tuple[str, str]:
        if x is not None and y is not None:
            names = find_column(frame, x, "x"), find_column(frame, y, "y")
            if names[0] == names[1]:
                raise InputError(f"x= and y= both name the column {names[0]!r}.")
            return names
        pairs = coordinate_columns(frame.columns, self.crs if isinstance(self.crs, CRS) else None)
        if len(pairs) != 1:
            raise InputError(
                f"Name the coordinate columns with x= and y=. The table has {list_some(frame.columns, 20)}."
            )
        return pairs[0]

    def place(self, target: CRS | None, grid: Raster | None) -> dict[Hashable, xr.Variable]:
        """``site_x`` and ``site_y`` in the CRS ``target``."""
        source = target if self.crs is UNSTATED else self.crs
        require_plausible(self.x, self.y, self.names or ("x", "y"), source, grid)
        x, y = transform(self.x, self.y, source, target)
        if (lost := np.isnan(x) & ~np.isnan(self.x)).any():
            raise InputError(
                f"The coordinates in {describe_rows(lost)} cannot be taken from {describe_crs(source)} to "
                f"{describe_crs(target)}. Check them, and crs=."
            )
        x_name, y_name = self.names or (None, None)
        layout = SiteLayout(x_name, y_name, None if source is None else source.to_wkt())
        return {
            "site_x": xr.Variable(SITE_DIM, x, layout.as_attributes()),
            "site_y": xr.Variable(SITE_DIM, y),
        }

    def join(self, ds: xr.Dataset, coords: dict[Hashable, xr.Variable]) -> xr.Dataset:
        """``ds`` with the sites, where a column whose name is taken gains the suffix."""
        taken = {*ds.variables, *ds.dims, *coords, GRID_MAPPING} - {SITE_DIM}
        variables: dict[Hashable, xr.Variable] = {}
        for name, variable in self.columns.items():
            if name in taken and LIMIT_OF in variable.attrs:
                continue
            stored = f"{name}{SITE_SUFFIX}" if name in taken else name
            if stored != name and (stored in taken or stored in self.columns):
                raise InputError(
                    f"The column {name!r} would be stored as {stored!r}, which exists. Rename one."
                )
            variables[stored] = variable
        if SITE_DIM in variables:
            coords = coords | {SITE_DIM: variables.pop(SITE_DIM)}
        return ds.assign_coords(coords).assign(variables)


def add_sites(
    ds: xr.Dataset, table: Any, *, x: str | None = None, y: str | None = None, crs: Any = UNSTATED
) -> xr.Dataset:
    """A copy of ``ds`` with a table's columns on the dimension ``site``.

    Parameters
    ----------
    table : path, DataFrame or GeoDataFrame
        A row for each observation. Locations may repeat, and may lie off the grid.
    x, y : str, optional
        The coordinate columns, whatever their letter case. By default the geometry, or the one pair of
        columns named like ``x`` and ``y`` or ``lon`` and ``lat``.
    crs : optional
        The CRS of those coordinates. By default a GeoDataFrame's own, or else the grid's.

    Returns
    -------
    xarray.Dataset
        With ``site_x`` and ``site_y`` in the grid's CRS. A column that shares its name with something on
        the grid is stored as ``<name>_at_sites``.
    """
    if (sites := find_sites(ds)) is not None or SITE_DIM in ds.dims:
        dim = sites.dim if sites else SITE_DIM
        raise InputError(
            f"The Dataset already has sites. Join the tables first, or remove them with .drop_dims({dim!r})."
        )
    survey, grid = _Survey(table, x, y, crs), find_raster(ds)
    target = find_crs(ds) if grid is None else grid.crs
    if grid is None and target is None and survey.crs is not UNSTATED:
        target = survey.crs
    return attach_crs(survey.join(ds, survey.place(target, grid)), target, grid)


def sites_dataset(
    table: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = UNSTATED,
    target_crs: Any,
    near: Raster | None = None,
    labels: Collection[str] = (),
) -> xr.Dataset:
    """A table's sites in ``target_crs``, with no grid.

    ``crs`` is that of the columns ``x`` and ``y``. A GeoDataFrame is read by its own geometry and CRS.
    Sites that would lie on the grid ``near`` but for a likely mistake are refused. The columns ``labels``
    stay text.
    """
    frame, target = read_table(table, labels=labels), as_crs(target_crs)
    if geometry_column(frame) is not None:
        x = y = None
        if frame.crs is not None:
            crs = None if target is None else UNSTATED
    survey = _Survey(frame, x, y, crs, labels)
    return attach_crs(survey.join(xr.Dataset(), survey.place(target, near)), target)


def from_sites(
    table: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = UNSTATED,
    resolution: float | None = None,
) -> xr.Dataset:
    """A Dataset of a table's sites, with a new grid ``x``, ``y`` around them.

    Parameters
    ----------
    table : path, DataFrame or GeoDataFrame
        A row for each observation.
    x, y : str, optional
        The coordinate columns, as for ``add_sites``.
    crs
        The CRS of the coordinates, or None for a plain plane. Only a GeoDataFrame may leave it out.
    resolution : float, optional
        The side of a cell, in the coordinates' own units. By default a round number that gives 100 to 250
        cells along the longer side.

    Examples
    --------
    >>> table = pd.DataFrame({"x": [0, 400, 900], "y": [0, 300, 100], "count": [3, 0, 7]})
    >>> dict(from_sites(table, crs=None, resolution=100).sizes)
    {'x': 12, 'y': 6, 'site': 3}
    """
    survey = _Survey(table, x, y, crs)
    if survey.crs is UNSTATED:
        raise InputError(
            "from_sites needs crs=: 4326 for longitude and latitude, the EPSG code of a projection, "
            "or None for a plain plane."
        )
    coords = survey.place(survey.crs, None)
    grid = _grid_around(survey.x, survey.y, survey.crs, resolution)
    return attach_crs(survey.join(xr.Dataset(coords={"x": grid.x, "y": grid.y}), coords), grid.crs, grid)


def _round_down(length: float) -> float:
    """The largest of 1, 2 or 5 times a power of ten that does not pass ``length``."""
    exponent = math.floor(math.log10(length) + 1e-9)
    return max(size for digit in (1, 2, 5) if (size := float(f"{digit}e{exponent}")) <= length * (1 + 1e-8))


def _grid_around(x: np.ndarray, y: np.ndarray, crs: CRS | None, resolution: float | None) -> Grid:
    x, y = x[np.isfinite(x)], y[np.isfinite(y)]
    if len(x) == 0:
        raise InputError(
            "No row of the table has both coordinates, so there is nothing to put a grid around."
        )
    geographic = is_geographic(crs)
    if geographic:
        x = wrap_longitudes(x, central_longitude(x))
    extent = float(max(np.ptp(x), np.ptp(y)))
    if resolution is None:
        for_one_site = 0.01 if geographic else 1.0
        resolution = _round_down(extent / _DEFAULT_CELLS) if extent else for_one_site
    elif not isinstance(resolution, int | float | np.number) or not 0 < resolution < np.inf:
        raise InputError(f"resolution={resolution!r} must be a positive number, in the coordinates' units.")
    elif geographic and resolution > 60:
        raise InputError(f"resolution={resolution!r} is in degrees here; 0.01 degrees is about 1 km.")
    step = float(resolution)
    if extent / step > _LONGEST_AXIS:
        raise TooLargeError(
            f"resolution={resolution!r} gives {extent / step:,.0f} cells across sites that span {extent:g}. "
            "Give a larger one, in the coordinates' own units."
        )
    margin = max(_MARGIN * extent, step) if extent else 10 * step
    x_axis, y_axis = _axis_around(x, step, margin), _axis_around(y, step, margin)
    if geographic:
        y_axis = y_axis[np.abs(y_axis) <= 90]
        extra = len(x_axis) - math.ceil(360 / step - 1e-6)
        x_axis = x_axis[extra // 2 : len(x_axis) - (extra + 1) // 2] if extra > 0 else x_axis
    return Grid("x", "y", x_axis, y_axis[::-1].copy(), crs)


def _axis_around(values: np.ndarray, step: float, margin: float) -> np.ndarray:
    # A centre on the median site: the grid moves with the data, and sites on a lattice fall on centres.
    anchor = np.sort(values)[len(values) // 2]
    before = math.ceil((anchor - values.min() + margin) / step - 1e-6)
    after = math.ceil((values.max() - anchor + margin) / step - 1e-6)
    return anchor + step * np.arange(-before, after + 1)
