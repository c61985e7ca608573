"""A penalised smooth of one or two covariates."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from ...errors import InputError
from ..hyperparameters import Hyperparameter, Setting
from ..priors import LogNormal
from ..spline_basis import SplineBasis
from .base import Component, Scales

# The sd of log(sd) in the default prior. A curve with fine detail needs an sd many times its own size, and an
# exponential tail would smooth that detail away.
_LOG_SD = 2.0
# Beside a far outlier the bulk can bend only under a very large sd, and a straight line is a second mode.
_FURTHER_STARTS = 30.0, 1e3, 3e4


@dataclass(frozen=True, repr=False, init=False)
class Spline(Component):
    """A penalised smooth of one or two covariates. It sums to zero over the data, and is linear beyond them.

    It is a straight line with a slope's default prior, plus a departure from that line whose prior is the cubic
    smoothing spline's (Wahba 1978). If the formula has the line, as ``"y ~ z"`` does, the spline leaves it out.

    Parameters
    ----------
    *variables
        The names of one or two covariates. A date is its decimal year.
    period
        Makes it cyclic, in the covariate's units. For two covariates give a pair, such as ``(12, None)``.
    by
        A number that multiplies the curve; or a factor, each of whose classes gets a curve, with one ``sd`` for all.
        Each curve sums to zero, so put this variable in the formula too.
    sd
        The prior's root mean square departure from a straight line over the data, so that a smaller one is
        smoother: a number (fixed), a prior, or nothing for the default prior.
    name
        The prefix of its hyperparameter; by default the variables joined by ``_``.
    """

    covariates: tuple[str, ...]
    period: float | tuple[float | None, ...] | None
    #: What the fit froze. It is None in a declaration.
    basis: SplineBasis | None

    def __init__(
        self,
        *variables: str,
        period: float | tuple[float | None, ...] | None = None,
        by: str | None = None,
        sd: Setting = None,
        name: str = "",
        **fields: Any,
    ) -> None:
        # `dataclasses.replace` and stored fits give every field by keyword.
        settled = {"covariates": variables, "basis": None}
        for unknown in fields.keys() - settled.keys():
            raise TypeError(f"Spline takes period=, by=, sd= and name=, and no argument {unknown!r}.")
        period = tuple(period) if isinstance(period, list) else period
        for key, value in (settled | fields | {"period": period, "by": by, "sd": sd, "name": name}).items():
            object.__setattr__(self, key, value)
        self.__post_init__()

    def __post_init__(self) -> None:
        for variable in self.covariates:
            self._require_text("variable", variable)
        if len(self.covariates) not in (1, 2):
            raise InputError(
                f"Spline takes one or two variables, as in Spline('elevation'), and got {len(self.covariates)}."
            )
        super().__post_init__()
        if len(set(self.variables)) < len(self.variables):
            raise InputError(f"Spline's variables and its by= must all differ, and are {self.variables}.")
        if len(self.periods) != len(self.covariates):
            raise InputError(
                f"Spline needs a period, or None, for each of {self.covariates}, and got {self.period!r}. "
                "With two variables write, for example, period=(12, None)."
            )
        for period in (period for period in self.periods if period is not None):
            if isinstance(period, bool) or not (isinstance(period, Real) and 0 < period < math.inf):
                raise InputError(f"Spline's period must be a positive number, not {period!r}.")

    def __repr__(self) -> str:
        arguments = {"period": self.period, "by": self.by, "sd": self.sd, "name": self.name}
        stated = [f"{key}={value!r}" for key, value in arguments.items() if value is not None]
        return f"Spline({', '.join([*map(repr, self.covariates), *stated])})"

    @property
    def periods(self) -> tuple[float | None, ...]:
        """One for each covariate."""
        if self.period is None:
            return (None,) * len(self.covariates)
        return self.period if isinstance(self.period, tuple) else (self.period,)

    @property
    def default_name(self) -> str:
        return "_".join(self.covariates)

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.covariates, *super().variables)

    def hyperparameters(self, scales: Scales) -> list[Hyperparameter]:
        is_by_factor = self.basis is not None and self.basis.levels is not None
        typical = scales.typical_effect(None if is_by_factor else self.by)
        setting = LogNormal(math.log(typical), _LOG_SD) if self.sd is None else self.sd
        is_uneven = self.basis is not None and self.basis.has_far_values
        others = tuple(typical * factor for factor in _FURTHER_STARTS if is_uneven)
        return [Hyperparameter(f"{self.name}.sd", setting, typical, other_guesses=others)]
