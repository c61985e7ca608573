"""Default priors that steady each group's fit without biasing the smooth.

A prior that enters once for every group never fades as groups are added. So, as in expectation
propagation, the default is a wide normal *cavity* around the pooled value, which is divided out of the
result. What bias remains, mostly because estimates are correlated with their own variances, is measured
on a sample of groups and removed: their Gaussian approximations are shifted until they pull on the pooled
value exactly as their true likelihoods do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...model.group_families import Stabiliser
from . import stacks
from .groups import Groups
from .newton import find_modes
from .problem import Problem
from .quadrature import find_moments
from .results import Fits

# From this many events for each coefficient, a count's plain likelihood is near enough Gaussian.
ENOUGH_EVENTS = 10
_PREDICTOR_SD = 2.0
_MOST_SWEEPS = 12


@dataclass(frozen=True)
class Pool:
    """The cavity of the weak parameters, and the ``tilt`` that removes the remaining bias.

    ``sparse`` says that some group has too few events for a proper likelihood.
    """

    mean: np.ndarray
    variance: np.ndarray
    least_share: float
    tilt: np.ndarray
    sparse: bool

    def applies(self, problem: Problem, groups: Groups) -> np.ndarray:
        """Which groups get the default prior without first trying the plain likelihood."""
        events = problem.events(groups)
        if events is None or problem.weak[-1] >= problem.columns:
            return np.ones(len(groups), bool)
        return (events < ENOUGH_EVENTS * problem.columns - 1e-6) & self.sparse

    def fit(self, problem: Problem, groups: Groups) -> Fits:
        fits, leverage = self.untilted(problem, groups)
        fits.mean += leverage @ self.tilt
        return fits

    def untilted(self, problem: Problem, groups: Groups) -> tuple[Fits, np.ndarray]:
        """The approximations with the cavity divided out, and how a unit of tilt moves each."""
        weak, fits = problem.weak, Fits.empty(len(groups), problem.count)
        leverage = np.zeros((len(groups), problem.count, len(weak)))
        # A group that runs off, such as a GEV towards shape −1, is held by a narrower cavity.
        for variance in (self.variance, self.variance / 4, self.variance / 16):
            if (waiting := ~fits.good).any():
                found = problem.search(groups[waiting], problem.prior.with_normal(weak, self.mean, variance))
                fits.status[waiting] = found.status
                rows, found = np.flatnonzero(waiting)[found.good], found[found.good]
                leverage[rows] = found.covariance[:, :, weak]
                fits[rows] = self._divide_out(found, weak, variance)
        return fits, leverage

    def _divide_out(self, fits: Fits, weak: np.ndarray, variance: np.ndarray) -> Fits:
        cross = fits.covariance[:, :, weak] / np.sqrt(variance)
        # The cavity's share of the precision, along each of its axes.
        shares, axes = _eigen(cross[:, weak] / np.sqrt(variance)[:, None])
        removed = np.minimum(1, (1 - self.least_share) / shares)
        cross = cross @ axes
        covariance = fits.covariance + (cross * (removed / (1 - removed * shares))[:, None]) @ cross.mT
        # Even where not all of it could be removed, the cavity times the result has the fitted mean.
        mean = fits.mean + stacks.times(covariance[:, :, weak], (fits.mean[:, weak] - self.mean) / variance)
        return Fits(mean, covariance, fits.status)


def _eigen(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (matrices[:, 0], np.ones_like(matrices)) if matrices.shape[1] == 1 else np.linalg.eigh(matrices)


def choose_sample(keys: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows that stand for all those of ``keys``, and how many each stands for.

    They are spread over the sorted keys, more densely in the tails, so the order of the rows is immaterial.
    """
    order = np.lexsort(keys.T[::-1])
    if len(order) <= most:
        return order, np.ones(len(order))
    edges = np.unique(np.round(len(order) * (1 - np.cos(np.linspace(0, np.pi, most + 1))) / 2).astype(int))
    return order[(edges[:-1] + edges[1:]) // 2], np.diff(edges).astype(float)


def sample_keys(problem: Problem, groups: Groups) -> np.ndarray:
    """Three summaries of each group by which to sort it: events first for counts, or else skewness."""
    if (events := problem.events(groups)) is not None:
        products = groups.project(groups.value + 0.5).sum(axis=1)
        return np.column_stack([events, groups.total(groups.size), products])
    mean = groups.total(groups.value) / groups.count
    deviations = groups.value - mean[:, None]
    squares = deviations * deviations
    skewness = groups.total(squares * deviations) / groups.total(squares) ** 1.5 * np.sqrt(groups.count)
    return np.column_stack([np.nan_to_num(skewness), mean, groups.count])


def _stabilisers(problem: Problem, sample: Groups, weights: np.ndarray) -> list[Stabiliser]:
    """One for each weak parameter. A coefficient's is scaled to its covariate."""
    found = []
    for index in problem.weak:
        if index >= problem.columns:
            found.append(problem.family.stabilisers[problem.family.names[index - problem.columns]])
            continue
        guess = 0.0
        if index == 0 and problem.intercept:
            value, size = (
                np.full((1, 1), weights @ sample.total(each)) for each in (sample.value, sample.size)
            )
            offset = np.average(sample.total(sample.offset) / sample.count, weights=weights)
            guess = float(problem.family.rough_locations(value, size)[0][0, 0] - offset)
        square = np.average(sample.total(sample.matrix[:, :, index] ** 2) / sample.count, weights=weights)
        found.append(Stabiliser(guess, _PREDICTOR_SD / np.sqrt(square or 1.0), 1e-6))
    return found


def _fit_population(
    problem: Problem, sample: Groups, weights: np.ndarray, guess: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean and variance of the weak parameters over groups, and each group's score for that mean.

    Fisher scoring on the marginal likelihood, with weak priors that decide only when groups are few.
    """
    weak, mean, variance = problem.weak, guess, (unit / 4) ** 2
    rough = problem.starts(sample)
    starts = rough
    for sweep in range(_MOST_SWEEPS):
        target = problem.target(sample, problem.prior.with_normal(weak, mean, variance), moments=True)
        modes = find_modes(target, starts, 1e-2)
        fits = find_moments(target, modes, rough=True)
        starts = np.concatenate([modes.mean[:, None], rough], axis=1)
        score = np.where(fits.good[:, None], (fits.mean[:, weak] - mean) / variance, np.nan)
        if not fits.good.any():
            break
        share, pulls = weights[fits.good], score[fits.good]
        information = np.diag(1 / variance) - fits.covariance[fits.good][:, weak][:, :, weak] / np.outer(
            variance, variance
        )
        own = stacks.diagonal(information)
        total = np.tensordot(share, information, 1)
        # Where the likelihoods are convex on the whole, the scores' spread sets the length of the step.
        total += np.diag(
            np.maximum(0.2 * share @ pulls**2 - np.diag(total), 0) * (np.diag(total) <= 0)
            + (2 * unit) ** -2.0
        )
        step = stacks.positive_inverse(total[None])[0] @ (share @ pulls - (mean - guess) / (2 * unit) ** 2)
        reach = unit + 2 * np.sqrt(variance)
        step = np.clip(step, -reach, reach)
        excess = share @ ((pulls - information @ step) ** 2 - own) - 2 / (unit * np.sqrt(variance))
        wanted = variance + excess / (share @ own**2 + unit**-4.0)
        wanted = np.maximum(np.clip(wanted, variance / 8, variance * 8), (unit / 20) ** 2)
        settled = (np.abs(step) < 0.02 * unit) & (
            np.abs(wanted - variance) < 0.1 * variance + (0.04 * unit) ** 2
        )
        if settled.all() or sweep == _MOST_SWEEPS - 1:
            break
        mean, variance = mean + step, wanted
    return mean, variance, score


def estimate_pool(problem: Problem, sample: Groups, weights: np.ndarray, sparse: bool) -> Pool:
    """The default prior, from a sample of groups that each stand for ``weights`` others."""
    weak, stabilisers = problem.weak, _stabilisers(problem, sample, weights)
    guess, unit = np.array([(each.guess, each.sd) for each in stabilisers]).T
    mean, variance, score = _fit_population(problem, sample, weights, guess, unit)
    least_share = max(each.least_share for each in stabilisers)
    pool = Pool(mean, variance + unit**2, least_share, np.zeros(len(weak)), sparse)
    used = pool.applies(problem, sample) & stacks.all_finite(score)
    fits, leverage = pool.untilted(problem, sample[used])
    if not fits.good.any():
        return pool
    score, share, leverage = score[used][fits.good], weights[used][fits.good], leverage[fits.good]
    fits = fits[fits.good]
    precision = stacks.inverse(fits.covariance[:, weak][:, :, weak] + np.diag(variance), 0)
    shortfall = share @ (score - stacks.times(precision, fits.mean[:, weak] - mean))
    response = np.tensordot(share, precision @ leverage[:, weak], 1)
    # A handful of groups say little about a bias.
    tilt = np.linalg.solve(response, shortfall) * len(share) / (len(share) + 5)
    return Pool(mean, pool.variance, least_share, np.nan_to_num(tilt), sparse)
