"""Counts of events over a known exposure."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from ..hyperparameters import Theta
from ..priors import LogGamma, Prior
from .base import Complaints, Family, Responses
from .tails import log_gamma_tail


@dataclass(frozen=True, repr=False)
class Counts(Family):
    """What the families of counts over a known exposure share."""

    exposure: str | float = 1
    _: KW_ONLY
    link: str = "log"

    links = ("log",)
    quantity = "rate"
    size_field = "exposure"
    discrete = True

    def check(self, data: Responses, complaints: Complaints) -> None:
        complaints.refuse(data.size < 0, data.size, f"The exposure {complaints.size!r} is negative")
        complaints.require_counts(
            complaints.response, data.value, "If these are rates, give the counts, and pass exposure=."
        )
        complaints.refuse(
            (data.size == 0) & (data.value > 0),
            data.value,
            f"{complaints.response!r} counts events with no exposure ({complaints.size} is 0)",
            "Correct the exposure, or make the count missing.",
        )

    def weights(self, data: Responses) -> np.ndarray:
        return data.size

    def rough_predictor(self, data: Responses) -> np.ndarray:
        return np.log((np.maximum(data.value, 0) + 0.5) / np.where(data.size > 0, data.size, 1.0))

    def typical_predictor(self, data: Responses) -> tuple[float, float]:
        return math.log((data.value.sum() + 0.5) / data.size.sum()), 1.0

    def log_constant(self, data: Responses) -> np.ndarray:
        return special.xlogy(data.value, data.size) - special.gammaln(data.value + 1)


@dataclass(frozen=True, repr=False)
class Poisson(Counts):
    """A count with mean ``exposure × rate``; maps give the ``rate``.

    Parameters
    ----------
    exposure
        The name of the variable that holds the time, area or population at risk, or that number.
    link
        ``"log"``.
    """

    name = "poisson"

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return data.value * predictor - data.size * np.exp(predictor)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        mean = data.size * np.exp(predictor)
        return data.value - mean, mean

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        mean = size * np.exp(predictor)
        return mean, mean

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        count = np.floor(data.value)
        inside = special.gammaincc(np.maximum(count, 0) + 1, data.size * np.exp(predictor))
        return np.where(count < 0, 0.0, inside)

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        least = data.value + (not upper)
        with np.errstate(divide="ignore"):
            logs = log_gamma_tail(np.maximum(least, 1), predictor + np.log(data.size), not upper)
        return np.where(least < 1, 0.0 if upper else -np.inf, logs)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        # NumPy refuses means near the largest integer.
        return rng.poisson(np.minimum(size * np.exp(predictor), 1e18))

    def group_can_sum(self, offset: np.ndarray) -> bool:
        return True

    def group_closed_form(
        self, total: Any, size: Any, moments: bool, prior: Prior | None
    ) -> tuple[Any, Any] | None:
        # The intercept's likelihood is a log-gamma density.
        if isinstance(prior, LogGamma):
            total, size = total + prior.shape, size + prior.rate
        elif prior is not None:
            return None
        if moments:
            return special.digamma(total) - np.log(size), special.zeta(2, total)
        return np.log(total / size), 1 / total
