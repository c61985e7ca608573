"""Importance sampling, with Pareto-smoothed weights (Vehtari et al. 2024)."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...errors import NumericalError
from ...parallel import map_tasks
from .proposals import Proposals, States

# Each value of θ costs a fit of the field, so draws share them.
_MOST_THETA_POINTS = 512
_MOST_DRAWS_A_TASK = 1000
_POINTS_A_TASK = 16


class Weighted(NamedTuple):
    """Proposed draws. Those with the same ``point`` share their θ."""

    states: np.ndarray
    values: np.ndarray
    log_weights: np.ndarray
    point: np.ndarray


def _propose(proposals: Proposals, task: tuple[np.ndarray, np.ndarray, Any]) -> list[tuple]:
    points, counts, seed = task
    states, rng, batches = States(proposals.problem.solver), np.random.default_rng(seed), []
    for point, count in zip(points, counts):
        drawn, logs = np.zeros((count, states.size)), np.full(count, -np.inf)
        if (latent := proposals.latent(point, states)) is not None:
            drawn = latent.draw(rng, count)
            logs = latent.log_weight(drawn)
        if proposals.theta is not None:
            logs += proposals.problem.log_prior(point) - proposals.theta.log_density(point)
        batches.append((drawn, np.tile(proposals.values(point), (count, 1)), logs))
    return batches


def importance_sample(proposals: Proposals, draws: int, seed: int, progress: bool | None) -> Weighted:
    seeds = np.random.SeedSequence(seed)
    if proposals.theta is None:
        points, step = np.empty((-(-draws // _MOST_DRAWS_A_TASK), 0)), 1
    else:
        from scipy.stats import qmc

        sobol = qmc.Sobol(len(proposals.theta.centre) + 1, rng=np.random.default_rng(seeds.spawn(1)[0]))
        uniforms = sobol.random(_MOST_THETA_POINTS)[:draws].clip(1e-9, 1 - 1e-9)
        points, step = proposals.theta.at(uniforms), _POINTS_A_TASK
    counts, starts = np.bincount(np.arange(draws) % len(points)), range(0, len(points), step)
    task_seeds, seconds = seeds.spawn(len(starts)), proposals.problem.seconds
    tasks = [(points[i : i + step], counts[i : i + step], seed) for i, seed in zip(starts, task_seeds)]
    results = map_tasks(_propose, proposals, tasks, seconds=seconds, label="Sampling", progress=progress)
    states, values, logs = map(np.concatenate, zip(*(batch for batches in results for batch in batches)))
    if not np.isfinite(logs).any():
        raise NumericalError("Every proposed draw has a likelihood of zero. Try mcmc().")
    return Weighted(states, values, logs, np.repeat(np.arange(len(points)), counts))


def effective_share(weights: np.ndarray) -> float:
    """The effective size over the actual one, for independent draws with these weights, which sum to one."""
    return float(1 / (len(weights) * weights @ weights))


def pareto_smoothed(log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """Weights that sum to one, with the largest replaced by a fitted tail's quantiles; and its shape k."""
    weights, count = np.exp(log_weights - log_weights.max()), len(log_weights)
    size = math.ceil(min(count / 5, 3 * math.sqrt(count)))
    order = np.argsort(weights, kind="stable")
    tail, floor = order[-size:], weights[order[-size - 1]]
    excess = weights[tail] - floor
    if excess[-1] < 1e-7:
        return weights / weights.sum(), -math.inf
    if not (quartile := excess[int(size / 4 + 0.5) - 1]) > 1e-250:
        return weights / weights.sum(), math.inf
    # The estimator of Zhang and Stephens (2009): an average over a grid of the ratio of shape to scale.
    nodes = 30 + int(math.sqrt(size))
    ratios = 1 / excess[-1] + (1 - np.sqrt(nodes / (np.arange(nodes) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-ratios[:, None] * excess).mean(axis=1)
    ratio = special.softmax(size * (np.log(-ratios / shapes) - shapes - 1)) @ ratios
    shape = float(np.log1p(-ratio * excess).mean())
    scale, shape = -shape / ratio, (size * shape + 5) / (size + 10)
    with np.errstate(over="ignore"):
        quantiles = scale * np.expm1(-shape * np.log1p(-(np.arange(size) + 0.5) / size)) / shape
    weights[tail] = np.minimum(floor + quantiles, 1.0)
    return weights / weights.sum(), shape


def resample(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """Positions in proportion to the weights, by systematic resampling, with copies side by side.

    Diagnostics of chains then count the copies against the effective size.
    """
    order, count = rng.permutation(len(weights)), len(weights)
    places = np.searchsorted(np.cumsum(weights[order]), (np.arange(count) + rng.random()) / count)
    return order[np.minimum(places, count - 1)]
