"""The geometry of a Vecchia (1988) approximation: points from coarse to fine, in blocks with neighbours.

Sites and targets take their turns together. Were the sites first, a cluster of them would crowd out all
other neighbours of a target; in this order a point's neighbours always surround it at its own scale, which
makes the error small for every linear combination (Schäfer, Katzfuss and Owhadi, 2021).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

# Up to this many points make one block, which is exact.
EXACT_POINTS = 1200
_FIRST_BLOCK = 600
_BLOCK = 64
# A point's neighbours among the points up to its own level, and among the coarser ones. Small levels can
# afford more, and need them: they carry the long waves, and the slopes that close sites reveal.
_NEAREST = (28, 32)
_NEAREST_IN_SMALL_LEVEL = (64, 48)
_SMALL_LEVEL = 2500
_QUERY_POINTS = 2**14
# The fixed cost of a block, in entries of its covariance matrix.
_BLOCK_OVERHEAD = 6000
_HASH = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], dtype=np.uint64)


class ConditioningSet(NamedTuple):
    """``members`` lists the earlier neighbours, and then the block's own ``size`` points."""

    members: np.ndarray
    size: int


@dataclass(frozen=True)
class Sequence:
    """Blocks in the order of drawing. ``source`` is each point's own index, or that of its duplicate."""

    points: np.ndarray
    source: np.ndarray
    blocks: list[ConditioningSet]


def sequence_of(points: np.ndarray, anchors: np.ndarray | None = None) -> Sequence:
    """Arrange points for drawing.

    With ``anchors`` (k, a), only the last k points are drawn: each is conditional on its row of the others,
    whose values are given.
    """
    given = 0 if anchors is None else len(points) - len(anchors)
    source, levels = _levels(points, given)
    turn = np.full(len(points), len(points))
    turn[:given] = -1
    earlier, blocks = np.arange(given), []
    if not given and levels:
        sizes = np.cumsum([len(level) for level in levels])
        merged = (
            len(levels) if sizes[-1] <= EXACT_POINTS else int(np.searchsorted(sizes, _FIRST_BLOCK, "right"))
        )
        earlier, levels = np.concatenate(levels[:merged]), levels[merged:]
        turn[earlier] = -1
        blocks.append(ConditioningSet(earlier, len(earlier)))
    coarser, taken = _Search(points, earlier), 0
    for level in levels:
        current = _Search(points, np.concatenate([coarser.indices, level]))
        fine, coarse = _NEAREST if len(level) > _SMALL_LEVEL else _NEAREST_IN_SMALL_LEVEL
        for batch in _clusters(points, level, _QUERY_POINTS):
            groups = list(_clusters(points, batch, _BLOCK))
            batch = np.concatenate(groups)
            turn[batch] = taken + np.arange(len(batch))
            taken += len(batch)
            near = [current.nearest(batch, fine), coarser.nearest(batch, coarse)]
            candidates = np.hstack(near if anchors is None else [*near, anchors[batch - given]])
            for group, rows in zip(groups, np.split(candidates, np.cumsum([len(each) for each in groups]))):
                blocks += _cheapest_blocks(group, rows, turn)
        coarser = current
    return Sequence(points, source, blocks)


class _Search:
    """Nearest neighbours among some of the points."""

    def __init__(self, points: np.ndarray, indices: np.ndarray) -> None:
        self.indices = indices
        self._points = points
        self._tree = KDTree(points[indices], leafsize=24, balanced_tree=False)

    def nearest(self, queries: np.ndarray, count: int) -> np.ndarray:
        found = self._tree.query(self._points[queries], min(count, len(self.indices)))[1]
        return self.indices[found.reshape(len(queries), -1)]


def _levels(points: np.ndarray, given: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """Thin the points into levels of halving spacing, and find the duplicates."""
    source, waiting = np.arange(len(points)), np.arange(given, len(points))
    levels: list[np.ndarray] = []
    if len(waiting) == 0:
        return source, levels
    level = np.arange(max(given, 1))
    if not given:
        levels.append(level)
    centred = points - points.min(axis=0)
    rounding = 4 * np.finfo(float).eps * abs(points).max()
    gap, spacing = np.full(len(waiting), np.inf), np.inf
    while True:
        distance, nearest = KDTree(points[level], balanced_tree=False).query(points[waiting])
        same = distance <= rounding
        source[waiting[same]] = level[nearest[same]]
        waiting, gap = waiting[~same], np.minimum(gap, distance)[~same]
        if len(waiting) == 0:
            return source, levels
        spacing = min(spacing / 2, gap.max())
        level = waiting[gap >= spacing / 2]
        level = level[_one_per_cell(centred[level] / spacing)]
        levels.append(level)


def _one_per_cell(points: np.ndarray) -> np.ndarray:
    """The point nearest the centre of each unit cell. A clash of hashes only puts a point off a level."""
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


def _cheapest_blocks(group: np.ndarray, candidates: np.ndarray, turn: np.ndarray) -> list[ConditioningSet]:
    """One block where the group's points share their neighbours, and several where they lie apart."""

    def block(part: slice) -> ConditioningSet:
        own, near = group[part], candidates[part]
        return ConditioningSet(np.concatenate([np.unique(near[turn[near] < turn[own[0]]]), own]), len(own))

    whole = block(slice(None))
    if len(group) == 1 or len(whole.members) ** 2 < 16 * candidates.size + _BLOCK_OVERHEAD:
        return [whole]
    half = len(group) // 2
    parts = _cheapest_blocks(group[:half], candidates[:half], turn)
    parts += _cheapest_blocks(group[half:], candidates[half:], turn)
    return min([whole], parts, key=lambda blocks: sum(len(b.members) ** 2 + _BLOCK_OVERHEAD for b in blocks))
