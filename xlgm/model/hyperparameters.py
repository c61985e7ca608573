"""Hyperparameters, and their map to the unbounded scale on which they are explored."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy import special

from ..caching import cached_property
from ..errors import InputError
from .priors import PCSd, Prior

Setting: TypeAlias = float | Prior | None
"""What a user gives for a hyperparameter: a fixed number, a prior, or nothing for the default."""

Theta: TypeAlias = Mapping[str, float]
"""Every hyperparameter's value by its reported name, fixed ones included."""

POSITIVE = (0.0, math.inf)
REAL = (-math.inf, math.inf)
# The power of an sd that its prior is stated on, by the prior's ``on``.
_POWERS = {None: 1, "sd": 1, "variance": 2, "precision": -2}


def check_setting(owner: str, name: str, setting: Any, domain: tuple[float, float] = POSITIVE) -> None:
    """Refuse what is neither None, a prior, nor a number strictly inside ``domain``."""
    is_number = isinstance(setting, Real) and not isinstance(setting, bool)
    if isinstance(setting, Prior):
        if setting.on is not None and name != "sd":
            raise InputError(f"{owner}'s {name} has a prior with on={setting.on!r}, which is only for an sd.")
        if setting.support[0] >= domain[1] or setting.support[1] <= domain[0]:
            raise InputError(f"{owner}'s {name} lies in {domain}, where {setting!r} has no mass.")
    elif setting is not None and not (is_number and domain[0] < float(setting) < domain[1]):
        raise InputError(
            f"{owner}'s {name} must be a number strictly inside {domain}, a prior from xlgm.priors, "
            f"or left out, not {setting!r}."
        )


def default_sd_prior(typical: float) -> Prior:
    """The default prior of an sd, whose mean is near ``typical``."""
    return PCSd(3 * typical, 0.05)


@dataclass(frozen=True)
class Hyperparameter:
    """One hyperparameter: its reported name, its prior or fixed value, and where a search starts."""

    name: str
    setting: float | Prior
    guess: float
    domain: tuple[float, float] = POSITIVE
    #: Further places to start from, where the posterior may have several modes.
    other_guesses: tuple[float, ...] = ()
    #: For one that has no bounds: the value that is 1 on the unbounded scale, so that a search suits any units.
    unit: float = 1.0

    @property
    def is_sd(self) -> bool:
        """Or a nugget's ratio, which acts like one."""
        return self.name.endswith((".sd", ".ratio"))

    @property
    def prior(self) -> Prior:
        assert isinstance(self.setting, Prior)
        return self.setting

    @cached_property
    def _stated_bounds(self) -> tuple[float, float]:
        return max(self.prior.support[0], self.domain[0]), min(self.prior.support[1], self.domain[1])

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """The values that both the parameter and its prior allow."""
        with np.errstate(divide="ignore"):
            low, high = np.sort(np.array(self._stated_bounds) ** (1 / _POWERS[self.prior.on]))
        return float(low), float(high)

    @cached_property
    def _cut_probabilities(self) -> tuple[float, float]:
        """The prior's mass below the bounds, and within them."""
        (low, high), support = self._stated_bounds, self.prior.support
        if not self.prior.proper:
            return 0.0, 1.0
        below = float(self.prior.cdf(low)) if low > support[0] else 0.0
        within = (float(self.prior.cdf(high)) if high < support[1] else 1.0) - below
        if not within > 0:
            raise InputError(f"{self.name} lies in {self.domain}, where {self.prior!r} has no mass.")
        return below, within

    def log_prior(self, value: Any) -> Any:
        """The log prior density of the reported value, inside its bounds."""
        power = _POWERS[self.prior.on]
        density = self.prior.log_density(value**power) - math.log(self._cut_probabilities[1])
        return density if power == 1 else density + math.log(2) + (power - 1) * np.log(value)

    def prior_cdf(self, value: Any) -> Any:
        """The distribution function of a proper prior, inside the bounds."""
        power, (below, within) = _POWERS[self.prior.on], self._cut_probabilities
        share = (self.prior.cdf(value**power) - below) / within
        return share if power > 0 else 1 - share

    def to_value(self, z: Any) -> Any:
        """From the unbounded scale: a logarithm above one bound, and a probit between two.

        Between two positive bounds the probit is of the logarithm, which keeps ridges such as sd² ∝ range straight.
        """
        low, high = self.bounds
        if math.isinf(high):
            return z * self.unit if math.isinf(low) else low + np.exp(z)
        return low * (high / low) ** special.ndtr(z) if low > 0 else low + (high - low) * special.ndtr(z)

    def to_unbounded(self, value: Any) -> Any:
        """The inverse of `to_value`."""
        low, high = self.bounds
        if math.isinf(high):
            return value / self.unit if math.isinf(low) else np.log(value - low)
        share = np.log(value / low) / math.log(high / low) if low > 0 else (value - low) / (high - low)
        return special.ndtri(share)

    def log_jacobian(self, z: Any) -> Any:
        """The log derivative of `to_value`."""
        low, high = self.bounds
        if math.isinf(high):
            return 0.0 * z + math.log(self.unit) if math.isinf(low) else z
        width = self.to_value(z) * math.log(high / low) if low > 0 else high - low
        return np.log(width / math.sqrt(2 * math.pi)) - 0.5 * z * z

    def log_prior_unbounded(self, z: Any) -> Any:
        return self.log_prior(self.to_value(z)) + self.log_jacobian(z)

    @property
    def prior_median(self) -> float:
        """Roughly, for a proper prior."""
        sizes = np.geomspace(1e-12, 1e12, 2401)
        values = np.r_[-sizes[::-1], sizes].clip(*self.bounds)
        return float(values[np.abs(self.prior_cdf(values) - 0.5).argmin()])

    def start(self) -> float:
        """The guess on the unbounded scale, moved into the bulk of the prior."""
        low, high = self.bounds
        if low < self.guess < high:
            z = float(self.to_unbounded(self.guess))
        else:
            z = math.log(low) if math.isinf(high) and low > 0 else 0.0
        if not self.prior.proper:
            return z
        candidates = z + np.linspace(-40, 40, 801)
        with np.errstate(all="ignore"):
            share = self.prior_cdf(self.to_value(candidates))
        margin = 0.05 if math.isfinite(high) and low > 0 else 1e-3
        first, last = np.searchsorted(np.nan_to_num(share), [margin, 1 - margin])
        return float(np.clip(z, *candidates[np.minimum([first, max(first, last - 1)], 800)]))


