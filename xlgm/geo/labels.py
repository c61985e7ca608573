"""What names and CF attributes say: which variables are coordinates, and in which CRS."""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Hashable, Iterable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from pyproj import CRS
from pyproj.exceptions import CRSError

from ..errors import InputError, list_some
from .crs import (
    as_crs,
    degrees_in_unit,
    describe_crs,
    is_legacy,
    same_crs,
    satellite_height,
    with_remark,
    with_unit,
)
from .polygon_coordinate import polygon_variables

Labelled = xr.Dataset | xr.DataArray
GRID_MAPPING = "spatial_ref"
#: The attribute of a variable that lies on the grid and is only an input for later steps.
NOT_A_MAP = "xlgm_not_a_map"


class Role(NamedTuple):
    """The axis, "x" or "y", that a variable runs along, and whether it is a longitude or a latitude."""

    axis: str
    degrees: bool


class PlanePair(NamedTuple):
    """The names of an x and a y that vary along two dimensions, and whether they are longitude and latitude."""

    x: str
    y: str
    degrees: bool


_SPELLINGS = {
    Role("x", True): "lon long lng longitude nav_lon xlong decimallongitude "
    "degrees_east degree_east degrees_e degree_e degreese degreee",
    Role("y", True): "lat latitude nav_lat xlat decimallatitude "
    "degrees_north degree_north degrees_n degree_n degreesn degreen",
    Role("x", False): "x xc easting eastings rlon projection_x_coordinate grid_longitude "
    "projection_x_angular_coordinate",
    Role("y", False): "y yc northing northings rlat projection_y_coordinate grid_latitude "
    "projection_y_angular_coordinate",
}
_ROLES = {word: role for role, words in _SPELLINGS.items() for word in words.split()}
# Models' names for two-dimensional longitudes and latitudes. A name alone never makes a grid, but beside a
# labelled pair it marks a further one, such as a staggered grid's.
_MODEL_SPELLING = re.compile(
    r"(?:[xtuv]|geo|nav_)?(?:(long?|longitude)|lat|latitude)(?:_(?:rho|psi|[uvtmcf]))?"
)
_BOUNDS_SPELLING = re.compile(r"bnds|bounds|vertices|verts")
_METRES = {"km": 1000.0, "kilometer": 1000.0, "kilometre": 1000.0, "m": 1.0, "meter": 1.0, "metre": 1.0}
_RADIANS = {"rad": 1.0, "radian": 1.0, "urad": 1e-6, "microrad": 1e-6, "microradian": 1e-6}


def role_of(name: Hashable, attrs: Mapping[Any, Any] | None = None) -> Role | None:
    """What a variable's attributes, or else its name, say that it is."""
    attrs = attrs or {}
    for label in (attrs.get("standard_name"), attrs.get("units"), name, attrs.get("axis")):
        if isinstance(label, str) and (role := _ROLES.get(label.strip().casefold())):
            return role
    return None


def coordinate_columns(names: Iterable[str], crs: CRS | None) -> list[tuple[str, str]]:
    """The pairs of a table's columns that are named like x and y. Of several, those that suit the CRS."""
    roles = {name: role_of(name.casefold().removeprefix("site_")) for name in names}
    pairs = {
        degrees: [
            (first, second)
            for first in roles
            for second in roles
            if (roles[first], roles[second]) == (Role("x", degrees), Role("y", degrees))
        ]
        for degrees in (False, True)
    }
    candidates = pairs[False] + pairs[True]
    return pairs[crs.is_geographic] if len(candidates) > 1 and crs is not None else candidates


def metres_in_unit(variable: xr.Variable) -> float | None:
    """The length of the unit that a coordinate declares, if it declares one."""
    return _METRES.get(str(variable.attrs.get("units", "")).strip().casefold().removesuffix("s"))


def require_crs_units(name: Hashable, variable: xr.Variable, crs: CRS | None) -> None:
    """Refuse a coordinate in kilometres under a CRS in metres, as CF files can have it."""
    if crs is not None and metres_in_unit(variable) == 1000 and crs.axis_info[0].unit_conversion_factor < 999:
        raise InputError(
            f"The coordinate {name!r} has units='km', but its CRS is {describe_crs(crs)}. "
            "Convert both coordinates to the CRS's unit and correct their 'units' attribute."
        )


def variables_of(obj: Labelled) -> Mapping[Hashable, xr.Variable]:
    """All variables of a Dataset; the coordinates of a DataArray."""
    return obj.variables if isinstance(obj, xr.Dataset) else obj.coords.variables


def labelled_pairs(obj: Labelled) -> list[tuple[Hashable, Hashable]]:
    """The (x, y) pairs of 1-D numeric variables that are both degrees or both not. Dimensions come first."""
    variables = variables_of(obj)
    # Polygons often come with the coordinates of their centres, which do not make them sites.
    of_regions = [variables[name].dims for name in polygon_variables(variables)]
    roles = [
        (name, role)
        for name, variable in variables.items()
        if variable.ndim == 1 and variable.dims not in of_regions
        if variable.dtype.kind in "fiu" and (role := role_of(name, variable.attrs))
    ]
    pairs = [
        (x, y)
        for x, x_role in roles
        for y, y_role in roles
        if (x_role.axis, y_role.axis) == ("x", "y")
        and (x_role.degrees == y_role.degrees or (x in obj.dims and y in obj.dims))
    ]
    return sorted(pairs, key=lambda pair: -sum(name in obj.dims for name in pair))


