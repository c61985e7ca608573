"""A covariate's curve with its band, and the intervals of classes or levels."""

from __future__ import annotations

import json
import math
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ...errors import require_choice
from ...model.dates import decimal_years, holds_dates, holds_durations
from ...model.levels import plain_label
from ...model.variables import as_numbers
from ..effects.effect import Effect
from .canvas import AS_TEXT, FAINT, MAIN, SECOND, colour_bar, label, panels, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLOURS = (MAIN, SECOND, "#2e8b57", "#7b4fa3", "#b8961e", "#c2437c", "#1c9aa8", "#555555")
_LABELS_PER_INCH = _LETTERS_PER_INCH = 10
_MOST_RUG_MARKS, _MOST_MARKED_POINTS, _FEWEST_FOR_SURFACE = 1000, 30, 50


class _Series(NamedTuple):
    """One curve or one set of intervals. ``band`` has the lowest and the highest quantile, if there are two."""

    name: str
    mean: np.ndarray
    band: np.ndarray | None
    colour: Any


def draw_effect(effect: Effect, quantity: str | None, keep_order: bool, rug: bool, ax: Any) -> Any:
    """One panel, or an array with one for each response or parameter."""
    if quantity is not None:
        require_choice("quantity", quantity, effect.quantities)
    quantities = effect.main_quantities if quantity is None else [quantity]
    results, along = effect.results, effect.along
    count = results.sizes[along.name]
    width = float(np.clip(0.13 * count + 1, 5.2, 10)) if along.has_classes else 5.2
    axes = panels(ax, len(quantities), (width, 3.8), columns=2 if width < 7 else 1)
    for panel, name in zip(axes, quantities):
        mean, values = results[f"{name}_mean"], results[along.name].values
        subject = f"{name} of {results.attrs['component']}" if "component" in results.attrs else name
        y = _with_units(subject, mean.attrs.get("units"))
        if not along.has_classes and _is_surface(mean):
            _draw_surface(panel, mean, y, "component" in results.attrs)
            panel.set_title(_held(results), fontsize="small", **AS_TEXT)
            continue
        series = _series(panel, results, name, along.name)
        if along.has_classes or count == 1:
            is_ranked = along.is_label and not (keep_order or along.order or holds_dates(values))
            _draw_intervals(panel, _labels(results[along.name]), series, is_ranked)
        else:
            _draw_curves(panel, _positions(along.name, values), series)
            if rug:
                _draw_rug(panel, _positions(along.name, along.values[along.is_observed]))
        if "component" in results.attrs:
            panel.axhline(0, color=FAINT, linewidth=0.8, zorder=0)
        if 1 < len(series) <= len(_COLOURS):
            for text in panel.legend(frameon=False, fontsize="small").get_texts():
                text.set(**AS_TEXT)
        label(panel, x=along.name if along.has_classes else _axis_name(results[along.name]), y=y)
        panel.set_title(_held(results), fontsize="small", **AS_TEXT)
    return axes[0] if len(axes) == 1 else axes


def _with_units(name: str, units: str | None) -> str:
    return f"{name} ({units})" if units else name


def _axis_name(coord: xr.DataArray) -> str:
    return _with_units(str(coord.name), "days" if holds_durations(coord.values) else coord.attrs.get("units"))


def _text(value: Any) -> str:
    if isinstance(value, np.timedelta64):
        return str(pd.Timedelta(value)).removesuffix(" 00:00:00")
    plain = plain_label(value)
    if isinstance(plain, float):
        return f"{plain:.4g}" if abs(plain) < 1e3 else f"{plain:.0f}"
    return str(plain).removesuffix("T00:00:00").removesuffix(" 00:00:00")


def _labels(coord: xr.DataArray) -> list[str]:
    """Each value as text. A raster's codes may have names, as a JSON object in its attribute ``class_names``."""
    try:
        names = dict(json.loads(coord.attrs.get("class_names", "{}")))
    except (ValueError, TypeError):
        names = {}
    return [str(names.get(text, text)) for text in map(_text, coord.values.ravel())]


def _held(results: xr.Dataset) -> str:
    """The values of the other variables, in words."""
    held = [f"{name}={_labels(coord)[0]}" for name, coord in results.coords.items() if not coord.ndim]
    return textwrap.fill(f"at {', '.join(held)}", 64, max_lines=3, placeholder=" ...") if held else ""


def _positions(name: str, values: np.ndarray) -> np.ndarray:
    """What matplotlib can put on an axis: other calendars as decimal years, and durations as days."""
    if values.dtype.kind == "M":
        return values
    return decimal_years(values) if holds_dates(values) else as_numbers(name, values)


