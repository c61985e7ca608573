"""How a field's log sd and log range follow covariates (Paciorek and Schervish 2006)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..approximations import FittedVecchia, Vecchia
from ..hyperparameters import REAL, Hyperparameter, Setting, Theta, check_setting
from ..priors import Normal
from ..variables import Rows

if TYPE_CHECKING:
    from .base import Component
    from .spatial import Matern

# The sd of a slope's default prior, for one sd of its covariate.
_PRIOR_SD = 0.5
# The largest size of a log ratio, so that no trial value of a slope overflows.
_MOST_LOG_RATIO = 30.0


class Variation(NamedTuple):
    """The ``parameter`` of a ``field``, "sd" or "range", is multiplied by exp(slope · (covariate − center))."""

    field: str
    parameter: str
    covariate: str
    slope: Setting
    center: float | None

    @property
    def slope_name(self) -> str:
        return f"{self.field}.{self.parameter}_slope"

    def offsets(self, rows: Rows) -> np.ndarray:
        """The covariate less its centre; NaN where it is not finite."""
        assert self.center is not None
        values = rows.numbers(self.covariate)
        return np.where(np.isfinite(values), values - self.center, np.nan)

    def ratios(self, theta: Theta, offsets: np.ndarray) -> np.ndarray:
        """The local parameter over that at the centre."""
        return np.exp(np.clip(theta[self.slope_name] * offsets, -_MOST_LOG_RATIO, _MOST_LOG_RATIO))

    def hyperparameter(self, rows: Rows) -> Hyperparameter:
        values = rows.numbers(self.covariate)
        spread = float(values.std()) if np.ptp(values) > 1e-12 * np.abs(values).max() else 0.0
        if not spread and not isinstance(self.slope, Real):
            raise InputError(
                f"{self.covariate!r} is the same at all observations, so {self.slope_name} cannot be estimated. "
                f"Leave out {self.parameter}_by, or give {self.parameter}_slope a number."
            )
        unit = 1 / (spread or 1.0)
        setting = Normal(0, _PRIOR_SD * unit) if self.slope is None else self.slope
        return Hyperparameter(self.slope_name, setting, 0.0, REAL, unit=unit)


def _declared(field: Matern) -> list[tuple[str, Any, Setting, float | None]]:
    return [
        ("sd", field.sd_by, field.sd_slope, field.sd_center),
        ("range", field.range_by, field.range_slope, field.range_center),
    ]


def variations_of(field: Matern) -> tuple[Variation, ...]:
    return tuple(Variation(field.name, *declared) for declared in _declared(field) if declared[1] is not None)


def check_variations(field: Matern) -> None:
    kind = type(field).__name__
    for parameter, covariate, slope, center in _declared(field):
        if covariate is None and (slope is not None or center is not None):
            given = f"{parameter}_{'center' if slope is None else 'slope'}"
            raise InputError(f"{kind}'s {given} needs {parameter}_by, the name of a covariate.")
        if covariate is not None and not (isinstance(covariate, str) and covariate):
            raise InputError(f"{kind}'s {parameter}_by must be a name as text, not {covariate!r:.80}.")
        check_setting(kind, f"{parameter}_slope", slope, REAL)
        if center is not None and not (isinstance(center, Real) and np.isfinite(center)):
            raise InputError(f"{kind}'s {parameter}_center must be a finite number, not {center!r}.")
    if field.range_by and not field.is_matern:
        raise InputError(f"range_by needs the Matérn correlation, and {kind} has its own.")
    if field.variations and not isinstance(field.approximation, str | Vecchia | FittedVecchia):
        raise InputError(
            f"{field.name!r} has sd_by or range_by, and {type(field.approximation).__name__} is for stationary "
            "fields. Use xlgm.Vecchia(), 'exact' or 'auto', and give no other field a taper."
        )


def centred(component: Component, rows: Sequence[Rows]) -> Component:
    """With each centre that was not stated set to its covariate's mean over all these rows."""
    centres: dict[str, Any] = {
        f"{variation.parameter}_center": float(
            np.concatenate([part.at_cells.numbers(variation.covariate) for part in rows]).mean()
        )
        for variation in getattr(component, "variations", ())
        if variation.center is None
    }
    return replace(component, **centres) if centres else component
