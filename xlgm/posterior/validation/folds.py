"""Assigning observations to folds: by a variable's labels, at random, or in spatial blocks."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from ...errors import InputError, describe_rows, list_some, warn
from ...geo.distortion import describe_scales, distortion_over, is_distorted
from ...linalg.dense import distinct_rows
from ...model.blocks.observations import Observations
from ...model.levels import codes_of, distinct_levels, is_missing
from ...model.variables import clean_column, loaded
from ...solvers.terms.field import local_axes
from ..arguments import check_count

MOST_FOLDS = 2_000


def assign_folds(
    data: Observations, folds: Any, blocks: Any, rng: np.random.Generator, fewest: int = 2
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's fold, counted from 0, and the folds' labels, of which a variable must have the ``fewest``."""
    if not isinstance(blocks, bool) and not (isinstance(blocks, Real) and 0 < float(blocks) < math.inf):
        raise InputError(f"blocks must be True, False or a positive distance, not {blocks!r}.")
    if isinstance(folds, str | xr.DataArray):
        if blocks:
            raise InputError("blocks= needs a number of folds, as in cross_validate(5, blocks=True).")
        codes, labels = _by_labels(data, folds, fewest)
    elif isinstance(folds, Integral):
        codes, labels = _by_number(data, check_count("folds", folds, 2), blocks, rng), np.arange(int(folds))
    else:
        raise InputError(
            f"folds must be a number, a variable's name or a DataArray of labels, not {folds!r:.80}."
        )
    if len(labels) > MOST_FOLDS:
        raise InputError(
            f"That makes {len(labels):,} folds, each a fit of its own, and the limit is {MOST_FOLDS:,}. Use fewer, "
            "or loo(), which needs no refits."
        )
    return codes, labels


def _by_labels(data: Observations, folds: str | xr.DataArray, fewest: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(folds, str):
        name, variable = folds, data.places.require(folds)
    else:
        name, variable = str(folds.name or "folds"), folds.variable
        for dim in set(folds.indexes) & set(data.places.ds.indexes):
            if not folds.indexes[dim].equals(data.places.ds.indexes[dim]):
                raise InputError(f"The folds' coordinate {dim!r} is not the data's. Reindex it to match.")
    if any(data.sizes.get(str(dim)) != size for dim, size in variable.sizes.items()):
        raise InputError(
            f"{name!r} lies on {dict(variable.sizes)}, and the response on {dict(data.sizes)}, so it cannot say "
            "which fold an observation is in."
        )
    values = clean_column(name, data.at_rows(loaded({name: variable})[name]), labels=True)
    if (gaps := is_missing(values)).any():
        raise InputError(
            f"The fold {name!r} is missing in {describe_rows(gaps, data.index)}. Give each a label."
        )
    levels = distinct_levels(values)
    if len(levels) < fewest:
        raise InputError(f"{name!r} has only the value {list_some(levels)}, and two folds are needed.")
    codes = codes_of(values, levels)
    return codes, values[np.unique(codes, return_index=True)[1]]


def _by_number(data: Observations, count: int, blocks: Any, rng: np.random.Generator) -> np.ndarray:
    units, what = np.arange(data.rows.size), "observations"
    if blocks:
        if data.rows.x is None or data.rows.y is None or not np.isfinite(points := data.rows.points).all():
            raise InputError(
                "blocks= needs every observation's coordinates. Use random folds, or a variable."
            )
        measured = None if blocks is True else distortion_over(data.rows.x, data.rows.y, data.rows.crs)
        if measured and is_distorted(measured.distance_scales):
            sides = describe_scales(1 / measured.distance_scales)
            warn(f"On the ground, the blocks' sides are {sides} {blocks:g}. {measured.advice}")
        plane = points @ local_axes(points).T
        corners = plane if blocks is True else np.floor((plane - plane.min(axis=0)) / blocks)
        first, units = distinct_rows(corners)
        what = "places" if blocks is True else f"blocks of side {blocks:g} with observations"
    if (available := int(units.max()) + 1) < count:
        raise InputError(f"There are {count:,} folds, and only {available:,} {what}. Ask for fewer folds.")
    if blocks is True:
        return _regions(plane[first], count)[units]
    return (rng.permutation(available) % count)[units]


def _regions(places: np.ndarray, count: int) -> np.ndarray:
    """Compact regions with equal numbers of places, by cutting across the longer side again and again."""
    codes, half = np.zeros(len(places), int), count // 2
    if count > 1:
        order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
        first, second = np.split(order, [len(order) * half // count])
        codes[first] = _regions(places[first], half)
        codes[second] = half + _regions(places[second], count - half)
    return codes
