"""Priors against posteriors, the joint posterior of θ, and the fitted correlation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError, require_choice
from ...geo.crs import is_geographic
from ...model.components import Field
from ..fitted import Fitted
from ..summaries import coefficient_mixture, find_marginal
from .canvas import FAINT, MAIN, colour_bar, label, panels

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _prior_density(fitted: Fitted, name: str, values: np.ndarray) -> np.ndarray | None:
    """The marginal prior density, or None if the prior is improper."""
    for free in fitted.hyperparameters:
        if free.name == name and free.prior.proper:
            with np.errstate(all="ignore"):
                return np.exp(free.log_prior(values))
    for predictor in fitted.predictors:
        if name in predictor.coefficient_names:
            prior, index = predictor.coefficients, predictor.coefficient_names.index(name)
            row = prior.basis[index]
            solved = np.linalg.lstsq(prior.precision, row, rcond=1e-14)[0]
            if np.abs(prior.precision @ solved - row).max() < 1e-6 * np.abs(row).max():
                variance, deviations = row @ solved, values - prior.mean[index]
                return np.exp(-(deviations**2) / variance / 2) / np.sqrt(2 * np.pi * variance)
    return None


def _free_coefficients(fitted: Fitted) -> list[str]:
    mixtures = map(coefficient_mixture, fitted.parts)
    return [name for names, mixture in mixtures for name, sd in zip(names, mixture.sds.max(axis=0)) if sd > 0]


def draw_priors(fitted: Fitted, names: str | Sequence[str] | None, ax: Any) -> np.ndarray:
    if names is None:
        names = [name for part in fitted.parts for name in part.densities] or _free_coefficients(fitted)
    marginals = {name: find_marginal(fitted, name) for name in ([names] if isinstance(names, str) else names)}
    if not marginals:
        raise InputError("Nothing is estimated here, so there is no density to draw.")
    axes = panels(ax, len(marginals), (3.6, 2.7))
    for panel, (name, marginal) in zip(axes, marginals.items()):
        low, high = marginal.quantiles([0.001, 0.995])
        margin = 0.25 * (high - low)
        start, end = max(low - margin, marginal.values[0]), min(high + margin, marginal.values[-1])
        values = np.linspace(start, end, 300)
        density, prior = np.interp(values, *marginal), _prior_density(fitted, name, values)
        panel.fill_between(values, density, color=MAIN, alpha=0.2, linewidth=0)
        panel.plot(values, density, color=MAIN, label="posterior")
        if prior is not None:
            panel.plot(values, prior, color=FAINT, linestyle="--", label="prior")
        panel.set_ylim(0, min(panel.get_ylim()[1], 2 * density.max()))
        panel.locator_params(nbins=5)
        panel.legend(frameon=False, fontsize="small")
        label(panel, "" if prior is not None else "improper prior", name, "density")
    return axes


def draw_theta(fitted: Fitted, x: str | None, y: str | None, ax: Any) -> Axes:
    """The joint density of two hyperparameters, smoothed from the weighted points of the integration."""
    known = [name for part in fitted.parts for name in part.space.names]
    for argument, name in (("x", x), ("y", y)):
        if name is not None:
            require_choice(argument, name, known)
    given = {x, y} - {None}
    suitable = (part for part in fitted.parts if given <= set(part.space.names) and len(part.space) > 1)
    part = next(suitable, None)
    if part is None or len(part.theta.weights) < 3 or (x is not None and x == y):
        raise InputError(
            "A joint surface needs two hyperparameters that were integrated over together. Use plot.priors()."
        )
    space, theta = part.space, part.theta
    others = iter(name for name in space.names if name not in given)
    names = [name or next(others) for name in (x, y)]
    columns = [space.names.index(name) for name in names]
    pair, values = [space.free[index] for index in columns], theta.values[:, columns]
    with np.errstate(divide="ignore"):
        points = np.column_stack([free.to_unbounded(column) for free, column in zip(pair, values.T)])
    used = (theta.weights > 1e-7 * theta.weights.max()) & np.isfinite(points).all(axis=1)
    points, weights = points[used], theta.weights[used] / theta.weights[used].sum()
    nodes, mass = _highest_density_mass(points, weights, few_points=theta.design == "ccd")
    panel = panels(ax, 1, (5.2, 4.0))[0]
    across, up = (free.to_value(column) for free, column in zip(pair, nodes.T))
    levels = [0, 0.25, 0.5, 0.8, 0.95, 0.99]
    filled = panel.contourf(across, up, mass, levels, cmap="Blues_r")
    colour_bar(panel, filled, "posterior probability within the contour")
    panel.scatter(*values[used].T, s=1 + 14 * weights / weights.max(), c="0.15", linewidths=0, alpha=0.7)
    for free, axis in zip(pair, (panel.xaxis, panel.yaxis)):
        if free.bounds[0] >= 0 and free.bounds[1] > 1:
            _logarithmic(panel, axis)
    panel.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    label(panel, "joint posterior, and the points of the integration", *names)
    return panel


def _highest_density_mass(
    points: np.ndarray, weights: np.ndarray, few_points: bool
) -> tuple[np.ndarray, np.ndarray]:
    """A lattice's two axes, and the probability of the region where a kernel density is above each node's."""
    mean = weights @ points
    covariance = ((points - mean).T * weights) @ (points - mean) + 1e-12 * np.eye(2)
    # Shrinking the points towards their mean keeps the covariance. A composite design's few points give only that.
    width = 0.95 if few_points else float(np.clip(1.2 * (weights @ weights) ** (1 / 4), 0.3, 0.95))
    nodes = mean + np.linspace(-4.5, 4.5, 90)[:, None] * np.sqrt(covariance.diagonal())
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T / width
    mesh = (np.stack(np.meshgrid(*nodes.T), axis=-1) - mean) @ whitening
    density, mass = np.zeros((2, *mesh.shape[:2]))
    for weight, centre in zip(weights, (points - mean) @ whitening * np.sqrt(1 - width**2)):
        density += weight * np.exp(-np.square(mesh - centre).sum(axis=-1) / 2)
    order = np.argsort(-density, axis=None)
    mass.flat[order] = np.cumsum(density.flat[order]) / density.sum()
    return nodes, mass


def _logarithmic(panel: Axes, axis: Any) -> None:
    from matplotlib import ticker

    panel.set(**{f"{axis.axis_name}scale": "log"})
    span = np.ptp(np.log10(np.maximum(axis.get_data_interval(), 1e-300)))
    steps = (1.0,) if span > 2.5 else (1.0, 2.0, 5.0)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if span > 0.9 else ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def draw_correlation(fitted: Fitted, name: str | None, probability: float, ax: Any) -> Axes:
    fields = {field.name: (part, field) for part in fitted.parts for field in part.components_of(Field)}
    if not fields:
        raise InputError(
            "The model has no Matern, Exponential or Spherical field, so no correlation function."
        )
    name = next(iter(fields)) if name is None else name
    require_choice("component", name, fields)
    part, field = fields[name]
    # At any distance the correlation rises with the length, so the length's quantiles give the band.
    key, levels = f"{name}.{field.length_name}", [(1 - probability) / 2, 0.5, (1 + probability) / 2]
    if key in part.densities:
        low, median, high = part.densities[key].quantiles(levels)
    else:
        low = median = high = field.length(part.support[0].theta)
    distances = np.linspace(0, 1.6 * field.reach * min(high, 2 * median), 200)
    panel = panels(ax, 1)[0]
    if high > low:
        band = (field.correlation(distances, length) for length in (low, high))
        words = f"{100 * probability:g}% band"
        panel.fill_between(distances, *band, color=MAIN, alpha=0.2, linewidth=0, label=words)
    panel.plot(distances, field.correlation(distances, median), color=MAIN, label="median")
    panel.set(xlim=(0, distances[-1]), ylim=(0, 1.02))
    panel.locator_params(nbins=6)
    panel.legend(frameon=False, fontsize="small")
    crs = fitted.crs
    unit = "" if crs is None else " (km)" if is_geographic(crs) else f" ({crs.axis_info[0].unit_name})"
    title = name + (", at the geometric mean of its axes" if field.anisotropy else "")
    for variation in (variation for variation in field.variations if variation.parameter == "range"):
        title += f", where {variation.covariate} is {variation.center:.4g}"
    label(panel, title, "distance" + unit, "correlation")
    return panel
