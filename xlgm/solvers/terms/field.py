"""A stationary field by its exact covariance."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.spatial.distance import cdist

from ...caching import cached_property
from ...geo.domains.grid import Grid
from ...linalg.dense import distinct_rows
from ...model.components import Field
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from .base import KernelTerm, PairSampler
from .chain import ChainTerm

if TYPE_CHECKING:
    from ...linalg.fields import DrawPlan

# The fewest rows for interpolated products. It exceeds a tile of `predict`, so that only draws are interpolated
# and maps cannot depend on their chunks.
_LEAST_TILED_ROWS = 50_000


def local_axes(points: np.ndarray) -> np.ndarray:
    """Unit vectors towards x and y: on a sphere, east and north at the middle of the points."""
    if points.shape[1] == 2:
        return np.eye(2)
    up = points.mean(axis=0)
    up = up / np.linalg.norm(up) if np.linalg.norm(up) > 1e-6 else np.array([1.0, 0, 0])
    east = np.array([-up[1], up[0], 0.0]) if np.hypot(up[0], up[1]) > 1e-9 else np.array([0.0, 1, 0])
    east /= np.linalg.norm(east)
    return np.array([east, np.cross(up, east)])


class _Pairing:
    """What two sets of rows give to a field's covariance, whatever θ is."""

    def __init__(self, left: np.ndarray, right: np.ndarray, in_time: Any, weights: np.ndarray | None) -> None:
        self.left, self.right, self.in_time, self.weights = left, right, in_time, weights

    @cached_property
    def distance(self) -> np.ndarray:
        return cdist(self.left, self.right)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "distance"}


