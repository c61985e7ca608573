"""Continuous measurements with heavy-tailed errors."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting, default_sd_prior
from ..priors import Gamma
from .base import Family, Responses, own_parameter


@dataclass(frozen=True, repr=False, kw_only=True)
class StudentT(Family):
    """Student t errors around the predictor, which a few outliers do not drag along.

    Parameters
    ----------
    scale
        A number, a prior, or nothing for a default prior scaled to the data. Reported as ``family.scale``.
    df
        The degrees of freedom: a number, a prior, or nothing for ``Gamma(2, 0.1)``. Reported as
        ``family.df``.
    link
        ``"identity"``.
    """

    scale: Setting = None
    df: Setting = None
    link: str = "identity"

    name = "student_t"
    log_concave = False

    def __post_init__(self) -> None:
        check_setting("StudentT", "scale", self.scale)
        check_setting("StudentT", "df", self.df)
        super().__post_init__()

    def typical_predictor(self, data: Responses) -> tuple[float, float]:
        # Quantiles, so that an outlier does not set the scale of every default prior.
        low, middle, high = map(float, np.quantile(data.value, [0.1, 0.5, 0.9]))
        return (middle, (high - low) / 2.56) if high > low else super().typical_predictor(data)

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        spread = self.typical_predictor(data)[1]
        return [
            own_parameter("scale", self.scale, default_sd_prior(spread), 0.4 * spread),
            own_parameter("df", self.df, Gamma(2, 0.1), 8.0),
        ]

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        df = theta["family.df"]
        width = theta["family.scale"] * np.sqrt(df)
        constant = special.betaln(df / 2, 0.5) + np.log(width)
        return -(df + 1) / 2 * np.log1p(((data.value - predictor) / width) ** 2) - constant

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        df, residual = theta["family.df"], data.value - predictor
        square = df * theta["family.scale"] ** 2
        total = square + residual**2
        return (df + 1) * residual / total, (df + 1) * (square - residual**2) / total**2

    def newton_terms(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        slope, curvature = self.derivatives(predictor, data, theta)
        df = theta["family.df"]
        # An outlier's curvature is negative; it keeps a tenth of its reweighted-least-squares weight.
        weight = (df + 1) / (df * theta["family.scale"] ** 2 + (data.value - predictor) ** 2)
        return slope, np.maximum(curvature, 0.1 * weight)

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        df = np.asarray(theta["family.df"], float)
        with np.errstate(divide="ignore"):
            variance = theta["family.scale"] ** 2 * df / np.maximum(df - 2, 0)
        return np.where(df > 1, predictor, math.nan), variance

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        return special.stdtr(theta["family.df"], (data.value - predictor) / theta["family.scale"])

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        scale, df = theta["family.scale"], theta["family.df"]
        return predictor + scale * rng.standard_t(df, np.broadcast(predictor, scale, df).shape)
