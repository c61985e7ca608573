"""Where to predict: from the user's target to named inputs on shared dimensions, and back to a Dataset."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError
from ..geo.crs import is_geographic, transform, wrap_longitudes
from ..geo.domains import find_raster
from ..geo.domains.sites import site_layout
from ..geo.labels import is_grid_mapping, point_pairs
from ..geo.polygons import as_window, contains
from ..geo.readers.assemble import sites_dataset
from ..geo.readers.identifiers import identifier_columns
from ..geo.readers.tables import read_table
from ..model.blocks.observations import ordered_sizes
from ..model.conform import conformed
from ..model.places import Places
from ..model.units import CONVENTIONS
from ..model.variables import Rows, flatten, loaded
from .fitted import Fitted
from .lean import described_variable
from .lookup import Lookup, coordinate_axes, examples_of, grouping_variables
from .query import INSIDE, OWN, Query, Wanted

X, Y = "x coordinate", "y coordinate"


@dataclass(frozen=True, eq=False)
class RowReader:
    """Makes rows of a target's flat inputs, in the fit's own coordinates."""

    target_crs: Any
    crs: Any
    #: The variables of the formula that mean a coordinate, with its axis: 0 for x, 1 for y.
    coordinate_names: Mapping[str, int]
    window: Any
    #: One value of each variable as the fit had it, and the variables that name groups.
    examples: Mapping[str, np.ndarray]
    groups: frozenset[str]
    #: The middle of the fitted longitudes, in their own convention.
    meridian: float | None

    def cleaned(self, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {
            name: conformed(name, each, self.examples.get(name), name in self.groups)
            for name, each in inputs.items()
        }

    def __call__(self, inputs: Mapping[str, np.ndarray], size: int) -> Rows:
        columns = {name: values for name, values in inputs.items() if name not in (X, Y)}
        if X not in inputs:
            return Rows(size, columns)
        if self.window is not None:
            columns[INSIDE] = contains(self.window, inputs[X], inputs[Y], self.target_crs)
        x, y = transform(inputs[X], inputs[Y], self.target_crs, self.crs)
        x = x if self.meridian is None else wrap_longitudes(x, self.meridian)
        columns |= {name: (x, y)[axis] for name, axis in self.coordinate_names.items()}
        return Rows(size, columns, x, y, self.crs)


@dataclass(frozen=True, eq=False)
class TargetLayout:
    """A target's inputs, which may be lazy, on the dimensions ``sizes``."""

    places: Places
    sizes: Mapping[str, int]
    inputs: Mapping[str, xr.Variable]
    added_coords: Mapping[str, xr.Variable]
    reader: RowReader
    query: Query
    #: By quantity, where they are known.
    units: Mapping[str, str | None]

    @property
    def size(self) -> int:
        return int(np.prod(list(self.sizes.values())))

    def units_attribute(self, quantity: str) -> dict[str, str]:
        return {"units": units} if (units := self.units.get(quantity)) else {}

    def flat_inputs(self) -> dict[str, np.ndarray]:
        return {name: flatten(each, self.sizes) for name, each in loaded(self.inputs).items()}

    def rows(self) -> Rows:
        return self.reader(self.reader.cleaned(self.flat_inputs()), self.size)

    def wrap(
        self, variables: Mapping[str, xr.Variable], coords: Mapping[str, Any] | None = None
    ) -> xr.Dataset:
        return labelled(self.places, self.sizes, variables, {**self.added_coords, **(coords or {})})


