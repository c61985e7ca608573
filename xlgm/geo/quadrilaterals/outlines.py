"""Cells as polygons in their own coordinates, to draw them and to lay regions over them."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from ..coverage import NEGLIGIBLE_SHARE, count_up
from ..crs import wrap_longitudes
from .cells import Quadrilaterals
from .corners import nearest_where
from .surface import PlaneOrSphere

# A great circle is curved in longitude and latitude, so an edge gets a vertex for every so many degrees east.
_DEGREES_IN_SEGMENT = 2.0
_CELLS_AT_ONCE = 2**16
# Intersecting a cell with a region costs as much as the region has vertices, so larger ones are cut up.
_MOST_VERTICES = 200


def _outlines(cells: Quadrilaterals, chosen: np.ndarray) -> np.ndarray:
    """The chosen cells as shapely polygons. Longitudes run on past ±180 within a cell."""
    import shapely

    corners = cells.corners[:, chosen].swapaxes(0, 1)
    x, y = cells.surface.coordinates(corners)
    if not cells.surface.spherical:
        return shapely.polygons(np.stack([x, y], axis=-1))
    x = wrap_longitudes(x, x[:, :1])
    polygons = shapely.polygons(np.stack([x, y], axis=-1))
    spans = np.abs(wrap_longitudes(np.roll(x, -1, axis=1) - x, 0.0))
    if len(wide := np.flatnonzero(spans.max(axis=1) > _DEGREES_IN_SEGMENT)):
        segments = np.ceil(spans[wide] / _DEGREES_IN_SEGMENT).clip(1).astype(int).ravel()
        edge, step = count_up(segments)
        start, end = (ends.reshape(-1, 3)[edge] for ends in (corners[wide], np.roll(corners[wide], -1, 1)))
        x, y = cells.surface.coordinates(start + (step / segments[edge])[:, None] * (end - start))
        polygons[wide] = _unwrapped_polygons(x, y, edge // 4)
    return polygons


def _unwrapped_polygons(x: np.ndarray, y: np.ndarray, ring: np.ndarray) -> np.ndarray:
    """A polygon for each run of ``ring``. One that goes round a pole is closed over it."""
    import shapely

    first = np.flatnonzero(np.diff(ring, prepend=-1))
    last = np.r_[first[1:], len(ring)] - 1
    x = np.unwrap(x, period=360)
    x -= 360 * np.round(x[first] / 360)[ring]
    polygons = shapely.polygons(shapely.linearrings(x, y, indices=ring))
    for cell in np.flatnonzero(np.abs(x[last] - x[first]) > 180):
        start, pole = x[first[cell]], np.copysign(90, y[first[cell]])
        end = wrap_longitudes(start, x[last[cell]])
        cap = [(end, y[first[cell]]), (end, pole), (start, pole)]
        polygons[cell] = shapely.Polygon([*zip(x[ring == cell], y[ring == cell]), *cap])
    return polygons


def _batches(cells: np.ndarray) -> list[np.ndarray]:
    return np.array_split(cells, -(-len(cells) // _CELLS_AT_ONCE))


def true_areas(shapes: np.ndarray, surface: PlaneOrSphere) -> np.ndarray:
    """On the sphere in steradians, by Green's theorem, for edges that are straight in longitude and latitude."""
    import shapely

    if not surface.spherical:
        return shapely.area(shapes)
    polygons, shape = shapely.get_parts(shapes, return_index=True)
    rings, polygon = shapely.get_rings(shapely.orient_polygons(polygons), return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    longitude, latitude = np.radians(points.T)
    # Measured from each ring's first vertex, so that the terms are no larger than the ring.
    first_sine = np.sin(latitude[np.searchsorted(ring, ring[1:])])
    mean_sine = np.sin((latitude[1:] + latitude[:-1]) / 2) * np.sinc(np.diff(latitude) / (2 * np.pi))
    strips = (first_sine - mean_sine) * np.diff(longitude) * (ring[1:] == ring[:-1])
    return np.bincount(shape[polygon[ring[1:]]], strips, len(shapes))


def _small_pieces(shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The shapes, halved until the pieces have few vertices, and the shape that each piece is from."""
    import shapely

    pieces, owner = shapely.get_parts(shapes, return_index=True)
    for _ in range(24):
        if not (large := shapely.get_num_coordinates(pieces) > _MOST_VERTICES).any():
            break
        west, south, east, north = shapely.bounds(pieces[large]).T
        wide = east - west > north - south
        x, y = (west + east) / 2, (south + north) / 2
        lower = shapely.box(west, south, np.where(wide, x, east), np.where(wide, north, y))
        upper = shapely.box(np.where(wide, x, west), np.where(wide, south, y), east, north)
        halves = shapely.intersection(pieces[large], [lower, upper]).ravel()
        parts, half = shapely.get_parts(halves, return_index=True)
        solid = shapely.area(parts) > 0
        pieces = np.r_[pieces[~large], parts[solid]]
        owner = np.r_[owner[~large], np.tile(owner[large], 2)[half[solid]]]
    return pieces, owner


def cell_fractions(shapes: np.ndarray, cells: Quadrilaterals) -> sparse.csr_array:
    """The fraction of each cell that each valid polygon covers, as (polygons, cells)."""
    import shapely

    pieces, owner = _small_pieces(shapes)
    if cells.surface.spherical:
        turns = [np.array([360.0 * turn, 0]) for turn in range(-2, 3)]
        pieces = np.concatenate([shapely.transform(pieces, turn.__add__) for turn in turns])
        owner = np.tile(owner, len(turns))
    entries = []
    for batch in _batches(cells.present):
        polygons = _outlines(cells, batch)
        piece, cell = shapely.STRtree(polygons).query(pieces, predicate="intersects")
        shapely.prepare(pieces[np.unique(piece)])
        share = np.ones(len(cell))
        cut = ~shapely.contains_properly(pieces[piece], polygons[cell])
        outlines = shapely.make_valid(polygons[cell[cut]], method="structure", keep_collapsed=False)
        covered = true_areas(shapely.intersection(pieces[piece[cut]], outlines), cells.surface)
        share[cut] = covered / true_areas(outlines, cells.surface).clip(1e-300)
        kept = share > NEGLIGIBLE_SHARE
        entries.append((share[kept], owner[piece[kept]], batch[cell[kept]]))
    share, shape, cell = map(np.concatenate, zip(*entries))
    fractions = sparse.csr_array((share, (shape, cell)), shape=(len(shapes), len(cells.centres)))
    fractions.data = fractions.data.clip(max=1)
    return fractions


def mesh_of(
    x: np.ndarray, y: np.ndarray, values: np.ndarray, geographic: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For ``pcolormesh``, from corners as (4, rows, columns).

    Where neighbours do not share their corners, as across the map's edge, each cell gets its own, and the
    quadrilaterals that join them are left blank.
    """
    rows, columns = values.shape
    # A cell round a pole has no outline in longitude and latitude, nor has one without coordinates.
    drawn = np.ptp(x, axis=0) < (180 if geographic else np.inf)
    nearest = nearest_where(drawn)
    planes = np.empty((2, 2 * rows, 2 * columns))
    for corner, (down, across) in enumerate([(0, 0), (0, 1), (1, 1), (1, 0)]):
        planes[:, down::2, across::2] = x[corner][nearest], y[corner][nearest]
    shared = planes[:, np.r_[0, 1 : 2 * rows : 2]][:, :, np.r_[0, 1 : 2 * columns : 2]]
    slack = 1e-6 * np.median(np.ptp(y, axis=0)[drawn])
    if drawn.all() and np.allclose(shared[:, :-1, :-1], planes[:, ::2, ::2], rtol=0, atol=slack):
        return shared[0], shared[1], values
    spaced = np.full((2 * rows - 1, 2 * columns - 1), np.nan)
    spaced[::2, ::2] = np.where(drawn, values, np.nan)
    return planes[0], planes[1], spaced
