"""Which polygons are neighbours, also where careless digitising has left slivers between them."""

from __future__ import annotations

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from scipy import sparse
from scipy.spatial import KDTree

from .crs import degrees_in_unit, is_geographic

#: A gap is a sliver if it is narrower than this share of the smaller polygon's size, the root of its area.
SLIVER = 0.015
# Outlines that meet at a corner stay within a sliver's width of each other for a few such widths. An edge is longer.
_EDGE_IN_WIDTHS = 5
_CORNER_IN_SCATTERS = 4
_PROBES = (np.arange(8) + 0.5) / 8


def contiguous_pairs(shapes: np.ndarray, crs: CRS | None, rule: str) -> np.ndarray:
    """The neighbours as (pairs, 2), each pair once: by ``"queen"`` a common point, by ``"rook"`` a common edge."""
    shapes, owner = _with_copies_past_date_line(shapes, crs)
    widths, count = SLIVER * np.sqrt(shapely.area(shapes)), len(shapes)
    tree = shapely.STRtree(shapes)
    first, second = tree.query(shapely.box(*(shapely.bounds(shapes) + np.outer(widths, [-1, -1, 1, 1])).T))
    first, second = first[first < second], second[first < second]
    # Most neighbours share their vertices exactly, which spares them any geometry. Between two polygons that share
    # every edge with some other, there is no sliver.
    by_vertex, by_edge = _incidences(shapes)
    common = sparse.triu(
        (incidence := by_edge if rule == "rook" else by_vertex) @ incidence.T, 1, format="coo"
    )
    linked = np.isin(first * count + second, common.row.astype(np.int64) * count + common.col)
    has_open_edge = by_edge @ (by_edge.sum(axis=0) == 1)
    rest = np.flatnonzero(~linked & (has_open_edge[first] | has_open_edge[second]))
    width = np.minimum(widths[first[rest]], widths[second[rest]])
    shapely.prepare(shapes[np.unique(first[rest])])
    near = shapely.dwithin(shapes[first[rest]], shapes[second[rest]], width)
    rest, width = rest[near], width[near]
    left, right = first[rest], second[rest]
    if rule == "queen":
        found = shapely.intersects(shapes[left], shapes[right])
        found[~found] = _is_loose_corner(
            tree, shapely.shortest_line(shapes[left[~found]], shapes[right[~found]])
        )
    else:
        found = shapely.relate_pattern(shapes[left], shapes[right], "F***1****")
    for one, other in ((left, right), (right, left)):
        found[~found] = _runs_alongside(tree, one[~found], other[~found], width[~found])
    linked[rest] = found
    return distinct_pairs(owner[first[linked]], owner[second[linked]])


def distinct_pairs(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """As (pairs, 2), sorted, with the lower number first. A polygon is not its own neighbour."""
    low, high = np.minimum(first, second).astype(np.int64), np.maximum(first, second)
    count = int(high.max(initial=0)) + 1
    return np.column_stack(np.divmod(np.unique((low * count + high)[low < high]), count))


def _with_copies_past_date_line(shapes: np.ndarray, crs: CRS | None) -> tuple[np.ndarray, np.ndarray]:
    """Private copies of the shapes, then the westernmost again a turn further east; and the number of each."""
    owner, shapes = np.arange(len(shapes)), shapely.force_2d(shapes)
    if not is_geographic(crs):
        return shapes, owner
    turn, (west, _, east, _) = 360 / degrees_in_unit(crs), shapely.bounds(shapes).T
    again = np.flatnonzero(west + turn <= east.max() + 1)
    moved = shapely.transform(shapes[again], lambda points: points + np.array([turn, 0]))
    return np.concatenate([shapes, moved]), np.concatenate([owner, again])


def _incidences(shapes: np.ndarray) -> tuple[sparse.csr_array, sparse.csr_array]:
    """Which distinct vertices each shape has, and which distinct edges."""
    lines, shape = shapely.get_parts(shapely.boundary(shapes), return_index=True)
    points, line = shapely.get_coordinates(lines, return_index=True)
    vertex = pd.factorize(points[:, 0] + 1j * points[:, 1])[0]
    start = np.flatnonzero((line[1:] == line[:-1]) & (vertex[1:] != vertex[:-1]))
    ends = np.sort([vertex[start], vertex[start + 1]], axis=0)
    edge, owner, ones = (
        pd.factorize(ends[0] * len(points) + ends[1])[0],
        shape[line[start]],
        np.ones(len(start), bool),
    )
    return sparse.csr_array((ones, (owner, vertex[start]))), sparse.csr_array((ones, (owner, edge)))


def _is_loose_corner(tree: shapely.STRtree, gaps: np.ndarray) -> np.ndarray:
    """Whether each short line between two polygons is no longer than the scatter of the vertices at its ends.

    Where those coincide, it is a short edge between two other polygons, and no fault.
    """
    if not len(gaps):
        return np.zeros(0, bool)
    lengths = shapely.length(gaps)
    around = tree.geometries[np.unique(tree.query(gaps, "dwithin", lengths)[1])]
    vertices = KDTree(shapely.get_coordinates(shapely.extract_unique_points(around)))
    nearest = vertices.query(shapely.get_coordinates(gaps), 3)[0].reshape(-1, 2, 3)
    return (nearest[..., 1].min(axis=1) > 0) & (lengths <= _CORNER_IN_SCATTERS * nearest[..., 2].max(axis=1))


def _is_gap_empty(
    tree: shapely.STRtree, one: np.ndarray, other: np.ndarray, starts: np.ndarray
) -> np.ndarray:
    """Whether no third polygon lies half-way from ``starts``, which are parts of ``one``, to ``other``."""
    gaps = shapely.shortest_line(starts, tree.geometries[other])
    gap, polygon = tree.query(shapely.centroid(gaps), "dwithin", shapely.length(gaps) / 100)
    return ~np.isin(np.arange(len(gaps)), gap[(polygon != one[gap]) & (polygon != other[gap])])


def _runs_alongside(
    tree: shapely.STRtree, one: np.ndarray, other: np.ndarray, width: np.ndarray
) -> np.ndarray:
    """Whether a stretch of the outline of ``one`` lies in ``other``, or has only a sliver between them."""
    outlines, shapes = shapely.boundary(tree.geometries[one]), tree.geometries[other]
    # Only the part of the other polygon near this one is widened, since a buffer is costly.
    boxes = shapely.box(*(shapely.bounds(outlines) + np.outer(width, [-2, -2, 2, 2])).T)
    near = shapely.intersection(
        outlines, shapely.buffer(shapely.intersection(shapes, boxes), width, quad_segs=2)
    )
    share_needed = _EDGE_IN_WIDTHS * width / np.maximum(shapely.length(near), width)
    long = np.flatnonzero((share_needed < 1) & np.isin(shapely.get_type_id(near), (1, 5)))
    empty = [
        _is_gap_empty(
            tree, one[long], other[long], shapely.line_interpolate_point(near[long], at, normalized=True)
        )
        for at in _PROBES
    ]
    found = share_needed < 1
    found[long] = np.mean(empty, axis=0) > share_needed[long]
    return found
