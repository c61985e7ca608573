"""Gaussian regression, with each group's own log-variance."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..families import Complaints, Gaussian, Responses
from ..hyperparameters import Hyperparameter
from .adapted import AdaptedGroup
from .base import Own


def _sd(log_variance: Any) -> Any:
    return np.exp(log_variance / 2)


class GaussianGroup(AdaptedGroup):
    """Normal errors; ``log_variance`` drops out when the sd is fixed or known."""

    def __init__(self, family: Gaussian) -> None:
        super().__init__(family)
        self.location_unit = ("log_variance", 0.5) if self.names else None
        self.restricts_values = isinstance(self.size_source, str)

    def _unbounded(self, field: str, hyperparameter: Hyperparameter) -> tuple[str, Callable[[Any], Any]]:
        return "log_variance", _sd

    def check(self, data: Responses, complaints: Complaints) -> None:
        # Not the log link's check of the mean, which here is each group's own affair.
        Gaussian(self.size_source).check(data, complaints)

    def starts(self, spread: np.ndarray) -> list[tuple[Any, Own]]:
        if not self.names:
            return [(0.0, [])]
        # Under the log link the rough residuals are relative, so the variance may be far from theirs.
        changes = [0] if self.declared.quadratic else range(-24, 25, 3)
        return [(0.0, [2 * np.log(spread) + change]) for change in changes]
