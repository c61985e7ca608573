"""How far a projection's distances and areas are from those on the ground."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from pyproj import CRS, Geod

from ..errors import InputError
from .crs import EARTH_RADIUS_KM, as_crs, central_longitude, transform, wrap_longitudes

#: A distance or an area that is off by more than this factor is distorted. National grids reach several
#: percent by design.
TOLERANCE = 1.1

# The points among which the outermost are sought, and the number of others that are measured too.
_SCREENED, _INTERIOR = 1024, 24
_GOLDEN_RATIO = (1 + 5**0.5) / 2
_COMPASS = np.array([[1, 0], [1, 1], [0, 1], [-1, 1]])
# Long enough to hide the error of an iterative or tabulated inverse, and short beside the Earth.
_HALF_STEP_METRES = 1000.0
# The sine of the angle from a UTM zone's meridian at which its distances are 1% too long.
_UTM_REACH = 0.14


@dataclass(frozen=True, eq=False)
class Distortion:
    """Tissot's indicatrix at some points. Those off the projection's domain are NaN."""

    crs: CRS
    #: The least and the greatest ratio, over all directions, of a length in the CRS to that on the ground.
    least_scale: np.ndarray
    greatest_scale: np.ndarray
    #: In degrees, east of Greenwich and north.
    longitude: np.ndarray
    latitude: np.ndarray

    @property
    def area_scale(self) -> np.ndarray:
        return self.least_scale * self.greatest_scale

    @property
    def distance_scales(self) -> np.ndarray:
        return np.concatenate([self.least_scale, self.greatest_scale])

    @property
    def advice(self) -> str:
        """A CRS that suits the points, and how to put the data in it."""
        if abs(_geodesy(self.crs.srs).ellipsoid.a / (1000 * EARTH_RADIUS_KM) - 1) > 0.01:
            return "Put the data in a projection that is centred on them, and fit again."
        known = np.isfinite(self.least_scale)
        longitude, latitude = wrap_longitudes(self.longitude[known], 0.0), self.latitude[known]
        utm, centre = _utm_code(longitude, latitude), central_longitude(longitude)
        code, kind = (utm, "a UTM zone, in metres") if utm else (4326, "longitude and latitude, ranges in km")
        around_points = f"xlgm.from_sites(points.to_crs({code}))"
        # GDAL cuts a raster at the date line when it reprojects it to longitudes.
        cut = not utm and np.abs(wrap_longitudes(longitude, centre)).max() > 180
        like = around_points if cut else f"raster.rio.reproject({code})"
        return (
            f"Put the data in EPSG:{code} ({kind}) and fit again. With the sites as a GeoDataFrame, that is "
            f"{around_points}, or with rasters xlgm.open_grid(rasters, like={like}).lgm.add_sites(points)."
        )


def _utm_code(longitude: np.ndarray, latitude: np.ndarray) -> int | None:
    """The EPSG code of the central UTM zone, if it suits all the points."""
    zone = int((central_longitude(longitude) + 180) // 6) % 60 + 1
    from_meridian = np.radians(longitude - (6 * zone - 183))
    near = np.abs(np.sin(from_meridian)) * np.cos(np.radians(latitude)) < _UTM_REACH
    if not (near & (np.cos(from_meridian) > 0) & (latitude > -80) & (latitude < 84)).all():
        return None
    return (32600 if latitude.mean() >= 0 else 32700) + zone


def is_distorted(scales: np.ndarray) -> bool:
    """Whether any scale is further from 1 than the tolerance."""
    return bool(((scales > TOLERANCE) | (scales < 1 / TOLERANCE)).any())


def variation(scales: np.ndarray) -> np.ndarray:
    """The greatest scale over the least, along the last axis and without the NaNs."""
    return np.fmax.reduce(scales, axis=-1) / np.fmin.reduce(scales, axis=-1)


def describe_scales(scales: np.ndarray) -> str:
    """Such as ``"1.52 to 1.61 times"``."""
    least, greatest = (f"{scale:.3g}" for scale in (np.nanmin(scales), np.nanmax(scales)))
    return f"{least} times" if least == greatest else f"{least} to {greatest} times"


def screened(count: int) -> np.ndarray:
    """A bounded number of positions below ``count``, both ends included. Any leading part is evenly spread.

    The steps are of the golden ratio, since a fixed stride could keep to one column of a grid.
    """
    if count == 0:
        return np.arange(0)
    shares = np.arange(_SCREENED) * _GOLDEN_RATIO % 1
    spread = np.r_[count - 1, (shares * count).astype(int)]
    return np.r_[spread[:_INTERIOR], np.arange(count)] if count <= _SCREENED else spread


def representative_points(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A few of the points: the outermost in eight directions, and some from among the rest.

    The corners of their bounding box would not do, since those may lie off the projection's domain.
    """
    positions = screened(len(x))
    points = np.array([x[positions], y[positions]], dtype=float)
    points = points[:, np.isfinite(points).all(axis=0)]
    if points.size:
        along_compass = _COMPASS @ points
        points = np.hstack(
            [points[:, :_INTERIOR], points[:, np.r_[along_compass.argmin(1), along_compass.argmax(1)]]]
        )
    return points[0], points[1]