class FieldKernel(KernelTerm):
    """Features are the point, then (0, time) under ``over``, then the weight.

    With ``grid``, the fitted sites move to their cells' centres.
    """

    #: The features between the point and the time, which only a non-stationary field has.
    covariate_columns: tuple[int, ...] = ()

    def __init__(
        self, component: Field, rows: Rows, time: ChainTerm | None, grid: Grid | None = None
    ) -> None:
        self.name, self.component, self.time, self._grid = component.name, component, time, grid
        self.dimensions = rows.points.shape[1]
        #: The features that the correlation in space depends on.
        self.point_columns = tuple(range(self.dimensions))
        distinct = distinct_rows(rows.points)[0] if component.anisotropy else [0]
        self._axes = local_axes(rows.points[distinct])
        self._centre = rows.points[0].copy()
        self._moved, self.has_fast_product = None, grid is not None
        if grid is not None:
            self._moved = np.unique(rows.points[:, 0] + 1j * rows.points[:, 1])

    def features(self, rows: Rows) -> np.ndarray:
        points = rows.points
        if self._grid is not None and self._moved is not None:
            origin, spacing = np.array([self._grid.x[0], self._grid.y[0]]), np.array(self._grid.spacing)
            # On a boundary a site goes east or south, as it does for its covariates.
            nudged = points + 1e-9 * np.abs(spacing) * [1, -1]
            moved = np.isin(points[:, 0] + 1j * points[:, 1], self._moved)
            centres = origin + np.round((nudged - origin) / spacing) * spacing
            points = np.where(moved[:, None], centres, points)
        in_time = [self.time.features(rows)[:, :2]] if self.time else []
        return np.column_stack([points, *in_time, rows.numbers(self.component.by)])

    def metric(self, theta: Theta) -> np.ndarray | None:
        """The map of points after which the field is isotropic, or None if it already is."""
        stretch = self.component.stretch(theta)
        if stretch is None:
            return None
        return np.eye(self.dimensions) + self._axes.T @ (stretch - np.eye(2)) @ self._axes

    def stretched(self, theta: Theta, points: np.ndarray) -> np.ndarray:
        metric = self.metric(theta)
        return points if metric is None else (points - self._centre) @ metric

    def correlation(self, theta: Theta) -> Callable[[np.ndarray], np.ndarray]:
        return partial(self.component.correlation, length=self.component.length(theta))

    def correlations(
        self, theta: Theta, distance: np.ndarray, sites: np.ndarray, first: Any, second: Any
    ) -> np.ndarray:
        """In space, between the ``sites`` at two indices that broadcast to ``distance``."""
        return self.correlation(theta)(distance)

    def sd_ratios(self, theta: Theta, sites: np.ndarray) -> np.ndarray | None:
        """Each site's sd over the field's own, or None if they are the same."""
        return None

    def _times(self, features: np.ndarray) -> np.ndarray:
        return np.column_stack([features[:, self.dimensions : -1], np.ones(len(features))])

    def pair(self, left: np.ndarray, right: np.ndarray) -> _Pairing:
        in_time = self.time.pair(self._times(left), self._times(right)) if self.time else None
        unweighted = (left[:, -1] == 1).all() and (right[:, -1] == 1).all()
        weights = None if unweighted else np.outer(left[:, -1], right[:, -1])
        return _Pairing(left[:, : self.dimensions], right[:, : self.dimensions], in_time, weights)

    def in_single_precision(self, pairing: _Pairing) -> _Pairing:
        if not self.component.anisotropy:
            pairing.distance = pairing.distance.astype(np.float32)
        return pairing

    def covariance(self, theta: Theta, pairing: _Pairing) -> np.ndarray:
        return self._scaled(theta, pairing, self.correlation(theta)(self._distance(theta, pairing)))

    def _distance(self, theta: Theta, pairing: _Pairing) -> np.ndarray:
        if self.component.anisotropy:
            return cdist(self.stretched(theta, pairing.left), self.stretched(theta, pairing.right))
        return pairing.distance

    def _scaled(self, theta: Theta, pairing: _Pairing, out: np.ndarray) -> np.ndarray:
        """From correlations in space to covariances, in place."""
        out *= self.time.covariance(theta, pairing.in_time) if self.time else theta[f"{self.name}.sd"] ** 2
        if pairing.weights is not None:
            out *= pairing.weights
        return out

    def variance(self, theta: Theta, features: np.ndarray) -> np.ndarray:
        if self.time:
            return self.time.variance(theta, self._times(features)) * features[:, -1] ** 2
        return theta[f"{self.name}.sd"] ** 2 * features[:, -1] ** 2

    def fast_product(
        self, theta: Theta, targets: np.ndarray, sites: np.ndarray, columns: int
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        if self.time:
            return None
        if self._grid is None:
            return self._product_by_tiles(theta, targets, sites)
        return self._product_by_fft(theta, targets, sites, columns, np.array(self._grid.spacing))

    def _product_by_fft(
        self, theta: Theta, targets: np.ndarray, sites: np.ndarray, columns: int, spacing: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        from ...linalg.fields import Lattice, convolution_seconds, convolve

        origin = np.where(spacing > 0, targets[:, :2].min(axis=0), targets[:, :2].max(axis=0))
        steps = [((rows[:, :2] - origin) / spacing)[:, ::-1] for rows in (targets, sites)]
        cells, nodes = (np.round(offsets).astype(int) for offsets in steps)
        if max(np.abs(steps[0] - cells).max(), np.abs(steps[1] - nodes).max()) > 1e-6:
            return None
        metric, (height, width) = self.metric(theta), cells.max(axis=0) + 1
        axes = np.array([[0, spacing[1]], [spacing[0], 0]]) @ (np.eye(2) if metric is None else metric)
        lattice = Lattice(np.zeros(2), axes, (int(height), int(width)))
        direct_seconds = len(targets) * len(sites) * (3e-9 + 3e-11 * columns)
        if convolution_seconds(lattice, nodes, columns) > direct_seconds:
            return None
        scale = theta[f"{self.name}.sd"] ** 2 * targets[:, -1:]

        def product(weights: np.ndarray) -> np.ndarray:
            everywhere = convolve(self.correlation(theta), lattice, nodes, weights * sites[:, -1:])
            return scale * everywhere[cells[:, 0] * width + cells[:, 1]]

        return product

    def _product_by_tiles(
        self, theta: Theta, targets: np.ndarray, sites: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray] | None:
        if len(targets) < _LEAST_TILED_ROWS or self.dimensions != 2 or not self.component.is_matern:
            return None
        from ...linalg.fields import Lattice, smooth_sums

        places, index = _as_places(targets[:, :2])
        if not isinstance(places, Lattice):
            return None
        metric = self.metric(theta)
        steps = places.steps if metric is None else places.steps @ metric
        lattice = Lattice(self.stretched(theta, places.origin), steps, places.shape)
        points = self.stretched(theta, sites[:, :2])

        def product(weights: np.ndarray) -> np.ndarray:
            weights = weights * sites[:, -1:] * theta[f"{self.name}.sd"] ** 2
            sums = smooth_sums(self.correlation(theta), lattice, points, weights)[index]
            sums *= targets[:, -1:]
            return sums

        return product

    def _draw_plan(
        self, theta: Theta, sites: np.ndarray, targets: np.ndarray, memo: dict
    ) -> tuple[DrawPlan, tuple[np.ndarray, np.ndarray]]:
        """Draws in space at an sd of one, and the position in them of each site and each target."""
        from ...linalg.fields import DrawGeometry, Lattice

        if self.name not in memo:
            first, site_index = distinct_rows(sites[:, : self.dimensions])
            places, target_index = _as_places(targets[:, : self.dimensions])
            points = sites[first, : self.dimensions]
            memo[self.name] = points, places, (site_index, target_index), DrawGeometry(points, places)
        points, places, indices, geometry = memo[self.name]
        if (metric := self.metric(theta)) is not None:
            if isinstance(places, Lattice):
                places = Lattice(self.stretched(theta, places.origin), places.steps @ metric, places.shape)
            else:
                places = self.stretched(theta, places)
            geometry = DrawGeometry(self.stretched(theta, points), places)
        return geometry.plan(self.correlation(theta)), indices

    def prior_sampler(self, theta: Theta, sites: np.ndarray, targets: np.ndarray, memo: dict) -> PairSampler:
        plan, indices = self._draw_plan(theta, sites, targets, memo)
        root, slots = self._in_time(theta, np.vstack([sites, targets]))
        parts = list(zip(indices, np.split(slots, [len(sites)]), (sites[:, -1:], targets[:, -1:])))

        def draw(rng: np.random.Generator, count: int) -> Any:
            fields = (flat.reshape(len(flat), len(root), count) for flat in plan.draw(rng, count * len(root)))
            return tuple(
                (field * root[0, 0] if len(root) == 1 else root @ field)[place, slot] * weight
                for field, (place, slot, weight) in zip(fields, parts)
            )

        return draw

    def _in_time(self, theta: Theta, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A root of the covariance between the distinct times, and each row's time among them."""
        if not self.time:
            return np.array([[theta[f"{self.name}.sd"]]]), np.zeros(len(features), int)
        first, slots = distinct_rows(self._times(features))
        return self.time.root(theta, features[first, -2]), slots


def _as_places(points: np.ndarray) -> tuple[Any, np.ndarray]:
    """The planar lattice that the points mostly fill, or else the distinct points; and each row's index."""
    from ...linalg.fields import Lattice

    if points.shape[1] == 2 and len(points) > 1:
        (x, dx, columns), (y, dy, rows) = (_even_axis(values) for values in points.T)
        if dx and dy and (rows.max() + 1.0) * (columns.max() + 1.0) <= 8 * len(points):
            shape = int(rows.max()) + 1, int(columns.max()) + 1
            return Lattice(np.array([x, y]), np.array([[0, dy], [dx, 0]]), shape), rows * shape[1] + columns
    first, index = distinct_rows(points)
    return points[first], index


def _even_axis(values: np.ndarray) -> tuple[float, float, np.ndarray]:
    """The origin, the step (0 if there is none) and each value's whole number of steps."""
    distinct = np.unique(values)
    span = distinct[-1] - distinct[0]
    if not span or span > 1e6 * np.diff(distinct).min():
        return distinct[0], 0.0, np.zeros(len(values), int)
    step = span / round(span / np.diff(distinct).min())
    steps = (values - distinct[0]) / step
    rounded = np.round(steps)
    return distinct[0], step if np.abs(steps - rounded).max() < 1e-5 else 0.0, rounded.astype(int)
