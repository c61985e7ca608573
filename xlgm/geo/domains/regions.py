"""The regions of a Dataset: polygons along one dimension, of which several positions may share one."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable
from dataclasses import dataclass, fields
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
import xarray as xr
from pyproj import CRS

from ...caching import cached_property
from ...errors import InputError
from ..crs import as_crs, degrees_in_unit, embed, is_geographic, radius_km, same_crs, wrap_longitudes
from ..labels import Labelled, find_crs, variables_of
from ..polygon_coordinate import PACKED, distinct_polygons, own_crs, pack, polygon_variables
from .base import Domain
from .raster import Raster, find_raster

REGION_DIM = "region"
REGION_SUFFIX = "_in_regions"
_POINTS_AT_ONCE = 2**18
# A fit looks at its regions through many Datasets, which then share the work on the geometry.
_IN_USE: WeakValueDictionary[tuple[str | None, bytes], Polygons] = WeakValueDictionary()


class Polygons:
    """Distinct, valid polygons, and the search for the one that a point lies in."""

    def __init__(self, shapes: np.ndarray, crs: CRS | None) -> None:
        self.shapes, self.crs = shapes, crs

    @classmethod
    def of(cls, name: Hashable, packed: xr.Variable) -> tuple[np.ndarray, Polygons]:
        """Each position's number among the distinct polygons of a packed coordinate, and those polygons."""
        place, digests = pd.factorize(np.asarray(packed.values, object))
        crs = packed.attrs.get("crs")
        key = crs, hashlib.blake2b("".join(digests).encode()).digest()
        if (polygons := _IN_USE.get(key)) is None or (place < 0).any():
            polygons = _IN_USE[key] = cls(distinct_polygons(name, packed)[1], as_crs(crs))
        return place, polygons

    def __len__(self) -> int:
        return len(self.shapes)

    @cached_property
    def inner_points(self) -> np.ndarray:
        """(polygons, 2): a point inside each, no two of them the same."""
        import shapely

        points = shapely.get_coordinates(shapely.point_on_surface(self.shapes))
        # Nested polygons can have one centre. The later ones then take a point further west.
        while (repeated := pd.Index(points @ [1, 1j]).duplicated()).any():
            west, south, _, north = shapely.bounds(self.shapes[repeated]).T
            halves = shapely.intersection(
                self.shapes[repeated], shapely.box(west, south, points[repeated, 0], north)
            )
            points[repeated] = shapely.get_coordinates(shapely.point_on_surface(halves))
        return points

    @cached_property
    def areas(self) -> np.ndarray:
        """In the CRS's units, or in km² on longitude and latitude."""
        import shapely

        if not is_geographic(self.crs):
            return shapely.area(self.shapes)
        radians = np.radians(degrees_in_unit(self.crs))

        def equal_area(points: np.ndarray) -> np.ndarray:
            return np.column_stack([points[:, 0] * radians, np.sin(points[:, 1] * radians)])

        flat = shapely.transform(shapely.segmentize(self.shapes, 0.25), equal_area)
        return shapely.area(flat) * radius_km(self.crs) ** 2

    @cached_property
    def _tree_of_points(self) -> Any:
        from scipy.spatial import KDTree

        x, y = self.inner_points.T
        return KDTree(embed(x, y, self.crs))

    def at_inner_points(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The number of the polygon whose inner point each point is, up to rounding, or −1."""
        tree, points = self._tree_of_points, embed(x, y, self.crs)
        rounding = 1e-12 * np.abs(tree.data).max() + 1e-100
        nearest = tree.query(np.nan_to_num(points), distance_upper_bound=rounding)[1]
        return np.where(np.isfinite(points).all(axis=1) & (nearest < len(self)), nearest, -1)

    def locate(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The number of each point's polygon, or −1.

        An inner point stands for its own polygon. Any other point in several takes the smallest of them.
        """
        found = self.at_inner_points(x, y)
        others = np.flatnonzero((found < 0) & np.isfinite(x) & np.isfinite(y))
        for start in range(0, len(others), _POINTS_AT_ONCE):
            batch = others[start : start + _POINTS_AT_ONCE]
            found[batch] = self._containing(x[batch], y[batch])
        return found

    def _containing(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        import shapely

        count = len(x)
        if is_geographic(self.crs):
            turn = 360 / degrees_in_unit(self.crs)
            x = wrap_longitudes(x, 0.0, turn)
            x, y = np.concatenate([x, x + turn, x - turn]), np.tile(y, 3)
        # The points are indexed, so that GEOS prepares each polygon for this call alone and threads share nothing.
        polygon, point = shapely.STRtree(shapely.points(x, y)).query(self.shapes, "intersects")
        order = np.lexsort((polygon, self.areas[polygon]))
        points, smallest = np.unique(point[order] % count, return_index=True)
        found = np.full(count, -1)
        found[points] = polygon[order][smallest]
        return found


@dataclass(frozen=True, eq=False)
class Regions(Domain):
    """Polygons along one dimension, in the Dataset's CRS. They are read from ``variable`` when first needed."""

    name: Hashable
    variable: xr.Variable
    #: That of ``variable``, which a cube made by xvec may state for itself.
    own_crs: CRS | None
    crs: CRS | None
    grid: Raster | None = None
    #: Whether xvec indexes the polygons.
    indexed: bool = False

    suffix = REGION_SUFFIX

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @classmethod
    def find(cls, obj: Labelled) -> Regions | None:
        variables = variables_of(obj)
        if not (names := polygon_variables(variables)):
            return None
        name, grid = names[0], find_raster(obj)
        variable, index = variables[name].to_base_variable(), obj.xindexes.get(name)
        if PACKED in variable.attrs:
            variable = variable.copy(deep=False, data=np.asarray(variable.values, object))
            variable.attrs[PACKED] = np.asarray(variable.attrs[PACKED], "<i4")  # Zarr gives a list.
        own = own_crs(obj, name)
        crs = grid.crs if grid is not None else find_crs(obj) or own
        return cls(name, variable, own or crs, crs, grid, hasattr(index, "crs"))

    @property
    def dim(self) -> str:
        return str(self.variable.dims[0])

    @property
    def dims(self) -> tuple[str]:
        return (self.dim,)

    @property
    def shape(self) -> tuple[int]:
        return (self.variable.size,)

    @cached_property
    def packed(self) -> xr.Variable:
        """The polygons as a packed coordinate, valid and in `crs`."""
        if PACKED in self.variable.attrs and same_crs(as_crs(self.variable.attrs.get("crs")), self.crs):
            return self.variable
        import geopandas

        from ..polygons import valid_polygons

        place, shapes = distinct_polygons(self.name, self.variable)
        return pack(
            self.dim, valid_polygons(geopandas.GeoSeries(shapes, crs=self.own_crs), self.crs), self.crs
        )[place]

    @cached_property
    def _read(self) -> tuple[np.ndarray, Polygons]:
        return Polygons.of(self.name, self.packed)

    @property
    def place(self) -> np.ndarray:
        """For each position, the number of its polygon among `polygons`, which are in order of appearance."""
        return self._read[0]

    @property
    def polygons(self) -> Polygons:
        return self._read[1]

    @property
    def shapes(self) -> np.ndarray:
        """A valid shapely polygon for each position."""
        return self.polygons.shapes[self.place]

    @cached_property
    def first_positions(self) -> np.ndarray:
        """For each of the `polygons`, the first position that has it."""
        return np.unique(self.place, return_index=True)[1]

    def is_by_polygon(self, variable: xr.Variable) -> bool:
        """Whether all positions that share a polygon have the same value."""
        repeats = len(self.polygons) < self.size
        return not repeats or variable.isel({self.dim: self.first_positions[self.place]}).equals(variable)

    def by_polygon(self, name: str, variable: xr.Variable) -> xr.Variable:
        """A variable along `dim`, with one value for each of the `polygons`."""
        if not self.is_by_polygon(variable):
            raise InputError(
                f"{name!r} differs between rows of one polygon, so other places in it have no one value. Use the "
                f"regions themselves, as in predict('regions'), or fix it with at={{{name!r}: ...}}."
            )
        return variable.isel({self.dim: self.first_positions})

    def coordinates(self) -> tuple[xr.Variable, xr.Variable]:
        """A point inside each polygon."""
        x, y = self.polygons.inner_points[self.place].T
        return xr.Variable(self.dim, self.own_longitudes(x)), xr.Variable(self.dim, y)

    def own_longitudes(self, x: Any) -> np.ndarray:
        return super().own_longitudes(x) if self.grid is None else self.grid.own_longitudes(x)

    def areas(self) -> xr.Variable:
        return xr.Variable(self.dim, self.polygons.areas[self.place])

    def indices_of(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray]:
        return (np.append(self.first_positions, -1)[self.polygons.locate(x, y)],)

    def with_coordinates(self, ds: xr.Dataset) -> xr.Dataset:
        if PACKED in self.variable.attrs and self.name not in ds.xindexes:
            return ds.assign_coords({self.name: self.variable})
        return ds.set_coords(self.name)

    def label(self, results: xr.Dataset) -> xr.Dataset:
        if self.indexed and self.name in results.coords:
            import xvec  # noqa: F401  (registers .xvec)

            results = results.xvec.set_geom_indexes(self.name, crs=self.own_crs)
        return super().label(results)
