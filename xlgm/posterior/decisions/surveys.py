"""``design``: the variance that planned surveys would leave, averaged over the data that they might give.

The present posterior of the predictor at the candidates is a small Gaussian at each θ. Each simulated data set
is fitted to those alone, which gives its pseudo-observations and its new weights for θ. The rest is kriging.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from ...errors import InputError, NumericalError
from ...inference.latent.ep import ExpectationPropagation, tilted_moments
from ...inference.latent.laplace import Laplace
from ...model.families import Family, Likelihood, Responses
from ...parallel import map_tasks, require_memory, single_threaded_blas
from ...solvers.cores.replicas import ReplicaFactor, replica_solver
from ..arguments import check_count
from ..fitted import Fitted
from .candidates import PlannedSurvey, SurveyMoments, read_plan, survey_moments
from .criterion import Criterion, DesignOptions, criterion_of
from .spread import ExceedanceVariance, LinkVariance, positive_sd

# The simulations fall into this many groups, whose spread gives the Monte Carlo error.
_GROUPS = 8
# Small plans share one factorisation, up to this many rows.
_SHARED_ROWS = 400


class _Update(NamedTuple):
    """At one θ, for each simulation: the pseudo-observations' precisions, their slopes at the mean, and log p(y)."""

    precision: np.ndarray
    slope_at_mean: np.ndarray
    log_evidence: np.ndarray


