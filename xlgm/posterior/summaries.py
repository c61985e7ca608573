"""The coefficients and hyperparameters: a table, single densities, and the θ points."""

from __future__ import annotations

from collections.abc import Iterator
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ..errors import InputError, suggest
from ..inference.theta.result import MARGINAL_POINTS, Marginal
from ..model.components import Field
from .fitted import Fitted, Part
from .marginals import Normals
from .nested import NestedPredictive
from .skewed import Skewed

COLUMNS = ["mean", "sd", "lower", "median", "upper"]
PROBABILITIES = (0.025, 0.5, 0.975)


def coefficient_mixture(part: Part) -> tuple[list[str], Normals]:
    mixture = part.integrated.coefficients
    names = part.coefficient_names
    counted = mixture.weights > 1e-12
    own = np.ix_(counted, part.own_coefficients)
    normals = Normals(mixture.weights[counted], mixture.means[own], np.sqrt(mixture.variances[own]))
    if not part.nested or not names:
        return names, normals
    corrections = np.array([cast(NestedPredictive, point).coefficients for point in part.predictives()])
    shift, ratio, skewness = at_all_points(part, corrections[..., part.own_coefficients])[counted].swapaxes(
        0, 1
    )
    return names, Skewed.like(Normals(normals.weights, normals.means + shift, normals.sds * ratio), skewness)


def at_all_points(part: Part, known: np.ndarray) -> np.ndarray:
    """Carry values at the few points of the support to every θ point, along a plane fitted to them."""
    everywhere, names = part.theta.values, part.space.names
    points = np.vstack([[[point.theta[name] for name in names] for point in part.support], everywhere])
    positive = (points > 0).all(axis=0)
    points[:, positive] = np.log(points[:, positive])
    flat, count, root = known.reshape(len(known), -1), len(known), np.sqrt(part.weights)[:, None]
    points, level = points - part.weights @ points[:count], part.weights @ flat
    slopes = np.linalg.lstsq(root * points[:count], root * (flat - level), rcond=1e-6)[0]
    values = np.clip(level + points[count:] @ slopes, flat.min(axis=0), flat.max(axis=0))
    return values.reshape(len(everywhere), *known.shape[1:])


def summary(fitted: Fitted) -> pd.DataFrame:
    rows: dict[str, np.ndarray] = {}
    for part in fitted.parts:
        names, mixture = coefficient_mixture(part)
        rows |= dict(zip(names, np.vstack([*mixture.moments(), mixture.quantiles(PROBABILITIES)]).T))
        for name, marginal in part.theta.marginals.items():
            rows[name] = np.r_[marginal.moments(), marginal.quantiles(PROBABILITIES)]
        rows |= dict(_anisotropy_rows(part))
    index = pd.Index(list(rows), name="parameter")
    return pd.DataFrame(list(rows.values()), index, COLUMNS, dtype=float)


def _anisotropy_rows(part: Part) -> Iterator[tuple[str, np.ndarray]]:
    """The ratio of the longest range to the shortest, and the longest's angle, from a normal fit to θ."""
    theta, names = part.theta, part.space.names
    for field in part.components_of(Field):
        if field.anisotropy is not True:
            continue
        values = theta.values[:, [names.index(f"{field.name}.anisotropy_{axis}") for axis in ("cos", "sin")]]
        mean = theta.weights @ values
        variances, axes = np.linalg.eigh(((values - mean).T * theta.weights) @ (values - mean))
        scores = np.reshape(np.meshgrid(*[special.ndtri((np.arange(100) + 0.5) / 100)] * 2), (2, -1))
        vectors = (mean + scores.T @ (axes * np.sqrt(np.maximum(variances, 0))).T) @ [1, 1j]
        centre = np.angle(mean @ [1, 1j])
        angles = np.degrees(centre + np.angle(vectors * np.exp(-1j * centre))) / 2
        for label, sample in (("ratio", np.exp(np.abs(vectors))), ("angle", angles)):
            row = np.r_[sample.mean(), sample.std(), np.quantile(sample, PROBABILITIES)]
            row = row if len(values) > 1 else row * [1, np.nan, np.nan, 1, np.nan]
            yield f"{field.name}.anisotropy_{label}", row


def find_marginal(fitted: Fitted, name: str) -> Marginal:
    known: list[str] = []
    for part in fitted.parts:
        names, mixture = coefficient_mixture(part)
        known += [*names, *part.theta.marginals]
        if name in names and (coefficient := mixture[np.array([names.index(name)])]).sds.any():
            low, high = coefficient.quantiles([1e-6, 1 - 1e-6])[:, 0]
            values = np.linspace(low, high, MARGINAL_POINTS)
            return Marginal(values, coefficient.density(values[:, None])[:, 0])
        if name in part.densities:
            return part.densities[name]
        if name in known or name in part.space.fixed:
            raise InputError(
                f"{name!r} is held at one value, so it has no density. It needs a prior, and an integration "
                "other than 'mode'."
            )
    raise InputError(f"There is no coefficient or hyperparameter {name!r}. {suggest(name, known)}")


def marginal(fitted: Fitted, name: str) -> xr.DataArray:
    values, density = find_marginal(fitted, name)
    attrs = {"long_name": "posterior density"}
    return xr.DataArray(density.copy(), {name: values.copy()}, [name], "density", attrs)


def theta_points(fitted: Fitted) -> xr.Dataset:
    """Independent parts each get their own dimension and weights, named after their first parameter."""
    variables: dict[str, tuple[str, np.ndarray]] = {}
    for part in fitted.parts:
        theta, prefix = part.theta, part.predictors[0].prefix if len(fitted.parts) > 1 else ""
        columns = dict(zip(part.space.names, theta.values.T))
        columns |= {f"{prefix}weight": theta.weights, f"{prefix}log_likelihood": theta.log_likelihoods}
        variables |= {name: (f"{prefix}point", values.copy()) for name, values in columns.items()}
    designs = dict.fromkeys(part.theta.design for part in fitted.parts)
    return xr.Dataset(variables, attrs={"integration": ", ".join(designs)})
