"""Default priors that steady each group's fit without biasing the smooth.

A prior that enters once for every group never fades as groups are added. So, as in expectation
propagation, the default is a normal *cavity* around the pooled value, which is divided out of the
result. What bias remains, mostly because estimates are correlated with their own variances, is measured
on a sample of groups and removed: their Gaussian approximations are shifted until their score for the pooled
mean equals that of their true likelihoods. Those of sparse counts, whose noise would otherwise be taken for
variation between groups, are also widened until their score for the pooled variance agrees too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...model.families.base import Stabiliser
from . import stacks
from .groups import Groups
from .newton import find_modes
from .problem import GroupProblem
from .quadrature import find_moments
from .results import Fits

# From this many events for each coefficient, a count's plain likelihood is near enough Gaussian.
ENOUGH_EVENTS = 10
_PREDICTOR_SD = 1.0
_MOST_SWEEPS = 12
# In the cavity's sds: how far dividing it out may move an estimate.
_FARTHEST = 3.0
_WIDENINGS = np.geomspace(1, 3, 12)


@dataclass(frozen=True)
class Pool:
    """The cavity of the weak parameters, and the ``tilt`` and ``widening`` that remove the remaining bias.

    ``sparse`` says that some group has too few events for a proper likelihood.
    """

    mean: np.ndarray
    variance: np.ndarray
    least_share: float
    tilt: np.ndarray
    sparse: bool
    widening: float = 1.0

    def applies(self, problem: GroupProblem, groups: Groups) -> np.ndarray:
        """Which groups get the default prior without first trying the plain likelihood."""
        events = problem.events(groups)
        if events is None or problem.weak[-1] >= problem.columns:
            return np.ones(len(groups), bool)
        return (events < ENOUGH_EVENTS * problem.columns - 1e-6) & self.sparse

    def fit(self, problem: GroupProblem, groups: Groups) -> Fits:
        fits, sensitivity = self.untilted(problem, groups)
        fits.mean += sensitivity @ self.tilt
        fits.covariance *= self.widening
        return fits

    def untilted(self, problem: GroupProblem, groups: Groups) -> tuple[Fits, np.ndarray]:
        """The approximations with the cavity divided out, and how a unit of tilt moves each."""
        weak, fits = problem.weak, Fits.empty(len(groups), problem.count)
        sensitivity = np.zeros((len(groups), problem.count, len(weak)))
        # A group whose search diverges, such as a GEV's towards shape −1, is tried again with a narrower cavity.
        for variance in (self.variance, self.variance / 4, self.variance / 16):
            if (waiting := ~fits.good).any():
                cavity = problem.prior.with_normal(weak, self.mean, variance)
                with_cavity = problem.search(groups[waiting], cavity)
                fits.status[waiting] = with_cavity.status
                rows, with_cavity = np.flatnonzero(waiting)[with_cavity.good], with_cavity[with_cavity.good]
                sensitivity[rows] = with_cavity.covariance[:, :, weak]
                fits[rows] = self._divide_out(with_cavity, weak, variance)
        return fits, sensitivity

    def _divide_out(self, fits: Fits, weak: np.ndarray, variance: np.ndarray) -> Fits:
        cross = fits.covariance[:, :, weak] / np.sqrt(variance)
        # The cavity's share of the precision, along each of its axes.
        shares, axes = _eigen(cross[:, weak] / np.sqrt(variance)[:, None])
        # Where the log likelihood is nearly linear, removing the whole cavity would move the mean very far.
        distance = np.abs(stacks.times(axes.mT, (fits.mean[:, weak] - self.mean) / np.sqrt(variance)))
        kept = np.maximum(self.least_share, distance / (distance + _FARTHEST))
        removed = np.minimum(1, (1 - kept) / shares)
        cross = cross @ axes
        covariance = fits.covariance + (cross * (removed / (1 - removed * shares))[:, None]) @ cross.mT
        # Even where not all of it could be removed, the cavity times the result has the fitted mean.
        mean = fits.mean + stacks.times(covariance[:, :, weak], (fits.mean[:, weak] - self.mean) / variance)
        return Fits(mean, covariance, fits.status, fits.peak)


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


def sample_keys(problem: GroupProblem, groups: Groups) -> np.ndarray:
    """Three summaries of each group by which to sort it: events first for counts, or else skewness."""
    if (events := problem.events(groups)) is not None:
        products = groups.project(groups.value + 0.5).sum(axis=1)
        return np.column_stack([events, groups.total(groups.size), products])
    mean = groups.total(groups.value) / groups.count
    deviations = groups.value - mean[:, None]
    squares = deviations * deviations
    skewness = groups.total(squares * deviations) / groups.total(squares) ** 1.5 * np.sqrt(groups.count)
    return np.column_stack([np.nan_to_num(skewness), mean, groups.count])


def _stabilisers(problem: GroupProblem, sample: Groups, weights: np.ndarray) -> list[Stabiliser]:
    """One for each weak parameter. A coefficient's is scaled to its covariate."""
    stabilisers = []
    for index in problem.weak:
        if index >= problem.columns:
            stabilisers.append(problem.free.stabilisers[problem.free.names[index - problem.columns]])
            continue
        guess = 0.0
        if index == 0 and problem.intercept:
            value = np.full((1, 1), weights @ sample.total(sample.value))
            size = np.full((1, 1), weights @ sample.total(sample.size))
            offset = np.average(sample.total(sample.offset) / sample.count, weights=weights)
            guess = float(problem.family.group_rough_predictors(value, size)[0][0, 0] - offset)
        square = np.average(sample.total(sample.matrix[:, :, index] ** 2) / sample.count, weights=weights)
        stabilisers.append(Stabiliser(guess, _PREDICTOR_SD / np.sqrt(square or 1.0), 1e-6))
    return stabilisers


