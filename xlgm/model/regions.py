"""Giving components the Dataset's regions, with their neighbours settled."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError, list_some, warn
from ..geo.crs import embed
from ..geo.domains import Regions
from ..geo.readers.keys import find_keys, key_text
from .components import Areal, Besag, Component, Matern
from .neighbours import RegionGraph, StatedNeighbours
from .places import Places
from .water import with_water

# With fewer regions or pairs, the distances between neighbours do not show that they were misread.
_FEWEST_TO_JUDGE = 30
# Neighbours are hardly closer than any two regions, if their mean distance is this share of that.
_AS_IF_AT_RANDOM = 0.75


def with_regions(components: Sequence[Component], places: Places) -> tuple[Component, ...]:
    """The components, with a `RegionGraph` as the ``neighbours`` of each that lies on the Dataset's regions.

    ``places`` are seen from the response's domain, which decides where a plain ``Besag()`` lies.
    A barrier's polygons are brought to their CRS.
    """
    graphs: dict[str | StatedNeighbours, RegionGraph] = {}

    def settled(component: Component) -> Component:
        if isinstance(component, Matern):
            return with_water(component, places)
        if not isinstance(component, Areal) or component.graph is not None:
            return component
        may_take_cells = isinstance(component, Besag) and component.neighbours is None
        if may_take_cells and not places.in_regions and (places.grid is not None or places.regions is None):
            return component
        if places.regions is None:
            raise InputError(
                f"{type(component).__name__}{'(neighbours=)' * isinstance(component, Besag)} needs regions, and the "
                "Dataset has none. Add them with ds.lgm.add_regions. On a grid's own cells, use "
                "[xlgm.Besag(), xlgm.Nugget()]."
            )
        if (neighbours := component.neighbours or "queen") not in graphs:
            graphs[neighbours] = _graph(neighbours, places, places.regions)
        return replace(component, neighbours=graphs[neighbours])

    return tuple(map(settled, components))


def refuse_rasters_in_regions(places: Places, names: Iterable[str]) -> None:
    """For the groups of Max-and-Smooth. A raster's value at one point would not be that of a region."""
    if places.in_regions and (rasters := [name for name in names if places.is_gridded(name)]):
        raise InputError(
            f"{list_some(rasters)} lies on the grid, and the groups are regions. Average it over each region first."
        )


def refuse_rasters_of_rows(places: Places, names: Iterable[str]) -> None:
    """For what a whole observation has, such as its exposure."""
    if places.in_regions and (rasters := [name for name in names if places.is_gridded(name)]):
        raise InputError(
            f"{list_some(rasters)} lies on the grid, and is needed for whole regions. If it counts people, give it "
            f"as population={rasters[0]!r}, whose sum over each region is then the exposure."
        )


def _graph(neighbours: str | StatedNeighbours, places: Places, regions: Regions) -> RegionGraph:
    from ..geo.contiguity import contiguous_pairs

    packed = regions.packed[regions.first_positions]
    if isinstance(neighbours, str):
        return RegionGraph(
            packed, contiguous_pairs(regions.polygons.shapes, regions.crs, neighbours), neighbours
        )
    return RegionGraph(packed, _stated_pairs(neighbours, places, regions), "stated")


def _stated_pairs(stated: StatedNeighbours, places: Places, regions: Regions) -> np.ndarray:
    """Keys may be read in several ways. Where those disagree, only one that puts neighbours near is taken."""
    from ..geo.contiguity import distinct_pairs

    attempts = dict(_readings(stated, places, regions))
    readings: dict[bytes, tuple[str, np.ndarray]] = {}
    for way, ends in attempts.items():
        if (ends >= 0).all():
            pairs = distinct_pairs(*np.split(ends, 2))
            readings.setdefault(pairs.tobytes(), (way, pairs))
    if not readings:
        raise _unmatched(stated, attempts, regions)
    x, y = regions.polygons.inner_points.T
    points = embed(x, y, regions.crs)
    ranked = sorted(readings.values(), key=lambda reading: _mean_distance(points, reading[1]))
    distances, (way, pairs) = [_mean_distance(points, pairs) for _, pairs in ranked], ranked[0]
    if len(ranked) > 1 and distances[0] > _AS_IF_AT_RANDOM * distances[1]:
        raise InputError(
            f"The stated neighbours can be read {way} or {ranked[1][0]}, which give different pairs. "
            "Name the regions by a column of text, or pass a sparse matrix in the polygons' order."
        )
    at_random = _mean_distance(points, np.random.default_rng(0).integers(len(points), size=(2000, 2)))
    if min(len(points), len(pairs)) >= _FEWEST_TO_JUDGE and distances[0] > _AS_IF_AT_RANDOM * at_random:
        warn(
            f"The stated neighbours, read {way}, lie about as far apart as any two regions. Unless that is meant, "
            "they are in another order than the polygons."
        )
    return pairs


def _mean_distance(points: np.ndarray, pairs: np.ndarray) -> float:
    return float(np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1).sum() / max(len(pairs), 1))


def _readings(stated: StatedNeighbours, places: Places, regions: Regions) -> Iterator[tuple[str, np.ndarray]]:
    """Each way to read the pairs, with the polygons of all first ends and then all second ends, or −1."""
    ends, count = np.concatenate([stated.first, stated.second]), len(regions.polygons)
    if stated.size in (count, regions.size):
        yield "in the polygons' order", ends if stated.size == count else regions.place[ends]
    if stated.size is not None and stated.ids is None:
        return
    keys, index = (ends, slice(None)) if stated.ids is None else (stated.ids, ends)
    if stated.size in (None, count):
        yield "as positions from 0", find_keys(keys, range(count))[index]
        for name, variable in places.ds.variables.items():
            if variable.dims != regions.dims or name == regions.name or variable.dtype.kind not in "iufOUST":
                continue
            labels = np.asarray(variable.values)[regions.first_positions]
            if not pd.Index(labels).has_duplicates and regions.is_by_polygon(variable.to_base_variable()):
                yield f"by {name!r}", find_keys(keys, labels)[index]


def _unmatched(stated: StatedNeighbours, attempts: dict[str, np.ndarray], regions: Regions) -> InputError:
    if stated.size is not None:
        return InputError(
            f"The stated neighbours are those of {stated.size:,} regions, and the Dataset has "
            f"{len(regions.polygons):,} distinct polygons."
        )
    way = max(attempts, key=lambda way: (attempts[way] >= 0).sum())
    strays = dict.fromkeys(map(key_text, np.concatenate([stated.first, stated.second])[attempts[way] < 0]))
    return InputError(
        f"The table of neighbours has {list_some(strays)}, which no region has when it is read {way}. Name the "
        "regions by a column that identifies them, or by their positions from 0."
    )
