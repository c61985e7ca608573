"""Positives out of known trials that cluster within an observation."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting
from ..priors import Exponential
from .base import UNIT, Responses, own_parameter
from .beta import log_shapes, precision_of, shapes, through_link
from .binomial import Trials
from .rising import log_rising, log_rising_derivatives

# The cdf sums up to this many probabilities, and otherwise integrates over these normal scores.
_MOST_TERMS = 60
_SCORES = np.linspace(-7, 7, 21)


@dataclass(frozen=True, repr=False, kw_only=True)
class BetaBinomial(Trials):
    """A count with variance n p (1 − p) (1 + (n − 1) dispersion); maps give the ``prevalence`` p.

    Parameters
    ----------
    trials
        The name of the variable that holds the number examined, or that number.
    dispersion
        The correlation between two trials of one observation: a number, a prior, or nothing for
        ``Exponential(5)``, which shrinks to the binomial. Reported as ``family.dispersion``.
    link
        ``"logit"``, ``"probit"`` or ``"cloglog"``.
    """

    dispersion: Setting = None

    name = "beta_binomial"
    log_concave = False

    def __post_init__(self) -> None:
        check_setting("BetaBinomial", "dispersion", self.dispersion, UNIT)
        super().__post_init__()

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        return [own_parameter("dispersion", self.dispersion, Exponential(5), 0.08, UNIT)]

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        first, second = log_shapes(self.link_function, predictor, theta)
        both = log_rising(first, data.value) + log_rising(second, data.size - data.value)
        return both - log_rising(np.log(precision_of(theta)), data.size)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        counts = data.value, data.size - data.value
        sides = map(log_rising_derivatives, log_shapes(self.link_function, predictor, theta), counts)
        return through_link(self.link_function, predictor, *sides)

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        # The likelihood is about that of a binomial observation with this share of the trials.
        share = 1 / (1 + np.maximum(data.size - 1, 0) * theta["family.dispersion"])
        peak = self.rough_predictor(Responses(share * data.value, share * data.size))
        return peak, np.maximum(self.derivatives(peak, data, theta)[1], 0.5) ** -0.5

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        prevalence = self.link_function.inverse(predictor)
        excess = 1 + (size - 1) * theta["family.dispersion"]
        return size * prevalence, size * prevalence * (1 - prevalence) * excess

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        first, second = shapes(self.link_function, predictor, theta)
        count, trials, first, second = np.broadcast_arrays(np.floor(data.value), data.size, first, second)
        # Work from the nearer end.
        mirrored = count + 1 > trials - count
        terms = np.where(mirrored, trials - count, count + 1)
        first, second = np.where(mirrored, second, first), np.where(mirrored, first, second)
        tail = np.where(np.isnan(terms + trials + first), np.nan, 0.0)
        few, many = (terms > 0) & (terms <= _MOST_TERMS), terms > _MOST_TERMS
        for chosen, method in ((few, _summed), (many, _integrated)):
            if chosen.any():
                tail[chosen] = method(terms[chosen], trials[chosen], first[chosen], second[chosen])
        return np.clip(np.where(mirrored, 1 - tail, tail), 0, 1)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        trials, first, second = np.broadcast_arrays(size, *shapes(self.link_function, predictor, theta))
        return rng.binomial(np.round(trials).astype(np.int64), rng.beta(first, second))


def _summed(terms: np.ndarray, trials: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """P(count < terms), each probability from the one before."""
    log_mass = log_rising(np.log(second), trials) - log_rising(np.log(first + second), trials)
    total = np.exp(log_mass)
    for count in range(1, int(terms.max())):
        rest = np.maximum(trials - count, 0)
        log_mass += np.log((rest + 1) * (first + (count - 1)) / (count * (second + rest)))
        total += np.exp(np.where(count < terms, log_mass, -np.inf))
    return total


def _integrated(terms: np.ndarray, trials: np.ndarray, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The same, as the chance that the prevalence is below the ``terms``-th least of the trials' uniforms.

    Both are beta variables. The narrower is near normal on the logit scale, and is integrated over.
    """
    prevalence, uniform = np.array([first, second]), np.array([terms, trials - terms + 1])
    over_prevalence = (1 / prevalence).sum(axis=0) < (1 / uniform).sum(axis=0)
    narrow = np.where(over_prevalence, prevalence, uniform)
    wide = np.where(over_prevalence, uniform, prevalence)
    # With larger shapes the variable is as good as constant, and the log weights would be lost in rounding.
    narrow *= np.minimum(1e10 / narrow.min(axis=0), 1)
    mean, sd = narrow[0] / narrow.sum(axis=0), np.sqrt((1 / narrow).sum(axis=0))
    total, mass = np.zeros((2, len(terms)))
    for score in _SCORES:
        step = score * sd
        weight = np.exp(narrow[0] * step - narrow.sum(axis=0) * np.log1p(mean * np.expm1(step)))
        total += weight * special.betainc(*wide, special.expit(np.log(narrow[0] / narrow[1]) + step))
        mass += weight
    return np.where(over_prevalence, 1 - total / mass, total / mass)
