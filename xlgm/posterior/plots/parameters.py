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
    for part in fitted.parts:
        for each in part.problem.space.free:
            if each.name == name and each.prior.proper:
                with np.errstate(all="ignore"):
                    return np.exp(each.log_prior(values))
        for predictor in (each for each in part.predictors if name in each.coefficient_names):
            prior, index = predictor.coefficients, predictor.coefficient_names.index(name)
            row = prior.basis[index]
            solved = np.linalg.lstsq(prior.precision, row, rcond=1e-14)[0]
            if np.abs(prior.precision @ solved - row).max() < 1e-6 * np.abs(row).max():
                variance = row @ solved
                return np.exp(-((values - prior.mean[index]) ** 2) / variance / 2) / np.sqrt(
                    2 * np.pi * variance
                )
    return None


def draw_priors(fitted: Fitted, names: str | Sequence[str] | None, ax: Any) -> np.ndarray:
    if names is None:
        marginals = [each for part in fitted.parts for each in part.integrated.theta.marginals.items()]
        names = [name for name, each in marginals if len(each.values) > 1] or [
            name
            for every, mixture in map(coefficient_mixture, fitted.parts)
            for name, varies in zip(every, mixture.sds.max(axis=0) > 0)
            if varies
        ]
    found = {name: find_marginal(fitted, name) for name in ([names] if isinstance(names, str) else names)}
    if not found:
        raise InputError("Nothing is estimated here, so there is no density to draw.")
    axes = panels(ax, len(found), (3.6, 2.7))
    for panel, (name, marginal) in zip(axes, found.items()):
        low, high = marginal.quantiles([0.001, 0.995])
        margin = 0.25 * (high - low)
        values = np.linspace(
            max(low - margin, marginal.values[0]), min(high + margin, marginal.values[-1]), 300
        )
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
    known = [name for part in fitted.parts for name in part.problem.space.names]
    for argument, name in (("x", x), ("y", y)):
        if name is not None:
            require_choice(argument, name, known)
    given = {x, y} - {None}
    fitting = (
        each
        for each in fitted.parts
        if given <= set(each.problem.space.names) and len(each.problem.space) > 1
    )
    part = next(fitting, None)
    if part is None or len(part.integrated.theta.weights) < 3 or (x is not None and x == y):
        raise InputError(
            "A joint surface needs two hyperparameters that were integrated over together. Use plot.priors()."
        )
    space, theta = part.problem.space, part.integrated.theta
    others = iter(name for name in space.names if name not in given)
    names = [name or next(others) for name in (x, y)]
    columns = [space.names.index(name) for name in names]
    pair, values = [space.free[each] for each in columns], theta.values[:, columns]
    with np.errstate(divide="ignore"):
        points = np.column_stack([each.to_unbounded(column) for each, column in zip(pair, values.T)])
    used = (theta.weights > 1e-7 * theta.weights.max()) & np.isfinite(points).all(axis=1)
    points, weights = points[used], theta.weights[used] / theta.weights[used].sum()
    mean = weights @ points
    covariance = ((points - mean).T * weights) @ (points - mean) + 1e-12 * np.eye(2)
    # Kernels on points that are shrunk towards their mean keep the covariance. The few points of a
    # composite design carry nothing more than that.
    width = 0.95 if theta.design == "ccd" else float(np.clip(1.2 * (weights @ weights) ** (1 / 4), 0.3, 0.95))
    nodes = mean + np.linspace(-4.5, 4.5, 90)[:, None] * np.sqrt(covariance.diagonal())
    whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T / width
    mesh = (np.stack(np.meshgrid(*nodes.T), axis=-1) - mean) @ whitening
    density = np.zeros(mesh.shape[:2])
    for weight, centre in zip(weights, (points - mean) @ whitening * np.sqrt(1 - width**2)):
        density += weight * np.exp(-np.square(mesh - centre).sum(axis=-1) / 2)
    order = np.argsort(-density, axis=None)
    mass = np.empty(density.size)
    mass[order] = np.cumsum(density.flat[order]) / density.sum()
    panel = panels(ax, 1, (5.2, 4.0))[0]
    across, up = (each.to_value(column) for each, column in zip(pair, nodes.T))
    levels = [0, 0.25, 0.5, 0.8, 0.95, 0.99]
    filled = panel.contourf(across, up, mass.reshape(density.shape), levels, cmap="Blues_r")
    colour_bar(panel, filled, "posterior probability within the contour")
    panel.scatter(*values[used].T, s=1 + 14 * weights / weights.max(), c="0.15", linewidths=0, alpha=0.7)
    for each, axis in zip(pair, (panel.xaxis, panel.yaxis)):
        if each.bounds[0] >= 0 and each.bounds[1] > 1:
            _logarithmic(panel, axis)
    panel.set(xlim=across[[0, -1]], ylim=up[[0, -1]])
    label(panel, "joint posterior, and the points of the integration", *names)
    return panel


def _logarithmic(panel: Axes, axis: Any) -> None:
    from matplotlib import ticker

    panel.set(**{f"{axis.axis_name}scale": "log"})
    span = np.ptp(np.log10(np.maximum(axis.get_data_interval(), 1e-300)))
    steps = (1.0,) if span > 2.5 else (1.0, 2.0, 5.0)
    axis.set_major_locator(ticker.LogLocator(subs=steps) if span > 0.9 else ticker.MaxNLocator(5))
    axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    axis.set_minor_locator(ticker.NullLocator())


def draw_correlation(fitted: Fitted, name: str | None, probability: float, ax: Any) -> Axes:
    fields = {
        each.name: (part, each)
        for part in fitted.parts
        for predictor in part.predictors
        for each in predictor.components
        if isinstance(each, Field)
    }
    if not fields:
        raise InputError(
            "The model has no Matern, Exponential or Spherical field, so no correlation function."
        )
    name = next(iter(fields)) if name is None else name
    require_choice("component", name, fields)
    part, field = fields[name]
    # At any distance the correlation rises with the length, so the length's quantiles give the band.
    key, levels = f"{name}.{field.length_name}", [(1 - probability) / 2, 0.5, (1 + probability) / 2]
    marginal = part.integrated.theta.marginals.get(key)
    if marginal is not None and len(marginal.values) > 1:
        low, median, high = marginal.quantiles(levels)
    else:
        low = median = high = field.length(part.support[0].theta)
    distances = np.linspace(0, 1.6 * field.reach * min(high, 2 * median), 200)
    panel = panels(ax, 1)[0]
    if high > low:
        band = (field.correlation(distances, each) for each in (low, high))
        panel.fill_between(
            distances, *band, color=MAIN, alpha=0.2, linewidth=0, label=f"{100 * probability:g}% band"
        )
    panel.plot(distances, field.correlation(distances, median), color=MAIN, label="median")
    panel.set(xlim=(0, distances[-1]), ylim=(0, 1.02))
    panel.locator_params(nbins=6)
    panel.legend(frameon=False, fontsize="small")
    crs = fitted.observations.places.crs
    unit = "" if crs is None else " (km)" if is_geographic(crs) else f" ({crs.axis_info[0].unit_name})"
    title = name + (", at the geometric mean of its axes" if field.anisotropy else "")
    label(panel, title, "distance" + unit, "correlation")
    return panel
