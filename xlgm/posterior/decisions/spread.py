"""The variance of a function of a normal predictor, and how much of it new data would leave."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...model.links import Link

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_ORDERS = np.arange(1, 25)
_PROJECTION = (
    special.eval_hermitenorm(_ORDERS, _NODES[:, None])
    * (_WEIGHTS / _WEIGHTS.sum())[:, None]
    / np.sqrt(special.factorial(_ORDERS))
)
# Enough for the differences between θ points, which are a small part of a variance.
_FEW_NODES, _FEW_WEIGHTS = np.polynomial.hermite_e.hermegauss(4)


@dataclass(frozen=True)
class OfLink:
    """An inverse link. In each method the predictor has this ``mean`` and ``sd``."""

    link: Link

    def rough_mean(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        if self.link.name == "identity":
            return mean
        if self.link.name == "log":
            return np.exp(mean + sd**2 / 2)
        values = (
            weight * self.link.inverse(mean + sd * node) for node, weight in zip(_FEW_NODES, _FEW_WEIGHTS)
        )
        return np.asarray(sum(values)) / _FEW_WEIGHTS.sum()

    def _terms(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The variance, split among the Hermite polynomials of the predictor's normal score."""
        if self.link.name == "identity":
            return sd[..., None] ** 2
        return (self.link.inverse(mean[..., None] + sd[..., None] * _NODES) @ _PROJECTION) ** 2

    def left(self, mean: np.ndarray, sd: np.ndarray, explained: np.ndarray) -> np.ndarray:
        """The expected variance once normal data explain this share of the predictor's (Mehler's formula)."""
        terms = self._terms(mean, sd)
        return terms.sum(axis=-1) - explained * np.polynomial.polynomial.polyval(
            explained, terms.T, tensor=False
        )

    def slope(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """How much the variance falls, at first, for each unit of the predictor's."""
        return self._terms(mean, sd)[..., 0] / sd**2


@dataclass(frozen=True)
class OfExceeding:
    """Whether the predictor exceeds a threshold. The methods are those of `OfLink`."""

    threshold: float

    def _score(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.clip((mean - self.threshold) / sd, -25, 25)

    def rough_mean(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return special.ndtr(self._score(mean, sd))

    def left(self, mean: np.ndarray, sd: np.ndarray, explained: np.ndarray) -> np.ndarray:
        return 2 * special.owens_t(self._score(mean, sd), np.sqrt((1 - explained) / (1 + explained)))

    def slope(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.exp(-(self._score(mean, sd) ** 2)) / (2 * np.pi * sd**2)


def positive_sd(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.maximum(np.sqrt(np.maximum(variance, 0)), 1e-12 * np.abs(mean) + 1e-100)
