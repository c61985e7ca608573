"""Continuous measurements with heavy-tailed errors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..hyperparameters import Hyperparameter, Setting, Theta, check_setting, default_sd_prior
from ..priors import Gamma
from .base import Derivatives, Family, GroupParameter, GroupStart, Responses, Stabiliser, own_parameter
from .location_scale import LOG_SCALE, chain_rule
from .tails import log_beta_tail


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
    group_check = None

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

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        df, standard = theta["family.df"], (data.value - predictor) / theta["family.scale"]
        with np.errstate(divide="ignore"):
            log_odds = np.log(df) - 2 * np.log(np.abs(standard))
        both = log_beta_tail(df / 2, 0.5, special.log_expit(log_odds), special.log_expit(-log_odds), False)
        return np.where((standard > 0) == upper, both - math.log(2), np.log1p(-np.exp(both) / 2))

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        scale, df = theta["family.scale"], theta["family.df"]
        return predictor + scale * rng.standard_t(df, np.broadcast(predictor, scale, df).shape)

    def group_parameter(self, field: str, domain: tuple[float, float]) -> GroupParameter:
        stabiliser = Stabiliser(math.log(8), 0.8)
        return LOG_SCALE if field == "scale" else GroupParameter("log_df", np.exp, stabiliser)

    def group_too_tied(self, value: np.ndarray, count: np.ndarray) -> np.ndarray:
        # With k of n values equal, the likelihood is unbounded for df < k / (n − k).
        ordered, span = np.sort(value, axis=1), np.maximum(count // 2, 2)[:, None]
        ranks = np.arange(value.shape[1]) + span
        later = np.take_along_axis(ordered, np.minimum(ranks, value.shape[1] - 1), axis=1)
        return ((later == ordered) & (ranks < value.shape[1])).any(axis=1)

    def group_starts(self, residual_sd: np.ndarray, names: Sequence[str]) -> list[GroupStart]:
        guesses = ((0.85 * residual_sd, 8), (0.3 * residual_sd, 2))
        return [(0.0, {"log_scale": np.log(scale), "log_df": math.log(df)}) for scale, df in guesses]

    def group_derivatives(
        self, predictor: np.ndarray, data: Responses, theta: Theta, names: Sequence[str]
    ) -> Derivatives:
        df, inverse_scale = theta["family.df"], 1 / theta["family.scale"]
        standard = (data.value - predictor) * inverse_scale
        return chain_rule(standard, inverse_scale, _partials(standard, df), (self.scale, self.df))


def _partials(standard: np.ndarray, df: Any) -> tuple[Any, ...]:
    """Those that `chain_rule` takes, with log df as the shape."""
    square = standard * standard
    inverse = 1 / (df + square)
    share, weight = square * inverse, (df + 1) * inverse
    constant_first = df / 2 * (special.digamma((df + 1) / 2) - special.digamma(df / 2)) - 0.5
    constant_second = df**2 / 4 * (special.zeta(2, (df + 1) / 2) - special.zeta(2, df / 2)) + 0.5
    df_first = constant_first - df / 2 * np.log1p(square / df) + (df + 1) / 2 * share
    df_second = df_first + constant_second + share * ((df - 1) / 2 - df / 2 * weight)
    mixed = df * standard * (1 - square) * inverse * inverse
    return -weight * standard, weight * (2 * share - 1), df_first, df_second, mixed
