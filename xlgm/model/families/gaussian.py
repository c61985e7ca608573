"""Continuous measurements with normal errors."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from scipy import special

from ...errors import InputError
from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting, default_sd_prior
from ..links import LINKS
from .base import Complaints, Family, GroupParameter, GroupStart, Responses

_PROBIT = LINKS["probit"]


@dataclass(frozen=True, repr=False)
class Gaussian(Family):
    """Normal errors around the mean.

    Parameters
    ----------
    sd
        The errors' sd: a number, the name of a variable that holds each observation's known sd,
        a prior, or nothing for the default prior. It is reported as ``family.sd``.
    link
        ``"identity"``, or ``"log"`` for a mean that stays positive.
    """

    sd: Setting | str = None
    _: KW_ONLY
    link: str = "identity"

    name = "gaussian"
    links = ("identity", "log")
    size_field = "sd"

    def __post_init__(self) -> None:
        if not isinstance(self.sd, str):
            check_setting("Gaussian", "sd", self.sd)
        super().__post_init__()

    @property
    def size_source(self) -> str | float:
        return self.sd if isinstance(self.sd, str) else 1.0

    @property
    def quadratic(self) -> bool:
        return self.link == "identity"

    @property
    def log_concave(self) -> bool:
        return self.quadratic

    def check(self, data: Responses, complaints: Complaints) -> None:
        complaints.refuse(data.size <= 0, data.size, f"The known sd {complaints.size!r} is not positive")
        if self.link == "log" and data.value.mean() <= 0:
            raise InputError(f"With link='log' the mean of {complaints.response!r} must be positive.")

    def rough_predictor(self, data: Responses) -> np.ndarray:
        return data.value if self.quadratic else np.log(np.maximum(data.value, 0.2 * data.value.mean()))

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        return self.sd_parameters(Gaussian().typical_predictor(data)[1])

    def sd_parameters(self, spread: float) -> list[Hyperparameter]:
        """The sd, unless it is known, for values of this ``spread``."""
        if isinstance(self.sd, str):
            return []
        setting = default_sd_prior(spread) if self.sd is None else self.sd
        return [Hyperparameter("family.sd", setting, 0.4 * spread)]

    def _sd(self, size: np.ndarray, theta: Theta) -> Any:
        return size if isinstance(self.sd, str) else theta["family.sd"]

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        sd = self._sd(data.size, theta)
        return -0.5 * ((data.value - self.link_function.inverse(predictor)) / sd) ** 2 - np.log(sd)

    def log_constant(self, data: Responses) -> float:
        return -0.5 * math.log(2 * math.pi)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        precision = self._sd(data.size, theta) ** -2.0
        if self.quadratic:
            return (data.value - predictor) * precision, precision
        mean = np.exp(predictor)
        return (data.value - mean) * mean * precision, (2 * mean - data.value) * mean * precision

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        if self.quadratic:
            return super().peak(data, theta)
        # A value less than one sd above zero says only that the mean is below about one sd.
        sd = self._sd(data.size, theta)
        level = np.maximum(data.value, sd)
        return np.log(level), sd / level

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        return self.link_function.inverse(predictor), self._sd(size, theta) ** 2

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return special.ndtr((data.value - self.link_function.inverse(predictor)) / self._sd(data.size, theta))

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        score = (data.value - self.link_function.inverse(predictor)) / self._sd(data.size, theta)
        return special.log_ndtr(-score if upper else score)

    def tail_derivatives(
        self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool
    ) -> tuple[Any, Any]:
        assert _PROBIT.success
        mean, scale = self.link_function.inverse(predictor), self._sd(data.size, theta) * (1 if upper else -1)
        slope, curvature = _PROBIT.success((mean - data.value) / scale)
        if self.quadratic:
            return slope / scale, curvature / scale**2
        return slope * mean / scale, curvature * (mean / scale) ** 2 - slope * mean / scale

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        return rng.normal(self.link_function.inverse(predictor), self._sd(size, theta))

    @property
    def group_is_least_squares(self) -> bool:
        return self.quadratic

    @property
    def group_check(self) -> Callable[[Responses, Complaints], None] | None:
        # The log link's check of the mean is left out, since each group has its own mean.
        return Gaussian(self.sd).check if isinstance(self.sd, str) else None

    def group_parameter(self, field: str, domain: tuple[float, float]) -> GroupParameter:
        return GroupParameter("log_variance", _to_sd, unit_power=0.5)

    def group_starts(self, residual_sd: np.ndarray, names: Sequence[str]) -> list[GroupStart]:
        # Under the log link the rough residuals are relative, so the variance may be far from theirs.
        changes = range(-24, 25, 3) if names and not self.quadratic else [0]
        return [(0.0, {"log_variance": 2 * np.log(residual_sd) + change}) for change in changes]


def _to_sd(log_variance: Any) -> Any:
    return np.exp(log_variance / 2)
