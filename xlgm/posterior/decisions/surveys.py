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
from ...inference.ep import ExpectationPropagation, tilted_moments
from ...inference.laplace import Laplace
from ...model.families import Family, Likelihood, Responses
from ...parallel import map_tasks, require_memory, single_threaded_blas
from ...solvers.replicas import ReplicaFactor, replica_solver
from ..draws import check_count
from ..fitted import Fitted
from .candidates import Plan, Prospect, measuring_family, prospects, read_plan, require_complete
from .criterion import Aim, Criterion, criterion_of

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
    family = measuring_family(fitted)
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
    now, rows = float(criterion.weights @ criterion.now()), []
    for plan, mixture in _with_prospects(fitted, criterion, plans, progress):
        # A large survey averages over its own sites, and needs fewer simulations.
        count = simulations or int(np.clip(6000 / plan.rows.size, 24, 400))
        explained = _explained(family, plan.size, mixture, -(-count // _GROUPS) * _GROUPS, aim.seed, progress)
        expected = criterion.left(explained.mean(axis=0)) @ criterion.weights
        error = np.std(criterion.left(explained) @ criterion.weights, ddof=1) / np.sqrt(_GROUPS)
        rows.append((plan.rows.size, now, expected, error, 1 - expected / now))
    columns = ["sites", "current_variance", "expected_variance", "monte_carlo_error", "reduction"]
    return pd.DataFrame(rows, pd.Index(list(tables), name="survey", tupleize_cols=False), columns)


def _holds_tables(candidates: Any) -> bool:
    """A Dataset is a mapping too, but one table."""
    return isinstance(candidates, Mapping) and not hasattr(candidates, "data_vars")


def _with_prospects(
    fitted: Fitted, criterion: Criterion, plans: Sequence[Plan], progress: bool | None
) -> Iterator[tuple[Plan, list[Prospect]]]:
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


def _explained(
    family: Family,
    size: np.ndarray,
    mixture: Sequence[Prospect],
    count: int,
    seed: int,
    progress: bool | None,
) -> np.ndarray:
    """The share of each cell's variance that the new data are expected to remove, as (groups, cells)."""
    require_memory(
        100.0 * count * len(size) ** 2, f"{count:,} simulations of {len(size):,} sites", "Lower simulations=."
    )
    data = Responses(_simulate(family, size, mixture, count, seed).ravel(), np.tile(size, count))
    updates = map_tasks(
        _update, (Likelihood(family, data), count), mixture, label="Simulating", progress=progress
    )
    weights = np.array([each.weight for each in mixture])
    chances = special.softmax(np.log(weights)[:, None] + [each.log_evidence for each in updates], axis=0)
    centre = weights @ np.array([each.cell_mean for each in mixture])
    now, within, first, second = (np.zeros((each, len(centre))) for each in (1, _GROUPS, count, count))
    with single_threaded_blas():
        for prospect, update, chance in zip(mixture, updates, chances):
            now += prospect.weight * (prospect.cell_variance + (prospect.cell_mean - centre) ** 2)
            within += prospect.weight * (prospect.cell_variance - _mean_fall(prospect, update, chance))
            moved = prospect.cell_mean - centre + update.force @ prospect.cross.T
            first += chance[:, None] * moved
            second += chance[:, None] * moved**2
    between = (second - first**2).reshape(-1, _GROUPS, len(centre)).mean(axis=0)
    return 1 - (within + between) / np.maximum(now, 1e-300)


def _mean_fall(prospect: Prospect, update: _Update, chance: np.ndarray) -> np.ndarray:
    """The fall in the cells' variances, over the data that this θ would give: (groups, cells).

    The new weights of θ average to its present one, so that is used, and their noise stays out of the result.
    """
    chance = (chance + 1e-200) / (chance + 1e-200).mean()
    gains = ReplicaFactor(prospect.among, update.precision).gains
    mean = np.tensordot(chance, gains, 1) / len(chance)
    deviations = (chance[:, None, None] * (gains - mean)).reshape(-1, _GROUPS, *mean.shape).mean(axis=0)
    return np.array([np.vecdot(prospect.cross @ (mean + each), prospect.cross) for each in deviations])
