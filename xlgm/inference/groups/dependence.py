"""How the errors of the groups' estimates depend on each other, judged from the replicates' influence.

Serial correlation widens each group's own covariance. Replicates that groups share correlate their errors,
and the influence is then a root of the errors' covariance. Neither is applied unless a test finds dependence,
since on independent replicates they would only add noise.

Arrays have the parameters first, as in `solvers.batched`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from ...solvers import batched

GroupPairs = tuple[np.ndarray, np.ndarray]

# The chance that any of the tests finds dependence among independent replicates.
_FALSE_ALARMS = 0.02
# With very many groups, the tests would detect correlations that change no interval. These are the least that
# count: between consecutive replicates, between neighbouring groups, and on average over all pairs of groups.
_LEAST_SERIAL, _LEAST_NEIGHBOURING, _LEAST_OVERALL = 0.03, 0.02, 0.005
_MOST_AUTOCORRELATION = 0.95
_MOST_PAIRS = 20_000
# A group's influences sum to about zero, so with fewer blocks that constraint alone fixes their direction.
_FEWEST_FILLED = 3
_OBSERVATIONS_A_DEGREE, _FEWEST_DEGREES = 12, 4


@dataclass(frozen=True, eq=False)
class Replicates:
    """What the Max step kept of each group's replicates. See `influence.Influence` for the first two."""

    #: (P, groups, blocks) and (P, groups).
    influence: np.ndarray
    autocorrelation: np.ndarray
    counts: np.ndarray
    #: How many series a group has side by side in time.
    series: int
    coefficients: int
    #: The position of the parameter whose exponential, to the given power, is the location's unit.
    scale_parameter: tuple[int, float] | None
    #: Whether the estimates rest on the few largest values, as those of a GEV do.
    extremes: bool


@dataclass(frozen=True, eq=False)
class Dependence:
    """The correction for dependent replicates.

    With L the Cholesky factor of a group's covariance, its errors have the covariance L diag(``inflation``) L′
    and its estimates gain ``shift``; both are (P, groups). ``directions`` (P, groups, blocks) is None unless
    groups share replicates. Its rows are orthonormal within a group, or zero for a group whose errors count
    as independent, and their products between groups are the correlations of the standardised errors.
    """

    inflation: np.ndarray
    shift: np.ndarray
    directions: np.ndarray | None
    #: The greatest, over the parameters, of the typical correlation between consecutive replicates.
    autocorrelation: float
    #: The factor on the shared errors' sds that allows for their t-like tails.
    widening: float

    def covariances(self, covariances: np.ndarray) -> np.ndarray:
        root = self._root(covariances)
        return batched.product(root, batched.transposed(root))

    def _root(self, covariances: np.ndarray) -> np.ndarray:
        return batched.root(covariances) * np.sqrt(self.inflation)

    def error_root(self, covariances: np.ndarray, parameters: np.ndarray) -> np.ndarray | None:
        """Ψ as (parameters, groups, blocks): summed over the blocks, Ψ Ψ′ is the covariance of the errors."""
        if self.directions is None:
            return None
        root = self._root(covariances)[np.ix_(parameters, parameters)]
        return batched.multiply(self.widening * root, self.directions[parameters])


