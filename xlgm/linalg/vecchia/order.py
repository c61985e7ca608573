"""The max-min order of points (Guinness 2018), and each point's nearest predecessors in it."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree

from ..sparse.native import kernel


def max_min_order(points: np.ndarray) -> np.ndarray:
    """From the most central point on, each is the farthest from all before it."""
    # Runs of a k-d tree's order are compact, so taking a point changes the distances in few of them.
    by_tree = KDTree(points).indices
    points = np.ascontiguousarray(points[by_tree], float)
    starts = np.arange(0, len(points), math.isqrt(len(points)) + 1)
    lows, highs = np.minimum.reduceat(points, starts), np.maximum.reduceat(points, starts)
    first = int(np.square(points - points.mean(axis=0)).sum(axis=1).argmin())
    order, gaps = np.empty(len(points), np.int64), np.full(len(points), np.inf)
    _take_farthest(points, np.append(starts, len(points)), lows, highs, first, gaps, starts.copy(), order)
    return by_tree[order]


@kernel
def _take_farthest(
    points: np.ndarray,
    edges: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
    point: int,
    gaps: np.ndarray,
    farthest: np.ndarray,
    order: np.ndarray,
) -> None:
    """``gaps`` are squared distances to the points taken, and ``farthest`` has the largest of each run."""
    for rank in range(len(order)):
        order[rank], next_point = point, point
        for run in range(len(farthest)):
            to_box = 0.0
            for axis in range(points.shape[1]):
                coordinate = points[point, axis]
                to_box += max(lows[run, axis] - coordinate, coordinate - highs[run, axis], 0.0) ** 2
            if to_box <= gaps[farthest[run]]:
                best = edges[run]
                for other in range(edges[run], edges[run + 1]):
                    squared = 0.0
                    for axis in range(points.shape[1]):
                        squared += (points[other, axis] - points[point, axis]) ** 2
                    gaps[other] = -1.0 if other == point else min(gaps[other], squared)
                    best = other if gaps[other] > gaps[best] else best
                farthest[run] = best
            if run == 0 or gaps[farthest[run]] > gaps[next_point]:
                next_point = farthest[run]
        point = next_point


def nearest_predecessors(points: np.ndarray, count: int, start: int = 0) -> np.ndarray:
    """For each point from ``start`` on, the ``count`` nearest before it, nearest first and padded with −1."""
    neighbours = np.full((len(points), count), -1, np.int32)
    low = start
    while low < len(points):
        high = min(len(points), max(low + low // 3, low + count))
        tree, remaining, asked = KDTree(points[:high]), np.arange(low, high), count + count // 3 + 4
        while len(remaining):
            near = tree.query(points[remaining], min(asked, high))[1].reshape(len(remaining), -1)
            earlier = near < remaining[:, None]
            rank = np.cumsum(earlier, axis=1)
            rows, columns = np.nonzero(earlier & (rank <= count))
            neighbours[remaining[rows], rank[rows, columns] - 1] = near[rows, columns]
            remaining, asked = remaining[rank[:, -1] < np.minimum(remaining, count)], 2 * asked
        low = high
    return neighbours[start:]
