"""Maps that colour each region."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...errors import InputError, list_some
from ...geo.crs import central_longitude, is_geographic, wrap_longitudes
from ...geo.domains import Regions
from ...model.dimensions import is_ordered
from ...model.variables import loaded
from ..targets import TargetLayout

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# With more polygons than this, their outlines would hide their colours.
_MOST_OUTLINED = 2000


def _rings(regions: Regions) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All vertices, with the ring and the polygon of each. Parts across the date line are drawn side by side."""
    import shapely

    parts, polygon = shapely.get_parts(shapely.orient_polygons(regions.polygons.shapes), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    points, ring = shapely.get_coordinates(rings, return_index=True)
    if is_geographic(regions.crs):
        middles = shapely.bounds(parts)[:, ::2].mean(axis=1)
        points[:, 0] += (wrap_longitudes(middles, central_longitude(middles)) - middles)[part[ring]]
    return points, ring, polygon[part[ring]]


def corners(regions: Regions) -> tuple[np.ndarray, np.ndarray]:
    """The x and the y of two opposite corners of the map."""
    points = _rings(regions)[0]
    x, y = np.column_stack([points.min(axis=0), points.max(axis=0)])
    return x, y


def draw_choropleth(ax: Axes, regions: Regions, values: np.ndarray, style: Mapping[str, Any]) -> Any:
    """``values`` has one for each position. A polygon shows the last of its own that is known."""
    from matplotlib.collections import PathCollection
    from matplotlib.path import Path

    points, ring, polygon = _rings(regions)
    codes = np.full(len(points), Path.LINETO, Path.code_type)
    codes[np.diff(ring, prepend=-1) != 0], codes[np.diff(ring, append=-1) != 0] = Path.MOVETO, Path.CLOSEPOLY
    cuts = np.flatnonzero(np.diff(polygon)) + 1
    paths = list(map(Path, np.split(points, cuts), np.split(codes, cuts)))
    shown = pd.Series(np.asarray(values, float)).groupby(regions.place).last().to_numpy()
    outline = (
        {"edgecolors": "0.25", "linewidths": 0.25} if len(paths) <= _MOST_OUTLINED else {"edgecolors": "face"}
    )
    options: dict[str, Any] = {
        "linewidths": 0.1,
        "rasterized": len(paths) > _MOST_OUTLINED,
        **outline,
        **style,
    }
    limits = options.pop("vmin", None), options.pop("vmax", None)
    artist = PathCollection(paths, array=np.ma.masked_invalid(shown), **options)
    artist.set_clim(*limits)
    artist.autoscale_None()
    ax.add_collection(artist)
    ax.autoscale_view()
    return artist


def shown_rows(layout: TargetLayout) -> tuple[np.ndarray | bool, str]:
    """Where a polygon has several rows: those of the last time, which a map shows, and the end of its title."""
    places, regions = layout.places, layout.places.regions
    if regions is None or not places.in_regions or len(regions.polygons) == regions.size:
        return True, ""
    inputs = {name: variable for name, variable in layout.inputs.items() if variable.dims == regions.dims}
    columns = {
        name: variable for name, variable in places.ds.variables.items() if variable.dims == regions.dims
    }
    times = [str(name) for name in columns if is_ordered(places.ds, str(name), by_name_only=True)]
    times = [name for name in times if not regions.is_by_polygon(columns[name].to_base_variable())]
    shown, words = np.ones(regions.size, bool), ""
    # The model's own time comes first. A column that only has such a name must tell a polygon's rows apart.
    for name in sorted(times, key=lambda name: name not in inputs)[:1]:
        values = pd.Series(columns[name].values)
        if name in inputs or values.nunique() <= 2 * np.bincount(regions.place).max():
            last = values.max()
            shown, words = (
                (values == last).to_numpy(),
                f", {name} {str(last).removesuffix(' 00:00:00').removesuffix('.0')}",
            )
    varying = [
        name
        for name, variable in loaded(inputs).items()
        if name in places.names
        and pd.Series(variable.values[shown]).groupby(regions.place[shown]).nunique().max() > 1
    ]
    if varying:
        raise InputError(
            f"The rows of one polygon differ in {list_some(varying)}, so a map has no one value for it. Fix that "
            f"with at={{{varying[0]!r}: ...}}, or choose rows with target=."
        )
    return shown, words
