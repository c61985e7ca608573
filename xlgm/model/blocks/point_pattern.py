"""A point pattern as rows: its events, then the pieces of the window over which intensity is integrated."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, describe_rows, list_some, warn
from ...geo.crs import area_unit
from ...geo.domains.grid import Grid
from ...geo.polygons import as_window, cell_fractions, contains
from ..approximations import SPDE, Vecchia
from ..components import Besag, Component, Field, Nugget
from ..families import Responses
from ..families.point_process import EventsAndAreas, PointProcess
from ..formula.parsing import Formula
from ..levels import is_missing
from ..places import Places
from ..variables import Rows, flatten
from .observations import Observations, ordered_sizes, read_rows, require_complete
from .ties import overdispersion_by_ties

# A window of fewer cells is cut finer, so that the integral can follow the field.
_FEWEST_PIECES = 4_000
_MOST_PIECES = 20_000_000


def read_point_pattern(
    ds: xr.Dataset, formula: Formula, process: PointProcess, components: Sequence[Component], missing: str
) -> tuple[Observations, EventsAndAreas]:
    """Events keep their own covariates, and take the field of the piece that they lie in.

    Otherwise a field of very short range could peak at each event, unseen by the integral.
    """
    home = Places.of(ds)
    if formula.response is not None:
        raise InputError(f"A point process has no response: write '~{formula.text.partition('~')[2]}'.")
    if home.sites is None or home.grid is None:
        raise InputError("A point process needs the events as sites, and a grid. xlgm.from_sites makes both.")
    if any(isinstance(each, Nugget) for each in components):
        raise InputError("A Nugget has no meaning for a point process. Use a second field, of short range.")
    raster = home.grid.require_regular("A point process")
    names = list(
        dict.fromkeys([*formula.variables, *(name for each in components for name in each.variables)])
    )
    surfaces = {name: home.on_grid().require(name) for name in names}
    window, effort = _window(home, raster, process.window, surfaces), _surface(home, process.effort, "effort")
    grid = window.grid_for(raster.contiguous, _may_subdivide(components))
    shares = window.shares(grid, raster)
    if not shares.any():
        raise InputError("The window covers no part of the grid. Check its CRS, and the covariates' gaps.")

    groups = [each.group for each in components]
    at_sites = home.on(home.sites)
    events = read_rows(at_sites, ordered_sizes([], at_sites), names, "an event", groups)
    events = require_complete(events, [], True, missing)
    cell = _cells_of(events, grid, shares, window)
    pieces = _Pieces(home, grid, shares, {**surfaces, **({} if effort is None else {"effort ": effort})})
    columns, sizes = pieces.columns(missing)
    events = require_complete(pieces.fill_edges(events, cell), names, True, missing)
    cell = _cells_of(events, grid, shares, window)
    layers = np.zeros(events.rows.size, int)
    for name in (name for name in names if name in home.ds.dims and name not in grid.dims):
        positions = home.ds.get_index(name).get_indexer(events.rows.columns[name])
        layers = layers * home.ds.sizes[name] + positions
        if (strange := positions < 0).any():
            raise InputError(
                f"The events' {name!r} is not among the Dataset's labels for it "
                f"({list_some(home.ds[name].values, 3)}) in {describe_rows(strange, events.index)}. "
                "Round it to those, or add the labels that were surveyed."
            )

    log_effort = 0.0
    if effort is not None:
        log_effort = _log_effort(at_sites.read_here(effort), events, columns["effort "])
        sizes = sizes * columns.pop("effort ")
    used, (x, y) = sizes > 0, grid.centres()
    cells, count = np.r_[cell, pieces.cells[used]], events.rows.size
    joined = {name: np.concatenate([events.rows.columns[name], columns[name][used]]) for name in names}
    overdispersion = process.overdispersion or _measured_overdispersion(events.rows, cell, layers, grid)
    responses = Responses(
        (np.arange(len(cells)) < count) / overdispersion, np.r_[np.zeros(count), sizes[used] / overdispersion]
    )
    index = np.r_[events.index, np.full(used.sum(), -1)]
    rows = Rows(len(cells), joined, x[cells], y[cells], home.crs)
    description = f"PointProcess({count:,} events, window of area {pieces.area:.6g} {area_unit(home.crs)}"
    description += f", overdispersion {overdispersion:.3g})" if overdispersion != 1 else ")"
    family = EventsAndAreas(log_effort=log_effort, description=description)
    return replace(events, index=index, rows=rows, responses=responses), family


def _measured_overdispersion(events: Rows, cells: np.ndarray, layers: np.ndarray, pieces: Grid) -> float:
    assert events.x is not None and events.y is not None
    if (overdispersion := overdispersion_by_ties(events.x, events.y, cells, layers, pieces)) > 1:
        warn(
            f"Many events share their place with others, as at an address, so the {events.size:,} events say as much "
            f"as {events.size / overdispersion:,.0f} independent ones would. The fit allows for that, and still maps "
            f"the intensity of all events. If they are duplicates, remove them; if not, "
            f"PointProcess(overdispersion={overdispersion:.3g}) gives this fit without the warning."
        )
    return overdispersion


def _may_subdivide(components: Sequence[Component]) -> bool:
    """An exact field would cost far more on more pieces, and Besag's own lattice is the grid."""
    sparse = (
        field.approximation == "auto" or isinstance(field.approximation, SPDE | Vecchia)
        for field in components
        if isinstance(field, Field)
    )
    return all(sparse) and not any(isinstance(component, Besag) for component in components)