@dataclass(frozen=True)
class _Scores:
    """The derivatives of some groups' log marginal likelihoods in the population's mean."""

    score: np.ndarray
    information: np.ndarray

    def __getitem__(self, index: np.ndarray) -> _Scores:
        return _Scores(self.score[index], self.information[index])

    @property
    def excess(self) -> np.ndarray:
        """Twice the score for the population's variance."""
        return self.score**2 - stacks.diagonal(self.information)


def _fit_population(
    problem: GroupProblem, sample: Groups, weights: np.ndarray, guess: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray, _Scores]:
    """The mean and variance of the weak parameters over groups, and each group's scores there."""
    weak, mean, variance = problem.weak, guess, (unit / 4) ** 2
    starts = rough = problem.starts(sample)
    for sweep in range(_MOST_SWEEPS):
        objective = problem.objective(sample, problem.prior.with_normal(weak, mean, variance), moments=True)
        modes = find_modes(objective, starts, 1e-2)
        fits = find_moments(objective, modes, rough=True)
        starts = np.concatenate([modes.mean[:, None], rough], axis=1)
        spread = fits.covariance[:, weak][:, :, weak] / np.outer(variance, variance)
        scores = _Scores((fits.mean[:, weak] - mean) / variance, np.diag(1 / variance) - spread)
        good = fits.good
        step, next_variance = _scoring_step(scores[good], weights[good], mean - guess, variance, unit)
        steady = np.abs(next_variance - variance) < 0.1 * variance + (0.04 * unit) ** 2
        if (steady & (np.abs(step) < 0.02 * unit)).all() or sweep == _MOST_SWEEPS - 1:
            break
        mean, variance = mean + step, next_variance
    return mean, variance, scores


def _scoring_step(
    scores: _Scores, weights: np.ndarray, from_guess: np.ndarray, variance: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A step for the mean, and the next variance, under priors that decide only when groups are few.

    The mean's is normal with sd 2 units; the sd's is exponential with mean half a unit.
    """
    total = np.tensordot(weights, scores.information, 1) + np.diag((2 * unit) ** -2.0)
    slope, longest = weights @ scores.score - from_guess / (2 * unit) ** 2, unit + 2 * np.sqrt(variance)
    step = np.clip(stacks.positive_inverse(total[None])[0] @ slope, -longest, longest)
    moved = _Scores(scores.score - scores.information @ step, scores.information)
    excess = weights @ moved.excess - 2 / (unit * np.sqrt(variance))
    next_variance = variance + excess / (weights @ stacks.diagonal(scores.information) ** 2 + unit**-4.0)
    return step, np.maximum(np.clip(next_variance, variance / 8, variance * 8), (unit / 20) ** 2)


def estimate_pool(problem: GroupProblem, sample: Groups, weights: np.ndarray, sparse: bool) -> Pool:
    """The default prior, from a sample of groups that each stand for ``weights`` others."""
    weak, stabilisers = problem.weak, _stabilisers(problem, sample, weights)
    guess, unit = np.array([(stabiliser.guess, stabiliser.sd) for stabiliser in stabilisers]).T
    mean, variance, exact = _fit_population(problem, sample, weights, guess, unit)
    least_share = max(stabiliser.least_share for stabiliser in stabilisers)
    pool = Pool(mean, np.maximum(variance, unit**2), least_share, np.zeros(len(weak)), sparse)
    used = np.flatnonzero(pool.applies(problem, sample) & stacks.all_finite(exact.score))
    if not len(used):
        return pool
    fits, sensitivity = pool.untilted(problem, sample[used])
    if not fits.good.any():
        return pool
    used, sensitivity, fits = used[fits.good], sensitivity[fits.good][:, weak], fits[fits.good]
    exact, weights = exact[used], weights[used]

    def tilted(widening: float) -> tuple[np.ndarray, float]:
        """The tilt that matches the score for the mean, and the surplus that is left in that for the variance."""
        precision = stacks.inverse(widening * fits.covariance[:, weak][:, :, weak] + np.diag(variance), 0)
        score, response = stacks.times(precision, fits.mean[:, weak] - mean), precision @ sensitivity
        tilt = np.linalg.solve(np.tensordot(weights, response, 1), weights @ (exact.score - score))
        surplus = weights @ (_Scores(score + response @ tilt, precision).excess - exact.excess)
        return tilt, float(np.sum(surplus / (weights @ stacks.diagonal(precision))))

    # A few groups estimate the bias poorly, so the correction shrinks towards none.
    trust, widening = len(used) / (len(used) + 5), 1.0
    if problem.family.group_counts_events:
        surplus = np.minimum.accumulate([tilted(factor)[1] for factor in _WIDENINGS])
        enough = int(surplus.argmin()) + 1
        widening = float(np.interp(0, -surplus[:enough], _WIDENINGS[:enough])) ** trust
    return replace(pool, tilt=trust * tilted(widening)[0], widening=widening)
