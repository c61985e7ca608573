"""Cross-validation after Max-and-Smooth, beside the two baselines of Hrafnkelsson et al. (2021, Table 1)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
import xarray as xr
from scipy import special

from ...errors import InputError
from ...model.blocks.censoring import Limits
from ...model.blocks.observations import Observations, ordered_sizes, read_rows
from ...model.blocks.response import with_numeric_response
from ...model.estimates import PARAMETER_DIMS, GroupModel
from ...model.families import Responses
from ...model.formula.design import evaluate_response
from ...model.levels import is_missing
from ...model.places import Places
from ..estimand import FITTED_ROW, Estimand, Request
from ..fitted import Fitted
from ..joint import Joint, PartMoments, ViewIndex
from ..marginals import ByCdf
from ..outcomes.groups import GroupOutcome, location, predictive
from .held_out import Folds
from .scores import Columns, Forecast, in_pieces

_SAMPLE = 256


def read_replicates(outcome: GroupOutcome, ds: xr.Dataset) -> Observations:
    """The complete observations that the Max step grouped."""
    model, formula = outcome.model, outcome.model.parsed_formula
    places = Places.of(ds).where_lies(formula.response_variables[0])
    places = with_numeric_response(places, formula, quiet=True)
    sizes = ordered_sizes([places.require(name) for name in formula.response_variables], places)
    needed = [*formula.response_variables, *model.variables]
    labels = outcome.group_variables
    limits = Limits.of(model.family, formula, places.own_key)
    data = read_rows(
        places, sizes, [*needed, *labels, *(limits.variables if limits else ())], "the response", labels
    )
    data = data.subset(~np.any([is_missing(data.rows.columns[name]) for name in needed], axis=0))
    matrix, offset, size = model.design(data.rows.columns, data.rows.size)
    if limits:
        data = limits.censor(data, formula, model.family, size)
    else:
        data = replace(data, responses=Responses(evaluate_response(formula, data.rows.columns), size))
    assert data.responses is not None
    return data.subset(np.isfinite(matrix.sum(axis=1) + offset + data.responses.value) & (size > 0))


def with_response(data: Observations, name: str, rows: np.ndarray, values: Any) -> xr.Dataset:
    """The Dataset, with these values of a variable at some of the rows."""
    places = data.places
    key = places.own_key(name)
    response = np.array(places.require(name).set_dims(dict(data.sizes)).values, float)
    response.flat[data.index[rows]] = values
    return places.ds.assign({key: xr.Variable(tuple(data.sizes), response)})


@dataclass(frozen=True, eq=False)
class ReplicateFolds(Folds):
    """``outcome`` is that of the fit to all the data."""

    outcome: GroupOutcome

    schemes = ("smoothed", "unsmoothed", "climatology")
    unscored_cause = "the other folds give the group no estimate"

    def check(self, codes: np.ndarray) -> None:
        groups = self.outcome.index.positions(self.data.rows)
        if len(np.unique(groups * (codes.max() + 1) + codes)) == len(np.unique(groups)):
            raise InputError(
                "These folds leave out whole groups, which then have no unsmoothed or climatological forecast. "
                "Name a replicate dimension or column, as in cross_validate('year')."
            )

    def without(self, held: np.ndarray) -> Fitted:
        response = self.outcome.model.parsed_formula.response_variables[0]
        return self.refit(with_response(self.data, response, held, np.nan))

    def score(self, fitted: Fitted, held: np.ndarray) -> Columns:
        outcome, responses = cast(GroupOutcome, fitted.outcome), self.data.responses
        assert responses is not None
        groups, limits = outcome.own_rows(self.data.rows), self.data.limits
        known = np.flatnonzero(groups[held] >= 0)
        inputs = np.full((len(held), outcome.model.coefficient_count + 2), np.nan)
        if len(known):
            inputs[known] = outcome.observation_inputs(self.data.rows[held[known]])
        schemes = _smoothed(fitted, outcome), _unsmoothed(fitted)
        training = (groups >= 0) & ~np.isin(np.arange(len(groups)), held)
        climate = _Climate.of(groups[training], responses[training], outcome.model.discrete)

        def piece(chosen: np.ndarray) -> Columns:
            group, data = groups[held[chosen]], responses[held[chosen]]
            forecasts = [
                _forecast(outcome.model, joint[group].sample(sources, _SAMPLE), inputs[chosen], data.value)
                for joint, sources in schemes
            ]
            forecasts.append(climate.forecast(group, data))
            uniforms = self.uniforms[held[chosen]]
            forecasts = [forecast.with_tails(data) for forecast in forecasts]
            bounds = None if limits is None else limits[:, held[chosen]]
            scores = [
                self.scorer(forecast, data.value, uniforms, data.censoring, bounds) for forecast in forecasts
            ]
            return {name: np.array([scheme[name] for scheme in scores]) for name in scores[0]}

        return in_pieces(piece, np.flatnonzero(np.isfinite(inputs).all(axis=1)), len(held))


def at_fitted_rows(fitted: Fitted) -> tuple[Joint, list[ViewIndex]]:
    """The posterior of each predictor at the fitted rows, each with its own nugget."""
    rows = fitted.observations.rows
    rows = rows.with_columns({FITTED_ROW: np.arange(rows.size)})
    estimand = Estimand(fitted, Request(), rows.columns)
    return estimand.joint(estimand.valid_rows(rows).targets, fitted.predictives()), estimand.sources


def _smoothed(fitted: Fitted, outcome: GroupOutcome) -> tuple[Joint, list[ViewIndex]]:
    joint, sources = at_fitted_rows(fitted)
    return joint, [sources[output] for output in outcome.order]


def _unsmoothed(fitted: Fitted) -> tuple[Joint, list[ViewIndex]]:
    """Each group's parameters by its own estimate and covariance alone."""
    data, estimates = fitted.observations, fitted.places.ds
    count = estimates.sizes["parameter"]
    means = estimates["estimate"].transpose("parameter", *data.sizes).values.reshape(count, -1)[:, data.index]
    covariances = estimates["covariance"].transpose(*PARAMETER_DIMS, *data.sizes).values
    covariances = covariances.reshape(count, count, -1)[..., data.index]
    if fitted.dependence is not None:
        means, covariances = means + fitted.dependence.shift, fitted.dependence.covariances(covariances)
    moments = PartMoments(np.ones(1), [{}], means[None], covariances[None])
    return Joint([moments]), [ViewIndex(0, view) for view in range(count)]


