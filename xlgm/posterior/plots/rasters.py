"""Maps: a layer on the grid, at the sites or in the regions, with the observations and outlines on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...errors import InputError
from ...geo.crs import central_longitude, is_geographic, transform, wrap_longitudes
from ...geo.polygons import read_regions
from ...model.places import Places
from ..estimand import Request
from ..fitted import Fitted
from ..maps import predict
from ..targets import TargetLayout, read_target
from .canvas import MAIN, SECOND, colour_bar, label, panels, pyplot
from .choropleth import corners, draw_choropleth, shown_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLES: dict[str, dict[str, Any]] = {
    "mean": {"cmap": "viridis"},
    "sd": {"cmap": "magma"},
    "exceedance": {"cmap": "RdBu_r", "vmin": 0, "vmax": 1},
}
_ASKED = ("target", "at", "terms", "within", "derived")


def one_slice(fitted: Fitted, asked: Mapping[str, Any]) -> TargetLayout:
    """The layout of a map. Of the fitted times it takes the last, unless ``at`` names another."""
    target, at, terms, within, derived = map(asked.get, _ASKED)
    layout = read_target(fitted, target, Request(terms, derived), at, within)
    if last := {name: coord.values[-1:] for name, coord in layout.added_coords.items() if name in coord.dims}:
        layout = read_target(fitted, target, Request(terms, derived), {**(at or {}), **last}, within)
    if layout.places.domain.coordinates() is None:
        raise InputError("There are no coordinates here, so there is no map to draw.")
    return layout


def _when(layout: TargetLayout, at: Mapping[str, Any] | None) -> str:
    """The end of a title: the values in ``at``, and the time that is shown."""
    chosen = {**(at or {}), **{dim: labels[-1] for dim, labels in layout.slice_labels().items()}}
    return "".join(
        f", {name} {np.datetime_as_string(value, 'auto') if isinstance(value, np.datetime64) else value}"
        for name, value in chosen.items()
    )


def _last(layer: xr.DataArray, places: Places) -> np.ndarray:
    return layer.isel({dim: -1 for dim in layer.dims if dim not in places.dims}).values


def map_panels(ax: Any, count: int, places: Places, columns: int = 3) -> np.ndarray:
    """Panels of about the shape of the places."""
    x, y = _positions(places)
    width, height = (np.nanmax(axis) - np.nanmin(axis) for axis in (x, y))
    shape = float(np.clip(height * _aspect(places, y) / width if width else 1.0, 0.25, 2.0))
    across = 3.6 / max(shape, 0.55) ** 0.6
    return panels(ax, count, (across + 1.5, across * shape + 0.9), columns)


def _positions(places: Places) -> tuple[np.ndarray, np.ndarray]:
    x, y = (axis.values for axis in places.domain.coordinates() or ())
    if places.regions is not None and places.in_regions:
        return corners(places.regions)
    if places.at_points and is_geographic(places.crs):
        x = wrap_longitudes(x, central_longitude(x[np.isfinite(x)]))
    return x, y


def _aspect(places: Places, y: np.ndarray) -> float:
    middle = (np.nanmin(y) + np.nanmax(y)) / 2
    return 1 / max(np.cos(np.radians(middle)), 0.2) if is_geographic(places.crs) else 1.0


def draw_layer(ax: Axes, places: Places, values: np.ndarray, title: str, style: Mapping[str, Any]) -> None:
    x, y = _positions(places)
    artist: Any
    if (mesh := places.domain.mesh(values)) is not None:
        artist, values = ax.pcolormesh(*mesh, **{"rasterized": True, **style}), mesh[2]
        names = places.domain.require_cells("A map").coordinate_names
    elif places.regions is not None and places.in_regions:
        artist, names = draw_choropleth(ax, places.regions, values, style), ("x", "y")
        values = artist.get_array().filled(np.nan)
    else:
        dots = {"s": float(np.clip(6000 / len(x), 3, 40)), "edgecolors": "0.3", "linewidths": 0.3}
        artist, names = ax.scatter(x.ravel(), y.ravel(), c=values.ravel(), **{**dots, **style}), ("x", "y")
    known = values[np.isfinite(values)]
    below, above = (known.min() < artist.norm.vmin, known.max() > artist.norm.vmax) if len(known) else (0, 0)
    colour_bar(ax, artist, extend=("neither", "min", "max", "both")[below + 2 * above])
    ax.set_aspect(_aspect(places, y))
    ax.locator_params(nbins=4)
    ax.ticklabel_format(useOffset=False, scilimits=(-5, 9))
    ax.tick_params(labelsize="small")
    unit = f" ({places.crs.axis_info[0].unit_name})" if places.crs and places.crs.axis_info else ""
    labels = [name + unit for name in names]
    if places.crs is not None and is_geographic(places.crs):
        labels = [f"rotated {name}" if places.crs.is_derived else name for name in ("longitude", "latitude")]
    label(ax, title, *labels)


def _overlay(ax: Axes, places: Places, fit: Places, sites: bool, regions: Any) -> None:
    """Sites and outlines, which do not widen the map."""
    limits = ax.get_xlim(), ax.get_ylim()

    def near(x: np.ndarray) -> np.ndarray:
        return wrap_longitudes(x, sum(limits[0]) / 2) if is_geographic(places.crs) else x

    if regions is not None:
        import shapely
        from matplotlib.collections import LineCollection

        outlines = shapely.get_parts(read_regions(regions, places.crs).boundary.to_numpy())
        rings = [shapely.get_coordinates(outline) for outline in outlines]
        rings = [ring + [near(ring[0, 0]) - ring[0, 0], 0] for ring in rings]  # noqa: RUF005
        ax.add_collection(LineCollection(rings, colors="0.1", linewidths=0.5))
    if sites and places.domain.has_cells and fit.at_points and not fit.in_regions:
        x, y = transform(*fit.domain.centres(), fit.crs, places.crs)
        size = float(np.clip(2500 / len(x), 0.3, 14))
        ax.scatter(near(x), y, s=size, c="white", edgecolors="black", linewidths=min(0.4, size / 10))
    ax.set(xlim=limits[0], ylim=limits[1])


def draw_maps(
    fitted: Fitted,
    quantities: Sequence[str | None],
    statistics: Sequence[str],
    threshold: Any,
    ax: Any,
    options: Mapping[str, Any],
) -> np.ndarray:
    """A row of panels for each quantity. ``options`` are what to predict, what to lay over it, and the style."""
    pyplot()
    style = {key: value for key, value in options.items() if key not in (*_ASKED, "sites", "regions")}
    full = one_slice(fitted, options)
    places, layers = full.places, []
    shown, which = shown_rows(full)
    when = _when(full, options.get("at")) + which
    for layout, name in [full.narrowed(quantity) for quantity in quantities]:
        levels = [layout.estimand.one_threshold(name, threshold)] if "exceedance" in statistics else []
        maps = predict(fitted, layout, (), {name: levels}, None, None).compute()
        for statistic in statistics:
            title = f"P({name} > {levels[0]:g})" if statistic == "exceedance" else f"{name}: {statistic}"
            values = _last(maps[f"{name}_{statistic}"], places)
            layers.append((np.where(shown, values, np.nan), title + when, _STYLES[statistic]))
    axes = map_panels(ax, len(layers), places, len(statistics))
    for panel, (values, title, default) in zip(axes, layers):
        draw_layer(panel, places, values, title, style if "norm" in style else default | style)
        _overlay(panel, places, fitted.places, options.get("sites", True), options.get("regions"))
    return axes


def draw_smoothing(fitted: Fitted, parameter: str | None, ax: Any, style: Mapping[str, Any]) -> np.ndarray:
    """The Max step's estimates beside the posterior means of the same groups."""
    pyplot()
    outcome, data = fitted.outcome, fitted.observations
    name, estimates = outcome.raw_estimates(data, parameter)
    layout, _ = read_target(fitted, "sites", Request()).narrowed(name)
    places, sizes, raw = data.places, data.sizes, xr.DataArray(data.spread(estimates.astype(float)))
    maps = predict(fitted, layout, [0.025, 0.975], (), None, None).compute()
    smoothed = maps[f"{name}_mean"].broadcast_like(raw).transpose(*raw.dims)
    shown, which = shown_rows(layout)
    titles = [
        f"{name}: {kind}{_when(layout, None) * bool(places.dims)}{which}" for kind in ("raw", "smoothed")
    ]
    if places.dims:
        layers = [np.where(shown, _last(layer, places), np.nan) for layer in (raw, smoothed)]
        low, high = np.nanquantile(layers, [0.005, 0.995])
        axes = map_panels(ax, 2, places)
        scaled = style if "norm" in style else {"vmin": low, "vmax": high, **style}
        for panel, values, title in zip(axes, layers, titles):
            draw_layer(panel, places, values, title, scaled)
        return axes
    axes, along = panels(ax, 2), next(iter([*outcome.group_variables, *sizes]))
    labels = places.ds[along].values if len(sizes) == 1 else np.empty(0, object)
    x, along = (labels, along) if labels.dtype.kind in "fiuM" else (np.arange(raw.size), "group")
    band = maps[f"{name}_quantile"].broadcast_like(raw).transpose("quantile", *raw.dims).values.reshape(2, -1)
    axes[0].scatter(x, raw.values.ravel(), **{"s": 12, "color": SECOND, **style})
    axes[1].vlines(x, *band, color=MAIN, alpha=0.35)
    axes[1].scatter(x, smoothed.values.ravel(), **{"s": 12, "color": MAIN, **style})
    ends = [end for panel in axes for end in panel.get_ylim()]
    for panel, title in zip(axes, titles):
        panel.set_ylim(min(ends), max(ends))
        label(panel, title, along)
    return axes
