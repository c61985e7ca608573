"""Where to predict: from the user's target to named inputs on shared dimensions, and back to a Dataset."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some, require_choice
from ..geo.crs import is_geographic, same_crs, transform, wrap_longitudes
from ..geo.domains import Regions, find_raster
from ..geo.domains.sites import site_layout
from ..geo.labels import is_grid_mapping, point_pairs
from ..geo.polygons import as_window, contains
from ..geo.readers.assemble import sites_dataset
from ..geo.readers.identifiers import identifier_columns
from ..geo.readers.tables import read_table
from ..model.blocks.observations import Observations, ordered_sizes
from ..model.conform import conformed
from ..model.places import Places
from ..model.units import CONVENTIONS
from ..model.variables import Rows, flatten, loaded
from .estimand import FITTED_ROW, INSIDE, Estimand, Request, ValidRows, warn_of_unknown
from .fitted import Fitted
from .lean import described_variable
from .lookup import VariableLookup, coordinate_pairs
from .polygon_targets import PolygonReader, all_polygons
from .region_targets import as_regions, require_values_in_regions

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
        examples, groups = self.examples, self.groups
        return {name: conformed(name, inputs[name], examples.get(name), name in groups) for name in inputs}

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
    """A target that is ready to predict at: its ``inputs``, which may be lazy, on the result's ``sizes``."""

    places: Places
    sizes: Mapping[str, int]
    inputs: Mapping[str, xr.Variable]
    added_coords: Mapping[str, xr.Variable]
    reader: RowReader | PolygonReader
    request: Request
    estimand: Estimand
    #: By quantity, where they are known.
    units: Mapping[str, str | None]

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())

    def units_attribute(self, quantity: str) -> dict[str, str]:
        return {"units": units} if (units := self.units.get(quantity)) else {}

    def flat_inputs(self) -> dict[str, np.ndarray]:
        return {name: flatten(variable, self.sizes) for name, variable in loaded(self.inputs).items()}

    def rows(self) -> Rows:
        return self.reader(self.reader.cleaned(self.flat_inputs()), self.size)

    def valid_rows(self, rows: Rows | None = None) -> ValidRows:
        """Of these rows, by default all. Warns of classes that no observation has."""
        valid = self.estimand.valid_rows(self.rows() if rows is None else rows)
        warn_of_unknown(valid.unknown)
        return valid

    def require_free(self, *dims: str | None) -> None:
        if taken := [dim for dim in dims if dim in self.sizes]:
            raise InputError(f"The target has a dimension {taken[0]!r}, which the result needs. Rename it.")

    def narrowed(self, quantity: str | None) -> tuple[TargetLayout, str]:
        """The layout with one quantity alone, by default the family's, and that quantity's name."""
        estimand = copy.copy(self.estimand)
        name = estimand.outcome.default if quantity is None else quantity
        if name is None and len(estimand.quantities) > 1:
            raise InputError(
                f"Say which quantity is meant, with quantity=: {list_some(estimand.quantities)}."
            )
        name = next(iter(estimand.quantities)) if name is None else name
        require_choice("quantity", name, estimand.quantities)
        estimand.quantities = {name: estimand.quantities[name]}
        return replace(self, estimand=estimand), name

    def slice_labels(self) -> dict[str, np.ndarray]:
        """The labels along each dimension beyond the places' own, such as the times. Those come first."""
        coords, dims = self.wrap({}).coords, [dim for dim in self.sizes if dim not in self.places.dims]
        return {dim: coords[dim].values if dim in coords else np.arange(self.sizes[dim]) for dim in dims}

    def wrap(self, variables: Mapping[str, xr.Variable], coords: Mapping[str, Any] = {}) -> xr.Dataset:
        results = labelled(self.places, self.sizes, variables, {**self.added_coords, **coords})
        # A label of the regions' rows, such as the year, no longer holds once ``at`` has fixed that variable.
        fixed = [name for name, values in self.inputs.items() if self.places.in_regions and not values.ndim]
        return results.drop_vars([name for name in fixed if name in results.coords and results[name].ndim])


