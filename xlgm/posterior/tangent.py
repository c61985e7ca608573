"""A polygon's predictor, the link of its cells' mean, as a linear function of the cells' predictors.

The tangent is the regression of the one on the others under the posterior (García-Fernández et al. 2015). One at
the mode would leave out the uncertainty within the polygon, so that the map's means added up to too much.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..model.cells import Cells
from ..model.components import Nugget
from ..model.links import Link
from ..model.predictor import LinearPredictor, design_at
from ..model.variables import Rows
from ..solvers.assembly import remainder_of, whole_view
from ..solvers.conditional import Solver
from ..solvers.predictive import Predictive, TargetFeatures
from ..solvers.terms.border import Coefficients
from ..solvers.terms.remainder import COLUMNS

# Antithetic pairs of draws: as many as make this many values, within these bounds.
_VALUES, _FEWEST_PAIRS, _MOST_PAIRS = 4e6, 12, 1000
# Where the fields vary less than this within a polygon, the remainder is not put down to them.
_LEAST_VARIANCE = 1e-3
_MOST_FIXED_SD = 1.0


class Tangent(NamedTuple):
    """Rows with their slopes and remainders, and the posterior of the cells' predictors that gave those."""

    rows: Rows
    mean: np.ndarray
    sd: np.ndarray
    #: The sd that the coefficients give to the difference between each cell and its polygon.
    fixed_sd: np.ndarray


def _clipped(link: Link, predictor: np.ndarray) -> np.ndarray:
    """To where the inverse link can still be inverted."""
    if link.name == "identity":
        return predictor
    return predictor.clip(*link.forward(np.array([1e-100, 1 - 1e-9 if link.bounds[1] == 1 else 1e100])))


def link_slope(link: Link, predictor: np.ndarray) -> np.ndarray:
    """The derivative of the inverse link."""
    predictor = _clipped(link, predictor)
    return (link.inverse(predictor + 1e-4) - link.inverse(predictor - 1e-4)) / 2e-4


def polygon_predictor(link: Link, cells: Cells, predictors: np.ndarray) -> np.ndarray:
    """From the cells' predictors (cells, ...)."""
    return link.forward(cells.matrix(cells.shares) @ link.inverse(_clipped(link, predictors)))


def _excess_of_mean(
    link: Link, mean: np.ndarray, linear: np.ndarray, rest: np.ndarray, precision: Any
) -> np.ndarray:
    """On the link's scale, by how much the cells' means would add up to more than their polygon's.

    An observation ties the ``rest`` to the ``linear`` part, which Gaussian cells cannot show. So their sum has too
    large a variance, and under a curved link another mean.
    """
    kept = np.clip(1 - rest * precision, 0, 1)
    curvature = np.log(link_slope(link, mean + 0.01) / link_slope(link, mean - 0.01)) / 0.02
    return curvature * (linear * (1 - kept**2) + rest * (1 - kept)) / 2


def without_remainder(rows: Rows) -> Rows:
    """With the tangent at cells that are all alike, which under the identity link is exact."""
    assert rows.cells is not None
    rows = replace(rows, cells=replace(rows.cells, slopes=rows.cells.shares))
    return rows.with_columns(dict.fromkeys(COLUMNS, np.zeros(rows.size)))


def tangent_at(
    rows: Rows, link: Link, predictor: LinearPredictor, solver: Solver, at: Predictive, precision: Any = 0.0
) -> Tangent:
    """Under the posterior ``at`` one θ. A polygon with a cell that cannot be predicted gets NaN.

    ``precision`` is that of the polygons' folded pseudo-observations, if they are fitted.
    """
    cells = rows.cells
    assert cells is not None
    names = [part.name for part in predictor.components if not isinstance(part, Nugget)]
    features = {name: solver.terms[name].features(cells.rows) for name in names}
    fixed = Coefficients(predictor.fixed_name, predictor.coefficients)
    features[fixed.name] = fixed.features_of(design_at(predictor.design, cells.rows))
    known = np.all([np.isfinite(values).all(axis=1) for values in features.values()], axis=0)
    count = int(np.clip(_VALUES / cells.rows.size, _FEWEST_PAIRS, _MOST_PAIRS))
    mean, (deviations, of_fixed) = (
        np.full((cells.rows.size, 1), np.nan),
        np.zeros((2, cells.rows.size, count)),
    )
    if known.any():
        target, whole = TargetFeatures(features)[known], whole_view(predictor, 0)
        views = [whole._replace(terms=frozenset(terms)) for terms in (features, [fixed.name])]
        means = at.moments(target, views)[0]
        mean[known, 0] = means[0]
        deviations[known], of_fixed[known] = (
            at.sampler(target, views)(np.random.default_rng(0), count) - means[..., None]
        )
    # A coefficient that the data bound on one side only has a wide Gaussian, whose other side would rule the means.
    averaging = cells.matrix(
        cells.slopes / np.bincount(cells.owners, cells.slopes).clip(1e-300)[cells.owners]
    )
    of_fixed -= (averaging @ of_fixed)[cells.owners]
    fixed_sd = np.sqrt(np.mean(of_fixed**2, axis=1))
    deviations -= of_fixed * (1 - _MOST_FIXED_SD / fixed_sd.clip(_MOST_FIXED_SD))[:, None]

    draws = mean + np.hstack([deviations, -deviations])
    values = polygon_predictor(link, cells, draws)
    slopes = cells.shares * np.mean(link_slope(link, draws) / link_slope(link, values)[cells.owners], axis=1)
    linear = cells.matrix(slopes) @ draws
    rest = values - linear
    excess = _excess_of_mean(link, values.mean(axis=1), linear.var(axis=1), rest.var(axis=1), precision)
    remainder = remainder_of(predictor)
    within = remainder.variance_within(at.theta, remainder.features(rows))
    per_variance = within / (within**2 + _LEAST_VARIANCE**2)
    from_variance = values.mean(axis=1) + excess - polygon_predictor(link, cells, mean[:, 0])
    gains = np.clip([from_variance * per_variance, rest.std(axis=1) * per_variance], -1, 1)
    columns = [*([rest.mean(axis=1) + excess, rest.std(axis=1)] - gains * within), *gains]
    rows = replace(rows, cells=replace(cells, slopes=slopes)).with_columns(dict(zip(COLUMNS, columns)))
    return Tangent(rows, mean[:, 0], np.sqrt(np.mean(deviations**2, axis=1)), fixed_sd)