def _series(panel: Axes, results: xr.Dataset, quantity: str, dim: str) -> list[_Series]:
    """One for each combination of the other dimensions. If there are many, they have no bands."""
    mean = results[f"{quantity}_mean"].transpose(..., dim)
    others, shape = [str(other) for other in mean.dims[:-1]], mean.shape[:-1]
    count, bands = int(np.prod(shape)), None
    if results.sizes.get("quantile", 0) > 1 and count <= len(_COLOURS):
        bands = results[f"{quantity}_quantile"].sortby("quantile").transpose(..., "quantile", dim)
        bands = bands.isel(quantile=[0, -1])
    colours: Any = _COLOURS if count <= len(_COLOURS) else [(MAIN, 0.4)] * count
    if count > len(_COLOURS) and len(others) == 1 and results[others[0]].dtype.kind == "f":
        scale = pyplot().cm.ScalarMappable(cmap="viridis")
        colours = scale.to_rgba(results[others[0]].values)
        colour_bar(panel, scale, others[0])
    labels = {other: _labels(results[other]) for other in others}
    return [
        _Series(
            ", ".join(f"{other}={labels[other][position]}" for other, position in zip(others, index)),
            mean.values[index],
            None if bands is None else bands.values[index],
            colour,
        )
        for index, colour in zip(np.ndindex(shape), colours)
    ]


def _draw_curves(panel: Axes, positions: np.ndarray, series: list[_Series]) -> None:
    order, width = np.argsort(positions), 1.5 if len(series) <= len(_COLOURS) else 0.8
    marker = "." if len(positions) <= _MOST_MARKED_POINTS and len(series) <= len(_COLOURS) else ""
    for name, mean, band, colour in series:
        if band is not None:
            panel.fill_between(positions[order], *band[:, order], color=colour, alpha=0.2, linewidth=0)
        panel.plot(positions[order], mean[order], color=colour, linewidth=width, marker=marker, label=name)
    if positions.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        panel.xaxis.set_major_formatter(ConciseDateFormatter(panel.xaxis.get_major_locator()))
    elif np.array_equal(positions, positions.round()):
        panel.locator_params(axis="x", integer=True)


def _is_surface(mean: xr.DataArray) -> bool:
    """Whether it lies on two fine scales of measurement, as a smooth of two covariates does."""
    return mean.ndim == 2 and min(mean.shape) >= _FEWEST_FOR_SURFACE and mean[mean.dims[0]].dtype.kind == "f"


def _draw_surface(panel: Axes, mean: xr.DataArray, words: str, is_centred: bool) -> None:
    from matplotlib.colors import CenteredNorm

    mean = mean.sortby(list(mean.dims))
    y, x = (mean[dim] for dim in mean.dims)
    style: dict[str, Any] = {"cmap": "RdBu_r", "norm": CenteredNorm()} if is_centred else {}
    mesh = panel.pcolormesh(_positions(str(x.name), x.values), y.values, mean.values, **style)
    colour_bar(panel, mesh, words)
    label(panel, x=_axis_name(x), y=_axis_name(y))


def _draw_rug(panel: Axes, positions: np.ndarray) -> None:
    """Evenly spaced ranks of the observed values, within the curve's own range."""
    ranks = np.linspace(0, len(positions) - 1, min(len(positions), _MOST_RUG_MARKS)).round().astype(int)
    marks, limits = np.unique(np.sort(positions)[ranks]), panel.get_xlim()
    style: dict[str, Any] = {"color": FAINT, "alpha": 0.6, "markeredgewidth": 0.7, "markersize": 12}
    panel.plot(marks, np.zeros(len(marks)), "|", transform=panel.get_xaxis_transform(), **style)
    panel.set_xlim(limits)


def _draw_intervals(panel: Axes, levels: list[str], series: list[_Series], is_ranked: bool) -> None:
    count = len(levels)
    order = np.argsort(series[0].mean, kind="stable") if is_ranked else np.arange(count)
    shifts = 0.5 * (np.arange(len(series)) - (len(series) - 1) / 2) / len(series)
    size = 5 if count <= 30 else 3 if count <= 200 else 1
    for (name, mean, band, colour), shift in zip(series, shifts):
        positions = np.arange(count) + shift
        if band is not None:
            panel.vlines(positions, *band[:, order], color=colour, alpha=0.6, linewidth=0.3 * size)
        panel.plot(positions, mean[order], "o", color=colour, markersize=size, label=name)
    panel.set_xlim(-0.6, count - 0.4)
    inches = panel.bbox.width / panel.figure.dpi
    # Where not all labels fit, a few show the order, unless that is a ranking.
    step = 1 if count <= _LABELS_PER_INCH * inches else math.ceil(count / 10)
    if step > 1 and is_ranked:
        panel.set_xticks([])
        return
    texts = [levels[position] for position in order[::step]]
    is_crowded = len(texts) * (max(map(len, texts)) + 1) > _LETTERS_PER_INCH * inches
    style: dict[str, Any] = {
        "rotation": 90 * is_crowded,
        "fontsize": "x-small" if len(texts) > 25 else "medium",
    }
    panel.set_xticks(np.arange(0, count, step), texts, **style, **AS_TEXT)
