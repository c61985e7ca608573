"""``aggregate``: weighted means and totals over polygons, draw by draw."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ...errors import describe_rows, require_choice, warn
from ...geo.crs import transform
from ...geo.domains import Raster
from ...geo.polygons import as_frame, read_regions
from ...parallel import require_memory
from ..arguments import as_levels, check_count, check_probability
from ..draws import DrawBatch, JointDraws
from ..fitted import Fitted
from ..marginals import Sampled
from ..quantities import Quantity
from ..targets import TargetLayout
from . import distorted_areas
from .averaging import NoiseTerms, split_noise
from .weights import row_weights

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# Shares below these are put down to rounding, and to boundaries that were digitised separately.
_ROUNDING = 1e-6
_SLIVER = 0.01


class AggregateOptions(NamedTuple):
    """The arguments of `Posterior.aggregate` that the layout does not hold."""

    weights: Any
    how: str
    quantity: str | None
    probability: float
    exceedance: Any
    border: str
    at: Mapping[str, Any] | None
    draws: int
    seed: int
    progress: bool | None


def _weighted_sums(quantity: Quantity, matrix: Any, noise: NoiseTerms | None, batch: DrawBatch) -> np.ndarray:
    return matrix @ (noise.average(quantity, batch) if noise else quantity(batch.predictors, batch.theta))


def aggregate(
    fitted: Fitted, layout: TargetLayout, regions: Any, settings: AggregateOptions
) -> tuple[GeoDataFrame, xr.DataArray]:
    """The table, and the draws behind it."""
    require_choice("how", settings.how, ("mean", "total"))
    require_choice("border", settings.border, ("area", "full"))
    probability = check_probability("probability", settings.probability)
    draws = check_count("draws", settings.draws, 2)
    layout, name = layout.narrowed(settings.quantity)
    thresholds = as_levels("exceedance", settings.exceedance, optional=True)
    if settings.how == "mean":
        layout.estimand.check_thresholds(name, thresholds)
    grid, frame = layout.places.domain.require_cells("aggregate"), as_frame(regions)
    shapes = read_regions(frame, grid.crs).geometry.to_numpy()
    weights = row_weights(layout, fitted.places, settings.weights, settings.at).reshape(-1, grid.size)
    if settings.how == "total" and settings.weights is None and fitted.outcome.is_per_area(name):
        # An intensity is per unit of area in the fit's CRS, whichever the target has.
        weights = np.broadcast_to(grid.cell_areas_in(fitted.places.crs).ravel(), weights.shape)
    job = f"{draws:,} draws of {len(frame):,} regions"
    require_memory(32.0 * len(frame) * len(weights) * draws, job, "Lower draws=.")
    fractions = grid.fractions(shapes)
    on_grid, covered = _shares_on_grid(shapes, fractions, grid), _covered(shapes, fractions, grid)
    if settings.border == "full":
        fractions = (fractions * (1 / np.where(covered > 0, covered, 1.0))).tocsr()
        covered = 1.0 * (covered > 0)
    unassigned = _unassigned(weights.sum(axis=0), covered, settings.weights is not None)

    # A row for each slice and region, and a column for each row of the layout.
    matrix = sparse.block_diag([fractions * of_slice for of_slice in weights], format="csr")
    (values, weight), total = _draw_regions(fitted, layout, name, matrix, settings), matrix.sum(axis=1)
    predicted = np.divide(weight, total, out=np.full(len(total), np.nan), where=total > 0).clip(max=1)
    shape, labels = (len(weights), len(frame)), layout.slice_labels()
    broken = (weight > 0) & ~np.isfinite(values).all(axis=1)
    _warn_of_gaps(on_grid, predicted.reshape(shape), broken.reshape(shape), name, settings.how)
    _warn_of_distortion(fitted, grid, shapes, fractions, name, settings)

    columns = _statistics(values, probability, thresholds)
    columns |= {"weight": weight, "share_predicted": predicted, "share_on_grid": np.tile(on_grid, shape[0])}
    table = _table(frame, labels, {key: column.reshape(shape).T.ravel() for key, column in columns.items()})
    table.attrs = {
        "quantity": name,
        "how": settings.how,
        "probability": probability,
        "unassigned": unassigned,
    }
    by_region = values.reshape(*shape, draws).T.reshape(draws, len(frame), *map(len, labels.values()))
    coords = {"draw": np.arange(draws), "region": frame.index.to_numpy(), **labels}
    return table, xr.DataArray(by_region, coords, list(coords), name)


def _draw_regions(
    fitted: Fitted, layout: TargetLayout, name: str, matrix: sparse.csr_array, settings: AggregateOptions
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a matrix of weights: its draws, and its weight on cells that have a prediction."""
    valid, draws = layout.valid_rows(), int(settings.draws)
    matrix = matrix[:, np.flatnonzero(valid.mask)]
    matrix.eliminate_zeros()
    weight, values = matrix.sum(axis=1), np.full((matrix.shape[0], draws), np.nan)
    if (usable := weight > 0).any():
        estimand, noise = split_noise(fitted, layout, valid.targets[0].features)
        sums = partial(_weighted_sums, estimand.quantities[name], matrix[np.flatnonzero(usable)], noise)
        job = JointDraws(estimand, valid.targets, sums)
        values[usable] = job.run(fitted, draws, settings.seed, settings.progress)
        values[usable] /= weight[usable, None] if settings.how == "mean" else 1.0
    return values, weight


