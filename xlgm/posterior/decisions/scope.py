"""What a decision is about: one quantity, at some places, with weights."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, list_some, require_choice
from ...geo.domains import Unlocated
from ...geo.marking import attach_crs
from ...model.places import Places
from ...model.variables import flatten, loaded
from ..maps import as_levels, check_thresholds
from ..query import Query
from ..targets import TargetLayout


def narrowed(layout: TargetLayout, quantity: str | None) -> tuple[TargetLayout, str]:
    """The layout with one quantity alone, by default the family's, and that quantity's name."""
    query = copy.copy(layout.query)
    name = query.outcome.default if quantity is None else quantity
    if name is None and len(query.quantities) > 1:
        raise InputError(f"Say which quantity is meant, with quantity=: {list_some(query.quantities)}.")
    name = next(iter(query.quantities)) if name is None else name
    require_choice("quantity", name, query.quantities)
    query.quantities = {name: query.quantities[name]}
    return replace(layout, query=query), name


def check_probability(probability: Any) -> float:
    if not isinstance(probability, Real) or not 0 < float(probability) < 1:
        raise InputError(f"probability must lie strictly between 0 and 1, as in 0.95, not {probability!r}.")
    return float(probability)


def check_threshold(threshold: Any, name: str, query: Query) -> float:
    if len(levels := as_levels("threshold", threshold)) != 1:
        raise InputError(f"threshold must be one number, not {threshold!r}.")
    check_thresholds(name, query, levels)
    return levels[0]


def slice_labels(layout: TargetLayout) -> dict[str, np.ndarray]:
    """The labels along each dimension beyond the places' own, such as the times. Those dimensions come first."""
    coords = layout.wrap({}).coords
    return {
        dim: coords[dim].values if dim in coords else np.arange(size)
        for dim, size in layout.sizes.items()
        if dim not in layout.places.dims
    }


def row_weights(layout: TargetLayout, home: Places, weights: Any, at: Mapping[str, Any] | None) -> np.ndarray:
    """A weight for each row of the layout: by default its cell's area, or 1 off a grid. Missing is zero."""
    places = layout.places
    if weights is None:
        return flatten(places.domain.areas(), layout.sizes)
    label = f"The weights {weights!r}" if isinstance(weights, str) else "The weights"
    array = _weights_array(places, home, weights)
    if array.dtype.kind not in "fiub":
        raise InputError(f"{label} must be numbers, not {array.dtype}.")
    wanted = {**(at or {}), **slice_labels(layout)}
    for dim in map(str, set(array.dims) - set(places.dims)):
        if dim not in wanted:
            raise InputError(f"{label} vary along {dim!r}, and the map does not. Select or sum along it.")
        try:
            array = array.sel({dim: wanted[dim]})
        except (KeyError, IndexError) as error:
            raise InputError(
                f"{label} must have every {dim} of the map ({list_some(np.atleast_1d(wanted[dim]))}), and have "
                f"{list_some(array[dim].values)}. Choose among those with at=."
            ) from error
    values = flatten(loaded({"weights": array.variable})["weights"], layout.sizes).astype(float)
    if (bad := (values < 0) | np.isinf(values)).any():
        raise InputError(
            f"{label} are negative or infinite in {bad.sum():,} cells ({list_some(np.unique(values[bad]), 3)}). "
            "If that is a missing-value code, make it NaN."
        )
    if (originals := places.domain.originals()) is not None:
        values.reshape(-1, len(originals))[:, originals >= 0] = 0
    return np.nan_to_num(values)


def _weights_array(places: Places, home: Places, weights: Any) -> xr.DataArray:
    if isinstance(weights, str):
        holder = places if places.key(weights) or not places.domain.has_cells else home.on_grid()
        variable = holder.require(weights)
        names = (
            *variable.dims,
            *(holder.grid.coordinate_names if holder is not places and holder.grid else ()),
        )
        coords = {
            name: holder.ds.variables[name]
            for name in names
            if name in holder.ds.variables and set(holder.ds.variables[name].dims) <= set(variable.dims)
        }
        array = xr.DataArray(variable, coords, name=weights)
        if holder is places:
            return array
        array = attach_crs(array, holder.crs)
    elif isinstance(weights, xr.DataArray):
        # Read as any variable is: with its nodata masked, and without a leftover band.
        variable = Places(weights.to_dataset(name="weights"), (), Unlocated()).require("weights")
        array = weights.squeeze([dim for dim in weights.dims if dim not in variable.dims], drop=True)
        array = array.copy(data=variable.data)
    else:
        raise InputError(
            f"weights must be a variable's name or a DataArray, not {weights!r:.80}. "
            "Read a raster with xlgm.open_grid(..., like=..., counts=[...])."
        )
    return places.domain.align(array)
