"""Draws a field one group of points at a time, each from its distribution given its earlier neighbours."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import blas, lapack
from scipy.spatial.distance import pdist, squareform

from ...errors import NumericalError
from .lattice import Correlation, evaluate
from .neighbours import ConditioningSet, DrawOrder

# Weights past this many bytes are worked out afresh in each call, so that memory stays bounded.
_KEPT_BYTES = 2**29
# Smooth fields are singular to rounding. The least of these that works is added to the diagonal.
_JITTERS = (1e-14, 1e-13, 1e-12, 1e-11, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6)

CorrelationMatrix = Callable[[np.ndarray], np.ndarray]
"""From the numbers of some points to a new matrix of their correlations. Its diagonal is not read."""


def by_distance(correlation: Correlation, points: np.ndarray) -> CorrelationMatrix:
    return partial(_stationary_matrix, correlation, points)


def _stationary_matrix(correlation: Correlation, points: np.ndarray, members: np.ndarray) -> np.ndarray:
    distances = pdist(points[members])
    return squareform(evaluate(correlation, distances) if len(distances) else distances, checks=False)


class SequentialSampler:
    """The conditional distributions of a sequence's groups under one correlation."""

    def __init__(self, among: CorrelationMatrix, sequence: DrawOrder) -> None:
        self.sequence = sequence
        self._among = among
        needed = np.cumsum([8 * group.size * len(group.members) for group in sequence.sets])
        self._kept = [self._weights(group) for group in sequence.sets[: np.searchsorted(needed, _KEPT_BYTES)]]

    def correlate(self, values: np.ndarray) -> None:
        """Turn rows of white noise into the field, in place. Rows of given points hold it already."""
        for index, group in enumerate(self.sequence.sets):
            weights = self._kept[index] if index < len(self._kept) else self._weights(group)
            values[group.members[-group.size :]] = weights @ values.take(group.members, axis=0)

    def _weights(self, group: ConditioningSet) -> np.ndarray:
        """The map from the neighbours' values and the group's own noise to the group's values."""
        for jitter in _JITTERS:
            matrix = self._among(group.members)
            np.fill_diagonal(matrix, 1 + jitter)
            root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
            if not failed:
                break
        else:
            raise NumericalError(
                "The correlation is not positive definite at these points, so it has no draws."
            )
        known = len(root) - group.size
        weights = np.array(root[known:], order="F")
        if known:
            weights[:, :known] = blas.dtrsm(1.0, root[:known, :known], weights[:, :known], side=1, lower=True)
        return weights
