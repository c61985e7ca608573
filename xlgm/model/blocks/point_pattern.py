"""A point pattern as rows: its events, then the pieces of the window over which intensity is integrated."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ...errors import InputError, describe_rows, list_some
from ...geo.crs import area_unit
from ...geo.domains.grid import Grid
from ..approximations import SPDE, Vecchia
from ..components import Besag, Component, Field, Nugget
from ..families import Responses
from ..families.point_process import EventsAndAreas, PointProcess
from ..formula.parsing import Formula
from ..levels import is_missing
from ..places import Places
from ..variables import Rows, flatten
from .checks import require_complete
from .observations import LOG_EFFORT, Observations, ordered_sizes, read_rows
from .ties import overdispersion_by_ties
from .window import Window, read_surface, read_window


def read_point_pattern(
    ds: xr.Dataset, formula: Formula, process: PointProcess, components: Sequence[Component], missing: str
) -> tuple[Observations, EventsAndAreas]:
    """Events keep their own covariates, and take the field of the piece that they lie in.

    Otherwise a field of very short range could peak at each event, unseen by the integral.
    """
    places = Places.of(ds)
    raster = _require_point_pattern(places, formula, components)
    names = [*formula.variables, *(name for component in components for name in component.variables)]
    covariates = {name: places.on_grid().require(name) for name in names}
    effort = None if process.effort is None else read_surface(places, process.effort, "effort")
    window = read_window(places, raster, process.window, covariates.values(), _may_subdivide(components))
    waters = {field.name: field.water for field in components if isinstance(field, Field) and field.water}
    for water in waters.values():
        window = window.in_water(water)
    if not window.shares.any():
        raise InputError("The window covers no part of the grid. Check its CRS, and the covariates' gaps.")

    sites, groups = places.on(places.sites), [component.group for component in components]
    events = read_rows(sites, ordered_sizes([], sites), names, "an event", groups)
    events = require_complete(events, [], True, missing)
    for name, water in waters.items():
        events = replace(events, rows=water.require_near(events.rows, events.index, name))
    cells = window.cells_of(events)
    pieces = _Pieces(places, window, covariates, effort, missing)
    events = require_complete(pieces.fill_edges(events, cells), names, True, missing)
    cells, layers = window.cells_of(events), _layers_of(events, window.grid)

    logs = np.zeros(1) if effort is None else _log_efforts(sites.read_here(effort), events, pieces.effort)
    log_effort = float(np.nanmean(logs)) if np.isfinite(logs).any() else 0.0
    overdispersion = process.overdispersion or overdispersion_by_ties(events.rows, cells, layers, window.grid)
    description = f"{events.rows.size:,} events, window of area {pieces.area:.6g} {area_unit(places.crs)}"
    description += f", overdispersion {overdispersion:.3g}" if overdispersion != 1 else ""
    family = EventsAndAreas(log_effort=log_effort, description=f"PointProcess({description})")
    data = pieces.after_events(events, cells, overdispersion)
    if effort is not None:
        column = np.r_[logs, np.full(data.rows.size - len(logs), np.nan)]
        data = replace(data, rows=data.rows.with_columns({LOG_EFFORT: column}))
    return data, family


def _require_point_pattern(places: Places, formula: Formula, components: Sequence[Component]) -> Grid:
    """Refuse a model or a Dataset that does not suit a point process. Gives the Dataset's grid."""
    if formula.response is not None:
        raise InputError(f"A point process has no response: write '~{formula.text.partition('~')[2]}'.")
    if places.sites is None or places.grid is None:
        raise InputError("A point process needs the events as sites, and a grid. xlgm.from_sites makes both.")
    if any(isinstance(component, Nugget) for component in components):
        raise InputError("A Nugget has no meaning for a point process. Use a second field, of short range.")
    return places.grid.require_regular("A point process")


def _layers_of(events: Observations, grid: Grid) -> np.ndarray:
    """Each event's flat index along the further dimensions that the model uses, such as the years."""
    ds, layers = events.places.ds, np.zeros(events.rows.size, int)
    for name, labels in events.rows.columns.items():
        if name in ds.dims and name not in grid.dims:
            positions = ds.get_index(name).get_indexer(labels)
            if (unknown := positions < 0).any():
                raise InputError(
                    f"The events' {name!r} is not among the Dataset's labels for it "
                    f"({list_some(ds[name].values, 3)}) in {describe_rows(unknown, events.index)}. "
                    "Round it to those, or add the labels that were surveyed."
                )
            layers = layers * ds.sizes[name] + positions
    return layers


def _may_subdivide(components: Sequence[Component]) -> bool:
    """An exact field would cost far more on more pieces, and Besag's own lattice is the grid."""
    sparse = (
        field.approximation == "auto" or isinstance(field.approximation, SPDE | Vecchia)
        for field in components
        if isinstance(field, Field)
    )
    return all(sparse) and not any(isinstance(component, Besag) for component in components)


