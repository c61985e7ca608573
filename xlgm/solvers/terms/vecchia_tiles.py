"""The tiles from which a Vecchia field is predicted. All places in one are conditioned on the same sites.

A place's own nearest sites may all lie in one cluster or on one transect, and say too little. A tile's sites
surround it at every scale, and sharing them makes kriging a matrix product.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.spatial import KDTree

from ...linalg.dense import distinct_rows
from ...linalg.vecchia import max_min_order
from .neighbours import FieldMetric, without_repeats
from .spde_axes import Chart

# Multiples of the field's neighbours. A tile is split if _SPLIT sites lie within one side of its centre. It has its
# _REQUIRED nearest sites, chooses others from _CANDIDATES at each scale, and has _MOST at the most.
_SPLIT, _REQUIRED, _CANDIDATES, _MOST = 2.4, 1.6, 3.2, 10
# Candidates of coarser scales lie within this many sides of the centre.
_FARTHEST = 6.0
# With 25 neighbours, the least share of the variance that a further site must explain.
_LEAST_GAIN = 1e-5
_MOST_SPLITS = 40
_FEWEST_IN_A_PERIOD = 16
_QUARTERS = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 4
_PROBES = np.array([(x, y) for x in (-3, -1, 1, 3) for y in (-3, -1, 1, 3)]) / 6.5


class Quadtree:
    """A quadtree over the sites, and under ``over`` one for each period of time.

    Attributes
    ----------
    members
        Each tile's sites in ascending order, after any padding of −1.
    centres
        A site at the middle of each tile.
    """

    def __init__(self, metric: FieldMetric, sites: np.ndarray, chart: Chart, neighbours: int) -> None:
        self._metric, self._chart, self._neighbours = metric, chart, neighbours
        stretch = metric.kernel.component.stretch(metric.theta)
        self._stretch = np.eye(2) if stretch is None else stretch
        periods = _periods(metric, sites)
        self._period_ends = (periods[:-1, 1] + periods[1:, 0]) / 2
        of_sites = self._periods_of(sites)
        self._sites_in = [np.flatnonzero(of_sites == period) for period in range(len(periods))]
        #: For each depth of the tree, its squares' centres and which of them are split.
        self._levels: list[tuple[np.ndarray, np.ndarray]] = []
        squares, self._period = self._split(sites, periods.mean(axis=1))
        self.centres = self._sites_at(squares[:, :2], periods.mean(axis=1)[self._period])
        self.members = np.sort(self._choose(sites, squares, periods))

    def locate(self, sites: np.ndarray) -> np.ndarray:
        """The tile of each finite site."""
        places, tiles = self._places(sites), np.empty(len(sites), int)
        rows, squares, first = np.arange(len(sites)), self._periods_of(sites), 0
        for centres, crowded in self._levels:
            inner = crowded[squares]
            tiles[rows[~inner]] = (first + np.cumsum(~crowded) - 1)[squares[~inner]]
            rows, squares, first = rows[inner], squares[inner], first + int((~crowded).sum())
            squares = 4 * (np.cumsum(crowded) - 1)[squares] + (places[rows] > centres[squares]) @ (2, 1)
        return tiles

    def _periods_of(self, sites: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._period_ends, sites[:, -1])

    def _places(self, sites: np.ndarray) -> np.ndarray:
        """Two coordinates in which the field is isotropic."""
        return self._chart(sites[:, : self._metric.kernel.dimensions]) @ self._stretch

    def _sites_at(self, places: np.ndarray, times: np.ndarray) -> np.ndarray:
        points = self._chart.points(places @ np.linalg.inv(self._stretch))
        return np.column_stack([points, 0 * times, times]) if self._metric.kernel.time else points

    def _split(self, sites: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The leaves as (x, y, side), and the period of each."""
        metric, places = self._metric, self._places(sites)
        side = 3 * np.ptp(places, axis=0).max()
        if self._chart.spherical:
            side = min(side, 2 * math.pi * self._chart.radius * np.linalg.norm(self._stretch, 2))
        centres = np.tile((places.min(axis=0) + places.max(axis=0)) / 2, (len(times), 1))
        periods, rank = np.arange(len(times)), math.ceil(_SPLIT * self._neighbours)
        leaves: list[np.ndarray] = []
        in_space = metric.in_space(sites)
        by_period = [_tree_of_distinct(in_space[members]) for members in self._sites_in]
        by_site, by_place = KDTree(metric.coordinates(sites)), _tree_of_distinct(in_space)
        while len(centres):
            middles, reach = self._sites_at(centres, times[periods]), np.empty(len(centres))
            for period in np.unique(periods):
                in_period = periods == period
                reach[in_period] = _distance_to(by_period[period], metric.in_space(middles[in_period]), rank)
            if metric.kernel.time:
                # Where the field changes slowly, the sites of other times show finer detail.
                of_others = np.maximum(
                    _distance_to(by_site, metric.coordinates(middles), 4 * rank),
                    _distance_to(by_place, metric.in_space(middles), 4 * rank),
                )
                reach = np.minimum(reach, of_others)
            crowded = (reach < side) & (len(leaves) < _MOST_SPLITS)
            self._levels.append((centres, crowded))
            leaves.append(np.column_stack([centres, np.full(len(centres), side), periods])[~crowded])
            centres = (centres[crowded, None] + side * _QUARTERS).reshape(-1, 2)
            periods, side = periods[crowded].repeat(4), side / 2
        table = np.vstack(leaves)
        return table[:, :3], table[:, 3].astype(int)

    def _choose(self, sites: np.ndarray, squares: np.ndarray, periods: np.ndarray) -> np.ndarray:
        """The nearest sites, and of the others those that best predict places all over the tile."""
        metric, count = self._metric, math.ceil(_CANDIDATES * self._neighbours)
        if len(sites) <= count:
            return np.tile(np.arange(len(sites), dtype=np.int32), (len(squares), 1))
        points, centres = metric.coordinates(sites), metric.coordinates(self.centres)
        candidates, size = [_nearest(points, centres, count)], len(sites)
        required = candidates[0][:, : math.ceil(_REQUIRED * self._neighbours)]
        # The first sites of a max-min order are a thinned survey.
        thinned = max_min_order(points) if metric.kernel.time else np.arange(size)
        while (size := size // 2) > count / 2:
            near = thinned[_nearest(points[thinned[:size]], centres, count)]
            offsets = metric.in_space(sites[near]) - metric.in_space(self.centres)[:, None]
            within_reach = np.linalg.norm(offsets, axis=2) < _FARTHEST * squares[:, 2:]
            candidates.append(np.where(within_reach, near, -1))
        places, times = squares[:, None, :2] + squares[:, None, 2:] * _PROBES, np.zeros((len(squares), 1))
        if metric.kernel.time:
            candidates += [self._nearest_in_period(sites, count, shift) for shift in (-1, 1, 0)]
            offsets = np.abs(self._places(sites)[candidates[-1]] - squares[:, None, :2]).max(axis=2)
            required = np.where(offsets < 0.75 * squares[:, 2:], candidates[-1], -1)
            # A tile also serves the times halfway to the periods beside its own.
            halfway = np.r_[periods[0, 0], self._period_ends, periods[-1, 1]]
            times = np.column_stack([periods, halfway[:-1], halfway[1:]])[self._period]
            within = np.tile(times[:, :2], len(_PROBES) // 2)
            beside = times[:, 2:].repeat(len(_PROBES), axis=1)
            places, times = np.tile(places, (3, 1)), np.hstack([within, beside])
        probe_times = np.broadcast_to(times, places.shape[:2]).ravel()
        probes = self._sites_at(places.reshape(-1, 2), probe_times)
        if columns := metric.kernel.covariate_columns:
            # A probe of a non-stationary field takes the covariates of its nearest site.
            covariates = sites[_nearest(points, metric.coordinates(probes), 1), columns]
            probes = np.hstack([probes[:, : columns[0]], covariates, probes[:, columns[0] :]])
        probes = probes.reshape(*places.shape[:2], -1)
        pool = without_repeats(np.hstack(candidates))
        is_required = (pool[:, :, None] == required[:, None]).any(axis=2)
        least_gain = _LEAST_GAIN * (25 / self._neighbours) ** 2
        chosen = metric.select(probes, sites, pool, is_required, _MOST * self._neighbours, least_gain)
        return without_repeats(chosen)

    def _nearest_in_period(self, sites: np.ndarray, count: int, shift: int) -> np.ndarray:
        """For each tile, among the sites of the period ``shift`` after its own."""
        nearest = np.full((len(self.centres), count), -1)
        points, centres = self._metric.in_space(sites), self._metric.in_space(self.centres)
        for period in range(len(self._sites_in)):
            tiles = self._period == period
            if 0 <= period + shift < len(self._sites_in):
                members = self._sites_in[period + shift]
                nearest[tiles, : len(members)] = members[_nearest(points[members], centres[tiles], count)]
        return nearest


def _tree_of_distinct(points: np.ndarray) -> KDTree:
    return KDTree(points[distinct_rows(points)[0]])


def _distance_to(tree: KDTree, points: np.ndarray, rank: int) -> np.ndarray:
    """From each point to its ``rank``-th nearest in the tree; infinite if the tree has too few."""
    return tree.query(points, [rank])[0][:, 0]


def _nearest(points: np.ndarray, centres: np.ndarray, count: int) -> np.ndarray:
    return KDTree(points).query(centres, min(count, len(points)))[1].reshape(len(centres), -1)


def _periods(metric: FieldMetric, sites: np.ndarray) -> np.ndarray:
    """The first and last time of each period: one time, or as many as it takes to hold some sites."""
    if not metric.kernel.time:
        return np.zeros((1, 2))
    times, counts = np.unique(sites[:, -1], return_counts=True)
    coordinates = metric.coordinates(sites)
    sample = coordinates[:: 1 + len(sites) // 500]
    # Times that are closer than neighbouring sites need not be told apart, unless each has many sites.
    width = np.median(KDTree(coordinates).query(sample, [min(8, len(sites))])[0]) / metric.time_scale
    periods, first, sites_so_far = [], 0, 0
    for last, count in enumerate(counts):
        sites_so_far += count
        wide = last + 1 == len(times) or times[last + 1] - times[first] > width
        if wide or (
            sites_so_far >= _FEWEST_IN_A_PERIOD and max(count, counts[last + 1]) >= _FEWEST_IN_A_PERIOD
        ):
            periods.append((times[first], times[last]))
            first, sites_so_far = last + 1, 0
    return np.array(periods)
