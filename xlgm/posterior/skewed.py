"""Mixtures whose components have a given mean, sd and skewness."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np

from ..caching import cached_property
from .marginals import Normals

# The square of the normal score around which one tail's slope gives way to the other's.
_TURN = 4.0


@cache
def _table() -> tuple[float, float, np.ndarray, np.ndarray]:
    """The hyperbola's mean and variance, and the skewness that each lean gives."""
    scores = np.linspace(-9, 9, 181)
    weights = np.exp(-(scores**2) / 2) / np.exp(-(scores**2) / 2).sum()
    hyperbola, leans = np.sqrt(_TURN + scores**2), np.linspace(-0.98, 0.98, 197)
    mean = float(weights @ hyperbola)
    values = scores + leans[:, None] * (hyperbola - mean)
    skewness = values**3 @ weights / (values**2 @ weights) ** 1.5
    return mean, float(weights @ (hyperbola - mean) ** 2), skewness, leans


@dataclass(frozen=True, eq=False)
class Skewed(Normals):
    """Each component is s + lean × √(4 + s²) of a normal score s, moved and scaled.

    Both tails are normal, with different sds, as are those of a normal prior times a one-sided likelihood.
    """

    leans: np.ndarray

    @classmethod
    def like(cls, normals: Normals, skewness: np.ndarray) -> Skewed:
        return cls(normals.weights, normals.means, normals.sds, np.interp(skewness, *_table()[2:]))

    @cached_property
    def _line(self) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = _table()[:2]
        scale = np.maximum(self.sds, 1e-100) / np.sqrt(1 + variance * self.leans**2)
        return self.means - scale * self.leans * mean, scale

    def value(self, scores: np.ndarray) -> np.ndarray:
        origin, scale = self._line
        bent = scores + self.leans[..., None] * np.sqrt(_TURN + scores**2)
        return origin[..., None] + scale[..., None] * bent

    def score(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (origin, scale), rest = self._line, 1 - self.leans**2
        bent = np.clip((values[..., None, :] - origin) / scale, -1e100, 1e100)
        root = np.sqrt(bent**2 + _TURN * rest)
        return (bent - self.leans * root) / rest, (1 - self.leans * bent / root) / (rest * scale)
