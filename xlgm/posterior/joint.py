"""The joint posterior of a few Gaussian sums within each row: a mixture over θ for each part."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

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


def theta_of_draws(parts: Iterable[tuple[Sequence[Theta], np.ndarray]]) -> dict[str, Any]:
    """Each hyperparameter's value in each draw. Takes each part's θ points, and the point of each draw."""
    return {
        name: np.array([theta[name] for theta in thetas])[points]
        for thetas, points in parts
        for name in thetas[0]
    }


@dataclass(frozen=True, eq=False)
class Joint:
    """The posterior of the views within each row. The parts are independent."""

    parts: Sequence[PartMoments]
    #: Further predictors that are known exactly, as (predictors, rows).
    known: np.ndarray | None = None

    def __getitem__(self, rows: np.ndarray | slice) -> Joint:
        known = None if self.known is None else self.known[:, rows]
        return Joint([part.at(rows) for part in self.parts], known)

    def marginal(self, source: ViewIndex, shift: Callable[[Theta], Any] | None = None) -> Normals:
        """Of one view, plus any function of θ."""
        part, means = self.parts[source.part], self.parts[source.part].means[:, source.view]
        if shift is not None:
            means = means + np.array([shift(theta) for theta in part.thetas])[:, None]
        variances = np.maximum(part.covariances[:, source.view, source.view], 0)
        normals = Normals(part.weights, means, np.sqrt(variances))
        return normals if part.skewness is None else Skewed.like(normals, part.skewness[:, source.view])

    def _chosen_points(self, sources: Sequence[ViewIndex], size: int) -> dict[int, np.ndarray]:
        """For each part that the sources use, the θ point of each member of their `sample`."""
        used = sorted({source.part for source in sources})
        uniforms = _even_points(len(set(sources)) + len(used), size)[-len(used) :]
        return {
            number: np.searchsorted(np.cumsum(self.parts[number].weights)[:-1], uniform)
            for number, uniform in zip(used, uniforms)
        }

    def sampled_theta(self, sources: Sequence[ViewIndex], size: int = SAMPLE_SIZE) -> Theta:
        """The hyperparameters of each member of that `sample`."""
        chosen = self._chosen_points(sources, size)
        return theta_of_draws([(self.parts[number].thetas, points) for number, points in chosen.items()])

    def sample(self, sources: Sequence[ViewIndex], size: int = SAMPLE_SIZE) -> np.ndarray:
        """A quasi-random sample (sources, rows, size), in which each source has its exact mean and sd."""
        distinct = list(dict.fromkeys(sources))
        chosen_points, drawn = self._chosen_points(distinct, size), {}
        points = _even_points(len(distinct) + len(chosen_points), size)
        for number, chosen in chosen_points.items():
            part, members = self.parts[number], [source for source in distinct if source.part == number]
            views = [source.view for source in members]
            white = special.ndtri(points[[distinct.index(source) for source in members]])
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