def find_dependence(
    covariances: np.ndarray,
    replicates: Replicates,
    sets: Sequence[np.ndarray],
    neighbours: Sequence[GroupPairs],
) -> Dependence | None:
    """None if the replicates appear independent.

    ``sets`` are the parameters that are smoothed together, and ``neighbours`` lists of pairs of groups.
    """
    standardised = np.empty_like(replicates.influence)
    for members in sets:
        inverse = batched.inverse_of_root(batched.root(covariances[np.ix_(members, members)]))
        standardised[members] = batched.multiply(inverse, replicates.influence[members])
    squares = np.vecdot(standardised, standardised).astype(float)
    informative = ((squares > 1e-12) & np.isfinite(squares + replicates.autocorrelation)).all(axis=0)
    informative &= np.count_nonzero(standardised[0], axis=1) >= _FEWEST_FILLED
    if not informative.any():
        return None
    standardised[:, ~informative] = 0
    standardised /= np.sqrt(np.where(informative, squares, 1))[..., None]
    counts, samples = replicates.counts[informative], replicates.autocorrelation[:, informative].astype(float)
    # The sampling variance of a lag-1 autocorrelation, with the factor that removed its bias.
    noise = 1 / (counts * np.maximum(1 - 5 / counts, 0.4) ** 2)
    typical = np.average(samples, axis=1, weights=1 / noise)
    level = _FALSE_ALARMS / (len(covariances) * (len(neighbours) + 2))
    # The Max step removes an autocorrelation's bias only to first order in the length of the series.
    least = _LEAST_SERIAL + 8 / np.mean(counts) ** 2
    serial = (typical > max(least, -special.ndtri(level) / math.sqrt((1 / noise).sum()))).any()
    shared = any(
        _is_shared(directions, informative, neighbours, max(correlation, 0), level)
        for directions, correlation in zip(standardised, np.minimum(typical, _MOST_AUTOCORRELATION))
    )
    if not serial and not shared:
        return None
    autocorrelation = np.array([_pooled(sample, noise, informative) for sample in samples])
    autocorrelation = autocorrelation.clip(0, _MOST_AUTOCORRELATION)
    inflation, shift = _serial_correction(covariances, replicates, autocorrelation)
    inflation *= _excess(replicates, standardised, squares, informative, autocorrelation)
    widening = 1.0
    if shared and replicates.extremes:
        widening = _widening(standardised[0, informative], counts, inflation[0, informative])
    directions = _orthonormal(standardised, sets) if shared else None
    return Dependence(inflation, shift, directions, float(max(typical.max(), 0)), widening)


