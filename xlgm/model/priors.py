"""Priors for hyperparameters and coefficients.

A prior is cut to the values that its parameter can take, and renormalised: ``Normal(0, 1)`` on
an ``sd`` is a half-normal. On an ``sd``, ``on="variance"`` or ``on="precision"`` states the prior
on that scale.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, fields
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..errors import InputError, require_choice

__all__ = [
    "Exponential",
    "Flat",
    "Gamma",
    "InverseGamma",
    "LogGamma",
    "LogNormal",
    "MultivariateNormal",
    "Normal",
    "PCRange",
    "PCSd",
    "Prior",
    "Uniform",
]

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True, repr=False)
class Prior:
    """A distribution of one number. Its methods work on the scale that ``on`` names."""

    on: str | None = field(default=None, kw_only=True)

    proper: ClassVar[bool] = True
    #: The arguments that must be positive, and the lower end of the support.
    _positive: ClassVar[tuple[str, ...]] = ()
    _lowest: ClassVar[float] = 0.0

    def __post_init__(self) -> None:
        if self.on is not None:
            require_choice("on", self.on, ("sd", "variance", "precision"))
        for name, value in self._arguments().items():
            where = f"{type(self).__name__}'s {name}"
            if not isinstance(value, Real) or not math.isfinite(value):
                raise InputError(f"{where} must be a finite number, not {value!r}.")
            if name in self._positive and value <= 0:
                raise InputError(f"{where} must be positive, not {value!r}.")
            if name == "probability" and not 0 < float(value) < 1:
                raise InputError(f"{where} must lie strictly between 0 and 1, not {value!r}.")
            object.__setattr__(self, name, float(value))

    def _arguments(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.name != "on"}

    def __repr__(self) -> str:
        arguments = [f"{name}={value:.6g}" for name, value in self._arguments().items()]
        return f"{type(self).__name__}({', '.join(arguments + ([f'on={self.on!r}'] if self.on else []))})"

    @property
    def support(self) -> tuple[float, float]:
        """The interval outside which the density is zero."""
        return self._lowest, math.inf

    def log_density(self, value: Any) -> Any:
        """The log density at values inside the support."""
        raise NotImplementedError

    def cdf(self, value: Any) -> Any:
        """The distribution function at values inside the support."""
        raise NotImplementedError


@dataclass(frozen=True, repr=False)
class Flat(Prior):
    """The improper constant density. With it, ``log_evidence`` holds only up to a constant."""

    proper = False
    _lowest = -math.inf

    def log_density(self, value: Any) -> Any:
        return np.zeros_like(value, dtype=float)


@dataclass(frozen=True, repr=False)
class Uniform(Prior):
    """The constant density between ``low`` and ``high``."""

    low: float
    high: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.low >= self.high:
            raise InputError(f"Uniform needs low < high, not low={self.low} and high={self.high}.")

    @property
    def support(self) -> tuple[float, float]:
        return self.low, self.high

    def log_density(self, value: Any) -> Any:
        return np.zeros_like(value, dtype=float) - math.log(self.high - self.low)

    def cdf(self, value: Any) -> Any:
        return (value - self.low) / (self.high - self.low)


@dataclass(frozen=True, repr=False)
class Normal(Prior):
    """The normal distribution."""

    mean: float
    sd: float
    _positive = ("sd",)
    _lowest = -math.inf

    def log_density(self, value: Any) -> Any:
        return -0.5 * ((value - self.mean) / self.sd) ** 2 - math.log(self.sd) - _HALF_LOG_TWO_PI

    def cdf(self, value: Any) -> Any:
        return special.ndtr((value - self.mean) / self.sd)


@dataclass(frozen=True, repr=False)
class LogNormal(Prior):
    """The distribution whose logarithm is normal with this ``mean`` and ``sd``."""

    mean: float
    sd: float
    _positive = ("sd",)

    def log_density(self, value: Any) -> Any:
        return Normal(self.mean, self.sd).log_density(np.log(value)) - np.log(value)

    def cdf(self, value: Any) -> Any:
        return Normal(self.mean, self.sd).cdf(np.log(value))


@dataclass(frozen=True, repr=False)
class Exponential(Prior):
    """The density ``rate * exp(-rate * value)``."""

    rate: float
    _positive = ("rate",)

    def log_density(self, value: Any) -> Any:
        return math.log(self.rate) - self.rate * value

    def cdf(self, value: Any) -> Any:
        return -np.expm1(-self.rate * value)


@dataclass(frozen=True, repr=False)
class Gamma(Prior):
    """The gamma distribution, with mean ``shape / rate``."""

    shape: float
    rate: float
    _positive = ("shape", "rate")

    def log_density(self, value: Any) -> Any:
        scaled = self.rate * value
        return self.shape * np.log(scaled) - scaled - np.log(value) - math.lgamma(self.shape)

    def cdf(self, value: Any) -> Any:
        return special.gammainc(self.shape, self.rate * value)


@dataclass(frozen=True, repr=False)
class LogGamma(Prior):
    """The distribution of the logarithm of a ``Gamma(shape, rate)`` value, for a log rate or ``log_df``."""

    shape: float
    rate: float
    _positive = ("shape", "rate")
    _lowest = -math.inf

    def log_density(self, value: Any) -> Any:
        scaled = value + math.log(self.rate)
        return self.shape * scaled - np.exp(scaled) - math.lgamma(self.shape)

    def cdf(self, value: Any) -> Any:
        return special.gammainc(self.shape, self.rate * np.exp(value))


@dataclass(frozen=True, repr=False)
class InverseGamma(Prior):
    """The distribution of ``1 / value`` for a ``Gamma(shape, rate=scale)`` value."""

    shape: float
    scale: float
    _positive = ("shape", "scale")

    def log_density(self, value: Any) -> Any:
        scaled = self.scale / value
        return self.shape * np.log(scaled) - scaled - np.log(value) - math.lgamma(self.shape)

    def cdf(self, value: Any) -> Any:
        return special.gammaincc(self.shape, self.scale / value)


@dataclass(frozen=True, repr=False)
class PCSd(Prior):
    """The penalised-complexity prior of an sd (Simpson et al. 2017): P(sd > upper) = probability."""

    upper: float
    probability: float
    _positive = ("upper",)

    def log_density(self, value: Any) -> Any:
        rate = -math.log(self.probability) / self.upper
        return math.log(rate) - rate * value

    def cdf(self, value: Any) -> Any:
        return 1 - self.probability ** (value / self.upper)


@dataclass(frozen=True, repr=False)
class PCRange(Prior):
    """The penalised-complexity prior of a range (Fuglstad et al. 2019): P(range < lower) = probability."""

    lower: float
    probability: float
    _positive = ("lower",)

    def log_density(self, value: Any) -> Any:
        scale = -math.log(self.probability) * self.lower
        return math.log(scale) - 2 * np.log(value) - scale / value

    def cdf(self, value: Any) -> Any:
        return self.probability ** (self.lower / value)


@dataclass(frozen=True, repr=False)
class PCRangeMixture(Prior):
    """The default range on clustered sites: `PCRange`, with its ``lower`` log-uniform between two distances.

    It gives all the scales between those the same weight, where a single `PCRange` favours its shortest.
    """

    shortest: float
    longest: float
    probability: float
    _positive = ("shortest", "longest")

    def _rates(self, value: Any) -> tuple[Any, Any]:
        rate = -math.log(self.probability) / value
        return rate * self.shortest, rate * self.longest

    def log_density(self, value: Any) -> Any:
        low, high = self._rates(value)
        return np.log(-np.expm1(low - high) / (value * math.log(self.longest / self.shortest))) - low

    def cdf(self, value: Any) -> Any:
        low, high = self._rates(value)
        return (special.exp1(low) - special.exp1(high)) / math.log(self.longest / self.shortest)


@dataclass(frozen=True, repr=False)
class PCCorrelation(Prior):
    """The default for an autoregression (Sørbye and Rue 2017): √(1 − rho^step) is exponential."""

    step: float
    _positive = ("step",)

    @property
    def support(self) -> tuple[float, float]:
        # A negative rho is allowed only when neighbours are one unit apart: rho^step needs a whole power.
        return -1.0 if self.step == 1 else 0.0, 1.0

    def log_density(self, value: Any) -> Any:
        distance = np.sqrt(1 - value**self.step)
        mass = -math.expm1(-math.sqrt(1 - self.support[0]))
        return np.log(self.step / (2 * distance * mass)) + special.xlogy(self.step - 1, value) - distance

    def cdf(self, value: Any) -> Any:
        distance, farthest = np.sqrt(1 - value**self.step), math.sqrt(1 - self.support[0])
        return (np.exp(-distance) - math.exp(-farthest)) / -math.expm1(-farthest)


@dataclass(frozen=True, eq=False)
class MultivariateNormal:
    """A joint normal prior for all coefficients, in the formula's order.

    ``precision`` may be singular: the prior is then flat along its null space.
    """

    mean: Any
    precision: Any

    def __post_init__(self) -> None:
        mean, precision = np.array(self.mean, float, ndmin=1), np.array(self.precision, float, ndmin=2)
        if mean.ndim != 1 or precision.shape != (mean.size, mean.size):
            raise InputError(
                "MultivariateNormal needs a vector and a square matrix of the same size, "
                f"not shapes {mean.shape} and {precision.shape}."
            )
        if not (np.isfinite(mean).all() and np.isfinite(precision).all()):
            raise InputError("MultivariateNormal's mean and precision must be finite.")
        root = np.sqrt(np.where(np.diag(precision) > 0, np.diag(precision), 1.0))
        scaled = precision / np.outer(root, root)
        if not np.allclose(scaled, scaled.T) or np.linalg.eigvalsh(scaled)[0] < -1e-10:
            raise InputError("MultivariateNormal's precision must be symmetric and positive semidefinite.")
        object.__setattr__(self, "mean", mean)
        object.__setattr__(self, "precision", precision)
