"""The grid of a Dataset, taken from its coordinates."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from pyproj import CRS

from ...caching import cached_property
from ...errors import InputError, list_some
from ..crs import (
    as_crs,
    degrees_in_unit,
    describe_crs,
    is_geographic,
    is_legacy,
    radius_km,
    same_crs,
    wrap_longitudes,
)
from ..labels import (
    GRID_MAPPING,
    Labelled,
    axis_attributes,
    find_crs,
    grid_axes,
    is_grid_mapping,
    mapping_attributes,
    metres_in_unit,
    require_crs_units,
    role_of,
    variables_of,
)

__all__ = ["Grid", "align_to", "attach_crs", "find_crs", "find_grid"]

Result = TypeVar("Result", xr.Dataset, xr.DataArray)

# As shares of a cell: the difference that never matters, and the most that rounding may explain.
_NEGLIGIBLE = 1e-3
_LARGEST_ROUNDING = 0.15
# Gaussian latitudes lie up to 1.5% of a cell from even ones, and files round them too.
_GAUSSIAN_SLACK = 0.03


@dataclass(frozen=True, eq=False)
class Grid:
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

    @property
    def dims(self) -> tuple[str, str]:
        return self.y_dim, self.x_dim

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def size(self) -> int:
        return len(self.y) * len(self.x)

    @cached_property
    def is_geographic(self) -> bool:
        return is_geographic(self.crs)

    @cached_property
    def turn(self) -> float:
        """A full circle of longitude, in the CRS's unit."""
        return 360 / degrees_in_unit(self.crs)

    @cached_property
    def columns(self) -> np.ndarray:
        """The positions of the distinct columns, in the order in which they lie side by side."""
        if not self.is_geographic or is_legacy(self.crs) or len(self.x) < 3:
            return np.arange(len(self.x))
        return _side_by_side(np.abs(self.x - self.x[0]), self.turn)

    @property
    def contiguous(self) -> Grid:
        """The grid of `columns`, in one piece and with no meridian twice. It is nearly always this one."""
        return self._rearranged or self

    @cached_property
    def _rearranged(self) -> Grid | None:
        if self.columns[0] == 0:
            return None if len(self.columns) == len(self.x) else replace(self, x=self.x[self.columns])
        x = self.x[self.columns] + np.sign(self.spacing[0]) * self.turn * (self.columns < self.columns[0])
        return replace(self, x=_snap(x - self.turn * np.round(x.mean() / self.turn - 0.1)))

    @cached_property
    def repeated(self) -> np.ndarray:
        """Whether each column is an earlier one's meridian again, as 360 is that of 0."""
        return np.arange(len(self.x)) >= len(self.columns)

    @cached_property
    def regular(self) -> bool:
        return _is_even(self.x) and _is_even(self.y)

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """Signed (dx, dy); the mean step if irregular. An axis of one cell borrows the other's."""
        dx, dy = (float(v[-1] - v[0]) / (len(v) - 1) if len(v) > 1 else 0.0 for v in (self.x, self.y))
        return dx or abs(dy) or 1.0, dy or -abs(dx) or -1.0

    @cached_property
    def wraps(self) -> bool:
        """Whether the first and last columns are neighbours across a meridian."""
        step = abs(self.spacing[0])
        return self.is_geographic and len(self.x) > 2 and abs(step * len(self.x) - self.turn) < step / 4

    @cached_property
    def edges(self) -> tuple[np.ndarray, np.ndarray]:
        """The cells' x and y boundaries, in the order of the centres."""
        return _edges(self.x, self.spacing[0]), _edges(self.y, self.spacing[1])

    @property
    def bounds(self) -> tuple[float, float, float, float]:
        """West, south, east and north, to the cells' outer edges."""
        x, y = self.contiguous.edges
        return float(x.min()), float(y.min()), float(x.max()), float(y.max())

    def require_regular(self, purpose: str) -> None:
        """Refuse an unevenly spaced grid, on behalf of ``purpose``. Gaussian latitudes count as even."""
        for dim, values in ((self.x_dim, self.contiguous.x), (self.y_dim, self.y)):
            if not (
                _is_even(values) or (self.is_geographic and dim == self.y_dim and _is_nearly_even(values))
            ):
                steps = np.abs(np.diff(values))
                raise InputError(
                    f"{purpose} needs a regular grid, but the steps of {dim!r} run from {steps.min():g} to "
                    f"{steps.max():g}. Interpolate to evenly spaced coordinates first, with .interp()."
                )

    def own_longitudes(self, x: ArrayLike) -> np.ndarray:
        """``x`` in the grid's convention for longitude; unchanged on a plane."""
        x = np.asarray(x, dtype=float)
        return wrap_longitudes(x, (self.x[0] + self.x[-1]) / 2, self.turn) if self.is_geographic else x

    def cell_of(self, x: ArrayLike, y: ArrayLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The row and column of each point's cell, and whether it has one. If not, they are the nearest.

        A point on a boundary belongs to the cell east or south of it, whichever way the axes run.
        """
        column, within_x = _locate(self.contiguous.own_longitudes(x), self.contiguous.edges[0])
        row, within_y = _locate(-np.asarray(y, dtype=float), -self.edges[1])
        return row, self.columns[column], within_x & within_y

    def centres(self) -> tuple[np.ndarray, np.ndarray]:
        """The x and y of every cell, flat in row-major (y, x) order."""
        return np.tile(self.x, len(self.y)), np.repeat(self.y, len(self.x))

    def cell_areas(self) -> np.ndarray:
        """Areas as (ny, nx): in the CRS's units squared, or in km² on the sphere if it is geographic.

        A repeated column has none.
        """
        widths, heights = self.cell_sides()
        if self.is_geographic:
            radius = radius_km(self.crs)
            widths = radius * np.radians(widths * degrees_in_unit(self.crs))
            heights = radius * np.abs(np.diff(self.sine_of(self.edges[1])))
        return np.outer(heights, widths)

    def cell_sides(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns' widths and the rows' heights, in the CRS's units. A repeated column has no width."""
        widths = np.zeros(len(self.x))
        widths[self.columns] = np.abs(np.diff(self.contiguous.edges[0]))
        return widths, np.abs(np.diff(self.edges[1]))

    def sine_of(self, latitude: np.ndarray) -> np.ndarray:
        """The sine of a latitude in the CRS's unit, which stops at the poles."""
        return np.sin(np.radians((latitude * degrees_in_unit(self.crs)).clip(-90, 90)))

    def matches(self, other: Grid) -> bool:
        """Whether both have the same CRS and the same cells in the same order, up to rounding."""
        if self.shape != other.shape or not same_crs(self.crs, other.crs):
            return False
        x_slack, y_slack = self._slack()
        return bool(
            np.abs(self.own_longitudes(other.x) - self.x).max() <= x_slack
            and np.abs(other.y - self.y).max() <= y_slack
        )

    def order_in(self, other: Grid) -> tuple[np.ndarray, np.ndarray] | None:
        """The rows and columns of ``other`` that are this grid's cells, or None if it lacks any."""
        if not same_crs(self.crs, other.crs):
            return None
        x_slack, y_slack = self._slack()
        x = other.own_longitudes(self.x)
        columns, rows = _locate(x, other.edges[0])[0], _locate(self.y, other.edges[1])[0]
        if np.abs(other.x[columns] - x).max() > x_slack or np.abs(other.y[rows] - self.y).max() > y_slack:
            return None
        return rows, columns

    def _slack(self) -> tuple[float, float]:
        return 0.02 * abs(self.spacing[0]), 0.02 * abs(self.spacing[1])

    def describe(self) -> str:
        """The grid in a few words, for messages."""
        west, south, east, north = self.bounds
        return (
            f"{len(self.y):,} × {len(self.x):,} cells, {self.x_dim} from {west:.8g} to {east:.8g}, "
            f"{self.y_dim} from {south:.8g} to {north:.8g}, {describe_crs(self.crs)}"
        )


def _is_even(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return len(steps) < 2 or bool(np.ptp(steps) <= 1e-6 * abs(steps[0]) + 4 * np.spacing(abs(values).max()))


def _is_nearly_even(values: np.ndarray) -> bool:
    even = np.linspace(values[0], values[-1], len(values))
    return bool(np.abs(values - even).max() <= _GAUSSIAN_SLACK * abs(even[1] - even[0]))


def _side_by_side(offsets: np.ndarray, turn: float) -> np.ndarray:
    """`Grid.columns`, from each longitude's distance past the first."""
    slack = 0.02 * np.diff(offsets).min()
    count = int((offsets < turn - slack).sum())
    again = offsets[count:] - turn
    if count < 3 or np.abs(again - offsets[: len(again)]).max(initial=0) > slack:
        return np.arange(len(offsets))
    steps = np.diff(offsets[:count])
    # The axis is cut if its ends are neighbours on the globe, and one step is unlike all the others.
    ordinary = 1.5 * np.sort(steps)[-2]
    cut = turn - offsets[count - 1] <= ordinary < steps.max()
    return np.roll(np.arange(count), -(steps.argmax() + 1) if cut else 0)


def _edges(centres: np.ndarray, step: float) -> np.ndarray:
    if len(centres) == 1:
        return centres[0] + np.array([-step, step]) / 2
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _locate(values: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count, backwards = len(edges) - 1, edges[0] > edges[-1]
    edges = edges[::-1] if backwards else edges
    # Without the nudge, rounding would decide the cell of a point on a boundary.
    nudge = 1e-7 * (edges[-1] - edges[0]) / count
    index = np.clip(np.searchsorted(edges, values + nudge, side="right") - 1, 0, count - 1)
    within = (values >= edges[0] - nudge) & (values <= edges[-1] + nudge)
    return (count - 1 - index if backwards else index), within


def _snap(values: np.ndarray) -> np.ndarray:
    """Evenly spaced values if these are such up to rounding; otherwise themselves."""
    count = len(values)
    if count < 3 or _is_even(values):
        return values
    index = np.arange(count) - (count - 1) / 2
    step = index @ (values - values.mean()) / (index @ index)
    even = values.mean() + step * index
    single = float(np.spacing(np.float32(np.abs(values).max())))
    rounding = single if np.array_equal(values.astype(np.float32), values) else 0.0
    allowed = rounding
    for decimals in range(7):
        if np.abs(values - values.round(decimals)).max() <= rounding + 1e-9:
            allowed = max(rounding, min(0.75 * 10.0**-decimals, _LARGEST_ROUNDING * abs(step)))
            break
    allowed = max(min(allowed, 2 * _LARGEST_ROUNDING * abs(step)), _NEGLIGIBLE * abs(step))
    return even if np.abs(values - even).max() <= allowed else values


def _read_axis(name: Hashable, variable: xr.Variable, turn: float | None) -> np.ndarray:
    values = np.array(variable.values, dtype=float)
    if len(values) == 0 or not np.isfinite(values).all():
        raise InputError(
            f"The grid's coordinate {name!r} is empty or has missing values. If it was cut with a slice, "
            "give the slice's ends in the direction that the coordinate runs."
        )
    steps = np.diff(values)
    if turn and (steps > 0).any() and (steps < 0).any():
        values = np.unwrap(values, period=turn)
        steps = np.diff(values)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"The grid's coordinate {name!r} is unsorted or repeats a value ({list_some(values)}). "
            f"Use .sortby({name!r}) and .drop_duplicates({name!r})."
        )
    return _snap(values)


def _refuse_curvilinear(obj: Labelled, axes: tuple[Hashable, Hashable] | None, crs: CRS | None) -> None:
    variables = variables_of(obj)
    if axes is not None and (crs is not None or metres_in_unit(variables[axes[0]])):
        return
    planes = {
        name: role
        for name, variable in variables.items()
        if variable.ndim >= 2 and (role := role_of(name, variable.attrs))
        if name in obj.coords or (role.degrees and axes is None)
    }
    if {role.axis for role in planes.values()} == {"x", "y"}:
        raise InputError(
            f"The grid is rotated or curvilinear: its coordinates {list_some(planes)} vary along two "
            "dimensions. Give it 1-D coordinates and their CRS, regrid it (.rio.reproject), or stack its "
            "cells as sites with .stack(site=...)."
        )


def find_grid(obj: Labelled) -> Grid | None:
    """The grid that a Dataset or DataArray lies on, from its coordinates and never a stored transform."""
    axes, crs = grid_axes(obj), find_crs(obj)
    _refuse_curvilinear(obj, axes, crs)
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
    x = _read_axis(axes[0], x_variable, 360 / degrees if geographic else None)
    y = _read_axis(axes[1], y_variable, None)
    if geographic and (degrees * np.abs(y).max() > 90.01 or degrees * np.abs(x).max() > 720):
        raise InputError(
            f"The grid is taken as longitude and latitude, but {axes[0]!r} reaches {np.abs(x).max():g} and "
            f"{axes[1]!r} {np.abs(y).max():g}. If they are swapped, rename them. If they are metres, state "
            "their CRS with .rio.write_crs(), or name them 'x' and 'y' for a plain plane."
        )
    return Grid(str(x_variable.dims[0]), str(y_variable.dims[0]), x, y, crs)


def attach_crs(obj: Result, crs: Any, grid: Grid | None = None) -> Result:
    """A shallow copy marked with its CRS and axes, as rioxarray, GDAL and CF readers look for them."""
    crs = as_crs(crs)
    stale = [name for name, variable in variables_of(obj).items() if is_grid_mapping(name, variable)]
    obj = obj.drop_vars(stale).copy(deep=False)
    if crs is not None:
        attrs = mapping_attributes(crs)
        if grid is not None and grid.regular:
            (dx, dy), (x, y) = grid.spacing, grid.edges
            attrs["GeoTransform"] = " ".join(repr(float(term)) for term in (x[0], dx, 0, y[0], 0, dy))
        obj = obj.assign_coords({GRID_MAPPING: xr.Variable((), 0, attrs)})
    variables = variables_of(obj)
    for variable in [obj.variable] if isinstance(obj, xr.DataArray) else map(variables.get, obj.data_vars):
        assert variable is not None
        variable.encoding = {k: v for k, v in variable.encoding.items() if k != "grid_mapping"}
        variable.attrs = {k: v for k, v in variable.attrs.items() if k != "grid_mapping"}
        if crs is not None:
            # In attrs, not encoding, so that the mapping comes back from NetCDF as a coordinate.
            variable.attrs["grid_mapping"] = GRID_MAPPING
    if crs is not None or grid is not None:
        axes = (grid.x_dim, grid.y_dim) if grid is not None else grid_axes(obj) or ()
        for axis, name in zip("xy", axes):
            if name in variables:
                attrs = axis_attributes(axis, crs) | variables[name].attrs
                if attrs.get("bounds") not in variables:
                    attrs.pop("bounds", None)
                variables[name].attrs = attrs
    return obj


def as_indexer(positions: np.ndarray) -> slice | np.ndarray:
    """A slice where the positions allow one, since it neither copies nor reshuffles chunks."""
    first, last = int(positions[0]), int(positions[-1])
    step = 1 if last >= first else -1
    if not np.array_equal(positions, np.arange(first, last + step, step)):
        return positions
    return slice(first, last + step if last + step >= 0 else None, step)


def align_to(array: xr.DataArray, grid: Grid) -> xr.DataArray:
    """A raster of the grid's cells, with the grid's dimension names, order and coordinates.

    It may differ by rounding, axis direction, longitude convention and dimension names. Without a CRS
    of its own it is taken to have the grid's. Lazy data stays lazy.
    """
    label = "The raster" if array.name is None else f"The raster {array.name!r}"
    own = find_grid(array)
    if own is None:
        raise InputError(f"{label} has no x and y coordinates; its dimensions are {list_some(array.dims)}.")
    if own.crs is None or grid.crs is None:
        own = Grid(own.x_dim, own.y_dim, own.x, own.y, grid.crs)
    order = grid.order_in(own) if own.shape == grid.shape else None
    if order is None:
        raise InputError(
            f"{label} ({own.describe()}) is not on the grid ({grid.describe()}). "
            "Put it there with xlgm.open_grid(..., like=...)."
        )
    return take_cells(array, own, grid, *order)


def take_cells(
    array: xr.DataArray, own: Grid, grid: Grid, rows: np.ndarray, columns: np.ndarray
) -> xr.DataArray:
    """The given rows and columns of a raster on ``own``, labelled as the cells of ``grid``."""
    variable = array.variable.isel({own.y_dim: as_indexer(rows), own.x_dim: as_indexer(columns)})
    return on_grid(variable.transpose(..., *own.dims).data, array, own, grid)


def on_grid(values: Any, array: xr.DataArray, own: Grid, grid: Grid) -> xr.DataArray:
    """``values`` (..., y, x) on ``grid``, with all else as in ``array``, which lies on ``own``."""
    others = [dim for dim in array.dims if dim not in own.dims]
    coords = {
        name: variable
        for name, variable in array.coords.variables.items()
        if set(variable.dims) <= set(others) and not (variable.ndim == 0 and "band" in str(name))
    }
    coords |= {grid.y_dim: xr.Variable(grid.y_dim, grid.y), grid.x_dim: xr.Variable(grid.x_dim, grid.x)}
    return xr.DataArray(values, coords, [*others, *grid.dims], array.name, dict(array.attrs))