def _surface(home: Places, given: Any, role: str) -> xr.Variable | None:
    if given is None:
        return None
    assert home.grid is not None
    if isinstance(given, xr.DataArray):
        return home.grid.align(given).variable.astype(float)
    if not isinstance(given, str):
        raise InputError(f"{role} must be a DataArray on the grid, or the name of one, not {given!r:.60}.")
    return home.on_grid().require(given).astype(float)


class _Window:
    """Either a ``polygon``, or a ``mask`` with the share of each of the grid's cells."""

    def __init__(self, polygon: Any = None, mask: np.ndarray | None = None) -> None:
        self.polygon, self.mask = polygon, mask

    def grid_for(self, grid: Grid, subdivide: bool) -> Grid:
        """The grid of the pieces: the Dataset's, grown to hold the window, and perhaps cut finer."""
        first, last = np.zeros(2, int), np.array(grid.shape[::-1])
        if self.polygon is None:
            cells = np.count_nonzero(self.mask) if self.mask is not None else grid.size
        else:
            west, south, east, north = self.polygon.bounds
            middle = (west + east) / 2
            corners = np.array([[west, south], [east, north]]) + np.array(
                [grid.own_longitudes(middle) - middle, 0]
            )
            steps = (corners - [edges[0] for edges in grid.edges]) / grid.spacing
            first, last = (
                np.floor(steps.min(axis=0) + 1e-9).astype(int),
                np.ceil(steps.max(axis=0) - 1e-9).astype(int),
            )
            if grid.wraps:
                first[0], last[0] = 0, grid.shape[1]
            if np.prod(last - first, dtype=float) > _MOST_PIECES + grid.size:
                raise InputError(
                    f"The window is far larger than the grid ({grid.describe()}). Check its CRS."
                )
            cells = self.polygon.area / abs(np.prod(grid.spacing))
        cuts = min(30, math.ceil(math.sqrt(_FEWEST_PIECES / max(cells, 1)))) if subdivide else 1
        x, y = (
            edges[0] + step * (np.arange(start * cuts, stop * cuts) + 0.5) / cuts
            for edges, step, start, stop in zip(
                grid.edges, grid.spacing, first - 1 * (last - first < 2), last
            )
        )
        return Grid(grid.x_dim, grid.y_dim, x, y, grid.crs)

    def shares(self, pieces: Grid, grid: Grid) -> np.ndarray:
        """The share of each piece that lies in the window, flat."""
        if self.mask is None:
            return cell_fractions([self.polygon], pieces).toarray().ravel()
        row, column, inside = grid.cell_of(*pieces.centres())
        return self.mask[row, column] * inside


def _window(home: Places, raster: Grid, given: Any, surfaces: dict[str, xr.Variable]) -> _Window:
    sizes = dict(zip(raster.dims, raster.shape))
    if given is None:
        mask = np.ones(raster.size, bool)
        for each in surfaces.values():
            present = each.notnull().any([dim for dim in each.dims if dim not in sizes])
            mask &= flatten(present, sizes)
        return _Window(mask=1.0 * mask.reshape(raster.shape))
    if not isinstance(given, xr.DataArray) and not (isinstance(given, str) and home.key(given)):
        return _Window(polygon=as_window(given, home.crs))
    surface = _surface(home, given, "window")
    assert surface is not None
    if set(surface.dims) - set(sizes) or ((surface < 0) | (surface > 1)).any():
        raise InputError("As a mask, the window must lie on the grid alone, with values from 0 to 1.")
    return _Window(mask=np.nan_to_num(flatten(surface, sizes)).reshape(raster.shape))


