"""Mixtures whose components have a given mean, sd and skewness."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..caching import cached_property
from .marginals import Normals, normal_weights

# The c of the hyperbola √(c + s²). The transform is nearly linear in the normal score s once s² is well above it.
_OFFSET = 4.0


@cache
def _table() -> tuple[float, float, np.ndarray, np.ndarray]:
    """The hyperbola's mean and variance, and the skewness that each asymmetry gives."""
    scores = np.linspace(-9, 9, 181)
    weights = normal_weights(scores)
    hyperbola, asymmetry = np.sqrt(_OFFSET + scores**2), np.linspace(-0.98, 0.98, 197)
    mean = float(weights @ hyperbola)
    values = scores + asymmetry[:, None] * (hyperbola - mean)
    skewness = values**3 @ weights / (values**2 @ weights) ** 1.5
    return mean, float(weights @ (hyperbola - mean) ** 2), skewness, asymmetry


@dataclass(frozen=True, eq=False)
class Skewed(Normals):
    """Each component is s + asymmetry × √(4 + s²) of a normal score s, moved and scaled.

    Both tails are normal, with different sds, as are those of a normal prior times a one-sided likelihood.
    """

    asymmetry: np.ndarray

    @classmethod
    def like(cls, normals: Normals, skewness: np.ndarray) -> Skewed:
        return cls(normals.weights, normals.means, normals.sds, np.interp(skewness, *_table()[2:]))

    @cached_property
    def _line(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = _table()[:2]
        scale = np.maximum(self.sds, 1e-100) / np.sqrt(1 + variance * self.asymmetry**2)
        return self.means - scale * self.asymmetry * mean, scale

    def value(self, scores: np.ndarray) -> np.ndarray:
        origin, scale = self._line
        standard = scores + self.asymmetry[..., None] * np.sqrt(_OFFSET + scores**2)
        return origin[..., None] + scale[..., None] * standard

    def score(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (origin, scale), rest = self._line, 1 - self.asymmetry**2
        standard = np.clip((values[..., None, :] - origin) / scale, -1e100, 1e100)
        root = np.sqrt(standard**2 + _OFFSET * rest)
        scores = (standard - self.asymmetry * root) / rest
        return scores, (1 - self.asymmetry * standard / root) / (rest * scale)