class _Geodesy(NamedTuple):
    geographic: CRS
    ellipsoid: Geod
    metres_in_unit: float
    degrees_in_unit: float
    prime_meridian: float


@lru_cache(maxsize=64)
def _geodesy(srs: str) -> _Geodesy:
    crs = as_crs(srs)
    assert crs is not None
    geographic, ellipsoid, meridian = crs.geodetic_crs, crs.get_geod(), crs.prime_meridian
    assert geographic is not None and ellipsoid is not None and meridian is not None
    return _Geodesy(
        geographic,
        ellipsoid,
        crs.axis_info[0].unit_conversion_factor,
        float(np.degrees(geographic.axis_info[0].unit_conversion_factor)),
        float(np.degrees(meridian.longitude * float(meridian.unit_conversion_factor))),
    )


def distortion_at(x: np.ndarray, y: np.ndarray, crs: CRS | None) -> Distortion | None:
    """The distortion at each point. None if the CRS is not projected, or no point can be put on the ground.

    Short steps are measured as geodesics on the CRS's ellipsoid. PROJ's own scale factors would not do:
    they take EPSG:3857 for a projection of a sphere.
    """
    if crs is None or not crs.is_projected or not len(x):
        return None
    geodesy = _geodesy(crs.srs)
    # As (start or end, direction, point), for steps along x, along the diagonal and along y.
    half_steps = np.multiply.outer([-1, 1], _COMPASS[:3]) * _HALF_STEP_METRES / geodesy.metres_in_unit
    try:
        ends = transform(x + half_steps[..., :1], y + half_steps[..., 1:], crs, geodesy.geographic)
    except InputError:
        return None  # the projection has no inverse
    longitude, latitude = (geodesy.degrees_in_unit * angle for angle in ends)
    metres = geodesy.ellipsoid.inv(longitude[0], latitude[0], longitude[1], latitude[1])[2]
    # The metric tensor, whose eigenvalues are the inverse squares of the principal scales.
    along_x, diagonal, along_y = (metres / (2 * _HALF_STEP_METRES)) ** 2
    middle = (along_x + along_y) / 2
    radius = np.hypot((along_x - along_y) / 2, diagonal / 2 - middle)
    middle = np.where(middle > radius, middle, np.nan)
    if np.isnan(middle).all():
        return None
    scales = (middle + radius) ** -0.5, (middle - radius) ** -0.5
    return Distortion(crs, *scales, longitude[0, 0] + geodesy.prime_meridian, latitude[0, 0])


def distortion_over(x: np.ndarray, y: np.ndarray, crs: CRS | None) -> Distortion | None:
    """The distortion across the points' extent, at a cost that does not depend on their number."""
    return distortion_at(*representative_points(x, y), crs)