def _is_shared(
    directions: np.ndarray,
    informative: np.ndarray,
    neighbours: Sequence[GroupPairs],
    serial: float,
    level: float,
) -> bool:
    """Whether one parameter's influences, as unit vectors (groups, blocks), point the same way too often."""
    if (count := int(informative.sum())) < 2:
        return False
    # The variance of the product of two independent groups' vectors, which each sum to about zero.
    shares, size = np.einsum("gb,gb->b", directions, directions).astype(float) / count, directions.shape[1]
    # Among a few dependent groups, the blocks' shares of the squares are mostly chance unless smoothed.
    shares = ndimage.uniform_filter1d(shares, 5)
    variance = min(shares @ shares * size / (size - 2) * (1 + serial**2) / (1 - serial**2), 1.0)
    # Independent groups whose influence comes from a few events are correlated by up to this much.
    spurious = 0.15 * _concentration(directions, informative) ** 2
    ratio = float(np.square(directions.sum(axis=0, dtype=float)).sum()) / count
    notable = ratio > 1 + max(_LEAST_OVERALL, spurious) * (count - 1)
    if notable and special.chdtrc(1 / variance, ratio / variance) < level:
        return True
    for first, second in neighbours:
        chosen = np.flatnonzero(informative[first] & informative[second])
        if not len(chosen := chosen[:: 1 + len(chosen) // _MOST_PAIRS]):
            continue
        products = np.vecdot(directions[first[chosen]], directions[second[chosen]]).astype(float)
        # The products' mean square estimates their variance without a model. Dependence inflates it, which would
        # leave a test on few pairs no power, so it is capped near the variance under independence.
        error = math.sqrt(min(np.square(products).mean(), 1.2 * variance) / len(chosen))
        if products.mean() > max(_LEAST_NEIGHBOURING, spurious, -special.ndtri(level) * error):
            return True
    return False


def _concentration(directions: np.ndarray, informative: np.ndarray) -> float:
    """The mean sum of a unit vector's fourth powers: 1 if one block has it all, and 3 / ν for ν normal ones."""
    squares = np.square(directions)
    return float(np.vecdot(squares, squares).sum(dtype=float) / informative.sum())


def _pooled(samples: np.ndarray, noise: np.ndarray, informative: np.ndarray) -> np.ndarray:
    """Empirical Bayes estimates for all groups, from the informative ones' samples of variance ``noise``."""
    mean = np.average(samples, weights=1 / noise)
    pooled, scatter = np.full(len(informative), mean), np.mean((samples - mean) ** 2 / noise)
    # The noise is known only roughly, so groups are taken to differ only if they scatter well beyond it.
    if scatter > 1.2 + 3 * math.sqrt(2 / len(samples)):
        between = (scatter - 1) / np.mean(1 / noise)
        pooled[informative] += between / (between + noise) * (samples - mean)
    return pooled


def _serial_correction(
    covariances: np.ndarray, replicates: Replicates, autocorrelation: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The inflation and the shift that an AR(1) influence calls for."""
    inflation, shift = (1 + autocorrelation) / (1 - autocorrelation), np.zeros_like(autocorrelation)
    if replicates.scale_parameter is not None:
        index, power = replicates.scale_parameter
        absorbed = _absorbed(replicates, inflation)
        # The extra variance of the estimated log variance. It biases that estimate down, and widens the coefficients.
        extra_variance = (2 * power) ** 2 * (inflation[index] - 1) * covariances[index, index]
        shift[index] = (np.log(absorbed) + extra_variance / 2) / (2 * power)
        inflation[: replicates.coefficients] *= absorbed * (1 + extra_variance)
    return inflation, shift


def _absorbed(replicates: Replicates, inflation: np.ndarray) -> np.ndarray:
    """The factor by which residuals understate the variance, since the coefficients absorb persistent noise."""
    residual_df = np.maximum(replicates.counts - replicates.coefficients, 1)
    lost = (inflation[: replicates.coefficients] - 1).sum(axis=0)
    return residual_df / np.maximum(residual_df - lost, residual_df / 3)


def _excess(
    replicates: Replicates,
    directions: np.ndarray,
    squares: np.ndarray,
    informative: np.ndarray,
    autocorrelation: np.ndarray,
) -> np.ndarray:
    """How much more the blocks vary than the family and an AR(1) allow, as (P, groups), and at least 1.

    Shared weather overdisperses counts, and long series may have a longer memory than an AR(1) has.
    """
    filled = np.maximum(np.count_nonzero(directions[0], axis=1), _FEWEST_FILLED)
    length = np.maximum(replicates.counts / (filled * replicates.series), 1)
    rho = autocorrelation
    expected = (1 + rho) / (1 - rho) - 2 * rho * (1 - rho**length) / (length * (1 - rho) ** 2)
    # The Max step corrects for each replicate's leverage, and a block of them has more.
    is_coefficient = np.arange(len(rho))[:, None] < replicates.coefficients
    fitted = np.where(is_coefficient, min(replicates.coefficients, 2), 1)
    ratios = squares / expected * (1 - fitted / (filled * length)) / (1 - fitted / filled)
    if replicates.scale_parameter is None:
        ratios[: replicates.coefficients] *= _absorbed(replicates, (1 + rho) / (1 - rho))
    excess = np.empty_like(ratios)
    for index, (ratio, direction) in enumerate(zip(ratios[:, informative], directions)):
        # Logarithms keep a few large scores from deciding. That of a χ² / ν has the mean −1 / ν and the variance
        # 2 / ν, which long tails raise.
        concentration = _concentration(direction, informative)
        noise = np.full(len(ratio), concentration)
        excess[index] = np.exp(_pooled(np.log(ratio), noise, informative) + concentration / 3)
    return np.maximum(excess, 1)


def _widening(directions: np.ndarray, counts: np.ndarray, inflation: np.ndarray) -> float:
    """The ratio of a t's 97.5% quantile to the normal's, for extremes that groups share.

    A record that happens to lack large values has both a low return level and a low variance for it, and
    pooling groups that share the record does not mend that. Simulations cover as they should with one degree
    of freedom for every twelve independent observations in all, and at most one for every two blocks.
    """
    count = len(directions)
    independent_groups = min(count**2 / np.square(directions.sum(axis=0, dtype=float)).sum(), count)
    observations = independent_groups * np.median(counts / inflation)
    degrees = max(min(observations / _OBSERVATIONS_A_DEGREE, directions.shape[1] / 2), _FEWEST_DEGREES)
    return float(special.stdtrit(degrees, 0.975) / special.ndtri(0.975))


def _orthonormal(directions: np.ndarray, sets: Sequence[np.ndarray]) -> np.ndarray:
    """Each group's vectors made orthonormal, so that it keeps its covariance and they give only the correlations."""
    for members in sets:
        if len(members) == 1:
            continue
        vectors = directions[members].astype(float)
        root = batched.root(np.einsum("agk,bgk->abg", vectors, vectors))
        full_rank = (batched.diagonal(root) > 1e-3).all(axis=0)
        directions[members] = batched.multiply(batched.inverse_of_root(root) * full_rank, vectors)
    return directions
