"""``aggregate`` after a fit at the cells: sums over the fitted polygons' cells, with each polygon's own nugget."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import sparse

from ...errors import InputError, describe_rows, suggest, warn
from ...model.blocks.observations import Observations
from ...model.cells import Cells
from ...model.components import Nugget
from ...model.conform import conformed
from ...model.links import Link
from ...model.variables import Rows
from ...solvers import batched
from ...solvers.interface import View
from ...solvers.predictive import TargetFeatures
from ..draws import DrawBatch, JointDraws
from ..estimand import FITTED_ROW, Estimand
from ..fitted import Fitted
from ..outcomes.polygons import PolygonOutcome
from ..polygon_targets import all_polygons, read_again
from ..quantities import Quantity
from ..tangent import link_slope, polygon_predictor
from ..targets import TargetLayout
from .overlay import Overlay
from .region_table import AggregateOptions, RegionDraws, own_regions
from .weights import weights_array

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_GIVEN_WEIGHTS = "weights of the cells"
_NEWTON_STEPS = 4


@dataclass(frozen=True, eq=False)
class _Sums:
    """Reduces draws at the cells of ``fitted``, followed by those of ``reported`` if they are others."""

    link: Link
    quantity: Quantity
    fitted: Cells
    reported: Cells | None
    #: For each polygon of ``reported``, its position among the fitted ones.
    positions: np.ndarray
    #: The polygons' nuggets, and the ``remainder`` of their tangent.
    noise: TargetFeatures
    remainder: str
    #: The weights of the reported cells in each sum.
    matrix: sparse.csr_array

    def _own_effects(self, batch: DrawBatch, predictor: np.ndarray) -> np.ndarray:
        """Draws of the nuggets, and what conditions them and the remainder on each polygon's observation.

        The remainder needs no draw of its own, since the ``predictor`` that the cells give already holds it.
        """
        predictive, names = batch.predictives[0][batch.points[0, 0]], frozenset(self.noise.features)
        views = [View(0, names), View(0, names - {self.remainder})]
        variance, of_nuggets = batched.diagonal(predictive.shared_residuals(self.noise, views))[..., None]
        nuggets = np.sqrt(of_nuggets) * batch.rng.standard_normal(predictor.shape)
        pseudo = predictive.fitted_pseudo(self.noise)
        precision = pseudo.precision[0, 0][:, None]
        slope = pseudo.slope[0][:, None] - precision * (predictor + nuggets - pseudo.anchor[0][:, None])
        slope += np.sqrt(np.maximum(precision * (1 - variance * precision), 0)) * batch.rng.standard_normal(
            slope.shape
        )
        return nuggets + variance * slope

    def _shifts(self, at_cells: np.ndarray, predictor: np.ndarray, goal: np.ndarray) -> np.ndarray:
        """What is added to all cells of a polygon to take its predictor to the goal."""
        cells, link, shifts = self.fitted, self.link, goal - predictor
        for _ in range(0 if link.name in ("identity", "log") else _NEWTON_STEPS):
            moved = at_cells + shifts[cells.owners]
            reached = polygon_predictor(link, cells, moved)
            slopes = cells.matrix(cells.shares) @ link_slope(link, moved) / link_slope(link, reached)
            shifts += (goal - reached) / slopes.clip(0.1)
        return shifts

    def __call__(self, batch: DrawBatch) -> np.ndarray:
        at_cells, others = np.split(batch.predictors[0], [self.fitted.rows.size])
        predictor = polygon_predictor(self.link, self.fitted, at_cells)
        shifts = self._shifts(at_cells, predictor, predictor + self._own_effects(batch, predictor))
        cells, at_cells = (self.fitted, at_cells) if self.reported is None else (self.reported, others)
        values = self.quantity([at_cells + shifts[self.positions][cells.owners]], batch.theta)
        return self.matrix @ values


def _reported(fitted: Fitted, data: Observations, settings: AggregateOptions) -> Observations:
    """The polygons with the weights and the covariates that were asked for."""
    outcome, weights, places = fitted.outcome, settings.weights, data.places
    assert isinstance(outcome, PolygonOutcome)
    if isinstance(weights, xr.DataArray):
        own = places if set(weights.dims) & set(places.dims) else places.on_grid()
        ds = places.ds.assign({_GIVEN_WEIGHTS: weights_array(own, places, weights).variable})
        fitted = replace(fitted, observations=replace(fitted.observations, places=replace(places, ds=ds)))
        weights = _GIVEN_WEIGHTS
    if weights != outcome.footprint.population:
        data = read_again(fitted, data.index, replace(outcome.footprint, population=weights), "predict")
    if not settings.at:
        return data
    cells = data.rows.cells
    assert cells is not None
    columns = _constant_columns(settings.at, cells.rows)
    return replace(data, rows=replace(data.rows, cells=replace(cells, rows=cells.rows.with_columns(columns))))


def _constant_columns(at: Mapping[str, Any], rows: Rows) -> dict[str, np.ndarray]:
    for name, value in at.items():
        if name not in rows.columns:
            raise InputError(
                f"at= names {name!r}, which the model does not use. {suggest(name, rows.columns)}"
            )
        if np.ndim(value):
            raise InputError(
                f"With 'regions', at= takes one value for {name!r}. For several, pass the polygons."
            )
    single = {
        name: conformed(name, np.atleast_1d(value), rows.columns[name][:1]) for name, value in at.items()
    }
    return {name: value.repeat(rows.size) for name, value in single.items()}


def _polygons(
    fitted: Fitted, layout: TargetLayout, settings: AggregateOptions
) -> tuple[Observations, Observations]:
    """Those that can be predicted: as they were fitted, and as they are reported."""
    data = all_polygons(fitted)
    data = data.subset(layout.estimand.valid_rows(data.rows).mask)
    return data, _reported(fitted, data, settings)


def _draw_sums(
    fitted: Fitted,
    layout: TargetLayout,
    name: str,
    settings: AggregateOptions,
    polygons: tuple[Observations, Observations],
    matrix: sparse.csr_array,
) -> np.ndarray:
    """For each row of a matrix of the reported cells' weights. One with no weight is NaN."""
    outcome, (part,), (predictor,), (data, reported) = (
        fitted.outcome,
        fitted.parts,
        fitted.predictors,
        polygons,
    )
    rows, cells, shown = data.rows, data.rows.cells, reported.rows.cells
    assert isinstance(outcome, PolygonOutcome) and cells is not None and shown is not None
    at_cells = cells.rows if shown is cells else Rows.concatenate([cells.rows, shown.rows])
    estimand = Estimand(fitted, replace(layout.request, noisy=False), at_cells.columns)
    if not (valid := estimand.valid_rows(at_cells)).mask.all():
        raise InputError(
            "Some cells have no prediction with these weights or values of at=. Pass the grid as target=."
        )

    nuggets, fitted_row = (
        [part.name for part in predictor.components if isinstance(part, Nugget)],
        rows.columns[FITTED_ROW],
    )
    features = {name: part.solver.terms[name].features(rows) for name in (*nuggets, predictor.remainder_name)}
    sorter = np.argsort(data.index)
    sums = _Sums(
        link=outcome.family.link_function,
        quantity=estimand.quantities[name],
        fitted=cells,
        reported=None if shown is cells else shown,
        positions=sorter[np.searchsorted(data.index, reported.index, sorter=sorter)],
        noise=TargetFeatures(features, np.where(fitted_row >= 0, fitted_row + fitted.own_rows.start, -1)),
        remainder=predictor.remainder_name,
        matrix=matrix,
    )
    drawn = JointDraws(estimand, valid.targets, sums).run(
        fitted, settings.draws, settings.seed, settings.progress
    )
    weight = matrix.sum(axis=1)[:, None]
    return drawn / np.where(weight > 0, weight if settings.how == "mean" else 1.0, np.nan)


