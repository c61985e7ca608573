"""The axes of an SPDE lattice: fine over the data, growing outside, and on a sphere closed if need be."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ...caching import cached_property
from ...geo.crs import EARTH_RADIUS_KM, degrees_in_unit, radius_km
from ...geo.domains import Raster
from ...geo.domains.grid import Grid
from ...model.variables import Rows
from .base import Stencil
from .field import local_axes

_MOST_MAP_CELLS = 60


class Padding(NamedTuple):
    """How a lattice goes on past the data, so that its boundary is too far away to matter."""

    #: Fine cells beyond the last site.
    margin: int
    #: The ratio of each further cell's side to that of the one before.
    growth: float
    #: In practical ranges: how far the padding reaches, and the largest cell where it lies over the map.
    reach: float
    map_spacing: float


GENEROUS = Padding(2, 1.35, 4.0, 0.15)
# In space and time each further node costs far more.
LEAN = Padding(0, 1.7, 2.0, 0.3)


@dataclass(frozen=True, eq=False)
class Axis:
    """Ascending nodes of linear elements, evenly spaced across ``fine``. With a ``period`` the ends join."""

    nodes: np.ndarray
    fine: tuple[float, float]
    #: The interval that the data and the map span.
    used: tuple[float, float]
    period: float = 0.0
    is_latitude: bool = False
    radius: float = EARTH_RADIUS_KM

    @cached_property
    def gaps(self) -> np.ndarray:
        return np.diff(np.append(self.nodes, self.nodes[0] + self.period) if self.period else self.nodes)

    def width(self, places: np.ndarray) -> np.ndarray:
        """The length of a unit of the other axis."""
        return np.cos(places / self.radius) if self.is_latitude else np.ones_like(places)

    @cached_property
    def _ends(self) -> sparse.csr_array:
        """For each element, +1 at its right node and −1 at its left."""
        count, elements = len(self.nodes), np.arange(len(self.gaps))
        ends = np.column_stack([elements, (elements + 1) % count])
        return Stencil(ends, np.tile([-1.0, 1.0], (len(elements), 1))).matrix(count)

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length that each node stands for. The ring next to a pole also stands for the cap."""
        lengths = abs(self._ends).T @ self.gaps / 2
        if self.is_latitude:
            caps = math.pi * self.radius / 2 - np.abs(self.nodes[[0, -1]])
            lengths[[0, -1]] += np.where(caps <= self.gaps[[0, -1]], caps, 0)
        return lengths

    @property
    def mass(self) -> np.ndarray:
        return self.lengths * self.width(self.nodes)

    @cached_property
    def stiffness(self) -> sparse.csr_array:
        middles = self.nodes[: len(self.gaps)] + self.gaps / 2
        weights = sparse.diags_array(self.width(middles) / self.gaps)
        return sparse.csr_array(self._ends.T @ weights @ self._ends)

    @cached_property
    def differences(self) -> sparse.csr_array:
        """The quadratic form that sums the squared differences across the elements."""
        return sparse.csr_array(self._ends.T @ self._ends)

    def side(self, places: np.ndarray) -> np.ndarray:
        """The length of each place's element; infinite past the ends."""
        stencil = self.stencil(places)
        return np.where(stencil.weights.any(axis=1), self.gaps[stencil.nodes[:, 0]], np.inf)

    @cached_property
    def slope(self) -> sparse.csr_array:
        """The integral of each basis function's derivative times each basis function."""
        return sparse.csr_array(self._ends.T @ abs(self._ends) / 2)

    @cached_property
    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues of stiffness over mass, and eigenvectors of unit mass."""
        scale = 1 / np.sqrt(self.mass)
        matrix = sparse.diags_array(scale) @ self.stiffness @ sparse.diags_array(scale)
        if self.period:
            values, vectors = np.linalg.eigh(matrix.toarray())
        else:
            values, vectors = linalg.eigh_tridiagonal(matrix.diagonal(), matrix.diagonal(1))
        return np.r_[0.0, values[1:]], vectors * scale[:, None]

    @cached_property
    def _trusted(self) -> tuple[float, float]:
        """Where the lattice is used. The boundary inflates the variance, so an unused end cell counts to its middle."""
        return (
            self.nodes[:2].mean() if self.nodes[1] < self.used[0] else -math.inf,
            self.nodes[-2:].mean() if self.nodes[-2] > self.used[1] else math.inf,
        )

    def stencil(self, places: np.ndarray) -> Stencil:
        """Linear interpolation; past the ends no weight, and over a polar cap that of the last ring."""
        nodes = self.nodes
        places = nodes[0] + (places - nodes[0]) % self.period if self.period else places
        left = np.clip(np.searchsorted(nodes, places) - 1, 0, len(self.gaps) - 1)
        share = (places - nodes[left]) / self.gaps[left]
        share = np.where(np.abs(share - np.round(share)) < 1e-6, np.round(share), share)
        reach = 1.0 if self.is_latitude else 0.0
        inside, share = (share >= -reach) & (share <= 1 + reach), np.clip(share, 0, 1)
        if not (self.is_latitude or self.period):
            inside &= (places >= self._trusted[0]) & (places <= self._trusted[1])
        weights = np.column_stack([(1 - share) * inside, share * inside])
        return Stencil(np.column_stack([left, (left + 1) % len(nodes)]), weights)

    def within_cells(self, shares: np.ndarray) -> np.ndarray:
        """Places at these shares of the way across each cell that is in use."""
        starts = self.nodes[: len(self.gaps)]
        used = (starts + self.gaps >= self.used[0]) & (starts <= self.used[1]) | bool(self.period)
        return (starts[used, None] + self.gaps[used, None] * shares).ravel()

    def is_fine(self, places: np.ndarray) -> np.ndarray:
        offsets = (places - self.fine[0]) % self.period if self.period else places - self.fine[0]
        return (offsets >= 0) & (offsets <= self.fine[1] - self.fine[0])

    def around_sphere(self, step: float, radius: float) -> Axis:
        """As an axis of longitude, closed if it reaches all the way round."""
        period, (start, end) = 2 * math.pi * radius, self.fine
        if end - start > period - 4 * step:
            count = max(4, round(period / step))
            nodes = start + 1e-6 * step + period / count * np.arange(count)
            return Axis(nodes, (start, start + period), self.used, period)
        inside = np.abs(self.nodes - (start + end) / 2) < period / 2 - step / 2
        return self if inside.all() else Axis(self.nodes[inside], self.fine, self.used, period)

    def between_poles(self, step: float, radius: float) -> Axis:
        """As an axis of latitude."""
        pole = math.pi * radius / 2
        inside = np.abs(self.nodes) < pole - step / 4
        nodes = self.nodes[inside]
        for end, sign in ((0, -1), (-1, 1)):
            # A last ring, if cutting the padding left a cap wider than a cell.
            if not inside[end] and (cap := pole - abs(nodes[end])) > step:
                nodes = np.sort(np.append(nodes, sign * (pole - cap / 3)))
        return Axis(nodes, self.fine, self.used, is_latitude=True, radius=radius)


def _outwards(step: float, mapped: float, practical_range: float, padding: Padding) -> np.ndarray:
    """Distances of the nodes beyond the fine part."""
    distances, gap = [0.0], step
    steady = max(padding.map_spacing * practical_range, mapped / _MOST_MAP_CELLS, step)
    while distances[-1] < max(padding.reach * practical_range, mapped + padding.reach * practical_range / 2):
        gap = min(gap * padding.growth, steady) if distances[-1] < mapped else gap * padding.growth
        distances.append(distances[-1] + gap)
    return np.array(distances[1:])


def padded_axis(
    data: np.ndarray,
    mapped: np.ndarray,
    step: float,
    anchor: float | None,
    practical_range: float,
    padding: Padding,
) -> Axis:
    """Nodes ``step`` apart, through ``anchor`` or else centred on the data, then further and further apart."""
    low, high = float(data.min()), float(data.max())
    anchor = (low + high) / 2 if anchor is None else anchor
    first, last = math.floor((low - anchor) / step + 1e-6), math.ceil((high - anchor) / step - 1e-6)
    fine = anchor + step * np.arange(first - padding.margin, last + padding.margin + 1)
    below = _outwards(step, fine[0] - mapped.min(), practical_range, padding)
    above = _outwards(step, mapped.max() - fine[-1], practical_range, padding)
    nodes = np.r_[fine[0] - below[::-1], fine, fine[-1] + above]
    used = min(low, mapped.min()), max(high, mapped.max())
    return Axis(nodes, (fine[0] - 1e-6 * step, fine[-1] + 1e-6 * step), used)


class Chart:
    """Two coordinates for the lattice. On a sphere: kilometres along the equator and the meridians of a
    frame turned so that the data lie on its equator, unless they are a raster or cover much of the globe."""

    def __init__(self, rows: Rows, raster: Grid | None) -> None:
        self.spherical = rows.points.shape[1] == 3
        self._degrees = degrees_in_unit(rows.crs)
        self.frame, self.radius = np.eye(3), radius_km(rows.crs)
        if self.spherical:
            east, north = local_axes(rows.points)
            up = np.cross(east, north)
            if raster is not None or (rows.points @ up).min() < 0.3 * self.radius:
                north = np.array([0.0, 0, 1])
            self.frame = np.array([np.cross(east, north), east, north])

    def __call__(self, points: np.ndarray) -> np.ndarray:
        if not self.spherical:
            return points
        out, east, north = self.frame @ points.T
        return self.radius * np.column_stack([np.arctan2(east, out), np.arctan2(north, np.hypot(east, out))])

    def points(self, places: np.ndarray) -> np.ndarray:
        """The inverse: Euclidean points."""
        if not self.spherical:
            return places
        longitude, latitude = places.T / self.radius
        turned = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
        return self.radius * np.column_stack(turned) @ self.frame

    def coordinates(self, points: np.ndarray) -> np.ndarray:
        """The x and y in the CRS, as (2, points), of Euclidean points."""
        if not self.spherical:
            return points.T
        x, y, z = points.T
        return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]) / self._degrees


def raster_of(rows: Rows, cells: Raster | None) -> Grid | None:
    """The regular grid whose cells' centres the rows are, if they are."""
    grid = None if cells is None else cells.regular_grid
    if grid is None or min(grid.shape) < 2 or rows.x is None or rows.y is None:
        return None
    coordinates = grid.own_longitudes(rows.x), rows.y
    for values, start, step in zip(coordinates, (grid.x[0], grid.y[0]), grid.spacing):
        steps = (values - start) / step
        if np.abs(steps - np.round(steps)).max() > 1e-6:
            return None
    return grid
