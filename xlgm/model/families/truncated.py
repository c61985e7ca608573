"""Counts that are known to be positive: the second part of a hurdle model."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ..hyperparameters import Theta
from .base import Complaints, Responses
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .wrapper import Wrapper

# Under this log mean the count is 1 for certain, and the chance of a positive count is proportional to the mean.
_LEAST_LOG_MEAN = -200.0


def _floored(predictor: np.ndarray, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A predictor and a size whose mean cannot underflow."""
    size = np.maximum(size, 1e-100)
    return np.maximum(predictor, _LEAST_LOG_MEAN - np.log(size)), size


@dataclass(frozen=True, repr=False)
class ZeroTruncated(Wrapper):
    """A Poisson or negative binomial count, given that it is not zero.

    The predictor is the log rate of the ``counts`` before truncation, so the mean is that of `moments`.
    """

    counts: Poisson | NegativeBinomial

    def __post_init__(self) -> None:
        if not isinstance(self.counts, Poisson | NegativeBinomial):
            raise InputError(f"Only Poisson and NegativeBinomial can be cut at zero, not {self.counts!r}.")

    @property
    def wrapped(self) -> Poisson | NegativeBinomial:
        return self.counts

    @property
    def log_concave(self) -> bool:
        return isinstance(self.counts, Poisson)

    def check(self, data: Responses, complaints: Complaints) -> None:
        super().check(data, complaints)
        complaints.refuse(
            data.value == 0, data.value, f"{complaints.response!r} must be positive, but is zero"
        )

    def _hazard(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> np.ndarray:
        """−log P(zero), before truncation."""
        return -self.counts.log_kernel(predictor, Responses(np.zeros(()), size), theta)

    def _log_positive(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> np.ndarray:
        floored, size = _floored(predictor, size)
        return np.log(-np.expm1(-self._hazard(floored, size, theta))) + (predictor - floored)

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return self.counts.log_kernel(predictor, data, theta) - self._log_positive(
            predictor, data.size, theta
        )

    def log_constant(self, data: Responses) -> np.ndarray:
        return np.where(data.value > 0, self.counts.log_constant(data), -np.inf)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        slope, curvature = self.counts.derivatives(predictor, data, theta)
        floored, size = _floored(predictor, data.size)
        hazard = self._hazard(floored, size, theta)
        zero_slope, zero_curvature = self.counts.derivatives(floored, Responses(np.zeros(()), size), theta)
        positive = -np.expm1(-hazard)
        odds = np.exp(-hazard) / positive
        curvature = curvature + odds * zero_curvature - (odds * zero_slope) * (zero_slope / positive)
        return slope + odds * zero_slope, np.maximum(curvature, 0) if self.log_concave else curvature

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        return self.counts.peak(data, theta)

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        predictor, size = _floored(predictor, size)
        mean, variance = self.counts.moments(predictor, size, theta)
        hazard = self._hazard(predictor, size, theta)
        positive = -np.expm1(-hazard)
        return mean / positive, np.maximum(variance / positive - np.exp(-hazard) * (mean / positive) ** 2, 0)

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        predictor, size = _floored(predictor, data.size)
        beyond = self.counts.log_tail(predictor, Responses(np.floor(data.value) + 1, size), theta, upper=True)
        cdf = -np.expm1(np.minimum(beyond - self._log_positive(predictor, size, theta), 0))
        return np.where(data.value < 1, 0.0, cdf)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        """The time of the first event in a period, given that there is one; then the events after it."""
        predictor, size = _floored(np.minimum(predictor, 300), size)
        mean, hazard = size * np.exp(predictor), self._hazard(predictor, size, theta)
        # The hazard up to the first event is exponential, cut at that of the whole period.
        spent = -np.log1p(rng.random(np.shape(hazard)) * np.expm1(-hazard))
        rest = np.maximum(mean - spent, 0)
        if isinstance(self.counts, NegativeBinomial):
            dispersion = theta["family.dispersion"]
            scale = np.maximum(dispersion * mean - np.expm1(dispersion * spent), 0) * np.exp(
                -dispersion * spent
            )
            rest = rng.gamma(1 / dispersion + 1, scale)
        return 1 + rng.poisson(np.minimum(rest, 1e18))
