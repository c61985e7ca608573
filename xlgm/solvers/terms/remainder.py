"""What a polygon's predictor has beyond its tangent in the cells' predictors.

The link of a mean is not the mean of the links. The difference grows with the variance between the polygon's
cells, so it has a mean and an sd that follow the fields' hyperparameters.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from ...model.cells import Cells
from ...model.components import Field
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from .base import Basis, BorderTerm
from .varying import local_correlation

#: The rows' columns with the remainder's mean and sd where the fields do not vary within a polygon, and what each
#: gains for a unit of variance within it. They are part of the stored format.
COLUMNS = ("remainder mean", "remainder sd", "remainder mean by variance", "remainder sd by variance")
_PAIRS, _DISTANCES = 64, 8


def _typical_pairs(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
    """Quantiles (polygons, count) of the distance between two people of a polygon; and the cells of the pairs
    that they are taken from, as (2, polygons, pairs) from the closest pair on.
    """
    levels = (np.arange(_PAIRS) + 0.5) / _PAIRS
    both = levels, np.random.default_rng(0).permutation(levels)
    ends = np.array([cells.at_shares(np.tile(shares, (len(cells.counts), 1))) for shares in both])
    distances = np.linalg.norm(cells.rows.points[ends[0]] - cells.rows.points[ends[1]], axis=2)
    ends = np.take_along_axis(ends, np.argsort(distances, axis=1, kind="stable")[None], axis=2)
    return np.sort(distances, axis=1).reshape(len(distances), _DISTANCES, -1).mean(axis=2), ends


def _semivariance(
    field: Field, theta: Theta, distances: np.ndarray, offsets: Iterator[np.ndarray], dimensions: np.ndarray
) -> np.ndarray:
    """Half the mean squared difference within pairs, at an sd of one. Takes the field's own of the ``offsets``."""
    if not field.variations:
        return 1 - field.correlation(np.ascontiguousarray(distances), field.length(theta)).mean(axis=1)
    ratios = {part.parameter: part.ratios(theta, next(offsets)) for part in field.variations}
    ones = np.ones((2, len(distances), _PAIRS))
    sds, (left, right) = ratios.get("sd", ones), ratios.get("range", ones)
    distances = distances.repeat(_PAIRS // _DISTANCES, axis=1)
    correlations = local_correlation(field, theta, distances, left, right, int(dimensions.max(initial=2)))
    return (np.square(sds).mean(axis=0) - sds.prod(axis=0) * correlations).mean(axis=1)


class Remainder(BorderTerm):
    """Features are the `COLUMNS`, the distances within the polygon, each field's mean squared ``by``, and 1.

    Before the 1, non-stationary fields add their covariates at both ends of each pair, and the points' dimensions.
    """

    size, varies = 0, False
    noisy = mean_varies = True
    at_cells = False

    def __init__(self, name: str, fields: Sequence[Field], loadings: Mapping[str, str]) -> None:
        self.name, self._fields, self._loadings = name, fields, loadings
        self._variations = [variation for field in fields for variation in field.variations]

    def features(self, rows: Rows) -> np.ndarray:
        columns = [rows.columns.get(name, np.zeros(rows.size)) for name in COLUMNS]
        if (cells := rows.cells) is None:
            varying = 2 * _PAIRS * len(self._variations) + bool(self._variations)
            return np.zeros((rows.size, len(COLUMNS) + _DISTANCES + len(self._fields) + varying + 1))
        squares = [cells.matrix(cells.shares) @ cells.rows.numbers(field.by) ** 2 for field in self._fields]
        distances, ends = _typical_pairs(cells)
        local = [offsets for variation in self._variations for offsets in variation.offsets(cells.rows)[ends]]
        local += [np.full(rows.size, cells.rows.points.shape[1])] * bool(local)
        return np.column_stack([*columns, distances, *squares, *local, np.ones(rows.size)])

    def variance_within(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        """The prior variance of the fields between each polygon's cells."""
        cuts = np.cumsum([_DISTANCES, len(self._fields), 2 * _PAIRS * len(self._variations)])
        distances, squares, local, dimensions = np.split(features[:, len(COLUMNS) : -1], cuts, axis=1)
        offsets = iter(local.T.reshape(len(self._variations), 2, _PAIRS, len(features)).swapaxes(2, 3))
        total = np.zeros(len(features))
        for field, square in zip(self._fields, squares.T):
            sd = theta[f"{field.name}.sd"] * theta.get(self._loadings.get(field.name, ""), 1.0)
            total += sd**2 * square * _semivariance(field, theta, distances, offsets, dimensions)
        return total

    def at(self, theta: Theta) -> Basis:
        return _RemainderBasis(self, theta)


class _RemainderBasis(Basis):
    precision = np.zeros((0, 0))
    log_determinant = 0.0

    def __init__(self, term: Remainder, theta: Theta) -> None:
        self._term, self._theta = term, theta

    def columns(self, features: np.ndarray) -> np.ndarray:
        return features[:, :0]

    def _moment(self, features: np.ndarray, column: int) -> np.ndarray:
        within = self._term.variance_within(self._theta, features)
        return (features[:, column] + features[:, column + 2] * within) * features[:, -1]

    def mean(self, features: np.ndarray) -> np.ndarray:
        return self._moment(features, 0)

    def residual_variance(self, features: np.ndarray) -> np.ndarray:
        return self._moment(features, 1) ** 2
