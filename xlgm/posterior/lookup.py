"""Where a target's variables come from: ``at``, the target itself, the fitted rasters, or the fitted times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some, suggest, warn
from ..geo.crs import transform
from ..geo.domains.sites import SITE_SUFFIX
from ..geo.labels import in_degrees, point_pairs
from ..model.blocks.observations import Observations
from ..model.components import Spatial
from ..model.conform import conformed
from ..model.places import Places
from .fitted import Fitted
from .lean import omitted_raster, was_omitted
from .outcomes.return_levels import is_return_level
from .query import Wanted


def examples_of(fitted: Fitted) -> dict[str, np.ndarray]:
    """One value of each variable and dimension, to show what kind it had at the fit."""
    ds = fitted.observations.places.ds
    held = [*(name for name in ds.dims if name in ds.variables), *fitted.outcome.own_variables]
    examples = {str(name): ds[name].values.ravel()[:1] for name in held}
    examples |= fitted.outcome.observation_examples
    return examples | {name: column[:1].copy() for name, column in fitted.observations.rows.columns.items()}


def grouping_variables(fitted: Fitted) -> list[str]:
    return [each.group for each in fitted.components if each.group]


def coordinate_axes(observations: Observations) -> tuple[dict[str, int], set[str]]:
    """The names that meant a coordinate at the fit, with its axis; and those that only look like one."""
    home, rows = observations.places, observations.rows
    pairs = [("site_x", "site_y"), *([home.grid.coordinate_names] if home.grid else [])]
    geographic = home.crs is not None and home.crs.is_geographic
    pairs += [(str(x), str(y)) for x, y in point_pairs(home.ds) if in_degrees(home.ds, (x, y)) == geographic]
    axes, others = {name: axis for pair in pairs for axis, name in enumerate(pair)}, set()
    for name in [
        name for name in axes if name in rows.columns and home.at_points and home.key(name + SITE_SUFFIX)
    ]:
        column, place = rows.columns[name], (rows.x, rows.y)[axes[name]]
        slack = 0.0 if home.grid is None else abs(home.grid.spacing[axes[name]])
        if place is None or column.dtype.kind not in "fiu" or np.nanmax(np.abs(column - place)) > slack:
            others.add(name)
    return {name: axis for name, axis in axes.items() if name not in others}, others


def _predictor_variables(fitted: Fitted) -> list[str]:
    names: list[str] = []
    for predictor in fitted.predictors:
        names += predictor.design.formula.variables
        names += [name for component in predictor.components for name in component.variables]
    return names


def _fixed_values(fitted: Fitted, at: Any) -> dict[str, xr.Variable]:
    if at is not None and not isinstance(at, Mapping):
        raise InputError(f"at= maps variables to values, as in {{'age': 730}}, not {at!r}.")
    if not at:
        return {}
    home, examples = fitted.observations.places, examples_of(fitted)
    known = [*fitted.outcome.observation_variables, *fitted.outcome.own_variables]
    known += _predictor_variables(fitted)
    # A raster's further dimension may be fixed too, to pick its layer.
    if (grid := home.grid) is not None:
        dims = [dim for name in known if (key := home.key(name)) is not None for dim in home.ds[key].dims]
        known += [str(dim) for dim in dims if dim in home.ds.indexes and dim not in grid.dims]
    fixed = {}
    for name, value in at.items():
        if name not in known:
            raise InputError(
                f"at= names {name!r}, which the model does not use. {suggest(name, dict.fromkeys(known))}"
            )
        values = np.asarray(value)
        if values.ndim > 1 or values.size == 0 or pd.isna(values).any():
            raise InputError(f"at= needs one value or a list of values for {name!r}, not {value!r:.80}.")
        flat = conformed(name, values.ravel(), examples.get(name), name in grouping_variables(fitted))
        fixed[name] = xr.Variable((name,) * values.ndim, flat.reshape(values.shape))
    return fixed


class Lookup:
    """``fixed`` holds what ``at`` gave, and the fitted times where the target has none."""

    def __init__(self, fitted: Fitted, places: Places, at: Any, at_observations: bool) -> None:
        self._fitted, self._target, self._at_observations = fitted, places, at_observations
        self.fixed = _fixed_values(fitted, at)
        self._look_alikes = coordinate_axes(fitted.observations)[1]
        self._raster_coords: dict[str, xr.Variable] = {}
        self._filled: list[str] = []
        self._open()

    def _open(self) -> None:
        # A fixed label picks a raster's layer, in place of each site's own.
        overridden = [name + SITE_SUFFIX for name in self.fixed if name in self._target.ds.dims]
        self._places = self._target
        if overridden:
            self._places = replace(self._target, ds=self._target.ds.drop_vars(overridden, errors="ignore"))
        self._rasters = None if self._at_observations else self._fitted_rasters()

    def _fitted_rasters(self) -> Places | None:
        """The fitted grid's variables, seen from the target's sites."""
        places, home = self._places, self._fitted.observations.places
        if not places.at_points or home.grid is None:
            return None
        rasters = home.with_sites(places.dims[0], *transform(*places.domain.centres(), places.crs, home.crs))
        examples, columns = examples_of(self._fitted), {}
        for dim in map(str, rasters.ds.dims):
            labels = None if dim in home.grid.dims or dim in self.fixed else places.find(dim)
            if labels is not None and labels.dims == places.dims:
                columns[dim + SITE_SUFFIX] = labels.dims, conformed(dim, labels.values, examples.get(dim))
        return replace(rasters, ds=rasters.ds.assign(columns))

    def settle(self, wanted: Wanted) -> Wanted:
        """What is wanted, once ``at`` has said whether return levels are at given covariates."""
        if not self.fixed:
            return wanted
        outcome = self._fitted.outcome
        functions = wanted.derived.values() if isinstance(wanted.derived, Mapping) else ()
        at_covariates = any(map(is_return_level, functions)) and any(
            name in self.fixed for name in outcome.location_variables
        )
        if not (wanted.observation or wanted.planning):
            self._object_to_idle(outcome.location_variables if at_covariates else ())
        return replace(wanted, at_covariates=at_covariates)

    def _object_to_idle(self, used: Iterable[str]) -> None:
        """Of the variables that a new observation needs, ``at`` may set some that nothing else reads."""
        outcome = self._fitted.outcome
        used = {*used, *outcome.own_variables, *_predictor_variables(self._fitted)}
        idle = [name for name in outcome.observation_variables if name in self.fixed and name not in used]
        if covariates := [name for name in idle if name in outcome.location_variables]:
            raise InputError(
                f"at= sets {list_some(covariates)}, on which the parameters do not depend, so it would have no "
                "effect. It acts on observation=True, and on xlgm.GEV.return_level given directly in derived=. "
                "A function of your own gets the parameters alone, so put the covariate's value in it."
            )
        if idle:
            warn(
                f"at= sets {list_some(idle)}, which has no effect here: only a new observation depends on it. "
                "Pass observation=True to predict or sample, or leave it out."
            )

    @property
    def changes_groups(self) -> bool:
        """Whether ``at`` sets a covariate of the Smooth step, so that no row is a fitted group any more."""
        outcome, columns = self._fitted.outcome, self._fitted.observations.rows.columns
        labels = {*outcome.own_variables, *self._filled}
        return outcome.keeps_nugget and any(name in columns and name not in labels for name in self.fixed)

    @property
    def added_coords(self) -> dict[str, xr.Variable]:
        return self._raster_coords | {name: each for name, each in self.fixed.items() if each.ndim}

    def fill_in_times(self, names: Iterable[str]) -> None:
        """Give each fitted time a map of its own, where the model needs a time and the target has none."""
        observations = self._fitted.observations
        components = self._fitted.components
        times = {
            *observations.sizes,
            *(each.over.variable for each in components if isinstance(each, Spatial) and each.over),
        }
        for name in names:
            if name in times and name in observations.rows.columns and self.find(name) is None:
                self.fixed[name] = xr.Variable(name, np.unique(observations.rows.columns[name]))
                self._filled.append(name)
                self._open()

    def find(self, name: str) -> xr.Variable | None:
        if name in self.fixed:
            return self.fixed[name]
        if name in self._look_alikes and self._places.domain.has_cells:
            raise InputError(
                f"The model's {name!r} is a column of the sites' table, which differs from the grid's "
                "coordinate of that name, so it cannot be mapped. "
                "Remove the column to mean the coordinate, or rename it."
            )
        holder, found = self._places, self._places.find(name)
        if found is None and self._at_observations:
            return omitted_raster(self._fitted, name, self.fixed)
        if found is None and self._rasters is not None and name not in self._look_alikes:
            holder, found = self._rasters, self._rasters.find(name)
            found = found if found is not None and set(found.dims) & set(self._places.dims) else None
        for dim in (
            () if found is None else [str(each) for each in found.dims if each not in self._places.dims]
        ):
            if dim in self.fixed:
                found = _selected(name, found, holder.ds.get_index(dim), self.fixed[dim])
            elif holder is self._rasters and dim in holder.ds.variables:
                self._raster_coords[dim] = holder.ds.variables[dim]
        return found

    def require(self, name: str) -> xr.Variable:
        if (found := self.find(name)) is None:
            raise InputError(
                f"The model needs {name!r}, and the target lacks it. Add it there, or fix its value with "
                f"at={{{name!r}: ...}}."
                + " The fit was saved with grid=False, without its rasters."
                * was_omitted(self._fitted, name)
            )
        return found


def _selected(name: str, variable: Any, index: pd.Index, labels: xr.Variable) -> xr.Variable:
    """A variable that changes along a dimension, at the given labels."""
    positions = index.get_indexer(np.atleast_1d(labels.values))
    if (positions < 0).any():
        lacking = list_some(np.atleast_1d(labels.values)[positions < 0])
        raise InputError(f"{name!r} has no values for {index.name} = {lacking}. Give it in at= too.")
    return variable.isel({index.name: positions if labels.ndim else positions[0]})
