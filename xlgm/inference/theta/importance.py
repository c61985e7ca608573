"""Adaptive importance sampling of θ (Cappé et al. 2008), for a posterior with several modes or far from Gaussian.

Each round draws quasi-random points from a mixture of t distributions that is fitted to all earlier points. A
mixture follows curved ridges, as when two noises can stand in for each other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ...model.hyperparameters import POSITIVE
from .mode import Mode
from .result import PARTLY_FAILED, IntegrationPoints, Marginal, Trouble
from .surface import Evaluation, Surface

_DEGREES = 7.0
_ROUND, _FEWEST_ROUNDS, _MOST_POINTS = 128, 4, 6_000
_WANTED_SIZE, _LEAST_SIZE = 500, 100
# The sds of the first proposal over those at the mode, and of the later ones over those of the points.
_FIRST_WIDENING, _WIDENING = 1.3, 1.05
# A component needs this many effective points for each dimension.
_POINTS_A_DIMENSION, _MOST_COMPONENTS = 7, 6
_FITTING_STEPS = 12


class _Mixture(NamedTuple):
    """Of t distributions. ``roots`` are the Cholesky factors of their scale matrices."""

    weights: np.ndarray
    centres: np.ndarray
    roots: np.ndarray

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        """Each component's, times its weight, as (components, points)."""
        count = points.shape[1]
        white = (points - self.centres[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        constant = math.lgamma((_DEGREES + count) / 2) - math.lgamma(_DEGREES / 2)
        constant -= count / 2 * math.log(_DEGREES * math.pi)
        heights = np.log(self.weights) - np.linalg.slogdet(self.roots)[1] + constant
        return heights[:, None] - (_DEGREES + count) / 2 * np.log1p(np.vecdot(white, white) / _DEGREES)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.log_densities(points), axis=0)

    def at(self, uniforms: np.ndarray) -> np.ndarray:
        """Points, for two more uniform numbers than they have dimensions."""
        component = np.searchsorted(np.cumsum(self.weights)[:-1], uniforms[:, 0])
        white = special.ndtri(uniforms[:, 2:]) / np.sqrt(
            special.chdtri(_DEGREES, uniforms[:, 1:2]) / _DEGREES
        )
        return self.centres[component] + np.einsum("nab,nb->na", self.roots[component], white)


def _effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _fitted(points: np.ndarray, log_weights: np.ndarray, fallback: np.ndarray) -> _Mixture:
    """By weighted EM. While a few points have all the weight, it is evened out, and ``fallback`` counts for more."""
    count, power = points.shape[1], 1.0
    while _effective_size(weights := special.softmax(power * log_weights)) < 5 * count and power > 0.05:
        power *= 0.8
    size, centred = _effective_size(weights), points - weights @ points
    covariance = (size * (centred.T * weights) @ centred + count * fallback) / (size + count)
    parts = int(np.clip(size // (_POINTS_A_DIMENSION * count), 1, _MOST_COMPONENTS))
    # The components start as slices of equal weight across the direction in which the points have spread most.
    whitening = np.linalg.inv(np.linalg.cholesky(fallback))
    order = np.argsort(centred @ whitening.T @ np.linalg.eigh(whitening @ covariance @ whitening.T)[1][:, -1])
    slices = np.empty(len(points), int)
    slices[order] = (parts * (np.cumsum(weights[order]) - weights[order] / 2)).astype(int).clip(max=parts - 1)
    shares = np.equal.outer(np.arange(parts), slices) + 1e-6
    for _ in range(_FITTING_STEPS if parts > 1 else 1):
        masses = shares * weights
        totals = masses.sum(axis=1)
        centres = masses @ points / totals[:, None]
        offsets = points - centres[:, None]
        scatter = size * (offsets * masses[..., None]).swapaxes(1, 2) @ offsets
        pooled = scatter.sum(axis=0) / size if parts > 1 else covariance
        prior = count * (0.9 * pooled + 0.1 * covariance)
        roots = np.linalg.cholesky((scatter + prior) / (size * totals + count)[:, None, None])
        mixture = _Mixture(0.8 * totals / totals.sum() + 0.2 / parts, centres, _WIDENING * roots)
        shares = special.softmax(mixture.log_densities(points), axis=0) + 1e-12
    return mixture


def _pooled(rounds: Sequence[np.ndarray]) -> np.ndarray:
    """Each round's log weights sum to an estimate of the evidence. Later ones have better proposals and count more."""
    shares = np.arange(len(rounds)) + 1e-3
    log_weights = np.concatenate(
        [logs + math.log(share) for logs, share in zip(rounds, shares / shares.sum())]
    )
    # No point may outweigh the root of their number times the mean (Ionides 2008).
    return np.minimum(log_weights, special.logsumexp(log_weights) - math.log(len(log_weights)) / 2)


def importance_design(surface: Surface, modes: Sequence[Mode], seed: int) -> IntegrationPoints:
    """``modes`` are all that are known, the highest first."""
    from scipy.stats import qmc

    # An sd is sampled on its own scale, where the posterior's long tail towards zero is short.
    space, origin = surface.space, modes[0].point
    is_sd = np.array([free.is_sd and free.bounds == POSITIVE for free in space.free])
    centres = np.array([np.where(is_sd, np.exp(mode.point - origin), mode.point - origin) for mode in modes])
    axes = np.array(
        [mode.axes * np.where(is_sd, centre, 1.0)[:, None] for mode, centre in zip(modes, centres)]
    )
    covariances = axes @ axes.swapaxes(1, 2)
    first = _Mixture(
        np.full(len(modes), 1 / len(modes)), centres, _FIRST_WIDENING * np.linalg.cholesky(covariances)
    )

    proposals, uniforms = [first], qmc.Sobol(len(space) + 2, rng=seed)
    points, unbounded = np.empty((2, 0, len(space)))
    log_posteriors, of_all, rounds = np.empty(0), np.empty(0), []
    evaluations: list[Evaluation] = []
    while True:
        new = proposals[-1].at(uniforms.random(_ROUND) + 2.0**-32)
        new = new[(new[:, is_sd] > 0).all(axis=1)]
        offsets = np.where(is_sd, np.log(np.where(is_sd, new, 1.0)), new)
        evaluations += surface.evaluations(origin + offsets)
        logs = surface.log_posteriors(origin + offsets) - offsets @ is_sd
        by_proposal = np.array([proposal.log_density(new) for proposal in proposals])
        of_all = np.r_[
            np.logaddexp(of_all, proposals[-1].log_density(points)), special.logsumexp(by_proposal, axis=0)
        ]
        points, unbounded = np.vstack([points, new]), np.vstack([unbounded, origin + offsets])
        log_posteriors = np.r_[log_posteriors, logs]
        rounds.append(logs - by_proposal[-1] - math.log(_ROUND))
        log_weights = _pooled(rounds)
        size = _effective_size(weights := special.softmax(log_weights))
        if (size > _WANTED_SIZE and len(rounds) >= _FEWEST_ROUNDS) or len(points) > _MOST_POINTS:
            break
        # Weights against all proposals together are steadier, but would bias the result towards the points at hand.
        steady = log_posteriors - of_all
        proposals.append(_fitted(points, np.maximum(steady, steady.max() - 500), covariances[0]))

    marginals = {
        # Quasi-random points are worth more than independent ones, so they need less smoothing.
        free.name: Marginal.from_sample(free, column, weights, 10 * size)
        for free, column in zip(space.free, unbounded.T)
    }
    troubles = []
    if len(failures := [evaluation.failure for evaluation in evaluations if evaluation.failure]) > 0.05 * len(
        points
    ):
        troubles.append(PARTLY_FAILED._replace(advice=failures[0]))
    if size < _LEAST_SIZE:
        message = f"The importance sample of the hyperparameters has an effective size of only {size:.0f}."
        troubles.append(
            Trouble(message, "Fix some of them, give them tighter priors, or use integration='metropolis'.")
        )
    return IntegrationPoints(space.values(unbounded), log_weights, evaluations, marginals, troubles)
