"""A lattice's cells, cut by polygons into connected pieces, and which corners those pieces share."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

# In cells: the shortest length, and the smallest area, that are not taken for rounding.
_ROUNDING = 1e-7
# A cell's corners are numbered 2 · (upper) + (right). By axis, those on its low side and on its high side.
_SIDES = (([0, 2], [1, 3]), ([0, 1], [2, 3]))


class CutCells:
    """The pieces of ``region`` in the cells between the lines ``x`` and ``y``; with no region, the cells themselves.

    Two pieces share the corners on a side of their cells only if they touch along it. So a corner becomes one node
    for each body of the region that comes near it. With ``wraps`` the last column lies next to the first.
    """

    def __init__(self, x: np.ndarray, y: np.ndarray, region: Any = None, wraps: bool = False) -> None:
        self._lines, self._shape = (x, y), (len(y) - 1, len(x) - 1)
        whole, cut, self.outlines = np.arange(np.prod(self._shape)), np.empty(0, int), np.empty(0, object)
        if region is not None:
            whole, cut, self.outlines = self._cut(region)
        #: Each piece's cell. The whole cells come first, and then those that have ``outlines``.
        self.cells, self._whole = np.r_[whole, cut], len(whole)
        self.rows, self.columns = np.divmod(self.cells, self._shape[1])
        #: By piece and axis, its cell's lower corner and sides.
        self.origins = np.column_stack([x[self.columns], y[self.rows]])
        self.sides = np.column_stack([np.diff(x)[self.columns], np.diff(y)[self.rows]])
        self.areas = np.r_[self.sides[: len(whole)].prod(axis=1), shapely.area(self.outlines)]
        self.centres = self.origins + self.sides / 2
        self.centres[len(whole) :] = shapely.get_coordinates(shapely.centroid(self.outlines))
        #: The nodes at each piece's four corners.
        self.corners = self._shared_corners(wraps)
        self._piece_of_cell = np.full(np.prod(self._shape), -1)
        self._piece_of_cell[whole] = np.arange(len(whole))
        self._tree = shapely.STRtree(self.outlines)

    def _cut(self, region: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The cells well inside the region; and the cell and the outline of each other piece."""
        (x, y), whole, cut, outlines = self._lines, [], [], []
        shapely.prepare(region)
        for row, (low, high) in enumerate(pairwise(y)):
            boxes, start = shapely.box(x[:-1], low, x[1:], high), row * self._shape[1]
            inside = shapely.contains_properly(region, boxes)
            whole.append(start + np.flatnonzero(inside))
            columns = np.flatnonzero(~inside & shapely.intersects(region, boxes))
            # Each cell is cut from a strip, which has far fewer vertices than the region.
            strip = shapely.box(x[0], low, x[-1], high).buffer((high - low) / 7, join_style="mitre")
            parts = shapely.get_parts(region.intersection(strip) if len(columns) else strip)
            strip = shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))
            parts, owner = shapely.get_parts(shapely.intersection(boxes[columns], strip), return_index=True)
            kept = shapely.area(parts) > _ROUNDING * shapely.area(boxes[columns[owner]])
            cut.append(start + columns[owner[kept]])
            outlines.append(parts[kept])
        return np.concatenate(whole), np.concatenate(cut), np.concatenate(outlines)

    def _openings(self, axis: int, high: bool) -> pd.DataFrame:
        """The intervals of one side of their cells that the pieces reach, as shares of that side."""
        points, owner = shapely.get_coordinates(shapely.get_exterior_ring(self.outlines), return_index=True)
        pieces = owner + self._whole
        shares = self.shares(points, pieces)
        on_side, along = np.abs(shares[:, axis] - high) < _ROUNDING, shares[:, 1 - axis]
        edges = np.flatnonzero(on_side[:-1] & on_side[1:] & (owner[:-1] == owner[1:]))
        pieces = np.r_[np.arange(self._whole), pieces[edges]]
        starts = np.r_[np.zeros(self._whole), np.minimum(along[edges], along[edges + 1])]
        ends = np.r_[np.ones(self._whole), np.maximum(along[edges], along[edges + 1])]
        table = {"piece": pieces, "start": starts, "end": ends}
        return pd.DataFrame(table | {"row": self.rows[pieces], "column": self.columns[pieces]})

    def _shared_corners(self, wraps: bool) -> np.ndarray:
        links = []
        for axis, (low, high) in enumerate(_SIDES):
            before = self._openings(axis, True)
            before[("column", "row")[axis]] += 1
            before["column"] %= self._shape[1] + (not wraps)
            pairs = before.merge(self._openings(axis, False), on=["row", "column"])
            overlap = np.minimum(pairs.end_x, pairs.end_y) - np.maximum(pairs.start_x, pairs.start_y)
            first, second = pairs[["piece_x", "piece_y"]][overlap > _ROUNDING].to_numpy().T[:, :, None]
            links.append([(4 * first + high).ravel(), (4 * second + low).ravel()])
        ends, count = np.hstack(links), 4 * len(self.cells)
        graph = sparse.coo_array((np.ones(ends.shape[1]), tuple(ends)), (count, count))
        return connected_components(graph, directed=False)[1].reshape(-1, 4)

    def shares(self, points: np.ndarray, pieces: np.ndarray) -> np.ndarray:
        """How far across its piece's cell each point lies, from 0 to 1 along each axis."""
        return np.clip((points - self.origins[pieces]) / self.sides[pieces], 0, 1)

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The piece that each point lies in, or else is nearest to."""
        column, row = (
            np.clip(np.searchsorted(lines, values) - 1, 0, len(lines) - 2)
            for lines, values in zip(self._lines, points.T)
        )
        pieces = self._piece_of_cell[row * self._shape[1] + column]
        if len(rest := np.flatnonzero(pieces < 0)):
            pieces[rest] = self._whole + self._tree.nearest(shapely.points(points[rest]))
        return pieces
