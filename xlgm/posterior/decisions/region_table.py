"""The table that ``aggregate`` returns."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import describe_rows, warn
from ...model.places import Places
from ..marginals import Sampled

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# The share of the draws' summed distances from their median that one may have, among at least this many.
_MOST_OF_ONE_DRAW, _FEWEST_TO_JUDGE = 0.25, 100


class AggregateOptions(NamedTuple):
    """The arguments of `Posterior.aggregate`."""

    weights: Any
    how: str
    quantity: str | None
    probability: float
    exceedance: Any
    border: str
    target: Any
    at: Mapping[str, Any] | None
    terms: Any
    derived: Any
    draws: int
    seed: int
    progress: bool | None


class RegionDraws(NamedTuple):
    """The draws and the ``columns`` have a row for each region, for one slice of the ``labels`` after another."""

    frame: GeoDataFrame
    labels: Mapping[str, np.ndarray]
    values: np.ndarray
    columns: Mapping[str, np.ndarray]
    unassigned: float = 0.0


def own_regions(places: Places, distinct: bool) -> GeoDataFrame:
    """The Dataset's regions with their columns; if ``distinct``, each polygon once, with those that describe it."""
    from ...geo.writers.geodataframe import to_geopandas

    regions, ds = places.regions, places.ds
    assert regions is not None
    names = [name for name, variable in ds.variables.items() if variable.dims == regions.dims]
    if distinct:
        names = [name for name in names if name == regions.name or regions.is_by_polygon(ds.variables[name])]
    ds = regions.label(ds.drop_vars([name for name in ds.variables if name not in names]))
    return to_geopandas(ds.isel({regions.dim: regions.first_positions}) if distinct else ds)


def tabulated(
    drawn: RegionDraws, name: str, thresholds: Sequence[float], settings: AggregateOptions
) -> tuple[GeoDataFrame, xr.DataArray]:
    """The table, and the draws behind it."""
    frame, labels, values = drawn.frame, drawn.labels, drawn.values
    columns, shape = (
        _statistics(values, settings.probability, thresholds) | dict(drawn.columns),
        (-1, len(frame)),
    )
    table = _table(frame, labels, {key: column.reshape(shape).T.ravel() for key, column in columns.items()})
    table.attrs = {
        "quantity": name,
        "how": settings.how,
        "probability": settings.probability,
        "unassigned": drawn.unassigned,
    }
    draws = values.shape[1]
    _warn_of_heavy_tails(values.reshape(*shape, draws), name)
    by_region = values.reshape(*shape, draws).T.reshape(draws, len(frame), *map(len, labels.values()))
    coords = {"draw": np.arange(draws), "region": frame.index.to_numpy(), **labels}
    return table, xr.DataArray(by_region, coords, list(coords), name)


def _warn_of_heavy_tails(values: np.ndarray, name: str) -> None:
    """``values`` are (slices, regions, draws)."""
    if values.shape[-1] < _FEWEST_TO_JUDGE:
        return
    with np.errstate(invalid="ignore", over="ignore"):
        distances = np.abs(values - np.median(values, axis=-1, keepdims=True))
        ruled = (distances.max(axis=-1) > _MOST_OF_ONE_DRAW * distances.sum(axis=-1)).any(axis=0)
    if ruled.any():
        warn(
            f"The mean and sd of {name!r} rest on a few extreme draws in the regions in {describe_rows(ruled)}, so "
            "they change with the seed. Use the median and the interval."
        )


def _statistics(values: np.ndarray, probability: float, thresholds: Sequence[float]) -> dict[str, np.ndarray]:
    with np.errstate(invalid="ignore", over="ignore"):
        # With Weibull's plotting positions, a further draw falls in the interval with the stated probability.
        levels = [(1 - probability) / 2, 0.5, (1 + probability) / 2]
        lower, median, upper = np.quantile(values, levels, axis=1, method="weibull")
        columns = {"mean": values.mean(axis=1), "sd": values.std(axis=1, ddof=1)}
    columns |= {"lower": lower, "median": median, "upper": upper}
    sample = Sampled(values)
    return columns | {f"exceedance_{level:.12g}": sample.exceedance([level])[0] for level in thresholds}


def _table(frame: GeoDataFrame, labels: Mapping[str, np.ndarray], columns: dict[str, Any]) -> GeoDataFrame:
    """A row for each region and slice, with the region's own columns first and its geometry last."""
    table, geometry = frame.copy(), frame.active_geometry_name
    if labels:
        slices = pd.MultiIndex.from_product(list(labels.values()), names=list(labels)).to_frame(index=False)
        columns = {dim: np.tile(slices[dim].to_numpy(), len(frame)) for dim in labels} | columns
        table = table.iloc[np.repeat(np.arange(len(frame)), len(slices))]
        table = table.reset_index(drop=True) if frame.index.equals(pd.RangeIndex(len(frame))) else table
    # A GeoPackage does not tell letter cases apart.
    taken = {name.casefold() for name in columns}
    for column in [name for name in table.columns if str(name).casefold() in taken]:
        new = f"{column}_region"
        while new in table.columns:
            new += "_"
        warn(f"The regions have a column {column!r}, as the result does. Theirs is kept as {new!r}.")
        table = table.rename(columns={column: new})
    table = table.assign(**columns)
    return table[[*(name for name in table.columns if name != geometry), geometry]]
