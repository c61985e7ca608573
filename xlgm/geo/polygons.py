"""Regions and windows: reading polygons, and laying them over points and cells."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ..errors import InputError, describe_rows, list_some
from .coverage import cover
from .crs import as_crs, describe_crs, is_geographic, same_crs, transform, wrap_longitudes
from .domains.grid import Grid
from .readers.vector_files import read_vector_file

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

# Straight edges bend under reprojection, so each shape's are cut to at most this share of its size.
_LONGEST_EDGE = 1 / 50


def read_regions(source: Any, crs: Any) -> GeoDataFrame:
    """Valid polygons in ``crs``, with their attributes.

    ``source`` is a path, a GeoDataFrame, a GeoSeries, or one or more shapely geometries. If either it or
    ``crs`` has no CRS, the coordinates are taken as they are.
    """
    import geopandas
    import shapely

    regions, crs = as_frame(source), as_crs(crs)
    shapes = regions.geometry.to_numpy().copy()
    if len(shapes) == 0:
        raise InputError("There are no regions: the table of polygons has no rows.")
    if (absent := shapely.is_missing(shapes) | shapely.is_empty(shapes)).any():
        raise InputError(f"The regions have no geometry in {describe_rows(absent)}. Leave those out.")
    if (flat := shapely.get_dimensions(shapes) < 2).any():
        raise InputError(
            f"Regions must be polygons, but the geometry is {list_some(set(regions.geom_type[flat]))} "
            f"in {describe_rows(flat)}. Use .buffer() on points, or shapely.Polygon() on a closed line."
        )
    source_crs = regions.crs or crs
    if crs is not None and is_geographic(source_crs):
        if np.abs(shapely.bounds(shapes)[:, 1::2]).max() > 90.01:
            raise InputError(
                f"The regions are taken as degrees, but their bounds are {list_some(regions.total_bounds)}. "
                "State their true CRS with .set_crs(..., allow_override=True)."
            )
        shapes = _join_across_date_line(shapes)
    # Also before reprojection, which subdivides edges and would lose parts of an invalid polygon.
    shapes = _all_made_valid(shapes)
    if crs is not None and not same_crs(source_crs, crs):
        shapes = _all_made_valid(_reproject(shapes, source_crs, crs))
    name = regions.active_geometry_name
    geometry = geopandas.GeoSeries(shapes, index=regions.index, crs=crs)
    return geopandas.GeoDataFrame(regions.assign(**{name: geometry}), geometry=name)


def valid_polygons(source: Any, crs: Any) -> np.ndarray:
    """The shapes of `read_regions`. One that has no area left once it is repaired is refused."""
    import shapely

    frame = as_frame(source)
    if (not_finite := np.isinf(frame.bounds.to_numpy()).any(axis=1)).any():
        raise InputError(
            f"The regions have infinite coordinates in {describe_rows(not_finite)}. Check their CRS."
        )
    shapes = read_regions(frame, crs).geometry.to_numpy()
    if (collapsed := ~(shapely.area(shapes) > 0)).any():
        reason = shapely.is_valid_reason(frame.geometry.to_numpy()[collapsed][0])
        raise InputError(
            f"The geometry in {describe_rows(collapsed)} is invalid ({reason}), and encloses no area, so it "
            "cannot be repaired. Correct it, or leave it out."
        )
    return shapes


def as_frame(source: Any) -> GeoDataFrame:
    """The regions as they were given, in their own CRS."""
    import geopandas
    import shapely

    if isinstance(source, str | os.PathLike):
        source = read_vector_file(source, "Polygon")
    if isinstance(source, shapely.Geometry):
        source = [source]
    if isinstance(source, list | tuple | np.ndarray) and all(
        isinstance(item, shapely.Geometry) for item in source
    ):
        source = geopandas.GeoSeries(list(source))
    if isinstance(source, geopandas.GeoSeries):
        source = geopandas.GeoDataFrame(geometry=source)
    if not isinstance(source, geopandas.GeoDataFrame) or source.active_geometry_name is None:
        raise InputError(
            "Polygons are given as a GeoPackage, shapefile, GeoJSON or GeoParquet path, a GeoDataFrame, a "
            f"GeoSeries or a shapely geometry; this {type(source).__name__} has no geometry."
        )
    return source


def _polygons_in(shapes: Any) -> tuple[np.ndarray, np.ndarray]:
    """The single polygons within the shapes, and the shape that each belongs to."""
    import shapely

    members, shape = shapely.get_parts(shapes, return_index=True)
    parts, member = shapely.get_parts(members, return_index=True)
    kept = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
    return parts[kept], shape[member][kept]


def _made_valid(shape: Any) -> Any:
    import shapely

    parts = shapely.make_valid(_polygons_in(shape)[0], method="structure", keep_collapsed=False)
    return shapely.union_all(parts) if len(parts) else shapely.Polygon()


def _all_made_valid(shapes: np.ndarray) -> np.ndarray:
    import shapely

    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    for index in np.flatnonzero(mixed | ~shapely.is_valid(shapes)):
        shapes[index] = _made_valid(shapes[index])
    return shapes


def _reproject(shapes: np.ndarray, source: Any, target: Any) -> np.ndarray:
    import shapely

    west, south, east, north = shapely.bounds(shapes).T
    dense = shapely.segmentize(shapes, np.fmax(np.hypot(east - west, north - south), 1e-12) * _LONGEST_EDGE)

    def move(points: np.ndarray) -> np.ndarray:
        moved = np.column_stack(transform(points[:, 0], points[:, 1], source, target))
        if np.isnan(moved).any():
            raise InputError(
                f"Some regions cannot be taken from {describe_crs(source)} to {describe_crs(target)}. "
                "Check their CRS, or clip them to the study area first."
            )
        return moved

    moved = shapely.transform(dense, move)
    return _join_across_date_line(moved, reprojected=True) if is_geographic(target) else moved


def _join_across_date_line(shapes: np.ndarray, reprojected: bool = False) -> np.ndarray:
    """Let longitudes run on past 180 where a ring jumps from one end of their range to the other.

    A ring that then does not close goes round a pole, and is closed over it.
    """
    import shapely

    def join_ring(ring: Any, near: float) -> np.ndarray:
        points = shapely.get_coordinates(ring)
        steps = np.abs(np.diff(points[:, 0]))
        # As drawn, an edge of a box may truly span most of the globe, or run along its whole width.
        if not ((steps > 180) if reprojected else (steps > 300) & (steps < 360)).any():
            return points
        points[:, 0] = np.unwrap(points[:, 0], period=360)
        if abs(points[-1, 0] - points[0, 0]) > 180:
            pole = np.copysign(90, points[:, 1].mean())
            points = np.vstack([points, [points[-1, 0], pole], [points[0, 0], pole], points[0]])
        middle = (points[:, 0].min() + points[:, 0].max()) / 2
        points[:, 0] += wrap_longitudes(middle, near) - middle
        return points

    def join(polygon: Any) -> Any:
        shell = shapely.Polygon(join_ring(polygon.exterior, 180.0))
        for ring in polygon.interiors:
            hole = join_ring(ring, 180.0)
            holes = [
                shapely.make_valid(shapely.Polygon(hole + np.array([turn, 0]))) for turn in (-360, 0, 360)
            ]
            shell = _made_valid(shell).difference(shapely.union_all(holes))
        return shell

    west, _, east, _ = shapely.bounds(shapes).T
    shapes = shapes.copy()
    for index in np.flatnonzero(east - west > 180):
        parts = _polygons_in([join(part) for part in _polygons_in(shapes[index])[0]])[0]
        shapes[index] = parts[0] if len(parts) == 1 else shapely.MultiPolygon(list(parts))
    return shapes


def as_window(source: Any, crs: Any) -> Any:
    """The union of the polygons in ``source``, as one shapely geometry in ``crs``."""
    import shapely

    return shapely.union_all(read_regions(source, crs).geometry.to_numpy())


def contains(window: Any, x: ArrayLike, y: ArrayLike, crs: Any) -> np.ndarray:
    """Whether each point lies in the window or on its boundary, whatever the convention for longitude."""
    import shapely

    # A private copy: GEOS builds a prepared geometry's index on first use, which threads must not share.
    window = shapely.from_wkb(shapely.to_wkb(window))
    shapely.prepare(window)
    x, y = np.broadcast_arrays(np.asarray(x, dtype=float), np.asarray(y, dtype=float))
    if not is_geographic(as_crs(crs)):
        return np.asarray(shapely.intersects_xy(window, x, y))
    west, _, east, _ = window.bounds
    x = wrap_longitudes(x, (west + east) / 2)
    turns = (-360, 0, 360) if east - west >= 360 else (0,)
    return np.any([shapely.intersects_xy(window, x + turn, y) for turn in turns], axis=0)


def cell_fractions(geometries: Any, grid: Grid) -> sparse.csr_array:
    """The exact fraction of each cell that each polygon covers, as polygons by cells in (y, x) order.

    The polygons are valid and in the grid's CRS, as `read_regions` gives them.
    """
    import shapely

    shapes = np.asarray(geometries, dtype=object)
    polygons, shape = _polygons_in(shapes)
    rings, polygon = shapely.get_rings(shapely.orient_polygons(polygons), return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    edge = np.flatnonzero(ring[1:] == ring[:-1])
    shares = cover(shape[polygon[ring[edge]]], points[edge], points[edge + 1], grid)
    cells = shares.row * len(grid.x) + shares.column
    return sparse.csr_array((shares.weight, (shares.owner, cells)), shape=(len(shapes), grid.size))