def labelled(
    places: Places,
    sizes: Mapping[str, int],
    variables: Mapping[str, Any],
    coords: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """Results with the coordinates and the CRS of the places that they belong to."""
    own = {
        name: xr.Variable(each.dims, each.data, {k: v for k, v in each.attrs.items() if k != "bounds"})
        for name, each in places.ds.coords.variables.items()
        if set(each.dims) <= set(sizes) - set(coords or {}) and not is_grid_mapping(name, each)
        if each.dims or not (name in variables or name in sizes or name == "band")
    }
    return places.domain.label(xr.Dataset(variables, own | dict(coords or {}), dict(CONVENTIONS)))


def lay_out(fitted: Fitted, target: Any, wanted: Wanted, at: Any = None, within: Any = None) -> TargetLayout:
    home = fitted.observations.places
    at_observations = isinstance(target, str) and target == "sites"
    at_observations |= target is None and (home.grid is None or not home.dims)
    places = home if at_observations else _places_of(target, home)
    lookup, groups = Lookup(fitted, places, at, at_observations), grouping_variables(fitted)
    wanted = lookup.settle(wanted)
    needs = wanted.needs(fitted, [name for name in groups if lookup.find(name) is not None], at_observations)
    axes = coordinate_axes(fitted.observations)[0]
    coordinate_names = {
        name: axes[name] for name in needs.required if name in axes and name not in lookup.fixed
    }
    names = [name for name in needs.required if name not in coordinate_names]
    lookup.fill_in_times(names)
    inputs = {name: lookup.require(name) for name in names}
    inputs |= {name: found for name in needs.optional if (found := lookup.find(name)) is not None}
    if coordinates := places.domain.coordinates():
        inputs[X], inputs[Y] = coordinates
        transform(
            np.zeros(0), np.zeros(0), places.crs, home.crs
        )  # refuses a lacking CRS now, and not in a tile
    elif needs.spatial or coordinate_names or within is not None:
        raise InputError("The target has no coordinates. Give it a grid, or sites with xlgm.from_sites.")
    added, spanned = lookup.added_coords, []
    if at_observations and fitted.outcome.rows_are_observations:
        data = fitted.observations
        # Under `at`, a row is no longer the observation that was made, so its noise is a new value.
        kept = {dim: size for dim, size in data.sizes.items() if dim not in lookup.fixed or dim in home.dims}
        spanned = [xr.Variable(tuple(kept), np.full(tuple(kept.values()), -1))]
        if not (lookup.fixed and fitted.outcome.keeps_nugget):
            inputs[OWN] = spanned[0] if lookup.fixed else data.spread(np.arange(data.rows.size), -1)
        added |= {
            name: inputs[name]
            for name in needs.optional
            if name in home.ds.data_vars and name not in lookup.fixed
        }
    if lookup.changes_groups:
        inputs[OWN] = xr.Variable((), -1)
    window = None if within is None else as_window(within, places.crs)
    labels = frozenset([*groups, *needs.optional])
    reader = RowReader(
        places.crs, home.crs, coordinate_names, window, examples_of(fitted), labels, _meridian(home)
    )
    query = Query(
        fitted,
        wanted,
        {*inputs, *coordinate_names},
        places.domain.size if places.domain.has_cells else 0,
    )
    sizes = ordered_sizes([*spanned, *inputs.values()], places)
    if not sizes and not at_observations:
        sizes = {str(dim): size for dim, size in places.ds.sizes.items()}
    units = fitted.outcome.units(partial(described_variable, home), home.crs, wanted.terms is None)
    return TargetLayout(places, sizes, inputs, added, reader, query, units)


def _meridian(home: Places) -> float | None:
    coordinates = home.domains[-1].coordinates() if home.domains else None
    if coordinates is None or not is_geographic(home.crs):
        return None
    longitudes = coordinates[0].values
    return float(np.nanmin(longitudes) + np.nanmax(longitudes)) / 2


def _places_of(target: Any, home: Places) -> Places:
    if target is None:
        return home.on_grid()
    if isinstance(target, xr.DataArray):
        target = target.to_dataset(name=target.name or "target")
    if isinstance(target, pd.DataFrame | os.PathLike) or (isinstance(target, str) and os.path.isfile(target)):
        target = _table_as_dataset(target, home)
    if not isinstance(target, xr.Dataset):
        raise InputError(
            f"The target must be left out, 'sites', a Dataset, or a table of sites, not {target!r:.80}."
        )
    if (grid := find_raster(target)) is not None:
        # Its sites play no part, and their coordinates may be lazy.
        site_dims = {target[x].dims[0] for x, _ in point_pairs(target)}
        return Places(target.drop_dims(site_dims), (grid,), grid)
    places = Places.of(target)
    return places.on(next(iter(places.domains), None))


def _table_as_dataset(table: Any, home: Places) -> xr.Dataset:
    labels = identifier_columns(home.ds)
    if not home.dims:
        frame = table if isinstance(table, pd.DataFrame) else read_table(table, labels=labels)
        return xr.Dataset({str(name): ("site", column.to_numpy()) for name, column in frame.items()})
    layout, columns = site_layout(home.ds), set(getattr(table, "columns", ()))
    if layout is not None and layout.x is not None:
        return sites_dataset(
            table, x=layout.x, y=layout.y, crs=layout.crs, target_crs=home.crs, near=home.grid, labels=labels
        )
    pairs = [("site_x", "site_y"), *([home.grid.coordinate_names] if home.grid else [])]
    x, y = next((pair for pair in pairs if columns >= set(pair)), (None, None))
    return sites_dataset(table, x=x, y=y, crs=home.crs, target_crs=home.crs, near=home.grid, labels=labels)
