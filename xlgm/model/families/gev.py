"""Block maxima, such as each year's largest daily rainfall."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ...errors import InputError
from ..hyperparameters import REAL, Hyperparameter, Setting, Theta, check_setting, default_sd_prior
from ..priors import Normal
from .base import Family, Responses, own_parameter

# How near to the edge of the support Newton's method follows the density itself.
_SMALLEST_BASE = 1e-4
_LEAST_GUMBEL = -9.0


def to_gumbel(standard: Any, shape: Any) -> Any:
    """log(1 + shape × standard) / shape: NaN outside the support, and exact as the shape nears zero."""
    shape = np.where(np.abs(shape) < 1e-100, 1e-100, shape)
    return np.log1p(shape * standard) / shape


def from_gumbel(gumbel: Any, shape: Any) -> Any:
    """The inverse of `to_gumbel`."""
    return gumbel * special.exprel(shape * gumbel)


@dataclass(frozen=True)
class ReturnLevel:
    """The level that a block's maximum exceeds with probability ``1 / period``."""

    period: float

    def __call__(self, Intercept: Any, log_scale: Any, shape: Any) -> Any:
        return Intercept + np.exp(log_scale) * from_gumbel(-math.log(-math.log1p(-1 / self.period)), shape)


@dataclass(frozen=True)
class FixedShapeReturnLevel:
    """The same where the shape was fixed, and so is not among the parameters."""

    period: float
    shape: float

    def __call__(self, Intercept: Any, log_scale: Any) -> Any:
        return ReturnLevel(self.period)(Intercept, log_scale, self.shape)


@dataclass(frozen=True, repr=False, kw_only=True)
class GEV(Family):
    """The generalized extreme-value distribution, whose location is the predictor.

    Its distribution function is exp(−(1 + shape × (value − location) / scale)^(−1 / shape)).

    Parameters
    ----------
    scale
        A number, a prior, or nothing for a default prior scaled to the data. Reported as ``family.scale``.
    shape
        Positive for a heavy upper tail (SciPy's ``c`` has the other sign): a number above −1, a prior, or
        nothing for ``Normal(0, 0.3)``. Reported as ``family.shape``.
    link
        ``"identity"``.
    """

    scale: Setting = None
    shape: Setting = None
    link: str = "identity"

    name = "gev"
    log_concave = False

    def __post_init__(self) -> None:
        check_setting("GEV", "scale", self.scale)
        check_setting("GEV", "shape", self.shape, (-1.0, REAL[1]))
        super().__post_init__()

    @staticmethod
    def return_level(period: float, *, shape: float | None = None) -> Callable[..., Any]:
        """The level exceeded once in ``period`` blocks on average, for ``predict(derived=...)``.

        The result is a function of ``Intercept``, ``log_scale`` and ``shape``. With covariates in the
        location, it is the level at the values in ``at``, or else at each group's centre. If the model fixed
        the shape, give that ``shape`` here.

        Examples
        --------
        >>> round(float(GEV.return_level(100)(Intercept=0.0, log_scale=0.0, shape=0.0)), 3)
        4.6
        """
        if not isinstance(period, Real) or not 1 < float(period) < math.inf:
            raise InputError(f"A return period is a number of blocks above 1, such as 100, not {period!r}.")
        return (
            ReturnLevel(float(period))
            if shape is None
            else FixedShapeReturnLevel(float(period), float(shape))
        )

    def hyperparameters(self, data: Responses) -> list[Hyperparameter]:
        spread = self.typical_predictor(data)[1]
        # At shape 0 every value is possible, so a search starts from a finite likelihood.
        return [
            own_parameter("scale", self.scale, default_sd_prior(spread), 0.6 * spread),
            own_parameter("shape", self.shape, Normal(0, 0.3), 0.0, (-1.0, REAL[1])),
        ]

    def log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        scale, shape = theta["family.scale"], theta["family.shape"]
        with np.errstate(all="ignore"):
            standard = (data.value - predictor) * (1 / scale)
            gumbel = to_gumbel(standard, shape)
            density = -(1 + shape) * gumbel - np.exp(-gumbel) - np.log(scale)
            return np.where(shape * standard <= -1, -np.inf, density)

    def derivatives(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        scale, shape = theta["family.scale"], theta["family.shape"]
        standard = (data.value - predictor) / scale
        # At the support's edge and beyond, those of a parabola that carries on from just inside, and leads back.
        near = 1 + shape * standard < _SMALLEST_BASE
        inside = np.where(near, (_SMALLEST_BASE - 1) / np.where(near, shape, 1), standard)
        inside = np.maximum(inside, from_gumbel(_LEAST_GUMBEL, shape))
        base, tail = 1 + shape * inside, np.exp(-to_gumbel(inside, shape))
        bend = (1 + shape) * (tail - shape) / base**2
        return ((1 + shape - tail) / base + bend * (standard - inside)) / scale, bend / scale**2

    def newton_terms(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        slope, curvature = self.derivatives(predictor, data, theta)
        # The curvature is negative far up a heavy tail.
        return slope, np.maximum(
            curvature, 0.05 / (theta["family.scale"] ** 2 + (data.value - predictor) ** 2)
        )

    def moments(self, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> tuple[Any, Any]:
        scale, shape = theta["family.scale"], np.asarray(theta["family.shape"], float)
        small = np.abs(shape) < 1e-4
        with np.errstate(all="ignore"):
            first, second = special.gamma(1 - shape), special.gamma(1 - 2 * shape)
            # Near zero the closed forms cancel, and two terms of their series take over.
            mean = np.where(small, np.euler_gamma + 0.989056 * shape, (first - 1) / shape)
            variance = np.where(small, math.pi**2 / 6 + 4.303077 * shape, (second - first**2) / shape**2)
        mean, variance = np.where(shape < 1, mean, np.inf), np.where(shape < 0.5, variance, np.inf)
        return predictor + scale * mean, scale**2 * variance

    def cdf(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        standard, shape = (data.value - predictor) / theta["family.scale"], theta["family.shape"]
        with np.errstate(all="ignore"):
            inside = np.exp(-np.exp(-to_gumbel(standard, shape)))
            return np.where(shape * standard <= -1, np.less(shape, 0), inside)

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        scale, shape = theta["family.scale"], theta["family.shape"]
        return predictor + scale * from_gumbel(
            rng.gumbel(size=np.broadcast(predictor, scale, shape).shape), shape
        )