def labelled(
    places: Places, sizes: Mapping[str, int], variables: Mapping[str, Any], coords: Mapping[str, Any]
) -> xr.Dataset:
    """Results with the coordinates and the CRS of the places that they belong to."""
    inherited = {
        name: xr.Variable(coord.dims, coord.data, {k: v for k, v in coord.attrs.items() if k != "bounds"})
        for name, coord in places.ds.coords.variables.items()
        if set(coord.dims) <= set(sizes) - set(coords) and not is_grid_mapping(name, coord)
        if coord.dims or not (name in variables or name in sizes or name == "band")
    }
    return places.domain.label(xr.Dataset(variables, inherited | dict(coords), dict(CONVENTIONS)))


def read_target(
    fitted: Fitted, target: Any, request: Request, at: Any = None, within: Any = None
) -> TargetLayout:
    """Check the arguments of `Posterior.predict` and its like, and find each variable that they need."""
    fit, outcome = fitted.places, fitted.outcome
    own = ("sites", "regions") if fit.in_regions else ("sites",)
    at_observations = isinstance(target, str) and target in own
    at_observations |= target is None and (fit.grid is None or not fit.dims)
    places = fit if at_observations else _places_of(target, fit)
    if at_observations and fitted.observations.rows.cells is not None:
        return _polygons(fitted, request, at, within)
    lookup = VariableLookup(fitted, places, at, at_observations)
    request = lookup.checked(request)
    groups = [name for name in lookup.groups if lookup.find(name) is not None]
    required, spatial = request.needs(fitted, groups, at_observations)
    if places.in_regions and not at_observations:
        require_values_in_regions(
            fitted, places, request, [name for name in required if name not in lookup.fixed]
        )
    axes = {name: lookup.axes[name] for name in required if name in lookup.axes and name not in lookup.fixed}
    inputs = lookup.inputs([name for name in required if name not in axes])
    inputs |= _coordinates(places, fitted.crs, needed=spatial or bool(axes) or within is not None)
    added, spanned = lookup.added_coords, []
    if at_observations and outcome.rows_are_observations:
        numbers = _fitted_rows(fitted, lookup.fixed)
        spanned = list(numbers.values())
        if not (lookup.fixed and outcome.finds_own_rows):
            inputs |= numbers
        unfixed = [name for name in outcome.group_variables if name not in lookup.fixed]
        added |= {name: inputs[name] for name in unfixed if name in fit.ds.data_vars}
    if lookup.changes_groups:
        inputs[FITTED_ROW] = xr.Variable((), -1)
    window = None if within is None else as_window(within, places.crs)
    labels = [*lookup.groups, *outcome.group_variables]
    reader = RowReader(
        places.crs, fitted.crs, axes, window, lookup.examples, frozenset(labels), _meridian(fitted)
    )
    cells = places.domain.size if places.domain.has_cells else 0
    estimand = Estimand(fitted, request, {*inputs, *axes}, cells)
    sizes = ordered_sizes([*spanned, *inputs.values()], places)
    if not sizes and not at_observations:
        sizes = {str(dim): size for dim, size in places.ds.sizes.items()}
    units = outcome.units(partial(described_variable, fit), fit.crs, request.terms is None)
    return TargetLayout(places, sizes, inputs, added, reader, request, estimand, units)


def _polygons(fitted: Fitted, request: Request, at: Any, within: Any) -> TargetLayout:
    """The polygons of a response that was fitted at the cells."""
    if at or request.terms is not None:
        raise InputError(
            "A polygon's value is a mean over its cells, so at= and terms= cannot change it here. Pass them to "
            "aggregate('regions'), or predict on a grid."
        )
    data, fit = all_polygons(fitted.by_block[0]), fitted.places
    reader = PolygonReader.of(data, None if within is None else as_window(within, fitted.crs))
    estimand = Estimand(fitted, request, data.rows.columns)
    units = fitted.outcome.units(partial(described_variable, fit), fit.crs, True)
    return TargetLayout(fit, data.sizes, reader.inputs_of(data), {}, reader, request, estimand, units)


