"""Coordinate reference systems, and the distances that they imply."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from ..errors import InputError

EARTH_RADIUS_KM = 6371.0088
# Marks the CRS of an old stored fit. A remark does not affect equality, and reaches every solver and worker.
_LEGACY_REMARK = "Measured as by xlgm 0.1"


@runtime_checkable
class _ForeignCRS(Protocol):
    """The CRS of another library, such as rasterio."""

    def to_wkt(self) -> str: ...


@lru_cache(maxsize=128)
def _parse(text: str) -> CRS:
    return CRS.from_user_input(text)


def as_crs(value: Any) -> CRS | None:
    """A CRS from an EPSG code, a text or another library's CRS. None is a plain plane."""
    if value is None or isinstance(value, CRS):
        return value
    try:
        if isinstance(value, int | np.integer) or (isinstance(value, str) and value.strip().isdigit()):
            return _parse(f"EPSG:{int(value)}")
        if isinstance(value, _ForeignCRS):
            value = value.to_wkt()
        return _parse(value) if isinstance(value, str) else CRS.from_user_input(value)
    except ProjError as error:
        raise InputError(
            f"crs={value!r} is not a known coordinate reference system. Give an EPSG code "
            "(4326 for longitude and latitude), a WKT or PROJ text, or None for a plain plane."
        ) from error


def is_geographic(crs: CRS | None) -> bool:
    """Whether the coordinates are a longitude and a latitude."""
    return crs is not None and crs.is_geographic


def with_remark(crs: CRS, remark: str) -> CRS:
    """The same CRS with another remark."""
    return CRS.from_wkt(CRS.from_json_dict(crs.to_json_dict() | {"remarks": remark}).to_wkt())


def as_legacy(crs: CRS) -> CRS:
    """The CRS of a fit that xlgm 0.1 stored, whose numbers rest on how that version measured.

    It took the Earth's radius for any body, degrees for areas, and a grid's columns just as they came.
    """
    return with_remark(crs, _LEGACY_REMARK)


def is_legacy(crs: CRS | None) -> bool:
    """Whether `as_legacy` made it."""
    return crs is not None and _LEGACY_REMARK in crs.srs


def radius_km(crs: CRS | None) -> float:
    """The mean radius of the CRS's body. Every ellipsoid of the Earth gives the same."""
    return EARTH_RADIUS_KM if crs is None or is_legacy(crs) else _radius_km(crs.srs)


@lru_cache(maxsize=64)
def _radius_km(srs: str) -> float:
    if (ellipsoid := _parse(srs).ellipsoid) is None:
        return EARTH_RADIUS_KM
    radius = (2 * ellipsoid.semi_major_metre + ellipsoid.semi_minor_metre) / 3000
    return EARTH_RADIUS_KM if abs(radius / EARTH_RADIUS_KM - 1) < 0.01 else radius


def degrees_in_unit(crs: CRS | None) -> float:
    """The size of a geographic CRS's unit, such as 0.9 for grads. It is 1 for any other CRS."""
    if crs is None or not crs.is_geographic or is_legacy(crs):
        return 1.0
    return round(float(np.degrees(crs.axis_info[0].unit_conversion_factor)), 10)


def satellite_height(crs: CRS | None) -> float | None:
    """In metres, if the CRS is a geostationary view. Its coordinates are scan angles times this height."""
    projected = crs.source_crs if crs is not None and crs.is_bound else crs
    operation = None if projected is None else projected.coordinate_operation
    if operation is None or not operation.method_name.casefold().startswith("geostationary"):
        return None
    height = next(parameter for parameter in operation.params if "height" in parameter.name.casefold())
    return float(height.value) * height.unit_conversion_factor


