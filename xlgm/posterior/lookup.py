"""Where a target's variables come from: ``at``, the target itself, the fitted rasters, or the fitted times."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..errors import InputError, list_some, suggest, warn
from ..geo.crs import is_geographic, transform
from ..geo.domains.sites import SITE_SUFFIX
from ..geo.labels import in_degrees, point_pairs
from ..model.blocks.observations import Observations
from ..model.components import Component, Spatial
from ..model.conform import conformed
from ..model.places import Places
from .estimand import Request
from .fitted import Fitted
from .lean import omitted_raster, was_omitted
from .outcomes.return_levels import is_return_level


def _examples_of(fitted: Fitted) -> dict[str, np.ndarray]:
    """One value of each variable and dimension, to show what kind it had at the fit."""
    ds, columns = fitted.places.ds, fitted.observations.rows.at_cells.columns
    labels = [*(name for name in ds.dims if name in ds.variables), *fitted.outcome.group_variables]
    examples = {str(name): ds[fitted.places.own_key(str(name))].values.ravel()[:1] for name in labels}
    examples |= fitted.outcome.observation_examples
    return examples | {name: column[:1].copy() for name, column in columns.items()}


def coordinate_pairs(places: Places) -> list[tuple[str, str]]:
    """The names of the sites' x and y, and of the grid's."""
    return [("site_x", "site_y"), *([places.grid.coordinate_names] if places.grid else [])]


def _coordinate_axes(observations: Observations) -> tuple[dict[str, int], set[str]]:
    """The names that meant a coordinate at the fit, with its axis; and the sites' other columns of such names."""
    places, rows = observations.places, observations.rows.at_cells
    ds, pairs, geographic = places.ds, coordinate_pairs(places), is_geographic(places.crs)
    pairs += [(str(x), str(y)) for x, y in point_pairs(ds) if in_degrees(ds, (x, y)) == geographic]
    axes, namesakes = {name: axis for pair in pairs for axis, name in enumerate(pair)}, set()
    for name, axis in axes.items():
        if (
            name in rows.columns
            and places.at_points
            and places.key(name + (places.domain.suffix or SITE_SUFFIX))
        ):
            column, position = rows.columns[name], (rows.x, rows.y)[axis]
            slack = 0.0 if places.grid is None else abs(places.grid.spacing[axis])
            gap = np.inf if position is None or column.dtype.kind not in "fiu" else abs(column - position)
            if np.nanmax(gap) > slack:
                namesakes.add(name)
    return {name: axis for name, axis in axes.items() if name not in namesakes}, namesakes


def time_variables(components: Iterable[Component]) -> list[str]:
    """Those over which a spatial component changes."""
    spatial = [component for component in components if isinstance(component, Spatial)]
    return list(dict.fromkeys(component.over.variable for component in spatial if component.over))