def _coordinates(places: Places, fitted_crs: Any, needed: bool) -> dict[str, xr.Variable]:
    if coordinates := places.domain.coordinates():
        # Refuses a missing CRS here, and not later in a tile.
        transform(np.zeros(0), np.zeros(0), places.crs, fitted_crs)
    elif needed:
        raise InputError("The target has no coordinates. Give it a grid, or sites with xlgm.from_sites.")
    return dict(zip((X, Y), coordinates or ()))


def _fitted_rows(fitted: Fitted, fixed: Mapping[str, xr.Variable]) -> dict[str, xr.Variable]:
    """The column `FITTED_ROW`; or for several blocks, that of each which was observed at the fit's own places."""
    if not fitted.blocks:
        return {FITTED_ROW: _fitted_row_numbers(fitted.observations, fixed)}
    fit, columns = fitted.places, {FITTED_ROW: xr.Variable((), -1)}
    for block in fitted.blocks:
        is_here = fit.own_domain(block.places) is fit.domain if fit.dims else not block.places.dims
        if is_here and block.outcome.rows_are_observations and block.observations.rows.cells is None:
            columns[FITTED_ROW + block.predictors[0].prefix] = _fitted_row_numbers(block.observations, fixed)
    return columns


def _fitted_row_numbers(data: Observations, fixed: Mapping[str, xr.Variable]) -> xr.Variable:
    """On the response's dimensions. Under ``at`` no row is the observation that was made, so all are −1."""
    if not fixed:
        return data.spread(np.arange(data.rows.size), -1)
    sizes = {dim: size for dim, size in data.sizes.items() if dim not in fixed or dim in data.places.dims}
    return xr.Variable(tuple(sizes), np.full(tuple(sizes.values()), -1))


def _meridian(fitted: Fitted) -> float | None:
    fit = fitted.places
    coordinates = fit.domains[-1].coordinates() if fit.domains else None
    if coordinates is None or not is_geographic(fitted.crs):
        return None
    # A response of a joint model may come from a Dataset in another CRS.
    longitudes = (
        coordinates[0].values if same_crs(fit.crs, fitted.crs) else np.asarray(fitted.observations.rows.x)
    )
    return float(np.nanmin(longitudes) + np.nanmax(longitudes)) / 2


def _places_of(target: Any, fit: Places) -> Places:
    if target is None:
        return fit.on_grid()
    if (regions := as_regions(target, fit)) is not None:
        return regions
    if isinstance(target, xr.DataArray):
        target = target.to_dataset(name=target.name or "target")
    if isinstance(target, pd.DataFrame | os.PathLike) or (isinstance(target, str) and os.path.isfile(target)):
        target = _table_as_dataset(target, fit)
    if not isinstance(target, xr.Dataset):
        raise InputError(
            f"The target must be left out, 'sites', 'regions', a Dataset, or a table of sites, not {target!r:.80}."
        )
    if (grid := find_raster(target)) is not None:
        # Its sites play no part, and their coordinates may be lazy.
        site_dims = {target[x].dims[0] for x, _ in point_pairs(target)}
        return Places(target.drop_dims(site_dims), (*filter(None, [Regions.find(target)]), grid), grid)
    places = Places.of(target)
    return places.on(next(iter(places.domains), None))


def _table_as_dataset(table: Any, fit: Places) -> xr.Dataset:
    labels = identifier_columns(fit.ds)
    if not fit.dims:
        frame = table if isinstance(table, pd.DataFrame) else read_table(table, labels=labels)
        return xr.Dataset({str(name): ("site", column.to_numpy()) for name, column in frame.items()})
    columns = set(table.columns) if isinstance(table, pd.DataFrame) else set()
    x, y = next((pair for pair in coordinate_pairs(fit) if columns >= set(pair)), (None, None))
    crs = fit.crs
    if (layout := site_layout(fit.ds)) is not None and layout.x is not None:
        x, y, crs = layout.x, layout.y, layout.crs
    return sites_dataset(table, x=x, y=y, crs=crs, target_crs=fit.crs, near=fit.grid, labels=labels)
