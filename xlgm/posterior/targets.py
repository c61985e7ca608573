"""Where to predict: from the user's target to named inputs on shared dimensions, and back to a Dataset."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some, suggest
from ..geo.assemble import sites_dataset
from ..geo.crs import same_crs, transform
from ..geo.grid import Grid, attach_crs, find_crs, find_grid
from ..geo.labels import is_grid_mapping, point_pairs
from ..geo.polygons import as_window, contains
from ..geo.sites import SITE_SUFFIX, Sites, site_layout
from ..model.components import Spatial
from ..model.observations import ordered_sizes
from ..model.variables import Places, Rows, clean_column, flatten, loaded
from .fitted import Fitted
from .query import INSIDE, OWN, Query, Wanted

X, Y = "x coordinate", "y coordinate"


@dataclass(frozen=True, eq=False)
class Reader:
    """Makes rows of a target's flat inputs, in the fit's own coordinates."""

    target_crs: Any
    crs: Any
    grid: Grid | None
    #: The variables of the formula that mean a coordinate, with its axis: 0 for x, 1 for y.
    coordinate_names: Mapping[str, int]
    window: Any
    #: The variables that held text at the fit.
    labels: frozenset[str]

    def cleaned(self, inputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return {name: clean_column(name, values, name in self.labels) for name, values in inputs.items()}

    def __call__(self, inputs: Mapping[str, np.ndarray], size: int) -> Rows:
        columns = {name: values for name, values in inputs.items() if name not in (X, Y)}
        if X not in inputs:
            return Rows(size, columns)
        if self.window is not None:
            columns[INSIDE] = contains(self.window, inputs[X], inputs[Y], self.target_crs)
        x, y = transform(inputs[X], inputs[Y], self.target_crs, self.crs)
        x = x if self.grid is None else self.grid.own_longitudes(x)
        columns |= {name: (x, y)[axis] for name, axis in self.coordinate_names.items()}
        return Rows(size, columns, x, y, self.crs)


@dataclass(frozen=True, eq=False)
class Layout:
    """A target's inputs, which may be lazy, on the dimensions ``sizes``."""

    places: Places
    sizes: Mapping[str, int]
    inputs: Mapping[str, xr.Variable]
    added_coords: Mapping[str, xr.Variable]
    reader: Reader
    query: Query

    @property
    def size(self) -> int:
        return int(np.prod(list(self.sizes.values())))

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
        if each.dims and set(each.dims) <= set(sizes) and not is_grid_mapping(name, each)
    }
    return attach_crs(
        xr.Dataset(variables, own | dict(coords or {})), places.crs, places.grid if places.on_grid else None
    )


def lay_out(fitted: Fitted, target: Any, wanted: Wanted, at: Any = None, within: Any = None) -> Layout:
    home = fitted.observations.places
    at_sites = isinstance(target, str) and target == "sites"
    at_sites |= target is None and (home.grid is None or not home.dims)
    places = home if at_sites else _places_of(target, home)
    fixed = _fixed_values(fitted, at)
    lookup = _Lookup(fitted, places, fixed, at_sites)
    groups = [each.group for predictor in fitted.predictors for each in predictor.components if each.group]
    needs = wanted.needs(fitted, [name for name in groups if lookup.find(name) is not None], at_sites)
    coordinate_names = {
        name: axis for name, axis in _coordinate_names(home, needs.required).items() if name not in fixed
    }
    inputs = {name: lookup.require(name) for name in needs.required if name not in coordinate_names}
    inputs |= {name: found for name in needs.optional if (found := lookup.find(name)) is not None}
    if coordinates := places.coordinates():
        inputs[X], inputs[Y] = coordinates
    elif needs.spatial or coordinate_names or within is not None:
        raise InputError("The target has no coordinates. Give it a grid, or sites with xlgm.from_sites.")
    if at_sites and fitted.outcome.rows_are_observations and not (fitted.outcome.keeps_nugget and fixed):
        # Under `at`, a row is no longer the observation that was made, so its noise is a new value.
        rows = np.arange(fitted.observations.rows.size)
        inputs[OWN] = fitted.observations.spread(np.full_like(rows, -1) if fixed else rows, -1)
    if X in inputs and (places.crs is None) != (home.crs is None):
        transform(np.zeros(0), np.zeros(0), places.crs, home.crs)
    window = None if within is None else as_window(within, places.crs)
    labels = {
        *needs.optional,
        *(name for name, each in fitted.observations.rows.columns.items() if each.dtype == object),
    }
    reader = Reader(places.crs, home.crs, home.grid, coordinate_names, window, frozenset(labels))
    query = Query(
        fitted,
        wanted,
        {*inputs, *coordinate_names},
        places.grid.size if places.on_grid and places.grid else 0,
    )
    sizes = ordered_sizes(list(inputs.values()), places) or lookup.table_sizes
    return Layout(places, sizes, inputs, lookup.added_coords, reader, query)


def _places_of(target: Any, home: Places) -> Places:
    if target is None:
        return home.from_grid()
    if isinstance(target, xr.DataArray):
        target = target.to_dataset(name=target.name or "target")
    if isinstance(target, pd.DataFrame | os.PathLike) or (isinstance(target, str) and os.path.isfile(target)):
        target = _table_as_dataset(target, home)
    if not isinstance(target, xr.Dataset):
        raise InputError(
            f"The target must be left out, 'sites', a Dataset, or a table of sites, not {target!r:.80}."
        )
    if (grid := find_grid(target)) is not None:
        # Its sites play no part, and their coordinates may be lazy.
        site_dims = {target[x].dims[0] for x, _ in point_pairs(target)}
        return Places(target.drop_dims(site_dims), grid, None, find_crs(target)).from_grid()
    places = Places.of(target)
    return places.from_sites() if places.sites is not None else places


