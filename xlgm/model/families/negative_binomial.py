"""Counts that vary more than Poisson counts do."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting
from ..priors import Exponential
from .base import Responses, own_parameter
from .poisson import Counts
from .rising import log_rising
from .tails import log_beta_tail


@dataclass(frozen=True, repr=False, kw_only=True)
class NegativeBinomial(Counts):
    """A count with mean μ = ``exposure × rate`` and variance μ + dispersion × μ²; maps give the ``rate``.

    Parameters
    ----------
    exposure
        The name of the variable that holds the time, area or population at risk, or that number.
    dispersion
        The inverse of the "size" or "shape" of other tools: a number, a prior, or nothing for
        ``Exponential(1)``, which shrinks to the Poisson. Reported as ``family.dispersion``.
    link
        ``"log"``.
    """

    dispersion: Setting = None

    name = "negative_binomial"

    def __post_init__(self) -> None:
        check_setting(type(self).__name__, "dispersion", self.dispersion)
        super().__post_init__()

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        return [own_parameter("dispersion", self.dispersion, Exponential(1), 0.3)]

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        dispersion, count = theta["family.dispersion"], data.value
        log_shape = -np.log(dispersion)
        normaliser = (count + 1 / dispersion) * np.log1p(dispersion * data.size * np.exp(predictor))
        return count * (predictor - log_shape) - normaliser + log_rising(log_shape, count)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        dispersion, mean = theta["family.dispersion"], data.size * np.exp(predictor)
        share = 1 / (1 + dispersion * mean)
        return (data.value - mean) * share, mean * share * (1 + dispersion * data.value) * share

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        mean = size * np.exp(predictor)
        return mean, mean * (1 + theta["family.dispersion"] * mean)

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        dispersion, count = theta["family.dispersion"], np.floor(data.value)
        share = -np.expm1(-np.log1p(dispersion * data.size * np.exp(predictor)))
        return np.where(count < 0, 0.0, 1 - special.betainc(np.maximum(count, 0) + 1, 1 / dispersion, share))

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        dispersion, least = theta["family.dispersion"], data.value + (not upper)
        with np.errstate(divide="ignore"):
            log_odds = predictor + np.log(dispersion * data.size)
        shares = special.log_expit(log_odds), special.log_expit(-log_odds)
        logs = log_beta_tail(np.maximum(least, 1), 1 / dispersion, *shares, not upper)
        return np.where(least < 1, 0.0 if upper else -np.inf, logs)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        dispersion = theta["family.dispersion"]
        mean = rng.gamma(1 / dispersion, dispersion * size * np.exp(predictor))
        return rng.poisson(np.minimum(mean, 1e18))
