"""``variogram``: the semivariance of the residuals, beside that of data simulated from the fit."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial.distance import pdist

from ...errors import InputError
from ...linalg.dense import distinct_rows
from ...parallel import single_threaded_blas
from ...solvers.interface import PseudoObservations
from ..arguments import check_count
from ..by_response import merged
from ..fitted import Fitted
from .scope import require_direct
from .simulated_residuals import Residuals, sample_rows, spread_of_thetas
from .subsample import Subsample, has_besag, times_of

_MOST_ROWS = 1500
_THETAS, _SIMULATIONS_A_THETA = 10, 40
_FEWEST_PAIRS = 30
# Consecutive distances that differ by this factor lie within clusters and between them.
_GAP = 3.0


class _VariogramPairs(NamedTuple):
    """In order of distance."""

    first: np.ndarray
    second: np.ndarray
    distance: np.ndarray


def variogram(fitted: Fitted, bins: int, max_distance: Any, seed: int) -> xr.Dataset:
    bins, rng = check_count("bins", bins), np.random.default_rng(check_count("seed", seed, 0))
    is_number = isinstance(max_distance, Real) and not isinstance(max_distance, bool)
    if max_distance is not None and not (is_number and float(max_distance) > 0):
        raise InputError(f"max_distance must be a positive number, not {max_distance!r}.")
    if fitted.blocks:
        names = [block.predictors[0].prefix[:-1].replace(".", "_") for block in fitted.blocks]
        results = [variogram(block, bins, max_distance, seed) for block in fitted.blocks]
        return merged(dict(zip(names, results)), prefix=True)
    index = sample_rows(fitted, _MOST_ROWS, rng)
    samples = [Subsample.of(fitted, part, output, index) for part, output in fitted.outputs]
    for sample in samples:
        if has_besag(sample.predictor.components):
            require_direct(sample.part, "variogram() of a Besag field")
    pairs = _pairs(samples, None if max_distance is None else float(max_distance))
    ends = _ends_of_lags(pairs.distance, bins, len(index))
    starts = np.r_[0, ends[:-1]]
    with single_threaded_blas():
        residuals = (_residuals(fitted, sample, rng) for sample in samples)
        values = np.array([_semivariances(columns, pairs, ends) for columns in residuals])
    lower, median, upper = np.quantile(values[..., 1:], [0.025, 0.5, 0.975], axis=-1)
    curves = {"semivariance": values[..., 0], "lower": lower, "median": median, "upper": upper}
    units = _units(fitted.crs)
    result = xr.Dataset(
        {"pairs": ("lag", ends - starts)}
        | {name: (("parameter", "lag"), curve) for name, curve in curves.items()},
        {
            "lag": ("lag", np.add.reduceat(pairs.distance, starts) / (ends - starts), units),
            "shortest": ("lag", pairs.distance[starts], units),
            "longest": ("lag", pairs.distance[ends - 1], units),
        },
        {"observations": len(index)},
    )
    if not fitted.outcome.rows_are_estimates:
        return result.isel(parameter=0)
    names = [sample.predictor.prefix.removesuffix(".") for sample in samples]
    in_order = [name for name in fitted.outcome.quantities if name in names]
    return result.assign_coords(parameter=names).sel(parameter=in_order)


def _units(crs: Any) -> dict[str, str]:
    return {} if crs is None else {"units": "km" if crs.is_geographic else crs.axis_info[0].unit_name}


def _pairs(samples: list[Subsample], max_distance: float | None) -> _VariogramPairs:
    """If a spatial component changes over time, only rows of one time are paired."""
    rows = samples[0].rows
    components = [component for sample in samples for component in sample.predictor.components]
    time = distinct_rows(times_of(components, rows))[1]
    (first, second), distance = np.triu_indices(rows.size, 1), pdist(rows.points)
    usable = np.flatnonzero(time[first] == time[second])
    if not distance[usable].any():
        raise InputError("variogram() needs observations at two places or more, at one time.")
    usable = usable[np.argsort(distance[usable])]
    ordered = distance[usable]
    if max_distance is None:
        max_distance = max(ordered[-1] / 2, ordered[ordered > 0][0])
    # The margin keeps a grid's pairs together, whose equal distances differ by rounding.
    if not len(usable := usable[ordered <= max_distance * (1 + 1e-9)]):
        raise InputError(
            f"No two observations lie within max_distance={max_distance:g}. The closest are {ordered[0]:.3g} apart."
        )
    return _VariogramPairs(first[usable], second[usable], distance[usable])


def _ends_of_lags(distance: np.ndarray, bins: int, rows: int) -> np.ndarray:
    """Where each lag ends among the sorted distances. Equal distances are never split.

    The numbers of pairs grow geometrically, so the lags are narrow wherever the layout has short distances.
    """
    cuts = np.r_[np.flatnonzero(np.diff(distance) > 1e-6 * distance[1:]) + 1, len(distance)]
    if len(cuts) <= bins:
        return cuts
    gaps = cuts[:-1][distance[cuts[:-1]] > _GAP * distance[cuts[:-1] - 1]]
    gaps = gaps[(gaps >= _FEWEST_PAIRS) | (distance[gaps - 1] == 0)]
    ends, start = [], 0
    fewest = max(_FEWEST_PAIRS, rows / 4)
    for remaining in range(bins, 1, -1):
        size = _first_of_series(len(distance) - start, remaining, fewest)
        # A lag ends at a gap that it would cross or nearly reach, and leaves a distance for each later lag.
        ahead = gaps[(gaps > start) & ((gaps < start + 1.5 * size) | (distance[gaps - 1] == 0))]
        cut = np.searchsorted(cuts, ahead[0] if len(ahead) else start + size)
        start, fewest = int(cuts[min(cut, len(cuts) - remaining)]), size
        ends.append(start)
    return np.array([*ends, len(distance)])


def _first_of_series(total: int, terms: int, previous: float) -> float:
    """The first of a geometric series that follows on from ``previous``, and has the sum ``total``."""
    ratios = np.geomspace(1, max(total / previous, 1) ** (1 / terms), 200)
    sums = previous * (ratios[:, None] ** np.arange(1, terms + 1)).sum(axis=1)
    return math.ceil(min(previous * np.interp(total, sums, ratios), total / terms))


def _residuals(fitted: Fitted, sample: Subsample, rng: np.random.Generator) -> np.ndarray:
    """The observed residuals in the first column, and the simulated ones after it."""
    thetas = spread_of_thetas(sample.part, _THETAS)
    residuals = Residuals.of(fitted, sample, thetas, _SIMULATIONS_A_THETA, rng)
    simulated, matrix = residuals.simulated, sample.predictor.design.fitted.matrix
    if sample.has_all_rows and np.ptp(matrix, axis=0).any():
        # Estimating the coefficients took some variation out of the data, so it must out of the simulations.
        theta, zeros = thetas[_THETAS // 2], np.zeros((1, sample.rows.size))
        prior = sample.solver(sample.predictor.components, theta, free_coefficients=True).at(theta)
        conditional = prior.condition(
            PseudoObservations(prior.mean, zeros, residuals.noise_precision()[None, None])
        )
        changes = [
            conditional.with_slope(prior.mean + column, zeros).coefficients()[0]
            for column in (simulated - simulated.mean(axis=1, keepdims=True)).T
        ]
        simulated = simulated - matrix @ (changes - sample.predictor.coefficients.mean).T
    return np.column_stack([residuals.observed, simulated])


def _semivariances(residuals: np.ndarray, pairs: _VariogramPairs, ends: np.ndarray) -> np.ndarray:
    """Half the mean squared difference, as (lags, columns), without an array of pairs by columns."""
    residuals, size, values = residuals - residuals.mean(axis=0), len(residuals), []
    for start, end in zip([0, *ends[:-1]], ends):
        first, second = pairs.first[start:end], pairs.second[start:end]
        adjacency = sparse.csr_array((np.ones(end - start), (first, second)), (size, size))
        squares = np.bincount(np.r_[first, second], minlength=size) @ np.square(residuals)
        products = (residuals * (adjacency @ residuals)).sum(axis=0)
        values.append(np.maximum(squares / 2 - products, 0) / (end - start))
    return np.array(values)