def grid_axes(obj: Labelled) -> tuple[Hashable, Hashable] | None:
    """The names of the x and y coordinates that span a grid."""
    variables = variables_of(obj)
    for x, y in labelled_pairs(obj):
        if variables[x].dims != variables[y].dims and x in obj.coords and y in obj.coords:
            return x, y
    return None


def point_pairs(obj: Labelled) -> list[tuple[Hashable, Hashable]]:
    """The names of x and y coordinates that share one dimension, as those of stations do."""
    variables = variables_of(obj)
    if all(name in variables and variables[name].ndim == 1 for name in ("site_x", "site_y")):
        return [("site_x", "site_y")]
    return [(x, y) for x, y in labelled_pairs(obj) if variables[x].dims == variables[y].dims]


def in_degrees(obj: Labelled, pair: tuple[Hashable, Hashable]) -> bool:
    """Whether both are named or labelled as longitude and latitude."""
    roles = [role_of(name, variables_of(obj)[name].attrs) for name in pair]
    return all(role is not None and role.degrees for role in roles)


def bounds_name(variable: xr.Variable) -> str | None:
    """The variable that holds a coordinate's CF bounds."""
    return variable.attrs.get("bounds") or variable.encoding.get("bounds")


def _plane_candidates(obj: Labelled) -> dict[str, xr.Variable]:
    variables = variables_of(obj)
    bounds = {str(bounds_name(variable)) for variable in variables.values()}
    return {
        name: variable
        for name, variable in variables.items()
        if variable.ndim >= 2 and variable.dtype.kind in "fiu" and isinstance(name, str)
        if name not in bounds and not _BOUNDS_SPELLING.search(name)
    }


def plane_roles(obj: Labelled) -> dict[str, Role]:
    """The x and y coordinates of two or more dimensions, unless 1-D ones make a regular grid.

    1-D coordinates do so if they have a CRS or a unit of length. Otherwise they may be mere indices.
    """
    axes = grid_axes(obj)
    roles = {
        name: role
        for name, variable in _plane_candidates(obj).items()
        if (role := role_of(name, variable.attrs)) and (name in obj.coords or (role.degrees and axes is None))
    }
    if {role.axis for role in roles.values()} != {"x", "y"}:
        return {}
    if axes and (in_degrees(obj, axes) or metres_in_unit(variables_of(obj)[axes[0]]) or stored_crs(obj)):
        return {}
    return roles


def plane_pairs(obj: Labelled) -> list[PlanePair]:
    """The pairs that may make a curvilinear grid: projected ones if their CRS is stated, else those in degrees."""
    if not (roles := plane_roles(obj)):
        return []
    variables = _plane_candidates(obj)
    for name in variables:
        if match := _MODEL_SPELLING.fullmatch(name.casefold()):
            roles.setdefault(name, Role("x" if match[1] else "y", True))
    pairs = [
        PlanePair(x, y, roles[x].degrees)
        for x in roles
        for y in roles
        if roles[x].axis == "x" and roles[y] == Role("y", roles[x].degrees)
        if set(variables[x].dims) == set(variables[y].dims)
    ]
    # Among several on the same dimensions, TLONG goes with TLAT, and coordinates come before data variables.
    alike = [pair for pair in pairs if _stem(pair.x) == _stem(pair.y)]
    paired = {name for pair in alike for name in pair[:2]}
    pairs = alike + [pair for pair in pairs if not paired & {pair.x, pair.y}]
    spanned = [variables[pair.x].dims for pair in pairs if pair.x in obj.coords]
    pairs = [pair for pair in pairs if pair.x in obj.coords or variables[pair.x].dims not in spanned]
    degrees, projected = ([pair for pair in pairs if pair.degrees == kind] for kind in (True, False))
    if projected and not (degrees and ((crs := stored_crs(obj)) is None or _is_longitude_latitude(crs))):
        return projected
    return degrees


def _stem(name: str) -> str:
    return re.sub("longitude|latitude|long|lon|lat", "", name.casefold())


def _is_longitude_latitude(crs: CRS | None) -> bool:
    return crs is not None and crs.is_geographic and not crs.is_derived


def is_grid_mapping(name: Hashable, variable: xr.Variable) -> bool:
    """Whether the variable only carries a CRS."""
    keys = ("crs_wkt", "spatial_ref", "grid_mapping_name")
    return name == GRID_MAPPING or (variable.ndim < 2 and any(key in variable.attrs for key in keys))


