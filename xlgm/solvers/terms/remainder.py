"""What a polygon's predictor has beyond its tangent in the cells' predictors.

The link of a mean is not the mean of the links. The difference grows with the variance between the polygon's
cells, so it has a mean and an sd that follow the fields' hyperparameters.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from ...model.cells import Cells
from ...model.components import Field
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from .base import Basis, BorderTerm

#: The rows' columns with the remainder's mean and sd where the fields do not vary within a polygon, and what each
#: gains for a unit of variance within it. They are part of the stored format.
COLUMNS = ("remainder mean", "remainder sd", "remainder mean by variance", "remainder sd by variance")
_PAIRS, _DISTANCES = 64, 8


def _typical_distances(cells: Cells) -> np.ndarray:
    """Quantiles (polygons, count) of the distance between two people of a polygon."""
    levels = (np.arange(_PAIRS) + 0.5) / _PAIRS
    first, second = (
        cells.rows.points[cells.at_shares(np.tile(shares, (len(cells.counts), 1)))]
        for shares in (levels, np.random.default_rng(0).permutation(levels))
    )
    distances = np.sort(np.linalg.norm(first - second, axis=2), axis=1)
    return distances.reshape(len(distances), _DISTANCES, -1).mean(axis=2)


class Remainder(BorderTerm):
    """Features are the `COLUMNS`, the distances within the polygon, each field's mean squared ``by``, and 1."""

    size, varies = 0, False
    noisy = mean_varies = True
    at_cells = False

    def __init__(self, name: str, fields: Sequence[Field], loadings: Mapping[str, str]) -> None:
        self.name, self._fields, self._loadings = name, fields, loadings

    def features(self, rows: Rows) -> np.ndarray:
        columns = [rows.columns.get(name, np.zeros(rows.size)) for name in COLUMNS]
        if (cells := rows.cells) is None:
            return np.zeros((rows.size, len(COLUMNS) + _DISTANCES + len(self._fields) + 1))
        squares = [cells.matrix(cells.shares) @ cells.rows.numbers(field.by) ** 2 for field in self._fields]
        return np.column_stack([*columns, _typical_distances(cells), *squares, np.ones(rows.size)])

    def variance_within(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        """The prior variance of the fields between each polygon's cells."""
        distances, squares = np.split(features[:, len(COLUMNS) : -1], [_DISTANCES], axis=1)
        total = np.zeros(len(features))
        for field, square in zip(self._fields, squares.T):
            sd = theta[f"{field.name}.sd"] * theta.get(self._loadings.get(field.name, ""), 1.0)
            correlations = field.correlation(np.ascontiguousarray(distances), field.length(theta))
            total += sd**2 * square * (1 - correlations.mean(axis=1))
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
