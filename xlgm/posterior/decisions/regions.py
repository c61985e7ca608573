"""``aggregate``: weighted means and totals over polygons, draw by draw."""

from __future__ import annotations

import os
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import sparse

from ...errors import InputError, describe_rows, require_choice, warn
from ...geo.crs import transform
from ...geo.domains import Raster
from ...geo.polygons import as_frame, read_regions
from ...parallel import require_memory
from ..arguments import as_levels, check_count, check_probability
from ..draws import DrawBatch, JointDraws
from ..estimand import Request
from ..fitted import Fitted
from ..quantities import Quantity
from ..targets import TargetLayout, read_target
from . import distorted_areas
from .averaging import NoiseTerms, average, split_noise
from .fitted_polygons import draw_fitted_polygons, draw_through_fitted_polygons, overlay_of_whole_fit
from .overlay import SLIVER, Overlay, rows_chosen_by
from .region_table import AggregateOptions, RegionDraws, own_regions, tabulated
from .weights import is_raster, row_weights

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# Shares below this are put down to rounding.
_ROUNDING = 1e-6


def _weighted_sums(
    quantity: Quantity, matrix: Any, noise: Mapping[int, NoiseTerms], batch: DrawBatch
) -> np.ndarray:
    return matrix @ average(quantity, noise, batch)


def aggregate(fitted: Fitted, regions: Any, settings: AggregateOptions) -> tuple[GeoDataFrame, xr.DataArray]:
    """The table, and the draws behind it."""
    require_choice("how", settings.how, ("mean", "total"))
    require_choice("border", settings.border, ("area", "full"))
    probability, draws = (
        check_probability("probability", settings.probability),
        check_count("draws", settings.draws, 2),
    )
    settings, asked = settings._replace(probability=probability, draws=draws), settings.quantity
    are_own = isinstance(regions, str) and regions == "regions"
    fitted, settings = _for_one_response(fitted, settings, are_own)
    settings = _with_default_weights(fitted, settings)
    frame, target = _polygons_of(fitted, regions), settings.target
    at_cells, overlay = fitted.observations.rows.cells is not None, None
    with_nuggets = at_cells and target is None and settings.terms is None
    if with_nuggets and not are_own:
        overlay = None if settings.at else overlay_of_whole_fit(fitted, frame)
        with_nuggets = overlay is not None
    if target is None and fitted.places.in_regions and (with_nuggets or not at_cells):
        target = "regions"
    request = Request(settings.terms, settings.derived, noisy=True)
    layout, name = read_target(fitted, target, request, None if with_nuggets else settings.at).narrowed(
        settings.quantity
    )
    thresholds = as_levels("exceedance", settings.exceedance, optional=True)
    if settings.how == "mean":
        layout.estimand.check_thresholds(name, thresholds)
    if overlay is not None:
        drawn = draw_through_fitted_polygons(fitted, layout, name, settings, frame, overlay)
    elif with_nuggets:
        drawn = draw_fitted_polygons(fitted, layout, name, settings)
    else:
        drawn = (_of_regions if layout.places.in_regions else _of_cells)(
            fitted, layout, name, frame, settings
        )
    return tabulated(drawn, asked or name, thresholds, settings)


def _for_one_response(
    fitted: Fitted, settings: AggregateOptions, are_own: bool
) -> tuple[Fitted, AggregateOptions]:
    """A quantity of one response needs only that response's variables, and has its polygons and its population."""
    if (owner := fitted.outcome.owner_of(settings.quantity)) is None:
        return fitted, settings
    response, places = fitted.responses[owner[0]], fitted.places
    is_areal = response.places.in_regions and (are_own or response.observations.rows.cells is None)
    has_population = response.places.grid is not None and response.outcome.default_weights
    if is_areal or (has_population and settings.weights is None):
        return response, settings._replace(quantity=owner[1])
    if settings.target is None and places.grid is not None:
        settings = settings._replace(target=places.ds)
    if are_own and response.places.regions is None:
        return fitted, settings
    return response, settings._replace(quantity=owner[1])


def _polygons_of(fitted: Fitted, regions: Any) -> GeoDataFrame:
    """Those given; or the Dataset's own, merged by a column if it is named."""
    places = fitted.places
    if not isinstance(regions, str) or os.path.exists(regions):
        return as_frame(regions)
    if places.regions is None:
        if regions == "regions":
            raise InputError(
                "aggregate('regions') needs a Dataset with regions. Pass the polygons, or use add_regions."
            )
        return as_frame(regions)
    own = own_regions(places, distinct=True)
    if regions == "regions":
        return own
    column = next((name for name in (regions, regions + places.regions.suffix) if name in own), None)
    return (
        as_frame(regions)
        if column is None
        else own[[column, own.active_geometry_name]].dissolve(column).reset_index()
    )


def _with_default_weights(fitted: Fitted, settings: AggregateOptions) -> AggregateOptions:
    """The fit's population; or for rates on regions, the variable that they are per unit of."""
    if settings.weights is not None or not fitted.places.in_regions:
        return settings
    size = fitted.outcome.counted_out_of
    if fitted.observations.rows.cells is None:
        is_own = settings.target is None or (
            isinstance(settings.target, str) and settings.target == "regions"
        )
        return settings._replace(weights=size if is_own else None)
    if size and settings.how == "total":
        weights = repr(fitted.outcome.default_weights or "area")
        warn(
            f"The fit's quantity is per unit of {size!r}, and these totals multiply it by {weights}, so they are "
            "not the expected counts. Give weights= to say what is meant."
        )
    return settings._replace(weights=fitted.outcome.default_weights)