def compare_surveys(
    fitted: Fitted, candidates: Any, options: DesignOptions, simulations: int | None, progress: bool | None
) -> pd.DataFrame:
    family = fitted.outcome.planned_family()
    simulations = None if simulations is None else check_count("simulations", simulations, _GROUPS)
    if isinstance(candidates, list | tuple):
        candidates = dict(enumerate(candidates))
    several = isinstance(candidates, Mapping) and not isinstance(candidates, xr.Dataset)
    tables = candidates if several else {"planned": candidates}
    if not tables:
        raise InputError("There is no planned survey to judge: the candidates are empty.")
    criterion = criterion_of(fitted, options, progress)
    plans = [
        read_plan(fitted, criterion, table, options.at, False).checked(f"The sites of the survey {name!r}")
        for name, table in tables.items()
    ]
    rows, current = [], criterion.current
    if (limits := fitted.observations.limits) is not None:
        # New measurements are taken to have the limits that are typical of the data.
        limits = np.quantile(limits, 0.5, axis=1, method="lower")
    for plan, mixture in _with_moments(fitted, criterion, plans, progress):
        # A large survey averages over its own sites, and needs fewer simulations.
        count = simulations or int(np.clip(6000 / plan.rows.size, 24, 400))
        data = _simulate(family, plan.size, mixture, -(-count // _GROUPS) * _GROUPS, options.seed)
        responses = Responses(data.ravel(), np.tile(plan.size, len(data)))
        likelihood = Likelihood(family, responses.reported(responses.value, limits))
        updates = map_tasks(_update, (likelihood, len(data)), mixture, label="Simulating", progress=progress)
        with single_threaded_blas():
            shares = _share_left(criterion.function, mixture, updates)
            expected = (shares * criterion.variances) @ criterion.weights
        error = expected.std(ddof=1) / np.sqrt(_GROUPS)
        rows.append((plan.rows.size, current, expected.mean(), error, 1 - expected.mean() / current))
    columns = ["sites", "current_variance", "expected_variance", "monte_carlo_error", "reduction"]
    return pd.DataFrame(rows, pd.Index(list(tables), name="survey", tupleize_cols=False), columns)


def _with_moments(
    fitted: Fitted, criterion: Criterion, plans: Sequence[PlannedSurvey], progress: bool | None
) -> Iterator[tuple[PlannedSurvey, list[SurveyMoments]]]:
    waiting = list(plans)
    while waiting:
        ends = np.cumsum([survey.rows.size for survey in waiting])
        count = max(1, int(np.searchsorted(ends, _SHARED_ROWS, "right")))
        batch, waiting = waiting[:count], waiting[count:]
        together = survey_moments(fitted, criterion, [survey.rows for survey in batch], progress)
        for plan, end in zip(batch, ends):
            yield plan, [point.at(slice(end - plan.rows.size, end)) for point in together]


def _simulate(
    family: Family, size: np.ndarray, mixture: Sequence[SurveyMoments], count: int, seed: int
) -> np.ndarray:
    """New data (simulations, candidates). Each θ gets its share of them, spread evenly over the groups."""
    job = f"{count:,} simulations of {len(size):,} sites"
    require_memory(100.0 * count * len(size) ** 2, job, "Lower simulations=.")
    rng = np.random.default_rng(seed)
    shares = np.cumsum([point.weight for point in mixture])[:-1]
    points = np.searchsorted(shares, (np.arange(count) + rng.random()) / count)
    data = np.empty((count, len(size)))
    for point in np.unique(points):
        moments, chosen = mixture[point], points == point
        values, vectors = np.linalg.eigh(moments.covariance)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        predictor = moments.mean + rng.standard_normal((chosen.sum(), len(size))) @ root
        data[chosen] = family.draw(rng, predictor, size, moments.theta)
    return data


def _update(shared: tuple[Likelihood, int], moments: SurveyMoments) -> _Update:
    likelihood, count = shared
    prior = replica_solver(moments.mean, moments.covariance, count).at(moments.theta)
    conditional = Laplace(likelihood).approximate(prior, None).conditional
    if not likelihood.family.quadratic:
        ep = ExpectationPropagation(likelihood)
        with contextlib.suppress(NumericalError):  # then the mode's approximation stands
            conditional = ep.approximate(prior, conditional.pseudo).conditional
    factor = conditional.factorization.core
    assert isinstance(factor, ReplicaFactor)
    penalty = conditional.slope_at_mean[0] * (conditional.mean[0] - prior.mean[0])
    logs = (tilted_moments(likelihood, conditional, moments.theta)[0] - penalty / 2).reshape(count, -1)
    precision = conditional.pseudo.precision.reshape(count, -1)
    slope = conditional.slope_at_mean.reshape(count, -1)
    return _Update(precision, slope, logs.sum(axis=1) - factor.log_determinants / 2)


def _share_left(
    function: LinkVariance | ExceedanceVariance, mixture: Sequence[SurveyMoments], updates: Sequence[_Update]
) -> np.ndarray:
    """The share of each cell's variance that is expected to remain, within and between θ: (groups, cells)."""
    weights = np.array([point.weight for point in mixture])
    log_evidences = [update.log_evidence for update in updates]
    posteriors = special.softmax(np.log(weights)[:, None] + log_evidences, axis=0)
    sds = [positive_sd(point.cell_mean, point.cell_variance) for point in mixture]
    means = np.array([function.rough_mean(point.cell_mean, sd) for point, sd in zip(mixture, sds)])
    centre = weights @ means
    current, within = weights @ (means - centre) ** 2, np.zeros((_GROUPS, len(centre)))
    first, second = np.zeros((2, posteriors.shape[1], len(centre)))
    for moments, update, posterior, sd in zip(mixture, updates, posteriors, sds):
        explained = np.clip(_mean_fall(moments, update, posterior) / sd**2, 0, 1 - 1e-12)
        current += moments.weight * function.remaining(moments.cell_mean, sd, np.zeros(len(sd)))
        within += moments.weight * function.remaining(moments.cell_mean, sd, explained)
        if len(mixture) > 1:
            moved = moments.cell_mean + update.slope_at_mean @ moments.cross.T
            moved = function.rough_mean(moved, sd * np.sqrt(1 - explained.mean(axis=0))) - centre
            first += posterior[:, None] * moved
            second += posterior[:, None] * moved**2
    between = (second - first**2).reshape(-1, _GROUPS, len(centre)).mean(axis=0)
    return (within + between) / np.maximum(current, 1e-300)


def _mean_fall(moments: SurveyMoments, update: _Update, posterior: np.ndarray) -> np.ndarray:
    """The fall in the cells' variances, over the data that this θ would give: (groups, cells).

    The data sets are weighted by ``posterior``, this θ's new probability given each. In expectation that is its
    present weight, so it is scaled to a mean of 1, and the caller applies the weight without Monte Carlo error.
    """
    posterior = (posterior + 1e-200) / (posterior + 1e-200).mean()
    gains = ReplicaFactor(moments.covariance, update.precision).gains
    mean = np.tensordot(posterior, gains, 1) / len(posterior)
    deviations = (posterior[:, None, None] * (gains - mean)).reshape(-1, _GROUPS, *mean.shape).mean(axis=0)
    return np.array([np.vecdot(moments.cross @ gain, moments.cross) for gain in mean + deviations])