def _shares_on_grid(shapes: np.ndarray, fractions: sparse.csr_array, grid: Raster) -> np.ndarray:
    shares = grid.shares_on_grid(shapes, fractions)
    if (twice := shares > 1 + _SLIVER).any():
        warn(
            f"The grid's cells overlap in the regions in {describe_rows(twice)}, where their areas add up to as "
            f"much as {shares.max():.0%} of the region's. Each cell that has a prediction counts in full."
        )
    return shares.clip(0, 1)


def _covered(shapes: np.ndarray, fractions: sparse.csr_array, grid: Raster) -> np.ndarray:
    """The fraction of each cell that lies in any region."""
    import shapely

    covered = fractions.sum(axis=0)
    if covered.max() > 1 + _SLIVER:
        covered = grid.fractions(np.array([shapely.union_all(shapes)])).sum(axis=0)
    return np.minimum(covered, 1)


def _unassigned(weights: np.ndarray, covered: np.ndarray, given: bool) -> float:
    """The share of the grid's weight that no region gets."""
    left, total = weights * (1 - covered), weights.sum() or 1.0
    share, at_border = float(left.sum() / total), left[covered > 0].sum() / total
    # Where much weight lies beyond the regions, the rest of a border cell belongs to places outside them.
    if given and at_border > max(_SLIVER, share / 2):
        warn(
            f"{share:.1%} of the weight goes to no region, mostly from cells that the regions cover in part. "
            "If that weight belongs to them, as on a coast, pass border='full'."
        )
    return share


def _warn_of_gaps(
    on_grid: np.ndarray, predicted: np.ndarray, broken: np.ndarray, name: str, how: str
) -> None:
    """``predicted`` and ``broken`` are (slices, regions)."""
    effect = "Their totals leave that out" if how == "total" else "Their means are of the rest"
    if (off := on_grid == 0).any():
        hint = " Check their CRS." if off.all() else ""
        warn(f"The regions in {describe_rows(off)} lie off the grid, so their figures are NaN.{hint}")
    if (partly := ~off & (on_grid < 1 - _SLIVER)).any():
        warn(
            f"The regions in {describe_rows(partly)} have up to {1 - on_grid[partly].min():.0%} of their area "
            f"off the grid. {effect}; see the column share_on_grid."
        )
    if (empty := ~off & np.isnan(predicted).any(axis=0)).any():
        warn(f"The regions in {describe_rows(empty)} have no weight, so their figures are NaN.")
    if (unknown := (predicted == 0).max(axis=0)).any():
        warn(
            f"The regions in {describe_rows(unknown)} have all their weight on cells with no prediction, so "
            "their figures are NaN. Fill the covariates there."
        )
    if (gaps := (predicted > 0) & (predicted < 1 - _ROUNDING)).any():
        warn(
            f"The regions in {describe_rows(gaps.max(axis=0))} have up to {100 - 100 * predicted[gaps].min():.2g}% "
            f"of their weight on cells with no prediction. {effect}; see the column share_predicted, or fill "
            "the covariates there."
        )
    if broken.any():
        warn(f"{name!r} is not finite in some draws of the regions in {describe_rows(broken.max(axis=0))}.")


def _warn_of_distortion(
    fitted: Fitted,
    grid: Raster,
    shapes: np.ndarray,
    fractions: sparse.csr_array,
    name: str,
    settings: AggregateOptions,
) -> None:
    cells, fitted_crs = fractions.indices, fitted.places.crs
    by_area, total = settings.weights is None, settings.how == "total"
    if fitted.outcome.is_per_area(name):
        if by_area and total:
            return  # the distortion cancels
        x, y = transform(*distorted_areas.representative_cells(grid, cells), grid.crs, fitted_crs)
        if distorted_areas.warn_of_intensity(x, y, fitted_crs):
            return
    if by_area and total:
        distorted_areas.warn_of_totals(grid, cells)
    elif by_area:
        distorted_areas.warn_of_means(grid, shapes, fractions)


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
