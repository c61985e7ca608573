"""Choosing the points to condition on by what they explain, not by distance (Huan et al. 2023)."""

from __future__ import annotations

import numpy as np

from ..sparse.native import at, kernel

# A small nugget, so that no point is chosen for a gain that is only rounding error.
_NUGGET = 1e-7


def distances_within(sets: np.ndarray) -> np.ndarray:
    """From coordinates (sets, points, dimensions) to distances (sets, points, points)."""
    out = np.zeros((len(sets), sets.shape[1], sets.shape[1]))
    _distances(np.ascontiguousarray(sets.swapaxes(1, 2), float), out)
    return out


@kernel
def _distances(sets: np.ndarray, out: np.ndarray) -> None:
    count, dimensions, size = sets.shape
    for index in range(count):
        for first in range(size):
            row = at(out, (index * size + first) * size)
            for axis in range(dimensions):
                values = at(sets, (index * dimensions + axis) * size)
                coordinate = values[first]
                for second in range(size):
                    row[second] += (values[second] - coordinate) ** 2
            for second in range(size):
                row[second] = np.sqrt(row[second])


def select_greedily(
    correlations: np.ndarray,
    targets: int,
    usable: np.ndarray,
    required: np.ndarray,
    count: int,
    least_gain: float,
) -> np.ndarray:
    """In each set, the ``count`` points that one by one lower the targets' log variances most.

    A set's ``correlations`` are among its ``targets`` and then its candidates, of which the ``required``
    ones come first and only the ``usable`` ones follow. The choice ends early where the mean log variance
    would fall by less than ``least_gain``. Gives positions among the candidates, or −1.
    """
    sets, size, _ = correlations.shape
    chosen = np.full((sets, count), -1, np.int64)
    priorities = np.ascontiguousarray(usable * (1 + required), np.int64)
    work = np.empty((count, size)), np.empty((targets, size)), np.empty(size), np.empty(size)
    _select(np.ascontiguousarray(correlations, float), priorities, least_gain * targets, *work, chosen)
    return chosen


@kernel
def _select(
    correlations: np.ndarray,
    priorities: np.ndarray,
    least_gain: float,
    factor: np.ndarray,
    cross: np.ndarray,
    variance: np.ndarray,
    gain: np.ndarray,
    chosen: np.ndarray,
) -> None:
    """A pivoted Cholesky ``factor``. ``cross`` and ``variance`` are conditional on the pivots so far."""
    targets, size = cross.shape
    for index in range(len(chosen)):
        for point in range(size):
            variance[point] = 1 + _NUGGET
            for target in range(targets):
                cross[target, point] = correlations[index, target, point]
        for step in range(chosen.shape[1]):
            for point in range(size):
                gain[point] = 0.0
            for target in range(targets):
                row, weight = at(cross, target * size), 1 / variance[target]
                for point in range(size):
                    gain[point] += weight * row[point] ** 2
            pivot, best = -1, least_gain
            for point in range(targets, size):
                priority = priorities[index, point - targets]
                value = np.inf if priority == 2 else gain[point] / variance[point]
                if priority and value >= best:
                    pivot, best = point, value
            if pivot < 0:
                break
            chosen[index, step], priorities[index, pivot - targets] = pivot - targets, 0
            column, scale = at(factor, step * size), 1 / np.sqrt(variance[pivot])
            for point in range(size):
                column[point] = correlations[index, pivot, point] * scale
            for earlier in range(step):
                row = at(factor, earlier * size)
                weight = row[pivot] * scale
                for point in range(size):
                    column[point] -= weight * row[point]
            for point in range(size):
                variance[point] = max(variance[point] - column[point] ** 2, _NUGGET)
            for target in range(targets):
                row, weight = at(cross, target * size), column[target]
                for point in range(size):
                    row[point] -= weight * column[point]
