"""Amounts that are often exactly zero, such as catches, biomass or rainfall."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ...errors import InputError
from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting
from ..links import LINKS
from ..priors import Prior, Uniform
from .base import MISSING_CODE_ADVICE, UNIT, Complaints, Family, Responses, own_parameter
from .gamma import Gamma

_POSITIVES = Gamma()
_PRESENCE = LINKS["cloglog"]


@dataclass(frozen=True, repr=False, kw_only=True)
class Hurdle(Family):
    """Zero, or a gamma amount. Maps give the mean, zeros included, as ``response``.

    One predictor drives both parts, after the Poisson-link delta model of Thorson (2018):
    P(zero) = (1 − presence) ** ((mean / reference) ** slope), and positive amounts have the mean that
    is left, mean / (1 − P(zero)).

    Parameters
    ----------
    presence
        The probability of a positive amount where the mean is ``reference``: a number, a prior, or nothing
        for ``Uniform(0, 1)``. Reported as ``family.presence``.
    slope
        From 0, where zeros are as common everywhere, to 1, where a low mean comes from zeros alone: a
        number, a prior, or nothing for ``Uniform(0, 1)``. Reported as ``family.slope``.
    cv
        That of the positive amounts, as for `Gamma`.
    reference
        A positive number; by default the mean of the data.
    link
        ``"log"``.
    """

    presence: Setting = None
    slope: Setting = None
    cv: Setting = None
    reference: float | None = None
    link: str = "log"

    name = "hurdle"
    links = ("log",)
    log_concave = False
    atom = 0.0

    def __post_init__(self) -> None:
        check_setting("Hurdle", "presence", self.presence, UNIT)
        check_setting("Hurdle", "slope", None if self.slope in UNIT else self.slope, UNIT)
        check_setting("Hurdle", "cv", self.cv)
        if isinstance(self.reference, Prior):
            raise InputError(f"Hurdle's reference is a positive number, not {self.reference!r}.")
        check_setting("Hurdle", "reference", self.reference)
        super().__post_init__()

    def check(self, data: Responses, complaints: Complaints) -> None:
        complaints.refuse(
            data.value < 0, data.value, f"{complaints.response!r} is negative", MISSING_CODE_ADVICE
        )

    def _level(self, data: Responses) -> float:
        return float(data.value.mean()) or self.reference or 1.0

    def rough_predictor(self, data: Responses) -> np.ndarray:
        return np.log(0.8 * data.value + 0.2 * self._level(data))

    def typical_predictor(self, data: Responses) -> tuple[float, float]:
        return float(np.log(self._level(data))), 1.0

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        present = data.value > 0
        if present.all() and not (isinstance(self.slope, Real) and self.reference):
            raise InputError(
                "Hurdle learns how zeros follow the mean from all the data together, so it needs ds.lgm.fit "
                "and a response with some zeros. Without zeros, use xlgm.Gamma. To fit group by group, fix "
                "that tie, as in Hurdle(slope=0, reference=1)."
            )
        return [
            own_parameter("presence", self.presence, Uniform(0, 1), 0.1 + 0.8 * float(present.mean()), UNIT),
            own_parameter("slope", self.slope, Uniform(0, 1), 0.5, UNIT),
            *Gamma(cv=self.cv).hyperparameters(data),
            Hyperparameter("family.reference", self.reference or self._level(data), 1.0),
        ]

    @staticmethod
    def _log_hazard(predictor: np.ndarray, theta: Theta) -> np.ndarray:
        """The complementary log-log of the probability of a positive amount."""
        excess = predictor - np.log(theta["family.reference"])
        return _PRESENCE.forward(np.asarray(theta["family.presence"])) + theta["family.slope"] * excess

    def _logs(self, predictor: np.ndarray, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        """The log probabilities of a positive amount and of a zero."""
        assert _PRESENCE.logs
        return _PRESENCE.logs(self._log_hazard(predictor, theta))

    @staticmethod
    def _amounts(data: Responses) -> Responses:
        return Responses(np.where(data.value > 0, data.value, 1.0), data.size)

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        present, absent = self._logs(predictor, theta)
        amount = _POSITIVES.log_kernel(predictor - present, self._amounts(data), theta)
        return np.where(data.value > 0, present + amount, absent)

    def log_constant(self, data: Responses) -> np.ndarray:
        return _POSITIVES.log_constant(self._amounts(data))

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        assert _PRESENCE.success
        power, (present, absent) = theta["family.slope"], self._logs(predictor, theta)
        # The slope and curvature of log P(positive) in the log hazard.
        log_slope, log_curvature = _PRESENCE.success(self._log_hazard(predictor, theta))
        slope, curvature = _POSITIVES.derivatives(predictor - present, self._amounts(data), theta)
        rest = 1 - power * log_slope
        return (
            np.where(data.value > 0, power * log_slope + slope * rest, power * absent),
            np.where(
                data.value > 0,
                power**2 * log_curvature * (1 - slope) + curvature * rest**2,
                -(power**2) * absent,
            ),
        )

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        peak = amount = np.log(np.where(data.value > 0, data.value, theta["family.reference"]))
        for _ in range(5):
            peak = amount + self._logs(peak, theta)[0]
        return peak, np.where(data.value > 0, np.minimum(theta["family.cv"], 1.5), 1.0)

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        present, absent = self._logs(predictor, theta)
        return np.exp(predictor), np.exp(2 * predictor - present) * (theta["family.cv"] ** 2 + np.exp(absent))

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        present, absent = self._logs(predictor, theta)
        positive = np.exp(present) * _POSITIVES.cdf(predictor - present, data, theta)
        return np.exp(absent) * (data.value >= 0) + positive

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        present, absent = self._logs(predictor, theta)
        zeros = np.where(data.value <= 0 if upper else data.value >= 0, absent, -np.inf)
        return np.logaddexp(zeros, present + _POSITIVES.log_tail(predictor - present, data, theta, upper))

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        present = self._logs(predictor, theta)[0]
        amounts = _POSITIVES.draw(rng, predictor - present, size, theta)
        return np.where(rng.random(np.shape(amounts)) < np.exp(present), amounts, 0.0)
