"""Scoring predictive distributions against what was observed."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from ...errors import InputError
from ...model.blocks.observations import Observations
from ...model.families import Family, Responses
from ...model.hyperparameters import Theta
from ..arguments import check_probability
from ..marginals import ByCdf, Normals
from ..outcomes.new_observation import average_over, new_observation, with_noise
from ..targets import labelled

Columns = dict[str, np.ndarray]

ROWS_AT_ONCE = 512
_LEAST_DENSITY = 1e-300
_STEPS = np.linspace(0, 1, 19)[1:, None]
_BETWEEN = np.linspace(0, 1, 17)
_LONG_NAMES = {
    "pit": "probability integral transform",
    "log_density": "log predictive density",
    "crps": "continuous ranked probability score",
    "waic": "WAIC's estimate of the log predictive density",
    "weight": "frequency weight",
    "censoring": "-1 where the true value is at most the observed one, 1 where it is at least that",
}


class Forecast(NamedTuple):
    """A predictive distribution at some rows, with its log density and P(less) at what was observed."""

    distribution: ByCdf | Normals
    log_density: np.ndarray
    below: np.ndarray

    def with_tails(self, data: Responses) -> Forecast:
        """For a forecast that took each value as measured: with a censored one's probability for its density."""
        if data.censoring is None:
            return self
        tail = np.where(data.censoring < 0, self.distribution.cdf(data.value), 1 - self.below)
        logs = np.log(np.maximum(tail, _LEAST_DENSITY))
        return self._replace(log_density=np.where(data.censoring == 0, self.log_density, logs))


def log_density(family: Family, predictor: Normals, thetas: Sequence[Theta], data: Responses) -> np.ndarray:
    """Of the observations, with the predictor integrated out. Past 30 sds it is only a rough figure."""
    if family.quadratic:
        normal = np.log(data.value) if family.normal_in_logs else data.value
        scores, slope = with_noise(family, predictor, thetas, data.size).score(normal)
        logs = np.log(slope / np.sqrt(2 * np.pi)) - scores**2 / 2 - normal * family.normal_in_logs
        return logs.max(axis=0) + np.log(predictor.mix(np.exp(logs - logs.max(axis=0))))

    def density(*arguments: Any) -> np.ndarray:
        return np.nan_to_num(np.exp(family.log_density(*arguments)))

    return np.log(np.maximum(average_over(family, density, predictor, thetas, data), _LEAST_DENSITY))


def family_forecast(
    family: Family, predictor: Normals, thetas: Sequence[Theta], data: Responses, logs: Any = None
) -> Forecast:
    """``logs`` are the log densities, if they are known already."""
    distribution = new_observation(family, predictor, thetas, data.size)
    logs = log_density(family, predictor, thetas, data) if logs is None else logs
    if family.quadratic:
        return Forecast(distribution, logs, distribution.cdf(data.value))
    return Forecast(distribution, logs, average_over(family, family.cdf_below, predictor, thetas, data))