def _table_as_dataset(table: Any, home: Places) -> xr.Dataset:
    if not home.dims:
        frame = table if isinstance(table, pd.DataFrame) else pd.read_csv(table)
        return xr.Dataset({str(name): ("site", column.to_numpy()) for name, column in frame.items()})
    layout, columns = site_layout(home.ds), set(getattr(table, "columns", ()))
    if layout is not None and layout.x is not None:
        return sites_dataset(table, x=layout.x, y=layout.y, crs=layout.crs, target_crs=home.crs)
    pairs = [("site_x", "site_y"), *([(home.grid.x_dim, home.grid.y_dim)] if home.grid else [])]
    x, y = next((pair for pair in pairs if columns >= set(pair)), (None, None))
    return sites_dataset(table, x=x, y=y, crs=home.crs, target_crs=home.crs)


def _coordinate_names(home: Places, names: list[str]) -> dict[str, int]:
    axes = {"site_x": 0, "site_y": 1} | ({home.grid.x_dim: 0, home.grid.y_dim: 1} if home.grid else {})
    return {
        name: axes[key]
        for name in names
        if (key := str(home.key(name))) in axes and not (home.at_sites and home.key(name + SITE_SUFFIX))
    }


def _fixed_values(fitted: Fitted, at: Any) -> dict[str, xr.Variable]:
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"at= maps variables to values, as in {{'age': 730}}, not {at!r}.")
    known = [*fitted.outcome.observation_variables, *fitted.outcome.own_variables]
    for predictor in fitted.predictors:
        known += [
            *predictor.design.formula.variables,
            *(v for each in predictor.components for v in each.variables),
        ]
    fixed = {}
    for name, value in (at or {}).items():
        if name not in known:
            raise InputError(
                f"at= names {name!r}, which the model does not use. {suggest(name, dict.fromkeys(known))}"
            )
        values = np.asarray(value)
        column = fitted.observations.rows.columns.get(name)
        if column is not None and column.dtype.kind == "M":
            values = pd.to_datetime(values.ravel()).to_numpy().reshape(values.shape)
        if values.ndim > 1 or values.size == 0 or pd.isna(values).any():
            raise InputError(f"at= needs one value or a list of values for {name!r}, not {value!r:.80}.")
        fixed[name] = xr.Variable((name,) * values.ndim, values)
    return fixed


class _Lookup:
    """A variable comes from ``at``, the target, the fitted rasters (for new sites), or the fitted times."""

    def __init__(
        self, fitted: Fitted, places: Places, fixed: Mapping[str, xr.Variable], at_sites: bool
    ) -> None:
        self._fitted, self._places, self._fixed = fitted, places, fixed
        self.added_coords = {name: each for name, each in fixed.items() if each.ndim}
        self.table_sizes = {str(dim): size for dim, size in places.ds.sizes.items()}
        self._rasters = None if at_sites else _rasters_at(places, fitted.observations.places)

    def find(self, name: str) -> xr.Variable | None:
        if name in self._fixed:
            return self._fixed[name]
        found = self._places.find(name)
        if found is None and self._rasters is not None:
            found = self._rasters.find(name)
            found = found if found is not None and set(found.dims) & set(self._places.dims) else None
        for dim in () if found is None else found.dims:
            if str(dim) in self._fixed:
                found = self._selected(name, found, str(dim))
        return found

    def _selected(self, name: str, variable: Any, dim: str) -> xr.Variable:
        """A variable that changes along a dimension, at the labels that ``at`` gives it."""
        labels, holder = self._fixed[dim], self._places if dim in self._places.ds.dims else self._rasters
        assert holder is not None
        positions = holder.ds.get_index(dim).get_indexer(np.atleast_1d(labels.values))
        if (positions < 0).any():
            lacking = list_some(np.atleast_1d(labels.values)[positions < 0])
            raise InputError(f"{name!r} has no values for {dim} = {lacking}. Give it in at= too.")
        return variable.isel({dim: positions if labels.ndim else positions[0]})

    def require(self, name: str) -> xr.Variable:
        if (found := self.find(name)) is not None:
            return found
        observations = self._fitted.observations
        components = (each for predictor in self._fitted.predictors for each in predictor.components)
        times = [each.over.variable for each in components if isinstance(each, Spatial) and each.over]
        if name in observations.rows.columns and (name in times or name in observations.sizes):
            self.added_coords[name] = xr.Variable(name, np.unique(observations.rows.columns[name]))
            return self.added_coords[name]
        raise InputError(
            f"The model needs {name!r}, and the target lacks it. Add it there, or fix its value with "
            f"at={{{name!r}: ...}}."
        )


def _rasters_at(places: Places, home: Places) -> Places | None:
    """The fitted grid's variables, seen from a target's sites."""
    if not places.at_sites or places.sites is None or home.grid is None:
        return None
    sites, ds = places.sites, home.ds if home.sites is None else home.ds.drop_dims(home.sites.dim)
    x, y = (
        (sites.x, sites.y)
        if same_crs(places.crs, home.crs)
        else transform(sites.x, sites.y, places.crs, home.crs)
    )
    labels = {f"{dim}{SITE_SUFFIX}": places.find(str(dim)) for dim in ds.dims if dim not in home.grid.dims}
    ds = ds.assign({name: each for name, each in labels.items() if each is not None})
    return replace(home, ds=ds, sites=Sites(sites.dim, x, y)).from_sites()
