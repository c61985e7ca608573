"""A family together with its data. Frequency weights are applied here, and in no family."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...caching import cached_property
from ..hyperparameters import Hyperparameter, Theta
from .base import Family, Responses

# Default priors see weighted rows repeated, up to this many rows in all, or four times the data's own.
_MOST_REPEATED = 200_000


@dataclass(frozen=True)
class Likelihood:
    """Its methods are those of the ``family``, with each row's terms multiplied by that row's weight."""

    family: Family
    data: Responses

    def __getitem__(self, rows: Any) -> Likelihood:
        return Likelihood(self.family, self.data[rows])

    def _weighted(self, terms: Any) -> Any:
        return terms if self.data.weight is None else self.data.weight * terms

    @cached_property
    def constant(self) -> float:
        terms = self._weighted(self.family.log_constant(self.data))
        return float(np.broadcast_to(terms, self.data.value.shape).sum())

    def log_unnormalised(self, predictor: np.ndarray, theta: Theta) -> np.ndarray:
        """Each row's log likelihood, less its `log_normaliser` and its part of the `constant`."""
        return self._weighted(self.family.log_unnormalised(predictor, self.data, theta))

    def log_normaliser(self, theta: Theta) -> Any:
        """That of each row. The last result is kept, since a search for the mode asks again and again."""
        if type(self.family).log_normaliser is Family.log_normaliser:
            return 0.0
        setting = [value for name, value in theta.items() if self.family.owns(name)]
        kept = vars(self).get("_normaliser")
        if kept is None or kept[0] != setting:
            kept = vars(self)["_normaliser"] = (
                setting,
                self._weighted(self.family.log_normaliser(self.data, theta)),
            )
        return kept[1]

    def log_kernel(self, predictor: np.ndarray, theta: Theta) -> np.ndarray:
        """Each row's log likelihood, less its part of the `constant`."""
        logs, normaliser = self.log_unnormalised(predictor, theta), self.log_normaliser(theta)
        return logs + normaliser if np.ndim(normaliser) or normaliser else logs

    def log_rows(self, predictor: np.ndarray, theta: Theta) -> np.ndarray:
        """Each row's log likelihood."""
        return self._weighted(self.family.log_density(predictor, self.data, theta))

    def log_total(self, predictor: np.ndarray, theta: Theta) -> float:
        """The log likelihood, or minus infinity where it overflows."""
        with np.errstate(all="ignore"):
            total = float(self.log_kernel(predictor, theta).sum()) + self.constant
        return total if math.isfinite(total) else -math.inf

    def curvature(self, predictor: np.ndarray, theta: Theta) -> Any:
        """The negated second derivatives, which unlike the precisions may be negative."""
        with np.errstate(all="ignore"):
            return self._weighted(self.family.derivatives(predictor, self.data, theta)[1])

    def newton_terms(self, predictor: np.ndarray, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        with np.errstate(all="ignore"):
            slope, precision = map(self._weighted, self.family.newton_terms(predictor, self.data, theta))
        return slope, precision if np.shape(precision) == slope.shape else np.full_like(slope, precision)

    def peak(self, theta: Theta) -> tuple[np.ndarray, np.ndarray]:
        peak, width = self.family.peak(self.data, theta)
        return peak, width if self.data.weight is None else width / np.sqrt(np.maximum(self.data.weight, 1))

    # What scales the default priors.

    def shares(self) -> np.ndarray:
        """Each row's share in averages over the rows, up to a factor."""
        return self._weighted(self.family.weights(self.data))

    def typical_predictor(self) -> tuple[float, float]:
        return self.family.typical_predictor(self._repeated())

    def hyperparameters(self) -> list[Hyperparameter]:
        return self.family.hyperparameters(self._repeated())

    def _repeated(self) -> Responses:
        """Each row as often as its weight says, or in that proportion, so that any family's summaries are weighted."""
        if (weight := self.data.weight) is None:
            return self.data
        most = max(_MOST_REPEATED, 4 * len(weight))
        if weight.sum() > most or (weight != np.round(weight)).any():
            weight = np.maximum(np.round(weight * (most / weight.sum())), 1)
        return replace(self.data, weight=None)[np.repeat(np.arange(len(weight)), weight.astype(int))]