class ThetaSpace:
    """A model's hyperparameters. A point ``z`` holds the free ones on their unbounded scales."""

    def __init__(self, hyperparameters: Iterable[Hyperparameter]) -> None:
        self.everything = list(hyperparameters)
        self.free: list[Hyperparameter] = []
        self.fixed: dict[str, float] = {}
        for hyperparameter in self.everything:
            if isinstance(hyperparameter.setting, Prior):
                self.free.append(hyperparameter)
            else:
                self.fixed[hyperparameter.name] = float(hyperparameter.setting)
        self.names = [free.name for free in self.free]
        #: The component or family that each free one belongs to.
        self.owners = [name.rpartition(".")[0] for name in self.names]

    def __len__(self) -> int:
        return len(self.free)

    @property
    def proper(self) -> bool:
        return all(free.prior.proper for free in self.free)

    def start(self) -> np.ndarray:
        return np.array([free.start() for free in self.free])

    def starts(self) -> list[np.ndarray]:
        """`start`, and then the points with each hyperparameter's other guesses in turn."""
        points = [self.start()]
        for turn in range(max((len(free.other_guesses) for free in self.free), default=0)):
            guesses = [(free.guess, *free.other_guesses)[: turn + 2][-1] for free in self.free]
            point = np.array([replace(free, guess=guess).start() for free, guess in zip(self.free, guesses)])
            if not np.allclose(point, points[-1]):
                points.append(point)
        return points

    def values(self, z: np.ndarray) -> np.ndarray:
        """The reported values of points stacked along the first axes."""
        values = np.empty_like(z, dtype=float)
        for index, free in enumerate(self.free):
            values[..., index] = free.to_value(z[..., index])
        return values

    def unbounded(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`. A point on a prior's bound is infinite."""
        points = np.empty_like(values, dtype=float)
        with np.errstate(all="ignore"):
            for index, free in enumerate(self.free):
                points[..., index] = free.to_unbounded(values[..., index])
        return points

    def named(self, values: np.ndarray) -> dict[str, float]:
        """All hyperparameters, given the reported values of the free ones."""
        return self.fixed | dict(zip(self.names, map(float, values)))

    def free_values(self, theta: Theta) -> np.ndarray:
        """The inverse of `named`."""
        return np.array([theta[name] for name in self.names])

    def theta(self, z: np.ndarray) -> dict[str, float]:
        return self.named(self.values(z))

    def log_prior(self, z: np.ndarray) -> float:
        """The log prior density of ``z``."""
        with np.errstate(all="ignore"):
            total = sum(map(Hyperparameter.log_prior_unbounded, self.free, z))
        return float(total) if math.isfinite(total) else -math.inf
