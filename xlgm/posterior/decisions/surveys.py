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
from scipy import special

from ...errors import InputError, NumericalError
from ...inference.latent.ep import ExpectationPropagation, tilted_moments
from ...inference.latent.laplace import Laplace
from ...model.families import Family, Likelihood, Responses
from ...parallel.tasks import map_tasks, require_memory, single_threaded_blas
from ...solvers.cores.replicas import ReplicaFactor, replica_solver
from ..draws import check_count
from ..fitted import Fitted
from .candidates import PlannedSurvey, Prospect, prospects, read_plan, require_complete
from .criterion import Aim, Criterion, criterion_of
from .spread import OfExceeding, OfLink, positive_sd

# The simulations fall into this many groups, whose spread gives the Monte Carlo error.
_GROUPS = 8
# Small plans share one factorisation, up to this many rows.
_SHARED_ROWS = 400


class _Update(NamedTuple):
    """At one θ, for each simulation: pseudo-observations' precisions and forces, and the log evidence."""

    precision: np.ndarray
    force: np.ndarray
    log_evidence: np.ndarray


def compare_surveys(
    fitted: Fitted, candidates: Any, aim: Aim, simulations: int | None, progress: bool | None
) -> pd.DataFrame:
    family = fitted.outcome.planned_family()
    simulations = None if simulations is None else check_count("simulations", simulations, _GROUPS)
    if isinstance(candidates, list | tuple):
        candidates = dict(enumerate(candidates))
    tables = candidates if _holds_tables(candidates) else {"planned": candidates}
    if not tables:
        raise InputError("There is no planned survey to judge: the candidates are empty.")
    criterion = criterion_of(fitted, aim, progress)
    plans = [
        require_complete(
            read_plan(fitted, criterion, table, aim.at, False), f"The sites of the survey {name!r}"
        )
        for name, table in tables.items()
    ]
    rows = []
    for plan, mixture in _with_prospects(fitted, criterion, plans, progress):
        # A large survey averages over its own sites, and needs fewer simulations.
        count = simulations or int(np.clip(6000 / plan.rows.size, 24, 400))
        updates = _updates(family, plan.size, mixture, -(-count // _GROUPS) * _GROUPS, aim.seed, progress)
        with single_threaded_blas():
            left = (
                _share_left(criterion.function, mixture, updates) * criterion.variances
            ) @ criterion.weights
        error = left.std(ddof=1) / np.sqrt(_GROUPS)
        rows.append((plan.rows.size, criterion.now, left.mean(), error, 1 - left.mean() / criterion.now))
    columns = ["sites", "current_variance", "expected_variance", "monte_carlo_error", "reduction"]
    return pd.DataFrame(rows, pd.Index(list(tables), name="survey", tupleize_cols=False), columns)


def _holds_tables(candidates: Any) -> bool:
    """A Dataset is a mapping too, but one table."""
    return isinstance(candidates, Mapping) and not hasattr(candidates, "data_vars")


def _with_prospects(
    fitted: Fitted, criterion: Criterion, plans: Sequence[PlannedSurvey], progress: bool | None
) -> Iterator[tuple[PlannedSurvey, list[Prospect]]]:
    waiting = list(plans)
    while waiting:
        ends = np.cumsum([each.rows.size for each in waiting])
        count = max(1, int(np.searchsorted(ends, _SHARED_ROWS, "right")))
        batch, waiting = waiting[:count], waiting[count:]
        together = prospects(fitted, criterion, [each.rows for each in batch], progress)
        for plan, end in zip(batch, ends):
            own = slice(end - plan.rows.size, end)
            yield (
                plan,
                [
                    p._replace(mean=p.mean[own], among=p.among[own, own], cross=p.cross[:, own])
                    for p in together
                ],
            )


def _simulate(
    family: Family, size: np.ndarray, mixture: Sequence[Prospect], count: int, seed: int
) -> np.ndarray:
    """New data (simulations, candidates). Each θ gets its share of them, spread evenly over the groups."""
    rng = np.random.default_rng(seed)
    shares = np.cumsum([each.weight for each in mixture])[:-1]
    points, data = (
        np.searchsorted(shares, (np.arange(count) + rng.random()) / count),
        np.empty((count, len(size))),
    )
    for point in np.unique(points):
        prospect, own = mixture[point], points == point
        values, vectors = np.linalg.eigh(prospect.among)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        predictor = prospect.mean + rng.standard_normal((own.sum(), len(size))) @ root
        data[own] = family.draw(rng, predictor, size, prospect.theta)
    return data


def _update(shared: tuple[Likelihood, int], prospect: Prospect) -> _Update:
    likelihood, count = shared
    prior = replica_solver(prospect.mean, prospect.among, count).at(prospect.theta)
    conditional = Laplace(likelihood).approximate(prior, None).conditional
    if not likelihood.family.quadratic:
        with contextlib.suppress(NumericalError):  # then the mode's approximation stands
            conditional = (
                ExpectationPropagation(likelihood).approximate(prior, conditional.pseudo).conditional
            )
    factor = conditional.factorization.core
    assert isinstance(factor, ReplicaFactor)
    penalty = conditional.force[0] * (conditional.mean[0] - prior.mean[0])
    logs = (tilted_moments(likelihood, conditional, prospect.theta)[0] - penalty / 2).reshape(count, -1)
    precision, force = (each.reshape(count, -1) for each in (conditional.pseudo.precision, conditional.force))
    return _Update(precision, force, logs.sum(axis=1) - factor.log_determinants / 2)


def _updates(
    family: Family,
    size: np.ndarray,
    mixture: Sequence[Prospect],
    count: int,
    seed: int,
    progress: bool | None,
) -> list[_Update]:
    require_memory(
        100.0 * count * len(size) ** 2, f"{count:,} simulations of {len(size):,} sites", "Lower simulations=."
    )
    data = Responses(_simulate(family, size, mixture, count, seed).ravel(), np.tile(size, count))
    shared = Likelihood(family, data), count
    return map_tasks(_update, shared, mixture, label="Simulating", progress=progress)


def _share_left(
    function: OfLink | OfExceeding, mixture: Sequence[Prospect], updates: Sequence[_Update]
) -> np.ndarray:
    """The share of each cell's variance that is expected to remain, within and between θ: (groups, cells)."""
    weights = np.array([each.weight for each in mixture])
    chances = special.softmax(np.log(weights)[:, None] + [each.log_evidence for each in updates], axis=0)
    sds = [positive_sd(each.cell_mean, each.cell_variance) for each in mixture]
    means = np.array([function.rough_mean(each.cell_mean, sd) for each, sd in zip(mixture, sds)])
    centre = weights @ means
    now, within = weights @ (means - centre) ** 2, np.zeros((_GROUPS, len(centre)))
    first, second = np.zeros((2, chances.shape[1], len(centre)))
    for prospect, update, chance, sd in zip(mixture, updates, chances, sds):
        explained = np.clip(_mean_fall(prospect, update, chance) / sd**2, 0, 1 - 1e-12)
        now += prospect.weight * function.left(prospect.cell_mean, sd, np.zeros(len(sd)))
        within += prospect.weight * function.left(prospect.cell_mean, sd, explained)
        if len(mixture) > 1:
            moved = prospect.cell_mean + update.force @ prospect.cross.T
            moved = function.rough_mean(moved, sd * np.sqrt(1 - explained.mean(axis=0))) - centre
            first += chance[:, None] * moved
            second += chance[:, None] * moved**2
    between = (second - first**2).reshape(-1, _GROUPS, len(centre)).mean(axis=0)
    return (within + between) / np.maximum(now, 1e-300)


def _mean_fall(prospect: Prospect, update: _Update, chance: np.ndarray) -> np.ndarray:
    """The fall in the cells' variances, over the data that this θ would give: (groups, cells).

    The new weights of θ average to its present one, so that is used, and their noise stays out of the result.
    """
    chance = (chance + 1e-200) / (chance + 1e-200).mean()
    gains = ReplicaFactor(prospect.among, update.precision).gains
    mean = np.tensordot(chance, gains, 1) / len(chance)
    deviations = (chance[:, None, None] * (gains - mean)).reshape(-1, _GROUPS, *mean.shape).mean(axis=0)
    return np.array([np.vecdot(prospect.cross @ (mean + each), prospect.cross) for each in deviations])