def _forecast(
    model: GroupModel, parameters: np.ndarray, inputs: np.ndarray, observed: np.ndarray
) -> Forecast:
    distribution = predictive(model, parameters, inputs)
    with np.errstate(all="ignore"):
        logs = model.log_density(observed[:, None], location(parameters, inputs), parameters, inputs[:, -1:])
        logs = special.logsumexp(logs, axis=1) - math.log(_SAMPLE)
    below = distribution.cdf(observed - 1 if model.discrete else np.nextafter(observed, -np.inf))
    return Forecast(distribution, logs, below)


@dataclass(frozen=True, eq=False)
class _Climate:
    """A normal with each group's mean and variance. For counts both are per unit of size, and it is rounded."""

    means: np.ndarray
    variances: np.ndarray
    discrete: bool

    @classmethod
    def of(cls, groups: np.ndarray, data: Responses, discrete: bool) -> _Climate:
        sizes = data.size if discrete else np.ones(len(groups))
        totals, counts = np.maximum(np.bincount(groups, sizes), 1e-300), np.bincount(groups)
        means = np.bincount(groups, data.value) / totals
        squares = np.bincount(groups, (data.value - means[groups] * sizes) ** 2 / sizes)
        variances = squares / np.maximum(counts - 1, 1)
        # A constant series gets the variance of half an event if it is of counts, and otherwise the groups' mean.
        fallback = 0.5 / totals if discrete else variances.mean() or 1.0
        return cls(means, np.where(variances > 1e-24 * means**2, variances, fallback), discrete)

    def forecast(self, groups: np.ndarray, data: Responses) -> Forecast:
        size, observed = data.size if self.discrete else 1.0, data.value
        mean, sd = self.means[groups] * size, np.sqrt(self.variances[groups] * size)

        def cdf(values: np.ndarray, rows: Any) -> np.ndarray:
            edges = np.where(values < 0, -np.inf, np.floor(values) + 0.5) if self.discrete else values
            return special.ndtr((edges - mean[rows]) / sd[rows])

        below = cdf(observed - self.discrete, ...)
        if self.discrete:
            ends = np.array([np.where(observed > 0, observed - 0.5, -np.inf), observed + 0.5]) - mean
            far, near = special.log_ndtr(np.where(ends[0] > 0, -ends[::-1], ends) / sd)
            logs = near + np.log(-np.expm1(far - near))
        else:
            logs = -(((observed - mean) / sd) ** 2) / 2 - np.log(sd * math.sqrt(2 * math.pi))
        return Forecast(ByCdf(mean, sd, cdf, self.discrete), logs, below)