def _of_regions(
    fitted: Fitted, layout: TargetLayout, name: str, frame: GeoDataFrame, settings: AggregateOptions
) -> RegionDraws:
    """From values that lie on regions. Each gives its weight to the polygons by the share of its area in them."""
    regions = layout.places.regions
    assert regions is not None
    overlay, chosen = Overlay.of(frame, regions), rows_chosen_by(settings.at, fitted, layout)
    weights = row_weights(layout, fitted.places, settings.weights, settings.at).reshape(chosen.shape) * chosen
    matrix, labels = overlay.sums(fitted, layout, weights)
    if (
        settings.how == "total"
        and is_raster(layout.places, settings.weights)
        and overlay.counts_a_polygon_twice(matrix)
    ):
        raise InputError(
            "A polygon has several rows here, and each would get all its people from the raster. Choose among the "
            "rows with at=, or give weights= a column of the regions."
        )
    (values, weight), total = _draw_regions(fitted, layout, name, matrix, settings), matrix.sum(axis=1)
    predicted = np.divide(weight, total, out=np.full(len(total), np.nan), where=total > 0).clip(max=1)
    covered, shape = overlay.covered.clip(max=1), (-1, len(frame))
    broken = (weight > 0) & ~np.isfinite(values).all(axis=1)
    _warn_of_gaps(
        covered, predicted.reshape(shape), broken.reshape(shape), name, settings.how, "the fitted regions"
    )
    columns = {
        "weight": weight,
        "share_predicted": predicted,
        "share_on_grid": np.resize(covered, len(weight)),
    }
    unassigned = 1 - overlay.shares.sum(axis=0).clip(max=1)[regions.place]
    return RegionDraws(
        frame, labels, values, columns, float(weights.sum(axis=0) @ unassigned / (weights.sum() or 1.0))
    )


def _of_cells(
    fitted: Fitted, layout: TargetLayout, name: str, frame: GeoDataFrame, settings: AggregateOptions
) -> RegionDraws:
    grid, draws = layout.places.domain.require_cells("aggregate"), settings.draws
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

    columns = {"weight": weight, "share_predicted": predicted, "share_on_grid": np.tile(on_grid, shape[0])}
    return RegionDraws(frame, labels, values, columns, unassigned)


def _draw_regions(
    fitted: Fitted, layout: TargetLayout, name: str, matrix: sparse.csr_array, settings: AggregateOptions
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of a matrix of weights: its draws, and its weight on cells that have a prediction."""
    valid, draws = layout.valid_rows(), int(settings.draws)
    matrix = matrix[:, np.flatnonzero(valid.mask)]
    matrix.eliminate_zeros()
    weight, values = matrix.sum(axis=1), np.full((matrix.shape[0], draws), np.nan)
    if (usable := weight > 0).any():
        estimand, noise = split_noise(fitted, layout, valid.targets)
        sums = partial(_weighted_sums, estimand.quantities[name], matrix[np.flatnonzero(usable)], noise)
        job = JointDraws(estimand, valid.targets, sums)
        values[usable] = job.run(fitted, draws, settings.seed, settings.progress)
        values[usable] /= weight[usable, None] if settings.how == "mean" else 1.0
    return values, weight


def _shares_on_grid(shapes: np.ndarray, fractions: sparse.csr_array, grid: Raster) -> np.ndarray:
    shares = grid.shares_on_grid(shapes, fractions)
    if (twice := shares > 1 + SLIVER).any():
        warn(
            f"The grid's cells overlap in the regions in {describe_rows(twice)}, where their areas add up to as "
            f"much as {shares.max():.0%} of the region's. Each cell that has a prediction counts in full."
        )
    return shares.clip(0, 1)


def _covered(shapes: np.ndarray, fractions: sparse.csr_array, grid: Raster) -> np.ndarray:
    """The fraction of each cell that lies in any region."""
    import shapely

    covered = fractions.sum(axis=0)
    if covered.max() > 1 + SLIVER:
        covered = grid.fractions(np.array([shapely.union_all(shapes)])).sum(axis=0)
    return np.minimum(covered, 1)


def _unassigned(weights: np.ndarray, covered: np.ndarray, given: bool) -> float:
    """The share of the grid's weight that no region gets."""
    left, total = weights * (1 - covered), weights.sum() or 1.0
    share, at_border = float(left.sum() / total), left[covered > 0].sum() / total
    # Where much weight lies beyond the regions, the rest of a border cell belongs to places outside them.
    if given and at_border > max(SLIVER, share / 2):
        warn(
            f"{share:.1%} of the weight goes to no region, mostly from cells that the regions cover in part. "
            "If that weight belongs to them, as on a coast, pass border='full'."
        )
    return share


def _warn_of_gaps(
    on_grid: np.ndarray,
    predicted: np.ndarray,
    broken: np.ndarray,
    name: str,
    how: str,
    cells: str = "the grid",
) -> None:
    """``predicted`` and ``broken`` are (slices, regions)."""
    effect = "Their totals leave that out" if how == "total" else "Their means are of the rest"
    if (off := on_grid == 0).any():
        hint = " Check their CRS." if off.all() else ""
        warn(f"The regions in {describe_rows(off)} lie off {cells}, so their figures are NaN.{hint}")
    if (partly := ~off & (on_grid < 1 - SLIVER)).any():
        warn(
            f"The regions in {describe_rows(partly)} have up to {1 - on_grid[partly].min():.0%} of their area "
            f"off {cells}. {effect}; see the column share_on_grid."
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
