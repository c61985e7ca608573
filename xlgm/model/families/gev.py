"""Block maxima, such as each year's largest daily rainfall."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from scipy import special

from ...errors import InputError
from ..hyperparameters import REAL, Hyperparameter, Setting, Theta, check_setting, default_sd_prior
from ..priors import Normal
from .base import Derivatives, Family, GroupParameter, GroupStart, Responses, Stabiliser, own_parameter
from .location_scale import LOG_SCALE, chain_rule

# Newton's method follows the true density while 1 + shape × standard, and the Gumbel value, exceed these.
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
    models_extremes = True
    group_check = None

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
        if shape is None:
            return ReturnLevel(float(period))
        return FixedShapeReturnLevel(float(period), float(shape))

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
        # At the support's edge and beyond, the log density is continued as a parabola, whose slope points inwards.
        near = 1 + shape * standard < _SMALLEST_BASE
        inside = np.where(near, (_SMALLEST_BASE - 1) / np.where(near, shape, 1), standard)
        inside = np.maximum(inside, from_gumbel(_LEAST_GUMBEL, shape))
        base, tail = 1 + shape * inside, np.exp(-to_gumbel(inside, shape))
        curvature = (1 + shape) * (tail - shape) / base**2
        return ((1 + shape - tail) / base + curvature * (standard - inside)) / scale, curvature / scale**2

    def newton_terms(self, predictor: np.ndarray, data: Responses, theta: Theta) -> tuple[Any, Any]:
        slope, curvature = self.derivatives(predictor, data, theta)
        # The curvature is negative far up a heavy tail.
        least = 0.05 / (theta["family.scale"] ** 2 + (data.value - predictor) ** 2)
        return slope, np.maximum(curvature, least)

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

    def log_tail(self, predictor: np.ndarray, data: Responses, theta: Theta, upper: bool) -> np.ndarray:
        standard, shape = (data.value - predictor) / theta["family.scale"], theta["family.shape"]
        with np.errstate(all="ignore"):
            gumbel = np.where(shape * standard <= -1, standard * np.inf, to_gumbel(standard, shape))
            rate = np.exp(-gumbel)
            return np.where(gumbel > 40, -gumbel, np.log(-np.expm1(-rate))) if upper else -rate

    def draw(self, rng: np.random.Generator, predictor: np.ndarray, size: np.ndarray, theta: Theta) -> Any:
        scale, shape = theta["family.scale"], theta["family.shape"]
        gumbel = rng.gumbel(size=np.broadcast(predictor, scale, shape).shape)
        return predictor + scale * from_gumbel(gumbel, shape)

    def group_parameter(self, field: str, domain: tuple[float, float]) -> GroupParameter:
        stabiliser = Stabiliser(0.1, 0.25, levels_off=False)
        return LOG_SCALE if field == "scale" else GroupParameter("shape", np.positive, stabiliser)

    def group_too_tied(self, value: np.ndarray, count: np.ndarray) -> np.ndarray:
        # With k of n values at the minimum (dry years), the likelihood is unbounded for shape > n / k − 1.
        ties = (value == np.fmin.reduce(value, axis=1, keepdims=True)).sum(axis=1)
        return (ties >= np.maximum(count / 4, 3)) & (self.shape is None)

    def group_starts(self, residual_sd: np.ndarray, names: Sequence[str]) -> list[GroupStart]:
        # The Gumbel with these moments. With a fixed parameter, also wider and shifted ones, so that the support
        # of some start holds every value.
        scale = residual_sd * math.sqrt(6) / math.pi
        starts = [(-np.euler_gamma * scale, width) for width in ([1] if "shape" in names else [1, 2, 8])]
        if len(names) < 2:
            starts += [(sds * residual_sd, 1) for sds in (-4, -2, 2, 4)]
        return [(shift, {"log_scale": np.log(width * scale), "shape": 0.0}) for shift, width in starts]

    def group_log_kernel(self, predictor: np.ndarray, data: Responses, theta: Theta) -> np.ndarray:
        # For a shape below −1 the likelihood is unbounded at the largest value, whatever the data.
        density, impossible = self.log_kernel(predictor, data, theta), theta["family.shape"] <= -1
        return np.where(impossible, -np.inf, density) if np.any(impossible) else density

    def group_derivatives(
        self, predictor: np.ndarray, data: Responses, theta: Theta, names: Sequence[str]
    ) -> Derivatives:
        shape, inverse_scale = np.asarray(theta["family.shape"], float), 1 / theta["family.scale"]
        standard = (data.value - predictor) * inverse_scale
        return chain_rule(standard, inverse_scale, _partials(standard, shape), (self.scale, self.shape))


def _partials(standard: np.ndarray, shape: np.ndarray) -> tuple[Any, ...]:
    """Those that `chain_rule` takes."""
    inverse, gumbel = 1 / (1 + shape * standard), to_gumbel(standard, shape)
    ratio, tail = standard * inverse, np.exp(-gumbel)
    # The Gumbel value's derivatives in the shape. Near shape zero their terms cancel, so a series replaces them.
    first = (ratio - gumbel) * (1 / shape)
    second = (ratio * ratio + 2 * first) * (-1 / shape)
    if (small := np.broadcast_to(np.abs(shape) < 1e-4, (len(standard), 1))[:, 0]).any():
        near = standard[small]
        product = near * np.broadcast_to(shape, (len(standard), 1))[small]
        first[small] = near * near * (product * (2 / 3 - 0.75 * product) - 0.5)
        second[small] = near * near * near * (2 / 3 - 1.5 * product)
    # The log density's slope in the Gumbel value, and minus the derivative of that slope in the shape.
    slope, decline = tail - (1 + shape), tail * first + 1
    return (
        slope * inverse,
        (1 + shape) * (shape - tail) * inverse * inverse,
        slope * first - gumbel,
        slope * second - first * (decline + 1),
        -(decline + slope * ratio) * inverse,
    )
