"""Positive measurements whose logarithms have normal errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting
from .base import Complaints, Family, GroupParameter, GroupStart, Responses
from .gaussian import Gaussian

_LOGS = Gaussian()


def _logs(data: Responses) -> Responses:
    with np.errstate(divide="ignore"):
        return replace(data, value=np.log(np.maximum(data.value, 0)))


@dataclass(frozen=True, repr=False, kw_only=True)
class LogNormal(Family):
    """A positive value whose logarithm is normal about the predictor η.

    Maps give the mean exp(η + sd² / 2) as ``response``, and the geometric mean exp(η) as ``geometric``.

    Parameters
    ----------
    sd
        That of the logarithm: a number, a prior, or nothing for the default prior. Reported as ``family.sd``.
    link
        ``"log"``.
    """

    sd: Setting = None
    link: str = "log"

    name = "log_normal"
    links = ("log",)
    normal_in_logs = True

    def __post_init__(self) -> None:
        check_setting("LogNormal", "sd", self.sd)
        super().__post_init__()

    @property
    def quadratic(self) -> bool:
        return True

    @property
    def unshifted_quantity(self) -> str:
        return "geometric"

    def predictor_shift(self, theta: Theta) -> Any:
        return theta["family.sd"] ** 2 / 2

    def check(self, data: Responses, complaints: Complaints) -> None:
        complaints.refuse(
            data.value <= 0,
            data.value,
            f"LogNormal needs positive values, but {complaints.response!r} is not positive",
            "For true zeros use xlgm.Tweedie or xlgm.Delta, and for values under a detection limit "
            "xlgm.Censored; make a missing-value code NaN.",
        )

    def typical_predictor(self, data: Responses) -> tuple[float, float]:
        logs = _logs(data).value
        return float(logs.mean()), float(logs.std()) if np.ptp(logs) > 1e-12 else 1.0

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        return Gaussian(self.sd).sd_parameters(self.typical_predictor(data)[1])

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return _LOGS.log_kernel(predictor, _logs(data), theta)

    def log_constant(self, data: Responses) -> np.ndarray:
        return _LOGS.log_constant(data) - np.log(data.value)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        return _LOGS.derivatives(predictor, _logs(data), theta)

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        return _LOGS.peak(_logs(data), theta)

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        mean = np.exp(predictor + self.predictor_shift(theta))
        return mean, mean**2 * np.expm1(theta["family.sd"] ** 2)

    def noise_variance(self, size: np.ndarray, theta: Theta) -> Any:
        return theta["family.sd"] ** 2

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return _LOGS.cdf(predictor, _logs(data), theta)

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        return _LOGS.log_tail(predictor, _logs(data), theta, upper)

    def tail_derivatives(
        self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool
    ) -> tuple[Any, Any]:
        return _LOGS.tail_derivatives(predictor, _logs(data), theta, upper)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        return np.maximum(np.exp(_LOGS.draw(rng, predictor, size, theta)), np.finfo(float).tiny)

    @property
    def group_is_least_squares(self) -> bool:
        return True

    def group_parameter(self, field: str, domain: tuple[float, float]) -> GroupParameter:
        return _LOGS.group_parameter(field, domain)

    def group_rough_predictors(self, value: np.ndarray, size: np.ndarray) -> list[np.ndarray]:
        return [np.log(np.where(value > 0, value, 1.0))]

    def group_starts(self, residual_sd: np.ndarray, names: Sequence[str]) -> list[GroupStart]:
        return _LOGS.group_starts(residual_sd, names)
