"""Fits saved with ``grid=False``: what is kept of the rasters, and how their values at the sites are found."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from ..errors import InputError, warn
from ..geo.domains.sites import SITE_SUFFIX
from ..model.blocks.observations import Observations
from ..model.places import Places
from .fitted import Fitted

# Part of the stored format.
_KEPT_SUFFIX = "_of_omitted_raster"


def _rasters_in(places: Places) -> set[Hashable]:
    """Less those that say where the cells are."""
    if (grid := places.grid) is None:
        return set()
    rasters = {name for name, variable in places.ds.variables.items() if set(variable.dims) >= set(grid.dims)}
    return rasters - set(grid.defining_names)


def without_rasters_of(ds: xr.Dataset) -> xr.Dataset:
    return ds.drop_vars(_rasters_in(Places.of(ds)))


def without_rasters(data: Observations, needed: Collection[str]) -> xr.Dataset:
    """The Dataset with no rasters but those ``needed``, and those that say where the cells are.

    A raster that the model uses leaves its attributes, and its values at the sites.
    """
    places, ds, grid = data.places, data.places.ds, data.places.grid
    if grid is None:
        return ds
    rasters, kept = _rasters_in(places) - set(needed), {}
    for name in data.rows.columns:
        if places.own_key(name) in rasters:
            variable = places.require(name)
            kept[name + _KEPT_SUFFIX] = variable if places.at_points else xr.Variable((), 0, variable.attrs)
    return ds.drop_vars(rasters).assign(kept)


def described_variable(places: Places, name: str) -> xr.Variable | None:
    """The variable whose attributes describe ``name``, with nothing read from it."""
    spellings = [name + places.domain.suffix, name, name + _KEPT_SUFFIX]
    return next((places.ds[key].variable for key in map(places.key, spellings) if key is not None), None)


def was_omitted(fitted: Fitted, name: str) -> bool:
    return name + _KEPT_SUFFIX in fitted.observations.places.ds.variables


def omitted_raster(fitted: Fitted, name: str, fixed: Collection[str]) -> xr.Variable | None:
    """Its values at the observations, or None if the fit did not use it. ``fixed`` names what ``at`` sets."""
    data = fitted.observations
    ds = data.places.ds
    if name not in data.rows.columns or data.places.grid is None:
        return None
    variable = ds.variables.get(name + _KEPT_SUFFIX)
    # Only attributes are kept where the rows are cells, and nothing at all by format 1.
    from_rows = variable is None or not variable.ndim
    if from_rows and not fitted.outcome.rows_are_observations:
        return None
    if variable is None or from_rows:
        variable = _from_fitted_rows(data, name)
    # The values are those of each observation's own layer, and the other layers are gone.
    for dim in fixed:
        if dim in variable.dims or (dim in ds.dims and dim + SITE_SUFFIX in ds.variables):
            raise InputError(
                f"The fit was saved with grid=False, so {name!r} is not known for another {dim!r}. "
                "Give it in at= too, or pass a target that holds it."
            )
    if from_rows and (unfitted := variable.size - data.rows.size):
        warn(
            f"The fit was saved with grid=False, so {name!r} is known only where it was fitted, and the other "
            f"{unfitted:,} predictions are NaN. Pass a target that holds it."
        )
    return variable


def _from_fitted_rows(data: Observations, name: str) -> xr.Variable:
    fitted_row = data.spread(np.arange(data.rows.size), -1)
    values = xr.Variable(fitted_row.dims, data.rows.columns[name][fitted_row.values])
    return values if data.rows.size == values.size else values.where(fitted_row >= 0)