def _cells_of(events: Observations, grid: Grid, shares: np.ndarray, window: _Window) -> np.ndarray:
    """Each event's piece. One on the window's very edge takes a piece beside it."""
    x, y = events.rows.x, events.rows.y
    assert x is not None and y is not None
    cells = np.full(len(x), -1)
    for east, north in [(0, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)]:
        row, column, inside = grid.cell_of(
            x + 1e-6 * east * grid.spacing[0], y + 1e-6 * north * grid.spacing[1]
        )
        nearby = row * grid.shape[1] + column
        cells = np.where((cells < 0) & inside & (shares[nearby] > 0), nearby, cells)
    outside = cells < 0 if window.polygon is None else (cells < 0) | ~contains(window.polygon, x, y, grid.crs)
    if outside.any():
        raise InputError(
            f"{outside.sum():,} of the {len(x):,} points lie outside the window: "
            f"{describe_rows(outside, events.index)}. "
            "Remove them, or widen the window, which by default is the cells that have every covariate."
        )
    return cells


class _Pieces:
    """The window's pieces, once for each label of any further dimension, such as the years."""

    def __init__(
        self, home: Places, grid: Grid, shares: np.ndarray, surfaces: dict[str, xr.Variable]
    ) -> None:
        assert home.grid is not None and home.sites is not None
        self._grid, self._inside = grid, np.flatnonzero(shares)
        self._areas = (shares * grid.cell_areas().ravel())[self._inside]
        x, y = (each[self._inside] for each in grid.centres())
        # The pieces take the sites' place, so that rasters are read for them in the same way.
        held = home.with_sites(home.sites.dim, x, y)
        self._sizes = {
            str(dim): size
            for each in surfaces.values()
            for dim, size in each.sizes.items()
            if dim not in grid.dims
        }
        self._sizes[home.sites.dim] = len(x)
        self._columns = {
            name: np.array(
                flatten(
                    found if (found := held.find(name)) is not None else held.read_here(each), self._sizes
                )
            )
            for name, each in surfaces.items()
        }
        self._copies = math.prod(self._sizes.values()) // len(x)
        self.cells, self.area = np.tile(self._inside, self._copies), float(self._areas.sum())
        self._cut = shares[self._inside] < 1 - 1e-9
        self._reach = 1.5 * max(np.abs(home.grid.contiguous.spacing) / np.abs(grid.spacing))

    def columns(self, missing: str) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The covariates and the areas. Rasters masked to the window lack its edge, which borrows from within."""
        from scipy.spatial import KDTree

        places, areas = (
            np.column_stack(np.divmod(self._inside, self._grid.shape[1])),
            np.tile(self._areas, self._copies),
        )
        at_edge = np.zeros(len(places), bool)
        if self._cut.any():
            at_edge = np.isfinite(
                KDTree(places[self._cut]).query(places, distance_upper_bound=self._reach)[0]
            )
        for name, values in self._columns.items():
            for layer in values.reshape(self._copies, -1):
                gaps = is_missing(layer)
                if (gaps & at_edge).any() and not gaps.all():
                    distance, nearest = KDTree(places[~gaps]).query(places[gaps & at_edge])
                    near = distance <= 2 * self._reach
                    layer[np.flatnonzero(gaps & at_edge)[near]] = layer[~gaps][nearest[near]]
            if (gaps := is_missing(values)).any() and missing == "raise":
                raise InputError(
                    f"{name.strip()!r} is missing on {areas[gaps].sum() / areas.sum():.1%} of the window. Fill the "
                    "gaps, shrink the window, or pass missing='drop' to leave that part out."
                )
            areas = np.where(gaps, 0.0, areas)
        return self._columns, areas

    def fill_edges(self, events: Observations, cells: np.ndarray) -> Observations:
        """Events in cells that borrowed covariates take the same."""
        if self._copies > 1:
            return events
        piece = np.searchsorted(self._inside, cells)
        columns = {
            name: np.where(is_missing(values), self._columns[name][piece], values)
            for name, values in events.rows.columns.items()
        }
        return replace(events, rows=replace(events.rows, columns=columns))


def _log_effort(at_sites: xr.Variable, events: Observations, on_pieces: np.ndarray) -> float:
    if (on_pieces < 0).any():
        raise InputError(f"effort must not be negative, but holds {list_some(on_pieces[on_pieces < 0], 3)}.")
    if at_sites.ndim > 1:
        raise InputError(
            f"effort varies along {list_some(at_sites.dims)}, so the events need such a column too."
        )
    effort = at_sites.values[events.index]
    if (unseen := effort == 0).any():
        raise InputError(
            f"The effort is zero where events were seen, in {describe_rows(unseen, events.index)}."
        )
    return float(np.nanmean(np.log(effort))) if np.isfinite(effort).any() else 0.0
