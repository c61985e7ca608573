"""Cells given by their corners: their areas, and the cell that holds a point.

On the sphere a cell's edges are arcs of great circles, so the date line and the poles are like anywhere else.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...caching import cached_property
from .surface import PlaneOrSphere, length

if TYPE_CHECKING:
    from scipy.spatial import KDTree

# The pairs of a point and a cell that are tested at once.
_PAIRS_AT_ONCE = 2**17
# As a share of a cell's radius, the distance from its edge or its centre that is rounding.
_ROUNDING = 1e-7


@dataclass(frozen=True, eq=False)
class Quadrilaterals:
    """``centres`` (cells, 3) and ``corners`` (4, cells, 3) in order round each cell; NaN if it is absent."""

    surface: PlaneOrSphere
    centres: np.ndarray
    corners: np.ndarray

    @cached_property
    def radii(self) -> np.ndarray:
        """The distance from each centre to its farthest corner."""
        return np.max([length(corner - self.centres) for corner in self.corners], axis=0)

    @cached_property
    def present(self) -> np.ndarray:
        return np.flatnonzero(np.isfinite(self.radii))

    @cached_property
    def areas(self) -> np.ndarray:
        """In steradians on the sphere. An absent cell has none."""
        first, second, third, fourth = self.corners
        triangle = self.surface.triangle_area
        return np.nan_to_num(np.abs(triangle(first, second, third) + triangle(first, third, fourth)))

    @cached_property
    def _size_classes(self) -> list[tuple[np.ndarray, KDTree, float]]:
        """Cells of like size, a tree of their centres, and their largest radius, which limits a search."""
        from scipy.spatial import KDTree

        radii = self.radii[self.present].clip(1e-300)
        size_class = np.log(radii.max() / radii).clip(max=12) // np.log(4)
        members = [self.present[size_class == level] for level in np.unique(size_class)]
        return [
            (cells, KDTree(self.centres[cells], balanced_tree=False), 1.001 * self.radii[cells].max())
            for cells in members
        ]

    def locate(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The cell that holds each point, or −1. Of several, the one with the nearest centre."""
        located, best = np.full(len(x), -1), np.full(len(x), np.inf)
        known = np.flatnonzero(np.isfinite(x + y))
        for members, tree, reach in self._size_classes:
            # The nearest centre is usually the right one. Farther ones are tried until none is within reach.
            pending, tried = known, 0
            while len(pending):
                ranks = np.arange(tried + 1, 4 * tried + 2)
                unresolved = []
                for batch in np.array_split(pending, -(-len(pending) * len(ranks) // _PAIRS_AT_ONCE)):
                    points = self.surface.vectors(x[batch], y[batch])
                    distance, nearest = tree.query(points, ranks, distance_upper_bound=reach)
                    point, rank = np.nonzero(distance < best[batch, None])
                    cells = members[nearest[point, rank]]
                    hits = np.flatnonzero(self._holds(cells, points[point], distance[point, rank]))
                    hits = hits[np.unique(point[hits], return_index=True)[1]]
                    located[batch[point[hits]]] = cells[hits]
                    best[batch[point[hits]]] = distance[point[hits], rank[hits]]
                    unresolved.append(batch[distance[:, -1] < best[batch]])
                pending, tried = np.concatenate(unresolved), ranks[-1]
        return located

    def _holds(self, cells: np.ndarray, points: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Whether each cell holds its point, which lies at ``distance`` from its centre."""
        radii, spokes = self.radii[cells], self.corners[:, cells] - points
        slack = _ROUNDING * radii**2
        sides = self.surface.cross(spokes, np.roll(spokes, -1, axis=0), points)
        diagonals = self.surface.cross(spokes[2:], spokes[:2], points)

        def in_triangle(*edges: np.ndarray) -> np.ndarray:
            lowest, highest = np.min(edges, axis=0), np.max(edges, axis=0)
            return ((lowest >= -slack) & (highest > slack)) | ((highest <= slack) & (lowest < -slack))

        # Either diagonal cuts a cell into two triangles. If it is concave, one pair covers too much.
        inside = distance <= radii * (1 + _ROUNDING)
        for start, diagonal in enumerate(diagonals):
            first, second, third, fourth = np.roll(sides, -start, axis=0)
            inside &= in_triangle(first, second, diagonal) | in_triangle(third, fourth, -diagonal)
        return inside | (distance <= _ROUNDING * radii)
