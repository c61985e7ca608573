"""Frequency weights: how many times each row counts."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...errors import InputError, describe_rows, list_some, warn
from ..families import Complaints
from ..families.point_process import EventsAndAreas
from ..regions import refuse_rasters_of_rows
from ..variables import as_numbers, clean_column, loaded
from .block import Block
from .checks import keep_some
from .observations import LOG_EFFORT

# Fractional weights whose mean is further from 1 than this factor look like sampling weights.
_NEAR_ONE = 1.25


def weighted(block: Block, name: str, missing: str) -> Block:
    """The block with each row's log likelihood multiplied by the variable ``name``. Rows of weight 0 are left out."""
    if not isinstance(name, str):
        raise InputError(f"weights= takes the name of a variable in the Dataset, not {type(name).__name__}.")
    refuse_rasters_of_rows(block.data.places, [name])
    data, variable = block.data, block.data.places.require(name)
    assert data.responses is not None
    if extra := [dim for dim in variable.dims if dim not in data.sizes]:
        raise InputError(f"The weights {name!r} vary along {list_some(extra)}, and the observations do not.")
    column = clean_column(name, data.at_rows(loaded({name: variable})[name]))
    if column.dtype.kind not in "fiub":
        raise InputError(
            f"The weights {name!r} must be numbers, but hold {list_some(np.unique(column.astype(str)), 3)}."
        )
    # The pieces of a point pattern's window are no elements of the data, and count once.
    is_element = data.index >= 0
    weight = np.where(is_element, as_numbers(name, column), 1.0)

    complaints, absent = Complaints(name, name, data.index), np.isnan(weight)
    complaints.refuse(
        weight < 0,
        weight,
        f"The weight {name!r} is negative",
        "If that is a missing-value code, make it NaN.",
    )
    complaints.refuse(np.isinf(weight), weight, f"The weight {name!r} is infinite")
    if absent.any() and missing == "raise":
        raise InputError(
            f"The weight {name!r} is missing in {describe_rows(absent, data.index)}. Supply the values, or pass "
            "missing='drop' to leave those observations out."
        )
    nothing = f"The weight {name!r} is zero or missing in every row, so there is nothing to fit."
    if not len(counted := weight[is_element & (weight > 0)]):
        raise InputError(nothing)
    _warn_of_sampling_weights(name, counted)

    if (
        isinstance(block.family, EventsAndAreas)
        and (efforts := data.rows.columns.get(LOG_EFFORT)) is not None
    ):
        known = np.isfinite(efforts) & (weight > 0)
        mean = float(np.average(efforts[known], weights=weight[known])) if known.any() else 0.0
        block = replace(block, family=replace(block.family, log_effort=mean))
    responses = replace(data.responses, weight=None if (counted == 1).all() else weight)
    data = keep_some(replace(data, responses=responses), ~absent, "missing weight", nothing)
    return replace(block, data=keep_some(data, weight[~absent] > 0, "zero weight", nothing))


def _warn_of_sampling_weights(name: str, weight: np.ndarray) -> None:
    mean = float(weight.mean())
    if (
        np.abs(weight / np.maximum(np.round(weight), 1) - 1).max() > 1e-9
        and not 1 / _NEAR_ONE < mean < _NEAR_ONE
    ):
        warn(
            f"The weights {name!r} are fractional, with a mean of {mean:.3g}. They are frequencies and are not "
            f"rescaled, so the {len(weight):,} rows count as {weight.sum():,.4g} observations, and intervals are "
            f"{'narrower' if mean > 1 else 'wider'} to match. If they are sampling weights, divide them by their mean."
        )
