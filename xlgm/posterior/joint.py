"""The joint posterior of a few Gaussian sums within each row: a mixture over θ for each part."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from ..model.hyperparameters import Theta
from ..solvers import batched
from .marginals import Normals
from .skewed import Skewed

SAMPLE_SIZE = 4096


class ViewIndex(NamedTuple):
    """The position of a `View`, which is a sum of terms, among those that one part computes."""

    part: int
    view: int


class PartMoments(NamedTuple):
    """``means`` is (points, views, rows), and ``covariances`` (points, views, views, rows)."""

    weights: np.ndarray
    thetas: Sequence[Theta]
    means: np.ndarray
    covariances: np.ndarray
    #: Shaped as ``means``, for nested marginals.
    skewness: np.ndarray | None = None

    def at(self, rows: np.ndarray | slice) -> PartMoments:
        means, covariances = self.means[..., rows], self.covariances[..., rows]
        skewness = None if self.skewness is None else self.skewness[..., rows]
        return PartMoments(self.weights, self.thetas, means, covariances, skewness)


@lru_cache(maxsize=16)
def _even_points(dimensions: int, size: int) -> np.ndarray:
    """Sobol's points, the same for every row, so that maps are smooth and do not depend on the tiles."""
    from scipy.stats import qmc

    return (np.floor(qmc.Sobol(dimensions, rng=0).random(size) * size).T + 0.5) / size


@dataclass(frozen=True, eq=False)
class Joint:
    """The posterior of the views within each row. The parts are independent."""

    parts: Sequence[PartMoments]
    #: Further predictors that are known exactly, as (predictors, rows).
    known: np.ndarray | None = None

    def __getitem__(self, rows: np.ndarray | slice) -> Joint:
        known = None if self.known is None else self.known[:, rows]
        return Joint([part.at(rows) for part in self.parts], known)

    def marginal(self, source: ViewIndex) -> Normals:
        part = self.parts[source.part]
        variances = np.maximum(part.covariances[:, source.view, source.view], 0)
        normals = Normals(part.weights, part.means[:, source.view], np.sqrt(variances))
        return normals if part.skewness is None else Skewed.like(normals, part.skewness[:, source.view])

    def sample(self, sources: Sequence[ViewIndex], size: int = SAMPLE_SIZE) -> np.ndarray:
        """A quasi-random sample (sources, rows, size), in which each source has its exact mean and sd."""
        distinct = list(dict.fromkeys(sources))
        used = sorted({source.part for source in distinct})
        points, drawn = _even_points(len(distinct) + len(used), size), {}
        for position, number in enumerate(used):
            part, members = self.parts[number], [source for source in distinct if source.part == number]
            views = [source.view for source in members]
            white = special.ndtri(points[[distinct.index(source) for source in members]])
            chosen = np.searchsorted(np.cumsum(part.weights)[:-1], points[len(distinct) + position])
            values = np.empty((len(views), part.means.shape[2], size))
            for point in np.unique(chosen):
                root, columns = batched.root(part.covariances[point][np.ix_(views, views)]), chosen == point
                spread = np.einsum("abn,bs->ans", root, white[:, columns])
                values[:, :, columns] = part.means[point, views, :, None] + spread
            for source, sample in zip(members, values):
                mean, sd = self.marginal(source).moments()
                sample -= sample.mean(axis=1, keepdims=True)
                scale = sd / np.maximum(sample.std(axis=1), 1e-300)
                drawn[source] = mean[:, None] + sample * scale[:, None]
        return np.array([drawn[source] for source in sources])