def find_crs(obj: Labelled) -> CRS | None:
    """The CRS that the object stores; else EPSG:4326 if its coordinates are longitude and latitude."""
    stored, planes = stored_crs(obj), plane_pairs(obj)
    # A model may state its projection and yet give its cells by longitude and latitude alone.
    if planes and planes[0].degrees and not _is_longitude_latitude(stored):
        return as_crs(4326)
    if stored is not None or planes:
        return stored
    pairs = [axes] if (axes := grid_axes(obj)) else point_pairs(obj)
    return as_crs(4326) if any(in_degrees(obj, pair) for pair in pairs) else None


def stored_crs(obj: Labelled) -> CRS | None:
    """The CRS that the object states. That of a geostationary view has the unit of its scan angles."""
    crs = _mapped_crs(obj)
    if crs is None or (axes := grid_axes(obj)) is None:
        return crs
    unit = str(variables_of(obj)[axes[0]].attrs.get("units", "")).strip().casefold().removesuffix("s")
    return _in_scan_angles(crs.srs, _RADIANS[unit]) if unit in _RADIANS else crs


@lru_cache(maxsize=32)
def _in_scan_angles(srs: str, radians: float) -> CRS:
    crs = CRS.from_user_input(srs)
    if (height := satellite_height(crs)) is None:
        return crs
    return with_unit(crs, "radian" if radians == 1 else "microradian", height * radians)


def _mapped_crs(obj: Labelled) -> CRS | None:
    variables = variables_of(obj)
    holders: list[Any] = [obj, *variables.values()]
    named = {
        str(holder.attrs.get("grid_mapping") or holder.encoding.get("grid_mapping")).split(":")[0]
        for holder in holders
    }
    names: list[Any] = sorted(name for name in named if name in variables)
    names = names or [name for name, variable in variables.items() if is_grid_mapping(name, variable)]
    by_mapping = {
        name: crs for name in names if (crs := _read_mapping(name, variables[name].attrs)) is not None
    }
    if not by_mapping:
        return as_crs(obj.attrs.get("crs") or None) if _names_a_crs(obj.attrs.get("crs")) else None
    first, *others = by_mapping.values()
    if not all(same_crs(first, other) for other in others):
        raise InputError(
            f"The grid mappings {list_some(by_mapping)} give different coordinate reference systems. "
            "Put the variables on one grid with xlgm.open_grid, or drop the mapping that is wrong."
        )
    return first


def _names_a_crs(value: Any) -> bool:
    # A free-text attribute may hold anything, and PROJ matches plain words to names loosely.
    return isinstance(value, int | np.integer | CRS) or (
        isinstance(value, str) and any(mark in value.casefold() for mark in ("epsg:", "+proj=", '["'))
    )


def _read_mapping(name: Hashable, attrs: Mapping[Any, Any]) -> CRS | None:
    for key in ("crs_wkt", "spatial_ref"):
        if attrs.get(key):
            return as_crs(attrs[key])
    if "grid_mapping_name" not in attrs:
        return next((as_crs(attrs[key]) for key in ("epsg_code", "proj4") if key in attrs), None)
    try:
        return _from_cf(json.dumps({key: np.asarray(value).tolist() for key, value in attrs.items()}))
    except (CRSError, KeyError) as error:
        raise InputError(
            f"The grid mapping {name!r} cannot be read ({error}). Drop it, and state the CRS with "
            ".rio.write_crs()."
        ) from error


@lru_cache(maxsize=32)
def _from_cf(attributes: str) -> CRS:
    attrs = json.loads(attributes)
    return CRS.from_epsg(4326) if attrs == {"grid_mapping_name": "latitude_longitude"} else CRS.from_cf(attrs)


@lru_cache(maxsize=32)
def _cf_attributes(srs: str) -> dict[str, Any]:
    crs = CRS.from_user_input(srs)
    # Results drop the mark of a legacy CRS, so that a new fit to them measures distances as usual.
    crs = with_remark(crs, "") if is_legacy(crs) else crs
    wkt = crs.to_wkt()
    try:
        with warnings.catch_warnings():
            # CF cannot say all of some projections, such as the Swiss one; the WKT beside it does.
            warnings.simplefilter("ignore", UserWarning)
            attrs = crs.to_cf()
    except (CRSError, KeyError):
        attrs = {}
    stated = {key: value for key, value in attrs.items() if value is not None}
    return stated | {"crs_wkt": wkt, "spatial_ref": wkt}


def mapping_attributes(crs: CRS) -> dict[str, Any]:
    """The attributes of a grid mapping that CF readers, GDAL and rioxarray all understand."""
    return dict(_cf_attributes(crs.srs))


def axis_attributes(axis: str, crs: CRS | None) -> dict[str, str]:
    """The CF attributes of the "x" or "y" coordinate."""
    attrs = {"axis": axis.upper()}
    if crs is not None and crs.is_projected:
        attrs["standard_name"] = f"projection_{axis}_coordinate"
    elif crs is not None and _is_longitude_latitude(crs):
        name, units = ("longitude", "degrees_east") if axis == "x" else ("latitude", "degrees_north")
        attrs |= {
            "standard_name": name,
            "units": units if degrees_in_unit(crs) == 1 else crs.axis_info[0].unit_name,
        }
    return attrs
