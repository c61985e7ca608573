"""Positive measurements whose errors grow with their mean."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting, default_sd_prior
from .base import Complaints, Family, Responses, own_parameter
from .tails import log_gamma_tail


@dataclass(frozen=True, repr=False, kw_only=True)
class Gamma(Family):
    """A positive value with sd ``cv × mean``; maps give the mean as ``response``.

    Parameters
    ----------
    cv
        The coefficient of variation, 1 / √shape: a number, a prior, or nothing for ``PCSd(3, 0.05)``.
        Reported as ``family.cv``.
    link
        ``"log"``.
    """

    cv: Setting = None
    link: str = "log"

    name = "gamma"
    links = ("log",)

    def __post_init__(self) -> None:
        check_setting("Gamma", "cv", self.cv)
        super().__post_init__()

    def check(self, data: Responses, complaints: Complaints) -> None:
        complaints.refuse(
            data.value <= 0,
            data.value,
            f"Gamma needs positive values, but {complaints.response!r} is not positive",
            "For true zeros use xlgm.Hurdle; make a missing-value code NaN.",
        )

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        return [own_parameter("cv", self.cv, default_sd_prior(1.0), 0.6)]

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        shape, excess = theta["family.cv"] ** -2.0, np.log(data.value) - predictor
        return shape * (excess - np.expm1(excess)) + (shape * (np.log(shape) - 1) - special.gammaln(shape))

    def log_constant(self, data: Responses) -> np.ndarray:
        return -np.log(data.value)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        shape, ratio = theta["family.cv"] ** -2.0, data.value * np.exp(-predictor)
        return shape * (ratio - 1), shape * ratio

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        mean = np.exp(predictor)
        return mean, (theta["family.cv"] * mean) ** 2

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        shape = theta["family.cv"] ** -2.0
        inverse_mean = np.exp(np.minimum(-predictor, 600))
        return special.gammainc(shape, shape * np.maximum(data.value, 0) * inverse_mean)

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        shape = theta["family.cv"] ** -2.0
        with np.errstate(divide="ignore"):
            return log_gamma_tail(shape, np.log(shape * np.maximum(data.value, 0)) - predictor, upper)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        shape = theta["family.cv"] ** -2.0
        return np.maximum(rng.gamma(shape, np.exp(predictor) / shape), np.finfo(float).tiny)
