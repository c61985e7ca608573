"""Small parts of a large problem, whose fits tell it where to start and how good its approximations are."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...inference.latent.method import Method
from ...linalg.dense import distinct_rows
from ...model.blocks.observations import Observations
from ...model.coefficients import CoefficientPrior
from ...model.components import Field
from ...model.hyperparameters import Theta
from ...model.predictor import LinearPredictor, by_output, components_in
from ...model.variables import Rows
from ...solvers.terms.chain import ChainTerm

# A window covers about this many nodes of the lattice, and needs this many rows.
_NODES, _FEWEST_ROWS = 50_000, 200
_FEWEST_TO_THIN = 300_000
_PATCHES, _PATCH_SITES = 2, 600
# A patch of polygons has this many of them, this many cells in all, and no fewer cells in each than this.
_PATCH_POLYGONS, _PATCH_CELLS, _FEWEST_CELLS = 40, 2_000, 4


class LatentModel(NamedTuple):
    """Predictors as they were declared, and what they are fitted to."""

    predictors: list[LinearPredictor]
    method: Method
    data: Observations

    @property
    def fields(self) -> list[Field]:
        return [component for component in components_in(self.predictors) if isinstance(component, Field)]

    def subset(self, keep: np.ndarray, crop: bool = True) -> LatentModel:
        """The model of the rows to ``keep``; with ``crop``, on no more of the grid than lies round them."""
        predictors = [_subset(part, keep[part.own_rows(self.data.rows)]) for part in self.predictors]
        data = self.data.subset(keep)
        return LatentModel(predictors, self.method[keep], _cropped(data) if crop else data)

    def thinned(self, cells: int) -> LatentModel:
        """With a sample of about this many of the polygons' cells, if the rows have any."""
        if (rows := self.data.rows).cells is None:
            return self
        most = max(cells // int((rows.cells.counts > 1).sum() or 1), _FEWEST_CELLS)
        return self._replace(data=replace(self.data, rows=replace(rows, cells=rows.cells.thinned(most))))


def sample_of(model: LatentModel) -> LatentModel | None:
    """The same model on a random tenth of the sites, if they are so many that they cost more than a lattice."""
    if model.data.places.domain.has_cells or model.data.rows.size < _FEWEST_TO_THIN:
        return None
    return model.subset(np.random.default_rng(0).random(model.data.rows.size) < 0.1, crop=False)


def window_of(model: LatentModel, nodes: int) -> LatentModel | None:
    """The same model around a central observation, if enough others lie there."""
    rows = model.data.rows
    sample = rows.points[:: -(-rows.size // 10_007)]
    centre = sample[np.square(sample - np.median(sample, axis=0)).sum(axis=1).argmin()]
    area = np.sort(np.ptp(sample, axis=0))[-2:].prod() * min(_NODES / nodes, 0.25)
    keep = np.ones(rows.size, bool)
    for values, middle in zip(rows.points.T, centre):
        keep &= np.abs(values - middle) <= math.sqrt(area) / 2
    return None if keep.sum() < _FEWEST_ROWS or keep.all() else model.subset(keep)


def patches_of(model: LatentModel, theta: Theta) -> list[tuple[LatentModel, np.ndarray]]:
    """The same model on the sites nearest to a few centres, and the rows that each patch has."""
    rows = model.data.rows
    first_rows, site_of_row = field_sites(model.fields, rows)
    sites = rows[first_rows] if len(first_rows) < rows.size else rows
    points = sites.points
    field = next((field for field in model.fields if field.over), None)
    if field and field.over:
        # Time is one more coordinate, scaled so that the field has the same range along it.
        time = ChainTerm(field.over, sites, field.name, "step")
        scale = field.practical_range(theta) / time.practical_range(theta)
        points = np.column_stack([points, scale * sites.numbers(field.over.variable)])
    polygons = 0.0 if rows.cells is None else np.mean(rows.cells.counts > 1)
    size = round(1 / (polygons / _PATCH_POLYGONS + (1 - polygons) / _PATCH_SITES))
    size, patches = min(size // len(by_output(model.predictors)), len(points) - 1), []
    # The centres are ranked along a slanted line, so that they lie apart whatever the order of the rows.
    ranks = [round(share * (len(points) - 1)) for share in (np.arange(_PATCHES) + 0.5) / _PATCHES]
    along = points @ np.array([1, 0.618, 0.382, 0.236])[: points.shape[1]]
    for centre in points[np.argpartition(along, ranks)[ranks]]:
        distances = sum((axis - middle) ** 2 for axis, middle in zip(points.T, centre))
        keep = np.isin(site_of_row, np.argpartition(distances, size)[:size])
        patch = model.subset(keep).thinned(_PATCH_CELLS)
        priors = map(_proper, model.predictors)
        predictors = [replace(part, coefficients=prior) for part, prior in zip(patch.predictors, priors)]
        patches.append((patch._replace(predictors=predictors), keep))
    return patches


def field_sites(fields: Sequence[Field], rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """A row for each site that the fields tell apart, by place, time or weight; and each row's site."""
    # A polygon lacks the variables that only its cells have.
    columns = sorted({name for field in fields for name in field.variables} & set(rows.columns))
    return distinct_rows(np.column_stack([rows.points, *map(rows.numbers, columns)]))


def _proper(predictor: LinearPredictor) -> CoefficientPrior:
    """A flat prior becomes a very wide one, since a patch may lack a class of a covariate."""
    prior = predictor.coefficients
    if prior.proper:
        return prior
    sizes = np.square(predictor.design.fitted.matrix @ prior.basis).mean(axis=0)
    return replace(prior, precision=prior.precision + np.diag(sizes / (1e3 * predictor.spread) ** 2))


def _cropped(data: Observations) -> Observations:
    places = data.places.without_dataset()
    if places.grid is not None and (grid := places.grid.regular_grid) is not None:
        rows = data.rows.at_cells
        assert rows.x is not None and rows.y is not None
        *cells, inside = grid.cell_of(rows.x, rows.y)
        if inside.any():
            down, across = (slice(max(axis[inside].min() - 1, 0), axis[inside].max() + 2) for axis in cells)
            grid = replace(grid, x=grid.x[across], y=grid.y[down])
        places = replace(places, domains=(grid,))
    return replace(data, places=places)


def _subset(predictor: LinearPredictor, keep: np.ndarray) -> LinearPredictor:
    design, fitted = copy.copy(predictor.design), predictor.design.fitted
    design.fitted = replace(fitted, matrix=fitted.matrix[keep], offset=fitted.offset[keep])
    return replace(predictor, design=design)
