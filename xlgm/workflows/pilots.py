"""Small parts of a large problem, whose fits tell it where to start."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..inference.laplace import Laplace
from ..inference.method import Given
from ..model.families import Likelihood
from ..model.observations import Observations
from ..model.predictor import LinearPredictor
from ..solvers.interface import Pseudo

_NODES = 50_000
_FEWEST_ROWS = 200
_FEWEST_TO_THIN = 300_000

Pilot = tuple[list[LinearPredictor], Laplace | Given, Observations]


def sample_of(
    predictors: Sequence[LinearPredictor], method: Laplace | Given, data: Observations
) -> Pilot | None:
    """The same model on a random tenth of the sites, if they are so many that they cost more than a lattice."""
    if data.places.on_grid or data.rows.size < _FEWEST_TO_THIN:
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
    data = data.subset(keep)
    if (grid := data.places.grid) is not None and grid.regular:
        assert data.rows.x is not None and data.rows.y is not None
        *cells, inside = grid.cell_of(data.rows.x, data.rows.y)
        if not inside.any():
            return None
        down, across = (slice(max(each[inside].min() - 1, 0), each[inside].max() + 2) for each in cells)
        data = replace(
            data, places=replace(data.places, grid=replace(grid, x=grid.x[across], y=grid.y[down]))
        )
    return _pilot(predictors, method, data, keep)


def _pilot(
    predictors: Sequence[LinearPredictor], method: Laplace | Given, kept: Observations, keep: np.ndarray
) -> Pilot:
    if isinstance(method, Given):
        pseudo = method.pseudo
        method = Given(
            Pseudo(pseudo.anchor[:, keep], pseudo.slope[:, keep], pseudo.precision[..., keep]), 0.0
        )
    else:
        method = Laplace(Likelihood(method.likelihood.family, method.likelihood.data[keep]))
    return [_subset(each, keep) for each in predictors], method, kept


def _subset(predictor: LinearPredictor, keep: np.ndarray) -> LinearPredictor:
    design, fitted = copy.copy(predictor.design), predictor.design.fitted
    design.fitted = replace(fitted, matrix=fitted.matrix[keep], offset=fitted.offset[keep])
    return replace(predictor, design=design)
