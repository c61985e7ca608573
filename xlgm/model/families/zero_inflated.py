"""Counts of which a share are zero whatever the rate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting
from ..priors import Exponential
from .base import UNIT, Responses, own_parameter
from .negative_binomial import NegativeBinomial
from .poisson import Counts, Poisson


@dataclass(frozen=True, repr=False, kw_only=True)
class ZeroInflatedPoisson(Counts):
    """A Poisson count or an extra zero. Maps give the ``rate``: the mean per unit of exposure, zeros included.

    Parameters
    ----------
    exposure
        The name of the variable that holds the time, area or population at risk, or that number.
    inflation
        The probability of an extra zero: a number, a prior, or nothing for ``Exponential(2)``, which
        shrinks to no inflation. Reported as ``family.inflation``.
    link
        ``"log"``.
    """

    inflation: Setting = None

    name = "zero_inflated_poisson"
    log_concave = False

    def __post_init__(self) -> None:
        check_setting(type(self).__name__, "inflation", self.inflation, UNIT)
        super().__post_init__()

    @property
    def _counts(self) -> Counts:
        return Poisson()

    @staticmethod
    def _count_predictor(predictor: np.ndarray, theta: Theta) -> np.ndarray:
        """The predictor of the counts that are not extra zeros. It is capped so that 0 × ∞ cannot arise."""
        return np.minimum(predictor - np.log1p(-theta["family.inflation"]), 300)

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        guess = 0.05 + 0.5 * float(np.mean(data.value == 0))
        inflation = own_parameter("inflation", self.inflation, Exponential(2), guess, UNIT)
        return [inflation, *self._counts.hyperparameters(data)]

    def _log_parts(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        """The log kernel without the extra zeros' term, and with it."""
        inflation, predictor = theta["family.inflation"], self._count_predictor(predictor, theta)
        counted = np.log1p(-inflation) + self._counts.log_kernel(predictor, data, theta)
        return counted, np.where(data.value == 0, np.logaddexp(np.log(inflation), counted), counted)

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return self._log_parts(predictor, data, theta)[1]

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        slope, curvature = self._counts.derivatives(self._count_predictor(predictor, theta), data, theta)
        share = np.exp(np.subtract(*self._log_parts(predictor, data, theta)))
        return share * slope, share * (curvature - (1 - share) * slope**2)

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        peak, width = self._counts.peak(data, theta)
        return peak + np.log1p(-theta["family.inflation"]), width

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        inflation = theta["family.inflation"]
        mean, variance = self._counts.moments(self._count_predictor(predictor, theta), size, theta)
        return (1 - inflation) * mean, (1 - inflation) * (variance + inflation * mean**2)

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        inflation = theta["family.inflation"]
        counted = self._counts.cdf(self._count_predictor(predictor, theta), data, theta)
        return inflation * (data.value >= 0) + (1 - inflation) * counted

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        inflation = theta["family.inflation"]
        counted = self._counts.log_tail(self._count_predictor(predictor, theta), data, theta, upper)
        zeros = np.where(data.value <= 0 if upper else data.value >= 0, np.log(inflation), -np.inf)
        return np.logaddexp(zeros, np.log1p(-inflation) + counted)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        counts = self._counts.draw(rng, self._count_predictor(predictor, theta), size, theta)
        return counts * (rng.random(np.shape(counts)) >= theta["family.inflation"])


@dataclass(frozen=True, repr=False, kw_only=True)
class ZeroInflatedNegativeBinomial(ZeroInflatedPoisson):
    """A negative binomial count or an extra zero. Maps give the ``rate``, zeros included.

    Parameters
    ----------
    exposure, inflation, link
        As for `ZeroInflatedPoisson`.
    dispersion
        As for `NegativeBinomial`.
    """

    dispersion: Setting = None

    name = "zero_inflated_negative_binomial"

    def __post_init__(self) -> None:
        check_setting(type(self).__name__, "dispersion", self.dispersion)
        super().__post_init__()

    @property
    def _counts(self) -> Counts:
        return NegativeBinomial(dispersion=self.dispersion)
