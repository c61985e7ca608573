"""A Matérn field with ν = 1 whose correlation goes round land (Bakka et al. 2019), on the SPDE lattice.

The range on land is zero, so the SPDE holds in the water alone and nothing flows through the shore. A shore
reflects, which would double the variance beside it and raise it without bound in a narrow inlet. So each node
is scaled to give the variance that the lattice has without land.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import shapely
from scipy import sparse

from ...errors import InputError
from ...geo.crs import embed
from ...geo.cut_cells import CutCells
from ...geo.domains import Raster
from ...model.components import Field
from ...model.hyperparameters import Theta
from ...model.variables import Rows
from ...parallel import warn_from_task
from ..cores.pattern import SelectedInverse, SymmetricPattern
from ..interface import Sampler
from .base import Stencil
from .spde import SpdeMesh, _on_pattern
from .spde_axes import Axis

# The nodes' scales are computed at values of log κ this far apart, and interpolated between them.
_KNOT_STEP = math.log(2)
# Scales are held constant past a range of this many cells, where the precision is too ill-conditioned to invert.
_LONGEST_RANGE = 3000
# In radians: how far past the map a turned lattice on the sphere follows the coast.
_FARTHEST_COAST = 0.15


def _bilinear(shares: np.ndarray) -> np.ndarray:
    across, down = (np.column_stack([1 - share, share]) for share in shares.T)
    return (down[:, :, None] * across[:, None]).reshape(-1, 4)


class _Elements:
    """Bilinear elements on pieces of cells, with lumped mass C and stiffness G. K is C + G / κ²."""

    def __init__(self, pieces: CutCells, down: Axis) -> None:
        corners, areas, sides = pieces.corners, pieces.areas, pieces.sides
        self.size = int(corners.max()) + 1
        # A sliver's centre may round onto a side of its cell, which would leave two corners without mass.
        shares = np.clip(pieces.shares(pieces.centres, np.arange(len(areas))), 1e-4, 1 - 1e-4)
        bottoms, (right, upper) = pieces.origins[:, 1], shares.T
        low, middle, high = (down.width(bottoms + share * sides[:, 1]) for share in (0, 0.5, 1))
        masses = areas[:, None] * _bilinear(shares) * np.column_stack([low, low, high, high])
        #: The mass that each piece gives to each node, as (pieces, nodes).
        self.masses = Stencil(corners, masses).matrix(self.size)
        self.mass = self.masses.sum(axis=0)
        # A piece conducts in proportion to its area, and more through the sides of its cell that it is nearer to.
        along, across = (areas[:, None] / sides**2).T
        conductances = [along * (1 - upper) / low, along * upper / high]
        conductances += [across * (1 - right) * middle, across * right * middle]
        ends = np.vstack([corners[:, pair] for pair in ([0, 1], [2, 3], [0, 2], [1, 3])])
        root = Stencil(ends, np.sqrt(np.concatenate(conductances))[:, None] * [1, -1]).matrix(self.size)
        mass, stiffness = sparse.diags_array(self.mass, format="csr"), sparse.csr_array(root.T @ root)
        squared = stiffness @ sparse.diags_array(1 / self.mass) @ stiffness
        first, second = sparse.coo_array(mass + abs(stiffness)), sparse.coo_array(mass + abs(squared))
        self.entries = second.row, second.col
        self._first_order = SymmetricPattern(first.row, first.col, self.size)
        self._second_order = SymmetricPattern(*self.entries, self.size)
        self._parts = _on_pattern(first, [mass, stiffness])
        self._products = _on_pattern(second, [mass, 2 * stiffness, squared])

    def values(self, kappa: float) -> np.ndarray:
        """Those of the precision κ² K C⁻¹ K / 4π."""
        return kappa ** np.array([2.0, 0, -2]) / (4 * math.pi) @ self._products

    def log_determinant(self, kappa: float) -> float:
        root = self._first_order.factorize(np.array([1, kappa**-2]) @ self._parts).log_determinant
        return float(self.size * math.log(kappa**2 / (4 * math.pi)) + 2 * root - np.log(self.mass).sum())

    def variances(self, kappa: float, stencil: Stencil) -> np.ndarray:
        pattern, matrix = self._second_order, stencil.matrix(self.size)
        data = pattern.fill(self.values(kappa))
        inverse = SelectedInverse(pattern, data, pattern.analysis.factorize(data).selected_inverse())
        return inverse.forms(matrix, matrix)


class BarrierMesh(SpdeMesh):
    """A place is a point's two coordinates in the chart, and its piece of a cell. On land it is NaN."""

    is_lattice = False

    def __init__(self, field: Field, rows: Rows, grid: Raster | None) -> None:
        super().__init__(field, rows, grid)
        assert field.water is not None
        self._water, self._crs, across = field.water.in_crs(rows.crs), rows.crs, self._across
        self._lines = np.r_[across.nodes, [across.nodes[0] + across.period] * self.wraps], self._down.nodes
        self._pieces = CutCells(*self._lines, self._charted_water(), self.wraps)
        self._elements = _Elements(self._pieces, self._down)
        self.size = self._elements.size
        self.description += f", cut by the shore to {self.size:,} nodes"
        cells = CutCells(*self._lines, wraps=self.wraps)
        self._without_land = _Elements(cells, self._down)
        weights = _bilinear(self._pieces.shares(self._pieces.centres, np.arange(len(self._pieces.cells))))
        self._centres = (
            Stencil(self._pieces.corners, weights),
            Stencil(cells.corners[self._pieces.cells], weights),
        )
        self._at_knots: dict[int, np.ndarray] = {}
        self._log_determinants: dict[float, float] = {}

    def _charted_water(self) -> Any:
        (x, y), chart = self._lines, self._chart
        if not chart.spherical:
            water = self._water.part_of(shapely.box(x[0], y[0], x[-1], y[-1]), False)
        elif abs(chart.frame[2, 2]) > 1 - 1e-12:
            # The chart is longitude and latitude, scaled and shifted.
            scale = math.radians(chart.radius)
            origin = np.array([math.degrees(math.atan2(chart.frame[0, 1], chart.frame[0, 0])), 0.0])
            box = shapely.transform(shapely.box(x[0], y[0], x[-1], y[-1]), lambda at: at / scale + origin)
            water = shapely.transform(self._water.part_of(box, True), lambda at: (at - origin) * scale)
        else:
            water = self._turned_water()
        water = shapely.make_valid(water, method="structure", keep_collapsed=False)
        if water.is_empty:
            raise InputError(f"The polygons leave {self._field.name!r} no water. Check their CRS.")
        return water

    def _turned_water(self) -> Any:
        chart, axes = self._chart, (self._across, self._down)
        reach = _FARTHEST_COAST * chart.radius
        lows = [max(axis.nodes[0], axis.used[0] - reach) for axis in axes]
        highs = [min(axis.nodes[-1], axis.used[1] + reach) for axis in axes]
        box = shapely.box(*lows, *highs)
        outline = shapely.get_coordinates(box.segmentize(box.length / 400))
        longitudes, latitudes = chart.coordinates(chart.points(outline))
        longitudes = np.unwrap(longitudes, period=360)
        if abs(longitudes[-1] - longitudes[0]) > 180 or max(np.abs([*lows, *highs])) > 1.5 * chart.radius:
            raise InputError(
                f"The lattice of {self._field.name!r} reaches round a pole, where a barrier in longitude and "
                "latitude cannot be placed. Give the sites in a projected CRS."
            )
        water = self._water.part_of(shapely.Polygon(np.column_stack([longitudes, latitudes])), True)
        water = water.segmentize(math.degrees(min(self.steps) / chart.radius))
        return shapely.transform(water, lambda at: chart(embed(at[:, 0], at[:, 1], self._crs)))

    @property
    def entries(self) -> Any:  # type: ignore[override]
        return self._elements.entries

    def _log_scales_at(self, knot: int) -> np.ndarray:
        """By node, the log of the sd over that without land. Each piece at the node counts by its mass there."""
        if knot not in self._at_knots:
            kappa, elements = math.exp(knot * _KNOT_STEP) / min(self.steps), self._elements
            ratios = elements.variances(kappa, self._centres[0])
            ratios /= self._without_land.variances(kappa, self._centres[1])
            self._at_knots[knot] = np.log(ratios) @ elements.masses / elements.mass / 2
        return self._at_knots[knot]

    def _log_scales(self, kappa: float) -> np.ndarray:
        """A Catmull-Rom spline through the knots, which spares an inversion at each θ."""
        position = math.log(max(kappa * min(self.steps), math.sqrt(8) / _LONGEST_RANGE)) / _KNOT_STEP
        knot, t = math.floor(position), position % 1
        weights = [-t * (1 - t) ** 2, 2 - 5 * t**2 + 3 * t**3, t * (1 + 4 * t - 3 * t**2), -(t**2) * (1 - t)]
        return np.array(weights) / 2 @ np.array([self._log_scales_at(knot + step) for step in range(-1, 3)])

    def _sphere_factor(self, kappa: float) -> float:
        """What a closed sphere multiplies the precision by."""
        return float(self._scales(kappa)[0]) * 4 * math.pi / kappa**2

    def values(self, theta: Theta) -> np.ndarray:
        kappa, (rows, columns) = self._kappa(theta), self.entries
        scales = np.exp(self._log_scales(kappa)) * math.sqrt(self._sphere_factor(kappa))
        return self._elements.values(kappa) * scales[rows] * scales[columns]

    def log_determinant(self, theta: Theta) -> float:
        if (kappa := self._kappa(theta)) not in self._log_determinants:
            scaling = 2 * self._log_scales(kappa).sum() + self.size * math.log(self._sphere_factor(kappa))
            self._log_determinants[kappa] = self._elements.log_determinant(kappa) + float(scaling)
        return self._log_determinants[kappa]

    def locate(self, rows: Rows) -> np.ndarray:
        moved, distances = self._water.nearest(rows)
        places = np.column_stack([self._chart(moved.points), np.zeros(rows.size)])
        if self.wraps:
            places[:, 0] = self._lines[0][0] + (places[:, 0] - self._lines[0][0]) % self._across.period
        places[distances > self._water.margin] = np.nan
        known = np.isfinite(places).all(axis=1)
        places[known, 2] = self._pieces.nearest(places[known, :2])
        return places

    def stencil(self, places: np.ndarray) -> Stencil:
        pieces = places[:, 2].astype(int)
        weights = _bilinear(self._pieces.shares(places[:, :2], pieces))
        for axis, values in zip((self._across, self._down), places.T):
            weights *= axis.stencil(values).weights.any(axis=1, keepdims=True)
        return Stencil(self._pieces.corners[pieces], weights)

    def residual_variance(self, theta: Theta, places: np.ndarray) -> np.ndarray:
        return super().residual_variance(theta, places[:, :2])

    def keys(self, places: np.ndarray) -> np.ndarray:
        return super().keys(places[:, :2])

    def far_sampler(self, theta: Theta, places: np.ndarray) -> tuple[np.ndarray, Sampler] | None:
        if (found := super().far_sampler(theta, places[:, :2])) is not None:
            warn_from_task(
                f"Some places lie so far beyond the fit's sites and grid that draws of {self._field.name!r} "
                "there ignore its barrier. Fit on a Dataset whose grid covers them."
            )
        return found

    def cover(self, corners: bool) -> np.ndarray:
        inner = shapely.get_coordinates(shapely.point_on_surface(self._pieces.outlines))
        return np.hstack([super().cover(corners), self._chart.coordinates(self._chart.points(inner))])
