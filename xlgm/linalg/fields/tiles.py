"""Sums of a correlation over weighted points anywhere in the plane, at every point of a lattice.

Within a tile of the lattice, the points far from it add up to a smooth function. That is evaluated at a few
Chebyshev nodes and interpolated, so that only the near points are evaluated at every cell.
"""

from __future__ import annotations

from itertools import pairwise, product

import numpy as np
from numpy.polynomial import chebyshev
from scipy.spatial.distance import cdist

from .lattice import Correlation, Lattice, evaluate

_TILE = 48
_NODES = 12
# Points within this many of a tile's radii from its centre are near.
_NEAR = 2.5


def _spans(length: int) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """For each tile along an axis: its indices, its nodes among them, and the matrix that interpolates."""
    spans, nodes = [], chebyshev.chebpts1(_NODES)
    to_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    for start, stop in pairwise(np.linspace(0, length, -(-length // _TILE) + 1).round().astype(int)):
        indices, middle, half = np.arange(start, stop), (start + stop - 1) / 2, (stop - start) / 2
        matrix = chebyshev.chebvander((indices - middle) / half, _NODES - 1) @ to_coefficients
        spans.append((indices, middle + half * nodes, matrix))
    return spans


def smooth_sums(
    correlation: Correlation, lattice: Lattice, points: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """``sum_j correlation(|cell - points[j]|) * weights[j]`` as (cells, r), to about 1e-8 of the weights.

    The correlation must be smooth away from zero, as a Matérn is and the spherical is not.
    """
    points, sums = points - lattice.origin, np.empty((*lattice.shape, weights.shape[1]))

    def direct(rows: np.ndarray, columns: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        places = rows[:, None, None] * lattice.steps[0] + columns[:, None] * lattice.steps[1]
        values = evaluate(correlation, cdist(places.reshape(-1, 2), points[chosen])) @ weights[chosen]
        return values.reshape(len(rows), len(columns), -1)

    for (rows, row_nodes, down), (columns, column_nodes, across) in product(*map(_spans, lattice.shape)):
        centre = np.array([rows.mean(), columns.mean()]) @ lattice.steps
        diagonals = np.array([[1, 1], [1, -1]]) * [len(rows), len(columns)] @ lattice.steps
        radius = np.linalg.norm(diagonals, axis=1).max() / 2
        near = np.linalg.norm(points - centre, axis=1) < _NEAR * radius
        tile = np.tensordot(down, across @ direct(row_nodes, column_nodes, ~near), 1)
        sums[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1] = tile + direct(rows, columns, near)
    return sums.reshape(lattice.size, -1)
