"""Proportions that are measured and not counted, such as cover."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting
from ..links import Link
from ..priors import Gamma
from .base import UNIT, Complaints, Family, Responses, own_parameter
from .tails import log_beta_tail


def precision_of(theta: Theta) -> Any:
    """The sum of the beta distribution's two shapes."""
    return (1 - theta["family.dispersion"]) / theta["family.dispersion"]


def log_shapes(link: Link, predictor: np.ndarray, theta: Theta) -> tuple[Any, Any]:
    """The logarithms of the two shapes, which stay finite where a shape underflows."""
    assert link.logs
    (success, failure), total = link.logs(predictor), np.log(precision_of(theta))
    return success + total, failure + total


def shapes(link: Link, predictor: np.ndarray, theta: Theta) -> tuple[Any, Any]:
    first, second = log_shapes(link, predictor, theta)
    return np.exp(np.maximum(first, -300)), np.exp(np.maximum(second, -300))


def through_link(link: Link, predictor: np.ndarray, first: Any, second: Any) -> tuple[Any, Any]:
    """The slope and curvature in the predictor, from the two derivatives in each log shape.

    Up to a constant, the log shapes are log μ and log(1 − μ), whose slopes the link gives.
    """
    assert link.success and link.failure
    (up, up_curvature), (down, down_curvature) = link.success(predictor), link.failure(predictor)
    curvature = first[0] * up_curvature + second[0] * down_curvature
    return first[0] * up + second[0] * down, curvature - first[1] * up * up - second[1] * down * down


@dataclass(frozen=True, repr=False, kw_only=True)
class Beta(Family):
    """A value strictly between 0 and 1, with variance ``dispersion × μ (1 − μ)``; maps give μ as ``response``.

    Parameters
    ----------
    dispersion
        1 / (1 + precision), between 0 and 1: a number, a prior, or nothing for ``Gamma(0.5, 2)``, a
        half-normal on its root. Reported as ``family.dispersion``.
    link
        ``"logit"``, ``"probit"`` or ``"cloglog"``.
    """

    dispersion: Setting = None
    link: str = "logit"

    name = "beta"
    links = ("logit", "probit", "cloglog")
    log_concave = False

    def __post_init__(self) -> None:
        check_setting("Beta", "dispersion", self.dispersion, UNIT)
        super().__post_init__()

    def check(self, data: Responses, complaints: Complaints) -> None:
        complaints.refuse(
            (data.value <= 0) | (data.value >= 1),
            data.value,
            f"Beta needs values strictly between 0 and 1, but {complaints.response!r} is outside",
            "Divide percentages by 100. For counted proportions use xlgm.BetaBinomial(trials=); otherwise "
            "move exact zeros and ones inside by half the precision of the measurement.",
        )

    def rough_predictor(self, data: Responses) -> np.ndarray:
        return self.link_function.forward(np.clip(data.value, 1e-6, 1 - 1e-6))

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        mean = data.value.mean()
        guess = float(np.clip(0.5 * data.value.var() / (mean * (1 - mean)), 1e-6, 0.5))
        return [own_parameter("dispersion", self.dispersion, Gamma(0.5, 2), guess, UNIT)]

    def _sides(self, predictor: np.ndarray, data: Responses, theta: Theta) -> Any:
        """Each shape's logarithm, with that of the value or of its complement."""
        logs = np.log(data.value), np.log1p(-data.value)
        return zip(log_shapes(self.link_function, predictor, theta), logs)

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        total = special.gammaln(precision_of(theta))
        for log_shape, log_value in self._sides(predictor, data, theta):
            shape = np.exp(log_shape)
            total = total + shape * log_value + log_shape - special.gammaln(shape + 1)
        return total

    def log_constant(self, data: Responses) -> np.ndarray:
        return -np.log(data.value) - np.log1p(-data.value)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        sides = []
        for log_shape, log_value in self._sides(predictor, data, theta):
            shape = np.exp(log_shape)
            slope = shape * (log_value - special.digamma(shape + 1))
            sides.append((slope + 1, slope - shape**2 * special.zeta(2, shape + 1)))
        return through_link(self.link_function, predictor, *sides)

    def peak(self, data: Responses, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        # A value far nearer to an end than 1 / precision is likeliest under a mean of about that size.
        precision, value = precision_of(theta), np.clip(data.value, 0, 1)
        peak = self.link_function.forward((value * precision + 0.3) / (precision + 0.6))
        curvature = self.derivatives(peak, Responses(self.link_function.inverse(peak), data.size), theta)[1]
        return peak, np.maximum(curvature, 0.5) ** -0.5

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        mean = self.link_function.inverse(predictor)
        return mean, theta["family.dispersion"] * mean * (1 - mean)

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return special.betainc(*shapes(self.link_function, predictor, theta), np.clip(data.value, 0, 1))

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        logs = np.log(data.value), np.log1p(-data.value)
        return log_beta_tail(*shapes(self.link_function, predictor, theta), *logs, upper)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        values = rng.beta(*shapes(self.link_function, predictor, theta))
        return np.clip(values, np.finfo(float).tiny, np.nextafter(1, 0))
