"""Amounts that are a sum of a random number of parts, and so are often exactly zero."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting
from ..priors import LogNormal, Uniform
from . import compound_poisson
from .base import (
    MISSING_CODE_ADVICE,
    Complaints,
    Family,
    GroupParameter,
    GroupStart,
    Responses,
    Stabiliser,
    own_parameter,
)

_POWERS = (1.0, 2.0)
# The distribution function comes from a table where at least this many values are wanted at one θ.
_FEWEST_TO_TABULATE = 64
# A tail whose Chernoff bound has this logarithm is lost in the rounding of 1.
_NEGLIGIBLE_TAIL = -37.0


def _log_rate(predictor: Any, theta: Theta) -> Any:
    """That of the number of parts."""
    rest = 2 - theta["family.power"]
    return rest * predictor - np.log(theta["family.dispersion"] * rest)


def _log_scale(predictor: Any, theta: Theta) -> Any:
    """That of each part's gamma distribution."""
    excess = theta["family.power"] - 1
    return excess * predictor + np.log(theta["family.dispersion"] * excess)


def _shape(theta: Theta) -> Any:
    return (2 - theta["family.power"]) / (theta["family.power"] - 1)


def _log_amount(value: np.ndarray) -> np.ndarray:
    """Zero where the value is not positive."""
    return np.log(np.where(value > 0, value, 1.0))


def _log_ratio(predictor: np.ndarray, value: np.ndarray, theta: Theta) -> np.ndarray:
    """The log density less its highest value, which is −deviance / (2 × dispersion)."""
    power, log_amount = theta["family.power"], _log_amount(value)
    rate, excess = np.exp(_log_rate(log_amount, theta)), predictor - log_amount
    # Each expm1 keeps the digits that a power near 1 or 2 would cancel.
    upward, downward = np.expm1((2 - power) * excess), _shape(theta) * np.expm1((1 - power) * excess)
    return -rate * np.where(value > 0, upward + downward, np.exp((2 - power) * excess))


def _log_highest(value: np.ndarray, theta: Theta, tabulated: bool = False) -> np.ndarray:
    """The log density where the mean equals the value."""
    log_amount, shapes = _log_amount(value), _shape(theta)
    log_rate = np.clip(_log_rate(log_amount, theta), -600, compound_poisson.MOST_LOG_RATE)
    rows, logs = np.broadcast_to(value > 0, log_rate.shape), np.zeros(log_rate.shape)
    which = np.broadcast_to(np.arange(np.size(shapes)).reshape(np.shape(shapes)), rows.shape)
    with np.errstate(all="ignore"):
        if tabulated:
            logs[rows] = compound_poisson.tabulated_log_density(
                log_rate[rows], np.log(np.ravel(shapes))[which[rows]]
            )
            rows = np.isnan(logs)
        logs[rows] = compound_poisson.log_density_at_mean(
            np.exp(log_rate[rows]), np.ravel(shapes), which[rows]
        )
    return logs - log_amount


def _to_power(logit: Any) -> Any:
    return 1 + special.expit(np.clip(logit, -12, 12))


