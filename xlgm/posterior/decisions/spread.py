"""The variance of a function of a normal predictor, and how much of it new data would leave."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import special

from ...model.links import Link

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(32)
_ORDERS = np.arange(1, 25)
_HERMITE = special.eval_hermitenorm(_ORDERS, _NODES[:, None])
# Takes a function's values at the nodes to its coefficients on the orthonormal Hermite polynomials.
_PROJECTION = _HERMITE * (_WEIGHTS / _WEIGHTS.sum())[:, None] / np.sqrt(special.factorial(_ORDERS))
# Enough for the differences between θ points, which are a small part of a variance.
_FEW_NODES, _FEW_WEIGHTS = np.polynomial.hermite_e.hermegauss(4)


@dataclass(frozen=True)
class LinkVariance:
    """The variance of an inverse link. In each method the predictor has this ``mean`` and ``sd``."""

    link: Link

    def rough_mean(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        if self.link.name == "identity":
            return mean
        if self.link.name == "log":
            return np.exp(mean + sd**2 / 2)
        values = [self.link.inverse(mean + sd * node) for node in _FEW_NODES]
        return np.asarray(sum(map(np.multiply, _FEW_WEIGHTS, values))) / _FEW_WEIGHTS.sum()

    def _terms(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The variance, split among the Hermite polynomials of the predictor's normal score."""
        if self.link.name == "identity":
            return sd[..., None] ** 2
        return (self.link.inverse(mean[..., None] + sd[..., None] * _NODES) @ _PROJECTION) ** 2

    def remaining(self, mean: np.ndarray, sd: np.ndarray, explained: np.ndarray) -> np.ndarray:
        """The expected variance once normal data explain this share of the predictor's (Mehler's formula)."""
        terms = self._terms(mean, sd)
        return terms.sum(axis=-1) - explained * polyval(explained, terms.T, tensor=False)

    def slope(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        """The rate at which the variance falls with the predictor's, for the first data."""
        return self._terms(mean, sd)[..., 0] / sd**2


@dataclass(frozen=True)
class ExceedanceVariance:
    """The variance of whether the predictor exceeds a threshold. The methods are those of `LinkVariance`."""

    threshold: float

    def _score(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.clip((mean - self.threshold) / sd, -25, 25)

    def rough_mean(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return special.ndtr(self._score(mean, sd))

    def remaining(self, mean: np.ndarray, sd: np.ndarray, explained: np.ndarray) -> np.ndarray:
        return 2 * special.owens_t(self._score(mean, sd), np.sqrt((1 - explained) / (1 + explained)))

    def slope(self, mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
        return np.exp(-(self._score(mean, sd) ** 2)) / (2 * np.pi * sd**2)


def positive_sd(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return np.maximum(np.sqrt(np.maximum(variance, 0)), 1e-12 * np.abs(mean) + 1e-100)
