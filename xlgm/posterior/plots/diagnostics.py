"""Diagnostics: the PIT histogram, leave-one-out residuals on the normal scale, and the variogram."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import special

from ...errors import InputError, require_choice
from ...model.variables import flatten
from ..arguments import check_count
from ..fitted import Fitted
from .canvas import FAINT, MAIN, SECOND, label, panels
from .rasters import draw_layer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DOTS = 2000
# Past this ratio of the longest lag to the shortest, the axis of distance is logarithmic.
_WIDEST_LINEAR_SPAN = 60


def _pit(checks: Any) -> xr.DataArray:
    if not isinstance(checks, xr.Dataset) or "pit" not in checks or checks["pit"].isnull().all():
        raise InputError("The checks must be a result of loo() or cross_validate(), with values of 'pit'.")
    return checks["pit"].compute()


def draw_pit(checks: xr.Dataset, bins: int, ax: Any) -> Axes:
    from scipy import stats

    values, bins = _pit(checks).values.ravel(), check_count("bins", bins, 2)
    values, panel = values[np.isfinite(values)], panels(ax, 1)[0]
    panel.hist(values, bins, range=(0, 1), color=MAIN, alpha=0.75, edgecolor="white")
    band = stats.binom.interval(0.95, len(values), 1 / bins)
    panel.axhspan(*band, color=FAINT, alpha=0.25, linewidth=0, zorder=0, label="95% band if calibrated")
    panel.axhline(len(values) / bins, color="0.2", linewidth=0.8)
    panel.set(xlim=(0, 1), ylim=(0, 1.15 * panel.get_ylim()[1]))
    panel.legend(frameon=False, fontsize="small", loc="upper center")
    label(panel, "probability integral transform", "PIT", "observations")
    return panel


def draw_residuals(fitted: Fitted, checks: xr.Dataset, ax: Any) -> np.ndarray:
    """Normal scores of the PIT: against normal quantiles, against the prediction, and on the map."""
    pit, places = _pit(checks), fitted.places
    scores = xr.DataArray(special.ndtri(pit.values.clip(1e-9, 1 - 1e-9)), dims=pit.dims)
    mapped = bool(places.dims) and set(places.dims) <= set(pit.dims)
    axes, known = panels(ax, 2 + mapped), np.flatnonzero(np.isfinite(scores.values))
    values, sizes = scores.values.ravel()[known], {str(dim): size for dim, size in pit.sizes.items()}
    dots: dict[str, Any] = {"s": 9, "linewidths": 0, "rasterized": len(values) > _MOST_DOTS}

    ranks = np.arange(1, len(values) + 1)
    expected = special.ndtri((ranks - 0.5) / len(values))
    shown = np.unique(np.searchsorted(expected, np.linspace(expected[0], expected[-1], 200)))
    band = special.ndtri(special.betaincinv(ranks[shown], ranks[::-1][shown], [[0.025], [0.975]]))
    axes[0].fill_between(expected[shown], *band, color=FAINT, alpha=0.25, linewidth=0)
    axes[0].scatter(expected, np.sort(values), color=MAIN, **dots)
    label(axes[0], "residuals against the normal", "normal quantile", "residual")

    middle = flatten((checks["lower"].variable + checks["upper"].variable) / 2, sizes)[known]
    outlier = flatten(checks["outlier"].variable, sizes)[known] == 1
    axes[1].axhline(0, color="0.2", linewidth=0.8)
    axes[1].scatter(middle[~outlier], values[~outlier], color=MAIN, **dots)
    if outlier.any():
        axes[1].scatter(middle[outlier], values[outlier], color=SECOND, label="outlier", **dots)
        axes[1].legend(fontsize="small")
    label(axes[1], "residuals against the prediction", "middle of the predictive interval", "residual")

    if mapped:
        others = [dim for dim in pit.dims if dim not in places.dims]
        # Scaled so that each place has unit variance, however many observations it has.
        total, count = scores.sum(others), scores.count(others)
        if places.regions is not None and places.in_regions:
            place = places.regions.place
            total, count = (sums.copy(data=np.bincount(place, sums.values)[place]) for sums in (total, count))
        pooled = total / np.sqrt(count.where(count > 0))
        style = {"cmap": "RdBu_r", "vmin": -3, "vmax": 3}
        draw_layer(axes[2], places, pooled.transpose(*places.dims).values, "residuals by place", style)
    return axes


def draw_variogram(variogram: xr.Dataset, parameter: str | None, ax: Any) -> Axes:
    title = "variogram of the residuals"
    if "parameter" in variogram.dims:
        names = [str(name) for name in variogram["parameter"].values]
        parameter = names[0] if parameter is None else parameter
        require_choice("parameter", parameter, names)
        variogram, title = variogram.sel(parameter=parameter), f"{title} of {parameter}"
    elif parameter is not None:
        raise InputError(
            f"Only Max-and-Smooth has a variogram for each parameter. Leave out {parameter!r:.60}."
        )
    panel, lags = panels(ax, 1)[0], variogram["lag"].values
    observed, *band = (variogram[name].values for name in ("semivariance", "lower", "upper"))
    panel.fill_between(lags, *band, color=FAINT, alpha=0.25, linewidth=0, label="95% of simulated data")
    panel.plot(lags, variogram["median"].values, color="0.2", linewidth=0.8, label="their median")
    panel.plot(lags, observed, "o", color=MAIN, markersize=4, label="observed", clip_on=False)
    positive = lags[lags > 0]
    if not len(positive) or positive[-1] <= _WIDEST_LINEAR_SPAN * positive[0]:
        panel.set_xlim(left=0)
    elif lags[0] > 0:
        panel.set_xscale("log")
    else:
        panel.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive[0])), linscale=0.4)
        panel.set_xlim(left=0)
    panel.set_ylim(bottom=0)
    panel.legend(frameon=False, fontsize="small")
    units = variogram["lag"].attrs.get("units")
    label(panel, title, f"distance ({units})" if units else "distance", "semivariance")
    return panel
