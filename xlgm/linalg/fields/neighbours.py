"""The geometry of a Vecchia (1988) approximation: points from coarse to fine, in groups that share neighbours.

Sites and targets are ordered together. If the sites came first, a cluster of them would be all of a target's
nearest neighbours. In this order a point's neighbours always surround it at its own scale, which makes the
error small for every linear combination (Schäfer, Katzfuss and Owhadi, 2021).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

# Up to this many points are drawn as one group, which is exact.
EXACT_POINTS = 1200
_FIRST_GROUP_POINTS = 600
_GROUP_POINTS = 64
# How many neighbours a point has among the points up to its own level, and among the coarser ones. Small levels
# can afford more, and need them: they carry the field's long-range variation, and the slopes between close sites.
_NEAREST = (28, 32)
_NEAREST_IN_SMALL_LEVEL = (64, 48)
_SMALL_LEVEL = 2500
_QUERY_POINTS = 2**14
# The fixed cost of a conditioning set, in entries of its covariance matrix.
_SET_OVERHEAD = 6000
_HASH = np.array(
    [0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9, 0x85EBCA77C2B2AE63], dtype=np.uint64
)


class ConditioningSet(NamedTuple):
    """``members`` lists the earlier neighbours, and then the ``size`` points that are drawn given them."""

    members: np.ndarray
    size: int


@dataclass(frozen=True)
class DrawOrder:
    """Conditioning sets in the order of drawing. ``source`` is each point's own index, or that of its duplicate."""

    points: np.ndarray
    source: np.ndarray
    sets: list[ConditioningSet]


def draw_order(points: np.ndarray, anchors: np.ndarray | None = None) -> DrawOrder:
    """Arrange points for drawing.

    With ``anchors`` (k, a), only the last k points are drawn: each is conditional on its row of the others,
    whose values are given.
    """
    given = 0 if anchors is None else len(points) - len(anchors)
    source, levels = _levels(points, given)
    rank = np.full(len(points), len(points))
    rank[:given] = -1
    earlier, sets = np.arange(given), []
    if not given and levels:
        sizes = np.cumsum([len(level) for level in levels])
        most = EXACT_POINTS if sizes[-1] <= EXACT_POINTS else _FIRST_GROUP_POINTS
        merged = int(np.searchsorted(sizes, most, "right"))
        earlier, levels = np.concatenate(levels[:merged]), levels[merged:]
        rank[earlier] = -1
        sets.append(ConditioningSet(earlier, len(earlier)))
    coarser, taken = _NeighbourSearch(points, earlier), 0
    for level in levels:
        current = _NeighbourSearch(points, np.concatenate([coarser.indices, level]))
        fine, coarse = _NEAREST if len(level) > _SMALL_LEVEL else _NEAREST_IN_SMALL_LEVEL
        for batch in _clusters(points, level, _QUERY_POINTS):
            groups = list(_clusters(points, batch, _GROUP_POINTS))
            batch = np.concatenate(groups)
            rank[batch] = taken + np.arange(len(batch))
            taken += len(batch)
            near = [current.nearest(batch, fine), coarser.nearest(batch, coarse)]
            candidates = np.hstack(near if anchors is None else [*near, anchors[batch - given]])
            for group, rows in zip(groups, np.split(candidates, np.cumsum(list(map(len, groups))))):
                sets += _cheapest_sets(group, rows, rank)
        coarser = current
    return DrawOrder(points, source, sets)


class _NeighbourSearch:
    """Nearest neighbours among some of the points."""

    def __init__(self, points: np.ndarray, indices: np.ndarray) -> None:
        self.indices = indices
        self._points = points
        self._tree = KDTree(points[indices], leafsize=24, balanced_tree=False)

    def nearest(self, queries: np.ndarray, count: int) -> np.ndarray:
        positions = self._tree.query(self._points[queries], min(count, len(self.indices)))[1]
        return self.indices[positions.reshape(len(queries), -1)]


def _levels(points: np.ndarray, given: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Thin the points into levels of halving spacing, and find the duplicates."""
    source, remaining = np.arange(len(points)), np.arange(given, len(points))
    levels: list[np.ndarray] = []
    if len(remaining) == 0:
        return source, levels
    level = np.arange(max(given, 1))
    if not given:
        levels.append(level)
    centred = points - points.min(axis=0)
    rounding = 4 * np.finfo(float).eps * abs(points).max()
    gap, spacing = np.full(len(remaining), np.inf), np.inf
    while True:
        distance, nearest = KDTree(points[level], balanced_tree=False).query(points[remaining])
        same = distance <= rounding
        source[remaining[same]] = level[nearest[same]]
        remaining, gap = remaining[~same], np.minimum(gap, distance)[~same]
        if len(remaining) == 0:
            return source, levels
        spacing = min(spacing / 2, gap.max())
        level = remaining[gap >= spacing / 2]
        level = level[_one_per_cell(centred[level] / spacing)]
        levels.append(level)


def _one_per_cell(points: np.ndarray) -> np.ndarray:
    """The point nearest the centre of each unit cell. A hash collision only defers a point to a finer level."""
    cells = np.floor(points)
    off_centre = np.square(points - cells - 0.5).sum(axis=1)
    keys = cells.astype(np.uint64) @ _HASH[: points.shape[1]] << np.uint64(8)
    order = np.argsort(keys | (off_centre * 255).astype(np.uint64), kind="stable")
    keys = keys[order]
    return np.sort(order[np.append(True, keys[1:] != keys[:-1])])


def _clusters(points: np.ndarray, indices: np.ndarray, most: int) -> Iterator[np.ndarray]:
    """Compact groups of nearly equal size, each sorted along its longest side."""
    coordinates = points[indices]
    indices = indices[np.argsort(coordinates[:, np.ptp(coordinates, axis=0).argmax()], kind="stable")]
    parts = -(-len(indices) // most)
    if parts == 1:
        yield indices
        return
    cut = len(indices) * (parts // 2) // parts
    yield from _clusters(points, indices[:cut], most)
    yield from _clusters(points, indices[cut:], most)


def _cheapest_sets(group: np.ndarray, candidates: np.ndarray, rank: np.ndarray) -> list[ConditioningSet]:
    """One set where the group's points share their neighbours, and several where they lie apart."""
    earlier = np.unique(candidates[rank[candidates] < rank[group[0]]])
    joint = ConditioningSet(np.concatenate([earlier, group]), len(group))
    if len(group) == 1 or len(joint.members) ** 2 < 16 * candidates.size + _SET_OVERHEAD:
        return [joint]
    half = len(group) // 2
    parts = _cheapest_sets(group[:half], candidates[:half], rank)
    parts += _cheapest_sets(group[half:], candidates[half:], rank)
    return min([joint], parts, key=lambda sets: sum(len(part.members) ** 2 + _SET_OVERHEAD for part in sets))
