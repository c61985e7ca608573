"""Where a barrier field lives. That is called the water, and the barrier the land, whatever they are."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ..caching import cached_property
from ..errors import InputError, describe_rows, list_some, warn
from ..geo.crs import as_crs, embed, is_geographic, same_crs, wrap_longitudes
from ..geo.polygons import as_frame, as_window, contains, valid_polygons
from .approximations import SPDE, FittedSPDE

if TYPE_CHECKING:
    from .components import Matern
    from .places import Places
    from .variables import Rows

# Until the lattice is chosen, its cell is taken to be this share of the longer side of the sites' box.
_CELL_SHARE = 1 / 50
# Edges are cut to this share of the polygons' size before they are reprojected, so that thin land stays in place.
_LONGEST_EDGE = 1 / 1000
# Polygons wider than this many degrees are clipped before they are projected, at a distance between these limits.
_WIDEST_UNCLIPPED, _KEPT_METRES = 60, (5e5, 2e6)


@dataclass(frozen=True, eq=False, repr=False)
class Water:
    """The inside of the polygons ``shape``, or else their outside."""

    shape: Any
    #: As WKT.
    crs: str | None
    inside: bool
    #: How far inland a site may lie, in the model's distances. `with_water` sets it before a fit.
    margin: float = 0.0

    @classmethod
    def read(cls, source: Any, inside: bool) -> Water:
        import shapely

        if isinstance(source, Water):
            return source if source.inside == inside else replace(source, inside=inside)
        try:
            frame = as_frame(source)
            shape = shapely.force_2d(shapely.union_all(valid_polygons(frame, frame.crs)))
        except InputError as error:
            raise InputError(
                f"Matern's {'within' if inside else 'barrier'}= cannot be used. {error}"
            ) from error
        return cls(shape, frame.crs.to_wkt() if frame.crs else None, inside)

    def __getstate__(self) -> dict[str, Any]:
        return {"shape": self.shape, "crs": self.crs, "inside": self.inside, "margin": self.margin}

    def __repr__(self) -> str:
        count = len(getattr(self.shape, "geoms", [self.shape]))
        return f"<{count:,} polygon{'s' * (count > 1)}>"

    def in_crs(self, crs: Any) -> Water:
        """If either has no CRS, the coordinates are taken as they are."""
        import geopandas

        if crs is None or same_crs(as_crs(self.crs), crs):
            return self
        size = math.dist(self.shape.bounds[:2], self.shape.bounds[2:])
        shape = self.shape.segmentize(_LONGEST_EDGE * size) if self.crs else self.shape
        shape = as_window(geopandas.GeoSeries([shape], crs=self.crs), crs)
        margin = self.margin * _metres_in_unit(as_crs(self.crs) or crs) / _metres_in_unit(crs)
        return Water(shape, crs.to_wkt(), self.inside, margin)

    def around(self, bounds: tuple[float, ...], crs: Any) -> Water:
        """Without far parts of the globe, which a projected ``crs`` would fold over its own ``bounds``."""
        import geopandas
        import shapely

        own, (west, _, east, _) = as_crs(self.crs), self.shape.bounds
        if crs is None or is_geographic(crs) or not is_geographic(own) or east - west < _WIDEST_UNCLIPPED:
            return self
        reach = np.clip(4 * math.dist(bounds[:2], bounds[2:]), *np.divide(_KEPT_METRES, _metres_in_unit(crs)))
        try:
            near = as_window(geopandas.GeoSeries([shapely.box(*bounds).buffer(reach)], crs=crs), own)
        except InputError:  # the projection ends before that, as one of the whole world does
            return self
        shape = replace(self, inside=True).part_of(near, True)
        return self if shape.is_empty else replace(self, shape=shape)

    def has(self, rows: Rows) -> np.ndarray:
        """Which rows lie in the water."""
        water = self.in_crs(rows.crs)
        assert rows.x is not None and rows.y is not None
        covered = contains(water.shape, rows.x, rows.y, rows.crs)
        return covered if self.inside else ~covered

    @cached_property
    def _shores(self) -> dict[float, Any]:
        return {}

    def _shore(self, squeeze: float) -> Any:
        """A tree of the shore's straight pieces, with x multiplied by ``squeeze``."""
        import shapely

        if squeeze not in self._shores:
            points, ring = shapely.get_coordinates(shapely.get_parts(self.shape.boundary), return_index=True)
            ends = np.stack([points[:-1], points[1:]], axis=1)[ring[:-1] == ring[1:]]
            self._shores[squeeze] = shapely.STRtree(shapely.linestrings(ends * [squeeze, 1]))
        return self._shores[squeeze]

    def nearest(self, rows: Rows) -> tuple[Rows, np.ndarray]:
        """The rows with those on land moved just into the water, and how far each was moved."""
        import shapely

        water, distances = self.in_crs(rows.crs), np.zeros(rows.size)
        assert rows.x is not None and rows.y is not None
        places = np.column_stack([rows.x, rows.y]).astype(float)
        dry = np.flatnonzero(~water.has(rows) & np.isfinite(places).all(axis=1))
        squeezes = np.ones(len(dry))
        if is_geographic(rows.crs):
            places[dry, 0] = wrap_longitudes(places[dry, 0], np.mean(water.shape.bounds[::2]))
            # A degree of longitude is shorter than one of latitude. Rounding leaves few trees to build.
            squeezes = np.maximum(np.round(np.cos(np.radians(places[dry, 1])), 1), 0.05)
        for squeeze in np.unique(squeezes):
            own, tree = dry[squeezes == squeeze], water._shore(squeeze)
            points = shapely.points(places[own] * [squeeze, 1])
            lines = shapely.shortest_line(points, tree.geometries[tree.nearest(points)])
            steps = shapely.get_coordinates(lines)[1::2] / [squeeze, 1] - places[own]
            places[own] += (1 + 1e-6) * steps
        distances[dry] = np.linalg.norm(
            embed(places[dry, 0], places[dry, 1], rows.crs) - rows[dry].points, axis=1
        )
        return replace(rows, x=places[:, 0], y=places[:, 1]), distances

    def require_near(self, rows: Rows, index: np.ndarray | None, name: str) -> Rows:
        """The rows as `nearest` moves them. Those that lie further inland than the margin are refused."""
        moved, distances = self.nearest(rows)
        if (inland := distances > self.margin).any():
            where = "outside the within= polygons" if self.inside else "inside the barrier"
            unit = " km" if is_geographic(rows.crs) else ""
            advice = "Correct the coordinates or the polygons, or leave those rows out."
            if inland.mean() > 0.5:
                advice = "Check the polygons' CRS, and that barrier= is the land or within= the water."
            raise InputError(
                f"{inland.sum():,} of the {rows.size:,} observations lie {where} of {name!r}: "
                f"{describe_rows(inland, index)}, at {list_some([float(f'{d:.3g}') for d in distances[inland][:9]])}"
                f"{unit} from the water. Only sites within a cell of the shore ({self.margin:.3g}{unit}) are kept. "
                + advice
            )
        return moved

    def part_of(self, region: Any, geographic: bool) -> Any:
        """The water in a polygon of the same CRS."""
        import shapely.affinity

        shape, (west, _, east, _) = self.shape, region.bounds
        if geographic:
            first, last = (
                math.ceil((west - shape.bounds[2]) / 360),
                math.floor((east - shape.bounds[0]) / 360),
            )
            turns = np.outer(np.arange(first, last + 1), [360.0, 0.0])
            shape = shapely.union_all([shapely.affinity.translate(shape, *turn) for turn in turns])
        parts = shapely.get_parts(region.intersection(shape) if self.inside else region.difference(shape))
        return shapely.MultiPolygon(list(parts[shapely.area(parts) > 0]))