@dataclass(frozen=True, repr=False, kw_only=True)
class Tweedie(Family):
    """Zero or a positive amount, with variance ``dispersion × mean ** power``; maps give the mean as ``response``.

    It is the sum of a Poisson number of gamma amounts, as a catch is of schools and a month's rain of showers.

    Parameters
    ----------
    dispersion
        In the response's unit to the power 2 − ``power``: a number, a prior, or nothing for a wide log-normal
        prior that follows that unit. Reported as ``family.dispersion``.
    power
        Between 1 (a scaled Poisson) and 2 (a gamma): a number, a prior, or nothing for ``Uniform(1.01, 1.99)``.
        Reported as ``family.power``.
    link
        ``"log"``.
    """

    dispersion: Setting = None
    power: Setting = None
    link: str = "log"

    name = "tweedie"
    links = ("log",)
    atom = 0.0

    def __post_init__(self) -> None:
        check_setting("Tweedie", "dispersion", self.dispersion)
        check_setting("Tweedie", "power", self.power, _POWERS)
        super().__post_init__()

    def check(self, data: Responses, complaints: Complaints) -> None:
        complaints.refuse(
            data.value < 0,
            data.value,
            f"Tweedie needs values of zero or more, but {complaints.response!r} is negative",
            MISSING_CODE_ADVICE,
        )

    def rough_predictor(self, data: Responses) -> np.ndarray:
        return np.log(0.8 * data.value + 0.2 * (data.value.mean() or 1.0))

    def typical_predictor(self, data: Responses) -> tuple[float, float]:
        return math.log(data.value.mean() or 1.0), 1.0

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        # The default stops short of 1, where the density of rounded amounts grows without bound.
        power = own_parameter("power", self.power, Uniform(1.01, 1.99), 1.5, _POWERS)
        is_fixed = isinstance(power.setting, int | float | np.number)
        start = float(power.setting if is_fixed else power.to_value(power.start()))  # type: ignore[arg-type]
        level = self.typical_predictor(data)[0]
        # The variance equals the squared mean at this dispersion. An unknown power moves that in proportion to
        # the level, so the prior widens with it, and no unit favours one power over another.
        centre = (2 - start) * level
        prior = LogNormal(centre, 3.0 if is_fixed else math.hypot(3.0, level))
        relative_variance = float(np.clip(0.5 * np.var(data.value / math.exp(level)), 0.01, 4))
        return [
            own_parameter("dispersion", self.dispersion, prior, relative_variance * math.exp(centre)),
            power,
        ]

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return _log_ratio(predictor, data.value, theta) + _log_highest(data.value, theta)

    def log_unnormalised(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return _log_ratio(predictor, data.value, theta)

    def log_normaliser(self, data: Responses, theta: Theta) -> np.ndarray:
        return _log_highest(data.value, theta)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        power, log_dispersion = theta["family.power"], np.log(theta["family.dispersion"])
        expected = np.exp((2 - power) * predictor - log_dispersion)
        observed = data.value * np.exp(np.minimum((1 - power) * predictor - log_dispersion, 700))
        return observed - expected, (power - 1) * observed + (2 - power) * expected

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        rest, log_amount = 2 - theta["family.power"], _log_amount(data.value)
        width = np.minimum(np.sqrt(theta["family.dispersion"] * np.exp(-rest * log_amount)), 1.5)
        # A zero's likelihood falls away where one part is expected.
        edge = np.log(theta["family.dispersion"] * rest) / rest
        return np.where(data.value > 0, log_amount, edge), np.where(data.value > 0, width, 1 / rest)

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        return np.exp(predictor), theta["family.dispersion"] * np.exp(theta["family.power"] * predictor)

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        with np.errstate(all="ignore"):
            value, log_rate, log_value, shape = self._standardised(predictor, data, theta)
            cdf = np.where(value > 0, np.nan, np.exp(-np.exp(log_rate)) * (value == 0))
            if not np.ndim(_shape(theta)) and (positive := value > 0).sum() >= _FEWEST_TO_TABULATE:
                cdf[positive] = compound_poisson.tabulated_cdf(
                    log_rate[positive], log_value[positive], float(_shape(theta))
                )
            if np.isnan(cdf).any():
                far = np.isnan(cdf) & (_log_ratio(predictor, data.value, theta) < _NEGLIGIBLE_TAIL)
                cdf = np.where(far, _log_amount(value) > predictor, cdf)
                rest = np.isnan(cdf) & np.isfinite(log_rate + log_value)
                cdf[rest] = np.exp(
                    compound_poisson.log_tail(log_rate[rest], log_value[rest], shape[rest], False)
                )
        return cdf

    @staticmethod
    def _standardised(predictor: np.ndarray, data: Responses, theta: Theta) -> Sequence[np.ndarray]:
        """Broadcast: the value, the log rate, the log of the value over the parts' scale, and their shape."""
        log_value = _log_amount(data.value) - _log_scale(predictor, theta)
        return np.broadcast_arrays(data.value, _log_rate(predictor, theta), log_value, _shape(theta))

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        with np.errstate(all="ignore"):
            value, log_rate, log_value, shape = self._standardised(predictor, data, theta)
            logs = np.zeros(value.shape) if upper else np.where(value == 0, -np.exp(log_rate), -np.inf)
            rows = (value > 0) & np.isfinite(log_rate)
            logs[rows] = compound_poisson.log_tail(log_rate[rows], log_value[rows], shape[rows], upper)
        return logs

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        parts = rng.poisson(np.exp(np.minimum(_log_rate(predictor, theta), 41)))
        amounts = rng.gamma(parts * _shape(theta), np.exp(_log_scale(predictor, theta)))
        return np.where(parts > 0, np.maximum(amounts, np.finfo(float).tiny), 0.0)

    def group_parameter(self, field: str, domain: tuple[float, float]) -> GroupParameter:
        if field == "power":
            return GroupParameter("logit_power", _to_power, Stabiliser(0.0, 1.0))
        return GroupParameter("log_dispersion", np.exp)

    def group_starts(self, residual_sd: np.ndarray, names: Sequence[str]) -> list[GroupStart]:
        # The dispersion has a unit, which the relative residuals do not show.
        choices = range(-18, 19, 3) if "log_dispersion" in names else [0]
        return [(0.0, {"log_dispersion": float(choice), "logit_power": 0.0}) for choice in choices]

    def group_log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        # Every trial point of every group has a θ of its own, so the series would take most of the time.
        return _log_ratio(predictor, data.value, theta) + _log_highest(data.value, theta, tabulated=True)
