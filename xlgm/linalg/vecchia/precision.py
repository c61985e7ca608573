"""The precision U′U of points that are each conditioned on a few earlier ones."""

from __future__ import annotations

import numpy as np

from ...errors import NumericalError
from ..sparse import pattern_of
from ..sparse.native import at, kernel

# This many points' small matrices are factorised side by side, so that the inner loops vectorise.
_LANES = 32


class VecchiaPattern:
    """The precision's lower triangle, ``rows`` × ``columns``, for each point's ``neighbours`` (or −1).

    Its entries are the only pairs whose covariance is needed, so each is evaluated once.
    """

    def __init__(self, neighbours: np.ndarray) -> None:
        size, self._order = len(neighbours), neighbours.shape[1] + 1
        members = np.full((-(-size // _LANES) * _LANES, self._order), -1, np.int32)
        members[:size, :-1], members[:size, -1] = neighbours, np.arange(size)
        members = members.reshape(-1, _LANES, self._order).swapaxes(1, 2)
        first, second = np.tril_indices(self._order)
        left, right = members[:, first], members[:, second]
        present = (left >= 0) & (right >= 0)
        indptr, self.rows, positions = pattern_of(left[present], right[present], size)
        self.columns = np.repeat(np.arange(size, dtype=np.int32), np.diff(indptr))
        # A missing neighbour is an independent point of unit variance: two more entries, 0 and 1.
        self._positions = np.empty(present.shape, np.uint32)
        self._positions[:] = (len(self.rows) + (first == second))[:, None]
        self._positions[present] = positions

    def precision(self, covariances: np.ndarray) -> tuple[np.ndarray, float]:
        """From the covariance at each entry, the precision there and its log determinant."""
        values, pivots = np.zeros(len(self.rows) + 2), np.empty((len(self._positions), _LANES))
        work = np.empty(self._positions.shape[1:]), np.empty((self._order, _LANES)), np.empty(_LANES)
        _accumulate(np.append(covariances, [0.0, 1.0]), self._positions, *work, pivots, values)
        if not (pivots > 0).all():
            raise NumericalError("The covariance among some neighbouring sites is not positive definite.")
        return values[:-2], 2 * float(np.log(pivots).sum())


@kernel
def _accumulate(
    covariances: np.ndarray,
    positions: np.ndarray,
    lower: np.ndarray,
    weights: np.ndarray,
    total: np.ndarray,
    pivots: np.ndarray,
    values: np.ndarray,
) -> None:
    """A row of U is the last row of the inverse Cholesky factor of the neighbours and the point itself.

    ``lower`` holds the factor row by row, with reciprocals on its diagonal.
    """
    (order, lanes), pairs = weights.shape, len(lower)
    for batch in range(len(positions)):
        in_pattern, flat = at(positions, batch * pairs * lanes), at(lower, 0)
        for entry in range(pairs * lanes):
            flat[entry] = covariances[in_pattern[entry]]
        for row in range(order):
            row_start = row * (row + 1) // 2
            for column in range(row + 1):
                column_start = column * (column + 1) // 2
                cell = at(lower, (row_start + column) * lanes)
                diagonal = at(lower, (column_start + column) * lanes)
                for lane in range(lanes):
                    total[lane] = cell[lane]
                for inner in range(column):
                    left = at(lower, (row_start + inner) * lanes)
                    right = at(lower, (column_start + inner) * lanes)
                    for lane in range(lanes):
                        total[lane] -= left[lane] * right[lane]
                if column < row:
                    for lane in range(lanes):
                        cell[lane] = total[lane] * diagonal[lane]
                else:
                    for lane in range(lanes):
                        cell[lane] = 1 / np.sqrt(total[lane])
        for row in range(order):
            for lane in range(lanes):
                weights[row, lane] = 1.0 if row == order - 1 else 0.0
        for row in range(order - 1, -1, -1):
            row_start, row_weights = row * (row + 1) // 2, at(weights, row * lanes)
            diagonal = at(lower, (row_start + row) * lanes)
            for lane in range(lanes):
                row_weights[lane] *= diagonal[lane]
            for column in range(row):
                cell, column_weights = at(lower, (row_start + column) * lanes), at(weights, column * lanes)
                for lane in range(lanes):
                    column_weights[lane] -= cell[lane] * row_weights[lane]
        entry = 0
        for row in range(order):
            row_weights = at(weights, row * lanes)
            for column in range(row + 1):
                column_weights = at(weights, column * lanes)
                for lane in range(lanes):
                    values[in_pattern[entry + lane]] += row_weights[lane] * column_weights[lane]
                entry += lanes
        for lane in range(lanes):
            pivots[batch, lane] = weights[order - 1, lane]
