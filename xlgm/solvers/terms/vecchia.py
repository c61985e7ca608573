"""A field at its distinct sites, each conditioned on a few earlier ones (Vecchia 1988; Datta et al. 2016)."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ...caching import cached_property
from ...linalg.dense import Cholesky, distinct_rows, multiply_rows
from ...linalg.vecchia import VecchiaPattern
from ...model.approximations import FittedVecchia
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ...parallel import require_memory
from ..interface import Sampler
from .base import Cover, Interpolation, MarkovTerm, Stencil
from .field import FieldKernel
from .neighbours import FieldMetric, neighbours_of, order_of
from .spde_axes import Chart
from .vecchia_tiles import Quadtree

# The share of each variance that is added to it, since sites that nearly coincide would have no conditional
# variance. A range far beyond the survey makes all sites nearly coincide, so the share grows with the range.
_JITTER, _MOST_JITTER = 1e-9, 1e-6
# How many precisions are cached. A gradient varies one hyperparameter at a time, and most do not change them.
_REMEMBERED = 6
_DRAW_ELEMENTS = 1 << 24


class VecchiaTerm(MarkovTerm):
    """Features are the kernel's less the weight; the row's node, or −1; its tile if it has no node; and the weight.

    Rows that the approximation was not fitted to, such as candidates of a design, come last in the order.
    """

    over_space = wide_stencils = True

    def __init__(self, kernel: FieldKernel, rows: Rows) -> None:
        approximation = kernel.component.approximation
        assert isinstance(approximation, FittedVecchia)
        self.name, self.kernel, self._metric = kernel.name, kernel, FieldMetric(kernel, approximation.theta)
        self._chart = Chart(rows, None)
        sites = kernel.features(rows)[:, :-1]
        first, index = distinct_rows(sites)
        self.size, count = len(first), min(approximation.neighbours, max(len(first) - 1, 1))
        require_memory(
            24.0 * self.size * (count + 1) * (count + 2) + 9_000 * self.size * count / 25,
            f"Vecchia's approximation on {self.size:,} sites with {count} neighbours",
            "Use fewer neighbours, or xlgm.SPDE().",
        )
        ordered, graph = np.empty(0, int), np.empty((0, count), np.int32)
        if approximation.order is not None and approximation.graph is not None:
            ordered, graph = approximation.order, approximation.graph
            graph = np.pad(graph, [(0, 0), (0, count - graph.shape[1])], constant_values=-1)
        if len(new := np.delete(first, index[ordered])):
            ordered = np.r_[ordered, new[order_of(self._metric, sites[new])]]
            graph = np.vstack([graph, neighbours_of(self._metric, sites[ordered], count, len(graph))])
        self.frozen_approximation = replace(approximation, order=ordered, graph=graph)
        self.sites, self._pattern = sites[ordered], VecchiaPattern(graph)
        self._width = float(np.linalg.norm(np.ptp(self.sites[:, : kernel.dimensions], axis=0))) or math.inf
        self.entries = self._pattern.rows, self._pattern.columns
        self.description = f"Vecchia on {self.size:,} sites, {count} neighbours"
        self._precisions: dict[tuple[float, ...], tuple[np.ndarray, float]] = {}

    def __getstate__(self) -> dict[str, Any]:
        state = {name: value for name, value in vars(self).items() if name != "_distances"}
        return state | {"_precisions": {}}

    @cached_property
    def tiles(self) -> Quadtree:
        return Quadtree(self._metric, self.sites, self._chart, max(self.frozen_approximation.neighbours, 25))

    def features(self, rows: Rows) -> np.ndarray:
        of_kernel = self.kernel.features(rows)
        sites, tiles = of_kernel[:, :-1], np.full(rows.size, -1)
        first, index = distinct_rows(np.vstack([self.sites, sites]))
        nodes = np.where((matches := first[index[self.size :]]) < self.size, matches, -1)
        if (new := (nodes < 0) & np.isfinite(sites).all(axis=1)).any():
            tiles[new] = self.tiles.locate(sites[new])
        return np.column_stack([sites, nodes, tiles, of_kernel[:, -1]])

    def _pair_distances(self, points: np.ndarray) -> np.ndarray:
        squared = sum((axis.take(self.entries[0]) - axis.take(self.entries[1])) ** 2 for axis in points.T)
        return np.sqrt(squared)

    @cached_property
    def _distances(self) -> np.ndarray:
        return self._pair_distances(self.sites[:, : self.kernel.dimensions])

    def jitter(self, theta: Theta) -> float:
        relative_range = self.kernel.component.practical_range(theta) / self._width
        return min(_JITTER * (1 + relative_range**2), _MOST_JITTER)

    def _unit_precision(self, theta: Theta) -> tuple[np.ndarray, float]:
        """The precision and its log determinant at an sd of one."""
        theta, kernel = {**theta, f"{self.name}.sd": 1.0, f"{self.name}.sd_slope": 0.0}, self.kernel
        key = tuple(value for name, value in theta.items() if name.rpartition(".")[0] == self.name)
        if (cached := self._precisions.get(key)) is not None:
            return cached
        distances = self._distances
        if kernel.component.anisotropy:
            distances = self._pair_distances(FieldMetric(kernel, theta).in_space(self.sites))
        covariances = kernel.correlations(theta, distances, self.sites, *self.entries)
        if kernel.time:
            times = self.sites[:, -1]
            covariances *= kernel.time.between(theta, *map(times.take, self.entries))
        covariances[self.entries[0] == self.entries[1]] *= 1 + self.jitter(theta)
        precision = self._pattern.precision(covariances)
        # Replaced and never changed, as threads share it.
        self._precisions = dict([*self._precisions.items(), (key, precision)][-_REMEMBERED:])
        return precision

    def values(self, theta: Theta) -> np.ndarray:
        values = self._unit_precision(theta)[0] / theta[f"{self.name}.sd"] ** 2
        if (ratios := self.kernel.sd_ratios(theta, self.sites)) is not None:
            values /= ratios.take(self.entries[0]) * ratios.take(self.entries[1])
        return values

    def log_determinant(self, theta: Theta) -> float:
        ratios = self.kernel.sd_ratios(theta, self.sites)
        log_sds = self.size * math.log(theta[f"{self.name}.sd"])
        log_sds += 0.0 if ratios is None else float(np.log(ratios).sum())
        return self._unit_precision(theta)[1] - 2 * log_sds

    def stencil(self, theta: Theta, features: np.ndarray) -> Stencil:
        return self.interpolate(theta, features).stencil

    def residual_variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        return self.interpolate(theta, features).residual_variance

    def interpolate(self, theta: Theta, features: np.ndarray) -> Kriging:
        return Kriging(self, theta, features)

    def residual_sampler(self, theta: Theta, features: np.ndarray, memo: dict) -> Sampler | None:
        """The kriging errors of a draw from the exact prior, so that they are correlated across a gap in the survey."""
        if not len(new := np.flatnonzero(features[:, -3] < 0)):
            return None
        kriging = self.interpolation(theta, features, memo)
        targets = np.delete(features[new], [-3, -2], axis=1)
        used = np.setdiff1d(self.tiles.members[np.unique(features[new, -2]).astype(int)], -1)
        sites = np.column_stack([self.sites[used], np.ones(len(used))])
        prior = self.kernel.prior_sampler(theta, sites, targets, memo)
        everything = np.vstack([sites, targets])
        width = len(distinct_rows(everything[:, self.kernel.point_columns])[0])
        width *= len(np.unique(everything[:, -2])) if self.kernel.time else 1
        step = 2 * max(1, _DRAW_ELEMENTS // (2 * width))

        def draw(rng: np.random.Generator, count: int) -> np.ndarray:
            out = np.zeros((len(features), count))
            for start in range(0, count, step):
                at_sites, at_targets = prior(rng, min(step, count - start))
                at_nodes = np.zeros((self.size, at_sites.shape[1]))
                at_nodes[used] = at_sites
                out[new, start : start + step] = at_targets - kriging(at_nodes)[new]
            return out

        return draw

    def reach(self, theta: Theta, features: np.ndarray) -> Stencil:
        members = self.tiles.members[self.tiles.locate(features[:, :-3])]
        return Stencil(np.maximum(members, 0), 1.0 * (members >= 0))

    def cover(self, corners: bool) -> Cover:
        centres, over = self.tiles.centres, self.kernel.component.over
        times = {over.variable: np.unique(centres[:, -1])} if over else {}
        return Cover(self._chart.coordinates(centres[:, : self.kernel.dimensions]), times)


class Kriging(Interpolation):
    """A row at a fitted site is that node, and any other is kriged from the sites of its tile."""

    def __init__(self, term: VecchiaTerm, theta: Theta, features: np.ndarray) -> None:
        super().__init__(term, theta, features)
        self._kernel, metric, jitter = term.kernel, FieldMetric(term.kernel, theta), term.jitter(theta)
        sites, (self._nodes, tiles) = features[:, :-3], features[:, -3:-1].T.astype(int)
        new = np.flatnonzero(self._nodes < 0)
        new = new[np.argsort(tiles[new], kind="stable")]
        self._variance = np.zeros(len(features))
        self._variance[new] = term.kernel.variance(theta, np.column_stack([sites[new], np.ones(len(new))]))
        #: For each tile in use: its rows, its sites, and the weights between them.
        self._by_tile: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []
        fitted, targets = (
            np.column_stack([metric.in_space(points), points[:, term.kernel.dimensions :]])
            for points in (term.sites, sites)
        )
        for rows in np.split(new, np.flatnonzero(np.diff(tiles[new])) + 1) if len(new) else ():
            members = term.tiles.members[tiles[rows[0]]]
            members = members[members >= 0]
            covariance = self._covariance(np.vstack([fitted[members], targets[rows]]), len(members))
            among, cross = covariance[: len(members)], covariance[len(members) :]
            among.flat[:: len(members) + 1] *= 1 + jitter
            whitening = Cholesky(among).inverse_root
            whitened = multiply_rows(whitening, cross)
            self._variance[rows] -= np.vecdot(whitened, whitened)
            self._by_tile.append((rows, members, whitened @ whitening))

    def _covariance(self, sites: np.ndarray, count: int) -> np.ndarray:
        """Between sites whose points are stretched, and the first ``count`` of them."""
        kernel, theta = self._kernel, self.theta
        points = sites[:, : kernel.dimensions]
        distances = cdist(points, points[:count])
        covariance = kernel.correlations(theta, distances, sites, np.s_[:, None], np.s_[:count])
        if (ratios := kernel.sd_ratios(theta, sites)) is not None:
            covariance *= np.outer(ratios, ratios[:count])
        if kernel.time:
            covariance *= kernel.time.between(theta, sites[:, -1:], sites[:count, -1])
        else:
            covariance *= theta[f"{kernel.name}.sd"] ** 2
        return covariance

    @property
    def stencil(self) -> Stencil:
        # A tile that lies many ranges from every site has no members, and its rows have no weights.
        shape = len(self._nodes), max([1, *(len(members) for _, members, _ in self._by_tile)])
        nodes, weights, scale = np.zeros(shape, np.int32), np.zeros(shape), self.features[:, -1:]
        nodes[:, 0], weights[:, :1] = np.maximum(self._nodes, 0), scale * (self._nodes >= 0)[:, None]
        for rows, members, kriging_weights in self._by_tile:
            nodes[rows, : len(members)] = members
            weights[rows, : len(members)] = kriging_weights * scale[rows]
        return Stencil(nodes, weights)

    @property
    def residual_variance(self) -> np.ndarray:
        return np.maximum(self._variance, 0) * self.features[:, -1] ** 2

    def __call__(self, at_nodes: np.ndarray) -> np.ndarray:
        values = at_nodes[self._nodes]
        for rows, members, kriging_weights in self._by_tile:
            values[rows] = kriging_weights @ at_nodes[members]
        values *= self.features[:, -1:]
        return values
