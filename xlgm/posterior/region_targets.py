"""Regions as the target of a prediction, which they can be where the model has one value in each."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, describe_rows, list_some
from ..geo.readers.tables import geometry_column
from ..model.components import Areal, Component
from ..model.places import Places
from .estimand import Request
from .fitted import Fitted


def as_regions(target: Any, fit: Places) -> Places | None:
    """The places of ``"regions"`` or of a GeoDataFrame of polygons; None for any other target."""
    if isinstance(target, str) and target == "regions":
        if fit.regions is None:
            raise InputError(
                "The target is 'regions', and the fitted Dataset has none. Add them with add_regions."
            )
        return fit.on(fit.regions)
    if not isinstance(target, pd.DataFrame) or geometry_column(target) is None:
        return None
    if not len(target) or not target.geom_type.isin(["Polygon", "MultiPolygon"]).all():
        return None
    from ..geo.readers.regions import from_regions

    places = Places.of(from_regions(target, crs=None if target.crs else fit.crs))
    return places.on(places.regions)


def require_values_in_regions(
    fitted: Fitted, places: Places, request: Request, needed: Sequence[str]
) -> None:
    """Refuse to give a region the value at one point of it. ``needed`` are the variables that the target supplies."""
    picked = set().union(*request.picked(fitted))
    spatial = [component for component in fitted.components if component.spatial and component.name in picked]
    varying = [name for name in needed if places.is_gridded(name) or _is_fitted_raster(fitted, places, name)]
    # The groups of Max-and-Smooth are single values, so a field on their regions is one at their inner points.
    on_groups = fitted.outcome.rows_are_estimates and fitted.places.in_regions
    varying += [component.name for component in spatial if not (on_groups or _is_on_regions(component))]
    if varying:
        raise InputError(
            f"{list_some(varying)} varies within a region, so a region has no one value to predict. "
            "Use aggregate() for its mean, or predict on the grid."
        )
    if spatial and (known := fitted.places.regions) is not None and (new := _are_new(places, known)).any():
        raise InputError(
            f"The target's polygons in {describe_rows(new)} are none of the fitted regions, on which "
            f"{spatial[0].name!r} lies. Fit with them among the regions and their response missing, or use aggregate()."
        )


def _is_on_regions(component: Component) -> bool:
    return isinstance(component, Areal) and component.graph is not None


def _is_fitted_raster(fitted: Fitted, places: Places, name: str) -> bool:
    return places.own_key(name) is None and fitted.places.on_grid().is_gridded(name)


def _are_new(places: Places, known: Any) -> np.ndarray:
    """For each position, whether its polygon is not the fitted one that holds its inner point.

    Reprojection moves an outline a little, so they are compared by the area that they have in common.
    """
    import geopandas
    import shapely

    from ..geo.crs import transform
    from ..geo.polygons import valid_polygons

    assert places.regions is not None
    target, fitted = places.regions.polygons, known.polygons
    if target is fitted:
        return np.zeros(places.regions.size, bool)
    x, y = target.inner_points.T
    found = fitted.locate(*transform(x, y, target.crs, fitted.crs))
    mine, theirs = (
        valid_polygons(geopandas.GeoSeries(target.shapes, crs=target.crs), fitted.crs),
        fitted.shapes[found],
    )
    common = shapely.area(shapely.intersection(mine, theirs))
    same = (found >= 0) & (common > 0.99 * np.maximum(shapely.area(mine), shapely.area(theirs)))
    return ~same[places.regions.place]
