"""``aggregate("regions")`` after a fit at the cells: the fitted polygons, each with its own nugget."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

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
from .region_table import AggregateOptions, RegionDraws, own_regions
from .weights import weights_array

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
        return cells.matrix(cells.weights) @ values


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


def draw_fitted_polygons(
    fitted: Fitted, layout: TargetLayout, name: str, settings: AggregateOptions
) -> RegionDraws:
    """``layout`` is that of the polygons as a target, narrowed to the quantity."""
    outcome, (part,), (predictor,) = fitted.outcome, fitted.parts, fitted.predictors
    assert isinstance(outcome, PolygonOutcome)
    data = all_polygons(fitted)
    data = data.subset(layout.estimand.valid_rows(data.rows).mask)
    reported = _reported(fitted, data, settings)
    rows, cells, shown = data.rows, data.rows.cells, reported.rows.cells
    assert cells is not None and shown is not None

    at_cells = cells.rows if shown is cells else Rows.concatenate([cells.rows, shown.rows])
    estimand = Estimand(fitted, replace(layout.request, noisy=False), at_cells.columns)
    if not (valid := estimand.valid_rows(at_cells)).mask.all():
        raise InputError(
            "Some cells have no prediction with these weights or values of at=. Pass the polygons instead."
        )
    fitted_row, names = (
        rows.columns[FITTED_ROW],
        [part.name for part in predictor.components if isinstance(part, Nugget)],
    )
    features = {name: part.solver.terms[name].features(rows) for name in (*names, predictor.remainder_name)}
    noise = TargetFeatures(features, np.where(fitted_row >= 0, fitted_row + fitted.own_rows.start, -1))
    sorter = np.argsort(data.index)
    positions = sorter[np.searchsorted(data.index, reported.index, sorter=sorter)]
    link, quantity = outcome.family.link_function, estimand.quantities[name]
    sums = _Sums(
        link,
        quantity,
        cells,
        None if shown is cells else shown,
        positions,
        noise,
        predictor.remainder_name,
    )
    drawn = JointDraws(estimand, valid.targets, sums).run(
        fitted, settings.draws, settings.seed, settings.progress
    )

    size = math.prod(data.sizes.values())
    values, weight = np.full((size, settings.draws), np.nan), np.zeros(size)
    values[reported.index] = drawn / (shown.totals[:, None] if settings.how == "mean" else 1.0)
    weight[reported.index] = shown.totals
    if not weight.all():
        lacking = (weight == 0).reshape(-1, data.places.domain.size).any(axis=0)
        warn(
            f"The regions in {describe_rows(lacking)} have no weight or no prediction, so their figures are NaN."
        )
    return RegionDraws(
        own_regions(data.places, distinct=False), layout.slice_labels(), values, {"weight": weight}
    )
