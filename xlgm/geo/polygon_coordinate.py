"""How a Dataset holds polygons: as shapely objects, as xvec has them, or packed so that NetCDF and Zarr take them.

A packed coordinate holds a digest of each position's polygon, and an attribute holds each distinct polygon once.
So it follows ``isel`` and DataArrays, and is never padded to the longest outline, as text read from NetCDF is.
"""

from __future__ import annotations

import hashlib
import sys
import zlib
from collections.abc import Hashable, Mapping
from functools import lru_cache
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from ..errors import InputError, describe_rows
from ..parallel import memory_limit
from .crs import as_crs

#: The attribute with the compressed polygons. It holds 32-bit words, which every format stores exactly.
PACKED = "xlgm_polygons"


def polygon_variables(variables: Mapping[Hashable, xr.Variable]) -> list[Hashable]:
    """The names of the 1-D variables that hold polygons, dimensions first. Those of sites are mere columns."""
    at_sites = variables["site_x"].dims if "site_x" in variables else None
    names = [
        name
        for name, variable in variables.items()
        if variable.ndim == 1 and variable.dims != at_sites
        if PACKED in variable.attrs or geometry_dimension(variable) == 2
    ]
    return sorted(names, key=lambda name: variables[name].dims != (name,))


def geometry_dimension(variable: xr.Variable) -> int | None:
    """0 for shapely's points, 1 for its lines and 2 for its polygons, going by the first; otherwise None."""
    shapely = sys.modules.get("shapely")
    if (
        shapely is None
        or variable.dtype.kind != "O"
        or variable.chunks is not None
        or not variable._in_memory
    ):
        return None
    first = next((value for value in np.asarray(variable.values).flat if value is not None), None)
    return int(shapely.get_dimensions(first)) if isinstance(first, shapely.Geometry) else None


def own_crs(obj: xr.Dataset | xr.DataArray, name: Hashable) -> CRS | None:
    """The CRS that a variable of geometries states for itself."""
    variable, index = obj[name].variable, obj.xindexes.get(name)
    return as_crs(
        getattr(index, "crs", None) or variable.attrs.get("crs") or getattr(variable.data, "crs", None)
    )


def digests(wkbs: np.ndarray) -> np.ndarray:
    """A short text for each geometry in well-known binary, which is the same for equal ones alone."""
    return np.array([hashlib.blake2b(wkb, digest_size=8).hexdigest() for wkb in wkbs], object)


def pack(dim: str, shapes: np.ndarray, crs: CRS | None) -> xr.Variable:
    """The coordinate for these polygons, one for each position along ``dim``."""
    import shapely

    codes, wkbs = pd.factorize(shapely.to_wkb(shapes, output_dimension=2, byte_order=1))
    header = np.array([len(wkbs), *map(len, wkbs)], "<i8").tobytes()
    content = zlib.compress(header + b"".join(wkbs), 1)
    attrs = {PACKED: np.frombuffer(content + bytes(-len(content) % 4), "<i4").copy()}
    stated = {} if crs is None else {"crs": crs.to_wkt()}
    return xr.Variable(dim, digests(wkbs)[codes], attrs | stated, fastpath=True)


@lru_cache(maxsize=2)
def _unpacked(content: bytes) -> tuple[pd.Index, np.ndarray]:
    import shapely

    # A small stream can expand to any size, so it stops where the polygons could not be held anyway.
    stream = zlib.decompressobj()
    plain = stream.decompress(content, int(memory_limit() / 4))
    if not stream.eof:
        raise InputError(
            "The regions' polygons are cut short, or too large for this machine. Read them again."
        )
    count = int.from_bytes(plain[:8], "little")
    ends = 8 * (count + 1) + np.cumsum([0, *np.frombuffer(plain, "<i8", count, 8)])
    wkbs = np.array([plain[start:end] for start, end in pairwise(ends)], object)
    return pd.Index(digests(wkbs)), shapely.from_wkb(wkbs)


def distinct_polygons(name: Hashable, variable: xr.Variable) -> tuple[np.ndarray, np.ndarray]:
    """The number of each position's polygon, counted as they first appear, and those polygons."""
    import shapely

    values = np.asarray(variable.values, dtype=object)
    if PACKED not in variable.attrs:
        place = pd.factorize(shapely.to_wkb(values), use_na_sentinel=False)[0]
        return place, values[np.unique(place, return_index=True)[1]]
    known, shapes = _unpacked(np.asarray(variable.attrs[PACKED], "<i4").tobytes())
    positions = known.get_indexer(values)
    if (positions < 0).any():
        raise InputError(
            f"The coordinate {name!r} has no polygon for {describe_rows(positions < 0)}, as after joining Datasets "
            "of different regions. Join the GeoDataFrames instead, and pass them to xlgm.from_regions."
        )
    place, used = pd.factorize(positions)
    return place, shapes[used]