def with_unit(crs: CRS, name: str, metres: float) -> CRS:
    """The same projection, with coordinates in another unit of length."""
    description = crs.to_json_dict()
    projected = description.get("source_crs", description)
    projected.pop("id", None)
    for axis in projected["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    return CRS.from_wkt(CRS.from_json_dict(description).to_wkt())


def describe_crs(crs: CRS | None) -> str:
    """A short name for messages."""
    if crs is None:
        return "no CRS"
    units = crs.axis_info[0].unit_name if crs.axis_info else "unknown"
    return f"{crs.name} (unit: {units})"


def area_unit(crs: CRS | None) -> str:
    """The unit of cell areas, such as ``"m2"``."""
    if crs is None or not crs.axis_info:
        return "unit2"
    name = "km" if crs.is_geographic else crs.axis_info[0].unit_name
    return {"metre": "m", "kilometre": "km"}.get(name, name) + "2"


def same_crs(first: CRS | None, second: CRS | None) -> bool:
    """Whether x and y mean the same in both."""
    if first is None or second is None:
        return first is second
    return first.srs == second.srs or _equivalent(first.srs, second.srs)


@lru_cache(maxsize=128)
def _equivalent(first: str, second: str) -> bool:
    return _parse(first).equals(_parse(second), ignore_axis_order=True)


@lru_cache(maxsize=64)
def _transformer(source: str, target: str) -> Transformer:
    # pyproj keeps one PROJ object for each thread, so a Transformer can be shared.
    return Transformer.from_crs(_parse(source), _parse(target), always_xy=True)


def transform(x: ArrayLike, y: ArrayLike, source: Any, target: Any) -> tuple[np.ndarray, np.ndarray]:
    """Reproject points, always as (x, y) or (longitude, latitude). A point with no image is NaN."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    source, target = as_crs(source), as_crs(target)
    if same_crs(source, target):
        return x, y
    if source is None or target is None:
        raise InputError(
            f"Coordinates with {describe_crs(source)} cannot be placed among coordinates with "
            f"{describe_crs(target)}. State the missing CRS (crs= for a table, .rio.write_crs() for a "
            "raster), or give none to either."
        )
    try:
        transformer = _transformer(source.srs, target.srs)
    except ProjError as error:
        raise InputError(
            f"No transformation leads from {describe_crs(source)} to {describe_crs(target)}. "
            "Give both sets of coordinates in one CRS."
        ) from error
    # Lists for a lone point, which pyproj would otherwise take for a scalar.
    flat = [axis.ravel().tolist() if axis.size == 1 else axis.ravel() for axis in (x, y)]
    moved = np.array(transformer.transform(flat[0], flat[1]), dtype=float)
    moved[:, ~np.isfinite(moved).all(axis=0)] = np.nan
    return moved[0].reshape(x.shape), moved[1].reshape(y.shape)


def wrap_longitudes(longitude: ArrayLike, centre: float | np.ndarray, turn: float = 360.0) -> np.ndarray:
    """The same meridians, within half a ``turn`` of ``centre``. Those already there keep every digit."""
    longitude = np.asarray(longitude, dtype=float)
    return longitude - turn * np.round((longitude - centre) / turn)


def central_longitude(longitude: np.ndarray) -> float:
    """The middle of the shortest arc that holds all the longitudes, in their own convention."""
    low, high = longitude.min(), longitude.max()
    if high - low > 180:
        ordered = np.sort(longitude % 360)
        gaps = np.diff(ordered, append=ordered[0] + 360)
        widest = gaps.argmax()
        if 360 - gaps[widest] < min(high - low - 1e-9, 270):
            return float(wrap_longitudes(ordered[widest] + gaps[widest] / 2 + 180, (low + high) / 2))
    return float(low + high) / 2


def embed(x: ArrayLike, y: ArrayLike, crs: Any) -> np.ndarray:
    """Euclidean coordinates whose distances are the model's.

    Returns
    -------
    numpy.ndarray
        ``(n, 2)`` on a plane, in its own units; ``(n, 3)`` in kilometres for a geographic CRS, on a
        sphere of its body's mean radius, so that distances are chords.
    """
    x, y = np.asarray(x, dtype=float).ravel(), np.asarray(y, dtype=float).ravel()
    if not is_geographic(crs := as_crs(crs)):
        return np.column_stack([x, y])
    radians = crs.axis_info[0].unit_conversion_factor
    # One longitude for each meridian and pole, so that equal places get exactly equal coordinates.
    if np.isclose(radians, np.pi / 180):
        x = np.where(np.abs(y) == 90, x * 0, wrap_longitudes(x, 0.0))
        x = np.where(x == -180, 180.0, x)
    longitude, latitude = x * radians, y * radians
    cosine = np.cos(latitude)
    return radius_km(crs) * np.column_stack(
        [cosine * np.cos(longitude), cosine * np.sin(longitude), np.sin(latitude)]
    )