def _warn_of_no_weight(weight: np.ndarray, count: int) -> None:
    if (lacking := (weight == 0).reshape(-1, count).any(axis=0)).any():
        warn(
            f"The regions in {describe_rows(lacking)} have no weight or no prediction, so their figures are NaN."
        )


def draw_fitted_polygons(
    fitted: Fitted, layout: TargetLayout, name: str, settings: AggregateOptions
) -> RegionDraws:
    """``layout`` is that of the polygons as a target, narrowed to the quantity."""
    data, reported = polygons = _polygons(fitted, layout, settings)
    cells = reported.rows.cells
    assert cells is not None
    entries = reported.index[cells.owners], np.arange(cells.rows.size)
    matrix = sparse.csr_array((cells.weights, entries), (layout.size, cells.rows.size))
    values, weight = _draw_sums(fitted, layout, name, settings, polygons, matrix), matrix.sum(axis=1)
    _warn_of_no_weight(weight, data.places.domain.size)
    return RegionDraws(
        own_regions(data.places, distinct=False), layout.slice_labels(), values, {"weight": weight}
    )


def overlay_of_whole_fit(fitted: Fitted, frame: GeoDataFrame) -> Overlay | None:
    """None unless the fitted polygons cover each of these, and all that it meets can be predicted."""
    data, regions = fitted.observations, fitted.places.regions
    assert regions is not None
    if not (overlay := Overlay.of(frame, regions)).is_covered_once:
        return None
    unknown = np.setdiff1d(np.arange(math.prod(data.sizes.values())), all_polygons(fitted).index)
    return None if overlay.shares[:, regions.place[unknown % regions.size]].nnz else overlay


def draw_through_fitted_polygons(
    fitted: Fitted,
    layout: TargetLayout,
    name: str,
    settings: AggregateOptions,
    frame: GeoDataFrame,
    overlay: Overlay,
) -> RegionDraws:
    """Other polygons, in which each part of a cell has the nugget of the fitted polygon that holds it."""
    polygons, regions = _polygons(fitted, layout, settings), overlay.regions
    # The polygons' own layout has no variables, and their times say which rows are summed.
    columns = {name: fitted.places.find(name) for name in polygons[0].rows.columns}
    timed = replace(
        layout, inputs={name: variable for name, variable in columns.items() if variable is not None}
    )
    sums, labels = overlay.sums(fitted, timed, np.ones((layout.size // regions.size, regions.size)))
    matrix = overlay.of_cells(sums, polygons[1])
    values, weight = _draw_sums(fitted, layout, name, settings, polygons, matrix), matrix.sum(axis=1)
    _warn_of_no_weight(weight, len(frame))
    shares = {
        "share_predicted": np.ones(len(weight)),
        "share_on_grid": np.resize(overlay.covered.clip(max=1), len(weight)),
    }
    cells = polygons[1].rows.cells
    assert cells is not None
    left = float(cells.weights @ (1 - matrix.sum(axis=0) / cells.weights).clip(0) / cells.weights.sum())
    return RegionDraws(frame, labels, values, {"weight": weight, **shares}, left)