def _metres_in_unit(crs: Any) -> float:
    """Of the model's distances, which on longitude and latitude are kilometres."""
    return 1000.0 if is_geographic(crs) else crs.axis_info[0].unit_conversion_factor


def declare_water(field: Matern) -> None:
    """Check the arguments of a field that has ``barrier`` or ``within``, and read its polygons."""
    argument = "within" if field.barrier is None else "barrier"
    if field.barrier is not None and field.within is not None:
        raise InputError("Give Matern either barrier= (the land) or within= (the water), not both.")
    if field.nu != 1:
        raise InputError(f"Matern's {argument}= needs nu=1, not {field.nu!r}.")
    if field.anisotropy or field.variations:
        raise InputError(f"Matern's {argument}= cannot be combined with anisotropy, sd_by or range_by.")
    if field.approximation == "auto":
        object.__setattr__(field, "approximation", SPDE())
    if not isinstance(field.approximation, SPDE | FittedSPDE):
        raise InputError(
            f"Matern's {argument}= needs a lattice, since approximation={field.approximation!r} knows only "
            "straight distances. Leave it at 'auto', or give xlgm.SPDE(resolution=)."
        )
    object.__setattr__(field, argument, Water.read(getattr(field, argument), argument == "within"))


def with_water(field: Matern, places: Places) -> Matern:
    """The field with its polygons in the CRS of the ``places``, and with their margin."""
    import shapely

    if field.water is None:
        return field
    if places.grid is not None and (places.domain is places.grid or places.sites is None):
        x, y = places.grid.sample_centres()
    elif coordinates := (places.sites or places.domain).coordinates():
        x, y = (np.asarray(axis.values, float) for axis in coordinates)
    else:
        return field
    known = np.isfinite(x) & np.isfinite(y)
    if not known.any():
        return field
    x, y = x[known], y[known]
    spanned = np.hstack([(x, y), *([places.grid.sample_centres()] if places.grid is not None else [])])
    bounds = (*np.nanmin(spanned, axis=1), *np.nanmax(spanned, axis=1))
    water = field.water.around(bounds, places.crs).in_crs(places.crs)
    margin = getattr(field.approximation, "resolution", None)
    margin = margin or _CELL_SHARE * np.ptp(embed(x, y, places.crs), axis=0).max()
    if places.grid is not None and (grid := places.grid.regular_grid) is not None:
        margin = max(margin, grid.cell_size) if same_crs(grid.crs, places.crs) else margin
    around = shapely.box(x.min(), y.min(), x.max(), y.max()).buffer(max(np.ptp(x), np.ptp(y)))
    land = replace(water, inside=True)
    if not water.inside and around.area and land.part_of(around, is_geographic(places.crs)).is_empty:
        warn(f"The barrier of {field.name!r} lies far from all the observations. Check its CRS.")
    water = replace(water, margin=float(margin))
    return replace(field, within=water) if water.inside else replace(field, barrier=water)
