"""Telling misdeclared coordinates from sites that merely lie off the grid.

Each check tries the usual mistakes in turn, and objects only when undoing one explains the data.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from pyproj import CRS

from ...errors import InputError, describe_rows, warn
from ..crs import as_crs, describe_crs, embed, is_geographic, transform, wrap_longitudes
from ..domains import Raster
from ..labels import Role, role_of

Names = tuple[str, str]
_MOST_POINTS = 2000
_SWAPPED = "The two seem swapped: x= takes the longitude or easting, y= the latitude or northing."
_DEGREES = "They seem to be longitude and latitude in degrees: pass crs=4326."


def _spans(x: np.ndarray, y: np.ndarray, names: Names) -> str:
    return " and ".join(
        f"{name!r} runs from {np.nanmin(values):.8g} to {np.nanmax(values):.8g}"
        for name, values in zip(names, (x, y))
    )


def require_degrees(x: np.ndarray, y: np.ndarray, names: Names) -> None:
    """Refuse what cannot be a longitude and a latitude."""
    impossible = (np.abs(x) > 360) | (np.abs(y) > 90)
    if not impossible.any():
        return
    if not ((np.abs(y) > 360) | (np.abs(x) > 90)).any():
        cause = _SWAPPED
    elif impossible.sum() > np.isfinite(x + y).sum() / 2:
        cause = "They seem to be metres or kilometres: pass their projected CRS, or crs=None for a plane."
    else:
        cause = f"Correct {describe_rows(impossible)}; leave an unknown coordinate empty."
    raise InputError(f"The coordinates are declared as degrees, but {_spans(x, y, names)}. {cause}")


def _other_readings(
    x: np.ndarray, y: np.ndarray, crs: CRS | None
) -> Iterator[tuple[str, np.ndarray, np.ndarray, CRS | None]]:
    """Each usual mistake, with the coordinates and the CRS that undo it."""
    if crs is not None and not crs.is_geographic:
        if np.abs(x).max() <= 360 and np.abs(y).max() <= 90:
            yield _DEGREES, x, y, as_crs(4326)
        if np.abs(y).max() <= 360 and np.abs(x).max() <= 90:
            yield f"{_DEGREES} {_SWAPPED}", y, x, as_crs(4326)
    if not is_geographic(crs):
        yield "They seem to be kilometres where metres are needed: multiply by 1000.", x * 1e3, y * 1e3, crs
        yield "They seem to be metres where kilometres are needed: divide by 1000.", x / 1e3, y / 1e3, crs
    if not is_geographic(crs) or np.abs(x).max() <= 90:
        yield _SWAPPED, y, x, crs


def _placement(x: np.ndarray, y: np.ndarray, grid: Raster) -> tuple[float, float, bool]:
    """The share of points on the grid, their distance in grid widths, and if they span under a cell."""
    x = grid.own_longitudes(x)
    placed = np.isfinite(x + y)
    if not placed.any():
        return 0.0, np.inf, False
    share = float(grid.cell_of(x, y)[2].mean())
    x, y = x[placed], y[placed]
    west, south, east, north = grid.bounds
    gap = np.hypot(x - x.clip(west, east), y - y.clip(south, north))
    spread = max(np.ptp(x), np.ptp(y))
    width = max(east - west, north - south)
    return share, float(np.median(gap)) / width, len(x) >= 5 and spread < abs(grid.spacing[0])


def _require_near_grid(x: np.ndarray, y: np.ndarray, names: Names, crs: CRS | None, grid: Raster) -> None:
    share, distance, in_one_cell = _placement(*transform(x, y, crs, grid.crs), grid)
    if share > 0.5 and not in_one_cell:
        return
    facts = f"{_spans(x, y, names)}, read with {describe_crs(crs)}; the grid has {grid.describe()}."
    for cause, other_x, other_y, other_crs in _other_readings(x, y, crs):
        moved = transform(other_x, other_y, other_crs, grid.crs)
        other_share, other_distance, other_in_one_cell = _placement(*moved, grid)
        fits = len(x) >= 5 and other_share >= max(0.75, (0 if in_one_cell else share) + 0.5)
        if not other_in_one_cell and (fits or (distance > 3 and other_distance < min(1, distance / 20))):
            message = f"The sites do not fit the grid: {facts} {cause}"
            # On a plain plane x and y often span alike, so sites beside the grid may mirror into it.
            if crs is None and cause == _SWAPPED and distance <= 1:
                return warn(message)
            raise InputError(message)
    if share == 0 and distance > 3:
        warn(f"The sites lie far from the grid: {facts} Check crs= and the coordinates' units.")


def _share_in_use(x: np.ndarray, y: np.ndarray, crs: CRS | None, area: tuple[float, ...]) -> float:
    west, south, east, north = area
    east += 360 * (east < west)
    longitude, latitude = transform(x, y, crs, 4326)
    longitude = wrap_longitudes(longitude, (west + east) / 2)
    return float(
        np.mean((longitude >= west) & (longitude <= east) & (latitude >= south) & (latitude <= north))
    )


def _require_in_use(x: np.ndarray, y: np.ndarray, names: Names, crs: CRS) -> None:
    """Without a grid, compare the sites with the region that the projection is meant for."""
    # Only small numbers are suspect: projections are often used well outside their region.
    if max(np.abs(x).max(), np.abs(y).max()) > 2e4:
        return
    # A CRS read from a GeoTIFF has its code but not its region.
    region = crs.area_of_use or (CRS.from_epsg(code).area_of_use if (code := crs.to_epsg()) else None)
    if region is None:
        return
    area = region.bounds
    if _share_in_use(x, y, crs, area) > 0:
        return
    for cause, other_x, other_y, other_crs in _other_readings(x, y, crs):
        if _share_in_use(other_x, other_y, other_crs, area) >= 0.9:
            raise InputError(
                f"The sites lie outside the region of {describe_crs(crs)}: {_spans(x, y, names)}. {cause}"
            )


def _warn_of_origin(x: np.ndarray, y: np.ndarray, names: Names, crs: CRS | None) -> None:
    """Surveys and GPS receivers write (0, 0) for a place that is unknown."""
    at_origin = (x == 0) & (y == 0)
    if not at_origin.any():
        return
    from scipy.spatial import KDTree

    kept = np.isfinite(x + y) & ~at_origin
    others = np.unique(embed(x[kept], y[kept], crs), axis=0)
    if len(others) < 2:
        return
    tree = KDTree(others)
    usual_gap = np.quantile(tree.query(others[:: -(-len(others) // _MOST_POINTS)], 2)[0][:, 1], 0.9)
    # A plain plane's origin is often a true site, so there it must also be far beside the survey's extent.
    far = max(3 * usual_gap, np.ptp(others, axis=0).max() if crs is None else 0.0)
    if tree.query(embed(0, 0, crs))[0][0] > far:
        warn(
            f"{names[0]!r} and {names[1]!r} are (0, 0) in {describe_rows(at_origin)}, far from the other sites, and "
            "that is taken as a place. If it marks an unknown one, leave those rows out or their cells empty."
        )


def require_plausible(
    x: np.ndarray, y: np.ndarray, names: Names, crs: CRS | None, grid: Raster | None
) -> None:
    """Refuse a table's coordinates if their units, order or CRS are evidently misdeclared."""
    known = np.isfinite(x + y)
    if not known.any():
        return
    roles = role_of(names[0]), role_of(names[1])
    if is_geographic(crs):
        require_degrees(x, y, names)
    if crs is not None and roles == (Role("y", True), Role("x", True)):
        raise InputError(f"x={names[0]!r} and y={names[1]!r}. {_SWAPPED}")
    _warn_of_origin(x, y, names, crs)
    places = np.unique(x[known] + 1j * y[known])
    places = places[:: -(-len(places) // _MOST_POINTS)]
    x, y = places.real, places.imag
    if crs is not None and crs.is_projected:
        if roles == (Role("x", True), Role("y", True)) and np.abs(x).max() <= 360 and np.abs(y).max() <= 90:
            raise InputError(
                f"The sites are read with {describe_crs(crs)}, but {_spans(x, y, names)}. {_DEGREES}"
            )
        if grid is None:
            _require_in_use(x, y, names, crs)
    if grid is not None:
        _require_near_grid(x, y, names, crs, grid.contiguous)