class VariableLookup:
    """Finds each variable that a model needs at the places of a target."""

    def __init__(self, fitted: Fitted, places: Places, at: Any, at_observations: bool) -> None:
        self._fitted, self._places, self._at_observations = fitted, places, at_observations
        self.examples = _examples_of(fitted)
        self.groups = [component.group for component in fitted.components if component.group]
        self._of_predictors: list[str] = []
        for predictor in fitted.predictors:
            self._of_predictors += predictor.design.formula.variables
            self._of_predictors += [name for term in predictor.components for name in term.variables]
        # What a place may take from the region that holds it: covariates, but no exposure and no time.
        self._of_regions = set(self._of_predictors) - set(time_variables(fitted.components))
        self.axes: dict[str, int] = {}
        self._namesakes: set[str] = set()
        for axes, namesakes in (_coordinate_axes(block.observations) for block in fitted.by_block):
            self.axes, self._namesakes = self.axes | axes, self._namesakes | namesakes
        self.axes = {name: axis for name, axis in self.axes.items() if name not in self._namesakes}
        #: What ``at`` gave, and the fitted times where the target has none.
        self.fixed = self._read_at(at)
        self._raster_coords: dict[str, xr.Variable] = {}
        self._filled_times: list[str] = []
        self._apply_fixed()

    def _read_at(self, at: Any) -> dict[str, xr.Variable]:
        if at is not None and not isinstance(at, Mapping):
            raise InputError(f"at= maps variables to values, as in {{'age': 730}}, not {at!r}.")
        outcome, places, fixed = self._fitted.outcome, self._fitted.places, {}
        known = [*outcome.observation_variables, *outcome.group_variables, *self._of_predictors]
        # A raster's further dimension may be fixed too, to pick its layer.
        if at and places.grid is not None:
            dims = [dim for key in map(places.key, known) if key is not None for dim in places.ds[key].dims]
            known += [str(dim) for dim in dims if dim in places.ds.indexes and dim not in places.grid.dims]
        for name, value in (at or {}).items():
            if name not in known:
                hint = suggest(name, dict.fromkeys(known))
                raise InputError(f"at= names {name!r}, which the model does not use. {hint}")
            values = np.asarray(value)
            if values.ndim > 1 or values.size == 0 or pd.isna(values).any():
                raise InputError(f"at= needs one value or a list of values for {name!r}, not {value!r:.80}.")
            flat = conformed(name, values.ravel(), self.examples.get(name), name in self.groups)
            fixed[name] = xr.Variable((name,) * values.ndim, flat.reshape(values.shape))
        return fixed

    def _apply_fixed(self) -> None:
        # A fixed label picks a raster's layer, in place of each site's own.
        ds, suffix = self._places.ds, self._places.domain.suffix or SITE_SUFFIX
        if overridden := [name + suffix for name in self.fixed if name in ds.dims]:
            self._places = replace(self._places, ds=ds.drop_vars(overridden, errors="ignore"))
        self._rasters = None if self._at_observations else self._fitted_rasters()

    def _fitted_rasters(self) -> Places | None:
        """The fitted grid's variables, seen from the target's sites."""
        places, fit = self._places, self._fitted.places
        if not places.at_points or fit.grid is None:
            return None
        rasters = fit.with_sites(places.dims[0], *transform(*places.domain.centres(), places.crs, fit.crs))
        examples, columns = self.examples, {}
        for dim in map(str, rasters.ds.dims):
            labels = None if dim in fit.grid.dims or dim in self.fixed else places.find(dim)
            if labels is not None and labels.dims == places.dims:
                columns[dim + SITE_SUFFIX] = labels.dims, conformed(dim, labels.values, examples.get(dim))
        return replace(rasters, ds=rasters.ds.assign(columns))

    def checked(self, request: Request) -> Request:
        """The request, with ``at_covariates`` set. Objects to values in ``at`` that it would not use."""
        if not self.fixed:
            return request
        outcome = self._fitted.outcome
        functions = request.derived.values() if isinstance(request.derived, Mapping) else ()
        sets_covariates = any(name in self.fixed for name in outcome.location_variables)
        at_covariates = sets_covariates and any(map(is_return_level, functions))
        if not (request.observation or request.planning):
            self._object_to_unused(outcome.location_variables if at_covariates else ())
        return replace(request, at_covariates=at_covariates)

    def _object_to_unused(self, used: Iterable[str]) -> None:
        """Of the variables that a new observation needs, ``at`` may set some that nothing else reads."""
        outcome = self._fitted.outcome
        used = {*used, *outcome.group_variables, *self._of_predictors}
        unused = [name for name in outcome.observation_variables if name in self.fixed and name not in used]
        if covariates := [name for name in unused if name in outcome.location_variables]:
            raise InputError(
                f"at= sets {list_some(covariates)}, on which the parameters do not depend, so it would have no "
                "effect. It acts on observation=True, and on xlgm.GEV.return_level given directly in derived=. "
                "A function of your own gets the parameters alone, so put the covariate's value in it."
            )
        if unused:
            warn(
                f"at= sets {list_some(unused)}, which has no effect here: only a new observation depends on it. "
                "Pass observation=True to predict or sample, or leave it out."
            )

    @property
    def changes_groups(self) -> bool:
        """Whether ``at`` sets a covariate of the Smooth step, so that no row is a fitted group any more."""
        outcome, columns = self._fitted.outcome, self._fitted.observations.rows.columns
        labels = {*outcome.group_variables, *self._filled_times}
        return outcome.finds_own_rows and any(name in columns and name not in labels for name in self.fixed)

    @property
    def added_coords(self) -> dict[str, xr.Variable]:
        return self._raster_coords | {name: labels for name, labels in self.fixed.items() if labels.ndim}

    def inputs(self, required: Sequence[str]) -> dict[str, xr.Variable]:
        """The required variables, and those of the groups' labels that the target has."""
        self._fill_in_times(required)
        inputs = {name: self.require(name) for name in required}
        labels = {name: self.find(name) for name in self._fitted.outcome.group_variables}
        return inputs | {name: variable for name, variable in labels.items() if variable is not None}

    def _fill_in_times(self, names: Iterable[str]) -> None:
        """Give each fitted time a map of its own, where the model needs a time and the target has none."""
        columns = self._fitted.observations.rows.at_cells.columns
        times = {dim for block in self._fitted.by_block for dim in block.observations.sizes}
        times |= set(time_variables(self._fitted.components))
        for name in names:
            if name in times and name in columns and self.find(name) is None:
                self.fixed[name] = xr.Variable(name, np.unique(columns[name]))
                self._filled_times.append(name)
                self._apply_fixed()

    def find(self, name: str) -> xr.Variable | None:
        if name in self.fixed:
            return self.fixed[name]
        if name in self._namesakes and self._places.domain.has_cells:
            raise InputError(
                f"The model's {name!r} is a column of the sites' table, which differs from the grid's "
                "coordinate of that name, so it cannot be mapped. "
                "Remove the column to mean the coordinate, or rename it."
            )
        source, variable = self._places, self._places.find(name)
        if variable is None and self._at_observations:
            here = [fit for fit in self._fitted.responses.values() if self._places.own_domain(fit.places)]
            kept = (omitted_raster(fit, name, self.fixed) for fit in here or [self._fitted])
            return next((variable for variable in kept if variable is not None), None)
        if variable is None and self._rasters is not None and name not in self._namesakes:
            source, variable = self._rasters, self._rasters.find(name)
            if variable is not None and not set(variable.dims) & set(self._places.dims):
                return None
        if variable is None and name in self._of_regions and not self._places.in_regions:
            fits = [self._fitted, *self._fitted.blocks]
            for source in [self._places] if self._places.regions else [fit.places for fit in fits]:
                if (variable := source.of_regions(name, self._places)) is not None:
                    break
        if variable is None:
            return None
        for dim in [str(dim) for dim in variable.dims if dim not in self._places.dims]:
            if dim in self.fixed:
                variable = _selected(name, variable, source.ds.get_index(dim), self.fixed[dim])
            elif source is not self._places and dim in source.ds.variables:
                self._raster_coords[dim] = source.ds.variables[dim]
        return variable

    def require(self, name: str) -> xr.Variable:
        if (variable := self.find(name)) is None:
            omitted = was_omitted(self._fitted, name)
            cause = " The fit was saved with grid=False, without its rasters." if omitted else ""
            if self._fitted.responses:
                cause += " post.response(name) predicts one response, and needs only its variables."
            raise InputError(
                f"The model needs {name!r}, and the target lacks it. Add it there, or fix its value with "
                f"at={{{name!r}: ...}}.{cause}"
            )
        return variable


def _selected(name: str, variable: Any, index: pd.Index, labels: xr.Variable) -> xr.Variable:
    """A variable that changes along a dimension, at the given labels."""
    positions = index.get_indexer(np.atleast_1d(labels.values))
    if (positions < 0).any():
        lacking = list_some(np.atleast_1d(labels.values)[positions < 0])
        raise InputError(f"{name!r} has no values for {index.name} = {lacking}. Give it in at= too.")
    return variable.isel({index.name: positions if labels.ndim else positions[0]})