class _Pieces:
    """The window's pieces as rows, once for each layer: each label of any further dimension, such as the years."""

    def __init__(
        self, places: Places, window: Window, covariates: Mapping[str, xr.Variable], effort: Any, missing: str
    ) -> None:
        assert places.grid is not None and places.sites is not None
        grid, cells = window.grid, np.flatnonzero(window.shares)
        self._grid, self._cells, self._missing = grid, cells, missing
        surfaces = [*covariates.values(), *([] if effort is None else [effort])]
        sizes = ordered_sizes(surfaces, places.on_grid())
        sizes = {dim: size for dim, size in sizes.items() if dim not in grid.dims}
        self._layer_count = math.prod(sizes.values())
        sizes[places.sites.dim] = len(cells)
        areas = (window.shares * grid.cell_areas().ravel())[cells]
        self.area, self._areas = float(areas.sum()), np.tile(areas, self._layer_count)

        # The edge is the pieces within 1.5 of the raster's cells of a piece that the window's border cuts.
        self._reach = 1.5 * max(np.abs(places.grid.contiguous.spacing) / np.abs(grid.spacing))
        self._positions = np.column_stack(np.divmod(cells, grid.shape[1]))
        self._at_edge = is_cut = window.shares[cells] < 1 - 1e-9
        if is_cut.any():
            cut = KDTree(self._positions[is_cut])
            self._at_edge = np.isfinite(cut.query(self._positions, distance_upper_bound=self._reach)[0])

        # The pieces take the sites' place, so that rasters are read for them in the same way.
        centres = places.with_sites(places.sites.dim, *(axis[cells] for axis in grid.centres()))
        self._columns = {}
        for name, surface in covariates.items():
            if (variable := centres.find(name)) is None:
                variable = centres.read_here(surface)
            self._columns[name] = self._fill_gaps(name, flatten(variable, sizes))
        self.effort = np.ones(len(self._areas))
        if effort is not None:
            self.effort = self._fill_gaps("effort", flatten(centres.read_here(effort), sizes))

    def _fill_gaps(self, name: str, values: np.ndarray) -> np.ndarray:
        """A raster masked to the window lacks values at its edge, which take those of the nearest piece.

        Any other gap is refused, or with ``missing='drop'`` its pieces are given no area.
        """
        values = values.copy()
        for layer in values.reshape(self._layer_count, -1):
            gaps = is_missing(layer)
            if len(edge := np.flatnonzero(gaps & self._at_edge)) and not gaps.all():
                distance, nearest = KDTree(self._positions[~gaps]).query(self._positions[edge])
                near = distance <= 2 * self._reach
                layer[edge[near]] = layer[~gaps][nearest[near]]
        if (gaps := is_missing(values)).any() and self._missing == "raise":
            raise InputError(
                f"{name!r} is missing on {self._areas[gaps].sum() / self._areas.sum():.1%} of the window. Fill the "
                "gaps, shrink the window, or pass missing='drop' to leave that part out."
            )
        self._areas[gaps] = 0.0
        return values

    def fill_edges(self, events: Observations, cells: np.ndarray) -> Observations:
        """The events, with a covariate that one lacks taken from its piece."""
        if self._layer_count > 1:
            return events
        piece = np.searchsorted(self._cells, cells)
        columns = {
            name: np.where(is_missing(values), self._columns[name][piece], values)
            for name, values in events.rows.columns.items()
        }
        return replace(events, rows=replace(events.rows, columns=columns))

    def after_events(self, events: Observations, cells: np.ndarray, overdispersion: float) -> Observations:
        """The events in ``cells``, each a count of one on no area; then the pieces, with no count on theirs."""
        exposure = self._areas * self.effort
        used, count = exposure > 0, events.rows.size
        cells = np.r_[cells, np.tile(self._cells, self._layer_count)[used]]
        at_events = events.rows.columns
        columns = {name: np.concatenate([at_events[name], self._columns[name][used]]) for name in at_events}
        x, y = self._grid.centres()
        rows = Rows(len(cells), columns, x[cells], y[cells], events.rows.crs)
        is_event, exposure = np.arange(rows.size) < count, np.r_[np.zeros(count), exposure[used]]
        responses = Responses(is_event / overdispersion, exposure / overdispersion)
        index = np.r_[events.index, np.full(used.sum(), -1)]
        return replace(events, index=index, rows=rows, responses=responses)


def _log_efforts(at_sites: xr.Variable, events: Observations, on_pieces: np.ndarray) -> np.ndarray:
    """The log effort at each event, once the effort is checked."""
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
    return np.log(effort)
