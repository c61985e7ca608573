"""Small parts of a large problem, whose fits tell it where to start and how good its approximations are."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...inference.latent.laplace import Laplace
from ...inference.latent.method import Given
from ...linalg.dense import distinct_rows
from ...model.blocks.observations import Observations
from ...model.coefficients import CoefficientPrior
from ...model.components import Field
from ...model.hyperparameters import Theta
from ...model.predictor import LinearPredictor
from ...model.variables import Rows
from ...solvers.interface import Pseudo
from ...solvers.terms.chain import ChainTerm

_NODES = 50_000
_FEWEST_ROWS = 200
_FEWEST_TO_THIN = 300_000
_PATCHES, _PATCH_SITES = 2, 600

Pilot = tuple[list[LinearPredictor], Laplace | Given, Observations]


def sample_of(
    predictors: Sequence[LinearPredictor], method: Laplace | Given, data: Observations
) -> Pilot | None:
    """The same model on a random tenth of the sites, if they are so many that they cost more than a lattice."""
    if data.places.domain.has_cells or data.rows.size < _FEWEST_TO_THIN:
        return None
    keep = np.random.default_rng(0).random(data.rows.size) < 0.1
    return _pilot(predictors, method, data.subset(keep), keep)


def window_of(
    predictors: Sequence[LinearPredictor], method: Laplace | Given, data: Observations, nodes: int
) -> Pilot | None:
    """The same model around a central observation, if enough others lie there."""
    sample = data.rows.points[:: -(-data.rows.size // 10_007)]
    centre = sample[np.square(sample - np.median(sample, axis=0)).sum(axis=1).argmin()]
    area = np.sort(np.ptp(sample, axis=0))[-2:].prod() * min(_NODES / nodes, 0.25)
    keep = np.ones(data.rows.size, bool)
    for values, middle in zip(data.rows.points.T, centre):
        keep &= np.abs(values - middle) <= math.sqrt(area) / 2
    if keep.sum() < _FEWEST_ROWS or keep.all():
        return None
    return _pilot(predictors, method, _cropped(data.subset(keep)), keep)


def patches_of(
    predictors: Sequence[LinearPredictor], method: Laplace | Given, data: Observations, theta: Theta
) -> list[tuple[Pilot, np.ndarray]]:
    """The same model on the sites nearest to a few random ones, and the rows that each patch has."""
    fields = [part for predictor in predictors for part in predictor.components if isinstance(part, Field)]
    first, index = field_sites(fields, data.rows)
    sites = data.rows[first] if len(first) < data.rows.size else data.rows
    points = sites.points
    for field in [field for field in fields if field.over][:1]:
        assert field.over
        time = ChainTerm(field.over, sites, field.name, "step")
        scale = field.practical_range(theta) / time.practical_range(theta)
        points = np.column_stack([points, scale * sites.numbers(field.over.variable)])
    size, patches = min(_PATCH_SITES // len(predictors), len(points) - 1), []
    # The centres are ranked along a slanted line, so that they lie apart whatever the order of the rows.
    ranks = [round(share * (len(points) - 1)) for share in (np.arange(_PATCHES) + 0.5) / _PATCHES]
    along = points @ np.array([1, 0.618, 0.382, 0.236])[: points.shape[1]]
    for centre in points[np.argpartition(along, ranks)[ranks]]:
        near = np.zeros(len(points), bool)
        near[
            np.argpartition(sum((axis - middle) ** 2 for axis, middle in zip(points.T, centre)), size)[:size]
        ] = True
        keep = near[index]
        parts, own, kept = _pilot(predictors, method, _cropped(data.subset(keep)), keep)
        proper = [replace(part, coefficients=_proper(whole)) for part, whole in zip(parts, predictors)]
        patches.append(((proper, own, kept), keep))
    return patches


def field_sites(fields: Sequence[Field], rows: Rows) -> tuple[np.ndarray, np.ndarray]:
    """A row for each site that the fields tell apart, by place, time or weight; and each row's site."""
    columns = sorted({name for field in fields for name in field.variables})
    return distinct_rows(np.column_stack([rows.points, *map(rows.numbers, columns)]))


def _proper(predictor: LinearPredictor) -> CoefficientPrior:
    """A flat prior becomes a very wide one, since a patch may lack a class of a covariate."""
    prior = predictor.coefficients
    if prior.proper:
        return prior
    sizes = np.square(predictor.design.fitted.matrix @ prior.basis).mean(axis=0)
    return replace(prior, precision=prior.precision + np.diag(sizes / (1e3 * predictor.spread) ** 2))


def _cropped(data: Observations) -> Observations:
    """With no more of the grid than lies round the rows."""
    places = data.places.without_dataset()
    if places.grid is not None and (grid := places.grid.regular_grid) is not None:
        assert data.rows.x is not None and data.rows.y is not None
        *cells, inside = grid.cell_of(data.rows.x, data.rows.y)
        if inside.any():
            down, across = (slice(max(axis[inside].min() - 1, 0), axis[inside].max() + 2) for axis in cells)
            grid = replace(grid, x=grid.x[across], y=grid.y[down])
        places = replace(places, domains=(grid,))
    return replace(data, places=places)


def _pilot(
    predictors: Sequence[LinearPredictor], method: Laplace | Given, kept: Observations, keep: np.ndarray
) -> Pilot:
    if isinstance(method, Given):
        pseudo = method.pseudo
        method = Given(
            Pseudo(pseudo.anchor[:, keep], pseudo.slope[:, keep], pseudo.precision[..., keep]), 0.0
        )
    else:
        method = Laplace(method.likelihood[keep])
    return [_subset(each, keep) for each in predictors], method, kept


def _subset(predictor: LinearPredictor, keep: np.ndarray) -> LinearPredictor:
    design, fitted = copy.copy(predictor.design), predictor.design.fitted
    design.fitted = replace(fitted, matrix=fitted.matrix[keep], offset=fitted.offset[keep])
    return replace(predictor, design=design)
