"""Effects along a variable, by group, and by observation."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import cast

import numpy as np

from ...errors import InputError
from ..hyperparameters import Hyperparameter, Setting, check_setting
from ..priors import PCCorrelation, Prior
from .base import Component, Scales


@dataclass(frozen=True, repr=False)
class Indexed(Component):
    """An effect that is a function of one variable."""

    variable: str

    # Not arguments, except of the subclasses that declare them again.
    replicate = cast("str | None", None)
    order = 1

    def __post_init__(self) -> None:
        self._require_text("variable", self.variable)
        super().__post_init__()
        self._require_text("replicate", self.replicate, optional=True)

    @property
    def default_name(self) -> str:
        return self.variable

    @property
    def variables(self) -> tuple[str, ...]:
        return (self.variable, *([self.replicate] if self.replicate else []), *super().variables)


@dataclass(frozen=True, repr=False)
class IID(Indexed):
    """An independent effect for each group: a random intercept, or with ``by`` a random slope.

    Parameters
    ----------
    variable
        The name of the variable that holds the groups.
    sd
        A number (fixed), a prior, or nothing for the default prior.
    by
        A covariate that multiplies the effect.
    name
        The prefix of its hyperparameters; by default the variable's name.
    """

    @property
    def group(self) -> str:
        return self.variable


@dataclass(frozen=True, repr=False)
class RandomWalk(Indexed):
    """A random walk along a number or a date; of order 2, a smooth curve. It sums to zero over its knots.

    Parameters
    ----------
    variable
        The name of the variable. Dates count in days.
    order
        1 for independent steps, 2 for independent changes of slope.
    sd
        The sd of a step of one unit: a number, a prior, or nothing for the default prior.
    replicate
        A variable whose groups each get an independent copy.
    period
        Makes a first-order walk cyclic: with 12, December is next to January.
    by, name
        As for `IID`.
    """

    order: int = 1
    _: KW_ONLY
    replicate: str | None = None
    period: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.order not in (1, 2):
            raise InputError(f"RandomWalk's order must be 1 or 2, not {self.order!r}.")
        if self.period is not None and not (isinstance(self.period, Real) and 0 < self.period < math.inf):
            raise InputError(f"RandomWalk's period must be a positive number, not {self.period!r}.")
        if self.period is not None and (self.order == 2 or self.replicate):
            raise InputError("A RandomWalk with a period must be of order 1, and without replicate.")

    @property
    def proper(self) -> bool:
        return self.order == 1

    def typical_step(self, scales: Scales) -> float:
        """The sd of a unit step that gives the whole walk a variance of about one."""
        if self.period is not None:
            return math.sqrt(12 / self.period)
        span = float(np.ptp(scales.rows.numbers(self.variable))) or 1.0
        return math.sqrt(6 / span if self.order == 1 else 420 / span**3)

    def hyperparameters(self, scales: Scales) -> list[Hyperparameter]:
        return [self._sd(scales.typical_effect(self.by) * self.typical_step(scales))]


@dataclass(frozen=True, repr=False)
class AR1(Indexed):
    """A stationary autoregression: effects ``gap`` apart have correlation ``rho ** gap``.

    Parameters
    ----------
    variable
        The name of the variable. Dates count in days, and gaps may be uneven.
    sd
        The marginal sd: a number, a prior, or nothing for the default prior.
    rho
        The correlation at one unit. It can be negative only if all gaps are whole numbers.
    replicate
        A variable whose groups each get an independent copy.
    by, name
        As for `IID`.
    """

    _: KW_ONLY
    rho: Setting = None
    replicate: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_setting("AR1", "rho", self.rho, (-1.0, 1.0))

    @property
    def group(self) -> str | None:
        return self.replicate

    def hyperparameters(self, scales: Scales) -> list[Hyperparameter]:
        return [*super().hyperparameters(scales), self.correlation(self.name, scales)]

    def correlation(self, owner: str, scales: Scales) -> Hyperparameter:
        """``rho``, reported under the name of the component that it belongs to."""
        values = np.unique(scales.rows.numbers(self.variable))
        gaps = np.diff(values) if len(values) > 1 else np.ones(1)
        integer_gaps = bool(np.allclose(gaps, np.round(gaps), rtol=0, atol=1e-9))
        if not integer_gaps and self.rho is not None and not isinstance(self.rho, Prior) and self.rho < 0:
            raise InputError(f"rho={self.rho} is negative, so the gaps in {self.variable!r} must be whole.")
        step = float(np.median(gaps))
        setting = PCCorrelation(step) if self.rho is None else self.rho
        may_be_negative = integer_gaps and bool((np.round(gaps) % 2).any())
        domain = -1.0 if may_be_negative else 0.0, 1.0
        if isinstance(setting, Prior):
            check_setting("AR1", "rho", setting, domain)
        return Hyperparameter(f"{owner}.rho", setting, 0.6 ** (1 / step), domain)


@dataclass(frozen=True, repr=False)
class Nugget(Component):
    """An independent effect for each observation.

    Parameters
    ----------
    sd
        A number (fixed), a prior, or nothing for the default prior.
    ratio
        In place of ``sd``: its variance over that of the model's one field, as a number or a prior.
    by, name
        As for `IID`.
    """

    _: KW_ONLY
    ratio: Setting = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_setting("Nugget", "ratio", self.ratio)
        if self.sd is not None and self.ratio is not None:
            raise InputError("Give Nugget either sd or ratio, not both.")

    @property
    def default_name(self) -> str:
        return "nugget"

    def hyperparameters(self, scales: Scales) -> list[Hyperparameter]:
        if self.ratio is not None:
            return [Hyperparameter(f"{self.name}.ratio", self.ratio, 0.2)]
        sd = self._sd(scales.typical_effect(self.by))
        return [Hyperparameter(sd.name, sd.setting, sd.guess / 2)]
