"""What the Max step asks of a family."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..families import Complaints, Responses

Own: TypeAlias = Sequence[Any]
"""One array for each of the family's own parameters, on the scale on which they are smoothed."""

Derivatives: TypeAlias = tuple[list[Any], list[list[Any]]]
"""Each observation's gradient in (location, *own), and the lower triangle of its Hessian, by rows."""


@dataclass(frozen=True)
class Stabiliser:
    """The default prior of a parameter that one group says little about.

    It is normal, centred on all groups' pooled value (``guess`` when they say nothing), and as wide as
    their spread, or ``sd`` if that is more. It is divided out again, leaving the data
    at least ``least_share`` of the precision.
    """

    guess: float
    sd: float
    least_share: float


class GroupFamily:
    """The density of an observation, given its location (the linear predictor) and the own parameters.

    All methods broadcast.
    """

    #: What the user declared, for display.
    declared: Any
    #: The family's own parameters, which follow the formula's columns.
    names: tuple[str, ...] = ()
    discrete: bool = False
    #: The variable, or the number, that gives each observation's trials, exposure or known sd.
    size_source: str | float = 1.0
    #: Whether `check` can refuse anything.
    restricts_values: bool = False
    stabilisers: Mapping[str, Stabiliser] = {}
    #: The own parameter whose exponential, to this power, is the unit of the location.
    location_unit: tuple[str, float] | None = None

    def record(self) -> dict[str, Any]:
        """Plain values from which `group_family_from` rebuilds the family."""
        raise NotImplementedError

    def check(self, data: Responses, complaints: Complaints) -> None:
        """Refuse finite values that the family cannot produce."""

    def events(self, value: np.ndarray, size: np.ndarray) -> np.ndarray | None:
        """For counts: how many events (or non-events, if fewer) each row holds. Absent values are zero."""
        return None

    def too_tied(self, value: np.ndarray, count: np.ndarray) -> np.ndarray | bool:
        """Which rows have so many equal values that the scale would collapse on them. Absent ones are NaN."""
        return False

    def rough_locations(self, value: np.ndarray, size: np.ndarray) -> list[np.ndarray]:
        """Candidates for a location that fits each observation about right."""
        return [value]

    def starts(self, spread: np.ndarray) -> list[tuple[Any, Own]]:
        """Candidates for a shift of the location and the own parameters, given the rough residuals' sd."""
        choices = [np.log(spread), 0.0, 3.0, -3.0]
        if len(self.names) > 2:
            return [(0.0, [each] * len(self.names)) for each in choices]
        return [(0.0, own) for own in itertools.product(choices, repeat=len(self.names))]

    def log_kernel(self, value: Any, location: Any, own: Own, size: Any) -> np.ndarray:
        """The log density, up to a term in the data alone."""
        return self.log_density(value, location, own, size)

    def derivatives(self, value: Any, location: Any, own: Own, size: Any) -> Derivatives | None:
        """The derivatives of `log_kernel`, or None to have them taken numerically."""
        return None

    def log_density(self, value: Any, location: Any, own: Own, size: Any) -> np.ndarray:
        raise NotImplementedError

    def cdf(self, value: Any, location: Any, own: Own, size: Any) -> np.ndarray:
        raise NotImplementedError

    def moments(self, location: Any, own: Own, size: Any) -> tuple[Any, Any]:
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, location: Any, own: Own, size: Any) -> np.ndarray:
        raise NotImplementedError