def pit_and_tail(
    forecast: Forecast, observed: np.ndarray, uniforms: np.ndarray, censoring: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The randomised PIT (Czado, Gneiting and Held 2009), and the probability of a value as far out."""
    below, through = forecast.below, forecast.distribution.cdf(observed)
    if censoring is not None:
        below, through = np.where(censoring < 0, 0.0, below), np.where(censoring > 0, 1.0, through)
    return np.clip(below + uniforms * (through - below), 0, 1), np.minimum(through, 1 - below)


def ranked_probability(
    distribution: ByCdf | Normals,
    observed: np.ndarray,
    quantiles: np.ndarray,
    limits: np.ndarray | None = None,
) -> np.ndarray:
    """The CRPS, ∫ (F(x) − [observed ≤ x])² dx. Between nodes, the normal score of F is taken to be a line.

    With ``limits`` of censoring the integral runs between them, which keeps the score proper.
    """
    discrete, (low, median, high) = distribution.discrete, quantiles
    least = 2.0 if discrete else 0.05 * (high - low) + 1e-6 * np.abs(observed - median)
    if not discrete and (on_atom := high == low).any():
        # Nearly all the probability is at zero, so the quantiles say nothing of the rest's scale.
        least = np.where(
            on_atom, np.maximum(np.nan_to_num(distribution.moments()[1], posinf=0), least + 1e-100), least
        )
    left, right = np.maximum(median - low, least), np.maximum(high - median, least)
    # Close together around the median, and out to 30 times the distance to each side's 2.5% point.
    unit = np.maximum(np.minimum(left, right), np.maximum(left, right) / 30) / 2
    below, above = (unit * np.sinh(_STEPS * np.arcsinh(30 * side / unit)) for side in (left, right))
    nodes = np.vstack([median - below, median, median + above, observed])
    # A node on each side of zero, where many families' support begins.
    zeros = [np.clip(zero, nodes.min(axis=0), nodes.max(axis=0)) for zero in (0, -1e-9 * left)]
    nodes = np.vstack([nodes, *zeros])
    nodes = nodes if limits is None else np.clip(nodes, *limits)
    nodes = np.sort(np.floor(nodes) if discrete else nodes, axis=0)
    scores = special.ndtri(np.clip([distribution.cdf(node) for node in nodes], 1e-9, 1 - 1e-9))
    widths, shares = np.diff(nodes, axis=0), (_BETWEEN[1:] + _BETWEEN[:-1])[:, None, None] / 2
    if discrete:
        # The function steps at whole numbers, so a stretch counts its start and not its end.
        shares = np.where(widths <= len(shares), np.floor(shares * widths), shares * widths - 0.5)
        shares = shares / np.maximum(widths, 1)
    inside = special.ndtr(scores[:-1] + shares * np.diff(scores, axis=0))
    return (np.square(inside - (nodes[:-1] >= observed)).mean(axis=0) * widths).sum(axis=0)


@dataclass(frozen=True)
class Scorer:
    level: float
    outlier_level: float
    with_crps: bool

    def __post_init__(self) -> None:
        check_probability("level", self.level)
        check_probability("outlier_level", self.outlier_level)

    def __call__(
        self,
        forecast: Forecast,
        observed: np.ndarray,
        uniforms: np.ndarray,
        censoring: np.ndarray | None = None,
        limits: np.ndarray | None = None,
    ) -> Columns:
        """``censoring`` is as in `Responses`, and ``limits`` as in `Observations`."""
        ends, distribution = [(1 - self.level) / 2, (1 + self.level) / 2], forecast.distribution
        wanted = list(dict.fromkeys(np.round([*ends, *[0.025, 0.5, 0.975] * self.with_crps], 12).tolist()))
        quantiles = distribution.quantiles(wanted)
        pit, tail = pit_and_tail(forecast, observed, uniforms, censoring)
        columns = dict(zip(("predicted_mean", "predicted_sd"), distribution.moments()))
        columns |= {"lower": quantiles[0], "upper": quantiles[1], "log_density": forecast.log_density}
        columns |= {"pit": pit, "outlier": 1.0 * (tail < (1 - self.outlier_level) / 2)}
        if self.with_crps:
            spread = quantiles[[wanted.index(probability) for probability in (0.025, 0.5, 0.975)]]
            columns["crps"] = ranked_probability(distribution, observed, spread, limits)
        return columns


def in_pieces(function: Callable[[np.ndarray], Columns], rows: np.ndarray, size: int) -> Columns:
    """Columns (..., size), from a function of some of the ``rows`` at a time. The other rows are NaN."""
    pieces = [rows[start : start + ROWS_AT_ONCE] for start in range(0, len(rows), ROWS_AT_ONCE)]
    return scattered(pieces, [function(piece) for piece in pieces], size)


def scattered(pieces: Sequence[np.ndarray], results: Sequence[Columns], size: int) -> Columns:
    joined: Columns = {}
    for rows, columns in zip(pieces, results):
        for name, values in columns.items():
            if name not in joined:
                joined[name] = np.full((*values.shape[:-1], size), np.nan)
            joined[name][..., rows] = values
    return joined


def _scores(
    columns: Mapping[str, np.ndarray], observed: np.ndarray, data: Observations, level: float
) -> Columns:
    """Averages, by any weights, over the observations that every scheme predicted."""
    assert data.responses is not None
    scored = np.isfinite(np.atleast_2d(columns["pit"])).all(axis=0)
    responses, predicted = data.responses, columns["predicted_mean"]
    covered = (columns["lower"] <= observed) & (observed <= columns["upper"])
    if (limits := data.limits) is not None:
        # No error can be seen beyond a limit. There the randomised PIT stands for the value that was not measured.
        predicted = np.clip(predicted, *limits)
        covered = np.where(responses.censoring == 0, covered, np.abs(columns["pit"] - 0.5) <= level / 2)

    def mean(values: np.ndarray) -> np.ndarray:
        weights = None if responses.weight is None else responses.weight[scored]
        return np.average(values[..., scored], axis=-1, weights=weights)

    scores: Columns = {
        name: mean(columns[name]) for name in ("log_density", "waic", "crps") if name in columns
    }
    scores["mse"] = mean((predicted - observed) ** 2)
    scores["rmse"] = np.sqrt(scores["mse"])
    scores["coverage"], scores["width"] = mean(covered), mean(columns["upper"] - columns["lower"])
    scores |= {f"below_{share:02}": mean(columns["pit"] < share / 100) for share in (5, 50, 95)}
    return scores | {"count": np.full_like(scores["mse"], scored.sum())}


def as_result(
    data: Observations,
    observed: np.ndarray,
    columns: Columns,
    scorer: Scorer,
    schemes: Sequence[str] = (),
    extra: Mapping[str, xr.Variable] | None = None,
) -> xr.Dataset:
    lead, variables = ("scheme",) * bool(schemes), {"observed": data.spread(observed.astype(float))}
    for name, values in columns.items():
        flag = name in ("outlier", "influential")
        variables[name] = data.spread(values == 1, False, lead) if flag else data.spread(values, dims=lead)
        variables[name].attrs = {"long_name": _LONG_NAMES[name]} if name in _LONG_NAMES else {}
    assert data.responses is not None
    for name, given in (("weight", data.responses.weight), ("censoring", data.responses.censoring)):
        if given is not None:
            variables[name] = data.spread(given.astype(float))
            variables[name].attrs = {"long_name": _LONG_NAMES[name]}
    scores = _scores(columns, observed, data, scorer.level)
    variables |= {**(extra or {}), "scores": xr.Variable((*lead, "score"), np.array(list(scores.values())).T)}
    coords = {"score": list(scores)} | ({"scheme": list(schemes)} if schemes else {})
    result = as_dataset(data, variables, coords)
    return result.assign_attrs(level=scorer.level, outlier_level=scorer.outlier_level)


def as_dataset(
    data: Observations, variables: Mapping[str, xr.Variable], coords: Mapping[str, Any]
) -> xr.Dataset:
    """With the response's own coordinates and CRS. One whose name the result needs gains ``_in_data``."""
    places, taken = data.places, {*variables, *coords}
    if clash := [dim for dim in data.sizes if dim in taken]:
        raise InputError(f"The response has a dimension {clash[0]!r}, which the result needs. Rename it.")
    labels = labelled(places, data.sizes, {}, {})
    labels = labels.rename({name: f"{name}_in_data" for name in labels.coords if name in taken})
    return labelled(replace(places, ds=labels), data.sizes, variables, coords)
