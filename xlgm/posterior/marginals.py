"""The distribution of one quantity at many rows at once. Statistics come back as (..., rows)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Protocol

import numpy as np
from scipy import special

from ..caching import cached_property
from ..model.links import Link

Function = Callable[[np.ndarray], np.ndarray]


def _even_rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    scores = np.linspace(-7.5, 7.5, count)
    return scores, np.exp(-(scores**2) / 2)


# Quadrature rules (normal scores, weights) of rising size. Each but the last is accurate for an inverse link up
# to the predictor's sd in `_WIDEST`.
_RULES = (np.polynomial.hermite_e.hermegauss(10), _even_rule(19), _even_rule(37), _even_rule(121))
_WIDEST = (0.8, 1.5, 3.0)


class Marginals(Protocol):
    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the sd."""

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray: ...

    def exceedance(self, thresholds: Sequence[float]) -> np.ndarray: ...


def normal_weights(scores: np.ndarray) -> np.ndarray:
    """The trapezium rule's weights for an expectation over evenly spaced standard normal scores."""
    density = np.exp(-(scores**2) / 2)
    return density / density.sum()


def _node_moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    weights = weights / weights.sum()
    mean = values @ weights
    return mean, np.square(values - mean[..., None]) @ weights


@dataclass(frozen=True, eq=False)
class Normals:
    """A mixture of normals, with ``means`` and ``sds`` as (components, rows)."""

    weights: np.ndarray
    means: np.ndarray
    sds: np.ndarray
    discrete = False

    def __getitem__(self, rows: np.ndarray | slice) -> Normals:
        return replace(self, **self._arrays(lambda array: array[:, rows]))

    def components(self, chosen: np.ndarray) -> Normals:
        weights = self.weights[chosen]
        return replace(self, weights=weights / weights.sum(), **self._arrays(lambda array: array[chosen]))

    def widened(self, scale: np.ndarray) -> Normals:
        """With no component far narrower than ``scale``, which a quadrature at that scale would miss."""
        return replace(self, sds=np.maximum(self.sds, 0.2 * scale))

    def _arrays(self, pick: Function) -> dict[str, Any]:
        return {attribute.name: pick(getattr(self, attribute.name)) for attribute in fields(self)[1:]}

    def value(self, scores: np.ndarray) -> np.ndarray:
        """Each component at these normal scores, as (components, rows, scores)."""
        return self.means[..., None] + self.sds[..., None] * scores

    def score(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The normal score in each component of values (..., rows), and its derivative."""
        slope = 1 / np.maximum(self.sds, 1e-150)
        return (values[..., None, :] - self.means) * slope, slope

    def mix(self, values: np.ndarray) -> np.ndarray:
        """The average over the components of values (..., components, rows)."""
        return self.weights @ values

    def pool(self, means: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mixture's mean and sd of a quantity that has these moments in each component."""
        mean = self.mix(means)
        return mean, np.sqrt(self.mix(variances + (means - mean) ** 2))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.pool(self.means, self.sds**2)

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self.mix(special.ndtr(self.score(values)[0]))

    def density(self, values: np.ndarray) -> np.ndarray:
        scores, slope = self.score(values)
        return self.mix(np.exp(-0.5 * np.minimum(np.abs(scores), 37) ** 2) * slope) / math.sqrt(2 * math.pi)

    def survival(self, values: np.ndarray) -> np.ndarray:
        return np.minimum(self.mix(special.ndtr(-self.score(values)[0])), 1.0)

    def exceedance(self, thresholds: Sequence[float]) -> np.ndarray:
        return np.array([self.survival(np.full(self.means.shape[1], level)) for level in thresholds])

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        return np.array([self._quantile(probability) for probability in probabilities])

    def _quantile(self, probability: float) -> np.ndarray:
        """Newton's method on the normal score of the distribution function, which is nearly a line."""
        goal = special.ndtri(probability)
        by_component = self.value(np.array([goal]))[..., 0]
        low, high, guess = by_component.min(axis=0), by_component.max(axis=0), self.mix(by_component)
        scale = self.mix(self.sds)
        active = np.flatnonzero(high - low > 1e-9 * scale)
        for _ in range(100):
            if not len(active):
                break
            mixture, at = self[active], guess[active]
            reached = np.clip(special.ndtri(mixture.cdf(at)), -37, 37)
            low[active] = np.where(reached < goal, at, low[active])
            high[active] = np.where(reached < goal, high[active], at)
            slope = mixture.density(at) * math.sqrt(2 * math.pi) * np.exp(np.minimum(reached**2 / 2, 200))
            newton = at + (goal - reached) / np.maximum(slope, 1e-250)
            inside = (newton >= low[active]) & (newton <= high[active])
            guess[active] = np.where(inside, newton, (low[active] + high[active]) / 2)
            active = active[np.abs(guess[active] - at) > np.where(inside, 1e-5, 1e-10) * scale[active]]
        return guess

    def moments_of(self, function: Function, smooth: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of a function. A ``smooth`` one varies only on a scale of 1, as inverse links do."""
        means, variances = np.empty((2, *self.means.shape))
        levels = np.searchsorted(_WIDEST, self.sds.max(axis=0) + (0 if smooth else np.inf))
        for level, (nodes, weights) in enumerate(_RULES):
            rows, step = np.flatnonzero(levels == level), max(1, 2**16 // (len(nodes) * len(self.weights)))
            for part in (rows[start : start + step] for start in range(0, len(rows), step)):
                means[:, part], variances[:, part] = _node_moments(function(self[part].value(nodes)), weights)
        return self.pool(means, variances)


@dataclass(frozen=True, eq=False)
class Reweighted(Normals):
    """A mixture in which each row has its own weights: ``shares`` (components, rows), up to a factor."""

    shares: np.ndarray

    def mix(self, values: np.ndarray) -> np.ndarray:
        return np.einsum("cn,...cn->...n", self.shares / self.shares.sum(axis=0), values)


@dataclass(frozen=True, eq=False)
class Linked:
    """The inverse link of a mixture."""

    predictor: Normals
    link: Link

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        mixture = self.predictor
        if self.link.name == "identity":
            return mixture.moments()
        if self.link.name == "log" and type(mixture) is Normals:
            with np.errstate(over="ignore", invalid="ignore"):
                means = np.exp(mixture.means + mixture.sds**2 / 2)
                mean, sd = mixture.pool(means, means**2 * np.expm1(mixture.sds**2))
            return mean, np.where(np.isinf(mean), np.inf, sd)
        return mixture.moments_of(self.link.inverse, smooth=True)

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        with np.errstate(over="ignore"):
            return self.link.inverse(self.predictor.quantiles(probabilities))

    def exceedance(self, thresholds: Sequence[float]) -> np.ndarray:
        return self.predictor.exceedance(list(self.link.threshold(np.array(thresholds, float))))


@dataclass(frozen=True, eq=False)
class Sampled:
    """Equally weighted values, as (rows, sample)."""

    values: np.ndarray

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.values.mean(axis=1), self.values.std(axis=1)

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        return np.quantile(self.values, probabilities, axis=1, method="hazen")

    def exceedance(self, thresholds: Sequence[float]) -> np.ndarray:
        shares = np.array([(self.values > level).mean(axis=1) for level in thresholds])
        return np.where(np.isnan(self.values).any(axis=1), np.nan, shares)


@dataclass(frozen=True, eq=False)
class WithMoments:
    """A known mean and sd. Only the other statistics need the sample."""

    mean: np.ndarray
    sd: np.ndarray
    sampled: Callable[[], Sampled]

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean, self.sd

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        return self.sampled().quantiles(probabilities)

    def exceedance(self, thresholds: Sequence[float]) -> np.ndarray:
        return self.sampled().exceedance(thresholds)


@dataclass(frozen=True, eq=False)
class Transformed:
    """Any function of one mixture: exact on rows where it is monotone, and from ``sampled`` on the rest."""

    source: Normals
    function: Function
    sampled: Callable[[], Sampled]

    @cached_property
    def _span(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's ends, and the function's direction between them: 1, −1, or 0 if it has none."""
        ends = self.source.value(np.array([-6.0, 6.0]))
        low, high = ends[..., 0].min(axis=0), ends[..., 1].max(axis=0)
        with np.errstate(all="ignore"):
            steps = np.diff(self.function(np.linspace(low, high, 200, axis=1)), axis=1)
        return low, high, np.where((steps >= 0).all(axis=1), 1, np.where((steps <= 0).all(axis=1), -1, 0))

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.source.moments_of(self.function)

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        direction, of_source = self._span[2], self.source.quantiles(probabilities)
        if (direction < 0).any():
            mirrored = self.source.quantiles([1 - probability for probability in probabilities])
            of_source = np.where(direction < 0, mirrored, of_source)
        exact = self.function(of_source)
        if direction.all():
            return exact
        return np.where(direction, exact, self.sampled().quantiles(probabilities))

    def exceedance(self, thresholds: Sequence[float]) -> np.ndarray:
        (start, end, direction), levels = self._span, np.array(thresholds, float)[:, None]
        low, high = start + 0 * levels, end + 0 * levels
        for _ in range(45):
            middle = (low + high) / 2
            beyond = (self.function(middle) > levels) == (direction >= 0)
            low, high = np.where(beyond, low, middle), np.where(beyond, middle, high)
        exact = np.where(direction >= 0, self.source.survival(high), self.source.cdf(high))
        return exact if direction.all() else np.where(direction, exact, self.sampled().exceedance(thresholds))


@dataclass(frozen=True, eq=False)
class ByCdf:
    """A distribution known by its moments and its distribution function, as a new observation's is.

    ``cdf_at(values, rows)`` evaluates it at one value for each of those rows.
    """

    mean: np.ndarray
    sd: np.ndarray
    cdf_at: Callable[[np.ndarray, np.ndarray], np.ndarray]
    discrete: bool
    #: The least value of a continuous distribution, if that has a probability of its own.
    atom: float | None = None

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        return self.mean, self.sd

    def cdf(self, values: np.ndarray) -> np.ndarray:
        return self.cdf_at(values, np.arange(len(values)))

    def exceedance(self, thresholds: Sequence[float]) -> np.ndarray:
        return np.clip([1 - self.cdf(np.full(len(self.mean), float(level))) for level in thresholds], 0, 1)

    def quantiles(self, probabilities: Sequence[float]) -> np.ndarray:
        return np.array([self._quantile(probability) for probability in probabilities])

    def _quantile(self, probability: float) -> np.ndarray:
        """The least value whose cdf reaches the probability.

        Steps that triple find a bracket, and false position on the cdf's normal score narrows it, with a
        bisection every third step. ``ends`` are the brackets, and ``gaps`` the errors of their scores.
        """
        centre = np.where(np.isfinite(self.mean), self.mean, 0.0)
        scale = np.where(np.isfinite(self.sd) & (self.sd > 0), self.sd, np.maximum(np.abs(centre), 1.0))
        goal, snap = special.ndtri(probability), np.floor if self.discrete else np.positive
        ends = np.repeat([[-np.inf], [np.inf]], len(centre), axis=1)
        gaps, active = np.zeros_like(ends), np.arange(len(centre))
        trial, first_stride = snap(centre + goal * scale), np.maximum(0.2 * scale, float(self.discrete))
        if self.atom is not None:
            at_atom = self.cdf(np.full(len(centre), self.atom)) >= probability
            ends[1, at_atom], active, trial = self.atom, active[~at_atom], trial[~at_atom]
        for step in range(300 if len(active) else 0):
            reached = self.cdf_at(trial, active)
            gap, side = special.ndtri(np.clip(reached, 1e-15, 1 - 1e-15)) - goal, 1 * (reached >= probability)
            ends[side, active], gaps[side, active] = np.where(np.isnan(gap), np.nan, trial), gap
            (low, high), settled = ends[:, active], np.abs(gap) < (0 if self.discrete else 1e-6)
            ends[1, active[settled]] = trial[settled]
            ends[1, active[np.isnan(gap)]] = np.nan
            width = 1.0 if self.discrete else 1e-12 * np.abs(trial)
            if not len(active := active[~settled & (high - low > width)]):
                break
            (low, high), (under, over) = ends[:, active], gaps[:, active]
            stride = first_stride[active] * 3.0 ** min(step, 200)
            with np.errstate(invalid="ignore", divide="ignore"):
                fraction = 0.5 if step % 3 == 2 else np.clip(under / (under - over), 0, 1)
                between = low + (high - low) * fraction
                between = np.clip(np.ceil(between), low + 1, high - 1) if self.discrete else between
            between = np.where(np.isinf(high), low + stride, between)
            trial = snap(np.where(np.isinf(low), high - stride, between))
        return ends[1]
