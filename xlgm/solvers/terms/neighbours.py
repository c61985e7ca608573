"""Which earlier sites each site of a Vecchia field is conditioned on."""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree

from ...linalg.dense import distinct_rows
from ...linalg.vecchia import distances_within, max_min_order, nearest_predecessors, select_greedily
from ...model.hyperparameters import Theta
from ..batched import slices
from .field import FieldKernel

# The candidates for each neighbour that is wanted.
_CANDIDATES = 2.4
_BATCH_ELEMENTS = 1 << 17


class FieldMetric:
    """A field's own distances and correlations at one θ. A site is a row of its features, without the weight."""

    def __init__(self, kernel: FieldKernel, theta: Theta) -> None:
        self.kernel, self.theta = kernel, theta
        self.time_scale = 0.0
        if kernel.time:
            self.time_scale = kernel.component.practical_range(theta) / kernel.time.practical_range(theta)

    def in_space(self, sites: np.ndarray) -> np.ndarray:
        return self.kernel.stretched(self.theta, sites[..., : self.kernel.dimensions])

    def coordinates(self, sites: np.ndarray, time_scale: float | None = None) -> np.ndarray:
        """Euclidean coordinates, in which a range in time is as long as one in space unless ``time_scale`` is given."""
        if not self.kernel.time:
            return self.in_space(sites)
        times = (sites[:, -1] - self.kernel.time.knots[0]) * (time_scale or self.time_scale)
        return np.column_stack([self.in_space(sites), times])

    def separating_scale(self, sites: np.ndarray) -> float:
        """A time scale at which successive times are as far apart as the nearest few places at one time."""
        assert self.kernel.time
        knots, places = self.kernel.time.knots, self.in_space(sites)
        places = places[distinct_rows(places)[0]]
        if len(knots) < 2 or len(places) < 2:
            return self.time_scale
        rank = min(len(places), max(2, round(8 * len(places) * len(knots) / len(sites))), 200)
        reach = np.median(KDTree(places).query(places[:: 1 + len(places) // 500], [rank])[0])
        return float(reach / np.median(np.diff(knots)))

    def select(
        self,
        targets: np.ndarray,
        sites: np.ndarray,
        candidates: np.ndarray,
        required: np.ndarray,
        count: int,
        least_gain: float = 0.0,
    ) -> np.ndarray:
        """For each set of ``targets`` (sets, targets, features), the best of its ``candidates`` among the sites."""
        chosen = np.empty((len(targets), count), np.int32)
        widths = (candidates >= 0).sum(axis=1)
        step = max(1, _BATCH_ELEMENTS // (targets.shape[1] + candidates.shape[1]) ** 2)
        for batch in slices(len(targets), step):
            pool = candidates[batch, : max(1, widths[batch].max())]
            correlations = self._correlations(np.hstack([targets[batch], sites[pool]]))
            picks = select_greedily(
                correlations, targets.shape[1], pool >= 0, required[batch, : pool.shape[1]], count, least_gain
            )
            chosen[batch] = np.where(picks >= 0, np.take_along_axis(pool, picks, axis=1), -1)
        return chosen

    def _correlations(self, sets: np.ndarray) -> np.ndarray:
        distances = distances_within(self.in_space(sets))
        correlations = self.kernel.correlations(self.theta, distances, sets, np.s_[..., None], np.s_[:, None])
        if time := self.kernel.time:
            correlations *= time.correlation(self.theta, sets[:, :, None, -1], sets[:, None, :, -1])
        return correlations


def without_repeats(indices: np.ndarray) -> np.ndarray:
    """Each row's distinct indices in descending order, padded with −1 to the longest."""
    indices = np.sort(indices, axis=1)
    indices[:, 1:][indices[:, 1:] == indices[:, :-1]] = -1
    indices = np.sort(indices, axis=1)[:, ::-1]
    return indices[:, : max(1, int((indices >= 0).sum(axis=1).max(initial=0)))]


def order_of(metric: FieldMetric, sites: np.ndarray) -> np.ndarray:
    """The max-min order in space, one time after another, since the field is Markov in time.

    Ties, as on a regular grid, do not depend on the order of the rows.
    """
    by_value = np.lexsort(sites.T)
    ends = np.flatnonzero(np.diff(sites[by_value, -1])) + 1 if metric.kernel.time else np.empty(0, int)
    by_time = np.split(by_value, ends)
    return np.concatenate(
        [rows[max_min_order(metric.in_space(sites[rows]))] if len(rows) > 2 else rows for rows in by_time]
    )


def neighbours_of(metric: FieldMetric, sites: np.ndarray, count: int, start: int = 0) -> np.ndarray:
    """For each ordered site from ``start`` on, the ``count`` nearby predecessors that predict it best."""
    wanted = math.ceil(_CANDIDATES * count)
    candidates = nearest_predecessors(metric.coordinates(sites), wanted, start)
    if metric.kernel.time:
        # However slowly the field changes, only sites of the same time tell of its latest innovation, so some
        # of those are always candidates.
        apart = metric.coordinates(sites, metric.separating_scale(sites))
        candidates = without_repeats(np.hstack([candidates, nearest_predecessors(apart, wanted // 2, start)]))
    return metric.select(sites[start:, None], sites, candidates, np.zeros(candidates.shape, bool), count)
